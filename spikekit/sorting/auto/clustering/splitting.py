"""Split a cluster of spikes at its valleys, recursively, with a fresh PCA on each branch."""

import numpy as np

from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, noise_edge, principal_axes
from spikekit.sorting.auto.clustering.pieces import k_means, on_fishers_axis
from spikekit.sorting.valley import find_valley

MIN_SPIKES = 8
_COMPONENTS = 6
_MAX_PIECES = 24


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
    parts = values[:n_first], values[n_first:]
    while (valley := find_valley(values)) is not None:
        low, high = (np.sort(part)[len(part) // 2] for part in parts)
        if low < valley.cut < high:
            return valley.cut
        rest = values[(values > valley.cut) == (low > valley.cut)]  # a third mode: look again without it
        if len(rest) == len(values):
            break
        values = rest
    return None


def _join(y: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Join neighbouring pieces, nearest first, unless a valley parts them. Gives the rows of each cluster."""
    clusters = [(labels == label).nonzero()[0] for label in np.bincount(labels).nonzero()[0]]
    centres = np.array([np.ones(len(rows), np.float32) @ y.take(rows, 0) / len(rows) for rows in clusters])
    distances = np.square(centres[:, None] - centres).sum(axis=2)
    np.fill_diagonal(distances, np.inf)
    gone, tests = np.zeros(len(clusters), np.float32), [0] * len(clusters)
    while distances.flat[nearest := int(distances.argmin())] < np.inf:
        i, j = divmod(nearest, len(clusters))
        distances[i, j] = distances[j, i] = np.inf
        if min(tests[i], tests[j]) >= 3:  # both have been parted from their nearest neighbours
            continue
        both, n_first = np.concatenate([clusters[i], clusters[j]]), len(clusters[i])
        if min(n_first, len(both) - n_first) >= 3:
            values = on_fishers_axis(y, both, n_first)
            if (cut := cut_between(values, n_first)) is not None:
                clusters[i], clusters[j] = both[values <= cut], both[values > cut]
                tests[i], tests[j] = tests[i] + 1, tests[j] + 1
                continue
        centres[i] = np.ones(len(both), np.float32) @ y.take(both, 0) / len(both)
        clusters[i], gone[j], tests[i] = both, np.inf, 0
        distances[i] = distances[:, i] = np.square(centres - centres[i]).sum(axis=1) + gone
        distances[j] = distances[:, j] = distances[i, i] = np.inf
    return [clusters[i] for i in np.flatnonzero(gone == 0)]


def _split_once(x: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    centred = x - x.mean(axis=0)
    variances, axes = principal_axes(centred, _COMPONENTS)
    telling = int(np.sum(variances > noise_edge(*x.shape)))  # the other axes would only blur the valleys
    if telling == 0:
        return [np.arange(len(x))]
    y = np.ascontiguousarray(centred @ axes[:, : max(telling, 2)], np.float32)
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
