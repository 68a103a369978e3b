"""What the exports for Tint and MClust share: names for their files, and the table that says which unit is where."""

import csv
import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from spikekit.core.files import write_csv
from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.core.words import counted
from spikekit.export.layout import BASE_NAME, SIGNATURE

log = logging.getLogger(__name__)


def file_names(names: Sequence[str]) -> list[str]:
    """Names that any file system takes, and that differ even where case is ignored."""
    safe = [re.sub(r"[^\w.-]", "-", name).lstrip(".")[:80] or BASE_NAME for name in names]
    distinct = len({name.casefold() for name in safe}) == len(safe)
    return safe if distinct else [f"{name}-{place}" for place, name in enumerate(safe)]


def stems(sorting: Sorting) -> list[str]:
    """For each file that was sorted, the name of its trial."""
    trials = list(dict.fromkeys(Path(path).with_suffix("") for path in sorting.source.paths))
    n_files = 1 + max((segment.file for segment in sorting.segments), default=0)
    return file_names([trial.name for trial in trials] if len(trials) == n_files else [BASE_NAME] * n_files)


def numbered(sorting: Sorting, group: int) -> list[tuple[int, Unit]]:
    """Both programs count the clusters of each tetrode from 1."""
    return list(enumerate((row for row in sorting.units if row.group == group), 1))


def write_table(path: Path, sorting: Sorting, places: Iterable[tuple[str, int, Unit]]) -> None:
    """`places` has the file, the cluster and the unit."""
    rows = [(name, n, row.unit, row.label, row.predicted_accuracy, "") for name, n, row in places]
    write_csv(path, ["file", "cluster", "unit", "label", "predicted_accuracy", SIGNATURE], rows)
    if others := sum(row.label != "single" for row in sorting.units):
        log.warning(
            "These files hold no labels, and %s not single: see %s, or drop them first with spikekit curate.",
            counted(others, "unit is", "units are"),
            path.name,
        )


def listed(path: Path) -> set[str]:
    """The files that an earlier export's table names. A lab's own cuts beside them are not ours to replace."""
    rows = csv.reader(path.read_text(encoding="utf-8", errors="replace").splitlines())
    return {path.name, *(row[0].removeprefix("'") for row in rows if row)}
