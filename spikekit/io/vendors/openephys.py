"""Open Ephys's legacy format: a .continuous file for each channel, and a .spikes file for each electrode.

Neo fills pauses with zeros, and refuses a file that ends within a record, so only headers and layouts are Neo's.
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.rawio.openephysrawio import HEADER_SIZE, RECORD_SIZE, continuous_dtype, make_spikes_dtype, read_file_header

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import in_runs, in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, natural, noted
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Scale
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import stamped_segments
from spikekit.io.streams import Stream, choose, is_auxiliary

# 100_CH1, 100_stream-name_CH1 or 100_1; later experiments add _2, _3 and so on.
_SIGNAL_NAME = re.compile(r"(?P<source>\d+(_.*?)??)_(?P<channel>[A-Za-z]*\d+)(_(?P<experiment>\d+))?")
_SPIKES_NAME = re.compile(r"(?P<source>)(?P<channel>.*?)(_(?P<experiment>\d+))?")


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


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of one experiment in one folder. Its index is named in vain beside them."""
    files = [path for path in paths if path.suffix in (".continuous", ".spikes")]
    indexes = {path.parent: [path] for path in paths if path.parent not in {file.parent for file in files}}
    return [*indexes.values(), *grouped(files, lambda path: (path.parent, _open(path).experiment)).values()]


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
    data = in_series([open_(same) for same in experiments.values()], [f"experiment {n}" for n in experiments])
    return dated(data, str(files[0].header.get("date_created")), clock_s=data.segments[0].t_start_s)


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
        n_wires = records.dtype["gains"].itemsize // 4  # before NumPy 2, a field of one value has no axis
        counts = spikes["samples"].reshape(len(spikes), n_wires, spikes["samples"].shape[1] // n_wires)
        gain_uv, _ = options.gain(1000 / spikes["gains"][0] if len(spikes) else None)
        cuts.append(Cut(file.channel, counts - np.float32(32768), spikes["timestamp"] / rate_hz, gain_uv))
        notes += records.notes
    return noted(in_runs(cuts, partial(assemble, rate_hz=rate_hz, calibrated=True)), *notes)
