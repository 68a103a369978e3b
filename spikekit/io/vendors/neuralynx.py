"""Neuralynx .ncs, .ntt, .nst and .nse files.

Neo refuses gaps and old headers, returns the padding of part-filled records as signal, mixes up streams, and lists
a tetrode's spikes once for each wire. The files are a text header and then fixed records, so they are read here.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_runs, in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, listed, natural, noted
from spikekit.io.parts.headers import real, whole
from spikekit.io.parts.precut import Cut, assemble, pooled
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import stamped_segments
from spikekit.io.streams import SPIKE_BAND_HZ, Stream, choose

_HEADER_BYTES = 16384
_RECORD_SAMPLES = 512
_SIGNAL = np.dtype([("us", "<u8"), ("channel", "<u4"), ("hz", "<u4"), ("n", "<u4"), ("x", "<i2", _RECORD_SAMPLES)])
_WIRES = {".ncs": 0, ".nse": 1, ".nst": 2, ".ntt": 4}
_WIRES_BY_RECORD_SIZE = {1044: 0, 112: 1, 176: 2, 304: 4}
_LONG_RECORDS = 2**15


@dataclass(frozen=True, eq=False)
class _File:
    """`n_wires` is 0 for a continuous channel."""

    name: str
    header: dict[str, str]
    n_wires: int
    records: Records

    @property
    def electrode(self) -> tuple[str, int]:
        """Cheetah goes on from CSC1.ncs in CSC1_0001.ncs."""
        return self.header.get("acqentname") or re.sub(r"_0\d{3}$", "", self.name), self.n_wires

    @cached_property
    def span_us(self) -> list[int]:
        return self.records.at([0, len(self.records) - 1])["us"].tolist() if len(self.records) else []

    @property
    def stated_hz(self) -> float | None:
        if rate_hz := self._numbers("SamplingFrequency")[0]:
            return rate_hz
        return None if self.n_wires else float(self.records.at([0])["hz"][0])

    @property
    def lowpass_hz(self) -> float:
        digital = self.header.get("dsphighcutfilterenabled", "true").lower() in ("true", "1")
        key = "DspHighCutFrequency" if digital and self.header.get("dsphighcutfrequency") else "AmpHiCut"
        return self._numbers(key)[0] or math.inf

    def _numbers(self, key: str) -> list[float]:
        """One for each wire, or one for all; 0 where the header has none."""
        words = self.header.get(key.lower(), "").replace(",", ".").split()[: self.n_wires or 1]
        return [real(self.records.path.name, key, word) for word in words] or [0.0]

    def gain(self, options: Options) -> tuple[Any, bool]:
        """An inverted input is turned back, so that spikes have their sign at the electrode."""
        gain_uv, calibrated = options.gain(np.resize(self._numbers("ADBitVolts"), self.n_wires or 1) * 1e6)
        return (-gain_uv if self.header.get("inputinverted", "").lower() == "true" else gain_uv), calibrated


def _open(path: Path) -> _File:
    text = head(path, _HEADER_BYTES).rstrip(b"\0").decode("latin-1")
    header = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^[ \t]*-(\w+)[ \t:]*(.*)$", text)}
    record_bytes = whole(path.name, "RecordSize", header.get("recordsize") or 0)
    n_wires = _WIRES_BY_RECORD_SIZE.get(record_bytes, _WIRES.get(path.suffix.lower()))
    if n_wires is None:
        raise SpikekitError(
            f"{path.name} is not an .ncs, .ntt, .nst or .nse file: give those; Cheetah replays an .nrd into them."
        )
    n_samples = whole(path.name, "WaveformLength", header.get("waveformlength") or 32, 1, limits.MAX_SNIPPET_SAMPLES)
    spike = [
        ("us", "<u8"),
        ("entity", "<u4"),
        ("cell", "<u4"),
        ("features", "<u4", 8),
        ("x", "<i2", (n_samples, n_wires)),
    ]
    return _File(
        path.stem, header, n_wires, Records(path, np.dtype(spike) if n_wires else _SIGNAL, _HEADER_BYTES, stamped=True)
    )


def read(path: Path, options: Options) -> Recording | Snippets:
    paths = [p for p in path.iterdir() if p.suffix.lower() in _WIRES and p.name[0] != "."] if path.is_dir() else [path]
    return read_files(paths, options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    """Different electrodes of one folder whose times overlap. Where nothing was recorded, the folder decides."""
    found: list[list[_File]] = []
    for file in sorted(map(_open, paths), key=lambda file: -np.ptp(file.span_us or [0])):
        free = [files for files in found if _has_room(file, files)]
        home = next((files for files in free if any(_overlap([file, other]) for other in files)), None)
        # A quiet tetrode's few spikes need not overlap another's.
        if home is None and free and (not file.span_us or (file.n_wires and "acqentname" in file.header)):
            home = min(free, key=lambda files: abs(np.mean(files[0].span_us or [0]) - np.mean(file.span_us or [0])))
        if home is None:
            found.append(home := [])
        home.append(file)
    return [[file.records.path for file in files] for files in found]


def _has_room(file: _File, files: Sequence[_File]) -> bool:
    return file.records.path.parent == files[0].records.path.parent and all(
        f.electrode != file.electrode for f in files
    )


def _overlap(files: Iterable[_File]) -> bool:
    spans = sorted(filter(None, (file.span_us for file in files)))
    return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    files = []
    in_order = map(_open, sorted(paths, key=lambda path: natural(path.stem)))
    for parts in grouped(in_order, lambda file: file.electrode).values():
        # One electrode's files that follow each other in time are one channel, under the name of the first.
        files += (
            parts
            if _overlap(parts)
            else [replace(f, name=parts[0].name) for f in sorted(parts, key=lambda f: f.span_us)]
        )
    empty = [file.records.path.name for file in files if not len(file.records)]
    if files and len(empty) == len(files) and not any(file.n_wires for file in files):
        raise SpikekitError(f"{listed(empty)}: a header and no samples, so nothing was recorded. Give another file.")
    signals = grouped(
        (file for file in files if not file.n_wires and len(file.records)),
        lambda file: (round(file.stated_hz or 0), file.lowpass_hz < SPIKE_BAND_HZ),
    )
    streams = [
        Stream(
            f"{rate_hz}Hz{'-lowpassed' * (slow and (rate_hz, False) in signals)}",
            len({file.name for file in same}),
            partial(_signals, same, options),
            rate_hz,
            lowpass_hz=max(file.lowpass_hz for file in same),
        )
        for (rate_hz, slow), same in signals.items()
    ]
    spikes = [file for file in files if file.n_wires]
    n_wires = sum({file.name: file.n_wires for file in spikes if len(file.records)}.values())
    if n_wires or (spikes and not streams):
        streams.append(Stream("spikes", n_wires, partial(_spikes, spikes, options)))
    data = choose(streams, options, "The Neuralynx folder")
    if data.segments:
        earliest = min(files, key=lambda file: file.span_us or [math.inf])
        data = dated(data, _opened_at(earliest.records.path), clock_s=data.segments[0].t_start_s)
    return noted(data, f"Nothing was recorded in {listed(empty)}.") if empty else data


def _opened_at(path: Path) -> str | None:
    text = head(path, _HEADER_BYTES).decode("latin-1")
    if match := re.search(r"-TimeCreated\s+(\d{4})/(\d+)/(\d+)\s+(\d+):(\d+):(\d+)", text):
        year, month, day, *time = match.groups()
    elif match := re.search(r"Opened.*?(\d+)/(\d+)/(\d{4}).*?(\d+):(\d+):(\d+)", text):
        month, day, year, *time = match.groups()
    else:
        return None
    return "{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}:{:0>2}".format(year, month, day, *time)


def _signals(files: Sequence[_File], options: Options) -> Recording:
    scans: dict[Any, Any] = {}
    channels = []
    for parts in grouped(files, lambda file: file.name).values():
        names = [file.records.path.name for file in parts]
        channels.append(in_series([_signal(file, options, scans) for file in parts], names))
    return side_by_side(channels)


def _signal(file: _File, options: Options, scans: dict[Any, Any]) -> Recording:
    records, key = file.records, str(file.records.path)
    if len(records) > _LONG_RECORDS:
        # Channels lose data together. Long files that agree at many places share one scan, or opening takes minutes.
        probes = records.at(np.linspace(0, len(records) - 1, 256).astype(np.int64))
        key = str((len(records), probes["us"].tolist(), probes["n"].tolist()))
    if key not in scans:
        stamps_us, counts = records.scan("us", "n")
        whole(records.path.name, "a record's number of valid samples", counts.max(), high=_RECORD_SAMPLES)
        segments = stamped_segments(stamps_us / 1e6, counts, options.rate(file.stated_hz, records.path.name))
        scans[key] = segments, records.reader(["x"], Scale(), counts)
    (segments, reader), (gain_uv, calibrated) = scans[key], file.gain(options)
    recording = continuous(replace(reader, path=records.path, scale=Scale(gain_uv)), segments, [file.name], calibrated)
    return noted(recording, *records.notes)


def _spikes(files: Sequence[_File], options: Options) -> Snippets:
    rates_hz = [options.rate(file.stated_hz, file.records.path.name) for file in files]
    if not np.allclose(rates_hz, rates_hz[0], rtol=1e-3):
        raise SpikekitError(
            f"The spike files differ in rate ({listed(sorted(set(rates_hz)))} Hz): sort them separately."
        )
    cuts, gains = [], [file.gain(options) for file in files]
    for file, (gain_uv, _) in zip(files, gains, strict=True):
        records = file.records.load()
        waveforms_uv = np.multiply(records["x"], gain_uv, dtype=np.float32).transpose(0, 2, 1)
        cuts.append(Cut(file.name, waveforms_uv, records["us"] / 1e6))

    def run(cuts: Sequence[Cut]) -> Snippets:
        stamps_s = np.concatenate([cut.times_s for cut in cuts])
        # The clock counts from when the system was switched on, so its zero is not the start of the recording.
        span_s = (stamps_s.min(), stamps_s.max()) if len(stamps_s) else None
        return assemble(pooled(cuts), rates_hz[0], all(calibrated for _, calibrated in gains), span_s)

    return noted(in_runs(cuts, run), *(note for file in files for note in file.records.notes))
