"""A first look at a group: which wires are worth sorting, and the screen that mends their blocks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikekit.core.recording import Recording
from spikekit.sorting.cores import side_by_side
from spikekit.sorting.screening import silence, wires
from spikekit.sorting.screening.damage import Screen
from spikekit.sorting.screening.outages import FAULTS, Reading, Watch
from spikekit.sorting.screening.rails import find_rails
from spikekit.sorting.screening.tones import find_tones, pure
from spikekit.sorting.screening.transients import sections_of
from spikekit.sorting.traces import Traces

_SAMPLE_VALUES, _SAMPLE_S = 3e7, (16.0, 120.0)
_LEAST_SOUND = 0.2  # units are first learnt where all wires are sound, which must be this share of the time
_USUAL = (0.1, 4.0)  # a wire that is never within these multiples of the others' noise is never sound

_Spikes = tuple[np.ndarray, np.ndarray, np.ndarray]


class Survey(NamedTuple):
    """The watch on a group's wires, and their faults in a sample of the blocks, (blocks, channels)."""

    watch: Watch
    faults: np.ndarray

    def only(self, wires: list[int]) -> "Survey":
        return Survey(self.watch.only(wires), self.faults[:, wires])

    def left_out(self, bad: dict[int, str]) -> dict[int, str]:
        """`bad` without the wires that are sound for long enough, and with those that are not."""
        out, usual = self.faults > 0, self.watch.usual
        standard = np.median([level for wire, level in enumerate(usual) if wire not in bad] or [np.nan])
        at_times = (out.mean(axis=0) > 0) & (usual > _USUAL[0] * standard) & (usual < _USUAL[1] * standard)
        bad = {wire: why for wire, why in bad.items() if not at_times[wire] or why.startswith(wires.COPY)}
        out[:, list(bad)] = False
        while np.mean(~out.any(axis=1)) < _LEAST_SOUND:
            wire = int(out.sum(axis=0).argmax())
            fault = FAULTS[int(np.bincount(self.faults[out[:, wire], wire]).argmax())]
            bad[wire] = f"{fault} about {out[:, wire].mean():.0%} of the time"
            out[:, wire] = False
        return dict(sorted(bad.items()))


def screen_of(traces: Traces, tiles: np.ndarray, given: np.ndarray, over_time: Survey | None) -> Screen:
    """The screen of traces that have none yet, from their `sample_tiles` and their survey."""
    watch, rate_hz = None if over_time is None else over_time.watch, traces.rate_hz
    if over_time is not None:
        tiles = over_time.watch.sound_tiles(tiles, np.flatnonzero(over_time.faults.any(axis=0)))
    sections = sections_of(traces.n_channels, traces.positions_um)
    return Screen(tiles, rate_hz, given, watch, find_tones(tiles, rate_hz), sections, find_rails(traces))


def survey(recording: Recording, channels: Sequence[int], span: tuple[int, int], tiles: np.ndarray) -> Survey | None:
    """Judge the wires, of which `tiles` is a sample, over time. None where no wire can be held against another."""
    traces = Traces(recording, channels, span=span)
    if len(channels) < 2 or not len(traces.spans):
        return None
    blocks = traces.spread(float(np.clip(_SAMPLE_VALUES / traces.rate_hz / len(channels), *_SAMPLE_S)))
    near, tones_hz = silence.nearest_wires(len(channels), traces.positions_um), find_tones(tiles, traces.rate_hz)
    readings, events = _scan(traces, blocks, near, tones_hz)
    if not readings:
        return None
    levels, dead = np.array([(reading.level, reading.dead) for reading in readings.values()]).swapaxes(0, 1)
    watch = Watch.learn(levels, dead, traces.rate_hz, tones_hz)
    faults = {block: watch.faults(reading) for block, reading in readings.items()}
    unfit = [watch.unfit(reading, faults[block]) for block, reading in readings.items()]
    silent = silence.silent_stretches(_sound(events, unfit, near), near, span)
    if len(silent) and len(blocks) < len(traces.spans):
        silent = _silent_throughout(traces, watch, np.unique(near[silent[:, 0]]), span)
    watch = replace(watch, silent=silent)
    return Survey(watch, np.array([watch.with_silent(own, *traces.padded[block]) for block, own in faults.items()]))


def _silent_throughout(traces: Traces, watch: Watch, chosen: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The `Watch.silent` of the chosen wires, from every block."""
    traces = Traces(traces.recording, [traces.channels[wire] for wire in chosen], span=span)
    watch = watch.only(chosen.tolist())
    near = silence.nearest_wires(len(chosen), traces.positions_um)
    parts: list[_Spikes] = []
    unfit: list[np.ndarray] = []
    for blocks in np.array_split(np.arange(len(traces.spans)), 1 + len(traces.spans) // 100):
        readings, events = _scan(traces, blocks, near, watch.tones_hz)
        unfit += [watch.unfit(reading, watch.faults(reading)) for reading in readings.values()]
        parts += events
    silent = silence.silent_stretches(_sound(parts, unfit, near), near, span)
    silent[:, 0] = chosen[silent[:, 0]]
    return silent


def _scan(
    traces: Traces, blocks: np.ndarray, near: np.ndarray, tones_hz: tuple[float, ...]
) -> tuple[dict[int, Reading], list[_Spikes]]:
    """The reading of each block that is long enough, and its `spikes_of` with their times."""

    def look(block: int) -> tuple[int, Reading, _Spikes] | None:
        first, last = traces.padded[block].tolist()
        data_uv = traces.recording.read(first, last, traces.channels)
        pure_uv = pure(data_uv, tones_hz, traces.rate_hz)
        if (reading := Reading.of(data_uv, pure_uv, traces.rate_hz)) is None:
            return None
        levels = np.maximum(reading.levels, reading.level)
        wire, rows, sizes = silence.spikes_of(pure_uv, np.where(levels > 0, levels, np.nan), near, traces.rate_hz)
        own = (rows + first >= traces.spans[block, 0]) & (rows + first < traces.spans[block, 1])
        return block, reading, (wire[own], rows[own] + first, sizes[own])

    seen = [own for own in side_by_side(look, blocks.tolist()) if own is not None]
    return {block: reading for block, reading, _ in seen}, [events for _, _, events in seen]


def _sound(events: list[_Spikes], unfit: list[np.ndarray], near: np.ndarray) -> list[silence.Events]:
    """The events round each wire while it was not `Watch.unfit`."""
    for (wire, _, sizes), own in zip(events, unfit, strict=True):
        sizes[own[near[wire]]] = np.nan
    wire, times, sizes = map(np.concatenate, zip(*events, strict=True))
    rows = np.flatnonzero(np.isfinite(sizes[:, 0]) & (np.nan_to_num(sizes).max(axis=1) > silence.SPIKE_SD))
    rows = rows[np.argsort(wire[rows], kind="stable")]
    by_wire = np.split(rows, np.searchsorted(wire[rows], np.arange(1, len(near))))
    return [silence.Events(times[own], sizes[own]) for own in by_wire]
