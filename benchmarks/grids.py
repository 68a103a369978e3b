"""How the cost of a sort grows with a square array, for the same length and density of cells.

    python benchmarks/grids.py [SIDE ...] [--seconds 60] [--jobs 1]

Each sort is a whole process. A small array is first sorted untimed, so that compiling does not count.
"""

import tempfile
from pathlib import Path

import common
import numpy as np
import psutil
from processes import measure_sort

import spikekit
from spikekit import synth

PITCH_UM, CELLS_PER_SITE, BACKGROUND_PER_SITE = 30, 0.75, 6


def generate(side, seconds, folder):
    recipe = {
        "base": "probe32",
        "electrode": {"layout": "grid", "contacts": side**2, "pitch_um": PITCH_UM},
        "units": {"count": round(CELLS_PER_SITE * side**2)},
        "noise": {"background_cells": BACKGROUND_PER_SITE * side**2},
    }
    return synth.generate(recipe, folder, seconds=seconds, seed=1)


def children_s():
    """The CPU time of the processes that have ended; 0 on Windows and macOS."""
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def main():
    parser = common.parser(__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[8, 16], metavar="SIDE", help="sites along each edge")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=1)
    given, first_s = parser.parse_args(), None
    common.header("array", "cells", "accuracy", "CPU time (s)", "wall time (s)", "times the first", "peak memory (MB)")
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        measure_sort(generate(6, 3, Path(scratch, "warm")), out)
        for index, side in enumerate(given.sides):
            case, before_s = generate(side, given.seconds, Path(scratch, str(index))), children_s()
            wall_s, megabytes = measure_sort(case, out, "--jobs", given.jobs)
            cpu_s, first_s = children_s() - before_s, first_s or wall_s
            accuracies = [cell.accuracy for cell in spikekit.score(out, case).units]
            costs = f"{cpu_s:.1f}", f"{wall_s:.1f}", f"{wall_s / first_s:.2f}", f"{megabytes:.0f}"
            common.row(f"{side} × {side}", len(accuracies), float(np.mean(accuracies)), *costs)


if __name__ == "__main__":
    main()
