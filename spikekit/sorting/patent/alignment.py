"""Step 2: find each spike's extremum, and cut a window round it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

_SAME_SPIKE_MS = 0.5
_LOBES_MS = 2.0  # how far a spike's other lobes may lie from its extremum
_SMOOTHING_MS = 0.08
_TAPS = 4
_SURROUNDINGS_MS = 8.0  # five time constants of the slowest low-pass


class Frame(NamedTuple):
    """The windows round an extremum, in samples.

    A waveform has `length`, with the extremum at `peak`. A wide waveform has `margin` more on each side, so that it
    can be shifted. The surroundings, on which filter and wavelet act, have `reach` more on each side.
    """

    length: int
    peak: int
    margin: int
    reach: int

    @classmethod
    def at(cls, rate_hz: float, length: int | None = None) -> "Frame":
        per_ms = rate_hz / 1000
        length = length or int(np.clip(round(2 * per_ms), 32, 64))
        return cls(length, round(0.375 * length), round(_LOBES_MS * per_ms), round(_SURROUNDINGS_MS * per_ms))

    def cut(self, traces: np.ndarray, times: np.ndarray, extra: int = 0) -> np.ndarray:
        """Windows (spikes, channels, length + 2·extra) of (samples, channels) traces. Times may be fractions."""
        rows, weights = _taps(times - self.peak - extra, self.length + 2 * extra, len(traces))
        return _blend(traces[rows].transpose(0, 2, 1), weights)

    def centre(self, filtered: np.ndarray, times: np.ndarray, rate_hz: float) -> np.ndarray:
        """The times of the extrema, to a fraction of a sample."""
        return times + centring(self.cut(filtered, times), self.peak, rate_hz)

    def middle(self, wide: np.ndarray) -> np.ndarray:
        """The waveforms within wide waveforms."""
        return wide[..., self.margin : self.margin + self.length]


def heights(values: np.ndarray, polarity: str) -> np.ndarray:
    """How far values go in the direction of the spikes."""
    return np.abs(values) if polarity == "both" else values if polarity == "positive" else -values


def find_extrema(
    filtered: np.ndarray, threshold: np.ndarray, rate_hz: float, polarity: str
) -> tuple[np.ndarray, np.ndarray]:
    """The sample and size of each spike of (samples, channels) traces that passes its channel's threshold."""

    def largest_within(values: np.ndarray, span_ms: float) -> np.ndarray:
        return maximum_filter1d(values, 2 * max(1, round(span_ms * rate_hz / 1000)) + 1)

    above = heights(filtered, polarity)
    above = np.where(above > threshold, above, 0)
    channels = above.argmax(axis=1)[:, None]
    height = np.take_along_axis(above, channels, axis=1)[:, 0]
    upward = np.take_along_axis(filtered, channels, axis=1)[:, 0] > 0
    # A peak beside a larger one of the other sign is a lobe of that spike.
    opposite = np.where(upward, largest_within(height * ~upward, _LOBES_MS), largest_within(height * upward, _LOBES_MS))
    beats_opposite = np.where(upward, height > opposite, height >= opposite)
    times = np.flatnonzero((height > 0) & (height == largest_within(height, _SAME_SPIKE_MS)) & beats_opposite)
    times = times[distinct(times, rate_hz)]  # a clipped spike has several equal samples
    return times, height[times]


def distinct(times: np.ndarray, rate_hz: float) -> np.ndarray:
    """Which of the ascending times are not the spike before them over again."""
    return np.diff(times, prepend=-np.inf) > _SAME_SPIKE_MS * rate_hz / 1000


def centring(waveforms: np.ndarray, peak: int, rate_hz: float) -> np.ndarray:
    """How many samples after `peak` the true extremum of each (spikes, channels, samples) waveform lies.

    It falls between samples, and noise moves the largest sample about. Unless both are allowed for, spikes differ
    more by their timing than by their cell, and the search finds the timing.
    """
    width = max(_SMOOTHING_MS * rate_hz / 1000, 0.5)
    lags = np.arange(-np.ceil(2 * width) - 1, np.ceil(2 * width) + 2)
    smoothing = np.exp(-0.5 * ((np.arange(waveforms.shape[2])[:, None] - peak - lags) / width) ** 2)
    # Each wire counts by its size at the peak, so it does not matter which of two equal ones is the larger.
    curves = np.einsum("nc,ncs->ns", waveforms[:, :, peak], waveforms) @ smoothing
    best = 1 + curves[:, 1:-1].argmax(axis=1)
    return lags[best] + vertex(*(curves[np.arange(len(best)), best + step] for step in (-1, 0, 1)))


def vertex(before: np.ndarray, top: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where the parabola through three samples peaks, counted from the middle one."""
    return np.clip(0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-30), -0.5, 0.5)


def shift_windows(windows: np.ndarray, by: np.ndarray) -> np.ndarray:
    """(spikes, channels, samples) windows, each taken `by` (spikes,) samples later. Their ends are held."""
    columns, weights = _taps(by, windows.shape[2], windows.shape[2])
    return _blend(np.take_along_axis(windows, columns[:, None], axis=2), weights)


def _taps(starts: np.ndarray, length: int, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that windows beginning at these fractional starts draw on, and Lanczos's weights for them."""
    whole = np.floor(starts).astype(np.int64)[:, None]
    offsets = np.arange(1 - _TAPS, _TAPS + 1) - (starts[:, None] - whole)
    weights = np.sinc(offsets) * np.sinc(offsets / _TAPS)
    samples = np.clip(whole + np.arange(1 - _TAPS, length + _TAPS), 0, n_samples - 1)
    return samples, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _blend(windows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    length = windows.shape[2] - 2 * _TAPS + 1
    taps = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(windows), length, axis=2)
    return np.einsum("nk,ncks->ncs", weights, taps)
