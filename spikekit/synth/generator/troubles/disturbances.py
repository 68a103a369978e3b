"""Voltages from outside the brain, and faulty sites. Any stretch can be made alone, and is always the same."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.noise import band_noise, steady_noise
from spikekit.synth.generator.waveforms import add_waveforms, fade

_BOUT_S, _FLASH_TRAIN_S = 3.0, 0.5
_CHEW_HZ, _CHEW_JITTER_S, _BURST_S, _MUSCLE_BAND_HZ = 4.0, 0.02, (0.05, 0.2), (120.0, 1800.0)
_LICK_HZ, _CONTACT_S, _RELEASE, _LICK_MS = 7.0, (0.035, 0.065), -0.6, (0.1, 0.7)
_PHOTO_MS = (0.25, 2.5)  # the time constants with which a photovoltage rises, and leaks away
_SIZE_SD = 0.2  # in log, from one burst or lick to the next
_DEAD_UV = 1.0
_MUSCLE, _LICKS, _LIGHT, _WIRES, _FAULTS, _COMMON, _BURST, _SITE = range(8)


@dataclass(frozen=True, eq=False)
class Disturbances:
    """`bursts` is (n, 2), the [start, stop) samples of muscle noise. `licks` and `flashes` are ascending samples.

    `pickup` is (3, groups, contacts): how much each contact takes of muscle, licks and light.
    """

    recipe: Recipe
    seed: tuple[int, ...]
    bursts: np.ndarray
    licks: np.ndarray
    lick_sizes: np.ndarray
    flashes: np.ndarray
    pickup: np.ndarray
    dead: np.ndarray
    noisy: np.ndarray

    @classmethod
    def draw(cls, recipe: Recipe, seed: tuple[int, ...]) -> "Disturbances":
        muscle, licking, light, wires, faults = (np.random.default_rng([*seed, part]) for part in range(_COMMON))
        chews_s = touches_s = flashes_s = np.zeros(0)
        if recipe.muscle.size_uv:
            chews_s = _bouts(recipe.seconds, recipe.muscle.share, _BOUT_S, _CHEW_HZ, _CHEW_JITTER_S, muscle)
        if recipe.licks.size_uv:
            jitter_s = recipe.licks.jitter_ms / 1000
            touches_s = _bouts(recipe.seconds, recipe.licks.share, _BOUT_S, _LICK_HZ, jitter_s, licking)
        if recipe.light.size_uv or recipe.light.tagged:
            flashes_s = _bouts(recipe.seconds, recipe.light.share, _FLASH_TRAIN_S, recipe.light.flash_hz, 0, light)
        bursts_s = np.column_stack([chews_s, chews_s + muscle.uniform(*_BURST_S, len(chews_s))])
        licks_s = np.concatenate([touches_s, touches_s + licking.uniform(*_CONTACT_S, len(touches_s))])
        sizes = np.repeat([1, _RELEASE], len(touches_s)) * licking.lognormal(0, _SIZE_SD, len(licks_s))
        order = np.argsort(licks_s)
        bursts, licks, flashes = ((s * recipe.rate_hz).astype(np.int64) for s in (bursts_s, licks_s[order], flashes_s))
        shape = (recipe.electrode.groups, len(recipe.contacts_um))
        # Far sources reach all wires nearly alike. Light falls on each differently.
        pickup = np.array([wires.uniform(least, most, shape) for least, most in ((0.9, 1.1), (0.9, 1.1), (0.5, 1))])
        faulty, n_dead = faults.permutation(shape[0] * shape[1]), recipe.electrode.dead
        dead, noisy = np.sort(faulty[:n_dead]), np.sort(faulty[n_dead : n_dead + recipe.electrode.noisy])
        return cls(recipe, seed, bursts, licks, sizes[order], flashes, pickup, dead, noisy)

    def known(self) -> dict[str, np.ndarray]:
        known = {"muscle": self.bursts, "licks": self.licks, "flashes": self.flashes}
        known |= {"dead_channels": self.dead, "noisy_channels": self.noisy}
        return {name: values for name, values in known.items() if len(values)}

    def apply(self, traces: np.ndarray, start: int, group: int) -> None:
        """Change the `traces` of one group, (samples, contacts), which begin at sample `start`."""
        recipe, (n, n_contacts) = self.recipe, traces.shape
        for row in np.flatnonzero((self.bursts[:, 0] < start + n) & (self.bursts[:, 1] > start)).tolist():
            add_waveforms(traces, self.bursts[row, :1] - start, [self._burst(row, group)])
        if recipe.licks.size_uv:
            trace = _repeated(_lick(recipe.rate_hz), self.licks, self.lick_sizes, start, n)
            traces -= np.outer(trace, recipe.licks.size_uv * self.pickup[_LICKS, group])
        if recipe.light.size_uv:
            shape = _photovoltage(recipe.light.flash_ms, recipe.rate_hz)
            trace = _repeated(shape, self.flashes, np.ones(len(self.flashes)), start, n)
            traces -= np.outer(trace, recipe.light.size_uv * self.pickup[_LIGHT, group])
        if recipe.noise.common_uv:
            traces += recipe.noise.common_uv * self._steady(start, n, _COMMON)[:, None]
        for channel, contact in _within(self.noisy, group, n_contacts):
            traces[:, contact] += recipe.noise.noisy_uv * self._steady(start, n, _SITE, channel)
        for channel, contact in _within(self.dead, group, n_contacts):
            traces[:, contact] = _DEAD_UV * self._steady(start, n, _SITE, channel)

    def _burst(self, row: int, group: int) -> np.ndarray:
        """One burst of muscle noise, (samples, contacts): a source common to all groups, and each wire's own."""
        keys, rate_hz, pickup = self.recipe.muscle, self.recipe.rate_hz, self.pickup[_MUSCLE, group]
        n = int(self.bursts[row, 1] - self.bursts[row, 0])
        source, wires = (np.random.default_rng([*self.seed, _BURST, row, part]) for part in (0, group + 1))
        common = band_noise((n, 1), _MUSCLE_BAND_HZ, rate_hz, source) * pickup
        own = band_noise((n, len(pickup)), _MUSCLE_BAND_HZ, rate_hz, wires)
        envelope = keys.size_uv * source.lognormal(0, _SIZE_SD) * fade(n, 0.4)
        return envelope * (np.sqrt(1 - keys.own**2) * common + keys.own * own)

    def _steady(self, start: int, n: int, *part: int) -> np.ndarray:
        return steady_noise((*self.seed, *part), start, n, self.recipe.rate_hz)


def _bouts(
    seconds: float, share: float, bout_s: float, hz: float, jitter_s: float, rng: np.random.Generator
) -> np.ndarray:
    """Ascending times at `hz`, in bouts of about `bout_s` that fill this share of the recording."""
    times_s, rest_s = [np.zeros(0)], bout_s * (1 - share) / share
    at_s = rng.uniform(0, min(rest_s, seconds / 2))
    while at_s < seconds:
        intervals_s = rng.normal(1 / hz, jitter_s, max(round(bout_s * hz * rng.uniform(0.6, 1.4)), 1)).clip(0.5 / hz)
        times_s.append(at_s + intervals_s.cumsum() - intervals_s[0])
        at_s += intervals_s.sum() + rest_s * rng.uniform(0.5, 1.5)
    joined = np.concatenate(times_s)
    return joined[joined < seconds]


def _transient(ms: np.ndarray, rise_ms: float, fall_ms: float) -> np.ndarray:
    """What a step of voltage at 0 leaves on the wire."""
    return np.exp(-ms.clip(0) / fall_ms) * np.expm1(-ms.clip(0) / rise_ms) ** 2


def _lick(rate_hz: float) -> np.ndarray:
    shape = _transient(np.arange(0, 10 * _LICK_MS[1], 1000 / rate_hz), *_LICK_MS)
    return shape / shape.max()


def _photovoltage(flash_ms: float, rate_hz: float) -> np.ndarray:
    """One transient when the light comes on, and its opposite when it goes off."""
    ms = np.arange(0, flash_ms + 10 * _PHOTO_MS[1], 1000 / rate_hz)
    shape = _transient(ms, *_PHOTO_MS) - _transient(ms - flash_ms, *_PHOTO_MS)
    return shape / np.abs(shape).max()


def _repeated(shape: np.ndarray, onsets: np.ndarray, sizes: np.ndarray, start: int, n: int) -> np.ndarray:
    """A shape at each of the ascending `onsets`, in the `n` samples from `start`."""
    trace, rows = np.zeros(n), slice(*np.searchsorted(onsets, [start - len(shape) + 1, start + n]))
    add_waveforms(trace, onsets[rows] - start, np.outer(sizes[rows], shape))
    return trace


def _within(channels: np.ndarray, group: int, n_contacts: int) -> Iterator[tuple[int, int]]:
    """Those of the `channels` that lie in a group, each with its contact there."""
    return ((channel, channel % n_contacts) for channel in channels.tolist() if channel // n_contacts == group)
