"""`LiveSorter` on blocks of any length, and on a stream with faults."""

import subprocess
import sys

import numpy as np
import pytest
import scenes
from scipy.signal import butter, sosfilt
from streams import fed, ids_of, under_ids

import spikekit

COUNT_KERNELS = """
import gc, sys, numba, numpy, spikekit

def count():
    return sum(len(each.signatures) for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)

live = spikekit.LiveSorter(sys.argv[1])
ready = count()
print(ready, len(live.feed(numpy.load(sys.argv[2]))[0]) + len(live.flush()[0]), count())
"""


@pytest.fixture(scope="module")
def whole(baseline, later):
    return fed(baseline.folder, later.traces)


def test_new_spikes_get_their_cells_ids_within_3_ms(baseline, later, whole):
    samples, units, given = whole
    assert under_ids(samples, units, later.trains, baseline.ids).min() > 0.97
    assert np.all(np.diff(samples) >= 0)
    delays_ms = (given - samples) / 30
    assert delays_ms.min() > 0 and np.median(delays_ms) <= 3 and delays_ms.max() <= 6


@pytest.mark.parametrize("lengths", [[10**6], [1, 0, 7, 4096, 29, 2]])
def test_the_lengths_of_the_blocks_change_no_spike(baseline, later, whole, lengths):
    np.testing.assert_array_equal(fed(baseline.sorting, later.traces, lengths)[:2], whole[:2])


def test_a_spike_is_kept_whatever_the_lag_of_a_far_larger_one_after_it():
    cells = (120, 60, 30, 20), scenes.CELLS[2]
    first, small = scenes.scene(cells, seconds=6), np.arange(1, 51) * 601
    scene = scenes.noise(seconds=1.1, seed=1).plus(cells[0], small + 25 + np.arange(50)).plus(cells[1], small)
    model = first.sort()
    samples, units, given = found = fed(model, scene.traces)
    assert under_ids(samples, units, scene.trains, ids_of(model, first.trains)).min() > 0.95
    assert np.all(np.diff(samples) >= 0) and (given - samples).max() <= 6 * 30
    np.testing.assert_array_equal(fed(model, scene.traces, [5000, 1])[:2], found[:2])


@pytest.mark.slow
def test_muscle_that_the_baseline_met_makes_few_spikes():
    """The first cell lies on the wires much as the muscle does, and scores 0.2 where that is not whitened."""

    def chewing(seed):
        scene, rng = scenes.scene([(9, 8, 7, 5), scenes.CELLS[2]], 8, seed), np.random.default_rng(seed)
        muscle = sosfilt(butter(2, [150, 1500], "bandpass", fs=30_000, output="sos"), rng.normal(size=240_000))
        muscle *= 60 / muscle.std() * np.tile(np.r_[np.hanning(3000), np.zeros(9000)], 20)
        return scenes.Scene(scene.traces + np.outer(muscle, [1, 1.05, 0.9, 0.95]), scene.trains)

    first, second = chewing(0), chewing(1)
    model = first.sort()
    samples, units, _ = fed(model, second.traces, [3000])
    assert under_ids(samples, units, second.trains, ids_of(model, first.trains)).min() > 0.8


def test_a_tone_is_taken_out_once_it_has_been_heard(baseline, later, whole):
    tone_uv = np.outer(np.sin(2 * np.pi * 1234 * np.arange(len(later.traces)) / 30_000), [70, 20, -30, 10])
    found = fed(baseline.sorting, later.traces + tone_uv, [4096])
    assert found[1, found[0] > 20_000].tolist() == whole[1, whole[0] > 20_000].tolist()


@pytest.mark.slow
def test_nothing_is_compiled_or_loaded_after_the_first_block(baseline, later, tmp_path):
    """With another gain, a tone, a burst of noise and a hole, so that every path is taken."""
    traces = 2 * later.traces + 80 * np.sin(np.arange(len(later.traces)) / 4)[:, None]
    traces[60_000:66_000] *= 3
    traces[90_000:91_000] = np.nan
    np.save(tmp_path / "traces.npy", traces)
    line = [sys.executable, "-c", COUNT_KERNELS, baseline.folder, tmp_path / "traces.npy"]
    ready, n_spikes, used = map(int, subprocess.run(line, capture_output=True, check=True).stdout.split())
    assert ready == used > 0 and n_spikes > 50


@pytest.mark.parametrize("wires", [slice(None), 1], ids=["all", "one"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 6389.0, 0.0])
def test_a_bad_stretch_costs_only_the_spikes_within_it(baseline, later, whole, value, wires):
    """It ends 2 ms before one spike, and begins 2 ms after another. The amplifier has an offset."""
    samples = whole[0]
    start, stop, traces = samples[40] + 60, samples[50] - 60, later.traces + 800
    traces[start:stop, wires] = value
    found = fed(baseline.sorting, traces, [4096])
    outside = whole[:, (samples < start) | (samples >= stop)]
    assert found[1].tolist() == outside[1].tolist()
    assert np.abs(found[0] - outside[0]).max() <= 1


def test_what_follows_a_flush_follows_a_gap(baseline, later, whole):
    live, stop, start = spikekit.LiveSorter(baseline.sorting), whole[0, 40] + 45, whole[0, 50] - 60
    parts = [live.feed(later.traces[:stop]), live.flush(), live.flush(), live.feed(later.traces[start:] - 500)]
    samples, units = np.hstack([*parts, live.flush()])
    assert parts[1][0][-1] == whole[0, 40]
    assert units.tolist() == [*whole[1, :41], *whole[1, 50:]]
    assert np.abs(samples - np.r_[whole[0, :41], whole[0, 50:] - (start - stop)]).max() <= 1


def test_any_array_of_numbers_is_a_block_and_stays_as_it_was(baseline, later):
    counts = np.rint(later.traces[:30_000]).astype(np.int16)
    frozen = counts.astype(np.float32)
    frozen.flags.writeable = False
    expected = fed(baseline.sorting, counts.astype(np.float32), [9000])
    for given in (counts, np.asfortranarray(counts, float), frozen):
        np.testing.assert_array_equal(fed(baseline.sorting, given, [9000]), expected)
        np.testing.assert_array_equal(given, frozen)


def test_a_wrong_block_is_refused_and_changes_nothing(baseline, later, whole):
    live = spikekit.LiveSorter(baseline.sorting)
    for block in (later.traces[:30].T, later.traces[:30, 0], "text", None, [[1, 2], [3]]):
        with pytest.raises(spikekit.SpikekitError, match=r"as \(samples, 4\)"):
            live.feed(block)
    assert [len(column) for column in live.feed([])] == [0, 0]
    np.testing.assert_array_equal(np.hstack([live.feed(later.traces), live.flush()]), whole[:2])


@pytest.mark.slow
def test_several_tetrodes_share_a_reference_as_they_did_in_the_baseline():
    def drive(seed, seconds):
        scene = scenes.side_by_side(*(scenes.scene(seconds=seconds, seed=seed + n) for n in range(3)))
        return scenes.Scene(scene.traces + 5 * scenes.noise(1, seconds, seed + 9).traces, scene.trains)

    first, second = drive(0, 6), drive(3, 2)
    model = first.sort(groups=4, reference=True)
    samples, units, _ = fed(model, second.traces, [100, 7])
    assert under_ids(samples, units, second.trains, ids_of(model, first.trains)).mean() > 0.95
    assert np.all(np.diff(samples) >= 0)
