"""Files that hold some of the same samples, as triggered ones do where each keeps a margin around its trigger."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikekit.core.recording import Reader, Recording
from spikekit.io.parts.build import Data, noted
from spikekit.io.parts.delays import AlignedReader

_COMPARED_SAMPLES = 256
_NOTE = "The files overlap in time, and hold the same samples there: each sample is read once."


def each_sample_once(parts: Sequence[Data], names: Sequence[Any]) -> tuple[list[Data], list[Any]]:
    """The parts without what an earlier one holds too, and their names. One that holds nothing new is left out.

    Clocks also overlap where they were started again, so the samples themselves have to agree.
    """
    timed = [(place, part) for place, part in enumerate(parts) if isinstance(part, Recording) and part.n_samples]
    kept: dict[int, Any] = dict(enumerate(parts))
    running: list[tuple[int, Recording]] = []
    for place, part in sorted(timed, key=lambda pair: pair[1].segments[0].t_start_s):
        running = [(other, earlier) for other, earlier in running if _end_s(earlier) > part.segments[0].t_start_s]
        n_shared, source = max(((_shared(earlier, part), other) for other, earlier in running), default=(0, place))
        if n_shared:
            kept[source] = noted(kept[source], _NOTE)
        if n_shared == part.n_samples:
            del kept[place]
            continue
        if n_shared:
            kept[place] = _without_first(part, n_shared)
        running.append((place, part))
    return list(kept.values()), [names[place] for place in kept]


def _end_s(recording: Recording) -> float:
    last = recording.segments[-1]
    return last.t_start_s + last.n_samples / last.rate_hz


def _shared(earlier: Recording, later: Recording) -> int:
    """How many of the later one's first samples lie in the earlier one's last segment too."""
    last, first = earlier.segments[-1], later.segments[0]
    lead = round((first.t_start_s - last.t_start_s) * last.rate_hz)
    n_shared = min(last.n_samples - lead, first.n_samples)
    if lead <= 0 or n_shared <= 0 or earlier.channel_names != later.channel_names:
        return 0
    start, n = earlier.n_samples - last.n_samples + lead, min(n_shared, _COMPARED_SAMPLES)
    same = np.array_equal(_as_stored(earlier).read(start, start + n), _as_stored(later).read(0, n), equal_nan=True)
    return n_shared if same else 0


def _as_stored(recording: Recording) -> Recording:
    """Undoing the delays changes the samples at a file's ends."""
    reader = recording.reader
    return replace(recording, reader=reader.reader) if isinstance(reader, AlignedReader) else recording


def _without_first(recording: Recording, n_samples: int) -> Recording:
    first, *others = recording.segments
    first = replace(first, n_samples=first.n_samples - n_samples, t_start_s=first.t_start_s + n_samples / first.rate_hz)
    segments = (first, *others) if first.n_samples else tuple(others)
    return replace(recording, reader=_LaterReader(recording.reader, n_samples), segments=segments)


@dataclass(frozen=True, eq=False)
class _LaterReader:
    reader: Reader
    first: int

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        return self.reader(start + self.first, stop + self.first, channels)
