"""One model on a stream: match the events as they fall due, and follow the gain, the motion and the drift."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.detection.emg import STRENGTHS
from spikekit.sorting.auto.live import settling
from spikekit.sorting.auto.live.filtering import (
    GAIN,
    LOST,
    NOISE,
    NOW,
    PUT_OFF,
    PUT_OFF_STEPS,
    ROW,
    TICK_STEPS,
    UNTIL,
    advance,
    backwards,
    make_filters,
    oldest_first,
    whiten_again,
)
from spikekit.sorting.auto.live.settling import AMPLITUDE, FEATURES, IS_MISFIT, SAMPLE, SIZE, TEMPLATE
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.reuse.adaptation import Follower
from spikekit.sorting.auto.reuse.state import centres_at, gain_of
from spikekit.sorting.screening.tones import find_tones, pure
from spikekit.sorting.traces import Block

HOLD_MS = 2.1
"""Spikes are given out this long after their trough, by when those before them have been found."""
_DRIFT_TICKS = 100  # between two looks at the drift
_LOUD = 2.1  # from this many times the usual energy on, the noise is a burst, and every threshold rises with it
_MUSCLE = 1.5  # from this on, a model that has met bursts whitens them as in a file, which costs a spike little
_AHEAD = 2.0  # a burst that swells may be so much louder than has been seen yet
_DEAD_MS, _MISFIT_MS = 0.9, 2.1  # a template gives one spike within the first, and all misfits one within the second
_TAILS, _CHANGE_COST = 4.0, 4.0  # in log likelihood, as where the motion bin of a block is found
_TILES, _TONE_WIRES = 12, 8  # of the first stretch, in which tones are sought; a probe's sites share theirs
_WAVEFORMS = 64  # of each unit are kept at first, and as many again each time that its count has doubled


class Spike(NamedTuple):
    sample: int
    template: int
    unit: int  # or -1
    misfit: bool
    size_uv: float
    features: np.ndarray
    waveform_uv: np.ndarray | None  # (samples, sites), for some


class _Motion:
    """The likeliest motion bin by the spikes so far: Viterbi's recursion, without its look back."""

    def __init__(self, model: Model) -> None:
        motion = model.basis.motion
        assert motion is not None
        self._model, self.bin = model, int(motion.guesses[-1])
        self._costs = _CHANGE_COST * np.minimum(motion.gaps / motion.gaps[motion.gaps > 0].min() / 3, 1)
        self._scores = -self._costs[self.bin]
        self._stiffness = np.array([t.spread**-2 for t in model.templates])
        self._odds = np.log([t.odds for t in model.templates])
        self._near = {home: centres_at(model, model.templates, home, -1) for home in model.axes_at}
        self._seen: dict[int, list[np.ndarray]] = defaultdict(list)

    def add(self, template: int, amplitude: float, features: np.ndarray) -> None:
        home = int(self._model.homes[template])
        near, centres = self._near[home]
        moved = centres[near.searchsorted(template), self.bin] - self._model.centres[template]
        self._seen[home].append(features + amplitude * moved)

    def step(self) -> None:
        if not self._seen:
            return
        scores = np.max(self._scores[:, None] - self._costs, axis=0)
        for home, seen in self._seen.items():
            (near, centres), x = self._near[home], np.array(seen).T
            stiffness, odds = self._stiffness[near, None, None], self._odds[near, None, None]
            pulls, energies = np.maximum(centres @ x + stiffness, 0), np.sum(centres**2, axis=2, keepdims=True)
            gains = np.max(pulls**2 / (energies + stiffness) / 2 + odds - stiffness / 2, axis=0)
            scores -= _TAILS * np.log1p((gains.max(axis=0) - gains) / _TAILS).sum(axis=1)
        self._seen.clear()
        self._scores, self.bin = scores - scores.max(), int(scores.argmax())


class Stream:
    """Sorts the `columns` of the blocks that it is fed. With `waveforms`, some spikes come with theirs.

    `unit_of` takes a spike's template, whether it is a misfit, and its features.
    """

    def __init__(
        self, model: Model, columns: np.ndarray, unit_of: Callable[[int, bool, np.ndarray], int], waveforms: bool
    ) -> None:
        self.model, self._follower, self._unit_of, self._keeps_waveforms = model, Follower(model), unit_of, waveforms
        self._sizes, self._filters = make_filters(model, columns)
        self._motion = None if model.basis.motion is None else _Motion(model)
        self._shapes = settling.make_shapes(model, self._follower.flat_sums, self._follower.counts)
        window, n = model.preprocessor.window, len(model.templates)
        self._dead, self._misfit_dead, self.hold = map(window.samples, (_DEAD_MS, _MISFIT_MS, HOLD_MS))
        self._last, self._last_misfit, self._counts = [-self._dead] * n, -self._misfit_dead, Counter[int]()
        self._emg_taps = [oldest_first(own.whiteners) for own in model.preprocessor.emg_whiteners]
        self._levelled = False
        self._adopt()
        self._warm_up()

    @property
    def settled(self) -> int:
        """No spike before this sample is still to come."""
        now, until = self._filters.counters[NOW], self._filters.counters[UNTIL]
        return int(now) - self.hold if now >= until else self._line(int(until))

    def _line(self, now: int) -> int:
        """What was `settled` before the step that ends at this sample."""
        steps = 1 + PUT_OFF_STEPS * (now == self._filters.counters[UNTIL])
        return now - self.hold - int(steps) * self._sizes.step

    @property
    def lost(self) -> int:
        """How many samples had no signal."""
        return int(self._filters.counters[LOST])

    @property
    def gain(self) -> float:
        return float(1 / self._filters.levels[GAIN])

    @property
    def followed(self) -> Model:
        """The model as it is now."""
        motion = self.model.basis.motion
        motion = motion and replace(motion, times_ms=motion.times_ms[-1:], guesses=np.array([self._bin]))
        return replace(
            self.model, templates=tuple(self._follower.templates), basis=replace(self.model.basis, motion=motion)
        )

    def _adopt(self) -> None:
        own, templates = self.model.preprocessor, tuple(self._follower.templates)
        self._matcher = Matcher(templates, own.window, own.detector, own.layout.width, own.emg_whiteners)
        self._shapes_in: dict[int, settling.Shapes] = {}
        self._move_to(0 if self._motion is None else self._motion.bin)

    def _move_to(self, motion_bin: int) -> None:
        if motion_bin not in self._shapes_in:
            templates = self._follower.templates
            self._shapes_in[motion_bin] = settling.with_templates(self._shapes, self.model, templates, motion_bin)
        self._bin, self._shapes = motion_bin, self._shapes_in[motion_bin]
        self._matched = cache(partial(self._matcher.on, self._filters.scene, motion_bin))  # by the noise level
        self._matched(0)

    def _warm_up(self) -> None:
        """Compile every kernel on scraps that change no state."""
        sizes, own = self._sizes, self._filters
        advance(sizes, own, np.zeros((0, 1), np.float32), 0)
        whiten_again(sizes, own, own.taps[:0])
        found = self._matched(0)(np.array([sizes.due]), np.zeros(1, np.int64), 1.0)
        settling.any_misfit(sizes, own, self._shapes, found[:0])
        settling.settle(sizes, own, self._shapes, found[:0], True)
        self._waveform_uv(0, 0)
        n_channels = len(self.model.channels)
        noise_uv = np.random.default_rng(0).normal(size=(10 * sizes.newest, n_channels)).astype(np.float32)
        gain_of(self.model, [_block(3 * self.model.preprocessor.whitening.noise_uv * noise_uv, sizes.newest)])

    def feed(self, block_uv: np.ndarray) -> list[Spike]:
        """The spikes that are found with these C-ordered float32 (samples, channels), which may not be `settled`."""
        at, spikes = 0, list[Spike]()
        while at < len(block_uv):
            at, n_peaks, tick = advance(self._sizes, self._filters, block_uv, at)
            if n_peaks:
                spikes += filter(None, map(self._spike, self._match(n_peaks)))
            if tick:
                self._tick()
        return spikes

    def _match(self, n_peaks: int) -> np.ndarray:
        """The rows of the spikes that are taken round the peaks."""
        own, noise = self._filters, float(self._filters.levels[NOISE])
        variance, level = noise if noise > _LOUD else 1.0, 0
        if self._emg_taps and noise > _MUSCLE:
            variance, level = 1.0, 1 + int(np.searchsorted(STRENGTHS[:-1], _AHEAD * noise))
            whiten_again(self._sizes, own, self._emg_taps[level - 1])
        found = self._matched(level)(own.peaks[0, :n_peaks], own.peaks[1, :n_peaks], variance)
        sizes, shapes, counters = self._sizes, self._shapes, own.counters
        if counters[NOW] > counters[UNTIL] and settling.any_misfit(sizes, own, shapes, found):
            counters[PUT_OFF], counters[UNTIL] = n_peaks, counters[NOW] + PUT_OFF_STEPS * sizes.step
            return shapes.spikes[:0]
        return shapes.spikes[: settling.settle(sizes, own, shapes, found, variance == 1 and not level)]

    def _spike(self, row: np.ndarray) -> Spike | None:
        """None for one whose time has been given out, or that repeats another."""
        values = row[:FEATURES].tolist()
        sample, template, misfit = int(values[SAMPLE]), int(values[TEMPLATE]), bool(values[IS_MISFIT])
        if sample < self._line(int(self._filters.counters[NOW])) or abs(sample - self._last[template]) < self._dead:
            return None
        if misfit and abs(sample - self._last_misfit) < self._misfit_dead:
            return None
        self._last[template], self._last_misfit = sample, sample if misfit else self._last_misfit
        features, waveform_uv = row[FEATURES:].astype(np.float32), None
        unit = self._unit_of(template, misfit, features)
        if self._motion is not None:
            self._motion.add(template, values[AMPLITUDE], features)
        if self._keeps_waveforms:
            count, self._counts[unit] = self._counts[unit], self._counts[unit] + 1
            if count % (1 << (count // _WAVEFORMS).bit_length()) == 0:
                waveform_uv = self._waveform_uv(sample, template)
        return Spike(sample, template, unit, misfit, values[SIZE], features, waveform_uv)

    def _waveform_uv(self, sample: int, template: int) -> np.ndarray:
        own, window = self._filters, self.model.preprocessor.window
        stop = int(own.counters[ROW])
        rows = own.filtered_uv[min(stop + sample - int(own.counters[NOW]) - window.samples(1), stop - 2) : stop]
        both_ways = np.zeros((max(len(rows), window.samples(3)), rows.shape[1]), np.float32)
        backwards(self._sizes, rows, both_ways[: len(rows)])
        places = self.model.basis.layout.first_places[self.model.sites[template]]
        return both_ways[: window.samples(3), places]

    def _tick(self) -> None:
        own = self._filters
        now = int(own.counters[NOW])
        if not self._levelled and now >= len(own.recent_uv):
            self._look_at_rig(now)
        if self._motion is not None:
            self._motion.step()
            if self._motion.bin != self._bin:
                self._move_to(self._motion.bin)
        # Groups take their turns, so that no one block has the work of all.
        turn = now // (TICK_STEPS * self._sizes.step) + int(own.columns[0])
        if turn % _DRIFT_TICKS == 0 and self._follower.step():
            self._adopt()

    def _look_at_rig(self, now: int) -> None:
        """Find the steady tones and the gain, once, from the first stretch that has a signal."""
        own = self._filters
        recent_uv = np.roll(own.recent_uv, -now, axis=0)
        if (
            np.mean(np.abs(recent_uv) < 1e9) < 1 - 1 / len(own.wires) / 2
            or np.median(np.abs(np.diff(recent_uv[::8], axis=0))) == 0
        ):
            return
        self._levelled, channels = True, self.model.basis.layout.first_places
        data_uv = np.nan_to_num(recent_uv[:, channels], False, 0, 0, 0)
        rate_hz = 1000 * self.model.preprocessor.window.per_ms
        tiles = data_uv[: len(data_uv) // _TILES * _TILES].T.reshape(len(channels), _TILES, -1)
        if tones_hz := find_tones(tiles[:: 1 + len(tiles) // _TONE_WIRES], rate_hz):
            turns, sizes_uv = 2 * np.pi * np.array(tones_hz) / rate_hz, np.zeros((len(own.wires), 2 * len(tones_hz)))
            self._filters, data_uv = own._replace(turns=turns, tones_uv=sizes_uv), pure(data_uv, tones_hz, rate_hz)
        gain = gain_of(self.model, [_block(data_uv, self._sizes.newest)])
        if gain != 1:
            own.levels[:], self._follower.flat_sums[:], self._follower.counts[:] = (1 / gain, 1), 0, 0


def _block(data_uv: np.ndarray, pad: int) -> Block:
    return Block(pad, len(data_uv) - pad, pad, np.ascontiguousarray(data_uv, np.float32), np.zeros((0, 2), np.int64))
