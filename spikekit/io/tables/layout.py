"""Finds a table's separator, its header and its first row."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, starmap, takewhile, zip_longest
from pathlib import Path

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.tables.cells import (
    NO_VALUE,
    THOUSANDS,
    Row,
    are_units,
    is_comment,
    is_value,
    numbered_lines,
    plain,
    split_rows,
    unit_in,
)
from spikekit.io.tables.table import Table
from spikekit.io.text import read_text

_SAMPLE_ROWS = 500
_USUAL_HEADING = re.compile(r"((spike|start)[ _]?)?(time|timestamp|sample|onset|start)s?([ _(\[]+\w{1,7}[)\]]?)?", re.I)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+(:\d\d){0,2}|\d{1,3}([. ']\d{3})+)(,\d+)?(e[-+]?\d+)?", re.IGNORECASE)


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    """Every row of a small file of lists, titles too: for text in which commas never mark decimals."""
    name, text = Path(path).name, plain(read_text(path, max_bytes=limits.MAX_HEADER_BYTES))
    return list(Table(name, text, _separator(text, name, 2)).rows())


def read_table(path: str | os.PathLike[str], *, n_columns: int | None = None) -> Table:
    """A table with any usual separator, below any title rows and with or without a header.

    Lines such as "12,5" with no header are one column or two: `n_columns`, the number expected, settles which.
    """
    name, text = Path(path).name, plain(read_text(path))
    table = Table(name, text, _separator(text, name, n_columns))
    sample = list(islice(table.rows(), _SAMPLE_ROWS))
    if not sample:
        raise SpikekitError(f"{name} has no rows: check that it is the right file.")
    body = [row for row in sample if any(map(is_value, row[1]))]
    if not body:
        line, cells = max(sample, key=lambda row: len(row[1]))
        return replace(table, header=tuple(cells), n_columns=len(cells), first_line=line + 1)
    kinds = Counter(_numeric(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    usual = [row for row in body if _numeric(row[1]) == kinds]
    table = replace(table, first_line=usual[0][0], n_columns=max(len(cells) for _, cells in usual))
    words = {(c, cell) for _, cells in usual for c, cell in enumerate(cells) if cell and c not in kinds}
    return _with_header(table, kinds, words)


def _with_header(table: Table, kinds: frozenset[int], words: set[tuple[int, str]]) -> Table:
    """Look upward from the first usual row for the header. What lies above that, or is no row, is a title.

    Usual rows have numbers in the columns `kinds`. `words` are their other cells, each with its column.
    """
    above = list(takewhile(lambda row: row[0] < table.first_line, split_rows(table.text, table.separator, table.name)))
    while above:
        line, cells = above.pop()
        numeric, surplus = _numeric(cells), len(cells) - table.n_columns
        spoilt = surplus == 0 and (
            any(NO_VALUE.fullmatch(cells[c]) for c in kinds)
            or (table.n_columns == 1 and above and re.search(r"\d[.,]\d", cells[0]))
            or (above and not words.isdisjoint(enumerate(cells)))
        )
        if is_comment(cells[0]):
            cells = _split_comment(cells, table.separator)
            if len(cells) == table.n_columns and not table.header and not _numeric(cells):
                table = replace(table, header=tuple(cells))
        elif spoilt or (numeric & kinds and (surplus == 0 or 0 in numeric)):
            table = replace(table, first_line=line)  # a damaged first row is reported, never taken for a title
        elif (
            above
            and len(above[-1][1]) == table.n_columns
            and are_units(cells, under_header=_names_a_column(above[-1][1], table.n_columns))
        ):
            return replace(table, header=tuple(starmap(_with_unit, zip_longest(above[-1][1], cells, fillvalue=""))))
        elif (
            surplus == 0
            and above
            and _names_a_column(above[-1][1], table.n_columns) > _names_a_column(cells, table.n_columns)
        ):
            table = replace(table, first_line=line)
        elif surplus == 0 or (table.separator != " " and len(cells) > 1 and not numeric):
            return replace(table, header=tuple(cells), n_columns=len(cells), first_line=line + 1)
    return table


def _names_a_column(cells: Sequence[str], n_columns: int) -> bool:
    """Below such a row, one without numbers is damaged rather than the header."""
    return len(cells) == n_columns > 1 and any(map(_USUAL_HEADING.fullmatch, cells))


def _with_unit(heading: str, unit: str) -> str:
    """A heading, and the unit from the row below it."""
    unit = unit.strip("()[]-")
    return heading if not unit or unit_in(heading) == unit.casefold() else f"{heading} ({unit})"


def _separator(text: str, name: str, n_columns: int | None) -> str:
    """The separator of the rows; "\\n" for one column, and " " for any white space."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [line.strip(" ") for _, line in islice(numbered_lines(text), _SAMPLE_ROWS) if not is_comment(line)]
    lines = [re.sub(r",\s+", ", ", re.sub(r'"[^"]*"', '""', line)) for line in lines]
    body = lines[len(lines) // 2 :]
    headed = any("\t" in line.strip() for line in lines)  # tabs at the ends of lines alone separate nothing
    for separator in ";\t|" if headed else ";|":
        if 2 * sum(separator in line for line in body) > len(body):
            return separator
    lines, body = [line.strip() for line in lines], [line.strip() for line in body]
    if not any("," in line for line in lines[1:] or lines):
        spaced = [line for line in body if " " in line and not THOUSANDS["."].fullmatch(line)]
        return " " if 2 * len(spaced) > len(body) else "\n"
    if not all(_COMMA_NUMBER.fullmatch(word) or "," not in word for line in body for word in line.split()):
        return ","
    if all(" " in line and not _COMMA_NUMBER.fullmatch(line) for line in body):
        return " " if all(is_value(word) for line in body for word in line.split() if "," in word) else ","
    numbers = [line for line in lines if _COMMA_NUMBER.fullmatch(line)]
    if not numbers or not all(line in numbers for line in body if "," in line):
        return "," if any("," in line for line in body) else "\n"
    above = lines[: lines.index(numbers[0])]
    if any("," not in line or re.search(r",0\d", line) for line in numbers):
        return "\n"
    if above and "," in above[-1]:
        return ","
    if n_columns is None and not above:
        raise SpikekitError(
            f"{name} has lines such as {numbers[0]!r}, which may be one number with a decimal comma or two columns: "
            "add a header line that names the columns."
        )
    return "," if (n_columns or 1) > 1 else "\n"


def _split_comment(cells: list[str], separator: str) -> list[str]:
    """The cells of a commented header, as numpy.savetxt writes it."""
    first = cells[0].lstrip("#% ")
    return (
        []
        if first.startswith(("sep=", "```"))
        else cells[1:]
        if separator == " " and not first
        else [first, *cells[1:]]
    )


def _numeric(cells: Sequence[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if is_value(cell))
