"""Slow drift: how a unit's mean waveform moves from epoch to epoch."""

import numpy as np

EPOCHS = 24
"""The recording is cut into this many equal parts, and each has its own templates."""
_MODES = 6

_gaps = np.subtract.outer(np.arange(EPOCHS), np.arange(EPOCHS)) / EPOCHS
# A prior on paths: mostly one sweep over the whole recording, with a little room for quicker changes.
_PRIOR = np.exp(-0.5 * (_gaps / 0.8) ** 2) + 0.003 * np.exp(-0.5 * (_gaps / 0.12) ** 2)


def fit_drift(x: np.ndarray, epochs: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray | None:
    """The path of the mean of x, (n, d), round its overall mean: (EPOCHS, d), or None if it stands still.

    With `sides`, (n,) booleans, the two sides share the path but each has a mean of its own.
    """
    if len(x) < 30:
        return None
    members = (epochs == np.arange(EPOCHS)[:, None]).astype(np.float32)
    levels = np.ones((1, len(x)), np.float32) if sides is None else np.array([sides, ~sides], np.float32)
    sizes, shared = levels.sum(axis=1), members @ levels.T
    means = levels @ x / sizes[:, None]
    sums = members @ x - shared @ means
    information = np.diag(shared.sum(axis=1)) - (shared / sizes) @ shared.T

    # Paths that are smooth under the prior, scaled so that the data give each an independent weight of variance 1.
    root = np.linalg.cholesky(_PRIOR + 1e-9 * np.eye(EPOCHS))
    strengths, axes = np.linalg.eigh(root.T @ information @ root)
    usable = strengths[-_MODES:] > 1e-3
    modes = (root @ axes)[:, -_MODES:][:, usable] / np.sqrt(strengths[-_MODES:][usable])
    weights = modes.T @ sums
    power = np.sum(weights**2, axis=1)
    scatter = (np.vdot(x, x) - sizes @ np.sum(means**2, axis=1) - power.sum()) / (len(x) - _MODES - 2)
    # Whatever exceeds unit noise may all lie along one axis, the amplitude, where chance swings further.
    excess = max(scatter - 0.7 * x.shape[1], 0)
    real = power > scatter + 4 * np.sqrt(2 * (x.shape[1] + excess**2))
    if not real.any():
        return None
    path = modes[:, real] @ (weights[real] * (1 - scatter / power[real, None]))
    return (path - path[epochs].mean(axis=0)).astype(np.float32)


def remove_drift(x: np.ndarray, epochs: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
    """x without its drift; x itself if there is none."""
    path = fit_drift(x, epochs, sides)
    return x if path is None else x - path[epochs]
