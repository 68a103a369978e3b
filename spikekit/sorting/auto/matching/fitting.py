"""Fit one template, or two at once, to whitened traces.

A fit's gain is its log posterior odds against "no spike", with a Gaussian prior on the amplitude and the firing
rate as prior odds. Traces are flat (channels interleaved), and positions count in PHASES.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.blocks.windows import PHASES
from spikekit.sorting.kernels import inner

OVERLAP_PHASES = 4
NO_GAIN = -1e30
_FIRST_GUESSES = 8


class Bank(NamedTuple):
    """Templates made ready for matching. Arrays are float32, and lengths are in samples."""

    shapes: np.ndarray  # flat (templates, PHASES, width), each delayed by phase / PHASES
    table: np.ndarray  # (templates, PHASES + 3): the energy at each phase, then CORE, STIFFNESS and BIAS
    channels: int
    width: int  # a template's length times its channels
    before: int
    core_start: int
    core_stop: int
    reach: int  # how far a template's origin may lie from a peak of the detector
    near: int  # spikes closer than this are fitted as a pair, and cannot be of one template


CORE = PHASES  # the energy within the core
STIFFNESS = PHASES + 1  # 1 / variance of the amplitude
BIAS = PHASES + 2  # the log odds of a spike before any data are seen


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
def _offsets(bank: Bank, unit: int, position: int) -> tuple[int, int]:
    """Where the template starts in the traces, and in `shapes`."""
    return (position // PHASES - bank.before) * bank.channels, (unit * PHASES + position % PHASES) * bank.width


@inner
def add(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> None:
    i, j = _offsets(bank, unit, position)
    scale, shapes = np.float32(amplitude), bank.shapes
    for step in range(np.uint64(bank.width)):
        traces[np.uint64(i) + step] += scale * shapes[np.uint64(j) + step]


@inner
def _product(traces: np.ndarray, bank: Bank, unit: int, position: int) -> float:
    i, j = _offsets(bank, unit, position)
    return dot(traces, i, bank.shapes, j, bank.width)


@inner
def _core_product(traces: np.ndarray, bank: Bank, unit: int, sample: int) -> float:
    i, j = _offsets(bank, unit, sample * PHASES)
    skip = bank.core_start * bank.channels
    return dot(traces, i + skip, bank.shapes, j + skip, bank.core_stop * bank.channels - skip)


@inner
def _best_gain(product: float, energy: float, stiffness: float, bias: float) -> float:
    pull = max(product + stiffness, 0.0)
    return 0.5 * (pull * pull / (energy + stiffness) - stiffness) + bias


@inner
def gain_at(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> float:
    """The gain of a given spike, which the traces still hold."""
    table = bank.table
    misfit = table[unit, position % PHASES] * amplitude**2 + table[unit, STIFFNESS] * (amplitude - 1) ** 2
    return amplitude * _product(traces, bank, unit, position) - 0.5 * misfit + table[unit, BIAS]


@inner
def _fit_at(traces: np.ndarray, bank: Bank, unit: int, position: int) -> Fit:
    product, energy = _product(traces, bank, unit, position), np.float64(bank.table[unit, position % PHASES])
    stiffness, bias = np.float64(bank.table[unit, STIFFNESS]), np.float64(bank.table[unit, BIAS])
    amplitude = (product + stiffness) / (energy + stiffness)
    return Fit(unit, position, amplitude, _best_gain(product, energy, stiffness, bias))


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
def _survey(traces: np.ndarray, bank: Bank, first: int, count: int, barred: np.ndarray, work: np.ndarray) -> None:
    """Core products of every template at `count` samples into work[:, 2:], its best gain and position before them."""
    for unit in range(len(work)):
        work[unit, 0] = NO_GAIN
        if barred[unit]:
            continue
        top = 0
        for t in range(count):
            work[unit, 2 + t] = _core_product(traces, bank, unit, first + t)
            if work[unit, 2 + t] > work[unit, 2 + top]:
                top = t
        product, shift = np.float64(work[unit, 2 + top]), 0.0
        if 0 < top < count - 1:
            slope = 0.5 * (work[unit, 3 + top] - work[unit, 1 + top])
            shift = slope / max(2 * product - work[unit, 3 + top] - work[unit, 1 + top], 1e-6)
            product += 0.5 * slope * shift
        table = bank.table
        work[unit, 0] = _best_gain(
            product, np.float64(table[unit, CORE]), np.float64(table[unit, STIFFNESS]), np.float64(table[unit, BIAS])
        )
        work[unit, 1] = (top + shift) * PHASES


@inner
def _leader(work: np.ndarray) -> int:
    unit = 0
    for other in range(len(work)):
        if work[other, 0] > work[unit, 0]:
            unit = other
    return unit


@inner
def fit_one(traces: np.ndarray, bank: Bank, sample: int, barred: np.ndarray, work: np.ndarray) -> Fit:
    """The best single spike near a sample. The cores choose the templates that are worth a full fit."""
    first = sample - bank.reach
    _survey(traces, bank, first, 2 * bank.reach + 1, barred, work)
    best = Fit(-1, 0, 0.0, NO_GAIN)
    floor = max(0.9 * work[_leader(work), 0], 0.0) - 6
    for unit in range(len(work)):
        if work[unit, 0] > floor:
            fit = climb(traces, bank, unit, first * PHASES + round(work[unit, 1]))
            if fit.gain > best.gain:
                best = fit
    return best


@inner
def _settle_pair(traces: np.ndarray, bank: Bank, j: int, u: int, k: int, v: int) -> tuple[Fit, Fit]:
    """Positions and amplitudes of templates j and k together. Both fits carry the joint gain."""
    table, a, b, gain = bank.table, 0.0, 0.0, NO_GAIN
    for sweep in range(4):
        (i1, j1), (i2, j2) = _offsets(bank, j, u), _offsets(bank, k, v)
        both = max(i1, i2)
        cross = dot(bank.shapes, j1 + both - i1, bank.shapes, j2 + both - i2, max(bank.width - abs(i1 - i2), 0))
        p, q = _product(traces, bank, j, u) + table[j, STIFFNESS], _product(traces, bank, k, v) + table[k, STIFFNESS]
        e, f = table[j, u % PHASES] + table[j, STIFFNESS], table[k, v % PHASES] + table[k, STIFFNESS]
        a, b = (p * f - q * cross) / (e * f - cross**2), (q * e - p * cross) / (e * f - cross**2)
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
    traces: np.ndarray, bank: Bank, overlaps: np.ndarray, first: int, count: int, barred: np.ndarray, work: np.ndarray
) -> tuple[Fit, Fit]:
    """The best one or two spikes in `count` samples from `first`; a unit of -1 stands for no spike.

    `overlaps` is (templates, OVERLAP_PHASES, templates, lags): products of each template with the cores of the
    others. With them, every partner of a first guess is tried without touching the traces.
    """
    _survey(traces, bank, first, count, barred, work)
    table, nothing = bank.table, Fit(-1, 0, 0.0, 0.0)
    best = (nothing, nothing)
    for _ in range(_FIRST_GUESSES):
        j = _leader(work)
        if work[j, 0] < -5:
            break
        work[j, 0] = NO_GAIN
        lone = climb(traces, bank, j, first * PHASES + round(work[j, 1]))
        if lone.gain > best[0].gain:
            best = (lone, nothing)
        sample, phase = divmod((lone.position * OVERLAP_PHASES + PHASES // 2) // PHASES, OVERLAP_PHASES)
        lag = overlaps.shape[3] // 2 + first - sample
        give = 1 / (table[j, 0] + table[j, STIFFNESS])
        partner, at, top = -1, 0, NO_GAIN
        for k in range(len(work)):
            if k == j or barred[k]:
                continue
            energy, stiffness, bias = (
                np.float64(table[k, CORE]),
                np.float64(table[k, STIFFNESS]),
                np.float64(table[k, BIAS]),
            )
            for t in range(count):
                cross = overlaps[j, phase, k, np.uint64(lag + t)]
                rest = work[k, np.uint64(2 + t)] - lone.amplitude * cross
                if rest > 0:
                    gain = _best_gain(rest, max(energy - cross * cross * give, 0.0), stiffness, bias)
                    if gain > top:
                        partner, at, top = k, first + t, gain
        if partner >= 0:
            pair = _settle_pair(traces, bank, j, lone.position, partner, at * PHASES)
            if pair[0].gain > best[0].gain:
                best = pair
    return best
