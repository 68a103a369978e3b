"""Pictures of a group through time: a stretch of its trace, and how the electrode moved."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spikekit.core.clock import segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.spikes import Movement
from spikekit.plots.shapes import has_map, is_probe, largest_wires
from spikekit.plots.stretch import MARK_MS, recording_of, stretch_of
from spikekit.plots.style import GREY, INK, WARNING, amplitude_unit, axis, colour_of, find_group, frame, padded
from spikekit.quality.metrics import evenly

_TRACE_MS = 80.0
_LINES_APART_UM = 250.0
_TRACE_SITES, _MOST_DEPTHS, _MOST_DOTS = 10, 6, 60_000
_OWN_SITES = 0.2  # sites with less than this share of a spike's largest size hold mostly noise and other cells
_NEAR_PEAK = 2  # samples on each side of the extremum, over which a site's size is taken


def trace(sorting: Result, group: int | str = 0, ax: Axes | None = None, *, recording: Recording | None = None) -> Axes:
    """The filtered signal where most units fire together, with each spike in its unit's colour.

    A probe shows the sites round its clearest unit. The `recording` is read from where it was sorted, unless given.
    """
    sorting = as_sorting(sorting)
    index, rows = find_group(sorting, group)
    own, recording = sorting.groups[index], recording or recording_of(sorting)
    if not (cells := [row for row in rows if row.label != "noise"] or rows):
        raise SpikekitError(f"Group {own.name} has no unit to show on its trace: choose another group.")
    wires = np.arange(len(own.channels))
    if is_probe(own):
        wires = largest_wires(own, [max(cells, key=lambda row: (row.label == "single", row.snr)).unit], _TRACE_SITES)
        wires = wires[np.argsort(-own.positions_um[wires, 1], kind="stable")] if has_map(own) else wires
        cells = [row for row in cells if own.channel_names.index(row.channel) in wires]
    per_ms = recording.rate_hz / 1000
    chosen = np.isin(own.spikes.clusters, [row.unit for row in cells])
    centre = _busiest(own.spikes.times[chosen], own.spikes.clusters[chosen], round(_TRACE_MS * per_ms))
    part = stretch_of(sorting, recording, index, wires, centre, _TRACE_MS)

    sizes_uv = [row.amplitude_uv for row in cells]
    step = max(9 * own.spikes.noise_uv[wires].max(), np.quantile(sizes_uv, 0.9))
    x, lift = np.arange(len(part.traces_uv)) / per_ms, -step * np.arange(len(wires))
    points = np.stack(np.broadcast_arrays(x, (part.traces_uv + lift).T), axis=-1)
    before, after = (round(ms * per_ms) for ms in MARK_MS)
    ax = axis(ax)
    ax.add_collection(LineCollection(list(points), color="#52606d", linewidth=0.45), autolim=False)
    for unit, at, level in part.staggered():
        colour, spike = colour_of(sorting, unit), points[:, max(at - before, 0) : at + after + 1]
        ax.add_collection(LineCollection(list(spike), color=colour, linewidth=1.1), autolim=False)
        ax.text(x[at], (2.0 - 0.45 * level) * step, str(unit), color=colour, weight="bold", ha="center", va="top")
    when = f"ms from {part.start / recording.rate_hz:.3f} s of recorded time"
    apart = f"wires, {step:.3g} {amplitude_unit(sorting)} apart" if len(wires) > 1 else amplitude_unit(sorting)
    frame(ax, when, x, apart, [lift[-1] - 1.3 * step, 2.1 * step])
    if len(wires) > 1:
        ax.set_yticks(lift, [own.channel_names[wire][-6:] for wire in wires], parse_math=False)
    return ax


def _busiest(times: np.ndarray, units: np.ndarray, length: int) -> int:
    """The middle of the stretch of this length in which most different units fire."""
    ids = units.astype(np.int64) - units.min()
    stretches = np.unique(times // length * (ids.max() + 1) + ids) // (ids.max() + 1)
    return int(np.bincount(stretches).argmax()) * length + length // 2


def movement(sorting: Result, group: int | str = 0, ax: Axes | None = None) -> Axes:
    """The movement that the units were followed through. A probe has lines for a few depths, the top darkest."""
    sorting = as_sorting(sorting)
    found, ax = sorting.groups[find_group(sorting, group)[0]].spikes.movement, axis(ax)
    if found is None:
        found = Movement(times=np.zeros(1, np.int64), state=np.zeros((1, 1), np.float32), depths_um=np.zeros(0))
    seconds, states = _steps(sorting, found)
    if not len(found.depths_um):
        states = 100 * states
    columns = evenly(np.arange(states.shape[1]), _MOST_DEPTHS)
    for column, alpha in zip(columns, np.linspace(1, 0.3, len(columns))[::-1], strict=True):
        ax.plot(seconds, states[:, column], drawstyle="steps-post", color=WARNING, linewidth=1, alpha=alpha)
    return _over_time(ax, sorting, "shift (µm)" if len(found.depths_um) else "change of a spike (%)", padded(states))


def drift_map(sorting: Result, group: int | str = 0, ax: Axes | None = None) -> Axes:
    """Where on a probe each stored waveform was seen, the large ones darkest; and in red, the movement that was found.

    The dots come from the signal as it was recorded, so they are a check on the red lines.
    """
    sorting = as_sorting(sorting)
    own = sorting.groups[find_group(sorting, group)[0]]
    if not has_map(own):
        raise SpikekitError(f"Group {own.name} has no map of its sites: sort a probe with --probe FILE to get one.")
    spikes = own.spikes
    kept = evenly(np.arange(len(spikes.waveform_rows)), _MOST_DOTS)
    near = slice(max(spikes.peak_index - _NEAR_PEAK, 0), spikes.peak_index + _NEAR_PEAK + 1)
    sizes_uv = np.abs(spikes.waveforms_uv[kept, :, near].mean(axis=2))
    largest_uv = sizes_uv.max(axis=1, keepdims=True)
    weights = np.maximum(sizes_uv - _OWN_SITES * largest_uv, 1e-9) ** 2
    sites_um = own.positions_um[spikes.waveform_sites[kept] if spikes.waveform_sites.size else slice(None), 1]
    depths_um = (weights * sites_um).sum(axis=1) / weights.sum(axis=1)
    seconds = spikes.times[spikes.waveform_rows[kept]] / _per_second(sorting)

    ax = axis(ax)
    for rows, alpha in zip(np.array_split(np.argsort(largest_uv[:, 0]), 3), (0.15, 0.35, 0.75), strict=True):
        ax.plot(seconds[rows], depths_um[rows], ".", color=INK, markersize=3.4, markeredgewidth=0, alpha=alpha)
    if spikes.movement and len(spikes.movement.depths_um):
        at, shifts_um = _steps(sorting, spikes.movement)
        low, high = own.positions_um[:, 1].min(), own.positions_um[:, 1].max()
        rests_um = np.linspace(low, high, int((high - low) / _LINES_APART_UM) + 3)[1:-1]
        lines_um = [rests_um + np.interp(rests_um, spikes.movement.depths_um, row) for row in shifts_um]
        ax.plot(at, np.array(lines_um), drawstyle="steps-post", color=WARNING, linewidth=0.8)
    return _over_time(ax, sorting, "along the shank (µm)", padded(own.positions_um[:, 1], 0.01))


def _steps(sorting: Sorting, found: Movement) -> tuple[np.ndarray, np.ndarray]:
    """The times in seconds and the states, with the last held to the end."""
    times = np.append(found.times, segment_edges(sorting.segments)[-1])
    return times / _per_second(sorting), np.vstack([found.state, found.state[-1:]])


def _per_second(sorting: Sorting) -> float:
    if not sorting.has_times or not sorting.rate_hz:
        raise SpikekitError("These spikes came without times, which this picture needs: sort with times_s.")
    return sorting.rate_hz


def _over_time(ax: Axes, sorting: Sorting, y_label: str, y_values: list[float]) -> Axes:
    """A dotted line stands where each later file begins."""
    edges_s = segment_edges(sorting.segments) / _per_second(sorting)
    for start_s in edges_s[1:-1][np.diff([segment.file for segment in sorting.segments]) != 0]:
        ax.axvline(start_s, color=GREY, linewidth=0.8, linestyle=":")
    return frame(ax, "recorded time (s)", edges_s, y_label, y_values)
