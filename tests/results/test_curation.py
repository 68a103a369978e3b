from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import cell, pair, train

import spikekit
from spikekit import SpikekitError
from spikekit.curation import drop, merge, reassign, relabel, split


@pytest.fixture(scope="module")
def result():
    first = handmade.tetrode(pairs=(pair((0, 1)), pair((1, 2)), pair((2, 2))))
    return handmade.sorting(first, handmade.tetrode(1, name="t2", first_unit=3, first_channel=4))


def test_merging_two_cells_makes_a_worse_unit_and_splitting_mends_it(result):
    merged = merge(result, [2, 1])
    assert merged.unit_ids == [0, 1, 3, 4, 5]
    np.testing.assert_array_equal(merged.spike_train(1), np.sort(np.r_[result.spike_train(1), result.spike_train(2)]))
    assert merged.unit(1).label == "multi"
    assert result.unit_ids == [0, 1, 2, 3, 4, 5]

    again = split(merged, 1)
    np.testing.assert_array_equal(again.spike_train(6), result.spike_train(2))
    assert again.unit(6).label == again.unit(1).label == "single"


def test_splitting_one_cell_makes_two_poor_units_and_merging_mends_it(result):
    halves = split(result, 0)
    assert [halves.unit(unit).reason[-6:] for unit in (0, 6)] == ["unit 6", "unit 0"]
    assert merge(halves, [0, 6]).unit(0) == result.unit(0)


def test_split_follows_the_given_parts(result):
    parts = np.arange(result.unit(4).n_spikes) % 3 * 10
    thirds = split(result, 4, parts)
    for unit, part in ((4, 0), (6, 10), (7, 20)):
        np.testing.assert_array_equal(thirds.spike_train(unit), result.spike_train(4)[parts == part])


def test_a_part_with_no_stored_waveform_gets_its_template_from_its_features(result, tmp_path):
    merged = merge(result, [1, 2])
    spikes = merged.groups[0].spikes
    unstored = ~np.isin(np.arange(len(spikes.times)), spikes.waveform_rows)
    parted = split(merged, 1, (unstored & (result.groups[0].spikes.clusters == 2))[spikes.clusters == 1])
    parted = spikekit.load(parted.save(tmp_path / "result"))
    np.testing.assert_allclose(parted.template(6), cell(2, 3, 5, 10), atol=handmade.NOISE_UV)
    assert parted.unit(6).channel == "ch3"
    assert "unit 6 are rebuilt" in parted.groups[0].notes[0]


def test_own_labels_last_until_the_unit_itself_changes(result):
    labelled = relabel(result, [0, 1, 4], "noise")
    edited = drop(split(merge(labelled, [1, 2]), 3), 5)
    assert [edited.unit(unit).label for unit in (0, 1, 4)] == ["noise", "multi", "noise"]
    assert result.unit(0).label == "single"


def test_drop_removes_spikes_but_pre_cut_input_keeps_its_rows(result):
    gone = np.isin(result.spike_clusters, [1, 3])
    dropped = drop(result, [1, 3])
    np.testing.assert_array_equal(dropped.spike_times, result.spike_times[~gone])
    np.testing.assert_array_equal(dropped.template(2), result.template(2))
    precut = drop(replace(result, precut=True), [1, 3])
    np.testing.assert_array_equal(precut.spike_clusters, np.where(gone, -1, result.spike_clusters))


def test_dropping_every_unit_leaves_a_result_that_saves(result, tmp_path):
    empty = spikekit.load(drop(result, result.unit_ids).save(tmp_path / "result"))
    assert (empty.units, empty.pairs, len(empty.spike_times)) == ((), [], 0)


@pytest.fixture(scope="module")
def close():
    """Units 0 and 1 overlap, and unit 2 stands apart."""
    rng = np.random.default_rng(0)
    cells = [cell(10, 5), cell(10, 6.5), cell(3, 20)]
    return handmade.sorting(handmade.group([train(rng, 9, 60) for _ in cells], cells))


@pytest.mark.parametrize("own_label", [False, True])
def test_dropping_a_neighbour_does_not_flatter_a_unit_then_or_later(close, own_label):
    alone = drop(close, 1)
    for edited in (alone, merge(split(relabel(alone, 0, "multi") if own_label else alone, 2), [2, 3])):
        assert edited.unit(0).predicted_accuracy == close.unit(0).predicted_accuracy < 0.95
    assert alone.unit(0).label == close.unit(0).label
    assert "before a drop" in alone.unit(0).reason and "before a drop" not in alone.unit(2).reason


@pytest.mark.parametrize("after_a_drop", [False, True])
def test_a_split_that_is_merged_again_leaves_the_neighbours_as_they_were(close, after_a_drop):
    start = drop(close, 2) if after_a_drop else close
    features = close.groups[0].spikes.features
    own, other = (features[close.spike_clusters == unit] for unit in (1, 0))
    toward = own @ (other.mean(axis=0) - own.mean(axis=0))
    parted = split(start, 1, toward > np.median(toward))
    again = merge(parted, [1, 3])
    assert parted.unit(0).predicted_accuracy != pytest.approx(start.unit(0).predicted_accuracy, abs=0.01)
    assert again.unit(0).predicted_accuracy == pytest.approx(start.unit(0).predicted_accuracy, abs=0.002)


def test_pair_decisions_follow_the_edits(result):
    def pairs(edited):
        return [decision.units for decision in edited.pairs]

    assert pairs(merge(result, [1, 2])) == [(0, 1), (1, 1)]
    assert pairs(split(result, 2)) == [(0, 1)]
    assert pairs(drop(result, 0)) == [(1, 2), (2, 2)]
    assert pairs(reassign(result, result.spike_clusters + 10)) == [(10, 11), (11, 12), (12, 12)]


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (merge, ([0, 3],), "groups t1 and t2"),
        (merge, ([0, 0],), "two or more"),
        (drop, (9,), "no unit 9"),
        (relabel, (0, "good"), "single, multi, noise"),
        (split, (0, [True, False]), "each of the 215 spikes"),
        (split, (0, np.ones(215, bool)), "one part"),
        (reassign, ([1, 2],), "each of the"),
    ],
)
def test_bad_edits_say_what_to_do(result, edit, arguments, message):
    with pytest.raises(SpikekitError, match=message):
        edit(result, *arguments)


def test_each_edit_is_listed_and_saved(result, tmp_path):
    edited = drop(relabel(split(merge(result, [2, 1]), 1), [0, 3], "multi"), 4)
    assert spikekit.load(edited.save(tmp_path / "result")).edits == (
        "Merged units 1 and 2 into 1.",
        f"Split {result.unit(2).n_spikes} spikes of unit 1 off into unit 6.",
        "Labelled units 0 and 3 multi.",
        "Dropped unit 4.",
    )
    assert result.edits == ()


def test_edits_on_a_probe_compare_spikes_on_one_site_and_keep_the_storage_sparse(tmp_path):
    shank, templates = handmade.probe(n_cells=16)
    result = handmade.sorting(shank, seconds=30)
    merged = merge(drop(result, 0), [7, 8])
    again = split(merged, 7)
    assert {tuple(again.spike_train(unit)) for unit in (7, 16)} == {tuple(result.spike_train(unit)) for unit in (7, 8)}

    spikes = merged.groups[0].spikes
    unstored = ~np.isin(np.arange(len(spikes.times)), spikes.waveform_rows)
    of_eight = np.isin(spikes.times, result.spike_times[result.spike_clusters == 8])
    parted = spikekit.load(split(merged, 7, (unstored & of_eight)[spikes.clusters == 7]).save(tmp_path / "result"))
    assert parted.groups[0].spikes.waveforms_uv.shape[1] == 16
    np.testing.assert_allclose(parted.template(16), templates[8], atol=handmade.NOISE_UV)


def test_spikes_that_the_sorter_left_in_no_unit_outlast_edits():
    group = handmade.tetrode(seconds=10.0)
    clusters = np.where(np.arange(len(group.spikes.times)) % 10, group.spikes.clusters, np.int32(-1))
    sorting = handmade.sorting(replace(group, spikes=replace(group.spikes, clusters=clusters)), seconds=10.0)
    edited = drop(merge(sorting, [0, 1]), 2)
    np.testing.assert_array_equal(edited.spike_times, sorting.spike_times[clusters != 2])
    np.testing.assert_array_equal(edited.spike_times[edited.spike_clusters < 0], sorting.spike_times[::10])
