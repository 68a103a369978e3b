"""Whether some spikes are two clusters: find two components in them, and measure the valley between two."""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.mixture import Mixture
from spikekit.sorting.sampling import evenly, original_rows

FEWEST = 12
"""The spikes that a component needs."""
_MOST = 2000  # spikes to fit to; more would only show flaws of the model
_MOST_SHAPES = 4  # axes of shape, beside that of size
_RARE = 0.12  # each axis is tried with a cut in the middle, and with one that parts this share from the rest
_FIRST_ROUNDS, _ROUNDS = 4, 10
_GAIN = 4.0  # in log likelihood, on the spikes that were held out
_LEAST_APART_SD = 2.2  # closer components only describe a skew, or a core and its tails
_SMOOTHING_SD, _STEPS = 0.3, 25


class Separation(NamedTuple):
    """The distance of two clusters on their best axis, in their own SDs, and the valley between them.

    `floor` is the lowest density between them, as a share of that of the lower mode; 1 where there is no valley.
    """

    apart_sd: float
    floor: float


def separation(first: np.ndarray, second: np.ndarray, counts: tuple[float, float]) -> Separation:
    """From samples of two clusters on an axis that leads from the first to the second, and their spike counts."""
    (low, a), (high, b) = (_centre_and_sd(values) for values in (first, second))
    places, width = np.linspace(low - a / 2, high + b / 2, _STEPS), _SMOOTHING_SD * (a + b) / 2
    density = sum(
        count * _smoothed((evenly(values, _MOST // 4) - low) / width, (places - low) / width)
        for values, count in zip((first, second), counts, strict=True)
    )
    modes = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(np.flip(density))[::-1])
    return Separation(2 * (high - low) / (a + b), float(np.min(density / modes)))


def _smoothed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The mean at each place of unit Gaussians round the values."""
    squares = np.square(places.astype(np.float32)[:, None] - values.astype(np.float32))
    return np.exp(-0.5 * np.minimum(squares, 64, out=squares)).sum(axis=1).astype(float) / len(values)


def _centre_and_sd(values: np.ndarray) -> tuple[float, float]:
    low, middle, high = np.sort(values)[(len(values) * np.array([0.16, 0.5, 0.84])).astype(int)].tolist()
    return middle, max((high - low) / 2, 1.0)  # no cell is tighter than the noise


def _middle(ranked: np.ndarray) -> np.ndarray:
    """The median along a last axis that is sorted, which is several times quicker than `np.median`."""
    return (ranked[..., (ranked.shape[-1] - 1) // 2] + ranked[..., ranked.shape[-1] // 2]) / 2


def _telling_axes(x: np.ndarray) -> np.ndarray:
    """The axis of size, and those of shape on which (n, k) features are wider than on the rest: (k, m)."""
    (n, k), centre = x.shape, _middle(np.sort(x.T.copy()))
    size = centre / max(float(np.linalg.norm(centre)), 1e-9)
    shapes = x - centre - np.outer((x - centre) @ size, size)
    squares = np.einsum("nk,nk->n", shapes, shapes) + 1e-9
    shapes *= np.sqrt(np.minimum(3 * _middle(np.sort(squares)) / squares, 1))[:, None]
    variances, axes = np.linalg.eigh((shapes.T @ shapes).astype(float) / n)
    wide = np.sum(variances > (1 + (k / n) ** 0.5) ** 2 * max(float(_middle(variances)), 1.0))
    return np.column_stack([size, axes[:, ::-1][:, : min(wide, _MOST_SHAPES)]]).astype(x.dtype)


def two_components(x: np.ndarray) -> np.ndarray | None:
    """Which of (n, k) features lie in the smaller of two components; None if one explains new spikes as well."""
    if len(x) < 4 * FEWEST or not x.shape[1]:
        return None
    sample = evenly(x, _MOST)
    if len(sample := sample[original_rows(sample)]) < 4 * FEWEST:
        return None
    axes = _telling_axes(sample)
    both = sample @ axes
    fitted, held_out = np.asfortranarray(both[::2]), both[1::2]
    starts = []
    for column, ranked in zip(fitted.T[:3], np.sort(fitted.T[:3]), strict=True):
        for share in (0.5, 1 - _RARE if column.mean() > _middle(ranked) else _RARE):
            above = column > ranked[int(share * len(column))]
            starts.append(Mixture.of(fitted, np.array([~above, above]).T, _FIRST_ROUNDS))
    two = max(starts, key=lambda start: start.log_likelihoods(fitted).sum()).refitted(fitted, _ROUNDS)
    if np.sum(two.log_likelihoods(held_out) - Mixture.single(fitted).log_likelihoods(held_out)) < _GAIN:
        return None
    two = two.refitted(both, _FIRST_ROUNDS)
    gap = two.means[0] - two.means[1]
    if gap @ np.linalg.solve(two.covariances.mean(axis=0), gap) < _LEAST_APART_SD**2:
        return None
    chosen = two.labels(x @ axes) == two.counts.argmin()
    return chosen if FEWEST <= chosen.sum() <= len(x) - FEWEST else None
