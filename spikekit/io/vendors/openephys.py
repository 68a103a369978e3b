"""Open Ephys's legacy format: a .continuous file for each channel, and a .spikes file for each electrode.

Neo fills pauses with zeros, refuses a file that ends within a record, and knows only the last version's records.
"""

import re
import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_runs, in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, natural, noted
from spikekit.io.parts.headers import Header, damaged
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import stamped_segments
from spikekit.io.streams import Stream, choose, is_auxiliary

HEADER_SIZE, RECORD_SIZE = 1024, 1024
_MARKER = bytes([*range(9), 255])  # ends each record of a signal
# Of a spike, the bytes before and after its two counts, the type of its gains, and the bytes after its thresholds:
# from version 0.4 on, in 0.2, and before that. The records themselves tell which it is.
_SPIKE_LAYOUTS = ((19, 19, "<f4", 2), (11, 0, "<u2", 2), (11, 0, "<u2", 0))
_USUAL_SAMPLES = 40
# 100_CH1, 100_stream-name_CH1 or 100_1; later experiments add _2, _3 and so on.
_SIGNAL_NAME = re.compile(r"(?P<source>\d+(_.*?)??)_(?P<channel>[A-Za-z]*\d+)(_(?P<experiment>\d+))?")
_SPIKES_NAME = re.compile(r"(?P<source>)(?P<channel>.*?)(_(?P<experiment>\d+))?")


class _File(NamedTuple):
    path: Path
    header: Header
    source: str
    channel: str
    experiment: int


def _open(path: Path) -> _File:
    if path.stat().st_size < HEADER_SIZE:
        raise SpikekitError(f"{path.name} is truncated within its header: copy it again.")
    match = (path.suffix != ".spikes" and _SIGNAL_NAME.fullmatch(path.stem)) or _SPIKES_NAME.fullmatch(path.stem)
    assert match is not None
    fields = re.findall(r"header\.(\w+) *= *([^;]*);", head(path, HEADER_SIZE).decode("latin-1"))
    return _File(
        path, Header(path.name, dict(fields)), match["source"], match["channel"], int(match["experiment"] or 1)
    )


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
            Stream(name, len({file.channel for file in same}), open_, same[0].header.real("sampleRate"), auxiliary)
        )
    if spikes := [file for file in files if file.path.suffix == ".spikes"]:
        n_wires = sum({file.channel: _n_wires(file) for file in spikes}.values())
        streams.append(Stream("spikes", n_wires, partial(_experiments, spikes, partial(_spikes, options=options))))
    return choose(streams, options, "The Open Ephys folder")


def _is_auxiliary(file: _File) -> bool:
    return is_auxiliary(f"{file.channel} {file.header.get('channel', '')}")


def _experiments(files: Sequence[_File], open_: Any) -> Recording | Snippets:
    experiments = grouped(files, lambda file: file.experiment)
    data = in_series([open_(same) for same in experiments.values()], [f"experiment {n}" for n in experiments])
    return dated(data, str(files[0].header.get("date_created")), clock_s=data.segments[0].t_start_s)


def _signal_record(file: _File) -> np.dtype:
    """Before version 0.2, a record does not number its recording. The marker at its end tells."""
    is_early = head(file.path, HEADER_SIZE + 2 * RECORD_SIZE + 20).endswith(_MARKER)
    counts = ("counts", "<u2", (1 if is_early else 2,))
    return np.dtype([("timestamp", "<i8"), counts, ("samples", ">i2", RECORD_SIZE), ("marker", "V10")])


def _n_wires(file: _File) -> int:
    return file.header.whole("num_channels", low=1, high=limits.MAX_SNIPPET_CHANNELS)


def _spike_record(file: _File) -> np.dtype:
    """The layout by which the first spike has the header's number of wires, and the second is of the same shape."""
    start, n_wires = head(file.path, HEADER_SIZE + 2**18)[HEADER_SIZE:], _n_wires(file)
    for before, after, gain, last in _SPIKE_LAYOUTS:
        counts = start[before : before + 4]
        n_stated, n_samples = struct.unpack("<HH", counts) if len(counts) == 4 else (n_wires, _USUAL_SAMPLES)
        if n_stated == n_wires and 0 < n_samples <= limits.MAX_SNIPPET_SAMPLES:
            front = [("kind", "u1"), ("timestamp", "<i8"), ("others", np.void, before - 9 + 4 + after)]
            wires = [("samples", "<u2", (n_wires, n_samples)), ("gains", gain, (n_wires,))]
            record = np.dtype([*front, *wires, ("rest", np.void, 2 * n_wires + last)])
            second = start[record.itemsize + before :][:4]
            if second == counts or len(second) < 4 or not any(start[record.itemsize :]):
                return record
    raise damaged(file.path.name, "num_channels", n_wires, "the number of wires in each of its spikes")


def _signals(files: Sequence[_File], options: Options) -> Recording:
    parts = []
    for file in files:
        records = Records(file.path, _signal_record(file), HEADER_SIZE, stamped=True)
        rate_hz = options.rate(file.header.real("sampleRate"), file.path.name)
        (stamps,) = records.scan("timestamp")
        segments = stamped_segments(stamps / rate_hz, np.full(len(stamps), RECORD_SIZE), rate_hz)
        gain_uv, calibrated = options.gain(file.header.real("bitVolts") * (1e6 if _is_auxiliary(file) else 1))
        name = f"CH{file.channel}" if file.channel.isdigit() else file.channel
        parts.append(
            noted(continuous(records.reader(["samples"], Scale(gain_uv)), segments, [name], calibrated), *records.notes)
        )
    return side_by_side(parts)


def _spikes(files: Sequence[_File], options: Options) -> Snippets:
    rate_hz = options.rate(files[0].header.real("sampleRate"), files[0].path.name)
    cuts, calibrated = [], True
    notes: list[str] = []
    for file in files:
        records = Records(file.path, _spike_record(file), HEADER_SIZE, stamped=True)
        spikes = records.load()
        counts_per_mv = np.median(spikes["gains"], axis=0) if len(spikes) else np.ones(1)
        gain_uv, known = options.gain(1000 / np.where(counts_per_mv, counts_per_mv, np.nan))
        cuts.append(Cut(file.channel, spikes["samples"] - np.float32(32768), spikes["timestamp"] / rate_hz, gain_uv))
        notes, calibrated = notes + records.notes, calibrated and known
    return noted(in_runs(cuts, partial(assemble, rate_hz=rate_hz, calibrated=calibrated)), *notes)
