"""Bursts of noise, as from muscle: find them, and whiten them again.

The noise in a burst is taken to be the usual noise plus one other source at some strength. That source has a spectrum
and a spread over the wires of its own, so a second whitening removes most of it and little of a spike.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.detection.detector import Detector
from spikekit.sorting.auto.preprocessing.whitening import MEMORY_MS, Whitener, between_spikes, lagged, regress
from spikekit.sorting.auto.preprocessing.windows import Window

STRENGTHS = np.array([8.0, 32.0, 128.0, 512.0])
"""The highest loudness of each noise level of noise, from noise level 1 on. Noise level 0 is the usual noise."""
_STEP_MS, _TILE_STEPS = 1 / 3, 32  # the detector's output is new after a step; two tiles outlast several spikes
_MOST_NEIGHBOURHOODS = 8
_LOUD = 1.8  # plus what chance adds to a median; below it the threshold still holds the noise off
# A median falls ever further behind the height of a burst, where false spikes would be. Each noise level is damped by
# so much more, which leaves its noise at the usual size.
_HEIGHTS = (1.0, 1.2, 2.5, 3.5)
LEAST_MS, _MOST_MS, _MOST_VALUES = 300.0, 6000.0, 2e7  # of bursts to learn their noise from


def tile_of(window: Window) -> int:
    return window.samples(_STEP_MS) * _TILE_STEPS


def medians(power: np.ndarray, window: Window) -> np.ndarray:
    """The median of the detector's (neighbourhoods, samples) energy over each two neighbouring tiles. Spikes hardly
    move it.
    """
    steps = power[:: 1 + (len(power) - 1) // _MOST_NEIGHBOURHOODS, :: window.samples(_STEP_MS)]
    if steps.shape[1] < 2 * _TILE_STEPS:
        return np.zeros(1)
    tiles = steps[:, : steps.shape[1] // _TILE_STEPS * _TILE_STEPS].copy().reshape(len(steps), -1, _TILE_STEPS)
    pairs = np.concatenate([tiles[:, :-1], tiles[:, 1:]], axis=2)
    pairs.sort()
    return pairs[0, :, _TILE_STEPS] if len(steps) == 1 else np.sort(pairs[:, :, _TILE_STEPS], axis=0)[len(steps) // 2]


def loudness(ratios: np.ndarray, channels: int) -> np.ndarray:
    """For each tile, how many times louder than usual it is, or 0. `ratios` are `medians` over their usual value."""
    loud = np.where(ratios > _LOUD + 1.2 / channels, ratios, 0)
    if not loud.any():
        return np.zeros(0)
    # A burst swells and fades, so the tiles beside a loud pair count with it.
    padded = np.pad(loud, 2)
    return np.maximum(np.maximum(padded[1:-2], padded[2:-1]), np.maximum(padded[:-3], padded[3:]) / 3)


def noise_levels(tiles: np.ndarray, n_samples: int, window: Window) -> np.ndarray:
    """The noise level of each sample, from the `loudness` of the tiles."""
    graded = (1 + np.searchsorted(STRENGTHS[:-1], tiles)) * (tiles > _LOUD / 2)
    by_sample = np.repeat(graded.astype(np.int8), tile_of(window))[:n_samples]
    return np.pad(by_sample, (0, n_samples - len(by_sample)))


class EmgWhitener(NamedTuple):
    """The second whitening of each channel block for one noise level of noise, and the detector behind it."""

    whiteners: tuple[Whitener, ...]
    detector: Detector

    def apply(self, white: np.ndarray) -> np.ndarray:
        """For (channel blocks, samples, width) traces."""
        return np.stack(
            [whitener.apply(channel_block) for whitener, channel_block in zip(self.whiteners, white, strict=True)]
        )

    def on(self, shape: np.ndarray, first: int) -> np.ndarray:
        """For a waveform (samples, places) that begins at channel block `first`."""
        parts = np.split(shape, shape.shape[1] // len(self.whiteners[0].noise_uv), axis=1)
        return np.hstack([self.whiteners[first + i].on(part) for i, part in enumerate(parts)])


def learn_emg_whiteners(
    bursts: Iterable[tuple[np.ndarray, np.ndarray]], window: Window, detector: Detector
) -> list[EmgWhitener]:
    """One EMG whitener for each noise level, or none if there are too few bursts.

    `bursts` are stretches of whitened traces, (channel blocks, samples, width), each with the loudness of its samples.
    """
    parts, n_samples = [], 0
    for part in bursts:
        parts.append(part)
        if (n_samples := n_samples + len(part[1])) > min(
            window.samples(_MOST_MS), _MOST_VALUES / (len(part[0]) * part[0].shape[2])
        ):
            break
    if n_samples < window.samples(LEAST_MS):
        return []
    white, strength = np.concatenate([p[0] for p in parts], axis=1), np.concatenate([p[1] for p in parts])
    lags, width = max(2, window.samples(MEMORY_MS)) + 1, white.shape[2]
    noise_level, usual = np.searchsorted(STRENGTHS[:-1], strength), np.eye(lags * width)
    spikes = np.zeros((len(white), n_samples), bool)
    emg_whiteners: list[EmgWhitener] = []
    for _ in range(3):  # spikes show only once the bursts are damped, and must not be learnt as their noise
        sources = []
        for channel_block, own in zip(white, spikes, strict=True):
            starts = between_spikes(np.flatnonzero(own), n_samples, lags, 1000 * window.per_ms, 60_000)
            weights = 1 / np.maximum(strength[starts], 2).astype(np.float32)
            rows = lagged(channel_block, starts, lags)
            variances, axes = np.linalg.eigh((rows.T * weights) @ rows - weights.sum() * usual)
            sources.append((axes * np.maximum(variances, 0)) @ axes.T / np.sum(1 - weights))
        emg_whiteners = []
        for index, level in enumerate(STRENGTHS):
            taps = (regress(usual + _HEIGHTS[index] * (level - 1) * source, width) for source in sources)
            whiteners = tuple(Whitener(own, np.ones(width)) for own in taps)
            emg_whiteners.append(emg_whitener := EmgWhitener(whiteners, detector.through(whiteners)))
            if len(rows := np.flatnonzero(noise_level == index)) > window.length:
                high = emg_whitener.detector.energy(emg_whitener.apply(white[:, rows])) > detector.threshold
                spikes[:, rows] = high[np.minimum(np.arange(len(white)), len(high) - 1)]
    return emg_whiteners
