"""Open Ephys's binary format: each source of TTL edges or text has a folder of arrays, and a clock of its own."""

import logging
from bisect import bisect_left
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.io.markers.lines import Events, Sitting, by_name, merged, pulses
from spikekit.io.parts.build import grouped, natural
from spikekit.io.text import read_json

logger = logging.getLogger(__name__)

_STRUCTURE = "structure.oebin"


def read(sitting: Sitting) -> list[Events]:
    """The clock starts again with each experiment."""
    first = sitting.paths[0]
    experiments: dict[str, Events] = {}
    homes = sorted((path.parent for path in first.rglob(_STRUCTURE)), key=natural) if first.is_dir() else []
    homes = homes or [next(folder for folder in first.parents if (folder / _STRUCTURE).is_file())]
    # Each Record Node has its own folder for one recording, and the pulses may be in another than the spikes.
    for (experiment, _), nodes in grouped(homes, lambda home: (home.parent.name, home.name)).items():
        experiments[experiment] = merged([experiments.get(experiment, {}), _recording(nodes, sitting)])
    return list(experiments.values())


def _recording(nodes: list[Path], sitting: Sitting) -> Events:
    described = {home: read_json(home / _STRUCTURE) for home in nodes}
    streams = [(home, stream) for home in nodes for stream in described[home].get("continuous", ())]
    node, _, name = (sitting.options.stream or "").rpartition("#")
    chosen = [pair for pair in streams if name.startswith(_folder(pair[1]))]
    if not chosen:
        return {}
    home, signal = max(chosen, key=lambda pair: (len(_folder(pair[1])), pair[0].parent.parent.name == node))
    # The spikes' own node comes last, so that it wins where several recorded one source.
    sources = {
        _folder(source): (own / "events" / _folder(source), source)
        for own in sorted(nodes, key=home.__eq__)
        for source in described[own].get("events", ())
        if (own / "events" / _folder(source)).is_dir()
    }
    rate_hz, parts = sitting.options.rate_hz or float(signal["sample_rate"]), []
    for key, (folder, source) in sources.items():
        stream = key.split("/")[0]
        if not len(_numbers(folder)):
            continue
        beside = stream == _folder(signal) or source.get("stream_name", 0) == signal.get("stream_name")
        times_s = _times_s(folder, float(source["sample_rate"]), home / "continuous" / _folder(signal), rate_hz, beside)
        if times_s is None:
            times_s = _numbers(folder) / float(source["sample_rate"])
            if any(stream == _folder(other) for _, other in streams):
                logger.warning(
                    "The events of %s were not synchronised with the spikes, and may drift from them.", stream
                )
        parts.append(_named(folder, "" if stream == _folder(signal) else f"{stream} ", times_s))
    return merged(parts)


def _folder(entry: dict[str, Any]) -> str:
    return str(entry["folder_name"]).replace("\\", "/").strip("/")


def _array(folder: Path, kinds: str, *names: str) -> np.ndarray:
    """The first of these arrays that is there with one of these kinds of type; empty if none is."""
    for path in (folder / f"{name}.npy" for name in names):
        if path.is_file() and (array := np.load(path, mmap_mode="r", allow_pickle=False)).dtype.kind in kinds:
            return array.reshape(-1)
    return np.zeros(0, np.int64)


def _numbers(folder: Path) -> np.ndarray:
    """Before version 0.6, the samples' numbers are called time stamps."""
    return _array(folder, "iu", "sample_numbers", "timestamps")


def _times_s(folder: Path, own_hz: float, signal: Path, rate_hz: float, beside: bool) -> np.ndarray | None:
    """A source's events on the signal's clock; None where nothing ties the two together.

    `beside` says that both count the same samples. Otherwise the tie is the seconds that the GUI gives all streams.
    """
    numbers, clock = _numbers(folder), _numbers(signal)
    if beside and len(clock):
        return numbers / rate_hz
    stamps_s, signal_s = (_array(own, "f", "synchronized_timestamps", "timestamps") for own in (folder, signal))
    if len(stamps_s) != len(numbers) or len(signal_s) < 2 or min(stamps_s[0], signal_s[0]) < 0:
        return None
    if len(clock) and _only_counts(stamps_s, numbers, own_hz) and _only_counts(signal_s, clock, rate_hz):
        return None
    # NumPy's own search would load all of an array that is on disk.
    last = min(len(signal_s), len(clock) or len(signal_s)) - 1
    at = np.array([bisect_left(signal_s, stamp_s, hi=last) for stamp_s in stamps_s])
    return (clock[at] if len(clock) else at) / rate_hz + stamps_s - signal_s[at]


def _only_counts(stamps_s: np.ndarray, numbers: np.ndarray, rate_hz: float) -> bool:
    """Whether these seconds are no more than the stream's own count, as on the main stream or without a sync line."""
    return bool(np.abs(stamps_s[[0, -1]] * rate_hz - numbers[[0, -1]]).max() < 0.5)


def _named(folder: Path, prefix: str, times_s: np.ndarray) -> Events:
    if len(texts := _array(folder, "S", "text")):
        return by_name((text.decode("utf-8", "replace") for text in texts[: len(times_s)]), times_s)
    # A state is the number of a line, negative where it falls.
    states = np.array(_array(folder, "i", "states", "channel_states")[: len(times_s)])
    found: Events = {}
    for line in np.unique(np.abs(states)).tolist():
        own = np.flatnonzero(np.abs(states) == line)
        found |= pulses(f"{prefix}TTL {line}", times_s[own], states[own] > 0)
    return found
