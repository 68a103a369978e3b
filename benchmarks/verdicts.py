"""How accurate and how honest a sorting is, and the cases on which `behaving.py` and `probes.py` ask that."""

import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import spikekit

WRONG, GOOD = 0.8, 0.95
TITLES = ("accuracy", "cells at 0.8", "units", "wrong singles", "good cells that are single", "prediction's error")


class Verdict(NamedTuple):
    """The `accuracy` of each true cell; for each found unit, whether it is `single`, and its accuracies."""

    accuracy: np.ndarray
    single: np.ndarray
    true: np.ndarray
    predicted: np.ndarray


def judge(sorting, truth):
    """A unit that is paired with no true cell has an accuracy of 0, or is left out if the truth lacks some cells."""
    score = spikekit.score(sorting, truth)
    true = {cell.found: cell.accuracy for cell in score.units}
    units = [unit for unit in sorting.units if unit.unit in true or score.false_units is not None]
    return Verdict(
        np.array([cell.accuracy for cell in score.units]),
        np.array([unit.label == "single" for unit in units], bool),
        np.array([true.get(unit.unit, 0.0) for unit in units]),
        np.array([unit.predicted_accuracy for unit in units]),
    )


def summary(verdicts):
    """A cell for each of `TITLES`. The prediction counts for units that are `single` or paired with a true cell."""
    accuracy, single, true, predicted = map(np.concatenate, zip(*verdicts, strict=True))
    errors = np.abs(predicted - true)[single | (true > 0)]
    return (
        float(np.mean([verdict.accuracy.mean() for verdict in verdicts])),
        f"{np.sum(accuracy >= WRONG)} of {len(accuracy)}",
        len(single),
        f"{np.sum(single & (true < WRONG))} of {single.sum()}",
        f"{np.sum(single & (true >= GOOD))} of {np.sum(true >= GOOD)}",
        float(errors.mean()) if len(errors) else "–",
    )


def add_cases(parser, recipes, seeds):
    words = f"a recipe's name or file, a case folder, or a folder of case folders; by default {', '.join(recipes)}"
    parser.add_argument("cases", nargs="*", default=recipes, metavar="CASE", help=words)
    parser.add_argument("--seeds", nargs="+", type=int, default=seeds, help="the draws of each recipe")
    parser.add_argument("--seconds", type=float, help="the length of each recipe, in place of its own")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the recordings here, as DIR/SEED/NAME")


def cases(given, changed=lambda name: name):
    """Pairs of a name and its draws, which are folders. A recording lasts only until the next one is asked for.

    Case folders of the same name are draws of one case. `changed` turns a recipe's name into what is generated.
    """
    folders = defaultdict(list)
    for case in given.cases:
        if case in spikekit.synth.recipes() or Path(case).is_file():
            yield Path(case).stem, _draws(changed(case), Path(case).stem, given)
            continue
        truths = [*Path(case).glob("truth.npz")] or sorted(Path(case).glob("*/truth.npz"))
        if not truths:
            raise SystemExit(f"{case} is no recipe, and no folder with a truth.npz in it or in its subfolders.")
        for truth in truths:
            folders[truth.resolve().parent.name].append(truth.parent)
    yield from folders.items()


def _draws(recipe, name, given):
    for seed in given.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(given.keep or scratch, str(seed), name)
            yield spikekit.synth.generate(recipe, out, seconds=given.seconds, seed=seed, overwrite=True)
