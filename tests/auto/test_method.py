"""The default method on recordings with known spikes, and on a real tetrode."""

import numpy as np
import pytest
import scenes
from scenes import RATE_HZ, assert_found
from scipy.signal import resample_poly

import spikekit
from spikekit import steps


def with_amplitudes(scene, sizes_sd, train, amplitudes):
    """`amplitudes` is (spikes,), or (spikes, channels) for a cell that moves."""
    traces = scene.traces.copy()
    for at, amplitude in zip(train, amplitudes, strict=True):
        scenes.add(traces, [at - 30], scenes.NOISE_UV * np.outer(scenes.DOWN, np.multiply(sizes_sd, amplitude)))
    return scenes.Scene(traces, (*scene.trains, train))


def test_cells_that_often_fire_together_stay_apart_and_lose_no_spike():
    rng, first = np.random.default_rng(0), scenes.train(0, 20)
    joined = first[::3] + rng.integers(-15, 16, len(first[::3]))
    own = scenes.train(1, 20)
    second = np.sort(np.concatenate([joined, own[np.abs(own[:, None] - joined).min(axis=1) > 90]]))
    scene = scenes.noise(seconds=20).plus(scenes.CELLS[0], first).plus(scenes.CELLS[1], second)
    assert_found(scene.sort(), scene.trains, 0.98)


def test_a_cell_whose_spikes_shrink_in_bursts_is_one_unit():
    onsets = scenes.train(7, 19, 3)
    onsets = onsets[np.diff(onsets, prepend=0) > 900]
    train = (onsets[:, None] + np.array([0, 130, 280])).ravel()
    scene = with_amplitudes(scenes.scene(seconds=20), (12, 3, 20, 4), train, np.tile([1, 0.7, 0.55], len(onsets)))
    assert_found(scene.sort(), scene.trains, 0.98)


def test_a_drifting_cell_is_one_unit():
    train = scenes.train(7, 30)
    amplitudes = 1 + np.outer(train / train[-1], [-0.5, 0.2, 1.0, 0])
    scene = with_amplitudes(scenes.scene(seconds=30), (20, 3, 9, 9), train, amplitudes)
    assert_found(scene.sort(), scene.trains, 0.98)


def test_a_cell_below_the_noise_of_any_one_wire_is_found():
    scene = scenes.scene([*scenes.CELLS, (3, 3, 0, 3)], seconds=20)
    assert_found(scene.sort(), scene.trains, 0.9)


@pytest.mark.slow
def test_a_cell_of_a_tenth_of_a_hertz_is_found_beside_busy_ones():
    scene = scenes.scene([(14, 4), (4, 11)], seconds=600).plus((10, 10), scenes.train(9, 600, 0.1))
    assert_found(scene.sort(), scene.trains, 0.95)


@pytest.mark.parametrize("method", ["auto", "patent"])
@pytest.mark.parametrize("loop", [4 * RATE_HZ, 4 * RATE_HZ - 777])
def test_a_looped_recording_has_the_cells_of_one_loop(method, loop):
    scene = scenes.scene(seconds=loop / RATE_HZ)
    trains = tuple((loop * np.arange(12)[:, None] + train).ravel() for train in scene.trains)
    sorting = scenes.Scene(np.tile(scene.traces[:loop], (12, 1))).sort(method=method)
    assert_found(sorting, trains, 0.85)
    assert len(sorting.units) <= len(trains) + 2


@pytest.mark.parametrize("method", ["auto", "patent"])
def test_copies_of_pre_cut_spikes_are_no_units(method):
    scene = scenes.scene(seconds=5)
    waveforms = scene.traces[np.concatenate(scene.trains)[:, None] + np.arange(-15, 33)].transpose(0, 2, 1)
    sorting = spikekit.sort(np.tile(waveforms, (12, 1, 1)), RATE_HZ, method=method)
    labels = np.tile(np.repeat([0, 1, 2], [len(train) for train in scene.trains]), 12)
    assert spikekit.score(sorting.spike_clusters, labels).mean_accuracy > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("second", [0, 3])
def test_a_cell_that_fires_in_one_second_of_each_trial_is_found(second):
    train = scenes.train(9, 720)
    scene = scenes.scene([(14,)], seconds=720).plus((30,), train[train // RATE_HZ % 6 == second])
    assert_found(scene.sort(), scene.trains, 0.95)


def test_a_sparse_cell_just_above_a_background_of_its_own_shape_is_found():
    rng, scene = np.random.default_rng(0), scenes.noise(1, seconds=60).plus((4.8,), scenes.train(0, 60, 2))
    crowded = scene
    for index in range(30):
        crowded = crowded.plus(rng.uniform(0.8, 2.2, 1), scenes.train(10 + index, 60, 3))
    assert scenes.accuracies(crowded.sort(), scene.trains).min() > 0.75


def test_a_sparse_cell_that_equals_the_sum_of_two_of_its_own_shape_is_no_collision():
    scene = scenes.scene([(7,), (13,)], seconds=60).plus((20,), scenes.train(9, 60, 1.5))
    assert_found(scene.sort(), scene.trains)


def test_the_background_goes_to_multi_units():
    scene, rng = scenes.scene(seconds=20), np.random.default_rng(0)
    crowded = scene
    for index in range(40):
        crowded = crowded.plus(rng.uniform(0.3, 2.2, 4), scenes.train(10 + index, 20, 3))
    sorting = crowded.sort()
    assert_found(sorting, scene.trains, 0.98)
    assert all(unit.predicted_accuracy < 0.8 for unit in sorting.units[3:])
    assert len(sorting.units) > 3


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_differ_only_in_size_stay_apart_without_bursts(seed):
    scene = scenes.scene([(20,), (12,), (7,)], seed=seed)
    assert_found(scene.sort(), scene.trains, 0.97)


@pytest.mark.parametrize(("up", "down"), [(1, 3), (2, 1)])
def test_the_sampling_rate_does_not_matter(up, down):
    scene = scenes.scene()
    sorting = spikekit.sort(resample_poly(scene.traces, up, down), RATE_HZ * up / down, jobs=1)
    assert_found(sorting, [train * up // down for train in scene.trains], 0.98, reach=12 * up // down)


def test_a_group_of_sixteen_wires_runs():
    scene = scenes.drive(4, seconds=8)
    assert_found(scene.sort(groups=16), scene.trains)


def test_the_wavelet_search_decides_pairs_and_finds_their_true_distance():
    cells = np.array([(10, 6, 3, 2), (10, 3, 5, 2)])
    scene = scenes.noise(seconds=30, correlation=0)
    white = scenes.Scene(scenes.NOISE_UV * np.random.default_rng(0).standard_normal(scene.traces.shape, np.float32))
    scene = white.plus(cells[0], scenes.train(0, 30)).plus(cells[1], scenes.train(1, 30))
    # These two have one shape, and sizes too close for a shoulder: only the wavelets' sum keeps them apart.
    scene = scene.plus((1, 2, 6, 18), scenes.train(2, 30)).plus(1.2 * np.array((1, 2, 6, 18)), scenes.train(3, 30))
    sorting = scene.sort()
    assert_found(sorting, scene.trains)
    (pair,) = (pair for pair in sorting.pairs if set(pair.units) == {2, 3})
    distance = np.linalg.norm(cells[0] - cells[1]) * np.linalg.norm(scenes.DOWN / np.abs(scenes.DOWN).max())
    assert pair.delta == pytest.approx(distance / 8**0.5, rel=0.15)
    assert {coefficient.channel for coefficient in pair.coefficients[:2]} == {1, 2}
    assert pair.cut is not None


@pytest.mark.parametrize("timed", [False, True])
def test_pre_cut_spikes_are_sorted_however_they_were_triggered(timed):
    scene, rng = scenes.scene(seconds=20), np.random.default_rng(0)
    times, cells = np.concatenate(scene.trains), np.repeat(np.arange(3), [len(train) for train in scene.trains])
    order = np.argsort(times)
    starts = times[order] - 10 + rng.integers(-3, 4, len(times))
    waveforms = scene.traces[starts[:, None] + np.arange(32)].transpose(0, 2, 1)
    sorting = spikekit.sort(waveforms, RATE_HZ, times_s=times[order] / RATE_HZ if timed else None)
    for cell in range(3):
        found = sorting.spike_clusters == np.bincount(sorting.spike_clusters[cells[order] == cell]).argmax()
        assert np.sum(found & (cells[order] == cell)) > 0.96 * np.sum(found | (cells[order] == cell))


@pytest.fixture(scope="module")
def locust(data):
    trials = [np.fromfile(path, "<i2").reshape(-1, 4) for path in sorted(data.glob("locust-tdc/*.raw"))]
    return [(steps.bandpass(traces.astype(float), 15_000), spikekit.sort(traces, 15_000)) for traces in trials]


def mean_waveform(filtered, times):
    return filtered[np.clip(times[:, None] + np.arange(-15, 30), 0, len(filtered) - 1)].mean(axis=0)


def test_both_locust_trials_give_the_same_clean_cells(locust):
    templates = []
    for filtered, sorting in locust:
        trains = [scenes.times_of(sorting, unit.unit) for unit in scenes.singles(sorting) if unit.snr > 5]
        assert all(np.diff(train).min() >= 30 for train in trains)
        templates.append(np.array([mean_waveform(filtered, train).ravel() for train in trains]))
    distances = np.linalg.norm(templates[0][:, None] - templates[1], axis=2) / np.linalg.norm(templates[1], axis=1)
    assert len({int(row.argmin()) for row in distances if row.min() < 0.2}) >= 5


def test_no_large_spike_of_the_locust_is_left_over(locust):
    for filtered, sorting in locust:
        depth = (-filtered / (np.median(np.abs(filtered), axis=0) / 0.6745)).max(axis=1)
        large = np.flatnonzero((depth[1:-1] > 6) & (depth[1:-1] > depth[:-2]) & (depth[1:-1] >= depth[2:])) + 1
        assert scenes.n_near(large, sorting.spike_times, reach=6) > 0.99 * len(large) > 300
