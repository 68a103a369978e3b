"""What two trains' times say of whether they are one cell. Times ascend, and evidence is in log odds."""

import math
from typing import NamedTuple

import numpy as np

from spikekit.sorting.kernels import bare
from spikekit.sorting.sampling import evenly

_MOST_SPIKES = 3000  # of the sparser train; more would add little evidence
_REFRACTORY_MS = (1.5, 2.5)  # a cell's own period is one or the other: that of a burst, or the usual one
_BURST_MS, _NEARBY_MS, _TOGETHER_MS = 14.0, (40.0, 240.0), 30_000.0
_STRAYS = 0.08  # foreign spikes fill one cell's refractory gap to this share of what two cells have there
# Two cells that fire in step, so many times as often as by chance, each lend the other their own refractory period.
_IN_STEP = 5.0
_DISPERSION = 3.0  # of a negative binomial: rhythms make a count of lags stray from its mean by more than chance does
_RECOVERY_MS = (12.0, 35.0, 110.0)  # cells differ in how long a spike leaves the next one smaller
_ONE_WAY = 0.85  # of smaller spikes with a spike on one side only, the share that have it before them
_LOCKED_MS, _LOCKED_REACH_MS = 0.3, 10.0  # lags that scatter less come from a synapse or from one waveform
_ALONE = 0.2  # a rested share that the strays among a burst's late spikes do not reach
DRIVEN = 0.3
"""The share of its spikes at one lag from which a train is driven by another, and is not its bursts."""
_MOST_AGAINST, _MOST_BY_GAP, _MOST_BY_BURSTS, _MOST_BY_ORDER = -12.0, 12.0, 6.0, 8.0  # a rhythm also orders two cells


class Lags(NamedTuple):
    """For a sample of one train, the milliseconds since the last spike of another and until its next."""

    since: np.ndarray
    until: np.ndarray

    def within(self, low_ms: float, high_ms: float) -> tuple[int, int]:
        """How many of the sample come that long after a spike of the other train, and how many before one."""
        after, before = (int(np.count_nonzero((own >= low_ms) & (own < high_ms))) for own in self)
        return after, before

    def locked_share(self, reach_ms: float = _LOCKED_REACH_MS) -> float:
        """The share of the sample that comes at one short lag from the other train, if that is large."""
        share = 0.0
        for lags_ms in (self.since, np.where(self.since < self.until, self.since, -self.until)):
            if np.count_nonzero(close := np.abs(lags_ms) < reach_ms) > DRIVEN * len(close):
                share = max(share, float(np.mean(np.abs(lags_ms - np.median(lags_ms[close])) < _LOCKED_MS)))
        return share


def lags(times_ms: np.ndarray, others_ms: np.ndarray) -> Lags:
    times_ms, edges_ms = evenly(times_ms, _MOST_SPIKES), np.concatenate([[-np.inf], others_ms, [np.inf]])
    index = np.searchsorted(others_ms, times_ms, "right")
    return Lags(times_ms - edges_ms[index], edges_ms[index + 1] - times_ms)


def _correlogram(a_ms: np.ndarray, b_ms: np.ndarray, edges_ms: np.ndarray, share: float) -> np.ndarray:
    """The pairs whose lag from a to b lies between each two edges, counted for this share of a's spikes."""
    sample = evenly(a_ms, _MOST_SPIKES)
    return np.diff(pairs_below(sample, b_ms, edges_ms)) * share * len(a_ms) / len(sample)


def pairs_below(a_ms: np.ndarray, b_ms: np.ndarray, edges_ms: np.ndarray) -> np.ndarray:
    """For each of some ascending edges, the pairs whose lag from a to b is less."""
    places, totals = np.zeros((2, len(edges_ms)), np.int64)
    _count_below(*(np.require(own, float, ["C", "W"]) for own in (a_ms, b_ms, edges_ms)), places, totals)
    return totals


@bare
def _count_below(a: np.ndarray, b: np.ndarray, edges: np.ndarray, places: np.ndarray, totals: np.ndarray) -> None:
    """Each edge's place in b only moves on, and is never behind that of the edge before."""
    for time in a:
        at = 0
        for edge in range(np.uint64(len(edges))):
            at = places[edge] if places[edge] > at else at
            while at < len(b) and b[np.uint64(at)] < time + edges[edge]:
                at += 1
            places[edge], totals[edge] = at, totals[edge] + at


def _log_chance(count: float, mean: float) -> float:
    return _DISPERSION * math.log(_DISPERSION / (_DISPERSION + mean)) + count * math.log(mean / (_DISPERSION + mean))


class Timing(NamedTuple):
    """The evidence for one cell: a shared refractory period, shared bursts, and small spikes that follow large ones."""

    gap: float = 0.0
    bursts: float = 0.0
    order: float = 0.0


def rested_share(large_ms: np.ndarray, small_ms: np.ndarray) -> float:
    """How often, at the least, the small spikes come after a rest, as a share of how often the large ones do."""
    large, small = (
        np.minimum(lags(own, other).since, evenly(np.diff(own, prepend=-np.inf), _MOST_SPIKES))
        for own, other in ((large_ms, small_ms), (small_ms, large_ms))
    )
    rest_ms = np.clip(np.sort(large)[len(large) // 2], _RECOVERY_MS[0], _RECOVERY_MS[-1])
    count = np.count_nonzero(small > rest_ms)
    return float((count - count**0.5) / len(small) / max(np.mean(large > rest_ms), 0.05))


def timing(large_ms: np.ndarray, small_ms: np.ndarray, dead_ms: float) -> Timing:
    """Compare the train of the larger spikes with that of the smaller. Lags under `dead_ms` cannot have been seen."""
    sparse, dense = sorted((large_ms, small_ms), key=len)
    dead_ms, share = min(dead_ms, _BURST_MS / 2), min(_MOST_SPIKES / len(sparse), 1.0)
    edges_ms = np.r_[0, np.maximum([dead_ms, *_REFRACTORY_MS], dead_ms), _BURST_MS, *_NEARBY_MS, _TOGETHER_MS]
    both = _correlogram(sparse, dense, np.r_[-edges_ms[:0:-1], edges_ms], share)
    sides, widths_ms = np.array([both[len(both) // 2 :], both[: len(both) // 2][::-1]]), np.diff(edges_ms)
    cross, own = sides.sum(axis=0), np.add(*(_correlogram(t, t, edges_ms[2:], share) for t in (sparse, dense)))
    if cross[0] > max(8, _IN_STEP * cross[3] * widths_ms[0] / widths_ms[3]):
        return Timing(gap=_MOST_AGAINST / 2)

    # Two cells have as many short lags as long ones. One cell's parts share its short intervals as they share the rest.
    short, if_two = cross[2:4].sum(), cross[5] * widths_ms[2:4].sum() / widths_ms[5] + 0.3
    if_one = (short + np.sum(own[:2])) * cross[6] / max(cross[6] + np.sum(own[4:]), 1) + 0.3
    bursts = _log_chance(short, if_one) - _log_chance(short, if_two)

    flanks, gaps = min(cross[3], 3 * (sides[:, 3].min() + 1), 1.5 * if_two), []  # a synapse raises one flank
    for stop in (2, 3):
        seen, gap = cross[1:stop].sum(), widths_ms[1:stop].sum() / widths_ms[3]
        gaps.append(seen * math.log(_STRAYS) + (seen + flanks) * math.log((1 + gap) / (1 + _STRAYS * gap)))
    gap = min(max(float(np.logaddexp(*gaps)) - math.log(2), _MOST_AGAINST), _MOST_BY_GAP)

    found = lags(small_ms, large_ms)
    # A lag beyond the refractory period may be a burst's, however steady it is, unless the follower also fires alone.
    if found.locked_share() > DRIVEN and (
        found.locked_share(_REFRACTORY_MS[0]) > DRIVEN or rested_share(large_ms, small_ms) > _ALONE
    ):
        return Timing(min(gap, 0.0))
    steps_ms = np.diff(small_ms, prepend=-np.inf, append=np.inf)
    since = np.minimum(found.since, evenly(steps_ms[:-1], _MOST_SPIKES))
    until, order = np.minimum(found.until, evenly(steps_ms[1:], _MOST_SPIKES)), 0.0
    for within_ms in _RECOVERY_MS:
        follows, leads = since < within_ms, until < within_ms
        counts = np.count_nonzero(follows & ~leads), np.count_nonzero(leads & ~follows)
        order = max(order, counts[0] * math.log(2 * _ONE_WAY) + counts[1] * math.log(2 - 2 * _ONE_WAY))
    return Timing(gap, min(max(bursts, _MOST_AGAINST), _MOST_BY_BURSTS), min(order, _MOST_BY_ORDER))
