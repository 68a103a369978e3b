"""Split a cluster of spikes at its valleys, recursively, with a fresh PCA on each branch."""

import numpy as np

from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, noise_edge, principal_axes
from spikekit.sorting.valley import find_valley

MIN_SPIKES = 8
_COMPONENTS = 6
_MAX_PIECES = 24


def k_means(y: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Labels of k-means, seeded far apart so that small distant clusters get a centre."""
    # scikit-learn's KMeans, with one start and as many rounds, would take 6 ms against 1.4 for 1,000 spikes, and 21
    # against 9 for 20,000, besides the import (see `principal_axes`).
    norms = np.einsum("nd,nd->n", y, y)
    centres, nearest = np.empty((k, y.shape[1]), np.float32), np.full(len(y), 1e30)
    for i, draw in enumerate(rng.random(k)):
        odds = np.cumsum(nearest)
        centres[i] = y[np.searchsorted(odds, draw * odds[-1])]
        nearest = np.minimum(nearest, np.abs(norms - 2 * y @ centres[i] + centres[i] @ centres[i]))
    for _ in range(4):
        labels = np.argmin(np.sum(centres**2, axis=1) - 2 * y @ centres.T, axis=1)
        sums = np.stack([np.bincount(labels, column, k) for column in y.T], axis=1)
        centres = (sums / np.maximum(np.bincount(labels, minlength=k), 1)[:, None]).astype(np.float32)
    return labels


def scatter(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of b less that of a, and the average of their covariances. Few spikes lean on the white noise."""
    covariance, means = np.zeros((a.shape[1], a.shape[1])), []
    for part in (a, b):
        means.append(np.ones(len(part), np.float32) @ part / len(part))
        centred = part - means[-1]
        covariance += (centred.T @ centred + a.shape[1] * 2 * np.eye(a.shape[1])) / (len(part) + a.shape[1] * 2) / 2
    return means[1] - means[0], covariance


def cut_between(values: np.ndarray, n_first: int) -> float | None:
    """The valley that has most of the first n values below it and most of the others above, if there is one."""
    low, high = (np.sort(part)[len(part) // 2] for part in (values[:n_first], values[n_first:]))
    while (valley := find_valley(values)) is not None:
        if low < valley.cut < high:
            return valley.cut
        rest = values[(values > valley.cut) == (low > valley.cut)]  # a third mode: look again without it
        if len(rest) == len(values):
            break
        values = rest
    return None


def _sides(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Which of the rows of a, then b, lie on b's side of the valley on Fisher's axis; None without a valley."""
    if min(len(a), len(b)) < 3:
        return None
    difference, covariance = scatter(a, b)
    axis = np.linalg.solve(covariance, difference).astype(np.float32)
    values = np.concatenate([a @ axis, b @ axis])
    cut = cut_between(values, len(a))
    return None if cut is None else values > cut


def _join(y: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Join neighbouring pieces, nearest first, unless a valley parts them. Gives the rows of each cluster."""
    clusters = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    centres = np.array([y[rows].mean(axis=0) for rows in clusters])
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    np.fill_diagonal(distances, np.inf)
    alive, tests = np.ones(len(clusters), bool), np.zeros(len(clusters), int)
    while np.isfinite(distances.min()):
        i, j = divmod(int(distances.argmin()), len(clusters))
        distances[i, j] = distances[j, i] = np.inf
        if min(tests[i], tests[j]) >= 3:  # both have been parted from their nearest neighbours
            continue
        both, sides = np.concatenate([clusters[i], clusters[j]]), _sides(y[clusters[i]], y[clusters[j]])
        if sides is not None:
            clusters[i], clusters[j] = both[~sides], both[sides]
            tests[[i, j]] += 1
            continue
        clusters[i], centres[i], alive[j], tests[i] = both, y[both].mean(axis=0), False, 0
        distances[i] = distances[:, i] = np.where(alive, np.linalg.norm(centres - centres[i], axis=1), np.inf)
        distances[j] = distances[:, j] = distances[i, i] = np.inf
    return [clusters[i] for i in np.flatnonzero(alive)]


def _split_once(x: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    centred = x - x.mean(axis=0)
    variances, axes = principal_axes(centred, _COMPONENTS)
    telling = int(np.sum(variances > noise_edge(*x.shape)))  # the other axes would only blur the valleys
    if telling == 0:
        return [np.arange(len(x))]
    y = centred @ axes[:, : max(telling, 2)]
    return _join(y, k_means(y, min(_MAX_PIECES, 2 + 3 * telling, max(2, len(x) // MIN_SPIKES)), rng))


def split(cluster: Cluster, basis: FeatureBasis, rng: np.random.Generator, known: bool = False) -> list[Cluster]:
    """The parts of a cluster that valleys divide. A cluster with one mode stays whole.

    The spikes of a `known` unit are not parted by the motion bin in which they were seen.
    """
    if len(cluster) < 2 * MIN_SPIKES:
        return [cluster] if len(cluster) else []
    x = basis.features(cluster)
    done, pending = [], [np.arange(len(x))]
    while pending:
        rows = pending.pop()
        parts = [rows]
        if len(rows) >= 2 * MIN_SPIKES:
            branch, when = x[rows], (cluster.epochs[rows], cluster.motion_bins[rows])
            if known and basis.motion is not None:
                branch = basis.steady(branch, *when)
            parts = _split_once(branch, rng)
            if len(parts) == 1:
                still = basis.steady(branch, *when)
                parts = parts if still is branch else _split_once(still, rng)
                if len(parts) == 1 and (chosen := two_components(still)) is not None:
                    parts = [np.flatnonzero(chosen), np.flatnonzero(~chosen)]
        if len(parts) > 1:
            pending += [rows[part] for part in parts]
        elif len(rows):
            done.append(cluster if len(rows) == len(x) else cluster.take(np.sort(rows)))
    return done
