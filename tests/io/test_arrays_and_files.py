import json
import struct
import subprocess
import sys
import wave
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import counts, write_ncs

import spikekit

X = counts(3000, 4)
RAW = {"rate_hz": 30000, "n_channels": 4}


@pytest.fixture
def raw(tmp_path):
    X.tofile(path := tmp_path / "a.raw")
    return path


def synthetic(folder, **more):
    X.tofile(folder / "recording.raw")
    meta = {"sampling_rate": 30000.0, "n_channels": 4, "dtype": "int16", "gain_uv": 0.5} | more
    (folder / "meta.json").write_text(json.dumps(meta), encoding="utf-8")
    return folder


@pytest.mark.parametrize("array", [X, X.T, X.astype(float).T.copy(), X.tolist()])
def test_the_long_axis_of_an_array_is_time(array):
    assert_array_equal(spikekit.read(array, 30000).read(), X)


def test_reading_never_hands_out_the_callers_memory():
    array = X[:, 0].astype(np.float32)
    spikekit.read(array, 30000).read()[:] = 0
    assert_array_equal(array, X[:, 0])


def test_a_3d_array_is_precut_spikes_with_or_without_times(clock):
    waveforms = counts(3, 4, 32)
    plain = spikekit.read(waveforms)
    assert (plain.rate_hz, plain.segments, plain.groups[0].times) == (None, (), None)
    assert_array_equal(plain.groups[0].waveforms_uv, waveforms)
    timed = spikekit.read(waveforms, 30000, times_s=[2.0, 0.5, 1.0], gain_uv=2)
    assert timed.groups[0].times.tolist() == [15000, 30000, 60000] and "order of time" in timed.source.notes[0]
    assert_array_equal(timed.groups[0].waveforms_uv, 2 * waveforms[[1, 2, 0]])
    times_s = 1.7e9 + np.array([0.1, 0.2, 0.3])
    late = spikekit.read(waveforms, 30000, times_s=times_s)
    assert late.segments[0].n_samples == 6001
    assert_allclose(clock(late), times_s, rtol=0, atol=1 / 30000)
    assert spikekit.read(waveforms[:0], 30000, times_s=[]).n_spikes == 0


@pytest.mark.parametrize(
    ("source", "options", "word"),
    [
        (X, {}, "--rate"),
        (X, {"rate_hz": -1}, "--rate"),
        (X, {"rate_hz": float("nan")}, "--rate"),
        (X, RAW | {"gain_uv": 0}, "--gain"),
        (X, RAW | {"dtype": "object"}, "--dtype"),
        (X, RAW | {"n_channels": 10**6}, "--channels"),
        (X, RAW | {"n_channels": 3}, "--use-channels"),
        (X, RAW | {"stream": "a"}, "--stream"),
        (X, RAW | {"times_s": [1]}, "times_s"),
        (X * 1j, RAW, "real numbers"),
        (X[:0], RAW, "no samples"),
        (np.zeros((2, 2, 2, 2)), RAW, "shape"),
        (np.broadcast_to(0, (5000, 5000)), {"rate_hz": 1}, "limit"),
        (np.broadcast_to(0, (10**8, 4, 32)), {}, "limit"),
        (np.zeros((100, 32, 4)), {}, "(spikes, channels, samples)"),
        (np.zeros((3, 4, 32)), {"times_s": [1, 2, 3]}, "--rate"),
        (np.zeros((3, 4, 32)), {"rate_hz": 1e4, "times_s": [1, 2]}, "2 finite times for 3"),
        ([[1, 2], [3]], RAW, "array"),
        ([], {}, "nothing to read"),
    ],
)
def test_bad_arrays_and_options_are_named(refused, source, options, word):
    refused(source, word, **options)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"), [("int16", 1, 0), ("uint16", 1, 32768), ("float32", 1e-6, 0), (">i2", 1, 0)]
)
def test_raw_binary_of_any_type(tmp_path, opens, dtype, scale, offset):
    (X.astype(float) * scale + offset).astype(dtype).tofile(tmp_path / "a.dat")
    recording = opens(tmp_path / "a.dat", **RAW, dtype=dtype, gain_uv=1 / scale)
    assert_allclose(recording.read() - offset, X, atol=1e-3)


def test_raw_binary_is_read_from_many_threads(raw):
    recording = spikekit.read(raw, **RAW)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda start: recording.read(start, start + 10), range(0, 3000, 10)))
    assert_array_equal(np.concatenate(parts), X)


@pytest.mark.skipif(sys.platform == "win32", reason="the file would not be sparse")
def test_more_than_2_31_samples(tmp_path):
    start = 2**31 + 5
    paths = [tmp_path / "first.raw", tmp_path / "second.raw"]
    for path in paths:
        with path.open("wb") as file:
            file.seek(start * 8)
            file.write(X.tobytes())
    recording = spikekit.read(paths, **RAW)
    assert recording.n_samples == 2 * (start + len(X))
    assert_array_equal(recording.read(start, start + len(X)), X)
    assert_array_equal(recording.read(recording.n_samples - len(X)), X)


def test_raw_binary_says_what_it_lacks(raw, refused):
    refused(raw, "--rate", "--channels")
    refused(raw, "sampling rate", "--rate", n_channels=4)
    refused(raw, "channel count", "--channels", rate_hz=30000)
    refused(raw, "does not fit 7 channels", "--channels", rate_hz=30000, n_channels=7)
    refused(raw.with_name("b.raw"), "does not exist")
    refused(raw, "no format", "neuralynx", format="nonsense")
    recording = spikekit.read(raw, **RAW)
    raw.write_bytes(X.tobytes()[:-3])
    refused(raw, "truncated", **RAW)
    with pytest.raises(spikekit.SpikekitError, match="truncated"):
        recording.read()
    raw.write_bytes(b"")
    refused(raw, "empty", **RAW)


def test_a_synthetic_folder(tmp_path, opens, refused):
    recording = opens(synthetic(tmp_path, format_version=1, groups={"a": [0, 1], "b": [3, 2]}))
    assert recording.groups == {"a": (0, 1), "b": (3, 2)} and recording.calibrated
    assert_array_equal(opens(tmp_path / "recording.raw").read(), X / 2)
    refused(synthetic(tmp_path, format_version=2), "version 2", "upgrade")
    refused(synthetic(tmp_path, n_channels=-4), "meta.json", "-4")


def test_the_hot_path_imports_nothing_heavy(tmp_path):
    code = "import sys, spikekit; spikekit.read(sys.argv[1]).read(); print({'neo', 'scipy', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, synthetic(tmp_path)], text=True).strip() == "set()"


def test_awkward_paths_and_nothing_written_beside_the_data(tmp_path, opens, monkeypatch):
    (folder := tmp_path / "крыса 1 [day 2]").mkdir()
    write_ncs(folder / "канал 1.ncs", counts(3, 512))
    folder.chmod(0o555)
    monkeypatch.chdir(tmp_path)
    recording = opens(folder.name)
    assert recording.source.paths == (str(folder.absolute()),) and recording.channel_names == ("канал 1",)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="links need privileges")
def test_a_link_keeps_its_own_name(tmp_path, opens):
    np.save(tmp_path / "a.npy", X)
    (tmp_path / "link.npy").symlink_to((tmp_path / "a.npy").rename(tmp_path / "content"))
    assert opens(tmp_path / "link.npy", rate_hz=30000).n_samples == 3000


def test_several_files_are_one_recording(raw, tmp_path, opens, refused, clock):
    X[:7].tofile(short := tmp_path / "short.raw")
    X.tofile(last := tmp_path / "last.raw")
    recording = opens([raw, short, last], **RAW)
    assert [(s.n_samples, s.file) for s in recording.segments] == [(3000, 0), (7, 1), (3000, 2)]
    assert_array_equal(recording.read(), np.r_[X, X[:7], X])
    assert clock(recording)[3007] == 0
    refused(tmp_path, "3 recordings", "a.raw", "short.raw", **RAW)
    np.save(tmp_path / "two.npy", X[:, :2])
    np.save(tmp_path / "four.npy", X)
    refused([tmp_path / "two.npy", tmp_path / "four.npy"], "channel count (2 and 4)", rate_hz=30000)


def test_a_wrong_extension_is_named(tmp_path, opens, refused):
    samples = counts(3, 512)
    refused(write_ncs(tmp_path / "a.dat", samples), "extension", "--format neuralynx", **RAW)
    assert_array_equal(opens(tmp_path / "a.dat", format="Neuralynx").read()[:, 0], samples.ravel())
    X.tofile(tmp_path / "b.wav")
    refused(tmp_path / "b.wav", "extension", "--format")
    assert opens(tmp_path / "b.wav", format=".dat", **RAW).n_samples == 3000
    X.tofile(tmp_path / "c.xyz")
    refused(tmp_path / "c.xyz", "--format", "--channels")


@pytest.mark.parametrize("suffix", [".rhd", ".plx", ".smr", ".ns5", ".nwb", ".mat", ".mda", ".rec", ".tsq", ".abf"])
def test_nonsense_under_a_vendors_name_gets_one_line(tmp_path, refused, suffix):
    X.tofile(path := tmp_path / f"a{suffix}")
    refused(path, path.name)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled_or_downloaded(tmp_path, refused):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap)
    trap.dump(tmp_path / "a.pkl")
    trap.dump(tmp_path / "a.pl2")
    for name in ("a.npy", "a.npz", "a.pkl"):
        refused(tmp_path / name, "pickle", rate_hz=30000)
    refused(tmp_path / "a.pl2", "pickle", format="PickleIO")
    refused(tmp_path / "a.pl2", "DLL", ".plx")
    refused(tmp_path / "a.pl2", "DLL", format="Plexon2RawIO")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("array", [X, X.T, X.T.copy(), np.asfortranarray(X), X.astype(">f8")])
def test_npy_either_way_round(tmp_path, opens, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(opens(tmp_path / "a.npy", rate_hz=30000).read(), X)


def test_npy_of_precut_spikes(tmp_path, opens, refused):
    np.save(
        path := tmp_path / "a.npy", spikes := counts(500, 48) // 8 + np.rint(3000 * np.hanning(48)).astype(np.int16)
    )
    refused(path, "--snippets", rate_hz=24000)
    assert_array_equal(opens(path, snippets=True).groups[0].waveforms_uv[:, 0], spikes)
    assert opens(path, rate_hz=24000, n_channels=48).n_samples == 500
    np.save(path, spikes := np.asfortranarray(counts(9, 4, 32)))
    assert_array_equal(opens(path).groups[0].waveforms_uv, spikes)
    path.write_bytes(path.read_bytes()[:-9])
    refused(path, "truncated")


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_mat(tmp_path, opens, refused, clock, save):
    save(path := tmp_path / "a.mat", {"data": X[:, 0], "sr": 24000.0, "spike_times": np.arange(9)})
    recording = opens(path)
    assert recording.rate_hz == 24000 and opens(path, rate_hz=1e4).rate_hz == 1e4
    assert_array_equal(recording.read(), X[:, :1])
    save(path, {"data": X.T, "other": X[:, 0], "dt": 1e-4})
    refused(path, "data", "other", "--variable")
    refused(path, "no array 'x'", variable="x")
    assert_array_equal(opens(path, variable="data").read(), X)
    assert opens(path, variable="other").rate_hz == 1e4
    save(path, {"spikes": X[:, 0].reshape(-1, 60), "index": 20.0 * np.arange(50), "inspk": X[:50], "sr": 24000.0})
    snippets = opens(path)
    assert_array_equal(snippets.groups[0].waveforms_uv.ravel(), X[:, 0])
    assert_allclose(clock(snippets), 0.02 * np.arange(50))


def test_structs_and_npz(tmp_path, opens):
    scipy.io.savemat(tmp_path / "a.mat", {"Ch1": {"values": X, "interval": 4e-5, "title": "wire"}})
    np.savez(tmp_path / "a.npz", traces=X, fs=25000)
    for name in ("a.mat", "a.npz"):
        recording = opens(tmp_path / name)
        assert recording.rate_hz == 25000
        assert_array_equal(recording.read(), X)


@pytest.mark.parametrize("width", [2, 3])
def test_wav(tmp_path, opens, refused, width):
    with wave.open(str(path := tmp_path / "a.wav"), "wb") as file:
        file.setparams((4, width, 44100, 0, "NONE", ""))
        file.writeframes(X.astype("<i4").reshape(-1, 1).view("u1")[:, :width].tobytes())
    recording = opens(path)
    assert recording.rate_hz == 44100 and not recording.calibrated
    assert_array_equal(recording.read() / (256 if width == 3 else 1), X)
    path.write_bytes(path.read_bytes()[:-101])
    refused(path, "truncated")


def test_mda(tmp_path, opens, refused):
    (path := tmp_path / "raw.mda").write_bytes(struct.pack("<5i", -4, 2, 2, 4, 3000) + X.tobytes())
    refused(path, "--rate")
    (tmp_path / "params.json").write_text('{"samplerate": 30000}', encoding="utf-8")
    assert_array_equal(opens(tmp_path).read(), X)
    path.write_bytes(struct.pack("<3i3q", -4, 2, -3, 4, 30, 100) + X.tobytes())
    assert_array_equal(opens(path).groups[0].waveforms_uv, X.reshape(100, 30, 4).transpose(0, 2, 1))


def test_text_columns(tmp_path, opens, refused):
    np.savetxt(path := tmp_path / "a.txt", X, "%d")
    assert_array_equal(opens(path, rate_hz=30000).read(), X)
    times_ms = 500 + np.arange(3000) / 30
    np.savetxt(path, np.c_[times_ms, X[:, :2]], "%.3f", ";", header="Time (ms);<b>;=1+1", comments="")
    recording = opens(path)
    assert (recording.rate_hz, recording.segments[0].t_start_s, recording.channel_names) == (
        30000,
        0.5,
        ("<b>", "=1+1"),
    )
    assert_array_equal(recording.read(), X[:, :2])
    np.savetxt(path, np.c_[X[:, 0], np.arange(3000) / 1e4], "%g", header="T1 time")
    assert (opens(path).rate_hz, opens(path).channel_names) == (1e4, ("T1",))
    np.savetxt(path, np.c_[np.arange(3000), X[:, 0] / 1000], "%g", ",", header=",wire (mV)", comments="")
    assert_allclose(opens(path, rate_hz=1e4).read(), X[:, :1], rtol=1e-6)
    np.savetxt(path, np.c_[times_ms + 9 * (times_ms > 520), X], "%.3f", header="t_ms a b c d")
    refused(path, "not evenly spaced")


def test_text_columns_without_numbers_are_passed_over(tmp_path):
    rows = "".join(f"{i / 20:.2f},,{(-1) ** i * i},{'lever' * (i == 3)}\n" for i in range(40))
    (tmp_path / "a.csv").write_text("time (ms),,wire m V,remark\n" + rows, encoding="utf-8")
    recording = spikekit.read(tmp_path / "a.csv")
    assert (recording.rate_hz, recording.channel_names) == (20_000, ("wire m V",))
    assert recording.read(0, 4)[:, 0].tolist() == [0, -1000, 2000, -3000]
    assert "Column 4 holds no numbers, and is not read." in recording.source.notes


@pytest.mark.parametrize("turned", [False, True])
def test_a_short_recording_of_many_wires_is_told_from_precut_spikes(tmp_path, refused, turned):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3000, 32))
    traces, spikes = noise + 50 * rng.normal(size=32), noise - 6 * np.exp(-(((np.arange(32) - 8) / 3) ** 2))
    for name, values in {"noise": noise, "traces": traces, "spikes": spikes}.items():
        np.save(tmp_path / name, values.T if turned else values)
    assert [spikekit.read(tmp_path / name, 30_000).n_channels for name in ("noise.npy", "traces.npy")] == [32, 32]
    refused(tmp_path / "spikes.npy", "--snippets", "--channels 32", rate_hz=30_000)
