"""The panels that are only looked at. Each function draws the chosen units."""

import numpy as np

from spikekit.core.clock import segment_of, to_seconds
from spikekit.core.means import mean_waveform_uv
from spikekit.core.recording import Recording
from spikekit.plots.lags import bin_ms_for, count_lags, window_ms_for
from spikekit.plots.shapes import MOST_WIRES, cells_of, has_map, largest_wires, outline
from spikekit.plots.stretch import MARK_MS, stretch_of
from spikekit.plots.style import amplitude_unit
from spikekit.quality import metrics
from spikekit.view.choice import Choice, wire_name
from spikekit.view.drawing import DARK, FAINT, RED, SOFT, Axis, Cloud, Drawing, Line, Word
from spikekit.view.marks import Marks

_MOST_WAVEFORMS, _SITES_SHOWN, _TRACE_WIRES = 40, 12, 6
_LAG_BINS = 25  # on each side
_MOST_LETTERS = 5  # beside a probe's map; if a row's names need more, only its first site is named
_LOG_EDGES_MS = np.linspace(-0.5, 4, 46)
_NO_TIMES = Drawing(note="These spikes came without times.")


def waveforms(choice: Choice, marks: Marks | None) -> Drawing:
    group, spikes, rate_hz = choice.group, choice.group.spikes, choice.sorting.rate_hz
    wires = largest_wires(group, choice.here, _SITES_SHOWN if has_map(group) else 2 * MOST_WIRES)
    cells, means = cells_of(group, wires), np.array([mean_waveform_uv(spikes, unit, wires) for unit in choice.here])
    # Rows may run into each other, as they do on a probe's map: only a few sites are large.
    step = max(np.ptp(means), 1e-30) * (0.5 if has_map(group) else 1.2)
    x, lift = cells[:, :1] + np.linspace(0.04, 0.96, means.shape[2]), step * cells[:, 1:]
    few = _MOST_WAVEFORMS * 4 // (len(choice.here) * max(len(wires), 4)) + 1

    def some(waveforms_uv: np.ndarray, colour: str, opacity: float) -> Line:
        y = metrics.evenly(waveforms_uv, few) + lift
        return Line(np.tile(x, (len(y), 1)), y.reshape(-1, x.shape[1]), colour, 0.7, opacity)

    kept_uv = {unit: spikes.waveforms_of(unit, wires) for unit in choice.here}
    lines = [some(own, choice.colours[unit], 0.25) for unit, own in kept_uv.items()]
    if marks and marks.unit in choice.here:
        kept = spikes.waveform_rows[spikes.clusters[spikes.waveform_rows] == marks.unit]
        leaving = marks.leaving[np.searchsorted(choice.rows[marks.unit], kept)]
        lines.append(some(kept_uv[marks.unit][leaving], DARK, 0.3))
    lines += [Line(x, mean + lift, choice.colours[unit], 2) for unit, mean in zip(choice.here, means, strict=True)]
    length = f"{1000 * means.shape[2] / rate_hz:.1f} ms" if rate_hz else f"{means.shape[2]} samples"
    names, stacked = [wire_name(group, wire) for wire in wires], bool(lift.any())
    ticks = [] if stacked else list(zip(cells[:, 0] + 0.5, names, strict=True))
    words = [Word(c + 1, y, name, "bottom right") for c, y, name in zip(cells[:, 0], lift[:, 0], names, strict=True)]
    across = Axis(f"{'site' if has_map(group) else 'wire'} ({length} each)", 0, cells[:, 0].max() + 1, ticks)
    reach = np.concatenate([means, *(np.quantile(own, [0.1, 0.9], axis=0) for own in kept_uv.values())]) + lift
    up = Axis(amplitude_unit(choice.sorting), reach.min() - 0.1 * step, reach.max() + 0.15 * step)
    return Drawing(axes=[across, up], lines=lines, words=words * stacked, view=str(choice.here))


def correlograms(choice: Choice) -> Drawing:
    if not choice.sorting.has_times:
        return _NO_TIMES
    window_ms = window_ms_for(choice.sorting, choice.units)
    counts, edges_ms = count_lags(choice.sorting, choice.units, window_ms, bin_ms_for(window_ms, _LAG_BINS))
    n, per_ms, units = len(counts), 0.47 / edges_ms[-1], choice.units
    tops = np.maximum(counts.max(axis=2), 3)
    lines = []
    for i, j in np.ndindex(n, n):
        x, y = outline(counts[i, j] / tops[i, j], edges_ms * per_ms)
        dead = j + metrics.REFRACTORY_MS * per_ms * np.array([-1, -1, 1, 1])
        lines.append(Line(dead, np.array([0, 0.9, 0.9, 0]) - i, RED, opacity=0.15))
        lines.append(Line(j + x, 0.9 * y - i, choice.colours[units[i]] if i == j else SOFT))
        lines.append(Line([j - 0.47, j + 0.47], [-i, -i], SOFT, 1))
    if n == 1:
        ticks = [(ms * per_ms, f"{ms:g}".replace("-", "−")) for ms in np.array([-0.8, -0.4, 0, 0.4, 0.8]) * window_ms]
        across = Axis("lag (ms)", -0.5, 0.5, ticks)
        up = Axis("spike pairs", 0, 1, [(0, "0"), (0.9, str(tops[0, 0]))])
    else:
        across = Axis(f"unit (each ±{window_ms:.0f} ms)", -0.5, n - 0.5, [(j, str(u)) for j, u in enumerate(units)])
        up = Axis("reference unit", 1 - n, 1, [(0.45 - i, str(unit)) for i, unit in enumerate(units)])
    return Drawing(axes=[across, up], lines=lines, view=str(units), zoom="x" if n == 1 else "xy")


def intervals(choice: Choice) -> Drawing:
    """Each unit on its own scale, since their counts differ by orders of magnitude."""
    sorting = choice.sorting
    if not sorting.has_times or not sorting.rate_hz:
        return _NO_TIMES
    first, last = _LOG_EDGES_MS[[0, -1]]
    lines = [Line(np.repeat([first, np.log10(metrics.REFRACTORY_MS)], 2), [0, 105, 105, 0], RED, opacity=0.15)]
    for unit, rows in choice.rows.items():
        steps_ms = metrics.intervals(choice.spikes[unit].times[rows], sorting.segments) * (1000 / sorting.rate_hz)
        counts = np.histogram(np.log10(np.maximum(steps_ms, 10**first * 1.01)), len(_LOG_EDGES_MS) - 1, (first, last))[
            0
        ]
        lines.append(Line(*outline(100 * counts / max(counts.max(), 1), _LOG_EDGES_MS), choice.colours[unit], 1.5))
    across = Axis("interval (ms)", first, last, [(power, str(10**power)) for power in range(4)])
    return Drawing(axes=[across, Axis("% of top", 0, 105)], lines=lines, zoom="x")


def trace(choice: Choice, recording: Recording, centre: int, length_ms: float) -> dict[str, Drawing]:
    """The trace and its residual. The chosen units' spikes take their colours, and those of all units get their ids."""
    sorting, group = choice.sorting, choice.group
    wires = largest_wires(group, choice.here, _TRACE_WIRES)
    if has_map(group):
        wires = wires[np.argsort(-group.positions_um[wires, 1], kind="stable")]
    part = stretch_of(sorting, recording, choice.index, wires, centre, length_ms)
    per_ms = recording.rate_hz / 1000
    x = (part.start - centre + np.arange(len(part.traces_uv))) / per_ms
    step = max(9 * group.spikes.noise_uv[wires].max(), *(sorting.unit(unit).amplitude_uv for unit in choice.here))
    lift = -step * np.arange(len(wires))[:, None]
    at = np.array([centre])
    where = f"ms from {to_seconds(at, sorting.segments)[0]:.4f} s"
    if sorting.segments[-1].file:
        where += f" of file {sorting.segments[segment_of(at, sorting.segments)[0]].file + 1}"
    names = [(y, wire_name(group, wire)) for wire, y in zip(wires, lift[:, 0], strict=True)]
    apart = f"{step:.3g} {amplitude_unit(sorting)} apart"
    axes = [Axis(where, x[0], x[-1]), Axis(apart, lift.min() - 1.1 * step, 1.6 * step, names)]
    ids = [
        Word(x[row], (1.6 - 0.9 * level) * step, str(unit), "top center", choice.colours[unit])
        for unit, row, level in sorted(part.staggered(), key=lambda mark: mark[0] not in choice.units)
    ]
    before, after = (round(ms * per_ms) for ms in MARK_MS)

    def drawn(values_uv: np.ndarray, words: list[Word]) -> Drawing:
        lines = [Line(x, values_uv, DARK, 0.7, 0.65)]
        for unit in choice.units:
            for row in (row for own, row in part.marks if own == unit):
                near = slice(max(row - before, 0), row + after + 1)
                lines.append(Line(x[near], values_uv[:, near], choice.colours[unit], 1.8))
        return Drawing(axes=axes, lines=lines, words=words, view=f"{centre} {length_ms}", zoom="x")

    return {"trace": drawn(part.traces_uv.T + lift, ids), "residual": drawn(part.residual_uv.T + lift, [])}


def probe(choice: Choice) -> Drawing:
    """The sites' names stand beside the shank, where they cover no unit. More of them show as it is zoomed."""
    group = choice.group
    if not has_map(group):
        return Drawing(note="No map")
    low, high = group.positions_um.min(axis=0) - 20, group.positions_um.max(axis=0) + 20
    rows = [row for row in choice.sorting.units if row.group == choice.index]
    clouds = [Cloud(-1, FAINT, group.positions_um, 3)]
    clouds += [Cloud(row.unit, choice.colours[row.unit], np.array([[row.x_um, row.y_um]]), 7) for row in rows]
    right, words = high[0] + 0.5 * (high[0] - low[0]), []
    for depth_um in np.unique(group.positions_um[:, 1]):
        sites = np.flatnonzero(group.positions_um[:, 1] == depth_um)
        names = [wire_name(group, site) for site in sites[np.argsort(group.positions_um[sites, 0])]]
        text = " ".join(names) if len(" ".join(names)) <= _MOST_LETTERS else names[0]
        words.append(Word(right, depth_um, text, "middle right", SOFT))
    axes = [Axis("", low[0], right), Axis("along the shank (µm)", low[1], high[1])]
    return Drawing(axes=axes, clouds=clouds, words=words, view=str(choice.index), zoom="y")
