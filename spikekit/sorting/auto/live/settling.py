"""Take for good those spikes of a matched scene that are old enough, and describe them as the model does in a file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.live.filtering import NOW, ROW, Filters, Sizes, dot
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.model import MISFIT, Model
from spikekit.sorting.auto.preprocessing.windows import PHASES, delay
from spikekit.sorting.kernels import inner, kernel

_SLACK_MS = 0.2  # a spike whose origin lies so little after the step that is due is taken with it
_CLEAN_MS = (0.5, 1.0)  # before and after a spike, its wires must have a signal
_HALF = 5  # samples that interpolation reaches
_MOST_SPIKES = 128  # of one step

SAMPLE, TEMPLATE, IS_MISFIT, SIZE, AMPLITUDE, FEATURES = range(6)
"""The columns of a settled spike."""


class Shapes(NamedTuple):
    """The templates as they are now, and what describes their spikes."""

    flat: np.ndarray  # for each template, (its channel blocks, length, width)
    places: np.ndarray  # (templates, 6): first and stop channel block, offset, home, its index, and the peak's block
    extrema: np.ndarray  # (templates, 3): the lag, the size in µV, and whether the sign is wanted
    centres: np.ndarray  # (templates, k)
    axes: np.ndarray  # (homes, k, channel blocks * core samples * width)
    taps: np.ndarray  # (PHASES, 2 * _HALF), which interpolate
    lengths: np.ndarray  # before, length, core start and stop, slack, and clean before and after
    sums: np.ndarray  # with `counts`, those of the `Follower`
    counts: np.ndarray
    spikes: np.ndarray  # (_MOST_SPIKES, FEATURES + k): the result


def make_shapes(model: Model, sums: np.ndarray, counts: np.ndarray) -> Shapes:
    """Without the templates themselves: see `with_templates`."""
    window, basis, width, extrema = model.preprocessor.window, model.basis, model.basis.layout.width, model.extrema
    firsts, sizes = np.array([(t.first, t.shape.size) for t in model.templates]).T
    index = np.searchsorted(np.unique(model.homes), model.homes)
    stops = firsts + sizes // (window.length * width)
    places = np.column_stack([firsts, stops, np.cumsum(sizes) - sizes, model.homes, index, extrema.places // width])
    (homes, _, k), by_course = model.axes.shape, (basis.courses.shape[1], basis.channel_blocks, width)
    axes = np.einsum("tc,hcbwk->hkbtw", basis.courses, model.axes.reshape(homes, *by_course, k))
    clean = map(window.samples, _CLEAN_MS)
    return Shapes(
        np.zeros(0, np.float32),
        places.astype(np.int64),
        np.column_stack([extrema.lags, extrema.sizes_uv, extrema.wanted]).astype(float),
        model.centres.astype(np.float32),
        np.ascontiguousarray(axes.reshape(homes, k, -1), np.float32),
        np.ascontiguousarray(delay(2 * _HALF, -np.arange(PHASES) / PHASES)[:, _HALF - 1], np.float32),
        np.array([*window[:4], window.samples(_SLACK_MS), *clean], np.int64),
        sums,
        counts,
        np.zeros((_MOST_SPIKES, FEATURES + k)),
    )


def with_templates(shapes: Shapes, model: Model, templates: Sequence[Template], motion_bin: int) -> Shapes:
    now, extrema = [t.at(0, motion_bin) for t in templates], shapes.extrema.copy()
    grown = [np.linalg.norm(shape) / np.linalg.norm(t.shape) for shape, t in zip(now, templates, strict=True)]
    extrema[:, 1] = model.extrema.sizes_uv * grown
    flat = np.concatenate([as_channel_blocks(shape, model.basis.layout.width).ravel() for shape in now])
    return shapes._replace(flat=flat.astype(np.float32), extrema=extrema)


@kernel
def _cut(scene: np.ndarray, taps: np.ndarray, position: int, out: np.ndarray) -> None:
    """Flat samples of one channel block of the scene, from a position in PHASES on."""
    flat, out[:] = scene.ravel(), 0
    for tap in range(2 * _HALF):
        weight, at = taps[position % PHASES, tap], np.uint64((position // PHASES + tap + 1 - _HALF) * scene.shape[1])
        for i in range(np.uint64(len(out))):
            out[i] += weight * flat[at + i]


@kernel
def _take(own: Filters, shapes: Shapes, unit: int, position: int, amplitude: float) -> None:
    """Add a spike, at a position in the buffers, to those that were taken."""
    (first, stop, offset), width = shapes.places[unit, :3], own.scene.shape[2]
    size = shapes.lengths[1] * width
    for block in range(first, stop):
        taken, shape = own.buffers[2, block].ravel(), shapes.flat[offset + (block - first) * size :]
        for tap in range(2 * _HALF):
            weight = np.float32(amplitude) * shapes.taps[position % PHASES, tap]
            at = np.uint64((position // PHASES - shapes.lengths[0] + tap + 1 - _HALF) * width)
            for i in range(np.uint64(size)):
                taken[at + i] += weight * shape[i]


@kernel
def _describe(own: Filters, shapes: Shapes, unit: int, position: int, amplitude: float, out: np.ndarray) -> None:
    """Fill in a spike's features, its size and whether it is a misfit."""
    (before, _, core_start, core_stop), home = shapes.lengths[:4], shapes.places[unit, 3]
    axes, size = shapes.axes[shapes.places[unit, 4]], (core_stop - core_start) * own.scene.shape[2]
    left, energy, shared = np.empty(axes.shape[1], np.float32), 1e-9, 0.0
    for block in range(len(left) // size):
        at = position + (core_start - before) * PHASES
        _cut(own.scene[home + block], shapes.taps, at, left[block * size : (block + 1) * size])
    for k in range(len(axes)):
        fitted = amplitude * shapes.centres[unit, k]
        out[FEATURES + k] = fitted + dot(left, 0, axes[k], 0, len(left))
        energy, shared = energy + fitted**2, shared + fitted * out[FEATURES + k]
    misfit = dot(left, 0, left, 0, len(left))
    out[IS_MISFIT] = misfit > MISFIT[0] * len(left) + MISFIT[1] + MISFIT[2] * energy
    out[TEMPLATE], out[AMPLITUDE] = unit, amplitude
    out[SIZE] = abs(amplitude * shared / energy) * shapes.extrema[unit, 1]


@kernel
def _remember(sizes: Sizes, own: Filters, shapes: Shapes, unit: int, position: int, amplitude: float) -> None:
    """Add what a spike differs from its template to the sums, as far as its samples have come."""
    (first, stop, offset), width, (before, length) = shapes.places[unit, :3], own.scene.shape[2], shapes.lengths[:2]
    left, known = np.empty(length * width, np.float32), sizes.newest - _HALF - position // PHASES + before
    for block in range(stop - first):
        _cut(own.scene[first + block], shapes.taps, position - before * PHASES, left)
        for t in range(length):
            for lane in range(width):
                grown = (amplitude - 1) * shapes.flat[offset + (block * length + t) * width + lane]
                at = offset + (t * (stop - first) + block) * width + lane
                shapes.sums[at] += grown + (left[t * width + lane] if t < known else 0)
    shapes.counts[unit] += 1


@inner
def _is_due(sizes: Sizes, shapes: Shapes, unit: int, position: int) -> bool:
    return unit >= 0 and position < (sizes.due + sizes.step + shapes.lengths[4]) * PHASES


@kernel
def any_misfit(sizes: Sizes, own: Filters, shapes: Shapes, found: np.ndarray) -> bool:
    """Among the matched spikes that are due."""
    for spike in found:
        if _is_due(sizes, shapes, spike.unit, spike.position):
            _describe(own, shapes, spike.unit, spike.position, spike.amplitude, shapes.spikes[0])
            if shapes.spikes[0, IS_MISFIT]:
                return True
    return False


@kernel
def settle(sizes: Sizes, own: Filters, shapes: Shapes, found: np.ndarray, quiet: bool) -> int:
    """Take the matched spikes that are due, and count those that are now in `shapes.spikes`.

    The later ones were fitted to what has come of them, and have their turn in another step.
    """
    n, row, (before, after) = 0, own.counters[ROW] - sizes.newest, shapes.lengths[5:]
    for spike in found:
        unit, position, amplitude = spike.unit, spike.position, spike.amplitude
        if not _is_due(sizes, shapes, unit, position) or n == len(shapes.spikes):
            continue
        _take(own, shapes, unit, position + row * PHASES, amplitude)
        sample, block = round(position / PHASES + shapes.extrema[unit, 0]), shapes.places[unit, 5]
        clean = slice(row + sample - before, row + min(sample + after, sizes.newest))
        if shapes.extrema[unit, 2] and not own.bad[max(block - 1, 0) : block + 2, clean].any():
            _describe(own, shapes, unit, position, amplitude, shapes.spikes[n])
            shapes.spikes[n, SAMPLE] = own.counters[NOW] - sizes.newest + sample
            if quiet and not shapes.spikes[n, IS_MISFIT]:
                _remember(sizes, own, shapes, unit, position, amplitude)
            n += 1
    return n
