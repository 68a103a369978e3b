"""Edits to a sorting. Each gives a new `Sorting`, with its metrics recomputed and a sentence added to its `edits`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.unit import Label, Unit
from spikekit.core.words import counted, named
from spikekit.curation.applying import BY_USER, with_clusters
from spikekit.quality.metrics import principal_components

__all__ = ["drop", "merge", "reassign", "relabel", "split"]


def merge(sorting: Result, units: Iterable[int | Unit]) -> Sorting:
    """Join two or more units of one group. The result takes the lowest of their ids."""
    sorting = as_sorting(sorting)
    ids = _known(sorting, units)
    if len(ids) < 2:
        raise SpikekitError(f"There is nothing to merge in {ids}: give two or more different units.")
    return with_clusters(sorting, _moved(sorting, ids, ids[0]), f"Merged {named('unit', ids)} into {ids[0]}.")


def split(sorting: Result, unit: int | Unit, parts: ArrayLike | None = None) -> Sorting:
    """Divide a unit. The first part keeps its id, and the others get ones that were never used.

    `parts` holds a boolean or a whole number for each of the unit's spikes, in order; False or the lowest number
    comes first. Without it, the unit is cut in two along its first principal component.
    """
    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    spikes, unit = sorting.groups[row.group].spikes, row.unit
    rows = np.flatnonzero(spikes.clusters == unit)
    sides = _halves(spikes.features_at(rows, spikes.home_of(rows))) if parts is None else np.asarray(parts)
    if sides.shape != (row.n_spikes,) or sides.dtype.kind not in "biu":
        raise SpikekitError(
            f"parts is {sides.dtype} of shape {sides.shape}: give a boolean or a whole number for each of the "
            f"{row.n_spikes} spikes of unit {unit}."
        )
    index = np.unique(sides, return_inverse=True)[1]
    if not index.any():
        raise SpikekitError(f"All spikes of unit {unit} fall in one part: give parts with two or more values.")
    clusters, last = spikes.clusters.copy(), sorting.next_unit - 1
    clusters[rows] = np.where(index == 0, unit, last + index)
    moved = named("unit", range(last + 1, last + 1 + index.max()))
    sentence = f"Split {counted(int(np.count_nonzero(index)), 'spike')} of unit {unit} off into {moved}."
    return with_clusters(sorting, {row.group: clusters}, sentence)


def relabel(sorting: Result, units: int | Unit | Iterable[int | Unit], label: Label) -> Sorting:
    """Give units your own label. It lasts through later edits, until that unit's own spikes change."""
    sorting = as_sorting(sorting)
    if label not in get_args(Label):
        raise SpikekitError(f"label is {label!r}: choose one of {', '.join(get_args(Label))}.")
    if not (ids := _known(sorting, units)):
        return sorting
    rows = (replace(row, label=label, reason=BY_USER) if row.unit in ids else row for row in sorting.units)
    return replace(sorting, units=tuple(rows), edits=(*sorting.edits, f"Labelled {named('unit', ids)} {label}."))


def drop(sorting: Result, units: int | Unit | Iterable[int | Unit]) -> Sorting:
    """Remove units with their spikes. Pre-cut spikes keep their rows, as unassigned."""
    sorting = as_sorting(sorting)
    ids = _known(sorting, units)
    return with_clusters(sorting, _moved(sorting, ids, -1), f"Dropped {named('unit', ids)}.")


def reassign(sorting: Result, spike_clusters: ArrayLike) -> Sorting:
    """Give every spike a new unit, or -1 to drop it: whole numbers in the order of `sorting.spike_clusters`."""
    sorting = as_sorting(sorting)
    clusters = np.asarray(spike_clusters)
    if clusters.shape != sorting.spike_clusters.shape or clusters.dtype.kind not in "iu":
        raise SpikekitError(
            f"spike_clusters is {clusters.dtype} of shape {clusters.shape}: give a whole number for each of the "
            f"{len(sorting.spike_clusters)} spikes."
        )
    if np.any((clusters < -1) | (clusters > np.iinfo(np.int32).max)):
        raise SpikekitError("spike_clusters is out of range: give unit ids from 0 to 2**31 - 1, or -1 for no unit.")
    changed = clusters != sorting.spike_clusters
    sources, targets = (np.unique(ids[changed]).tolist() for ids in (sorting.spike_clusters, clusters))
    sentence = (
        f"Moved {counted(int(changed.sum()), 'spike')} from {named('unit', sources)} to {named('unit', targets)}."
    )
    by_group = {index: clusters[sorting.spike_groups == index].astype(np.int32) for index in range(len(sorting.groups))}
    return with_clusters(sorting, by_group, sentence)


def _moved(sorting: Sorting, units: list[int], target: int) -> dict[int, np.ndarray]:
    """The clusters of each group that holds one of these units, with their spikes given to `target`."""
    touched = {index: sorting.groups[index].spikes.clusters for index in (sorting.unit(unit).group for unit in units)}
    return {index: np.where(np.isin(old, units), np.int32(target), old) for index, old in touched.items()}


def _known(sorting: Sorting, units: int | Unit | Iterable[int | Unit]) -> list[int]:
    return sorted({sorting.unit(unit).unit for unit in (units if isinstance(units, Iterable) else [units])})


def _halves(features: np.ndarray) -> np.ndarray:
    """The cut of the first principal component that leaves the least variance; True on the side with fewer spikes."""
    if len(features) < 2:
        return np.zeros(len(features), bool)
    scores = principal_components(features, 1)[0].astype(float)
    ordered, below = np.sort(scores), np.arange(1, len(scores))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * below[::-1])
    above = scores > ordered[between.argmax()]
    return above if above.mean() <= 0.5 else ~above


def __dir__() -> list[str]:
    return list(__all__)
