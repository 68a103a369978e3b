"""Blackrock .ns1 to .ns6 and .nev.

Neo starts a segment at every packet that is slightly out of order, keeps the nominal rate against PTP stamps, and
fails on a file that was not closed. So only the continuous files of version 2.1, which state no gain, are left to it.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import continuous, dated, grouped, noted
from spikekit.io.parts.headers import damaged, unpacked, whole
from spikekit.io.parts.precut import Cut, as_trode, assemble
from spikekit.io.parts.readers import Scale, head, opened, read_items
from spikekit.io.parts.records import RecordReader, Records, truncation_note
from spikekit.io.parts.stamps import probed_segments, restarts, stamped_segments
from spikekit.io.parts.wild import mended_stamps
from spikekit.io.streams import Stream, choose, is_auxiliary

_SUFFIXES = (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6", ".nev")
_BASE_HZ = 30000
_NSX = struct.Struct("<8sBxI272xII16sI")
_OLD_NSX = struct.Struct("<24xII")
_NSX_CHANNEL = np.dtype(
    [
        ("kind", "S2"),
        ("id", "<u2"),
        ("label", "S16"),
        ("pin", "V2"),
        ("counts", "<i2", 2),
        ("analog", "<i2", 2),
        ("unit", "S16"),
        ("filters", "V20"),
    ]
)
_NEV = struct.Struct("<8sBxHIIII16s288xI")
_NEV_ELECTRODE = np.dtype(
    {
        "names": ["kind", "id", "nanovolts", "sample_bytes", "n_samples"],
        "formats": ["S8", "<u2", "<u2", "u1", "<u2"],
        "offsets": [0, 8, 12, 21, 22],
        "itemsize": 32,
    }
)
_OVERFLOWED_NV = {21516: 152592.547}  # old Cerebus systems wrote the gain of their analog inputs into 16 bits
_BLOCK_S = 0.005  # packets shorter than this are blocks of one run, not the stretches between pauses
_FEWEST_SHARED = 10  # electrodes with this many spikes, all at the same ticks, are one n-trode


def read(path: Path, options: Options) -> Recording | Snippets:
    return read_files([path], options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, lambda path: path.with_suffix("")).values())


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    streams = []
    for path in paths:
        if path.suffix.lower() not in _SUFFIXES:
            raise SpikekitError(f"{path.name} has no Blackrock extension: rename it to .nev or .ns1 to .ns6.")
        if path.suffix.lower() == ".nev":
            streams += _spike_streams(path, options)
        else:
            streams += (_old_streams if head(path, 8) == b"NEURALSG" else _signal_streams)(path, options)
    return choose(streams, options, paths[0].stem)


def _origin(system_time: bytes) -> datetime | None:
    year, month, _, day, hour, minute, second, ms = struct.unpack("<8H", system_time)
    try:
        return datetime(year, month, day, hour, minute, second, 1000 * ms, UTC)
    except ValueError:
        return None


def _old_streams(path: Path, options: Options) -> list[Stream]:
    from neo.rawio import BlackrockRawIO

    from spikekit.io.vendors.neo_raw import Handle, signal_streams

    period, n_channels = unpacked(path, _OLD_NSX)
    whole(path.name, "the sampling period", period, 1)
    whole(path.name, "the channel count", n_channels, 1, min(limits.MAX_CHANNELS, _size(path) // 4))
    # Neo removes extensions from anywhere in a path that still has one.
    make = partial(BlackrockRawIO, str(path.with_suffix("")), nsx_to_load=int(path.suffix[-1]), load_nev=False)
    return signal_streams(Handle(make), options)


def _size(path: Path) -> int:
    return path.stat().st_size


def _text(field: bytes) -> str:
    return field.split(b"\0")[0].decode("latin-1").strip()


def _signal_streams(path: Path, options: Options) -> list[Stream]:
    _, version, offset, period, tick_hz, origin, n_channels = unpacked(path, _NSX)
    whole(path.name, "the channel count", n_channels, 1, limits.MAX_CHANNELS)
    whole(path.name, "the length of its headers", offset, _NSX.size + n_channels * _NSX_CHANNEL.itemsize, _size(path))
    whole(path.name, "the sampling period", period, 1)
    whole(path.name, "the time resolution", tick_hz, 1)
    with opened(path) as file:
        channels = read_items(file, _NSX_CHANNEL, _NSX.size, n_channels)
    labels, stated_hz = [_text(label) for label in channels["label"]], _BASE_HZ / period

    def open_(chosen: list[int]) -> Recording:
        own, rate_hz = channels[chosen], options.rate(stated_hz, path.name)
        counts, analog = own["counts"].astype(float), own["analog"].astype(float)
        spans = np.diff(counts)[:, 0]
        gains = np.diff(analog)[:, 0] / np.where(spans, spans, np.nan)
        gain_uv, calibrated = options.gain(gains * [microvolts_in(_text(unit)) for unit in own["unit"]])
        zeros = np.nan_to_num(analog[:, 0] / np.where(gains, gains, np.nan) - counts[:, 0])
        packet = np.dtype([("flag", "u1"), ("tick", "<u8" if version >= 3 else "<u4"), ("n", "<u4")])
        reader, segments, notes = _samples(path, offset, packet, n_channels, tick_hz, rate_hz)
        shifts = [reader.shifts[0] + 2 * c for c in chosen]
        reader = replace(reader, scale=Scale(gain_uv, zeros * gain_uv), shifts=shifts)
        names = [labels[c] for c in chosen]
        recording = continuous(reader, segments, names if len(set(names)) == len(names) else own["id"], calibrated)
        return dated(noted(recording, *notes), _origin(origin))

    kinds = grouped(range(n_channels), lambda c: is_auxiliary(labels[c]))
    name = f"nsx{path.suffix[-1]}"
    return [
        Stream(
            name + " auxiliary" * (auxiliary and len(kinds) > 1), len(own), partial(open_, own), stated_hz, auxiliary
        )
        for auxiliary, own in kinds.items()
    ]


def _samples(
    path: Path, offset: int, packet: np.dtype, n_channels: int, tick_hz: int, rate_hz: float
) -> tuple[RecordReader, list[Segment], list[str]]:
    """A reader of the first channel, the segments, and notes. With a PTP clock, every sample has its own packet."""
    frame, size = 2 * n_channels, path.stat().st_size
    singles = Records(path, np.dtype([*packet.descr, ("x", "<i2"), ("others", np.void, frame - 2)]), offset)
    if tick_hz > _BASE_HZ and len(singles) > 1 and singles.at([0, 1])[["flag", "n"]].tolist() == [(1, 1)] * 2:
        singles = replace(singles, stamped=True)
        segments = probed_segments(singles.reader(["tick"], Scale()), tick_hz, rate_hz)
        return singles.reader(["x"], Scale()), segments, singles.notes
    rows, at, complete = [], offset, True
    with opened(path) as file:
        while at + packet.itemsize <= size:
            flag, tick, n = read_items(file, packet, at, 1)[0].tolist()
            if flag != 1:
                break
            at += packet.itemsize
            room = (size - at) // frame
            if not n and at + packet.itemsize <= size:
                # The count is filled in when the packet is closed. An empty packet is followed by another.
                flag, later, n_later = read_items(file, packet, at, 1)[0].tolist()
                n = 0 if flag == 1 and later >= tick and n_later <= room else room + 1
            complete, n = n <= room, min(n, room)
            rows.append((at, tick / tick_hz, n))
            limits.check(len(rows), limits.MAX_SEGMENTS, f"The number of pauses in {path.name}", "copy it again")
            at += n * frame
            if not complete:
                break
    offsets, starts_s, counts = np.array([row for row in rows if row[2]]).reshape(-1, 3).T
    firsts = np.r_[0, np.cumsum(counts)].astype(np.int64)
    reader = RecordReader(path, np.dtype("<i2"), firsts, offsets.astype(np.int64), Scale(), record_bytes=frame)
    if len(counts) and np.median(counts) < rate_hz * _BLOCK_S:
        segments = stamped_segments(starts_s, counts.astype(np.int64), rate_hz)
    else:
        segments = [Segment(int(n), float(start_s), rate_hz) for n, start_s in zip(counts, starts_s, strict=True)]
    notes = [truncation_note(path)] * (not complete or at != size)
    if complete and size - at > frame + packet.itemsize:
        notes = [f"{path.name} is truncated or damaged at byte {at:,}: the {size - at:,} bytes after it are not read."]
    return reader, segments or [Segment(0, 0.0, rate_hz)], notes


def _spike_streams(path: Path, options: Options) -> list[Stream]:
    _, version, flags, offset, n_bytes, tick_hz, stated_hz, origin, n_extended = unpacked(path, _NEV)
    whole(path.name, "the length of its headers", offset, _NEV.size, min(_size(path), limits.MAX_HEADER_BYTES))
    whole(path.name, "the number of extended headers", n_extended, high=(offset - _NEV.size) // _NEV_ELECTRODE.itemsize)
    whole(path.name, "the length of a packet", n_bytes, 12, 2**16)
    whole(path.name, "the time resolution", tick_hz, 1)
    with opened(path) as file:
        extended = read_items(file, _NEV_ELECTRODE, _NEV.size, n_extended)
    electrodes = {int(entry["id"]): entry for entry in extended[extended["kind"] == b"NEUEVWAV"] if entry["id"]}
    front = np.dtype([("tick", "<u8" if version >= 3 else "<u4"), ("id", "<u2"), ("unit", "V2")])
    records = Records(path, np.dtype([*front.descr, ("x", "u1", (n_bytes - front.itemsize,))]), offset, stamped=True)
    present = sorted(set(np.unique(records.scan("id")[0]).tolist()) & set(electrodes))

    def cut(number: int, packets: np.ndarray, times_s: np.ndarray, gain_uv: float) -> Cut:
        entry, own = electrodes[number], packets["id"] == number
        width = 2 if flags & 1 else max(1, int(entry["sample_bytes"]))
        if width not in (1, 2, 4) or packets["x"].shape[1] % width:
            raise damaged(path.name, f"the bytes per sample of electrode {number}", width, "what divides a packet")
        counts = np.ascontiguousarray(packets["x"][own]).view(f"<i{width}")[:, None, : int(entry["n_samples"]) or None]
        return Cut(f"ch{number}", counts, times_s[own], gain_uv)

    def open_() -> Snippets:
        packets, rate_hz = records.load(), options.rate(stated_hz or _BASE_HZ, path.name)
        packets = packets[np.isin(packets["id"], present) & (packets["tick"] != 2**32 - 1)]  # that tick continues one
        nanovolts = [int(electrodes[number]["nanovolts"]) for number in present]
        gains_uv, calibrated = options.gain(np.array([_OVERFLOWED_NV.get(nv, nv) for nv in nanovolts]) / 1000)
        gains = dict(zip(present, np.broadcast_to(gains_uv, len(present)), strict=True))
        runs, (times_s, wild) = [], _spike_times(packets, present, tick_hz)
        trodes = _trodes({number: times_s[packets["id"] == number] for number in present})
        for a, b in pairwise([0, *restarts(times_s), len(packets)]):
            cuts = [as_trode([cut(n, packets[a:b], times_s[a:b], gains[n]) for n in trode]) for trode in trodes]
            runs.append(assemble([one for own in cuts for one in own], rate_hz, calibrated))
        return dated(noted(in_series(runs, range(len(runs))), *records.notes, *wild), _origin(origin))

    return [Stream("spikes", len(present), open_)] if present else []


def _spike_times(packets: np.ndarray, electrodes: list[int], tick_hz: int) -> tuple[np.ndarray, list[str]]:
    """Seconds, and notes. A wild stamp takes that of a packet beside it, so that an n-trode's wires still agree."""
    times_s, ids, wild = packets["tick"] / tick_hz, packets["id"], np.zeros(len(packets), bool)
    mended_s, notes = mended_stamps([times_s[ids == n] for n in electrodes], [f"ch{n}" for n in electrodes])
    if notes:
        for number, own_s in zip(electrodes, mended_s, strict=True):
            wild[ids == number] = own_s != times_s[ids == number]
        good = np.flatnonzero(~wild)
        for row in np.flatnonzero(wild).tolist():
            leads = row + 1 < len(ids) and not wild[row + 1] and ids[row + 1] == ids[row] + 1
            times_s[row] = times_s[row + 1 if leads else good[max(0, int(good.searchsorted(row)) - 1)]]
    return times_s, notes


def _trodes(ticks: dict[int, np.ndarray]) -> list[list[int]]:
    """The electrodes of each n-trode: a spike on one of them is stored for all, at one tick."""
    same = groupby(ticks, lambda number: ticks[number].tobytes() if len(ticks[number]) >= _FEWEST_SHARED else number)
    return [list(numbers) for _, numbers in same]
