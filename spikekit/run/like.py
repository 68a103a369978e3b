"""The earlier result that a sort is to be `like`, and the ids that follow from it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.overwriting import is_same_result
from spikekit.core.result import Sorting, load
from spikekit.core.spikes import Group
from spikekit.core.words import counted
from spikekit.quality import judge
from spikekit.run.jobs import Job
from spikekit.tracking import counterpart, follow


def earlier_result(like: Any, jobs: Sequence[Job], out: str | os.PathLike[str] | None = None) -> Sorting:
    """The result, with its wires called as these jobs call them. It is checked before anything is sorted."""
    if not isinstance(like, Sorting | str | os.PathLike):
        raise SpikekitError(f"like is a {type(like).__name__}: give a result folder or a Sorting.")
    earlier = like if isinstance(like, Sorting) else load(like)
    if out is not None and not isinstance(like, Sorting) and is_same_result(Path(like), Path(out)):
        raise SpikekitError(
            f"{out} is the earlier result given with --like (like=), which is never replaced: give a new folder with "
            "-o (out=)."
        )
    if not any(counterpart(earlier, job.name, job.channel_names) for job in jobs):
        earlier = _called_alike(earlier, jobs)
    if not any(counterpart(earlier, job.name, job.channel_names) for job in jobs):
        raise SpikekitError(
            f"The earlier result has {_layout(earlier.groups)}, and this recording has {_layout(jobs)} with other "
            "names: give --like (like=) a result from the same electrodes, and choose the same groups."
        )
    return earlier


def _layout(groups: Sequence[Group | Job]) -> str:
    return f"{counted(sum(len(group.channels) for group in groups), 'channel')} in {counted(len(groups), 'group')}"


def _called_alike(earlier: Sorting, jobs: Sequence[Job]) -> Sorting:
    """Some formats name the wires after the file. If the groups are laid out alike, their order decides."""
    sizes = [len(group.channels) + len(group.left_out) for group in earlier.groups]
    if sizes != [len(job.channels) for job in jobs]:
        return earlier
    groups, absent = [], []
    for group, job in zip(earlier.groups, jobs, strict=True):
        now = dict(zip(job.channels, job.channel_names, strict=True))
        names = {name: now.get(wire, name) for wire, name in zip(group.channels, group.channel_names, strict=True)}
        groups.append(replace(group, name=job.name, channel_names=tuple(names.values())))
        absent += [
            replace(cell, group=job.name, channels=tuple(names.get(name, name) for name in cell.channels))
            for cell in earlier.lineage.absent
            if cell.group == group.name
        ]
    return replace(earlier, groups=tuple(groups), lineage=replace(earlier.lineage, absent=tuple(absent)))


def following(earlier: Sorting, sorting: Sorting) -> Sorting:
    """The sorting with the earlier ids for the cells that are still there, and unused ones for the rest."""
    found = follow(earlier, sorting.groups, sorting.units, sorting.rate_hz, sorting.calibrated)
    groups = tuple(
        replace(_renumbered(group, found.ids), notes=(*group.notes, *notes))
        for group, notes in zip(sorting.groups, found.notes, strict=True)
    )
    units = judge(groups, sorting.segments, sorting.rate_hz)  # the reasons name units
    return replace(
        sorting,
        groups=groups,
        units=tuple(replace(row, match=found.matches.get(row.unit, row.match)) for row in units),
        lineage=found.lineage,
        options={**sorting.options, "like": list(earlier.source.paths)},
    )


def _renumbered(group: Group, ids: Mapping[int, int]) -> Group:
    """The group with each of its units under the id that `ids` gives it."""
    spikes = group.spikes
    table = np.array([ids.get(unit, -1) for unit in range(spikes.clusters.max(initial=-1) + 1)] + [-1], np.int32)
    pairs = (replace(pair, units=(ids.get(pair.units[0], -1), ids.get(pair.units[1], -1))) for pair in spikes.pairs)
    return replace(group, spikes=replace(spikes, clusters=table[spikes.clusters], pairs=tuple(pairs)))
