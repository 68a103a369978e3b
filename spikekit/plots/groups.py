"""Pictures of all units of one group."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.unit import Unit
from spikekit.plots.lags import count_lags
from spikekit.plots.style import GREY, axis, colour_of, dots, frame, name_cloud, padded
from spikekit.quality.metrics import evenly, principal_components

MOST_CORRELOGRAMS = 20
_MOST_DOTS = 400


def projections(
    sorting: Result, group: int | str = 0, ax: Axes | None = None, *, components: tuple[int, int] = (0, 1)
) -> Axes:
    """A group's spikes on two of its principal components, counted from 0. `group` is an index or a name."""
    sorting = as_sorting(sorting)
    index, units = _find(sorting, group)
    spikes = sorting.groups[index].spikes
    scores = principal_components(spikes.features, max(components) + 1)
    if units and not all(0 <= component < len(scores) for component in components):
        raise SpikekitError(f"components is {components}: give two numbers below {spikes.features.shape[1]}.")

    ax, shown = axis(ax), np.zeros((2, 0))
    for row in sorted(units, key=lambda row: (row.label != "noise", -row.n_spikes)):  # the small ones on top
        points = scores[:, evenly(np.flatnonzero(spikes.clusters == row.unit), _MOST_DOTS)][list(components)]
        dots(ax, points[0], points[1], colour_of(sorting, row.unit))
        name_cloud(ax, points, row.unit)
        if row.label != "noise" or all(other.label == "noise" for other in units):  # artefacts would set the scale
            shown = np.hstack([shown, np.quantile(points, [0.005, 0.995], axis=1).T])
    x_label, y_label = (f"PC {component + 1} (noise SD)" for component in components)
    return frame(ax, x_label, padded(shown[0]), y_label, padded(shown[1]))


def correlograms(
    sorting: Result, group: int | str = 0, ax: Axes | None = None, *, window_ms: float = 25.0, bin_ms: float = 1.0
) -> Axes:
    """A grid of when each column's unit fires around the spikes of each row's, each panel on its own scale.

    Of more than 20 units, those with the highest predicted accuracy are shown.
    """
    sorting = as_sorting(sorting)
    best = sorted(_find(sorting, group)[1], key=lambda row: -row.predicted_accuracy)[:MOST_CORRELOGRAMS]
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


def _find(sorting: Sorting, group: int | str) -> tuple[int, list[Unit]]:
    names = [g.name for g in sorting.groups]
    index = names.index(group) if isinstance(group, str) and group in names else group
    if isinstance(index, str) or index not in range(len(names)):
        raise SpikekitError(f"There is no group {group!r}: give an index below {len(names)}, or one of {names}.")
    return index, [row for row in sorting.units if row.group == index]
