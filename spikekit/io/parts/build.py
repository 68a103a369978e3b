"""Small helpers with which every format builds its result."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Reader, Recording, Source
from spikekit.core.snippets import Snippets

Data = TypeVar("Data", bound=Recording | Snippets)
Key = TypeVar("Key", bound=Hashable)
T = TypeVar("T")

_YEARS = range(1971, 2200)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WORDED_DATE = re.compile(rf"(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}}) +(\d\d?):?(\d\d?):?(\d\d?)", re.I)


def continuous(
    reader: Reader, segments: Sequence[Segment], names: Iterable[Any], calibrated: bool, **fields: Any
) -> Recording:
    """A recording at the rate of its longest segment. `read` fills in where it came from."""
    if not all(0 < segment.rate_hz < math.inf for segment in segments):
        raise SpikekitError("The file's header or time stamps give no sampling rate: it is damaged, so copy it again.")
    rate_hz = max(segments, key=lambda segment: segment.n_samples).rate_hz
    return Recording(
        reader, rate_hz, tuple(segments), tuple(map(str, names)), Source(""), calibrated=calibrated, **fields
    )


def noted(data: Data, *notes: str, **options: Any) -> Data:
    """With more notes for the user, and more of the options that open the same thing again."""
    source = data.source
    source = replace(source, notes=tuple(dict.fromkeys((*source.notes, *notes))), options={**source.options, **options})
    return replace(data, source=source)


def dated(data: Data, when: datetime | str | None, *, clock_s: float = 0.0) -> Data:
    """With the date at which its clock read `clock_s`. One that is absent, garbled or a placeholder is no fault."""
    when = _date(when) if isinstance(when, str) else when
    if not isinstance(when, datetime) or when.year not in _YEARS:
        return data
    return replace(data, source=replace(data.source, start_date=when.isoformat(), start_clock_s=float(clock_s)))


def _date(text: str) -> datetime | None:
    """From ISO 8601, or from day, English month, year and time, whatever the computer's language is."""
    if match := _WORDED_DATE.search(text):
        day, month, year, *time = match.groups()
        text = f"{year}-{_MONTHS.index(month.lower()) + 1:02}-{day:0>2}T{':'.join(f'{n:0>2}' for n in time)}"
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        return None


def grouped(items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    """The items that share each key, in the order met."""
    found: dict[Key, list[T]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return found


def groups_by_label(labels: Iterable[Any]) -> dict[str, tuple[int, ...]]:
    """Groups from one label a channel; None is no group."""
    found = grouped(enumerate(labels), lambda pair: pair[1])
    return {str(label): tuple(c for c, _ in pairs) for label, pairs in found.items() if label is not None}


def natural(name: Any) -> list[Any]:
    """A sort key that puts CSC2 before CSC10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,99})", str(name).casefold()))]


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Names for a one-line message."""
    words = [str(name) for name in names]
    return ", ".join(words if len(words) <= most else [*words[: most - 1], "…", words[-1]])
