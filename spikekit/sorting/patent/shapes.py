"""Step 4: the spikes at the two peaks of a density, whose means are the typical shapes."""

import numpy as np
import pywt

from spikekit.sorting.patent.regions import Plane
from spikekit.sorting.valley import Valley

_LARGEST = 4


def dwt_coefficients(waveforms: np.ndarray) -> np.ndarray:
    """The Daubechies-4 coefficients of (spikes, channels, samples) waveforms, as (spikes, coefficients)."""
    details, smooth = [], waveforms
    while smooth.shape[-1] > 4:
        smooth, detail = pywt.dwt(smooth, "db4", mode="periodization")
        details.append(detail)
    return np.concatenate([smooth, *details], axis=-1).reshape(len(waveforms), -1)


def largest_dwt_coefficients(waveforms: np.ndarray) -> np.ndarray:
    """The four of them that are largest in modulus, (spikes, 4)."""
    coefficients = dwt_coefficients(waveforms)
    return coefficients[:, np.argsort(-np.abs(coefficients).mean(axis=0), kind="stable")[:_LARGEST]]


def first_densities(waveforms: np.ndarray, planes: list[Plane], shapes: str) -> list[np.ndarray]:
    """The (spikes,) values in whose density to look for two peaks, the likeliest first: components, or DWT terms."""
    if shapes == "dwt":
        return sorted(largest_dwt_coefficients(waveforms).T, key=lambda values: -values.std())
    bimodal = [plane.values for plane in planes if plane.valley]
    return [*bimodal, *(scores for plane in planes for scores in plane.scores.T)]


def even_cut(values: np.ndarray) -> float:
    """The cut midway between the medians of its two sides, for (n,) values that show no valley."""
    ordered = np.sort(values)
    cut = float(ordered[len(ordered) // 2])
    for _ in range(10):
        below = int(np.searchsorted(ordered, cut))
        cut = float(ordered[below // 2] + ordered[(below + len(ordered)) // 2]) / 2
    return cut


def peak_rows(values: np.ndarray, valley: Valley | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows round the lower and the upper peak of the density of two or more values.

    Where the peaks have run together, the two flanks stand in for them.
    """
    order = np.argsort(values, kind="stable")
    cut = valley.cut if valley else even_cut(values)
    below = int(np.clip(np.searchsorted(values[order], cut), 1, len(order) - 1))
    share = 0.7 if valley else 0.95
    return _densest(values, order[:below], share), _densest(values, order[below:], share)


def _densest(values: np.ndarray, rows: np.ndarray, share: float) -> np.ndarray:
    """That share of the rows, in order of value, which lies closest together."""
    n = max(1, int(share * len(rows)))
    first = int(np.argmin(values[rows[n - 1 :]] - values[rows[: len(rows) - n + 1]]))
    return rows[first : first + n]
