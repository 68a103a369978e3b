"""Two sets of spikes that fire at different times are one cell only if the other cells change with them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spikekit.core.spikes import Movement
from spikekit.quality.flags import FEWEST, SURE_SD, Flag, from_odds, merge_flags, ramp
from spikekit.sorting.auto.merging.profiles import Likeness, Neighbourhood, Profile, course_likeness, position_um

TURNS = 0.5  # two trains take turns if they alternate under this share as often as independent ones
_FIRES_ON = (0.85, 0.6)  # the share of its usual rate that one keeps up while the other fires: no turns, and turns
_SAME_PLACE = 0.6  # the least cosine of their sizes on the wires
_ACTIVE = 4.0  # a train is firing within intervals of up to so many times its median
# Log odds that two such trains are one cell. Movement changes each wire's size, but hardly its time course or the rate.
_ODDS_BY_COURSE = ((0.85, 0.93, 0.975, 1.0), (-10, -4, -0.5, 1))
_ODDS_BY_SPREAD = ((0.5, 0.7, 0.85, 1.0), (-10, -3, -0.5, 0))
_ODDS_BY_SIZE = ((1.0, 2.0, 4.0, 8.0), (0, -1, -4, -8))
_ODDS_BY_RATE = ((1.5, 3.0, 10.0), (0, -1.5, -6))
# The shares by which a waveform changes with the animal's state though nothing moves, and how often each holds.
_STILL, _STILL_SHARES = (0.02, 0.07), (0.8, 0.2)
_REFERENCE_SHARE = 0.5  # a cell that stayed one unit has changed about this share as much as one that fell apart
_MOST_PER_REFERENCE = 4.0  # log odds
_RANKS = (np.arange(16) + 0.5) / 16
_RESHAPING_UM = 40.0  # a shift along a probe that changes a waveform by about its own size
# On a probe whose shift is known, by the shift between the turns and by how far from there the second unit lies.
_ODDS_BY_SHIFT_UM, _ODDS_BY_MISS_UM = ((4.0, 12.0), (-6, 3)), ((20.0, 35.0, 50.0), (0, -3, -10))


def alternation(a: Profile, b: Profile) -> float:
    """How often two trains alternate, as a share of what independent ones do; 1 where that is within chance."""
    sparse, dense = sorted((a.onset_times, b.onset_times), key=len)
    turns = 1 + np.count_nonzero(np.diff(np.searchsorted(dense, sparse)))
    by_chance = len(sparse) * len(dense) / (len(sparse) + len(dense))
    return float(turns / by_chance) if by_chance - turns > SURE_SD * math.sqrt(by_chance / 2) else 1.0


def _kept_up(a: Profile, b: Profile) -> float:
    """The first train's rate while the second is firing, as a share of its usual rate."""
    if min(len(a.onset_times), len(b.onset_times)) < FEWEST:
        return 0.0
    steps = np.diff(b.onset_times)
    active = steps <= _ACTIVE * np.median(steps)
    count = np.diff(np.searchsorted(a.onset_times, b.onset_times))[active].sum()
    own = np.diff(a.onset_times)
    return float(count / steps[active].sum() * own[own <= 2 * _ACTIVE * np.median(own)].mean())


def taking_turns(
    a: Profile, b: Profile, alike: Likeness, place: Neighbourhood, references: Sequence[Profile]
) -> list[Flag]:
    """Like shapes that fire at different times are one cell only if the other cells change with them."""
    prior = float(np.interp(alike.by_wire, *_ODDS_BY_COURSE) + np.interp(alike.whole, *_ODDS_BY_SPREAD))
    prior += float(np.interp(a.size_sd / max(b.size_sd, 1e-30), *_ODDS_BY_SIZE))
    if (
        prior < -2 * _MOST_PER_REFERENCE
        or not a.footprint @ b.footprint > _SAME_PLACE
        or (share := alternation(a, b)) >= TURNS
    ):
        return []
    turns = Turns(a, b)
    prior += float(np.interp(turns.rate_ratio(), *_ODDS_BY_RATE))
    others = [reference for reference in references if reference.unit not in (a.unit, b.unit)]
    moved = _testimony(turns, change_of(a, b, place), change_undone(a.rested[0], b.rested[0], a.wire, place), others)
    # A newcomer seldom alternates with a cell that was there before, though that one does not give way.
    probability = from_odds(prior + moved) * ramp(max(_kept_up(a, b), _kept_up(b, a)), *_FIRES_ON)
    if moved > _MOST_PER_REFERENCE / 2:
        reason = "takes turns with unit {}, of like shape, as the other cells change"
    else:
        reason = "takes turns with unit {}, of like shape: unsure whether they are one cell"
        probability *= ramp(share, TURNS, TURNS / 2)
    return [flag._replace(by_turns=True) for flag in merge_flags(a, b, probability, reason)]


def carried_along(a: Profile, place: Neighbourhood, others: Sequence[Profile]) -> Iterator[Flag]:
    """The flags on a unit that takes turns with another which lies where a probe's drift would have carried it.

    The two may have few sites in common, so only their time courses are compared.
    """
    movement, positions_um = place.spikes.movement, place.positions_um
    if movement is None or not len(movement.depths_um) or len(a) < FEWEST:
        return
    for b in others:
        if len(b) < FEWEST or (share := alternation(a, b)) >= TURNS:
            continue
        wire = max(a, b, key=len).wire
        shifts_um = _shifts(movement, a.rested[0], b.rested[0], positions_um[wire, 1])
        across_um, along_um = np.subtract(position_um(a.peaks_uv, positions_um), position_um(b.peaks_uv, positions_um))
        odds = np.interp(np.abs(shifts_um).mean(), *_ODDS_BY_SHIFT_UM) + np.interp(
            course_likeness(a, b), *_ODDS_BY_COURSE
        )
        odds += np.interp(math.hypot(across_um, along_um - shifts_um.mean()), *_ODDS_BY_MISS_UM)
        odds += np.interp(Turns(a, b).rate_ratio(), *_ODDS_BY_RATE)
        odds += np.interp(max(a.size_sd, b.size_sd) / max(min(a.size_sd, b.size_sd), 1e-30), *_ODDS_BY_SIZE)
        reason = f"takes turns with unit {b.unit}, which lies where the drift would carry it"
        probability = from_odds(float(odds)) * ramp(share, TURNS, TURNS / 2)
        yield Flag(a.unit, "merge", probability, reason, b.unit, missed=len(b), by_turns=True)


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


def _testimony(turns: Turns, change: float, undone: float, references: Sequence[Profile]) -> float:
    """The log odds that the electrode moved between two trains' turns, whose shapes differ by the share `change`."""
    heard, only_first, only_second = [], 0, 0
    for reference in references:
        when, features = reference.rested
        first, second = (features[mask] for mask in turns.at(when))
        if min(len(first), len(second)) < max(FEWEST, len(when) / 50):
            only_first, only_second = only_first + (len(first) > len(second)), only_second + (len(second) > len(first))
            continue
        error = (first.var(axis=0) / len(first) + second.var(axis=0) / len(second)) / reference.size_sd**2
        moved = np.sum((first.mean(axis=0) - second.mean(axis=0)) ** 2) / reference.size_sd**2 - error.sum()
        blur = 2 * float(np.linalg.norm(error))
        variances = blur + np.array([_REFERENCE_SHARE * change, *_STILL]) ** 2
        freedom = min(len(reference.channels), 2)
        moving, *still = -freedom / 2 * (np.log(variances) + (max(float(moved), 0.0) + undone**2) / variances)
        heard.append(
            np.clip(moving - np.logaddexp(*(still + np.log(_STILL_SHARES))), -_MOST_PER_REFERENCE, _MOST_PER_REFERENCE)
        )
    # Where no cell stays as it was, each pair of others that takes the same turns speaks for movement.
    total = float(np.sum(heard)) if heard else 2.0 * min(only_first, only_second)
    return min(total, 1.5 * _MOST_PER_REFERENCE)


def change_of(a: Profile, b: Profile, place: Neighbourhood) -> float:
    """By what share of the larger one's size two sets of spikes differ in their features."""
    gap = a.mean - b.mean @ place.turn(b.home, a.home)
    return float(np.linalg.norm(gap)) / max(a.size_sd, b.size_sd, 1e-30)


def change_undone(these: np.ndarray, those: np.ndarray, wire: int, place: Neighbourhood) -> float:
    """By what share of a waveform the sorter took the electrode to differ at two sets of times.

    The features no longer show that.
    """
    movement = place.spikes.movement
    if movement is None:
        return 0.0
    if not len(movement.depths_um):
        return float(np.abs(_shifts(movement, these, those, 0.0)).mean())
    return float(np.abs(_shifts(movement, these, those, place.positions_um[wire, 1])).mean()) / _RESHAPING_UM


def _shifts(movement: Movement, these: np.ndarray, those: np.ndarray, depth_um: float) -> np.ndarray:
    """The state at a depth at the first times less that at the second, rank by rank.

    The means alone would miss a train that fires on both sides of the other's state.
    """
    columns = np.eye(movement.state.shape[1])
    weights = [np.interp(depth_um, movement.depths_um, c) for c in columns] if len(movement.depths_um) else columns[0]
    first, second = (
        np.sort(movement.state[np.maximum(np.searchsorted(movement.times, times, "right") - 1, 0)] @ weights)[
            (_RANKS * len(times)).astype(int)
        ]
        for times in (these, those)
    )
    return first - second
