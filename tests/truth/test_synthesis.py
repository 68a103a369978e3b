import json
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

import spikekit
from spikekit import SpikekitError, synth
from spikekit.synth.generator.cell import CONDUCTIVITY_S_PER_M, draw_cell
from spikekit.synth.generator.waveforms import Firing, window
from spikekit.synth.generator.yardstick import Yardstick, separation

RATE_HZ = 30_000.0
PEAK, LENGTH = window(RATE_HZ)
QUIET = {"amplifier_uv": 0.1, "background_cells": 0, "field_uv": 0, "hum_uv": 0}
SMALL = {"seconds": 1, "units": {"count": 2}, "noise": {"background_cells": 10}}


def bandpass(traces):
    return signal.sosfiltfilt(signal.butter(3, [300, 6000], "bandpass", fs=RATE_HZ, output="sos"), traces, axis=0)


def cut(traces, samples):
    return traces[samples[:, None] + np.arange(LENGTH) - PEAK]


def bump(centre, width=5.0):
    return -np.exp(-(((np.arange(LENGTH) - centre) / width) ** 2))


def test_a_cell_conserves_current_and_its_potential_is_that_of_many_point_sources():
    cell = draw_cell("pyramidal", RATE_HZ, np.random.default_rng(0))
    assert np.abs(cell.currents_na.sum(axis=1)).max() < 1e-8 * np.abs(cell.currents_na).max()
    point_um, shares = np.array([25.0, 10, 20]), (np.arange(500)[:, None, None] + 0.5) / 500
    distances_m = 1e-6 * np.linalg.norm(cell.starts_um + shares * (cell.ends_um - cell.starts_um) - point_um, axis=2)
    volts = 1e-9 * cell.currents_na @ (1 / distances_m).mean(axis=0) / (4 * np.pi * CONDUCTIVITY_S_PER_M)
    assert cell.potential_uv(point_um[None])[:, 0] == pytest.approx(1e6 * volts, abs=0.01)
    assert 30 < -1e6 * volts.min() < 300


def test_interneurons_are_narrower_and_size_falls_with_distance():
    rng, points_um = np.random.default_rng(0), np.array([[35.0, 0, 0], [70, 0, 0], [140, 0, 0]])
    widths = {}
    for kind in ("pyramidal", "interneuron"):
        waveforms = np.array([draw_cell(kind, RATE_HZ, rng).potential_uv(points_um) for _ in range(30)])
        widths[kind] = np.median(waveforms[:, PEAK:, 0].argmax(axis=1))
        assert (np.diff(np.log2(np.median(np.ptp(waveforms, axis=1), axis=0))) < -1.2).all()
    assert widths["interneuron"] < 0.7 * widths["pyramidal"]


def test_spikes_fall_between_samples():
    for position in (500.0, 500.3, 500.55, 500.9):
        firing = Firing.at(bump(PEAK + 1.25)[None, :, None], RATE_HZ, np.array([position]), np.array([2.0]))
        traces = np.zeros((LENGTH, 1))
        firing.add_to(traces, 450, 1000)
        assert firing.samples.tolist() == [round(position)]
        assert traces[:, 0] == pytest.approx(2 * bump(position - 450), abs=0.015)


def test_separation_in_white_noise_is_the_distance_in_noise_sds():
    yardstick = Yardstick(np.random.default_rng(0).normal(0, 3, (200_000, 2)), RATE_HZ)
    wave = bump(PEAK, 12) * np.cos(0.4 * (np.arange(LENGTH) - PEAK))  # within the band
    a, b = 30 * np.outer(wave, [1, 0.5]), 30 * np.outer(wave, [0.5, 1])
    white = yardstick.whiten(a)
    assert separation(white, [yardstick.whiten(np.roll(b, 7, 0))]) == pytest.approx(np.linalg.norm(a - b) / 3, rel=0.05)
    assert separation(white, [0.8 * white], smallest=0.7) < 0.01 < separation(white, [0.8 * white], smallest=0.9)


def test_the_truth_describes_the_traces():
    recording, truth = synth.simulate("demo", seconds=15)
    filtered = bandpass(recording.read())
    quiet = np.ones(len(filtered), bool)
    quiet[cut(np.arange(len(filtered)), truth.samples)] = False
    for unit in truth.unit_ids:
        mean = cut(filtered, truth.samples[truth.units == unit]).mean(axis=0)
        assert abs(mean.min(axis=1).argmin() - PEAK) <= 1
        assert -mean.min() / filtered[quiet].std() == pytest.approx(truth.properties["snr"][unit], rel=0.08)
        assert np.diff(truth.spike_train(unit)).min() > 0.0019
    assert 0.25 < np.corrcoef(filtered[quiet].T)[0, 1] < 0.6


def test_any_cut_gives_the_same_samples():
    recipe = SMALL | {"electrode": {"groups": 2}, "noise": {"artefacts_per_min": 300}, "seconds": 3}
    recording = synth.simulate(recipe)[0]
    whole, again = recording.read(), pickle.loads(pickle.dumps(recording))
    edges = [0, 1, 8191, 8193, *range(9000, 20_000, 97), 90_000]
    parts = [again.read(a, b, [6, 1]) for a, b in pairwise(edges)]
    assert np.array_equal(np.concatenate(parts), whole[:, [6, 1]])
    assert not np.array_equal(synth.simulate(recipe, seed=1)[0].read(0, 100), whole[:100])


@pytest.mark.parametrize(("key", "sd"), [("amplifier_uv", 20), ("field_uv", 20), ("hum_uv", 20 * (1.0725 / 2) ** 0.5)])
def test_noise_has_the_size_asked_for(key, sd):
    recipe = {"seconds": 20, "rate_hz": 10_000, "units": {"count": 0}, "noise": QUIET | {key: 20}}
    assert synth.simulate(recipe)[0].read().std() == pytest.approx(sd, rel=0.06)


def test_artefacts_are_on_every_wire_at_the_stated_times():
    recipe = {
        "seconds": 4,
        "units": {"count": 0},
        "electrode": {"groups": 2},
        "noise": QUIET | {"artefacts_per_min": 90},
    }
    recording, truth = synth.simulate(recipe)
    large = np.abs(recording.read()).min(axis=1) > 450
    starts = truth.artefacts
    assert len(starts) and all(large[start : start + 6].any() for start in starts)
    assert (np.flatnonzero(large) - starts[np.searchsorted(starts, np.flatnonzero(large), "right") - 1]).max() < 90


def test_bursts_shrink():
    recipe = {"seconds": 20, "activity": {"bursting": 1}, "units": {"count": 1, "snr": 40, "shrink": 0.5}}
    recording, truth = synth.simulate(recipe)
    troughs, intervals_s = -bandpass(recording.read())[truth.samples[1:]].min(axis=1), np.diff(truth.spike_train(0))
    assert 0.7 < troughs[intervals_s < 0.008].mean() / troughs[intervals_s > 0.1].mean() < 0.85
    assert np.corrcoef(troughs, truth.amplitudes[1:])[0, 1] > 0.9


def test_drift_carries_a_unit_along_the_probe():
    recipe = {
        "seconds": 6,
        "activity": {"rates_hz": 40},
        "electrode": {"layout": "linear", "contacts": 12},
        "units": {"count": 1, "snr": 20, "drift_um": 40},
    }
    recording, truth = synth.simulate(recipe)
    troughs = np.array([recording.read(at - 30, at + 1)[[0, -1]] for at in truth.samples])
    power = np.diff(troughs, axis=1)[:, 0] ** 4
    heights_um = power @ recording.positions_um[:, 1] / power.sum(axis=1)
    assert 15 < np.median(heights_um[-25:]) - np.median(heights_um[:25]) < 55


def test_given_templates_keep_their_shape_and_size(tmp_path):
    templates = np.array([np.outer([100, 40], bump(50, 16)), np.outer([-30, -80], bump(90, 16))])
    np.save(tmp_path / "shapes.npy", templates)
    text = 'seconds = 1\n[electrode]\npositions_um = [[0, 0], [0, 9]]\n[units]\ntemplates = "shapes.npy"\n'
    (tmp_path / "r.toml").write_text(text + "templates_rate_hz = 60000\n", encoding="utf-8")
    waveforms = synth.simulate(tmp_path / "r.toml")[1].properties["waveform_uv"]
    assert waveforms == pytest.approx(np.array([[100, 40], [-30, -80]])[..., None] * bump(PEAK, 8), abs=1)


def test_the_folder_holds_what_simulate_gives(tmp_path):
    recipe, done = SMALL | {"electrode": {"groups": 3}}, []
    folder = synth.generate(recipe, tmp_path / "a" / "b", progress=lambda stage, share: done.append(share))
    recording, truth = synth.simulate(recipe)
    meta = json.loads((folder / "meta.json").read_text(encoding="utf-8"))
    assert (meta["format_version"], meta["groups"]["2"]) == (1, [8, 9, 10, 11])
    counts = np.fromfile(folder / "recording.raw", meta["dtype"]).reshape(-1, meta["n_channels"])
    np.testing.assert_allclose(counts * meta["gain_uv"], recording.read(), atol=1e-3)
    assert spikekit.read(folder).groups == recording.groups
    loaded = synth.load_truth(folder)
    assert np.array_equal(loaded.samples, truth.samples) and loaded.properties["group"].tolist() == [0, 0, 1, 1, 2, 2]
    assert spikekit.score(truth, folder).mean_accuracy == 1
    assert done == sorted(done) and done[-1] == 1
    again = synth.generate(recipe, tmp_path / "c")
    assert all(path.read_bytes() == (again / path.name).read_bytes() for path in folder.iterdir())


def test_nothing_is_lost_to_overwriting_or_a_full_disk(tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(stage, share):
        if share:
            raise OSError(28, "No space left on device")

    (tmp_path / "recording.raw").write_bytes(b"real")
    with pytest.raises(SpikekitError, match="did not make"):
        synth.generate(SMALL, tmp_path, overwrite=True)
    (tmp_path / "recording.raw").rename(tmp_path / "notes.txt")
    before = (synth.generate(SMALL, tmp_path, overwrite=True), contents())[1]
    with pytest.raises(SpikekitError, match="--overwrite"):
        synth.generate(SMALL, tmp_path, seed=1)
    with pytest.raises(SpikekitError, match="No space"):
        synth.generate(SMALL, tmp_path, seed=1, overwrite=True, progress=full)
    assert contents() == before
    synth.generate(SMALL, tmp_path, seed=1, overwrite=True)
    assert contents()["notes.txt"] == b"real" and contents()["recording.raw"] != before["recording.raw"]


def test_a_killed_run_leaves_nothing_that_opens_and_can_be_repeated(tmp_path):
    code = (
        "import os, sys; from spikekit import synth\n"
        "def die(stage, share):\n"
        "    if share > 0.3: os._exit(3 + any(m in sys.modules for m in ('numba', 'spikekit.sorting')))\n"
        "synth.generate('demo', sys.argv[1], seconds=10, progress=die)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path], check=False).returncode == 3
    with pytest.raises(SpikekitError):
        spikekit.score(tmp_path, tmp_path)
    assert {path.name for path in synth.generate(SMALL, tmp_path).glob("[!.]*")} == {
        "recording.raw",
        "truth.npz",
        "meta.json",
    }
