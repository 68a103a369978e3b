"""Template matching: explain whitened traces as a sum of templates, collisions included.

Each run of events is solved by itself: take the best spike, subtract it, refit its neighbours, and where a fit
stays doubtful try every pair of templates in its place. Larger clumps go to `overlaps`.
"""

import numpy as np

from spikekit.sorting.auto.detection.detector import fill_energy, is_peak, squares_for
from spikekit.sorting.auto.matching.fitting import (
    BARRED,
    BIAS,
    CORE_FIRST,
    CORE_STOP,
    FIRST,
    LAGS,
    NO_GAIN,
    PANEL,
    PRODUCTS,
    STIFFNESS,
    STOP,
    Bank,
    Fit,
    Overlaps,
    add,
    cross,
    dot,
    fit_one,
    fit_two,
    gain_at,
)
from spikekit.sorting.auto.matching.overlaps import MOST_SPIKES, Room, fit_clump
from spikekit.sorting.auto.matching.runs import LONGEST_RUN
from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.kernels import bare, inner
from spikekit.sorting.lanes import LANES, any_above, load

SPIKE = np.dtype([("unit", np.int64), ("position", np.int64), ("amplitude", np.float64), ("motion_bin", np.int64)])
"""A matched spike. Its position counts in PHASES."""
_TANGLED_ENERGY, _ALIKE = 100.0, 0.35  # below this energy, or this cosine of two spikes, a clump has one solution


@inner
def _place(traces: np.ndarray, bank: Bank, spikes: np.ndarray, slot: int, fit: Fit) -> None:
    """Note a fit and subtract it. One without gain leaves the slot empty."""
    spike = spikes[slot]
    spike.unit = fit.unit if fit.gain > 0 else -1
    if spike.unit >= 0:
        spike.position, spike.amplitude = fit.position, fit.amplitude
        add(traces, bank, fit.unit, fit.position, -fit.amplitude)


@inner
def _lift(traces: np.ndarray, bank: Bank, spikes: np.ndarray, slot: int) -> Fit:
    """Put a spike back into the traces and empty its slot."""
    spike = spikes[slot]
    unit, spike.unit = spike.unit, -1
    add(traces, bank, unit, spike.position, spike.amplitude)
    return Fit(unit, spike.position, spike.amplitude, gain_at(traces, bank, unit, spike.position, spike.amplitude))


@inner
def _touch(bank: Bank, j: int, k: int) -> bool:
    """Whether the cores of two templates share a channel block."""
    places = bank.places
    return places[j, CORE_FIRST] < places[k, CORE_STOP] and places[k, CORE_FIRST] < places[j, CORE_STOP]


@inner
def _candidates(
    bank: Bank, spikes: np.ndarray, position: int, first: int, stop: int, room: np.ndarray, work: np.ndarray
) -> int:
    """List in `room`, and count, the panels of the templates with a core on these channel blocks. Those that have just
    fired are barred.
    """
    n, places = 0, bank.places
    for panel in range(len(bank.panels)):
        if bank.panels[panel, FIRST] >= stop or first >= bank.panels[panel, STOP]:
            continue
        low, high = bank.panels[panel, STOP], 0
        for lane in range(LANES):
            own_first, own_stop = places[panel * LANES + lane, CORE_FIRST], places[panel * LANES + lane, CORE_STOP]
            wanted = (own_first < stop) & (first < own_stop) & (bank.table[BIAS, panel * LANES + lane] > NO_GAIN)
            work[n, BARRED, lane] = 0 if wanted else 2 * NO_GAIN
            low, high = min(low, own_first if wanted else low), max(high, own_stop * wanted)
        room[n, FIRST], room[n, STOP], room[n, PANEL], n = low, high, panel, n + (high > 0)
    for slot in range(len(spikes)):
        if abs(spikes[slot].position - position) <= 1.5 * bank.near * PHASES:
            for row in range(n):
                if room[row, PANEL] == spikes[slot].unit // LANES:
                    work[row, BARRED, spikes[slot].unit % LANES] = 2 * NO_GAIN
    return n


@inner
def _refit(traces: np.ndarray, bank: Bank, spikes: np.ndarray, newest: int, room: np.ndarray, work: np.ndarray) -> bool:
    """Fit the newest spike's neighbours again, each with the others removed, until none changes. Says if any did."""
    centre, span, cause, places = spikes[newest].position, 3 * bank.near * PHASES, spikes[newest].unit, bank.places
    for sweep in range(3):
        changed = False
        for slot in range(len(spikes)):
            if spikes[slot].unit < 0 or abs(spikes[slot].position - centre) > span:
                continue
            if (slot == newest and not changed) or (cause >= 0 and not _touch(bank, cause, spikes[slot].unit)):
                continue
            old = _lift(traces, bank, spikes, slot)
            first, stop = places[old.unit, CORE_FIRST], places[old.unit, CORE_STOP]
            units = room[: _candidates(bank, spikes, old.position, first, stop, room, work)]
            new = fit_one(traces, bank, (old.position + PHASES // 2) // PHASES, units, work)
            _place(traces, bank, spikes, slot, new if new.gain > old.gain else old)
            changed |= max(new.gain, 0.0) > old.gain + 0.5 * (1 + sweep)
        if not changed:
            return sweep > 0
    return True


@inner
def _doubtful(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> bool:
    """Whether the amplitude is odd, or more than noise is left under the spike."""
    start = (position // PHASES - bank.near) * bank.channels
    run, left, size = 2 * bank.near * bank.channels, 0.0, 0
    for channel_block in range(bank.places[unit, CORE_FIRST], bank.places[unit, CORE_STOP]):
        left += dot(traces, channel_block * bank.pitch + start, traces, channel_block * bank.pitch + start, run)
        size += run
    return left > size + 3 * np.sqrt(2 * size) or (amplitude - 1) ** 2 * bank.table[STIFFNESS, unit] > 9


@inner
def _try_pairs(
    traces: np.ndarray, bank: Bank, overlaps: Overlaps, spikes: np.ndarray, n: int, room: np.ndarray, work: np.ndarray
) -> int:
    """Replace doubtful spikes and close pairs by the best pair. Returns the slots in use, or 0 if nothing changed."""
    used, changed, places = n, False, bank.places
    for slot in range(n):
        if spikes[slot].unit < 0 or used == len(spikes):
            continue
        unit, position, other, gap = spikes[slot].unit, spikes[slot].position, used, bank.near * PHASES
        for at in range(used):
            lag = abs(spikes[at].position - position)
            if at != slot and spikes[at].unit >= 0 and lag < gap and _touch(bank, unit, spikes[at].unit):
                other, gap = at, lag
        if other < slot and not changed:
            continue
        if other == used and not _doubtful(traces, bank, unit, position, spikes[slot].amplitude):
            continue
        one, two = _lift(traces, bank, spikes, slot), Fit(-1, position, 0.0, 0.0)
        low, high = places[unit, CORE_FIRST], places[unit, CORE_STOP]
        if other < used:
            two = _lift(traces, bank, spikes, other)
            low, high = min(low, places[two.unit, CORE_FIRST]), max(high, places[two.unit, CORE_STOP])
        centre = (one.position + two.position) // 2
        units = room[: _candidates(bank, spikes[:used], centre, low, high, room, work)]
        first, second = fit_two(traces, bank, overlaps, centre // PHASES - bank.near, 2 * bank.near + 1, units, work)
        better = first.gain > one.gain + two.gain + 0.5
        if not better:
            first, second = (
                Fit(one.unit, one.position, one.amplitude, 1.0),
                Fit(two.unit, two.position, two.amplitude, 1.0),
            )
        _place(traces, bank, spikes, slot, first)
        _place(traces, bank, spikes, other, second)
        if other == used and second.unit >= 0:
            used += 1
        if better:
            changed = True
            _refit(traces, bank, spikes[:used], slot, room, work)
    return used if changed else 0


@inner
def _in_clump(bank: Bank, spikes: np.ndarray, slot: int, other: int) -> bool:
    one, two = spikes[slot], spikes[other]
    return two.unit >= 0 and abs(two.position - one.position) <= bank.near * PHASES and _touch(bank, one.unit, two.unit)


@inner
def _is_tangled(traces: np.ndarray, bank: Bank, spikes: np.ndarray, slot: int) -> bool:
    """Whether a spike is the largest of a clump that another set of templates might explain better."""
    one, n, alike, oddest = spikes[slot], 0, False, 0.0
    energy = bank.table[0, one.unit]
    for other in range(len(spikes) * (energy > _TANGLED_ENERGY)):
        if _in_clump(bank, spikes, slot, other):
            two, n = spikes[other], n + 1
            if bank.table[0, two.unit] > energy:
                return False
            shared = cross(bank, one.unit, one.position, two.unit, two.position) if other != slot else 0.0
            alike |= shared**2 > _ALIKE**2 * energy * bank.table[0, two.unit]
            oddest = max(oddest, (two.amplitude - 1) ** 2 * bank.table[STIFFNESS, two.unit])
    # Two unlike spikes of very odd sizes may have shared out a third that lies between them.
    if not (alike or (n > 1 and oddest > 9)) or n > MOST_SPIKES:
        return False
    return n > 2 or oddest > 4 or _doubtful(traces, bank, one.unit, one.position, one.amplitude)


@inner
def _untangle(
    traces: np.ndarray,
    bank: Bank,
    overlaps: Overlaps,
    spikes: np.ndarray,
    n: int,
    room: np.ndarray,
    work: np.ndarray,
    scratch: Room,
) -> int:
    """Replace each tangled clump by the best set of spikes. Returns the slots in use."""
    for slot in range(n):
        if spikes[slot].unit < 0 or n + MOST_SPIKES > len(spikes) or not _is_tangled(traces, bank, spikes[:n], slot):
            continue
        # The free slots hold the old spikes meanwhile, each with its own slot as its motion bin.
        unit, old, gain, total, size = spikes[slot].unit, spikes[n:], 0.0, 0, 0
        for other in range(n):
            if other != slot and _in_clump(bank, spikes, slot, other):
                old[size].motion_bin, size = other, size + 1
        old[size].motion_bin, size = slot, size + 1
        for member in old[:size]:
            fit = _lift(traces, bank, spikes, member.motion_bin)
            member.unit, member.position, member.amplitude = fit.unit, fit.position, fit.amplitude
            gain, total = gain + fit.gain, total + fit.position
        centre, places = total // size, bank.places
        units = room[
            : _candidates(bank, spikes[:n], centre, places[unit, CORE_FIRST], places[unit, CORE_STOP], room, work)
        ]
        found = fit_clump(traces, bank, overlaps, centre // PHASES - bank.near, units, work, gain + 0.5, scratch)
        for member in old[: size * (found == 0)]:
            _place(traces, bank, spikes, member.motion_bin, Fit(member.unit, member.position, member.amplitude, 1.0))
        for new in scratch.fits[0, :found]:
            _place(traces, bank, spikes, n, Fit(int(new[0]), int(new[1]), new[2], 1.0))
            n += 1
    return n


@inner
def _highest(
    power: np.ndarray, tried: np.ndarray, rows: tuple[int, int, int], count: int, floor: float
) -> tuple[int, int]:
    """The neighbourhood and sample of the highest untried peak in rows [low, high) of so many; sample 0 if there is
    none.
    """
    (low, high, neighbourhoods), row, top = rows, 0, 0
    for neighbourhood in range(low, high):
        for first in range(1, count - 1, LANES):
            if not any_above(load(power, (neighbourhood, first)), floor):
                continue
            for t in range(first, min(first + LANES, count - 1)):
                here = power[neighbourhood, t]
                if here > floor and not tried[neighbourhood, t] and is_peak(power, neighbourhood, neighbourhoods, t):
                    row, top, floor = neighbourhood, t, here
    return row, top


@inner
def _forget(tried: np.ndarray, first: int, stop: int, low: int, high: int) -> None:
    for row in range(first, stop):
        for t in range(np.uint64(low), np.uint64(high)):
            tried[row, t] = False


def make_scratch(bank: Bank, channel_blocks: int) -> tuple[np.ndarray, ...]:
    """The candidates and their work; a run's energy and which of its peaks were tried; and `fill_energy`'s scratch."""
    panels, samples = len(bank.panels), (LONGEST_RUN + 2) * bank.width // bank.channels + LANES
    return (
        np.empty((panels, 3), np.int64),
        np.empty((panels, PRODUCTS + 2 * max(bank.near, bank.reach) + 1 + LAGS, LANES), np.float32),
        np.empty((channel_blocks, samples), np.float32),
        np.empty((channel_blocks, samples), np.bool_),
        squares_for(bank.channels),
    )


@bare
def match_runs(
    traces: np.ndarray,
    bank: Bank,
    overlaps: Overlaps,
    detector: np.ndarray,
    threshold: float,
    runs: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    clumps: Room,
    found: np.ndarray,
) -> int:
    """Subtract the spikes within `find_runs` from flat traces; write them to `found` and count them.

    Slots with unit -1 are empty. Events must keep two template lengths away from the ends.
    """
    room, work, power, tried, squares = scratch
    channel_blocks, both, total = len(power), min(len(power), 2), 0
    for run in range(len(runs)):
        start, count = runs[run, 0], runs[run, 1] - runs[run, 0]
        # One neighbourhood more on each side shows whether a maximum at the edge is the flank of a spike outside.
        base = max(runs[run, 2] - 1, 0)
        neighbourhoods = min(runs[run, 3] + 1, channel_blocks + 1 - both) - base
        rows = (runs[run, 2] - base, runs[run, 3] - base, neighbourhoods)
        spikes, n = found[total : total + runs[run, 4]], 0
        for _ in range(2):
            low, high = 0, count
            _forget(tried, 0, neighbourhoods, 0, count)
            while n < len(spikes) - MOST_SPIKES:
                for row in range((neighbourhoods + both - 1) * (low < high)):
                    own = traces[(base + row) * bank.pitch :]
                    fill_energy(own, bank.channels, detector, start + low, power[row, low:high], squares)
                    for t in range(np.uint64(low), np.uint64(high * (row > 0))):
                        power[row - 1, t] += power[row, t]
                row, top = _highest(power, tried, rows, count, threshold)
                if top == 0:
                    break
                # A spike may show the detector two lobes, so its origin need not lie at the higher one.
                best, low, high = Fit(-1, 0, 0.0, NO_GAIN), 0, 0
                neighbourhood = base + row
                units = room[
                    : _candidates(
                        bank, spikes[:n], (start + top) * PHASES, neighbourhood, neighbourhood + both, room, work
                    )
                ]
                for t in range(max(top - bank.near, 1), min(top + bank.near, count - 1)):
                    if power[row, t] > 0.4 * power[row, top] and not tried[row, t] and is_peak(power[row:], 0, 1, t):
                        tried[row, t] = True
                        fit = fit_one(traces, bank, start + t, units, work)
                        if fit.gain > best.gain:
                            best = fit
                if best.gain > 0:
                    _place(traces, bank, spikes, n, best)
                    n += 1
                    # Only round the new spike has anything changed, and only there is a second try worth while.
                    reach = bank.near * (6 if _refit(traces, bank, spikes[:n], n - 1, room, work) else 3)
                    low, high = max(top - reach, 0), min(top + reach, count)
                    first, stop = bank.places[best.unit, CORE_FIRST] - base, bank.places[best.unit, CORE_STOP] - base
                    _forget(tried, max(first - 1, 0), stop, max(top - reach // 2, 0), min(top + reach // 2, count))
            used = _try_pairs(traces, bank, overlaps, spikes, n, room, work)
            if used == 0:
                break
            n = used
        total += _untangle(traces, bank, overlaps, spikes, n, room, work, clumps)
    return total
