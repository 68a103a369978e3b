"""Fit one template, or two at once, to whitened traces.

A fit's gain is its log posterior odds against "no spike", with a Gaussian prior on the amplitude and the firing
rate as prior odds. Traces are flat (channel blocks, samples, width), and positions count in PHASES.
"""

from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.kernels import inner, kernel
from spikekit.sorting.lanes import LANES, filled, highest, if_above, larger, load, store, value_at

NO_GAIN = -1e30
LAGS = 5
"""Products are worked out for so many samples at once, which share each load of the templates."""
_FIRST_GUESSES = 8
_PROMISE = 0.85  # the share of the best gain so far that a pair must reach before it is settled
_CLIMB, _CLIMB_SHARE = 2.0, 0.03  # the most that a better position adds to a gain: outright, and as a share


class Bank(NamedTuple):
    """Templates made ready for matching. Arrays are float32, and lengths are in samples.

    A panel is LANES templates in a row, whose cores are tried side by side. They are in order along the probe.
    """

    shapes: np.ndarray  # flat: for each template (PHASES, its channel blocks, width), each delayed by phase / PHASES
    table: np.ndarray  # (PHASES + 3, templates): the energy at each phase, then CORE, STIFFNESS and BIAS
    places: np.ndarray  # int64, (templates, 5): FIRST, STOP, CORE_FIRST, CORE_STOP and OFFSET
    cores: np.ndarray  # (channel blocks of all panels, values, LANES), zero where a template has no core
    panels: np.ndarray  # int64, (panels, 3): the FIRST and STOP of its cores, and the row of `cores` for block 0
    pitch: int  # the values in one channel block of the traces
    channels: int  # of a channel block
    width: int  # a template's length times the channels of a channel block
    before: int
    lead: int  # from the start of the core to the origin
    reach: int  # how far a template's origin may lie from a peak of the detector
    near: int  # spikes closer than this are fitted as a pair, and cannot be of one template


CORE = PHASES  # the energy within the core
STIFFNESS = PHASES + 1  # 1 / variance of the amplitude
BIAS = PHASES + 2  # the log odds of a spike before any data are seen
FIRST, STOP = 0, 1  # the channel blocks on which a template lives
CORE_FIRST, CORE_STOP = 2, 3  # those that hold most of its energy
OFFSET = 4  # where it begins in `shapes`
PANEL = 2
"""Candidates are rows of the FIRST and STOP of their cores, and their PANEL. Each row has its `work`, (..., LANES):"""
BARRED, GAIN, POSITION, PRODUCTS = 0, 1, 2, 3  # NO_GAIN or 0; the best gain and its position; those at each sample


class Overlaps(NamedTuple):
    """Products of each template with the cores of the panels beside it, (pairs, lags, LANES).

    `rows` is (templates, panels): the row of each pair. Row 0 is zero, for those that do not touch.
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
def _core_products(
    traces: np.ndarray, at: int, pitch: int, channels: int, cores: np.ndarray, out: np.ndarray, count: int
) -> None:
    """Products of a panel's cores, (channel blocks, values, LANES), with the traces from index `at` on, for `count`
    samples. `out` is (samples, LANES), and is written in whole LAGS.
    """
    for t in range(0, count, LAGS):
        s0 = s1 = s2 = s3 = s4 = filled(0)
        for block in range(len(cores)):
            for value in range(cores.shape[1]):
                core, i = load(cores, (block, value)), at + block * pitch + t * channels + value
                s0 += core * value_at(traces, i)
                s1 += core * value_at(traces, i + channels)
                s2 += core * value_at(traces, i + 2 * channels)
                s3 += core * value_at(traces, i + 3 * channels)
                s4 += core * value_at(traces, i + 4 * channels)
        store(out, t, s0)
        store(out, t + 1, s1)
        store(out, t + 2, s2)
        store(out, t + 3, s3)
        store(out, t + 4, s4)


@kernel
def fill_overlaps(padded: np.ndarray, bank: Bank, unit: int, overlaps: Overlaps) -> None:
    """Work out one template's overlaps. `padded` is its shape, with the origin where the middle lag finds it."""
    first, stop, pitch = bank.places[unit, FIRST], bank.places[unit, STOP], bank.pitch
    for panel in range(len(bank.panels)):
        row, base = overlaps.rows[unit, panel], bank.panels[panel, PANEL]
        if row:
            low, high = max(bank.panels[panel, FIRST], first), min(bank.panels[panel, STOP], stop)
            cores, out = bank.cores[base + low : base + high], overlaps.products[row]
            _core_products(padded, (low - first) * pitch, pitch, bank.channels, cores, out, len(out))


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
def gain_at(traces: np.ndarray, bank: Bank, unit: int, position: int, amplitude: float) -> float:
    """The gain of a given spike, which the traces still hold."""
    table = bank.table
    misfit = table[position % PHASES, unit] * amplitude**2 + table[STIFFNESS, unit] * (amplitude - 1) ** 2
    return amplitude * product(traces, bank, unit, position) - 0.5 * misfit + table[BIAS, unit]


@inner
def _fit_at(traces: np.ndarray, bank: Bank, unit: int, position: int) -> Fit:
    match, energy = product(traces, bank, unit, position), np.float64(bank.table[position % PHASES, unit])
    stiffness, bias = np.float64(bank.table[STIFFNESS, unit]), np.float64(bank.table[BIAS, unit])
    amplitude = (match + stiffness) / (energy + stiffness)
    pull = max(match + stiffness, 0.0)
    return Fit(unit, position, amplitude, 0.5 * (pull * pull / (energy + stiffness) - stiffness) + bias)


@inner
def climb(traces: np.ndarray, bank: Bank, unit: int, position: int, rival: float) -> Fit:
    """The best position and amplitude of one template near a position, by parabolas, if it may beat a rival gain."""
    best, step = _fit_at(traces, bank, unit, position), PHASES // 4
    for _ in range(3 * (best.gain + _CLIMB > (1 - _CLIMB_SHARE) * rival)):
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
def survey(traces: np.ndarray, bank: Bank, first: int, count: int, units: np.ndarray, work: np.ndarray) -> None:
    """Fill in the `work` of these candidates for `count` samples from `first`."""
    for row in range(len(units)):
        low, high, panel = units[row, FIRST], units[row, STOP], units[row, PANEL]
        at, base = low * bank.pitch + (first - bank.lead) * bank.channels, bank.panels[panel, PANEL]
        products = work[row, PRODUCTS:]
        _core_products(traces, at, bank.pitch, bank.channels, bank.cores[base + low : base + high], products, count)
        top = left = right = last = load(products, 0)
        best = filled(0)
        for t in range(1, count):
            here = load(products, t)
            right = if_above(best, t - 2, here, right)
            left, best = if_above(here, top, last, left), if_above(here, top, t, best)
            top, last = larger(here, top), here
        slope = if_above(best * (count - 1 - best), 0, 0.5 * (right - left), 0)  # no parabola at either end
        shift, stiffness = slope / larger(2 * top - left - right, 1e-6), load(bank.table, (STIFFNESS, panel * LANES))
        pull = larger(top + 0.5 * slope * shift + stiffness, 0)
        gain = 0.5 * (pull * pull / (load(bank.table, (CORE, panel * LANES)) + stiffness) - stiffness)
        store(work, (row, GAIN), gain + load(bank.table, (BIAS, panel * LANES)) + load(work, (row, BARRED)))
        store(work, (row, POSITION), (best + shift) * PHASES + 0.5)


@inner
def take_leader(units: np.ndarray, work: np.ndarray) -> tuple[float, int, int]:
    """The highest gain of a survey that has not been taken yet, with its template and its position."""
    top, row, lane = NO_GAIN, 0, 0
    for other in range(len(units)):
        gain, its_lane = highest(load(work, (other, GAIN)))
        if gain > top:
            top, row, lane = gain, other, its_lane
    if top <= NO_GAIN:
        return NO_GAIN, 0, 0
    work[row, GAIN, lane] = NO_GAIN
    return top, units[row, PANEL] * LANES + lane, int(work[row, POSITION, lane])


@inner
def fit_one(traces: np.ndarray, bank: Bank, sample: int, units: np.ndarray, work: np.ndarray) -> Fit:
    """The best single spike of these units near a sample. The cores choose those that are worth a full fit."""
    first, best = sample - bank.reach, Fit(-1, 0, 0.0, NO_GAIN)
    survey(traces, bank, first, 2 * bank.reach + 1, units, work)
    promise, unit, position = take_leader(units, work)
    floor = max(0.9 * promise, 0.0) - 6
    while promise > floor:
        fit = climb(traces, bank, unit, first * PHASES + position, max(best.gain, 0.0))
        if fit.gain > best.gain:
            best = fit
        promise, unit, position = take_leader(units, work)
    return best


@inner
def _settle_pair(traces: np.ndarray, bank: Bank, j: int, u: int, k: int, v: int) -> tuple[Fit, Fit]:
    """Positions and amplitudes of templates j and k together. Both fits carry the joint gain."""
    table, a, b, gain = bank.table, 0.0, 0.0, NO_GAIN
    for sweep in range(4):
        shared = cross(bank, j, u, k, v)
        p, q = product(traces, bank, j, u) + table[STIFFNESS, j], product(traces, bank, k, v) + table[STIFFNESS, k]
        e, f = table[u % PHASES, j] + table[STIFFNESS, j], table[v % PHASES, k] + table[STIFFNESS, k]
        a, b = (p * f - q * shared) / (e * f - shared**2), (q * e - p * shared) / (e * f - shared**2)
        last, gain = gain, 0.5 * (a * p + b * q - table[STIFFNESS, j] - table[STIFFNESS, k])
        if sweep == 3 or gain < last + 0.3:
            break
        add(traces, bank, k, v, -b)
        u = climb(traces, bank, j, u, NO_GAIN).position
        add(traces, bank, k, v, b)
        add(traces, bank, j, u, -a)
        v = climb(traces, bank, k, v, NO_GAIN).position
        add(traces, bank, j, u, a)
    gain = gain + table[BIAS, j] + table[BIAS, k] if min(a, b) > 0 else NO_GAIN
    return Fit(j, u, a, gain), Fit(k, v, b, gain)


@inner
def _best_partner(
    table: np.ndarray, overlaps: Overlaps, lone: Fit, first: int, count: int, units: np.ndarray, work: np.ndarray
) -> Fit:
    """The second spike that the cores promise most for, of those in the survey."""
    j, best, products = lone.unit, Fit(-1, 0, 0.0, NO_GAIN), overlaps.products
    lag = products.shape[1] // 2 + first - lone.position // PHASES
    give, f = 1 / (table[0, j] + table[STIFFNESS, j]), lone.position % PHASES / PHASES
    # Catmull and Rom's cubic gives the overlaps between two lags.
    w0, w1, w3 = 0.5 * f * f * (f - 1), 0.5 * f * (1 + f * (4 - 3 * f)), -0.5 * f * (1 - f) * (1 - f)
    w2 = 1 - w0 - w1 - w3
    for row in range(len(units)):
        pair, unit = overlaps.rows[j, units[row, PANEL]], units[row, PANEL] * LANES
        energy, stiffness = load(table, (CORE, unit)), load(table, (STIFFNESS, unit))
        tops, samples = filled(NO_GAIN), filled(0)
        for t in range(count):
            shared = w0 * load(products, (pair, lag + t - 2)) + w1 * load(products, (pair, lag + t - 1))
            shared += w2 * load(products, (pair, lag + t)) + w3 * load(products, (pair, lag + t + 1))
            rest = load(work, (row, PRODUCTS + t)) - lone.amplitude * shared
            gains = (rest + stiffness) * (rest + stiffness) / (larger(energy - shared * shared * give, 0) + stiffness)
            gains = if_above(rest, 0, gains, NO_GAIN)
            tops, samples = larger(gains, tops), if_above(gains, tops, t, samples)
        store(work, (row, work.shape[1] - 1), 0.5 * (tops - stiffness) + load(table, (BIAS, unit)))
        if unit <= j < unit + LANES:
            work[row, -1, j - unit] = NO_GAIN
        gain, lane = highest(load(work, (row, work.shape[1] - 1)) + load(work, (row, BARRED)))
        if gain > best.gain:
            store(work, (row, work.shape[1] - 1), samples)
            best = Fit(unit + lane, (first + int(work[row, -1, lane])) * PHASES, 1.0, np.float64(gain))
    return best


@inner
def fit_two(
    traces: np.ndarray, bank: Bank, overlaps: Overlaps, first: int, count: int, units: np.ndarray, work: np.ndarray
) -> tuple[Fit, Fit]:
    """The best one or two spikes of these units in `count` samples from `first`; a unit of -1 stands for no spike.

    With the overlaps, every partner of a first guess is tried without touching the traces.
    """
    survey(traces, bank, first, count, units, work)
    nothing = Fit(-1, 0, 0.0, 0.0)
    best = (nothing, nothing)
    for _ in range(_FIRST_GUESSES):
        promise, j, position = take_leader(units, work)
        if promise < -5:
            break
        lone = climb(traces, bank, j, first * PHASES + position, best[0].gain)
        if lone.gain > best[0].gain:
            best = (lone, nothing)
        partner = _best_partner(bank.table, overlaps, lone, first, count, units, work)
        # Settling a pair is the dearest step, and seldom adds much to what the cores promise.
        if lone.gain + partner.gain > _PROMISE * best[0].gain - 5:
            pair = _settle_pair(traces, bank, j, lone.position, partner.unit, partner.position)
            if pair[0].gain > best[0].gain:
                best = pair
    return best
