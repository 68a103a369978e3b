"""One block of a TDT tank: the index (.tsq), its data (.tev), and channels in files of their own (.sev).

Neo needs the whole tank under its first name, calls every stream microvolts, and returns a tetrode's snippet as one
wire, with the start of the next snippet at its end. The index says all that is needed, so it is read here.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.tdtrawio import EVTYPE_MARK, EVTYPE_MASK, EVTYPE_SNIP, EVTYPE_STREAM, data_formats_map, tsq_dtype

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, natural, noted
from spikekit.io.parts.headers import damaged, whole
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Scale
from spikekit.io.parts.records import RecordReader, Records, truncation_note
from spikekit.io.parts.stamps import stamped_segments
from spikekit.io.parts.wild import mended_cuts
from spikekit.io.streams import Stream, choose

_EVENT_WORDS = 10
_SEV_NAME = re.compile(r"(?:.*_)?(?P<store>.{4})_ch(?P<channel>\d+)(-(?P<hour>\d+)h)?\.sev", re.IGNORECASE)
_SEV_HEADER = np.dtype(
    {"names": ["format", "decimate", "rate"], "formats": ["u1", "u1", "<u2"], "offsets": [24, 25, 26], "itemsize": 40}
)


def read(path: Path, options: Options) -> Recording | Snippets:
    return read_files([path], options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, lambda path: _index(path) or path.parent).values())


def _index(path: Path) -> Path | None:
    if path.is_file() and path.with_suffix(".tsq").is_file():
        return path.with_suffix(".tsq")
    return min((path if path.is_dir() else path.parent).glob("[!.]*.[tT][sS][qQ]"), key=natural, default=None)


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    """One block. Where .sev files are named, only those are read."""
    path, index = paths[0], _index(paths[0])
    folder, named = path if path.is_dir() else path.parent, [p for p in paths if p.suffix.lower() == ".sev"]
    files = sorted(named or (p for p in folder.iterdir() if p.name[0] != "."), key=lambda p: natural(p.stem))
    events = Records(index, np.dtype(tsq_dtype)).load() if index else np.zeros(0, tsq_dtype)
    if len(marks := events["timestamp"][events["evtype"] == EVTYPE_MARK]):
        events["timestamp"] -= marks[0]  # TDT counts from the start of the block
    start = datetime.fromtimestamp(marks[0], UTC) if len(marks) and 0 < marks[0] < 2**32 else None
    data = (index or path).with_suffix(".tev")
    sevs = grouped(filter(None, (_SEV_NAME.fullmatch(p.name) for p in files)), lambda match: match["store"])
    streams = []
    for kind in (EVTYPE_STREAM, EVTYPE_SNIP):
        of_kind = events[events["evtype"] & EVTYPE_MASK == kind]
        for code in np.unique(of_kind["evname"]):
            store, name = of_kind[of_kind["evname"] == code], code.decode("latin-1")
            n_channels, rate_hz = len(np.unique(store["channel"])), _usual(store, "frequency")
            if named and name not in sevs:
                continue
            if kind == EVTYPE_SNIP:
                streams.append(Stream(name, n_channels, partial(_snippets, data, store, name, options)))
            elif name in sevs:
                streams.append(_sev_stream(folder, sevs.pop(name), store[0], options))
            else:
                streams.append(Stream(name, n_channels, partial(_signals, data, store, name, options), rate_hz))
    streams += [_sev_stream(folder, matches, None, options) for matches in sevs.values()]
    return dated(choose(streams, options, path.name), start)


def _gain(dtype: np.dtype, options: Options) -> tuple[float, bool]:
    """Floats are volts. Integers were scaled by a factor that the block does not state."""
    return options.gain(1e6 if dtype.kind == "f" else None)


def _stored(path: Path, store: np.ndarray) -> tuple[np.ndarray, np.dtype, int, list[str]]:
    """The events whose data are there, the type and number of each one's samples, and notes."""
    if not path.is_file():
        raise SpikekitError(f"{path.name} is missing: keep the block's .tev and .sev files beside its .tsq.")
    index, size = path.with_suffix(".tsq").name, path.stat().st_size
    dtype = _sample_type(index, _usual(store, "dataformat"))
    n_bytes = 4 * (whole(index, "the size of an event", _usual(store, "size"), _EVENT_WORDS + 2) - _EVENT_WORDS)
    whole(index, "the offset of an event", store["offset"].min())
    there = store["offset"] <= size - n_bytes
    if not there.any():
        raise SpikekitError(f"{path.name} is truncated before its first samples: copy it again.")
    if int(there.sum()) * n_bytes > size:
        raise damaged(index, "the size of an event", _usual(store, "size"), f"what {path.name} holds for each")
    return store[there], dtype, n_bytes // dtype.itemsize, [] if there.all() else [truncation_note(path)]


def _usual(store: np.ndarray, field: str) -> Any:
    """What all events of a store state alike, so that damage to one of them does not count."""
    return np.sort(store[field])[(len(store) - 1) // 2].item()


def _sample_type(name: str, code: int) -> np.dtype:
    return np.dtype(data_formats_map[whole(name, "the data format", code, high=max(data_formats_map))])


def _signals(path: Path, store: np.ndarray, name: str, options: Options) -> Recording:
    store, dtype, n_samples, notes = _stored(path, store)
    (gain_uv, calibrated), rate_hz = _gain(dtype, options), options.rate(_usual(store, "frequency"), name)
    parts = []
    for channel in np.unique(store["channel"]):
        events = store[store["channel"] == channel]
        reader = RecordReader(
            path, dtype, n_samples * np.arange(len(events) + 1, dtype=np.int64), events["offset"].copy(), Scale(gain_uv)
        )
        segments = stamped_segments(events["timestamp"], np.full(len(events), n_samples), rate_hz)
        parts.append(continuous(reader, segments, [f"{name} {channel}"], calibrated))
    return noted(side_by_side(parts), *notes)


def _sev_stream(folder: Path, matches: Sequence[re.Match[str]], event: Any, options: Options) -> Stream:
    """A file for each channel and hour. Its first event in the index, if it has any, gives type, rate and start."""
    name, channels = matches[0]["store"], grouped(matches, lambda match: int(match["channel"]))
    if event is None:
        header = Records(folder / matches[0].string, _SEV_HEADER).at([0])[0]
        code, start_s = header["format"] & 7, 0.0
        stated_hz = (
            2.0 ** (whole(matches[0].string, "the rate's code", header["rate"], high=64) - 12)
            * 25e6
            / (int(header["decimate"]) or np.nan)
        )
    else:
        code, start_s, stated_hz = event["dataformat"], float(event["timestamp"]), float(event["frequency"])

    def open_channel(channel: int) -> Recording:
        dtype, rate_hz = _sample_type(matches[0].string, code), options.rate(stated_hz, name)
        (gain_uv, calibrated), hours = _gain(dtype, options), []
        for match in channels[channel]:
            reader = Records(folder / match.string, np.dtype([("x", dtype)]), _SEV_HEADER.itemsize).reader(
                ["x"], Scale(gain_uv)
            )
            segment = Segment(reader.n_samples, start_s + _samples_before(folder, match, dtype) / rate_hz, rate_hz)
            hours.append(continuous(reader, [segment], [f"{name} {channel}"], calibrated))
        return in_series(hours, [match.string for match in channels[channel]])

    return Stream(name, len(channels), lambda: side_by_side([open_channel(c) for c in sorted(channels)]), stated_hz)


def _samples_before(folder: Path, match: re.Match[str], dtype: np.dtype) -> int:
    """Those of a channel's earlier hours, named or not."""
    stem = match.string[: match.end("channel")]
    earlier = [folder / f"{stem}{f'-{hour}h' * bool(hour)}.sev" for hour in range(int(match["hour"] or 0))]
    return sum((path.stat().st_size - _SEV_HEADER.itemsize) // dtype.itemsize for path in earlier if path.is_file())


def _snippets(path: Path, store: np.ndarray, name: str, options: Options) -> Snippets:
    store, dtype, n_samples, notes = _stored(path, store)
    windows = np.lib.stride_tricks.sliding_window_view(np.memmap(path, np.uint8, "r"), n_samples * dtype.itemsize)
    counts = _wires(np.asarray(windows[store["offset"]]).view(dtype), name)
    gain_uv, calibrated = _gain(dtype, options)
    cuts = [
        Cut(
            f"{name} {channel}",
            counts[store["channel"] == channel],
            store["timestamp"][store["channel"] == channel],
            gain_uv,
        )
        for channel in np.unique(store["channel"])
    ]
    cuts, wild = mended_cuts(cuts)
    return noted(assemble(cuts, options.rate(_usual(store, "frequency"), name), calibrated, (0.0, 0.0)), *notes, *wild)


def _wires(counts: np.ndarray, name: str) -> np.ndarray:
    """(spikes, wires, samples). A tetrode's four snippets lie end to end, with two samples of padding between them."""
    n_samples = counts.shape[1]
    if n_samples % 4 == 2:
        padded = np.pad(counts, ((0, 0), (0, 2))).reshape(len(counts), 4, -1)
        if "tet" in name.lower() or not padded[:, :, -2:].any():
            return padded[:, :, :-2]
    return counts.reshape(len(counts), 4 if n_samples % 4 == 0 and "tet" in name.lower() else 1, -1)
