"""Test a sample for a valley between two modes, and find its lowest point.

A density with one mode, however skewed or flat, is nowhere lower than on both sides. So the test looks for the
stretch of sorted values that is most surely sparser than some stretch to its left and some stretch to its right.
The ratio of two stretches' mean spacings follows an F distribution, whatever their sizes.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.kernels import inner, kernel

SIGNIFICANT = 2.2
"""The flat density, the hardest with one mode, exceeds this in one to three samples of a hundred."""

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
    significance, low, high, mode_spacing = _sparsest(x, float(min_significance))
    if low == high:
        return None
    cut, density = _lowest_point(x, low, high)
    return Valley(cut, significance, float(density * mode_spacing))


def _spread_ties(x: np.ndarray) -> np.ndarray:
    """Spread rounded values over their step, or each step would be a valley. A few levels are true modes."""
    gaps = x[1:] - x[:-1]
    if not 4 <= np.count_nonzero(gaps) < 0.9 * len(x):
        return x
    first, stop = np.searchsorted(x, x), np.searchsorted(x, x, side="right")
    return x + gaps[gaps > 0].min() * ((np.arange(len(x)) - first + 0.5) / (stop - first) - 0.5)


@inner
def _place_knots(x: np.ndarray, knots: np.ndarray) -> int:
    """Write and count the ranks at which stretches begin and end: quantiles, and both edges of every wide gap."""
    n = quantile = line = 0
    width = x[-1] - x[0]
    for rank in range(len(x)):
        chosen = False
        while quantile < len(_KNOTS) and _KNOTS[quantile] * (len(x) - 1) < rank + 0.5:
            quantile, chosen = quantile + 1, True
        while line < len(_GRID) and x[0] + _GRID[line] * width <= x[rank]:
            line += 1
            if rank > 0 and x[rank] - x[rank - 1] > width / 50:
                chosen = True
                if knots[n - 1] != rank - 1:
                    knots[n], n = rank - 1, n + 1
        if chosen:
            knots[n], n = rank, n + 1
    return n


@inner
def _contrast(root: float, count: float, modes: np.ndarray, reach: int, needed: float) -> tuple[float, float]:
    """How surely a stretch is sparser than the densest on one side, and the root of that one.

    `modes` holds the root and count of the densest of each span. `reach` counts the values on that side, the
    stretch's own included: the more there are, the more chance had to offer. Less than `needed` is not worked out.
    """
    best, best_mode, own = -np.inf, 0.0, 1 / (9 * count)
    for span in range(len(modes)):
        mode, size = modes[span, 0], modes[span, 1]
        if mode < np.inf:
            other = 1 / (9 * size)
            z = ((1 - other) * root - (1 - own) * mode) / np.sqrt(other * root**2 + own * mode**2)  # Paulson's F
            if z >= needed:
                z -= _SEARCH_COST * np.sqrt(2 * np.log(max(reach / min(size, count + _FEW), 1.0)))
                if z > best:
                    best, best_mode = z, mode
    return best, best_mode


@kernel
def _sparsest(x: np.ndarray, needed: float) -> tuple[float, float, float, float]:
    """The significance and ends of the best valley in sorted x, and the spacing in its lower mode; or equal ends."""
    knots = np.empty(len(_KNOTS) + 2 * len(_GRID), np.int64)
    n = _place_knots(x, knots)
    # Cube roots of mean spacings are close to normal (Wilson and Hilferty).
    roots, densest = np.empty((n, len(_SPANS))), np.empty((2, n, len(_SPANS), 2))
    for s in range(len(_SPANS)):
        for first in range(n - _SPANS[s]):
            start, stop = knots[first], knots[first + _SPANS[s]]
            roots[first, s] = ((x[stop] - x[start]) / (stop - start) + 1e-12 * (x[-1] - x[0])) ** (1 / 3)
        for side in range(2):  # the densest stretch before each knot, then after it
            root, count = np.inf, 1
            for step in range(n):
                knot = n - 1 - step if side else step
                first = knot if side else knot - _SPANS[s]
                if step >= _SPANS[s] and roots[first, s] <= root:
                    root, count = roots[first, s], knots[first + _SPANS[s]] - knots[first]
                densest[side, knot, s, 0], densest[side, knot, s, 1] = root, count
    best = (needed, 0.0, 0.0, 0.0)
    for s in range(len(_SPANS)):
        for first in range(n - _SPANS[s]):
            last = first + _SPANS[s]
            start, stop = knots[first], knots[last]
            left, left_root = _contrast(roots[first, s], stop - start, densest[0, first], stop, best[0])
            if left > best[0]:
                right, root = _contrast(roots[first, s], stop - start, densest[1, last], len(x) - 1 - start, best[0])
                if right > best[0]:
                    best = (min(left, right), x[start], x[stop], max(left_root, root) ** 3)
    return best


def _lowest_point(x: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Where between `low` and `high` the smoothed density of sorted x is least, and that density."""
    edges = np.linspace(2 * low - high, 2 * high - low, 3 * _BINS + 1)
    counts = _SMOOTH @ np.diff(np.searchsorted(x, edges)) / _SMOOTH[0].sum()
    lowest, width = int(counts.argmin()), max(edges[1] - edges[0], 1e-300)
    return float(edges[_BINS + lowest] + width / 2), counts[lowest] / width
