"""Each trouble of a recipe is in the samples, as the truth says. Most tests subtract the same recording without it."""

import hashlib
import json
import pickle

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

import spikekit
from spikekit import SpikekitError, synth

RATE_HZ = 20_000
QUIET = {"amplifier_uv": 5, "background_cells": 0, "field_uv": 0, "hum_uv": 0}
BASE = {"seconds": 8, "rate_hz": RATE_HZ, "noise": QUIET, "units": {"count": 2, "snr": [15, 25], "amplitude_sd": 0}}
EVERYTHING = {
    "seconds": 4,
    "electrode": {"layout": "wire", "groups": 2},
    "units": {"count": 9, "separation": 1, "widen": 0.3, "drift_um": 4},
    "noise": {"common_uv": 3},
    "movement": {"jumps": 1, "running_um": 3, "running_s": 1, "wander_um": 3},
    "days": {"count": 2, "shift_um": 3, "gain": 2, "lost": 1, "new": 1},
    "muscle": {"size_uv": 40},
    "licks": {"size_uv": 200},
    "light": {"size_uv": 200, "tagged": 1},
    "coupling": {"pairs": 1},
    "remapping": {"pairs": 1},
    "purkinje": {"count": 1},
    "copies": {"count": 1},
    "scatter": {"size": 0.1, "wire": 0.1, "width": 0.1, "shape": 0.1},
    "axons": {"count": 1},
    "failures": [{"kind": "noisy", "channels": [1], "start": 0.1, "stop": 0.2}],
    "transients": {"per_s": 20},
    "tone": {"size_uv": 10},
    "cut": {"threshold_sd": 4},
}


def recipe(**changes):
    return BASE | {key: BASE.get(key, {}) | new if isinstance(new, dict) else new for key, new in changes.items()}


def made(**changes):
    recording, truth = synth.simulate(recipe(**changes))
    return recording.read(), truth


def train(truth, role):
    return truth.spike_train(truth.properties["role"].tolist().index(role))


@pytest.fixture(scope="module")
def calm():
    return made()


@pytest.fixture(scope="module")
def noise():
    return made(units={"count": 0})[0]


def test_a_recipe_of_the_first_release_gives_the_same_spikes():
    truth = synth.simulate("bursts", seconds=3, seed=2)[1]
    assert hashlib.sha256(truth.samples.astype("<i8").tobytes()).hexdigest()[:12] == "8daca1bdf9ce"
    assert truth.amplitudes.sum() == pytest.approx(93.2137, abs=1e-3)
    assert not truth.troubles


@pytest.mark.parametrize(
    "movement",
    [{"jumps": 1, "jump_um": 6}, {"running_um": 6, "running_s": 1}, {"wander_um": 6, "wander_s": 2}],
    ids=str,
)
def test_shapes_follow_the_stated_path(movement, calm):
    traces, truth = made(movement=movement)
    assert np.array_equal(truth.samples, calm[1].samples)
    assert np.ptp(truth.troubles["shift_um"]) == pytest.approx(6, rel=0.3)
    for unit in (0, 1):
        own = truth.samples[truth.units == unit]
        changes = (traces - calm[0])[own]
        shift_um = np.interp(own / RATE_HZ, truth.troubles["shift_times_s"], truth.troubles["shift_um"])
        assert abs(np.corrcoef(shift_um, changes[:, changes.std(axis=0).argmax()])[0, 1]) > 0.9


def test_on_a_probe_spikes_move_by_the_stated_micrometres_and_less_at_the_top():
    probe = {
        "electrode": {"layout": "linear", "contacts": 24, "pitch_um": 10},
        "seconds": 3,
        "activity": {"rates_hz": 15},
    }
    probe["units"] = {"count": 6, "separation": 0}
    traces, truth = made(**probe, movement={"jumps": 1, "jump_um": 20, "nonrigid": 0.8})
    step_um, (jump,) = truth.troubles["shift_um"][-1] - truth.troubles["shift_um"][0], truth.troubles["jumps"]
    depths_um, fine_um = truth.properties["position_um"][:, 1], np.arange(0, 230, 0.5)
    inner = np.flatnonzero((depths_um > 30) & (depths_um < 200))
    assert len(inner) >= 3

    for unit in inner:
        own = truth.samples[truth.units == unit]
        profiles = [np.median(traces[part], axis=0) for part in (own[own < jump], own[own > jump])]
        before, after = (CubicSpline(np.arange(24) * 10, profile)(fine_um) ** 4 for profile in profiles)
        moved_um = np.average(fine_um, weights=after) - np.average(fine_um, weights=before)
        assert moved_um == pytest.approx(step_um * (1 - 0.8 * depths_um[unit] / 230), abs=3)


def test_days_have_their_gain_their_cells_and_their_files(tmp_path, noise):
    days = {"count": 3, "gain": 2, "lost": 1, "new": 1}
    folder = synth.generate(recipe(days=days, cut={"threshold_sd": 6}), tmp_path)
    whole, truth = spikekit.read(folder), synth.load_truth(folder)
    parts = [spikekit.read(folder / f"day{day}.raw").read() for day in range(3)]
    np.testing.assert_array_equal(
        spikekit.read([folder / "day2.raw", folder / "day0.raw"]).read(), np.vstack(parts[::-2])
    )
    assert [segment.file for segment in whole.segments] == [0, 1, 2]
    assert np.array_equal(np.concatenate(parts), whole.read())
    assert [np.median(np.abs(part)) / np.median(np.abs(noise)) for part in parts] == pytest.approx(
        [1, 2, 0.5], rel=0.06
    )
    assert train(truth, "lost").max() < 8 / 3 < 16 / 3 < train(truth, "new").min()
    last, every = (spikekit.read(path, snippets=True).groups[0].times for path in (folder / "day2.raw", folder))
    assert np.array_equal(last + truth.troubles["day_starts"][2], every[-len(last) :])
    synth.generate(recipe(seconds=1), folder, overwrite=True)
    assert {path.name for path in folder.glob("[!.]*")} == {"meta.json", "recording.raw", "truth.npz"}


def test_muscle_is_in_its_bursts_alone_and_nearly_common_to_the_wires(calm):
    traces, truth = made(muscle={"size_uv": 50, "own": 0.2})
    added, bursts = traces - calm[0], truth.troubles["muscle"]
    inside = np.zeros(len(added), bool)
    for start, stop in bursts:
        inside[start:stop] = True
    assert not added[~inside].any()
    middles = np.concatenate([added[(a + b) // 2 - 100 : (a + b) // 2 + 100] for a, b in bursts])
    assert middles.std() == pytest.approx(50, rel=0.2)
    assert np.corrcoef(added[inside].T)[0, 1:] == pytest.approx(1 - 0.2**2, abs=0.015)


def test_licks_touch_and_release(calm):
    traces, truth = made(licks={"size_uv": 200, "jitter_ms": 0})
    licks = truth.troubles["licks"]
    peaks_uv = (traces - calm[0])[licks + 5].mean(axis=1)
    assert [np.median(peaks_uv[::2]), np.median(peaks_uv[1::2])] == pytest.approx([-200, 120], rel=0.2)
    assert np.median(np.diff(licks[::2])) == pytest.approx(RATE_HZ / 7, abs=1)


def test_light_leaves_a_photovoltage_and_a_cell_answers_it():
    light = {"tagged": 1, "latency_ms": 4, "jitter_ms": 0.2, "share": 0.5}
    (traces, truth), dark = made(light=light | {"size_uv": 300}), made(light=light)[0]
    flashes = truth.troubles["flashes"][:-1]
    lowest_uv = (traces - dark)[flashes[:, None] + np.arange(40)].min(axis=1)
    assert ((lowest_uv > -310) & (lowest_uv < -145)).all()
    lags_ms = 1000 * np.subtract.outer(train(truth, "tagged"), flashes / RATE_HZ)
    lags_ms = lags_ms[(lags_ms > 0) & (lags_ms < 8)]
    assert (len(lags_ms) / len(flashes), lags_ms.mean(), lags_ms.std()) == pytest.approx((0.9, 4, 0.2), rel=0.25)


def test_a_follower_answers_its_leader():
    truth = synth.simulate(recipe(seconds=60, coupling={"pairs": 1, "share": 0.3, "lag_ms": 0.8}))[1]
    lags_ms = 1000 * np.subtract.outer(train(truth, "follower"), train(truth, "leader"))
    assert np.sum(np.abs(lags_ms - 0.8) < 0.3) / lags_ms.shape[1] == pytest.approx(0.3, abs=0.07)
    assert np.diff(train(truth, "follower")).min() > 0.0019


def test_late_spikes_of_a_burst_are_wider(noise):
    keys = {"count": 1, "shrink": 0.4}
    widths = []
    for widen in (0, 0.6):
        traces, truth = made(units=keys | {"widen": widen}, activity={"bursting": 1, "rates_hz": 10})
        cuts = (traces - noise)[truth.samples[:, None] + np.arange(-10, 10)]
        widths.append(np.sum(cuts.clip(None, 0) ** 2, axis=(1, 2)))  # the energy of a trough grows with its width
    spent = (1 - truth.amplitudes) / 0.4
    assert spent.max() > 0.4
    assert widths[1] / widths[0] == pytest.approx(1 + 0.6 * spent, rel=0.06)


def test_twins_take_turns_and_are_alike_but_keep_the_rule():
    truth = synth.simulate(recipe(units={"count": 4, "separation": 6}, remapping={"pairs": 1, "visits": 4}))[1]
    assert set(train(truth, "first room") // 2) == {0, 2}
    assert set(train(truth, "second room") // 2) == {1, 3}
    assert truth.properties["partner"].tolist() == [-1, -1, 3, 2]
    assert truth.properties["separation"].min() >= 5.9
    assert np.corrcoef(truth.properties["waveform_uv"].reshape(4, -1))[2, 3] > 0.9


def test_complex_spikes_have_spikelets_a_slow_wave_and_a_pause(noise):
    traces, truth = made(purkinje={"count": 1, "complex_hz": 2, "slow_wave": 0.4})
    simple, complex_ = train(truth, "simple"), train(truth, "complex")
    assert len(simple) / 8 == pytest.approx(70 * (1 - 2 * 0.022), rel=0.08)
    lags_s = np.subtract.outer(simple, complex_)
    assert not ((lags_s > -0.0019) & (lags_s < 0.0199)).any()
    waveform_uv = truth.properties["waveform_uv"][1]
    own = np.rint(complex_[complex_ < 7.9] * RATE_HZ).astype(int)
    tails = (traces - noise)[own[:, None] + np.arange(200), waveform_uv.min(axis=1).argmin()] / -waveform_uv.min()
    assert np.median(tails[:, 0]) == pytest.approx(-1, abs=0.1)
    assert np.median(tails[:, 60:100]) == pytest.approx(0.4, abs=0.12)
    assert (np.diff(tails[:, 20:50]).min(axis=1) < -0.08).all()  # the first spikelet's fall


def test_a_copy_is_the_same_cell_smaller():
    wires = {"layout": "wire", "groups": 2}
    (traces, truth), plain = made(electrode=wires, copies={"count": 1, "size": 0.6}), made(electrode=wires)[0]
    (copied,) = truth.troubles["copied"]
    own = truth.samples[truth.units == copied]
    assert np.array_equal(traces[:, 0], plain[:, 0])
    assert np.median((traces - plain)[own, 1] / traces[own, 0]) == pytest.approx(0.6, abs=0.02)


def test_a_probe_has_its_faults_its_common_noise_and_its_geometry(tmp_path):
    probeinterface = pytest.importorskip("probeinterface")
    electrode = {"layout": "neuropixels", "contacts": 12, "dead": 1, "noisy": 1}
    keys = recipe(seconds=1, electrode=electrode, units={"count": 0}, noise={"common_uv": 10, "noisy_uv": 60})
    folder = synth.generate(keys, tmp_path)
    recording, troubles = spikekit.read(folder), synth.load_truth(folder).troubles
    expected_uv = np.full(12, np.hypot(5, 10))
    expected_uv[troubles["dead_channels"]], expected_uv[troubles["noisy_channels"]] = 1, 61
    assert recording.read().std(axis=0) == pytest.approx(expected_uv, rel=0.05)
    assert np.median(np.corrcoef(recording.read().T)) == pytest.approx(0.8, abs=0.03)
    (probe,) = probeinterface.read_probeinterface(folder / "probe.json").probes
    assert probe.contact_positions.tolist() == recording.positions_um.tolist()
    assert recording.positions_um[:5].tolist() == [[16, 0], [48, 0], [0, 20], [32, 20], [16, 40]]


def test_a_file_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "day0.raw").write_bytes(b"mine")
    with pytest.raises(SpikekitError, match=r"day0\.raw that spikekit did not make"):
        synth.generate(recipe(days={"count": 2}), tmp_path, overwrite=True)
    assert (tmp_path / "day0.raw").read_bytes() == b"mine"


def test_cut_spikes_are_the_true_ones_with_a_dead_time(tmp_path):
    folder = synth.generate(recipe(cut={"threshold_sd": 6}), tmp_path)
    (group,), truth = spikekit.read(folder, snippets=True).groups, synth.load_truth(folder)
    assert group.waveforms_uv.shape[1:] == (4, 28)
    assert np.mean(group.waveforms_uv.min(axis=1).argmin(axis=1) == 8) > 0.97
    assert np.diff(group.times).min() >= 20
    with np.load(folder / "cut.npz") as cut:
        assert spikekit.score((group.times, cut["units"]), truth, time_unit="samples").mean_accuracy > 0.95


def test_all_troubles_combine_on_one_wire_however_it_is_read(tmp_path):
    recording, truth = synth.simulate(recipe(**EVERYTHING))
    whole, copy = recording.read(), pickle.loads(pickle.dumps(recording))
    assert np.array_equal(
        np.concatenate([copy.read(at, at + 7001, [1]) for at in range(0, 80_000, 7001)]), whole[:, 1:]
    )
    folder = synth.generate(recipe(**EVERYTHING), tmp_path)
    assert np.array_equal(spikekit.read(folder).read(), whole)
    assert synth.load_truth(folder).troubles.keys() == truth.troubles.keys() >= {"muscle", "licks", "flashes", "jumps"}
    assert len(set(truth.properties["role"])) == 9
    assert len(spikekit.read(folder, snippets=True).groups) == 2
    assert json.loads((folder / "meta.json").read_bytes())["recipe"]["muscle"]["size_uv"] == 40


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"coupling": {"pairs": 1}, "light": {"tagged": 1}},
            "units.count is 2: give 3 or more.*coupling.pairs and light",
        ),
        ({"days": {"gain": 2}}, "days.count is 1"),
        ({"days": {"count": 10}, "seconds": 0.5}, "seconds is 0.5"),
        ({"copies": {"count": 1}}, "electrode.groups is 1"),
        ({"electrode": {"dead": 5}}, "electrode.dead"),
        ({"failures": [{"channels": [4]}]}, "failures.channels.*0 to 3"),
        ({"failures": [{"count": 3}, {"count": 2}]}, "failures.count"),
        ({"failures": [{"start": 0.6, "stop": 0.5}]}, "failures.start"),
        ({"failures": [{"knid": "noisy"}]}, "did you mean failures.kind"),
        ({"noise": {"size_uv": 5}}, r"under \[muscle\] or \[licks\] or \[light\]"),
        ({"movement": {"jumps": 1}, "units": {"templates": np.eye(4, 40)[None]}}, "no position to move from"),
    ],
)
def test_a_trouble_without_room_names_its_key(changes, words):
    with pytest.raises(SpikekitError, match=words):
        synth.simulate(recipe(**changes))


def band(traces):
    return signal.sosfiltfilt(signal.butter(3, (300, 6000), "bandpass", fs=RATE_HZ, output="sos"), traces, axis=0)


def test_bursts_can_be_faster_than_the_dead_time():
    truth = synth.simulate(recipe(activity={"bursting": 1, "rates_hz": 30, "burst_ms": [1.6, 4]}))[1]
    assert 1000 * np.diff(truth.spike_train(0)).min() == pytest.approx(1.6, abs=0.1)


@pytest.mark.parametrize("kind", ["size", "wire", "width", "shape"])
def test_spikes_scatter_by_the_stated_share(kind, noise):
    one = {"units": {"count": 1, "snr": 100, "shrink": 0}, "activity": {"rates_hz": 40}}
    traces, truth = made(**one, scatter={kind: 0.08})
    alone = truth.samples[1:-1][np.minimum(np.diff(truth.samples)[1:], np.diff(truth.samples)[:-1]) > 100]
    wires = np.argsort(truth.properties["waveform_uv"][0].min(axis=1))[:2]
    cuts = (traces - noise)[alone[:, None] + np.arange(-10, 30)][..., wires]
    troughs, energies = signal.resample(cuts, 320, axis=1).min(axis=1), np.sum(cuts**2, axis=1)
    measured = {
        "size": np.log(-troughs[:, 0]).std(),
        "wire": np.log(troughs[:, 0] / troughs[:, 1]).std() / np.sqrt(2),
        "width": np.log(energies[:, 0]).std(),
        "shape": np.log(troughs[:, 0] / cuts[:, 20:, 0].max(axis=1) * -1).std() / np.sqrt(2),
    }
    assert measured[kind] == pytest.approx(0.08, rel=0.2)
    assert kind == "wire" or measured["wire"] < 0.02
    assert truth.properties["scatter"].sum() == 0.08


def test_the_converter_clips_traces_and_cut_spikes(tmp_path, calm):
    folder = synth.generate(recipe(electrode={"range_uv": 50}, cut={"threshold_sd": 5, "range_uv": 30}), tmp_path)
    assert calm[0].min() < -80
    assert spikekit.read(folder).read() == pytest.approx(calm[0].clip(-50, 50), abs=0.2)
    assert np.mean(spikekit.read(folder, snippets=True).groups[0].waveforms_uv.min(axis=(1, 2)) == -30) > 0.9


def test_wires_fail_as_stated_and_come_back(calm, noise):
    kinds = ["noisy", "silent", "no_spikes", "railed"]
    traces, truth = made(failures=[{"kind": kind, "start": 0.25, "stop": 0.75} for kind in kinds])
    spans, inside = truth.troubles["failures"], np.s_[40_000:120_000]
    assert truth.troubles["failure_kinds"].tolist() == kinds
    assert spans[:, 1:].tolist() == [[40_000, 120_000]] * 4
    assert np.array_equal(np.delete(traces, inside, axis=0), np.delete(calm[0], inside, axis=0))
    noisy, silent, empty, railed = traces[inside, spans[:, 0]].T
    assert [band(noisy).std(), band(silent).std()] / band(noise).std() == pytest.approx([15, 0.1], rel=0.07)
    assert empty == pytest.approx(noise[inside, spans[2, 0]], abs=0.2)
    assert railed == pytest.approx(32767 * 0.195)


def test_transients_are_on_all_wires_with_either_sign(calm):
    traces, truth = made(transients={"per_s": 5, "size_uv": 200})
    at, sizes_uv = truth.troubles["transients"], truth.troubles["transient_uv"]
    assert (len(at), *np.unique(sizes_uv)) == pytest.approx((40, -200, 200), abs=15)
    assert np.median((traces - calm[0])[at] / sizes_uv[:, None], axis=0) == pytest.approx(0.95, abs=0.052)


def test_a_tone_has_its_harmonics_unequally_on_the_wires(calm):
    added = made(tone={"size_uv": 40, "hz": 1000})[0] - calm[0]
    sizes_uv = 2 * np.abs(np.fft.rfft(added[:RATE_HZ], axis=0)) / RATE_HZ
    assert np.flatnonzero(sizes_uv.max(axis=1) > 0.5).tolist() == [1000, 2000, 3000]
    assert 16 <= sizes_uv[1000].min() < 0.9 * sizes_uv[1000].max() <= 36


def test_an_axon_has_its_speed_and_size():
    shank = {"seconds": 2, "electrode": {"layout": "linear", "contacts": 24}, "units": {"count": 1}}
    (traces, truth), plain = made(**shank, axons={"count": 1, "snr": 8, "speed_m_s": 0.2}), made(**shank)[0]
    mean = band(traces - plain)[truth.samples[:-1, None] + np.arange(80)].mean(axis=0)
    sites = np.flatnonzero(mean.min(axis=0) < 0.9 * mean.min())
    assert len(sites) >= 8
    assert abs(np.polyfit(mean.argmin(axis=0)[sites] / RATE_HZ, 20e-6 * sites, 1)[0]) == pytest.approx(0.2, rel=0.05)
    assert -mean.min() / np.median(np.abs(band(plain))) * 0.6745 == pytest.approx(8, rel=0.12)


def test_a_grid_is_square_unless_its_columns_are_given():
    for keys, far_um in (({}, [40, 40]), ({"columns": 5}, [80, 20])):
        grid = recipe(seconds=0.1, units={"count": 0}, electrode={"layout": "grid", "contacts": 9} | keys)
        positions_um = synth.simulate(grid)[0].positions_um
        assert (positions_um.max(axis=0).tolist(), len(np.unique(positions_um, axis=0))) == (far_um, 9)
