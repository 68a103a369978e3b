"""Where the sites of a probe lie, and which channel each is wired to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.io import limits
from spikekit.io.parts.build import grouped, noted
from spikekit.io.planes import CLOSEST_UM, gaps_um, in_plane
from spikekit.io.probe_maps import MICROMETRES, from_kilosort, is_kilosort, read_probe_file

FLAG = "--probe (probe=)"
_SITE_KEYS = ("shank_ids", "contact_sides", "contact_plane_axes")
_LONGEST_UM = 1e6  # no probe is longer: beyond it, the unit is wrong


class Sites(NamedTuple):
    """The wired sites, as lists that JSON can hold: each one's channel, the name of its shank, and its place."""

    name: str
    channels: list[int]
    shanks: list[str]
    x_um: list[float]
    y_um: list[float]

    @property
    def groups(self) -> dict[str, tuple[int, ...]]:
        pairs = grouped(zip(self.shanks, self.channels, strict=True), lambda pair: pair[0])
        return {shank: tuple(channel for _, channel in same) for shank, same in pairs.items()}


def read_sites(probe: Any) -> Sites:
    """From a file, an object or dict of probeinterface or Kilosort4, or each channel's position, (channels, 2)."""
    name = "the probe"
    if isinstance(probe, str | os.PathLike):
        path = Path(probe).expanduser()
        name, probe = path.name, read_probe_file(path)
    elif is_kilosort(probe):
        probe = from_kilosort(probe, name)
    elif hasattr(probe, "to_dict") and (hasattr(probe, "probes") or hasattr(probe, "contact_positions")):
        probe = probe.to_dict()
    try:
        if not isinstance(probe, Mapping):
            probe = {"contact_positions": probe, "device_channel_indices": range(len(probe))}
        stored = set(probe) == set(Sites._fields)  # as `source.options` holds them
        return _checked(Sites(**probe) if stored else _from_probeinterface(probe.get("probes", [probe]), name))
    except SpikekitError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
        raise SpikekitError(
            f"{name} does not give each site a position, a channel and a shank: write it with probeinterface's "
            "write_probeinterface."
        ) from None


def with_probe(recording: Recording, probe: Any) -> Recording:
    """The recording with a probe's positions and shanks. Its options keep the sites, so the file may move."""
    sites = read_sites(probe)
    if (last := max(sites.channels)) >= recording.n_channels:
        raise SpikekitError(
            f"{sites.name} wires a site to channel {last}, and the recording's {recording.n_channels} channels count "
            f"from 0 to {recording.n_channels - 1}: check the wiring in {FLAG}, and the channel count."
        )
    return noted(with_sites(recording, sites), probe=sites._asdict())


def with_sites(recording: Recording, sites: Sites) -> Recording:
    """Shanks become groups. A channel that no site is wired to is in none, and its position is NaN."""
    positions_um = np.full((recording.n_channels, 2), np.nan)
    positions_um[sites.channels] = np.c_[sites.x_um, sites.y_um]
    return replace(recording, positions_um=positions_um, groups=sites.groups)


def stated_positions(
    positions_um: Any, groups: Mapping[str, Sequence[int]] | None, sides: Any = None
) -> np.ndarray | None:
    """A source's own positions, (channels, 2 or 3), as (channels, 2). None for the placeholders of converters."""
    if positions_um is None or not np.isfinite(positions_um).all():
        return None
    shanks = [list(wires) for wires in (groups or {"": range(len(positions_um))}).values()]
    flat_um = in_plane(np.asarray(positions_um, np.float64), shanks, sides)
    return flat_um if all(gaps_um(flat_um[wires]).min() >= CLOSEST_UM for wires in shanks) else None


def _from_probeinterface(probes: Sequence[Mapping[str, Any]], name: str) -> Sites:
    sites = Sites(name, [], [], [], [])
    for number, probe in enumerate(probes):
        positions_um = np.array(probe["contact_positions"], np.float64) * MICROMETRES[probe.get("si_units", "um")]
        if (wiring := probe.get("device_channel_indices")) is None:
            raise SpikekitError(
                f"{name} does not wire every probe to channels: call set_device_channel_indices before writing it."
            )
        if positions_um.shape not in ((len(wiring), 2), (len(wiring), 3)) or any(c != int(c) for c in wiring):
            raise ValueError
        if not (wired := [site for site, channel in enumerate(wiring) if channel >= 0]):
            continue
        limits.check_channels(len(sites.channels) + len(wired), name)
        _check_reach(positions_um[wired], name)
        shanks, sides, axes = (_of_sites(probe.get(key), wired) for key in _SITE_KEYS)
        shanks = list(map(str, shanks or [""] * len(wired)))
        places = list(grouped(range(len(wired)), shanks.__getitem__).values())
        x_um, y_um = in_plane(positions_um[wired], places, sides, axes and axes[0]).T.tolist()
        sites.channels.extend(int(wiring[site]) for site in wired)
        sites.shanks.extend(f"{number}.{own}" if own and len(probes) > 1 else own or str(number) for own in shanks)
        sites.x_um.extend(x_um)
        sites.y_um.extend(y_um)
    return sites


def _of_sites(values: Any, sites: Sequence[int]) -> list[Any] | None:
    return None if values is None or not len(values) else [values[site] for site in sites]


def _check_reach(positions_um: np.ndarray, name: str) -> None:
    if not (np.abs(positions_um) <= _LONGEST_UM).all():
        raise SpikekitError(f"{name} has a position that is no number, or over a metre away: give micrometres.")


def _checked(sites: Sites) -> Sites:
    if not sites.channels:
        raise SpikekitError(
            f"{sites.name} wires no site to a channel: connect some, as set_device_channel_indices does."
        )
    limits.check_channels(len(sites.channels), sites.name)
    for channel, same in grouped(sites.channels, int).items():
        if len(same) > 1:
            raise SpikekitError(
                f"{sites.name} wires {len(same)} sites to channel {channel}: give each its own, counting on from "
                "one probe to the next."
            )
    positions_um = np.c_[sites.x_um, sites.y_um]
    _check_reach(positions_um, sites.name)
    for shank, places in grouped(range(len(sites.channels)), sites.shanks.__getitem__).items():
        if (gap_um := gaps_um(positions_um[places]).min()) < CLOSEST_UM:
            raise SpikekitError(
                f"Two sites on shank {shank} of {sites.name} are {gap_um:.2g} µm apart: give each its own position, "
                "in micrometres or in the unit that si_units names."
            )
    return sites
