"""Intan .rhd and .rhs, in one file or split by signal or by channel.

Neo parses the header. It then fails on temperature sensors (as in version 1.5), on gaps and on a truncated file,
and starts every file at time 0, so the amplifier channels and their clock are read here.
"""

from pathlib import Path

import numpy as np
from neo.rawio.intanrawio import read_rhd, read_rhs

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, noted
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.streams import Stream, choose

_RHS_MAGIC = b"\xac\x27\x91\xd6"
_GAIN_UV = 0.195


def read(path: Path, options: Options) -> Recording | Snippets:
    if path.is_dir() or path.suffix == ".dat":
        path = next((path if path.is_dir() else path.parent).glob("info.rh[ds]"), path)
    read_header = read_rhs if head(path, 4) == _RHS_MAGIC else read_rhd
    info, channels, block, offset, *_ = read_header(path, "header-attached")
    names = {c["native_channel_name"]: c["custom_channel_name"] for c in channels if c["signal_type"] == 0}
    if not names:
        raise SpikekitError(f"{path.name} has no amplifier channels: for its other inputs, give --format IntanRawIO.")
    rate_hz = options.rate(float(info["sampling_rate"]), path.name)
    gain_uv, _ = options.gain(_GAIN_UV)
    if path.stat().st_size > offset:
        blocks = Records(path, np.dtype(block), offset, stamped=True)
        recording = _signals(blocks, names, Scale(gain_uv, -32768 * gain_uv), blocks, rate_hz)
    else:
        recording = _split(path, names, Scale(gain_uv), rate_hz)
    return choose([Stream("amplifier", recording.n_channels, lambda: recording, rate_hz)], options, path.name)


def _split(path: Path, names: dict[str, str], scale: Scale, rate_hz: float) -> Recording:
    files = {path.with_name("amplifier.dat"): names}
    if not path.with_name("amplifier.dat").is_file():
        files = {path.with_name(f"amp-{native}.dat"): {native: name} for native, name in names.items()}
    if not any(file.is_file() for file in files):
        raise SpikekitError(f"{path.name} is only a header: keep it beside its amplifier.dat or amp-*.dat files.")
    clock_path = path.with_name("time.dat")
    clock = Records(clock_path, np.dtype([("timestamp", "<i4")])) if clock_path.is_file() else None
    parts = [
        _signals(Records(file, np.dtype([(native, "<i2") for native in held])), held, scale, clock, rate_hz)
        for file, held in files.items()
        if file.is_file()
    ]
    return noted(side_by_side(parts), *(f"{file.name} is missing." for file in files if not file.is_file()))


def _signals(records: Records, names: dict[str, str], scale: Scale, clock: Records | None, rate_hz: float) -> Recording:
    reader = records.reader(list(names), scale)
    segments = [Segment(reader.n_samples, 0.0, rate_hz)]
    if clock is not None:
        segments = counted_segments(clock.reader(["timestamp"], Scale()), reader.n_samples, rate_hz)
    return noted(continuous(reader, segments, names.values(), calibrated=True), *records.notes)
