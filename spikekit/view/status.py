"""The page's sentences: what an edit did, and what the keys will do next."""

import math
from collections.abc import Sequence

from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.core.words import counted, named
from spikekit.plots.style import verdict
from spikekit.quality import Flag
from spikekit.view import tables
from spikekit.view.choice import MOST_SHOWN
from spikekit.view.flags import evidence, question
from spikekit.view.marks import Marks

_NOTABLE = 0.02  # a smaller change of a neighbour's predicted accuracy is not worth a mention
_FIGURES = {
    "": verdict,
    "accuracy ": tables.accuracy,
    "isolation distance ": tables.distance,
    "L-ratio ": tables.l_ratio,
}


def prompt(sorting: Sorting, units: Sequence[int], marks: Marks | None, flag: Flag | None) -> str:
    """It is worked out from what is chosen now, so it never names what the keys no longer act on."""
    asked = f"{question(flag)} {evidence(flag)} " if flag else ""
    if marks:
        black = f"{int(marks.leaving.sum()):,} of the {counted(len(marks.leaving), 'spike')} of unit {marks.unit}"
        more = "" if flag else " Another lasso, or Clean (C), marks more."
        return f"{asked}Black marks {black}. Drop (Del) removes them, and Split (K) makes them a new unit.{more}"
    if not units:
        return "No unit is chosen: click one in the table."
    if flag and flag.remedy == "drop":
        return f"{asked}Drop (Del) removes only unit {flag.unit}."
    if len({sorting.unit(unit).group for unit in units}) > 1:
        return f"Drop (Del) removes {named('unit', units)}. They lie in different groups, so they cannot be merged."
    if len(units) > 1:
        drawn = f" The small panels show the first {MOST_SHOWN}." * (len(units) > MOST_SHOWN)
        return f"{asked}Merge (G) joins {named('unit', units)}, and Drop (Del) removes them all.{drawn}"
    return (
        f"{asked}To clean unit {units[0]}, drag a lasso round its core or its strays, or press Clean (C). "
        "Split (K) cuts it in two, and Drop (Del) removes all of it."
    )


def touched(before: Sorting, after: Sorting) -> list[int]:
    """The units of `after` that an edit gave other spikes, or else a label of the user's."""
    old, new = ({row.unit: row for row in sorting.units} for sorting in (before, after))
    ids = {unit for unit in old | new if unit not in old or unit not in new or old[unit].n_spikes != new[unit].n_spikes}
    ids = ids or {unit for unit in new if old[unit].reason != new[unit].reason or old[unit].label != new[unit].label}
    return sorted(ids & set(new))


def effects(before: Sorting, after: Sorting) -> str:
    """What an edit did to the figures of its own units, and to the predicted accuracy of others."""
    old, ids = {row.unit: row for row in before.units}, touched(before, after)
    sentences = [_change(old.get(unit), after.unit(unit)) for unit in ids]
    others = [
        f"unit {row.unit} {tables.accuracy(old[row.unit])} → {tables.accuracy(row)}"
        for row in after.units
        if row.unit not in ids and _notable(old[row.unit].predicted_accuracy, row.predicted_accuracy)
    ]
    return " ".join(sentences + [f"Accuracy of {', '.join(others)}."] * bool(others))


def _notable(old: float, new: float) -> bool:
    return abs(new - old) >= _NOTABLE or math.isnan(old) != math.isnan(new)


def _change(old: Unit | None, new: Unit) -> str:
    figures = (
        name + (f"{text(old)} → " if old and text(old) != text(new) else "") + text(new)
        for name, text in _FIGURES.items()
    )
    return f"Unit {new.unit}: {', '.join(figures)}."
