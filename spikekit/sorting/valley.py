"""Test a sample for a valley between two modes, and find its lowest point.

A density with one mode, however skewed or flat, is nowhere lower than on both sides. So the test looks for the
stretch of sorted values that is most surely sparser than some stretch to its left and some stretch to its right.
The ratio of two stretches' mean spacings follows an F distribution, whatever their sizes.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

SIGNIFICANT = 2.2
"""The flat density, the hardest with one mode, exceeds this in about one sample of a hundred."""

_MIN_VALUES = 8
_KNOTS = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2  # quantiles, closer in the tails, where small modes are
_GRID = np.linspace(0, 1, 14)[1:-1]
_SPANS = np.array([1, 2, 3, 4, 6, 8, 12, 18])
_SEARCH_COST, _FEW = 0.8, 6  # set by simulation, so that the level hardly depends on the size of the sample
_BINS = 48
_SMOOTH = np.exp(-0.5 * (np.subtract.outer(np.arange(_BINS, 2 * _BINS), np.arange(3 * _BINS)) / (_BINS / 5)) ** 2)


class Valley(NamedTuple):
    """`cut` is the lowest point. `significance` is about a normal deviate, less the cost of having searched.

    `floor` is the density in the valley as a share of that of the lower mode: near 0 for a clean gap.
    """

    cut: float
    significance: float
    floor: float


def find_valley(values: np.ndarray, min_significance: float = SIGNIFICANT) -> Valley | None:
    """The most significant valley in the density of finite (n,) values, or None if they have one mode."""
    x = np.sort(np.asarray(values)).astype(float)
    if len(x) < _MIN_VALUES or x[0] == x[-1]:
        return None
    x = _spread_ties(x)
    knots = _knots(x)
    firsts, lasts = _stretches(len(knots))
    starts, stops = knots[firsts], knots[lasts]
    counts = stops - starts
    # Cube roots of mean spacings are close to normal (Wilson and Hilferty).
    roots = np.cbrt((x[stops] - x[starts]) / counts + 1e-12 * (x[-1] - x[0]))
    left, left_roots = _contrast(roots, counts, firsts, lasts, stops)
    last = len(knots) - 1
    right, right_roots = _contrast(roots, counts, last - lasts, last - firsts, len(x) - 1 - starts)
    significances = np.minimum(left, right)
    best = int(significances.argmax())
    if not significances[best] >= min_significance:
        return None
    cut, density = _lowest_point(x, x[starts[best]], x[stops[best]])
    return Valley(cut, float(significances[best]), float(density * max(left_roots[best], right_roots[best]) ** 3))


def _spread_ties(x: np.ndarray) -> np.ndarray:
    """Spread rounded values over their step, or each step would be a valley. A few levels are true modes."""
    gaps = np.diff(x)
    if not 4 <= np.count_nonzero(gaps) < 0.9 * len(x):
        return x
    first, stop = np.searchsorted(x, x), np.searchsorted(x, x, side="right")
    return x + gaps[gaps > 0].min() * ((np.arange(len(x)) - first + 0.5) / (stop - first) - 0.5)


def _knots(x: np.ndarray) -> np.ndarray:
    """Ranks at which stretches begin and end: quantiles, and both edges of every wide gap."""
    above = np.clip(np.searchsorted(x, x[0] + _GRID * (x[-1] - x[0])), 1, len(x) - 1)
    above = above[x[above] - x[above - 1] > (x[-1] - x[0]) / 50]
    chosen = np.zeros(len(x), bool)
    chosen[np.rint(_KNOTS * (len(x) - 1)).astype(int)] = chosen[above] = chosen[above - 1] = True
    return np.flatnonzero(chosen)


@cache
def _stretches(n_knots: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last knot of every stretch."""
    spans, firsts = np.nonzero(_SPANS[:, None] + np.arange(n_knots) < n_knots)
    return firsts, firsts + _SPANS[spans]


def _contrast(
    roots: np.ndarray, counts: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How surely each stretch is sparser than the densest before it, and the root of that one.

    `reach` counts the values up to each stretch's end. The more there are, the more chance had to offer.
    """
    ending = np.full((len(_SPANS), lasts.max() + 1), 1e6 * roots.max())
    sizes = np.ones(ending.shape)
    spans = np.searchsorted(_SPANS, lasts - firsts)
    ending[spans, lasts], sizes[spans, lasts] = roots, counts
    densest = np.minimum.accumulate(ending, axis=1)
    where = np.maximum.accumulate(np.where(ending == densest, np.arange(ending.shape[1]), 0), axis=1)
    mode, size = densest[:, firsts], sizes[np.arange(len(_SPANS))[:, None], where][:, firsts]
    own, other = 1 / (9 * counts), 1 / (9 * size)
    z = ((1 - other) * roots - (1 - own) * mode) / np.sqrt(other * roots**2 + own * mode**2)  # Paulson's F
    z -= _SEARCH_COST * np.sqrt(2 * np.log(np.maximum(reach / np.minimum(size, counts + _FEW), 1)))
    best = z.argmax(axis=0), np.arange(len(roots))
    return z[best], mode[best]


def _lowest_point(x: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Where between `low` and `high` the smoothed density of sorted x is least, and that density."""
    edges = np.linspace(2 * low - high, 2 * high - low, 3 * _BINS + 1)
    counts = _SMOOTH @ np.diff(np.searchsorted(x, edges)) / _SMOOTH[0].sum()
    lowest, width = int(counts.argmin()), max(edges[1] - edges[0], 1e-300)
    return float(edges[_BINS + lowest] + width / 2), counts[lowest] / width
