"""The metrics of a comparison, as numbers, text and a plot."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from math import isfinite, nan
from typing import TYPE_CHECKING, Any

import numpy as np

from spikekit.core.words import named
from spikekit.scoring.sources import UnitId

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Tally:
    """True spikes that were found and missed, and found spikes that are not true. A ratio of nothing is NaN."""

    hits: int = 0
    misses: int = 0
    false_spikes: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.hits + other.hits, self.misses + other.misses, self.false_spikes + other.false_spikes)

    def __sub__(self, other: "Tally") -> "Tally":
        return Tally(self.hits - other.hits, self.misses - other.misses, self.false_spikes - other.false_spikes)

    @property
    def n_true(self) -> int:
        return self.hits + self.misses

    @property
    def recall(self) -> float:
        return self._share(self.misses)

    @property
    def precision(self) -> float:
        return self._share(self.false_spikes)

    @property
    def accuracy(self) -> float:
        return self._share(self.misses + self.false_spikes)

    def _share(self, errors: int) -> float:
        return self.hits / (self.hits + errors) if self.hits + errors else nan

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"recall": self.recall, "precision": self.precision, "accuracy": self.accuracy}


@dataclass(frozen=True, kw_only=True)
class UnitScore:
    """A true unit, and the `found` unit paired with it, if any.

    `colliding` and `isolated` divide `spikes` by whether another true unit of the group fires within 1 ms. They
    are None without times. Beside a partial cut, `uncut` counts the spikes of `found` that the cut gives to no unit,
    and that `spikes` therefore leaves out. If `found` is `too_large` to be the cell whose core was cut, `accuracy`
    counts them against it.
    """

    unit: UnitId
    found: UnitId | None
    snr: float
    spikes: Tally
    colliding: Tally | None
    isolated: Tally | None
    uncut: int = 0
    too_large: bool = False

    @property
    def accuracy(self) -> float:
        return self.overlap if self.too_large else self.spikes.accuracy

    @property
    def overlap(self) -> float:
        """The accuracy if the `uncut` spikes count as false."""
        return (self.spikes + Tally(false_spikes=self.uncut)).accuracy


@dataclass(frozen=True, kw_only=True)
class Score:
    """What `spikekit.score` found. A metric that cannot be known is NaN or None.

    Attributes
    ----------
    units : each true unit.
    detection_recall, detection_precision : the shares of true and of found spikes that coincide, whatever their unit.
    false_units : found units that stand for no true one.
    split_units : true units that are spread over several found ones.
    merged_units : found units that hold several true ones.
    comparison : whether the other side is a lab's own cut. Then "true" means "of the cut", and accuracy is agreement.
    """

    units: tuple[UnitScore, ...]
    n_found_units: int
    detection_recall: float
    detection_precision: float
    false_units: tuple[UnitId, ...] | None
    split_units: tuple[UnitId, ...]
    merged_units: tuple[UnitId, ...]
    notes: tuple[str, ...] = ()
    comparison: bool = False

    @property
    def accuracies(self) -> np.ndarray:
        """The accuracy of each true unit, (units,); NaN for one that never fires."""
        return np.array([unit.accuracy for unit in self.units])

    @property
    def mean_accuracy(self) -> float:
        """The mean over the true units that fire."""
        return mean(self.accuracies)

    @property
    def colliding(self) -> Tally:
        """The colliding spikes of all true units."""
        return sum((unit.colliding or Tally() for unit in self.units), Tally())

    @property
    def isolated(self) -> Tally:
        """The isolated spikes of all true units."""
        return sum((unit.isolated or Tally() for unit in self.units), Tally())

    def to_dict(self) -> dict[str, Any]:
        """All metrics, fit for JSON: None stands for NaN."""
        units = [
            {"unit": unit.unit, "found": unit.found, "snr": unit.snr, "n_spikes": unit.spikes.n_true}
            | unit.spikes.to_dict()
            | {"accuracy": unit.accuracy}
            | ({"uncut": unit.uncut, "overlap": unit.overlap, "too_large": unit.too_large} if self.comparison else {})
            | {"colliding": unit.colliding and unit.colliding.to_dict()}
            | {"isolated": unit.isolated and unit.isolated.to_dict()}
            for unit in self.units
        ]
        head = {"format_version": FORMAT_VERSION, "mean_accuracy": self.mean_accuracy, "n_true_units": len(units)}
        tallies = {"colliding": self.colliding.to_dict(), "isolated": self.isolated.to_dict()}
        return json_safe(head | asdict(self) | {"units": units} | tallies)

    def __str__(self) -> str:
        if self.comparison:
            return self._compared()
        rows = [
            (
                unit.unit,
                unit.found,
                shown(unit.snr, 1),
                unit.spikes.n_true,
                unit.spikes.recall,
                unit.spikes.precision,
                unit.accuracy,
            )
            for unit in self.units
        ]
        kinds = {"false": self.false_units, "split": self.split_units, "merged": self.merged_units}
        lines = [
            text_table(("true unit", "found unit", "SNR", "spikes", "recall", "precision", "accuracy"), rows),
            "",
            f"Mean accuracy {shown(self.mean_accuracy)}: {(self.accuracies >= 0.8).sum()} of {len(self.units)} true "
            f"units at 0.8 or more, {self.n_found_units} found.",
            f"Detection: recall {shown(self.detection_recall)}, precision {shown(self.detection_precision)}.",
            "Units: " + ", ".join(_listed(kind, units) for kind, units in kinds.items()) + ".",
        ]
        if self.colliding.n_true + self.isolated.n_true:
            lines.append(
                f"Accuracy of {self.colliding.n_true:,} colliding spikes {shown(self.colliding.accuracy)}, "
                f"of {self.isolated.n_true:,} isolated ones {shown(self.isolated.accuracy)}."
            )
        return "\n".join([*lines, *self.notes])

    def _compared(self) -> str:
        header = ("cut unit", "closest", "spikes", "shared", "of other cut units", "agreement", "uncut", "overlap")
        rows = [
            (u.unit, u.found, u.spikes.n_true, u.spikes.hits, u.spikes.false_spikes, u.accuracy, u.uncut, u.overlap)
            for u in self.units
        ]
        kinds = [_listed("split", self.split_units, "cut"), _listed("merged", self.merged_units)]
        lines = [
            "This is a comparison of two sortings, not a test against truth: where they differ, either may be wrong.",
            "",
            text_table(header, rows),
            "",
            f"Mean agreement {shown(self.mean_accuracy)}: {(self.accuracies >= 0.8).sum()} of {len(self.units)} cut "
            f"units at 0.8 or more. Mean overlap {shown(mean(unit.overlap for unit in self.units))}.",
            f"Units: {', '.join(kinds)}.",
        ]
        if lumps := list(dict.fromkeys(unit.found for unit in self.units if unit.too_large)):
            lines.append(
                f"Too large for the cut to be the core of one cell: found {named('unit', lumps)}. There, agreement "
                "counts the uncut spikes too."
            )
        return "\n".join([*lines, *self.notes])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The accuracy of each true unit, with its recall, its precision and the accuracy of its colliding spikes."""
        ax, x = accuracy_axes(ax), np.arange(len(self.units))
        side, metric = ("cut", "agreement") if self.comparison else ("true", "accuracy")
        ax.bar(x, self.accuracies, color="0.82", label=metric)
        ax.plot(x - 0.2, [unit.spikes.recall for unit in self.units], "^", label="recall")
        ax.plot(x, [unit.spikes.precision for unit in self.units], "v", label="precision")
        if self.colliding.n_true:
            ax.plot(x + 0.2, [(unit.colliding or Tally()).accuracy for unit in self.units], "x", label="colliding")
        step = len(x) // 20 + 1
        ax.set_xticks(x[::step], [str(unit.unit) for unit in self.units[::step]], parse_math=False)
        ax.set(xlabel=f"{side} unit", title=f"Mean {metric} {shown(self.mean_accuracy)}")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, frameon=False)
        return ax


def accuracy_axes(ax: "Axes | None") -> "Axes":
    """The given axes or new ones, set up for shares of spikes."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    ax.set(ylim=(-0.03, 1.03), ylabel="share of spikes")
    return ax


def mean(values: Iterable[float]) -> float:
    """The mean of what is not NaN; NaN if nothing is."""
    known = [value for value in values if isfinite(value)]
    return float(np.mean(known)) if known else nan


def json_safe(value: Any) -> Any:
    """Nested dicts and lists, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value


def shown(value: Any, digits: int = 3) -> str:
    """A value for a table; a dash if it is unknown."""
    if isinstance(value, float):
        return f"{value:.{digits}f}" if isfinite(value) else "-"
    return "-" if value is None else str(value)


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[shown(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _listed(kind: str, units: tuple[UnitId, ...] | None, other: str = "true") -> str:
    if not units:
        return f"{'an unknown number' if units is None else 'none'} {kind}"
    side = other if kind == "split" else "found"
    return f"{len(units)} {kind} ({side} unit{'s' * (len(units) > 1)} {', '.join(map(str, units))})"
