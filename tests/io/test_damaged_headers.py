"""Headers that claim too much or too little, fields that are wrong, and time stamps that cannot be right."""

import re
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import layouts
import numpy as np
import pytest
import vendor_files as vendor
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import spikekit

SAMPLES, HUGE = vendor.counts(240, 4), struct.pack("<I", 400_000_000)


def patch(path, at, new):
    """At a byte, or in place of the first match of a pattern."""
    data = path.read_bytes()
    start, stop = (at, at + len(new)) if isinstance(at, int) else re.search(at, data, re.DOTALL).span()
    path.write_bytes(data[:start] + new + data[stop:])
    return path


def mat(folder, value, packed=False):
    """The first variable's number of rows is at byte 160."""
    savemat(path := folder / "a.mat", {"notes": value, "data": SAMPLES})
    data = patch(path, 160, HUGE).read_bytes()
    if packed:
        first = zlib.compress(data[128 : 136 + struct.unpack_from("<I", data, 132)[0]])
        path.write_bytes(data[:128] + struct.pack("<II", 15, len(first)) + first)
    return path


def nested_mat(folder):
    savemat(path := folder / "a.mat", {"wire": {"values": SAMPLES, "notes": np.zeros((1, 7), object)}})
    return patch(path, re.escape(struct.pack("<ii", 1, 7)), HUGE + b"\7\0\0\0")


def early_mat(folder):
    savemat(path := folder / "a.mat", {"data": SAMPLES}, format="4")
    return patch(path, 4, HUGE)


def npy(folder, at, new):
    np.save(path := folder / "a.npy", SAMPLES)
    return patch(path, at, new)


def npz(folder):
    with zipfile.ZipFile(path := folder / "a.npz", "w") as archive:
        archive.write(npy(folder, rb"240, 4\), } {6}", b"240000000, 4), }"), "data.npy")
    return path


def nwb(folder):
    with h5py.File(path := vendor.write_nwb(folder / "a.nwb", SAMPLES, np.arange(240) / 30000), "r+") as file:
        del file["acquisition/wide/timestamps"]
        file.create_dataset("acquisition/wide/timestamps", (10**8,), "f8", chunks=(1000,))
    return path


def written(write, pattern, at, new, choice=0):
    def make(folder):
        write(folder, layouts.Drive(8, np.array([2]), choice), np.random.default_rng(0))
        patch(min(folder.rglob(pattern)), at, new)
        return folder

    return make


def cut(write, pattern, at, new):
    def make(folder):
        write(folder, {2: (np.arange(12) / 2, vendor.counts(12, 4, 50))})
        return patch(min(folder.glob(pattern)), at, new)

    return make


CASES = {
    "mat cell": (lambda f: mat(f, np.zeros((1, 2), object)), "size of 'notes'"),
    "mat struct": (lambda f: mat(f, {"a": 1.0}), "size of 'notes'"),
    "mat packed": (lambda f: mat(f, {"a": 1.0}, packed=True), "size of 'notes'"),
    "mat text": (lambda f: mat(f, "abc"), "size of 'notes'"),
    "mat nested": (nested_mat, "part of wire"),
    "mat 4": (early_mat, "size in bytes"),
    "npy length": (lambda f: npy(f, 6, b"\2\0" + HUGE), "length of its header"),
    "npy fields": (lambda f: npy(f, b"descr", b"dxscr"), "descr"),
    "npz": (npz, "data.npy in a.npz"),
    "wav": (lambda f: patch(vendor.write_wav(f / "a.wav", SAMPLES), 16, HUGE), "data chunk"),
    "wav channels": (lambda f: patch(vendor.write_wav(f / "a.wav", SAMPLES), 22, b"\0\0"), "channel count"),
    "nwb": (nwb, "timestamps"),
    "intan text": (written(layouts.intan, "*.rhd", 48, HUGE), "length of note1"),
    "intan type": (written(layouts.intan, "*.rhd", 126, b"\x20"), "signal_type is 32"),
    "nsx period": (written(layouts.blackrock, "*.ns6", 286, bytes(4)), "sampling period is 0"),
    "nev packet": (cut(layouts.cut_blackrock, "*.nev", 16, HUGE), "length of a packet"),
    "plx": (written(layouts.plexon, "*.plx", 140, b"\xff" * 4), "NumDSPChannels is -1"),
    "smr": (written(layouts.spike2, "*.smr", 512 + 4 * 140 + 18, b"\xff\x7f"), "items in a block of channel 1"),
    "sev": (written(layouts.tdt, "*.sev", 24, b"\7", 1), "data format is 7"),
    "ncs": (written(layouts.neuralynx, "*.ncs", b"1e-06", b"1e-0x"), "ADBitVolts"),
    "ntt": (
        cut(layouts.cut_neuralynx, "*.ntt", b"AcqEntName TT2\0{10}", b"WaveformLength 400000000"),
        "WaveformLength",
    ),
    "axona": (cut(layouts.cut_axona, "*.2", b"96000", b"0"), "timebase is '0'"),
    "continuous": (written(layouts.openephys, "*.continuous", b"bitVolts", b"bitVolxs"), "bitVolts is missing"),
    "spikes": (cut(layouts.cut_openephys, "*.spikes", 1045, b"\xff\xff"), "num_channels"),
    "oebin": (written(layouts.openephys_binary, "*.oebin", b"sample_rate", b"rate"), "sample_rate is missing"),
    "meta": (written(layouts.spikeglx, "*.meta", b"imMaxInt=512", b"imMaxInt=0"), "imMaxInt is '0'"),
    "imro": (written(layouts.spikeglx, "*.meta", rb"\(4 0 0 [^\n]*", b""), "gain of AP4 in imroTbl"),
    "rec": (written(layouts.spikegadgets, "*.rec", b"hwChan", b"hwChxn"), "hwChan is missing"),
    "neuroscope": (written(layouts.neuroscope, "*.xml", b">16<", b">9999<"), "nBits"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_field_that_is_wrong_is_named_before_room_is_made(tmp_path, refused, case):
    make, words = CASES[case]
    source = make(tmp_path)
    refused(source, words, rate_hz=30000)  # which also imports the reader
    tracemalloc.start()
    try:
        refused(source, rate_hz=30000)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("stated", "after", "note"), [(0, b"", True), (80, b"", True), (None, b"LIST\0\0\0\0", False)])
def test_a_wav_that_was_not_closed(tmp_path, stated, after, note):
    recording = spikekit.read(vendor.write_wav(tmp_path / "a.wav", SAMPLES, stated, after * 200))
    assert_array_equal(recording.read(), SAMPLES)
    assert bool(recording.source.notes) == note


def test_an_array_that_holds_more_than_its_shape(tmp_path):
    assert "1,120 bytes more" in spikekit.read(npy(tmp_path, b"240", b"100"), 30000).source.notes[0]


def test_axona_spikes_beyond_the_stated_count(tmp_path):
    snippets = spikekit.read(cut(layouts.cut_axona, "*.2", b"num_spikes 12", b"num_spikes 10")(tmp_path))
    assert snippets.n_spikes == 12 and "num_spikes 10" in snippets.source.notes[0]


def test_an_axona_duration_of_years(tmp_path):
    snippets = spikekit.read(cut(layouts.cut_axona, "*.2", b"duration 9", b"duration 99999999")(tmp_path))
    assert snippets.segments[0].n_samples < 6 * 48000 and "duration" in snippets.source.notes[0]


@pytest.mark.parametrize(("row", "wild_s"), [(39, 40000), (0, 40000), (17, 40000), (17, 200)])
@pytest.mark.parametrize("write", layouts.PRECUT)
def test_a_wild_stamp_is_named_and_set_aside(tmp_path, clock, write, row, wild_s):
    times_s, waveforms = 1 + np.arange(40) / 2, vendor.counts(40, 4, 50) // 20
    files, (microvolts,) = write(tmp_path, {2: (np.where(np.arange(40) == row, wild_s, times_s), waveforms)})
    snippets = spikekit.read(files)
    assert f"{wild_s} s at spike" in " ".join(snippets.source.notes) and len(snippets.segments) == 1
    assert_allclose(clock(snippets), times_s, rtol=0, atol=0.5001)
    assert_allclose(np.delete(clock(snippets), row), np.delete(times_s, row), rtol=0, atol=1e-4)
    assert_allclose(snippets.groups[0].waveforms_uv, microvolts, rtol=1e-5, err_msg="every spike keeps its place")


def test_a_pause_of_hours_is_no_wild_stamp(tmp_path, clock):
    stamps_us = np.r_[np.arange(30) * 10**6, 10**10 + np.arange(10) * 10**6]
    snippets = spikekit.read(vendor.write_neuralynx_spikes(tmp_path / "TT1.ntt", vendor.counts(40, 4, 32), stamps_us))
    assert_allclose(clock(snippets), stamps_us / 1e6)


def test_a_wild_stamp_among_the_records_of_a_signal(tmp_path, caplog):
    stamps_us = np.where(np.arange(12) == 5, 1e14, 16000 * np.arange(12))
    recording = spikekit.read(vendor.write_ncs(tmp_path / "CSC1.ncs", vendor.counts(12, 512), stamps_us))
    assert len(recording.segments) == 1 and "1e+08 s" in caplog.text


@pytest.mark.parametrize("version", [0.1, 0.2])
def test_early_open_ephys_spikes(tmp_path, clock, version):
    waveforms, stamps = vendor.counts(12, 4, 40), 3000 * np.arange(12)
    snippets = spikekit.read(vendor.write_early_open_ephys_spikes(tmp_path / "T2.spikes", waveforms, stamps, version))
    assert_array_equal(snippets.groups[0].waveforms_uv, waveforms / 2)
    assert_allclose(clock(snippets), stamps / 30000)
