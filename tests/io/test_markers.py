"""Events against Neo where it reads them, and against the times that were written."""

import json
import struct

import neo.rawio
import numpy as np
import pytest
import vendor_files as vf
from numpy.testing import assert_allclose

import spikekit
from spikekit import SpikekitError, read_events
from spikekit.io.markers import describe_events, lines, named_samples
from spikekit.run.times import event_spans


def by_neo(raw):
    """For each of Neo's channels in its first segment: the name, the times in seconds, and the labels."""
    raw.parse_header()
    for index, channel in enumerate(raw.header["event_channels"]):
        stamps, _, labels = raw.get_event_timestamps(0, 0, index)
        yield channel["name"], raw.rescale_event_timestamp(stamps, "float64", index), labels


def same(found, expected):
    assert found.keys() == expected.keys()
    for name, times_s in expected.items():
        assert_allclose(found[name], times_s, atol=1e-9, rtol=0, err_msg=name)


def axona_trial(folder, name, pulses_ms):
    vf.write_axona_set(folder / f"{name}.set", [1])
    vf.write_axona_tetrode(folder / f"{name}.1", vf.counts(3, 4, 50) // 20, [96_000, 192_000, 480_000])
    header = b"trial_date Monday\r\ntimebase 1000 hz\r\nnum_stm_samples -----\r\ndata_start"
    (folder / f"{name}.stm").write_bytes(header + np.array(pulses_ms, ">u4").tobytes() + b"\r\ndata_end\r\n")
    return folder / f"{name}.set"


def test_trials_that_each_start_at_zero_are_parted_or_joined_as_the_spikes_are(tmp_path, caplog):
    trials = [axona_trial(tmp_path, "b", [1000, 2500]), axona_trial(tmp_path, "a", [2000])]
    same(read_events(tmp_path / "a.stm"), {"stimulus": [2]})
    same(read_events(trials, file=1), {"stimulus": [2]})
    data = spikekit.read(trials)
    end_s = data.segments[0].n_samples / data.rate_hz
    same(read_events(data, joined=True), {"stimulus": [1, 2.5, end_s + 2]})
    assert not caplog.records
    same(read_events(data), {"stimulus": [1, 2.5, 2]})
    assert "joined=True" in caplog.text
    # The first and the last pulse come with a spike.
    assert_allclose(named_samples("Stimulus", data)[[0, 2]], data.groups[0].times[[0, 4]])
    with pytest.raises(SpikekitError, match="from 0 to 1"):
        read_events(data, file=2)


def test_artefacts_can_be_named(tmp_path):
    data = spikekit.read(axona_trial(tmp_path, "a", [1000, 2500, 99_000]))
    spans, note = event_spans("stimulus", data, 48_000)
    assert spans.tolist() == [[47_976, 48_058], [119_976, 120_058]]
    assert "2 artefact times" in note
    assert event_spans(tmp_path / "a.set", data, 48_000) is None
    with pytest.raises(SpikekitError, match="give one of 'stimulus'"):
        spikekit.sort(data, artefacts="light")
    assert describe_events(data) == ["Events:", "  stimulus: 3 events, 1.000 to 99.000 s"]


def test_what_cannot_give_events_says_why(tmp_path):
    with pytest.raises(SpikekitError, match="not read from array data"):
        read_events(np.zeros((999, 2)), rate_hz=30_000)
    trial = axona_trial(tmp_path, "a", [1000])
    (tmp_path / "a.stm").write_bytes(b"trial_date Monday")
    with pytest.raises(SpikekitError, match=r"a\.stm has no timebase"):
        read_events(trial)
    assert "not listed" in describe_events(spikekit.read(trial))[0]
    (tmp_path / "a.stm").unlink()
    assert read_events(trial) == {}


def test_neuralynx(tmp_path):
    ttl = "TTL Input on AcqSystem1_0 board 0 port 1 value (0x{:04X})."
    rows = [(0, 19, 0, "Starting Recording"), (50, 4, 0, "reward")]
    rows += [(ms, 11, word, ttl.format(word)) for ms, word in [(60, 4), (70, 5), (80, 1), (90, 0), (95, 4)]]
    header = "######## Neuralynx Data File Header\r\n-FileType Event\r\n-RecordSize 184\r\n-CheetahRev 5.6.3\r\n"
    header += "## Time Opened (m/d/y): 1/2/2020  (h:m:s.ms) 3:4:5.6\r\n"
    body = (struct.pack("<6xQhh38x128s", 7_000_000 + 1000 * ms, *row[:2], row[2].encode()) for ms, *row in rows)
    (tmp_path / "Events.nev").write_bytes(header.encode().ljust(16384, b"\0") + b"".join(body))
    raw = neo.rawio.NeuralynxRawIO(tmp_path)
    theirs = np.concatenate([times_s + raw.global_t_start for _, times_s, _ in by_neo(raw)])
    vf.write_neuralynx_spikes(tmp_path / "TT1.ntt", vf.counts(2, 4, 32), [7_010_000, 7_090_000])
    (tmp_path / "Events copy.nev").write_bytes((tmp_path / "Events.nev").read_bytes())
    found = read_events(tmp_path / "TT1.ntt")
    expected = {"Starting Recording": [7], "reward": [7.05], "TTL port 1=4": [7.06, 7.095], "TTL port 1=5": [7.07]}
    expected |= {"TTL port 1=1": [7.08], "TTL port 1=0": [7.09]}
    assert_allclose(np.sort(theirs), np.sort(np.concatenate(list(expected.values()))))
    expected |= {"TTL port 1 line 2": [7.06, 7.095], "TTL port 1 line 2 off": [7.08]}
    same(found, expected | {"TTL port 1 line 0": [7.07], "TTL port 1 line 0 off": [7.09]})
    same(read_events(tmp_path / "Events.nev"), found)


def test_blackrock_with_a_clock_that_is_reset(tmp_path):
    path = vf.write_nev(tmp_path / "a.nev", [(3000, 1, vf.counts(48))])

    def packet(tick, id_, body):
        return struct.pack("<IH", tick, id_) + body.ljust(98, b"\0")

    def spikes(*ticks):
        return b"".join(packet(tick, 1, bytes(2) + vf.counts(48).tobytes()) for tick in ticks)

    first = packet(6000, 0, struct.pack("<BxH", 1, 0xFF02)) + packet(9000, 0, struct.pack("<BxH", 129, 65))
    first += packet(12_000, 0xFFFF, b"\1\0\0\0\0\0" + "café".encode("utf-16-le")) + spikes(149_000, 149_999)
    second = spikes(300, 600) + packet(30_000, 0xFFFF, bytes(6) + b"go")
    path.write_bytes(path.read_bytes() + first + second)
    same(read_events(path), {"café": [0.4], "digital=65282": [0.2], "go": [1], "serial=65": [0.3]})
    assert_allclose(read_events(path, joined=True)["go"], [6])


def test_plexon(tmp_path):
    path = tmp_path / "a.plx"
    vf.write_plx(path, [(1, 400_000, 1, vf.counts(32))])
    data = bytearray(path.read_bytes())
    struct.pack_into("<i", data, 144, 2)
    at = 7504 + 4 * 1020
    data[at:at] = b"".join(struct.pack("<32si", *one).ljust(296, b"\0") for one in [(b"Lever", 3), (b"Strobed", 257)])
    events = [(4000, 3, 0), (8000, 257, 12), (20_000, 3, 0), (30_000, 257, 7)]
    path.write_bytes(data + b"".join(struct.pack("<HHI4H", 4, 0, *event, 0, 0) for event in events))
    found = read_events(path)
    same(found, {"Lever": [0.1, 0.5], "Strobed=12": [0.2], "Strobed=7": [0.75]})
    path.write_bytes(path.read_bytes().replace(b"caf\xe9", b"cafe"))  # which Neo cannot decode
    lever, strobed = by_neo(neo.rawio.PlexonRawIO(path, progress_bar=False))
    same(found, {lever[0]: lever[1]} | {f"Strobed={code}": [time_s] for time_s, code in zip(*strobed[1:], strict=True)})


def test_open_ephys_legacy_experiments(tmp_path):
    for suffix, start in [("", 3000), ("_2", 0)]:
        vf.write_continuous(tmp_path / f"100_CH1{suffix}.continuous", vf.counts(60, 1024), start + 1024 * np.arange(60))
        edges = [(start + 300, 3, 1, 1), (start + 450, 5, 1, 1), (start + 600, 3, 0, 1)]
        body = b"".join(struct.pack("<qhBBBBH", at, 0, kind, 100, on, line, 0) for at, kind, on, line in edges)
        (tmp_path / f"all_channels{suffix}.events").write_bytes(b"header.sampleRate = 30000;\n".ljust(1024) + body)
    (tmp_path / "messages.events").write_bytes(b"17 Software time: 17@1000Hz\0\n6000 light on\0\n")
    same(read_events(tmp_path, joined=False), {"TTL 2": [0.11, 0.01], "TTL 2 off": [0.12, 0.02], "light on": [0.2]})
    same(read_events(tmp_path / "100_CH1_2.continuous"), {"TTL 2": [0.01], "TTL 2 off": [0.02]})
    ((_, times_s, labels),) = by_neo(neo.rawio.OpenEphysRawIO(tmp_path))
    assert_allclose(times_s[labels == "3#100#1"], [0.11, 0.12])
    assert_allclose(read_events(tmp_path, joined=True)["TTL 2"], [0.11, 0.1 + 60 * 1024 / 30_000 + 0.01])


@pytest.mark.parametrize("synchronised", [True, False])
def test_open_ephys_binary_puts_another_streams_pulses_on_the_spikes_clock(tmp_path, caplog, synchronised):
    home, numbers = tmp_path / "Record Node 101" / "experiment1" / "recording1", 60_000 + np.arange(9000)
    signal = vf.write_open_ephys_binary(home, vf.counts(9000, 2), ["CH1", "CH2"], numbers)
    np.save(signal.with_name("timestamps.npy"), numbers / 30_000)
    structure = json.loads((home / "structure.oebin").read_text(encoding="utf-8"))
    structure["continuous"].append(structure["continuous"][0] | {"folder_name": "NI-105.PXI/"})
    ni = np.array([20_500, 20_700])
    for name, rate_hz, arrays in [
        ("Board-100.Rhythm/TTL", 30_000, {"sample_numbers": [60_300, 60_600, 60_900], "states": [-1, 3, -3]}),
        (
            "NI-105.PXI/TTL",
            10_000,
            {"sample_numbers": ni, "states": [1, -1], "timestamps": ni / 1e4 + 0.1 * synchronised},
        ),
        ("MessageCenter", 30_000, {"sample_numbers": [63_000], "text": [b"trial 1"]}),
    ]:
        (folder := home / "events" / name).mkdir(parents=True)
        for key, values in ({"timestamps": np.array(arrays["sample_numbers"]) / rate_hz} | arrays).items():
            np.save(folder / f"{key}.npy", values)
        structure["events"].append({"folder_name": f"{name}/", "sample_rate": rate_hz, "channel_name": name})
    (home / "structure.oebin").write_text(json.dumps(structure), encoding="utf-8")
    expected = {"TTL 1 off": [2.01], "TTL 3": [2.02], "TTL 3 off": [2.03], "trial 1": [2.1]}
    lead_s = 0.1 * synchronised
    same(read_events(signal), expected | {"NI-105.PXI TTL 1": [2.05 + lead_s], "NI-105.PXI TTL 1 off": [2.07 + lead_s]})
    assert ("not synchronised" in caplog.text) != synchronised


def write_rhd(path, words, first, *, attached=True):
    """Version 1.5 with one electrode and the digital inputs 0 and 5."""

    def text(words=""):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    data = struct.pack("<Ihhfh6fh2f", 0xC6912702, 1, 5, 20000, 0, *[0] * 6, 0, 0, 0) + text() * 3
    data += struct.pack("<3h", 0, 0, 1) + text("All") + text("A") + struct.pack("<3h", 1, 3, 1)
    for native, name, order, kind in [("A-000", "A-000", 0, 0), ("DIN-00", "DIN-00", 0, 4), ("DIN-05", "laser", 5, 4)]:
        data += text(native) + text(name) + struct.pack("<10h2f", order, order, kind, 1, *[0] * 8)
    stamps = (first + np.arange(len(words))).astype("<i4")
    for at in range(0, len(words) * attached, 60):
        data += stamps[at : at + 60].tobytes() + b"\0\x80" * 60 + words[at : at + 60].tobytes()
    path.write_bytes(data)
    return stamps


def test_intan_in_one_file_in_two_and_split(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_PIECE", 50)
    words = np.zeros(360, "<u2")
    words[:20], words[100:150], words[180:201] = 1, 32, 32
    expected = {"DIN-00 off": [0.101], "laser": [0.105, 0.109], "laser off": [0.1075, 0.11005]}
    write_rhd(path := tmp_path / "whole.rhd", words, 2000)
    same(read_events(path), expected)
    raw = neo.rawio.IntanRawIO(path)
    raw.parse_header()
    laser = raw.get_analogsignal_chunk(stream_index=1)[:, 1].astype(int)
    assert_allclose(expected["laser"], (2001 + np.flatnonzero(np.diff(laser) > 0)) / 20_000)

    halves = [tmp_path / "a_200101_000000.rhd", tmp_path / "a_200101_000100.rhd"]
    write_rhd(halves[0], words[:180], 2000), write_rhd(halves[1], words[180:], 2180)
    same(read_events(halves), expected)

    (split := tmp_path / "split").mkdir()
    write_rhd(split / "info.rhd", words, 2000, attached=False).tofile(split / "time.dat")
    vf.counts(360).tofile(split / "amplifier.dat")
    words.tofile(split / "digitalin.dat")
    same(read_events(split), expected)
    (split / "digitalin.dat").unlink()
    (words & 1).tofile(split / "board-DIN-00.dat"), (words >> 5).tofile(split / "board-DIN-05.dat")
    same(read_events(split), expected)


def spikeglx_run(folder, sync):
    """The NI card's clock is 0.1 % fast and 20 ms ahead. Line 3 is high from 1.3 to 1.4 s and from 2.9 to 3 s."""
    probe = folder / "run_g0_imec0" / "run_g0_t0.imec0.ap.bin"
    true_s = np.arange(90_900) / 30_000
    vf.write_spikeglx(probe, vf.counts(len(true_s), 2), first=300_000)
    np.c_[vf.counts(len(true_s), 2), 64 * (true_s % 1 >= 0.5) * bool(sync)].astype("<i2").tofile(probe)
    true_s = np.arange(30_300) / 10_010
    wave, line = true_s % 1 >= 0.5, (abs(true_s - 1.35) < 0.05) | (abs(true_s - 2.95) < 0.05)
    ni = folder / "run_g0_t0.nidq.bin"
    np.c_[20_000 * wave, 8 * line + wave * (sync == "digital")].astype("<i2").tofile(ni)
    meta = {"niSampRate": 10_000, "nSavedChans": 2, "niAiRangeMax": 5, "firstSample": 100_200, "typeThis": "nidq"}
    meta |= {"syncNiChanType": int(sync == "analog"), "syncNiChan": 0, "~snsChanMap": "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)"}
    ni.with_suffix(".meta").write_text("".join(f"{key}={value}\n" for key, value in meta.items()), encoding="utf-8")
    return probe


@pytest.mark.parametrize("sync", ["digital", "analog", None])
def test_spikeglx_puts_the_ni_cards_lines_on_the_probes_clock(tmp_path, caplog, sync):
    probe = spikeglx_run(tmp_path, sync)
    expected_s = 10 + np.array([1.3, 2.9]) * (1 if sync else 1.001)
    for source in (probe, tmp_path):
        assert_allclose(read_events(source)["nidq line 3"], expected_s, atol=2e-4, rtol=0)
    assert ("no sync wave" in caplog.text) == (sync is None)


def test_a_lone_probe_gives_its_own_input_and_info_does_not_read_a_large_one(tmp_path, monkeypatch):
    probe = spikeglx_run(tmp_path, "digital")
    (tmp_path / "run_g0_t0.nidq.bin").unlink()
    same(read_events(probe), {"imec0 line 6": [10.5, 11.5, 12.5], "imec0 line 6 off": [11, 12, 13]})
    monkeypatch.setattr("spikekit.io.markers._QUICK_BYTES", 1000)
    assert "read_events does so" in describe_events(spikekit.read(probe))[0]


def test_real_blackrock_events_are_neos(data):
    path = data / "blackrock" / "example_1.nev"
    found = read_events(path)
    _, times_s, labels = next(one for one in by_neo(neo.rawio.BlackrockRawIO(str(path))) if "digital" in one[0])
    same(
        {name: own for name, own in found.items() if "=" in name},
        {f"digital={label}": times_s[labels == label] for label in labels},
    )


def test_real_open_ephys_edges_come_with_the_messages_that_name_them(data):
    """Neo reads no events of version 0.6."""
    found = read_events(data / "openephys-legacy")
    messages = {name.split()[1].removeprefix("Line="): times_s for name, times_s in found.items() if "Line=" in name}
    assert len(messages) == 15
    for line, times_s in messages.items():
        assert_allclose(found[f"TTL {line}"], times_s, atol=854 / 40_000)  # a message may be a block early
    assert_allclose(found["TTL 3"], [252_488 / 40_000])
