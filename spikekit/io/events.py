"""Tables of events: a time for each, or a start with a stop or a duration."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io.tables import PER_SECOND, Table, is_value, read_table
from spikekit.io.text import read_text

_FRAMES = {"frame", "frames"}
_SAMPLES = {"sample", "samples", *_FRAMES}
_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "stamp", "stamps"}
_ROLES = {
    "duration": {"duration", "durations", "dur"},
    "stop": {"stop", "stops", "end", "ends", "offset", "offsets"},
    "start": {"start", "starts", "onset", "onsets", "begin", "beginning"},
}
# These also name states and sizes, as in led_on and track_length, so they need more to speak for them.
_DOUBTFUL_ROLES = {"duration": {"length", "width"}, "stop": {"off", "to"}, "start": {"on", "from"}}
_EVENT_WORDS = {"stim", "stimulus", "stimulation", "pulse", "event", "artefact", "artifact", "in"}
_KNOWN = _TIME_WORDS.union(_EVENT_WORDS, _SAMPLES, PER_SECOND, *_ROLES.values(), *_DOUBTFUL_ROLES.values())
# Headings that run two words together, as starttime and tend do. "wavelength" and "trend" are not among them.
_JOINED = re.compile(
    r"(t|time|stim|pulse|event|trial|spike)?(start|onset|begin|stop|end|offset|duration|dur|width|length)?"
    r"(times?|timestamps?|samples?|frames?)?"
)
_OTHER_UNITS = re.compile(r"[nuμmck]m|[nuμm]?[vaw]|k?hz|px|pixels?|deg|degrees?|db|ticks?|x|y|z")
_AUDACITY_LABEL = re.compile(r"(-?\d+[.,]\d+)\t(-?\d+[.,]\d+)(?:\t(.*))?")
_AUDACITY_DECIMALS = 6


class Events(NamedTuple):
    """Starts and stops, (n, 2), in samples or else in seconds, and in words, where in the table they were."""

    spans: np.ndarray
    in_samples: bool
    columns: str


class _Column(NamedTuple):
    """What a heading says. It is `timed` if it has the word time or a unit of it, and `plain` with no unknown word."""

    place: int
    role: str | None
    doubtful: bool
    unit: str | None
    timed: bool
    plain: bool

    @property
    def merit(self) -> int:
        """As the column of starts; 0 if it cannot be that. Frames come last, since they may be a camera's."""
        if self.role not in (None, "start"):
            return 0
        if self.unit in _FRAMES:
            return 2 if self.role else 1
        if self.role:
            return 7 if self.timed or (self.plain and not self.doubtful) else 2 if self.doubtful else 5
        return (6 if self.plain else 4) if self.timed else 3 if self.unit else 0

    def ends(self, start: "_Column") -> bool:
        """Whether this can be the stop or the duration of those starts."""
        if self.role not in ("stop", "duration") or (self.unit in _FRAMES and start.unit not in _FRAMES):
            return False
        paired = self.role == "stop" and start.doubtful
        return not self.doubtful or self.timed or paired or (self.plain and (self.role == "duration" or start.plain))


def read_events(path: str | os.PathLike[str], rate_hz: float) -> Events:
    """From a table whose headings name its columns and may name their units, or from Audacity's labels."""
    if (labels := _audacity_labels(Path(path))) is not None:
        return Events(labels, False, "the starts and stops of Audacity's labels")
    table = read_table(path, n_columns=1)
    start, end = _choose(table)
    like = None if table.clock_times(start.place) is not None else start.unit
    starts = stops = _times(table, start, like, like, rate_hz)
    if end:
        stops = _times(table, end, end.unit or like, like, rate_hz) + (starts if end.role == "duration" else 0)
    spans = np.column_stack([starts, stops])
    # Two bare columns may also be an event's code and its time.
    if end and not table.header and np.any(np.diff(spans.ravel()) < 0):
        raise _unnamed(table)
    if (backwards := stops < starts).any():
        raise SpikekitError(
            f"Line {table.lines()[backwards.argmax()]} of {table.name} has a stop before its start: mend it."
        )
    table.mention_unused(start.place, end.place if end else None)
    names = [repr(table.header[c.place][:40]) if table.header else str(c.place + 1) for c in (start, end) if c]
    columns = f"column {names[0]}" + (f", with the {end.role}s in column {names[1]}" if end else "")
    return Events(spans, like in _SAMPLES, columns)


def _choose(table: Table) -> tuple[_Column, _Column | None]:
    """The column of starts, and that of stops or durations if there is one."""
    named = [column for place, heading in enumerate(table.header) if (column := _column(place, heading))]
    usable = [column for column in named if column.timed or table.n_columns == 1 or _holds_times(table, column)]
    if (start := max(usable, key=lambda column: column.merit, default=None)) and start.merit:
        ends = [column for column in usable if column.ends(start)]
        return start, max(ends, key=lambda c: (c.plain, not c.doubtful, c.role == "stop", c.timed), default=None)
    bare = _Column(0, "start", False, None, False, False)
    if table.n_columns == 1 and not table.header:
        return bare, None
    if table.n_columns == 1 and named and named[0].role != "duration":
        return named[0], None
    if table.n_columns == 2 and not table.header:
        return bare, bare._replace(place=1, role="stop")
    raise _unnamed(table)


def _unnamed(table: Table) -> SpikekitError:
    has = f"the headings {', '.join(table.header):.80}" if table.header else f"{table.n_columns} columns"
    return SpikekitError(
        f"{table.name} has {has}, and does not say which holds the times in seconds or samples: "
        "head it time_s, or head two start_s and stop_s."
    )


def _column(place: int, heading: str) -> _Column | None:
    """By whole words. None where the heading ends in the unit of something else, as offset_uv does."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", heading).casefold()
    words: list[str] = []
    for word in re.findall(r"[^\W_]+", re.sub(r"[hms]+(:[hms]+)+([.,]\w+)?", "time", spaced)):
        words += filter(None, joined.groups()) if (joined := _JOINED.fullmatch(word)) else [word]
    if len(words) > 1 and _OTHER_UNITS.fullmatch(words[-1]):
        return None
    # "min" and "h" are units only at the end: min_time is none.
    units = [w for w in words if w in _SAMPLES or (w in PER_SECOND and (PER_SECOND[w] >= 1 or w == words[-1]))]
    sure, doubtful = ([role for role, own in roles.items() if own & {*words}] for roles in (_ROLES, _DOUBTFUL_ROLES))
    if re.match(r"time (from|to|since) (?!(m?s|sec|seconds)$)", " ".join(words)):
        sure, doubtful = [], []  # time_from_start, time_to_peak
    unit = units[-1] if units else None
    timed = unit in PER_SECOND or not _TIME_WORDS.isdisjoint(words)
    role = next(iter(sure + doubtful), None)
    return _Column(place, role, bool(doubtful and not sure), unit, timed, _KNOWN.issuperset(words))


def _holds_times(table: Table, column: _Column) -> bool:
    """Not words, and not the 0 and 1 of a state such as led_on."""
    cells = table.column(column.place)
    is_state = {*cells} <= {"0", "1"} and (column.doubtful or not column.plain) and column.role != "duration"
    return not cells or (any(map(is_value, cells)) and not is_state)


def _times(table: Table, column: _Column, unit: str | None, like: str | None, rate_hz: float) -> np.ndarray:
    """A column in `unit`, as samples if `like` is such, else as seconds."""
    if (values := table.clock_times(column.place)) is None:
        values = table.times(column.place, in_samples=unit in _SAMPLES)
        if unit in _SAMPLES:
            return values if like in _SAMPLES else values / rate_hz
        values = values / PER_SECOND[unit or "s"]
    return values * (rate_hz if like in _SAMPLES else 1)


def _audacity_labels(path: Path) -> np.ndarray | None:
    """Lines of a start, a stop and any text, between tabs. A line that starts with a backslash holds frequencies."""
    rows = []
    for line in read_text(path, quiet=True).split("\n"):
        if line.strip() and not line.startswith("\\\t"):
            if not (label := _AUDACITY_LABEL.fullmatch(line)):
                return None
            worded = label[3] and not is_value(label[3].split("\t")[0])
            if not worded and len(re.split("[.,]", label[1])[1]) != _AUDACITY_DECIMALS:
                return None
            rows.append([float(cell.replace(",", ".")) for cell in label.groups()[:2]])
    spans = np.array(rows).reshape(-1, 2)
    return spans if len(spans) and np.all(spans[:, 0] <= spans[:, 1]) else None
