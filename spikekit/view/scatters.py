"""The panels that show spikes as dots, and in which a lasso can be drawn."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from bokeh.events import SelectionGeometry
from bokeh.models import LassoSelectTool
from matplotlib.path import Path as Polygon

from spikekit.core.clock import segment_edges
from spikekit.core.result import Sorting
from spikekit.plots.style import amplitude_unit
from spikekit.quality.metrics import evenly
from spikekit.view.canvas import DARK, FAINT, SOFT, Canvas
from spikekit.view.choice import Choice

Lassoed = dict[int, np.ndarray]
"""For each unit, which of all its spikes are in the lasso."""

_MOST_DOTS, _MOST_OTHERS = 3000, 1500
_TILE = 0.94  # of its cell, which leaves a gap


class Scatter(ABC):
    """A sample of the spikes is drawn, but a lasso is applied to all of them."""

    def __init__(self, canvas: Canvas, on_lasso: Callable[["Scatter", np.ndarray], None]) -> None:
        self.canvas = canvas
        # The tool selects nothing itself: which spikes it holds is decided here, not in the browser.
        lasso = LassoSelectTool(renderers=[], continuous=False)
        canvas.plot.add_tools(lasso)
        canvas.plot.toolbar.active_drag = lasso

        def drawn(event: Any) -> None:
            if event.final and event.geometry["type"] == "poly" and len(event.geometry["x"]) > 2:
                on_lasso(self, np.column_stack([event.geometry["x"], event.geometry["y"]]))

        canvas.plot.on_event(SelectionGeometry, drawn)

    @abstractmethod
    def show(self, choice: Choice, lassoed: Lassoed) -> None: ...

    @abstractmethod
    def inside(self, choice: Choice, corners: np.ndarray) -> Lassoed: ...


def _samples(choice: Choice, units: list[int], lassoed: Lassoed) -> list[tuple[int, np.ndarray, int]]:
    """The unit, rows and shade of each cloud to draw: the small units on top, and then what is in the lasso."""
    most = _MOST_DOTS // len(units)
    clouds = [(unit, evenly(choice.rows[unit], most), choice.shades[unit]) for unit in units]
    clouds.sort(key=lambda cloud: -len(choice.rows[cloud[0]]))
    return clouds + [
        (unit, evenly(choice.rows[unit], most)[evenly(held, most)], DARK)
        for unit, held in lassoed.items()
        if unit in units
    ]


class Tiles(Scatter):
    """Each pair of some coordinates, in a tile of its own."""

    def __init__(self, name: str, on_lasso: Callable[[Scatter, np.ndarray], None]) -> None:
        super().__init__(Canvas(name), on_lasso)
        self._pairs: list[tuple[int, int]] = []
        self._corners: np.ndarray = np.zeros((0, 2))
        self._low = self._span = np.zeros(0)

    @abstractmethod
    def _values(self, choice: Choice, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _scale(
        self, choice: Choice, low: np.ndarray, high: np.ndarray
    ) -> tuple[list[str], np.ndarray, np.ndarray, str]:
        """The coordinates' names, the limits to give them, and a note on those limits."""

    def show(self, choice: Choice, lassoed: Lassoed) -> None:
        clouds = [(self._values(choice, rows), shade) for _, rows, shade in _samples(choice, choice.here, lassoed)]
        ends = np.vstack([np.quantile(values, [0.002, 0.998], axis=0) for values, shade in clouds if shade != DARK])
        self._pairs = list(combinations(range(ends.shape[1]), 2))
        if not self._pairs:
            self.canvas.clear("This needs two wires or more.")
            return
        names, self._low, high, note = self._scale(choice, ends.min(axis=0), ends.max(axis=0))
        self._span = np.maximum(high - self._low, 1e-30)
        row, column = np.divmod(np.arange(len(self._pairs)), 3)
        self._corners = np.column_stack([column, row[-1] - row])
        clouds.insert(0, (self._values(choice, evenly(np.flatnonzero(choice.space.nearby()), _MOST_OTHERS)), FAINT))
        placed: list[list[np.ndarray]] = [[] for _ in clouds]
        words = [(column.max() + _TILE, row[-1] + _TILE, SOFT, note, "top_right")]
        for tile, ((first, second), (x, y)) in enumerate(zip(self._pairs, self._corners, strict=True)):
            for parts, (values, _) in zip(placed, clouds, strict=True):
                points = self._placed(values, tile)
                parts.append(points[np.maximum(*np.abs(points - (x, y) - _TILE / 2).T) <= _TILE / 2])
            words += [
                (x + _TILE, y + 0.01, DARK, names[first], "bottom_right"),
                (x + 0.02, y + _TILE, DARK, names[second], "top_left"),
            ]
        self.canvas.lines([([x, x, x + _TILE], [y + _TILE, y, y], SOFT, 1, 1) for x, y in self._corners])
        dots = (np.vstack(parts) for parts in placed)
        self.canvas.spikes((own[:, 0], own[:, 1], shade) for own, (_, shade) in zip(dots, clouds, strict=True))
        self.canvas.words(words)
        self.canvas.frame((-0.01, column.max() + 1), (-0.01, row[-1] + 1))

    def _placed(self, values: np.ndarray, tile: int) -> np.ndarray:
        pair = list(self._pairs[tile])
        return self._corners[tile] + _TILE * (values[:, pair] - self._low[pair]) / self._span[pair]

    def inside(self, choice: Choice, corners: np.ndarray) -> Lassoed:
        if not self._pairs:
            return {}
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        tile = int(np.abs(self._corners + _TILE / 2 - middle).max(axis=1).argmin())
        points = {unit: self._placed(self._values(choice, choice.rows[unit]), tile) for unit in choice.here}
        return {unit: Polygon(corners).contains_points(own) for unit, own in points.items()}


class Peaks(Tiles):
    def _values(self, choice: Choice, rows: np.ndarray) -> np.ndarray:
        return choice.space.peaks_uv(rows)[:, choice.space.largest(4)]

    def _scale(
        self, choice: Choice, low: np.ndarray, high: np.ndarray
    ) -> tuple[list[str], np.ndarray, np.ndarray, str]:
        bottom, top = 1.15 * min(low.min(), 0), 1.15 * max(high.max(), 0)
        form = ".3g" if top < 10 else ".0f"
        note = f"{bottom:z{form}} to {top:{form}} {amplitude_unit(choice.sorting)}"
        names = [choice.group.channel_names[wire] for wire in choice.space.channels[choice.space.largest(4)]]
        return names, np.full(len(low), bottom), np.full(len(low), top), note


class Components(Tiles):
    def _values(self, choice: Choice, rows: np.ndarray) -> np.ndarray:
        return choice.space.components(rows)

    def _scale(
        self, choice: Choice, low: np.ndarray, high: np.ndarray
    ) -> tuple[list[str], np.ndarray, np.ndarray, str]:
        margin = 0.2 * (high - low) + 0.5
        return [f"PC {n + 1}" for n in range(len(low))], low - margin, high + margin, ""


class Amplitudes(Scatter):
    def __init__(self, sorting: Sorting, on_lasso: Callable[[Scatter, np.ndarray], None]) -> None:
        x_label = "recorded time (s)" if sorting.has_times else "row"
        super().__init__(Canvas("amplitudes", x_label, amplitude_unit(sorting)), on_lasso)
        self.per_step = sorting.rate_hz if sorting.has_times and sorting.rate_hz else 1.0

    def _points(self, choice: Choice, unit: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return choice.spikes[unit].times[rows] / self.per_step, choice.spikes[unit].amplitudes_uv[rows]

    def show(self, choice: Choice, lassoed: Lassoed) -> None:
        sorting = choice.sorting
        dots = [
            (*self._points(choice, unit, rows), shade) for unit, rows, shade in _samples(choice, choice.units, lassoed)
        ]
        top = 1.15 * max(np.quantile(y, 0.995) for _, y, shade in dots if shade != DARK)
        edges = segment_edges(sorting.segments) / self.per_step
        starts = edges[1:-1][np.diff([segment.file for segment in sorting.segments]) != 0]
        self.canvas.spikes(dots)
        self.canvas.lines([(starts[:, None], [0, top], SOFT, 1, 1)] if len(starts) else [])
        end = edges[-1] if sorting.has_times else len(choice.group.spikes.times)
        self.canvas.frame((-0.01 * end, 1.01 * end), (0, top))  # with room for a lasso round the first and the last

    def inside(self, choice: Choice, corners: np.ndarray) -> Lassoed:
        points = {unit: np.column_stack(self._points(choice, unit, rows)) for unit, rows in choice.rows.items()}
        return {unit: Polygon(corners).contains_points(own) for unit, own in points.items()}
