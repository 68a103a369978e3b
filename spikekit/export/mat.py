"""A MATLAB file with a struct for each unit. Numbers are doubles, lists are columns, and indexes count from 1."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat, whosmat

from spikekit._version import __version__
from spikekit.core.clock import segment_of, to_seconds
from spikekit.core.files import signed
from spikekit.core.packing import DAMAGE
from spikekit.core.result import Sorting
from spikekit.core.unit import Unit
from spikekit.export.layout import SIGNATURE, mean_waveform

FORMAT_VERSION = 1


def write(sorting: Sorting, path: Path) -> None:
    rows = [_fields(sorting, row) for row in sorting.units]
    units = np.empty(len(rows), [(name, object) for name in rows[0]] if rows else float)
    for place, row in enumerate(rows):
        units[place] = tuple(row.values())
    variables = {
        "about": f"{SIGNATURE} {__version__}",
        "format_version": float(FORMAT_VERSION),
        "rate_hz": float(sorting.rate_hz or np.nan),
        "amplitude_unit": "uV" if sorting.calibrated else "counts",
        "files": np.array(sorting.source.paths, object),
        "edits": np.array(sorting.edits, object),
        "units": units,
    }
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column")


def is_export(path: Path) -> bool:
    """Ours, with nothing appended. A file that MATLAB saved again is compressed, which hides the signature."""
    with suppress(*DAMAGE), path.open("rb") as file:
        return signed(SIGNATURE)(path) and whosmat(file)[-1][0] == "units"
    return False


def _fields(sorting: Sorting, row: Unit) -> dict[str, Any]:
    group = sorting.groups[row.group]
    own = np.flatnonzero(group.spikes.clusters == row.unit)
    channels, mean_uv = mean_waveform(sorting, row.unit)
    fields: dict[str, Any] = {
        name: value if isinstance(value, str) else float(value) for name, value in asdict(row).items()
    }
    fields["group"] = group.name
    if sorting.has_times:
        samples, files = group.spikes.times[own], np.array([segment.file for segment in sorting.segments])
        fields["times_s"] = to_seconds(samples, sorting.segments)
        fields["samples"] = samples + 1.0
        fields["file"] = files[segment_of(samples, sorting.segments)] + 1.0
    if sorting.precut:
        fields["rows"] = own + 1.0
    fields["amplitudes_uv"] = group.spikes.amplitudes_uv[own].astype(float)
    fields["waveform_uv"] = mean_uv.T.astype(float)
    fields["waveform_channels"] = np.array([group.channel_names[channel] for channel in channels], object)
    return fields
