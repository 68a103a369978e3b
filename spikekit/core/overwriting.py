"""What forbids a new result to take an earlier one's place: files that were changed, and curation."""

import csv
import hashlib
import json
import math
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core import files, packing
from spikekit.core.contents import Contents
from spikekit.core.errors import SpikekitError
from spikekit.core.words import counted

INDEX, REPORT, TABLE = "sorting.json", "report.html", "units.csv"
_CLUSTERS = "spike_clusters.npy"
_is_report = files.signed('<meta name="generator" content="spikekit')


def edits_beside(result: Path) -> Path:
    """Where the page keeps the edits of a result folder unless the user says otherwise."""
    result = result.resolve()
    return result.with_name(f"{result.name}-edits.json")


def is_same_result(result: Path, out: Path) -> bool:
    """Whether `out` is the folder of a result that exists, however either is spelt."""
    result, out = result.expanduser(), out.expanduser()
    return out.exists() and out.samefile(result if result.is_dir() else result.parent)


def spikes_checksum(sorting: Contents) -> str:
    """What ties a file of edits to the spikes that they were made on."""
    digest = hashlib.sha256()
    for group in sorting.groups:
        digest.update(np.ascontiguousarray(group.spikes.times, "<i8").data)
        digest.update(np.ascontiguousarray(group.spikes.clusters, "<i4").data)
    return digest.hexdigest()


def check_result(folder: Path, names: Collection[str], new: Contents | None) -> None:
    """Refuse to replace the result in `folder`, whose files may have these `names`, if someone's work would be lost.

    `new` is the result that is to be saved, or None for a sort that has yet to run.
    """
    index = _json(files.newest(folder, INDEX))
    if isinstance(edits := index.get("edits"), list) and edits and not (new and new.edits):
        raise SpikekitError(
            f"{folder} holds a curated result ({counted(len(edits), 'edit')}), which is never replaced by one without "
            "edits: choose another folder with -o (out=), or delete it if you no longer need it."
        )
    pending = _json(path := edits_beside(folder))
    if pending.get("edits") and not (new and pending.get("result") == spikes_checksum(new)):
        raise SpikekitError(
            f"{path} holds edits made in spikekit view, which would not fit a new result in {folder}: choose another "
            "folder with -o (out=), or save them with spikekit curate --edits and move that file away."
        )
    files.check_unchanged(folder, INDEX, [name for name in names if name != REPORT])
    if files.recorded(folder, INDEX) is None:
        for name, fits in ((TABLE, _table_fits), (_CLUSTERS, _clusters_fit)):
            if (path := files.newest(folder, name)).exists() and not _passes(fits, path, index):
                raise files.changed_error(path)
    files.check_replaceable(folder / REPORT, _is_report)


def _json(path: Path) -> dict[str, Any]:
    with suppress(*packing.DAMAGE):
        return dict(json.loads(path.read_bytes()))
    return {}


def _passes(fits: Any, path: Path, index: dict[str, Any]) -> bool:
    """A result without checksums states its units twice over, so a change to either file shows."""
    with suppress(csv.Error, *packing.DAMAGE):
        return bool(fits(path, index))
    return False


def _table_fits(path: Path, index: dict[str, Any]) -> bool:
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    units = [unit | {"group": index["groups"][unit["group"]]["name"]} for unit in index["units"]]
    return all(_same(cell, unit[key]) for row, unit in zip(rows, units, strict=True) for key, cell in row.items())


def _same(cell: str, value: Any) -> bool:
    if isinstance(value, float):
        return math.isclose(float(cell), value, rel_tol=1e-6)  # single precision is printed in fewer digits
    return cell == "" if value is None else cell in (str(value), f"'{value}")


def _clusters_fit(path: Path, index: dict[str, Any]) -> bool:
    clusters = np.load(path, allow_pickle=False)
    return Counter(clusters[clusters >= 0].tolist()) == {unit["unit"]: unit["n_spikes"] for unit in index["units"]}
