"""A result in a notebook: its table, its displays and its pictures."""

from dataclasses import replace
from importlib import import_module

import handmade
import matplotlib.pyplot as plt
import numpy as np
import pytest
from handmade import RATE_HZ, cell
from numpy.testing import assert_allclose, assert_array_equal

import spikekit
from spikekit import SpikekitError, curation, plots
from spikekit.core.clock import Segment

EVENTS_S = np.arange(1.0, 9.0)


@pytest.fixture(scope="module")
def tetrode():
    return handmade.sorting(handmade.tetrode(seconds=10), seconds=10)


@pytest.fixture(scope="module")
def driven():
    """One unit, which fires 5 ms after each event, and 25 ms after every other one."""
    times = np.sort(np.r_[EVENTS_S + 0.005, EVENTS_S[::2] + 0.025] * RATE_HZ).round().astype(np.int64)
    return handmade.sorting(handmade.group([times], [cell(12)], seconds=10), seconds=10)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"criteria": {"min_snr": 8.0}}])
def test_the_dataframe_is_units_csv(tetrode, tmp_path, options):
    pd = pytest.importorskip("pandas")
    result = replace(tetrode, options=options)
    stored = pd.read_csv(result.save(tmp_path / "out") / "units.csv", dtype={"group": str, "channel": str})
    pd.testing.assert_frame_equal(result.to_dataframe(), stored)
    assert list(curation.drop(result, result.units).to_dataframe()) == list(stored)


def test_displays_are_short_and_safe(tetrode):
    html = replace(tetrode, groups=(replace(tetrode.groups[0], name="<b>"),))._repr_html_()
    assert html.count("<tr>") == 1 + len(tetrode.units) == 1 + html.count("<td>&lt;b&gt;</td>")
    recording = spikekit.read(np.zeros((45_000, 300), np.int16), 30_000)
    assert repr(recording) == "<Recording: 300 channels, 1.5 s at 30000 Hz, from memory (array)>"
    assert repr(spikekit.read(np.ones((99, 4, 32)))) == "<Snippets: 99 spikes in 1 group, from memory (array)>"


def test_a_unit_is_taken_wherever_its_id_is(tetrode):
    first, second = tetrode.units[:2]
    assert_array_equal(tetrode.spike_train(second), tetrode.spike_train(1))
    assert_array_equal(tetrode.template(second), tetrode.template(1))
    for edit, rows, ids in [(curation.merge, [first, second], [0, 1]), (curation.split, second, 1)]:
        assert edit(tetrode, rows).edits == edit(tetrode, ids).edits
    assert curation.relabel(tetrode, second, "noise").unit(second).label == "noise"
    assert "unit 1 after unit 0" in plots.cross_correlogram(tetrode, first, second).get_xlabel()
    figure = plots.unit_summary(tetrode, second)
    assert figure.get_suptitle().startswith("Unit 1 ") and all(ax.has_data() for ax in figure.axes)


@pytest.mark.parametrize("name", ["fs", "sampling_rate", "sampling_frequency"])
def test_other_names_for_the_rate_are_answered(name):
    for function in (spikekit.read, spikekit.sort, spikekit.validate, spikekit.steps.bandpass):
        with pytest.raises(SpikekitError, match="give the sampling rate as rate_hz="):
            function(np.zeros(999), **{name: 30_000})


@pytest.mark.parametrize("name", ["curation", "export", "plots", "report", "steps", "synth"])
def test_completion_offers_only_public_names(name):
    module = import_module(f"spikekit.{name}")
    assert dir(module) == sorted(module.__all__)


def rates_hz(*arguments, **keywords):
    return plots.psth(*arguments, window_ms=(-10, 30), bin_ms=10, **keywords).patches[0].get_data().values


def test_a_psth_counts_only_the_time_that_was_searched(driven):
    assert_allclose(rates_hz(driven, 0, EVENTS_S), [0, 100, 0, 50])
    assert_allclose(rates_hz(driven, 0, [-5, *EVENTS_S, 11, 12]), [0, 100, 0, 50])
    # Half of the second bin is skipped after every event, and all of the third.
    skipped = np.round((EVENTS_S[:, None] + [0.0055, 0.02]) * RATE_HZ).astype(np.int64)
    partly = replace(driven, groups=(replace(driven.groups[0], skipped=skipped),))
    assert_allclose(rates_hz(partly, 0, EVENTS_S), [0, 100 / 0.55, np.nan, 50])
    with pytest.raises(SpikekitError, match="No event lies within"):
        plots.psth(driven, 0, 1000 * EVENTS_S)


def test_a_psth_over_files_that_each_start_at_zero(driven):
    half = int(4.5 * RATE_HZ)
    parted = replace(driven, segments=(Segment(half, 0.0, RATE_HZ, 0), Segment(2 * half, 0.0, RATE_HZ, 1)))
    assert_allclose(rates_hz(parted, 0, EVENTS_S), [0, 100, 0, 50])
    assert_allclose(rates_hz(parted, 0, [0.5, 2.5], file=1), [0, 100, 0, 100])
    with pytest.raises(SpikekitError, match="file=0"):
        plots.psth(parted, 0, [0.5, 2.5])


def test_rasters_and_intervals_show_every_spike(driven, tetrode):
    lags_ms, trials = plots.raster(driven, 0, EVENTS_S[:3]).lines[0].get_data()
    assert_allclose([lags_ms, trials], [[5, 25, 5, 5, 25], [1, 1, 2, 3, 3]], atol=1e-6)
    for line, row in zip(plots.raster(tetrode, tetrode.units).lines, tetrode.units, strict=True):
        assert_array_equal(line.get_xdata(), tetrode.spike_train(row))
    counts, edges_ms, _ = plots.interval_histogram(driven, 0).patches[0].get_data()
    assert_array_equal(counts, np.histogram(1000 * np.diff(driven.spike_train(0)), edges_ms)[0])


def test_ids_never_cover_one_another(tetrode):
    rows = [replace(tetrode.units[0], unit=100 + n, burst_index=0.2 + n / 1000) for n in range(20)]
    ax = plots.widths(replace(tetrode, units=tuple(rows)), against="burst_index")
    assert_allclose(ax.collections[0].get_offsets(), [(row.trough_to_peak_ms, row.burst_index) for row in rows])
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 20 and all(box.count_overlaps(boxes) == 1 for box in boxes)
