"""Writers of small vendor files, byte by byte from the formats' descriptions and without Neo."""

import json
import struct

import numpy as np


def counts(*shape, seed=0):
    return np.random.default_rng(seed).integers(-2000, 2000, shape).astype("<i2")


def _neuralynx_header(**fields):
    lines = ["######## Neuralynx Data File Header", *(f"-{key} {value}" for key, value in fields.items())]
    return "\r\n".join(lines).encode().ljust(16384, b"\0")


def write_ncs(path, samples, stamps_us=None, valid=None, rate=32000, **fields):
    """`samples` is (records, 512)."""
    stamps_us = np.arange(len(samples)) * 512e6 / rate if stamps_us is None else stamps_us
    valid = [512] * len(samples) if valid is None else valid
    header = {"RecordSize": 1044, "SamplingFrequency": rate, "ADBitVolts": 1e-6, "AcqEntName": path.stem} | fields
    records = zip(samples, stamps_us, valid, strict=True)
    body = b"".join(struct.pack("<QIII", round(t), 0, rate, n) + x.tobytes() for x, t, n in records)
    path.write_bytes(_neuralynx_header(**header) + body)
    return path


def write_neuralynx_spikes(path, waveforms, stamps_us, **fields):
    """`waveforms` is (spikes, wires, 32); wire i has a gain of i + 1 µV."""
    gains = " ".join(f"{(wire + 1) * 1e-6:.9f}" for wire in range(waveforms.shape[1]))
    header = {"SamplingFrequency": 32000, "ADBitVolts": gains, "AcqEntName": path.stem} | fields
    spikes = enumerate(zip(waveforms, stamps_us, strict=True))
    body = b"".join(struct.pack("<QII32x", t, 0, i % 3) + x.T.tobytes() for i, (x, t) in spikes)
    path.write_bytes(_neuralynx_header(**header) + body)
    return path


def _open_ephys_header(**fields):
    fields = {"format": "'Open Ephys Data Format'", "sampleRate": 30000, "date_created": "''"} | fields
    return "".join(f"header.{key} = {value};\n" for key, value in fields.items()).encode().ljust(1024)


def write_continuous(path, samples, stamps):
    """`samples` is (records, 1024)."""
    marker = bytes([*range(9), 255])
    body = (
        struct.pack("<qHH", t, 1024, 0) + x.astype(">i2").tobytes() + marker
        for x, t in zip(samples, stamps, strict=True)
    )
    path.write_bytes(_open_ephys_header(bitVolts=0.5, version=0.4) + b"".join(body))
    return path


def write_open_ephys_spikes(path, waveforms, stamps):
    """`waveforms` is (spikes, wires, 40), at 0.5 µV a count."""
    n = waveforms.shape[1]
    body = (
        struct.pack("<Bqq6H3x2fH", 4, t, 0, 100, n, 40, 0, 0, 0, 0, 0, 30000)
        + (x.astype(int) + 32768).astype("<u2").tobytes()
        + struct.pack(f"<{n}f{n}HH", *[2000] * n, *[50] * n, 0)
        for x, t in zip(waveforms, stamps, strict=True)
    )
    path.write_bytes(_open_ephys_header(num_channels=n) + b"".join(body))


def write_early_open_ephys_spikes(path, waveforms, stamps, version=0.2):
    """As the headers of these versions describe their records. Version 0.1 does not number its recordings."""
    n = waveforms.shape[1]
    body = (
        struct.pack("<BQ3H", 4, t, 1, n, waveforms.shape[2])
        + (x.astype(int) + 32768).astype("<u2").tobytes()
        + struct.pack(f"<{2 * n}H", *[2000] * n, *[50] * n)
        + b"\0\0" * (version >= 0.2)
        for x, t in zip(waveforms, stamps, strict=True)
    )
    path.write_bytes(_open_ephys_header(version=version, num_channels=n) + b"".join(body))
    return path


def open_ephys_probe(part, x_um, y_um, shanks=None, keys=None):
    """The Neuropix-PXI plug-in's element for a probe, whose channels it always counts from 0."""
    banks = ["0"] * len(x_um) if shanks is None else [f"0:{shank}" for shank in shanks]
    keys = keys or [f"CH{c}" for c in range(len(x_um))]
    sites = "".join(
        f"<{tag} " + " ".join(f'{key}="{value}"' for key, value in zip(keys, values, strict=True)) + "/>"
        for tag, values in {"CHANNELS": banks, "ELECTRODE_XPOS": x_um, "ELECTRODE_YPOS": y_um}.items()
    )
    return f'<NP_PROBE probe_part_number="{part}" probe_serial_number="{sum(y_um)}">{sites}</NP_PROBE>'


def write_open_ephys_settings(path, version, probes, streams, chain=""):
    """The probes' processor is node 100, and `chain` the processors after it."""
    probes = "".join(probes) if version < "1" else f"<CUSTOM_PARAMETERS>{''.join(probes)}</CUSTOM_PARAMETERS>"
    streams = "".join(f'<STREAM name="{name}"/>' for name in streams)
    path.write_text(
        f'<SETTINGS><INFO><VERSION>{version}</VERSION></INFO><SIGNALCHAIN><PROCESSOR name="Neuropix-PXI" nodeId="100" '
        f'libraryVersion="0.6.0">{streams}<EDITOR>{probes}</EDITOR></PROCESSOR>{chain}</SIGNALCHAIN></SETTINGS>',
        encoding="utf-8",
    )


def write_open_ephys_binary(folder, samples, names, numbers, name="Board-100.Rhythm"):
    stream = folder / "continuous" / name
    stream.mkdir(parents=True)
    samples.tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", numbers)
    channels = [{"channel_name": name, "bit_volts": 0.5, "units": "uV" if "CH" in name else "V"} for name in names]
    described = {"folder_name": f"{stream.name}/", "sample_rate": 30000.0, "channels": channels}
    (folder / "structure.oebin").write_text(json.dumps({"continuous": [described], "events": []}), encoding="utf-8")
    return stream / "continuous.dat"


def write_rhd(path, samples, stamps=None):
    """Version 1.5 with a temperature sensor; `samples` is (60 * blocks, channels). Without stamps, the header alone."""

    def text(words=""):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    n = samples.shape[1]
    data = struct.pack("<Ihhfh6fh2f", 0xC6912702, 1, 5, 20000, 0, *[0] * 6, 0, 0, 0) + text() * 3
    data += struct.pack("<3h", 1, 0, 1) + text("Port A") + text("A") + struct.pack("<3h", 1, n, n)
    for c in range(n):
        data += text(f"A-{c:03}") * 2 + struct.pack("<10h2f", c, c, 0, 1, c, *[0] * 7)
    for first in range(0, 0 if stamps is None else len(samples), 60):
        block = (samples[first : first + 60].astype(int) + 32768).astype("<u2")
        data += stamps[first : first + 60].astype("<i4").tobytes() + block.T.tobytes() + b"\x01\x02"
    path.write_bytes(data)
    return path


def write_axona_set(path, active):
    """Channel c is amplified 1000 * (c + 1) times."""
    lines = ["trial_date Monday", "ADC_fullscale_mv 1500", "rawRate 48000"]
    lines += [f"gain_ch_{c} {1000 * (c + 1)}" for c in range(64)]
    lines += [f"collectMask_{n} {int(n in active)}" for n in range(1, 17)]
    path.write_bytes("\r\n".join(lines).encode())


def write_axona_tetrode(path, waveforms, ticks):
    header = f"trial_date Monday\r\nduration 9\r\ntimebase 96000 hz\r\nnum_spikes {len(ticks)}  \r\ndata_start"
    spikes = zip(waveforms.astype("i1"), ticks, strict=True)
    body = b"".join(struct.pack(">I", tick) + wire.tobytes() for spike, tick in spikes for wire in spike)
    path.write_bytes(header.encode() + body + b"\r\ndata_end\r\n")


def write_nsx(path, stretches, labels, period=1, ptp=False):
    """Version 2.3, or 3.0 with ticks of 1 ns, at 0.25 µV a count; `stretches` pair a tick with (samples, channels)."""
    version, tick_hz = ((b"BRSMPGRP", 3, 0), 10**9) if ptp else ((b"NEURALCD", 2, 3), 30000)
    data = struct.pack("<8s2BI16s256sII", *version, 314 + 66 * len(labels), b"", b"", period, tick_hz)
    data += struct.pack("<8HI", 2020, 1, 1, 1, 0, 0, 0, 0, len(labels))
    for c, label in enumerate(labels):
        data += struct.pack("<2sH16s2B4h16s20x", b"CC", c + 1, label.encode(), 1, c, -32764, 32764, -8191, 8191, b"uV")
    packets = (struct.pack("<BQI" if ptp else "<BII", 1, tick, len(x)) + x.tobytes() for tick, x in stretches)
    path.write_bytes(data + b"".join(packets))
    return path


def write_nev(path, spikes):
    """Version 2.3 at 0.25 µV a count; `spikes` are (tick, electrode, 48 samples)."""
    electrodes = sorted({electrode for _, electrode, _ in spikes})
    data = struct.pack("<8s2BH4I", b"NEURALEV", 2, 3, 1, 336 + 32 * len(electrodes), 104, 30000, 30000)
    data += struct.pack("<8H288xI", 2020, 1, 1, 1, 0, 0, 0, 0, len(electrodes))
    data += b"".join(struct.pack("<8sH2BH6x2BH8x", b"NEUEVWAV", e, 1, e, 250, 0, 2, 48) for e in electrodes)
    path.write_bytes(data + b"".join(struct.pack("<IH2x", tick, e) + x.tobytes() for tick, e, x in spikes))
    return path


def write_plx(path, blocks, trodalness=1, n=4):
    """Version 106 with n spike and n wide-band channels; `blocks` are (kind, tick, channel, samples)."""
    data = struct.pack("<4si128s6i", b"PLEX", 106, b"caf\xe9", 40000, n, 0, n, 32, 8)
    data += struct.pack("<8id4B3H", 2020, 1, 1, 0, 0, 0, 0, 40000, 0, trodalness, trodalness, 12, 16, 2048, 8192, 500)
    data = data.ljust(7504, b"\0")
    for c in range(1, n + 1):
        data += struct.pack("<32s32s5i", f"SPK{c:02}".encode(), b"", c, 0, 0, 0, 2).ljust(1020, b"\0")
    for c in range(n):
        data += struct.pack("<32s5i", f"WB{c + 1:02}".encode(), c, 40000, 1, 1, 500).ljust(296, b"\0")
    for kind, tick, channel, samples in blocks:
        data += struct.pack("<HHI4H", kind, tick >> 32, tick % 2**32, channel, 0, 1, len(samples)) + samples.tobytes()
    path.write_bytes(data)


def write_smr(path, channels):
    """Version 6 with ticks of 10 µs and 25 kHz; `channels` are (title, kind, µV a count, traces, items, bytes)."""
    data = struct.pack("<h10s8s3hi5hid", 6, b"(C) CED 87", b"", 10, 1, 0, 0, len(channels), 140, 0, 0, 0, 0, 1e-6)
    data, blocks = data.ljust(512, b"\0"), b""
    for number, (title, kind, gain_uv, traces, n_items, body) in enumerate(channels):
        at, extra = 512 + 140 * len(channels) + len(blocks), len(body) // n_items - 8 if kind == 6 else 0
        data += struct.pack("<h3i6h72s2ih", 0, -1, at, at, 1, extra, 0, 0, 0, 0, b"", 0, 4, number)
        data += struct.pack("<10pfBb2f6ph", title.encode(), 0, kind, 0, gain_uv * 6553.6, 0, b"uV", traces)
        blocks += struct.pack("<4i2h", -1, -1, 100, 100 + 4 * (n_items - 1), number, n_items) + body
    path.write_bytes(data + blocks)


def write_tdt(folder, events):
    """`events` are (kind, store, channel, seconds, float32 samples); the rate is 24414.0625 Hz."""
    index = struct.pack("<ii4s28x", 0, 0, b"") + struct.pack("<ii4sHHd16x", 10, 0x8801, b"\x01", 0, 0, 1.5e9)
    data = b""
    for kind, store, channel, seconds, samples in events:
        index += struct.pack(
            "<ii4sHHdqif", 10 + len(samples), kind, store, channel, 0, 1.5e9 + seconds, len(data), 0, 24414.0625
        )
        data += samples.astype("<f4").tobytes()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "block.tsq").write_bytes(index)
    (folder / "block.tev").write_bytes(data)


def write_wav(path, samples, stated_bytes=None, after=b""):
    """int16 at 30 kHz; `samples` is (samples, channels)."""
    n, length = samples.shape[1], samples.nbytes if stated_bytes is None else stated_bytes
    chunks = struct.pack("<4sI2H2I2H4sI", b"fmt ", 16, 1, n, 30000, 60000 * n, 2 * n, 16, b"data", length)
    path.write_bytes(struct.pack("<4sI4s", b"RIFF", 0, b"WAVE") + chunks + samples.tobytes() + after)
    return path


def write_sev(path, samples):
    """int16 at 24414.0625 Hz."""
    path.write_bytes(struct.pack("<Q3sB4s4H2BH12x", 0, b"SEV", 3, b"RSn1", 1, 1, 2, 0, 2, 1, 2) + samples.tobytes())
    return path


def write_rec(path, samples, counter, trodes, everything=False):
    """`samples` is (packets, hardware channels), at 0.25 µV a count; `trodes` maps an id to its hardware channels."""
    n_hardware = samples.shape[1]
    xml = f'<Configuration><GlobalConfiguration saveDisplayedChanOnly="{int(not everything)}"/>'
    xml += f'<HardwareConfiguration samplingRate="30000" numChannels="{n_hardware}">'
    xml += '<Device name="MCU_IO" numBytes="1"/></HardwareConfiguration><SpikeConfiguration>'
    for trode, wires in trodes.items():
        xml += f'<SpikeNTrode id="{trode}" spikeScalingToUv="0.25">'
        xml += "".join(f'<SpikeChannel hwChan="{wire}"/>' for wire in wires) + "</SpikeNTrode>"
    saved = range(n_hardware) if everything else [wire for wires in trodes.values() for wire in wires]
    stored = samples[:, sorted(saved, key=lambda wire: wire % 32 * -(-n_hardware // 32) + wire // 32)]
    packets = (b"\x55\0" + struct.pack("<I", n) + x.tobytes() for n, x in zip(counter, stored, strict=True))
    path.write_bytes(f"{xml}</SpikeConfiguration></Configuration>\n".encode() + b"".join(packets))
    return path


def write_neuroscope(path, n_channels, groups=()):
    """The .xml, with the gain that NeuroScope writes unless it is told another."""
    lists = "".join(f"<group>{''.join(f'<channel>{c}</channel>' for c in group)}</group>" for group in groups)
    path.write_text(
        f"<parameters><acquisitionSystem><nBits>16</nBits><nChannels>{n_channels}</nChannels><samplingRate>20000"
        "</samplingRate><voltageRange>20</voltageRange><amplification>1000</amplification></acquisitionSystem>"
        f"<anatomicalDescription><channelGroups>{lists}</channelGroups></anatomicalDescription></parameters>",
        encoding="utf-8",
    )
    return path


def write_nwb(path, samples, times_s, conversion=1e-6, each=None, **columns):
    """The parts of an NWB file that hold traces. `columns` are those of the table of electrodes."""
    import h5py

    with h5py.File(path, "w") as file:
        file["session_start_time"] = "2021-03-04T05:06:07+01:00"
        table = file.create_group("general/extracellular_ephys/electrodes")
        for name, values in ({"id": range(samples.shape[1])} | columns).items():
            table[name] = list(values)
        series = file.create_group("acquisition/wide")
        series.attrs["neurodata_type"] = "ElectricalSeries"
        series["data"], series["timestamps"], series["electrodes"] = samples, times_s, np.arange(samples.shape[1])
        series["data"].attrs["conversion"], series["electrodes"].attrs["table"] = conversion, table.ref
        if each is not None:
            series["channel_conversion"] = each
    return path


def write_abf(path, samples, seconds_of_day):
    """Version 1.83, gap-free, of one channel at 20 kHz, on 4 March 2021."""
    header = bytearray(6144)
    for at, form, *values in [
        (0, "4sfhihiii", b"ABF ", 1.83, 3, len(samples), 0, 1, 20210304, seconds_of_day),
        (40, "i", 12),
        (120, "hf", 1, 50.0),
        (138, "i", len(samples)),
        (244, "f4xi", 10.0, 32768),
        (410, "16h", 0, *[-1] * 15),
        (602, "8s", b"uV"),
        *((at, "f", 1.0) for at in (730, 922, 1050)),
    ]:
        struct.pack_into(f"<{form}", header, at, *values)
    path.write_bytes(header + samples.tobytes())
    return path


def write_spikeglx(path, samples, readout=None, first=0, probe_type=0, gains=(500,) * 384, geometry=True, **fields):
    """The spike band of these readout channels, and a sync word. Type 0 has one shank, and type 24 uses four."""
    readout = list(range(samples.shape[1]) if readout is None else readout)
    n_lf, per_converter = (0, 16) if probe_type else (384, 12)
    if probe_type:
        imro = "".join(f"({c} {c // 96} 0 0 {c % 96})" for c in range(384))
        sites = "(NP2010,4,250,70)" + "".join(f"({c // 96}:{27 + 32 * (c % 2)}:{c % 96 // 2 * 15}:1)" for c in readout)
    else:
        imro = "".join(f"({c} 0 0 {gain} 250 1)" for c, gain in enumerate(gains))
        sites = "(PRB_1_4_0480_1,1,0,70)"
        sites += "".join(f"(0:{(27, 59, 11, 43)[c % 4]}:{c // 2 * 20}:{int(c != 191)})" for c in readout)
    turns = [" ".join(str(c) for c in range(384) if c // 2 % per_converter == n) for n in range(per_converter)]
    meta = {
        "acqApLfSy": f"384,{n_lf},1",
        "appVersion": 20230815,
        "fileCreateTime": "2021-03-04T05:06:07",
        "fileName": f"D:/{path.name}",
        "fileSizeBytes": 2 * len(samples) * (len(readout) + 1),
        "firstSample": first,
        "imAiRangeMax": 0.5 if probe_type else 0.6,
        "imDatPrb_pn": "NP2010" if probe_type else "PRB_1_4_0480_1",
        "imDatPrb_type": probe_type,
        "imMaxInt": 8192 if probe_type else 512,
        "imSampRate": 30000,
        "nSavedChans": len(readout) + 1,
        "snsApLfSy": f"{len(readout)},0,1",
        "snsSaveChanSubset": ",".join(map(str, [*readout, 384 + n_lf])),
        "typeThis": "imec",
        "~imroTbl": f"({probe_type},384){imro}",
        "~snsChanMap": f"(384,{n_lf},1){''.join(f'(AP{c};{c}:{c})' for c in readout)}(SY0;{384 + n_lf}:{384 + n_lf})",
    }
    if geometry:
        meta |= {"~snsGeomMap": sites, "~muxTbl": f"({384 // per_converter},{per_converter})({')('.join(turns)})"}
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (f"{key}={value}\n" for key, value in (meta | fields).items())
    path.with_suffix(".meta").write_text("".join(lines), encoding="utf-8")
    np.c_[samples, np.full(len(samples), 64)].astype("<i2").tofile(path)
    return path
