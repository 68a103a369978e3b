"""Widths against SpikeInterface's, what filters do to them, and the missed share against the truth.

    python benchmarks/figures.py [--seeds 1 2] [--seconds 120]

The pre-cut recipes are cut at several thresholds, so that some cells lose many spikes. A cell's true loss leaves out
the spikes that came while the rig was blind after another trigger. Only units that are one whole cell are compared.
"""

import tempfile
from pathlib import Path

import common
import numpy as np
from scipy.signal import butter, resample_poly, sosfilt, sosfiltfilt
from spikeinterface.metrics.template import metrics

import spikekit
from spikekit import synth
from spikekit.core import physiology

THRESHOLDS_SD, WHOLE, FINER = (4, 7, 10), 0.9, 10
SAME_MS, BLIND_MS = 0.4, 1.2  # a spike between these times after a trigger is lost to that, not to the threshold


def width_errors(sorting, row):
    """Both widths less SpikeInterface's, in samples. It upsamples the same mean waveform, as it does by default."""
    waveform = sorting.template(row)[np.abs(sorting.template(row)).max(axis=1).argmax()] * -np.sign(row.peak_uv)
    fine, fine_hz = resample_poly(waveform, FINER, 1), FINER * sorting.rate_hz
    peaks = metrics.get_trough_and_peak_idx(fine, fine_hz)
    theirs_s = metrics.get_peak_to_trough_duration(peaks, fine_hz), metrics.get_half_widths(fine, fine_hz, peaks)[0]
    return (np.array([row.trough_to_peak_ms, row.half_width_ms]) / 1000 - theirs_s) * sorting.rate_hz


def losses(sorting, folder):
    """For each unit that is one whole cell of those that were cut out: the estimated and the true share missed."""
    cut, truth, per_ms = np.load(folder / "cut.npz"), synth.load_truth(folder), sorting.rate_hz / 1000
    samples, cells = cut["samples"], cut["units"]
    for row in sorting.units:
        own = sorting.spike_clusters == row.unit
        cell = np.bincount(cells[own] + 1).argmax() - 1
        if cell >= 0 and np.sum(own & (cells == cell)) >= WHOLE * np.sum(own | (cells == cell)):
            fired = truth.samples[truth.units == cell]
            first, last, seen = (np.searchsorted(samples, fired + ms * per_ms) for ms in (-BLIND_MS, -SAME_MS, SAME_MS))
            yield row.missed_share, np.mean((seen == last)[first == last])


def filter_effects():
    """How much of each width is left after a filter, over the wide-band spikes of a recipe."""
    recording, truth = synth.simulate("drive", seconds=1)
    shapes, rate_hz = truth.properties["waveform_uv"], recording.rate_hz
    wide = np.pad([shape[np.abs(shape).max(axis=1).argmax()] for shape in shapes], ((0, 0), (300, 300)))
    ours = sosfiltfilt(butter(2, 200, "highpass", fs=rate_hz, output="sos"), wide)
    rigs = {hz: sosfilt(butter(2, (hz, 6000), "bandpass", fs=rate_hz, output="sos"), wide) for hz in (300, 600)}
    before = np.array([physiology.widths(shape, rate_hz) for shape in wide])
    common.header("filter", "trough to peak, as a share of the wide-band one", "half width")
    for name, filtered in {"spikekit's": ours, **{f"causal, {hz}-6000 Hz": own for hz, own in rigs.items()}}.items():
        left = np.array([physiology.widths(shape, rate_hz) for shape in filtered]) / before
        common.row(name, *(f"{low:.2f} to {high:.2f}" for low, high in np.quantile(left, [0.05, 0.95], axis=0).T))
    print()


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--seconds", type=float, default=120)
    given, widths, shares = parser.parse_args(), [], []
    filter_effects()
    common.header("recipe", "threshold (SD)", "seed", "estimated/true share missed")
    for recipe in ("calm", "scatter", "clipping"):
        for threshold_sd in THRESHOLDS_SD:
            for seed in given.seeds:
                with tempfile.TemporaryDirectory() as scratch:
                    keys = {"base": recipe, "cut": {"threshold_sd": threshold_sd}}
                    folder = synth.generate(keys, Path(scratch, "made"), seconds=given.seconds, seed=seed)
                    sorting = spikekit.sort(folder, snippets=True, jobs=1)
                    found = list(losses(sorting, folder))
                widths += [width_errors(sorting, row) for row in sorting.units if row.label != "noise"]
                shares += found
                common.row(recipe, threshold_sd, seed, " ".join(f"{ours:.2f}/{true:.2f}" for ours, true in found))
    ours, true = np.transpose(shares)
    print()
    common.header("figure", "units", "within the bound", "median error", "largest error")
    for name, errors, bound in [
        ("trough to peak, within 1 sample", np.array(widths)[:, 0], 1),
        ("half width, within 1 sample", np.array(widths)[:, 1], 1),
        ("missed share, within 0.05", ours - true, 0.05),
        ("the same where over 0.05 is missed", (ours - true)[true > 0.05], 0.05),
    ]:
        errors = np.abs(errors[np.isfinite(errors)])
        common.row(name, len(errors), int(np.sum(errors <= bound)), float(np.median(errors)), float(errors.max()))


if __name__ == "__main__":
    main()
