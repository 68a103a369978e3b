"""Nothing replaces a file but an earlier output of its own kind, and a write that fails leaves nothing."""

import subprocess
import sys
from dataclasses import replace

import handmade
import pytest
import scenes

import spikekit
from spikekit import SpikekitError
from spikekit.cli import run


@pytest.fixture
def result(tmp_path):
    return handmade.sorting(handmade.tetrode(seconds=5), seconds=5).save(tmp_path / "result")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["result/sorting.json", "result/units.csv", "result/details.npz", "other.raw"])
@pytest.mark.parametrize("to", ["csv", "nwb", "nix", "report"])
def test_no_output_replaces_a_result_or_a_recording(tmp_path, result, name, to):
    (tmp_path / "other.raw").write_bytes(b"traces")
    before, sorting = snapshot(tmp_path), spikekit.load(result)
    with pytest.raises(SpikekitError, match="never replaced"):
        if to == "report":
            spikekit.report.write_report(sorting, tmp_path / name)
        else:
            spikekit.export.write(sorting, tmp_path / name, to, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_plot_replaces_a_plot_and_no_photograph(tmp_path, result, capsys):
    line = ["score", str(result), str(result), "--overwrite", "--plot"]
    (photo := tmp_path / "histology.png").write_bytes(b"\x89PNG and a slice")
    assert run([*line, str(photo)]) == 1 and "never replaced" in capsys.readouterr().err
    assert photo.read_bytes() == b"\x89PNG and a slice"
    assert [run([*line, str(tmp_path / "score.pdf")]) for _ in range(2)] == [0, 0]


def test_an_nwb_export_that_data_was_added_to_is_no_longer_an_export(tmp_path, result):
    import h5py

    path = spikekit.export.write(spikekit.load(result), tmp_path / "a.nwb", "nwb")
    with h5py.File(path, "r+") as file:
        file["acquisition/position"] = [1.0, 2.0]
    with pytest.raises(SpikekitError, match="never replaced"):
        spikekit.export.write(spikekit.load(result), path, "nwb", overwrite=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("to", ["nwb", "nix"])
def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path, result, to):
    limited = "import resource as r, spikekit.cli as c; r.setrlimit(r.RLIMIT_FSIZE, (50_000, 50_000)); c.main()"
    before, line = snapshot(tmp_path), ["export", result, "--to", to, "-o", tmp_path / f"a.{to}"]
    done = subprocess.run([sys.executable, "-B", "-c", limited, *line], capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "cannot be written" in done.stderr, done.stderr
    assert snapshot(tmp_path) == before


def test_the_same_command_finishes_a_report_that_was_interrupted(tmp_path, monkeypatch):
    options = scenes.write_raw(raw := tmp_path / "a.raw", scenes.scene().traces[:30_000, :1])
    options |= {"out": tmp_path / "out", "method": "patent", "jobs": 1}

    def interrupt(stage, share):
        if stage == "Writing the report":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        spikekit.sort(raw, progress=interrupt, **options)
    with pytest.raises(SpikekitError, match="already exists"):
        spikekit.sort(raw, seed=1, **options)
    monkeypatch.setattr("spikekit.report._render", lambda sorting: "a report")
    spikekit.sort(raw, **options)
    assert (tmp_path / "out" / "report.html").is_file() and not any(p.is_dir() for p in (tmp_path / "out").iterdir())
    with pytest.raises(SpikekitError, match="already exists"):
        spikekit.sort(raw, **options)


def test_a_result_folder_will_do_for_a_sorting(tmp_path, result, monkeypatch):
    n_spikes = len(spikekit.load(result).spike_times)
    assert spikekit.export.write(str(result), tmp_path / "a.csv", "csv").read_bytes().count(b"\n") == n_spikes + 1
    monkeypatch.setattr("spikekit.report._render", lambda sorting: sorting.summary)
    assert "3 units" in spikekit.report.write_report(str(result), tmp_path).read_text(encoding="utf-8")


def test_the_start_date_goes_through_a_saved_result_to_the_exports(tmp_path, result):
    import pynwb

    sorting = spikekit.load(result)
    source = replace(sorting.source, start_date="2021-03-04T05:06:07+01:00", start_clock_s=60.0)
    sorting = spikekit.load(replace(sorting, source=source).save(tmp_path / "dated"))
    with pynwb.NWBHDF5IO(spikekit.export.write(sorting, tmp_path / "a.nwb", "nwb")) as reader:
        file = reader.read()
        assert file.session_start_time.isoformat() == "2021-03-04T05:06:07+01:00"
        assert file.timestamps_reference_time.isoformat() == "2021-03-04T05:05:07+01:00"
    assert sorting.to_neo().rec_datetime.isoformat() == "2021-03-04T05:06:07+01:00"
