"""The page's logic, without a server or a browser."""

from dataclasses import replace

import handmade
import numpy as np
import pytest
import scenes

import spikekit
from spikekit import curation
from spikekit.plots.stretch import recording_of, stretch_of

Document = pytest.importorskip("bokeh.document").Document

from spikekit.view.page import Page  # noqa: E402
from spikekit.view.session import Session  # noqa: E402


def opened(sorting, tmp_path):
    return settled(Page(Session(sorting.save(tmp_path / "result")), Document()))


def settled(page):
    """What the server does between two keys."""
    for pending in list(page.document.session_callbacks):
        pending.callback()
    return page


def press(page, *keys):
    """What keys.js sends. Gives what the page then says."""
    controls = page.document.get_model_by_name("controls")
    for key in keys:
        controls.tags = [(controls.tags or [0])[0] + 1, key, False, page.table.ids]
        settled(page)
    return page.status.text


def test_the_list_leads_to_the_edits_that_mend_a_result(tmp_path):
    true = handmade.sorting(handmade.tetrode())
    spoiled = curation.merge(curation.split(true, 1, true.spike_train(1) > 30), [0, 2])
    page = opened(spoiled, tmp_path)
    assert set(page.flags.source.data["what"]) == {"Merge 1 and 3?", "Split 0?"}
    for _ in range(2):
        press(page, "g" if "Merge" in press(page, "n") else "k")
    assert spikekit.score(page.sorting, true).accuracies.min() > 0.99
    assert not page.flags.shown and "No merge or split" in press(page, "n")
    press(page, "z")
    assert len(page.flags.shown) == 1


def test_a_lasso_takes_all_spikes_though_a_sample_is_drawn(tmp_path):
    true = handmade.sorting(handmade.tetrode(seconds=150.0), seconds=150.0)
    page = opened(curation.merge(true, [0, 1]), tmp_path)
    peaks = page.scatters[0]
    page._lasso(peaks, np.array([[0.45, 1], [0.94, 1], [0.94, 1.94], [0.45, 1.94]]))  # large on the first wire
    press(page, "k")
    assert len(true.spike_times) > 1500 and page.units == [0, 3]
    np.testing.assert_array_equal(page.sorting.spike_train(3), true.spike_train(0))


def test_a_key_draws_its_unit_once(tmp_path):
    page, drawn = opened(handmade.sorting(handmade.tetrode(seconds=10.0), seconds=10.0), tmp_path), []
    page.panels[lambda canvas, choice: drawn.append(choice.units)] = None
    press(page, "ArrowDown", "ArrowDown")
    assert drawn == [[1], [2]]


def test_what_cannot_be_done_is_said_and_changes_nothing(tmp_path):
    page = opened(handmade.sorting(handmade.tetrode(seconds=10.0), seconds=10.0), tmp_path)
    assert "nothing to merge" in press(page, "g") and "no edit to undo" in press(page, "z")
    assert not page.session.history.path.exists()
    for name in ("result", "result/inside", ""):
        with pytest.raises(spikekit.SpikekitError, match="give a new name"):
            page.session.save(name)
    other = Page(page.session, Document())
    press(page, "Delete")
    assert "another tab" in press(other, "Delete") and page.session.sorting.unit_ids == [1, 2]
    assert "No unit is chosen" in press(page, "Delete", "Delete", "ArrowDown", "ArrowRight", "1")


@pytest.mark.parametrize("kind", ["probe", "no times", "one wire"])
def test_every_kind_of_result_is_shown_and_edited(kind, tmp_path):
    rng = np.random.default_rng(0)
    wire = handmade.group([handmade.train(rng, 5, 10) for _ in "ab"], [handmade.cell(20), handmade.cell(9)])
    sorting = {
        "probe": lambda: handmade.sorting(handmade.probe(seconds=10.0)[0], seconds=10.0),
        "no times": lambda: handmade.sorting(wire, segments=(), rate_hz=None, precut=True),
        "one wire": lambda: handmade.sorting(handmade.empty_group(), replace(wire, channels=(4,))),
    }[kind]()
    page = opened(sorting, tmp_path)
    assert "off into unit" in press(page, "ArrowDown", "k") and "Merged" in press(page, "g")
    np.testing.assert_array_equal(page.sorting.spike_clusters, sorting.spike_clusters)
    assert (page.document.get_model_by_name("probe") is not None) == (kind == "probe")


def test_the_residual_is_noise_and_a_moved_recording_is_missed(tmp_path):
    options = scenes.write_raw(tmp_path / "a.raw", scenes.scene(seconds=5).traces)
    sorting = spikekit.sort(tmp_path / "a.raw", **options)
    unit, spikes = scenes.singles(sorting)[0].unit, sorting.groups[0].spikes
    part = stretch_of(sorting, recording_of(sorting), 0, np.arange(4), len(spikes.times), 4000)
    rows = [row for own, row in part.marks if own == unit]
    assert len(rows) > 5 and np.abs(part.traces_uv[rows] / spikes.noise_uv).max(axis=1).min() > 6
    assert np.sqrt(np.mean((part.residual_uv[rows] / spikes.noise_uv) ** 2)) < 1.3
    page = opened(sorting, tmp_path)
    first = page.centre
    press(page, "ArrowRight", "-")
    assert [first, page.centre] == spikes.times[spikes.clusters == page.units[0]][:2].tolist()
    (tmp_path / "a.raw").unlink()
    assert "place where it was sorted" in Session(tmp_path / "result").no_trace
