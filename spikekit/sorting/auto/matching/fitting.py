"""Fit one template, or two at once, to whitened traces.

A fit's gain is its log posterior odds against "no spike", with a Gaussian prior on the amplitude and the firing
rate as prior odds. Traces are flat (channel blocks, samples, width), and positions count in PHASES.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.kernels import inner

OVERLAP_PHASES = 4
NO_GAIN = -1e30
_FIRST_GUESSES = 8
_PROMISE = 0.85  # the share of the best gain so far that a pair must reach before it is settled


class Bank(NamedTuple):
    """Templates made ready for matching. Arrays are float32, and lengths are in samples."""

    shapes: np.ndarray  # flat: for each template (PHASES, its channel blocks, width), each delayed by phase / PHASES
    table: np.ndarray  # (templates, PHASES + 3): the energy at each phase, then CORE, STIFFNESS and BIAS
    places: np.ndarray  # int64, (templates, 5): FIRST, STOP, CORE_FIRST, CORE_STOP and OFFSET
    allowed: np.ndarray  # bool, (templates,)
    pitch: int  # the values in one channel block of the traces
    channels: int  # of a channel block
    width: int  # a template's length times the channels of a channel block
    before: int
    core_start: int
    core_stop: int
    reach: int  # how far a template's origin may lie from a peak of the detector
    near: int  # spikes closer than this are fitted as a pair, and cannot be of one template


CORE = PHASES  # the energy within the core
STIFFNESS = PHASES + 1  # 1 / variance of the amplitude
BIAS = PHASES + 2  # the log odds of a spike before any data are seen
FIRST, STOP = 0, 1  # the channel blocks on which a template lives
CORE_FIRST, CORE_STOP = 2, 3  # those that hold most of its energy
OFFSET = 4  # where it begins in `shapes`


class Overlaps(NamedTuple):
    """Products of each template with the cores of its neighbours, (pairs, OVERLAP_PHASES, lags).

    `rows` is (templates, templates): the row of each pair. Row 0 is zero, for those that do not touch.
    """

    products: np.ndarray
    rows: np.ndarray


class Fit(NamedTuple):
    unit: int
    position: int
    amplitude: float
    gain: float


@inner
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    total = np.float32(0)
    for step in range(np.uint64(n)):  # unsigned indexes need no check for wrap-around, so the loop vectorises
        total += a[np.uint64(i) + step] * b[np.uint64(j) + step]
    return np.float64(total)


@inner
def _offsets(bank: Bank, unit: int, position: int, channel_block: int) -> tuple[int, int]:
    """Where one channel block of the template starts in the traces, and in `shapes`."""
    first, stop, offset = bank.places[unit, FIRST], bank.places[unit, STOP], bank.places[unit, OFFSET]
    in_traces = channel_block * bank.pitch + (position // PHASES - bank.before) * bank.channels
    return in_traces, offset + (position % PHASES * (stop - first) + channel_block - first) * bank.width


@inner
def add(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> None:
    scale, shapes = np.float32(amplitude), bank.shapes
    for channel_block in range(bank.places[unit, FIRST], bank.places[unit, STOP]):
        i, j = _offsets(bank, unit, position, channel_block)
        for step in range(np.uint64(bank.width)):
            traces[np.uint64(i) + step] += scale * shapes[np.uint64(j) + step]


@inner
def product(traces: np.ndarray, bank: Bank, unit: int, position: int) -> float:
    total = 0.0
    for channel_block in range(bank.places[unit, FIRST], bank.places[unit, STOP]):
        i, j = _offsets(bank, unit, position, channel_block)
        total += dot(traces, i, bank.shapes, j, bank.width)
    return total


@inner
def _core_products(traces: np.ndarray, bank: Bank, unit: int, first: int, count: int, out: np.ndarray) -> None:
    """Products of a template's core at `count` samples from `first`. Five lags share each load of the template."""
    skip, lag, shapes = bank.core_start * bank.channels, np.uint64(bank.channels), bank.shapes
    size = bank.core_stop * bank.channels - skip
    for t in range(count):
        out[t] = 0
    for channel_block in range(bank.places[unit, CORE_FIRST], bank.places[unit, CORE_STOP]):
        i, j = _offsets(bank, unit, first * PHASES, channel_block)
        for t in range(0, count - 4, 5):
            p0, q = np.uint64(i + skip + t * bank.channels), np.uint64(j + skip)
            p1, p2, p3, p4 = p0 + lag, p0 + lag + lag, p0 + np.uint64(3) * lag, p0 + np.uint64(4) * lag
            s0 = s1 = s2 = s3 = s4 = np.float32(0)
            for step in range(np.uint64(size)):
                value = shapes[q + step]
                s0, s1, s2 = (
                    s0 + value * traces[p0 + step],
                    s1 + value * traces[p1 + step],
                    s2 + value * traces[p2 + step],
                )
                s3, s4 = s3 + value * traces[p3 + step], s4 + value * traces[p4 + step]
            out[t], out[t + 1], out[t + 2] = out[t] + s0, out[t + 1] + s1, out[t + 2] + s2
            out[t + 3], out[t + 4] = out[t + 3] + s3, out[t + 4] + s4
        for t in range(count - count % 5, count):
            out[t] += dot(traces, i + skip + t * bank.channels, shapes, j + skip, size)


@inner
def cross(bank: Bank, j: int, u: int, k: int, v: int) -> float:
    """The product of template j at position u with template k at v."""
    total, places = 0.0, bank.places
    for channel_block in range(max(places[j, FIRST], places[k, FIRST]), min(places[j, STOP], places[k, STOP])):
        (i1, j1), (i2, j2) = _offsets(bank, j, u, channel_block), _offsets(bank, k, v, channel_block)
        both = max(i1, i2)
        total += dot(bank.shapes, j1 + both - i1, bank.shapes, j2 + both - i2, max(bank.width - abs(i1 - i2), 0))
    return total


@inner
def _best_gain(match: float, energy: float, stiffness: float, bias: float) -> float:
    pull = max(match + stiffness, 0.0)
    return 0.5 * (pull * pull / (energy + stiffness) - stiffness) + bias


@inner
def gain_at(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> float:
    """The gain of a given spike, which the traces still hold."""
    table = bank.table
    misfit = table[unit, position % PHASES] * amplitude**2 + table[unit, STIFFNESS] * (amplitude - 1) ** 2
    return amplitude * product(traces, bank, unit, position) - 0.5 * misfit + table[unit, BIAS]


@inner
def _fit_at(traces: np.ndarray, bank: Bank, unit: int, position: int) -> Fit:
    match, energy = product(traces, bank, unit, position), np.float64(bank.table[unit, position % PHASES])
    stiffness, bias = np.float64(bank.table[unit, STIFFNESS]), np.float64(bank.table[unit, BIAS])
    amplitude = (match + stiffness) / (energy + stiffness)
    return Fit(unit, position, amplitude, _best_gain(match, energy, stiffness, bias))


@inner
def climb(traces: np.ndarray, bank: Bank, unit: int, position: int) -> Fit:
    """The best position and amplitude of one template near a position, by parabolas."""
    best, step = _fit_at(traces, bank, unit, position), PHASES // 4
    for _ in range(3):
        left = _fit_at(traces, bank, unit, best.position - step).gain
        right = _fit_at(traces, bank, unit, best.position + step).gain
        bend = max(2 * best.gain - left - right, 1e-6)
        move = round(min(max(0.5 * step * (right - left) / bend, -PHASES), PHASES))
        if move == 0:
            break
        trial = _fit_at(traces, bank, unit, best.position + move)
        if trial.gain <= best.gain:
            break
        best = trial
        if abs(move) <= step:
            break
    return best


@inner
def _survey(traces: np.ndarray, bank: Bank, first: int, count: int, units: np.ndarray, work: np.ndarray) -> None:
    """Core products of these templates at `count` samples into work[:, 2:], the best gain and position before them."""
    for row in range(len(units)):
        unit, products, top = units[row], work[row, 2:], 0
        _core_products(traces, bank, unit, first, count, products)
        for t in range(count):
            if products[t] > products[top]:
                top = t
        match, shift = np.float64(products[top]), 0.0
        if 0 < top < count - 1:
            slope = 0.5 * (products[top + 1] - products[top - 1])
            shift = slope / max(2 * match - products[top + 1] - products[top - 1], 1e-6)
            match += 0.5 * slope * shift
        table = bank.table
        work[row, 0] = _best_gain(
            match, np.float64(table[unit, CORE]), np.float64(table[unit, STIFFNESS]), np.float64(table[unit, BIAS])
        )
        work[row, 1] = (top + shift) * PHASES


@inner
def _leader(work: np.ndarray, n: int) -> int:
    row = 0
    for other in range(n):
        if work[other, 0] > work[row, 0]:
            row = other
    return row


@inner
def fit_one(traces: np.ndarray, bank: Bank, sample: int, units: np.ndarray, work: np.ndarray) -> Fit:
    """The best single spike of these units near a sample. The cores choose those that are worth a full fit."""
    first = sample - bank.reach
    _survey(traces, bank, first, 2 * bank.reach + 1, units, work)
    best = Fit(-1, 0, 0.0, NO_GAIN)
    floor = max(0.9 * work[_leader(work, len(units)), 0], 0.0) - 6
    for row in range(len(units)):
        if work[row, 0] > floor:
            fit = climb(traces, bank, units[row], first * PHASES + round(work[row, 1]))
            if fit.gain > best.gain:
                best = fit
    return best


@inner
def _settle_pair(traces: np.ndarray, bank: Bank, j: int, u: int, k: int, v: int) -> tuple[Fit, Fit]:
    """Positions and amplitudes of templates j and k together. Both fits carry the joint gain."""
    table, a, b, gain = bank.table, 0.0, 0.0, NO_GAIN
    for sweep in range(4):
        shared = cross(bank, j, u, k, v)
        p, q = product(traces, bank, j, u) + table[j, STIFFNESS], product(traces, bank, k, v) + table[k, STIFFNESS]
        e, f = table[j, u % PHASES] + table[j, STIFFNESS], table[k, v % PHASES] + table[k, STIFFNESS]
        a, b = (p * f - q * shared) / (e * f - shared**2), (q * e - p * shared) / (e * f - shared**2)
        last, gain = gain, 0.5 * (a * p + b * q - table[j, STIFFNESS] - table[k, STIFFNESS])
        if sweep == 3 or gain < last + 0.3:
            break
        add(traces, bank, k, v, -b)
        u = climb(traces, bank, j, u).position
        add(traces, bank, k, v, b)
        add(traces, bank, j, u, -a)
        v = climb(traces, bank, k, v).position
        add(traces, bank, j, u, a)
    gain = gain + table[j, BIAS] + table[k, BIAS] if min(a, b) > 0 else NO_GAIN
    return Fit(j, u, a, gain), Fit(k, v, b, gain)


@inner
def fit_two(
    traces: np.ndarray, bank: Bank, overlaps: Overlaps, first: int, count: int, units: np.ndarray, work: np.ndarray
) -> tuple[Fit, Fit]:
    """The best one or two spikes of these units in `count` samples from `first`; a unit of -1 stands for no spike.

    With the overlaps, every partner of a first guess is tried without touching the traces.
    """
    _survey(traces, bank, first, count, units, work)
    table, nothing = bank.table, Fit(-1, 0, 0.0, 0.0)
    best = (nothing, nothing)
    for _ in range(min(_FIRST_GUESSES, len(units))):
        lead = _leader(work, len(units))
        if work[lead, 0] < -5:
            break
        j, work[lead, 0] = units[lead], NO_GAIN
        lone = climb(traces, bank, j, first * PHASES + round(work[lead, 1]))
        if lone.gain > best[0].gain:
            best = (lone, nothing)
        sample, phase = divmod((lone.position * OVERLAP_PHASES + PHASES // 2) // PHASES, OVERLAP_PHASES)
        lag = overlaps.products.shape[2] // 2 + first - sample
        give = 1 / (table[j, 0] + table[j, STIFFNESS])
        partner, at, top = -1, 0, NO_GAIN
        for row in range(len(units)):
            k = units[row]
            if k == j:
                continue
            crosses = overlaps.products[overlaps.rows[j, k], phase]
            energy, stiffness, bias = (
                np.float64(table[k, CORE]),
                np.float64(table[k, STIFFNESS]),
                np.float64(table[k, BIAS]),
            )
            for t in range(count):
                shared = crosses[np.uint64(lag + t)]
                rest = work[row, np.uint64(2 + t)] - lone.amplitude * shared
                if rest > 0:
                    gain = _best_gain(rest, max(energy - shared * shared * give, 0.0), stiffness, bias)
                    if gain > top:
                        partner, at, top = k, first + t, gain
        # Settling a pair is the dearest step, and seldom adds much to what the cores promise.
        if partner >= 0 and lone.gain + top > _PROMISE * best[0].gain - 5:
            pair = _settle_pair(traces, bank, j, lone.position, partner, at * PHASES)
            if pair[0].gain > best[0].gain:
                best = pair
    return best
