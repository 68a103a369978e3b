"""The inner loops of splitting: cut points into pieces, and lay two pieces on the axis that parts them best."""

import numpy as np

from spikekit.sorting.kernels import bare, inner
from spikekit.sorting.lanes import LANES, highest, load, value_at

_ROUNDS = 4


@bare
def _seed(y: np.ndarray, draws: np.ndarray, nearest: np.ndarray, centres: np.ndarray) -> None:
    """Draw centres from (d, n) points, each with odds as the square of its distance from those before."""
    odds, squares = nearest[0], nearest[1]
    for piece in range(len(draws)):
        total, row = 0.0, 0
        for value in odds:
            total += value
        total = draws[piece] * total - odds[0]
        while total > 0 and row < len(odds) - 1:
            row += 1
            total -= odds[row]
        for axis in range(len(y)):
            centres[axis, piece] = centre = y[axis, row]
            values, kept = y[axis], np.float32(axis > 0)
            for n in range(np.uint64(len(odds))):
                squares[n] = kept * squares[n] + (values[n] - centre) * (values[n] - centre)
        for n in range(np.uint64(len(odds))):
            odds[n] = squares[n] if squares[n] < odds[n] else odds[n]


@bare
def _assign(y: np.ndarray, centres: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Label (n, d) points by the nearest centre, and add them and their count to `sums`, (d + 1, pieces).

    `centres` is (d + 1, whole LANES), and its last row holds minus half the square of each one's length.
    """
    d = y.shape[1]
    for n in range(len(y)):
        top, label = -np.inf, 0
        for first in range(0, centres.shape[1], LANES):
            scores = load(centres, (d, first))
            for axis in range(d):
                scores += load(centres, (axis, first)) * value_at(y, (n, axis))
            score, lane = highest(scores)
            if score > top:
                top, label = score, first + lane
        labels[n] = label
        sums[d, label] += 1
        for axis in range(d):
            sums[axis, label] += y[n, axis]


def k_means(y: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Labels of k-means on (n, d) points, seeded far apart so that small distant clusters get a centre."""
    # scikit-learn's KMeans would take several times as long, besides the import (see `principal_axes`).
    y, labels = np.ascontiguousarray(y, np.float32), np.empty(len(y), np.int64)
    centres = np.zeros((y.shape[1] + 1, k + -k % LANES), np.float32)
    centres[-1, k:] = -np.inf
    _seed(y.T.copy(), rng.random(k), np.full((2, len(y)), 1e30, np.float32), centres)
    for _ in range(_ROUNDS):
        centres[-1, :k], sums = -0.5 * np.einsum("dk,dk->k", *[centres[:-1, :k]] * 2), np.zeros(centres.shape)
        _assign(y, centres, labels, sums)
        centres[:-1] = sums[:-1] / np.maximum(sums[-1], 1)
    return labels


@inner
def _add_scatter(y: np.ndarray, rows: np.ndarray, mean: np.ndarray, system: np.ndarray) -> None:
    """Work out the mean of some rows, and add their covariance to `system`. Few rows lean on the white noise."""
    d = y.shape[1]
    for axis in range(d):
        total = 0.0
        for row in rows:
            total += y[np.uint64(row), axis]
        mean[axis] = total / len(rows)
        for other in range(axis + 1):
            total = 2.0 * d * (other == axis)
            for row in rows:
                total += (y[np.uint64(row), axis] - mean[axis]) * (y[np.uint64(row), other] - mean[other])
            system[axis, other] = system[other, axis] = system[axis, other] + total / (len(rows) + 2 * d) / 2


@bare
def _project(
    y: np.ndarray, rows: np.ndarray, n_first: int, means: np.ndarray, system: np.ndarray, out: np.ndarray
) -> None:
    d = y.shape[1]
    for side in range(2):
        _add_scatter(y, rows[n_first:] if side else rows[:n_first], means[side], system)
    for axis in range(d):
        system[axis, d] = means[1, axis] - means[0, axis]
    for axis in range(d):  # Gauss and Jordan; a covariance needs no pivoting
        for other in range(d):
            factor = system[other, axis] / system[axis, axis] * (other != axis)
            for column in range(axis, d + 1):
                system[other, column] -= factor * system[axis, column]
    for axis in range(d):
        weight = np.float32(system[axis, d] / system[axis, axis])
        for n in range(len(rows)):
            out[n] += weight * y[np.uint64(rows[n]), axis]


def on_fishers_axis(y: np.ndarray, rows: np.ndarray, n_first: int) -> np.ndarray:
    """Some rows of float32 (n, d) points, on the axis that leads from the first `n_first` of them to the others."""
    d, values = y.shape[1], np.zeros(len(rows), np.float32)
    _project(y, rows, n_first, np.empty((2, d)), np.zeros((d, d + 1)), values)
    return values
