"""The model of a cell's spikes: components of a mixture of t distributions, on features in noise SDs.

A component has a mean and a covariance of its own. Few spikes cannot show a covariance, so it leans on what cells are
known to do: the noise, a change of size, and a change of shape in every direction that grows with the size.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

TAILS = 8.0
"""The degrees of freedom. Collisions and bursts put more spikes far from a cell's mean than a Gaussian would."""
_SIZE_SCATTER, _SHAPE_SCATTER = 0.08, 0.02  # as shares of a cell's size: along its mean, and on each other axis
_PRIOR_SPIKES = 2  # for each axis: the weight of that knowledge
_BATCH = 8192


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


@cache
def _pairs(k: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(k + 1)
    return first, second


def products(x: np.ndarray) -> np.ndarray:
    """The products of each two of 1 and the features (n, k). Distances and moments are both linear in them."""
    first, second = _pairs(x.shape[1])
    full = np.column_stack([np.ones(len(x)), x])
    return full[:, first] * full[:, second]


class Mixture(NamedTuple):
    """The spikes in each component (m,), their means (m, k) and their covariances (m, k, k)."""

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray, shares: np.ndarray, weights: np.ndarray | None = None) -> "Mixture":
        """From the `products` of some spikes, their shares (n, m) in each component, and the `weights` of each."""
        k = int((2 * terms.shape[1]) ** 0.5) - 1
        first, second = _pairs(k)
        moments = np.empty((shares.shape[1], k + 1, k + 1))
        sums = (shares if weights is None else shares * weights).T @ terms
        moments[:, first, second] = moments[:, second, first] = sums
        counts, means = shares.sum(axis=0) + 1e-9, moments[:, 0, 1:] / (moments[:, :1, 0] + 1e-9)
        scatter = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
        prior = _PRIOR_SPIKES * k
        return cls(counts, means, (scatter + prior * expected_covariance(means)) / (counts[:, None, None] + prior))

    @classmethod
    def single(cls, terms: np.ndarray) -> "Mixture":
        """One component for all these spikes."""
        return cls.of(terms, np.ones((len(terms), 1))).refitted(terms, 2)

    def scores(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of each component's count times its density at each spike, (n, m), and the spike's weight in it."""
        k, precisions = self.means.shape[1], np.linalg.inv(self.covariances)
        form = np.empty((len(self.means), k + 1, k + 1))
        form[:, 1:, 1:], form[:, 0, 1:] = precisions, -(precisions @ self.means[:, :, None])[:, :, 0]
        form[:, 0, 0] = -np.sum(form[:, 0, 1:] * self.means, axis=1)
        first, second = _pairs(k)
        squares = terms @ (form[:, first, second] * np.where(first == second, 1, 2)).T
        stretched = 1 + np.maximum(squares, 0).astype(np.float32) / np.float32(TAILS)
        heights = (np.log(self.counts) - np.linalg.slogdet(self.covariances)[1] / 2).astype(np.float32)
        return heights - np.float32((TAILS + k) / 2) * np.log(stretched), np.float32(1 + k / TAILS) / stretched

    def refitted(self, terms: np.ndarray, rounds: int, counts: np.ndarray | float = 1.0) -> "Mixture":
        """After so many rounds of expectation and maximisation. Each spike may stand for `counts`, (n, 1), of them."""
        mixture = self
        for _ in range(rounds):
            scores, weights = mixture.scores(terms)
            mixture = Mixture.of(terms, posteriors(scores) * counts, weights)
        return mixture

    def log_likelihoods(self, terms: np.ndarray) -> np.ndarray:
        """Of each spike, up to a constant."""
        return np.logaddexp.reduce(self.scores(terms)[0], axis=1) - np.log(self.counts.sum())

    def labels(self, x: np.ndarray) -> np.ndarray:
        """The likeliest component of each row of features (n, k)."""
        batches = (products(x[start : start + _BATCH]) for start in range(0, max(len(x), 1), _BATCH))
        return np.concatenate([self.scores(terms)[0].argmax(axis=1) for terms in batches])


def posteriors(scores: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -60))
    return odds / odds.sum(axis=1, keepdims=True)
