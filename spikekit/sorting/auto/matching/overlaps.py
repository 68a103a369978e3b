"""Three or more like spikes within a fraction of a millisecond, where taking the best one first goes wrong.

A beam search grows sets of templates, at their usual size and at whole samples, from products alone. The best few
sets are then fitted to the traces.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.matching.fitting import (
    BIAS,
    NO_GAIN,
    Bank,
    Overlaps,
    add,
    climb,
    cross,
    gain_at,
    product,
    survey,
    take_leader,
)
from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.kernels import inner
from spikekit.sorting.lanes import LANES, highest, load, store

MOST_SPIKES = 6
_MOST_UNITS, _BEAM, _FINALISTS = 20, 16, 4
_SWEEPS = 3


class Room(NamedTuple):
    """Scratch arrays of one bank, for one thread at a time. Rows of samples are filled up to whole LANES.

    A set is a row: its size, a bit for each of its candidates, then (candidate, sample) pairs.
    """

    crosses: np.ndarray  # (pairs, lags): products of whole templates, worked out when first needed
    known: np.ndarray
    pairs: np.ndarray  # (candidates + 1, candidates): the row of `crosses` for each two, then the template of each
    lone: np.ndarray  # (candidates + 1, samples): the gain of each by itself, and a spare row
    sets: np.ndarray  # (MOST_SPIKES + 3, _BEAM, ...): the best of each size, then the finalists, and one being built
    gains: np.ndarray
    fits: np.ndarray  # (2, MOST_SPIKES, 3): unit, position and amplitude, of the best set and of one on trial


def make_room(overlaps: Overlaps, count: int) -> Room:
    rows = len(overlaps.products) * LANES
    return Room(
        np.zeros((rows, 2 * count + LANES), np.float32),
        np.arange(rows) < LANES,
        np.empty((_MOST_UNITS + 1, _MOST_UNITS), np.int64),
        np.full((_MOST_UNITS + 1, -(-count // LANES) * LANES), NO_GAIN, np.float32),
        np.zeros((MOST_SPIKES + 3, _BEAM, 2 + 2 * MOST_SPIKES), np.int64),
        np.empty((MOST_SPIKES + 3, _BEAM)),
        np.empty((2, MOST_SPIKES, 3)),
    )


@inner
def _choose(
    traces: np.ndarray, bank: Bank, rows: np.ndarray, first: int, units: np.ndarray, work: np.ndarray, room: Room
) -> int:
    """Take the most promising units as candidates, fill in their gains and crosses, and count them."""
    n, count, chosen = 0, 2 * bank.near + 1, room.pairs[_MOST_UNITS]
    survey(traces, bank, first, count, units, work)
    while n < _MOST_UNITS:
        promise, unit, _ = take_leader(units, work)
        if promise < 0:
            break
        top = NO_GAIN
        for t in range(count):
            gain = product(traces, bank, unit, (first + t) * PHASES) - bank.table[0, unit] / 2 + bank.table[BIAS, unit]
            room.lone[n, t], top = gain, max(top, gain)
        chosen[n], n = unit, n + (top > 0)
    for one in range(n):
        for other in range(n):
            j, k = chosen[one], chosen[other]
            room.pairs[one, other] = row = rows[j, k // LANES] * LANES + k % LANES
            if j != k and not room.known[row]:
                for lag in range(2 * count - 1):
                    room.crosses[row, lag] = cross(bank, k, lag * PHASES, j, (count - 1) * PHASES)
                room.known[row] = True
    return n


@inner
def _move(own: np.ndarray, member: int, count: int, lone: np.ndarray, pairs: np.ndarray, crosses: np.ndarray) -> float:
    """Put one member of a set at its best sample, and give what that adds to the set's gain."""
    candidate, before, top, best = own[2 + 2 * member], own[3 + 2 * member], np.float32(NO_GAIN), 0
    for t in range(0, count, LANES):
        gains = load(lone, (candidate, t))
        for other in range(own[0]):
            if other != member:
                gains -= load(crosses, (pairs[own[2 + 2 * other], candidate], count - 1 - own[3 + 2 * other] + t))
        store(lone, (_MOST_UNITS, t), gains)
        gain, lane = highest(gains)
        top, best = (gain, t + lane) if gain > top else (top, best)
    own[3 + 2 * member] = best
    return np.float64(top - (lone[_MOST_UNITS, before] if before >= 0 else 0))


@inner
def _offer(own: np.ndarray, gain: float, sets: np.ndarray, gains: np.ndarray) -> None:
    """Keep a set in place of the same candidates at worse samples, or else of the worst set."""
    place = 0
    for other in range(len(gains)):
        if gains[other] > NO_GAIN and sets[other, 1] == own[1]:
            place = other
            break
        place = other if gains[other] < gains[place] else place
    if gain > gains[place]:
        gains[place] = gain
        for column in range(len(own)):
            sets[place, column] = own[column]


@inner
def _grow(n: int, count: int, room: Room) -> None:
    sets, gains, own = room.sets, room.gains, room.sets[-1, 0]
    for size in range(len(gains)):
        for place in range(_BEAM):
            gains[size, place] = NO_GAIN
    gains[0, 0] = 0
    for size in range(MOST_SPIKES):
        for parent in range(_BEAM):
            for candidate in range(n * (gains[size, parent] > NO_GAIN)):
                if sets[size, parent, 1] >> candidate & 1:
                    continue
                for column in range(len(own)):
                    own[column] = sets[size, parent, column]
                own[0], own[1], own[2 + 2 * size], own[3 + 2 * size] = size + 1, own[1] | 1 << candidate, candidate, -1
                gain, still, member = gains[size, parent], 0, size
                for _ in range(_SWEEPS * (size + 1) + 1):  # until none of them has a better sample
                    added = _move(own, member, count, room.lone, room.pairs, room.crosses)
                    gain, still, member = gain + added, (still if added == 0 else 0) + 1, (member + 1) * (member < size)
                    if still > size:
                        break
                if gain > gains[size, parent]:
                    _offer(own, gain, sets[size + 1], gains[size + 1])
                    _offer(own, gain, sets[-2], gains[-2, :_FINALISTS])


@inner
def _fit(traces: np.ndarray, bank: Bank, fits: np.ndarray) -> float:
    """Settle the positions and amplitudes of a set, and give its gain. The traces are left as they were."""
    for fit in fits:
        add(traces, bank, int(fit[0]), int(fit[1]), -fit[2])
    for _ in range(_SWEEPS):
        for fit in fits:
            add(traces, bank, int(fit[0]), int(fit[1]), fit[2])
            _, position, amplitude, _ = climb(traces, bank, int(fit[0]), int(fit[1]), NO_GAIN)
            fit[1], fit[2] = position, amplitude
            add(traces, bank, int(fit[0]), position, -amplitude)
    gain = 0.0
    for fit in fits:
        add(traces, bank, int(fit[0]), int(fit[1]), fit[2])
        gain += gain_at(traces, bank, int(fit[0]), int(fit[1]), fit[2]) if fit[2] > 0 else NO_GAIN
    return gain


@inner
def fit_clump(
    traces: np.ndarray,
    bank: Bank,
    overlaps: Overlaps,
    first: int,
    units: np.ndarray,
    work: np.ndarray,
    least: float,
    room: Room,
) -> int:
    """Count the best spikes of these units from sample `first` on, left in `room.fits[0]`; 0 unless above `least`."""
    _grow(_choose(traces, bank, overlaps.rows, first, units, work, room), 2 * bank.near + 1, room)
    best, n = least, 0
    for place in range(_FINALISTS):
        own, trial = room.sets[-2, place], room.fits[1]
        if room.gains[-2, place] > NO_GAIN:
            for member in range(own[0]):
                trial[member, 0], trial[member, 2] = room.pairs[_MOST_UNITS, own[2 + 2 * member]], 1.0
                trial[member, 1] = (first + own[3 + 2 * member]) * PHASES
            gain = _fit(traces, bank, trial[: own[0]])
            if gain > best:
                best, n = gain, own[0]
                for member in range(n):
                    for column in range(3):
                        room.fits[0, member, column] = trial[member, column]
    return n
