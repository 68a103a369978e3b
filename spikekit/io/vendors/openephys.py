"""Open Ephys, in its binary and its legacy format.

Neo reads the binary one but for its gaps. In the legacy one it fills pauses with zeros, and refuses a file that ends
within a record, so only the headers and record layouts are Neo's.
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.rawio import OpenEphysBinaryRawIO
from neo.rawio.openephysrawio import HEADER_SIZE, RECORD_SIZE, continuous_dtype, make_spikes_dtype, read_file_header

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, grouped, natural, noted
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Scale
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import counted_segments, stamped_segments
from spikekit.io.plain.files import npy_header
from spikekit.io.streams import Stream, choose, is_auxiliary
from spikekit.io.vendors.neo_raw import Handle, signal_streams

# 100_CH1, 100_stream-name_CH1 or 100_1; later experiments add _2, _3 and so on.
_SIGNAL_NAME = re.compile(r"(?P<source>\d+(_.*?)??)_(?P<channel>[A-Za-z]*\d+)(_(?P<experiment>\d+))?")
_SPIKES_NAME = re.compile(r"(?P<source>)(?P<channel>.*?)(_(?P<experiment>\d+))?")


def read_binary(path: Path, options: Options) -> Recording | Snippets:
    if path.is_file():
        path = next((folder for folder in path.parents if (folder / "structure.oebin").is_file()), path.parent)
    for file in path.rglob("structure.oebin"):
        limits.check(file.stat().st_size, limits.MAX_HEADER_BYTES, f"The size of {file} in bytes", "copy it again")
    handle = Handle(partial(OpenEphysBinaryRawIO, dirname=str(path)))
    return choose(signal_streams(handle, options, _numbered_samples), options, path.name)


def _numbered_samples(raw: Any, block: int, segment: int, stream: int, whole: Segment) -> Sequence[Segment]:
    buffer = raw.get_analogsignal_buffer_description(block, segment, raw.header["signal_streams"][stream]["buffer_id"])
    for name in ("sample_numbers.npy", "timestamps.npy"):
        if (path := Path(buffer["file_path"]).with_name(name)).is_file():
            _, _, dtype, offset = npy_header(path)
            if dtype.kind == "i":
                counter = Records(path, np.dtype([("n", dtype)]), offset).reader(["n"], Scale())
                return counted_segments(counter, whole.n_samples, whole.rate_hz)
    return [whole]


class _File(NamedTuple):
    path: Path
    header: dict[str, Any]
    source: str
    channel: str
    experiment: int


def _open(path: Path) -> _File:
    if path.stat().st_size < HEADER_SIZE:
        raise SpikekitError(f"{path.name} is truncated within its header: copy it again.")
    match = (path.suffix != ".spikes" and _SIGNAL_NAME.fullmatch(path.stem)) or _SPIKES_NAME.fullmatch(path.stem)
    assert match is not None
    return _File(path, read_file_header(path), match["source"], match["channel"], int(match["experiment"] or 1))


def read(path: Path, options: Options) -> Recording | Snippets:
    if path.is_file() and path.suffix != ".openephys":
        return read_files([path], options)
    folder = path if path.is_dir() else path.parent
    return read_files([*folder.glob("[!.]*.continuous"), *folder.glob("[!.]*.spikes")], options)


def are_simultaneous(paths: Sequence[Path]) -> bool:
    return len({_open(path).channel for path in paths}) > 1


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    files = sorted(map(_open, paths), key=lambda file: (file.experiment, natural(file.source), natural(file.channel)))
    signals = [file for file in files if file.path.suffix != ".spikes" and file.path.stat().st_size > HEADER_SIZE]
    streams = []
    for (source, auxiliary), same in grouped(signals, lambda file: (file.source, _is_auxiliary(file))).items():
        name = f"{source or 'continuous'}{' auxiliary' * auxiliary}"
        open_ = partial(_experiments, same, partial(_signals, options=options))
        streams.append(
            Stream(name, len({file.channel for file in same}), open_, same[0].header["sampleRate"], auxiliary)
        )
    if spikes := [file for file in files if file.path.suffix == ".spikes"]:
        n_wires = sum({file.channel: file.header["num_channels"] for file in spikes}.values())
        streams.append(Stream("spikes", n_wires, partial(_experiments, spikes, partial(_spikes, options=options))))
    return choose(streams, options, "The Open Ephys folder")


def _is_auxiliary(file: _File) -> bool:
    return is_auxiliary(f"{file.channel} {file.header.get('channel', '')}")


def _experiments(files: Sequence[_File], open_: Any) -> Recording | Snippets:
    experiments = grouped(files, lambda file: file.experiment)
    return in_series([open_(same) for same in experiments.values()], [f"experiment {n}" for n in experiments])


def _signals(files: Sequence[_File], options: Options) -> Recording:
    parts = []
    for file in files:
        records = Records(file.path, np.dtype(continuous_dtype), HEADER_SIZE, stamped=True)
        rate_hz = options.rate(file.header["sampleRate"], file.path.name)
        (stamps,) = records.scan("timestamp")
        segments = stamped_segments(stamps / rate_hz, np.full(len(stamps), RECORD_SIZE), rate_hz)
        gain_uv, calibrated = options.gain(file.header["bitVolts"] * (1e6 if _is_auxiliary(file) else 1))
        name = f"CH{file.channel}" if file.channel.isdigit() else file.channel
        parts.append(
            noted(continuous(records.reader(["samples"], Scale(gain_uv)), segments, [name], calibrated), *records.notes)
        )
    return side_by_side(parts)


def _spikes(files: Sequence[_File], options: Options) -> Snippets:
    rate_hz = options.rate(files[0].header["sampleRate"], files[0].path.name)
    cuts, notes = [], []
    for file in files:
        records = Records(file.path, np.dtype(make_spikes_dtype(file.path)), HEADER_SIZE, stamped=True)
        spikes = records.load()
        n_wires = spikes["gains"].shape[1]
        counts = spikes["samples"].reshape(len(spikes), n_wires, spikes["samples"].shape[1] // n_wires)
        gain_uv, _ = options.gain(1000 / spikes["gains"][0] if len(spikes) else None)
        cuts.append(Cut(file.channel, counts - np.float32(32768), spikes["timestamp"] / rate_hz, gain_uv))
        notes += records.notes
    return noted(assemble(cuts, rate_hz, calibrated=True), *notes)
