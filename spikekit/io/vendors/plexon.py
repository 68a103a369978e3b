"""Plexon .plx, with Neo's header layouts.

Neo fails on headers that are not UTF-8, gives old files a waveform rate of 0, ignores tetrodes and the time stamps of
continuous data, and misplaces blocks of unequal length.
"""

import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.plexonrawio import DspChannelHeader, EventChannelHeader, GlobalHeader, SlowChannelHeader

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_runs, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, groups_by_label, noted
from spikekit.io.parts.headers import whole
from spikekit.io.parts.precut import Cut, as_trode, assemble
from spikekit.io.parts.readers import Scale, opened, read_items
from spikekit.io.parts.records import RecordReader, truncation_note
from spikekit.io.parts.stamps import stamped_segments
from spikekit.io.streams import Stream, choose, is_auxiliary

_SPIKE, _EVENT, _SIGNAL = 1, 4, 5
_DATE = ("Year", "Month", "Day", "Hour", "Minute", "Second")
_BLOCK = struct.Struct("<HHIHHHH")


class _File:
    """The headers, and `blocks[kind, channel]`: int64, (n, 4), each block's byte, tick, waveforms and words."""

    def __init__(self, path: Path):
        self.path = path
        with opened(path) as file:
            self.header = read_items(file, GlobalHeader, 0, 1)[0]
            keys = (f"Num{kind}Channels" for kind in ("DSP", "Event", "Slow"))
            counts = [whole(path.name, key, self.header[key], high=limits.MAX_CHANNELS) for key in keys]
            whole(path.name, "ADFrequency", self.header["ADFrequency"], 1)
            self.spike_channels, self.event_channels, self.signal_channels = (
                read_items(file, layout, file.tell(), n)
                for layout, n in zip((DspChannelHeader, EventChannelHeader, SlowChannelHeader), counts, strict=True)
            )
            found: dict[tuple[int, int], array[int]] = {}
            events = array("q")
            at, size = file.tell(), path.stat().st_size
            while at + _BLOCK.size <= size:
                file.seek(at)
                kind, high, low, channel, word, n_waveforms, n_words = _BLOCK.unpack(file.read(_BLOCK.size))
                if kind not in (_SPIKE, _EVENT, _SIGNAL):
                    raise SpikekitError(
                        f"{path.name} is damaged at byte {at:,}: copy it again, or mend it in PlexUtil."
                    )
                start, at = at + _BLOCK.size, at + _BLOCK.size + 2 * n_waveforms * n_words
                if kind == _EVENT:
                    events.extend((high << 32 | low, channel, word))
                elif start < at <= size:
                    found.setdefault((kind, channel), array("q")).extend(
                        (start, high << 32 | low, n_waveforms, n_words)
                    )
        self.notes = [truncation_note(path)] * (at != size)
        self.blocks = {key: np.frombuffer(rows, np.int64).reshape(-1, 4) for key, rows in found.items()}
        self.events = np.array(events, np.int64).reshape(-1, 3)
        self.version, self.tick_hz = int(self.header["Version"]), float(self.header["ADFrequency"])
        self.trodalness = max(1, int(self.header["Trodalness"])) if self.version >= 103 else 1

    def gain_uv(self, channel: Any, kind: str) -> float:
        """Microvolts per count of a "Spike" or a "Slow" channel. Older versions leave out what was then fixed."""
        range_mv, bits = (3000 if kind == "Spike" else 5000), 12
        if self.version >= 103:
            range_mv, bits = int(self.header[f"{kind}MaxMagnitudeMV"]), int(self.header[f"BitsPer{kind}Sample"])
            whole(self.path.name, f"BitsPer{kind}Sample", bits, high=32)
        if kind == "Spike":
            preamplifier = int(self.header["SpikePreAmpGain"]) if self.version >= 105 else 1000
        else:
            preamplifier = int(channel["PreampGain"]) if self.version >= 102 else 1000
        return 1000 * range_mv / (2 ** (bits - 1) * int(channel["Gain"]) * preamplifier or np.nan)


def _name(channel: Any) -> str:
    return channel["Name"].split(b"\0")[0].decode("latin-1").strip() or str(channel["Channel"])


def read(path: Path, options: Options) -> Recording | Snippets:
    file = _File(path)
    signals = grouped(
        (c for c in file.signal_channels if (_SIGNAL, c["Channel"]) in file.blocks),
        lambda c: (_name(c).rstrip("0123456789_ "), float(c["ADFreq"])),
    )
    streams = [
        Stream(
            f"{prefix} {rate_hz:g}Hz".strip(),
            len(same),
            partial(_signals, file, same, options),
            rate_hz,
            is_auxiliary(prefix),
        )
        for (prefix, rate_hz), same in signals.items()
    ]
    if wires := [c for c in file.spike_channels if (_SPIKE, c["Channel"]) in file.blocks]:
        streams.append(Stream("spikes", len(wires), partial(_spikes, file, wires, options)))
    start = "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*(file.header[key] for key in _DATE))
    return dated(noted(choose(streams, options, path.name), *file.notes), start)


def _signals(file: _File, channels: Sequence[Any], options: Options) -> Recording:
    parts = []
    for channel in channels:
        offsets, ticks, n_waveforms, n_words = file.blocks[_SIGNAL, channel["Channel"]].T
        counts, (gain_uv, calibrated) = n_waveforms * n_words, options.gain(file.gain_uv(channel, "Slow"))
        reader = RecordReader(file.path, np.dtype("<i2"), np.r_[0, np.cumsum(counts)], offsets.copy(), Scale(gain_uv))
        segments = stamped_segments(
            ticks / file.tick_hz, counts, options.rate(float(channel["ADFreq"]), file.path.name)
        )
        parts.append(continuous(reader, segments, [_name(channel)], calibrated))
    recording = side_by_side(parts)
    numbers = [name[len(name.rstrip("0123456789")) :] for name in recording.channel_names]
    if file.trodalness == 1 or not all(numbers):
        return recording
    return replace(recording, groups=groups_by_label((int(n) - 1) // file.trodalness + 1 for n in numbers))


def _spikes(file: _File, channels: Sequence[Any], options: Options) -> Snippets:
    words = np.memmap(file.path, "<i2", "r", shape=file.path.stat().st_size // 2)
    gains_uv, calibrated = options.gain(np.array([file.gain_uv(channel, "Spike") for channel in channels]))
    wires = []
    for channel, gain_uv in zip(channels, np.broadcast_to(gains_uv, len(channels)), strict=True):
        blocks = file.blocks[_SPIKE, channel["Channel"]]
        if np.any(blocks[:, 2:] != blocks[0, 2:]):
            raise SpikekitError(f"The spikes of {_name(channel)} differ in length: export them again with one length.")
        counts = np.lib.stride_tricks.sliding_window_view(words, int(blocks[0, 2:].prod()))[blocks[:, 0] // 2]
        cut = Cut(_name(channel), counts.reshape(-1, *blocks[0, 2:]), blocks[:, 1] / file.tick_hz, gain_uv)
        wires.append(((int(channel["Channel"]) - 1) // file.trodalness, cut))
    cuts = [
        cut for trode in grouped(wires, lambda pair: pair[0]).values() for cut in as_trode([cut for _, cut in trode])
    ]
    rate_hz = options.rate(float(file.header["WaveformFreq"]) or file.tick_hz, file.path.name)
    return in_runs(cuts, lambda run: assemble(run, rate_hz, calibrated, (0.0, 0.0)))


def spike_blocks(path: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each wire or tetrode with spikes: its name, the byte at which each spike's samples start, and its time."""
    file = _File(path)
    wires = (channel for channel in file.spike_channels if (_SPIKE, channel["Channel"]) in file.blocks)
    for first, *_ in grouped(wires, lambda channel: (int(channel["Channel"]) - 1) // file.trodalness).values():
        blocks = file.blocks[_SPIKE, first["Channel"]]
        yield _name(first), blocks[:, 0], blocks[:, 1] / file.tick_hz


def event_blocks(path: Path) -> tuple[dict[int, str], np.ndarray, np.ndarray, np.ndarray]:
    """The name of each event channel that was used; and each event's time in seconds, channel and word, as stored."""
    file = _File(path)
    ticks, channels, words = file.events.T
    names = {int(channel["Channel"]): _name(channel) for channel in file.event_channels}
    used = {channel: names.get(channel, f"Event{channel:03}") for channel in np.unique(channels).tolist()}
    return used, ticks / file.tick_hz, channels, words
