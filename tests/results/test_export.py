"""Each export is read back by the tool that it is for."""

import csv
import sys
from dataclasses import replace
from datetime import UTC, datetime
from xml.etree import ElementTree

import handmade
import numpy as np
import pytest
from handmade import RATE_HZ, cell, train

import spikekit
from spikekit import SpikekitError, curation, export
from spikekit.core.clock import Segment

FORMATS = ("phy", "nwb", "nix", "csv", "klusters")


def _precut():
    result = replace(handmade.sorting(handmade.tetrode()), precut=True, calibrated=False)
    return curation.drop(result, 1)


def _several():
    rng = np.random.default_rng(5)
    narrow = handmade.group([train(rng, 5, 60)], [cell(12, 3)[:, :30]], name="t2", first_unit=3, first_channel=8)
    return handmade.sorting(handmade.tetrode(), handmade.empty_group(first_channel=4, error="broken"), narrow)


def _wire(*sizes_sd):
    rng = np.random.default_rng(1)
    return handmade.sorting(handmade.group([train(rng, 5, 60) for _ in sizes_sd], [cell(s) for s in sizes_sd]))


CASES = {
    "several groups": _several,
    "one channel": lambda: _wire(20, 9),
    "one channel, one unit": lambda: _wire(20),
    "one unit": lambda: curation.drop(handmade.sorting(handmade.tetrode()), [1, 2]),
    "no units": lambda: handmade.sorting(handmade.empty_group()),
    "pre-cut": _precut,
}


@pytest.fixture(scope="module", params=CASES)
def result(request):
    return CASES[request.param]()


def samples(result, unit):
    return result.spike_times[result.spike_clusters == unit]


def load_model(folder):
    return pytest.importorskip("phylib.io.model").load_model(folder / "params.py")


@pytest.mark.parametrize("case", [name for name in CASES if name != "no units"])  # phylib needs spikes
def test_phylib_gives_all_that_the_views_need(case, tmp_path):
    result = CASES[case]()
    model = load_model(export.write(result, tmp_path / "phy"))
    assert model.cluster_ids.tolist() == result.unit_ids
    for row in result.units:
        spikes, truth = np.flatnonzero(model.spike_clusters == row.unit), result.template(row.unit)
        np.testing.assert_array_equal(model.spike_samples[spikes], samples(result, row.unit))
        assert model.metadata["group"][row.unit] == "good"
        assert model.get_amplitudes_true()[0][spikes].mean() == pytest.approx(np.ptp(truth, axis=1).max(), rel=0.01)
        sites_um = model.channel_positions[model.channel_shanks == row.group, 1]
        assert sites_um.min() <= np.nanmedian(model.get_depths()[spikes]) <= sites_um.max() + 1e-3

        template = model.get_template(row.unit)
        assert len(template.channel_ids) == len(truth)
        assert set(model.channel_shanks[template.channel_ids]) == {row.group}
        assert template.template[model.n_samples_waveforms // 2, 0] == pytest.approx(result.template(row).min())
        stored = np.intersect1d(spikes, model.spike_waveforms.spike_ids)
        mean = model.get_waveforms(stored, template.channel_ids).mean(axis=0)
        np.testing.assert_allclose(mean, template.template, atol=1.5)  # the template weighs them

        # All cells have one time course, so the first component of a wire is the template's length on it.
        features = model.get_features(spikes, template.channel_ids)
        lengths = np.linalg.norm(template.template, axis=0)
        np.testing.assert_allclose(features[:, :, 0].mean(axis=0), lengths, atol=0.04 * lengths.max())
    model.close()


def test_phylib_opens_no_folder_without_spikes_and_the_export_says_so(tmp_path, caplog):
    folder = export.write(CASES["no units"](), tmp_path / "phy")
    assert "Phy cannot open" in caplog.text
    with pytest.raises(ValueError, match="zero-size array"):  # it takes the largest of no cluster ids
        load_model(folder)


def test_spikeinterface_reads_phy(result, tmp_path):
    found = pytest.importorskip("spikeinterface.extractors").read_phy(export.write(result, tmp_path / "phy"))
    assert found.unit_ids.tolist() == result.unit_ids
    assert found.sampling_frequency == RATE_HZ
    for row in result.units:
        np.testing.assert_array_equal(found.get_unit_spike_train(row.unit), samples(result, row.unit))
        assert found.get_unit_property(row.unit, "group") == row.group


def test_phy_is_pointed_to_the_raw_files_while_they_exist(tmp_path):
    counts = np.random.default_rng(0).integers(-99, 99, (60_000, 6), np.int16)
    paths = [tmp_path / "it's é.dat", tmp_path / "b.dat"]
    for path, part in zip(paths, np.split(counts, 2), strict=True):
        part.tofile(path)
    recording = spikekit.read(paths, RATE_HZ, n_channels=6)
    group = handmade.tetrode(seconds=2, first_channel=2)
    result = handmade.sorting(group, source=recording.source, segments=recording.segments)
    model = load_model(export.write(result, tmp_path / "phy"))
    np.testing.assert_array_equal(model.traces[29_990:30_010], counts[29_990:30_010, 2:])

    moved = replace(result, source=replace(result.source, paths=(str(tmp_path / "gone.dat"),)))
    model = load_model(export.write(moved, tmp_path / "moved"))
    assert model.traces is None
    assert len(model.spike_waveforms.spike_ids) == len(group.spikes.waveform_rows)


@pytest.mark.parametrize("case", ["several groups", "pre-cut"])
def test_edits_in_phy_come_back(case, tmp_path):
    result = CASES[case]()
    folder = export.write(result, tmp_path / "phy")
    assert export.read_phy(folder, result).units == result.units

    model = load_model(folder)
    clusters = model.spike_clusters.copy()
    first = np.flatnonzero(clusters == 0)
    clusters[first[:100]], clusters[first[100:]] = 7, 8
    model.save_spike_clusters(clusters)
    model.save_metadata("group", {2: "noise", 3: "good", 7: "good", 8: "unsorted"})
    model.close()

    edited = export.read_phy(folder, result)
    np.testing.assert_array_equal(edited.spike_times, result.spike_times)
    np.testing.assert_array_equal(samples(edited, 7), samples(result, 0)[:100])
    own = {row.unit: row.label for row in edited.units if row.reason == "set by the user"}
    assert own == {2: "noise", 7: "single"}
    assert edited.unit(8).label == "multi"


@pytest.mark.parametrize("high", [5000, 1_000_000])
def test_a_high_id_makes_no_large_export(high, tmp_path):
    result = _wire(20, 9)
    result = curation.reassign(result, np.where(result.spike_clusters == 0, high, 1))
    folder = export.write(result, tmp_path / "phy")
    assert sum(path.stat().st_size for path in folder.iterdir()) < 200_000
    model = load_model(folder)
    assert model.cluster_ids.tolist() == [1, high]
    assert model.get_cluster_mean_waveforms(high).mean_waveforms.min() == pytest.approx(result.template(high).min())
    model.close()
    assert export.read_phy(folder, result).units == result.units


def test_a_files_name_implies_its_format(tmp_path):
    assert read_csv(export.write(_wire(20), tmp_path / "a.CSV"))[0]["unit"] == "0"
    assert export.write(_wire(20), tmp_path / "a.nwb").read_bytes().startswith(b"\x89HDF")
    assert (export.write(_wire(20), tmp_path / "day.1") / "params.py").is_file()
    with pytest.raises(SpikekitError, match="--to"):
        export.write(_wire(20), tmp_path / "a.cut")


def test_phy_edits_need_the_exported_sorting(tmp_path):
    folder = export.write(_wire(20, 9), tmp_path / "phy")
    with pytest.raises(SpikekitError, match="not those of this sorting"):
        export.read_phy(folder, _wire(20))
    with pytest.raises(SpikekitError, match="missing or damaged"):
        export.read_phy(tmp_path, _wire(20))


def test_pynwb_reads_and_validates(result, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    path = export.write(result, tmp_path / "units.nwb", "nwb")
    assert pynwb.validate(path=str(path)) == []
    with pynwb.NWBHDF5IO(path) as io:
        units = io.read().units
        assert units.id[:].tolist() == result.unit_ids
        for index, row in enumerate(result.units):
            np.testing.assert_allclose(units["spike_times"][index], samples(result, row.unit) / RATE_HZ)
            assert units["label"][index] == row.label
            assert units["predicted_accuracy"][index] == row.predicted_accuracy
            assert tuple(units["electrodes"][index].channel_name) == result.groups[row.group].channel_names
            column, scale = ("waveform_mean", 1e6) if result.calibrated else ("waveform_mean_counts", 1)
            assert scale * np.nanmin(units[column][index]) == pytest.approx(result.template(row).min())


def test_nwb_has_one_clock_and_leaves_out_what_was_not_searched(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    files = (Segment(900_000, 5.0, RATE_HZ), Segment(900_000, 0.0, RATE_HZ, file=1))
    group = replace(handmade.tetrode(), skipped=np.array([[30_000, 60_000]]))
    result = handmade.sorting(group, segments=files)
    with pynwb.NWBHDF5IO(export.write(result, tmp_path, "nwb")) as io:
        units = io.read().units
        np.testing.assert_allclose(units["spike_times"][0], 5 + samples(result, 0) / RATE_HZ)
        np.testing.assert_allclose(units["obs_intervals"][0], [[5, 6], [7, 35], [35, 65]])


@pytest.mark.parametrize(
    ("clock_s", "given", "start", "zero"),
    [
        (5.0, None, 1970, 1970),
        (5.0, 2024, 2024, 2024),
        (1_577_836_800.0, None, 2020, 1970),
        (1_577_836_800.0, 2019, 2019, 1970),
    ],
)
def test_nwb_is_dated_by_the_keyword_or_an_absolute_clock(clock_s, given, start, zero, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    given, start, zero = (year and datetime(year, 1, 1, tzinfo=UTC) for year in (given, start, zero))
    result = replace(_wire(20), segments=(Segment(1_800_000, clock_s, RATE_HZ),))
    with pynwb.NWBHDF5IO(export.write(result, tmp_path, "nwb", session_start=given)) as io:
        file = io.read()
        assert (file.session_start_time, file.timestamps_reference_time) == (start, zero)
        assert ("placeholder" in file.session_description) == (start.year == 1970)
        np.testing.assert_array_equal(file.units["spike_times"][0], result.spike_train(0))


def test_neo_reads_nix(result, tmp_path):
    pytest.importorskip("nixio")
    from neo.io import NixIO

    with NixIO(str(export.write(result, tmp_path / "units.nix", "nix")), "ro") as io:
        trains = io.read_block().segments[0].spiketrains
    for found, row in zip(trains, result.units, strict=True):
        np.testing.assert_allclose(found.rescale("s").magnitude, samples(result, row.unit) / RATE_HZ)
        assert (found.annotations["unit"], found.annotations["label"]) == (row.unit, row.label)


def test_spikeinterface_reads_klusters(result, tmp_path):
    folder = export.write(result, tmp_path / "klusters", "klusters")
    expected = [samples(result, unit).tolist() for unit in result.unit_ids]
    found = pytest.importorskip("spikeinterface.extractors").read_neuroscope_sorting(folder, keep_mua_units=False)
    assert found.sampling_frequency == RATE_HZ
    assert [found.get_unit_spike_train(unit).tolist() for unit in found.unit_ids] == expected
    first = np.loadtxt(folder / "spikes.clu.1", int, ndmin=1)
    assert first[0] == len(set(first[1:]))
    assert set(first[1:]) - {0} == {row.unit + 2 for row in result.units if row.group == 0}


def test_klusters_has_features_and_waveforms_in_the_layout_that_its_parameters_state(result, tmp_path):
    folder = export.write(result, tmp_path / "klusters", "klusters")
    root = ElementTree.parse(folder / "spikes.xml")
    uv_per_count = 1e6 * float(root.findtext(".//voltageRange")) / float(root.findtext(".//amplification")) / 2**16
    for index, entry in enumerate(root.iterfind("spikeDetection/channelGroups/group")):
        n_wires, n_samples = len(entry.find("channels")), int(entry.findtext("nSamples"))
        fet, clu = (np.array((folder / f"spikes.{k}.{index + 1}").read_bytes().split(), int) for k in ("fet", "clu"))
        assert fet[0] == n_wires * int(entry.findtext("nFeatures")) + 1
        features = fet[1:].reshape(-1, fet[0])
        np.testing.assert_array_equal(features[:, -1], result.groups[index].spikes.times)
        counts = np.fromfile(folder / f"spikes.spk.{index + 1}", "<i2").reshape(len(features), n_samples, n_wires)
        for row in (row for row in result.units if row.group == index):
            own, truth = clu[1:] == row.unit + 2, result.template(row.unit)
            mean = counts[own].mean(axis=0).T
            assert mean.min(axis=0).argmin() + 1 == int(entry.findtext("peakSampleIndex"))
            gain = uv_per_count if result.calibrated else truth.min() / mean.min()
            np.testing.assert_allclose(gain * mean, truth, atol=0.06 * row.amplitude_uv)
            lengths = np.linalg.norm(mean, axis=1)
            np.testing.assert_allclose(features[own, :-1:3].mean(axis=0), lengths, atol=0.04 * lengths.max())


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_every_spike(result, tmp_path):
    rows = read_csv(export.write(result, tmp_path / "spikes.csv", "csv"))
    assert [int(row["unit"]) for row in rows] == result.spike_clusters.tolist()
    assert [int(row["sample"]) for row in rows] == result.spike_times.tolist()
    np.testing.assert_allclose([float(row["time_s"]) for row in rows], result.spike_times / RATE_HZ, atol=1e-7)
    assert [row["label"] for row in rows] == ["single" if unit >= 0 else "" for unit in result.spike_clusters]


def test_spikes_without_times_go_to_csv_only(tmp_path):
    result = handmade.sorting(handmade.tetrode(), segments=(), rate_hz=None, precut=True)
    rows = read_csv(export.write(result, tmp_path / "spikes.csv", "csv"))
    assert [(int(row["row"]), int(row["unit"])) for row in rows] == list(enumerate(result.spike_clusters))
    with pytest.raises(SpikekitError, match="without times"):
        export.write(result, tmp_path / "phy")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("to", FORMATS)
def test_an_export_is_replaced_only_on_request_and_never_by_half_of_one(to, tmp_path, monkeypatch):
    path = export.write(_wire(20), tmp_path / f"out.{to}", to)
    before = snapshot(tmp_path)
    with pytest.raises(SpikekitError, match="--overwrite"):
        export.write(_wire(20, 9), path, to)

    module = sys.modules[f"spikekit.export.{to}"]
    real = module.write

    def full_disk(*arguments):
        real(*arguments)
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(SpikekitError, match="No space left"):
        patch.setattr(module, "write", full_disk)
        export.write(_wire(20, 9), path, to, overwrite=True)
    assert snapshot(tmp_path) == before
    export.write(_wire(20, 9), path, to, overwrite=True)
    assert snapshot(tmp_path).keys() == before.keys()
    assert snapshot(tmp_path) != before


def test_overwriting_phy_clears_its_leftovers_and_keeps_other_files(tmp_path):
    export.write(_wire(20), tmp_path)
    (tmp_path / ".phy").mkdir()
    for name in ("cluster_info.tsv", "notes.txt"):
        (tmp_path / name).write_bytes(b"old")
    with pytest.raises(SpikekitError, match=r"cluster_info\.tsv"):
        export.write(_wire(20, 9), tmp_path, overwrite=True)
    (tmp_path / "cluster_info.tsv").unlink()
    export.write(_wire(20, 9), tmp_path, overwrite=True)
    assert [(tmp_path / name).exists() for name in (".phy", "notes.txt")] == [False, True]


def test_a_result_or_a_recording_is_never_replaced(tmp_path):
    recording = tmp_path / "session.nwb"
    recording.write_bytes(b"traces")
    result = _wire(20)
    result = replace(result, source=replace(result.source, paths=(str(recording),)))
    folder = result.save(tmp_path / "result")
    before = snapshot(tmp_path)
    for path, to in ((folder, "phy"), (recording, "nwb")):
        with pytest.raises(SpikekitError, match="never replaced"):
            export.write(result, path, to, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("to", "message"), [("nwb", "install pynwb"), ("nix", "install nixio"), ("xls", "phy, nwb")])
def test_a_missing_extra_or_format_is_one_line(to, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynwb", None)
    monkeypatch.setitem(sys.modules, "nixio", None)
    with pytest.raises(SpikekitError, match=message):
        export.write(_wire(20), tmp_path / "out", to)
    assert not list(tmp_path.iterdir())
