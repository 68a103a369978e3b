"""The mean accuracy of the true units, for spikekit and for every peer that is installed.

    python benchmarks/accuracy.py [FOLDER ...] [--sorters spikekit patent mountainsort5 ...]

`patent` is spikekit's other method. A peer that fails on a draw scores 0 there, and is marked with *.
"""

import subprocess
import sys
import tempfile

import common
import numpy as np
import peers

import spikekit

METHODS = {"spikekit": "auto", "patent": "patent"}


def accuracy(sorter, case):
    """NaN if a peer failed. Peers run in a process of their own, which keeps their output and their crashes apart."""
    if sorter in METHODS:
        return spikekit.score(spikekit.sort(case, method=METHODS[sorter]), case).mean_accuracy
    with tempfile.TemporaryDirectory() as out:
        run = subprocess.run([sys.executable, peers.__file__, sorter, case, out], capture_output=True)
        if run.returncode:
            print(f"{sorter} failed on {case}: {run.stderr.decode(errors='replace')[-200:].strip()}", file=sys.stderr)
            return np.nan
        return spikekit.score(out, case).mean_accuracy


def main():
    parser = common.parser(__doc__)
    common.add_folders(parser)
    parser.add_argument("--sorters", nargs="+", default=[*METHODS, *peers.installed()])
    given = parser.parse_args()
    common.header("case", *given.sorters)
    means = []
    for name, draws in common.cases(given.folders):
        table = np.array([[accuracy(sorter, case) for sorter in given.sorters] for case in draws])
        means.append(np.nan_to_num(table).mean(axis=0))
        marks = np.where(np.isnan(table).any(axis=0), "*", "")
        common.row(name, *(f"{mean:.3f}{mark}" for mean, mark in zip(means[-1], marks, strict=True)))
    common.row("mean", *np.mean(means, axis=0))


if __name__ == "__main__":
    main()
