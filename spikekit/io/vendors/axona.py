"""Axona: the continuous .bin, and the tetrode files .1, .2 and so on, beside their .set.

Neo stops at the first missing tetrode, needs a setting that many files lack, leaves spikes without a gain, and reads
the wrong wires of a .bin unless the active tetrodes are the first ones.
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, groups_by_label, listed, noted
from spikekit.io.parts.headers import Header
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import RecordReader, Records, truncation_note
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.parts.wild import is_far, mended_cuts
from spikekit.io.streams import Stream, choose

_DATA_START, _DATA_END = b"data_start", b"data_end"
# A packet is a header, three frames of 64 channels, and a trailer.
_PACKET_BYTES, _PACKET_HEADER_BYTES, _FRAMES, _FRAME_BYTES = 432, 32, 3, 128


def read(path: Path, options: Options) -> Recording | Snippets:
    """A .set is the whole trial; any other file is itself alone."""
    if path.suffix.lower() != ".set":
        return read_files([path], options)
    return read_files([file for file in path.parent.iterdir() if file.stem == path.stem], options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, lambda path: path.with_suffix("")).values())


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    set_path = next((p for p in paths[0].parent.iterdir() if p.name.lower() == f"{paths[0].stem}.set".lower()), None)
    settings = _settings(set_path.name, head(set_path, limits.MAX_HEADER_BYTES)) if set_path else Header("", {})
    streams = []
    for path in paths:
        if path.suffix.lower() == ".bin":
            active = [n for n in range(1, 17) if settings.get(f"collectMask_{n}", "0") != "0"]
            if not active:
                raise SpikekitError(
                    f"No .set beside {path.name} names its active tetrodes: copy the trial's .set there."
                )
            rate_hz = options.rate(settings.real("rawRate", 48000), path.name)
            streams.append(
                Stream("bin", 4 * len(active), partial(_signals, path, active, rate_hz, settings, options), rate_hz)
            )
    if tetrodes := dict(sorted((int(path.suffix[1:]), path) for path in paths if path.suffix[1:].isdigit())):
        streams.append(Stream("spikes", 4 * len(tetrodes), partial(_spikes, tetrodes, settings, options)))
    data, text = choose(streams, options, f"The Axona trial {paths[0].stem}"), head(set_path or paths[0], 4096)
    return dated(data, " ".join(re.findall(r"(?m)^trial_(?:date|time) +(.*?)\s*$", text.decode("latin-1"))))


def _settings(name: str, text: bytes) -> Header:
    """The first word after each key."""
    return Header(name, dict(re.findall(r"(?m)^(\w+) +(\S+)", text.decode("latin-1"))))


def _wires(tetrode: int) -> dict[str, int]:
    return {f"{tetrode}{letter}": 4 * (tetrode - 1) + wire for wire, letter in enumerate("abcd")}


def _gain(channels: Any, n_bits: int, settings: Header, options: Options) -> tuple[Any, bool]:
    amplification = np.array([settings.real(f"gain_ch_{c}", 0) or np.nan for c in channels])
    return options.gain(1000 * settings.real("ADC_fullscale_mv", 0) / (amplification * 2 ** (n_bits - 1)))


def _signals(path: Path, active: list[int], rate_hz: float, settings: Header, options: Options) -> Recording:
    wires = {name: channel for tetrode in active for name, channel in _wires(tetrode).items()}
    gain_uv, calibrated = _gain(wires.values(), 16, settings, options)
    # A frame holds the channels in eights: first the odd eights (8-15, 24-31, ...), then the even ones.
    slots = [c % 8 + 8 * (c // 16) + (0 if c // 8 % 2 else 32) for c in wires.values()]
    packets = Records(path, np.dtype([("id", "S4"), ("number", "<u4"), ("rest", np.void, _PACKET_BYTES - 8)]))
    n_samples, shifts = _FRAMES * len(packets), [_PACKET_HEADER_BYTES + 2 * slot for slot in slots]
    runs = np.array([0, n_samples]), np.array([0])
    reader = RecordReader(path, np.dtype("<i2"), *runs, Scale(gain_uv), shifts, _FRAMES, _PACKET_BYTES, _FRAME_BYTES)
    groups = groups_by_label(name[:-1] for name in wires)
    notes = packets.notes
    if beyond := [n for n in range(17, 33) if settings.get(f"collectMask_{n}", "0") != "0"]:
        notes.append(f"Tetrodes {listed(beyond)} are active, and are not read: a packet of {path.name} holds 16.")
    return noted(continuous(reader, _segments(packets, rate_hz), wires, calibrated, groups=groups), *notes)


def _segments(packets: Records, rate_hz: float) -> list[Segment]:
    """Packets are numbered, so one that was lost leaves a gap. The trial's clock starts with the first."""
    first = packets.at([0, 1]) if len(packets) > 1 else None
    if first is None or not first["id"][0].startswith(b"ADU") or np.diff(first["number"])[0] != 1:
        return [Segment(_FRAMES * len(packets), 0.0, rate_hz)]
    runs = counted_segments(packets.reader(["number"], Scale()), len(packets), rate_hz / _FRAMES)
    return [Segment(_FRAMES * run.n_samples, run.t_start_s - runs[0].t_start_s, rate_hz) for run in runs]


def tetrode_file(path: Path) -> tuple[Header, Records, int, list[str]]:
    """The header, the records, how many of them are spikes, and notes."""
    text, found, _ = head(path, 2**16).partition(_DATA_START)
    if not found:
        raise SpikekitError(f"{path.name} has no data_start, so it is truncated or no Axona tetrode: copy it again.")
    header, offset = _settings(path.name, text), len(text + found)
    n_samples = header.whole("samples_per_spike", 50, 1, limits.MAX_SNIPPET_SAMPLES)
    wire = [("tick", ">u4"), ("x", f"<i{header.whole('bytes_per_sample', 1, 1, 2)}", (n_samples,))]
    records = Records(path, np.dtype([("wires", wire, 4)]), offset, stamped=True)
    # A count that was never filled in is all dashes or 0.
    stated = header.whole("num_spikes") if header.text("num_spikes", "").isdigit() else 0
    if stated > len(records):
        return header, records, len(records), [truncation_note(path)]
    if stated in (0, len(records)):
        return header, records, len(records), []
    if records.at([stated]).tobytes().lstrip().startswith(_DATA_END):
        return header, records, stated, []
    note = f"{path.name} states num_spikes {stated:,}, and holds {len(records):,} spikes: all were read."
    return header, records, len(records), [note]


def _spikes(tetrodes: dict[int, Path], settings: Header, options: Options) -> Snippets:
    cuts, notes, calibrated, duration_s = [], [], True, 0.0
    for tetrode, path in tetrodes.items():
        header, records, n_spikes, own_notes = tetrode_file(path)
        spikes = records.load()["wires"][:n_spikes]
        gain_uv, known = _gain(_wires(tetrode).values(), 8 * spikes["x"].itemsize, settings, options)
        times_s = spikes["tick"][:, 0] / header.positive("timebase", 96000)
        cuts.append(Cut(str(tetrode), spikes["x"], times_s, gain_uv, list(_wires(tetrode))))
        calibrated, duration_s = calibrated and known, max(duration_s, header.real("duration", 0))
        notes += own_notes
    cuts, wild = mended_cuts(cuts)
    last_s = max(cut.times_s.max(initial=0) for cut in cuts)
    if last_s and duration_s > last_s and is_far(duration_s, 0, last_s):
        notes.append(f"The stated duration of {duration_s:.6g} s cannot be right: the trial ends with its last spike.")
        duration_s = 0.0
    rate_hz = options.rate(header.real("sample_rate", 48000), path.name)
    return noted(assemble(cuts, rate_hz, calibrated, (0.0, duration_s)), *notes, *wild)
