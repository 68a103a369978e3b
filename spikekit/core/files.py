"""Writing files so that nobody's work is lost, even in a crash, and tables that spreadsheets open safely."""

import csv
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spikekit.core.checksums import checksum, read_record, record_name, write_record
from spikekit.core.errors import SpikekitError

_PARTIAL, _READY = ".spikekit-partial", ".spikekit-ready"
_SIGNED_BYTES = 2**16
_CLOCK_STEP_S = 2.0  # the coarsest that a file system dates its files, which is FAT's
# The size of the plots of score and validate before they had checksums, as each format states it.
_EARLY_PLOTS = {".png": b"IHDR\0\0\x03\x8e\0\0\x02\x49", ".pdf": b"[ 0 0 504 324 ]", ".svg": b'"0 0 504 324"'}


def check_replaceable(path: Path, is_ours: Callable[[Path], bool], overwrite: bool = True) -> None:
    """The rule for every file that is written: it replaces only an unchanged one of its own kind, and only if asked.

    `is_ours` tells that kind by the content, so no name can lead to the loss of a result, a recording or a note.
    """
    with writing(path):
        if not path.exists():
            return
        if (sums := recorded(path.parent, path.name)) and path.is_file() and checksum(path) not in sums.values():
            raise changed_error(path)
        if not path.is_file() or (path.stat().st_size and not is_ours(path)):
            raise SpikekitError(
                f"{path} already exists and is not an earlier output of this kind, so it is never replaced, "
                "even with --overwrite: choose another name."
            )
    if not overwrite:
        raise SpikekitError(f"{path} already exists: choose another name, or add --overwrite (overwrite=True).")


def check_unchanged(folder: Path, marker: str, names: Iterable[str], advice: str = "") -> None:
    """Refuse to replace these files of a `staged_folder` if one is not as it was written.

    Where there is no record, a file counts as changed if it is newer than the marker.
    """
    sums, marked = recorded(folder, marker), newest(folder, marker)
    for name in sorted(names):
        if not (path := newest(folder, name)).exists():
            continue
        if sums is not None:
            changed = not path.is_file() or checksum(path) != sums.get(name)
        else:
            changed = marked.exists() and path.stat().st_mtime > marked.stat().st_mtime + _CLOCK_STEP_S
        if changed:
            raise changed_error(path, advice)


def recorded(folder: Path, output: str) -> dict[str, str] | None:
    """The checksums of the files that were written with the file or marker of this name, if they were kept."""
    return read_record(newest(folder, record_name(output)))


def changed_error(path: Path, advice: str = "") -> SpikekitError:
    return SpikekitError(
        f"{path} is not as spikekit wrote it, so it is never replaced, even with --overwrite: choose another name "
        f"with -o, or move that file away.{advice}"
    )


def signed(*words: str | bytes) -> Callable[[Path], bool]:
    """An `is_ours` for files that have all of these words near their start or their end."""

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            ends = file.read(_SIGNED_BYTES)
            file.seek(max(len(ends), path.stat().st_size - _SIGNED_BYTES))
            ends += file.read()
        return all((word.encode() if isinstance(word, str) else word) in ends for word in words)

    return is_ours


def is_plot(path: Path) -> bool:
    """An `is_ours` for pictures. Matplotlib signs the user's own too, so ours are known by their record."""
    if (size := _EARLY_PLOTS.get(path.suffix.lower())) is None:
        return False
    return recorded(path.parent, path.name) is not None or signed("Matplotlib", size)(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        raise SpikekitError(
            f"{path} cannot be written ({error.strerror or error}): check that the disk has room and no other program "
            "holds it, or choose another place with -o."
        ) from error


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A name to write under. The file becomes `path` once it is whole, and is removed if writing fails."""
    partial = path.with_name(f"{_PARTIAL}-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            _flush(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def staged_output(path: Path) -> Iterator[Path]:
    """A `staged_file` for the user, with the record by which `check_replaceable` will know whether it was changed."""
    record = path.with_name(record_name(path.name))
    with staged_file(record) as new_record, staged_file(path) as partial:
        yield partial
        write_record(new_record, {path.name: partial})
        record.unlink(missing_ok=True)  # after a crash, no record is better than that of the old file


@contextmanager
def staged_folder(folder: Path, marker: str, stale: Iterable[str] = ()) -> Iterator[Path]:
    """An empty folder to write files into. They replace their namesakes in `folder` once all are whole.

    `marker` is the file that makes the folder look finished: the old one goes first, and the new one comes last.
    `stale` names old files that go too. If the exchange is cut short, `newest` still finds every new file.
    The files' checksums are recorded, for `check_unchanged`.
    """
    partial = folder / _PARTIAL
    with writing(folder):
        _move_in(folder, marker, ())
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        try:
            yield partial
            write_record(partial / record_name(marker), {path.name: path for path in partial.iterdir()})
            for path in partial.iterdir():
                _flush(path)
            partial.replace(folder / _READY)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        _move_in(folder, marker, stale)


def newest(folder: Path, name: str) -> Path:
    """Where a file of `staged_folder` is, also after a crash."""
    waiting = folder / _READY / name
    return waiting if waiting.exists() else folder / name


def contents(folder: Path) -> set[str]:
    """The names in a folder, if it exists, but for our own work in progress and a file manager's litter."""
    names = {path.name for path in folder.iterdir()} if folder.exists() else set()
    return {name for name in names if not name.startswith(".spikekit-")} - {".DS_Store", "Thumbs.db", "desktop.ini"}


def _move_in(folder: Path, marker: str, stale: Iterable[str]) -> None:
    ready = folder / _READY
    if (ready / marker).exists():
        (folder / marker).unlink(missing_ok=True)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
            (folder / record_name(name)).unlink(missing_ok=True)
        for path in sorted(ready.iterdir(), key=lambda path: path.name == marker):
            path.replace(folder / path.name)
    with suppress(FileNotFoundError):
        ready.rmdir()


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], *, delimiter: str = ",") -> None:
    """UTF-8 text. NaN is an empty cell, and text that a spreadsheet would run as a formula gets a leading '."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value
