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

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import dated, grouped, listed
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import head
from spikekit.io.streams import Stream, choose
from spikekit.io.vendors.neo_raw import Handle, signal_streams

_WAVEMARK = 6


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
        whole = (0, 0, unit, 0.0, (2**31 - 2) * float(self._time_factor))
        counts = self._get_spike_raw_waveforms(*whole)
        times_s = self.rescale_spike_timestamp(self._get_spike_timestamps(*whole))
        return times_s, counts.reshape(len(counts), -1, self.wavemarks()[unit]).transpose(0, 2, 1)


def read(path: Path, options: Options) -> Recording | Snippets:
    handle = Handle(partial(_Reader, path))
    rates = grouped(signal_streams(handle, options), lambda stream: (stream.rate_hz, stream.auxiliary))
    streams = [
        Stream(f"{rate_hz:g}Hz{' auxiliary' * auxiliary}", len(same), partial(_signals, same), rate_hz, auxiliary)
        for (rate_hz, auxiliary), same in rates.items()
    ]
    if marks := handle.raw.wavemarks():
        streams.append(Stream("spikes", sum(marks.values()), partial(_spikes, handle.raw, options)))
    return dated(choose(streams, options, path.name), _start(path))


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
    return assemble(cuts, options.rate(rates_hz.pop(), "the waveforms"), calibrated)
