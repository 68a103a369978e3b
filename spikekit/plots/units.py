"""Pictures of one unit, or of two."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spikekit.core.clock import segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.means import mean_waveform_uv
from spikekit.core.result import Result, as_sorting
from spikekit.core.unit import Unit
from spikekit.plots.lags import count_lags
from spikekit.plots.style import GREY, INK, WARNING, amplitude_unit, axis, colour_of, decades, dots, frame, padded
from spikekit.quality.metrics import REFRACTORY_MS, evenly, intervals

_MOST_WIRES, _MOST_WAVEFORMS, _MOST_DOTS = 8, 30, 1500
_INTERVALS_MS, _INTERVAL_BINS = (0.5, 50_000), 60


def waveforms(sorting: Result, unit: int | Unit, ax: Axes | None = None) -> Axes:
    """Some of a unit's spikes and their mean, wire beside wire. Of a large group, the eight largest wires."""
    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    group, unit = sorting.groups[row.group], row.unit
    template = mean_waveform_uv(group.spikes, unit)
    wires = np.sort(np.argsort(-np.abs(template).max(axis=1))[:_MOST_WIRES])
    shown = evenly(group.spikes.waveforms_of(unit), _MOST_WAVEFORMS)[:, wires]
    n_samples = template.shape[1]
    x = np.arange(len(wires))[:, None] + np.linspace(-0.45, 0.45, n_samples)

    ax = axis(ax)
    for lines, colour, width, alpha in ((shown, colour_of(sorting, unit), 0.6, 0.3), (template[wires], INK, 1.1, 1.0)):
        points = np.stack(np.broadcast_arrays(x, lines), axis=-1).reshape(-1, n_samples, 2)
        ax.add_collection(LineCollection(list(points), color=colour, linewidth=width, alpha=alpha), autolim=False)
    length = f"{n_samples * 1000 / sorting.rate_hz:.1f} ms" if sorting.rate_hz else f"{n_samples} samples"
    reach = np.append(np.quantile(shown, [0.05, 0.95], axis=0), template)  # one collision should not set the scale
    frame(ax, f"wire ({length} each)", [-0.5, len(wires) - 0.5], amplitude_unit(sorting), padded(reach))
    most = 48 // len(wires)
    names = [name if len(name) <= most else f"…{name[1 - most :]}" for name in group.channel_names]
    ax.set_xticks(range(len(wires)), [names[wire] for wire in wires], parse_math=False)
    return ax


def autocorrelogram(
    sorting: Result, unit: int | Unit, ax: Axes | None = None, *, window_ms: float = 25.0, bin_ms: float = 0.5
) -> Axes:
    """The lags between a unit's spikes. A single cell has none in the shaded refractory period."""
    sorting = as_sorting(sorting)
    unit = sorting.unit(unit).unit
    counts, edges_ms = count_lags(sorting, [unit], window_ms, bin_ms)
    ax = _lag_histogram(axis(ax), counts[0, 0], edges_ms, colour_of(sorting, unit), "lag (ms)")
    ax.axvspan(-REFRACTORY_MS, REFRACTORY_MS, color=WARNING, alpha=0.12, linewidth=0, zorder=0)
    return ax


def cross_correlogram(
    sorting: Result,
    first: int | Unit,
    second: int | Unit,
    ax: Axes | None = None,
    *,
    window_ms: float = 25.0,
    bin_ms: float = 0.5,
) -> Axes:
    """When `second` fires, relative to the spikes of `first`. Two parts of one cell share a refractory gap."""
    sorting = as_sorting(sorting)
    first, second = sorting.unit(first).unit, sorting.unit(second).unit
    if first == second:
        return autocorrelogram(sorting, first, ax, window_ms=window_ms, bin_ms=bin_ms)
    counts, edges_ms = count_lags(sorting, [first, second], window_ms, bin_ms)
    return _lag_histogram(axis(ax), counts[0, 1], edges_ms, INK, f"lag of unit {second} after unit {first} (ms)")


def _lag_histogram(ax: Axes, counts: np.ndarray, edges_ms: np.ndarray, colour: str, label: str) -> Axes:
    ax.fill_between(edges_ms, np.append(counts, 0), step="post", color=colour, linewidth=0)
    return frame(ax, label, edges_ms, "spike pairs", [0, 1.05 * max(counts.max(), 3)])


def interval_histogram(sorting: Result, unit: int | Unit, ax: Axes | None = None) -> Axes:
    """The intervals between a unit's consecutive spikes, on a logarithmic axis. Bursts make a peak of their own."""
    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    if not sorting.has_times or not sorting.rate_hz:
        raise SpikekitError("These spikes came without times, which intervals need: sort with times_s.")
    spikes, per_ms = sorting.groups[row.group].spikes, sorting.rate_hz / 1000
    steps = intervals(spikes.times[spikes.clusters == row.unit], sorting.segments)
    # Edges lie between samples, and the first and last bin also take what is beyond them.
    edges = np.unique(np.round(np.geomspace(*_INTERVALS_MS, _INTERVAL_BINS + 1) * per_ms)) - 0.5
    counts = np.histogram(np.clip(steps, edges[0], edges[-1]), edges)[0]
    ax = axis(ax)
    ax.stairs(counts, edges / per_ms, fill=True, color=colour_of(sorting, row.unit))
    ax.axvspan(edges[0] / per_ms, REFRACTORY_MS, color=WARNING, alpha=0.12, linewidth=0, zorder=0)
    frame(ax, "interval (ms)", edges / per_ms, "intervals", [0, 1.05 * max(counts.max(), 3)]).set_xscale("log")
    decades(ax.xaxis)
    return ax


def amplitudes(sorting: Result, unit: int | Unit, ax: Axes | None = None) -> Axes:
    """The size of a unit's spikes through the recording, over a band of ±1 noise SD and the threshold, if any."""
    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    group, unit = sorting.groups[row.group], row.unit
    spikes, wire = group.spikes, group.channel_names.index(row.channel)
    rows = evenly(np.flatnonzero(spikes.clusters == unit), _MOST_DOTS)
    if sorting.has_times and sorting.rate_hz:
        label, per_step, end = "recorded time (s)", sorting.rate_hz, segment_edges(sorting.segments)[-1]
    else:
        label, per_step, end = "row", 1.0, len(spikes.times)

    ax = axis(ax)
    dots(ax, spikes.times[rows] / per_step, spikes.amplitudes_uv[rows], colour_of(sorting, unit))
    ax.axhspan(0, spikes.noise_uv[wire], color=GREY, alpha=0.3, linewidth=0)
    if spikes.threshold_uv[wire] > 0:
        ax.axhline(spikes.threshold_uv[wire], color=WARNING, linewidth=0.8, linestyle="--")
    top = 1.2 * np.quantile(spikes.amplitudes_uv[rows], 0.995)
    return frame(ax, label, [0, end / per_step], f"amplitude ({amplitude_unit(sorting)})", [0, top])
