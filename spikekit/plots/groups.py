"""Pictures of all units of one group."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.spikes import Frames, Spikes
from spikekit.core.unit import Unit
from spikekit.plots.clouds import Space
from spikekit.plots.lags import count_lags
from spikekit.plots.shapes import has_map
from spikekit.plots.style import GREY, amplitude_unit, axis, colour_of, dots, find_group, frame, name_points, padded
from spikekit.quality.metrics import evenly, principal_components

MOST_CORRELOGRAMS = 20
_MOST_DOTS, _MOST_DOTS_IN_ALL = 400, 12_000


def projections(
    sorting: Result, group: int | str = 0, ax: Axes | None = None, *, components: tuple[int, int] = (0, 1)
) -> Axes:
    """A group's spikes on two of its principal components, counted from 0. `group` is an index or a name."""
    sorting = as_sorting(sorting)
    index, units = find_group(sorting, group)
    spikes = sorting.groups[index].spikes
    rows = _sample(spikes, units)
    if spikes.frames:
        scores = principal_components(_on_sites(spikes, spikes.frames, rows), max(components) + 1)
    else:
        scores = principal_components(spikes.features, max(components) + 1)[:, rows]
    if units and not all(0 <= component < len(scores) for component in components):
        raise SpikekitError(f"components is {components}: give two numbers below {spikes.features.shape[1]}.")
    points = scores[list(components)] if units else np.zeros((2, 0))
    labels = [f"PC {component + 1} (noise SD)" for component in components]
    return _clouds(axis(ax), sorting, units, spikes.clusters[rows], points, labels)


def peaks(sorting: Result, group: int | str = 0, ax: Axes | None = None, *, wires: tuple[int, int] = (0, 1)) -> Axes:
    """A tetrode's spikes by their size on one wire against that on another. `wires` count from 0 within the group."""
    sorting = as_sorting(sorting)
    index, units = find_group(sorting, group)
    own = sorting.groups[index]
    if own.spikes.frames:
        raise SpikekitError(f"Group {own.name} is a probe, whose units lie on different sites: use spikekit view.")
    if not all(0 <= wire < len(own.channels) for wire in wires):
        raise SpikekitError(f"wires is {wires}: give two numbers below {len(own.channels)}.")
    rows, points = _sample(own.spikes, units), np.zeros((2, 0))
    if units:
        points = Space(own.spikes, [rows], sorting.precut).peaks_uv(rows).T[list(wires)]
    labels = [f"wire {own.channel_names[wire]} ({amplitude_unit(sorting)})" for wire in wires]
    return _clouds(axis(ax), sorting, units, own.spikes.clusters[rows], points, labels)


def _sample(spikes: Spikes, units: list[Unit]) -> np.ndarray:
    most = min(_MOST_DOTS, _MOST_DOTS_IN_ALL // max(len(units), 1) + 1)
    rows = [evenly(np.flatnonzero(spikes.clusters == row.unit), most) for row in units]
    return np.concatenate([np.zeros(0, np.intp), *rows])


def _on_sites(spikes: Spikes, frames: Frames, rows: np.ndarray) -> np.ndarray:
    """A probe's features, which each home has on axes of its own, on those of the whole shank."""
    out = np.zeros((len(rows), len(spikes.noise_uv), frames.axes.shape[2]), np.float32)
    for home in np.unique(frames.homes[rows]):
        own = np.flatnonzero(frames.homes[rows] == home)
        out[own[:, None], frames.sites[home]] = np.tensordot(spikes.features[rows[own]], frames.axes[home], (1, 2))
    return out.reshape(len(rows), out.shape[1] * out.shape[2])


def _clouds(
    ax: Axes, sorting: Sorting, units: list[Unit], owners: np.ndarray, points: np.ndarray, labels: list[str]
) -> Axes:
    shown, centres = np.zeros((2, 0)), {}
    for row in sorted(units, key=lambda row: (row.label != "noise", -row.n_spikes)):  # the small ones on top
        own = points[:, owners == row.unit]
        dots(ax, own[0], own[1], colour_of(sorting, row.unit))
        centres[row.unit] = np.median(own, axis=1)
        if row.label != "noise" or all(other.label == "noise" for other in units):  # artefacts would set the scale
            shown = np.hstack([shown, np.quantile(own, [0.005, 0.995], axis=1).T])
    frame(ax, labels[0], padded(shown[0]), labels[1], padded(shown[1]))
    name_points(ax, {row.unit: centres[row.unit] for row in sorted(units, key=lambda row: -row.predicted_accuracy)})
    return ax


def positions(sorting: Result, group: int | str = 0, ax: Axes | None = None) -> Axes:
    """A probe's sites and units. A single unit is a dot in its colour, and any other a ring; area goes with SNR."""
    sorting = as_sorting(sorting)
    index, units = find_group(sorting, group)
    own = sorting.groups[index]
    if not has_map(own):
        raise SpikekitError(f"Group {own.name} has no map of its sites: sort a probe with --probe FILE to get one.")
    x, y, snr = np.reshape([(row.x_um, row.y_um, row.snr) for row in units], (-1, 3)).T
    edges = [colour_of(sorting, row.unit) for row in units]
    faces = [colour if row.label == "single" else "white" for row, colour in zip(units, edges, strict=True)]
    ax = axis(ax)
    ax.plot(*own.positions_um.T, "s", color="#dde2e8", markersize=3, markeredgewidth=0, zorder=0)
    ax.scatter(x, y, np.clip(2.5 * snr, 6, 80), facecolors=faces, edgecolors=edges, linewidths=0.7, alpha=0.85)
    across = [own.positions_um[:, 0].min() - 15, own.positions_um[:, 0].max() + 15]
    return frame(ax, "across (µm)", across, "along the shank (µm)", padded(own.positions_um[:, 1], 0.01))


def correlograms(
    sorting: Result, group: int | str = 0, ax: Axes | None = None, *, window_ms: float = 25.0, bin_ms: float = 1.0
) -> Axes:
    """A grid of when each column's unit fires around the spikes of each row's, each panel on its own scale.

    Of more than 20 units, those with the highest predicted accuracy are shown.
    """
    sorting = as_sorting(sorting)
    best = sorted(find_group(sorting, group)[1], key=lambda row: -row.predicted_accuracy)[:MOST_CORRELOGRAMS]
    ids = sorted(row.unit for row in best)
    if not ids:
        return axis(ax)
    counts, edges_ms = count_lags(sorting, ids, window_ms, bin_ms)
    x = np.repeat(0.45 * edges_ms / edges_ms[-1], 2)
    heights = np.pad(np.repeat(counts, 2, axis=2), ((0, 0), (0, 0), (1, 1))) / np.maximum(
        counts.max(2, keepdims=True), 3
    )
    cells = list(itertools.product(range(len(ids)), repeat=2))
    outlines = [np.column_stack([j + x, i + 0.42 - 0.84 * heights[i, j]]) for i, j in cells]
    colours = [colour_of(sorting, ids[i]) if i == j else "#52606d" for i, j in cells]

    ax = axis(ax)
    ax.add_collection(PolyCollection(outlines, facecolors=colours, linewidths=0), autolim=False)
    floors = [outline[[0, -1]] for outline in outlines]
    ax.add_collection(LineCollection(floors, color=GREY, linewidth=0.4), autolim=False)
    span = [-0.5, len(ids) - 0.5]
    frame(ax, f"unit (each panel spans ±{edges_ms[-1]:.0f} ms)", span, "reference unit", span).invert_yaxis()
    for side in (ax.xaxis, ax.yaxis):
        side.set_ticks(range(len(ids)), [str(unit) for unit in ids])
    return ax
