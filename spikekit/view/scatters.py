"""The panels that show spikes as dots. A sample of the spikes is drawn, but a lasso is applied to all of them."""

from functools import cached_property

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.plots.clouds import N_WIRES, Space
from spikekit.plots.shapes import is_probe
from spikekit.plots.style import amplitude_unit
from spikekit.quality.metrics import evenly
from spikekit.sorting.auto.merging.profiles import rows_by_unit
from spikekit.view.choice import Choice, wire_name
from spikekit.view.drawing import FAINT, SOFT, Axis, Cloud, Drawing, Line
from spikekit.view.marks import Marks

MEASURES = {"peak": "Peak", "energy": "Energy", "component": "PC 1", "chosen": "PCs of chosen"}
_MOST_DOTS, _MOST_DOTS_IN_ALL = 5000, 50_000
_MOST_OVER_TIME = 6000
_TAILS = (0.002, 0.998)  # the spikes beyond these do not set the scale


class Clusters:
    """All units on the chosen units' wires, in every pair of some coordinates."""

    def __init__(self, choice: Choice, measure: str) -> None:
        self.choice, self.measure, spikes = choice, measure, choice.group.spikes
        self.one_wire = len(choice.group.channel_names) == 1
        own = [choice.rows[unit] for unit in choice.here]
        self.space = Space(
            spikes, own if _follows(choice, measure) else [np.arange(len(spikes.times))], choice.sorting.precut
        )
        self.view = self.view_of(choice, measure)

    @staticmethod
    def view_of(choice: Choice, measure: str) -> str:
        """What the coordinates depend on. A tetrode's stay put while its units are chosen in turn."""
        return f"{choice.index} {measure} {choice.here if _follows(choice, measure) else ''}"

    @cached_property
    def _places(self) -> np.ndarray:
        return self.space.largest(N_WIRES) if is_probe(self.choice.group) else np.arange(len(self.space.channels))

    @cached_property
    def _samples(self) -> dict[int, np.ndarray]:
        """The rows to draw of each unit, and under -1 of the spikes that are in none."""
        clusters, near = self.space.spikes.clusters, np.flatnonzero(self.space.nearby())
        rows = {unit: near[own] for unit, own in rows_by_unit(clusters[near]).items()}
        rows |= {unit: self.choice.rows[unit] for unit in self.choice.here} | {-1: near[clusters[near] < 0]}
        most = min(_MOST_DOTS, _MOST_DOTS_IN_ALL // len(rows) + 1)
        return {unit: evenly(own, most) for unit, own in rows.items() if len(own)}

    def _values(self, rows: np.ndarray) -> np.ndarray:
        space = self.space
        if self.measure == "chosen":
            return space.components(rows)
        if self.one_wire:
            return np.hstack([space.peaks_uv(rows), space.energies_uv(rows), space.components(rows)[:, :2]])
        measured = {"peak": space.peaks_uv, "energy": space.energies_uv, "component": space.wire_components_uv}
        return measured[self.measure](rows)[:, self._places]

    def _names(self, n_axes: int) -> list[str]:
        uv, components = amplitude_unit(self.choice.sorting), [f"PC {n + 1} (noise SD)" for n in range(n_axes)]
        if self.measure == "chosen":
            return components
        if self.one_wire:
            return [f"peak ({uv})", f"energy ({uv})", *components][:n_axes]
        group = self.choice.group
        noun = "site" if is_probe(group) else "wire"
        return [f"{noun} {wire_name(group, wire)} ({uv})" for wire in self.space.channels[self._places]]

    def drawing(self, choice: Choice) -> Drawing:
        """The busiest units come first, so that they hide no other."""
        sorting = choice.sorting
        order = sorted(self._samples, key=lambda unit: -sorting.unit(unit).n_spikes if unit >= 0 else -np.inf)
        clouds = [Cloud(unit, choice.colours.get(unit, FAINT), self._values(self._samples[unit])) for unit in order]
        if clouds[0].points.shape[1] < 2:
            return Drawing(note="These spikes have only one feature.")
        ends = []
        for cloud in clouds:
            if cloud.unit in choice.here if _follows(choice, self.measure) else cloud.unit >= 0:
                # Of an artefact only the middle is sure to be seen: its tails would squeeze the cells into a corner.
                wide = sorting.unit(cloud.unit).label != "noise" or _follows(choice, self.measure)
                ends.append(np.quantile(cloud.points, _TAILS if wide else (0.25, 0.75), axis=0))
        low, high = np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))
        if self.measure != "chosen":
            low = np.minimum(low, 0)
        margin = (0.25 if _follows(choice, self.measure) else 0.06) * np.where(high > low, high - low, 1.0)
        low, high = np.where(low == 0, 0, low - margin), high + margin
        axes = [Axis(*axis) for axis in zip(self._names(len(low)), low, high, strict=True)]
        return Drawing(axes=axes, clouds=clouds, view=self.view)

    def points(self, choice: Choice, pair: list[int]) -> dict[int, np.ndarray]:
        """All spikes of each chosen unit in one tile, (spikes, 2)."""
        return {unit: self._values(choice.rows[unit])[:, pair] for unit in choice.here}

    def marked(self, choice: Choice, marks: Marks) -> np.ndarray | None:
        if marks.unit not in choice.here:
            return None
        drawn = self._samples[marks.unit]
        return self._values(drawn[marks.leaving[np.searchsorted(choice.rows[marks.unit], drawn)]])


def _follows(choice: Choice, measure: str) -> bool:
    return measure == "chosen" or is_probe(choice.group)


def measures_of(choice: Choice) -> dict[str, str]:
    """A single wire has no pairs of wires, so its measures are drawn against each other."""
    if len(choice.group.channel_names) > 1:
        return MEASURES
    return {"peak": "Peak, energy and PCs", "chosen": MEASURES["chosen"]}


class Amplitudes:
    """The size of the chosen units' spikes through the recording. `per_step` is the samples in a unit of its x."""

    def __init__(self, choice: Choice) -> None:
        sorting = choice.sorting
        self.per_step = sorting.rate_hz if sorting.has_times and sorting.rate_hz else 1.0

    def _values(self, choice: Choice, unit: int, rows: np.ndarray) -> np.ndarray:
        spikes = choice.spikes[unit]
        return np.column_stack([spikes.times[rows] / self.per_step, spikes.amplitudes_uv[rows]])

    def drawing(self, choice: Choice) -> Drawing:
        sorting, most = choice.sorting, _MOST_OVER_TIME // len(choice.units)
        clouds = [
            Cloud(unit, choice.colours[unit], self._values(choice, unit, evenly(choice.rows[unit], most)))
            for unit in sorted(choice.units, key=lambda unit: -len(choice.rows[unit]))
        ]
        top = 1.15 * max(np.quantile(cloud.points[:, 1], _TAILS[1]) for cloud in clouds)
        edges = segment_edges(sorting.segments) / self.per_step
        starts = edges[1:-1][np.diff([segment.file for segment in sorting.segments]) != 0]
        end = edges[-1] if sorting.has_times else len(choice.group.spikes.times)
        # The margin leaves room for a lasso round the first and the last spike.
        time = Axis("recorded time (s)" if sorting.has_times else "row", -0.01 * end, 1.01 * end)
        lines = [Line(starts[:, None], [0, top], SOFT, 1)] if len(starts) else []
        axes = [time, Axis(amplitude_unit(sorting), 0, top)]
        return Drawing(axes=axes, clouds=clouds, lines=lines, view=str(choice.units))

    def points(self, choice: Choice, pair: list[int]) -> dict[int, np.ndarray]:
        return {unit: self._values(choice, unit, rows) for unit, rows in choice.rows.items()}

    def marked(self, choice: Choice, marks: Marks) -> np.ndarray:
        most = _MOST_OVER_TIME // len(choice.units)
        return self._values(choice, marks.unit, evenly(choice.rows[marks.unit], most)[evenly(marks.leaving, most)])
