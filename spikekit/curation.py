"""Edits to a sorting. Each gives a new `Sorting` with its figures recomputed, and leaves the old one as it was."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group, PairDecision, Spikes
from spikekit.core.unit import Label, Unit
from spikekit.quality import judge
from spikekit.quality.metrics import evenly, principal_components
from spikekit.quality.rebuild import waveform_map

__all__ = ["drop", "merge", "reassign", "relabel", "split"]

_BY_USER = "set by the user"
_N_REBUILT = 20


def merge(sorting: Sorting, units: Iterable[int]) -> Sorting:
    """Join two or more units of one group. The result takes the lowest of their ids."""
    ids = _known(sorting, units)
    if len(ids) < 2:
        raise SpikekitError(f"There is nothing to merge in {ids}: give two or more different units.")
    return reassign(sorting, np.where(np.isin(sorting.spike_clusters, ids), ids[0], sorting.spike_clusters))


def split(sorting: Sorting, unit: int, parts: ArrayLike | None = None) -> Sorting:
    """Divide a unit. The first part keeps its id, and the others get the next free ones.

    `parts` holds a boolean or a whole number for each of the unit's spikes, in order; False or the lowest number
    comes first. Without it, the unit is cut in two along its first principal component.
    """
    row = sorting.unit(unit)
    spikes = sorting.groups[row.group].spikes
    sides = _halves(spikes.features[spikes.clusters == unit]) if parts is None else np.asarray(parts)
    if sides.shape != (row.n_spikes,) or sides.dtype.kind not in "biu":
        raise SpikekitError(
            f"parts is {sides.dtype} of shape {sides.shape}: give a boolean or a whole number for each of the "
            f"{row.n_spikes} spikes of unit {unit}."
        )
    index = np.unique(sides, return_inverse=True)[1]
    if not index.any():
        raise SpikekitError(f"All spikes of unit {unit} fall in one part: give parts with two or more values.")
    clusters = sorting.spike_clusters.copy()
    clusters[clusters == unit] = np.where(index == 0, unit, max(sorting.unit_ids) + index)
    return reassign(sorting, clusters)


def relabel(sorting: Sorting, units: int | Iterable[int], label: Label) -> Sorting:
    """Give units your own label. It lasts through later edits, until that unit's own spikes change."""
    if label not in get_args(Label):
        raise SpikekitError(f"label is {label!r}: choose one of {', '.join(get_args(Label))}.")
    ids = _known(sorting, units)
    rows = (replace(row, label=label, reason=_BY_USER) if row.unit in ids else row for row in sorting.units)
    return replace(sorting, units=tuple(rows))


def drop(sorting: Sorting, units: int | Iterable[int]) -> Sorting:
    """Remove units with their spikes. Pre-cut spikes keep their rows, as unassigned."""
    return reassign(
        sorting, np.where(np.isin(sorting.spike_clusters, _known(sorting, units)), -1, sorting.spike_clusters)
    )


def reassign(sorting: Sorting, spike_clusters: ArrayLike) -> Sorting:
    """Give every spike a new unit, or -1 to drop it: whole numbers in the order of `sorting.spike_clusters`."""
    clusters = np.asarray(spike_clusters)
    if clusters.shape != sorting.spike_clusters.shape or clusters.dtype.kind not in "iu":
        raise SpikekitError(
            f"spike_clusters is {clusters.dtype} of shape {clusters.shape}: give a whole number for each of the "
            f"{len(sorting.spike_clusters)} spikes."
        )
    if np.any((clusters < -1) | (clusters > np.iinfo(np.int32).max)):
        raise SpikekitError("spike_clusters is out of range: give unit ids from 0 to 2**31 - 1, or -1 for no unit.")
    groups, unchanged = [], {}
    homes: dict[int, str] = {}
    for index, group in enumerate(sorting.groups):
        new = clusters[sorting.spike_groups == index].astype(np.int32)
        for unit in np.unique(new[new >= 0]).tolist():
            if unit in homes:
                raise SpikekitError(
                    f"Unit {unit} would have spikes of groups {homes[unit]} and {group.name}: join units of one "
                    "group only."
                )
            homes[unit] = group.name
        heirs = _heirs(group.spikes.clusters, new)
        for old, heir in heirs.items():
            if np.count_nonzero(new == heir) == sorting.unit(old).n_spikes:
                unchanged[heir] = sorting.unit(old)
        spikes = replace(group.spikes, clusters=new, pairs=_standing_pairs(group.spikes.pairs, heirs))
        edited = _with_templates(replace(group, spikes=spikes))
        groups.append(edited if sorting.precut else replace(edited, spikes=_assigned(edited.spikes)))
    units = (_carried_over(row, unchanged.get(row.unit)) for row in judge(groups, sorting.segments, sorting.rate_hz))
    return replace(sorting, groups=tuple(groups), units=tuple(units))


def _known(sorting: Sorting, units: int | Iterable[int]) -> list[int]:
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


def _heirs(old: np.ndarray, new: np.ndarray) -> dict[int, int]:
    """For each old unit that was neither divided nor dropped, the new unit that holds its spikes."""
    targets = {unit: new[old == unit] for unit in np.unique(old[old >= 0]).tolist()}
    return {unit: int(to[0]) for unit, to in targets.items() if to[0] >= 0 and np.all(to == to[0])}


def _standing_pairs(pairs: Iterable[PairDecision], heirs: Mapping[int, int]) -> tuple[PairDecision, ...]:
    """The decisions that the edit has not overruled, under the new ids."""
    return tuple(
        replace(pair, units=(heirs[a], heirs[b]))
        for pair in pairs
        for a, b in [pair.units]
        if a in heirs and b in heirs and (a == b) == (heirs[a] == heirs[b])
    )


def _with_templates(group: Group) -> Group:
    """Only a sample of waveforms is stored. A new unit that holds none gets some, regressed on its features."""
    spikes = group.spikes
    bare = np.setdiff1d(spikes.clusters, [-1, *spikes.clusters[spikes.waveform_rows]])
    if not len(bare):
        return group
    rows = np.concatenate([evenly(np.flatnonzero(spikes.clusters == unit), _N_REBUILT) for unit in bare])
    origin_uv, shapes_uv = waveform_map(spikes)
    rebuilt_uv = origin_uv + np.tensordot(spikes.features[rows], shapes_uv, 1)
    rows = np.concatenate([spikes.waveform_rows, rows])
    order = np.argsort(rows)
    waveforms_uv = np.concatenate([spikes.waveforms_uv, rebuilt_uv.astype(np.float32)])[order]
    notes = [
        f"The waveforms of unit {unit} are rebuilt from its features: none of its own was stored." for unit in bare
    ]
    spikes = replace(spikes, waveforms_uv=waveforms_uv, waveform_rows=rows[order])
    return replace(group, spikes=spikes, notes=(*group.notes, *notes))


def _assigned(spikes: Spikes) -> Spikes:
    keep = spikes.clusters >= 0
    if keep.all():
        return spikes
    kept = keep[spikes.waveform_rows]
    return replace(
        spikes,
        times=spikes.times[keep],
        clusters=spikes.clusters[keep],
        amplitudes_uv=spikes.amplitudes_uv[keep],
        features=spikes.features[keep],
        waveforms_uv=spikes.waveforms_uv[kept],
        waveform_rows=(np.cumsum(keep) - 1)[spikes.waveform_rows[kept]],
    )


def _carried_over(new: Unit, old: Unit | None) -> Unit:
    """What an untouched unit keeps. Dropping a neighbour mends none of its errors, so its accuracy cannot rise."""
    if old is None:
        return new
    if old.predicted_accuracy < new.predicted_accuracy:
        return replace(new, predicted_accuracy=old.predicted_accuracy, label=old.label, reason=old.reason)
    return replace(new, label=old.label, reason=_BY_USER) if old.reason == _BY_USER else new
