"""The odds that two clusters are one cell. The sorter joins by them, and the labels report them."""

import math
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.bimodality import Separation, separation
from spikekit.sorting.auto.merging.correlogram import Timing, rested_share, timing
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, difference, likeness, widening

JOINED, REJOINED = 1.5, -1.5
"""The log odds from which two clusters are joined, and two parts of one: it takes evidence to do either."""

# The sine of the angle between two means. Within a cell: at one size, and for each e-fold that it shrinks.
_OWN_SINE, _SINE_PER_SHRINKING = 0.1, 0.25
_CUT_SD = 1.5  # and what a cut through the noise puts between them, where no valley shows
_OTHER_SINE, _OTHER_ON_ONE_WIRE = 0.55, 0.35  # between two cells that are near enough to be compared
_TAILS = 6.0  # the degrees of freedom of a cell's own sine
_PRIOR = -2.0
_BY_FLOOR = ((0.0, 0.3, 0.6, 0.9), (-4.5, -3.0, -1.0, 2.0))
_BY_SIZE = ((0.1, 0.3, 0.5), (-14, -4, 0))
_SHRUNK, _RESTED, _SMALL_AT_REST = ((0.04, 0.18), (0, 1)), ((0.45, 0.75), (0, 1)), -5.0
_HOPELESS = -12.0  # odds by shape that no times can raise to matter
# A cell's spike may shrink and widen by more than the features allow for, but it stays in its place.
_PLACING_WIRES = 3  # on fewer, many cells lie in what seems the same place
_WIDENED_BY_PLACE, _WIDENED_BY_COURSE = ((0.985, 0.993, 0.997), (-7, -0.5, 1.5)), ((0.9, 0.945), (-6, 0))
_WIDENED_BY_STRETCH, _WIDENED_BY_COUNT = ((1.1, 1.3), (-8, 0)), ((0.35, 1.0, 2.0), (0, -3, -6))
_WIDENED_BY_SIZE = ((0.2, 0.35, 0.8, 1.0), (-6, 0, 0, -4))
_WIDENED_BY_UNSTEADINESS = ((0.1, 0.18), (0, 3))  # a cell tires by degrees, whereas one of its own has one size at rest
# Waveforms that differ by under this share of what their features do were only aligned differently.
_SLIPPED, _SLIPPED_FAR_SD, SLIPPED_ODDS = 0.35, 5.0, 3.0
_FEWEST_WAVEFORMS = 5
# What a spike's tail adds to the next snippet is at most this share of that spike, and leaves this cosine.
_TAIL_SHARE, _IN_TAIL_ALIKE = 0.5, 0.8
_ALIKE, _SAME_SITES = 0.5, 0.985  # the least cosine of two clusters' features, or of their sizes on the wires


class Evidence(NamedTuple):
    """Log odds that two clusters are one cell: by each of three ways in which one cell has two shapes, and by times."""

    scatter: float
    widened: float = -math.inf
    slipped: float = -math.inf
    times: Timing = Timing()
    at_rest: float = 0.0  # from 0 to 1: how surely one has much smaller spikes, which come after a rest

    @property
    def log_odds(self) -> float:
        # Such spikes are another cell's, even if some ends of this one's bursts lie among them.
        spurious = (1 - (1 - self.at_rest) ** 2) * (max(self.times.bursts, 0.0) + self.times.order)
        scatter = self.scatter + self.at_rest * _SMALL_AT_REST - spurious
        return float(np.logaddexp.reduce([scatter, self.widened, self.slipped]) + sum(self.times))


def comes_at_rest(large_ms: np.ndarray, small_ms: np.ndarray) -> float:
    """From 0 to 1: how surely the small spikes come after a rest, as the shrunken spikes of a burst do not."""
    return float(np.interp(rested_share(large_ms, small_ms), *_RESTED))


def by_scatter(large: np.ndarray, small: np.ndarray, error: float, valley: Separation, n_wires: int) -> float:
    """The log odds that one cell's scatter holds both mean features (k,), whose difference has the variance `error`."""
    sizes = [max(float(np.linalg.norm(mean)), 1e-9) for mean in (large, small)]
    along = max(float(large @ small), 0.0) / sizes[0]
    sine = max(sizes[1] ** 2 - along**2 - error, 0.0) / sizes[1] ** 2
    own = _OWN_SINE**2 + (_SINE_PER_SHRINKING * math.log(sizes[0] / sizes[1])) ** 2
    own += (_CUT_SD**2 * valley.floor + error / len(large) ** 0.5) / sizes[1] ** 2
    other = (_OTHER_SINE if n_wires > 1 else _OTHER_ON_ONE_WIRE) ** 2 + own
    # Two densities in the three or so dimensions in which shapes differ most.
    shape = 1.5 * (math.log(other / own) + sine / other) - (_TAILS + 3) / 2 * math.log1p(3 * sine / own / _TAILS)
    return _PRIOR + shape + float(np.interp(valley.floor, *_BY_FLOOR) + np.interp(sizes[1] / sizes[0], *_BY_SIZE))


def comparable(a: Profile, b: Profile, place: Neighbourhood) -> bool:
    """Whether two clusters are alike enough for their odds to be worth working out."""
    if not place.are_near(a, b):
        return False
    product = a.mean @ (b.mean @ place.turn(b.home, a.home))
    return bool(product > _ALIKE * a.size_sd * b.size_sd or a.footprint @ b.footprint > _SAME_SITES)


def one_cell(a: Profile, b: Profile, place: Neighbourhood, dead_ms: float | None = None) -> Evidence:
    """All the evidence on two sets of spikes of one group."""
    large, small = sorted((a, b), key=lambda profile: -profile.size_sd)
    turn = place.turn(small.home, large.home)
    mean, noise = small.mean @ turn, np.eye(len(turn))
    covariance = large.covariance + turn.T @ (small.covariance - noise) @ turn + noise
    axis = np.linalg.solve(covariance, mean - large.mean)
    axis /= max(float(np.linalg.norm(axis)), 1e-30)
    valley = separation(large.features @ axis, small.features @ (turn @ axis), (len(large), len(small)))
    error = sum(np.trace(side.covariance) / len(side.features) for side in (large, small))
    found = Evidence(by_scatter(large.mean, mean, error, valley, len(large.spikes.noise_uv)))
    if min(len(a.kept), len(b.kept)) >= _FEWEST_WAVEFORMS:
        gap = math.sqrt(2 * np.sum((large.mean - mean) ** 2) / max(a.size_sd**2 + b.size_sd**2, 1e-30))
        found = Evidence(found.scatter, *_by_waveforms(large, small, gap))
    alike = large.mean @ mean > _IN_TAIL_ALIKE * a.size_sd * b.size_sd
    if alike and np.linalg.norm(large.mean - mean) < _TAIL_SHARE * max(a.tail_of_sd, b.tail_of_sd):
        found = found._replace(slipped=SLIPPED_ODDS)
    if place.rate_hz is None:
        return found
    return with_times(found, large.times_ms, small.times_ms, (large.size_sd, small.size_sd), dead_ms or place.dead_ms)


def with_times(
    found: Evidence, large_ms: np.ndarray, small_ms: np.ndarray, sizes_sd: tuple[float, float], dead_ms: float
) -> Evidence:
    """The evidence from shape, with that of two ascending trains. Lags under `dead_ms` cannot have been seen."""
    if found.log_odds < _HOPELESS:
        return found
    times, shrunk = timing(large_ms, small_ms, dead_ms), (sizes_sd[0] - sizes_sd[1] - _CUT_SD) / max(sizes_sd[0], 1e-9)
    if shrunk > _SHRUNK[0][0] and not times.order:  # one cell's smaller spikes would follow its larger ones
        times = times._replace(bursts=min(times.bursts, 0.0))
    return found._replace(times=times, at_rest=float(np.interp(shrunk, *_SHRUNK)) * comes_at_rest(large_ms, small_ms))


def _by_waveforms(large: Profile, small: Profile, gap: float) -> tuple[float, float]:
    """The odds that the small spikes are the large ones widened, and that they were only aligned differently."""
    alike, widened = likeness(large, small), -math.inf
    if len(large.channels) >= _PLACING_WIRES and alike.spread > _WIDENED_BY_PLACE[0][0]:
        stretch, cosine = widening(large, small)
        widened = float(
            np.interp(alike.spread, *_WIDENED_BY_PLACE)
            + np.interp(cosine, *_WIDENED_BY_COURSE)
            + np.interp(stretch, *_WIDENED_BY_STRETCH)
            + np.interp(len(small) / len(large), *_WIDENED_BY_COUNT)
            + np.interp(small.unsteadiness - large.unsteadiness, *_WIDENED_BY_UNSTEADINESS)
            + np.interp(small.size_sd / max(large.size_sd, 1e-30), *_WIDENED_BY_SIZE)
        )
    slipped = gap * large.size_sd > _SLIPPED_FAR_SD and difference(large, small, alike) < _SLIPPED * min(gap, 0.7)
    return widened, SLIPPED_ODDS if slipped else -math.inf
