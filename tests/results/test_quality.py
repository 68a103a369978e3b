"""The figures against SpikeInterface's, and the labels against how the spikes were made."""

import math
from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import NOISE_UV, PEAK, RATE_HZ, cell, train

from spikekit.core.clock import Segment
from spikekit.quality import judge


def labels(*groups, **options):
    return [row.label for row in handmade.sorting(*groups, **options).units]


def with_spikes(group, **fields):
    return replace(group, spikes=replace(group.spikes, **fields))


def subset(group, keep):
    spikes = group.spikes
    kept = keep[spikes.waveform_rows]
    columns = {name: getattr(spikes, name)[keep] for name in ("times", "clusters", "amplitudes_uv", "features")}
    rows = (np.cumsum(keep) - 1)[spikes.waveform_rows[kept]]
    return with_spikes(group, waveform_rows=rows, waveforms_uv=spikes.waveforms_uv[kept], **columns)


@pytest.mark.parametrize("n_features", [1, 3, 8, 12])
def test_figures_agree_with_spikeinterface(n_features):
    si = pytest.importorskip("spikeinterface.core")
    from sklearn.decomposition import PCA
    from spikeinterface.metrics.quality import misc_metrics, pca_metrics
    from spikeinterface.metrics.spiketrain import compute_firing_rates

    rng = np.random.default_rng(0)
    early = train(rng, 8, 100)
    loose = 2 * (train(rng, 6, 200, refractory_ms=0.2) // 2)  # no interval of just 1.5 ms, where rounding decides
    trains = [loose, early, train(rng, 20, 200), early[:40] + 999]
    group = handmade.group(
        trains, [cell(6, 4, 3, 1), cell(5, 5, 3, 1), cell(4, 4, 4, 2), cell(9, 1, 1, 1)], seconds=200
    )
    spikes = group.spikes
    features = np.hstack([spikes.features, rng.standard_normal((len(spikes.times), 4), np.float32)])[:, :n_features]
    amplitudes = np.where(spikes.amplitudes_uv < 20, 40 - spikes.amplitudes_uv, spikes.amplitudes_uv)
    segments = (Segment(120 * 30_000, 0.0, RATE_HZ), Segment(80 * 30_000, 500.0, RATE_HZ))
    result = handmade.sorting(with_spikes(group, features=features, amplitudes_uv=amplitudes), segments=segments)

    recording = si.generate_recording(4, RATE_HZ, [120.0, 80.0], seed=0)
    analyzer = si.create_sorting_analyzer(
        result.to_spikeinterface(), recording, sparse=False, main_channel_indices=np.zeros(4, int)
    )
    ratios, counts = misc_metrics.compute_isi_violations(analyzer)
    rates, presence = compute_firing_rates(analyzer), misc_metrics.compute_presence_ratios(analyzer)
    scores = PCA(min(n_features, 8)).fit_transform(features.astype(float))
    for row in result.units:
        n_intervals = row.n_spikes - len(set(spikes.times[spikes.clusters == row.unit] // (120 * 30_000)))
        assert row.isi_violations * n_intervals == pytest.approx(counts[row.unit])
        assert row.isi_violations_ratio == pytest.approx(ratios[row.unit])
        assert (row.rate_hz, row.presence_ratio) == pytest.approx((rates[row.unit], presence[row.unit]))
        cutoff = misc_metrics.amplitude_cutoff(amplitudes[spikes.clusters == row.unit])
        assert row.amplitude_cutoff == pytest.approx(cutoff, nan_ok=True)
        if n_features > 1:  # SpikeInterface cannot invert one dimension
            expected = pca_metrics.mahalanobis_metrics(scores, spikes.clusters, row.unit)
            assert (row.isolation_distance, row.l_ratio) == pytest.approx(expected, rel=1e-3, nan_ok=True)
        assert row.l_ratio >= 0
    assert counts[0] > 5
    assert result.unit(1).presence_ratio < 1
    assert result.unit(2).amplitude_cutoff > 0.01


def test_snr_and_wire_are_those_of_the_cell():
    units = handmade.sorting(handmade.tetrode()).units
    assert [row.snr for row in units] == pytest.approx([20, 14, 10], abs=0.4)
    assert [row.peak_uv for row in units] == [-row.amplitude_uv for row in units]
    assert [row.channel for row in units] == ["ch0", "ch1", "ch3"]
    assert all(row.label == "single" and row.predicted_accuracy > 0.98 for row in units)


def test_presence_counts_only_the_time_that_was_searched():
    group = replace(handmade.tetrode(seconds=120), skipped=np.array([[120, 600]]) * 30_000)
    assert [row.presence_ratio for row in handmade.sorting(group, seconds=600).units] == [1, 1, 1]


@pytest.mark.parametrize("step_sd", [1.3, 1.6, 2.2])
def test_predicted_accuracy_follows_the_errors_of_the_best_cut(step_sd):
    rng = np.random.default_rng(0)
    group = handmade.group([train(rng, 15, 60), train(rng, 15, 60)], [cell(10, 5), cell(10, 5 + step_sd)])
    truth, features = group.spikes.clusters, group.spikes.features
    distances = [np.linalg.norm(features - features[truth == unit].mean(axis=0), axis=1) for unit in (0, 1)]
    found = np.argmin(distances, axis=0).astype(np.int32)
    for row in handmade.sorting(with_spikes(group, clusters=found)).units:
        accuracy = np.sum((truth == row.unit) & (found == row.unit)) / np.sum((truth == row.unit) | (found == row.unit))
        assert row.predicted_accuracy == pytest.approx(accuracy, abs=0.04)


@pytest.mark.parametrize("share", [0.1, 0.3])
@pytest.mark.parametrize("by_matching", [False, True])
def test_predicted_accuracy_counts_spikes_lost_at_the_threshold(share, by_matching):
    group = handmade.group([train(np.random.default_rng(0), 25, 60)], [cell(7)])
    sizes = np.abs(group.spikes.features[:, 0]) if by_matching else group.spikes.amplitudes_uv
    cut = np.quantile(sizes, share)
    threshold = {"threshold_norm": cut} if by_matching else {"threshold_uv": np.array([cut])}
    (row,) = handmade.sorting(with_spikes(subset(group, sizes > cut), **threshold)).units
    assert row.predicted_accuracy == pytest.approx(1 - share, abs=0.05)


def test_two_cells_of_one_shape_show_in_the_refractory_period():
    rng = np.random.default_rng(0)
    both = np.sort(np.concatenate([train(rng, 24, 120), train(rng, 6, 120)]))
    (row,) = handmade.sorting(handmade.group([both], [cell(12)], seconds=120), seconds=120).units
    assert (row.label, row.reason) == ("multi", "breaks the refractory period")
    assert row.predicted_accuracy == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("n_spikes", [1, 2, 3, 19])
def test_too_few_spikes_are_never_single(n_spikes):
    (row,) = handmade.sorting(handmade.group([train(np.random.default_rng(0), 1, 60)[:n_spikes]], [cell(30)])).units
    assert (row.label, row.reason) == ("multi", "too few spikes to judge")
    assert 0 <= row.predicted_accuracy <= 1


def test_crossings_of_pure_noise_are_noise():
    noise = np.random.default_rng(0).standard_normal(60 * 30_000).astype(np.float32)
    times = np.flatnonzero(noise[50:-50] < -4) + 50
    windows = noise[times[:, None] + np.arange(40) - PEAK]
    group = with_spikes(
        handmade.group([times], [cell(4)]),
        features=windows[:, PEAK - 4 : PEAK + 4],
        amplitudes_uv=-NOISE_UV * noise[times],
        waveforms_uv=NOISE_UV * windows[:, None],
        waveform_rows=np.arange(len(times)),
    )
    (row,) = handmade.sorting(group).units
    assert (row.label, row.reason, row.predicted_accuracy) == ("noise", "no larger than the noise", 0)
    assert labels(replace(group, duration_s=math.nan), segments=()) == ["noise"]


@pytest.mark.parametrize(
    ("template", "label"),
    [
        (cell(60, 20, 10, 5), "single"),
        (cell(15, 15, 15, 15), "single"),
        (cell(3.5, 3.5, 3.5, 3.5), "single"),
        (-cell(12, 3), "single"),
        (cell(30, shape=np.arange(40) == PEAK), "noise"),
        (cell(30, shape=np.cos((np.arange(40) - PEAK) * 0.7)), "noise"),
        (cell(30, shape=np.exp(-(((np.arange(120) - 50) / 45) ** 2))), "noise"),
    ],
)
def test_shape_decides_and_size_does_not(template, label):
    assert labels(handmade.group([train(np.random.default_rng(0), 5, 60)], [template])) == [label]


@pytest.mark.parametrize(
    ("period_ms", "present", "jitter_ms", "label"),
    [
        (500, 1, 0.02, "noise"),
        (137.3, 0.6, 0.02, "noise"),
        (1000 / 60, 0.1, 0.03, "noise"),
        (1000 / 120, 0.9, 0.4, "noise"),
        (200, 1, 3, "single"),
    ],
)
def test_clockwork_is_noise_but_a_pacemaker_is_a_cell(period_ms, present, jitter_ms, label):
    rng = np.random.default_rng(0)
    beats_ms = np.arange(100, 59_000, period_ms)
    times_ms = (beats_ms + jitter_ms * rng.standard_normal(len(beats_ms)))[rng.random(len(beats_ms)) < present]
    assert labels(handmade.group([np.round(30 * times_ms).astype(np.int64)], [cell(20)])) == [label]


def test_a_pacemaker_at_the_mains_frequency_is_a_cell():
    times_ms = np.cumsum(np.random.default_rng(0).normal(20, 1, 2900))
    assert labels(handmade.group([np.round(30 * times_ms).astype(np.int64)], [cell(20)])) == ["single"]


@pytest.mark.parametrize(("n_wires", "n_reached", "label"), [(4, 4, "noise"), (4, 2, "single"), (1, 4, "single")])
def test_events_on_most_groups_are_noise_unless_one_cell_could_reach_them(n_wires, n_reached, label):
    rng = np.random.default_rng(0)
    shared = train(rng, 1, 60)
    groups = [
        handmade.group(
            [shared + index if index < n_reached else train(rng, 1, 60), train(rng, 20, 60)],
            [cell(*[25] * n_wires), cell(*[10] * n_wires)],
            first_unit=2 * index,
        )
        for index in range(4)
    ]
    found = labels(*groups)
    assert found[1] == "single"
    assert sorted(found[: 2 * n_reached : 2]) == [label if label == "noise" else "multi"] * (n_reached - 1) + [label]


def test_without_times_or_rate_the_other_figures_stand():
    timed = handmade.sorting(handmade.tetrode()).units
    groups = [handmade.empty_group(), replace(handmade.tetrode(), duration_s=math.nan)]
    for row, full in zip(judge(groups, (), None), timed, strict=True):
        assert (row.group, row.label, row.snr, row.l_ratio) == (1, "single", full.snr, full.l_ratio)
        assert np.isnan([row.rate_hz, row.isi_violations, row.presence_ratio]).all()


def test_spikes_without_any_noise_are_judged():
    group = handmade.tetrode()
    exact = np.eye(3, dtype=np.float32)[group.spikes.clusters] * 50
    assert labels(with_spikes(group, features=exact, noise_uv=np.zeros(4, np.float32))) == ["single"] * 3
