"""The patent's pictures of one decision from `Sorting.pairs`."""

import numpy as np
from matplotlib.axes import Axes

from spikekit.core.result import Sorting
from spikekit.core.spikes import PairDecision
from spikekit.plots.style import (
    GREY,
    INK,
    WARNING,
    alike,
    axis,
    colour_of,
    dots,
    frame,
    name_points,
    own_colour,
    padded,
)


def pair_overlap(pair: PairDecision, ax: Axes | None = None, *, sorting: Sorting | None = None) -> Axes:
    """The pair's spikes on their first two principal components, in the colours of the units that they ended in.

    Where the two are hard to tell apart, the second side is drawn as crosses. Given the `sorting`, noise is grey.
    """
    ax = axis(ax)
    colours = [
        colour_of(sorting, unit) if sorting and unit in sorting.unit_ids else own_colour(unit) for unit in pair.units
    ]
    centres = {}
    for side, colour in enumerate(colours):
        points = pair.scores[pair.sides == side]
        if side and alike(*colours):
            ax.plot(points[:, 0], points[:, 1], "x", color=colour, markersize=3.5, markeredgewidth=0.5)
        else:
            dots(ax, points[:, 0], points[:, 1], colour)
        if len(points) and pair.units[0] != pair.units[1]:
            centres[pair.units[side]] = np.median(points[:, :2], axis=0)
    frame(ax, "PC 1", padded(pair.scores[:, 0]), "PC 2", padded(pair.scores[:, 1]))
    name_points(ax, centres)
    return ax


def pair_surface(pair: PairDecision, ax: Axes | None = None) -> Axes:
    """Δ of one wavelet coefficient over scale and position, at the chosen cut-off. Rings mark those that were taken."""
    ax = axis(ax)
    if not pair.surface.size:
        return frame(ax, "position b (ms)", [], "scale a (ms)", [])
    surface = np.nan_to_num(pair.surface[np.abs(pair.cutoffs_hz - pair.cutoff_hz).argmin()])
    mesh = ax.pcolormesh(pair.positions_ms, pair.scales_ms, surface, shading="nearest", cmap="viridis", vmin=0)
    taken = np.reshape([(c.position_ms, c.scale_ms) for c in pair.coefficients if c.channel == pair.channel], (-1, 2))
    ax.plot(*taken.T, "o", markerfacecolor="none", markeredgecolor=WARNING, markeredgewidth=1.3, clip_on=False)
    ax.set_title(f"Δ from 0 (dark) to {surface.max():.2f} (yellow)", fontsize="medium")
    corners = np.asarray(mesh.get_coordinates())
    return frame(ax, "position b (ms)", corners[..., 0], "scale a (ms)", corners[..., 1])


def pair_cutoff(pair: PairDecision, ax: Axes | None = None) -> Axes:
    """The best Δ of one coefficient at each low-pass cut-off that was tried. The dashed one was taken."""
    ax = axis(ax)
    best = np.nan_to_num(pair.surface).max(axis=(1, 2), initial=0)
    ax.plot(pair.cutoffs_hz, best, "o-", color=INK, markersize=3.5, linewidth=1)
    ax.axvline(pair.cutoff_hz, color=WARNING, linewidth=0.8, linestyle="--")
    return frame(ax, "cut-off f (Hz)", padded(pair.cutoffs_hz), "best Δ", [0, 1.15 * best.max(initial=0.1)])


def pair_histogram(pair: PairDecision, ax: Axes | None = None) -> Axes:
    """The histogram that was cut, with the cut and the erfc bound on its error."""
    ax = axis(ax)
    ax.fill_between(pair.edges, np.append(pair.counts, 0), step="post", color=GREY, linewidth=0)
    bound = "< 0.001" if pair.r_min < 1e-5 else f"= {100 * pair.r_min:.2g}"
    title = f"Δ = {pair.delta:.2f}, R_min {bound} %"
    if pair.cut is not None:
        ax.axvline(pair.cut, color=WARNING, linewidth=1.2)
    elif pair.units[0] == pair.units[1]:
        title = "one mode: left whole"
    else:
        title += ", no clear valley"
    ax.set_title(title, fontsize="medium")
    return frame(ax, "wavelet feature", pair.edges, "spikes", [0, 1.05 * pair.counts.max(initial=3)])
