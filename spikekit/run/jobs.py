"""The work on one group, in a form that can be sent to another process or machine."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Group, Outage, Spikes
from spikekit.core.words import counted
from spikekit.run.blas import one_blas_thread
from spikekit.run.notes import gain_notes, movement_notes, noise_notes, outage_notes
from spikekit.run.parts import Parts
from spikekit.sorting.cores import cores
from spikekit.sorting.methods import METHODS, Method
from spikekit.sorting.screening import damage, wires
from spikekit.sorting.screening.cut_gain import levelled_cut
from spikekit.sorting.screening.cut_outages import cut_outages, with_borrowed_wires
from spikekit.sorting.screening.gain import file_gains, levelled
from spikekit.sorting.screening.rails import with_clipped
from spikekit.sorting.screening.reference import referenced
from spikekit.sorting.screening.survey import screen_of, survey
from spikekit.sorting.screening.tones import find_tones, tiles_without_tones
from spikekit.sorting.traces import Traces

FIRST_STAGE = "Checking the wires"
_NO_WIRE = "No wire carries a usable signal, so nothing was sorted."


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(ABC):
    """One group: its name, its channels as the source counts and names them, and the samples of `span` to search.

    The finished parts of a long recording are kept in files whose names begin with `stem`.
    """

    name: str
    channels: tuple[int, ...]
    channel_names: tuple[str, ...]
    parameters: Parameters
    span: tuple[int, int]
    artefacts: np.ndarray
    stem: Path | None = None

    def run(self, workers: int = 1, progress: Progress = silent, executor: Executor | None = None) -> Group:
        """Sort here, on so many threads. An executor takes the parts of the pass over a continuous recording."""
        method = METHODS[self.parameters.method]()
        with one_blas_thread(), cores(workers):
            group = self._sort(method, workers, progress, executor)
        moved = movement_notes(group.spikes.movement, self.span[1], self._rate_hz())
        out = outage_notes(group.outages, group.channel_names, self._rate_hz())
        noisy = noise_notes(group.spikes.noise_factors)
        return replace(group, notes=(*gain_notes(group.spikes.gains), *out, *noisy, *moved, *group.notes))

    def failed(self, error: str) -> Group:
        return self._group({}, self._no_spikes(len(self.channels)), duration_s=0.0, error=error)

    @abstractmethod
    def _sort(self, method: Method, workers: int, progress: Progress, executor: Executor | None) -> Group: ...

    @abstractmethod
    def _rate_hz(self) -> float: ...

    def _no_spikes(self, n_channels: int) -> Spikes:
        return Spikes.empty(n_channels)

    def _kept(self, bad: dict[int, str]) -> list[int]:
        return [place for place in range(len(self.channels)) if place not in bad]

    def _group(self, bad: dict[int, str], spikes: Spikes, **fields: Any) -> Group:
        return Group(
            name=self.name,
            channels=tuple(self.channels[place] for place in self._kept(bad)),
            channel_names=tuple(self.channel_names[place] for place in self._kept(bad)),
            left_out={self.channel_names[place]: why for place, why in bad.items()},
            spikes=spikes,
            **fields,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TracesJob(Job):
    """A group of a continuous recording. `reference` has the wires of each group that shares in a common reference."""

    recording: Recording
    reference: tuple[tuple[int, ...], ...] = ()

    def survey(self) -> tuple[np.ndarray, dict[int, str]]:
        """A sample of the wires, and why any of them is left out."""
        tiles = wires.sample_tiles(self.recording, self.channels, self.span)
        rate_hz = self.recording.rate_hz
        pure = tiles_without_tones(tiles, find_tones(tiles, rate_hz), rate_hz)
        return tiles, wires.bad_wires(pure, rate_hz, self.channel_names)

    def _rate_hz(self) -> float:
        return self.recording.rate_hz

    def _sort(self, method: Method, workers: int, progress: Progress, executor: Executor | None) -> Group:
        progress(FIRST_STAGE, 0.0)
        recording, (tiles, bad) = self.recording, self.survey()
        if self.reference:
            recording = referenced(recording, self.reference)
        # The patent's method cannot do without a wire for a while.
        over_time = survey(recording, self.channels, self.span, tiles) if self.parameters.method == "auto" else None
        if over_time is not None:
            bad = over_time.left_out(bad)
        channels = [self.channels[place] for place in self._kept(bad)]
        if not channels:
            return self._group(bad, Spikes.empty(0), duration_s=0.0, notes=(_NO_WIRE,))
        tiles = tiles[self._kept(bad)]
        if gains := file_gains(recording, channels, self.span):
            recording = levelled(recording, gains)
        if recording is not self.recording:
            tiles = wires.sample_tiles(recording, channels, self.span)
        unmended = Traces(recording, channels, span=self.span)
        screen = screen_of(unmended, tiles, self.artefacts, over_time and over_time.only(self._kept(bad)))
        traces = Traces(
            recording,
            channels,
            chunk_s=self.parameters.chunk_s,
            workers=workers,
            span=self.span,
            mend=screen,
            runner=Parts(screen, self.stem, executor),
        )
        spikes = method.sort_traces(traces, self.parameters, progress)
        spikes = with_clipped(replace(spikes, gains=gains), screen.clipped(traces), traces.rate_hz)
        skipped, notes = screen.account(traces)
        skipped = damage.joined(np.vstack([[0, self.span[0]], skipped, [self.span[1], recording.n_samples]]))
        duration_s = (recording.n_samples - int(np.diff(skipped).sum())) / recording.rate_hz
        outages = screen.outages(traces)
        group = self._group(bad, spikes, duration_s=duration_s, skipped=skipped, outages=outages, notes=tuple(notes))
        return group if traces.positions_um is None else replace(group, positions_um=traces.positions_um)


@dataclass(frozen=True, eq=False, kw_only=True)
class SnippetsJob(Job):
    """A group of pre-cut spikes, of whose wires those at `places` are used. Every spike keeps its row."""

    snippets: SnippetGroup
    places: tuple[int, ...]
    rate_hz: float | None
    n_samples: int
    segments: tuple[Segment, ...] = ()

    def _rate_hz(self) -> float:
        return self.rate_hz or nan

    def _sort(self, method: Method, workers: int, progress: Progress, executor: Executor | None) -> Group:
        progress("Sorting the spikes", 0.0)
        waveforms_uv, times = self.snippets.waveforms_uv, self.snippets.times
        bad = wires.bad_cut_wires(waveforms_uv, self.places, self.channel_names)
        places = [self.places[place] for place in self._kept(bad)]
        if places != list(range(waveforms_uv.shape[1])):
            waveforms_uv = np.ascontiguousarray(waveforms_uv[:, places])
        sound = np.isfinite(waveforms_uv).all(axis=(1, 2)) & (waveforms_uv != waveforms_uv[:, :, :1]).any(axis=(1, 2))
        notes = [] if places else [_NO_WIRE]
        if places and not sound.all():
            notes.append(f"Left {counted(int(np.sum(~sound)), 'spike')} unassigned: flat, NaN or infinite.")
        skipped, duration_s = np.zeros((0, 2), np.int64), nan
        if times is not None and self.rate_hz:
            skipped = damage.joined(np.vstack([[0, self.span[0]], self.artefacts, [self.span[1], self.n_samples]]))
            sound &= np.searchsorted(skipped.ravel(), times, "right") % 2 == 0
            duration_s = (self.n_samples - int(np.diff(skipped).sum())) / self.rate_hz
        spikes = Spikes.empty(len(places))
        outages: tuple[Outage, ...] = ()
        if sound.any():
            rows = slice(None) if sound.all() else sound
            names = tuple(self.snippets.channel_names[place] for place in places)
            chosen = SnippetGroup(self.name, names, waveforms_uv[rows], None if times is None else times[rows])
            chosen, gains = levelled_cut(chosen, self.segments)
            if chosen.times is not None and self.rate_hz and self.parameters.method == "auto":
                outages = cut_outages(chosen.waveforms_uv, chosen.times, self.rate_hz)
                chosen = replace(chosen, waveforms_uv=with_borrowed_wires(chosen.waveforms_uv, chosen.times, outages))
            spikes = replace(method.sort_snippets(chosen, self.rate_hz, self.parameters), gains=gains)
        spikes = self._in_all_rows(spikes, np.flatnonzero(sound))
        return self._group(bad, spikes, duration_s=duration_s, skipped=skipped, outages=outages, notes=tuple(notes))

    def _no_spikes(self, n_channels: int) -> Spikes:
        return self._in_all_rows(Spikes.empty(n_channels), np.zeros(0, np.int64))

    def _in_all_rows(self, spikes: Spikes, rows: np.ndarray) -> Spikes:
        """The spikes that were sorted, at their `rows` among all, with the others unassigned."""
        n, times = len(self.snippets.waveforms_uv), self.snippets.times

        def spread(values: np.ndarray, fill: int) -> np.ndarray:
            column = np.full((n, *values.shape[1:]), fill, values.dtype)
            column[rows] = values
            return column

        return replace(
            spikes,
            times=np.arange(n, dtype=np.int64) if times is None else times,
            clusters=spread(spikes.clusters, -1),
            amplitudes_uv=spread(spikes.amplitudes_uv, 0),
            features=spread(spikes.features, 0),
            components=spread(spikes.components, -1) if len(spikes.components) else spikes.components,
            clipped=spread(spikes.clipped, 0) if len(spikes.clipped) else spikes.clipped,
            waveform_rows=rows[spikes.waveform_rows],
        )
