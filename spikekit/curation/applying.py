"""What follows from giving spikes other units: templates, pair decisions, metrics and labels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group, PairDecision
from spikekit.core.unit import Unit
from spikekit.quality import REPEATS, judge
from spikekit.quality.metrics import evenly
from spikekit.quality.rebuild import WaveformMap

BY_USER = "set by the user"
_N_REBUILT = 20
_HELD = " (judged before a drop)"
_REACH_UM = 100.0  # units further apart along a probe take no spikes from each other
_NOTABLE = 0.01  # the least rise in accuracy that two decimals show


def with_clusters(sorting: Sorting, clusters: Mapping[int, np.ndarray], sentence: str) -> Sorting:
    """The sorting with new `clusters` for the groups at these indexes, and `sentence` among its edits."""
    clusters = {i: new for i, new in clusters.items() if not np.array_equal(new, sorting.groups[i].spikes.clusters)}
    if not clusters:
        return sorting
    groups = list(sorting.groups)
    kept = {row.unit: row for row in sorting.units if row.group not in clusters}
    owners = {unit: groups[row.group].name for unit, row in kept.items()}
    gone: list[Unit] = []
    for index, new in clusters.items():
        group, rows = groups[index], {row.unit: row for row in sorting.units if row.group == index}
        heirs, sizes = _heirs(group.spikes.clusters, new, rows)
        for unit in sizes:
            if unit in owners:
                raise SpikekitError(
                    f"Unit {unit} would have spikes of groups {owners[unit]} and {group.name}: join units of one "
                    "group only."
                )
            owners[unit] = group.name
        kept |= {heir: rows[old] for old, heir in heirs.items() if sizes[heir] == rows[old].n_spikes}
        gone += [row for unit, row in rows.items() if unit not in heirs and unit not in sizes]
        staying = (new >= 0) | (group.spikes.clusters < 0)  # what the sorter left in no unit was not dropped
        spikes = replace(group.spikes, clusters=new, pairs=_standing_pairs(group.spikes.pairs, heirs))
        group = with_templates(replace(group, spikes=spikes), sizes)
        groups[index] = group if sorting.precut else replace(group, spikes=group.spikes.only(staying))
    judged = judge(groups, sorting.segments, sorting.rate_hz, _bereft(kept, gone))
    dropping = any(np.any((new < 0) & (sorting.groups[i].spikes.clusters >= 0)) for i, new in clusters.items())
    dropped = any("Dropped" in edit or " -1" in edit for edit in sorting.edits)  # `reassign` drops into unit -1
    units = (_carried_over(row, kept.get(row.unit), kept, dropping, dropped) for row in judged)
    # The ids of dropped and merged units stay used. An absent cell whose id the user gives away is forgotten.
    absent = tuple(cell for cell in sorting.lineage.absent if cell.unit not in owners)
    lineage = replace(sorting.lineage, next_unit=sorting.next_unit, absent=absent)
    return replace(sorting, groups=tuple(groups), units=tuple(units), edits=(*sorting.edits, sentence), lineage=lineage)


def _heirs(old: np.ndarray, new: np.ndarray, rows: Mapping[int, Unit]) -> tuple[dict[int, int], dict[int, int]]:
    """For each old unit that was neither divided nor dropped, the unit that holds its spikes; and each unit's size."""
    heirs, sizes = {unit: unit for unit in rows}, {unit: row.n_spikes for unit, row in rows.items()}
    changed = old != new
    moves, counts = np.unique((old[changed].astype(np.int64) << 32) + (new[changed] + np.int64(1)), return_counts=True)
    for move, count in zip(moves.tolist(), counts.tolist(), strict=True):
        source, target = move >> 32, (move & 0xFFFFFFFF) - 1
        sizes[source] = sizes.get(source, 0) - count
        sizes[target] = sizes.get(target, 0) + count
        heirs.pop(source, None)
        if min(source, target) >= 0 and count == rows[source].n_spikes:
            heirs[source] = target
    return heirs, {unit: size for unit, size in sizes.items() if unit >= 0 and size}


def _bereft(kept: Mapping[int, Unit], gone: Iterable[Unit]) -> dict[int, Unit]:
    """The rows, with each neighbour of a unit that is gone naming it as its partner, so that it is judged again."""
    return dict(kept) | {
        unit: replace(row, partner=lost.unit)
        for lost in gone
        for unit, row in kept.items()
        if row.group == lost.group and not abs(row.y_um - lost.y_um) > _REACH_UM
    }


def _standing_pairs(pairs: Iterable[PairDecision], heirs: Mapping[int, int]) -> tuple[PairDecision, ...]:
    """The decisions that the edit has not overruled, under the new ids."""
    return tuple(
        replace(pair, units=(heirs[a], heirs[b]))
        for pair in pairs
        for a, b in [pair.units]
        if a in heirs and b in heirs and (a == b) == (heirs[a] == heirs[b])
    )


def with_templates(group: Group, units: Iterable[int]) -> Group:
    """Only a sample of waveforms is stored. A new unit that holds none gets some, regressed on its features."""
    spikes = group.spikes
    bare = np.setdiff1d(np.array(list(units), int), spikes.clusters[spikes.waveform_rows]).tolist()
    if not bare:
        return group
    parts = [(spikes.waveform_rows, spikes.waveforms_uv, spikes.waveform_sites)]
    for unit in bare:
        rows = evenly(np.flatnonzero(spikes.clusters == unit), _N_REBUILT)
        fitted = WaveformMap.around(spikes, spikes.home_of(rows))
        parts.append((rows, fitted.waveforms_uv(rows), np.tile(fitted.channels.astype(np.int16), (len(rows), 1))))
    every_row, waveforms_uv, sites = zip(*parts, strict=True)
    order = np.argsort(rows := np.concatenate(every_row))
    spikes = replace(
        spikes,
        waveform_rows=rows[order],
        waveforms_uv=np.concatenate(waveforms_uv)[order],
        waveform_sites=np.concatenate(sites)[order] if spikes.waveform_sites.size else spikes.waveform_sites,
    )
    notes = [
        f"The waveforms of unit {unit} are rebuilt from its features: none of its own was stored." for unit in bare
    ]
    return replace(group, spikes=spikes, notes=(*group.notes, *notes))


def _carried_over(new: Unit, old: Unit | None, kept: Mapping[int, Unit], dropping: bool, dropped: bool) -> Unit:
    """What an untouched unit keeps. `dropping` says that this edit removes spikes, and `dropped` that one before did.

    A drop hides a neighbour and mends none of the errors that it caused, so it may not raise an accuracy, now or at a
    later edit. The reason records that, unless it is the user's. All other figures follow from the spikes alone.
    """
    if old is None:
        return new
    held = old.reason.endswith(_HELD) or (dropped and old.reason == BY_USER)
    freed = old.reason.startswith(REPEATS)  # a copy is the cell's only unit once the original is gone
    if (dropping or held) and not freed:
        held |= new.predicted_accuracy - old.predicted_accuracy > _NOTABLE
        if old.predicted_accuracy < new.predicted_accuracy:
            held |= new.label != old.label
            new = replace(new, predicted_accuracy=old.predicted_accuracy, label=old.label, reason=old.reason)
            new = replace(new, partner=old.partner if old.partner in kept else -1)
        new = replace(new, reason=new.reason.removesuffix(_HELD) + _HELD * held)
    return replace(new, label=old.label, reason=BY_USER, partner=-1) if old.reason == BY_USER else new
