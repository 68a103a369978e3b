"""Where a unit lies on a probe, and where its waveforms are drawn."""

from collections.abc import Sequence

import numpy as np

from spikekit.core.means import mean_waveform_uv
from spikekit.core.spikes import Group

MOST_WIRES = 8
"""A larger group is a probe: its units are drawn on their own sites, and not all against all."""


def is_probe(group: Group) -> bool:
    return len(group.channel_names) > MOST_WIRES


def has_map(group: Group) -> bool:
    return is_probe(group) and len(group.positions_um) == len(group.channel_names)


def largest_wires(group: Group, units: Sequence[int], most: int) -> np.ndarray:
    """The ascending channels of a group on which these units are largest, each unit on its own scale."""
    sizes = np.zeros(len(group.channel_names))
    for unit in units:
        channels = group.spikes.channels_of(unit)
        own = np.abs(mean_waveform_uv(group.spikes, unit, channels)).max(axis=1)
        sizes[channels] = np.maximum(sizes[channels], own / max(own.max(), 1e-30))
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def cells_of(group: Group, wires: np.ndarray) -> np.ndarray:
    """The column and row, (wires, 2), of each wire in a grid: as on the probe, or else side by side."""
    if not has_map(group):
        return np.column_stack(np.divmod(np.arange(len(wires)), MOST_WIRES)[::-1])
    across, along = (np.unique(np.round(side), return_inverse=True)[1] for side in group.positions_um[wires].T)
    return np.column_stack([across, along])


def outline(counts: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of the corners of a histogram, which start and end on its floor."""
    return np.repeat(edges, 2), np.pad(np.repeat(counts, 2), 1)
