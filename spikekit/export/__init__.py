"""Results in the formats of other tools, and the way back from Phy."""

import os
from collections.abc import Mapping
from datetime import datetime
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, get_args

from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting, as_sorting
from spikekit.export.layout import BASE_NAME
from spikekit.export.phy import read_phy
from spikekit.export.replacing import check_unrecorded, earlier_files

__all__ = ["read_phy", "register_sorter", "write"]

Format = Literal["phy", "nwb", "nix", "csv", "klusters", "cut", "mclust", "mat"]

# A format's module has `write(sorting, path)`. One that writes a folder also names its MARKER file, has a pattern
# for its FILES, and `listed(marker)` for those of an export without checksums. One that writes a file has
# `is_export(path)` to know it by. `may_be_edited(path)` tells the files whose content cannot show that they are ours.
_FOLDER_FORMATS = ("phy", "klusters", "cut", "mclust")
# Whoever gives such a name does not expect a folder for Phy.
_OTHER_SUFFIXES = (".cut", ".t", ".clu", ".res", ".h5", ".hdf5", ".npy", ".npz", ".tsv", ".txt", ".xlsx", ".json")
_EXTRAS = {"nwb": "pynwb", "nix": "nixio", "spikeinterface": "spikeinterface"}


def write(
    sorting: Sorting | str | os.PathLike[str],
    path: str | os.PathLike[str],
    to: Format | None = None,
    *,
    overwrite: bool = False,
    session_start: datetime | None = None,
    subject: str | Mapping[str, Any] | None = None,
    brain_region: str | Mapping[Any, str] | None = None,
) -> Path:
    """Export a sorting, whole or not at all, and return where it is.

    "phy", "klusters", "cut" and "mclust" are folders. The others are one file, named `spikes` if `path` is a folder.
    Without `to`, a name that ends in .nwb, .nix, .csv or .mat gives that format, and any other a folder for Phy.
    `overwrite` replaces an earlier export to the same format that nobody has changed, and no other file.
    `session_start` dates an NWB file; without a time zone it is local time. `subject` is its animal: a name,
    or a dict of `subject_id`, `species`, `sex`, `age` and the like. `brain_region` is one name for all wires, or a
    dict from the names of groups to theirs. Both default to what an NWB recording states.
    """
    to = _implied(Path(path)) if to is None else to
    if to not in get_args(Format):
        raise SpikekitError(f"There is no export to {to!r}: choose one of {', '.join(get_args(Format))} with --to.")
    sorting = as_sorting(sorting)
    if not sorting.has_times and to not in ("csv", "mat"):
        raise SpikekitError(f"These spikes came without times, which {to} needs: export to csv, or sort with times_s.")
    if session_start is not None and (to != "nwb" or not isinstance(session_start, datetime)):
        raise SpikekitError(f'session_start is {session_start!r}: give a datetime, and only with to="nwb".')
    given = {"session_start": session_start, "subject": subject, "brain_region": brain_region}
    if (options := {name: value for name, value in given.items() if value is not None}) and to != "nwb":
        raise SpikekitError(f"Only NWB holds a subject or a brain region: leave them out of an export to {to}.")
    module, path = _module(to), Path(path).expanduser()
    with files.writing(path):
        if to in _FOLDER_FORMATS:
            stale = earlier_files(path, module, overwrite)
            unrecorded = files.recorded(path, module.MARKER) is None
            with files.staged_folder(path, module.MARKER, stale) as stage:
                module.write(sorting, stage)
                check_unrecorded(module, [(path / name, stage / name) for name in stale if unrecorded])
        else:
            path = path / f"{BASE_NAME}.{to}" if path.is_dir() else path
            files.check_replaceable(path, module.is_export, overwrite)
            unrecorded = files.recorded(path.parent, path.name) is None
            with files.staged_output(path) as stage:
                module.write(sorting, stage, **options)
                check_unrecorded(module, [(path, stage)] * unrecorded)
        if to == "phy":
            module.clear_cache(path)
    return path


def _implied(path: Path) -> Format:
    if (suffix := path.suffix.lower()) in _OTHER_SUFFIXES:
        raise SpikekitError(
            f"No export is one {suffix} file: choose one of {', '.join(get_args(Format))} with --to (to=)."
        )
    return next((to for to in get_args(Format) if suffix == f".{to}" and to not in _FOLDER_FORMATS), "phy")


def register_sorter() -> None:
    """Make SpikeInterface's `run_sorter("spikekit", recording)`, and `load` of its folder, work in this process."""
    _module("spikeinterface").register()


def _module(name: str) -> ModuleType:
    if package := _EXTRAS.get(name):
        try:
            import_module(package)
        except ImportError:
            raise SpikekitError(f"{package} is not installed, and this needs it: run pip install {package}.") from None
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return list(__all__)
