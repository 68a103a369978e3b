"""The units that are being looked at."""

from collections.abc import Mapping, Sequence

import numpy as np

from spikekit.core.result import Sorting
from spikekit.core.spikes import Group

MOST_SHOWN = 6  # more cannot be told apart when overlaid


class Choice:
    """The first unit decides the group. Units of other groups share no wire with it: they show only in time.

    `rows` has each unit's spikes within its own group, and `here` the units of `group`.
    """

    def __init__(self, sorting: Sorting, units: Sequence[int], colours: Mapping[int, str]) -> None:
        self.sorting, self.units, self.colours = sorting, list(units[:MOST_SHOWN]), colours
        self.index = sorting.unit(units[0]).group
        self.group = sorting.groups[self.index]
        self.spikes = {unit: sorting.groups[sorting.unit(unit).group].spikes for unit in self.units}
        self.rows = {unit: np.flatnonzero(self.spikes[unit].clusters == unit) for unit in self.units}
        self.here = [unit for unit in self.units if sorting.unit(unit).group == self.index]


def wire_name(group: Group, wire: int) -> str:
    """Without the group's name, where a file's wires are all named after it."""
    return group.channel_names[wire].removeprefix(f"{group.name}.")


def times_of(sorting: Sorting, unit: int) -> np.ndarray:
    spikes = sorting.groups[sorting.unit(unit).group].spikes
    return spikes.times[spikes.clusters == unit]


def heir_of(unit: int, before: Sorting, after: Sorting) -> int | None:
    """The unit itself if it is still there, or else the one that has most of its spikes, if any has."""
    if unit in after.unit_ids:
        return unit
    times, spikes = times_of(before, unit), after.groups[before.unit(unit).group].spikes
    owners = spikes.clusters[np.isin(spikes.times, times) & (spikes.clusters >= 0)]
    ids, counts = np.unique(owners, return_counts=True)
    return int(ids[counts.argmax()]) if 2 * counts.max(initial=0) > len(times) else None
