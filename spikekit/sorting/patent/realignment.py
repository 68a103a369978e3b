"""Step 2 again, within a region: line its spikes up on their typical shape.

An extremum rests on a few noisy samples. The whole shape, weighted against the noise, times a spike better. One shape
serves all spikes of a region: two would pull the spikes apart, and make two modes where there is one.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.patent.alignment import shift_windows
from spikekit.sorting.patent.regions import project

_MOST_SAMPLES = 1.0  # the shape's slope predicts no further, and a larger lag is a collision's
_STEP_SAMPLES = 0.05
_LEAST_SIZE = 0.5  # a spike that is little like the typical shape must not get a wild lag


class Timing(NamedTuple):
    """Two (channels, samples) filters. They give a spike's size against the typical shape, and its lag times that."""

    size: np.ndarray
    lag: np.ndarray

    @classmethod
    def learn(cls, waveforms: np.ndarray, whitener: np.ndarray) -> "Timing":
        """The least-squares fit of the mean of (spikes, channels, samples) waveforms and of its slope."""
        shape = waveforms.mean(axis=0)
        earlier, later = shift_windows(np.stack([shape, shape]), np.array([_STEP_SAMPLES, -_STEP_SAMPLES]))
        terms = np.stack([shape, (later - earlier) / (2 * _STEP_SAMPLES)]).reshape(2, -1)
        return cls(*(whitener @ np.linalg.pinv(terms @ whitener)).T.reshape(2, *shape.shape))

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Timing":
        """Leaves every spike where it is."""
        return cls(*np.zeros((2, *shape), np.float32))

    def line_up(self, waveforms: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Any (spikes, channels, samples) windows of the spikes that have these waveforms, without their lags."""
        return shift_windows(windows, self.lags(waveforms)) if self.lag.any() and len(windows) else windows

    def lags(self, waveforms: np.ndarray) -> np.ndarray:
        """How many samples later than the typical shape each waveform lies, (spikes,)."""
        sizes = np.maximum(project(waveforms, self.size), _LEAST_SIZE)
        return np.clip(project(waveforms, self.lag) / sizes, -_MOST_SAMPLES, _MOST_SAMPLES)
