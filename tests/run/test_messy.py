"""Recordings as labs have them, sorted with the defaults and checked against their known spikes."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from scenes import DOWN, MS, NOISE_UV, RATE_HZ, assert_found, n_near, singles, times_of

import spikekit
from spikekit.core.clock import Segment
from spikekit.core.recording import Source

METHODS = ["auto", pytest.param("patent", marks=pytest.mark.slow)]


@pytest.mark.parametrize(
    "cells",
    [[(18,), (8,)], [(14, 4), (4, 11)], [(14, 4, 2), (4, 11, 5), (2, 3, 10)], scenes.CELLS],
    ids=lambda c: len(c[0]),
)
def test_few_wires_need_no_geometry(cells):
    scene = scenes.scene(cells)
    sorting = scene.sort()
    assert_found(sorting, scene.trains)
    assert not sorting.groups[0].left_out
    assert not len(sorting.groups[0].skipped)


@pytest.mark.parametrize("groups", [None, 1])
def test_eight_independent_wires(groups):
    scene = scenes.scene(12 * np.eye(8), seconds=6, correlation=0)
    assert_found(scene.sort(groups=groups), scene.trains, 0.9)


@pytest.mark.slow
def test_a_group_of_sixteen_wires_runs():
    scene = scenes.drive(4, seconds=5)
    sorting = scene.sort(groups=16)
    assert len(sorting.groups) == 1
    assert scenes.accuracies(sorting, scene.trains).mean() > 0.9


SPOILED = {
    "flat": lambda x, rng: 37.0,
    "nearly flat": lambda x, rng: 0.195 * (rng.random(len(x)) < 0.01),
    "flat about": lambda x, rng: x[:, 1] * (np.arange(len(x)) < len(x) / 20),
    "NaN": lambda x, rng: np.nan,
    "very noisy": lambda x, rng: x[:, 1] + 12 * NOISE_UV * rng.standard_normal(len(x)),
    "a copy of 0": lambda x, rng: 5 - 0.8 * x[:, 0] + 0.03 * NOISE_UV * rng.standard_normal(len(x)),
}


@pytest.mark.parametrize("why", SPOILED)
def test_a_bad_wire_is_left_out_and_named(clean, why):
    scene = clean.copy()
    scene.traces[:, 1] = SPOILED[why](scene.traces, np.random.default_rng(0))
    sorting = scene.sort()
    (group,) = sorting.groups
    assert list(group.left_out) == ["1"]
    assert group.left_out["1"].startswith(why)
    assert (group.channels, group.channel_names) == ((0, 2, 3), ("0", "2", "3"))
    assert {unit.channel for unit in singles(sorting)} == {"0", "2", "3"}
    assert_found(sorting, scene.trains, 0.9)


def test_one_live_wire_among_three_dead_ones_is_kept():
    scene = scenes.side_by_side(scenes.Scene(scenes.noise(3).traces / 30), scenes.scene([(12,)], seed=1))
    sorting = scene.sort()
    assert sorting.groups[0].channels == (3,)
    assert_found(sorting, scene.trains)


def test_dead_and_empty_tetrodes_say_why(clean):
    scene = scenes.side_by_side(scenes.Scene(0 * clean.traces), scenes.noise(seed=1), clean)
    sorting = scene.sort(groups=4)
    assert_found(sorting, scene.trains)
    assert {unit.group for unit in singles(sorting)} == {2}
    flat, empty, _ = sorting.groups
    assert flat.left_out == dict.fromkeys("0123", "flat")
    assert "No wire" in flat.notes[0]
    assert "noise" in empty.notes[0]
    assert not flat.error and not empty.error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n_spikes", "seconds"), [(0, 2), (1, 2), (2, 2), (18, 2), (1, 0.05), (0, 0.006)])
def test_tiny_results_load_and_export(tmp_path, method, n_spikes, seconds):
    train = np.linspace(0, seconds * RATE_HZ, n_spikes + 2)[1:-1].astype(int)
    sorting = scenes.noise(seconds=seconds).plus(scenes.CELLS[0], train).sort(out=tmp_path, method=method, report=False)
    loaded = spikekit.load(tmp_path)
    assert loaded.spike_times.tolist() == sorting.spike_times.tolist()
    assert not singles(loaded)
    if n_spikes == 18:
        assert n_near(train, loaded.spike_times) == 18
    assert spikekit.export.write(loaded, tmp_path / "spikes.csv", to="csv").exists()
    assert (
        len(loaded.to_neo().segments[0].spiketrains) == loaded.to_spikeinterface().get_num_units() == len(loaded.units)
    )


@pytest.mark.slow
@pytest.mark.parametrize("to", ["phy", "nwb", "nix", "klusters"])
@pytest.mark.parametrize("scale", [0, 1], ids=["flat", "noise"])
def test_empty_results_report_and_export(tmp_path, to, scale):
    spikekit.sort(scale * scenes.noise(seconds=0.05).traces, RATE_HZ, out=tmp_path)
    assert "0 units" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert spikekit.export.write(spikekit.load(tmp_path), tmp_path / f"export.{to}", to=to).exists()


EVEN = np.exp(-0.5 * ((MS - 0.3) / 0.13) ** 2) - np.exp(-0.5 * (MS / 0.13) ** 2)


@pytest.mark.parametrize(
    "shapes", [(-DOWN, -DOWN, -DOWN), (DOWN, -DOWN, DOWN), (EVEN, DOWN, -EVEN)], ids=["up", "both", "even"]
)
def test_polarity_is_found_unaided(shapes):
    scene = scenes.noise()
    for seed, (cell, shape) in enumerate(zip(scenes.CELLS, shapes, strict=True)):
        scene = scene.plus(cell, scenes.train(seed, 10), shape)
    assert_found(scene.sort(), scene.trains)


@pytest.mark.parametrize("large", [(60, 35, 20, 12), (60, 60, 60, 60)])
def test_a_huge_cell_beside_small_ones(large):
    scene = scenes.scene([large, (2, 6, 3, 1), (1, 1, 3, 6)], seconds=20)
    sorting = scene.sort()
    assert not len(sorting.groups[0].skipped)
    assert_found(sorting, scene.trains, 0.9)
    lone = scene.trains[0][[not n_near(np.array([t]), np.sort(np.r_[scene.trains[1:]]), 60) for t in scene.trains[0]]]
    assert n_near(sorting.spike_times, lone, 45) <= 1.02 * len(lone)


def hum(x):
    phase = 2 * np.pi * 50 * np.arange(len(x))[:, None] / RATE_HZ
    return x + 300 * np.sin(phase) + 40 * np.sin(3 * phase)


@pytest.mark.parametrize(
    "stored",
    [
        lambda x: np.rint(4 * x).astype(np.int16),
        lambda x: np.rint(4 * x + 32768).astype(np.uint16),
        lambda x: np.rint(x / NOISE_UV).astype(np.int8),
        lambda x: x.astype(np.float64) * 1e-6,
        lambda x: x + np.array([5000, -3000, 0, 800]),
        hum,
    ],
    ids=["int16", "uint16", "coarse", "volts", "offset", "hum"],
)
def test_the_same_signal_gives_the_same_units(clean, stored):
    sorting = spikekit.sort(stored(clean.traces), RATE_HZ)
    assert_found(sorting, clean.trains, 0.96)
    assert len(singles(sorting)) == 3
    assert not len(sorting.groups[0].skipped)


@pytest.mark.parametrize(
    ("value", "wires", "cause"),
    [(np.nan, slice(None), "NaN"), (-np.inf, 2, "NaN"), (6389.0, 1, "saturation"), (0.0, slice(None), "dropouts")],
)
@pytest.mark.parametrize("method", METHODS)
def test_damaged_stretches_are_skipped_and_reported(clean, value, wires, cause, method):
    wires = slice(None) if method == "auto" else wires  # it would do without one wire meanwhile
    traces = hum(clean.traces) + 700
    stretches = np.array([[0, 500], [29_900, 30_200], [70_000, 105_000], [200_000, 200_045], [299_000, 300_000]])
    for start, stop in stretches:
        traces[start:stop, wires] = value
    sorting = spikekit.sort(traces, RATE_HZ, method=method)
    (group,) = sorting.groups
    np.testing.assert_allclose(group.skipped, stretches, atol=60)
    assert group.duration_s == pytest.approx(10 - np.diff(stretches).sum() / RATE_HZ, abs=0.01)
    assert cause in group.notes[0] and "5 stretches" in group.notes[0]
    assert not np.any(np.searchsorted(stretches.ravel(), sorting.spike_times, "right") % 2)
    assert_found(sorting, [t[np.searchsorted(stretches.ravel(), t) % 2 == 0] for t in clean.trains], 0.9)


AFTER_MS = np.arange(600) / 30
PULSES = {
    "biphasic": 80 * np.repeat([1, -1], 6),
    "square": -40 * np.ones(30),
    "decaying": 150 * np.exp(-AFTER_MS / 1.5),
    "ringing": 100 * np.exp(-AFTER_MS / 0.4) * np.cos(2 * np.pi * 1.5 * AFTER_MS),
    "saturating": np.minimum(4000 * np.exp(-AFTER_MS / 0.6), 600),
    "filtered": np.convolve(60 * np.repeat([1, -1], 12), [0.25, 0.5, 0.25]),
    "huge": 300 * np.sin(2 * np.pi * AFTER_MS[:30]),
    "smooth": -30 * np.exp(-0.5 * ((AFTER_MS - 0.5) / 0.15) ** 2),
}


def stimulated(pulse, stimuli):
    """Two cells of their own accord, and a third that answers each stimulus 3 ms later."""
    scene = scenes.scene(scenes.CELLS[:2]).plus(scenes.CELLS[2], stimuli + 90)
    scenes.add(scene.traces, stimuli, NOISE_UV * np.outer(PULSES[pulse], [1, 0.9, 1.05, 0.95]))
    return scene


def assert_no_unit_of(sorting, times, reach=30):
    for unit in singles(sorting):
        assert n_near(times_of(sorting, unit.unit), times, reach) < 0.2 * unit.n_spikes


@pytest.mark.parametrize(
    ("pulse", "given"),
    [
        *((pulse, False) for pulse in PULSES if pulse != "smooth"),
        ("smooth", True),
        *(pytest.param(pulse, True, marks=pytest.mark.slow) for pulse in PULSES if pulse != "smooth"),
    ],
)
def test_stimulus_artefacts_make_no_unit_and_the_answer_is_kept(pulse, given):
    stimuli = np.arange(3000, 295_000, 4000) + np.random.default_rng(0).integers(0, 2500, 73)
    scene = stimulated(pulse, stimuli)
    sorting = scene.sort(artefacts=stimuli / RATE_HZ if given else None)
    assert_no_unit_of(sorting, stimuli + 20)
    assert_found(sorting, scene.trains, 0.9)
    assert n_near(stimuli, sorting.groups[0].skipped[:, 0], 60) == len(stimuli)


def test_regular_artefacts_that_look_like_spikes_make_no_single_unit():
    stimuli = np.arange(3000, 295_000, 4000)
    scene = scenes.scene(scenes.CELLS[:2]).plus(scenes.CELLS[2], stimuli + 90)
    scenes.add(scene.traces, stimuli - 15, NOISE_UV * PULSES["smooth"][:, None])
    sorting = scene.sort()
    assert_no_unit_of(sorting, stimuli + 20)
    assert_found(sorting, scene.trains, 0.9)


@pytest.mark.slow
def test_a_long_quiet_spell_does_not_make_the_rest_an_artefact(clean):
    scene = clean.copy()
    scene.traces[:180_000] /= 30
    assert not len(scene.sort().groups[0].skipped)


@pytest.mark.parametrize(("every", "held"), [(1, 2), (3, 5)])
def test_samples_that_are_held_are_no_damage(clean, every, held):
    traces = np.repeat(clean.traces[:60_000:every], held, axis=0)
    traces[20_000:20_600] = 0
    (group,) = spikekit.sort(traces, RATE_HZ * held / every).groups
    np.testing.assert_allclose(group.skipped, [[20_000, 20_600]], atol=100)


def test_a_burst_of_noise_is_skipped(clean):
    scene = clean.copy()
    scene.traces[100_000:109_000] *= 25
    sorting = scene.sort()
    np.testing.assert_allclose(sorting.groups[0].skipped, [[100_000, 109_000]], atol=60)
    assert_found(sorting, scene.trains, 0.9)


@pytest.mark.parametrize("reference", [False, True])
def test_a_transient_on_every_tetrode_makes_no_single_unit(reference):
    scene, times = scenes.drive(3), scenes.train(77, 6)
    scenes.add(scene.traces, times - 30, 15 * NOISE_UV * DOWN[:, None])
    slow = np.sin(np.arange(len(scene.traces))[:, None] / np.repeat([600, 700, 800], 4))
    scene.traces[:] += 300 * slow + np.repeat([0, 900, -500], 4)
    sorting = scene.sort(groups=4, reference=reference)
    assert_no_unit_of(sorting, times, 12)
    assert scenes.accuracies(sorting, scene.trains).mean() > 0.95
    if reference:
        assert n_near(times, sorting.spike_times) < 0.25 * len(times)


def test_a_cell_equal_on_all_wires_in_correlated_noise():
    scene = scenes.scene([(9, 9, 9, 9), (8, 4, 2, 1)], correlation=0.9)
    sorting = scene.sort()
    assert not sorting.groups[0].left_out
    assert_found(sorting, scene.trains, 0.9)


def test_several_files_share_units_and_keep_their_own_times(clean, tmp_path):
    cuts = [0, 150_000, 153_000, 300_000]
    paths = [tmp_path / f"part {i}.raw" for i in range(3)]
    for path, start, stop in zip(paths, cuts, cuts[1:], strict=False):
        options = scenes.write_raw(path, clean.traces[start:stop] + start / 200)
    sorting = spikekit.sort(paths, **options)
    assert_found(sorting, clean.trains)
    last = clean.trains[0][clean.trains[0] >= cuts[2]]
    np.testing.assert_allclose(sorting.spike_train(0, file=2), (last - cuts[2]) / RATE_HZ, atol=1e-4)


def test_many_gaps_on_a_late_clock(clean):
    sizes = [512, 3, 30_001, 7000] * 7
    sizes.append(300_000 - sum(sizes))
    edges = np.cumsum([0, *sizes])
    starts_s = 1e9 + edges[:-1] / RATE_HZ + np.cumsum(np.resize([0.001, 2.5], len(sizes)))
    segments = tuple(Segment(size, start_s, RATE_HZ) for size, start_s in zip(sizes, starts_s, strict=True))
    sorting = spikekit.sort(replace(spikekit.read(clean.traces, RATE_HZ), segments=segments))
    assert_found(sorting, clean.trains)
    clock_s = np.concatenate([s.t_start_s + np.arange(s.n_samples) / RATE_HZ for s in segments])
    assert n_near(clock_s[clean.trains[0]], sorting.spike_train(0), 1.1 / RATE_HZ) > 0.93 * len(clean.trains[0])


def test_samples_beyond_2_to_the_31_do_not_wrap(clean, tmp_path):
    first = 2**32 - 100_000

    def reader(start, stop, channels):
        return np.ascontiguousarray(clean.traces[np.arange(start - first, stop - first) % 300_000][:, channels])

    segments = (Segment(first + 300_000, 0.0, RATE_HZ),)
    recording = spikekit.Recording(reader, RATE_HZ, segments, tuple("abcd"), Source("array"))
    spikekit.sort(recording, start_s=first / RATE_HZ, out=tmp_path, report=False)
    sorting = spikekit.load(tmp_path)
    assert_found(sorting, [train + first for train in clean.trains])
    assert sorting.unit(0).rate_hz == pytest.approx(len(clean.trains[0]) / 10, rel=0.05)


def cut_out(scene):
    times = np.concatenate(scene.trains)
    order = np.argsort(times)
    cells = np.repeat(np.arange(len(scene.trains)), [len(train) for train in scene.trains])[order]
    return scene.traces[times[order, None] + np.arange(-8, 24)].transpose(0, 2, 1), times[order], cells


@pytest.mark.parametrize("why", ["flat", "very noisy", "a copy of 0"])
def test_precut_spikes_with_a_bad_wire_clipping_and_nan(clean, why):
    scene = clean.copy()
    scene.traces[:, 1] = SPOILED[why](scene.traces, np.random.default_rng(0))
    waveforms, times, cells = cut_out(scene)
    waveforms[:, 0] = waveforms[:, 0].clip(-140 if why != "a copy of 0" else None, None)
    waveforms[5, 2, 7] = np.nan
    sorting = spikekit.sort(waveforms, RATE_HZ, times_s=times / RATE_HZ, stop_s=9)
    assert sorting.groups[0].left_out["1"].startswith(why)
    assert sorting.spike_times.tolist() == times.tolist()
    ignored = (times >= 9 * RATE_HZ) | (np.arange(len(times)) == 5)
    assert np.all(sorting.spike_clusters[ignored] == -1)
    for cell in range(3):
        assert np.bincount(sorting.spike_clusters[(cells == cell) & ~ignored] + 1).max() > 0.9 * np.sum(
            (cells == cell) & ~ignored
        )
    assert len(singles(sorting)) <= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_spikes", [0, 1, 2, 18])
def test_a_handful_of_precut_spikes_keep_their_rows(clean, tmp_path, method, n_spikes):
    spikekit.sort(cut_out(clean)[0][:n_spikes], out=tmp_path, method=method, report=False)
    sorting = spikekit.load(tmp_path)
    assert sorting.spike_times.tolist() == list(range(n_spikes))
    assert not singles(sorting)
