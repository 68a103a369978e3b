"""How a unit's mean waveform changes: slowly from epoch to epoch, and with the motion bin of the electrode."""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import EPOCHS

_FEWEST = 30
_SURE_SD = 4.0  # how far above chance a mode of the path must be


class Prior(NamedTuple):
    """Which paths over some bins are likely: a root of their covariance, (bins, bins), and the most modes to fit."""

    root: np.ndarray
    modes: int

    @classmethod
    def of(cls, covariance: np.ndarray, modes: int) -> "Prior":
        return cls(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))), modes)


_gaps = np.subtract.outer(np.arange(EPOCHS), np.arange(EPOCHS)) / EPOCHS
# Mostly one sweep over the whole recording, with a little room for quicker changes.
SLOW = Prior.of(np.exp(-0.5 * (_gaps / 0.8) ** 2) + 0.003 * np.exp(-0.5 * (_gaps / 0.12) ** 2), 6)


def fit_drift(
    x: np.ndarray, bins: np.ndarray, sides: np.ndarray | None = None, prior: Prior = SLOW
) -> np.ndarray | None:
    """The path of the mean of x, (n, d), round its overall mean: (bins, d), or None if it stands still.

    With `sides`, (n,) booleans, the two sides share the path but each has a mean of its own.
    """
    if len(x) < _FEWEST:
        return None
    members = (bins == np.arange(len(prior.root))[:, None]).astype(np.float32)
    levels = np.ones((1, len(x)), np.float32) if sides is None else np.array([sides, ~sides], np.float32)
    sizes, shared = levels.sum(axis=1), members @ levels.T
    means = levels @ x / sizes[:, None]
    sums = members @ x - shared @ means
    information = np.diag(shared.sum(axis=1)) - (shared / sizes) @ shared.T

    # Paths that are smooth under the prior, scaled so that the data give each an independent weight of variance 1.
    strengths, axes = np.linalg.eigh(prior.root.T @ information @ prior.root)
    usable = strengths[-prior.modes :] > 1e-3
    modes = (prior.root @ axes)[:, -prior.modes :][:, usable] / np.sqrt(strengths[-prior.modes :][usable])
    weights = modes.T @ sums
    power = np.sum(weights**2, axis=1)
    scatter = (np.vdot(x, x) - sizes @ np.sum(means**2, axis=1) - power.sum()) / (len(x) - prior.modes - 2)
    # Whatever exceeds unit noise may all lie along one axis, the amplitude, where chance swings further.
    excess = max(scatter - (0.7 if prior is SLOW else 0.95) * x.shape[1], 0)
    real = power > scatter + _SURE_SD * np.sqrt(2 * (x.shape[1] + excess**2))
    if not real.any():
        return None
    path = modes[:, real] @ (weights[real] * (1 - scatter / power[real, None]))
    return (path - members.sum(axis=1) @ path / len(x)).astype(np.float32)
