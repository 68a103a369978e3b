"""Wires that fail for a while, tones, transients, axons and clipping, on recordings whose spikes are known."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scenes
from scenes import DOWN, NOISE_UV, RATE_HZ, Scene, assert_found, n_near, singles, times_of

import spikekit

# Each cell is clear on two wires, so that any three tell them apart.
CELLS = ((16, 11, 3, 2), (3, 14, 10, 2), (9, 3, 6, 13))
SITES_UM = np.column_stack([np.zeros(32), 20.0 * np.arange(32)])
SHANK_S = 10
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def tetrode():
    return scenes.scene(CELLS, 16)


def failed(scene, kind, wires, start_s, stop_s):
    scene, rows = scene.copy(), slice(round(start_s * RATE_HZ), round(stop_s * RATE_HZ))
    own = scenes.noise(len(wires), len(scene.traces) / RATE_HZ, seed=9, correlation=0).traces[rows]
    before = scene.traces[rows, wires]
    scene.traces[rows, wires] = {
        "noisy": before + 15 * own,
        "a little noisy": before + 3 * own,
        "no spikes": own,
        "silent": own / 10,
        "railed": 6389.0,
    }[kind]
    return scene


def assert_named(sorting, wires, start_s, stop_s, fault):
    (group,) = sorting.groups
    assert not group.left_out
    assert group.spikes.movement is None
    assert [outage.channel for outage in group.outages] == wires
    for outage in group.outages:
        assert fault in outage.fault
        np.testing.assert_allclose(np.array(outage[1:3]) / RATE_HZ, [start_s, stop_s], atol=2)
        told = f"{outage.start / RATE_HZ:.0f}–{outage.stop / RATE_HZ:.0f} s"
        assert any(told in note and str(outage.channel) in note for note in group.notes)


@pytest.mark.parametrize(
    ("kind", "wires", "start_s", "stop_s", "fault"),
    [
        ("no spikes", [1], 8, 16, "no spikes"),
        slow("no spikes", [0], 4.5, 11, "no spikes"),
        ("noisy", [1], 9.6, 16, "noisy"),
        slow("noisy", [0, 2], 0, 6.3, "noisy"),
        slow("a little noisy", [3], 3.2, 9, "noisy"),
        slow("silent", [0], 8, 16, "faint"),
        slow("railed", [2], 5.5, 12.5, "saturated"),
    ],
)
def test_a_wire_that_fails_is_left_out_meanwhile_and_its_cells_stay_whole(tetrode, kind, wires, start_s, stop_s, fault):
    sorting = failed(tetrode, kind, wires, start_s, stop_s).sort()
    assert_found(sorting, tetrode.trains, 0.95)
    assert_named(sorting, wires, start_s, stop_s, fault)


@pytest.mark.parametrize(("kind", "start_s", "stop_s"), [("no spikes", 8, 16), slow("railed", 5, 8)])
def test_precut_spikes_stay_whole_on_a_wire_that_fails(tetrode, kind, start_s, stop_s):
    times = np.sort(np.concatenate(tetrode.trains))
    waveforms_uv = failed(tetrode, kind, [1], start_s, stop_s).traces[times[:, None] + np.arange(-12, 24)]
    sorting = spikekit.sort(waveforms_uv.transpose(0, 2, 1), RATE_HZ, times_s=times / RATE_HZ)
    assert_found(sorting, tetrode.trains, 0.93)
    assert_named(sorting, [1], start_s, stop_s, "no spikes")


def test_a_cell_that_only_the_failed_wire_saw_is_not_single():
    scene = failed(scenes.scene([(14, 1, 0, 0), *CELLS[1:]], 16), "railed", [0], 9, 16)
    sorting = scene.sort()
    assert_found(sorting, scene.trains[1:], 0.95)
    (lost,) = (unit for unit in sorting.units if unit.channel == "0" and unit.snr > 10)
    assert lost.label == "multi" and "wire 0" in lost.reason
    assert lost.predicted_accuracy == pytest.approx(scenes.accuracies(sorting, scene.trains[:1])[0], abs=0.2)


def test_a_cell_that_stops_firing_is_no_failed_wire():
    scene = scenes.scene([(0, 14, 10, 2), (0, 3, 6, 13)], 16).plus((16, 4, 3, 2), scenes.train(7, 8))
    sorting = scene.sort()
    assert not sorting.groups[0].outages
    assert_found(sorting, scene.trains, 0.95)


@pytest.mark.parametrize(("hz", "size_uv"), [(1030, 40), slow(2345.6, 150)])
def test_a_tone_is_removed_and_named(hz, size_uv):
    scene = scenes.scene([CELLS[0], (2, 6, 3, 1), (1, 1, 3, 6)])
    phase = 2 * np.pi * hz * np.arange(len(scene.traces))[:, None] / RATE_HZ
    for order, shares in enumerate([(1, 0.4, 0.7, 0.5), (0.2, 0.5, 0.3, 0.4), (0.25, 0.1, 0.15, 0.2)], 1):
        scene.traces[:] += size_uv * np.sin(order * phase + order) * shares
    sorting = scene.sort()
    assert_found(sorting, scene.trains, 0.95)
    (note,) = sorting.groups[0].notes
    np.testing.assert_allclose(list(map(int, re.findall(r"\d+", note))), hz * np.arange(1, 4), atol=5)


@pytest.mark.parametrize(("factor", "every_s", "share"), [(3, 30, 0.35), slow(2, 30, 0.25), slow(4, 0.7, 0.2)])
def test_a_lone_wire_whose_noise_comes_and_goes_keeps_its_cells_and_predicts_their_losses(factor, every_s, share):
    scene = scenes.scene([(22,), (5,)], 30)
    loud = np.arange(len(scene.traces)) / RATE_HZ / every_s % 1 > 1 - share
    scene.traces[loud] += (factor**2 - 1) ** 0.5 * scenes.noise(1, 30, seed=9).traces[loud]
    sorting = scene.sort()
    skipped = sorting.groups[0].skipped.ravel()
    searched = [train[np.searchsorted(skipped, train, "right") % 2 == 0] for train in scene.trains]
    large, small = scenes.accuracies(sorting, searched)
    assert large > 0.95 and 0.6 < small < 0.95
    unit = max(sorting.units, key=lambda unit: n_near(scene.trains[1], times_of(sorting, unit.unit)))
    assert small - 0.12 < unit.predicted_accuracy < small + 0.06
    assert sorting.unit(0).label == "single"
    assert "noise" in sorting.groups[0].notes[0]


@pytest.mark.parametrize("factor", [15, slow(3)])
def test_noise_on_all_wires_blames_none_and_leaves_no_wrong_single(tetrode, factor):
    scene = tetrode.copy()
    scene.traces[300_000:] += factor * scenes.noise(4, 6, seed=9, correlation=0).traces
    sorting = scene.sort()
    assert not sorting.groups[0].outages
    assert "times its usual size" in sorting.groups[0].notes[0]
    assert len(singles(sorting)) <= np.sum(scenes.accuracies(sorting, scene.trains) > 0.8)


def large_and_uneven(sizes_sd, shape=DOWN, others=CELLS[1:]):
    """The last cell's spikes differ in size, and ride on a field potential."""
    scene, train = scenes.scene(others, 16), scenes.train(5, 16, 15)
    for at, size in zip(train, np.random.default_rng(0).normal(1, 0.07, len(train)), strict=True):
        scenes.add(scene.traces, [at - 30], size * NOISE_UV * np.outer(shape, sizes_sd))
    scene.traces[:] += 110 * np.sin(2 * np.pi * 8 * np.arange(len(scene.traces))[:, None] / RATE_HZ)
    return Scene(scene.traces, (*scene.trains, train))


@pytest.mark.parametrize(
    "scene",
    [
        lambda: large_and_uneven((60, 38, 20, 12)),
        slow(lambda: large_and_uneven((42, 30, 20, 12), -DOWN)),
        slow(lambda: large_and_uneven((55,), others=[(12,)])),
    ],
    ids=["always", "upwards at times", "one wire"],
)
def test_a_cell_that_clips_is_one_unit_and_its_share_is_told(scene, command, tmp_path):
    scene = scene()
    train, n_wires = scene.trains[-1], scene.traces.shape[1]
    around_uv = scene.traces[train[:, None] + np.arange(-9, 10)]
    share = np.mean(np.abs(around_uv).max(axis=(1, 2)) >= 400)
    scenes.write_raw(tmp_path / "a.raw", scene.traces.clip(-400, 400))
    done = command("sort", tmp_path / "a.raw", *scenes.raw_flags(n_wires), "-o", tmp_path / "out", "--no-report")
    sorting = spikekit.load(tmp_path / "out")
    assert_found(sorting, scene.trains, 0.95)
    assert sorting.unit(0).label == "single"
    assert int(re.search(r"(\d+)% of unit 0", done.out)[1]) == pytest.approx(100 * share, abs=2)
    assert sorting.groups[0].spikes.clipped[sorting.spike_clusters != 0].mean() < 0.02
    assert sorting.unit(0).amplitude_uv == pytest.approx(scene.sort().unit(0).amplitude_uv, rel=0.1)


def test_the_error_of_a_filled_peak_adds_no_spikes_to_a_small_cell():
    scene = large_and_uneven((60, 10, 5, 3), others=[(9, 2, 1, 0.5)])
    sorting = Scene(scene.traces.clip(-270, 270)).sort()
    assert scenes.accuracies(sorting, scene.trains)[0] > 0.97


@pytest.mark.parametrize("step_uv", [slow(0.25), 10, slow(40)])
def test_a_coarse_converter_does_not_pass_for_one_that_clips(tetrode, step_uv):
    (group,) = Scene(step_uv * np.rint(tetrode.traces[:180_000] / step_uv)).sort().groups
    assert not len(group.spikes.clipped)


@pytest.fixture(scope="module")
def shank():
    scene = scenes.noise(len(SITES_UM), SHANK_S)
    for cell, depth_um in enumerate(np.linspace(25, 430, 8)):
        sizes_sd = (26 - 2 * cell) / (1 + ((SITES_UM[:, 1] - depth_um) / 40) ** 2) ** 1.5
        scene = scene.plus(sizes_sd, scenes.train(cell, SHANK_S))
    return scene


def sort_shank(scene):
    recording = spikekit.read(scene.traces, RATE_HZ)
    return spikekit.sort(replace(recording, positions_um=SITES_UM, groups={"shank": tuple(range(32))}), jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "wires", "start_s", "stop_s", "fault"),
    [("noisy", [10], 6, 10, "noisy"), ("noisy", [3, 4, 16], 0, 4.5, "noisy"), ("railed", [7, 13], 3, 7, "saturated")],
)
def test_a_site_that_fails_changes_nothing_else_and_is_no_movement(shank, kind, wires, start_s, stop_s, fault):
    sorting = sort_shank(failed(shank, kind, wires, start_s, stop_s))
    assert_found(sorting, shank.trains, 0.95)
    assert_named(sorting, wires, start_s, stop_s, fault)


@pytest.mark.slow
@pytest.mark.parametrize("sizes_uv", [(200, 200), (60, 900)])
def test_transients_on_all_sites_are_removed_and_counted(shank, sizes_uv):
    scene, rng = shank.copy(), np.random.default_rng(0)
    times, shares = np.arange(3000, 297_000, 6000) + rng.integers(0, 2500, 49), rng.uniform(0.9, 1, len(SITES_UM))
    for at in times:
        scenes.add(scene.traces, [at - 30], rng.choice([-1, 1]) * rng.uniform(*sizes_uv) * np.outer(DOWN, shares))
    sorting = sort_shank(scene)
    assert_found(sorting, shank.trains, 0.95)
    assert n_near(times, sorting.spike_times) < 0.2 * len(times)
    assert f"Removed {len(times)} transients that all sites shared." in sorting.groups[0].notes


@pytest.mark.slow
@pytest.mark.parametrize(("speed_m_s", "first_site"), [(0.2, 4), (0.2, 16), (0.1, 4)])
def test_an_axon_is_no_second_single(shank, speed_m_s, first_site):
    scene, train = shank.copy(), shank.trains[0][:-1]
    for site in range(first_site, len(SITES_UM)):
        lag = round((SITES_UM[site, 1] - 25) / speed_m_s * RATE_HZ / 1e6)
        scenes.add(scene.traces[:, site], train + lag - 30, 8 * NOISE_UV * DOWN)
    sorting = sort_shank(scene)
    assert_found(sorting, shank.trains, 0.95)
    parts = [
        u
        for u in sorting.units
        if u.n_spikes > 20 and n_near(times_of(sorting, u.unit), train + 90, 110) > 0.7 * u.n_spikes
    ]
    (cell,) = (unit for unit in parts if unit in singles(sorting))
    assert all(sorting.unit(unit.partner) in parts for unit in parts if unit != cell and unit.label != "noise")
