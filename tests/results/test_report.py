"""The report and its plots."""

import base64
import io
from dataclasses import replace
from html.parser import HTMLParser

import handmade
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from handmade import RATE_HZ, cell, pair
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

from spikekit import SpikekitError, curation, plots
from spikekit.core.clock import Segment
from spikekit.core.recording import Source
from spikekit.core.spikes import Movement
from spikekit.plots.lags import count_lags
from spikekit.report import cards, write_report
from spikekit.report.pictures import Painter


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


@pytest.fixture(scope="module")
def result():
    return handmade.sorting(handmade.tetrode(pairs=(pair((0, 1)), pair((2, 2)))))


def test_the_report_is_whole_and_self_contained(result, tmp_path):
    page = Page(write_report(result, tmp_path))
    places = [page.text.index(heading) for heading in ("What was read", "What was left out", "Predictedaccuracy")]
    assert places == sorted(places)
    assert f"{len(result.spike_times):,} spikes" in page.text
    assert len(page.values("src")) == 1 + 3 + 4 + 1  # widths, units, group, pair
    for address in page.values("src"):
        image = Image.open(io.BytesIO(base64.b64decode(address.removeprefix("data:image/png;base64,"))))
        assert len(image.getcolors()) > 10
    assert set(page.values("href")) <= {"data:,", *(f"#{name}" for name in page.values("id"))}
    assert "url(" not in page.text
    assert "script" not in dict(page.tags)


def test_the_report_does_not_depend_on_matplotlib_state_or_change_it(result, tmp_path):
    plain = write_report(result, tmp_path / "plain.html").read_bytes()
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True, "axes.facecolor": "black"}):
        figures = plt.get_fignums()
        assert write_report(result, tmp_path / "styled.html").read_bytes() == plain
        assert (matplotlib.rcParams["font.size"], plt.get_fignums()) == (30, figures)


def test_a_reused_figure_keeps_nothing_of_the_last_picture(result):
    used = Painter(result)
    used.unit(0), used.pair(result.pairs[0])
    assert used.unit(2) == Painter(result).unit(2)
    assert used.pair(result.pairs[1]) == Painter(result).pair(result.pairs[1])


@pytest.mark.filterwarnings("error")
def test_names_stay_text_and_trouble_is_told(tmp_path):
    odd = replace(
        handmade.tetrode(name="<i>one</i>"),
        channel_names=("$x_$", "<u>", "電極", r"$\no$"),
        left_out={"<s>": "flat"},
        skipped=np.array([[0, 45_000]]),
        notes=("<em> clips",),
    )
    groups = (odd, handmade.empty_group(error="<q> broke"), handmade.empty_group("quiet"))
    source = Source("raw", ("a/<script>.raw",), notes=("<hr> & so on",))
    page = Page(write_report(handmade.sorting(*groups, source=source), tmp_path))
    for text in ("<i>one</i>", "$x_$", "電極", "<s>: flat", "<em> clips", "<q> broke", "<script>.raw", "<hr> & so on"):
        assert text in page.text
    assert "1.5 s of the signal was not searched" in page.text
    assert "sorting failed on 1 group" in page.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("groups", "options", "n_pictures", "text"),
    [
        (lambda: [handmade.empty_group()], {}, 0, "No units were found"),
        (lambda: [handmade.group([np.array([99])], [cell(20)])], {}, 2, "1 unit with 1 spike: 1 too few"),
        (lambda: [handmade.tetrode()], {"segments": (), "rate_hz": None, "precut": True}, 6, "no spike times"),
    ],
)
def test_empty_tiny_and_timeless_results(groups, options, n_pictures, text, tmp_path):
    page = Page(write_report(handmade.sorting(*groups(), **options), tmp_path))
    assert len(page.values("src")) == n_pictures
    assert text in page.text
    assert "nan" not in page.text.split()


def test_lags_are_those_of_every_pair_of_spikes_within_a_segment(result):
    segments = tuple(Segment(3000, float(index), RATE_HZ) for index in range(600))
    counts, edges_ms = count_lags(replace(result, segments=segments), [1, 2], 25, 1)
    trains = [result.spike_times[result.spike_clusters == unit] for unit in (1, 2)]
    for i, j in np.ndindex(2, 2):
        lags = (trains[j] - trains[i][:, None])[trains[j] // 3000 == trains[i][:, None] // 3000]
        lags = lags[lags != 0] if i == j else lags
        np.testing.assert_array_equal(counts[i, j], np.histogram(lags * (1 + 1e-9) / 30, edges_ms)[0])
    assert counts[0, 1].sum() > 100


def test_plots_draw_the_data_on_the_given_axis(result):
    def drawn(plot, *arguments):
        ax = Figure().subplots()
        assert plot(*arguments, ax) is ax
        return ax

    mean = drawn(plots.waveforms, result, 1).collections[-1].get_segments()
    np.testing.assert_allclose(np.array(mean)[:, :, 1], result.template(1))
    np.testing.assert_allclose(drawn(plots.amplitudes, result, 1).lines[0].get_xdata(), result.spike_train(1))
    x, y = drawn(plots.autocorrelogram, result, 1).collections[0].get_paths()[0].vertices.T
    assert y[np.abs(x) < 2.9].max() == 0 < y.max()
    x, y = drawn(plots.cross_correlogram, result, 1, 2).collections[0].get_paths()[0].vertices.T
    assert y[np.abs(x) < 2.9].max() > 0
    assert sorted(text.get_text() for text in drawn(plots.projections, result, "t1").texts) == ["0", "1", "2"]
    assert len(drawn(plots.correlograms, result, 0).collections[0].get_paths()) == 9

    decision = result.pairs[0]
    np.testing.assert_array_equal(drawn(plots.pair_surface, decision).collections[0].get_array(), decision.surface[1])
    assert drawn(plots.pair_cutoff, decision).lines[0].get_ydata().max() == decision.surface.max()
    assert drawn(plots.pair_histogram, decision).get_title() == "Δ = 1.80, R_min = 0.55 %"
    assert [len(line.get_xdata()) for line in drawn(plots.pair_overlap, decision).lines] == [100, 100]
    assert [text.get_text() for text in drawn(plots.pair_overlap, decision).texts] == ["0", "1"]
    assert drawn(plots.pair_histogram, replace(decision, cut=None)).get_title().endswith("0.55 %, no clear valley")


def test_a_plot_makes_its_own_axis(result):
    ax = plots.waveforms(result, 0)
    assert ax is plt.gca()
    plt.close(ax.figure)


def test_plots_refuse_what_they_cannot_draw(result):
    with pytest.raises(SpikekitError, match="no group 't9'"):
        plots.projections(result, "t9")
    with pytest.raises(SpikekitError, match="below 8"):
        plots.projections(result, components=(0, 8))
    with pytest.raises(SpikekitError, match="without times"):
        plots.autocorrelogram(replace(result, segments=()), 0)
    with pytest.raises(SpikekitError, match="below 4"):
        plots.peaks(result, wires=(0, 4))
    with pytest.raises(SpikekitError, match="sorted from memory"):
        plots.trace(result)
    for plot in (plots.drift_map, plots.positions):
        with pytest.raises(SpikekitError, match="no map"):
            plot(result)


def test_the_words_are_true_to_the_result(tmp_path):
    group = handmade.tetrode(seconds=10.0)
    moved = Movement(times=np.array([0, 150_000]), state=np.float32([[0], [0.2]]), depths_um=np.zeros(0))
    group = replace(group, spikes=replace(group.spikes, movement=moved, gains=(1.0, 1.3)), notes=("It moved at 5 s.",))
    segments = (Segment(150_000, 0.0, RATE_HZ), Segment(150_000, 0.0, RATE_HZ, file=1))
    source = Source("raw", ("rat/sleep/data.raw", "rat\\run\\data.raw"))
    sorting = curation.drop(handmade.sorting(group, segments=segments, source=source), 2)
    nearly = replace(sorting.units[0], predicted_accuracy=0.898, label="multi")
    page = Page(write_report(replace(sorting, units=(nearly, sorting.units[1])), tmp_path))
    for text in ("sleep/data.raw, run/data.raw ·", "multi predicted accuracy 0.89", "1, 1.3", "Dropped unit 2."):
        assert text in page.text
    assert "left out Nothing. Movement, gain and other notes It moved at 5 s." in page.text
    assert "Movement over time" in page.values("alt") and "place where it was sorted" in page.text
    line = plots.movement(sorting, 0, Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[0, 0], [5, 20], [10, 20]])


def test_a_unit_has_one_colour_and_its_peaks_are_its_cells(result):
    ax = plots.peaks(result, 0, Figure().subplots(), wires=(0, 3))
    clouds = {to_hex(line.get_color()): line.get_xydata().mean(axis=0) for line in ax.lines}
    own = [to_hex(plots.amplitudes(result, unit, Figure().subplots()).lines[0].get_color()) for unit in range(3)]
    np.testing.assert_allclose([clouds[colour] for colour in own], [[100, 10], [15, 10], [10, 50]], atol=2)
    ax = plots.pair_overlap(pair((2, 1)), Figure().subplots())
    assert [to_hex(line.get_color()) for line in ax.lines] == [own[2], own[1]]


def test_the_trace_marks_each_spike_where_it_lies(tmp_path):
    trains, templates = [np.array([3000, 15_300]), np.array([15_900])], [cell(30, 8, 4, 2), cell(2, 3, 5, 20)]
    traces_uv = np.zeros((30_000, 4), np.float32)
    for train, template in zip(trains, templates, strict=True):
        for time in train:
            traces_uv[time - handmade.PEAK :][:40] += template.T
    traces_uv.tofile(path := tmp_path / "a.raw")
    source = Source("raw", (str(path),), {"rate_hz": RATE_HZ, "n_channels": 4, "dtype": "float32"})
    sorting = handmade.sorting(handmade.group(trains, templates, seconds=1.0), seconds=1.0, source=source)
    ax = plots.trace(sorting, 0, Figure().subplots())
    troughs_ms = [wire[wire[:, 1].argmin(), 0] for wire in ax.collections[0].get_segments()]
    assert [text.get_text() for text in ax.texts] == ["0", "1"]
    np.testing.assert_allclose([text.get_position()[0] for text in ax.texts], troughs_ms[::3], atol=0.04)
    assert "A stretch of the trace with its spikes" in Page(write_report(sorting, tmp_path)).values("alt")


@pytest.mark.filterwarnings("error")
def test_a_probe_has_its_maps_and_a_card_for_each_unit(tmp_path):
    sorting = handmade.sorting(handmade.probe(n_cells=6, seconds=10.0)[0], seconds=10.0)
    page = Page(write_report(sorting, tmp_path))
    assert page.values("alt").count("Map of the probe") == 2 and "nan" not in page.text.split()
    assert set(page.values("id")) >= {f"unit-{unit}" for unit in range(6)} and len(page.values("d")) == 4 * 6

    true_um = np.linspace(10, 450, 6)
    ax = plots.drift_map(sorting, 0, Figure().subplots())
    seen_um = np.concatenate([line.get_ydata() for line in ax.lines[:3]])
    assert np.abs(seen_um[:, None] - true_um).min(axis=1).max() < 10 and np.ptp(seen_um) > 400
    np.testing.assert_allclose(np.diff(ax.lines[3].get_ydata()), [10, 0])
    placed = plots.positions(sorting, 0, Figure().subplots()).collections[0].get_offsets()
    np.testing.assert_allclose(placed[:, 1], true_um, atol=10)
    ax = plots.projections(sorting, 0, Figure().subplots())  # a unit's spikes lie together, whatever their homes
    assert max(line.get_xydata().std(axis=0).max() for line in ax.lines) < 2
    with pytest.raises(SpikekitError, match="is a probe"):
        plots.peaks(sorting)


def test_a_card_draws_its_units_own_spikes(result):
    def points(path):
        lines = [np.array(line.replace("l", " ").split(), int).reshape(-1, 2) for line in path.split("M")[1:]]
        return np.vstack([line.cumsum(axis=0) for line in lines])

    made = cards.cards_of(result, list(result.units), 25.0)
    for card, wire, size_uv in zip(made, (0, 1, 3), (100, 70, 50), strict=True):
        y = np.array([int(dot.split()[1]) for dot in card.amplitudes.replace("h0", "").split("M")[1:]])
        assert (1 - y.mean() / cards.HEIGHT) * card.top_uv == pytest.approx(size_uv, abs=2)
        assert divmod(points(card.mean)[:, 1].argmax(), 40) == (wire, handmade.PEAK)
        x, y = points(card.lags).T
        assert y[np.abs(x - cards.WIDTH / 2) < card.refractory].min() == cards.HEIGHT > y.min()
