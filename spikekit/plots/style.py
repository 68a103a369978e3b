"""What the pictures share: the axis, and the colour of each unit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spikekit.core.result import Sorting

INK, GREY, WARNING = "#1f2933", "#9aa5b1", "#c62828"
PALETTE = (
    *("#1f77b4", "#e8710a", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#a8a821", "#17becf", "#393b79"),
    *("#e0ac00", "#00796b", "#ad1457", "#6b8eff", "#637939", "#ff7f6e", "#6a1b9a", "#4cc38a", "#b5835a", "#37647d"),
)


def axis(ax: Axes | None) -> Axes:
    """The given axis, or that of a new pyplot figure, with an open frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def frame(ax: Axes, x_label: str, x_values: np.ndarray | list, y_label: str, y_values: np.ndarray | list) -> Axes:
    """Name both axes, and fit each to its values with a few ticks."""
    for side, label, values, set_limits in (
        (ax.xaxis, x_label, x_values, ax.set_xlim),
        (ax.yaxis, y_label, y_values, ax.set_ylim),
    ):
        low, high = (float(np.min(values)), float(np.max(values))) if np.size(values) else (0.0, 1.0)
        set_limits((low, high) if high > low else (low - 1, high + 1))
        side.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
        side.set_label_text(label, parse_math=False)
    return ax


def padded(values: np.ndarray) -> list[float]:
    """The range of the values, with a margin."""
    if not values.size:
        return []
    margin = 0.05 * float(np.ptp(values))
    return [float(values.min()) - margin, float(values.max()) + margin]


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    ax.plot(x, y, ".", color=colour, markersize=3 if len(x) > 600 else 4.2, markeredgewidth=0, alpha=0.65)


def name_cloud(ax: Axes, points: np.ndarray, unit: int) -> None:
    """Write a unit's id in the middle of its points, (2, n)."""
    x, y = np.median(points, axis=1)
    backing = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
    ax.text(x, y, str(unit), color=INK, weight="bold", ha="center", va="center", bbox=backing, clip_on=True)


def colour_of(sorting: Sorting, unit: int) -> str:
    """Units take the palette's colours in turn within their group; noise is grey."""
    row = sorting.unit(unit)
    place = sum(other.group == row.group and other.unit < unit for other in sorting.units)
    return GREY if row.label == "noise" else PALETTE[place % len(PALETTE)]


def amplitude_unit(sorting: Sorting) -> str:
    return "µV" if sorting.calibrated else "counts"
