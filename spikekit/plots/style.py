"""What the pictures share: the axis, and the colour of each unit."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.curation.applying import BY_USER
from spikekit.quality import MIN_SPIKES

TOO_FEW = "too few"
VERDICTS = ("single", "multi", TOO_FEW, "noise")
INK, GREY, WARNING = "#1f2933", "#9aa5b1", "#c62828"
PALETTE = (
    *("#1f77b4", "#e8710a", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#a8a821", "#17becf", "#5254a3"),
    *("#e0ac00", "#00796b", "#ad1457", "#6b8eff", "#637939", "#ff7f6e", "#6a1b9a", "#4cc38a", "#b5835a", "#b8431a"),
)
_TOLD_APART = 0.36  # a distance in red, green and blue, each from 0 to 1; light blue and purple are 0.34 apart
# The places that an id may take round its point, in font sizes, the nearest first.
_STEPS = np.array([(r * np.cos(a), r * np.sin(a)) for r in np.arange(0, 9, 0.4) for a in np.arange(16) * np.pi / 8])
_NEEDS_A_LINE = 1.7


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


def padded(values: np.ndarray, share: float = 0.05) -> list[float]:
    """The range of the values, with a margin."""
    if not values.size:
        return []
    margin = share * float(np.ptp(values))
    return [float(values.min()) - margin, float(values.max()) + margin]


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    ax.plot(x, y, ".", color=colour, markersize=3 if len(x) > 600 else 4.2, markeredgewidth=0, alpha=0.65)


def decades(side: Axis) -> None:
    """Plain numbers at the powers of ten of a logarithmic axis."""
    side.set_major_locator(LogLocator(numticks=12))
    side.set_major_formatter(StrMethodFormatter("{x:,g}"))
    side.set_minor_locator(NullLocator())


def name_points(ax: Axes, points: Mapping[int, np.ndarray], *, beside: bool = False) -> None:
    """Write each unit's id on its point (2,), or `beside` it, once the axes have their limits.

    An id that would cover another moves to the nearest free place, and a line leads back to its point.
    """
    size = FontProperties().get_size_in_points() * ax.figure.dpi / 72  # in pixels, as are all the sizes below
    spots = {unit: ax.transData.transform(point) for unit, point in points.items()}
    spots = {unit: spot for unit, spot in spots.items() if ax.bbox.contains(*spot)}
    # Each row is the centre of a box that is taken, and half its width and height.
    taken = np.reshape([[*spot, 0.45 * size, 0.45 * size] for spot in spots.values() if beside], (-1, 4))
    backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.75 * (not beside), "linewidth": 0}
    for unit, spot in spots.items():
        half, places = size * np.array([0.36 * len(str(unit)) + 0.15, 0.62]), spot + size * _STEPS
        covers = (np.abs(places[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(axis=1)
        inside = ((places - half >= ax.bbox.min) & (places + half <= ax.bbox.max)).all(axis=1)
        best = int(np.argmax(inside & ~covers))
        taken = np.vstack([taken, [*places[best], *half]])
        x, y = ax.transData.inverted().transform(places[best])
        if np.linalg.norm(_STEPS[best]) > _NEEDS_A_LINE:
            ax.plot([points[unit][0], x], [points[unit][1], y], color=INK, linewidth=0.5, scalex=False, scaley=False)
        weight = "normal" if beside else "bold"
        ax.text(x, y, str(unit), color=INK, weight=weight, ha="center", va="center", bbox=backing, in_layout=False)


def find_group(sorting: Sorting, group: int | str) -> tuple[int, list[Unit]]:
    """The index and the units of a group that is given by its index or its name."""
    names = [g.name for g in sorting.groups]
    index = names.index(group) if isinstance(group, str) and group in names else group
    if isinstance(index, str) or index not in range(len(names)):
        raise SpikekitError(f"There is no group {group!r}: give an index below {len(names)}, or one of {names}.")
    return index, [row for row in sorting.units if row.group == index]


def colour_of(sorting: Sorting, unit: int) -> str:
    return GREY if sorting.unit(unit).label == "noise" else own_colour(unit)


def own_colour(unit: int) -> str:
    """A unit's id gives its colour, so that edits to others leave it alone."""
    return PALETTE[unit % len(PALETTE)]


def alike(first: str, second: str) -> bool:
    return bool(np.linalg.norm(np.diff(to_rgba_array([first, second]), axis=0)) < _TOLD_APART)


def verdict(row: Unit) -> str:
    """The label in words. A handful of spikes is not multi-unit activity, though it is stored under that label."""
    return TOO_FEW if row.label == "multi" and row.n_spikes < MIN_SPIKES and row.reason != BY_USER else row.label


def verdicts(rows: Iterable[Unit]) -> dict[str, int]:
    """How many units have each verdict that occurs, the best first."""
    counts = Counter(map(verdict, rows))
    return {name: counts[name] for name in VERDICTS if counts[name]}


def amplitude_unit(sorting: Sorting) -> str:
    return "µV" if sorting.calibrated else "counts"
