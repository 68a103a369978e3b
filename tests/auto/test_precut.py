"""The default method on pre-cut spikes."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from scenes import RATE_HZ
from scipy.io import loadmat

import spikekit
from spikekit.core.clock import Segment
from spikekit.sorting.auto.precut.collisions import Explainer, Shape
from spikekit.sorting.screening.cut_gain import levelled_cut

CELLS = ((24, 10, 5, 3), (4, 20, 9, 3), (3, 5, 9, 17), (8, 3, 18, 5))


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
    outliers = [unit for unit in sorting.units if unit.n_spikes < len(cells) / 200 and unit.label != "single"]
    assert len(outliers) <= 1 and len(sorting.units) - len(outliers) == len(set(cells))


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


@pytest.mark.parametrize(("lag", "before"), [(18, 28), (27, 16)])
def test_a_cell_that_triggers_on_either_phase_is_one_unit(lag, before):
    both = -np.exp(-0.5 * (scenes.MS / 0.13) ** 2) + np.exp(-0.5 * ((scenes.MS - lag / 30) / 0.13) ** 2)
    scene = scenes.noise(seconds=20).plus(CELLS[0], scenes.train(0, 20, 20), both).plus(CELLS[1], scenes.train(1, 20))
    _, times, cells = cut(scene, 30, 100)
    times = times + lag * ((cells == 0) & (np.random.default_rng(0).random(len(times)) < 0.4))  # on the peak
    waveforms = scene.traces[times[:, None] + np.arange(-before, 36)].transpose(0, 2, 1)
    assert_one_unit_each(spikekit.sort(waveforms, RATE_HZ), cells)


def test_quirogas_three_cells_keep_their_overlaps(data):
    waveforms = loadmat(data / "quiroga-cut" / "EasySim_Spikes.mat")["ans"]
    cells = loadmat(data / "quiroga-cut" / "EasySim_GR.mat", simplify_cells=True)["spike_class"][0].astype(int)
    assert_one_unit_each(spikekit.sort(waveforms[:, None], 24_000), cells, 0.98)


def in_files(waveforms, times, n_files, seconds):
    snippets = spikekit.read(waveforms, RATE_HZ, times_s=times / RATE_HZ)
    segments = tuple(Segment(seconds * RATE_HZ // n_files, 0.0, RATE_HZ, file) for file in range(n_files))
    return replace(snippets, groups=(replace(snippets.groups[0], times=times),), segments=segments)


def taking_turns(changes, seconds=30, turn_s=5):
    """In every other turn, each cell's sizes on the wires are multiplied by its changes."""
    scene = scenes.noise(seconds=seconds)
    for cell, (sizes_sd, change) in enumerate(zip(CELLS, changes, strict=True)):
        train = scenes.train(cell, seconds)
        odd = train // (turn_s * RATE_HZ) % 2 == 1
        scene = scene.plus(sizes_sd, train[~odd]).plus(np.multiply(sizes_sd, change), train[odd])
    return cut(scene)


def test_cells_stay_whole_while_the_electrode_goes_to_and_fro():
    waveforms, times, parts = taking_turns(np.exp(0.22 * np.random.default_rng(0).choice([-1, 1], (4, 4))))
    sorting = spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ)
    assert_one_unit_each(sorting, parts // 2)
    spikes = sorting.groups[0].spikes
    state = spikes.movement.state[np.searchsorted(spikes.movement.times, spikes.times, "right") - 1, 0]
    assert abs(np.corrcoef(state, parts % 2)[0, 1]) > 0.95
    for unit in sorting.unit_ids:  # the features are those of a cell at rest
        first, second = (spikes.features[(spikes.clusters == unit) & (parts % 2 == odd)].mean(axis=0) for odd in (0, 1))
        assert np.linalg.norm(first - second) < 1.5
    assert "The electrode moved" in " ".join(sorting.groups[0].notes)


def test_two_cells_that_take_turns_while_the_others_stay_are_two():
    waveforms, times, parts = taking_turns([(0.8, 1.25, 1.25, 0.8), 1, 1, 1])
    sorting = spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ)
    assert_one_unit_each(sorting, np.where(parts == 1, 1, parts // 2 * 2))
    assert sorting.groups[0].spikes.movement is None


@pytest.mark.parametrize("gain", [1.3, 5])
def test_the_gain_of_a_file_is_undone(gain):
    waveforms, times, cells = cut(scenes.scene(seconds=20))
    waveforms[times >= 10 * RATE_HZ] *= gain
    before = waveforms.copy()
    sorting = spikekit.sort(in_files(waveforms, times, 2, 20))
    assert_one_unit_each(sorting, cells)
    np.testing.assert_allclose(sorting.groups[0].spikes.gains, [1, gain], rtol=0.03)
    np.testing.assert_array_equal(waveforms, before)


def test_a_file_that_is_only_noisier_has_no_other_gain():
    scene = scenes.scene(seconds=20)
    scene.traces[10 * RATE_HZ :] += scenes.noise(seconds=10, seed=1).traces
    waveforms, times, _ = cut(scene)
    snippets = in_files(waveforms, times, 2, 20)
    assert levelled_cut(snippets.groups[0], snippets.segments)[1] == ()


def test_a_cell_in_the_tail_of_another_is_still_itself():
    slow = scenes.DOWN + 0.35 * np.exp(-0.5 * ((scenes.MS - 1.3) / 0.25) ** 2)
    leader = scenes.train(0, 30)
    follower = np.sort(np.r_[leader[::2] + 39, scenes.train(1, 30, 4)])
    waveforms, times, cells = cut(scenes.noise(seconds=30).plus(CELLS[0], leader, slow).plus(CELLS[1], follower), 8, 32)
    assert_one_unit_each(spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ), cells)
