"""Give each snippet to the likeliest unit, and each moment to the likeliest motion bin of the electrode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import FeatureBasis, Paths
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.motion.registration import smoothest_path

_TAILS = 6.0  # degrees of freedom of a unit's t distribution: collisions and bursts give it heavy tails
_MISFIT = (6.0, 0.6)  # the energy that a snippet's features may differ by: for each, and as a share of their own
_TICK_SPIKES = 3  # so many snippets in a row share their motion bin
_CHANGE_COST = 8.0  # in log likelihood, of a change by `_FAR` steps or more
_FAR = 3
_BATCH = 10_000 * _TICK_SPIKES


def misfit(x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Which of (n, k) features lie too far from what was expected of each."""
    return np.sum((x - expected) ** 2, axis=1) > _MISFIT[0] * x.shape[1] + _MISFIT[1] * np.sum(expected**2, axis=1)


class Component(NamedTuple):
    """Its mean features and how they change, the matrix that whitens them, and the log of its density at the mean."""

    mean: np.ndarray
    paths: Paths
    unmix: np.ndarray
    odds: float

    def score(self, squares: np.ndarray) -> np.ndarray:
        return self.odds - (_TAILS + len(self.mean)) / 2 * np.log1p(squares / _TAILS)


@dataclass(frozen=True, eq=False)
class Classifier:
    """Each unit as a t distribution of features (n, k), whose centre may drift and follow the motion bin."""

    components: tuple[Component, ...]
    motion: Motion | None

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        epochs: np.ndarray,
        motion_bins: np.ndarray,
        members: Sequence[np.ndarray],
        basis: FeatureBasis,
    ) -> "Classifier":
        components, prior = [], 2 * x.shape[1]
        for rows in members:
            paths, mean = basis.paths(x[rows], epochs[rows], motion_bins[rows]), x[rows].mean(axis=0)
            centred = paths.removed(x[rows] - mean, epochs[rows], motion_bins[rows])
            root = np.linalg.cholesky((centred.T @ centred + prior * np.eye(x.shape[1])) / (len(rows) + prior))
            odds = np.log(len(rows)) - np.log(np.diag(root)).sum()
            components.append(Component(mean, paths, np.linalg.inv(root).T.astype(np.float32), float(odds)))
        return cls(tuple(components), basis.motion)

    def __call__(self, x: np.ndarray, epochs: np.ndarray, motion_bins: np.ndarray) -> np.ndarray:
        labels, best = np.zeros(len(x), np.int32), np.full(len(x), -np.inf)
        for label, unit in enumerate(self.components):
            scores = unit.score(
                np.sum((unit.paths.removed(x - unit.mean, epochs, motion_bins) @ unit.unmix) ** 2, axis=1)
            )
            labels[scores > best], best = label, np.maximum(best, scores)
        return labels

    def outliers(self, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Which snippets even their likeliest component does not explain."""
        return misfit(x, np.array([component.mean for component in self.components])[labels])

    def at_rest(
        self, x: np.ndarray, labels: np.ndarray, epochs: np.ndarray, motion_bins: np.ndarray, duplicates: np.ndarray
    ) -> np.ndarray:
        """The features without their drift and movement, and as in the window of each one's shifted duplicate."""
        x = x.copy()
        for label, unit in enumerate(self.components):
            own = labels == label
            x[own] = unit.paths.removed(x[own], epochs[own], motion_bins[own])
            x[own] += self.components[duplicates[label]].mean - unit.mean
        return x

    def track(self, x: np.ndarray, epochs: np.ndarray) -> np.ndarray:
        """The motion bin of each snippet, of which there are features in order of time."""
        if self.motion is None:
            return np.zeros(len(x), np.int64)
        gaps = self.motion.gaps
        votes = [self._votes(x[i : i + _BATCH], epochs[i : i + _BATCH], len(gaps)) for i in range(0, len(x), _BATCH)]
        costs = _CHANGE_COST * np.minimum(gaps / gaps[gaps > 0].min() / _FAR, 1)
        return smoothest_path(np.concatenate(votes), costs).repeat(_TICK_SPIKES)[: len(x)]

    def _votes(self, x: np.ndarray, epochs: np.ndarray, n_levels: int) -> np.ndarray:
        """The log likelihood of each level in each tick."""
        best = np.full((len(x), n_levels), -np.inf, np.float32)
        for unit in self.components:
            by_motion, by_epoch = unit.paths
            z = (x - unit.mean - (0 if by_epoch is None else by_epoch[epochs])) @ unit.unmix
            moves = np.zeros((1, z.shape[1]), np.float32) if by_motion is None else by_motion @ unit.unmix
            squares = np.sum(z**2, axis=1, keepdims=True) - 2 * z @ moves.T + np.sum(moves**2, axis=1)
            np.maximum(best, unit.score(np.maximum(squares, 0)), out=best)
        return np.add.reduceat(best, np.arange(0, len(x), _TICK_SPIKES))
