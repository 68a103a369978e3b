"""Step 2: find each spike's extremum, and cut a window round it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

SAME_SPIKE_MS = 0.5
LOBES_MS = 2.0
"""How far a spike's other lobes may lie from its extremum."""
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
        return cls(length, round(0.375 * length), round(LOBES_MS * per_ms), round(_SURROUNDINGS_MS * per_ms))

    def cut(self, traces: np.ndarray, times: np.ndarray, extra: int = 0) -> np.ndarray:
        """Windows (spikes, channels, length + 2·extra) of (samples, channels) traces, whose ends are held."""
        rows = times[:, None] + np.arange(-extra, self.length + extra) - self.peak
        return np.ascontiguousarray(traces[np.clip(rows, 0, len(traces) - 1)].transpose(0, 2, 1))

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
    opposite = np.where(upward, largest_within(height * ~upward, LOBES_MS), largest_within(height * upward, LOBES_MS))
    beats_opposite = np.where(upward, height > opposite, height >= opposite)
    times = np.flatnonzero((height > 0) & (height == largest_within(height, SAME_SPIKE_MS)) & beats_opposite)
    times = times[distinct(times, rate_hz)]  # a clipped spike has several equal samples
    return times, height[times]


def distinct(times: np.ndarray, rate_hz: float) -> np.ndarray:
    """Which of the ascending times are not the spike before them over again."""
    return np.diff(times, prepend=-np.inf) > SAME_SPIKE_MS * rate_hz / 1000


def shift_windows(windows: np.ndarray, by: np.ndarray) -> np.ndarray:
    """(spikes, channels, samples) windows, each taken `by` (spikes,) samples later. Their ends are held."""
    columns = np.clip(np.arange(windows.shape[2]) + by[:, None], 0, windows.shape[2] - 1)
    return np.take_along_axis(windows, columns[:, None], axis=2)
