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
from matplotlib.figure import Figure
from PIL import Image

from spikekit import SpikekitError, plots
from spikekit.core.clock import Segment
from spikekit.core.recording import Source
from spikekit.plots.lags import count_lags
from spikekit.report import write_report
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
    assert len(page.values("src")) == 3 + 2 + 1  # units, group, pair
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
        (lambda: [handmade.group([np.array([99])], [cell(20)])], {}, 2, "1 unit with 1 spike"),
        (lambda: [handmade.tetrode()], {"segments": (), "rate_hz": None, "precut": True}, 4, "no spike times"),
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
