import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

import spikekit
from spikekit import SpikekitError, synth
from spikekit.core.clock import Segment
from spikekit.scoring import Tally
from spikekit.scoring.sources import Side
from spikekit.scoring.timebase import on_one_clock
from spikekit.synth import Truth

RATE_HZ = 30_000.0


def truth_of(trains, **keys):
    samples, units = np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    order = np.argsort(samples, kind="stable")
    return Truth(samples=samples[order], units=units[order], rate_hz=RATE_HZ, **keys)


def score(found, truth, **options):
    return spikekit.score(found, truth, time_unit="samples", **options)


@pytest.fixture
def trains():
    rng = np.random.default_rng(0)
    return [np.cumsum(90 + rng.integers(0, 6000, 400)) for _ in range(5)]


def test_a_case_worked_by_hand():
    truth = truth_of([np.array([100, 200, 300, 400, 500]), np.array([220, 1000])])
    result = score({7: [112, 188, 300, 413, 500, 1015], 9: [220, 1000], -1: [400]}, truth)
    first = result.units[0]
    assert (first.found, first.spikes) == (7, Tally(4, 1, 2))
    assert (first.colliding, first.isolated) == (Tally(1, 0, 1), Tally(3, 1, 1))
    assert result.mean_accuracy == pytest.approx((4 / 7 + 1) / 2)
    assert (result.detection_recall, result.detection_precision) == (6 / 7, 6 / 8)


def test_agrees_with_spikeinterface(trains):
    from spikeinterface.comparison import compare_sorter_to_ground_truth
    from spikeinterface.core import NumpySorting

    rng = np.random.default_rng(1)
    found = {
        10: np.r_[trains[0][40:] + rng.integers(-14, 15, 360), rng.integers(0, 10**6, 30)],
        11: np.r_[trains[1], trains[2][:300]],
        12: trains[3][:260],
        13: trains[3][260:],
        14: rng.integers(0, 10**6, 200),
        15: trains[4][:150],
    }
    tested, known = (
        NumpySorting.from_unit_dict({unit: np.sort(train) for unit, train in side.items()}, RATE_HZ)
        for side in (found, dict(enumerate(trains)))
    )
    theirs, ours = compare_sorter_to_ground_truth(known, tested, exhaustive_gt=True), spikekit.score(tested, known)
    figures = theirs.get_performance()
    assert ours.accuracies == pytest.approx(figures["accuracy"].to_numpy(float), abs=0.003)
    assert [unit.spikes.recall for unit in ours.units] == pytest.approx(figures["recall"].tolist(), abs=0.003)
    assert [unit.found or -1 for unit in ours.units] == theirs.hungarian_match_12.tolist() == [10, 11, -1, 12, -1]
    assert list(ours.false_units) == theirs.get_false_positive_units() == [14]
    assert list(ours.merged_units) == theirs.get_overmerged_units() == [11]
    assert ours.split_units == (3,)


@given(st.lists(st.integers(0, 150), min_size=1, max_size=14), st.lists(st.integers(0, 150), min_size=1, max_size=14))
def test_detection_is_the_largest_one_to_one_matching(true, found):
    close = csr_matrix(np.abs(np.subtract.outer(true, found)) <= 12)
    pairs = (maximum_bipartite_matching(close) >= 0).sum()
    result = score((found, np.arange(len(found))), truth_of([np.array(true)]))
    assert (result.detection_recall, result.detection_precision) == (pairs / len(true), pairs / len(found))


def test_a_sparse_cell_swallowed_by_a_busy_one_is_a_merge(trains):
    assert score({4: np.r_[trains[0], trains[1][:20]]}, truth_of([trains[0], trains[1][:20]])).merged_units == (4,)


def test_spikes_on_another_tetrode_neither_collide_nor_count_as_detected(trains):
    keys = {"properties": {"group": np.array([0, 1]), "snr": np.ones(2)}, "groups": {"a": (0, 1), "b": (2, 3)}}
    both = [trains[0], trains[0][::2] + 3]
    result = score({0: np.r_[both[0], both[1] + 2]}, truth_of(both, **keys))
    assert (result.colliding.n_true, result.detection_recall) == (0, 2 / 3)
    assert score({0: both[0]}, truth_of(both)).colliding.n_true == 400


def test_a_partial_truth_does_not_blame_other_units(trains):
    result = score(dict(enumerate(trains)), truth_of(trains[:2], exhaustive=False))
    assert result.mean_accuracy == 1
    assert result.false_units is None and result.to_dict()["detection_precision"] is None
    assert score(dict(enumerate(trains)), truth_of(trains[:2])).false_units == (2, 3, 4)


def test_empty_sides_and_silent_units(trains):
    assert score({}, truth_of(trains)).mean_accuracy == 0
    assert score({0: trains[0]}, truth_of(trains[:1], properties={"snr": np.ones(2)})).mean_accuracy == 1
    nothing = score({0: trains[0]}, truth_of([trains[0][:0]]))
    assert json.loads(json.dumps(nothing.to_dict(), allow_nan=False))["mean_accuracy"] is None
    assert "1 false (found unit 0), none split" in str(nothing)


def test_labels_alone_are_compared_row_by_row(tmp_path):
    np.save(tmp_path / "labels.npy", np.array([1.0, 1, 1, 2, 2, 2]))
    result = spikekit.score([5, 5, -1, 3, 3, 5], tmp_path / "labels.npy")
    assert result.accuracies == pytest.approx([2 / 4, 2 / 3])
    assert result.units[0].colliding is None
    with pytest.raises(SpikekitError, match="row by row"):
        spikekit.score([5, 5, 3], tmp_path / "labels.npy")


def test_phy_folder_gives_the_rate_and_is_not_run(tmp_path, trains):
    truth = truth_of(trains)
    np.save(tmp_path / "spike_times.npy", truth.samples.astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_templates.npy", truth.units.astype(np.uint32)[:, None])
    with pytest.raises(SpikekitError, match="--rate"):
        spikekit.score(tmp_path, tmp_path)
    (tmp_path / "params.py").write_text("raise SystemExit\nsample_rate = 30000.\n", encoding="utf-8")
    assert spikekit.score(tmp_path, (truth.samples / RATE_HZ, truth.units)).mean_accuracy == 1


@pytest.mark.parametrize(
    ("header", "row", "encoding", "note"),
    [
        ("time_s,unit", lambda t, u: f"{t / RATE_HZ},{u}", "utf-8", None),
        ("Cluster ID\tamplitude\tSample", lambda t, u: f"{u}\t1.5\t{t}", "utf-16", None),
        ("Session 3\n\nTime (ms);Cell", lambda t, u: f"{t / 30:.2f};Zelle ä{u}".replace(".", ","), "cp1252", None),
        ("time,unit", lambda t, u: f"{t},{u}", "utf-8-sig", "read as samples"),
        ("time,unit", lambda t, u: f"{t / 30:.3f},{u}", "utf-8", "read as milliseconds"),
        ("", lambda t, u: f"{u} {t / RATE_HZ:.6f}", "utf-8", "read as seconds"),
    ],
)
def test_tables(tmp_path, trains, header, row, encoding, note):
    truth, path = truth_of(trains), tmp_path / "spikes.csv"
    path.write_text("\r\n".join([header, *map(row, truth.samples.tolist(), truth.units)]), encoding=encoding)
    for result in (spikekit.score(path, truth), spikekit.score(truth, path)):
        assert result.accuracies.tolist() == [1] * 5
        assert note in str(result) if note else not result.notes


def test_times_that_fit_no_unit_are_not_guessed(trains):
    with pytest.raises(SpikekitError, match="--time-unit"):
        spikekit.score({0: trains[0][:20] * 0.1}, truth_of(trains))


def test_seconds_follow_the_clock_of_a_recording_with_gaps():
    segments = (Segment(1000, 50.0, 1000.0), Segment(1000, 60.0, 1000.0))
    found = Side("a", np.array([100, 1200]), np.zeros(2, int), "samples", 1000.0, segments)
    true = Side("b", np.array([50.1, 51.2, 60.2]), np.zeros(3, int), "s")
    samples = on_one_clock(found, true, None, None)[1].times
    assert samples[[0, 2]].tolist() == [100, 1200] and samples[1] < 0


@pytest.mark.parametrize(
    ("result", "words"),
    [("nowhere", "does not exist"), (([1, 2], [0]), "one unit to each"), (([np.nan], [0]), "finite"), (3, "neither")],
)
def test_bad_input(result, words, trains):
    with pytest.raises(SpikekitError, match=words):
        spikekit.score(result, truth_of(trains))


def test_plot_has_a_bar_for_each_unit(trains):
    ax = score({0: trains[0][100:]}, truth_of(trains[:2])).plot()
    assert [bar.get_height() for bar in ax.patches] == [0.75, 0]


def test_a_sorting_of_two_tetrodes_and_its_background_clusters():
    recording, truth = synth.simulate({"base": "demo", "units": {"count": 2}, "electrode": {"groups": 2}}, seconds=10)
    sorting = spikekit.sort(recording, channels="4-7", jobs=1)
    result = spikekit.score(sorting, truth)
    assert (result.accuracies > 0.9).tolist() == [False, False, True, True]
    assert result.detection_recall == pytest.approx(np.mean(truth.units >= 2), abs=0.01)
    extra = replace(truth, samples=truth.samples[truth.units == 3], units=truth.units[truth.units == 3])
    relabelled = replace(sorting, units=tuple(replace(unit, label="multi") for unit in sorting.units))
    result = spikekit.score(relabelled, extra)
    assert result.detection_precision < 0.8 and float(result.notes[0].split()[-1].rstrip(".")) > 0.95
