"""The panels that are only looked at. Each function draws the chosen units on a canvas."""

import textwrap

import numpy as np

from spikekit.core.clock import segment_of, to_seconds
from spikekit.core.errors import SpikekitError, one_line
from spikekit.plots.lags import bin_ms_for, count_lags, window_ms_for
from spikekit.plots.shapes import MOST_WIRES, cells_of, has_map, largest_wires, outline
from spikekit.plots.stretch import MARK_MS, stretch_of
from spikekit.plots.style import PALETTE, amplitude_unit
from spikekit.quality import metrics
from spikekit.view.canvas import DARK, FAINT, RED, SOFT, Canvas
from spikekit.view.choice import Choice
from spikekit.view.session import Session

_MOST_WAVEFORMS, _SITES_SHOWN, _TRACE_WIRES = 40, 12, 6
_LAG_BINS = 25  # on each side
_LOG_EDGES_MS = np.linspace(-0.5, 4, 46)
_NAMES_WIDTH = 0.05  # of a trace, left free for the wires' names
_NO_TIMES = "These spikes came without times."


def waveforms(canvas: Canvas, choice: Choice) -> None:
    group = choice.group
    wires = largest_wires(group, choice.here, _SITES_SHOWN if has_map(group) else 2 * MOST_WIRES)
    cells, kept = cells_of(group, wires), {unit: group.spikes.waveforms_of(unit, wires) for unit in choice.here}
    means = np.array([own.mean(axis=0) for own in kept.values()])
    # Rows may run into each other, as they do on a probe's map: only a few sites are large.
    step = max(np.ptp(means), 1e-30) * (0.5 if has_map(group) else 1.2)
    x, lift = cells[:, :1] + np.linspace(0.04, 0.96, means.shape[2]), step * cells[:, 1:]
    few = _MOST_WAVEFORMS * 4 // (len(kept) * max(len(wires), 4)) + 1
    canvas.lines(
        [(x, metrics.evenly(own, few) + lift, choice.shades[unit], 0.7, 0.22) for unit, own in kept.items()]
        + [(x, mean + lift, choice.shades[unit], 2, 1) for unit, mean in zip(kept, means, strict=True)]
    )
    low, high = (means + lift).min(), (means + lift).max()
    low, high = low - 0.15 * step, high + 0.25 * step
    tops = np.full(len(wires), high) if not lift.any() else lift[:, 0] + 0.35 * step
    words = [
        (c + 0.04, top, DARK, group.channel_names[w], "top_left")
        for c, top, w in zip(cells[:, 0], tops, wires, strict=True)
    ]
    rate_hz = choice.sorting.rate_hz
    length = f"{1000 * means.shape[2] / rate_hz:.1f} ms" if rate_hz else f"{means.shape[2]} samples"
    canvas.words([*words, (cells[:, 0].max() + 1, low, SOFT, f"{length} each", "bottom_right")])
    canvas.frame((0, cells[:, 0].max() + 1), (low, max(high, tops.max())))


def correlograms(canvas: Canvas, choice: Choice) -> None:
    if not choice.sorting.has_times:
        canvas.clear(_NO_TIMES)
        return
    window_ms = window_ms_for(choice.sorting, choice.units)
    counts, edges_ms = count_lags(choice.sorting, choice.units, window_ms, bin_ms_for(window_ms, _LAG_BINS))
    n, per_ms = len(counts), 0.47 / edges_ms[-1]
    areas, words = [], []
    for i, j in np.ndindex(n, n):
        x, y = outline(counts[i, j] / max(counts[i, j].max(), 3), edges_ms * per_ms)
        dead = j + metrics.REFRACTORY_MS * per_ms * np.array([-1, -1, 1, 1])
        areas.append((dead, np.array([0, 0.9, 0.9, 0]) - i, RED, 0.15))
        areas.append((j + x, 0.9 * y - i, choice.shades[choice.units[i]] if i == j else SOFT, 1.0))
        name = choice.units[i] if i == j else f"{choice.units[j]} after {choice.units[i]}" * (n <= 3)
        words.append((j - 0.47, 0.97 - i, DARK, str(name), "top_left"))
    canvas.areas(areas)
    canvas.lines([([j - 0.47, j + 0.47], [-i, -i], SOFT, 1, 1) for i, j in np.ndindex(n, n)])
    canvas.words([*words, (n - 0.53, 0.97, SOFT, f"±{window_ms:.0f} ms", "top_right")])
    canvas.frame((-0.5, n - 0.5), (0.98 - n, 1))


def intervals(canvas: Canvas, choice: Choice) -> None:
    """Each unit on its own scale, since their counts differ by orders of magnitude."""
    sorting = choice.sorting
    if not sorting.has_times or not sorting.rate_hz:
        canvas.clear(_NO_TIMES)
        return
    lines = []
    for unit, rows in choice.rows.items():
        steps_ms = metrics.intervals(choice.spikes[unit].times[rows], sorting.segments) * (1000 / sorting.rate_hz)
        logs = np.log10(np.maximum(steps_ms, 10 ** _LOG_EDGES_MS[0] * 1.01))
        counts = np.histogram(logs, len(_LOG_EDGES_MS) - 1, (_LOG_EDGES_MS[0], _LOG_EDGES_MS[-1]))[0]
        lines.append((*outline(counts / max(counts.max(), 1), _LOG_EDGES_MS), choice.shades[unit], 1.5, 1))
    canvas.lines(lines)
    canvas.areas([(np.repeat([_LOG_EDGES_MS[0], np.log10(metrics.REFRACTORY_MS)], 2), [0, 1.05, 1.05, 0], RED, 0.15)])
    canvas.frame(_LOG_EDGES_MS[[0, -1]], (0, 1.05))


def trace(signal: Canvas, residual: Canvas, choice: Choice, session: Session, centre: int, length_ms: float) -> None:
    """The spikes of the chosen units take their colours, and those of all units get their ids."""
    sorting, group = choice.sorting, choice.group
    wires = largest_wires(group, choice.here, _TRACE_WIRES)
    if has_map(group):
        wires = wires[np.argsort(-group.positions_um[wires, 1], kind="stable")]
    try:
        if session.recording is None:
            raise SpikekitError(session.no_trace)
        part = stretch_of(sorting, session.recording, choice.index, wires, centre, length_ms)
    except (SpikekitError, OSError) as error:
        signal.clear(textwrap.fill(one_line(error), 70))
        residual.clear()
        return
    per_ms = session.recording.rate_hz / 1000
    x = (part.start - centre + np.arange(len(part.traces_uv))) / per_ms
    step = max(9 * group.spikes.noise_uv[wires].max(), *(sorting.unit(unit).amplitude_uv for unit in choice.here))
    lift = -step * np.arange(len(wires))[:, None]
    left = x[0] - _NAMES_WIDTH * length_ms
    names = [(left, y, DARK, group.channel_names[w], "center_left") for w, y in zip(wires, lift[:, 0], strict=True)]
    before, after = (round(ms * per_ms) for ms in MARK_MS)
    for canvas, values_uv in ((signal, part.traces_uv.T + lift), (residual, part.residual_uv.T + lift)):
        lines = [(x, values_uv, DARK, 0.7, 0.65)]
        for unit, shade in choice.shades.items():
            if rows := [row for own, row in part.marks if own == unit]:
                near = np.clip(np.add.outer(rows, np.arange(-before, after + 1)), 0, len(x) - 1)
                lines.append((x[near], values_uv[:, near], shade, 1.8, 1))
        canvas.lines(lines)
        canvas.frame((left, x[-1]), (lift.min() - 1.1 * step, 2 * step))
    ids = [
        (x[row], (2 - 0.55 * level) * step, choice.shades.get(unit, SOFT), str(unit), "top_center")
        for unit, row, level in part.staggered()
    ]
    signal.words(names + ids)
    at = np.array([centre])
    where = f"0 is {to_seconds(at, sorting.segments)[0]:.4f} s"
    if sorting.segments[-1].file:
        where += f" of file {sorting.segments[segment_of(at, sorting.segments)[0]].file + 1}"
    note = f"{where}; wires are {step:.3g} {amplitude_unit(sorting)} apart"
    residual.words([(x[-1], 2 * step, SOFT, note, "top_right")])


def probe(canvas: Canvas, choice: Choice) -> None:
    group = choice.group
    if not has_map(group):
        canvas.clear("No map")
        return
    rows = [row for row in choice.sorting.units if row.group == choice.index]
    places = {row.unit: (row.x_um, row.y_um) for row in rows}
    shades = {row.unit: row.unit % len(PALETTE) if row.label == "single" else SOFT for row in rows} | choice.shades
    low, high = group.positions_um.min(axis=0) - 20, group.positions_um.max(axis=0) + 20
    x, y = group.positions_um.T[:, :, None]
    canvas.lines(
        [(x + np.array([-5, 5]), y, FAINT, 2, 1)]
        + [([low[0], high[0]], [places[unit][1]] * 2, choice.shades[unit], 1.5, 1) for unit in choice.here]
    )
    canvas.dots([(x, y, shades[unit]) for unit, (x, y) in places.items()])
    canvas.words([(high[0], places[unit][1], choice.shades[unit], str(unit), "bottom_right") for unit in choice.here])
    canvas.frame((low[0], high[0]), (low[1], high[1]))
