"""What a result holds. `result.Sorting` adds the ways to save it and to hand it on."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, get_args

import numpy as np

from spikekit.core.clock import Segment, clock_restarts, end_to_end, segment_of, to_seconds
from spikekit.core.errors import SpikekitError
from spikekit.core.lineage import Lineage, ids_in
from spikekit.core.means import mean_waveform_uv
from spikekit.core.parameters import Parameters
from spikekit.core.recording import Source
from spikekit.core.spikes import Group, PairDecision
from spikekit.core.unit import Label, Unit
from spikekit.core.words import counted

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Contents:
    """The groups and units of a sort, and the views of them."""

    source: Source
    rate_hz: float | None
    segments: tuple[Segment, ...]
    precut: bool = False
    calibrated: bool = True
    parameters: Parameters
    options: Mapping[str, Any] = field(default_factory=dict)
    groups: tuple[Group, ...]
    units: tuple[Unit, ...]
    edits: tuple[str, ...] = ()  # what curation did since the sort, a sentence for each step
    lineage: Lineage = field(default_factory=Lineage)
    channel_names: tuple[str, ...] = ()  # of all the recording's channels, sorted or not

    def __repr__(self) -> str:
        return f"<Sorting: {self.summary}>"

    @property
    def summary(self) -> str:
        """The counts of units, labels, spikes and groups, in words."""
        counts = Counter(unit.label for unit in self.units)
        labels = ", ".join(f"{counts[label]} {label}" for label in get_args(Label))
        spikes = counted(sum(unit.n_spikes for unit in self.units), "spike")
        return f"{counted(len(self.units), 'unit')} ({labels}) with {spikes} in {counted(len(self.groups), 'group')}"

    @cached_property
    def _order(self) -> np.ndarray | slice:
        if len(self.groups) == 1 or not self.has_times:
            return slice(None)
        return np.argsort(np.concatenate([g.spikes.times for g in self.groups]), kind="stable")

    @cached_property
    def spike_times(self) -> np.ndarray:
        """int64, (spikes,), ascending: the sample of each extremum, counted through all segments."""
        times = np.concatenate([g.spikes.times for g in self.groups])[self._order]
        return times if self.has_times else np.arange(len(times), dtype=np.int64)

    @cached_property
    def spike_clusters(self) -> np.ndarray:
        """int32, (spikes,): the unit of each spike, or -1."""
        return np.concatenate([g.spikes.clusters for g in self.groups])[self._order]

    @cached_property
    def spike_groups(self) -> np.ndarray:
        """int16, (spikes,): the index of each spike's group."""
        counts = [len(g.spikes.times) for g in self.groups]
        return np.repeat(np.arange(len(counts), dtype=np.int16), counts)[self._order]

    @property
    def has_times(self) -> bool:
        return bool(self.segments)

    @property
    def unit_ids(self) -> list[int]:
        return [u.unit for u in self.units]

    @property
    def next_unit(self) -> int:
        """The id from which none has been used, here or in the results that this one follows."""
        return max(self.lineage.next_unit, max([*self.unit_ids, *ids_in(self.edits)], default=-1) + 1)

    @property
    def pairs(self) -> list[PairDecision]:
        """Every pair decision, group by group."""
        return [pair for group in self.groups for pair in group.spikes.pairs]

    def unit(self, unit: int | Unit) -> Unit:
        """The figures of one unit. Here and elsewhere, a `Unit` stands for its id."""
        unit = unit.unit if isinstance(unit, Unit) else unit
        for row in self.units:
            if row.unit == unit:
                return row
        raise SpikekitError(f"There is no unit {unit!r}: choose one of {self.unit_ids}.")

    def spike_train(self, unit: int | Unit, *, file: int | None = None, joined: bool | None = None) -> np.ndarray:
        """The spike times of a unit in seconds, each on the clock of its file. `file` takes one of several, from 0.

        Where each file starts its clock anew, as raw files do, the times of all files together do not ascend.
        `joined=True` lays such files end to end, and `joined=False` keeps their own clocks without a warning.
        """
        self._need_times()
        row = self.unit(unit)
        spikes = self.groups[row.group].spikes
        times = spikes.times[spikes.clusters == row.unit]
        if file is not None:
            files = np.array([segment.file for segment in self.segments])
            if file not in files:
                raise SpikekitError(f"There is no file {file!r}: give a number from 0 to {files.max()}.")
            times = times[files[segment_of(times, self.segments)] == file]
        elif joined is None and clock_restarts(self.segments) and "clock" not in self._warned:
            self._warned.add("clock")
            logger.warning(
                "Each file starts its clock anew, so spike_train does not ascend: give file=0, 1, ... for one file, "
                "or joined=True to lay the files end to end."
            )
        return to_seconds(times, end_to_end(self.segments) if joined else self.segments)

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def template(self, unit: int | Unit) -> np.ndarray:
        """The mean filtered waveform of a unit in microvolts, (channels of its group, samples)."""
        row = self.unit(unit)
        return mean_waveform_uv(self.groups[row.group].spikes, row.unit)

    def _need_times(self) -> None:
        if not self.has_times:
            raise SpikekitError("These spikes came without times: use spike_clusters, or sort with times_s.")
