"""Sorting accuracy under each network model, and with Poisson trains of the same cells and spike counts.

    python benchmarks/models.py [RECIPE ...] [--seeds 0 1 2] [--sorters spikekit mountainsort5]

Each figure is the mean over the seeds of the mean accuracy of the true units, with the worst seed in brackets.
"Colliding" is the share of true spikes within 1 ms of another unit's. MountainSort5 needs the `bench` extra.
"""

import tempfile
from pathlib import Path

import common
import numpy as np
from peers import run_peer

import spikekit
from spikekit import synth


def run(sorter, case, out):
    if sorter == "spikekit":
        return spikekit.score(spikekit.sort(case), case)
    run_peer(sorter, case, out)
    return spikekit.score(out, case)


def one_draw(recipe, seed, sorters):
    with tempfile.TemporaryDirectory() as scratch:
        case = synth.generate(recipe, Path(scratch, "case"), seed=seed)
        return [run(sorter, case, Path(scratch, sorter)) for sorter in sorters]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("recipes", nargs="*", default=["cbrd", "eci", "retina"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--sorters", nargs="+", default=["spikekit", "mountainsort5"])
    args = parser.parse_args()
    common.header("recipe", "trains", "colliding", *args.sorters)
    for name in args.recipes:
        for trains in ("model", "Poisson"):
            recipe = {"base": name, "activity": {"poisson_control": trains == "Poisson"}}
            draws = [one_draw(recipe, seed, args.sorters) for seed in args.seeds]
            colliding = np.mean([s.colliding.n_true / (s.colliding + s.isolated).n_true for s, *_ in draws])
            accuracies = np.array([[score.mean_accuracy for score in draw] for draw in draws])
            cells = [f"{column.mean():.3f} ({column.min():.3f})" for column in accuracies.T]
            common.row(name, trains, f"{colliding:.0%}", *cells)


if __name__ == "__main__":
    main()
