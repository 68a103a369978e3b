"""A table with a row for each spike."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spikekit.core.clock import segment_of, to_seconds
from spikekit.core.files import write_csv
from spikekit.core.result import Sorting

_ROWS_AT_ONCE = 100_000


def write(sorting: Sorting, path: Path) -> None:
    write_csv(path, _header(sorting.has_times), _rows(sorting))


def is_export(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(200).rstrip() in [",".join(_header(timed)).encode() for timed in (True, False)]


def may_be_edited(path: Path) -> bool:
    return True


def _header(timed: bool) -> list[str]:
    return ["unit", *(["time_s", "sample", "segment"] if timed else ["row"]), "group", "label"]


def _rows(sorting: Sorting) -> Iterator[tuple]:
    labels = {row.unit: row.label for row in sorting.units}
    for start in range(0, len(sorting.spike_times), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        samples, units = sorting.spike_times[part], sorting.spike_clusters[part].tolist()
        when = [samples]
        if sorting.has_times:
            when = [np.round(to_seconds(samples, sorting.segments), 7), samples, segment_of(samples, sorting.segments)]
        groups = (sorting.groups[index].name for index in sorting.spike_groups[part].tolist())
        yield from zip(units, *(column.tolist() for column in when), groups, map(labels.get, units), strict=True)
