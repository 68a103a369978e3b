"""`spikekit curate`, and the file of edits that it shares with the page."""

import json

import handmade
import numpy as np
import pytest
from scenes import folder_bytes

import spikekit
from spikekit import SpikekitError, curation, export
from spikekit.curation.history import Edit, History


@pytest.fixture(scope="module")
def result():
    second = handmade.tetrode(1, 10.0, name="t2", first_unit=3, first_channel=4)
    return handmade.sorting(handmade.tetrode(seconds=10.0), second, seconds=10)


@pytest.fixture
def folder(result, tmp_path):
    return result.save(tmp_path / "result")


def test_the_flags_give_what_python_gives(command, result, folder, tmp_path):
    before = folder_bytes(folder)
    flags = ("--merge", "0,1", "--merge", "1,2", "--split", 4, "--label", "3,6=noise", "--drop", "noise", "--drop", 5)
    done = command("curate", folder, "-o", tmp_path / "new", "--no-report", *flags)
    expected = curation.split(curation.merge(curation.merge(result, [0, 1]), [0, 2]), 4)
    expected = curation.drop(curation.relabel(expected, [3, 6], "noise"), [3, 5, 6])
    assert done.status == 0 and "Dropped units 3, 5 and 6." in done.out
    assert folder_bytes(tmp_path / "new") == folder_bytes(expected.save(tmp_path / "python"))
    assert folder_bytes(folder) == before


def test_phys_edits_come_back(command, result, folder, tmp_path):
    phy = export.write(result, tmp_path / "phy")
    clusters = np.load(phy / "spike_clusters.npy")
    np.save(phy / "spike_clusters.npy", np.where(clusters < 2, 9, clusters))
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tnoise\n")
    assert command("curate", folder, "-o", tmp_path / "new", "--from-phy", phy, "--no-report").status == 0
    edited = spikekit.load(tmp_path / "new")
    assert edited.unit_ids == [2, 3, 4, 5, 9] and edited.unit(3).label == "noise"
    assert edited.unit(9).n_spikes == result.unit(0).n_spikes + result.unit(1).n_spikes


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "No edit was given"),
        (["--merge", "0,3"], "one group only"),
        (["--merge", "0 and 1"], "--merge 1,3"),
        (["--label", "1=fine"], "--label 2=noise"),
        (["--drop", "17"], "no unit 17"),
        (["--edits", "absent.json"], "does not exist"),
        (["--drop", "1", "-o", "RESULT", "--overwrite"], "never changes"),
    ],
)
def test_bad_edits_write_nothing(command, folder, tmp_path, flags, words):
    before = folder_bytes(folder)
    done = command("curate", folder, "-o", tmp_path / "new", *(folder if flag == "RESULT" else flag for flag in flags))
    assert done.status == 1 and words in done.err
    assert not (tmp_path / "new").exists() and folder_bytes(folder) == before


def test_kept_edits_are_repeated_and_can_be_undone_after_a_restart(command, result, folder, tmp_path):
    inside = np.arange(result.unit(1).n_spikes) % 3 == 0
    first = History(result, path := tmp_path / "edits.json")
    for edit in (Edit.split(1, inside), Edit("merge", (3, 4)), *[Edit("label", (0,), "noise")] * 14):
        first.do(edit)
    again = History(result, path)
    for _ in range(16):
        again.undo()
    again.redo()
    assert command("curate", folder, "-o", tmp_path / "new", "--edits", path, "--no-report").status == 0
    assert folder_bytes(tmp_path / "new") == folder_bytes(curation.split(result, 1, inside).save(tmp_path / "python"))
    with pytest.raises(SpikekitError, match="changed by another program"):
        first.undo()


def test_version_1_of_the_edits_is_read_and_other_files_are_left_alone(result, tmp_path):
    History(result, path := tmp_path / "edits.json").do(Edit("drop", (1,)))
    steps = [{"action": "merge", "units": [0, 2]}, {"action": "label", "units": [1], "label": "noise"}]
    stored = {"format": "spikekit-edits", "format_version": 1, "result": json.loads(path.read_text())["result"]}
    path.write_text(json.dumps(stored | {"edits": steps}))
    assert History(result, path).sorting.edits == ("Merged units 0 and 2 into 0.", "Labelled unit 1 noise.")
    with pytest.raises(SpikekitError, match="another sort"):
        History(curation.drop(result, 5), path)
    for content, words in ((json.dumps(stored | {"format_version": 3}), "upgrade"), ("my notes", "holds no edits")):
        path.write_text(content)
        with pytest.raises(SpikekitError, match=words):
            History(result, path)
