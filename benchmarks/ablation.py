"""What each stage of the default method is worth: the mean accuracy of the true units with that stage taken out.

    python benchmarks/ablation.py [FOLDER ...]

The sorter has no switches for this. Each row patches its private parts, and fails loudly if those are renamed.
"""

from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import common
import numpy as np

import spikekit
from spikekit import steps
from spikekit.sorting.auto.clustering import clusters, splitting
from spikekit.sorting.auto.merging import correlogram, separation, units
from spikekit.sorting.auto.preprocessing import whitening, windows

PHASES = windows.PHASES
_separate = separation.WaveletSearch.separate


def whiten_less(across_channels):
    def fit(traces, rate_hz):
        full = whitening.fit_whitener(traces, rate_hz)
        scaled = traces / full.noise_uv
        quiet = scaled[np.abs(scaled).max(axis=1) < 4.5]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(quiet.T)))
        taps = np.zeros_like(full.taps)
        taps[0] = (axes / np.sqrt(variances)) @ axes.T if across_channels else np.eye(len(axes))
        return replace(full, taps=taps / full.noise_uv[:, None])

    return {"preprocessing.group_whitening.fit_whitener": fit}


def cut_at_samples(traces, positions, *rest):
    return windows.cut_channel_blocks(traces, (positions + PHASES // 2) // PHASES * PHASES, *rest)


def phased_by_samples(shapes):
    whole = [[np.roll(shape, phase >= PHASES // 2, axis=1) for phase in range(PHASES)] for shape in shapes]
    return np.concatenate([np.ravel(own) for own in whole])


def separate_along(find_axis):
    def separate(search, features, n_first):
        values = features @ find_axis(features, n_first)
        a, b = values[:n_first], values[n_first:]
        delta = (b.mean() - a.mean()) / (2 * np.sqrt(a.var() + b.var()))
        values = values * np.sign(delta)
        cut = splitting.cut_between(values, n_first)
        return replace(_separate(search, features, n_first), values=values, delta=abs(delta), cut=cut)

    return {"merging.separation.WaveletSearch.separate": separate}


def first_component(features, _):
    return clusters.principal_axes(features - features.mean(axis=0), 1)[1][:, 0]


def fisher_axis(features, n_first):
    difference, covariance = splitting.scatter(features[:n_first], features[n_first:])
    return np.linalg.solve(covariance, difference)


def returning(value, *names):
    return dict.fromkeys(names, lambda *_: value)


ABLATIONS = {
    "everything": {},
    "no whitening": whiten_less(across_channels=False),
    "whitening across channels only": whiten_less(across_channels=True),
    "alignment to whole samples": {
        "learning.residual_pass.cut_channel_blocks": cut_at_samples,
        "matching.matcher.phased": phased_by_samples,
    },
    "no pair decision: no merging": returning(False, "merging.merger.Merger._one_cell"),
    "pairs on the first principal component": separate_along(first_component),
    "pairs on one wavelet coefficient": {"merging.separation._MOST_COEFFICIENTS": 1},
    "pairs on Fisher's axis": separate_along(fisher_axis),
    "no test of two components": returning(None, "clustering.splitting.two_components", "merging.units.two_components"),
    "no spike times in the odds": returning(correlogram.Timing(), "merging.odds.timing"),
    "each template is a unit": {"assembly.form_units": lambda spikes, *_: units._by_size(spikes, spikes.clusters)},
    "no drift": returning(None, "clustering.clusters.fit_drift"),
    "no movement": returning(None, "merging.pairing.find_motion", "continuous.find_drift"),
    "no second whitening in bursts of noise": returning([], "continuous.learn_emg_whiteners"),
    "templates of collisions are kept": returning(
        False, "learning.collision_templates._is_rare_sum", "learning.collision_templates._is_sum"
    ),
    "no learning from cleaned spikes": {"continuous.ROUNDS": 0},
}


def sort_patched(case, patches):
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(patch(f"spikekit.sorting.auto.{name}", value))
        return spikekit.sort(case)


def sort_without_matching(case):
    """Cut out what crosses 4 SD, and cluster that."""
    recording = spikekit.read(case)
    rate_hz, reach = recording.rate_hz, round(recording.rate_hz / 1000)
    filtered = steps.bandpass(recording.read(), rate_hz)
    times = steps.detect(filtered, rate_hz, 4 * np.median(np.abs(filtered), axis=0) / 0.6745)
    times = times[(times >= reach) & (times < len(filtered) - 2 * reach)]
    waveforms = filtered[times[:, None] + np.arange(-reach, reach * 3 // 2)].transpose(0, 2, 1)
    return spikekit.sort(waveforms, rate_hz, times_s=times / rate_hz)


def main():
    parser = common.parser(__doc__)
    common.add_folders(parser)
    table = {name: {} for name in [*ABLATIONS, "no template matching"]}
    for case_name, draws in common.cases(parser.parse_args().folders):
        for name, row in table.items():
            sortings = (
                sort_patched(c, ABLATIONS[name]) if name in ABLATIONS else sort_without_matching(c) for c in draws
            )
            row[case_name] = np.mean(
                [spikekit.score(*pair).mean_accuracy for pair in zip(sortings, draws, strict=True)]
            )
    common.header("with", "mean accuracy", "the case that loses most", "there")
    for name, row in table.items():
        loss, worst = max((table["everything"][case] - row[case], case) for case in row)
        common.row(name, np.mean(list(row.values())), *((worst, row[worst]) if loss >= 0.001 else ("", "")))


if __name__ == "__main__":
    main()
