"""The exports for Tint, MClust and MATLAB, each read back by code that shares nothing with the writer."""

import csv
from dataclasses import replace

import handmade
import numpy as np
import pytest
import vendor_files

import spikekit
from spikekit import SpikekitError, curation, export
from spikekit.core.clock import Segment
from spikekit.core.recording import Source

RATE_HZ = handmade.RATE_HZ


@pytest.fixture(scope="module")
def result():
    segments = (Segment(int(10 * RATE_HZ), 100.0, RATE_HZ),)
    return handmade.sorting(handmade.tetrode(seconds=10, name="7", first_unit=4), segments=segments)


@pytest.fixture(scope="module")
def two_files(result):
    halves = tuple(Segment(int(5 * RATE_HZ), 0.0, RATE_HZ, file) for file in (0, 1))
    return replace(result, segments=halves, source=Source("axona", ("rat/a.set", "rat/b.set")))


def tint_labels(path):
    """As Tint's own files are read: the numbers after the line that counts the spikes."""
    lines = path.read_text().splitlines()
    at = next(n for n, line in enumerate(lines) if line.startswith("Exact_cut_for"))
    labels = [int(word) for line in lines[at + 1 :] for word in line.split()]
    assert len(labels) == int(lines[at].split()[-1]) and max(labels) < int(lines[0].split()[1])
    return np.array(labels)


def test_t_files_hold_each_units_times_on_the_recordings_clock(result, tmp_path):
    folder = export.write(result, tmp_path / "t", "mclust")
    back = pytest.importorskip("spikeinterface.extractors").read_mclust(folder, 1e6)
    with (folder / "spikekit-t-files.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["file"] for row in rows] == ["TT7_01.t", "TT7_02.t", "TT7_03.t"]
    for row in rows:
        times_s = 100 + result.spike_times[result.spike_clusters == int(row["unit"])] / RATE_HZ
        np.testing.assert_allclose(back.get_unit_spike_train(int(row["cluster"])) / 1e6, times_s, atol=51e-6, rtol=0)


def test_a_clock_that_counts_from_1970_gets_64_bits(result, tmp_path):
    late = replace(result, segments=(replace(result.segments[0], t_start_s=1.7e9),))
    content = (export.write(late, tmp_path / "t", "mclust") / "TT7_01.t64").read_bytes()
    ticks = np.frombuffer(content.partition(b"%%ENDHEADER\n")[2], ">u8")
    np.testing.assert_allclose(ticks / 1e4, late.spike_train(4), atol=6e-5, rtol=0)


def test_files_that_restart_their_clock_get_cuts_of_their_own(two_files, tmp_path):
    names = {path.name for path in export.write(two_files, tmp_path / "t", "mclust").glob("*.t")}
    assert names == {f"{trial}-TT7_0{n}.t" for trial in "ab" for n in (1, 2, 3)}
    edited = curation.drop(replace(two_files, precut=True), 5)
    folder, first = export.write(edited, tmp_path / "cut", "cut"), edited.spike_times < 5 * RATE_HZ
    expected = np.select([edited.spike_clusters == 4, edited.spike_clusters == 6], [1, 2])
    np.testing.assert_array_equal(tint_labels(folder / "a_7.cut"), expected[first])
    np.testing.assert_array_equal(tint_labels(folder / "b_7.cut"), expected[~first])


def test_a_cut_follows_the_rows_of_its_file_even_where_they_are_out_of_order(tmp_path):
    rng = np.random.default_rng(0)
    cells, ticks = rng.integers(2, size=300), 2000 * np.arange(1, 301)
    ticks[[10, 11, 12, 200, 201]] = ticks[[12, 10, 11, 201, 200]]
    cells[[10, 11, 12, 200, 201]] = 0, 1, 1, 0, 1
    shapes = -np.pad([handmade.cell(20, 8, 4, 2), handmade.cell(3, 5, 18, 9)], ((0, 0), (0, 0), (0, 10)))
    vendor_files.write_axona_set(tmp_path / "a.set", [1])
    vendor_files.write_axona_tetrode(tmp_path / "a.1", shapes[cells] + rng.normal(0, 3, (300, 4, 50)), ticks)
    folder = export.write(spikekit.sort(tmp_path / "a.set", method="patent"), tmp_path / "cut", "cut")
    labels = tint_labels(folder / "a_1.cut")
    assert labels[10] != labels[11] == labels[12] and labels[200] == labels[10] != labels[201]


def test_a_cut_needs_pre_cut_spikes(result, tmp_path):
    with pytest.raises(SpikekitError, match="export to mclust or mat"):
        export.write(result, tmp_path / "cut", "cut")
    assert not list(tmp_path.glob("cut/*"))


def test_a_labs_own_cuts_are_never_replaced(result, tmp_path):
    folder = export.write(result, tmp_path / "t", "mclust")
    export.write(curation.drop(result, 6), folder, "mclust", overwrite=True)
    assert not (folder / "TT7_03.t").exists()
    (folder / "TT7_03.t").write_text("mine")
    with pytest.raises(SpikekitError, match="never replaced"):
        export.write(result, folder, "mclust", overwrite=True)
    assert (folder / "TT7_03.t").read_text() == "mine"


def test_matlab_gets_a_struct_for_each_unit(two_files, tmp_path):
    mat4py = pytest.importorskip("mat4py")
    edited = curation.relabel(two_files, 5, "noise")
    export.write(two_files, tmp_path / "a.mat", "mat")
    back = mat4py.loadmat(str(export.write(edited, tmp_path / "a.mat", "mat", overwrite=True)))
    units, samples = back["units"], edited.spike_times[edited.spike_clusters == 5]
    assert units["unit"] == [4, 5, 6] and units["label"] == ["single", "noise", "single"] and back["rate_hz"] == RATE_HZ
    np.testing.assert_array_equal(np.ravel(units["samples"][1]), samples + 1)
    np.testing.assert_array_equal(np.ravel(units["file"][1]), 1 + (samples >= 5 * RATE_HZ))
    np.testing.assert_allclose(np.ravel(units["times_s"][1]), samples / RATE_HZ % 5)
    np.testing.assert_allclose(units["waveform_uv"][1], handmade.cell(3, 14, 6, 2).T, atol=4)


def test_matlab_gets_a_probes_units_on_their_own_sites(tmp_path):
    group, templates = handmade.probe(seconds=10)
    path = export.write(handmade.sorting(group, seconds=10), tmp_path / "a.mat", "mat")
    units = pytest.importorskip("mat4py").loadmat(str(path))["units"]
    sites = [int(name[2:]) for name in np.ravel(units["waveform_channels"][3])]
    np.testing.assert_allclose(np.array(units["waveform_uv"][3])[12], templates[3, sites, 12], atol=4)


@pytest.mark.parametrize("to", ["cut", "mclust", "mat"])
def test_a_result_with_no_unit_exports(to, tmp_path):
    assert export.write(handmade.sorting(handmade.empty_group(), precut=True), tmp_path / "out", to).exists()
