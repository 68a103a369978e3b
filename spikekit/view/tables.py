"""The table of units, and the list of what needs a human first. Bokeh writes cells as text, never as markup."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, CustomJS, DataTable, NumberFormatter, Select, StringFormatter, TableColumn

from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.core.words import rounded_down
from spikekit.plots.shapes import has_map
from spikekit.plots.style import TOO_FEW, own_colour, verdict
from spikekit.quality import Flag
from spikekit.view.flags import evidence, question, units_of

_ALL, _CELLS = "all labels", "all but noise"
_INKS = {"single": "#14632a", "multi": "#9a6700", "noise": "#7b8794", TOO_FEW: "#7b8794"}
_MARKED = ".slick-cell.selected { background: #cfe3fb !important; }"
_WRAPPED = ".slick-cell { white-space: normal !important; line-height: 15px !important; }"


class _Table:
    """Calls `on_rows` with the rows that the user selects, and not when the page selects them itself."""

    def __init__(self, name: str, columns: list[TableColumn], on_rows: Callable[[list[int]], None], **options: Any):
        self.source = ColumnDataSource({column.field: [] for column in columns})
        self._known: list[int] = []
        self.widget = DataTable(name=name, source=self.source, columns=columns, sizing_mode="stretch_both", **options)
        self.widget.update(index_position=None, reorderable=False, stylesheets=[*self.widget.stylesheets, _MARKED])
        # Bokeh draws a table again only if its number of rows has changed.
        self.source.js_on_change("data", CustomJS(args={"view": self.widget.view}, code="view.change.emit()"))

        def selected(attr: str, old: Any, new: Any) -> None:
            # While the page holds its changes back, this is called late: so it compares rows, and asks no flag.
            rows = list(self.source.selected.indices)
            if rows != self._known:
                self._known = rows
                if rows:
                    on_rows(rows)

        self.source.selected.on_change("indices", selected)

    def _select(self, rows: list[int]) -> None:
        self._known = list(rows)
        self.source.selected.indices = rows


class UnitTable(_Table):
    def __init__(self, sorting: Sorting, on_units: Callable[[list[int]], None], on_filter: Callable[[], None]) -> None:
        def number(field: str, title: str, form: str, width: int) -> TableColumn:
            formatter = NumberFormatter(format=form, text_align="right", nan_format="–")
            return TableColumn(field=field, title=title, width=width, formatter=formatter)

        def text(field: str, title: str, width: int, **style: Any) -> TableColumn:
            return TableColumn(field=field, title=title, width=width, formatter=StringFormatter(**style))

        self._mapped = any(map(has_map, sorting.groups))
        columns = [
            text("unit", "Unit", 38, text_color={"field": "colour"}, font_style="bold"),
            *[text("group", "Group", 44)] * (len(sorting.groups) > 1),
            *[number("depth", "µm", "0", 42)] * self._mapped,
            text("label", "Label", 52, text_color={"field": "ink"}),
            number("accuracy", "Accuracy", "0.00", 62),
            number("spikes", "Spikes", "0,0", 56),
            number("snr", "SNR", "0.0", 38),
            number("isi", "ISI %", "0.0", 42),
            text("why", "Why", 130),
        ]
        super().__init__("units", columns, lambda rows: on_units([self.ids[row] for row in rows]), row_height=22)
        self.ids: list[int] = []
        groups: Any = [("", "all groups"), *((str(i), f"group {group.name}") for i, group in enumerate(sorting.groups))]
        self.group = Select(name="group", options=groups, value="", sizing_mode="stretch_width")
        self.group.visible = len(sorting.groups) > 1
        self.label = Select(name="label", options=[_ALL, _CELLS, *_INKS], value=_ALL, sizing_mode="stretch_width")
        for select in (self.group, self.label):
            select.on_change("value", lambda attr, old, new: on_filter())

    def show(self, sorting: Sorting) -> None:
        label, group = self.label.value, self.group.value
        rows = [row for row in sorting.units if _has_label(row, label) and group in ("", str(row.group))]
        groups = [sorting.groups[row.group] for row in rows]
        self._select([])
        self.ids = [row.unit for row in rows]
        self.source.data = {
            "unit": self.ids,
            "colour": [own_colour(unit) for unit in self.ids],
            "group": [group.name for group in groups],
            "depth": np.array([row.y_um for row in rows]),
            "label": [verdict(row) for row in rows],
            "ink": [_INKS[verdict(row)] for row in rows],
            "accuracy": np.array([float(rounded_down(np.nan_to_num(row.predicted_accuracy))) for row in rows]),
            "spikes": [row.n_spikes for row in rows],
            "snr": np.array([row.snr for row in rows]),
            "isi": np.array([100 * row.isi_violations for row in rows]),
            "why": [row.reason for row in rows],
        }

    def mark(self, units: Sequence[int]) -> None:
        rows = [self.ids.index(unit) for unit in units if unit in self.ids]
        if set(rows) != set(self.source.selected.indices):
            self._select(rows)


def _has_label(row: Unit, wanted: str) -> bool:
    return wanted in (_ALL, verdict(row)) or (wanted == _CELLS and row.label != "noise")


class DoubtTable(_Table):
    def __init__(self, on_flag: Callable[[Flag], None]) -> None:
        columns = [TableColumn(field="what", width=125), TableColumn(field="evidence", width=310)]
        options = {"header_row": False, "row_height": 36, "stylesheets": [_WRAPPED], "sortable": False}
        super().__init__("flags", columns, lambda rows: on_flag(self.shown[rows[0]]) if self.shown else None, **options)
        self.shown: list[Flag] = []

    def show(self, flags: Sequence[Flag], among: Sequence[int]) -> None:
        self._select([])
        self.shown = [flag for flag in flags if set(units_of(flag)) & set(among)]
        self.source.data = {
            "what": list(map(question, self.shown)) or ["Nothing."],
            "evidence": list(map(evidence, self.shown)) or ["No merge or split suggests itself."],
        }

    def wait(self) -> None:
        self._select([])
        self.shown, self.source.data = [], {"what": ["Looking…"], "evidence": [""]}

    def mark(self, flag: Flag | None) -> None:
        self._select([self.shown.index(flag)] if flag in self.shown else [])
