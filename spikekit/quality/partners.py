"""Whether two sets of spikes are one cell: by their lags, and by whether the other cells change with them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.quality.doubts import Doubt, from_odds, ramp
from spikekit.quality.metrics import evenly
from spikekit.quality.profiles import BURST_MS, Likeness, Neighbourhood, Profile, likeness

_MOST_SPIKES = 4000  # of the sparser train; more would add little evidence
_FEWEST = 8
_SURE_SD = 4.0  # hundreds of pairs are tested

_REFRACTORY_MS, _FLANK_MS = 2.0, 12.0
_STRAYS = 0.08  # foreign spikes fill one cell's refractory gap to this share of what two cells have there
_BURST_ASYMMETRY = 2.5  # a shared rhythm also makes one cell lead, but by less
_LOCKED_MS = 0.3  # lags that scatter less come from a synapse or from one waveform, and not from a burst
_TAIL_MS = 10.0

TURNS = 0.5  # two trains take turns if they alternate under this share as often as independent ones
# Log odds that two such trains are one cell. Movement changes each wire's size, but hardly its time course or the rate.
_ODDS_BY_COURSE = ((0.85, 0.93, 0.975, 1.0), (-10, -4, -0.5, 1))
_ODDS_BY_SPREAD = ((0.5, 0.7, 0.85, 1.0), (-10, -3, -0.5, 0))
_ODDS_BY_SIZE = ((1.0, 2.0, 4.0), (0, -1, -8))
_ODDS_BY_RATE = ((1.5, 3.0, 10.0), (0, -1.5, -6))
# The shares by which a waveform changes with the animal's state though nothing moves, and how often each holds.
_STILL, _STILL_SHARES = (0.02, 0.07), (0.8, 0.2)
_WITNESS_SHARE = 0.5  # a cell that stayed one unit has changed about this share as much as one that fell apart
_MOST_PER_WITNESS = 4.0  # log odds
_RESHAPING_UM = 40.0  # a shift along a probe that changes a waveform by about its own size


class Lags(NamedTuple):
    """For a sample of one train, the milliseconds since the last spike of another and until its next."""

    since: np.ndarray
    until: np.ndarray

    def within(self, low_ms: float, high_ms: float) -> tuple[int, int]:
        """How many of the sample come that long after a spike of the other train, and how many before one."""
        after, before = (int(np.count_nonzero((lags >= low_ms) & (lags < high_ms))) for lags in self)
        return after, before


def lags(times: np.ndarray, others: np.ndarray, rate_hz: float) -> Lags:
    """The lags of a sample of `times` to `others`; both ascend."""
    times = evenly(times, _MOST_SPIKES)
    index, per_ms = np.searchsorted(others, times, "right"), rate_hz / 1000
    since = np.where(index > 0, (times - others[index - 1]) / per_ms, np.inf)
    return Lags(since, np.where(index < len(others), (others[index % len(others)] - times) / per_ms, np.inf))


def refractory_odds(a: Profile, b: Profile, place: Neighbourhood) -> float:
    """The log likelihood ratio of one cell to two, from the lags that one cell cannot make."""
    if place.rate_hz is None or place.dead_ms >= _REFRACTORY_MS:
        return 0.0
    sparse, dense = sorted((a, b), key=len)
    return _gap_odds(lags(sparse.times, dense.times, place.rate_hz), place.dead_ms)


def _gap_odds(found: Lags, dead_ms: float) -> float:
    seen = sum(found.within(dead_ms, _REFRACTORY_MS))
    flanks = sum(found.within(_REFRACTORY_MS, _FLANK_MS))
    gap = max(_REFRACTORY_MS - dead_ms, 0.0) / (_FLANK_MS - _REFRACTORY_MS)
    # Of the lags in gap and flanks together, each kind of pair has its own share in the gap.
    return seen * math.log(_STRAYS) + (seen + flanks) * math.log((1 + gap) / (1 + _STRAYS * gap))


def kinship(a: Profile, b: Profile, place: Neighbourhood, witnesses: Sequence[Profile]) -> Iterator[Doubt]:
    """The doubts that two sets of spikes cast on each other. `witnesses` are clear units on the same wires."""
    if min(len(a), len(b)) < _FEWEST:
        return
    large, small = sorted((a, b), key=lambda profile: -profile.size_sd)
    alike = likeness(large, small)
    options = [_taking_turns(large, small, alike, place, witnesses)]
    if place.rate_hz is not None:
        found = lags(small.times, large.times, place.rate_hz)
        gap_odds = _gap_odds(found, place.dead_ms) if len(small) <= _MOST_SPIKES else refractory_odds(a, b, place)
        options += [_in_bursts(large, small, alike, found, gap_odds), _sharing_a_gap(large, small, alike, gap_odds)]
        options += [_as_a_tail(large, small, found)]
    yield from max(options, key=lambda doubts: sum(d.probability * (d.missed + d.false) for d in doubts))


def _one_cell(a: Profile, b: Profile, probability: float, of_a: str, of_b: str = "") -> list[Doubt]:
    return [
        Doubt(a.unit, "merge", probability, of_a.format(b.unit), b.unit, missed=len(b)),
        Doubt(b.unit, "merge", probability, (of_b or of_a).format(a.unit), a.unit, missed=len(a)),
    ]


def _sharing_a_gap(a: Profile, b: Profile, alike: Likeness, gap_odds: float) -> list[Doubt]:
    """Like shapes that never fire within each other's refractory period."""
    prior = float(np.interp(alike.whole, [0.6, 0.85, 0.98], [-20, -8, -4]))
    return _one_cell(a, b, from_odds(prior + gap_odds), "shares a refractory period with unit {}, of like shape")


def _in_bursts(large: Profile, small: Profile, alike: Likeness, found: Lags, gap_odds: float) -> list[Doubt]:
    """Smaller spikes of like shape that come soon after the larger, and not before them."""
    share, reach_ms = 0.0, 0.0
    for within_ms in (BURST_MS / 3, BURST_MS):  # a fast cell has always fired within the longer time
        after, before = found.within(_REFRACTORY_MS, within_ms)
        if after > _BURST_ASYMMETRY * before and after - before > _SURE_SD * math.sqrt(after + before):
            share, reach_ms = max((share, reach_ms), ((after - before) / (len(found.since) - before), within_ms))
    if not share:
        return []
    probability = ramp(alike.whole, 0.7, 0.85)
    if share < 0.75 and _scatter_ms(found.since[found.since < reach_ms]) < _LOCKED_MS:
        probability *= ramp(alike.whole, 0.9, 1.0) / 2
    words = "is followed in bursts by unit {}, of like shape", "follows unit {} in bursts, with a like shape"
    if share > 0.75 or (share > 0.25 and gap_odds > 0):
        return _one_cell(large, small, probability, *words)
    taken = share * len(small)
    return [
        Doubt(large.unit, "none", probability, words[0].format(small.unit), small.unit, missed=taken),
        Doubt(small.unit, "none", probability, words[1].format(large.unit), large.unit, false=taken),
    ]


def _as_a_tail(large: Profile, small: Profile, found: Lags) -> list[Doubt]:
    """Events that hardly ever come but at one short lag from a larger spike are a part of its waveform."""
    nearest = np.where(found.since < found.until, found.since, -found.until)
    share = 0.0
    for lags_ms in (found.since, nearest):
        if np.count_nonzero(close := np.abs(lags_ms) < _TAIL_MS) > len(close) / 2:
            share = max(share, float(np.mean(np.abs(lags_ms - np.median(lags_ms[close])) < _LOCKED_MS)))
    reason = f"is a part of the waveform of unit {large.unit}"
    return [Doubt(small.unit, "drop", ramp(share, 0.75, 0.9), reason, large.unit, false=len(small))]


def _scatter_ms(lags_ms: np.ndarray) -> float:
    return 1.48 * float(np.median(np.abs(lags_ms - np.median(lags_ms))))


def alternation(a: Profile, b: Profile) -> float:
    """How often two trains alternate, as a share of what independent ones do; 1 where that is within chance."""
    sparse, dense = sorted((a.onset_times, b.onset_times), key=len)
    turns = 1 + np.count_nonzero(np.diff(np.searchsorted(dense, sparse)))
    by_chance = len(sparse) * len(dense) / (len(sparse) + len(dense))
    return float(turns / by_chance) if by_chance - turns > _SURE_SD * math.sqrt(by_chance / 2) else 1.0


def _taking_turns(
    a: Profile, b: Profile, alike: Likeness, place: Neighbourhood, witnesses: Sequence[Profile]
) -> list[Doubt]:
    """Like shapes that fire at different times are one cell only if the other cells change with them."""
    prior = float(np.interp(alike.by_wire, *_ODDS_BY_COURSE) + np.interp(alike.whole, *_ODDS_BY_SPREAD))
    prior += float(np.interp(a.size_sd / max(b.size_sd, 1e-30), *_ODDS_BY_SIZE))
    if prior < -2 * _MOST_PER_WITNESS or (share := alternation(a, b)) >= TURNS:
        return []
    turns = Turns(a, b)
    prior += float(np.interp(turns.rate_ratio(), *_ODDS_BY_RATE))
    change = float(np.linalg.norm(a.cloud.mean - b.cloud.mean @ place.turn(b.home, a.home))) / max(a.size_sd, 1e-30)
    others = [witness for witness in witnesses if witness.unit not in (a.unit, b.unit)]
    moved = _testimony(turns, change, _change_undone(a, b, place), others)
    probability = from_odds(prior + moved)
    if moved > _MOST_PER_WITNESS / 2:
        reason = "takes turns with unit {}, of like shape, as the other cells change"
    else:
        reason = "takes turns with unit {}, of like shape: unsure whether they are one cell"
        probability *= ramp(share, TURNS, TURNS / 2)
    return [doubt._replace(by_turns=True) for doubt in _one_cell(a, b, probability, reason)]


class Turns:
    """Which of two trains has its turn when: that of both the last spike and the next."""

    def __init__(self, a: Profile, b: Profile) -> None:
        times = np.concatenate([a.onset_times, b.onset_times])
        order = np.argsort(times, kind="stable")
        self._times, self._second = times[order], order >= len(a.onset_times)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two masks: the times within the first train's turns, and those within the second's."""
        index = np.searchsorted(self._times, times)
        last, following = self._second[np.maximum(index - 1, 0)], self._second[np.minimum(index, len(self._times) - 1)]
        return ~last & ~following, last & following

    def rate_ratio(self) -> float:
        """The higher over the lower of the two rates, each within its own turns."""
        steps, within = np.diff(self._times), self._second[1:] == self._second[:-1]
        own = [steps[within & (self._second[1:] == side)] for side in (False, True)]
        typical = [max(float(np.median(one)), 1.0) if len(one) else 1.0 for one in own]
        return max(typical) / min(typical)


def _testimony(turns: Turns, change: float, undone: float, witnesses: Sequence[Profile]) -> float:
    """The log odds that the electrode moved between two trains' turns, whose shapes differ by the share `change`."""
    heard, only_first, only_second = [], 0, 0
    for witness in witnesses:
        when, features = witness.rested
        first, second = (features[mask] for mask in turns.at(when))
        if min(len(first), len(second)) < max(_FEWEST, len(when) / 50):
            only_first, only_second = only_first + (len(first) > len(second)), only_second + (len(second) > len(first))
            continue
        error = (first.var(axis=0) / len(first) + second.var(axis=0) / len(second)) / witness.size_sd**2
        moved = np.sum((first.mean(axis=0) - second.mean(axis=0)) ** 2) / witness.size_sd**2 - error.sum()
        blur = 2 * float(np.linalg.norm(error))
        variances = blur + np.array([_WITNESS_SHARE * change, *_STILL]) ** 2
        freedom = min(len(witness.channels), 2)
        moving, *still = -freedom / 2 * (np.log(variances) + (max(float(moved), 0.0) + undone**2) / variances)
        heard.append(
            np.clip(moving - np.logaddexp(*(still + np.log(_STILL_SHARES))), -_MOST_PER_WITNESS, _MOST_PER_WITNESS)
        )
    # Where no cell stays as it was, each pair of others that takes the same turns speaks for movement.
    total = float(np.sum(heard)) if heard else 2.0 * min(only_first, only_second)
    return min(total, 1.5 * _MOST_PER_WITNESS)


def _change_undone(a: Profile, b: Profile, place: Neighbourhood) -> float:
    """By what share of a waveform the sorter took the electrode to have moved. The features no longer show that."""
    movement = place.spikes.movement
    if movement is None:
        return 0.0
    first, second = (
        movement.state[np.maximum(np.searchsorted(movement.times, p.rested[0], "right") - 1, 0)].mean(axis=0)
        for p in (a, b)
    )
    if not len(movement.depths_um):
        return float(np.linalg.norm(first - second))
    depth_um = place.group.positions_um[a.wire, 1]
    return float(abs(np.interp(depth_um, movement.depths_um, first - second))) / _RESHAPING_UM
