"""What a live source offers, and the one that needs no rig: a finished recording, played at its own pace."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from spikekit.core.clock import Segment, segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.run.times import span_of

LONGEST_S = 0.05
"""Of one piece, so that spikes go out evenly while a backlog is worked off."""
_REPLAY_S, _READ_S = 0.001, 0.25


class Piece(NamedTuple):
    """The next samples of a source, (samples, channels); none while it waits.

    `first` counts through the source's segments. `waiting_s` is the signal that has come and lies behind these.
    `clock_s` is when the last of them was taken by the clock of Lab Streaming Layer, where that is known.
    """

    data_uv: np.ndarray
    first: int
    after_gap: bool = False
    waiting_s: float = 0.0
    clock_s: float | None = None


class LiveSource(Protocol):
    def recording(self) -> Recording:
        """The channels, the origin, and the segments of at least all samples so far. It is not for reading."""

    def pieces(self) -> Iterator[Piece]:
        """Until the source ends. One comes at least every tenth of a second."""


def continuous(data: Recording | Snippets) -> Recording:
    if isinstance(data, Snippets):
        raise SpikekitError("These are pre-cut spikes, and live sorting takes traces: use sort --using for them.")
    return data


def up_to(segments: Sequence[Segment], n_samples: int) -> tuple[Segment, ...]:
    """The segments of so many samples, and at least the first."""
    starts = segment_edges(segments)[:-1].tolist()
    pairs = [(s, start) for s, start in zip(segments, starts, strict=True) if start < n_samples] or [(segments[0], 0)]
    return tuple(replace(s, n_samples=min(s.n_samples, n_samples - start)) for s, start in pairs)


def follows_on(before: Segment, after: Segment) -> bool:
    """Whether no sample is missing between two segments."""
    return abs((after.t_start_s - before.t_start_s) * before.rate_hz - before.n_samples) < 0.5


def next_stop(segments: Sequence[Segment], at: int, most: int) -> tuple[int, bool]:
    """Where a piece from sample `at` ends, within its segment and at `most`, and whether a gap comes before it."""
    edges = segment_edges(segments)
    index = int(np.searchsorted(edges, at, "right")) - 1
    gap = index > 0 and at == edges[index] and not follows_on(segments[index - 1], segments[index])
    return min(int(edges[index + 1]), most), bool(gap)


class Replay:
    """Gives each millisecond of a recording when a rig would have."""

    def __init__(self, data: Recording | Snippets, start_s: float | None, stop_s: float | None) -> None:
        self._recording = continuous(data)
        self._span = span_of(self._recording.n_samples, self._recording.rate_hz, start_s, stop_s)
        self._recording.read(0, 1)  # a probe's reader compiles a filter

    def recording(self) -> Recording:
        return self._recording

    def pieces(self) -> Iterator[Piece]:
        recording, (start, stop), began_s = self._recording, self._span, time.perf_counter()
        rate_hz, at = recording.rate_hz, start
        while at < stop:
            end, gap = next_stop(recording.segments, at, min(at + round(_READ_S * rate_hz), stop))
            read_uv, origin = recording.read(at, end), at
            while at < end:
                least = min(at + round(_REPLAY_S * rate_hz), end)
                time.sleep(max(began_s + (least - start) / rate_hz - time.perf_counter(), 0))
                come = start + int((time.perf_counter() - began_s) * rate_hz)
                until = max(min(come, at + round(LONGEST_S * rate_hz), end), least)
                yield Piece(read_uv[at - origin : until - origin], at, gap, max(come - until, 0) / rate_hz)
                at, gap = until, False
