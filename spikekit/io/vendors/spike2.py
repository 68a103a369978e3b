"""Spike2 .smr, through Neo.

Neo puts wires with different gains in different streams, leaves the traces of a tetrode's WaveMarks interleaved,
and drops the spikes that fall between two segments.
"""

import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio import Spike2RawIO
from neo.rawio.spike2rawio import blockHeaderDesciption, channelHeaderDesciption1, headerDescription

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import dated, grouped, listed, noted
from spikekit.io.parts.headers import damaged, real, whole
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import head, opened, read_items
from spikekit.io.parts.wild import mended_cuts
from spikekit.io.streams import Stream, choose
from spikekit.io.vendors.neo_raw import Handle, signal_streams

_WAVEMARK = 6
_HEADER_BYTES, _CHANNEL_BYTES = 512, 140
_ITEM_BYTES = (1, 2, 4, 4, 4, 8, 8, 8, 8, 4)  # by the kind of channel, without a marker's extra bytes


class _Reader(Spike2RawIO):
    """One stream for each channel, and no division of WaveMarks by unit."""

    def __init__(self, path: Path):
        super().__init__(str(path), ced_units=False, try_signal_grouping=False)

    def wavemarks(self) -> dict[int, int]:
        """The number of traces of each WaveMark channel that has spikes, by Neo's index of it."""
        infos = {unit: self._channel_infos[channel] for unit, (channel, _) in self.internal_unit_ids.items()}
        marks = {unit: info for unit, info in infos.items() if info["kind"] == _WAVEMARK and info["blocks"]}
        return {unit: max(1, int(info.get("interleave", 1))) for unit, info in marks.items()}

    def spikes(self, unit: int) -> tuple[np.ndarray, np.ndarray]:
        """Times in seconds and counts, (spikes, traces, samples), over the whole file."""
        span = (0, 0, unit, 0.0, (2**31 - 2) * float(self._time_factor))
        counts = self._get_spike_raw_waveforms(*span)
        times_s = self.rescale_spike_timestamp(self._get_spike_timestamps(*span))
        if not counts.size or counts[0].size % self.wavemarks()[unit]:
            raise damaged(
                self.filename, "a WaveMark's number of traces", self.wavemarks()[unit], "what its spikes hold"
            )
        return times_s, counts.reshape(len(counts), -1, self.wavemarks()[unit]).transpose(0, 2, 1)


def read(path: Path, options: Options) -> Recording | Snippets:
    check_layout(path)
    handle = Handle(partial(_Reader, path))
    rates = grouped(signal_streams(handle, options), lambda stream: (stream.rate_hz, stream.auxiliary))
    streams = [
        Stream(f"{rate_hz:g}Hz{' auxiliary' * auxiliary}", len(same), partial(_signals, same), rate_hz, auxiliary)
        for (rate_hz, auxiliary), same in rates.items()
    ]
    if marks := handle.raw.wavemarks():
        streams.append(Stream("spikes", sum(marks.values()), partial(_spikes, handle.raw, options)))
    return dated(choose(streams, options, path.name), _start(path))


def check_layout(path: Path) -> None:
    """Neo follows each channel's chain of blocks, and makes room for their items, wherever the counts lead."""
    name, size = path.name, path.stat().st_size
    with opened(path) as file:
        header = read_items(file, headerDescription, 0, 1)[0]
        version, room = whole(name, "the version", header["system_id"], 1, 9), size
        whole(name, "the microseconds per tick", header["us_per_time"], 1)
        real(name, "the time base", header["dtime_base"] if version >= 6 else 1, positive=True)
        most = min(limits.MAX_CHANNELS, (size - _HEADER_BYTES) // _CHANNEL_BYTES)
        for number in range(whole(name, "the channel count", header["channels"], 1, most)):
            channel = read_items(file, channelHeaderDesciption1, _HEADER_BYTES + _CHANNEL_BYTES * number, 1)[0]
            own, at = f"channel {number + 1}", int(channel["firstblock"])
            kind = whole(name, f"the kind of {own}", channel["kind"], high=len(_ITEM_BYTES) - 1)
            extra = whole(name, f"the extra bytes of {own}", channel["n_extra"]) if kind in (6, 7, 8) else 0
            if version >= 6 and kind in (1, _WAVEMARK, 9):
                whole(name, f"the sampling interval of {own}", channel["l_chan_dvd"], 1)
            if kind in (1, _WAVEMARK, 9):  # Neo counts them in 15 bits, and would pass over a longer channel
                whole(name, f"the number of blocks of {own}", channel["blocks"], high=2**15 - 1)
            for _ in range(1 if channel["blocks"] < 0 else channel["blocks"]):
                at = whole(name, f"the place of a block of {own}", at * (512 if version == 9 else 1), high=size - 20)
                block = read_items(file, blockHeaderDesciption, at, 1)[0]
                most = (min(room, size - at) - block.itemsize) // (_ITEM_BYTES[kind] + extra)
                n_items = whole(
                    name,
                    f"the number of items in a block of {own}",
                    block["items"] * bool(kind),
                    int(kind == _WAVEMARK),
                    most,
                )
                at, room = int(block["succ_block"]), room - block.itemsize - n_items * (_ITEM_BYTES[kind] + extra)


def _start(path: Path) -> str:
    """From version 6 on. Older files have zeros there."""
    second, minute, hour, day, month, year = struct.unpack_from("<5BH", head(path, 60), 53)
    return f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}"


def _signals(streams: Sequence[Any]) -> Recording:
    return side_by_side([stream.open() for stream in streams])


def _spikes(raw: _Reader, options: Options) -> Snippets:
    units = list(raw.wavemarks())
    channels = raw.header["spike_channels"][units]
    if len(rates_hz := set(channels["wf_sampling_rate"].tolist())) > 1:
        raise SpikekitError(f"The WaveMark channels differ in rate ({listed(rates_hz)} Hz): export them separately.")
    gains_uv, calibrated = options.gain(channels["wf_gain"] * [microvolts_in(unit) for unit in channels["wf_units"]])
    names = channels["name"] if len(set(channels["name"]) - {""}) == len(units) else [f"ch{unit}" for unit in units]
    cuts = []
    for unit, name, gain_uv in zip(units, names, np.broadcast_to(gains_uv, len(units)), strict=True):
        times_s, counts = raw.spikes(unit)
        cuts.append(Cut(str(name), counts, times_s, gain_uv))
    cuts, wild = mended_cuts(cuts)
    return noted(assemble(cuts, options.rate(rates_hz.pop(), "the waveforms"), calibrated), *wild)
