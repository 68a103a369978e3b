"""Other sorters' probe files: Kilosort's chanMap.mat and JSON, tables such as geom.csv, and .prb."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.literals import read_assignments
from spikekit.io.parts.containers import check_shape, npy_header, refuse_objects
from spikekit.io.parts.headers import explained
from spikekit.io.plain.variables import mat_arrays
from spikekit.io.tables import read_table, unit_in
from spikekit.io.text import read_json

Probe = dict[str, Any]
"""With probeinterface's keys. A site that is not connected is wired to channel -1."""

MICROMETRES = {"um": 1.0, "µm": 1.0, "μm": 1.0, "mm": 1e3, "m": 1e6}
_AXIS = re.compile(r"(?:rel|pos|position)?_?([xyz])(?:c|coords?|_?pos|_?position)?(?:[\W_]+\w*\W*)?", re.IGNORECASE)
_TABLES = (".csv", ".tsv", ".txt")


def read_probe_file(path: Path) -> Any:
    """What a probe file says, as probeinterface would hold it."""
    if not path.is_file():
        raise SpikekitError(f"{path} cannot be read (there is no such file): check the path.")
    suffix = path.suffix.lower()
    with explained(path.name, "a probe"):
        if suffix in _TABLES:
            return _from_table(path)
        if reader := {".mat": _from_mat, ".prb": _from_prb, ".npy": _from_npy}.get(suffix):
            return reader(path)
        content = read_json(path)
        return from_kilosort(content, path.name) if is_kilosort(content) else content


def is_kilosort(content: Any) -> bool:
    return isinstance(content, Mapping) and "chanMap" in content


def from_kilosort(fields: Mapping[str, Any], name: str, first: int = 0) -> Probe:
    """Entry i of each field is one site, and chanMap is its channel, counted from `first`."""
    channels = _vector(fields, name, None, "chanMap") - first
    n_sites = len(channels)
    connected = _vector(fields, name, n_sites, "connected", default=1) != 0
    shanks = _vector(fields, name, n_sites, "kcoords", "shankInd", default=0)
    if not np.all((channels[connected] >= 0) & (channels[connected] % 1 == 0)):
        raise SpikekitError(f"chanMap in {name} has a value that is no channel: give whole numbers from {first}.")
    return {
        "contact_positions": np.c_[
            _vector(fields, name, n_sites, "xc", "xcoords"), _vector(fields, name, n_sites, "yc", "ycoords")
        ],
        "device_channel_indices": np.where(connected, channels, -1),
        "shank_ids": [f"{shank:g}" for shank in shanks],
    }


def _vector(fields: Mapping[str, Any], name: str, n_sites: int | None, *keys: str, default: Any = None) -> np.ndarray:
    key = next((key for key in keys if fields.get(key) is not None), None)
    if key is None and default is None:
        raise SpikekitError(f"{name} has no {' or '.join(keys)}: give a channel map as Kilosort saves it.")
    try:
        values = np.asarray(fields[key] if key else [], np.float64).ravel()
    except (OverflowError, TypeError, ValueError):
        raise SpikekitError(f"{key} in {name} is not a list of numbers: give one for each site.") from None
    limits.check_channels(len(values), name)
    if not len(values) and default is not None:
        return np.full(n_sites or 0, default)
    if n_sites not in (None, len(values)):
        raise SpikekitError(f"{key} in {name} has {len(values)} values, and chanMap {n_sites}: give one for each site.")
    return values


def _from_mat(path: Path) -> Probe:
    with mat_arrays(path, logical=True) as variables:
        small = {key: np.asarray(value) for key, value in variables.items() if value.size <= limits.MAX_CHANNELS}
    fields = {key.rpartition(".")[2]: small[key] for key in sorted(small, key=lambda key: -key.count("."))}
    if "chanMap" not in fields and "chanMap0ind" in fields:
        return from_kilosort(fields | {"chanMap": fields["chanMap0ind"]}, path.name)
    # MATLAB counts from 1. A map that has a channel 0 was written by something else.
    return from_kilosort(fields, path.name, first=int(np.all(fields.get("chanMap", 1))))


def _from_npy(path: Path) -> np.ndarray:
    shape, _, dtype, offset = npy_header(path)
    refuse_objects(path.name, dtype)
    check_shape(path.name, shape, dtype.itemsize, path.stat().st_size - offset)
    limits.check_channels(max(shape, default=0), path.name)
    return np.load(path, allow_pickle=False)


def _from_table(path: Path) -> Probe:
    """A row for each channel in order, of two or three coordinates. Under a header, other columns may say more."""
    table = read_table(path, n_columns=2)
    axes = {match[1].lower(): c for c, heading in enumerate(table.header) if (match := _AXIS.fullmatch(heading))}
    columns = [axes[axis] for axis in sorted(axes)] if table.header else list(range(table.n_columns))
    if not 1 <= len(columns) <= 3:
        raise SpikekitError(
            f"{path.name} does not say which columns are the positions: give a row of x and y for each channel, or "
            "head the columns x, y, channel and shank."
        )
    scales = [MICROMETRES.get(unit_in(table.header[c]), 1.0) if table.header else 1.0 for c in columns]
    positions_um = table.numbers(columns) * scales
    wiring = table.find("device_channel_indices", "channel", "channel_index", "channel_id", "chan", "ch")
    shanks = table.find("shank_ids", "shank", "shank_id", "kcoords", "group")
    channels = np.arange(len(positions_um)) if wiring is None else table.numbers(wiring)
    if (connected := table.find("connected")) is not None:
        channels[np.isin(np.char.lower(table.column(connected)), ("0", "0.0", "false", "no"))] = -1
    table.mention_unused(*columns, wiring, shanks, connected)
    return {
        "contact_positions": np.pad(positions_um, ((0, 0), (len(columns) == 1, 0))),
        "device_channel_indices": channels,
        "shank_ids": None if shanks is None else table.column(shanks),
    }


def prb_groups(path: Path) -> dict[str, Mapping[str, Any]]:
    """Each group's `channels`, which leave out the dead ones, and its `geometry` if it has one."""
    groups = read_assignments(path, "channel_groups")
    if not isinstance(groups, dict) or not all(
        isinstance(group, dict) and isinstance(group.get("channels"), list | tuple) for group in groups.values()
    ):
        raise SpikekitError(f"channel_groups in {path.name} does not give each group its channels: mend it.")
    return {str(name): group for name, group in groups.items() if group["channels"]}


def _from_prb(path: Path) -> Probe:
    probe: Probe = {"contact_positions": [], "device_channel_indices": [], "shank_ids": []}
    for name, group in prb_groups(path).items():
        channels, geometry = group["channels"], group.get("geometry") or {}
        if isinstance(geometry, list | tuple):  # in the order of the group's channels, or of all
            geometry = dict(
                zip(channels, geometry, strict=True) if len(geometry) == len(channels) else enumerate(geometry)
            )
        if missing := [c for c in channels if not isinstance(geometry, dict) or c not in geometry]:
            raise SpikekitError(
                f"The geometry of group {name} in {path.name} lacks channel {missing[0]!r:.20}: add it, or give the "
                "file with --groups (groups=), which needs no positions."
            )
        probe["contact_positions"] += [geometry[channel] for channel in channels]
        probe["device_channel_indices"] += channels
        probe["shank_ids"] += [name] * len(channels)
    return probe
