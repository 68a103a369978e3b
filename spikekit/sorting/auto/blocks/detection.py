"""Find events in whitened traces with one spike-shaped filter, on all channels at once and of either sign."""

import math
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.blocks.whitening import Whitener
from spikekit.sorting.auto.blocks.windows import PHASES, Window, cut
from spikekit.sorting.kernels import kernel

_HALF_MS = 0.4
_TILE = 512
_BELOW_SD = 1.2  # a template sees more of its spike than the detector does, so fits are tried this far below


def _energy_threshold(threshold_sd: float, channels: int) -> float:
    """The energy that noise on these channels exceeds as rarely as one channel exceeds ± threshold_sd."""
    z = threshold_sd - 0.3 / math.sqrt(threshold_sd)  # one tail in place of two
    spread = 2 / (9 * channels)
    return channels * (1 - spread + z * math.sqrt(spread)) ** 3  # Wilson and Hilferty's χ² quantile


@kernel
def fill_energy(flat: np.ndarray, channels: int, taps: np.ndarray, first: int, out: np.ndarray) -> None:
    """Write the energy of interleaved traces from sample `first` on. The taps come in fives."""
    stride, total = np.uint64(channels), np.empty(min(len(out), _TILE) * channels, np.float32)
    for done in range(0, len(out), _TILE):
        count = np.uint64(min(_TILE, len(out) - done))
        for i in range(count * stride):
            total[i] = 0
        for tap in range(0, len(taps), 5):
            p0 = np.uint64((first + done + tap - len(taps) // 2) * channels)
            p1, p2 = p0 + stride, p0 + stride + stride
            p3, p4 = p2 + stride, p2 + stride + stride
            w0, w1, w2, w3, w4 = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3], taps[tap + 4]
            for i in range(count * stride):
                early = w0 * flat[p0 + i] + w1 * flat[p1 + i] + w2 * flat[p2 + i]
                total[i] += early + w3 * flat[p3 + i] + w4 * flat[p4 + i]
        for i in range(count * stride):
            total[i] *= total[i]
        for t in range(count):
            out[np.uint64(done) + t] = total[t * stride]
        for channel in range(np.uint64(1), stride):
            for t in range(count):
                out[np.uint64(done) + t] += total[t * stride + channel]


class Peaks(NamedTuple):
    """Local maxima of the detector's energy: ascending positions in PHASES, and their heights.

    `variance` is that of the noise round them, as a multiple of the usual; the heights are divided by it.
    """

    positions: np.ndarray
    heights: np.ndarray
    variance: float

    def standing_out(self, threshold: float, apart: int) -> np.ndarray:
        """The positions of those above the threshold that are the highest within ± apart samples."""
        at, heights = self.positions[self.heights > threshold], self.heights[self.heights > threshold]
        keep = np.ones(len(at), bool)
        for step in range(1, len(at)):
            close = at[step:] - at[:-step] <= apart * PHASES
            if not close.any():
                break
            rises = heights[step:] > heights[:-step]
            keep[:-step] &= ~(close & rises)
            keep[step:] &= ~(close & ~rises)
        return at[keep]


@kernel
def _find_peaks(power: np.ndarray, floor: float, positions: np.ndarray) -> int:
    n = 0
    for t in range(1, len(power) - 1):
        if power[t] > floor and power[t] >= power[t - 1] and power[t] > power[t + 1]:
            left, middle, right = np.sqrt(power[t - 1]), np.sqrt(power[t]), np.sqrt(power[t + 1])
            shift = 0.5 * (right - left) / max(2.0 * middle - left - right, 1e-9)
            positions[n] = t * PHASES + min(round(PHASES * shift), PHASES // 2 - 1)
            n += 1
    return n


class Detector(NamedTuple):
    """Unit-length float32 taps, the energy of their output that makes an event, and the lower one worth a fit."""

    taps: np.ndarray
    threshold: float
    floor: float

    def energy(self, white: np.ndarray) -> np.ndarray:
        """The squared output for (samples, channels), summed over channels: (samples,)."""
        power, half = np.zeros(len(white), np.float32), len(self.taps) // 2
        fill_energy(white.ravel(), white.shape[1], self.taps, half, power[half:-half])
        return power

    def peaks(self, white: np.ndarray, variance: float = 1.0) -> Peaks:
        """The maxima at which a fit is worth trying."""
        power, positions = self.energy(white), np.empty(len(white) // 2, np.int64)
        positions = positions[: _find_peaks(power, self.floor * variance, positions)].copy()
        return Peaks(positions, power[(positions + PHASES // 2) // PHASES] / variance, variance)


def learn_detector(white: np.ndarray, whitener: Whitener, window: Window, threshold_sd: float) -> Detector:
    """A detector that matches this recording's spikes, refined from a whitened generic spike."""
    half, channels = 2 + 5 * round((window.samples(_HALF_MS) - 2) / 5 + 0.2), white.shape[1]
    threshold, floor = (_energy_threshold(sd, channels) for sd in (threshold_sd, threshold_sd - _BELOW_SD))
    generic = np.exp(-0.5 * (np.arange(-half, half + 1) / (0.13 * window.per_ms)) ** 2)
    in_time = np.trace(whitener.taps @ np.linalg.inv(whitener.taps[0]), axis1=1, axis2=2)
    taps = np.convolve(generic, in_time)[: len(generic)]
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)
    clear = Detector(taps, threshold, floor).peaks(white).standing_out(1.5 * threshold, window.samples(1))
    events = cut(white, clear, half, len(taps))
    # Each event counts once, whatever its size: the small cells are those that need the filter.
    scores = np.einsum("ntc,t->nc", events, taps)
    scores /= np.sum(scores**2, axis=1, keepdims=True)
    taps = 10 * taps + np.einsum("ntc,nc->t", events, scores)
    return Detector(taps / np.linalg.norm(taps), threshold, floor)
