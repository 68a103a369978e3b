"""Bring snippets into line, however they were triggered. Waveforms are (n, samples, channels), shifts in samples."""

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import PHASES, cut, delay


def centres(waveforms: np.ndarray) -> np.ndarray:
    """The sample round which the power of each waveform is centred."""
    power = np.sum(waveforms.astype(float) ** 2, axis=2) ** 2
    return power @ np.arange(power.shape[1]) / np.maximum(power.sum(axis=1), 1e-100)


def realign(waveforms: np.ndarray, shifts: np.ndarray, hold: bool = False) -> np.ndarray:
    """Each waveform advanced by its shift. What is not known is zero, or with `hold` the nearest known sample."""
    n, length, channels = waveforms.shape
    padded = np.pad(waveforms, ((0, 0), (length, length), (0, 0)), "edge" if hold else "constant")
    positions = np.rint((length * (3 * np.arange(n) + 1) + shifts) * PHASES).astype(np.int64)
    return cut(padded.reshape(-1, channels), positions, 0, length)


def best_shifts(white: np.ndarray, means: np.ndarray, most: int) -> np.ndarray:
    """For each waveform, the shift at which one of the means fits it best."""
    shifts = np.arange(-most, most + 0.25, 0.5)
    shifted = (delay(white.shape[1], shifts) @ means[:, None]).reshape(len(means) * len(shifts), -1)
    gains = white.reshape(len(white), -1) @ shifted.T - 0.5 * np.sum(shifted**2, axis=1)
    best = gains.argmax(axis=1)
    best += (best % len(shifts) == 0).astype(int) - (best % len(shifts) == len(shifts) - 1)
    left, middle, right = (gains[np.arange(len(white)), best + step] for step in (-1, 0, 1))
    return shifts[best % len(shifts)] + np.clip(
        0.25 * (right - left) / np.maximum(2 * middle - left - right, 1e-9), -0.5, 0.5
    )
