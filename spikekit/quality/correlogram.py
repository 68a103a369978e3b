"""The lags between two trains, and what they say of a refractory period that the two share."""

import math
from typing import NamedTuple

import numpy as np

from spikekit.quality.metrics import evenly
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile

MOST_SPIKES = 4000  # of the sparser train; more would add little evidence
FEWEST = 8
SURE_SD = 4.0  # hundreds of pairs are tested

GAP_MS, _FLANK_MS = 2.0, 12.0
# Two cells that fire in step, so many times as often as by chance, each lend the other their own refractory period.
_IN_STEP, _IN_STEP_ODDS = 5.0, -5.0
_STRAYS = 0.08  # foreign spikes fill one cell's refractory gap to this share of what two cells have there


class Lags(NamedTuple):
    """For a sample of one train, the milliseconds since the last spike of another and until its next."""

    since: np.ndarray
    until: np.ndarray

    def within(self, low_ms: float, high_ms: float) -> tuple[int, int]:
        """How many of the sample come that long after a spike of the other train, and how many before one."""
        after = np.count_nonzero(self.since < high_ms) - np.count_nonzero(self.since < low_ms)
        return int(after), int(np.count_nonzero(self.until < high_ms) - np.count_nonzero(self.until < low_ms))


def lags(times: np.ndarray, others: np.ndarray, rate_hz: float) -> Lags:
    """The lags of a sample of `times` to `others`; both ascend."""
    times = evenly(times, MOST_SPIKES)
    index, per_ms = np.searchsorted(others, times, "right"), rate_hz / 1000
    since = np.where(index > 0, (times - others[index - 1]) / per_ms, np.inf)
    return Lags(since, np.where(index < len(others), (others[index % len(others)] - times) / per_ms, np.inf))


def refractory_odds(a: Profile, b: Profile, place: Neighbourhood) -> float:
    """The log likelihood ratio of one cell to two, from the lags that one cell cannot make."""
    if place.rate_hz is None or place.dead_ms >= GAP_MS:
        return 0.0
    sparse, dense = sorted((a, b), key=len)
    return odds_from_gap(lags(sparse.times, dense.times, place.rate_hz), place.dead_ms)


def odds_from_gap(found: Lags, dead_ms: float) -> float:
    seen = sum(found.within(dead_ms, GAP_MS))
    sides = found.within(GAP_MS, _FLANK_MS)
    flanks = min(sum(sides), 3 * (min(sides) + 1))  # a synapse raises one flank, and says nothing of the gap
    if sum(found.within(0, dead_ms)) > max(FEWEST, _IN_STEP * sum(sides) * dead_ms / (_FLANK_MS - GAP_MS)):
        return _IN_STEP_ODDS
    gap = max(GAP_MS - dead_ms, 0.0) / (_FLANK_MS - GAP_MS)
    # Of the lags in gap and flanks together, each kind of pair has its own share in the gap.
    return seen * math.log(_STRAYS) + (seen + flanks) * math.log((1 + gap) / (1 + _STRAYS * gap))


def scatter_ms(lags_ms: np.ndarray) -> float:
    return 1.48 * float(np.median(np.abs(lags_ms - np.median(lags_ms))))
