"""The spikes of a live run, appended to its result folder as they come, so that no kill or crash loses them.

The run first saves a result without spikes whose options say "unfinished". Reading that adds the journal to it.
"""

import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from spikekit.core import files, packing
from spikekit.core.clock import Segment, segment_edges
from spikekit.core.contents import Contents
from spikekit.core.recording import Source
from spikekit.core.spikes import Spikes
from spikekit.core.unit import Unit

UNFINISHED = "unfinished"
_FOLDER, _LAYOUT, _STATE, _SPIKES, _WAVEFORMS = ".spikekit-live", "layout.npz", "state.json", "spikes", "waveforms"
_NOT_JUDGED = "not judged, since the live run has not finished"

C = TypeVar("C", bound=Contents)


class Components(NamedTuple):
    """For each component of a group: its home, as `Frames` counts them, and the sites of its waveforms, if not all."""

    homes: np.ndarray
    sites: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The sizes of the records, which fit the largest group, the components of each group, and the model's units."""

    n_features: int
    n_samples: int
    n_sites: int
    groups: tuple[Components, ...]
    units: tuple[Unit, ...]

    @property
    def spike(self) -> np.dtype:
        whole = [("sample", "<i8"), ("group", "<i2"), ("component", "<i2"), ("unit", "<i4"), ("misfit", "?")]
        return np.dtype([*whole, ("size_uv", "<f4"), ("features", "<f4", (self.n_features,))])

    @property
    def waveform(self) -> np.dtype:
        return np.dtype([("row", "<i8"), ("uv", "<f4", (self.n_sites, self.n_samples))])


@dataclass(frozen=True)
class State:
    """What had been read at the last look.

    Its first samples were `passed` over, and of the others each group `lost` some, in which nothing could be sought.
    """

    source: Source
    segments: tuple[Segment, ...]
    passed: int
    lost: tuple[int, ...]


class Writer:
    """Nothing is held back: what `add` was given is with the operating system when it returns."""

    def __init__(self, result: Path, layout: Layout, state: State) -> None:
        self._folder, self.layout, self.n_spikes = result / _FOLDER, layout, 0
        with files.writing(result):
            remove(result)
            self._folder.mkdir(parents=True)
            (self._folder / _LAYOUT).write_bytes(packing.to_archive(layout).tobytes())
            self._files = [(self._folder / name).open("wb") for name in (_SPIKES, _WAVEFORMS)]
            self._write(state)

    def add(self, spikes: np.ndarray, waveforms: np.ndarray | None) -> None:
        """Records of `Layout.spike` in order of time, and of `Layout.waveform` for some of them."""
        with files.writing(self._folder.parent):
            for file, records in zip(self._files, (spikes, waveforms), strict=True):
                if records is not None:
                    file.write(records.tobytes())
                    file.flush()
        self.n_spikes += len(spikes)

    def note(self, state: State) -> None:
        with suppress(PermissionError):  # on Windows, while another program reads it; the next look makes up for it
            self._write(state)

    def _write(self, state: State) -> None:
        (new := self._folder / f"new-{_STATE}").write_text(json.dumps(packing.pack(state, {}, "")), encoding="utf-8")
        new.replace(self._folder / _STATE)

    def close(self) -> None:
        for file in self._files:
            with suppress(OSError):  # `add` has said so
                file.close()


def remove(result: Path) -> None:
    shutil.rmtree(result / _FOLDER, ignore_errors=True)


def _records(path: Path, dtype: np.dtype) -> np.ndarray:
    """The whole records of a file, whose last may have been cut short."""
    return np.fromfile(path, dtype, path.stat().st_size // dtype.itemsize)


def read(result: Path, empty: C) -> tuple[C, list[np.ndarray], Layout]:
    """The result with all spikes of the journal, those of dropped units too, and for each group which are misfits."""
    folder = result / _FOLDER
    layout: Layout = packing.from_archive(Layout, np.fromfile(folder / _LAYOUT, np.uint8))
    state: State = packing.unpack(State, json.loads((folder / _STATE).read_bytes()), {}, "")
    waveforms, records = _records(folder / _WAVEFORMS, layout.waveform), _records(folder / _SPIKES, layout.spike)
    *before, last = state.segments
    short = max(int(records["sample"].max(initial=-1)) + 1 - int(segment_edges(state.segments)[-1]), 0)
    segments = (*before, replace(last, n_samples=last.n_samples + short))
    n_samples, skipped = int(segment_edges(segments)[-1]), np.array([[0, state.passed]], np.int64)[: state.passed]
    groups, misfits = [], []
    for index, (group, components, lost) in enumerate(zip(empty.groups, layout.groups, state.lost, strict=True)):
        rows = np.flatnonzero(records["group"] == index)
        spikes = _spikes(group.spikes, components, records, rows, waveforms[np.isin(waveforms["row"], rows)])
        searched_s = max(n_samples - state.passed - lost, 0) / last.rate_hz
        groups.append(replace(group, spikes=spikes, duration_s=searched_s, skipped=skipped))
        misfits.append(records["misfit"][rows])
    options = {name: value for name, value in empty.options.items() if name != UNFINISHED}
    if state.passed:
        options |= {"start_s": state.passed / last.rate_hz, "stop_s": n_samples / last.rate_hz}
    return (
        replace(empty, source=state.source, segments=segments, groups=tuple(groups), options=options),
        misfits,
        layout,
    )


def _spikes(empty: Spikes, components: Components, records: np.ndarray, rows: np.ndarray, kept: np.ndarray) -> Spikes:
    if not len(rows):
        return empty
    own, at = records[rows], np.searchsorted(rows, kept["row"])
    return replace(
        empty,
        times=own["sample"].astype(np.int64),
        clusters=own["unit"].astype(np.int32),
        amplitudes_uv=own["size_uv"].astype(np.float32),
        features=own["features"][:, : empty.features.shape[1]].astype(np.float32),
        waveforms_uv=kept["uv"][:, : empty.waveforms_uv.shape[1]].astype(np.float32),
        waveform_rows=at,
        waveform_sites=components.sites[own["component"][at]] if components.sites.size else empty.waveform_sites,
        components=own["component"].astype(np.int16),
        frames=empty.frames and replace(empty.frames, homes=components.homes[own["component"]]),
    )


def recovered(result: Path, empty: C) -> C:
    """The result of a run that was killed, or is still going. Its units have not been judged, so none is single."""
    sorting, _, layout = read(result, empty)
    groups, units = [], []
    for index, group in enumerate(sorting.groups):
        spikes = group.spikes
        # A kill may fall between a unit's first spike and its waveform.
        spikes = spikes.only(np.isin(spikes.clusters, spikes.clusters[spikes.waveform_rows]) & (spikes.clusters >= 0))
        groups.append(replace(group, spikes=spikes))
        units += _unjudged(layout.units, index, spikes.clusters, group.duration_s)
    source = replace(sorting.source, notes=(*sorting.source.notes, f"The units are {_NOT_JUDGED}."))
    return replace(sorting, source=source, groups=tuple(groups), units=tuple(sorted(units, key=lambda row: row.unit)))


def _unjudged(earlier: Sequence[Unit], group: int, clusters: np.ndarray, duration_s: float) -> list[Unit]:
    known, rows = {row.unit: row for row in earlier}, []
    for unit, n in zip(*(column.tolist() for column in np.unique(clusters, return_counts=True)), strict=True):
        row = Unit(unit=unit, group=group, n_spikes=n, label="multi", predicted_accuracy=np.nan, reason=_NOT_JUDGED)
        row = replace(row, rate_hz=n / duration_s if duration_s else np.nan)
        if (old := known.get(unit)) is not None:
            place = {name: getattr(old, name) for name in ("channel", "amplitude_uv", "snr", "peak_uv", "x_um", "y_um")}
            row = replace(row, **place)
            row = replace(row, label="noise", reason=old.reason) if old.label == "noise" else row
        rows.append(row)
    return rows
