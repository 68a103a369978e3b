"""Every public recording against a read of its bytes that shares no code with spikekit or Neo."""

import re
import struct
import wave

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal


def same_spikes(snippets, group, clock, times_s, waveforms_uv):
    assert_allclose(clock(snippets, group), times_s, rtol=0, atol=0.51 / snippets.rate_hz)
    assert_allclose(snippets.groups[group].waveforms_uv, waveforms_uv, rtol=1e-5)


def test_locust(data, opens, refused):
    paths = sorted((data / "locust-tdc").glob("*.raw"))
    refused(paths[0], "--rate", "--channels")
    expected = np.concatenate([np.fromfile(path, "<i2") for path in paths]).reshape(-1, 4)
    assert_array_equal(opens(paths, rate_hz=15000, n_channels=4).read(), expected)


@pytest.mark.parametrize(
    ("folder", "variable", "given_hz"),
    [("hc1-5s", "data", None), ("single-ps5", "RealWaveform", 30000), ("quiroga-easy1-5s", "data", 24000)],
)
def test_mat_traces(data, opens, folder, variable, given_hz):
    recording = opens(data / folder, rate_hz=given_hz)
    stored = scipy.io.loadmat(next((data / folder).iterdir()))[variable]
    assert recording.rate_hz == (given_hz or 10000)
    assert_allclose(recording.read(), stored.T if variable == "data" else stored, rtol=1e-6)


def test_hc1_cut(data, opens, refused):
    refused(data / "hc1-cut", "--rate")
    (group,) = opens(data / "hc1-cut", rate_hz=10000).groups
    stored = scipy.io.loadmat(data / "hc1-cut" / "d533101.mat")
    assert_array_equal(group.times, stored["ec_st"][0])
    assert_allclose(group.waveforms_uv, stored["ec_spikes"].transpose(2, 0, 1), rtol=1e-6)


def test_npy_spikes_and_templates(data, opens, refused):
    paths = sorted(data.glob("*-cut/*_spikes.npy"))
    assert len(paths) == 7
    for path in paths:
        refused(path, "--snippets")
        assert_allclose(opens(path, snippets=True).groups[0].waveforms_uv[:, 0], np.load(path), rtol=1e-6)
    refused(data / "npx-templates" / "templates.npy", "(spikes, channels, samples)")


@pytest.mark.parametrize("name", ["BYB_Recording_2022-01-13_13.18.29.wav", "rate_coding.wav"])
def test_wav(data, opens, name):
    recording = opens(data / "byb-wav" / name)
    with wave.open(str(data / "byb-wav" / name)) as file:
        assert recording.rate_hz == file.getframerate()
        assert_array_equal(recording.read()[:, 0], np.frombuffer(file.readframes(file.getnframes()), "<i2"))


def test_open_ephys(data, opens, clock):
    legacy = opens(data / "openephys-legacy")
    for channel in range(16):
        stored = (data / "openephys-legacy" / f"100_example-data_CH{channel + 1}.continuous").read_bytes()
        records = list(struct.iter_unpack("<q4x2048s10x", stored[1024:]))
        assert_allclose(
            legacy.read(channels=[channel])[:, 0],
            0.05 * np.frombuffer(b"".join(r[1] for r in records), ">i2"),
            rtol=1e-6,
        )
        assert_allclose(clock(legacy)[::1024] * 40000, [r[0] for r in records])
    binary, stored = opens(data / "openephys-binary"), next(data.rglob("continuous.dat"))
    assert_allclose(binary.read().ravel(), 0.05 * np.fromfile(stored, "<i2"), rtol=1e-6)
    assert_allclose(clock(binary) * 40000, np.load(stored.with_name("timestamps.npy")))


@pytest.mark.parametrize(
    ("name", "n_channels", "per_block", "rate_hz"),
    [
        ("sampledata_v1.5.rhd", 32, 60, 20000),
        ("sampledata_v3.0.rhd", 64, 128, 20000),
        ("qwerty_210205_153318.rhs", 1, 128, 30000),
    ],
)
def test_intan(data, opens, clock, name, n_channels, per_block, rate_hz):
    recording, stored = opens(data / "intan" / name), (data / "intan" / name).read_bytes()
    # Blocks are found by their time stamps, which count from 0, so the header need not be understood.
    first, second = (stored.index(np.arange(a, a + per_block, dtype="<i4").tobytes()) for a in (0, per_block))
    blocks = np.frombuffer(stored, "<u2", offset=first).reshape(-1, (second - first) // 2)
    amplifier = blocks[:, 2 * per_block : (2 + n_channels) * per_block].reshape(-1, n_channels, per_block)
    assert_allclose(recording.read(), 0.195 * (np.hstack(amplifier).T - 32768.0), atol=2e-3)
    assert_allclose(clock(recording) * rate_hz, blocks[:, : 2 * per_block].copy().view("<i4").ravel())


@pytest.mark.parametrize(
    ("name", "gain_uv", "rate_hz", "n_segments"),
    [
        ("ncs-mne/LAHC1.ncs", -10000 / 32768, 2000, 1),
        ("ncs-mne/LAHC1_3_gaps.ncs", -10000 / 32768, 2000, 4),
        ("ncs-mne/LAHCu1.ncs", -1000 / 32768, 32000, 1),
        ("ncs-jl/TestFile.Ncs", 1, 32000, 1),
    ],
)
def test_ncs(data, opens, clock, name, gain_uv, rate_hz, n_segments):
    recording, records = opens(data / name), list(struct.iter_unpack("<Q8xI1024s", (data / name).read_bytes()[16384:]))
    assert (recording.rate_hz, len(recording.segments)) == (rate_hz, n_segments)
    assert_allclose(
        recording.read()[:, 0], gain_uv * np.concatenate([np.frombuffer(x, "<i2", n) for _, n, x in records]), rtol=1e-6
    )
    times_s = np.concatenate([us / 1e6 + np.arange(n) / rate_hz for us, n, _ in records])
    assert_allclose(clock(recording), times_s, rtol=0, atol=0.2 / rate_hz)


def test_the_fast_stream_of_a_mixed_folder(data, opens):
    assert opens(data / "ncs-mne").channel_names == ("LAHCu1",)


@pytest.mark.parametrize(
    ("name", "n_wires", "gain_uv", "given_hz"),
    [
        ("ntt-samples/Sample1.ntt", 4, 0.00763, None),
        ("ntt-samples/Sample3.ntt", 4, 0.00763, None),
        ("ntt-neuropil/TT3_1m.ntt", 4, -200 / 32767, None),
        ("ntt-mclust/sampleneuralynxtt.ntt", 4, 1, 32000),
        ("nse-nounou/STet4b.nse", 1, 0.0152593, None),
    ],
)
def test_neuralynx_spikes(data, opens, refused, clock, name, n_wires, gain_uv, given_hz):
    if given_hz:
        refused(data / name, "--rate")
    stamps_us, stored = zip(
        *struct.iter_unpack(f"<Q40x{64 * n_wires}s", (data / name).read_bytes()[16384:]), strict=True
    )
    waveforms = np.frombuffer(b"".join(stored), "<i2").reshape(-1, 32, n_wires).transpose(0, 2, 1)
    same_spikes(opens(data / name, rate_hz=given_hz), 0, clock, np.divide(stamps_us, 1e6), waveforms * gain_uv)


@pytest.mark.parametrize(("folder", "tetrodes"), [("axona-cinpla", range(1, 9)), ("axona-no-tetrode-1", (6, 8))])
def test_axona(data, opens, clock, folder, tetrodes):
    snippets, settings = opens(data / folder), next((data / folder).glob("*.set"))
    gains = np.array(re.findall(rb"\ngain_ch_\d+ (\d+)", settings.read_bytes()), float).reshape(-1, 4, 1)
    assert [group.name for group in snippets.groups] == [str(n) for n in tetrodes]
    for group, n in enumerate(tetrodes):
        body = settings.with_suffix(f".{n}").read_bytes().split(b"data_start")[1].removesuffix(b"\r\ndata_end\r\n")
        waveforms = np.frombuffer(body, "i1").reshape(-1, 4, 54)[:, :, 4:]
        times_s = [tick / 96000 for (tick,) in struct.iter_unpack(">I212x", body)]
        same_spikes(snippets, group, clock, times_s, waveforms * (1.5e6 / 128 / gains[n - 1]))


def test_blackrock(data, opens, clock):
    snippets, stored = opens(data / "blackrock"), (data / "blackrock" / "example_1.nev").read_bytes()
    packets = np.frombuffer(
        stored, [("tick", "<u4"), ("id", "<u2"), ("unit", "<u2"), ("x", "<i2", (1, 48))], offset=4944
    )
    electrodes = sorted(set(packets["id"]) - {0})
    assert [group.name for group in snippets.groups] == [f"ch{n}" for n in electrodes]
    for group, n in enumerate(electrodes):
        own = packets[packets["id"] == n]
        same_spikes(snippets, group, clock, own["tick"] / 30000, own["x"])


@pytest.mark.parametrize(
    ("name", "rate_hz", "gain_uv"),
    [("File_plexon_1.plx", 40000, 3000 / 2048), ("Sample_JAGA_acquisition.plx", 54236, 3000 / 32768)],
)
def test_plexon(data, opens, clock, name, rate_hz, gain_uv):
    snippets, stored = opens(data / "plexon" / name), (data / "plexon" / name).read_bytes()
    at, spikes = 7504 + np.dot(struct.unpack_from("<3i", stored, 140), (1020, 296, 296)), {}
    while at < len(stored):
        kind, tick, channel, n, words = struct.unpack_from("<H2xIH2x2H", stored, at)
        if kind == 1:
            spikes.setdefault(channel, []).append((tick / rate_hz, np.frombuffer(stored, "<i2", words, at + 16)))
        at += 16 + 2 * n * words
    assert snippets.rate_hz == rate_hz and len(snippets.groups) == len(spikes)
    for group, channel in enumerate(sorted(spikes)):
        times_s, waveforms = zip(*spikes[channel], strict=True)
        same_spikes(snippets, group, clock, times_s, gain_uv * np.array(waveforms)[:, None])


def test_spike2(data, opens, clock):
    snippets, stored = opens(data / "spike2"), next((data / "spike2").iterdir()).read_bytes()
    at, marks = 5120, []
    while at > 0:
        following, n = struct.unpack_from("<4xi10xh", stored, at)
        marks.append(np.frombuffer(stored, [("tick", "<i4"), ("code", "<i4"), ("x", "<i2", (1, 100))], n, at + 20))
        at = following
    marks = np.concatenate(marks)
    assert snippets.rate_hz == 12500
    same_spikes(snippets, 0, clock, marks["tick"] * 1e-5, marks["x"] * (1e6 / 6553.6))


def test_tdt(data, opens, clock):
    snippets, index = opens(data / "tdt-demotank"), next(data.rglob("*.tsq"))
    events, stored = (
        list(struct.iter_unpack("<8x4sH2xdq8x", index.read_bytes())),
        index.with_suffix(".tev").read_bytes(),
    )
    assert len(snippets.groups) == 3
    for group in range(3):
        own = [event for event in events if event[:2] == (b"eTet", group + 1)]
        waveforms = [[np.frombuffer(stored, "<f4", 30, at + 128 * wire) for wire in range(4)] for *_, at in own]
        same_spikes(snippets, group, clock, [event[2] - events[1][2] for event in own], 1e6 * np.array(waveforms))


@pytest.mark.filterwarnings("error")
def test_open_ephys_spikes_of_an_early_version(data, opens, clock):
    snippets = opens(data / "openephys-spikes-v02")
    stored = (data / "openephys-spikes-v02" / "Tetrode2.spikes").read_bytes()[1024:]
    records = np.array(list(struct.iter_unpack("<xQ6x160H4H10x", stored)))
    assert snippets.n_spikes == 4313 and not snippets.source.notes
    assert_allclose(snippets.groups[0].waveforms_uv.reshape(-1, 160), (records[:, 1:161] - 32768) / 5, rtol=1e-6)
    assert_allclose(clock(snippets), records[:, 0] / 30000, rtol=0, atol=1e-5)
