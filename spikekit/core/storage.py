"""The result folder. docs/results.md describes its files."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from datetime import datetime
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spikekit._version import __version__
from spikekit.core import criteria, files, journal, overwriting, packing
from spikekit.core.contents import Contents
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Source
from spikekit.core.unit import Unit

FORMAT, FORMAT_VERSION = "spikekit-sorting", 3
INDEX, REPORT = "sorting.json", "report.html"
_TABLE, _DETAILS = "units.csv", "details.npz"
_COLUMNS = ("spike_times", "spike_clusters", "spike_groups")
_FILES = {INDEX, REPORT, _TABLE, _DETAILS, *(f"{name}.npy" for name in _COLUMNS)}
_KEY = "sorting"

C = TypeVar("C", bound=Contents)
T = TypeVar("T")


def check_output(folder: Path, overwrite: bool, source: Source, new: Contents | None = None) -> None:
    """Refuse a folder in which saving would replace a result unasked, or ever replace a file of someone else."""
    with files.writing(folder):
        if folder.exists() and not folder.is_dir():
            raise SpikekitError(f"{folder} is a file: give a new folder with -o (out=).")
        if any(folder.resolve() == (path if path.is_dir() else path.parent) for path in map(Path, source.paths)):
            raise SpikekitError(
                f"{folder} holds the recording, and is never written to: give a new folder with -o (out=)."
            )
        present, ours = files.contents(folder), _is_ours(files.newest(folder, INDEX))
        if ours:
            overwriting.check_result(folder, _FILES, new)
    if not ours and (foreign := sorted(name for name in present if name.lower() in _FILES)):
        raise SpikekitError(
            f"{folder} holds a {foreign[0]} that is not part of a spikekit result, and is never replaced: "
            "choose another folder with -o (out=)."
        )
    if (ours or present) and not overwrite:
        raise SpikekitError(
            f"{folder} already exists and holds {'a result' if ours else 'other files'}: choose another folder with "
            f"-o (out=), or add --overwrite (overwrite=True) to {'replace it' if ours else 'write beside them'}."
        )


def _is_ours(index: Path) -> bool:
    """Judged by its first line, so that a damaged result is still known as one."""
    if not index.is_file():
        return False
    with index.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(200)


def save(sorting: Contents, folder: Path, overwrite: bool) -> None:
    """Write the whole result, or leave the folder as it was. The report of an earlier result goes with it."""
    check_output(folder, overwrite, sorting.source, sorting)
    arrays: packing.Arrays = {}
    index = {"format": FORMAT, "format_version": FORMAT_VERSION, "spikekit_version": __version__}
    index |= _to_index(sorting, arrays)
    with files.staged_folder(folder, INDEX, stale=[REPORT]) as stage:
        for name in _COLUMNS:
            np.save(stage / f"{name}.npy", getattr(sorting, name), allow_pickle=False)
        packing.write_arrays(stage / _DETAILS, arrays)
        files.write_csv(stage / _TABLE, *unit_table(sorting))
        text = json.dumps(index, indent=1, allow_nan=False, ensure_ascii=False) + "\n"
        (stage / INDEX).write_bytes(text.encode("utf-8", "backslashreplace"))


def unit_table(sorting: Contents) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of `units.csv`."""
    lab = sorting.options.get("criteria")
    header = [f.name for f in fields(Unit)] + [criteria.COLUMN] * bool(lab)
    rows = (asdict(u) | {"group": sorting.groups[u.group].name} | criteria.column(u, lab) for u in sorting.units)
    return header, [list(row.values()) for row in rows]


def _to_index(sorting: Contents, arrays: packing.Arrays) -> dict[str, Any]:
    index = packing.pack(sorting, arrays, _KEY)
    del index["parameters"]["chunk_s"]  # it never changes the result
    index["pairs"] = []
    for number, group in enumerate(index["groups"]):
        del arrays[f"{_KEY}.groups.{number}.spikes.times"], arrays[f"{_KEY}.groups.{number}.spikes.clusters"]
        for pair in group["spikes"].pop("pairs"):
            index["pairs"].append({"group": number, **next(iter(pair["coefficients"]), {}), **pair})
    return index


def read(folder: str | os.PathLike[str], kind: type[C]) -> C:
    """The result in a folder, as an object of this class."""
    folder = Path(folder).expanduser()
    folder = folder.parent if folder.name == INDEX else folder
    index = _read_index(folder)
    times, clusters, owners = (_read_column(folder, f"{name}.npy") for name in _COLUMNS)
    with _reading(folder, _DETAILS) as path:
        arrays = packing.read_arrays(path)
    with _reading(folder, INDEX):
        if not len(times) == len(clusters) == len(owners):
            raise ValueError("the spike files differ in length")
        for number, group in enumerate(index["groups"]):
            key, rows = f"{_KEY}.groups.{number}.spikes", np.flatnonzero(owners == number)
            arrays[f"{key}.times"] = (times[rows] if index["segments"] else np.arange(len(rows))).astype(np.int64)
            arrays[f"{key}.clusters"] = clusters[rows].astype(np.int32)
            group["spikes"]["pairs"] = [pair for pair in index["pairs"] if pair["group"] == number]
        sorting: C = packing.unpack(kind, index, arrays, _KEY)
        if sorting.options.get(journal.UNFINISHED):
            sorting = journal.recovered(folder, sorting)
        _check_values(sorting)
        _check_agreement(sorting, folder)
    return sorting


def read_index_as(folder: Path, kind: type[T]) -> T:
    """A dataclass of those keys of `sorting.json` that it has as fields. No spikes are read."""
    folder = folder.parent if folder.name == INDEX else folder
    index = _read_index(folder)
    with _reading(folder, INDEX):
        part: T = packing.unpack(kind, index, {}, _KEY)
    return part


def _read_index(folder: Path) -> dict[str, Any]:
    if not folder.exists():
        raise SpikekitError(f"{folder} does not exist: check the path.")
    if not folder.is_dir() or not files.newest(folder, INDEX).exists():
        raise SpikekitError(
            f"{folder} is not a finished result, since it has no {INDEX}: give the folder that spikekit sort wrote, "
            "or run the sort again if it was stopped."
        )
    with _reading(folder, INDEX) as path:
        index = json.loads(path.read_bytes())
        if (version := index.get("format_version", 0)) > FORMAT_VERSION:
            raise SpikekitError(
                f"{folder} has format version {version}, newer than the {FORMAT_VERSION} that this spikekit reads: "
                "upgrade spikekit."
            )
        if index.get("format") != FORMAT or version < 1:
            raise ValueError("spikekit did not write it")
    return index


def _read_column(folder: Path, name: str) -> np.ndarray:
    with _reading(folder, name) as path, path.open("rb") as file:
        column = np.lib.format.read_array(file, allow_pickle=False)
        if column.ndim != 1 or column.dtype.kind not in "iu":
            raise ValueError("it is not a list of whole numbers")
        return column


@contextmanager
def _reading(folder: Path, name: str) -> Iterator[Path]:
    try:
        yield files.newest(folder, name)
    except SpikekitError:
        raise
    except packing.DAMAGE as error:
        cause = getattr(error, "strerror", None) or (f"{error} is missing" if isinstance(error, KeyError) else error)
        raise SpikekitError(
            f"The result in {folder} is damaged ({name}: {cause}): restore it from a copy, or sort again."
        ) from error


def _check_values(sorting: Contents) -> None:
    """What has the right type, and would still fail or mislead later, as after an edit by hand."""

    def require(good: bool, key: str, value: Any, wanted: str) -> None:
        if not good:
            raise ValueError(f"{key} is {value!r:.40}, not {wanted}")

    rate_hz, date = sorting.rate_hz, sorting.source.start_date
    require(0 < rate_hz < inf if rate_hz is not None else not sorting.segments, "rate_hz", rate_hz, "a rate above 0")
    for segment in sorting.segments:
        require(0 < segment.rate_hz < inf, "a segment's rate_hz", segment.rate_hz, "a rate above 0")
        require(0 <= segment.n_samples < 2**62, "a segment's n_samples", segment.n_samples, "a count")
        require(abs(segment.t_start_s) < inf, "a segment's t_start_s", segment.t_start_s, "a time")
    require(bool(sorting.groups), "groups", sorting.groups, "a list of groups")
    ids = sorting.unit_ids
    require(len(set(ids)) == len(ids), "the list of units", ids, "each unit once")
    for group in sorting.groups:
        require(
            len(group.channels) == len(group.channel_names),
            "channel_names",
            group.channel_names,
            "one for each channel",
        )
        untimed = not sorting.segments and np.isnan(group.duration_s)
        require(untimed or 0 <= group.duration_s < inf, "a group's duration_s", group.duration_s, "a duration")
    if date is not None:
        datetime.fromisoformat(date)


def _check_agreement(sorting: Contents, folder: Path) -> None:
    counts: Counter[tuple[int, int]] = Counter()
    for number, group in enumerate(sorting.groups):
        spikes = group.spikes
        if not len(spikes.times) == len(spikes.features) == len(spikes.amplitudes_uv):
            raise ValueError(f"the spike files and {_DETAILS} differ in length")
        units, sizes = np.unique(spikes.clusters[spikes.clusters != -1], return_counts=True)
        counts.update({(number, unit): size for unit, size in zip(units.tolist(), sizes.tolist(), strict=True)})
    if counts != Counter({(unit.group, unit.unit): unit.n_spikes for unit in sorting.units}):
        raise SpikekitError(
            f"spike_clusters.npy in {folder} was changed, and no longer fits its units: restore it, "
            "and make the edits with spikekit.curation.reassign."
        )
