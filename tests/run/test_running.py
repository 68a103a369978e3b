"""However the groups are run, stopped or resumed, the result is the same bytes."""

import errno
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
import scenes
from scenes import folder_bytes

import spikekit
from spikekit.run import pools
from spikekit.run.jobs import TracesJob


@pytest.fixture(scope="module")
def expected(drive_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("expected")
    sorting = spikekit.sort(drive_file.path, out=out, jobs=1, **drive_file.options)
    assert scenes.accuracies(sorting, drive_file.scene.trains).mean() > 0.95
    return folder_bytes(out)


@pytest.fixture
def sorted_groups(monkeypatch):
    """The names of the groups as they are sorted. Those put into `failures` raise that error."""

    class Log(list):
        failures = {}  # noqa: RUF012

    log, original = Log(), TracesJob._sort

    def spy(job, *arguments):
        if job.name in log.failures:
            raise log.failures[job.name]
        log.append(job.name)
        return original(job, *arguments)

    monkeypatch.setattr(TracesJob, "_sort", spy)
    return log


@pytest.mark.parametrize(("jobs", "chunk_s"), [(2, 0.01), (7, 600)])
def test_chunks_and_cores_do_not_change_the_bytes(drive_file, expected, tmp_path, jobs, chunk_s):
    spikekit.sort(drive_file.path, out=tmp_path, jobs=jobs, chunk_s=chunk_s, **drive_file.options)
    assert folder_bytes(tmp_path) == expected


@pytest.mark.slow
def test_nor_with_damage_and_a_common_reference(drive_file, tmp_path):
    traces = drive_file.scene.traces.copy()
    traces[59_950:60_300], traces[89_990:90_010, :4] = float("nan"), 3000
    for jobs, chunk_s in (1, 1), (6, 5):
        options = {"groups": 4, "reference": True, "start_s": 0.3, "artefacts": [4.0], "report": False}
        spikekit.sort(traces, scenes.RATE_HZ, out=tmp_path / str(jobs), jobs=jobs, chunk_s=chunk_s, **options)
    assert folder_bytes(tmp_path / "1") == folder_bytes(tmp_path / "6")


@pytest.mark.slow
def test_any_executor_will_do(drive_file, expected, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        spikekit.sort(drive_file.path, out=tmp_path, scheduler=executor, **drive_file.options)
    assert folder_bytes(tmp_path) == expected


def test_progress_only_rises_and_comes_from_the_calling_thread(drive_file):
    seen = []
    spikekit.sort(
        drive_file.path, progress=lambda _, done: seen.append((done, threading.get_ident())), **drive_file.options
    )
    assert seen == sorted(seen)
    assert seen[-1][0] == 1
    assert {thread for _, thread in seen} == {threading.get_ident()}


def test_a_result_inside_the_recordings_folder_does_not_hinder_resuming(drive_file, tmp_path, sorted_groups):
    shutil.copy(drive_file.path, tmp_path)
    options = drive_file.options | {"out": tmp_path / "sorted", "overwrite": True, "stop_s": 1}
    sorted_groups.failures["1"] = RuntimeError()
    spikekit.sort(tmp_path, **options)
    sorted_groups.failures.clear()
    spikekit.sort(tmp_path, **options)
    assert sorted(sorted_groups) == ["0", "1", "2"]


def test_a_failing_group_stops_no_other_and_alone_is_sorted_again(
    drive_file, expected, tmp_path, sorted_groups, command
):
    sorted_groups.failures["1"] = RuntimeError("a bad\nsector")
    line = ["sort", drive_file.path, *drive_file.flags, "-o", tmp_path, "--no-report"]
    done = command(*line)
    assert done.status == 3
    assert "Group 1 failed: RuntimeError: a bad sector" in done.err
    assert "Traceback" not in done.err
    sorting = spikekit.load(tmp_path)
    assert [bool(group.error) for group in sorting.groups] == [False, True, False]
    assert {unit.group for unit in sorting.units} == {0, 2}

    sorted_groups.failures.clear()
    sorted_groups.clear()
    assert command(*line, "--overwrite").status == 0
    assert sorted_groups == ["1"]
    assert folder_bytes(tmp_path) == expected


def test_if_every_group_fails_the_error_is_raised_and_nothing_is_left(drive_file, tmp_path, sorted_groups):
    sorted_groups.failures.update(dict.fromkeys("012", RuntimeError("no")))
    with pytest.raises(RuntimeError, match="no"):
        spikekit.sort(drive_file.path, out=tmp_path / "out", **drive_file.options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("change", ["nothing", "chunk", "parameter", "gain", "file", "damage"])
@pytest.mark.slow
def test_a_stopped_run_resumes_only_if_all_is_the_same(drive_file, expected, tmp_path, sorted_groups, command, change):
    path, out = Path(shutil.copy(drive_file.path, tmp_path)), tmp_path / "out"
    line = ["sort", path, *drive_file.flags, "-o", out, "--no-report", "--jobs", 1, "--use-channels", "0-7"]
    sorted_groups.failures["1"] = KeyboardInterrupt()
    stopped = command(*line)
    assert (stopped.status, "resumes" in stopped.err) == (130, True)
    with pytest.raises(spikekit.SpikekitError, match="not a finished result"):
        spikekit.load(out)

    sorted_groups.failures.clear()
    sorted_groups.clear()
    if change == "file":
        os.utime(path, (0, 0))
    if change == "damage":
        (saved,) = out.rglob("*.npz")
        saved.write_bytes(saved.read_bytes()[:-100])
    flags = {"chunk": ["--chunk-s", 1], "parameter": ["--seed", 1], "gain": ["--gain", 0.5]}.get(change, [])
    assert command(*line, *flags).status == 0
    assert sorted_groups == (["1"] if change in ("nothing", "chunk") else ["0", "1"])
    assert folder_bytes(out).keys() == expected.keys()


def wait_for(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it never happened")


SCRIPT = """
import sys, spikekit
from spikekit.run import pools
print("started", flush=True)
pools._VALUES_FOR_PROCESSES = 0
spikekit.sort(sys.argv[1], out=sys.argv[2], jobs=2, **{options})
"""


@pytest.mark.slow
def test_a_script_without_main_guard_runs_on_processes_and_resumes_after_a_kill(drive_file, expected, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT.format(options=drive_file.options), encoding="utf-8")
    line = [sys.executable, script, drive_file.path]
    whole = subprocess.run([*line, tmp_path / "whole"], capture_output=True, text=True, check=True)
    assert (whole.stdout, whole.stderr) == ("started\n", "")
    assert folder_bytes(tmp_path / "whole") == expected

    out = tmp_path / "killed"
    with subprocess.Popen([*line, out], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: any(out.glob("*/[!.]*.npz")))
        process.kill()
        process.communicate(timeout=60)  # the pipe closes only once its child has ended too
    assert not (out / "sorting.json").exists()
    assert "Resuming" in subprocess.run([*line, out], capture_output=True, text=True, check=True).stderr
    assert folder_bytes(out) == expected


def fatal_recording(drive_file, token):
    """Reading it kills the first process to do so, other than the test's."""
    options = {key: value for key, value in drive_file.options.items() if key not in ("groups", "report")}
    recording, spared = spikekit.read(drive_file.path, **options), os.getpid()

    def reader(start, stop, channels):
        if os.getpid() != spared:
            with suppress(FileExistsError):
                token.mkdir()
                os._exit(1)
        return recording.reader(start, stop, channels)

    return replace(recording, reader=reader)


@pytest.mark.slow
def test_a_process_that_dies_fails_one_group_only(drive_file, tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "_VALUES_FOR_PROCESSES", 0)
    sorting = spikekit.sort(fatal_recording(drive_file, tmp_path / "died"), groups=4, jobs=2)
    (error,) = [group.error for group in sorting.groups if group.error]
    assert "died" in error


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bytes_also_when_a_worker_dies(drive_file, expected, tmp_path, command):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        flags = [*drive_file.flags, "--no-report", "--scheduler", cluster.scheduler_address]
        assert command("sort", drive_file.path, "-o", tmp_path / "address", *flags).status == 0
        with Client(cluster) as client:
            recording = fatal_recording(drive_file, tmp_path / "died")
            spikekit.sort(recording, out=tmp_path / "client", groups=4, scheduler=client, report=False)
    assert (tmp_path / "died").exists()
    assert folder_bytes(tmp_path / "address") == folder_bytes(tmp_path / "client") == expected


def test_a_scheduler_that_is_none_is_refused(drive_file):
    with pytest.raises(spikekit.SpikekitError, match="give an address"):
        spikekit.sort(drive_file.path, scheduler=4, **drive_file.options)


@pytest.mark.slow
def test_an_address_where_no_scheduler_listens_gets_one_line(drive_file, tmp_path, command, monkeypatch):
    monkeypatch.setattr(pools, "_CONNECT_S", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = command("sort", drive_file.path, *drive_file.flags, "-o", tmp_path / "out", "--scheduler", address)
    assert (done.status, done.err.count("\n")) == (1, 1)
    assert address in done.err
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_keeps_the_finished_groups(drive_file, expected, tmp_path, sorted_groups, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(spikekit.SpikekitError, match="No space left"):
        patch.setattr("numpy.save", full)
        spikekit.sort(drive_file.path, out=tmp_path, **drive_file.options)
    sorted_groups.clear()
    spikekit.sort(drive_file.path, out=tmp_path, **drive_file.options)
    assert (sorted_groups, folder_bytes(tmp_path)) == ([], expected)


def test_every_sort_of_a_process_holds_blas_to_one_thread_and_gives_it_back(monkeypatch):
    from threadpoolctl import threadpool_info, threadpool_limits

    from spikekit.sorting.auto import method as auto

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    scene, seen, sort_traces = scenes.scene(seconds=3), [], auto.sort_traces
    monkeypatch.setattr(auto, "sort_traces", lambda *given: seen.append(threads()) or sort_traces(*given))
    scene.sort()
    with threadpool_limits(2):
        before = threads()
        scene.sort()
        scene.sort()
        assert threads() == before
    assert seen[1:] == [{1}, {1}]
