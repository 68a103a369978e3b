import datetime
import shutil
import struct

import numpy as np
import pytest
import vendor_files as vendor
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import counts

from spikekit.core.clock import to_seconds
from spikekit.io.parts.stamps import stamped_segments


def notes(data):
    return " ".join(data.source.notes)


def test_neuralynx_gaps_short_records_and_a_rounded_rate(tmp_path, opens, clock):
    samples, valid, gaps_us, true_hz = counts(60, 512), np.full(60, 512), np.zeros(60), 32552.083
    valid[[10, 30, 59]], gaps_us[[20, 31, 45]] = (100, 7, 300), (1e3, 5e4, 3e6)
    starts_us = 1e15 + np.cumsum(np.r_[0, valid[:-1]] * 1e6 / true_hz + gaps_us)
    recording = opens(vendor.write_ncs(tmp_path / "a.ncs", samples, starts_us, valid, 32000, InputInverted=True))
    kept = np.arange(512) < valid[:, None]
    assert_array_equal(recording.read()[:, 0], -samples[kept])
    assert len(recording.segments) == 4 and recording.rate_hz == pytest.approx(true_hz, abs=0.2)
    expected_s = (starts_us[:, None] / 1e6 + np.arange(512) / true_hz)[kept]
    assert_allclose(clock(recording), expected_s, rtol=0, atol=0.2 / true_hz)


@given(
    st.lists(st.tuples(st.integers(1, 512), st.sampled_from([0, 0, 0, 0, 0.4, 1, 1.4, 2, 32, 1e5, -700]))),
    st.floats(0.99, 1.01),
)
def test_every_record_keeps_its_time_to_a_sample(records, speed):
    n, gaps = np.array([(512, 0), *records]).T
    firsts = np.cumsum(np.r_[0, n[:-1]])
    starts_s = 1e9 + np.round((firsts + np.cumsum(gaps)) / (32000 * speed), 6)
    segments = stamped_segments(starts_s, n.astype(int), 32000.0)
    assert sum(segment.n_samples for segment in segments) == n.sum()
    assert_allclose(to_seconds(firsts.astype(int), segments), starts_s, rtol=0, atol=1 / 32000)


def test_neuralynx_folder_order_and_streams(tmp_path, opens, refused):
    samples = counts(12, 4, 512)
    for c in range(12):
        vendor.write_ncs(tmp_path / f"CSC{c + 1}.ncs", samples[c], InputRange=100 * c)
    for c in range(13):
        vendor.write_ncs(tmp_path / f"A{c}.ncs", counts(1, 512), rate=2000)
    vendor.write_ncs(tmp_path / "CSC13.ncs", samples[0, :0])
    vendor.write_neuralynx_spikes(tmp_path / "TT1.ntt", counts(2, 4, 32), [5, 900])
    shutil.copy(tmp_path / "CSC13.ncs", tmp_path / "Events.nev")
    recording = opens(tmp_path)
    assert recording.channel_names == tuple(f"CSC{c}" for c in range(1, 13))
    assert_array_equal(recording.read(), samples.reshape(12, -1).T)
    assert all(word in notes(recording) for word in ("'32000Hz'", "'2000Hz'", "'spikes'", "CSC13"))
    assert opens(tmp_path, stream="2000Hz").rate_hz == 2000 and opens(tmp_path, snippets=True).n_spikes == 2
    assert opens([tmp_path / "CSC10.ncs", tmp_path / "CSC2.ncs"]).channel_names == ("CSC2", "CSC10")
    refused(tmp_path, "--stream", "32000Hz", stream="nonsense")
    refused(tmp_path / "CSC13.ncs", "no samples")
    refused(tmp_path / "Events.nev", "events")


def test_neuralynx_spikes_win_over_fast_field_potentials(tmp_path, opens):
    for wire in "abcd":
        vendor.write_ncs(tmp_path / f"TT1{wire}.ncs", counts(2, 512), DspHighCutFrequency=475)
    assert opens(tmp_path).groups == {"TT1": (0, 1, 2, 3)}
    assert notes(opens(tmp_path)) == "The signal was low-passed at 475 Hz, which leaves little or nothing of spikes."
    vendor.write_neuralynx_spikes(tmp_path / "TT1.ntt", counts(2, 4, 32), [5, 900])
    assert opens(tmp_path).n_spikes == 2


def test_neuralynx_channels_with_different_gaps_stay_aligned(tmp_path, opens):
    samples, kept = counts(10, 512), np.r_[0:3, 5:9]
    vendor.write_ncs(tmp_path / "CSC1.ncs", samples[kept], 16000 * kept)
    path = vendor.write_ncs(tmp_path / "CSC2.ncs", counts(11, 512))
    path.write_bytes(path.read_bytes()[:-100])
    recording = opens(tmp_path)
    assert_array_equal(
        recording.read()[:, 0].reshape(10, 512), np.where(np.isin(range(10), kept)[:, None], samples, np.nan)
    )
    assert "missing on CSC1" in notes(recording) and "CSC2.ncs is truncated" in notes(recording)


def test_neuralynx_files_that_follow_each_other(tmp_path, opens, clock):
    samples = counts(5, 512)
    first = vendor.write_ncs(tmp_path / "CSC1.ncs", samples[:3])
    second = vendor.write_ncs(tmp_path / "CSC1_0001.ncs", samples[3:], [1e6, 1e6 + 16000], AcqEntName="CSC1")
    for source in (tmp_path, [first, second]):
        recording = opens(source)
        assert_array_equal(recording.read(), samples.reshape(-1, 1))
        assert clock(recording)[3 * 512] == 1.0


def test_long_neuralynx_files_share_a_scan_only_if_alike(tmp_path, opens, monkeypatch):
    monkeypatch.setattr("spikekit.io.vendors.neuralynx._LONG_RECORDS", 2)
    samples = counts(3, 6, 512)
    for c, stamps in enumerate([np.arange(6), np.arange(6), np.arange(1, 7)]):
        vendor.write_ncs(tmp_path / f"CSC{c}.ncs", samples[c], 16000 * stamps, ADBitVolts=(c + 1) * 1e-6)
    expected = np.c_[samples[0, 1:].ravel(), 2 * samples[1, 1:].ravel(), 3 * samples[2, :-1].ravel()]
    assert_array_equal(opens(tmp_path).read(512), expected)


@pytest.mark.parametrize(("suffix", "n_wires"), [(".nse", 1), (".nst", 2), (".ntt", 4)])
def test_neuralynx_spikes_once_each_with_each_wires_gain(tmp_path, opens, clock, suffix, n_wires):
    waveforms, stamps_us = counts(20, n_wires, 32), 10**15 + 12345 * np.arange(20)
    waveforms[3, :, 5:9] = 32767
    paths = [tmp_path / f"day{day}" / f"TT1{suffix}" for day in (1, 2)]
    for path, n in zip(paths, (20, 2), strict=True):
        path.parent.mkdir()
        vendor.write_neuralynx_spikes(path, waveforms[:n], stamps_us[:n])
    snippets, rows = opens(paths), np.r_[0:20, 0:2]
    assert [segment.file for segment in snippets.segments] == [0, 1]
    assert_array_equal(snippets.groups[0].waveforms_uv, waveforms[rows] * np.arange(1, n_wires + 1)[:, None])
    assert_allclose(clock(snippets), stamps_us[rows] / 1e6, rtol=0, atol=0.6 / 32000)
    assert opens(vendor.write_neuralynx_spikes(paths[0], waveforms[:0], [])).n_spikes == 0


def test_open_ephys_legacy(tmp_path, opens, clock):
    samples, stamps = counts(3, 4, 1024), np.array([3000, 4024, 90000, 91024])
    for name, channel in zip(("CH2", "CH10", "AUX1"), samples, strict=True):
        vendor.write_continuous(tmp_path / f"100_{name}.continuous", channel, stamps)
        vendor.write_continuous(tmp_path / f"100_{name}_2.continuous", channel[:1], [60])
    vendor.write_open_ephys_spikes(tmp_path / "TTp101.0n0.spikes", waveforms := counts(3, 4, 40), [30, 600, 90000])
    recording = opens(tmp_path, stream="100")
    assert recording.channel_names == ("CH2", "CH10")
    assert_array_equal(recording.read(), samples[:2, [0, 1, 2, 3, 0]].reshape(2, -1).T / 2)
    assert_allclose(clock(recording)[::1024] * 30000, [*stamps, 60])
    assert "clock goes back in 1 " in notes(recording)
    snippets = opens(tmp_path, stream="spikes")
    assert_array_equal(snippets.groups[0].waveforms_uv, waveforms / 2)
    assert_allclose(clock(snippets), [0.001, 0.02, 3])


def test_open_ephys_binary(tmp_path, opens, clock):
    samples, numbers = counts(900, 4), np.r_[600:1000, 1300:1800]
    node = tmp_path / "session" / "Record Node 101"
    for recording in (1, 2):
        folder = node / "experiment1" / f"recording{recording}"
        vendor.write_open_ephys_binary(folder, samples, ["CH1", "CH2", "AUX1", "ADC1"], numbers + 9000 * recording)
    recording = opens(tmp_path)
    assert_array_equal(recording.read(), np.r_[samples, samples][:, :2] / 2)
    assert_allclose(clock(recording) * 30000, np.r_[numbers + 9000, numbers + 18000])
    assert opens(next(folder.rglob("continuous.dat"))).n_samples == 900


def test_intan_in_timed_files_with_a_gap_and_a_wrap(tmp_path, opens, clock):
    samples, stamps = counts(600, 3), 2**31 - 400 + np.r_[0:120, 150:630]
    vendor.write_rhd(tmp_path / "rat_200101_120000.rhd", samples, stamps)
    last = vendor.write_rhd(tmp_path / "rat_200101_120100.rhd", samples, np.arange(600))
    last.write_bytes(last.read_bytes()[:-9])
    recording = opens(tmp_path)
    assert_allclose(recording.read(), 0.195 * np.r_[samples, samples[:540]], atol=1e-3)
    assert_allclose(clock(recording) * 20000, np.r_[stamps, 0:540], rtol=0, atol=0.01)
    assert len(recording.segments) == 3 and "truncated" in notes(recording)


def test_zeros_left_by_a_crash_are_not_taken_for_records(tmp_path, opens):
    signal = vendor.write_rhd(tmp_path / "a.rhd", counts(600, 3), np.arange(600))
    spikes = vendor.write_neuralynx_spikes(tmp_path / "a.ntt", counts(10, 4, 32), 10**9 + 900 * np.arange(10))
    for path in (signal, spikes):
        path.write_bytes(path.read_bytes()[:-50] + bytes(9000))
        assert "truncated" in notes(opens(path))
    assert [segment.n_samples for segment in opens(signal).segments] == [540] and opens(spikes).n_spikes == 9


@pytest.mark.parametrize("by_channel", [False, True])
def test_intan_split_formats(tmp_path, opens, refused, clock, by_channel):
    samples, stamps = counts(200_000, 2), np.r_[40:170_000, 170_500:200_540]
    refused(vendor.write_rhd(tmp_path / "info.rhd", samples), "only a header")
    stamps.astype("<i4").tofile(tmp_path / "time.dat")
    files = (
        {"amp-A-000.dat": samples[:, 0], "amp-A-001.dat": samples[:, 1]} if by_channel else {"amplifier.dat": samples}
    )
    for name, held in files.items():
        held.tofile(tmp_path / name)
    recording = opens(tmp_path)
    assert_allclose(recording.read(), 0.195 * samples, rtol=1e-6)
    assert_allclose(clock(recording) * 20000, stamps)


@pytest.mark.parametrize("active", [(5, 6), (1, 3), (16,)])
def test_axona_bin_gives_the_right_wires(tmp_path, opens, active):
    from neo.rawio import AxonaRawIO

    vendor.write_axona_set(tmp_path / "a.set", active)
    packets = counts(100, 216)
    packets.tofile(tmp_path / "a.bin")
    recording = opens(tmp_path)
    wires = np.array([4 * (n - 1) + wire for n in active for wire in range(4)])
    stored = packets[:, 16:208].reshape(300, 64)[:, np.take(AxonaRawIO.channel_memory_offset, wires)]
    assert_allclose(recording.read(), stored * 1.5e6 / (1000 * (wires + 1) * 32768), rtol=1e-6)
    assert list(recording.groups) == [str(n) for n in active] and recording.channel_names[-1] == f"{active[-1]}d"


def test_axona_without_tetrode_1(tmp_path, opens, clock):
    vendor.write_axona_set(tmp_path / "a.set", (2, 10))
    waveforms, ticks = counts(5, 4, 50) // 20, 96000 * np.arange(1, 6)
    for tetrode in (2, 10):
        vendor.write_axona_tetrode(tmp_path / f"a.{tetrode}", waveforms, ticks + 2 * tetrode)
    vendor.write_axona_tetrode(tmp_path / "a.3", waveforms[:0], [])
    snippets = opens(tmp_path)
    assert [(group.name, len(group.times)) for group in snippets.groups] == [("2", 5), ("3", 0), ("10", 5)]
    assert_allclose(snippets.groups[2].waveforms_uv, waveforms / 128 * 1500 / np.c_[37:41], rtol=1e-6)
    assert_allclose(clock(snippets, 2) * 96000, ticks + 20)
    (tmp_path / "a.2").write_bytes((tmp_path / "a.2").read_bytes()[:-99])
    assert opens(tmp_path / "a.2").n_spikes == 4 and "truncated" in notes(opens(tmp_path / "a.2"))


def test_blackrock_with_a_pause_and_a_slow_stream(tmp_path, opens, clock):
    samples, labels = counts(900, 3), ["elec1", "elec2", "ainp1"]
    (folder := tmp_path / "all.ns6.files").mkdir()
    vendor.write_nsx(folder / "a.ns6", [(30, samples[:400]), (9000, samples[400:])], labels)
    vendor.write_nsx(folder / "a.ns2", [(0, samples)], labels, period=30)
    recording = opens(folder)
    assert_allclose(recording.read(), samples[:, :2] / 4, atol=1e-3)
    assert_allclose(clock(recording) * 30000, np.r_[30:430, 9000:9500])


def test_plexon_continuous_blocks_of_unequal_length(tmp_path, opens, clock):
    samples = counts(4, 1000)
    cuts = [(0, 300, 80), (300, 350, 380), (350, 800, 430), (800, 1000, 2**32 + 5)]
    vendor.write_plx(tmp_path / "a.plx", [(5, tick, c, samples[c, a:b]) for a, b, tick in cuts for c in range(4)], 2)
    recording = opens(tmp_path)
    assert_array_equal(recording.read(), samples.T / 2)
    assert_allclose(clock(recording) * 40000, np.r_[80:880, 2**32 + 5 : 2**32 + 205], rtol=0, atol=0.01)
    assert recording.groups == {"1": (0, 1), "2": (2, 3)}


@pytest.mark.parametrize("trodalness", [1, 4])
def test_plexon_spikes(tmp_path, opens, trodalness):
    waveforms = counts(6, 4, 32)
    blocks = [(1, 500 * i + 7, c + 1, waveforms[i, c]) for i in range(6) for c in range(4)]
    vendor.write_plx(tmp_path / "a.plx", blocks, trodalness)
    snippets = opens(tmp_path)
    assert len(snippets.groups) == 4 // trodalness and snippets.groups[0].times.tolist() == [*range(7, 3000, 500)]
    assert_array_equal(np.concatenate([group.waveforms_uv for group in snippets.groups], axis=1), waveforms)


def test_spike2_wires_of_different_gain_and_tetrode_wavemarks(tmp_path, opens, clock):
    samples, waveforms, ticks = counts(2, 500), counts(3, 4, 32), [40, 400, 90000]
    marks = b"".join(
        struct.pack("<ii", tick, i) + x.T.tobytes() for i, (tick, x) in enumerate(zip(ticks, waveforms, strict=True))
    )
    channels = [(f"w{c}", 1, 2 - c, 1, 500, samples[c].tobytes()) for c in range(2)]
    vendor.write_smr(tmp_path / "a.smr", [*channels, ("TT", 6, 0.5, 4, 3, marks)])
    recording = opens(tmp_path, stream="25000Hz")
    assert_allclose(recording.read(), samples.T * [2, 1], rtol=1e-6)
    assert recording.channel_names == ("w0", "w1") and clock(recording)[0] == pytest.approx(1e-3)
    snippets = opens(tmp_path, stream="spikes")
    assert_allclose(snippets.groups[0].waveforms_uv, waveforms / 2, rtol=1e-6)
    assert_allclose(clock(snippets), np.multiply(ticks, 1e-5))


def test_tdt_streams_in_volts_and_sev_files(tmp_path, opens, clock):
    samples, rate_hz, block = counts(2, 5, 256), 24414.0625, tmp_path / "tank" / "block"
    events = [(0x8101, b"Wav1", c + 1, 2 + 256 * i / rate_hz, 1e-6 * samples[c, i]) for i in range(5) for c in range(2)]
    vendor.write_tdt(block, [*events, (0x8201, b"eNe1", 1, 2.5, 1e-6 * samples[0, 0, :30])])
    recording = opens(tmp_path)
    assert_allclose(recording.read(), samples.reshape(2, -1).T, rtol=1e-6)
    assert_allclose(clock(recording), 2 + np.arange(1280) / rate_hz, atol=1e-6)
    assert_allclose(opens(block, snippets=True).groups[0].waveforms_uv, samples[:1, :1, :30], rtol=1e-6)
    for hour, held in (("", samples[0, :3]), ("-1h", samples[0, 3:])):
        vendor.write_sev(block / f"tank_block_RSn1_Ch1{hour}.sev", held)
    streamed = opens(block, stream="RSn1")
    assert streamed.rate_hz == rate_hz and not streamed.calibrated
    assert_array_equal(streamed.read(), samples[0].reshape(-1, 1))


def test_spikegadgets_trodes_and_dropped_packets(tmp_path, opens, clock):
    samples, counter = counts(300, 8), np.r_[1000:1100, 1103:1303]
    vendor.write_rec(tmp_path / "a.rec", samples, counter, {10: [0, 2, 4, 6], 2: [1, 3, 5, 7]})
    recording = opens(tmp_path)
    assert list(recording.groups) == ["2", "10"]
    assert_array_equal(recording.read(channels=recording.groups["10"]), samples[:, ::2] / 4)
    assert_allclose(clock(recording) * 30000, counter)


def test_neuroscope_groups_skips_and_field_potential(tmp_path, opens):
    (tmp_path / "a.xml").write_text(
        """<parameters><acquisitionSystem><nBits>16</nBits><nChannels>4</nChannels><samplingRate>20000</samplingRate>
        <voltageRange>20</voltageRange><amplification>1000</amplification></acquisitionSystem>
        <fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate></fieldPotentials><anatomicalDescription><channelGroups>
        <group><channel>3</channel><channel>0</channel></group>
        <group><channel skip="1">1</channel><channel skip="0">2</channel></group>
        </channelGroups></anatomicalDescription></parameters>""",
        encoding="utf-8",
    )
    for suffix in (".dat", ".lfp"):
        counts(100, 4).tofile(tmp_path / f"a{suffix}")
    recording = opens(tmp_path)
    assert (recording.rate_hz, recording.groups) == (20000, {"1": (3, 0), "2": (2,)})
    assert_allclose(recording.read(), counts(100, 4) * (20e6 / 65536 / 1000), rtol=1e-6)
    assert opens(tmp_path / "a.lfp").rate_hz == 1250


def test_nwb_as_pynwb_writes_it(tmp_path, opens, clock):
    pynwb = pytest.importorskip("pynwb")
    from pynwb.ecephys import ElectricalSeries, SpikeEventSeries

    file = pynwb.NWBFile("test", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    device = file.create_device("drive")
    for name in ("TT1", "TT2"):
        group = file.create_electrode_group(name, "tetrode", "CA1", device)
        for wire in range(2):
            file.add_electrode(group=group, location="CA1", rel_x=20.0 * wire, rel_y=0.0)
    wires = file.create_electrode_table_region([0, 1, 2, 3], "all")
    samples, times_s, waveforms = counts(3000, 4), np.r_[300:1800, 9000:10500] / 30000, counts(3, 4, 32)
    scale = {"electrodes": wires, "conversion": 1e-6}
    file.add_acquisition(ElectricalSeries(name="lfp", data=samples, rate=1000.0, starting_time=2.0, **scale))
    file.add_acquisition(
        ElectricalSeries(name="wide", data=samples, timestamps=times_s, channel_conversion=np.arange(1.0, 5), **scale)
    )
    file.add_acquisition(SpikeEventSeries(name="cut", data=waveforms, timestamps=[0.1, 0.2, 0.4], **scale))
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    recording = opens(tmp_path)
    assert recording.groups == {"TT1": (0, 1), "TT2": (2, 3)} and recording.positions_um[1].tolist() == [20, 0]
    assert_allclose(recording.read(), samples * [1, 2, 3, 4], rtol=1e-6)
    assert_allclose(clock(recording), times_s)
    assert clock(opens(tmp_path, stream="lfp"))[1] == 2.001
    assert_allclose(opens(tmp_path, snippets=True, rate_hz=30000).groups[0].waveforms_uv, waveforms, rtol=1e-6)


def test_any_neo_reader_by_extension_or_by_name(tmp_path, opens):
    samples = counts(500, 2)
    samples.tofile(tmp_path / "a.eeg")
    (tmp_path / "a.vmrk").write_text("Marker File\n[Marker Infos]\n", encoding="utf-8")
    (tmp_path / "a.vhdr").write_text(
        "Header\n[Common Infos]\nDataFile=a.eeg\nMarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        "NumberOfChannels=2\nSamplingInterval=50\n[Binary Infos]\nBinaryFormat=INT_16\n"
        "[Channel Infos]\nCh1=a,,0.5,uV\nCh2=b,,0.002,mV\n",
        encoding="utf-8",
    )
    for options in ({}, {"format": "BrainVisionRawIO"}):
        recording = opens(tmp_path / "a.vhdr", **options)
        assert (recording.rate_hz, recording.channel_names) == (20000, ("a", "b"))
        assert_allclose(recording.read(), samples * [0.5, 2], rtol=1e-6)
