"""Two shapes, or two sizes, without a valley between them.

Cells under about four noise SDs apart, or a small cell beside the background, make a shoulder and no valley. Yet the
noise is known: one cell, its amplitude set aside, is no wider than that. So a cluster is still two if two Gaussians,
each about as narrow as the noise, fit it far better than one. Likewise a cell's sizes tail off below, in bursts, but
not above: a dense mode with a long shelf above it is the background, or a busy cell, and a larger cell. A shelf
below is a smaller cell if its spikes come after a rest as often as the others do.
"""

import numpy as np

_FEWEST = 20
_EVIDENCE = 8.0  # the log likelihood ratio of two Gaussians to one
_APART_SD = 2.5
_APART_SHARE = 0.25  # of the spikes' size: a large cell's own shape varies by more than the noise
_WIDEST_SD = 1.5
_LEAST_SHARE = 0.05
_LARGER = 1.45  # the least ratio of two sizes
_SHELF_SD, _RESTED_MS = 3.5, 25.0
_SIZE_SHARE = 0.25  # the most that one cell's size scatters


def without_amplitude(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Features (n, d) less their part along their mean, and the length of that mean."""
    mean = np.ones(len(x), np.float32) @ x / len(x)
    size = float(np.linalg.norm(mean)) + 1e-9
    return x - np.outer(x @ mean, mean / size**2), size


def two_shapes(shapes: np.ndarray, size: float, sides: np.ndarray) -> np.ndarray | None:
    """Better sides for the output of `without_amplitude`, from a first guess, if it holds two shapes; else None."""
    if min(sides.sum(), (~sides).sum()) < _FEWEST:
        return None
    axis = shapes[sides].mean(axis=0) - shapes[~sides].mean(axis=0)
    values = shapes @ (axis / (np.linalg.norm(axis) + 1e-9))
    first, last = np.sort(values)[[len(values) // 200, -1 - len(values) // 200]]
    counts, edges = np.histogram(values, 48, (first, last))
    v, weights = (edges[1:] + edges[:-1]) / 2, counts / counts.sum()
    v = v - weights @ v
    total = weights @ v**2
    upper = np.float64(np.arange(48) >= np.searchsorted(edges, np.quantile(values, 1 - sides.mean())))
    for _ in range(40):  # expectation-maximisation, with one variance for both
        share = min(max(weights @ upper, 1e-6), 1 - 1e-6)
        high = (weights * upper) @ v / share
        low = -high * share / (1 - share)
        variance = min(max(total + high * low, 0.5), _WIDEST_SD**2)
        odds = np.log(share / (1 - share)) + (high - low) * (v - (high + low) / 2) / variance
        upper = 0.5 + 0.5 * np.tanh(odds / 2)
    two = np.log(1 - share) - (v - low) ** 2 / (2 * variance) + np.logaddexp(0, odds)
    alone = min(max(total, 0.5), _WIDEST_SD**2)
    evidence = counts.sum() * (weights @ two + 0.5 * total / alone + 0.5 * np.log(alone / variance))
    if (
        evidence < _EVIDENCE
        or high - low < max(_APART_SD * max(variance, 1) ** 0.5, _APART_SHARE * size)
        or min(share, 1 - share) < max(_LEAST_SHARE, _FEWEST / len(values))
    ):
        return None
    return values > edges[np.searchsorted(odds, 0)]


def sizes_of(x: np.ndarray) -> np.ndarray:
    """The part of features (n, d) along their mean."""
    mean = np.ones(len(x), np.float32) @ x
    return x @ (mean / (np.linalg.norm(mean) + 1e-9))


def two_sizes(sizes: np.ndarray) -> float | None:
    """Where a dense mode of (n,) sizes gives way to a shelf of much larger ones; None if they may be one cell's."""
    n, fewest = len(sizes), max(_FEWEST, _LEAST_SHARE * len(sizes))
    if n < 2 * fewest:
        return None
    first, small, middle, large, last = np.sort(sizes)[[n // 100, n // 20, n // 2, -int(fewest / 2), -1 - n // 200]]
    if large < max(_LARGER * small, small + _APART_SD):
        return None
    counts, edges = np.histogram(sizes, 48, (first, last))
    v = (edges[1:] + edges[:-1]) / 2

    def log_shares(means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Of Gaussians on these bins alone, since the threshold cuts them off."""
        logs = -0.5 * ((v - means[..., None]) / sds[..., None]) ** 2
        return logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)

    widest = np.hypot(1, _SIZE_SHARE * middle)
    one = np.max(log_shares(*np.meshgrid(np.linspace(0, 1.2, 25) * middle, np.linspace(0.3, 1, 8) * widest)) @ counts)
    members = np.array([v < small + _APART_SD, v >= small + _APART_SD], float)
    for _ in range(30):
        totals = members @ counts + 1e-9
        means = members @ (counts * v) / totals
        sds = np.sqrt(np.maximum(members @ (counts * v**2) / totals - means**2, 0))
        sds = np.clip(sds, [0.4, 1], np.hypot(1, _SIZE_SHARE * means))
        logs = log_shares(means, sds) + np.log(totals / n)[:, None]
        members = np.exp(logs - np.logaddexp(*logs))
    if (
        np.logaddexp(*logs) @ counts - one < _EVIDENCE
        or means[1] < max(_LARGER * means[0], means[0] + 2)
        or totals.min() < fewest
        or totals[0] / sds[0] < totals[1] / sds[1]
    ):
        return None
    return float(edges[np.argmax((members[1] > 0.5) & (v > means[0]))])


def fire_after_rest(small_ms: np.ndarray, large_ms: np.ndarray) -> bool:
    """Whether spikes of one shape but a smaller size come after a rest, as the shrunken spikes of a burst do not."""
    if len(small_ms) < _FEWEST or not np.isfinite(small_ms).all():
        return False
    before_ms, times_ms = np.r_[-np.inf, np.sort(large_ms)], np.r_[small_ms, large_ms]
    rested = times_ms - before_ms[np.searchsorted(before_ms, times_ms) - 1] > _RESTED_MS
    # A tired cell's spikes are seldom small after a rest; those of another cell are small at any time.
    return bool(rested[: len(small_ms)].sum() >= max(0.6 * len(small_ms) * rested.mean(), _FEWEST / 2))


def low_shelf(sizes: np.ndarray, times_ms: np.ndarray) -> float | None:
    """Where a dense mode of (n,) sizes has a shelf of much smaller ones below it that no burst explains, or None."""
    if len(sizes) < 5 * _FEWEST:
        return None
    middle, high = np.quantile(sizes, [0.5, 0.84])
    cut = min(middle - _SHELF_SD * max(high - middle, 1), middle / _LARGER)
    small = sizes < cut
    return float(cut) if fire_after_rest(times_ms[small], times_ms[~small]) else None
