"""The default method while the electrode moves, the gain changes, muscles work and cells burst."""

import numpy as np
import pytest
import scenes
from scenes import CELLS, DOWN, MS, NOISE_UV, RATE_HZ, Scene, assert_found
from scipy import signal

import spikekit

SLOPES = np.array([(1, -1, 0.5, 0), (-1, 1, 1, -0.5), (0.5, 1, -1, 1)])


def moving(state, seconds=24):
    """Three cells whose size on each wire follows `state(times_s)`."""
    traces, trains = scenes.noise(seconds=seconds).traces, [scenes.train(cell, seconds) for cell in range(3)]
    for sizes_sd, slopes, train in zip(CELLS, SLOPES, trains, strict=True):
        for at, moved in zip(train, state(train / RATE_HZ), strict=True):
            scenes.add(traces, [at - 30], NOISE_UV * np.outer(DOWN, 1.5 * np.array(sizes_sd) * np.exp(slopes * moved)))
    return Scene(traces, tuple(trains))


@pytest.mark.parametrize(
    ("state", "words"),
    [(lambda s: 0.4 * (s > 9), "in 1 jump, at 9 s"), (lambda s: 0.4 * (s // 3 % 2), "to and fro")],
    ids=["jump", "running"],
)
def test_cells_are_followed_through_movement_which_is_told(state, words):
    scene = moving(state)
    sorting = scene.sort()
    assert_found(sorting, scene.trains, 0.98)
    (group,), times_s = sorting.groups, np.arange(0.5, 24)
    assert words in group.notes[0]
    movement = group.spikes.movement
    found = movement.state[np.searchsorted(movement.times, times_s * RATE_HZ) - 1, 0]
    assert abs(np.corrcoef(found, state(times_s))[0, 1]) > 0.95


def test_artefacts_that_stay_as_they_are_do_not_outvote_the_cells():
    scene = moving(lambda s: 0.4 * (s > 9))
    licks = np.arange(2000, len(scene.traces) - 2000, 4300)
    disturbed = scene.plus((15, 15, 15, 15), scenes.train(9, 24)).plus((-16, -7, -12, -9), licks)
    assert scenes.accuracies(disturbed.sort(), scene.trains).min() > 0.97


def test_like_cells_that_take_turns_while_the_others_stay_are_two():
    train = scenes.train(7, 24)
    early = train < 12 * RATE_HZ
    scene = scenes.scene(seconds=24).plus((14, 3, 18, 4), train[early]).plus((19, 3, 13, 4), train[~early])
    sorting = scene.sort()
    assert_found(sorting, scene.trains, 0.98)
    assert sorting.groups[0].spikes.movement is None


def sort_files(folder, *parts):
    paths = [folder / f"{index}.raw" for index in range(len(parts))]
    options = [scenes.write_raw(path, part) for path, part in zip(paths, parts, strict=True)]
    return spikekit.sort(paths, jobs=1, **options[0])


@pytest.mark.parametrize("gain", [1.3, 5])
def test_a_files_gain_is_measured_undone_and_told(tmp_path, gain):
    scene = scenes.scene(seconds=12)
    first, second = np.split(scene.traces, 2)
    sorting = sort_files(tmp_path, first, gain * second)
    assert_found(sorting, scene.trains, 0.98)
    assert sorting.groups[0].spikes.gains == pytest.approx((1, gain), rel=0.03)
    assert "file 2 by" in sorting.groups[0].notes[0]


def test_a_noisier_file_has_no_other_gain(tmp_path):
    scene = scenes.scene(np.multiply(CELLS, 2), seconds=12)
    first, second = np.split(scene.traces, 2)
    sorting = sort_files(tmp_path, first, second + scenes.noise(seconds=6, seed=5).traces)
    assert sorting.groups[0].spikes.gains == ()
    assert_found(sorting, scene.trains, 0.97)


def chewing(scene, size_sd):
    """100 ms of muscle noise in every 400, alike on all wires. Gives the scene, and the size of the noise in time."""
    envelope = np.resize(np.pad(signal.windows.hann(3000), (9000, 0)), len(scene.traces))
    band = signal.butter(2, [150, 1500], "bandpass", fs=RATE_HZ, output="sos")
    muscle = signal.sosfilt(band, np.random.default_rng(0).standard_normal(len(envelope)))
    added = size_sd * NOISE_UV * envelope * muscle / muscle.std()
    return Scene((scene.traces + added[:, None]).astype(np.float32), scene.trains), envelope


def test_a_tetrode_keeps_its_spikes_within_bursts_of_muscle_noise():
    scene, envelope = chewing(scenes.scene(seconds=20), 8)
    sorting = scene.sort()
    assert_found(sorting, scene.trains, 0.97)
    within = np.concatenate([train[envelope[train] > 0.5] for train in scene.trains])
    assert scenes.n_near(within, sorting.spike_times) > 0.95 * len(within) > 40


def test_a_wire_skips_them_and_its_rate_stays_right():
    scene, envelope = chewing(scenes.scene([(9,)], seconds=30), 12)
    sorting = scene.sort()
    (group,), unit = sorting.groups, sorting.units[0]
    skipped = np.searchsorted(group.skipped.ravel(), np.arange(len(envelope)), "right") % 2 == 1
    assert skipped[envelope > 0.5].mean() > 0.95 and skipped[envelope == 0].mean() < 0.15
    assert "muscle" in group.notes[0]
    assert scenes.accuracies(sorting, [scene.trains[0][~skipped[scene.trains[0]]]]).min() > 0.95
    assert unit.rate_hz == pytest.approx(len(scene.trains[0]) / 30, rel=0.1)


def test_many_large_spikes_are_no_muscle():
    scene = scenes.noise(seconds=10)
    for cell, sizes_sd in enumerate(np.multiply(CELLS, 3)):
        scene = scene.plus(sizes_sd, scenes.train(cell, 10, 120), np.interp(MS / 2, MS, DOWN))
    sorting = scene.sort()
    assert not len(sorting.groups[0].skipped)
    assert_found(sorting, scene.trains, 0.95)


@pytest.mark.parametrize("lag", [18, 30])
def test_two_cells_at_a_fixed_lag_give_no_third_unit(lag):
    first, rng = scenes.train(0, 24), np.random.default_rng(0)
    led = first[rng.random(len(first)) < 0.6] + lag
    own = scenes.train(1, 24, 4)
    second = np.sort(np.r_[led + rng.integers(-1, 2, len(led)), own[np.abs(own[:, None] - led).min(axis=1) > 90]])
    scene = scenes.noise(seconds=24).plus(CELLS[0], first).plus(CELLS[1], second)
    assert_found(scene.sort(), scene.trains, 0.98)


@pytest.mark.parametrize("in_runs", [False, True])
def test_smaller_and_wider_spikes_join_their_cell_unless_they_fire_by_themselves(in_runs):
    train, rng = scenes.train(7, 24, 15), np.random.default_rng(0)
    wide = train // RATE_HZ % 4 == 0 if in_runs else rng.random(len(train)) < 0.25
    sizes_sd = np.array([24, 6, 30, 10])
    scene = scenes.noise(seconds=24).plus(sizes_sd, train[~wide])
    scene = scene.plus(0.6 * sizes_sd, train[wide], np.interp(MS / 1.5, MS, DOWN))
    assert_found(scene.sort(), scene.trains if in_runs else [train], 0.98)


def test_a_purkinje_cells_complex_spikes_are_a_unit_and_their_spikelets_none():
    rng, complex_ = np.random.default_rng(0), np.arange(1, 30) * RATE_HZ
    simple = scenes.train(0, 30, 90)
    simple = simple[np.abs(simple[:, None] - complex_ - 250).min(axis=1) > 400]
    spikelets = np.concatenate([at + np.cumsum(rng.integers(48, 60, rng.integers(2, 5))) for at in complex_])
    scene = scenes.noise(1, seconds=30).plus((20,), simple).plus((20,), complex_)
    sorting = Scene(scene.plus((9,), spikelets, np.interp(MS / 1.2, MS, DOWN)).traces).sort()
    assert_found(sorting, scene.trains, 0.93)
    assert scenes.n_near(spikelets, sorting.spike_times[sorting.spike_clusters >= 0]) < 0.1 * len(spikelets)
    unit = np.bincount(sorting.spike_clusters[np.isin(sorting.spike_times, complex_)]).argmax()
    assert len(sorting.groups[0].spikes.waveforms_of(unit)) > 20


def test_a_sparse_cell_in_the_shelf_below_a_busy_one_is_found():
    scene, rng = scenes.noise(1, seconds=60), np.random.default_rng(0)
    busy, sparse = scenes.train(0, 60, 25), scenes.train(1, 60, 1)
    for train, low, high in ((busy, 14, 18), (sparse, 6, 11)):
        for at in train:
            scenes.add(scene.traces, [at - 30], NOISE_UV * rng.uniform(low, high) * DOWN[:, None])
    assert scenes.accuracies(scene.sort(), [busy, sparse]).min() > 0.8


def test_the_locusts_cells_are_one_unit_in_both_trials_in_spite_of_a_gain(data, tmp_path):
    trials = [np.fromfile(path, "<i2").reshape(-1, 4) for path in sorted(data.glob("locust-tdc/*.raw"))]
    paths = [tmp_path / "first.raw", tmp_path / "second.raw"]
    for path, traces, gain in zip(paths, trials, (1, 1.3), strict=True):
        (gain * traces).astype("<f4").tofile(path)
    sorting = spikekit.sort(paths, 15_000, n_channels=4, dtype="float32")
    assert sorting.groups[0].spikes.gains == pytest.approx((1, 1.3), rel=0.05)
    large = [unit for unit in sorting.units if unit.snr > 5 and unit.n_spikes > 20]
    assert len(scenes.singles(sorting)) >= 6 <= len(large)
    assert all(0.2 < np.mean(scenes.times_of(sorting, unit.unit) < len(trials[0])) < 0.8 for unit in large)
