"""--overwrite replaces what spikekit wrote and nobody has changed since, and nothing else, in every command."""

import os
import shutil
from pathlib import Path

import handmade
import numpy as np
import pytest
import scenes
from matplotlib.figure import Figure
from scenes import folder_bytes

import spikekit
from spikekit import SpikekitError, curation, export, synth
from spikekit.curation.history import Edit, History, beside

STORED = Path(__file__).parents[1] / "run" / "stored"
EDITED = {"phy": "cluster_group.tsv", "klusters": "spikes.clu.1", "cut": "spikes_7.cut", "mclust": "TT7_01.t"}


@pytest.fixture(scope="module")
def sorting():
    return handmade.sorting(handmade.tetrode(seconds=5, name="7"), seconds=5, precut=True)


@pytest.fixture(scope="module")
def other():
    return handmade.sorting(handmade.tetrode(1, seconds=5, name="7"), seconds=5, precut=True)


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    monkeypatch.setattr("spikekit.report._render", lambda *_: '<meta name="generator" content="spikekit">')


def change(path):
    """One byte, with the size and the date as they were."""
    stat, content = path.stat(), bytearray(path.read_bytes())
    content[-2] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))


def forget(folder):
    """As the first releases left it."""
    for record in folder.rglob("*.checksums"):
        record.unlink()


def assert_refused(folder, call, *arguments, words="never replaced", **options):
    before = folder_bytes(folder)
    for overwrite in (True, False)[: 1 + (words == "never replaced")]:
        with pytest.raises(SpikekitError, match=words):
            call(*arguments, overwrite=overwrite, **options)
    assert folder_bytes(folder) == before


@pytest.mark.parametrize("to", [*EDITED, "csv", "mat", "nwb", "nix"])
def test_no_file_of_an_export_is_replaced_once_it_was_changed(to, sorting, other, tmp_path):
    out = export.write(sorting, tmp_path / "out", to)
    for path in sorted(out.glob("[!.]*")) if out.is_dir() else [out]:
        change(path)
        assert_refused(tmp_path, export.write, other, out, to)
        change(path)
    before = folder_bytes(tmp_path)
    export.write(other, out, to, overwrite=True)
    assert folder_bytes(tmp_path) != before


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("to", ["phy", "klusters"])
def test_files_with_names_like_an_exports_are_kept(to, recorded, sorting, tmp_path):
    export.write(sorting, tmp_path, to)
    mine = ["spikes.clu.1.mine", "cluster_notes_mine.tsv", "channel_depths.npy", "spike_depths.npy", "notes.txt"]
    for name in mine:
        (tmp_path / name).write_bytes(b"mine")
    if not recorded:
        forget(tmp_path)
    export.write(sorting, tmp_path, to, overwrite=True)
    assert [(tmp_path / name).read_bytes() for name in mine] == [b"mine"] * len(mine)


@pytest.mark.parametrize("to", [*EDITED, "csv"])
def test_an_export_without_checksums_gives_way_to_its_equal_but_keeps_its_edits(to, sorting, tmp_path):
    out = export.write(sorting, tmp_path / "out", to)
    forget(tmp_path)
    export.write(sorting, out, to, overwrite=True)
    forget(tmp_path)
    if to == "mclust":
        (out / EDITED[to]).write_bytes(b"%%BEGINHEADER\n% T-file\n%%ENDHEADER\n\0\0\0\1")
    else:
        change(out / EDITED.get(to, ""))
    assert_refused(tmp_path, export.write, sorting, out, to, words="no checksum")


def test_files_without_checksums_that_were_added_to_are_kept(sorting, tmp_path):
    import h5py
    from scipy.io import savemat

    for to in ("mat", "nwb"):
        export.write(sorting, tmp_path, to)
        forget(tmp_path)
        export.write(sorting, tmp_path, to, overwrite=True)
    forget(tmp_path)
    with (tmp_path / "spikes.mat").open("ab") as file:
        savemat(file, {"position": 1.0})
    with h5py.File(tmp_path / "spikes.nwb", "r+") as file:
        file["general/subject/subject_id"] = "rat 7"
    for to in ("mat", "nwb"):
        assert_refused(tmp_path, export.write, sorting, tmp_path, to)


def test_no_file_of_a_result_is_replaced_once_it_was_changed(sorting, other, tmp_path):
    spikekit.report.write_report(sorting, sorting.save(tmp_path))
    for path in sorted(tmp_path.glob("[!.]*")):
        change(path)
        assert_refused(tmp_path, other.save, tmp_path)
        change(path)
    change(tmp_path / "report.html")
    with pytest.raises(SpikekitError, match="never replaced"):
        spikekit.report.write_report(sorting, tmp_path)
    (tmp_path / "report.html").unlink()
    assert len(spikekit.load(other.save(tmp_path, overwrite=True)).spike_times) == len(other.spike_times)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("edit", ["none", "label", "column", "clusters", "later"])
def test_a_result_without_checksums_is_replaced_unless_a_change_shows(version, edit, sorting, tmp_path):
    out = Path(shutil.copytree(STORED / f"version-{version}", tmp_path / "out", copy_function=shutil.copy))
    table, new = (out / "units.csv").read_bytes(), curation.relabel(sorting, 0, "noise")
    for path in out.iterdir():
        os.utime(path, (1e9, 1e9 + 60 * (edit == "later" and path.name == "spike_times.npy")))
    if edit == "none":
        assert spikekit.load(new.save(out, overwrite=True)).edits == new.edits
        return
    if edit == "clusters":
        np.save(out / "spike_clusters.npy", np.load(out / "spike_clusters.npy") // 2)
    elif edit != "later":
        old, mine = (b"single", b"multi") if edit == "label" else (b"\r\n", b",place cell\r\n")
        (out / "units.csv").write_bytes(table.replace(old, mine))
    for path in out.iterdir() if edit != "later" else ():
        os.utime(path, (1e9, 1e9))
    assert_refused(out, new.save, out)


def test_a_sort_replaces_no_curation_and_not_the_result_that_it_follows(sorting, tmp_path):
    options = scenes.write_raw(raw := tmp_path / "a.raw", np.zeros((30_000, 4)))
    curated, plain = curation.drop(sorting, 1).save(tmp_path / "curated"), sorting.save(tmp_path / "plain")
    assert_refused(tmp_path, spikekit.sort, raw, out=curated, **options)
    for like in (curated, plain, plain / "sorting.json"):
        assert_refused(
            tmp_path, spikekit.sort, raw, out=tmp_path / like.relative_to(tmp_path).parts[0], like=like, **options
        )
    curation.drop(sorting, 2).save(curated, overwrite=True)

    History(sorting, beside(plain)).do(Edit("drop", (1,)))
    assert_refused(tmp_path, spikekit.sort, raw, out=plain, words="edits made in spikekit view", **options)
    sorting.save(plain, overwrite=True)  # the edits still fit


def test_curate_knows_its_result_under_another_spelling(sorting, tmp_path, command, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    before = folder_bytes(sorting.save(tmp_path / "a"))
    assert "never changes" in command("curate", "~/a", "--drop", 1, "-o", "~/a", "--overwrite").err
    assert folder_bytes(tmp_path / "a") == before


def test_a_synthetic_recording_that_was_changed_is_kept(tmp_path):
    recipe = Path(__file__).parents[1] / "truth" / "stored" / "version-1.toml"
    for path in sorted(synth.generate(recipe, tmp_path).glob("[rt]*")):
        change(path)
        assert_refused(tmp_path, synth.generate, recipe, tmp_path, words="never +replaced")
        change(path)


def test_a_plot_replaces_neither_the_users_own_figure_nor_one_that_was_edited(sorting, tmp_path, command):
    result = sorting.save(tmp_path / "result")
    line = ["score", result, result, "--overwrite", "--plot"]
    Figure(figsize=(1, 1)).savefig(tmp_path / "mine.png")
    assert command(*line, tmp_path / "ours.svg").status == 0
    change(tmp_path / "ours.svg")
    before = folder_bytes(tmp_path)
    assert all("never replaced" in command(*line, tmp_path / name).err for name in ("mine.png", "ours.svg"))
    assert folder_bytes(tmp_path) == before


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_a_plot_without_a_checksum_is_known_by_its_size(suffix, tmp_path):
    Figure(figsize=(7, 4.5), dpi=130).savefig(path := tmp_path / f"a.{suffix}")
    assert spikekit.core.files.is_plot(path)
