"""Which files of an earlier export a new one may replace. The exports of early versions have no checksums."""

import filecmp
import re
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.export.layout import SIGNATURE


def earlier_files(folder: Path, module: ModuleType, overwrite: bool) -> list[str]:
    """The files of an earlier export, which must not linger beside the new ones."""
    if folder.exists() and not folder.is_dir():
        raise SpikekitError(f"{folder} is a file, and this export is a folder: choose another name with -o.")
    present, marker = files.contents(folder), files.newest(folder, module.MARKER)
    clashing = sorted(name for name in present if re.fullmatch(module.FILES, name, re.IGNORECASE))
    ours = set(files.recorded(folder, module.MARKER) or ())
    if not ours and marker.is_file() and files.signed(SIGNATURE)(marker):
        ours = module.listed(marker)
    files.check_unchanged(folder, module.MARKER, ours.intersection(clashing), getattr(module, "ADVICE", ""))
    if foreign := [name for name in clashing if name not in ours]:
        raise SpikekitError(
            f"{folder} holds a {foreign[0]} that spikekit did not export, and is never replaced: "
            "choose another folder with -o."
        )
    if present and not overwrite:
        raise SpikekitError(
            f"{folder} already exists and is not empty: choose another folder with -o, or add --overwrite "
            "(overwrite=True)."
        )
    return clashing


def check_unrecorded(module: ModuleType, old_and_new: Iterable[tuple[Path, Path]]) -> None:
    """Without a checksum, a file of the kind that people curate in gives way only to its equal."""
    for old, new in old_and_new:
        may_be_edited = hasattr(module, "may_be_edited") and old.exists() and module.may_be_edited(old)
        if may_be_edited and old.stat().st_size and not (new.exists() and filecmp.cmp(old, new, shallow=False)):
            raise SpikekitError(
                f"{old} differs from the new export, and has no checksum to show that nobody edited it, so it is never "
                "replaced: choose another name with -o, or delete the earlier export if you no longer need it."
            )
