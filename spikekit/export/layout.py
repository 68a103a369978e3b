"""What the formats share: names, features, all groups in one array, and all files on one clock."""

from collections.abc import Iterator

import numpy as np

from spikekit.core.means import mean_waveform_uv
from spikekit.core.result import Sorting
from spikekit.core.spikes import Spikes
from spikekit.quality.metrics import evenly
from spikekit.quality.rebuild import WaveformMap

BASE_NAME = "spikes"
SIGNATURE = "Exported by spikekit"
N_COMPONENTS = 3
_MOST_COURSES = 20_000  # plenty to find three principal ones


def wires_of_groups(sorting: Sorting) -> list[np.ndarray]:
    """The wires of each group, counted through all groups in turn."""
    ends = np.cumsum([len(group.channel_names) for group in sorting.groups])
    return np.split(np.arange(ends[-1]), ends[:-1])


def centred(sorting: Sorting, spikes: Spikes, waveforms_uv: np.ndarray) -> np.ndarray:
    """(..., channels, samples) as (..., samples, channels), padded to the sorting's one length about the extremum."""
    before = half_window(sorting) - spikes.peak_index
    after = 2 * half_window(sorting) - before - waveforms_uv.shape[-1]
    return np.pad(waveforms_uv, [(0, 0)] * (waveforms_uv.ndim - 1) + [(before, after)]).swapaxes(-1, -2)


def half_window(sorting: Sorting) -> int:
    return max(max(g.spikes.peak_index, g.spikes.waveforms_uv.shape[2] - g.spikes.peak_index) for g in sorting.groups)


def time_courses(spikes: Spikes) -> np.ndarray:
    """The principal time courses of a group's waveforms, (samples, components)."""
    wires = spikes.waveforms_uv.shape[1]
    courses = (
        evenly(spikes.waveforms_uv, _MOST_COURSES // wires).reshape(-1, spikes.waveforms_uv.shape[2]).astype(float)
    )
    axes = np.linalg.eigh(courses.T @ courses)[1][:, ::-1][:, :N_COMPONENTS]
    return axes * np.where(courses.mean(axis=0) @ axes < 0, -1, 1)


def maps_of_units(spikes: Spikes, channels: dict[int, np.ndarray]) -> Iterator[tuple[np.ndarray, WaveformMap]]:
    """The spikes of each of these units, and the map that rebuilds them on its `channels`. Neighbours share maps."""
    maps: dict[tuple[int, bytes], WaveformMap] = {}
    for unit, wires in channels.items():
        rows = np.flatnonzero(spikes.clusters == unit)
        key = (spikes.home_of(rows), wires.tobytes())
        if key not in maps:
            maps[key] = WaveformMap.around(spikes, key[0], wires)
        yield rows, maps[key]


def mean_waveform(sorting: Sorting, unit: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels of its group on which a unit's waveforms were kept, and their mean there, (channels, samples)."""
    spikes = sorting.groups[sorting.unit(unit).group].spikes
    channels = spikes.channels_of(unit)
    return channels, mean_waveform_uv(spikes, unit, channels)
