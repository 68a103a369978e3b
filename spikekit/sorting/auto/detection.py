"""Find events in whitened traces with one spike-shaped filter, on all channels at once and of either sign."""

import math
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.jit import kernel
from spikekit.sorting.auto.whitening import Whitener
from spikekit.sorting.auto.windows import PHASES, Window, cut

_HALF_MS = 0.4
_TILE = 512
_BELOW_SD = 1.2  # a template sees more of its spike than the detector does, so fits are tried this far below


def _energy_threshold(threshold_sd: float, channels: int) -> float:
    """The energy that noise on these channels exceeds as rarely as one channel exceeds ± threshold_sd."""
    z = threshold_sd - 0.3 / math.sqrt(threshold_sd)  # one tail in place of two
    spread = 2 / (9 * channels)
    return channels * (1 - spread + z * math.sqrt(spread)) ** 3  # Wilson and Hilferty's χ² quantile


@kernel
def fill_energy(flat: np.ndarray, channels: int, detector: np.ndarray, first: int, out: np.ndarray) -> None:
    """Write the energy of interleaved traces from sample `first` on."""
    stride, total = np.uint64(channels), np.empty(min(len(out), _TILE) * channels, np.float32)
    for done in range(0, len(out), _TILE):
        count = np.uint64(min(_TILE, len(out) - done))
        for i in range(count * stride):
            total[i] = 0
        for tap in range(len(detector)):
            weight, at = detector[tap], np.uint64((first + done + tap - len(detector) // 2) * channels)
            for i in range(count * stride):
                total[i] += weight * flat[at + i]
        for t in range(count):
            out[np.uint64(done) + t] = 0
        for channel in range(stride):
            for t in range(count):
                out[np.uint64(done) + t] += total[t * stride + channel] * total[t * stride + channel]


def _peaks(power: np.ndarray, threshold: float, apart: int) -> np.ndarray:
    """Positions, in PHASES, of the maxima of `power` above the threshold that are the highest within ± apart."""
    at = np.flatnonzero(power[1:-1] > threshold) + 1
    at = at[(power[at] >= power[at - 1]) & (power[at] > power[at + 1])]
    height, keep = power[at], np.ones(len(at), bool)
    for step in range(1, len(at)):
        close = at[step:] - at[:-step] <= apart
        if not close.any():
            break
        rises = height[step:] > height[:-step]
        keep[:-step] &= ~(close & rises)
        keep[step:] &= ~(close & ~rises)
    at = at[keep]
    left, middle, right = np.sqrt([power[at - 1], power[at], power[at + 1]], dtype=float)
    return at * PHASES + np.rint(PHASES * 0.5 * (right - left) / (2 * middle - left - right)).astype(np.int64)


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

    def events(self, white: np.ndarray, apart: int) -> np.ndarray:
        """The positions, in PHASES, of events with no larger one within ± apart samples."""
        return _peaks(self.energy(white), self.threshold, apart)

    def candidates(self, white: np.ndarray) -> np.ndarray:
        """The samples at which a fit is worth trying."""
        return (_peaks(self.energy(white), self.floor, 1) + PHASES // 2) // PHASES


def learn_detector(white: np.ndarray, whitener: Whitener, window: Window, threshold_sd: float) -> Detector:
    """A detector that matches this recording's spikes, refined from a whitened generic spike."""
    half, channels = window.samples(_HALF_MS), white.shape[1]
    threshold, floor = (_energy_threshold(sd, channels) for sd in (threshold_sd, threshold_sd - _BELOW_SD))
    generic = np.exp(-0.5 * (np.arange(-half, half + 1) / (0.13 * window.per_ms)) ** 2)
    in_time = np.trace(whitener.taps @ np.linalg.inv(whitener.taps[0]), axis1=1, axis2=2)
    taps = np.convolve(generic, in_time)[: len(generic)]
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)
    events = cut(white, Detector(taps, 1.5 * threshold, floor).events(white, window.samples(1)), half, len(taps))
    # Each event counts once, whatever its size: the small cells are those that need the filter.
    scores = np.einsum("ntc,t->nc", events, taps)
    scores /= np.sum(scores**2, axis=1, keepdims=True)
    taps = 10 * taps + np.einsum("ntc,nc->t", events, scores)
    return Detector(taps / np.linalg.norm(taps), threshold, floor)
