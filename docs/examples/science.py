"""Does the science survive sorting? Tuning from sorted units, beside that of the true spikes and of the model.

    python docs/examples/science.py [--seconds 120] [--seed 0] [--figure science.png]

Each recording is made, sorted blind, and analysed as an experimenter would. The truth is used only afterwards, to
say which cell each unit stands for.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import spikekit
from spikekit import synth


def orientation_deg(train_s, stimulus):
    return synth.cortex.orientation_tuning(train_s, stimulus)[2]


def precession(train_s, stimulus):
    """The change of theta phase in cycles per metre run: the slope of a circular-linear fit to both directions."""
    phases = synth.eci.theta_phase(train_s, stimulus["clock_edges_s"])
    metres = np.interp(train_s, stimulus["path_times_s"], stimulus["path_cm"]) / 100
    heading = np.sign(np.interp(train_s, stimulus["path_times_s"], stimulus["path_velocity_cm_s"]))
    slopes = np.arange(-5, 5, 0.005)
    turns = np.exp(2j * np.pi * (phases - np.outer(slopes, heading * metres)))
    return slopes[np.argmax(sum(abs(turns[:, heading == way].sum(axis=1)) for way in (1, -1)))]


def model_precession(cells):
    """One cycle earlier from field to field; none for cells that are locked to theta."""
    return np.array([-100 / spacing_cm if spacing_cm else 0 for spacing_cm in cells["field_spacing_cm"]])


STUDIES = {
    "cbrd": ("preferred orientation, °", orientation_deg, lambda cells: cells["preferred_deg"]),
    "eci": ("phase precession, cycles/m", precession, model_precession),
    "retina": ("colour, −1 green to 1 red", synth.retina.colour_preference, lambda cells: cells["selectivity"]),
}


def study(recipe, seconds=120, seed=0):
    """For each cell: the model's value, and those from its true and its sorted spikes (NaN if it was not found)."""
    _, measure, from_model = STUDIES[recipe]
    recording, truth = synth.simulate(recipe, seconds=seconds, seed=seed)
    sorting = spikekit.sort(recording)
    pairs = spikekit.score(sorting, truth).units
    model = from_model(truth.properties)
    true = [measure(truth.spike_train(pair.unit), truth.stimulus) for pair in pairs]
    found = [np.nan if p.found is None else measure(sorting.spike_train(p.found), truth.stimulus) for p in pairs]
    values = np.array([model, true, found])
    return model + (values - model + 90) % 180 - 90 if recipe == "cbrd" else values


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", default="science.png")
    args = parser.parse_args()
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    print("| measure | cells found | sorted against true spikes | sorted against the model |\n|---|---|---|---|")
    for ax, (recipe, (name, *_)) in zip(axes, STUDIES.items(), strict=True):
        model, true, found = study(recipe, args.seconds, args.seed)
        errors = " | ".join(f"{np.nanmax(abs(found - other)):.3f}" for other in (true, model))
        print(f"| {name} | {np.isfinite(found).sum()} of {len(found)} | {errors} |")
        ax.axline((0, 0), slope=1, color="0.8", zorder=0)
        ax.plot(model, true, "o", color="0.3", fillstyle="none", markersize=10, label="true spikes")
        ax.plot(model, found, ".", color="C3", label="sorted units")
        ax.set(title=name, xlabel="model", ylabel="measured")
    axes[0].legend()
    figure.savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
