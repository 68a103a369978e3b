"""Text as people, Windows and spreadsheets save it: the one place for encodings, separators and decimal commas."""

import codecs
import csv
import json
import logging
import os
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, starmap, takewhile, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.parts.build import grouped, listed

logger = logging.getLogger(__name__)

Row = tuple[int, list[str]]
"""A line number, from 1, and the cells of that line."""

PER_SECOND = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "microsecond", "microseconds"), 1e6),
}
"""The units of time that a case-folded heading may name."""

_SAMPLE_ROWS = 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_PLAIN = {
    **str.maketrans("−–\xa0\u202f\u2009’", "--   '", "\u200b"),
    **{0xFEE0 + code: code for code in range(33, 127)},  # full-width forms
}
_NO_VALUE = re.compile(r"#?N/?A|#[A-Z/0]+[!?]|null|none|missing|\?+", re.IGNORECASE)
_USUAL_HEADING = re.compile(r"((spike|start)[ _]?)?(time|timestamp|sample|onset|start)s?([ _(\[]+\w{1,7}[)\]]?)?", re.I)
_SLIGHT = re.compile(r"[\s_]+|(?<![\d.])0+(?=\d)|\.0*$")
_BROKEN_ROW = re.compile(
    r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+(?<![^,;\t\n])"[^"\n]*+\n[^"]{0,2000}+(?<![,;\t\n])"(?![^,;\t\n]).*'
)
_UNIT = re.compile(r"[(\[]?([mµμun]?[sV]|sec|samples?|-?)[)\]]?")
_WORD = re.compile(r"\S+(?: [(\[]\S+)?")  # with its unit, as in "time (s)"
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. ']\d{3})+)(,\d+)?(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}


def read_text(path: str | os.PathLike[str], *, max_bytes: int = limits.MAX_TEXT_BYTES, quiet: bool = False) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with "\\n" line ends.

    A code page is warned of, unless `quiet`: for a header of which only the ASCII matters.
    """
    path = Path(path)
    try:
        limits.check(path.stat().st_size, max_bytes, f"The size of {path.name} in bytes", "check that it is the file")
        data = path.read_bytes()
    except OSError as error:
        raise SpikekitError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SpikekitError(f"{path.name} is a workbook or an archive, not text: save it as CSV or plain text.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise SpikekitError(f"{path.name} is binary, or damaged {encoding}: save it as UTF-8 text.") from None
        # Code pages cannot be told apart, but they agree on digits and separators.
        if not quiet:
            logger.warning("%s is not UTF-8: read as Windows-1252, so letters outside ASCII may be wrong.", path.name)
        text = data.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise SpikekitError(f"{path.name} is binary, not text: check that it is the right file.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    return "utf-8" if 8 * abs(even - odd) <= len(data[:4096]) else "utf-16-le" if odd > even else "utf-16-be"


def read_json(path: Path) -> Any:
    text = read_text(path, max_bytes=limits.MAX_HEADER_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise SpikekitError(f"{path} is not valid JSON ({error}): mend it there.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two values under one key, and drop the other in silence."""
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r:.40} comes twice")
    return content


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
        rows = _split(self.text, self.separator, self.name)
        return (row for row in rows if row[0] >= self.first_line and not _is_comment(row[1][0]))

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

    def mention_unused(self, *used: int | None) -> None:
        """Warn of the other columns that hold anything."""
        others = [c for c in range(self.n_columns) if c not in used]
        filled = {c for _, cells in self._full_rows() for c in others if cells[c]} if others else set()
        mention_unused(self.name, self.header, sorted(filled))

    def numeric_columns(self) -> list[int]:
        """The columns that hold any number, rather than remarks or nothing."""
        found: set[int] = set()
        for _, cells in self._full_rows():
            found.update(i for i, cell in enumerate(cells) if i not in found and _NUMBER.fullmatch(cell))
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
                    values.append(_number(cells[index], decimal))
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
            for cell in filter(_NUMBER.fullmatch, cells):
                marks = [mark for mark in ".," if _reads(cell, mark)]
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


def alike(names: Iterable[str]) -> Iterator[str]:
    """Sets of names that differ only in case, spaces, leading zeros or a full stop, in words."""
    for same in grouped(names, lambda name: _SLIGHT.sub("", name.casefold())).values():
        if len(same) > 1:
            yield " and ".join(map(repr, same))


def _plain(text: str) -> str:
    """One spelling for each letter and sign. A line break within a quoted cell becomes a space, keeping the count."""
    text = text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))
    return (
        _BROKEN_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
        if '"' in text
        else text
    )


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    """Every row of a small file of lists, titles too: for text in which commas never mark decimals."""
    name, text = Path(path).name, _plain(read_text(path, max_bytes=limits.MAX_HEADER_BYTES))
    return list(Table(name, text, _separator(text, name, 2)).rows())


def read_table(path: str | os.PathLike[str], *, n_columns: int | None = None) -> Table:
    """A table with any usual separator, below any title rows and with or without a header.

    Lines such as "12,5" with no header are one column or two: `n_columns`, the number expected, settles which.
    """
    name, text = Path(path).name, _plain(read_text(path))
    table = Table(name, text, _separator(text, name, n_columns))
    sample = list(islice(table.rows(), _SAMPLE_ROWS))
    if not sample:
        raise SpikekitError(f"{name} has no rows: check that it is the right file.")
    body = [row for row in sample if any(map(_NUMBER.fullmatch, row[1]))]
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
    above = list(takewhile(lambda row: row[0] < table.first_line, _split(table.text, table.separator, table.name)))
    while above:
        line, cells = above.pop()
        numeric, surplus = _numeric(cells), len(cells) - table.n_columns
        spoilt = surplus == 0 and (
            any(_NO_VALUE.fullmatch(cells[c]) for c in kinds)
            or (table.n_columns == 1 and above and re.search(r"\d[.,]\d", cells[0]))
            or (above and not words.isdisjoint(enumerate(cells)))
        )
        if _is_comment(cells[0]):
            cells = _split_comment(cells, table.separator)
            if len(cells) == table.n_columns and not table.header and not _numeric(cells):
                table = replace(table, header=tuple(cells))
        elif spoilt or (numeric & kinds and (surplus == 0 or 0 in numeric)):
            table = replace(table, first_line=line)  # a damaged first row is reported, never taken for a title
        elif above and len(above[-1][1]) == table.n_columns and all(map(_UNIT.fullmatch, cells)):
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


def unit_in(heading: str) -> str:
    """The last word of a heading such as "time (ms)" or "ch1_uV". "m V" is millivolts, not volts."""
    words = re.split(r"[\W_]+", heading.strip(" )]").casefold())
    return "".join(words[-2:]) if re.fullmatch(r"[mnuμ] [sv]", " ".join(words[-2:])) else words[-1]


def _separator(text: str, name: str, n_columns: int | None) -> str:
    """The separator of the rows; "\\n" for one column, and " " for any white space."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [line.strip(" ") for _, line in islice(_lines(text), _SAMPLE_ROWS) if not _is_comment(line)]
    lines = [re.sub(r",\s+", ", ", re.sub(r'"[^"]*"', '""', line)) for line in lines]
    body = lines[len(lines) // 2 :]
    headed = any("\t" in line.strip() for line in lines)  # tabs at the ends of lines alone separate nothing
    for separator in ";\t|" if headed else ";|":
        if 2 * sum(separator in line for line in body) > len(body):
            return separator
    lines, body = [line.strip() for line in lines], [line.strip() for line in body]
    if not any("," in line for line in lines[1:] or lines):
        spaced = [line for line in body if " " in line and not _THOUSANDS["."].fullmatch(line)]
        return " " if 2 * len(spaced) > len(body) else "\n"
    if not all(_COMMA_NUMBER.fullmatch(word) or "," not in word for line in body for word in line.split()):
        return ","
    if all(" " in line and not _COMMA_NUMBER.fullmatch(line) for line in body):
        return " " if all(_NUMBER.fullmatch(word) for line in body for word in line.split() if "," in word) else ","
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


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank, without holding a list of them all."""
    lines = enumerate((match[1] for match in re.finditer(r"(.*)\n?", text)), 1)
    return ((number, line) for number, line in lines if line.strip())


def _split(text: str, separator: str, name: str) -> Iterator[Row]:
    for number, line in _lines(text):
        if '"' not in line:
            cells = _WORD.findall(line) if separator == " " else line.split(separator)
        elif separator == "\n":
            cells = [line.strip().strip('"')]
        else:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise SpikekitError(f"Line {number} of {name} cannot be read ({error}): mend it.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is what spreadsheets and programs write for no value."""
    return not cell or bool(_NO_VALUE.fullmatch(cell))


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%", "sep=", "```")) and not _NO_VALUE.match(text)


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
    return frozenset(index for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell))


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _number(cell: str, decimal: str) -> float:
    if decimal == "," or " " in cell or "," in cell or "'" in cell:
        if _THOUSANDS[decimal].fullmatch(cell):
            cell = re.sub(rf"[^-\d{decimal}]", "", cell)
        elif decimal == "," and "." in cell:
            raise ValueError(cell)
    return float(cell.replace(decimal, "."))


def _reads(cell: str, decimal: str) -> bool:
    try:
        _number(cell, decimal)
    except ValueError:
        return False
    return True
