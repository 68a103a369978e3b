"""Lines into cells, and what a cell holds: a number, a unit, a name or no value."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

from spikekit.core.errors import SpikekitError
from spikekit.io.parts.build import grouped

Row = tuple[int, list[str]]
"""A line number, from 1, and the cells of that line."""

PER_SECOND = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1 / 3600),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "usecs", "micros", "microsec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nsecs", "nanos", "nanosec", "nanosecond", "nanoseconds"), 1e9),
}
"""The units of time that a case-folded heading may name."""

NO_VALUE = re.compile(r"#?N/?A|#[A-Z/0]+[!?]|null|none|missing|\?+", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]\d(?:[.,]\d+)?)")
"""A time as a clock shows it: perhaps hours, then minutes and seconds."""
THOUSANDS = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}
_PLAIN = {
    **str.maketrans("−–\xa0\u202f\u2009’", "--   '", "\u200b"),
    **{0xFEE0 + code: code for code in range(33, 127)},  # full-width forms
}
_SLIGHT = re.compile(r"[\s_]+|(?<![\d.])0+(?=\d)|\.0*$")
_BROKEN_ROW = re.compile(
    r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+(?<![^,;\t\n])"[^"\n]*+\n[^"]{0,2000}+(?<![,;\t\n])"(?![^,;\t\n]).*'
)
_UNIT = re.compile(
    rf"[(\[][^\d]*[)\]]|[-#%]*|[kmµμun]?(v|m|hz|ohms?|Ω)|{'|'.join(PER_SECOND)}|samples?|frames?|a\.?u\.?"
    r"|[hm]+(:[ms]+)+(\.\w+)?",
    re.IGNORECASE,
)
_KIND = re.compile(r"counts?|index|number|no\.?|id|name|label|text|int|str", re.IGNORECASE)
_WORD = re.compile(r"\S+(?: [(\[]\S+)?")  # with its unit, as in "time (s)"


def plain(text: str) -> str:
    """One spelling for each letter and sign. A line break within a quoted cell becomes a space, keeping the count."""
    text = text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))
    return (
        _BROKEN_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
        if '"' in text
        else text
    )


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank, without holding a list of them all."""
    lines = enumerate((match[1] for match in re.finditer(r"(.*)\n?", text)), 1)
    return ((number, line) for number, line in lines if line.strip())


def split_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    for number, line in numbered_lines(text):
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
    return not cell or bool(NO_VALUE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time on a clock, rather than a word."""
    return bool(NUMBER.fullmatch(cell) or CLOCK.fullmatch(cell))


def are_units(cells: Iterable[str], *, under_header: bool) -> bool:
    """Whether a row gives units, as "s, µV, (index), -" does. Words such as "id" may also be the header itself."""
    return all(_UNIT.fullmatch(cell) or (under_header and _KIND.fullmatch(cell)) for cell in cells)


def is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%", "sep=", "```")) and not NO_VALUE.match(text)


def to_number(cell: str, decimal: str) -> float:
    if decimal == "," or " " in cell or "," in cell or "'" in cell:
        if THOUSANDS[decimal].fullmatch(cell):
            cell = re.sub(rf"[^-\d{decimal}]", "", cell)
        elif decimal == "," and "." in cell:
            raise ValueError(cell)
    return float(cell.replace(decimal, "."))


def reads_as_number(cell: str, decimal: str) -> bool:
    try:
        to_number(cell, decimal)
    except ValueError:
        return False
    return True


def unit_in(heading: str) -> str:
    """The last word of a heading such as "time (ms)" or "ch1_uV". "m V" is millivolts, not volts."""
    words = re.split(r"[\W_]+", heading.strip(" )]").casefold())
    return "".join(words[-2:]) if re.fullmatch(r"[mnuμ] [sv]", " ".join(words[-2:])) else words[-1]


def alike(names: Iterable[str]) -> Iterator[str]:
    """Sets of names that differ only in case, spaces, leading zeros or a full stop, in words."""
    for same in grouped(names, lambda name: _SLIGHT.sub("", name.casefold())).values():
        if len(same) > 1:
            yield " and ".join(map(repr, same))
