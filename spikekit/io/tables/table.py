"""The columns of a table whose layout is known, as text or as numbers."""

import logging
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io.parts.build import listed
from spikekit.io.tables.cells import CLOCK, NUMBER, Row, is_comment, reads_as_number, split_rows, to_number

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    """A text table. `header` is empty where it has none. Columns are named by index, or by header in any case."""

    name: str
    text: str = field(repr=False)
    separator: str
    header: tuple[str, ...] = ()
    n_columns: int = 0
    first_line: int = 1

    def rows(self) -> Iterator[Row]:
        """The rows below the header, without empty ones and comments."""
        rows = split_rows(self.text, self.separator, self.name)
        return (row for row in rows if row[0] >= self.first_line and not is_comment(row[1][0]))

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has, whatever its case and punctuation."""
        header = [_key(cell) for cell in self.header]
        return next((header.index(_key(name)) for name in names if _key(name) in header), None)

    def column(self, column: int | str) -> list[str]:
        """One column as text."""
        index = self._index(column)
        return [cells[index] for _, cells in self._full_rows()]

    def lines(self) -> list[int]:
        """The line of each value that `column` and `numbers` give."""
        return [line for line, _ in self._full_rows()]

    def times(self, column: int, *, in_samples: bool = False) -> np.ndarray:
        """`numbers` that are finite, and whole if they count samples."""
        values = self.numbers(column)
        bad = ~np.isfinite(values)
        if in_samples:
            bad |= values != np.floor(values)
        if bad.any():
            row = int(bad.argmax())
            wanted = (
                "whole number of samples: if the column is in seconds, head it time_s"
                if in_samples
                else "time: mend it"
            )
            raise SpikekitError(
                f"Line {self.lines()[row]} of {self.name} has {self.column(column)[row]!r:.40}, which is no {wanted}."
            )
        return values

    def clock_times(self, column: int) -> np.ndarray | None:
        """Seconds from cells such as 01:02:03.5 or 02:03.5. None if the column holds no such cell."""
        if ":" not in self.text or not any(times := [CLOCK.fullmatch(cell) for cell in self.column(column)]):
            return None
        if not all(times):
            row = times.index(None)
            raise SpikekitError(
                f"Line {self.lines()[row]} of {self.name} has {self.column(column)[row]!r:.40} among times such as "
                "00:01:02.5: write them all alike."
            )
        parts = np.array([[float((n or "0").replace(",", ".")) for n in time.groups()] for time in times if time])
        in_hours = self.header and re.search(r"h:m+(?![m:])", self.header[column].casefold())
        return parts @ [3600, 60, 1] * (60 if in_hours else 1)

    def mention_unused(self, *used: int | None) -> None:
        """Warn of the other columns that hold anything."""
        others = [c for c in range(self.n_columns) if c not in used]
        filled = {c for _, cells in self._full_rows() for c in others if cells[c]} if others else set()
        mention_unused(self.name, self.header, sorted(filled))

    def numeric_columns(self) -> list[int]:
        """The columns that hold any number, rather than remarks or nothing."""
        found: set[int] = set()
        for _, cells in self._full_rows():
            found.update(i for i, cell in enumerate(cells) if i not in found and NUMBER.fullmatch(cell))
            if len(found) == self.n_columns:
                break
        return sorted(found)

    def numbers(self, column: int | str | list[int] | None = None) -> np.ndarray:
        """float64: one column, (rows,); or a list of them or all, (rows, columns)."""
        several = list(range(self.n_columns)) if column is None else column
        chosen = several if isinstance(several, list) else [self._index(several)]
        decimal, values = self._decimal(), array("d")
        for line, cells in self._full_rows():
            for index in chosen:
                try:
                    values.append(to_number(cells[index], decimal))
                except ValueError:
                    found = f"{cells[index][:40]!r}, not a number" if cells[index] else "empty"
                    raise SpikekitError(
                        f"Line {line} of {self.name}, column {index + 1}, is {found}: mend or remove that line."
                    ) from None
        return np.array(values).reshape(-1, len(chosen)) if isinstance(several, list) else np.array(values)

    def _index(self, column: int | str) -> int:
        index = self.find(column) if isinstance(column, str) else column
        if index is None or index >= self.n_columns:
            has = ", ".join(self.header) or f"{self.n_columns} and no header"
            raise SpikekitError(f"{self.name} has no column {column!r} (it has {has}): add it, under a header line.")
        return index

    def _full_rows(self) -> Iterator[Row]:
        for line, cells in self.rows():
            if len(cells) > self.n_columns:
                raise SpikekitError(
                    f"Line {line} of {self.name} has {len(cells)} cells, and the table {self.n_columns} columns: "
                    "mend that line, or separate the columns by semicolons if commas mark decimals."
                )
            if tuple(cells) != self.header:  # files that were joined repeat it
                yield line, cells + [""] * (self.n_columns - len(cells))

    def _decimal(self) -> str:
        """The decimal mark, from the first number that can be read only one way."""
        if "," not in self.text or (self.separator == "," and '"' not in self.text):
            return "."
        doubtful = None
        for line, cells in self.rows():
            for cell in filter(NUMBER.fullmatch, cells):
                marks = [mark for mark in ".," if reads_as_number(cell, mark)]
                if len(marks) == 1:
                    return marks[0]
                if marks and "," in cell:
                    doubtful = doubtful or (line, cell)
        if doubtful and self.separator != ";":  # spreadsheets write semicolons just where commas mark decimals
            raise SpikekitError(
                f"Line {doubtful[0]} of {self.name} has {doubtful[1]!r}, whose comma may mark decimals or thousands: "
                "save it with decimal points and no thousands separators."
            )
        return "," if doubtful else "."


def mention_unused(name: str, header: Sequence[str], columns: Sequence[int]) -> None:
    """No reader passes over a column without a word, since it may change what the others mean."""
    if columns:
        words = [repr(header[c][:40]) if c < len(header) and header[c] else str(c + 1) for c in columns]
        logger.warning("Not used in %s: column%s %s.", name, "s" * (len(words) > 1), listed(words))


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())
