"""An NWB file with a units table and the electrodes that it refers to."""

import io
import json
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pynwb import NWBHDF5IO, NWBFile
from pynwb.file import Subject
from pynwb.misc import Units

from spikekit._version import __version__
from spikekit.core.clock import Segment, end_to_end, segment_edges, to_seconds
from spikekit.core.files import recorded
from spikekit.core.recording import Source
from spikekit.core.result import Sorting
from spikekit.export.layout import centred, half_window, mean_waveform, wires_of_groups
from spikekit.export.subject import UNKNOWN_REGION, regions, subject_fields
from spikekit.export.tables import file_names

_SORTED_BY = "Sorted by spikekit"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNIX_TIMES_S = (1e9, 4e9)  # 2001 to 2096: no clock that starts with the amplifier runs that long
_OWN_COLUMNS = (
    "spike_times",
    "obs_intervals",
    "electrodes",
    "electrode_group",
    "waveform_mean",
    "waveform_mean_counts",
)
_COLUMNS = {
    "label": "single (one cell), multi (a mixture, or part of a cell) or noise",
    "reason": "why the unit has its label",
    "predicted_accuracy": "hits / (hits + misses + false spikes), predicted without ground truth",
    "n_spikes": "the number of spikes",
    "channel": "the wire on which the unit is largest",
    "peak_uv": "the extremum of the mean waveform, in microvolts; in counts if the recording had no gain",
    "amplitude_uv": "that extremum without its sign",
    "snr": "that size over the noise SD of its wire",
    "rate_hz": "the mean firing rate",
    "isi_violations": "the share of intervals within the refractory period",
    "isi_violations_ratio": "the rate of those intervals relative to a random train's",
    "isolation_distance": "the squared Mahalanobis distance that holds as many other spikes as the unit has",
    "l_ratio": "the chi-squared tail probabilities of all other spikes, summed, per spike of the unit",
    "presence_ratio": "the share of time bins that hold a spike",
    "amplitude_cutoff": "the share of spikes missing from the low end of the amplitude histogram",
    "trough_to_peak_ms": "the time from the extremum of the filtered mean waveform to the opposite peak after it",
    "half_width_ms": "the width of that extremum at half its size",
    "burst_index": "the share of spikes that have another within 6 ms",
    "missed_share": "the estimated share of the cell's spikes that were too small to be detected",
}


def write(
    sorting: Sorting,
    path: Path,
    session_start: datetime | None = None,
    subject: str | Mapping[str, Any] | None = None,
    brain_region: str | Mapping[Any, str] | None = None,
) -> None:
    animal, places = subject_fields(sorting, subject), regions(sorting, brain_region)
    start, clock_zero = _dates(sorting.source, sorting.segments[0].t_start_s, session_start)
    file = NWBFile(
        session_description="Sorted spikes."
        + " The date is not known: session_start_time is a placeholder." * (start is _EPOCH),
        identifier=str(uuid.uuid4()),
        session_start_time=start,
        timestamps_reference_time=clock_zero,
        subject=Subject(**animal) if animal else None,
        notes=json.dumps({"source": sorting.source.paths, "parameters": asdict(sorting.parameters)}),
    )
    device = file.create_device(name="device", description=f"The source of the {sorting.source.format} data")
    homes = [
        file.create_electrode_group(
            name, description=group.name, location=", ".join(dict.fromkeys(own)) or UNKNOWN_REGION, device=device
        )
        for name, group, own in zip(_group_names(sorting), sorting.groups, places, strict=True)
    ]
    if any(group.channel_names for group in sorting.groups):
        file.add_electrode_column("channel_name", "the wire's name in the recording")
    placed = all(len(group.positions_um) == len(group.channel_names) for group in sorting.groups)
    for group, home, own in zip(sorting.groups, homes, places, strict=True):
        for place, name in enumerate(group.channel_names):
            where = dict(zip(("rel_x", "rel_y"), group.positions_um[place].tolist(), strict=True)) if placed else {}
            file.add_electrode(group=home, location=own[place], channel_name=name, **where)

    file.units = Units(
        name="units",
        description=f"{_SORTED_BY} {__version__}",
        electrode_table=file.electrodes,
        waveform_rate=float(sorting.rate_hz or 0),
        resolution=1 / (sorting.rate_hz or 1),
    )
    if sorting.units:
        _add_units(sorting, file.units, homes)
    else:  # readers expect the column, and an empty list has no type
        file.units.add_column("spike_times", "the spike times of each unit", data=np.zeros(0), index=True)
    memory = io.BytesIO()  # HDF5 crashes the process when a disk fills up
    with h5py.File(memory, "w") as image, NWBHDF5IO(file=image, mode="w") as writer:
        writer.write(file)
    path.write_bytes(memory.getbuffer())


def _group_names(sorting: Sorting) -> list[str]:
    """Their own, but for what HDF5 does not take, and the name of the table that lies beside them."""
    names = ["electrodes-" if group.name == "electrodes" else group.name for group in sorting.groups]
    usable = len(set(names)) == len(names) and all(name.strip(".") and not {*name} & {*"/\\:"} for name in names)
    return names if usable else file_names(names)


def is_export(path: Path) -> bool:
    """Our units and nothing else: no data was added to them since."""
    with suppress(OSError, KeyError), h5py.File(path, "r") as file:
        added = any(len(file.get(name, ())) for name in ("acquisition", "analysis", "intervals", "processing"))
        if recorded(path.parent, path.name) is None:  # early exports had no subject, and only these columns
            columns = set(file["units"].attrs["colnames"]) - {*_COLUMNS, *_OWN_COLUMNS}
            added = added or bool(columns) or "general/subject" in file
        return _SORTED_BY in str(file["units"].attrs["description"]) and not added
    return False


def _dates(source: Source, first_s: float, given: datetime | None) -> tuple[datetime, datetime]:
    """When the session began, and when the file's clock read zero."""
    unix = _UNIX_TIMES_S[0] < first_s < _UNIX_TIMES_S[1]
    if stated := given or (source.start_date and datetime.fromisoformat(source.start_date)):
        start = stated.astimezone(stated.tzinfo)
        return start, _EPOCH if unix else start - timedelta(seconds=0 if given else source.start_clock_s)
    return datetime.fromtimestamp(first_s, UTC) if unix else _EPOCH, _EPOCH


def _searched_s(skipped: np.ndarray, clock: tuple[Segment, ...]) -> np.ndarray:
    """The start and end of each stretch that lies in one segment and was not skipped, (n, 2)."""
    cuts = np.union1d(segment_edges(clock), skipped)
    searched = np.searchsorted(skipped.ravel(), cuts[:-1], side="right") % 2 == 0
    starts, stops = cuts[:-1][searched], cuts[1:][searched]
    return np.column_stack([to_seconds(starts, clock), to_seconds(stops - 1, clock) + 1 / clock[0].rate_hz])


def _add_units(sorting: Sorting, table: Units, homes: list) -> None:
    for name, description in _COLUMNS.items():
        table.add_column(name, description)
    # NWB fixes waveform_mean in volts, which counts cannot be turned into.
    waveform_column, scale = ("waveform_mean", 1e-6) if sorting.calibrated else ("waveform_mean_counts", 1.0)
    if not sorting.calibrated:
        table.add_column(waveform_column, "the mean waveform in the recording's own counts")
    clock, wires = end_to_end(sorting.segments, sorting.source.clock_offsets_s), wires_of_groups(sorting)
    width = max(group.spikes.waveforms_uv.shape[1] for group in sorting.groups)
    observed_s = [_searched_s(group.skipped, clock) for group in sorting.groups]
    for row in sorting.units:
        spikes, (channels, mean_uv) = sorting.groups[row.group].spikes, mean_waveform(sorting, row.unit)
        own = wires[row.group][channels]
        waveform = np.full((2 * half_window(sorting), width), np.nan, np.float32)
        waveform[:, : len(own)] = scale * centred(sorting, spikes, mean_uv)
        table.add_unit(
            id=row.unit,
            spike_times=to_seconds(spikes.times[spikes.clusters == row.unit], clock),
            obs_intervals=observed_s[row.group],
            electrodes=own.tolist(),
            electrode_group=homes[row.group],
            **{waveform_column: waveform},
            **{name: getattr(row, name) for name in _COLUMNS},
        )
