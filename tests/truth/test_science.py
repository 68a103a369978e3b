"""The network models' recordings, from the recipe to the science."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import spikekit
from spikekit import synth

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "science.py"


def test_field_and_background_follow_the_model_but_not_its_poisson_control():
    def run(control):
        recipe = {"base": "eci", "activity": {"poisson_control": control}, "rate_hz": 10_000}
        recipe |= {"units": {"snr": 1, "separation": 0}, "noise": {"amplifier_uv": 0.1, "field_uv": 0}}
        recording, truth = synth.simulate(recipe, seconds=10)
        trace = recording.read()[:, 0]
        theta = np.cos(2 * np.pi * synth.eci.theta_phase(np.arange(100_000) / 10_000, truth.stimulus["clock_edges_s"]))
        follows = [np.corrcoef(theta[2:], signal)[0, 1] for signal in (trace[2:], np.abs(np.diff(trace, 2)))]
        return truth, follows

    (model, (field, background)), (control, (_, steady)) = run(False), run(True)
    assert field < -0.95 and background > 0.15 > 3 * abs(steady)
    assert np.bincount(control.units) == pytest.approx(np.bincount(model.units), abs=2)
    assert np.array_equal(control.properties["waveform_uv"], model.properties["waveform_uv"])
    assert model.properties["cell_type"].tolist() == model.properties["kind"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["cbrd", "eci", "retina"])
def test_each_model_sorts_well(recipe, tmp_path):
    folder = synth.generate(recipe, tmp_path / "recording")
    spikekit.sort(folder, out=tmp_path / "result", report=False)
    assert spikekit.score(tmp_path / "result", folder).mean_accuracy >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "to_true", "to_model"), [("cbrd", 2, 6), ("eci", 0.02, 0.05), ("retina", 0.1, 0.35)]
)
def test_the_science_survives_sorting(recipe, to_true, to_model):
    model, true, found = runpy.run_path(str(EXAMPLE))["study"](recipe)
    assert np.ptp(model) > 5 * to_model
    assert found == pytest.approx(true, abs=to_true)
    assert found == pytest.approx(model, abs=to_model)


@pytest.mark.slow
def test_sorted_eci_units_have_fields_on_the_path_and_precess_faster_at_speed(tmp_path):
    folder = synth.generate("eci", tmp_path / "recording")
    sorting, truth = spikekit.sort(folder), synth.load_truth(folder)
    clock_s, path_cm, velocity = (truth.stimulus[key] for key in ("path_times_s", "path_cm", "path_velocity_cm_s"))
    bins_cm = np.arange(10, 191, 5)

    def rate_map(train_s, start_s, stop_s):
        """On the outward runs between two times."""
        counted = (velocity > 0) & (clock_s >= start_s) & (clock_s < stop_s)
        spikes = np.bincount(np.searchsorted(clock_s, train_s), minlength=len(clock_s))
        dwell = np.histogram(path_cm[counted], bins_cm)[0]
        return np.histogram(path_cm[counted], bins_cm, weights=spikes[counted])[0] / dwell

    for pair in spikekit.score(sorting, truth).units:
        train_s, spacing_cm = sorting.spike_train(pair.found), truth.properties["field_spacing_cm"][pair.unit]
        stability = np.corrcoef(rate_map(train_s, 0, 60), rate_map(train_s, 60, 120))[0, 1]
        assert (stability > 0.6) == (spacing_cm > 0)
        # The phase that is lost from each burst to the next, against the speed.
        onsets_s = train_s[np.diff(train_s, prepend=-1) > 0.04]
        intervals_s, speeds = np.diff(onsets_s), abs(np.interp(onsets_s[1:], clock_s, velocity))
        for low, high in ((15, 35), (50, 80)):
            chosen = (intervals_s < 0.16) & (speeds > low) & (speeds < high)
            expected_hz = speeds[chosen].mean() / spacing_cm if spacing_cm else 0
            assert 1 / np.median(intervals_s[chosen]) - 8 == pytest.approx(expected_hz, abs=0.2)
