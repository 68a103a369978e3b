"""`sort(using=...)`: the stored model, and the curation that carries into it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scenes
from scenes import CELLS, RATE_HZ, Scene
from streams import fed, ids_of, spikes_of, under_ids

import spikekit
from spikekit import SpikekitError, curation
from spikekit.sorting.auto import stored

OLD = Path(__file__).parents[1] / "run" / "stored"


def from_file(result, scene):
    return spikes_of(scene.sort(using=result))


def live(result, scene):
    return fed(result, scene.traces, [3000])[:2]


either_way = pytest.mark.parametrize("run", [from_file, live])


def test_the_command_gives_new_spikes_the_ids_of_their_cells(baseline, later, command, tmp_path):
    scenes.write_raw(raw := tmp_path / "later.raw", later.traces)
    before = scenes.folder_bytes(baseline.folder)
    done = command("sort", raw, *scenes.raw_flags(4), "--using", baseline.folder, "-o", tmp_path / "out", "--no-report")
    sorting = spikekit.load(tmp_path / "out")
    assert under_ids(*spikes_of(sorting), later.trains, baseline.ids).min() > 0.97
    assert [(unit.label, unit.model_fit) for unit in sorting.units] == [("single", 1)] * 3
    assert f"cannot explain 0 of {len(sorting.spike_times)} events" in done.out
    assert scenes.folder_bytes(baseline.folder) == before


@either_way
def test_a_merge_and_a_drop_carry_over(run, baseline, later):
    a, b, c = baseline.ids
    samples, units = run(curation.drop(curation.merge(baseline.sorting, [a, b]), c), later)
    assert set(units) == {min(a, b)}
    assert under_ids(samples, units, [np.sort(np.concatenate(later.trains[:2]))], [min(a, b)]) > 0.97


@either_way
def test_a_dropped_cell_is_still_subtracted(run, baseline):
    """Every spike of the small cell lies under one of the dropped large cell, which also fires alone."""
    small = np.arange(2000, 58_000, 2000)
    scene = scenes.noise(seconds=2, seed=5).plus(CELLS[2], small).plus(CELLS[0], np.r_[small + 4, small + 1000])
    samples, units = run(curation.drop(baseline.sorting, baseline.ids[0]), scene)
    assert under_ids(samples, units, [small], baseline.ids[2:]) == 1
    assert len(samples) == len(small)


@either_way
def test_a_split_of_one_template_carries_over(run, baseline, later):
    """The user cuts a cell where its spikes are of middling size, so clearly larger and smaller ones must part."""
    unit, spikes = baseline.ids[0], baseline.sorting.groups[0].spikes
    sizes_uv = spikes.amplitudes_uv[spikes.clusters == unit]
    curated = curation.split(baseline.sorting, unit, sizes_uv > np.median(sizes_uv))
    small = np.arange(2000, 58_000, 2000)
    scene = scenes.noise(seconds=2).plus(0.9 * np.array(CELLS[0]), small).plus(1.1 * np.array(CELLS[0]), small + 900)
    assert under_ids(*run(curated, scene), scene.trains, [unit, max(curated.unit_ids)]).min() > 0.85


def test_labels_and_drops_last_through_a_chain_of_results(baseline, later):
    a, b, c = baseline.ids
    curated = curation.drop(curation.relabel(baseline.sorting, a, "multi"), c)
    without_a = scenes.noise(seconds=1).plus(CELLS[1], scenes.train(7, 1))
    second = without_a.sort(using=curated)
    assert f"No spike was found of unit {a}." in second.groups[0].notes
    third = later.sort(using=second)
    assert {row.unit: row.label for row in third.units} == {a: "multi", b: "single"}
    assert under_ids(*spikes_of(third), later.trains[:2], [a, b]).min() > 0.97


def test_a_second_gives_the_spikes_that_it_has_within_the_whole(baseline, later):
    whole, second = later.sort(using=baseline.sorting), Scene(later.traces[60_000:90_000]).sort(using=baseline.sorting)

    def inside(sorting, first):
        rows = np.column_stack([sorting.spike_times + first, sorting.spike_clusters])
        return rows[(rows[:, 0] > 60_300) & (rows[:, 0] < 89_700)].tolist()

    assert inside(second, 60_000) == inside(whole, 0) != []


@pytest.mark.parametrize("seconds", [0.006, 0.1])
def test_a_scrap_of_data_is_sorted(baseline, seconds):
    scene = scenes.noise(seconds=seconds)
    scene = scene.plus(CELLS[0], [1000, 2000]) if seconds > 0.05 else scene
    sorting = scene.sort(using=baseline.sorting)
    assert sorting.spike_clusters.tolist() == baseline.ids[:1] * 2 * len(scene.trains)


@either_way
@pytest.mark.parametrize("gain", [0.4, 2.5])
def test_another_gain_is_undone(run, gain, baseline, later):
    samples, units = run(baseline.sorting, Scene(gain * later.traces))
    settled = samples > 20_000  # a stream needs half a second to show its gain
    trains = [train[train > 20_000] for train in later.trains]
    assert under_ids(samples[settled], units[settled], trains, baseline.ids).min() > 0.95


def test_a_cell_that_has_changed_is_not_single_whatever_its_label_was(baseline):
    a, b, _ = baseline.ids
    scene = scenes.scene([(15, 2, 7, 2), *CELLS[1:]], seconds=5, seed=2)
    sorting = scene.sort(using=curation.relabel(baseline.sorting, a, "single"))
    assert (sorting.unit(a).label, sorting.unit(b).label) == ("multi", "single")
    assert "no longer fits" in sorting.unit(a).reason


def test_events_like_no_template_are_counted_and_go_to_no_cell(baseline):
    strangers = np.arange(1500, 58_000, 5000)
    sorting = scenes.noise(seconds=2).plus((20, 20, 20, 20), strangers, -scenes.DOWN).sort(using=baseline.sorting)
    assert "cannot explain 12 of" in sorting.groups[0].notes[-1]
    assert len(sorting.spike_times) <= 2


@pytest.mark.slow
@either_way
def test_slow_drift_is_followed(run, baseline):
    """In two minutes the first cell comes to look more like the second than like what it was."""
    scene, start, end = scenes.noise(seconds=120, seed=3), np.array(CELLS[0]), np.array([7, 12, 2, 7])
    for at in (moving := scenes.train(5, 120)):
        sizes_uv = scenes.NOISE_UV * (start + (end - start) * at / len(scene.traces))
        scenes.add(scene.traces, [at - 30], np.outer(scenes.DOWN, sizes_uv))
    scene = Scene(scene.traces, (moving,)).plus(CELLS[1], scenes.train(6, 120))
    assert under_ids(*run(baseline.sorting, scene), scene.trains, baseline.ids[:2]).min() > 0.97


def test_wires_are_found_by_their_names(baseline, later):
    named = replace(baseline.sorting, channel_names=tuple("abcd"))
    named = replace(named, groups=(replace(named.groups[0], channel_names=tuple("abcd")),))
    recording = spikekit.read(np.c_[later.traces[:, ::-1], later.traces[:, 0] / 2], RATE_HZ)
    sorting = spikekit.sort(replace(recording, channel_names=tuple("dcbax")), using=named, jobs=1)
    assert under_ids(*spikes_of(sorting), later.trains, baseline.ids).min() > 0.97
    with pytest.raises(SpikekitError, match="same wires"):
        spikekit.sort(replace(recording, channel_names=tuple("dcbyx")), using=named)


def cut(scene):
    """Snippets at the true times, and their cells."""
    times = np.concatenate(scene.trains)
    cells, order = np.repeat(np.arange(len(scene.trains)), list(map(len, scene.trains))), np.argsort(times)
    return scene.traces[times[order, None] + np.arange(-10, 22)].transpose(0, 2, 1), cells[order]


def test_pre_cut_spikes_keep_their_curated_ids_at_another_gain(baseline, later, tmp_path):
    (waveforms_uv, cells), (new_uv, new_cells) = cut(baseline.scene), cut(later)
    first = spikekit.sort(waveforms_uv, RATE_HZ, jobs=1)
    ids = np.array([np.bincount(first.spike_clusters[cells == cell] + 1).argmax() - 1 for cell in range(3)])
    curation.drop(first, int(ids[1])).save(tmp_path / "first")
    ids[1] = -1
    for gain in (1, 2):
        sorting = spikekit.sort(gain * new_uv, RATE_HZ, using=tmp_path / "first", jobs=1)
        assert np.mean(sorting.spike_clusters == ids[new_cells]) > 0.95
    with pytest.raises(SpikekitError, match="32 samples, and these have 30"):
        spikekit.sort(new_uv[:, :, :30], RATE_HZ, using=first)
    with pytest.raises(SpikekitError, match="learnt on pre-cut spikes"):
        spikekit.LiveSorter(first)


@pytest.mark.slow
def test_a_probe_needs_no_map_again_and_may_have_moved_but_not_have_other_sites():
    sites_um = np.column_stack([np.tile([0.0, 32.0], 12), np.repeat(20.0 * np.arange(12), 2)])

    def probe(seed, seconds, shift_um=0):
        scene = scenes.noise(len(sites_um), seconds, seed)
        for cell, place_um in enumerate([(5, 40), (27, 75), (5, 110), (27, 150), (5, 185)]):
            sizes_sd = 14 / (1 + np.sum((sites_um - place_um - [0, shift_um]) ** 2, axis=1) / 30**2) ** 1.5
            scene = scene.plus(sizes_sd, scenes.train(10 * seed + cell, seconds, 15))
        return scene

    def placed(scene, sites_um):
        return replace(spikekit.read(scene.traces, RATE_HZ), positions_um=sites_um, groups={"a": tuple(range(24))})

    first, second = probe(0, 6), probe(1, 3, shift_um=15)
    model = spikekit.sort(placed(first, sites_um), jobs=1)
    sorting = second.sort(using=model)
    for spikes in (spikes_of(sorting), live(model, second), from_file(sorting, second)):
        assert under_ids(*spikes, second.trains, ids_of(model, first.trains)).min() > 0.93
    assert np.median(sorting.groups[0].spikes.movement.state) == pytest.approx(15, abs=3)
    with pytest.raises(SpikekitError, match="elsewhere on the probe"):
        spikekit.sort(placed(second, sites_um[::-1]), using=model)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((9000, 3), {}, "4 channels .* this one has 3"),
        ((9000, 4), {"rate_hz": 20_000}, "learnt at 30000 Hz.* 20000 Hz"),
        ((90, 4, 32), {}, "learnt on continuous traces"),
        ((9000, 4), {"groups": 2}, "other groups"),
        ((9000, 4), {"threshold_sd": 7}, "leave out --threshold-sd"),
        ((9000, 4), {"reference": True}, "without a common reference"),
        ((9000, 4), {"like": OLD / "version-1"}, "leave out --like"),
        ((9000, 4), {"using": 3}, "give a result folder"),
    ],
)
def test_what_the_model_cannot_serve_is_refused(baseline, shape, options, words):
    data_uv = np.random.default_rng(0).normal(0, 10, shape)
    with pytest.raises(SpikekitError, match=words):
        spikekit.sort(data_uv, **{"rate_hz": RATE_HZ, "using": baseline.folder} | options)


def test_the_result_with_the_model_is_never_replaced(baseline, later):
    with pytest.raises(SpikekitError, match="holds the model"):
        later.sort(using=baseline.folder, out=baseline.folder, overwrite=True)


@pytest.mark.parametrize("version", ["version-1", "version-2"])
def test_the_owner_of_an_older_result_is_told_to_sort_again(version, later):
    for use in (spikekit.LiveSorter, lambda result: later.sort(using=result)):
        with pytest.raises(SpikekitError, match="stored no model: sort its recording again"):
            use(OLD / version)


@either_way
def test_the_model_of_a_stored_result_still_sorts(run):
    """A stored field of the model that is renamed, or changes its meaning, shows here and needs a migration."""
    scene = scenes.scene([*CELLS, (4, 2, 12, 3)], seconds=2, seed=1)
    trains = np.sort(np.concatenate(scene.trains[:2])), scene.trains[3]
    merged, alone = sorted(spikekit.load(OLD / "version-3").units, key=lambda row: -row.n_spikes)
    samples, units = run(OLD / "version-3", scene)
    assert under_ids(samples, units, trains, [merged.unit, alone.unit]).min() > 0.93
    assert set(units) == {merged.unit, alone.unit}


def test_a_newer_or_damaged_model_is_refused_and_its_result_still_opens(baseline, tmp_path):
    (group,) = baseline.sorting.groups
    model = group.spikes.model
    harms = {"upgrade": {"version": stored.VERSION + 1}, "damaged": {"archive": model.archive[:-99]}}
    for words, harm in harms.items():
        harmed = replace(group, spikes=replace(group.spikes, model=replace(model, **harm)))
        opened = spikekit.load(replace(baseline.sorting, groups=(harmed,)).save(tmp_path / words))
        with pytest.raises(SpikekitError, match=words):
            spikekit.LiveSorter(opened)
