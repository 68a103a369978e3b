"""NWB 2. Neo has no raw reader for it, so its series are read lazily with h5py, which needs no extra."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, groups_by_label, natural, noted
from spikekit.io.parts.containers import held
from spikekit.io.parts.delays import aligned
from spikekit.io.parts.headers import damaged, real
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import Hdf5Reader, Scale
from spikekit.io.parts.stamps import timed_segments
from spikekit.io.parts.wild import mended_cuts
from spikekit.io.probes import stated_positions
from spikekit.io.streams import Stream, choose

_MOST_VOLTS_PER_COUNT = 1e-3
# The standard's columns, then those of the Allen Institute. x, y and z are places in the brain, not on the probe.
_POSITIONS = (("rel_x", "rel_y", "rel_z"), ("probe_horizontal_position", "probe_vertical_position"))
_SHANKS = ("shank_ids", "shank_id", "shank", "probe_shank")


def read(path: Path, options: Options) -> Recording | Snippets:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        streams, spikes = [], []
        for name in sorted(names, key=natural):
            series = file[name]
            kind = _text(series.attrs.get("neurodata_type", ""))
            if kind in ("ElectricalSeries", "SpikeEventSeries"):
                _check(series, path.name)
            if kind == "SpikeEventSeries":
                spikes.append(series)
            elif kind == "ElectricalSeries" and series["data"].ndim <= 2 and len(series["data"]) > 1:
                open_ = partial(_signals, path, series, options)
                streams.append(Stream(name, (*series["data"].shape, 1)[1], open_, _stated_hz(series)))
        if spikes:
            streams.append(
                Stream("spikes", sum(len(s["electrodes"]) for s in spikes), partial(_spikes, spikes, options))
            )
        return _dated(choose(streams, options, path.name), file)


def _check(series: Any, name: str) -> None:
    for key in ("data", "starting_time" if "starting_time" in series else "timestamps"):
        if key not in series:
            raise damaged(name, f"{series.name}/{key}", None, "in every series")
    for item in series.values():
        if isinstance(item, h5py.Dataset):
            held(item)


def _dated(data: Recording | Snippets, file: Any) -> Recording | Snippets:
    try:
        start = datetime.fromisoformat(_text(file["session_start_time"][()]))
        zero = file["timestamps_reference_time"][()] if "timestamps_reference_time" in file else start.isoformat()
        return dated(data, start, clock_s=(start - datetime.fromisoformat(_text(zero))).total_seconds())
    except (KeyError, TypeError, ValueError):
        return data


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _stated_hz(series: Any) -> float:
    if "starting_time" in series:
        return real(series.name, "the rate", series["starting_time"].attrs.get("rate"))
    return round(float(1 / np.median(np.diff(series["timestamps"][:4096]))), 3)


def _gain(series: Any, options: Options) -> tuple[Any, bool]:
    each = series["channel_conversion"][()] if "channel_conversion" in series else 1.0
    common = float(series["data"].attrs.get("conversion", 1.0))
    if common < _MOST_VOLTS_PER_COUNT and np.isclose(each, common, rtol=1e-3, atol=0).any():
        common = 1.0  # Open Ephys's plug-in writes the whole gain in both places
    return options.gain(1e6 * common * each)


def _signals(path: Path, series: Any, options: Options) -> Recording:
    data, rate_hz = series["data"], options.rate(_stated_hz(series), path.name)
    n_channels = (*data.shape, 1)[1]
    limits.check_channels(n_channels, f"{series.name}, whose first axis must be time,")
    if "starting_time" in series:
        segments = [Segment(len(data), float(series["starting_time"][()]), rate_hz)]
    elif len(series["timestamps"]) != len(data):
        raise damaged(path.name, f"the length of {series.name}/timestamps", len(series["timestamps"]), "that of data")
    else:
        segments = timed_segments(series["timestamps"], rate_hz)
    table, rows = series.file[series["electrodes"].attrs["table"]], series["electrodes"][()]

    def column(name: str) -> np.ndarray:
        return held(table[name])[()][rows] if name in table and len(rows) == n_channels else np.zeros(0)

    gain_uv, calibrated = _gain(series, options)
    groups = groups_by_label(map(_text, column("group_name")))
    if len(groups) == 1:
        groups = next((own for name in _SHANKS if len(own := groups_by_label(map(_text, column(name)))) > 1), groups)
    axes: list[np.ndarray] = []
    for names in _POSITIONS:
        axes = axes or [a for a in map(column, names) if len(a) and a.dtype.kind in "iuf" and not np.isnan(a).all()]
    recording = continuous(
        Hdf5Reader(path, data.name, 0, Scale(gain_uv, 1e6 * float(data.attrs.get("offset", 0.0)))),
        segments,
        [*map(_text, column("channel_name"))] or column("id").tolist() or range(n_channels),
        calibrated,
        groups=groups if len(groups) > 1 else None,  # converters put all wires in one group by default
        positions_um=stated_positions(np.transpose(axes) if len(axes) > 1 else None, groups),
    )
    # NeuroConv copies this column from a Neuropixels recording. It holds for the samples as they were acquired.
    return aligned(recording, column("inter_sample_shift")) if series.name.startswith("/acquisition/") else recording


def _spikes(all_series: Sequence[Any], options: Options) -> Snippets:
    limits.check_loaded(sum(series["data"].nbytes for series in all_series), "the pre-cut spikes")
    cuts = []
    for series in all_series:
        counts = series["data"][()]
        counts = counts[:, None] if counts.ndim == 2 else counts
        cuts.append(Cut(series.name.rsplit("/", 1)[-1], counts, series["timestamps"][()], _gain(series, options)[0]))
    cuts, wild = mended_cuts(cuts)
    return noted(assemble(cuts, options.rate(None, "the waveforms of a SpikeEventSeries"), calibrated=True), *wild)
