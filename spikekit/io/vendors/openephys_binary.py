"""Open Ephys's binary format: in each recording's folder, structure.oebin describes a continuous.dat for each stream.

Neo needs the folders' first names, closes up gaps, and takes the channels of all experiments from the first.
"""

import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import continuous, dated, grouped, natural, noted
from spikekit.io.parts.containers import npy_header
from spikekit.io.parts.headers import Header
from spikekit.io.parts.readers import ChosenReader, FlatReader, Scale, head
from spikekit.io.parts.records import Records, truncation_note
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.streams import Stream, choose, is_auxiliary
from spikekit.io.text import read_json
from spikekit.io.vendors import neuropixels
from spikekit.io.vendors.openephys_probes import wired_probe

_STRUCTURE = "structure.oebin"
_PROBE_PLUGINS = re.compile(r"neuropix|onebox|onix", re.IGNORECASE)


class _Part(NamedTuple):
    """Channels of one kind in one continuous.dat. `folder` is the recording's, and `stream` its entry there."""

    name: str
    folder: Path
    path: Path
    stream: dict[str, Any]
    channels: list[int]
    auxiliary: bool


def _home(path: Path) -> Path:
    return next((folder for folder in path.parents if (folder / _STRUCTURE).is_file()), path.parent)


def read(path: Path, options: Options) -> Recording | Snippets:
    if not path.is_dir():
        return read_files([path], options)
    return read_files(sorted(path.rglob(_STRUCTURE), key=natural), options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, _home).values())


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    """A continuous.dat is its own stream, and a structure.oebin all of its recording's."""
    parts = []
    for folder, named in grouped(paths, _home).items():
        chosen = [path for path in named if path.suffix == ".dat"]
        parts += [part for part in _parts(folder) if not chosen or part.path in chosen]
    streams = [
        Stream(name, len(same[0].channels), partial(_recordings, same, options), _rate(same[0]), same[0].auxiliary)
        for name, same in grouped(parts, lambda part: part.name).items()
    ]
    return choose(streams, options, "The Open Ephys recording")


def _rate(part: _Part) -> float:
    return Header(_STRUCTURE, part.stream).real("sample_rate")


def _parts(folder: Path) -> list[_Part]:
    node = "".join(f"{above.name}#" for above in folder.parents[1:2] if above.name.startswith("Record"))
    parts = []
    for stream in Header(_STRUCTURE, read_json(folder / _STRUCTURE)).entries("continuous", []):
        own = stream.text("folder_name").replace("\\", "/").strip("/")
        path = folder / "continuous" / own / "continuous.dat"
        if os.path.isfile(path) and path.stat().st_size:  # noqa: PTH113 (Path.is_file raises on a long name)
            # Labs delete the streams that they don't need.
            names = [channel.text("channel_name") for channel in stream.entries("channels")]
            kinds = grouped(range(len(names)), [_kind(name) for name in names].__getitem__)
            for kind, channels in kinds.items():
                name = node + own + kind * (len(kinds) > 1)
                parts.append(_Part(name, folder, path, dict(stream.fields), channels, bool(kind) or is_auxiliary(own)))
    return parts


def _kind(channel: str) -> str:
    """How the name of a channel's stream ends; nothing for an electrode."""
    return "SYNC" if "SYNC" in channel else "_ADC" if "ADC" in channel else " auxiliary" * is_auxiliary(channel)


def _recordings(parts: Sequence[_Part], options: Options) -> Recording:
    names = [f"{part.folder.parent.name}/{part.folder.name}" for part in parts]
    return in_series([_signals(part, options) for part in parts], names)


def _signals(part: _Part, options: Options) -> Recording:
    described, rate_hz = Header(_STRUCTURE, part.stream).entries("channels"), options.rate(_rate(part), _STRUCTURE)
    limits.check_channels(len(described), _STRUCTURE)
    if part.stream.get("num_channels", len(described)) != len(described):
        raise SpikekitError(f"num_channels is not the number of channels in {part.folder / _STRUCTURE}: mend it.")
    units = [c.text("units", "V" if "ADC" in c.text("channel_name") else "uV") for c in described]
    gains_uv = np.array([c.real("bit_volts") * microvolts_in(unit) for c, unit in zip(described, units, strict=True)])
    gain_uv, calibrated = options.gain(np.where(np.isin(range(len(described)), part.channels), gains_uv, 1.0))
    n_samples, extra = divmod(part.path.stat().st_size, 2 * len(described))
    flat = FlatReader(part.path, np.dtype("<i2"), n_samples, len(described), Scale(gain_uv))
    segments, names = (
        _segments(part.path, n_samples, rate_hz),
        [described[c].text("channel_name") for c in part.channels],
    )
    recording = continuous(ChosenReader(flat, part.channels), segments, names, calibrated)
    recording = noted(recording, *[truncation_note(part.path)] * bool(extra))
    recording = dated(recording, _start(part.folder), clock_s=segments[0].t_start_s)
    if part.auxiliary or not _PROBE_PLUGINS.search(f"{part.name} {part.stream.get('source_processor_name')}"):
        return recording
    spike_band = "LFP" not in f"{part.path.parent.name} {names[0]}"
    describe = partial(wired_probe, _settings(part.folder), Header(_STRUCTURE, part.stream), names)
    return neuropixels.from_catalogue(recording, describe, align=spike_band)


def _segments(path: Path, n_samples: int, rate_hz: float) -> list[Segment]:
    """Before version 0.6, the samples' numbers are called time stamps."""
    for name in ("sample_numbers.npy", "timestamps.npy"):
        if (numbers := path.with_name(name)).is_file():
            _, _, dtype, offset = npy_header(numbers)
            if dtype.kind == "i":
                counter = Records(numbers, np.dtype([("n", dtype)]), offset).reader(["n"], Scale())
                return counted_segments(counter, n_samples, rate_hz)
    return [Segment(n_samples, 0.0, rate_hz)]


def _settings(folder: Path) -> Path:
    """Each experiment's settings lie beside it, numbered from the second on. A moved recording may hold its own."""
    number = folder.parent.name.removeprefix("experiment")
    name = f"settings_{number}.xml" if number.isdigit() and number != "1" else "settings.xml"
    places = (folder.parent.parent / name, folder / "settings.xml")
    return next(filter(Path.is_file, places), places[0])


def _start(folder: Path) -> datetime | str | None:
    if (messages := folder / "sync_messages.txt").is_file() and (
        match := re.search(rb"Jan 1st 1970 UTC\): (\d{13})\b", head(messages, 4096))
    ):
        return datetime.fromtimestamp(int(match[1]) / 1000, UTC)
    settings = _settings(folder)
    match = re.search(rb"<DATE>(.*?)</DATE>", head(settings, 4096)) if settings.is_file() else None
    return match[1].decode("latin-1") if match else None
