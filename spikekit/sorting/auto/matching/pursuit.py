"""Template matching: explain whitened traces as a sum of templates, collisions included.

Each run of events is solved by itself: take the best spike, subtract it, refit its neighbours, and where a fit
stays doubtful try every pair of templates in its place.
"""

import numpy as np

from spikekit.sorting.auto.blocks.detection import fill_energy
from spikekit.sorting.auto.blocks.windows import PHASES
from spikekit.sorting.auto.matching.fitting import NO_GAIN, STIFFNESS, Bank, Fit, add, dot, fit_one, fit_two, gain_at
from spikekit.sorting.kernels import inner, kernel

SPIKE = np.dtype([("unit", np.int64), ("position", np.int64), ("amplitude", np.float64)])
"""A matched spike. Its position counts in PHASES."""
_LONGEST_RUN = 12  # in template lengths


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
def _bar(bank: Bank, spikes: np.ndarray, n: int, position: int, barred: np.ndarray) -> None:
    """Mark the templates that have just fired."""
    for unit in range(len(barred)):
        barred[unit] = False
    for slot in range(n):
        if spikes[slot].unit >= 0 and abs(spikes[slot].position - position) <= 1.5 * bank.near * PHASES:
            barred[spikes[slot].unit] = True


@inner
def _refit(
    traces: np.ndarray, bank: Bank, spikes: np.ndarray, n: int, newest: int, barred: np.ndarray, work: np.ndarray
) -> None:
    """Fit the neighbours of the newest spike again, each with the others removed, until none changes."""
    centre, span = spikes[newest].position, 3 * bank.near * PHASES
    for sweep in range(3):
        changed = False
        for slot in range(n):
            if spikes[slot].unit < 0 or abs(spikes[slot].position - centre) > span:
                continue
            if slot == newest and not changed:
                continue
            old = _lift(traces, bank, spikes, slot)
            _bar(bank, spikes, n, old.position, barred)
            new = fit_one(traces, bank, (old.position + PHASES // 2) // PHASES, barred, work)
            _place(traces, bank, spikes, slot, new if new.gain > old.gain else old)
            changed |= max(new.gain, 0.0) > old.gain + 0.5 * (1 + sweep)
        if not changed:
            break


@inner
def _is_peak(power: np.ndarray, t: int) -> bool:
    return power[t] >= power[t - 1] and power[t] > power[t + 1]


@inner
def _doubtful(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> bool:
    """Whether the amplitude is odd, or more than noise is left under the spike."""
    start = (position // PHASES - bank.before + bank.core_start) * bank.channels
    size = (bank.core_stop - bank.core_start) * bank.channels * 2 // 3
    left = dot(traces, start, traces, start, size)
    return left > size + 3 * np.sqrt(2 * size) or (amplitude - 1) ** 2 * bank.table[unit, STIFFNESS] > 9


@inner
def _try_pairs(
    traces: np.ndarray,
    bank: Bank,
    overlaps: np.ndarray,
    spikes: np.ndarray,
    n: int,
    barred: np.ndarray,
    work: np.ndarray,
) -> int:
    """Replace doubtful spikes and close pairs by the best pair. Returns the slots in use, or 0 if nothing changed."""
    used, changed = n, False
    for slot in range(n):
        if spikes[slot].unit < 0 or used == len(spikes):
            continue
        position, other, gap = spikes[slot].position, used, bank.near * PHASES
        for candidate in range(used):
            if candidate != slot and spikes[candidate].unit >= 0 and abs(spikes[candidate].position - position) < gap:
                other, gap = candidate, abs(spikes[candidate].position - position)
        if other < slot and not changed:
            continue
        if other == used and not _doubtful(traces, bank, spikes[slot].unit, position, spikes[slot].amplitude):
            continue
        one, two = _lift(traces, bank, spikes, slot), Fit(-1, position, 0.0, 0.0)
        if other < used:
            two = _lift(traces, bank, spikes, other)
        centre = (one.position + two.position) // 2
        _bar(bank, spikes, used, centre, barred)
        first, second = fit_two(traces, bank, overlaps, centre // PHASES - bank.near, 2 * bank.near + 1, barred, work)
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
            _refit(traces, bank, spikes, used, slot, barred, work)
    return used if changed else 0


@kernel
def match_events(
    traces: np.ndarray,
    bank: Bank,
    overlaps: np.ndarray,
    detector: np.ndarray,
    threshold: float,
    events: np.ndarray,
    found: np.ndarray,
) -> int:
    """Subtract the spikes round `events` (ascending samples) from flat traces; write them to `found` and count them.

    Slots with unit -1 are empty. Events must keep two template lengths away from the ends.
    """
    n_units, length = len(bank.table), bank.width // bank.channels
    barred, work = np.zeros(n_units, np.bool_), np.zeros((n_units, 2 * max(bank.near, bank.reach) + 3), np.float32)
    power = np.zeros((_LONGEST_RUN + 2) * length, np.float32)
    tried = np.zeros(len(power), np.bool_)
    total = event = 0
    while event < len(events):
        start = events[event] - 2 * bank.near
        event += 1
        while event < len(events) and events[event] < min(
            events[event - 1] + length // 2, start + _LONGEST_RUN * length
        ):
            event += 1
        count = events[event - 1] + 2 * bank.near - start
        spikes, n = found[total : total + 2 + count // bank.near], np.int64(0)
        for _ in range(2):
            stale = True
            while n < len(spikes):
                if stale:
                    fill_energy(traces, bank.channels, detector, start, power[:count])
                    for t in range(count):
                        tried[t] = False
                top = 0
                for t in range(1, count - 1):
                    if (
                        power[t] > threshold
                        and not tried[t]
                        and _is_peak(power, t)
                        and (top == 0 or power[t] > power[top])
                    ):
                        top = t
                if top == 0:
                    break
                # A spike may show the detector two lobes, so its origin need not lie at the higher one.
                best = Fit(-1, 0, 0.0, NO_GAIN)
                _bar(bank, spikes, n, (start + top) * PHASES, barred)
                for t in range(max(top - bank.near, 1), min(top + bank.near, count - 1)):
                    if power[t] > 0.4 * power[top] and not tried[t] and _is_peak(power, t):
                        tried[t] = True
                        fit = fit_one(traces, bank, start + t, barred, work)
                        if fit.gain > best.gain:
                            best = fit
                stale = best.gain > 0
                if stale:
                    _place(traces, bank, spikes, n, best)
                    n += 1
                    _refit(traces, bank, spikes, n, n - 1, barred, work)
            used = _try_pairs(traces, bank, overlaps, spikes, n, barred, work)
            if used == 0:
                break
            n = used
        total += int(n)
    return total
