"""Bring snippets into line, however they were triggered. Waveforms are (n, samples, channels), shifts in samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import PHASES, cut, delay
from spikekit.sorting.cores import side_by_side

_BATCH = 128  # waveforms whose products with every shape at every shift stay in the processor's cache
_SHARE = 2000  # waveforms that are worth handing to another core


def products_in_batches(x: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows of x (n, d) at a time, and their products with columns (d + 1, k), whose last row is added."""
    x, out = np.column_stack([x, np.ones(len(x), np.float32)]), np.empty((_BATCH, columns.shape[1]), np.float32)
    for start in range(0, len(x), _BATCH):
        own = x[start : start + _BATCH]
        yield slice(start, start + _BATCH), np.matmul(own, columns, out=out[: len(own)])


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
    columns = np.column_stack([shifted, -0.5 * np.sum(shifted**2, axis=1)]).T
    parts = np.array_split(white.reshape(len(white), -1), 1 + len(white) // _SHARE)
    if len(parts) == 1:
        return _best_of(shifts, columns, parts[0])
    return np.concatenate(list(side_by_side(partial(_best_of, shifts, columns), parts)))


def _best_of(shifts: np.ndarray, columns: np.ndarray, white: np.ndarray) -> np.ndarray:
    nearest, around = np.empty(len(white)), np.empty((3, len(white)))
    for rows, gains in products_in_batches(white, columns):
        best = gains.argmax(axis=1)
        best += (best % len(shifts) == 0).astype(int) - (best % len(shifts) == len(shifts) - 1)
        nearest[rows], around[:, rows] = shifts[best % len(shifts)], gains[np.arange(len(best)), best + np.c_[-1:2]]
    left, middle, right = around
    return nearest + np.clip(0.25 * (right - left) / np.maximum(2 * middle - left - right, 1e-9), -0.5, 0.5)
