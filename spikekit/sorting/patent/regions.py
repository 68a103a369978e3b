"""Step 3: the plane of the first two principal components, and the valleys between its clouds."""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.valley import SIGNIFICANT, Valley, find_valley

_CLEAN = 0.03  # two clouds overlap if the floor of the valley between them is higher than this
_ANGLES = np.linspace(0, np.pi, 12, endpoint=False)
_SIGNIFICANT = SIGNIFICANT + 0.3  # the best of that many directions must show more


class Plane(NamedTuple):
    """The `scores` C1 and C2, (spikes, 2), and the best valley among their directions, if there is one.

    The valley is in `values` (spikes,): the products of the waveforms with `weights` (channels, samples).
    """

    scores: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    valley: Valley | None

    @property
    def sides(self) -> np.ndarray:
        return self.values > (self.valley.cut if self.valley else np.inf)

    @property
    def has_gap(self) -> bool:
        """Whether the principal components alone separate two clouds."""
        return self.valley is not None and self.valley.floor < _CLEAN


def leading_axes(rows: np.ndarray, n: int) -> np.ndarray:
    """The (d, n) principal axes of (rows, d) about the origin. Axes beyond the number of rows are arbitrary."""
    from sklearn.decomposition import PCA

    # PCA takes the mean out, and the mirror images make that mean zero.
    mirrored = np.concatenate([rows, -rows, np.zeros((n, rows.shape[1]))], dtype=float)
    with np.errstate(invalid="ignore"):  # equal rows have no share of variance to report
        return PCA(min(n, rows.shape[1]), svd_solver="covariance_eigh").fit(mirrored).components_.T.astype(np.float32)


def project(windows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product of each (channels, samples) window with the weights."""
    return windows.reshape(len(windows), weights.size) @ weights.ravel()


def principal_plane(waveforms: np.ndarray, whitener: np.ndarray | None = None) -> Plane:
    """The plane of (spikes, channels, samples) waveforms. With a `whitener`, that of their size against the noise."""
    flat = waveforms.reshape(len(waveforms), -1)
    flat = flat if whitener is None else flat @ whitener
    centred = flat - flat.mean(axis=0)
    # An artefact or a few collisions would have a component to themselves, so no spike may weigh much more than most.
    lengths = np.linalg.norm(centred, axis=1) + 1e-12
    axes = leading_axes(centred * np.minimum(1, np.quantile(lengths, 0.7, method="lower") / lengths)[:, None], 2)
    scores = centred @ axes
    axes = axes if whitener is None else whitener @ axes
    spreads = np.abs(scores).mean(axis=0)
    directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / (spreads + 1e-3 * spreads[0] + 1e-12)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    planes = []
    for direction in directions.astype(np.float32):
        weights = (axes @ direction).reshape(waveforms.shape[1:])
        values = project(waveforms, weights)
        planes.append(Plane(scores, weights, values, find_valley(values, _SIGNIFICANT)))
    return max(planes, key=lambda plane: plane.valley.significance if plane.valley else 0)


def find_regions(waveforms: np.ndarray) -> np.ndarray:
    """The region of each waveform, counted from 0: gaps part the regions, and within one any clouds overlap."""
    regions, region = np.zeros(len(waveforms), np.int32), 0
    while len(rows := np.flatnonzero(regions == region)):
        plane = principal_plane(waveforms[rows])
        if plane.has_gap:
            regions[rows[plane.sides]] = regions.max() + 1
        else:
            region += 1
    return regions
