"""Tables as people and spreadsheets save them: the one place for separators, headers and decimal commas."""

from spikekit.io.tables.cells import PER_SECOND, alike, are_units, is_missing, is_value, unit_in
from spikekit.io.tables.layout import read_rows, read_table
from spikekit.io.tables.table import Table, mention_unused

__all__ = [
    "PER_SECOND",
    "Table",
    "alike",
    "are_units",
    "is_missing",
    "is_value",
    "mention_unused",
    "read_rows",
    "read_table",
    "unit_in",
]
