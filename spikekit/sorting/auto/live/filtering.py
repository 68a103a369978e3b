"""Filter, whiten and detect in a stream, in steps of a fixed length, so that no result depends on how it is cut up.

The high-pass runs forwards as the samples come. Its backward half runs from the newest sample over the last few
milliseconds, which hold all of a spike that it would have seen. So the model's own templates fit, as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.preprocessing.whitening import HIGHPASS_HZ, Whitener
from spikekit.sorting.kernels import inner, kernel

STEP_MS = 0.25
WAIT_MS = 1.6
"""An event is matched once so much has followed it: its core, and a second spike that collides with it."""
PUT_OFF_STEPS = 6
"""An event that fits badly waits so much longer, once: the cause is mostly a second spike that has only begun."""
TICK_STEPS = 200
"""After so many steps the motion bin and the templates are looked at."""
_PAST_MS = 3.4  # before an event, to the start of the earliest template that may be fitted beside it
_FLAT_MS, _GUARD_MS = 1.0, 0.4  # a wire that holds one value so long is railed; so much on each side goes with it
_FIRST_MS = 500.0
_SPARE_STEPS = 128  # after which the rows that are kept move back to the start
_NOISE_RATE = 0.02  # the step in the logarithm by which the detector's median energy is followed
_MOST_PEAKS = 256
_NOTCH_HZ = 30.0  # wide enough for a tone whose frequency is known from half a second
_TIE = 0.9  # each step sees the energy a little differently, so a peak on the border of two could show in neither

NOW, ROW, WAITING, LOST, PUT_OFF, UNTIL = range(6)
"""Counters: the samples that were stepped through, the row that the next goes to, the samples that wait for a whole
step, those in which no channel block had a signal, the peaks that are put off, and the sample until which they are."""
GAIN, NOISE = range(2)
_LAST, _RUN, _MUTE, _X, _STEP, _Y1, _Y2 = range(7)


class Sizes(NamedTuple):
    """Lengths in samples. The scene is the stretch that is matched: events are `due` in one step from that row on."""

    step: int
    due: int
    newest: int  # the row of the scene after the newest sample
    past: int
    kept: int  # rows that the buffers must keep
    flat: int
    guard: int
    b0: float
    a1: float
    a2: float
    floor: float
    usual_power: float
    notch: float  # its width in radians a sample


class Filters(NamedTuple):
    """A model's filters, and their state. Channels are in the order of the layout."""

    columns: np.ndarray  # of the blocks that are fed
    mix_firsts: np.ndarray  # (channel blocks,)
    mixes: np.ndarray  # (channel blocks, width, sites)
    taps: np.ndarray  # (channel blocks, width, lags * width), the oldest first
    detector: np.ndarray
    counters: np.ndarray
    levels: np.ndarray  # the factor that undoes the GAIN, and the NOISE as a multiple of the usual
    wires: np.ndarray  # (channels, 7): the last sample, how often it came, samples still to mute, and the high-pass
    turns: np.ndarray  # (tones,): radians a sample
    tones_uv: np.ndarray  # (channels, 2 * tones): the size of their cosines and sines
    recent_uv: np.ndarray  # (samples, channels): a ring of the input
    filtered_uv: np.ndarray  # (rows, channels), high-passed forwards
    buffers: np.ndarray  # (3, channel blocks, rows, width): mixed, whitened, and the sum of the spikes that were taken
    bad: np.ndarray  # (channel blocks, rows)
    scene: np.ndarray  # (channel blocks, samples, width): whitened both ways, less those spikes
    power: np.ndarray  # (channel blocks, step + 2)
    peaks: np.ndarray  # (2, _MOST_PEAKS): rows of the scene, and neighbourhoods


def oldest_first(whiteners: Sequence[Whitener]) -> np.ndarray:
    """The taps of each channel block's whitener, as `Filters` holds them."""
    return np.array([own.taps[::-1].reshape(-1, own.taps.shape[2]).T for own in whiteners], np.float32, order="C")


def make_filters(model: Model, columns: np.ndarray) -> tuple[Sizes, Filters]:
    """For blocks in which the model's channels are these columns."""
    own = model.preprocessor
    window, layout, whitening = own.window, own.layout, own.whitening
    step, past = window.samples(STEP_MS), window.samples(_PAST_MS)
    due = 2 * window.length + 2 + PUT_OFF_STEPS * step
    newest, k = due + step + window.samples(WAIT_MS), np.tan(np.pi * HIGHPASS_HZ / window.per_ms / 1000)
    b0, a1, a2 = (np.array([1, 2 * (k * k - 1), 1 - 2**0.5 * k + k * k]) / (1 + 2**0.5 * k + k * k)).tolist()
    flat, guard = window.samples(_FLAT_MS), window.samples(_GUARD_MS)
    levels = float(own.detector.floor), own.usual_power, 2 * np.pi * _NOTCH_HZ / window.per_ms / 1000
    sizes = Sizes(step, due, newest, past, newest, flat, guard, b0, a1, a2, *levels)
    blocks, width, n = layout.channel_blocks, layout.width, len(layout.order)
    pairs = whitening.mixes or ((0, np.eye(n)),)
    sites = max(len(mix) for _, mix in pairs)
    firsts, mixes = (
        np.array([min(first, n - sites) for first, _ in pairs]),
        np.zeros((blocks, width, sites), np.float32),
    )
    for block, (first, mix) in enumerate(pairs):
        mixes[block, :, first - firsts[block] :][:, : len(mix)] = mix.T
    rows = sizes.kept + _SPARE_STEPS * step + 2 * window.length
    return sizes, Filters(
        np.asarray(columns, np.int64)[layout.order],
        firsts,
        mixes,
        oldest_first(whitening.whiteners),
        own.detector.taps.astype(np.float32),
        np.array([0, sizes.kept, 0, 0, 0, 0], np.int64),
        np.ones(2),
        np.tile([np.nan, 0, 1, 0, 0, 0, 0], (n, 1)),
        np.zeros(0),
        np.zeros((n, 0)),
        np.zeros((window.samples(_FIRST_MS), n), np.float32),
        np.zeros((rows, n), np.float32),
        np.zeros((3, blocks, rows, width), np.float32),
        np.ones((blocks, rows), bool),
        np.zeros((blocks, due + step + 2 * window.length + 2, width), np.float32),
        np.zeros((blocks, step + 2), np.float32),
        np.zeros((2, _MOST_PEAKS), np.int64),
    )


@inner
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    total = np.float32(0)
    for k in range(np.uint64(n)):
        total += a[np.uint64(i) + k] * b[np.uint64(j) + k]
    return total  # type: ignore[return-value]


@kernel
def _highpass(sizes: Sizes, own: Filters) -> int:
    """Filter the step that waits. Returns the first row that changed: a railed stretch shows only after a while."""
    start, now, width = own.counters[ROW], own.counters[NOW], own.buffers.shape[3]
    changed, filtered, bad = start, own.filtered_uv, own.bad
    bad[:, start : start + sizes.step] = False
    for channel in range(len(own.wires)):
        wire, at = own.wires[channel], now % len(own.recent_uv)
        for row in range(start, start + sizes.step):
            x, at = np.float64(own.recent_uv[at, channel]), at + 1 if at + 1 < len(own.recent_uv) else 0
            wire[_RUN], wire[_LAST] = wire[_RUN] + 1 if x == wire[_LAST] else 0, x
            if wire[_RUN] == sizes.flat:
                changed = min(changed, row - sizes.flat - sizes.guard)
                filtered[row - sizes.flat - sizes.guard : row, channel] = 0
                bad[channel // width, row - sizes.flat - sizes.guard : row] = True
            if wire[_RUN] >= sizes.flat or not abs(x) < 1e9:
                wire[_MUTE] = sizes.guard + 1
            if wire[_MUTE] > 0:  # the filter starts anew from the level at which the signal returns
                wire[_MUTE], wire[_X], wire[_STEP], wire[_Y1], wire[_Y2] = wire[_MUTE] - 1, x, 0, 0, 0
                filtered[row, channel], bad[channel // width, row] = 0, True
            else:
                step = x - wire[_X]
                y = sizes.b0 * (step - wire[_STEP]) - sizes.a1 * wire[_Y1] - sizes.a2 * wire[_Y2]
                wire[_X], wire[_STEP], wire[_Y1], wire[_Y2] = x, step, y, wire[_Y1]
                filtered[row, channel] = y * own.levels[GAIN]
    return changed


@kernel
def _notch(sizes: Sizes, own: Filters) -> None:
    """Take the tones out of the step that was just filtered. Least mean squares follow their sizes and phases."""
    waves, width = np.empty(own.tones_uv.shape[1]), own.buffers.shape[3]
    for t in range(sizes.step):
        row = own.counters[ROW] + t
        for tone in range(len(own.turns)):
            phase = own.turns[tone] * (own.counters[NOW] + t)
            waves[2 * tone], waves[2 * tone + 1] = np.cos(phase), np.sin(phase)
        for channel in range(len(own.wires)):
            if not own.bad[channel // width, row]:
                for k in range(len(waves)):
                    own.filtered_uv[row, channel] -= own.tones_uv[channel, k] * waves[k]
                for k in range(len(waves)):
                    own.tones_uv[channel, k] += sizes.notch * own.filtered_uv[row, channel] * waves[k]


@kernel
def _whiten(own: Filters, start: int, stop: int) -> None:
    (blocks, width, sites), size, n = own.mixes.shape, own.taps.shape[2], len(own.wires)
    filtered, mixes, taps = own.filtered_uv.ravel(), own.mixes.ravel(), own.taps.ravel()
    for block in range(blocks):
        mixed, white, first = own.buffers[0, block].ravel(), own.buffers[1, block], own.mix_firsts[block]
        for row in range(start, stop):
            for lane in range(width):
                mixed[row * width + lane] = dot(filtered, row * n + first, mixes, (block * width + lane) * sites, sites)
        for row in range(start, stop):
            for lane in range(width):
                value = dot(mixed, (row + 1) * width - size, taps, (block * width + lane) * size, size)
                white[row, lane] = 0 if own.bad[block, row] else value


@kernel
def backwards(sizes: Sizes, rows: np.ndarray, out: np.ndarray) -> None:
    """The backward half of the high-pass, of (samples, channels) after which nothing is known."""
    b0, a1, a2, width = np.float32(sizes.b0), np.float32(sizes.a1), np.float32(sizes.a2), np.uint64(rows.shape[1])
    x, y, last = rows.ravel(), out.ravel(), rows.size - rows.shape[1]
    for lane in range(rows.shape[1]):
        y[last + lane] = b0 * x[last + lane]
        at = last + lane - rows.shape[1]
        y[at] = b0 * (x[at] - 2 * x[last + lane]) - a1 * y[last + lane]
    for back in range(last - rows.shape[1] - 1, -1, -1):
        i = np.uint64(back)
        bend = x[i] - x[i + width] - x[i + width] + x[i + width + width]
        y[i] = b0 * bend - a2 * y[i + width + width] - a1 * y[i + width]


@kernel
def _set_scene(sizes: Sizes, own: Filters, first: int, low: int, high: int) -> None:
    """Fill the scene of these channel blocks from its row `first` to the newest."""
    stop = own.counters[ROW]
    start = stop - sizes.newest + first
    for block in range(low, high):
        backwards(sizes, own.buffers[1, block, start:stop], own.scene[block, first : sizes.newest])
        scene, taken = own.scene[block, first : sizes.newest].ravel(), own.buffers[2, block, start:stop].ravel()
        for i in range(np.uint64(len(scene))):
            scene[i] -= taken[i]


@kernel
def whiten_again(sizes: Sizes, own: Filters, taps: np.ndarray) -> None:
    """The scene in place, by `oldest_first` taps. The filter is causal, so the newest rows go first."""
    (blocks, width, size), flat = taps.shape, taps.ravel()
    out = np.empty(width, np.float32)
    for block in range(blocks):
        scene = own.scene[block].ravel()
        for row in range(sizes.newest - 1, max(own.peaks[0, 0] - sizes.past, size // width) - 1, -1):
            for lane in range(width):
                out[lane] = dot(scene, (row + 1) * width - size, flat, (block * width + lane) * size, size)
            for lane in range(width):
                scene[row * width + lane] = out[lane]


@kernel
def _detect(sizes: Sizes, own: Filters) -> int:
    """List the peaks of the detector's energy that are due after those that were put off, and follow the noise."""
    power, taps, (blocks, _, width), n, votes = own.power, own.detector, own.scene.shape, own.counters[PUT_OFF], 0.0
    for held in range(n):
        own.peaks[0, held] -= sizes.step
    first, neighbourhoods = sizes.due - 1 - len(taps) // 2, max(blocks - 1, 1)
    _set_scene(sizes, own, first, 0, blocks)
    output = np.empty((sizes.step + 2) * width, np.float32)
    for block in range(blocks):
        scene, output[:] = own.scene[block].ravel(), 0
        for tap in range(len(taps)):
            at, weight = np.uint64((first + tap) * width), taps[tap]
            for i in range(np.uint64(len(output))):
                output[i] += weight * scene[at + i]
        for t in range(sizes.step + 2):
            power[block, t] = dot(output, t * width, output, t * width, width)
            if block:
                power[block - 1, t] += power[block, t]
    for t in range(1, sizes.step + 1):
        for near in range(neighbourhoods):
            here = power[near, t]
            peak = (
                here > sizes.floor
                and here >= power[near, t - 1] * (_TIE if t == 1 else 1)
                and here > power[near, t + 1]
            )
            peak = peak and (near == 0 or here >= power[near - 1, t])
            if peak and (near == neighbourhoods - 1 or here > power[near + 1, t]) and n < own.peaks.shape[1]:
                own.peaks[0, n], own.peaks[1, n], n = sizes.due + t - 1, near, n + 1
    row = own.counters[ROW] - sizes.newest + sizes.due
    for near in range(neighbourhoods):
        if not own.bad[near, row]:
            votes += 1 if power[near, 0] > sizes.usual_power * own.levels[NOISE] else -1
    own.levels[NOISE] = max(own.levels[NOISE] * np.exp(_NOISE_RATE * votes / neighbourhoods), 1.0)
    return n


@kernel
def _make_room(sizes: Sizes, own: Filters) -> None:
    rows, shift = len(own.filtered_uv), own.counters[ROW] - sizes.kept
    for row in range(rows):
        held = row + shift < rows
        for channel in range(len(own.wires) * held):
            own.filtered_uv[row, channel] = own.filtered_uv[row + shift, channel]
        for block in range(len(own.bad)):
            own.bad[block, row] = held and own.bad[block, row + shift]
            for kind in range(3):
                for lane in range(own.buffers.shape[3]):
                    own.buffers[kind, block, row, lane] = own.buffers[kind, block, row + shift, lane] if held else 0
    own.counters[ROW] = sizes.kept


@kernel
def advance(sizes: Sizes, own: Filters, block_uv: np.ndarray, at: int) -> tuple[int, int, bool]:
    """Take a block's rows from `at` on, until it ends, events are due, or a tick is.

    Returns the next row, the number of `peaks` in the scene, and whether it is a tick.
    """
    counters, recent = own.counters, own.recent_uv
    while at < len(block_uv):
        row = (counters[NOW] + counters[WAITING]) % len(recent)
        for channel in range(len(own.columns)):
            recent[row, channel] = block_uv[at, own.columns[channel]]
        at, counters[WAITING] = at + 1, counters[WAITING] + 1
        if counters[WAITING] < sizes.step:
            continue
        if counters[ROW] >= sizes.kept + _SPARE_STEPS * sizes.step:
            _make_room(sizes, own)
        changed = _highpass(sizes, own)
        if len(own.turns):
            _notch(sizes, own)
        _whiten(own, changed, counters[ROW] + sizes.step)
        counters[NOW], counters[ROW], counters[WAITING] = counters[NOW] + sizes.step, counters[ROW] + sizes.step, 0
        counters[LOST] += sizes.step * own.bad[:, counters[ROW] - sizes.flat - sizes.guard - 1].all()
        n_peaks, tick = _detect(sizes, own), counters[NOW] % (TICK_STEPS * sizes.step) == 0
        counters[PUT_OFF] = n_peaks if counters[NOW] < counters[UNTIL] else 0
        n_peaks -= counters[PUT_OFF]
        if n_peaks:
            _set_scene(sizes, own, own.peaks[0, 0] - sizes.past, 0, len(own.scene))
            for block in range(len(own.scene)):
                own.scene[block, sizes.newest :] = 0
        if n_peaks or tick:
            return at, n_peaks, tick
    return at, 0, False


@kernel
def subtract_reference(
    block_uv: np.ndarray, wires: np.ndarray, groups: np.ndarray, slow: np.ndarray, rate: float
) -> None:
    """Subtract in place the median over the groups of each one's mean. Only its fast part votes, as in a file.

    `groups` has the group of each of the `wires`, and `slow` each group's running mean, which moves at this `rate`.
    """
    means, fast, counts = np.empty(len(slow)), np.empty(len(slow)), np.bincount(groups)
    for row in block_uv:
        means[:], n, level = 0, 0, 0.0
        for i in range(len(wires)):
            means[groups[i]] += row[wires[i]] / counts[groups[i]]
        for group in range(len(slow)):
            known = np.isfinite(slow[group])
            slow[group] = slow[group] + rate * (means[group] - slow[group]) if known else means[group]
            if np.isfinite(slow[group]):
                fast[n], level, n = means[group] - slow[group], level + slow[group], n + 1
        if n:
            row -= np.float32(level / n + np.median(fast[:n]))
