"""MClust's `.t` files: for each unit a text header, then its times in tenths of a millisecond, big-endian."""

from pathlib import Path

import numpy as np

from spikekit.core.clock import clock_restarts
from spikekit.core.errors import SpikekitError
from spikekit.core.files import signed
from spikekit.core.result import Sorting
from spikekit.core.words import rounded_down
from spikekit.export.layout import SIGNATURE
from spikekit.export.tables import file_names, listed, numbered, stems, write_table
from spikekit.scoring.cuts import T_TICK_HZ

__all__ = ["FILES", "MARKER", "listed", "may_be_edited", "write"]

MARKER = "spikekit-t-files.csv"
FILES = r"spikekit-t-files\.csv|.*\.t(64)?"


def write(sorting: Sorting, folder: Path) -> None:
    """Times are on the recording's clock. Where each file starts it anew, each gets `.t` files of its own."""
    if min(segment.t_start_s for segment in sorting.segments) < 0:
        raise SpikekitError("The recording's clock starts below zero, which a .t file cannot hold: export to mat.")
    end_s = max(segment.t_start_s + segment.n_samples / segment.rate_hz for segment in sorting.segments)
    suffix, dtype = (".t", ">u4") if end_s * T_TICK_HZ < 2**32 - 1 else (".t64", ">u8")
    trials: dict[int | None, str] = {None: ""}
    if clock_restarts(sorting.segments):
        trials = {file: f"{stem}-" for file, stem in enumerate(stems(sorting))}
    places = []
    for index, tetrode in enumerate(
        file_names([f"TT{g.name}" if g.name.isdigit() else g.name for g in sorting.groups])
    ):
        for number, row in numbered(sorting, index):
            facts = f"unit {row.unit}, {row.label}, predicted accuracy {rounded_down(row.predicted_accuracy)}"
            header = f"%%BEGINHEADER\n% T-file\n% {SIGNATURE}: {facts}\n% Tenths of a millisecond\n%%ENDHEADER\n"
            for file, trial in trials.items():
                name = f"{trial}{tetrode}_{number:02d}{suffix}"
                ticks = np.rint(sorting.spike_train(row.unit, file=file) * T_TICK_HZ).astype(dtype)
                (folder / name).write_bytes(header.encode("ascii") + ticks.tobytes())
                places.append((name, number, row))
    write_table(folder / MARKER, sorting, places)


def may_be_edited(path: Path) -> bool:
    """MClust writes a header of its own."""
    return not signed(SIGNATURE)(path)
