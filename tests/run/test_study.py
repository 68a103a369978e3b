"""`sort --each`: a tree of sessions, each sorted by itself."""

import csv
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scenes
import vendor_files as vendor

import spikekit
from spikekit import SpikekitError, curation
from spikekit.study import tasks
from spikekit.study.finding import find_sessions

N_SPIKES = 120
SESSIONS = ["ratA/day1/trial", "ratA/day2", "ratB/day1/trial", "ratB/day2/wire"]
FLAGS = ["--each", *scenes.raw_flags(4)]


def cut_spikes(n_samples, seed):
    """Two plain cells that take turns, 50 ms apart: waveforms in counts, and times in seconds."""
    rng, at = np.random.default_rng(seed), np.arange(n_samples) - 9
    shape = np.exp(-0.5 * (at / 2) ** 2) - 0.3 * np.exp(-0.5 * ((at - 8) / 4) ** 2)
    sizes = np.resize([[90, 50, 20, 10], [10, 30, 60, 100]], (N_SPIKES, 4))
    waveforms = sizes[..., None] * shape + rng.normal(0, 4, (N_SPIKES, 4, n_samples))
    return np.rint(waveforms).astype("<i2"), 0.05 * np.arange(N_SPIKES) + rng.uniform(0, 0.04, N_SPIKES)


def write_axona(stem, seed):
    stem.parent.mkdir(parents=True, exist_ok=True)
    waveforms, times_s = cut_spikes(50, seed)
    vendor.write_axona_set(stem.with_suffix(".set"), [1])
    vendor.write_axona_tetrode(stem.with_suffix(".1"), waveforms, (times_s * 96_000).astype(int))


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """Axona, Neuralynx and raw sessions, among a lab's other files. ratB's first trial is damaged."""
    root = tmp_path_factory.mktemp("lab") / "data"
    write_axona(root / "ratA/day1/trial", 1)
    write_axona(root / "ratB/day1/trial", 2)
    (root / "ratB/day1/trial.1").write_bytes(b"trial_date" + bytes(300))
    for name in ("ratA/day2", "ratB/day2"):
        (root / name).mkdir()
    waveforms, times_s = cut_spikes(32, 3)
    vendor.write_neuralynx_spikes(root / "ratA/day2/TT1.ntt", waveforms, (times_s * 1e6).astype(int))
    scenes.write_raw(root / "ratB/day2/wire.raw", scenes.scene().traces)
    (root / "ratA/notes.txt").write_text("1,2\n3,4\n", encoding="utf-8")
    return root


@pytest.fixture(scope="module")
def sorted_once(tree):
    options = scenes.write_raw(tree.parent / "spare.raw", np.zeros((1, 4)))
    outcomes = spikekit.sort_each(tree, tree.parent / "out", jobs=1, report=False, **options)
    return tree.parent / "out", outcomes, options


@pytest.fixture
def out(sorted_once, tmp_path):
    return Path(shutil.copytree(sorted_once[0], tmp_path / "out"))


@pytest.fixture
def again(tree, out, sorted_once):
    def statuses(folders=tree, **changes):
        outcomes = spikekit.sort_each(folders, out, **{"jobs": 1, "report": False} | sorted_once[2] | changes)
        return {outcome.session: outcome.status for outcome in outcomes}

    return statuses


def everything(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def table(folder):
    with (folder / "units.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_each_session_is_sorted_as_it_would_be_alone_and_a_failure_stops_nothing(tree, sorted_once):
    out, outcomes, _ = sorted_once
    assert [(o.session, o.status) for o in outcomes] == [
        *zip(SESSIONS, ["sorted", "sorted", "failed", "sorted"], strict=True)
    ]
    assert not (out / "ratB/day1").exists()
    alone, within = spikekit.sort(tree / "ratA/day1/trial.set"), spikekit.load(out / SESSIONS[0])
    assert within.rate_hz == 48_000  # --rate was for the raw file
    assert np.array_equal(within.spike_clusters, alone.spike_clusters)
    good = [name for name in SESSIONS if (out / name).exists()]
    assert table(out) == [{"session": name, **row, "result": name} for name in good for row in table(out / name)]
    page = (out / "overview.html").read_text(encoding="utf-8")
    assert "<b>ratB/day1/trial</b> failed" in page
    assert all(name in page for name in good)


def test_a_second_run_sorts_nothing_and_says_so(tree, out, command, monkeypatch):
    monkeypatch.setattr(tasks, "sort", None)
    before, done = everything(out), command("sort", tree, *FLAGS, "--no-report", "--jobs", 1, "-o", out)
    assert done.status == 3
    assert "4 sessions: 3 skipped as already done, 1 failed." in done.out
    assert everything(out) == before
    assert command("sort", tree / "ratA", "--each", "--no-report", "-o", out).status == 0
    assert table(out) == list(csv.DictReader(before[Path("units.csv")].decode().splitlines()))
    assert command("sort", tree / "ratB/day1", "--each", "-o", out.parent / "none").status == 1


def test_a_result_of_other_settings_or_data_is_neither_called_done_nor_replaced_unasked(tree, out, again, tmp_path):
    moved = Path(shutil.copytree(tree / "ratA", tmp_path / "elsewhere/ratA"))
    assert again(moved) == dict.fromkeys(SESSIONS[:2], "skipped")
    assert again(moved, seed=1) == dict.fromkeys(SESSIONS[:2], "failed")
    assert spikekit.load(out / SESSIONS[0]).parameters.seed == 0
    assert again(moved / "day1", seed=1, overwrite=True) == {SESSIONS[0]: "sorted"}
    write_axona(moved / "day1/trial", 7)
    assert again(moved / "day1", seed=1) == {SESSIONS[0]: "failed"}
    (out / SESSIONS[1] / "details.npz").unlink()
    assert again(moved / "day2") == {SESSIONS[1]: "failed"}


def test_another_animal_of_the_same_layout_gets_folders_of_its_own(tmp_path):
    for seed, rat in enumerate(["ratA", "ratB"]):
        write_axona(tmp_path / rat / "trial", seed)
        with ThreadPoolExecutor(1) as executor:
            spikekit.sort_each(tmp_path / rat, tmp_path / "out", report=False, overwrite=True, scheduler=executor)
    assert {row["session"] for row in table(tmp_path / "out")} == {"trial", "ratB/trial"}
    assert "ratA" in spikekit.load(tmp_path / "out/trial").source.paths[0]


def test_the_table_follows_curation_and_new_criteria_without_sorting(out, again, command):
    first = spikekit.load(out / SESSIONS[0])
    curation.merge(first, first.unit_ids).save(out / "ratA/day1/mine")
    assert "sorted" not in again(criteria={"min_n_spikes": N_SPIKES - 5}).values()
    (row,) = (row for row in table(out) if row["session"] == SESSIONS[0])
    assert (row["result"], row["meets_criteria"]) == ("ratA/day1/mine", "True")
    assert {row["meets_criteria"] for row in table(out) if row["session"] == SESSIONS[1]} == {"False"}
    text = command("methods", out).out
    assert f"This gave {len(table(out))} units" in text
    assert all(words in text for words in ("from 2 sessions", "at 32 and 48 kHz", "of 1 session were then curated"))


def test_nothing_of_the_users_is_written_to(tree, out, again):
    with pytest.raises(SpikekitError, match="holds the recordings"):
        spikekit.sort_each(tree / "ratA", tree)
    with pytest.raises(SpikekitError, match="--like"):
        again(like=out / SESSIONS[0])
    with (out / "units.csv").open("a", encoding="utf-8") as file:
        file.write("my own row\n")
    with pytest.raises(SpikekitError, match=r"units\.csv is not as spikekit wrote it"):
        again(overwrite=True)


def test_every_recording_is_found_once_and_nothing_else(tmp_path):
    names = """a/one.set a/one.1 a/two.set a/two.1 a/one.mat a/sleep/x.raw a/sleep/x.dat b/1/2/3/4/5/deep.raw
        glx/r_g0/r_g0_imec0/r_g0_t0.imec0.ap glx/r_g0/r_g0_imec0/r_g0_t1.imec0.ap glx/r_g0/r_g0_imec0/r_g0_t0.imec0.lf
        glx/r_g0/r_g0_imec1/r_g0_t0.imec1.ap oe/experiment1/recording1/structure.oebin oe/experiment1/t.npy
        phy/params.py phy/spike_times.npy phy/temp_wh.dat old/sorting.json old/spike_times.npy out/x.raw c/notes.csv"""
    for name in names.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        for ending in (".bin", ".meta") if "imec" in name else ("",):
            (tmp_path / (name + ending)).write_bytes(b"data")
    (tmp_path / "c/empty.raw").touch()
    (tmp_path / "nlx").mkdir()
    for name, start_us in (("TT1", 0), ("TT2", 5), ("TT1_0001", 10**9)):
        vendor.write_neuralynx_spikes(
            tmp_path / f"nlx/{name}.ntt", vendor.counts(2, 4, 32), [start_us, start_us + 10**6], AcqEntName=name[:3]
        )
    found = find_sessions([tmp_path, tmp_path / "a"], tmp_path / "out", None)
    assert {session.name: len(session.paths) for session in found} == {
        **dict.fromkeys(["a/one", "a/two", "a/sleep/x-dat", "a/sleep/x-raw", "b/1/2/3/4/5/deep", "c/empty", "oe"], 1),
        **{"glx/r_g0/r_g0_imec0/r_g0.imec0": 2, "glx/r_g0/r_g0_imec1/r_g0.imec1": 1, "nlx/TT1": 2, "nlx/TT1_0001": 1},
    }


def test_a_labs_other_arrays_are_listed_and_are_no_failure(tmp_path):
    write_axona(tmp_path / "data/day1/trial", 0)
    np.save(tmp_path / "data/position.npy", np.zeros((500, 2)))
    outcomes = spikekit.sort_each(tmp_path / "data", tmp_path / "out", jobs=1, report=False)
    assert {o.session: o.status for o in outcomes} == {"position": "not a recording", "day1/trial": "sorted"}


@pytest.mark.slow
def test_killed_and_started_again_it_gives_the_same_bytes(tree, sorted_once, tmp_path):
    out = tmp_path / "out"
    words = [sys.executable, "-m", "spikekit", "sort", tree, *FLAGS, "--no-report", "-o", out, "--jobs"]
    with subprocess.Popen([*map(str, words), "1"], stderr=subprocess.DEVNULL) as process:
        stamps = [out / name / ".spikekit-session.json" for name in SESSIONS]
        while sum(stamp.exists() for stamp in stamps) < 2:  # one is done, and the next has begun
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert not (out / "units.csv").exists()
    done = subprocess.run([*map(str, words), "2"], capture_output=True, text=True, check=False)
    assert (done.returncode, "1 skipped as already done" in done.stdout) == (3, True)
    assert everything(out) == everything(sorted_once[0])


@pytest.mark.parametrize("stage", ["sort", "report"])
def test_a_session_that_was_cut_off_is_resumed(stage, tmp_path, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    write_axona(tmp_path / "data/trial", 0)
    monkeypatch.setattr("spikekit.report.write_report", stop)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tasks, "sort", stop if stage == "sort" else tasks.sort)
        spikekit.sort_each(tmp_path / "data", tmp_path / "out", jobs=1)
    monkeypatch.setattr("spikekit.report.write_report", lambda _, path: path.touch())
    monkeypatch.setattr(tasks, "sort", None if stage == "report" else tasks.sort)
    assert [o.status for o in spikekit.sort_each(tmp_path / "data", tmp_path / "out", jobs=1)] == ["resumed"]
    assert 'href="trial/report.html"' in (tmp_path / "out/overview.html").read_text(encoding="utf-8")
