"""SpikeGadgets .rec. Neo gives the layout of a packet, but not the nTrodes as groups, nor the packets' clock."""

import re
from functools import partial
from pathlib import Path

import numpy as np
from neo.rawio import SpikeGadgetsRawIO

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, groups_by_label, natural, noted
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.streams import Stream, choose
from spikekit.io.vendors.neo_raw import Handle


def read(path: Path, options: Options) -> Recording | Snippets:
    if b"</Configuration>" not in head(path, limits.MAX_HEADER_BYTES):
        raise SpikekitError(f"{path.name} lacks the configuration that starts a .rec file: merge it in with Trodes.")
    raw = Handle(partial(SpikeGadgetsRawIO, str(path))).raw
    channels = raw.header["signal_channels"][raw.header["signal_channels"]["stream_id"] == "trodes"]
    if not len(channels):
        raise SpikekitError(f"{path.name} has no nTrodes: for its other inputs, give --format SpikeGadgetsRawIO.")
    # A packet ends with the sample counter and then the channels, in the hardware's order.
    n_bytes, offset = raw._raw_memmap.shape[1], raw._raw_memmap.offset
    tail = [("counter", "<u4"), *((name, "<i2") for name in channels["name"].tolist())]
    packets = Records(
        path, np.dtype([("devices", np.void, n_bytes - np.dtype(tail).itemsize), *tail]), offset, stamped=True
    )
    channels = channels[sorted(range(len(channels)), key=lambda c: natural(channels["name"][c]))]
    names, rate_hz = channels["name"].tolist(), options.rate(float(channels["sampling_rate"][0]), path.name)
    gain_uv, calibrated = options.gain(channels["gain"] if all(channels["units"] == "uV") else None)
    segments = counted_segments(packets.reader(["counter"], Scale()), len(packets), rate_hz)
    groups = groups_by_label(match and match[1] for match in (re.match(r"trode(.+)chan", name) for name in names))
    recording = continuous(packets.reader(names, Scale(gain_uv)), segments, names, calibrated, groups=groups or None)
    return choose([Stream("trodes", len(names), lambda: noted(recording, *packets.notes), rate_hz)], options, path.name)
