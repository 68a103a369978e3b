"""Predicted against true accuracy, and what the labels are worth.

    python benchmarks/calibration.py [FOLDER ...] [--figure docs/images/calibration.png]

A unit that is paired with no true one has a true accuracy of 0. Where the truth does not list every cell, such units
are left out, since they may be real. The exit status is 1 if a target is missed.
"""

import sys

import common
import matplotlib.pyplot as plt
import numpy as np

import spikekit

LEAST_RIGHT, LEAST_KEPT, MOST_ERROR = 0.95, 0.9, 0.04


def units(case):
    """The label, predicted accuracy and true accuracy of each unit."""
    sorting = spikekit.sort(case)
    score = spikekit.score(sorting, case)
    true = {unit.found: unit.accuracy for unit in score.units}
    for unit in sorting.units:
        if unit.unit in true or score.false_units is not None:
            yield unit.label, unit.predicted_accuracy, true.get(unit.unit, 0.0)


def plot(labels, predicted, true, path):
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    for ax, low, title in zip(axes, (0, 0.85), ("All units", "The upper corner"), strict=True):
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=1, zorder=0)
        for label, colour in {"single": "C0", "multi": "C1", "noise": "0.3"}.items():
            own = labels == label
            ax.scatter(predicted[own], true[own], 14, colour, alpha=0.6, linewidths=0, label=f"{label} ({own.sum()})")
        limits = (low - 0.03 * (1 - low), 1 + 0.03 * (1 - low))
        ax.set(xlim=limits, ylim=limits, xlabel="predicted accuracy", ylabel="true accuracy", title=title)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = common.parser(__doc__)
    common.add_folders(parser)
    parser.add_argument("--figure")
    given = parser.parse_args()
    rows = [row for _, draws in common.cases(given.folders) for case in draws for row in units(case)]
    labels, predicted, true = map(np.array, zip(*rows, strict=True))
    single, good, errors = labels == "single", true >= 0.95, np.abs(predicted - true)
    right, kept = np.mean(true[single] >= 0.8), np.mean(single[good])
    common.header("figure", "units", "value")
    common.row("share of `single` units with a true accuracy of 0.8 or more", single.sum(), right)
    common.row("share of units of 0.95 or more that are `single`", good.sum(), kept)
    common.row("mean error of the prediction, all units", len(rows), errors.mean())
    common.row("the same, units that are paired with a true one", np.sum(true > 0), errors[true > 0].mean())
    if given.figure:
        plot(labels, predicted, true, given.figure)
    sys.exit(not (right >= LEAST_RIGHT and kept >= LEAST_KEPT and errors.mean() <= MOST_ERROR))


if __name__ == "__main__":
    main()
