"""Open Ephys's legacy format: TTL edges in .events files, and text in messages.events."""

import re
from pathlib import Path

import numpy as np
from neo.rawio.openephysrawio import HEADER_SIZE, events_dtype, read_file_header

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.markers.lines import Events, Sitting, by_name, merged, pulses
from spikekit.io.parts.build import grouped
from spikekit.io.parts.readers import head
from spikekit.io.parts.records import Records

_TTL = 3
_EVENTS_NAME = re.compile(r"(?P<source>.*?)(_(?P<experiment>\d+))?")
_LATER_SIGNAL = re.compile(r"\D\d+_(\d+)$")  # 100_CH1_2 is of the second experiment
_CLOCK_NOTE = re.compile(r"software time|start time", re.IGNORECASE)


def read(sitting: Sitting) -> list[Events]:
    """The clock starts again with each experiment."""
    first = sitting.paths[0]
    if first.suffix == ".events":
        return [_messages(first, sitting) if _source(first) == "messages" else _lines(first, "", sitting)]
    files = sorted((first if first.is_dir() else first.parent).glob("[!.]*.events"), key=_experiment)
    if first.suffix in (".continuous", ".spikes"):
        named = {int(match[1]) if (match := _LATER_SIGNAL.search(path.stem)) else 1 for path in sitting.paths}
        files = [path for path in files if _experiment(path) in named]
    found = []
    for same in grouped(files, _experiment).values():
        streams = [path for path in same if _source(path) != "messages"]
        parts = [_lines(path, f"{_source(path)} " * (len(streams) > 1), sitting) for path in streams]
        found.append(merged([*parts, *(_messages(path, sitting) for path in same if path not in streams)]))
    return found


def _source(path: Path) -> str:
    return _parts(path)["source"]


def _experiment(path: Path) -> int:
    return int(_parts(path)["experiment"] or 1)


def _parts(path: Path) -> re.Match[str]:
    match = _EVENTS_NAME.fullmatch(path.stem)
    assert match is not None
    return match


def _rate_hz(path: Path, sitting: Sitting) -> float:
    """Since version 0.6 a file of events states no rate, and its stream's signals do."""
    signals = sorted(p for p in path.parent.glob("[!.]*") if p.suffix in (".continuous", ".spikes"))
    own = [signal for signal in signals if signal.name.startswith(f"{_source(path)}_")]
    for file in [*own[:1], *[path] * (_source(path) != "messages"), *signals[:1]]:
        if stated_hz := read_file_header(file).get("sampleRate"):
            return sitting.options.rate_hz or float(stated_hz)
    if sitting.options.rate_hz is None:
        raise SpikekitError(f"{path.name} states no sampling rate: keep it beside its signals, or give rate_hz=.")
    return sitting.options.rate_hz


def _lines(path: Path, prefix: str, sitting: Sitting) -> Events:
    records = Records(path, np.dtype(events_dtype), HEADER_SIZE).load()
    found: Events = {}
    for line in np.unique(records["chan_id"][records["event_type"] == _TTL]).tolist():
        own = records[(records["event_type"] == _TTL) & (records["chan_id"] == line)]
        found |= pulses(f"{prefix}TTL {line + 1}", own["timestamp"] / _rate_hz(path, sitting), own["event_id"] > 0)
    return found


def _messages(path: Path, sitting: Sitting) -> Events:
    text = (
        head(path, min(path.stat().st_size, limits.MAX_TEXT_BYTES)).replace(b"\0", b"").decode("utf-8", "replace")
    )  # old lines end in a 0
    rows = [row for row in re.findall(r"(?m)^(\d+),? (.*)$", text) if not _CLOCK_NOTE.search(row[1])]
    if not rows:
        return {}
    samples = np.array([int(sample) for sample, _ in rows])
    return by_name((words for _, words in rows), samples / _rate_hz(path, sitting))
