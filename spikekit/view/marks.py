"""The spikes that are about to leave a unit. They are drawn in black, until they are split off or dropped."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.path import Path as Polygon

from spikekit.core.errors import SpikekitError
from spikekit.quality.metrics import evenly

_FITTED, _ROUNDS, _MOST_FITTED = 0.75, 5, 5000  # the core is fitted to this share, so a quarter may be strays
_STRAY = 0.001  # the share of a Gaussian cell's own spikes that is taken for strays
_PEELED = 0.05  # of the core, at each further step
_FEWEST = 4


@dataclass(frozen=True, eq=False)
class Marks:
    """`leaving` has a boolean for each spike of the unit."""

    unit: int
    leaving: np.ndarray


def lassoed(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Which of the points, (n, 2), lie within the corners."""
    inside = ((points >= corners.min(axis=0)) & (points <= corners.max(axis=0))).all(axis=1)
    inside[inside] = Polygon(corners).contains_points(points[inside])
    return inside


def holds_core(points: np.ndarray, corners: np.ndarray, inside: np.ndarray) -> bool:
    """Whether a lasso was drawn round what is to stay: most of the spikes, or the middle of them."""
    return bool(inside.mean() > 0.5 or Polygon(corners).contains_point(tuple(np.median(points, axis=0))))


def outside_core(features: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """`leaving`, and the spikes too far out for a Gaussian round the core of (spikes, k) features.

    If that adds none, or some were leaving already, the outermost twentieth of the others is added.
    """
    from scipy.special import chdtri

    staying = np.flatnonzero(~leaving)
    if len(staying) < _FEWEST:
        raise SpikekitError("Too few spikes are left to tell where the core is: draw a lasso round those to keep.")
    own, k = features[staying], features.shape[1]
    core = sample = evenly(own, _MOST_FITTED)
    for _ in range(_ROUNDS):
        core = sample[np.argsort(_squared_distances(sample, core), kind="stable")[: math.ceil(_FITTED * len(sample))]]
    squared = _squared_distances(own, core)
    far = np.flatnonzero(squared > np.median(squared) * chdtri(k, _STRAY) / chdtri(k, 0.5))
    if leaving.any() or not len(far):
        far = np.argsort(-squared, kind="stable")[: math.ceil(_PEELED * len(own))]
    more = leaving.copy()
    more[staying[far]] = True
    return more


def _squared_distances(features: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Mahalanobis's. A core of few spikes leans on the covariance of the noise, which is the identity."""
    mean, k = core.mean(axis=0), core.shape[1]
    covariance = ((core - mean).T @ (core - mean) + (k + 1) * np.eye(k)) / (len(core) + k)
    white = (features - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
    return np.einsum("ij,ij->i", white, white)
