import json
from dataclasses import replace

import handmade
import numpy as np
import pytest
from scipy.signal import find_peaks

import spikekit
from spikekit import SpikekitError, curation, synth
from spikekit.core.clock import Segment
from spikekit.core.spikes import Group, Spikes
from spikekit.scoring import Tally
from spikekit.synth.hybrid.traces import study_traces, with_spikes
from spikekit.validation import AddedUnit, Validation
from spikekit.validation.again import agreements


@pytest.fixture(scope="module")
def known():
    """Two tetrodes with a gap in the middle, and the second as a perfect sorter would leave it, one wire out."""
    recording, truth = synth.simulate({"base": "demo", "rate_hz": 20_000, "electrode": {"groups": 2}}, seconds=10)
    recording = replace(recording, segments=(Segment(100_000, 0.0, 20_000.0), Segment(100_000, 9.0, 20_000.0)))
    spikes = replace(Spikes.empty(3), times=truth.samples, clusters=truth.units)
    skipped = np.array([[0, 20_000], [40_000, 70_000]])
    group = Group(name="1", channels=(4, 5, 7), channel_names=(), spikes=spikes, duration_s=10, skipped=skipped)
    return recording, truth, study_traces(recording, group, range(6, 12))


def test_shapes_are_taken_from_the_unfiltered_units(known):
    _, truth, host = known
    for unit, waveform in host.own.items():
        true = truth.properties["waveform_uv"][unit][[0, 1, 3]].T
        assert np.corrcoef(waveform.ravel(), true.ravel())[0, 1] > 0.9
        assert waveform.min() == pytest.approx(true.min(), rel=0.15)


def test_added_spikes_are_distinct_and_only_where_they_can_be_found(known):
    recording, _, host = known
    drawn = host.draw([9, 15], 200, np.random.default_rng(0))
    assert min(apart for _, apart in drawn) > 5
    for snr, (firing, _) in zip([9, 15], drawn, strict=True):
        added = with_spikes(recording, [(host.group.channels, firing)]).read(channels=[7, 6, 5, 4])
        added -= recording.read(channels=[7, 6, 5, 4])
        assert not added[:, 1].any() and not added[np.r_[:20_000, 40_000:70_000, 99_999:100_001]].any()
        mean = added[firing.samples[:, None] + np.arange(-40, 80)].mean(axis=0)[:, [3, 2, 0]]
        assert len(firing.samples) == 200 and host.yardstick.snr(mean) == pytest.approx(snr, rel=0.08)


def test_on_a_probe_an_added_spike_lies_in_one_place():
    recording, truth = synth.simulate({"base": "probe32", "units": {"count": 6}, "rate_hz": 20_000}, seconds=3)
    spikes, sites_um = replace(Spikes.empty(32), times=truth.samples, clusters=truth.units), recording.positions_um
    group = Group(name="0", channels=tuple(range(32)), channel_names=(), spikes=spikes, duration_s=3)
    host, depths_um = study_traces(recording, replace(group, positions_um=sites_um), range(6)), []
    for firing, _ in host.draw([12] * 8, 10, np.random.default_rng(0)):
        sizes_uv = np.ptp(firing.waveform_uv, axis=0)
        depths_um.append(sites_um[sizes_uv.argmax(), 1])
        assert np.ptp(sites_um[sizes_uv > 0.4 * sizes_uv.max(), 1]) <= 150
    assert len(set(depths_um)) > 4


def test_the_verdict_needs_every_larger_size_to_pass():
    def validation(*hits):
        units = [
            AddedUnit(group="a", snr=snr, amplitude_uv=10.0 * snr, separation=9, spikes=Tally(n, 100 - n, 0))
            for snr, n in zip([4, 6, 8, 12], hits, strict=True)
        ]
        return Validation(units=tuple(units), own_snr={"a": (5, 9, 20)}, duration_s=60, calibrated=True)

    mixed = validation(95, 0, 92, 100)
    assert mixed.trusted_snr() == 8
    assert all(words in str(mixed) for words in ("SNR 8 or more (about 80 µV)", "0.96, against 0.00", "2 of 3"))
    assert json.loads(json.dumps(mixed.to_dict(), allow_nan=False))["by_snr"][1]["precision"] is None
    assert mixed.plot().lines[2].get_ydata().tolist() == [0.95, 0, 0.92, 1]
    assert "No size" in validation(100, 100, 100, 80).verdict()


def test_large_units_come_back_and_tiny_ones_do_not():
    recording = synth.simulate({"base": "demo", "units": {"count": 3}, "electrode": {"groups": 2}}, seconds=20)[0]
    traces = recording.read()[4 * 30_000 :]
    traces[:, 4:] = 0
    traces.flags.writeable = False
    result = spikekit.validate(traces, 30_000, groups=4, seconds=10, snrs=[1, 14, 20], repeats=1, jobs=1)
    assert [row["accuracy"] > 0.9 for row in result.by_snr()] == [False, True, True]
    assert (result.trusted_snr("0"), result.duration_s) == (14, 10)
    assert sorted(result.own_snr["0"])[-3:] == pytest.approx([10, 16.1, 26], rel=0.15)
    assert "Group 1 was not tested" in str(result)
    assert [unit.agreement > 0.95 for unit in result.own_units if unit.label == "single"] == [True] * 3
    assert all(0.6 < unit.n_compared / unit.n_spikes < 0.95 for unit in result.own_units if unit.label == "single")


@pytest.mark.parametrize("precut", [False, True])
def test_a_unit_is_compared_with_its_closest_one_on_the_spikes_that_both_sorts_have(precut):
    second = handmade.tetrode(0, 20, name="7", first_unit=3, first_channel=4)  # the same times, on other wires
    whole, end = handmade.sorting(handmade.tetrode(0, 20), second, seconds=20, precut=precut), 480_000
    whole = curation.relabel(whole, range(6), "single")
    early = whole.spike_times < end
    n = np.bincount(whole.spike_clusters[early])
    clusters = np.where(early, np.array([9, 8, 8, 3, 4, -1])[whole.spike_clusters], -1)
    clusters[np.flatnonzero(clusters == 3)[:20]] = 7
    units = agreements(whole, curation.reassign(whole, clusters), [end, end])
    expected = [1, n[1] / (n[1] + n[2]), n[2] / (n[1] + n[2]), 1 - 20 / n[3], 1, 0]
    assert [unit.agreement for unit in units] == pytest.approx(expected, abs=0.01)
    assert np.isnan([unit.agreement for unit in agreements(whole, whole, [9000, 0])]).all()

    result = Validation(units=(), own_snr={}, duration_s=20, calibrated=True, own_units=units)
    assert "2 of 6 single units came again at 0.8 or more. Look closely at units 1, 2, 3 and 5." in str(result)
    assert [(row["group"], row["agreement"]) for row in result.to_dict()["own_units"]][-1] == ("7", 0)
    assert result.plot().lines[0].get_ydata() == pytest.approx(expected, abs=0.01)


def test_spikes_without_times_come_again_and_the_files_of_an_earlier_run_give_way(tmp_path, command):
    rng = np.random.default_rng(0)
    shapes = np.array([handmade.cell(20, 8, 4, 2), handmade.cell(3, 5, 18, 9)])
    np.save(tmp_path / "cut.npy", shapes[rng.integers(2, size=600)] + rng.normal(0, 5, (600, 4, 40)))
    (saved := tmp_path / "validation.json").write_text('{"format_version": 1, "groups": {"0": {"own_snr": []}}}')
    line = ["validate", tmp_path / "cut.npy", "-o", tmp_path, "--jobs", 1, "--overwrite"]
    assert "without times" in command(*line).out
    own = json.loads(saved.read_bytes())["own_units"]
    assert [row["agreement"] for row in own] == [1, 1] and sum(row["n_compared"] for row in own) == 480
    saved.write_text(saved.read_text().replace("single", "multi").replace("[]", "[1]"))
    assert "never replaced" in command(*line).err


def cut_out(recording, threshold_sd):
    """What a system that keeps only spikes would have recorded."""
    filtered = spikekit.steps.bandpass(recording.read(), recording.rate_hz)
    theta = threshold_sd * np.median(np.abs(filtered)) / 0.6745
    times = find_peaks(-filtered[40:-40].min(axis=1), theta, distance=24)[0] + 40
    waveforms = filtered[times[:, None] + np.arange(-10, 22)].transpose(0, 2, 1)
    return spikekit.read(waveforms, recording.rate_hz, times_s=times / recording.rate_hz)


def test_pre_cut_spikes_are_lost_under_the_trigger_and_come_back_above_it():
    recording, truth = synth.simulate({"base": "demo", "units": {"count": 3}}, seconds=30)
    snippets = cut_out(recording, threshold_sd=7)
    before = snippets.groups[0].waveforms_uv.copy()
    result = spikekit.validate(snippets, snrs=[4, 14, 20], repeats=1, jobs=1)
    assert [row["recall"] > 0.9 for row in result.by_snr()] == [False, True, True]
    assert result.trusted_snr() == 14 and "pre-cut" in str(result)
    assert sorted(*result.own_snr.values())[-3:] == pytest.approx(truth.properties["snr"], rel=0.15)
    np.testing.assert_array_equal(snippets.groups[0].waveforms_uv, before)
    assert sum(unit.agreement > 0.95 for unit in result.own_units) >= 3


@pytest.mark.slow
def test_own_units_are_those_of_the_whole_recording(monkeypatch):
    snippets = cut_out(synth.simulate({"base": "demo", "units": {"count": 3}}, seconds=30)[0], threshold_sd=7)
    monkeypatch.setattr("spikekit.validation._USUAL_S", 15.0)
    result = spikekit.validate(snippets, snrs=[14], repeats=1, jobs=1)
    assert result.duration_s == 15
    sizes = [(unit.unit, unit.n_spikes) for unit in spikekit.sort(snippets, jobs=1).units]
    assert [(unit.unit, unit.n_spikes) for unit in result.own_units] == sizes


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((20_000, 4), {}, "too short"),
        ((200_000, 1), {"snrs": []}, "snrs"),
        ((200_000, 1), {"out": "x"}, "writes nothing"),
        ((200_000, 1), {"threshold_sd": 8}, "No unit"),
    ],
)
def test_refusals(shape, options, words):
    with pytest.raises(SpikekitError, match=words):
        spikekit.validate(np.random.default_rng(0).normal(size=shape), 30_000, jobs=1, **options)


@pytest.mark.slow
def test_the_locust_tetrode(data):
    result = spikekit.validate(data / "locust-tdc" / "locust_trial_01.raw", 15_000, n_channels=4)
    assert result.trusted_snr() <= 8


@pytest.mark.slow
def test_the_verdict_holds_for_the_recording_s_own_units():
    recording, truth = synth.simulate("dense", seconds=60)
    trusted = truth.properties["snr"] >= spikekit.validate(recording).trusted_snr()
    accuracies = spikekit.score(spikekit.sort(recording), truth).accuracies
    assert trusted.sum() >= 7 and accuracies[trusted].mean() > 0.9 > accuracies[~trusted].mean()
