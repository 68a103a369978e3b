"""Several parts as one: files one after another, and channels side by side."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikekit.core.clock import Segment, segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Reader, Recording
from spikekit.core.snippets import SnippetGroup, Snippets
from spikekit.io.matching import matched
from spikekit.io.parts.build import Data, grouped, listed, noted
from spikekit.io.parts.delays import AlignedReader
from spikekit.io.parts.precut import Cut
from spikekit.io.parts.readers import ChosenReader, FlatReader
from spikekit.io.parts.stamps import restarts
from spikekit.io.parts.wild import mended_cuts

_RATE_TOLERANCE = 1e-3
_FEWEST_IN_A_RUN = 10


def in_series(parts: Sequence[Data], names: Sequence[Any], *, own_files: bool = False) -> Data:
    """One after another, each on its own clock. With `own_files`, `Segment.file` tells them apart."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part, name in zip(parts, names, strict=True):
        if difference := _difference(first, part):
            raise SpikekitError(f"{names[0]} and {name} differ in {difference}: sort them separately.")
    parts = [matched(first, part, f"{names[0]} and {name}") for part, name in zip(parts, names, strict=True)]
    for part, name in zip(parts, names, strict=True):
        if isinstance(first, Recording) and isinstance(part, Recording) and (difference := _rewired(first, part)):
            raise SpikekitError(f"{names[0]} and {name} differ in {difference}: sort them separately.")
    segments: list[Segment] = []
    for part in parts:
        shift = segments[-1].file + 1 if own_files and segments else 0
        segments += [replace(segment, file=segment.file + shift) for segment in part.segments]
    edges = np.cumsum([0, *(segment_edges(part.segments)[-1] for part in parts)])
    notes = [note for part in parts for note in part.source.notes]
    recordings = [part for part in parts if isinstance(part, Recording)]
    if recordings:
        fields: dict[str, Any] = {"reader": _SeriesReader(tuple(part.reader for part in recordings), edges)}
    else:
        fields = {"groups": _joined_groups([part for part in parts if isinstance(part, Snippets)], edges)}
    return noted(replace(first, segments=tuple(segments), **fields), *notes)


def _difference(a: Recording | Snippets, b: Recording | Snippets) -> str | None:
    if type(a) is not type(b):
        return "kind, one being continuous and one pre-cut"
    if not math.isclose(a.rate_hz or 0, b.rate_hz or 0, rel_tol=_RATE_TOLERANCE):
        return f"sampling rate ({a.rate_hz} and {b.rate_hz} Hz)"
    if isinstance(a, Recording) and isinstance(b, Recording) and a.n_channels != b.n_channels:
        return f"channel count ({a.n_channels} and {b.n_channels})"
    if bool(a.segments) != bool(b.segments):
        return "that only one has spike times"
    return "that only one states its gain" if a.calibrated != b.calibrated else None


def _rewired(a: Recording, b: Recording) -> str | None:
    if a.groups and b.groups and a.groups != b.groups:
        return "their groups of channels"
    if a.positions_um is None or b.positions_um is None or np.array_equal(a.positions_um, b.positions_um, True):
        return None
    return "the sites that were recorded"


@dataclass(frozen=True, eq=False)
class _SeriesReader:
    readers: tuple[Reader, ...]
    edges: np.ndarray

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        part = int(self.edges.searchsorted(start, side="right")) - 1
        first = int(self.edges[part])
        return self.readers[part](start - first, stop - first, channels)


def flat_files(reader: Reader, channels: Sequence[int]) -> list[tuple[FlatReader, list[int]]] | None:
    """The plain files behind a reader, in order, each with its columns for these channels. None if there are others."""
    if isinstance(reader, FlatReader):
        return [(reader, list(channels))]
    if isinstance(reader, AlignedReader):
        return flat_files(reader.reader, channels)
    if isinstance(reader, ChosenReader):
        return flat_files(reader.reader, [reader.chosen[c] for c in channels])
    if not isinstance(reader, _SeriesReader):
        return None
    found = [flat_files(part, channels) for part in reader.readers]
    return [file for files in found for file in files or ()] if all(found) else None


def _joined_groups(parts: Sequence[Snippets], edges: np.ndarray) -> tuple[SnippetGroup, ...]:
    placed = [(group, edge) for part, edge in zip(parts, edges, strict=False) for group in part.groups]
    joined = []
    for name, pairs in grouped(placed, lambda pair: pair[0].name).items():
        shapes = dict.fromkeys(group.waveforms_uv.shape[1:] for group, _ in pairs)
        if len(shapes) > 1:
            raise SpikekitError(f"The spikes of group {name} differ in shape ({listed(shapes)}): sort them separately.")
        times = [group.times + edge for group, edge in pairs if group.times is not None]
        waveforms_uv = np.concatenate([group.waveforms_uv for group, _ in pairs])
        joined.append(replace(pairs[0][0], waveforms_uv=waveforms_uv, times=np.concatenate(times) if times else None))
    return tuple(joined)


def in_runs(cuts: Sequence[Cut], assemble: Callable[[Sequence[Cut]], Snippets]) -> Snippets:
    """Spikes in the order of a vendor's files. Where all their clocks start again, so does a segment."""
    cuts, notes = mended_cuts(cuts)
    edges = [[0, *restarts(cut.times_s), len(cut.times_s)] for cut in cuts]
    counts = {len(own) - 1 for own in edges if own[-1]}
    if len(counts) != 1 or any(np.median(np.diff(own)) < _FEWEST_IN_A_RUN for own in edges if own[-1]):
        return noted(assemble(cuts), *notes)  # out of order in some other way
    runs = []
    for run in range(counts.pop()):
        rows = [slice(*own[run : run + 2]) if own[-1] else slice(None) for own in edges]
        runs.append(
            assemble([replace(c, counts=c.counts[r], times_s=c.times_s[r]) for c, r in zip(cuts, rows, strict=True)])
        )
    return noted(in_series(runs, range(len(runs))), *notes)


def side_by_side(parts: Sequence[Recording]) -> Recording:
    """The channels of all, on the clock of the longest. Where a part has no samples, its channels are NaN."""
    if len(parts) == 1:
        return parts[0]
    longest = max(parts, key=lambda part: part.n_samples)
    overlaps = tuple(_overlaps(part.segments, longest.segments) for part in parts)
    notes = [note for part in parts for note in part.source.notes]
    counts = [int(overlap[:, 2].sum()) for overlap in overlaps]
    if short := [part.channel_names[0] for part, n in zip(parts, counts, strict=True) if n < longest.n_samples]:
        notes.append(f"Samples are missing on {listed(short)} that {longest.channel_names[0]} has: they are skipped.")
    if extra := [part.channel_names[0] for part, n in zip(parts, counts, strict=True) if n < part.n_samples]:
        notes.append(f"Samples of {listed(extra)} outside the time of {longest.channel_names[0]} are left out.")
    homes = tuple((index, c) for index, part in enumerate(parts) for c in range(part.n_channels))
    joined = replace(
        longest,
        reader=_SideReader(tuple(part.reader for part in parts), overlaps, homes),
        channel_names=tuple(name for part in parts for name in part.channel_names),
        calibrated=all(part.calibrated for part in parts),
    )
    return noted(joined, *notes)


def _overlaps(own: Sequence[Segment], common: Sequence[Segment]) -> np.ndarray:
    """int64, (n, 3), in order: the first common sample, the first own sample and the length of each shared stretch."""
    own_edges, edges = segment_edges(own), segment_edges(common)
    if tuple(own) == tuple(common):
        return np.c_[edges[:-1], edges[:-1], np.diff(edges)]
    starts_s, rates_hz = np.array([(s.t_start_s, s.rate_hz) for s in common]).T
    rows = []
    for segment, edge in zip(own, own_edges, strict=False):
        shift = np.rint((segment.t_start_s - starts_s) * rates_hz).astype(np.int64)
        first, stop = np.maximum(shift, 0), np.minimum(shift + segment.n_samples, np.diff(edges))
        rows.append(np.c_[edges[:-1] + first, edge + first - shift, stop - first][stop > first])
    found = np.concatenate(rows)
    return found[np.argsort(found[:, 0])]


@dataclass(frozen=True, eq=False)
class _SideReader:
    readers: tuple[Reader, ...]
    overlaps: tuple[np.ndarray, ...]
    homes: tuple[tuple[int, int], ...]

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        for part, places in grouped(range(len(channels)), lambda place: self.homes[channels[place]][0]).items():
            own = [self.homes[channels[place]][1] for place in places]
            rows = self.overlaps[part]
            for first, own_first, n in rows[(rows[:, 0] < stop) & (rows[:, 0] + rows[:, 2] > start)].tolist():
                a, b = max(start, first), min(stop, first + n)
                out[a - start : b - start, places] = self.readers[part](
                    a - first + own_first, b - first + own_first, own
                )
        return out
