import json
from dataclasses import replace

import numpy as np
import pytest

import spikekit
from spikekit import SpikekitError, synth
from spikekit.core.clock import Segment
from spikekit.core.spikes import Group, Spikes
from spikekit.scoring import Tally
from spikekit.synth.hybrid import Host, with_spikes
from spikekit.validation import AddedUnit, Validation


@pytest.fixture(scope="module")
def known():
    """Two tetrodes with a gap in the middle, and the second as a perfect sorter would leave it, one wire out."""
    recording, truth = synth.simulate({"base": "demo", "rate_hz": 20_000, "electrode": {"groups": 2}}, seconds=10)
    recording = replace(recording, segments=(Segment(100_000, 0.0, 20_000.0), Segment(100_000, 9.0, 20_000.0)))
    spikes = replace(Spikes.empty(3), times=truth.samples, clusters=truth.units)
    skipped = np.array([[40_000, 70_000]])
    group = Group(name="1", channels=(4, 5, 7), channel_names=(), spikes=spikes, duration_s=10, skipped=skipped)
    return recording, truth, Host.study(recording, group, range(6, 12), 20_000, 200_000)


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


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((50, 4, 32), {}, "Pre-cut"),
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
