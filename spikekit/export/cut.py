"""Axona's `.cut`: for each tetrode file, the cluster of each of its spikes. Tint keeps 0 for unassigned spikes."""

from pathlib import Path

import numpy as np

from spikekit.core.clock import segment_of
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group
from spikekit.export.tables import file_names, listed, numbered, stems, write_table
from spikekit.scoring.cuts import axona_times_s, was_reordered

__all__ = ["FILES", "MARKER", "listed", "may_be_edited", "write"]

MARKER = "spikekit-cuts.csv"
FILES = r"spikekit-cuts\.csv|.*\.cut"

_PER_LINE = 25
_NO_LIMITS = "    0" * 8  # an exact cut needs none of Tint's centres and bounds


def write(sorting: Sorting, folder: Path) -> None:
    if not sorting.precut:
        raise SpikekitError(
            "A .cut has no times: it labels the spikes of Axona's tetrode files, and this result is of a continuous "
            "trace. Sort those files (--snippets), or export to mclust or mat."
        )
    files, places = np.array([segment.file for segment in sorting.segments]), []
    for index, (group, tetrode) in enumerate(
        zip(sorting.groups, file_names([g.name for g in sorting.groups]), strict=True)
    ):
        units, clusters = numbered(sorting, index), np.zeros(len(group.spikes.clusters), int)
        for number, row in units:
            clusters[group.spikes.clusters == row.unit] = number
        for file, stem in enumerate(stems(sorting) if units else ()):
            own = clusters[files[segment_of(group.spikes.times, sorting.segments)] == file]
            name = f"{stem}_{tetrode}.cut"
            text = _text(stem, len(units) + 1, _in_file_order(own, sorting, group, file))
            (folder / name).write_bytes(text.encode("latin-1", "replace"))
            places += [(name, number, row) for number, row in units]
    write_table(folder / MARKER, sorting, places)


def may_be_edited(path: Path) -> bool:
    return path.name != MARKER


def _in_file_order(clusters: np.ndarray, sorting: Sorting, group: Group, file: int) -> np.ndarray:
    """A result holds spikes in order of time, which a damaged file may not."""
    if not was_reordered(sorting, group):
        return clusters
    trials = list(dict.fromkeys(Path(path).with_suffix("") for path in sorting.source.paths))
    source = Path(f"{trials[file]}.{group.name}") if file < len(trials) else Path()
    if not source.is_file() or len(times_s := axona_times_s(source)) != len(clusters):
        raise SpikekitError(
            f"The spikes of group {group.name} were not in order of time, so a .cut needs their Axona file: put it "
            "back where it was sorted, or export to mclust or mat."
        )
    return clusters[np.argsort(np.argsort(times_s, kind="stable"))]


def _text(stem: str, n_clusters: int, clusters: np.ndarray) -> str:
    lines = [f"n_clusters: {n_clusters}", "n_channels: 4", "n_params: 2", "times_used_in_Vt:" + "    0" * 4]
    for cluster in range(n_clusters):
        lines += [f" cluster: {cluster} center:{_NO_LIMITS}", f"{'min:':>19}{_NO_LIMITS}", f"{'max:':>19}{_NO_LIMITS}"]
    lines += ["", f"Exact_cut_for: {stem} spikes: {len(clusters)}"]
    cells = [f" {cluster:2d}" for cluster in clusters.tolist()]
    lines += ["".join(cells[first : first + _PER_LINE]) for first in range(0, len(cells), _PER_LINE)]
    return "\r\n".join(lines)
