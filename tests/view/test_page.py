"""The page's logic, without a server or a browser."""

import json
from dataclasses import replace
from math import nan

import handmade
import numpy as np
import pytest
import scenes

import spikekit
from spikekit import curation
from spikekit.curation.history import History
from spikekit.plots.stretch import recording_of, stretch_of
from spikekit.quality import Flag, metrics
from spikekit.view import status, tables
from spikekit.view.drawing import to_json
from spikekit.view.marks import outside_core
from spikekit.view.page import Page
from spikekit.view.session import Session


class Tab:
    """What page.js does: it keeps the latest of each part."""

    def __init__(self, session):
        self.page, self.session, self.parts = Page(session), session, {}
        self("look")

    def __call__(self, action, *arguments, **options):
        """Gives what the page then says."""
        self.changed = self.page.act(action, *arguments, **options)
        json.loads(to_json(self.changed))
        self.parts |= self.changed
        said = self.parts["state"]["said"]
        assert "a fault in spikekit" not in said
        return f"{said} {self.parts['state']['prompt']}"

    @property
    def units(self):
        return self.parts["state"]["units"]

    def cells(self, unit):
        row = next(row for row in self.parts["table"]["rows"] if row["unit"] == unit)
        return {name: text for name, (_, text) in row["cells"].items()}


def opened(sorting, tmp_path):
    return Tab(Session(sorting.save(tmp_path / "result")))


def box(left, right, bottom, top):
    return [[left, bottom], [right, bottom], [right, top], [left, top]]


def amplitudes_of(sorting, unit):
    spikes = sorting.groups[sorting.unit(unit).group].spikes
    return spikes.amplitudes_uv[spikes.clusters == unit]


@pytest.fixture(scope="module")
def short():
    """Unit 0 has 100 ± 5 µV."""
    return handmade.sorting(handmade.tetrode(seconds=20.0), seconds=20.0)


@pytest.fixture(scope="module")
def true():
    return handmade.sorting(handmade.tetrode())


@pytest.fixture(scope="module")
def spoiled(true):
    return curation.merge(curation.split(true, 1, true.spike_train(1) > 30), [0, 2])


def test_the_list_leads_to_the_edits_that_mend_a_result(true, spoiled, tmp_path):
    tab = opened(spoiled, tmp_path)
    assert {flag["what"] for flag in tab.page.flags()} == {"Merge 1 and 3?", "Split 0?"}
    for _ in range(2):
        tab("merge" if tab("suggestion").lstrip().startswith("Merge") else "split")
    assert spikekit.score(tab.session.sorting, true).accuracies.min() > 0.99
    assert "No merge or split" in tab("suggestion")
    tab("undo")
    assert len(tab.page.flags()) == 1


def test_the_status_says_what_the_keys_will_do_now(spoiled, tmp_path):
    tab = opened(spoiled, tmp_path)
    assert "Merge (G) joins units 1 and 3" in tab("suggestion", "Merge 1 and 3?")
    said = tab("choose", [0, 1])
    assert "Merge (G) joins units 0 and 1" in said and "3" not in said
    assert "Black marks" in tab("lasso", "amplitudes", [0, 1], box(-1, 10, 0, 500))
    assert "Black" not in tab("release") and not tab.parts["marks"]


def test_dropping_a_copy_leaves_the_original_that_is_shown_beside_it(short, tmp_path, monkeypatch):
    tab = opened(short, tmp_path)
    monkeypatch.setattr(tab.session.flags, "of", lambda sorting: [Flag(2, "drop", 0.9, "repeats unit 0", 0)])
    assert "removes only unit 2" in tab("suggestion") and tab.units == [2, 0]
    tab("drop")
    assert tab.session.sorting.unit_ids == [0, 1]


@pytest.mark.parametrize("measure", ["peak", "energy", "component"])
def test_all_units_are_drawn_on_all_wires_and_stay_put_when_another_is_chosen(measure, short, tmp_path):
    tab = opened(short, tmp_path)
    tab("measure", measure)
    drawing = tab.parts["clusters"]
    assert [axis.label for axis in drawing.axes] == [f"wire ch{wire} (µV)" for wire in range(4)]
    largest = {cloud.unit: cloud.points.mean(axis=0).argmax() for cloud in drawing.clouds}
    assert largest == {0: 0, 1: 1, 2: 3}
    tab("step", 1)
    assert tab.units == [1] and "waveforms" in tab.changed and not {"clusters", "table"} & set(tab.changed)


def test_a_lasso_takes_all_spikes_though_a_sample_is_drawn(true, tmp_path, monkeypatch):
    monkeypatch.setattr("spikekit.view.scatters._MOST_DOTS", 100)
    tab = opened(curation.merge(true, [0, 1]), tmp_path)
    tab("lasso", "clusters", [0, 1], box(60, 200, 0, 200))  # large on the first wire
    assert 0 < len(tab.parts["marks"]["clusters"]) < 100
    tab("split")
    np.testing.assert_array_equal(tab.session.sorting.spike_train(3), true.spike_train(0))


@pytest.mark.parametrize("reach_uv", [2, 8], ids=["a third of the spikes", "most of them"])
def test_a_lassoed_core_keeps_the_id_and_only_the_rest_is_chosen(reach_uv, short, tmp_path):
    tab, core = opened(short, tmp_path), np.abs(amplitudes_of(short, 0) - 100) < reach_uv
    assert "holds the core" in tab("lasso", "amplitudes", [0, 1], box(-1, 21, 100 - reach_uv, 100 + reach_uv))
    tab("split")
    assert tab.units == [3] and (core.mean() < 0.5) == (reach_uv == 2)
    tab("drop")
    np.testing.assert_array_equal(tab.session.sorting.spike_train(0), short.spike_train(0)[core])


def test_lassoes_add_up_and_dropping_what_they_marked_is_one_step(short, tmp_path):
    tab, sizes_uv, times_s = opened(short, tmp_path), amplitudes_of(short, 0), short.spike_train(0)
    tab("lasso", "amplitudes", [0, 1], box(-1, 21, 105, 200))
    tab("lasso", "amplitudes", [0, 1], box(-1, 15, 0, 200))
    staying = (sizes_uv < 105) & (times_s < 15)
    assert f"Black marks {staying.sum()} of" in tab("swap") and f"marks {(~staying).sum()} of" in tab("swap")
    assert f"Dropped {(~staying).sum()} spikes of unit 0." in tab("drop") and tab.units == [0]
    tab("undo")
    np.testing.assert_array_equal(tab.session.sorting.spike_clusters, short.spike_clusters)
    tab("redo")
    for sorting in (tab.session.sorting, History(short, tab.session.history.path).sorting):
        assert sorting.unit_ids == [0, 1, 2]
        np.testing.assert_array_equal(sorting.spike_train(0), times_s[staying])


def test_cleaning_takes_out_the_strays_and_the_isolation_follows(true, tmp_path):
    clusters = true.spike_clusters.copy()
    clusters[np.flatnonzero(clusters == 1)[::20]] = 0
    tab = opened(curation.reassign(replace(true, precut=True), clusters), tmp_path)
    before = tab.cells(0)
    tab("clean")
    said, after, cleaned = tab("drop"), tab.cells(0), tab.session.sorting
    kept = true.spike_clusters[cleaned.spike_clusters == 0]
    assert not kept.any() and len(kept) > 0.97 * true.unit(0).n_spikes
    components = metrics.principal_components(cleaned.groups[0].spikes.features)
    distance, _ = metrics.isolation(components, np.flatnonzero(cleaned.spike_clusters == 0))
    assert float(after["Iso. D"]) == pytest.approx(distance, rel=0.01) and distance > 10 * float(before["Iso. D"])
    assert f"isolation distance {before['Iso. D']} → {after['Iso. D']}, L-ratio {before['L-ratio']} → " in said


def test_each_further_cleaning_peels_a_twentieth():
    features = np.random.default_rng(0).standard_normal((2000, 8)).astype(np.float32)
    once = outside_core(features, np.zeros(2000, bool))
    twice, radii = outside_core(features, once), np.linalg.norm(features, axis=1)
    assert 0 < once.sum() < 12 and twice.sum() - once.sum() == 100 and twice[once].all()
    assert radii[twice].min() > np.quantile(radii, 0.85)


def test_another_tabs_edit_leaves_the_place_and_the_lasso(short, tmp_path):
    first = opened(short, tmp_path)
    second = Tab(first.session)
    second("choose", [2])
    second("lasso", "amplitudes", [0, 1], box(-1, 5, 0, 500))
    marks = second.page.marks
    first("split")
    assert "another tab" in second("look") and second.units == [2] and second.page.marks is marks
    first("choose", [1, 2])
    first("merge")
    assert "nothing was done" in second("drop") and first.session.sorting.unit_ids == [0, 1, 3]
    assert second.units == [1] and not second.parts["marks"]  # the unit that has its spikes now


def test_a_unit_has_one_colour_that_no_neighbour_shares(short, tmp_path):
    tab = opened(curation.split(short, 1, np.arange(short.unit(1).n_spikes) % 20), tmp_path)
    before = {row["unit"]: row["colour"] for row in tab.parts["table"]["rows"]}
    tab("split")
    tab("choose", [0, 20, 13, 4, 22])
    colours = {row["unit"]: row["colour"] for row in tab.parts["table"]["rows"]}
    assert len(set(colours.values())) == 23 and before.items() <= colours.items()
    for panel in ("clusters", "amplitudes"):
        assert all(cloud.colour == colours[cloud.unit] for cloud in tab.parts[panel].clouds)
    for panel in ("waveforms", "intervals"):
        assert [line.colour for line in tab.parts[panel].lines[-5:]] == [colours[unit] for unit in tab.units]


def test_a_merged_unit_is_drawn_at_the_mean_of_its_spikes(true, tmp_path):
    tab = opened(curation.merge(true, [0, 1]), tmp_path)
    expected_uv = np.average([100, 15], weights=[true.unit(unit).n_spikes for unit in (0, 1)])
    assert -tab.parts["waveforms"].lines[-1].y[handmade.PEAK] == pytest.approx(expected_uv, abs=2)


def test_the_page_opens_on_a_unit_that_may_be_a_cell(short, tmp_path):
    assert opened(curation.relabel(short, 0, "noise"), tmp_path).units == [1]


def test_no_prediction_is_shown_as_none(short):
    unknown = replace(short, units=(replace(short.unit(0), predicted_accuracy=nan, l_ratio=nan), *short.units[1:]))
    cells = json.loads(to_json(tables.table(unknown, dict.fromkeys(range(3), ""))))["rows"][0]["cells"]
    assert cells["Acc."] == cells["L-ratio"] == [None, "–"]
    assert status.effects(short, unknown) == f"Accuracy of unit 0 {tables.accuracy(short.unit(0))} → –."


def test_what_cannot_be_done_is_said_and_changes_nothing(short, tmp_path):
    tab = opened(short, tmp_path)
    assert "nothing to merge" in tab("merge") and "no edit to undo" in tab("undo") and "No spike is" in tab("swap")
    assert "no spike of unit 0" in tab("lasso", "amplitudes", [0, 1], box(0, 20, 0, 10))
    assert "all of unit 0" in tab("lasso", "amplitudes", [0, 1], box(-1, 21, 0, 500))
    assert not tab.session.history.path.exists()
    tab("choose", [0, 1, 2])
    tab("drop")
    assert all("No unit is chosen" in tab(*action) for action in (["drop"], ["clean"], ["label", "noise"], ["step", 1]))


@pytest.mark.parametrize("name", ["result", "result/inside", " ", "file/inside", "a\0b", "x" * 300])
def test_a_bad_name_gets_advice_about_the_page(name, short, tmp_path):
    tab = opened(short, tmp_path)
    (tmp_path / "file").touch()
    for _ in range(2):
        said = tab("save", name)
        assert "type a new name in the box, such as result-curated" in said and " -o" not in said
        assert tab.changed["state"]["warning"]
    assert {path.name for path in tmp_path.iterdir()} == {"result", "file"}


@pytest.mark.parametrize("kind", ["probe", "no times", "one wire"])
def test_every_kind_of_result_is_shown_and_edited(kind, tmp_path):
    rng = np.random.default_rng(0)
    wire = handmade.group([handmade.train(rng, 5, 10) for _ in "ab"], [handmade.cell(20), handmade.cell(9)])
    sorting = {
        "probe": lambda: handmade.sorting(handmade.probe(seconds=10.0)[0], seconds=10.0),
        "no times": lambda: handmade.sorting(wire, segments=(), rate_hz=None, precut=True),
        "one wire": lambda: handmade.sorting(handmade.empty_group(), replace(wire, channels=(4,))),
    }[kind]()
    tab = opened(sorting, tmp_path)
    tab("step", 1)
    assert "Black marks" in tab("clean")
    for measure in tab.parts["state"]["measures"]:
        tab("measure", measure)
        assert tab.parts["marks"]["clusters"].shape[1] == len(tab.parts["clusters"].axes) > 2
    tab("release")
    assert "off into unit" in tab("split") and "Merged" in tab("merge")
    np.testing.assert_array_equal(tab.session.sorting.spike_clusters, sorting.spike_clusters)
    assert bool(tab.parts["probe"].clouds) == tab.parts["head"]["mapped"] == (kind == "probe")


def test_the_residual_is_noise_and_a_moved_recording_is_missed(tmp_path):
    options = scenes.write_raw(tmp_path / "a.raw", scenes.scene(seconds=5).traces)
    sorting = spikekit.sort(tmp_path / "a.raw", **options)
    unit, spikes = scenes.singles(sorting)[0].unit, sorting.groups[0].spikes
    part = stretch_of(sorting, recording_of(sorting), 0, np.arange(4), len(spikes.times), 4000)
    rows = [row for own, row in part.marks if own == unit]
    assert len(rows) > 5 and np.abs(part.traces_uv[rows] / spikes.noise_uv).max(axis=1).min() > 6
    assert np.sqrt(np.mean((part.residual_uv[rows] / spikes.noise_uv) ** 2)) < 1.3
    tab = opened(sorting, tmp_path)
    for time_s in sorting.spike_train(tab.units[0])[:2]:
        tab("traces")
        assert tab.parts["traces"]["trace"].axes[0].label == f"ms from {time_s:.4f} s"
        tab("next_spike", 1)
    (tmp_path / "a.raw").unlink()
    assert "place where it was sorted" in Page(Session(tmp_path / "result")).traces()["missing"]
