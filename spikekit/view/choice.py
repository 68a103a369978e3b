"""The units that are being looked at."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spikekit.core.result import Sorting
from spikekit.plots.clouds import Space
from spikekit.plots.style import shades_of

MOST_SHOWN = 6  # more cannot be told apart when overlaid


class Choice:
    """The first unit decides the group. Units of other groups share no wire with it: they show only in time.

    `rows` has each unit's spikes within its own group, and `here` the units of `group`.
    """

    def __init__(self, sorting: Sorting, units: Sequence[int]) -> None:
        self.sorting, self.units = sorting, list(units[:MOST_SHOWN])
        self.index = sorting.unit(units[0]).group
        self.group = sorting.groups[self.index]
        self.shades = dict(zip(self.units, shades_of(self.units), strict=True))
        self.spikes = {unit: sorting.groups[sorting.unit(unit).group].spikes for unit in self.units}
        self.rows = {unit: np.flatnonzero(self.spikes[unit].clusters == unit) for unit in self.units}
        self.here = [unit for unit in self.units if sorting.unit(unit).group == self.index]

    @cached_property
    def space(self) -> Space:
        return Space(self.group.spikes, [self.rows[unit] for unit in self.here], self.sorting.precut)
