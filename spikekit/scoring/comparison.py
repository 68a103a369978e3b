"""Counts the spikes that true and found units share, and pairs the units."""

from dataclasses import dataclass
from itertools import compress
from math import nan

import numpy as np

from spikekit.scoring.metrics import Score, Tally, UnitScore, shown
from spikekit.scoring.sources import Side, UnitId

PAIRED = 0.5
RELATED = 0.2
COLLISION_MS = 1.0
_CHANCE = 0.15


@dataclass(frozen=True)
class _Trains:
    """The assigned spikes of one side: all in order of time with the index of their unit, and unit by unit."""

    ids: list[UnitId]
    samples: np.ndarray
    index: np.ndarray
    trains: list[np.ndarray]

    @classmethod
    def of(cls, side: Side) -> "_Trains":
        assert side.times is not None
        assigned = side.labels >= 0 if side.labels.dtype.kind in "iu" else side.labels != "-1"
        order = np.flatnonzero(assigned)[np.argsort(side.times[assigned], kind="stable")]
        ids = np.unique(np.concatenate([np.array(side.ids, side.labels.dtype), side.labels[order]]))
        samples, index = side.times[order], np.searchsorted(ids, side.labels[order])
        trains = np.split(samples[np.argsort(index, kind="stable")], np.bincount(index, minlength=len(ids)).cumsum())
        return cls(ids.tolist(), samples, index, trains[:-1])


def compare(
    found_side: Side, true_side: Side, window_ms: float, exhaustive: bool, notes: list[str], *, closest: bool = False
) -> Score:
    """Both sides count samples at one rate, or rows if there is no rate.

    With `closest`, neither side is the truth: each unit stands beside the one that it agrees with best, however little.
    """
    from scipy.optimize import linear_sum_assignment

    found, true, rate_hz = _Trains.of(found_side), _Trains.of(true_side), true_side.rate_hz or 0
    window, reach = (int(ms * rate_hz / 1000 + 1e-9) for ms in (window_ms, COLLISION_MS))
    hits = np.minimum(_near_counts(true, found, window), _near_counts(found, true, window).T)
    n_true, n_found = (np.array([len(train) for train in side.trains], int) for side in (true, found))
    agreement = hits / np.maximum(n_true[:, None] + n_found - hits, 1)
    chosen = zip(*linear_sum_assignment(np.where(agreement >= PAIRED, agreement, 0), maximize=True), strict=True)
    partners = {int(i): int(j) for i, j in chosen if agreement[i, j] >= PAIRED}
    part_of = (agreement > RELATED) | (2 * hits > n_found)
    holds = (agreement > RELATED) | (2 * hits > n_true[:, None])
    if closest:
        partners = {i: int(row.argmax()) for i, row in enumerate(agreement) if row.any()}
        part_of, holds = hits > RELATED * n_true[:, None], 2 * hits > n_true[:, None]

    true_zones, found_zones = _zones(true_side, found_side, true.ids, found.ids, agreement)
    pools = {zone: true_zones[true.index] == zone for zone in np.unique(true_zones).tolist()}
    units = []
    for i, (unit, train) in enumerate(zip(true.ids, true.trains, strict=True)):
        j = partners.get(i)
        partner, shared = (train[:0], 0) if j is None else (found.trains[j], int(hits[i, j]))
        whole = Tally(shared, len(train) - shared, len(partner) - shared)
        others = true.samples[pools[true_zones[i]] & (true.index != i)]
        colliding = _colliding(train, partner, others, window, reach, whole)
        units.append(
            UnitScore(
                unit=unit,
                found=None if j is None else found.ids[j],
                snr=true_side.snr.get(unit, nan),
                spikes=whole,
                colliding=colliding if rate_hz else None,
                isolated=whole - colliding if rate_hz else None,
            )
        )

    def detection(counted: np.ndarray) -> Tally:
        """Of the found units in this mask, whatever unit each spike is given to."""
        spikes = (found.samples[(counted & (found_zones == zone))[found.index]] for zone in pools)
        n = sum(_one_to_one(true.samples[pool], s, window) for pool, s in zip(pools.values(), spikes, strict=True))
        return Tally(n, len(true.samples) - n, int(n_found[counted].sum()) - n)

    detected, false = detection(np.ones(len(found.ids), bool)), ~(part_of | holds).any(axis=0)
    disowned, notes = false & np.isin(found.ids, list(found_side.not_single)), list(notes)
    if not exhaustive:
        notes.append("The truth does not list every cell, so detection precision and false units are unknown.")
    elif disowned.any():
        notes.append(
            f"The sorter itself labels {disowned.sum()} of {false.sum()} false units multi or noise: without those, "
            f"detection precision is {shown(detection(~disowned).precision)}."
        )
    if detected.recall < _CHANCE and detected.precision < _CHANCE:
        notes.append("Few spikes coincide: check that both sides are of one recording, and time each spike's extremum.")
    return Score(
        units=tuple(units),
        n_found_units=len(found.ids),
        detection_recall=detected.recall,
        detection_precision=detected.precision if exhaustive else nan,
        false_units=tuple(compress(found.ids, false)) if exhaustive else None,
        split_units=tuple(compress(true.ids, part_of.sum(axis=1) > 1)),
        merged_units=tuple(compress(found.ids, holds.sum(axis=0) > 1)),
        notes=tuple(notes),
    )


def near(samples: np.ndarray, others: np.ndarray, window: int) -> np.ndarray:
    """Which of the samples have one of the ascending `others` within the window."""
    return np.searchsorted(others, samples - window) < np.searchsorted(others, samples + window, side="right")


def _near_counts(one: _Trains, other: _Trains, window: int) -> np.ndarray:
    """How many spikes of each unit have a spike of each other unit within the window: (units, other units)."""
    n = len(other.ids)
    counts = np.zeros((len(one.ids), n), np.int64)
    for row, train in zip(counts, one.trains, strict=True):
        firsts = np.searchsorted(other.samples, train - window)
        sizes = np.searchsorted(other.samples, train + window, side="right") - firsts
        spikes = np.repeat(np.arange(len(train)), sizes)
        neighbours = np.arange(len(spikes)) + (firsts - sizes.cumsum() + sizes)[spikes]
        row += np.bincount(np.unique(spikes * n + other.index[neighbours]) % max(n, 1), minlength=n)
    return counts


def _one_to_one(true: np.ndarray, found: np.ndarray, window: int) -> int:
    """The most pairs that can be formed with no spike in two. On a line, taking the earliest is best."""
    firsts, lasts = np.searchsorted(found, true - window), np.searchsorted(found, true + window, side="right")
    n = free = 0
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if (free := max(free, first)) < last:
            n, free = n + 1, free + 1
    return n


def _colliding(
    train: np.ndarray, partner: np.ndarray, others: np.ndarray, window: int, reach: int, whole: Tally
) -> Tally:
    """The part of a unit's tally that lies within `reach` of another true unit's spike."""
    collides, hit = near(train, others, reach), near(train, partner, window)
    false = near(partner, others, reach) & ~near(partner, train, window)
    hits = min(int((collides & hit).sum()), whole.hits)
    return Tally(hits, int(collides.sum()) - hits, int(false.sum()))


def _zones(
    true: Side, found: Side, true_ids: list[UnitId], found_ids: list[UnitId], agreement: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The group of each true and each found unit: spikes on different tetrodes neither match nor collide.

    The groups are the truth's, or the result's if only it has any. A unit of the other side goes to a group that
    shares its wires, and among several to the one whose units it agrees with best.
    """
    if not true.channels and found.channels:
        return _zones(found, true, found_ids, true_ids, agreement.T)[::-1]
    wires = list(dict.fromkeys(true.channels.get(unit, ()) for unit in true_ids))
    zones = np.array([wires.index(true.channels.get(unit, ())) for unit in true_ids], int)
    theirs = np.full(len(found_ids), -1)
    for j, unit in enumerate(found_ids):
        own = set(found.channels.get(unit, ()))
        possible = [zone for zone, channels in enumerate(wires) if not own or not channels or own & set(channels)]
        theirs[j] = max(possible, key=lambda zone: agreement[zones == zone, j].max(), default=-1)
    return zones, theirs
