"""The default method on pre-cut spikes."""

import numpy as np
import pytest
import scenes
from scenes import RATE_HZ
from scipy.io import loadmat

import spikekit
from spikekit.sorting.auto.snippets.collisions import Explainer, Shape


def cut(scene, before=10, length=40, blind=True):
    """Snippets at the true times, their samples and their cells. While one is being cut, the trigger is blind."""
    times = np.concatenate(scene.trains)
    cells = np.repeat(np.arange(len(scene.trains)), [len(train) for train in scene.trains])
    order, kept, ready = np.argsort(times, kind="stable"), [], 0
    for row in order:
        if times[row] >= ready:
            kept.append(row)
            ready = times[row] + (length - before) * blind
    return scene.traces[times[kept, None] + np.arange(length) - before].transpose(0, 2, 1), times[kept], cells[kept]


def assert_one_unit_each(sorting, cells, least=0.97):
    assert min(unit.accuracy for unit in spikekit.score(sorting.spike_clusters, cells).units) >= least
    assert len(sorting.units) == len(set(cells))


def test_a_second_spike_is_taken_out_at_any_lag():
    def spike(cell, lag_ms):
        ms = np.arange(-10, 30) / 30 - lag_ms
        wave = -np.exp(-0.5 * (ms / 0.13) ** 2) + 0.3 * np.exp(-0.5 * ((ms - 0.45) / 0.2) ** 2)
        return np.outer(wave, scenes.CELLS[cell]).astype(np.float32)

    explain = Explainer([Shape(spike(cell, 0), 0.05, 1 / 3) for cell in range(3)], np.eye(160, dtype="f4"), 30, 30, 160)
    noise = np.random.default_rng(0).standard_normal(160, np.float32)
    for lag_ms in (-0.4, -0.21, 0.07, 0.113, 0.5, 0.9):
        own = spike(0, 0).ravel() + noise
        (cleaned,) = explain.clean((own + 1.05 * spike(1, lag_ms).ravel())[None])
        assert np.linalg.norm(cleaned - own) < 3.5 < np.linalg.norm(spike(1, lag_ms)) / 2
    np.testing.assert_array_equal(explain.clean(own[None])[0], own)


@pytest.mark.parametrize("timed", [False, True])
def test_collisions_join_their_cell(timed):
    scene = scenes.noise(seconds=20)
    for cell, sizes_sd in enumerate(scenes.CELLS):
        scene = scene.plus(sizes_sd, scenes.train(cell, 20, 60))
    waveforms, times, cells = cut(scene, blind=False)
    assert np.mean(np.diff(times) < 30) > 0.08
    assert_one_unit_each(spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ if timed else None), cells)


def test_two_cells_at_a_fixed_lag_make_no_third():
    leader = scenes.train(0, 30)
    follower = np.sort(np.r_[leader[::2] + 15, scenes.train(1, 30, 4)])
    scene = scenes.noise(seconds=30).plus(scenes.CELLS[0], leader).plus(scenes.CELLS[1], follower)
    waveforms, times, cells = cut(scene)
    assert_one_unit_each(spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ), cells)


def test_quirogas_three_cells_keep_their_overlaps(data):
    waveforms = loadmat(data / "quiroga-cut" / "EasySim_Spikes.mat")["ans"]
    cells = loadmat(data / "quiroga-cut" / "EasySim_GR.mat", simplify_cells=True)["spike_class"][0].astype(int)
    assert_one_unit_each(spikekit.sort(waveforms[:, None], 24_000), cells, 0.98)
