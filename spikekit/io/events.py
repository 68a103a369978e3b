"""Tables of events: a time for each, or a start with a stop or a duration."""

import os
import re

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io.tables import PER_SECOND, Table, read_table

_DURATIONS = re.compile(r"duration|\bdur\b|length|width")
_STOPS = re.compile(r"stop|offset|\b(stim|t)?end|^to\b|\boff\b")
_STARTS = (re.compile(r"start|onset|begin|from|\bon\b"), re.compile(r"time|sample|frame|^(t|s|sec|seconds|ms)\b"))
_SAMPLES = {"sample", "samples", "frame", "frames"}
_PER_SECOND = PER_SECOND | dict.fromkeys(("min", "minute", "minutes"), 1 / 60)


def read_events(path: str | os.PathLike[str], rate_hz: float) -> tuple[np.ndarray, bool]:
    """Starts and stops, (n, 2), and whether they are samples rather than seconds. Each heading may name its unit."""
    table = read_table(path, n_columns=1)
    header = [_words(cell) for cell in table.header]

    def column(pattern: re.Pattern[str], *taken: int | None) -> int | None:
        return next((i for i, cell in enumerate(header) if pattern.search(cell) and i not in taken), None)

    duration = column(_DURATIONS)
    stop = column(_STOPS, duration)
    ends = [i for i, cell in enumerate(header) if _DURATIONS.search(cell) or _STOPS.search(cell)]
    start = next((at for pattern in _STARTS if (at := column(pattern, *ends)) is not None), None)
    if start is None and table.n_columns == 1 and duration is None:
        start, stop = 0, None
    elif start is None and table.n_columns == 2 and not header:
        spans = np.column_stack([table.times(0), table.times(1)])
        # Two bare columns may also be an event's code and its time.
        if np.all(np.diff(spans.ravel()) >= 0):
            return spans, False
    if start is None:
        raise SpikekitError(
            f"{table.name} has {table.n_columns} columns, and does not say which holds the times: "
            "head it time_s, or head two start_s and stop_s."
        )
    unit = _unit(header[start] if header else "") or "s"
    starts = _times(table, start, unit, unit, rate_hz)
    end = stop if stop is not None else duration
    stops = starts if end is None else _times(table, end, _unit(header[end]) or unit, unit, rate_hz)
    stops = starts + stops if stop is None and end is not None else stops
    if (backwards := stops < starts).any():
        raise SpikekitError(
            f"Line {table.lines()[backwards.argmax()]} of {table.name} has a stop before its start: mend it."
        )
    table.mention_unused(start, end)
    return np.column_stack([starts, stops]), unit in _SAMPLES


def _words(heading: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold()).strip()


def _unit(heading: str) -> str | None:
    return next((word for word in heading.split()[::-1] if word in _PER_SECOND or word in _SAMPLES), None)


def _times(table: Table, column: int, unit: str, like: str, rate_hz: float) -> np.ndarray:
    """A column in `unit`, as samples if `like` is such, else as seconds."""
    values = table.times(column, in_samples=unit in _SAMPLES)
    if unit in _SAMPLES:
        return values if like in _SAMPLES else values / rate_hz
    return values / _PER_SECOND[unit] * (rate_hz if like in _SAMPLES else 1)
