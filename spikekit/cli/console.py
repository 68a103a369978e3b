"""Writing to a terminal or a log. Results go to standard output, and progress and messages to standard error."""

import io
import logging
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from spikekit.core.progress import Progress

_LOG_EVERY_S = 10.0
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def tolerate_any_text() -> None:
    """A console with a small code page shows an escape for a letter that it lacks, rather than failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(*lines: object) -> None:
    """Plain text, so that no name is taken for markup or for a command to the terminal."""
    for line in lines:
        print(_CONTROL.sub("?", str(line)), flush=True)


def complain(line: str) -> None:
    print(_CONTROL.sub("?", line), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str] = ()) -> list[str]:
    """Lines of aligned columns, never wrapped or cut. Those named in `left` are text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    forms = [f"{'<' if name in left else '>'}{width}" for name, width in zip(header, widths, strict=True)]
    return ["  ".join(map(format, row, forms)).rstrip() for row in (header, *rows)]


class Warnings(logging.Handler):
    """Shows the library's log on whatever standard error is at the moment, which a progress bar replaces."""

    def emit(self, record: logging.LogRecord) -> None:
        complain(self.format(record))


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line for each stage, and one now and then within a long stage."""
    if not sys.stderr.isatty():
        yield _ProgressLines()
        return
    from rich import console, progress

    columns = (
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("Reading", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


class _ProgressLines:
    def __init__(self) -> None:
        self._stage, self._shown_s = "", 0.0

    def __call__(self, stage: str, done: float) -> None:
        if stage != self._stage or time.monotonic() - self._shown_s > _LOG_EVERY_S:
            self._stage, self._shown_s = stage, time.monotonic()
            complain(f"{done:4.0%} {stage}")
