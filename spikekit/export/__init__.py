"""Results in the formats of other tools, and the way back from Phy."""

import os
from datetime import datetime
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Literal, get_args

from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting, as_sorting
from spikekit.export.layout import BASE_NAME, SIGNATURE
from spikekit.export.phy import read_phy

__all__ = ["read_phy", "register_sorter", "write"]

Format = Literal["phy", "nwb", "nix", "csv", "klusters", "cut", "mclust", "mat"]

# A format's module has `write(sorting, path)`. One that writes a folder also names its MARKER file and its FILES,
# and has `listed(marker)` if other programs make files of such names too.
# One that writes a file puts the SIGNATURE into it, or has `is_export(path)` to know it by.
_FOLDER_FORMATS = ("phy", "klusters", "cut", "mclust")
_EXTRAS = {"nwb": "pynwb", "nix": "nixio", "spikeinterface": "spikeinterface"}


def write(
    sorting: Sorting | str | os.PathLike[str],
    path: str | os.PathLike[str],
    to: Format = "phy",
    *,
    overwrite: bool = False,
    session_start: datetime | None = None,
) -> Path:
    """Export a sorting, whole or not at all, and return where it is.

    "phy", "klusters", "cut" and "mclust" are folders. The others are one file, named `spikes` if `path` is a folder.
    `overwrite` replaces an earlier export to the same format, and no other file.
    `session_start` dates an NWB file; without a time zone it is local time.
    """
    if to not in get_args(Format):
        raise SpikekitError(f"There is no export to {to!r}: choose one of {', '.join(get_args(Format))} with --to.")
    sorting = as_sorting(sorting)
    if not sorting.has_times and to not in ("csv", "mat"):
        raise SpikekitError(f"These spikes came without times, which {to} needs: export to csv, or sort with times_s.")
    if session_start is not None and (to != "nwb" or not isinstance(session_start, datetime)):
        raise SpikekitError(f'session_start is {session_start!r}: give a datetime, and only with to="nwb".')
    options = {"session_start": session_start} if session_start else {}
    module, path = _module(to), Path(path).expanduser()
    with files.writing(path):
        if to in _FOLDER_FORMATS:
            stale = _replaceable(path, module, overwrite)
            stage = files.staged_folder(path, module.MARKER, stale)
        else:
            path = path / f"{BASE_NAME}.{to}" if path.is_dir() else path
            files.check_replaceable(path, getattr(module, "is_export", files.signed(SIGNATURE)), overwrite)
            stage = files.staged_file(path)
        with stage as partial:
            module.write(sorting, partial, **options)
        if to == "phy":
            module.clear_cache(path)
    return path


def register_sorter() -> None:
    """Make SpikeInterface's `run_sorter("spikekit", recording)` work in this process."""
    _module("spikeinterface").register()


def _module(name: str) -> ModuleType:
    if package := _EXTRAS.get(name):
        try:
            import_module(package)
        except ImportError:
            raise SpikekitError(f"{package} is not installed, and this needs it: run pip install {package}.") from None
    return import_module(f"{__name__}.{name}")


def _replaceable(folder: Path, module: ModuleType, overwrite: bool) -> list[str]:
    """The files of an earlier export, which must not linger beside the new ones."""
    if folder.exists() and not folder.is_dir():
        raise SpikekitError(f"{folder} is a file, and this export is a folder: choose another name with -o.")
    present, marked = files.contents(folder), files.newest(folder, module.MARKER)
    clashing = sorted(name for name in present if any(fnmatch(name, pattern) for pattern in module.FILES))
    foreign = clashing
    if marked.is_file() and SIGNATURE.encode() in marked.read_bytes():
        foreign = sorted(set(clashing) - module.listed(marked)) if hasattr(module, "listed") else []
    if foreign:
        raise SpikekitError(
            f"{folder} holds a {foreign[0]} that spikekit did not export, and is never replaced: "
            "choose another folder with -o."
        )
    if present and not overwrite:
        raise SpikekitError(
            f"{folder} already exists and is not empty: choose another folder with -o, or add --overwrite "
            "(overwrite=True), which also discards any edits saved there."
        )
    return clashing
