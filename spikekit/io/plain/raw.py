"""Raw binary, alone or in a synthetic recording's folder with its `meta.json`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment, segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import SnippetGroup, Snippets
from spikekit.io.groups import named_groups
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.arrays import one_segment
from spikekit.io.parts.build import noted
from spikekit.io.parts.containers import load_npz
from spikekit.io.parts.headers import damaged, whole
from spikekit.io.parts.readers import FlatReader, Scale
from spikekit.io.text import read_json

FORMAT_VERSION = 1
CUT_FILE = "cut.npz"
DAY_FILE = re.compile(r"day(\d)\.raw")
_META_KEYS = {"rate_hz": "sampling_rate", "n_channels": "n_channels", "dtype": "dtype", "gain_uv": "gain_uv"}


def read_raw(path: Path, options: Options) -> Recording:
    """Interleaved samples with no header."""
    if options.rate_hz is None or options.n_channels is None:
        lacking = {"rate_hz": "sampling rate", "n_channels": "channel count"}
        lacking = {key: word for key, word in lacking.items() if getattr(options, key) is None}
        raise SpikekitError(
            f"{path.name} is raw binary, which does not state its {' or '.join(lacking.values())}: "
            f"give {' and '.join(FLAGS[key] for key in lacking)}, and {FLAGS['dtype']} unless it is int16."
        )
    dtype, size = np.dtype(options.dtype or "int16"), path.stat().st_size
    n_samples, extra = divmod(size, options.n_channels * dtype.itemsize)
    if extra:
        raise SpikekitError(
            f"The size of {path.name}, {size:,} bytes, does not fit {options.n_channels} channels of {dtype}: check "
            f"{FLAGS['n_channels']} and {FLAGS['dtype']}; if they are right it is truncated, so copy it again."
        )
    gain_uv, calibrated = options.gain()
    reader = FlatReader(path, dtype, n_samples, options.n_channels, Scale(gain_uv))
    recording = one_segment(reader, (n_samples, options.n_channels), options.rate_hz, calibrated)
    return recording if options.dtype else noted(recording, "No sample type was given: read as int16.")


def read_synthetic(path: Path, options: Options) -> Recording | Snippets:
    """A folder with `recording.raw` and `meta.json`, either of those files, or the file of one of its days."""
    folder = path if path.is_dir() else path.parent
    meta_path = folder / "meta.json"
    meta = read_json(meta_path)
    if not isinstance(meta, dict):
        raise SpikekitError(f"{meta_path} is not a JSON object: give it the keys {', '.join(_META_KEYS.values())}.")
    if (version := meta.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise SpikekitError(
            f"{meta_path} has format version {version!r}, and this spikekit reads up to {FORMAT_VERSION}: upgrade it."
        )
    keywords: dict[str, Any] = {option: meta.get(key) for option, key in _META_KEYS.items()}
    try:
        stated = Options(**keywords | options.given())
    except SpikekitError as error:
        raise SpikekitError(f"{meta_path} holds a bad value for {error}") from None
    day = DAY_FILE.fullmatch(path.name) if path.is_file() else None
    recording = read_raw(path if day else folder / "recording.raw", stated)
    if not isinstance(counts := meta.get("day_samples", []), list):
        raise damaged(meta_path.name, "day_samples", counts, "a list")
    if not isinstance(meta.get("groups") or [], list | dict):
        raise damaged(meta_path.name, "groups", meta["groups"], "a list")
    rate_hz, counts = recording.rate_hz, [whole(meta_path.name, "day_samples", count) for count in counts]
    days = tuple(Segment(count, sum(counts[:i]) / rate_hz, rate_hz, i) for i, count in enumerate(counts))
    recording = replace(
        recording,
        segments=days if not day and sum(counts) == recording.n_samples else recording.segments,
        groups=named_groups(meta["groups"], recording.channel_names) if meta.get("groups") else None,
        positions_um=_positions(meta.get("channel_positions_um"), recording.n_channels, meta_path),
    )
    if options.snippets and (folder / CUT_FILE).is_file():
        return _cut_spikes(folder / CUT_FILE, recording, int(segment_edges(days)[int(day[1])]) if day else 0)
    return recording


def _cut_spikes(path: Path, recording: Recording, first: int) -> Snippets:
    """The pre-cut spikes of a recording that begins at sample `first` of its folder."""
    arrays = load_npz(path)
    waveforms_uv, times, homes = arrays["waveforms_uv"], arrays["samples"] - first, arrays["groups"]
    groups, wiring = [], recording.groups or {"0": tuple(range(recording.n_channels))}
    for index, (name, wires) in enumerate(wiring.items()):
        own = (homes == index) & (times >= 0) & (times < recording.n_samples)
        names = tuple(recording.channel_names[wire] for wire in wires)
        groups.append(SnippetGroup(name, names, np.ascontiguousarray(waveforms_uv[own], np.float32), times[own]))
    return Snippets(tuple(groups), recording.rate_hz, recording.segments, recording.source)


def _positions(stated: list | None, n_channels: int, path: Path) -> np.ndarray | None:
    if stated is None:
        return None
    try:
        positions_um = np.array(stated, np.float64)
    except (OverflowError, TypeError, ValueError):
        raise damaged(path.name, "channel_positions_um", stated, "rows of numbers") from None
    if positions_um.ndim != 2 or len(positions_um) != n_channels:
        raise SpikekitError(f"channel_positions_um in {path} does not fit {n_channels} channels: give one row to each.")
    return positions_um if positions_um.shape[1] > 1 and np.isfinite(positions_um).all() else None
