"""Find events in whitened traces with one spike-shaped filter, on all channels at once and of either sign."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.preprocessing.whitening import Whitener
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, cut_channel_blocks
from spikekit.sorting.kernels import inner, kernel
from spikekit.sorting.lanes import LANES, any_above, filled, load, store, value_at

_HALF_MS = 0.4
_TILE, _STEP = 256, 4 * LANES  # samples whose squares are held at once, and values that are filtered at once
SPREAD_NEIGHBOURHOODS = 3
"""A large spike shows the detector peaks up to this many neighbourhoods from its centre."""
_BELOW_SD = 1.2  # a template sees more of its spike than the detector does, so fits are tried this far below


def _energy_threshold(threshold_sd: float, channels: int) -> float:
    """The energy that noise on these channels exceeds as rarely as one channel exceeds ± threshold_sd."""
    z = threshold_sd - 0.3 / math.sqrt(threshold_sd)  # one tail in place of two
    spread = 2 / (9 * channels)
    return channels * (1 - spread + z * math.sqrt(spread)) ** 3  # Wilson and Hilferty's χ² quantile


def squares_for(channels: int) -> np.ndarray:
    """Scratch for `fill_energy`."""
    return np.empty(_TILE * channels, np.float32)


@inner
def _fill_squares(flat: np.ndarray, channels: int, taps: np.ndarray, start: int, size: int, out: np.ndarray) -> None:
    """So many values of the filter's squared output, the first of which draws on `flat` from `start` on."""
    if size < _STEP:
        for i in range(size):
            total = np.float32(0)
            for tap in range(len(taps)):
                total += taps[tap] * flat[start + i + tap * channels]
            out[i] = total * total
        return
    for step in range(0, size, _STEP):
        i = min(step, size - _STEP)
        s0 = s1 = s2 = s3 = filled(0)
        for tap in range(len(taps)):
            weight, at = value_at(taps, tap), start + i + tap * channels
            s0, s1 = s0 + weight * load(flat, at), s1 + weight * load(flat, at + LANES)
            s2, s3 = s2 + weight * load(flat, at + 2 * LANES), s3 + weight * load(flat, at + 3 * LANES)
        store(out, i, s0 * s0)
        store(out, i + LANES, s1 * s1)
        store(out, i + 2 * LANES, s2 * s2)
        store(out, i + 3 * LANES, s3 * s3)


@inner
def fill_energy(
    flat: np.ndarray, channels: int, taps: np.ndarray, first: int, out: np.ndarray, squares: np.ndarray
) -> None:
    """Write the energy of interleaved traces from sample `first` on."""
    for done in range(0, len(out), _TILE):
        own = out[done : done + _TILE]
        _fill_squares(flat, channels, taps, (first + done - len(taps) // 2) * channels, len(own) * channels, squares)
        if channels == 4:  # a tetrode, or a channel block of most probes: with a fixed stride the loop vectorises
            for t in range(len(own)):
                at = np.uint64(4 * t)
                own[t] = (
                    squares[at] + squares[at + np.uint64(1)] + squares[at + np.uint64(2)] + squares[at + np.uint64(3)]
                )
            continue
        for t in range(len(own)):
            own[t] = squares[np.uint64(t * channels)]
        for channel in range(1, channels):
            for t in range(len(own)):
                own[t] += squares[np.uint64(t * channels + channel)]


@kernel
def _energy(flat: np.ndarray, channels: int, taps: np.ndarray, out: np.ndarray, squares: np.ndarray) -> None:
    fill_energy(flat, channels, taps, len(taps) // 2, out, squares)


class Peaks(NamedTuple):
    """Local maxima of the detector's energy: ascending positions in PHASES, their heights and their neighbourhoods.

    `variance` is that of the noise round them, as a multiple of the usual; the heights are divided by it.
    """

    positions: np.ndarray
    heights: np.ndarray
    neighbourhoods: np.ndarray
    variance: float

    def take(self, rows: np.ndarray) -> "Peaks":
        return Peaks(self.positions[rows], self.heights[rows], self.neighbourhoods[rows], self.variance)

    def standing_out(self, threshold: float, apart: int) -> "Peaks":
        """Those above the threshold that are the highest within ± apart samples, in their own and nearby
        neighbourhoods.
        """
        high = self.take(self.heights > threshold)
        at, heights, neighbourhoods, _ = high
        keep = np.ones(len(at), bool)
        for step in range(1, len(at)):
            close = at[step:] - at[:-step] <= apart * PHASES
            if not close.any():
                break
            close &= np.abs(neighbourhoods[step:] - neighbourhoods[:-step]) <= SPREAD_NEIGHBOURHOODS
            rises = heights[step:] > heights[:-step]
            keep[:-step] &= ~(close & rises)
            keep[step:] &= ~(close & ~rises)
        return high.take(keep)


@inner
def is_peak(power: np.ndarray, neighbourhood: int, neighbourhoods: int, t: int) -> bool:
    """Whether this is a maximum of the first `neighbourhoods` rows of (neighbourhoods, samples) energies, in time and
    along the probe.
    """
    here = power[neighbourhood, t]
    if not (here >= power[neighbourhood, t - 1] and here > power[neighbourhood, t + 1]):
        return False
    return (neighbourhood == 0 or here >= power[neighbourhood - 1, t]) and (
        neighbourhood == neighbourhoods - 1 or here > power[neighbourhood + 1, t]
    )


@kernel
def _find_peaks(power: np.ndarray, floor: float, found: np.ndarray) -> int:
    """Write the position and neighbourhood of each peak into the rows of `found`, and count them."""
    n = 0
    for neighbourhood in range(len(power)):
        t, stop = 0, power.shape[1] - 1
        while t + 1 < stop:
            t += 1
            while t + LANES < stop and not any_above(load(power, (neighbourhood, t)), floor):
                t += LANES
            if power[neighbourhood, np.uint64(t)] > floor and is_peak(power, neighbourhood, len(power), t):
                left, middle, right = (
                    np.sqrt(power[neighbourhood, t - 1]),
                    np.sqrt(power[neighbourhood, t]),
                    np.sqrt(power[neighbourhood, t + 1]),
                )
                shift = 0.5 * (right - left) / max(2.0 * middle - left - right, 1e-9)
                found[n, 0], found[n, 1] = t * PHASES + min(round(PHASES * shift), PHASES // 2 - 1), neighbourhood
                n += 1
    return n


class Detector(NamedTuple):
    """Unit-length float32 taps, the energy of their output that makes an event, and the lower one worth a fit."""

    taps: np.ndarray
    threshold: float
    floor: float

    def energy(self, white: np.ndarray) -> np.ndarray:
        """The squared output for (channel blocks, samples, width), summed over the channels of each neighbourhood:
        (neighbourhoods, samples).
        """
        power, half = np.empty(white.shape[:2], np.float32), len(self.taps) // 2
        power[:, :half] = power[:, -half:] = 0
        squares = squares_for(white.shape[2])
        for channel_block in range(len(white)):
            _energy(white[channel_block].ravel(), white.shape[2], self.taps, power[channel_block, half:-half], squares)
            if channel_block:
                power[channel_block - 1] += power[channel_block]
        return power[: max(len(white) - 1, 1)]

    def peaks(self, power: np.ndarray, variance: float = 1.0) -> Peaks:
        """The maxima of the `energy` at which a fit is worth trying."""
        found = np.empty((np.count_nonzero(power > self.floor * variance * (1 - 1e-6)), 2), np.int64)
        found = found[: _find_peaks(power, self.floor * variance, found)]
        positions, neighbourhoods = found[np.argsort(found[:, 0], kind="stable")].T.copy()
        return Peaks(
            positions, power[neighbourhoods, (positions + PHASES // 2) // PHASES] / variance, neighbourhoods, variance
        )

    def through(self, whiteners: Sequence[Whitener]) -> "Detector":
        """The detector of the same spikes once they have passed these filters."""
        in_time = np.sum([np.trace(w.taps @ np.linalg.inv(w.taps[0]), axis1=1, axis2=2) for w in whiteners], axis=0)
        taps = np.convolve(self.taps, in_time)[: len(self.taps)]
        return self._replace(taps=(taps / np.linalg.norm(taps)).astype(np.float32))


def learn_detector(white: np.ndarray, whiteners: Sequence[Whitener], window: Window, threshold_sd: float) -> Detector:
    """A detector that matches the spikes in (channel blocks, samples, width) traces, refined from a whitened generic
    spike.
    """
    half, count = 2 + 5 * round((window.samples(_HALF_MS) - 2) / 5 + 0.2), min(len(white), 2)
    levels = (_energy_threshold(sd, count * white.shape[2]) for sd in (threshold_sd, threshold_sd - _BELOW_SD))
    generic = np.exp(-0.5 * (np.arange(-half, half + 1) / (0.13 * window.per_ms)) ** 2)
    first = Detector(generic, *levels).through(whiteners)
    clear = first.peaks(first.energy(white)).standing_out(1.5 * first.threshold, window.samples(1))
    events = cut_channel_blocks(white, clear.positions, half, len(generic), clear.neighbourhoods, count)
    # Each event counts once, whatever its size: the small cells are those that need the filter.
    scores = np.einsum("ntc,t->nc", events, first.taps)
    scores /= np.sum(scores**2, axis=1, keepdims=True)
    taps = 10 * first.taps + np.einsum("ntc,nc->t", events, scores)
    return first._replace(taps=taps / np.linalg.norm(taps))
