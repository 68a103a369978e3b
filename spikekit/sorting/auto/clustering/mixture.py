"""The model of a cell's spikes: components of a mixture of t distributions, on features in noise SDs.

A component has a mean and a covariance of its own. Few spikes cannot show a covariance, so it leans on what cells are
known to do: the noise, a change of size, and a change of shape in every direction that grows with the size.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.kernels import bare, inner

TAILS = 8.0
"""The degrees of freedom. Collisions and bursts put more spikes far from a cell's mean than a Gaussian would."""
_SIZE_SCATTER, _SHAPE_SCATTER = 0.08, 0.02  # as shares of a cell's size: along its mean, and on each other axis
_PRIOR_SPIKES = 2  # for each axis: the weight of that knowledge
_BATCH = 8192
_LEAST_LOG_ODDS = -40.0  # keeps the shares out of the slow subnormal range
_POWER_BITS = 8  # enough for TAILS plus any number of features


def expected_covariance(means: np.ndarray) -> np.ndarray:
    """The covariances (..., k, k) of typical cells with these means (..., k)."""
    across = 1 + _SHAPE_SCATTER**2 * np.sum(means**2, axis=-1)[..., None, None]
    return across * np.eye(means.shape[-1]) + _SIZE_SCATTER**2 * means[..., None] * means[..., None, :]


def robust_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of one component of (n, k) features, without the outliers that collisions make."""
    x, k = x.astype(float), x.shape[1]
    distances = np.linalg.norm(x - x.mean(axis=0), axis=1)
    x = x[distances <= 2 * np.sort(distances)[len(x) // 2]]
    mean = x.mean(axis=0)
    return mean, ((x - mean).T @ (x - mean) + (k + 1) * expected_covariance(mean)) / (len(x) + k)


class Mixture(NamedTuple):
    """The spikes in each component (m,), their means (m, k) and their covariances (m, k, k)."""

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, shares: np.ndarray, rounds: int, counts: np.ndarray | float = 1.0) -> "Mixture":
        """From (n, k) features and a guess of their shares (n, m) in each component, after so many rounds of
        expectation and maximisation. Each spike may stand for `counts`, (n,), of them.
        """
        m, k = shares.shape[1], x.shape[1]
        mixture, spikes = cls(np.empty(m), np.empty((m, k)), np.empty((m, k, k))), _Spikes.of(x, m, counts)
        spikes.shares[:], spikes.weights[:] = shares.T, 1
        _alternate(*mixture, *spikes, 1, 2 * rounds + 2)
        return mixture

    @classmethod
    def single(cls, x: np.ndarray) -> "Mixture":
        """One component for all these spikes."""
        return cls.of(x, np.ones((len(x), 1)), 2)

    def refitted(self, x: np.ndarray, rounds: int) -> "Mixture":
        mixture = Mixture(*map(np.copy, self))
        _alternate(*mixture, *_Spikes.of(x, len(self.counts)), 0, 2 * rounds)
        return mixture

    def _weighed(self, x: np.ndarray) -> "_Spikes":
        _alternate(*self, *(spikes := _Spikes.of(x, len(self.counts))), 0, 1)
        return spikes

    def posteriors(self, x: np.ndarray) -> np.ndarray:
        """The share of each spike in each component, (n, m)."""
        return self._weighed(x).shares.T

    def log_likelihoods(self, x: np.ndarray) -> np.ndarray:
        """Of each spike, up to a constant."""
        least, total = np.log(self._weighed(x).work[-2:])
        return total - (TAILS + x.shape[1]) / 2 * least.astype(float) - np.log(self.counts.sum())

    def labels(self, x: np.ndarray) -> np.ndarray:
        """The likeliest component of each row of features (n, k)."""
        batches = (x[start : start + _BATCH] for start in range(0, max(len(x), 1), _BATCH))
        return np.concatenate([self.posteriors(batch).argmax(axis=1) for batch in batches])


class _Spikes(NamedTuple):
    """The kernel's float32 arrays have the spikes on their last axis, so that its loops fill the vector registers."""

    x: np.ndarray
    stands_for: np.ndarray
    shares: np.ndarray  # (m, n)
    weights: np.ndarray  # (m, n): a spike that lies far out counts for less
    work: np.ndarray  # (k + 2, n)
    root: np.ndarray  # float64, (k, k)

    @classmethod
    def of(cls, x: np.ndarray, m: int, counts: np.ndarray | float = 1.0) -> "_Spikes":
        n, k = x.shape
        rows = np.empty((2 * (k + m) + 3, n), np.float32)
        rows[:k], rows[k] = x.T, counts
        return cls(rows[:k], rows[k], rows[k + 1 :][:m], rows[k + 1 + m :][:m], rows[-k - 2 :], np.empty((k, k)))


@inner
def _sum_of(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(np.uint64(len(a))):
        total += a[i] * b[i] * c[i]
    return np.float64(total)


@inner
def _centre(values: np.ndarray, mean: float, out: np.ndarray) -> None:
    for i in range(np.uint64(len(out))):
        out[i] = values[i] - np.float32(mean)


@inner
def _maximise(
    mean: np.ndarray,
    covariance: np.ndarray,
    x: np.ndarray,
    stands_for: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
) -> float:
    """Fit one component, and give its count. Its prior is `expected_covariance`."""
    k, pulls, ones, size = len(x), work[-2], work[-1], 0.0
    for i in range(np.uint64(len(pulls))):
        pulls[i], ones[i] = shares[i] * stands_for[i] * weights[i], 1
    count, total, prior = _sum_of(shares, stands_for, ones) + 1e-9, _sum_of(pulls, ones, ones) + 1e-9, _PRIOR_SPIKES * k
    for a in range(k):
        mean[a] = _sum_of(pulls, x[a], ones) / total
        _centre(x[a], mean[a], work[a])
        size += mean[a] * mean[a]
    for a in range(k):
        for b in range(a + 1):
            expected = (1 + _SHAPE_SCATTER**2 * size) * (a == b) + _SIZE_SCATTER**2 * mean[a] * mean[b]
            covariance[a, b] = covariance[b, a] = (_sum_of(pulls, work[a], work[b]) + prior * expected) / (
                count + prior
            )
    return count


@inner
def _stretch(
    mean: np.ndarray, covariance: np.ndarray, x: np.ndarray, root: np.ndarray, work: np.ndarray, out: np.ndarray
) -> float:
    """Write 1 + d² / TAILS for each spike's Mahalanobis distance d, and give the log of the determinant's root."""
    log_root = 0.0
    for i in range(np.uint64(len(out))):
        out[i] = 1
    for a in range(len(x)):
        own = work[a]
        _centre(x[a], mean[a], own)
        for b in range(a + 1):  # a row of Cholesky's root, which is undone as it comes
            rest = covariance[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = rest / root[b, b] if b < a else np.sqrt(rest)
            other, factor = work[b], np.float32(root[a, b] / root[b, b])
            for i in range(np.uint64(len(own) * (b < a))):
                own[i] -= factor * other[i]
        log_root, scale = log_root + np.log(root[a, a]), np.float32(1 / (TAILS * rest))
        for i in range(np.uint64(len(out))):
            out[i] += scale * own[i] * own[i]
    return log_root


@inner
def _share_out(shares: np.ndarray, halves: int, least: np.ndarray, total: np.ndarray) -> None:
    """From each density to the power of −2 / halves to the posteriors, without a logarithm for each spike."""
    n, floor = np.uint64(len(least)), np.float32(np.exp(2 * _LEAST_LOG_ODDS / halves))
    for j in range(len(shares)):
        own = shares[j]
        for i in range(n):
            least[i], total[i] = own[i] if j == 0 or own[i] < least[i] else least[i], 0
    for j in range(len(shares)):
        own = shares[j]
        for i in range(n):
            ratio = least[i] / own[i]
            root = np.sqrt(ratio if ratio > floor else floor)
            odds = np.float32(1)
            for bit in range(_POWER_BITS):
                odds, root = odds * root if halves >> bit & 1 else odds, root * root if halves >> bit > 1 else root
            own[i], total[i] = odds, total[i] + odds
    for j in range(len(shares)):
        own = shares[j]
        for i in range(n):
            own[i] /= total[i]


@bare
def _alternate(
    counts: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    x: np.ndarray,
    stands_for: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    root: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Take the steps [first, stop): an even one works out the spikes' shares, and an odd one the components."""
    halves = int(TAILS) + len(x)
    for step in range(first, stop):
        for j in range(len(counts)):
            own, weight = shares[j], weights[j]
            if step % 2:
                counts[j] = _maximise(means[j], covariances[j], x, stands_for, own, weight, work)
                continue
            height = np.log(counts[j]) - _stretch(means[j], covariances[j], x, root, work, own)
            scale, most = np.float32(np.exp(-2 * height / halves)), np.float32(halves / TAILS)
            for i in range(np.uint64(len(own))):
                own[i], weight[i] = scale * own[i], most / own[i]
        if step % 2 == 0:
            _share_out(shares, halves, work[-2], work[-1])
