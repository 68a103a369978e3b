"""`spikekit live`, on files that a second process writes, and on a replay."""

import signal
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scenes
import vendor_files
from scenes import RATE_HZ, folder_bytes
from streams import spikes_of, under_ids

import spikekit
from spikekit.live import session
from spikekit.live.sources import Piece

HALF, RAW = 60_000, scenes.raw_flags(4)


def counts(traces, gain_uv):
    return np.rint(traces / gain_uv).astype("<i2")


# Each writes two files, and returns their names in order of writing, the source, its flags, and when each file starts.


def raw(folder, parts):
    for index, part in enumerate(parts):
        scenes.write_raw(folder / f"part{index + 9}.raw", part)
    return ["part9.raw", "part10.raw"], "part9.raw", RAW, (0, 0)


def open_ephys(folder, parts):
    names = []
    for index, part in enumerate(parts):
        home, numbers = folder / f"Record Node 101/experiment1/recording{index + 1}", np.arange(len(part))
        wires = [f"CH{wire + 1}" for wire in range(4)]
        path = vendor_files.write_open_ephys_binary(home, counts(part, 0.5), wires, numbers + 30_000 + 90_000 * index)
        names += [home / "structure.oebin", path.with_name("sample_numbers.npy"), path]
    return [name.relative_to(folder) for name in names], "", [], (1, 4)


def spikeglx(folder, parts):
    names = []
    for index, part in enumerate(parts):
        name = Path(f"run_g0/run_g0_t{index}.imec0.ap.bin")
        vendor_files.write_spikeglx(folder / name, counts(part, 0.6e6 / 512 / 500), first=30_000 + 90_000 * index)
        names += [name.with_suffix(".meta"), name]
    return names, "run_g0", [], (1, 4)


def intan(folder, parts):
    names = ["rat_240131_235959.rhd", "rat_240201_000001.rhd"]
    for index, (name, part) in enumerate(zip(names, parts, strict=True)):
        data = vendor_files.write_rhd(folder / name, counts(part, 0.195), np.arange(HALF) + index * HALF).read_bytes()
        (folder / name).write_bytes(data[:8] + struct.pack("<f", RATE_HZ) + data[12:])
    return names, names[0], [], (0, 2)


@contextmanager
def running(*words):
    line = [sys.executable, *map(str, words)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def columns(text):
    samples, units, times_s = np.array([line.split("\t") for line in text.splitlines()], float).T
    return samples.astype(int), units.astype(int), times_s


@pytest.mark.parametrize(
    "vendor", [raw, *(pytest.param(each, marks=pytest.mark.slow) for each in (open_ephys, spikeglx, intan))]
)
def test_a_rig_that_starts_a_new_file_and_dies_within_a_frame(vendor, baseline, later, command, tmp_path):
    finished, growing, out = (tmp_path / name for name in ("finished", "growing", "out"))
    finished.mkdir()
    names, source, flags, starts_s = vendor(finished, (later.traces[:HALF], later.traces[HALF:]))
    (last := finished / names[-1]).write_bytes(last.read_bytes()[:-3])
    with running(Path(__file__).with_name("rig.py"), finished, growing, out, *names) as rig:
        assert rig.stdout.readline() == "recording\n"
        done = command(
            "live", growing / source, *flags, "--using", baseline.folder, "-o", out, "--wait", 1.5, "--no-report"
        )
        assert (done.status, rig.wait(60)) == (0, 1), done.err
    samples, units, times_s = columns(done.out)
    assert under_ids(samples, units, later.trains, baseline.ids).min() > 0.95
    np.testing.assert_allclose(times_s, np.array(starts_s)[samples // HALF] + samples % HALF / RATE_HZ, atol=1e-6)

    sorting = spikekit.load(out)
    np.testing.assert_array_equal(spikes_of(sorting), (samples, units))
    assert [segment.n_samples for segment in sorting.segments] == [HALF, HALF - (60 if vendor is intan else 1)]
    assert [unit.label for unit in sorting.units] == ["single"] * 3
    assert "delay" in done.err and f"Hz of unit {sorting.unit_ids[0]}: " in done.err
    written = folder_bytes(growing)
    assert written.keys() == folder_bytes(finished).keys() and written[str(names[-1])] == last.read_bytes()


@pytest.fixture
def file(later, tmp_path):
    (tmp_path / "data").mkdir()
    scenes.write_raw(path := tmp_path / "data" / "later.raw", later.traces)
    return path


def test_a_replay_of_a_part_gives_a_result_that_serves_as_a_model(baseline, later, command, file, tmp_path):
    flags = "--replay", "--start", 1, "--stop", 1.8, "--no-report"
    done = command("live", file, *RAW, "--using", baseline.folder, "-o", tmp_path / "out", *flags)
    samples, units, _ = columns(done.out)
    trains = [train[(train > 30_000) & (train < 54_000)] for train in later.trains]
    assert under_ids(samples, units, trains, baseline.ids).min() > 0.85
    assert spikekit.load(tmp_path / "out").groups[0].duration_s == pytest.approx(0.8, abs=0.02)
    assert "Only the time from 1 to 1.8 s was sorted." in command("methods", tmp_path / "out").out
    assert under_ids(*spikes_of(later.sort(using=tmp_path / "out")), later.trains, baseline.ids).min() > 0.97


def test_from_now_passes_over_what_is_there_and_leaves_an_empty_result(baseline, command, file, tmp_path):
    flags = "--from-now", "--wait", 0.2, "--no-report"
    done = command("live", file, *RAW, "--using", baseline.folder, "-o", tmp_path / "out", *flags)
    assert (done.status, done.out, spikekit.load(tmp_path / "out").units) == (0, "", ())


@pytest.mark.slow
@pytest.mark.parametrize("end", ["Ctrl-C", "kill"])
def test_a_run_that_is_ended_holds_every_spike_that_it_told(end, baseline, later, command, file, tmp_path):
    if end == "Ctrl-C" and sys.platform == "win32":
        pytest.skip("a test cannot press it on Windows")
    out, flags = tmp_path / "out", ("--using", baseline.folder, "--wait", "inf", "--no-report")
    with running("-m", "spikekit", "live", file, *RAW, *flags, "-o", out) as process:
        told = "".join(process.stdout.readline() for _ in range(100))
        process.kill() if end == "kill" else process.send_signal(signal.SIGINT)
        told, status = told + process.stdout.read(), process.wait(300)
        assert "Traceback" not in process.stderr.read()
    samples, units, _ = columns(told[: told.rindex("\n")])
    sorting = spikekit.load(out)
    np.testing.assert_array_equal(np.array(spikes_of(sorting))[:, : len(units)], (samples, units))
    assert (status == 0) == (end != "kill") == any(unit.label == "single" for unit in sorting.units)
    assert {"not judged" in unit.reason for unit in sorting.units} == {end == "kill"}
    assert sorting.template(baseline.ids[0]).min() == pytest.approx(-160, rel=0.2)
    if end == "kill":
        assert command("report", out).status == 0
        merged = spikekit.curation.merge(sorting, baseline.ids[:2]).save(tmp_path / "merged")
        assert len(np.load(merged / "spike_times.npy")) == len(sorting.spike_times)


def test_a_lasting_backlog_is_told_and_a_step_of_the_writer_is_not(monkeypatch):
    lines, now_s = [], [100.0]
    monkeypatch.setattr(session.time, "monotonic", lambda: now_s[0])
    status = session._Status([0], RATE_HZ, lines.append)

    def told(*waits_s):
        lines.clear()
        for waiting_s in waits_s:
            now_s[0] += 0.1
            status.add(Piece(np.zeros((3000, 4)), 0, waiting_s=waiting_s), [0], [0.004])
        return [line.split(":")[0] for line in lines if "|" not in line]

    assert told(*[0.5, 0.2, 0] * 10) == []
    assert lines[0].endswith("delay 4.0 ms (99 %: 4.0) | Hz of unit 0: 10.0")
    assert told(*[0.5] * 15, 0) == ["Falling behind", "Caught up."]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (["absent.raw", *RAW, "--wait", 0.01], "does not exist"),
        (["FILE"], "give --rate and --channels"),
        (["FILE", *scenes.raw_flags(3)], "this one has 3"),
        (["FILE", "--rate", 20_000, "--channels", 4], "learnt at 30000 Hz"),
        (["FILE", *RAW, "--start", 1], "add --replay"),
        (["FILE", *RAW, "--wait", 0], "above 0"),
        (["FILE", *RAW, "--replay", "--from-now"], "no backlog"),
        (["FILE", *RAW, "-o", "MODEL"], "holds the model"),
        (["FILE", *RAW, "-o", "DATA", "--overwrite"], "holds the recording"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_result(line, words, baseline, command, file, tmp_path):
    meant = {"FILE": file, "MODEL": baseline.folder, "DATA": file.parent}
    done = command("live", "--using", baseline.folder, "-o", tmp_path / "out", *(meant.get(w, w) for w in line))
    assert (done.status, done.out) == (1, "")
    assert words in done.err.splitlines()[-1]
    assert not (tmp_path / "out").exists() and list(file.parent.iterdir()) == [file]


def test_without_pylsl_the_extra_is_named(baseline, command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    assert "spikekit[live]" in command("live", "lsl:rig", "--using", baseline.folder, "-o", tmp_path / "out").err
