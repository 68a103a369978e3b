"""The rows of the table of units. Each cell has a value to sort by, and its text."""

import math
from collections.abc import Mapping
from typing import Any

from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.core.words import rounded_down
from spikekit.plots.shapes import has_map
from spikekit.plots.style import verdict

NONE = "–"
_HEADINGS = {
    "Unit": "",
    "Group": "",
    "µm": "The unit's place along the shank",
    "Label": "",
    "Acc.": "Predicted accuracy, from 0 to 1",
    "Spikes": "",
    "SNR": "The size of the mean spike, in SDs of the noise",
    "ISI %": "The share of intervals that break the refractory period",
    "Iso. D": "Isolation distance: higher is better. There is none for a unit with few spikes, or with most of them",
    "L-ratio": "L-ratio: lower is better",
}


def accuracy(row: Unit) -> str:
    return rounded_down(row.predicted_accuracy) if math.isfinite(row.predicted_accuracy) else NONE


def distance(row: Unit) -> str:
    return _number(row.isolation_distance, ".1f" if row.isolation_distance < 100 else ".0f")


def l_ratio(row: Unit) -> str:
    return "<0.001" if row.l_ratio < 0.001 else _number(row.l_ratio, ".3f" if row.l_ratio < 1 else ".1f")


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else NONE


def table(sorting: Sorting, colours: Mapping[int, str]) -> dict[str, Any]:
    absent = {"Group": len(sorting.groups) == 1, "µm": not any(map(has_map, sorting.groups))}
    headings = {name: meaning for name, meaning in _HEADINGS.items() if not absent.get(name)}
    rows = []
    for row in sorting.units:
        cells = {
            "Unit": (row.unit, str(row.unit)),
            "Group": (row.group, sorting.groups[row.group].name),
            "µm": (row.y_um, _number(row.y_um, ".0f")),
            "Label": (verdict(row), verdict(row)),
            "Acc.": (row.predicted_accuracy, accuracy(row)),
            "Spikes": (row.n_spikes, f"{row.n_spikes:,}"),
            "SNR": (row.snr, _number(row.snr, ".1f")),
            "ISI %": (row.isi_violations, _number(100 * row.isi_violations, ".1f")),
            "Iso. D": (row.isolation_distance, distance(row)),
            "L-ratio": (row.l_ratio, l_ratio(row)),
        }
        about = {"unit": row.unit, "group": row.group, "label": verdict(row), "colour": colours[row.unit]}
        rows.append(about | {"why": row.reason, "cells": {name: cells[name] for name in headings}})
    return {"headings": headings, "rows": rows, "groups": [group.name for group in sorting.groups]}
