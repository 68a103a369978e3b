"""Follow cells from one result to the next: those that are still there keep their ids."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikekit.core.contents import Contents
from spikekit.core.lineage import Fingerprint, Lineage
from spikekit.core.spikes import Group
from spikekit.core.unit import Unit
from spikekit.core.words import counted, named
from spikekit.tracking.fingerprints import Gallery, differences, fingerprints_of, galleries
from spikekit.tracking.matching import match
from spikekit.tracking.shifting import find_shifts, shifted

_LIKELY = 0.5  # the probability from which a unit takes an earlier id
_POSSIBLE = 0.2  # and that from which the notes name it
_PROBE_UM = 100.0  # on a shorter shank no shift can be told from a change of size
_OTHER_GAIN = 1.1
_AT_LEAST = 0.02  # cells change by this share of their size from one recording to the next
_FORGOTTEN = 0.4  # once the other cells have changed by this share, an absent one could not be recognised


class Following(NamedTuple):
    """The id that each unit takes; for those with an earlier id, how sure that is; and notes for each group."""

    ids: dict[int, int]
    matches: dict[int, float]
    notes: list[tuple[str, ...]]
    lineage: Lineage


class _Met(NamedTuple):
    """Of one group: for each unit that may be an earlier one, that id and the probability; the cells left over."""

    best: dict[int, tuple[int, float]]
    absent: list[Fingerprint]
    notes: tuple[str, ...]


def counterpart(earlier: Contents, name: str, channel_names: Iterable[str]) -> Group | None:
    """The earlier group with most of these channels; of several, the one of this name."""
    names = set(channel_names)
    shared = {group: len(names & {*group.channel_names, *group.left_out}) for group in earlier.groups}
    best = max(shared, key=lambda group: (shared[group], group.name == name), default=None)
    if best is None or not shared[best]:
        return None
    # Pre-cut files may call the wires of every tetrode alike.
    return best if best.name == name or sum(n == shared[best] for n in shared.values()) == 1 else None


def follow(
    earlier: Contents, groups: Sequence[Group], units: Sequence[Unit], rate_hz: float | None, calibrated: bool
) -> Following:
    """Give the `units` of new `groups` the ids of the earlier cells that they are, and the others unused ids."""
    # Early versions let Phy give an absent cell's id to another unit.
    waiting = [cell for cell in earlier.lineage.absent if cell.unit not in earlier.unit_ids]
    for index, group in enumerate(earlier.groups):
        waiting += fingerprints_of(group, [row for row in earlier.units if row.group == index], earlier.rate_hz)
    comparable, met = earlier.calibrated == calibrated, []
    if not comparable:
        waiting = _in_new_units(waiting, earlier, groups)
    for index, group in enumerate(groups):
        before = counterpart(earlier, group.name, (*group.channel_names, *group.left_out))
        old = [cell for cell in waiting if before and cell.group == before.name and _is_on(cell, group)]
        waiting = [cell for cell in waiting if cell not in old]
        new = fingerprints_of(group, [row for row in units if row.group == index], rate_hz)
        met.append(_meet(old, new, group, comparable))
    kept = {unit: found for own in met for unit, found in own.best.items() if found[1] > _LIKELY}
    fresh = [row.unit for row in units if row.unit not in kept]
    ids = {unit: found[0] for unit, found in kept.items()} | {u: earlier.next_unit + k for k, u in enumerate(fresh)}
    absent = (*(cell for own in met for cell in own.absent), *(_unseen(cell, 0.0) for cell in waiting))
    return Following(
        ids=ids,
        matches=dict(kept.values()),
        notes=[(*own.notes, *_maybe(own.best, ids)) for own in met],
        lineage=Lineage(
            next_unit=earlier.next_unit + len(fresh), absent=tuple(c for c in absent if c.moved < _FORGOTTEN)
        ),
    )


def _in_new_units(cells: list[Fingerprint], earlier: Contents, groups: Sequence[Group]) -> list[Fingerprint]:
    """Where one result is in counts and the other in microvolts, only the noise says how the two compare."""
    ratios = {}
    for group in groups:
        before = counterpart(earlier, group.name, (*group.channel_names, *group.left_out))
        if before and group.spikes.noise_uv.any() and (old := [cell for cell in cells if cell.group == before.name]):
            ratios[before.name] = _noise_ratio(old, group)
    typical = float(np.median([*ratios.values()] or [1.0]))
    return [
        replace(cell, template_uv=ratio * cell.template_uv, noise_uv=ratio * cell.noise_uv)
        for cell in cells
        for ratio in [ratios.get(cell.group, typical)]
    ]


def _is_on(cell: Fingerprint, group: Group) -> bool:
    """Whether a group has the wire on which a cell is largest, or had to leave it out."""
    return cell.channels[np.abs(cell.template_uv).max(axis=1).argmax()] in (*group.channel_names, *group.left_out)


def _meet(old: Sequence[Fingerprint], new: Sequence[Fingerprint], group: Group, comparable: bool) -> _Met:
    if not old or not new:
        return _Met({}, [_unseen(cell, 0.0) for cell in old], _census(old, new, set()))
    before, after = galleries(old, new, group.channel_names)
    within, changes = [differences(before, before), differences(after, after)], []
    positions_um = group.positions_um.astype(float)
    if len(positions_um) and np.ptp(positions_um[:, 1]) >= _PROBE_UM:
        shifts_um = find_shifts(before, after, positions_um)
        before = shifted(before, shifts_um, positions_um)
        changes.append(f"lie {np.median(shifts_um):+.0f} µm along the shank")
    n_wires = int(np.isfinite(before.errors).sum(axis=1).max())
    found = match(old, new, differences(before, after), within, max(n_wires, 1), _noise_ratio(old, group))
    if comparable and abs(np.log(found.gain)) > np.log(_OTHER_GAIN):
        changes.append(f"are {found.gain:.2g} times as large")
    best = {
        cell.unit: (old[int(column.argmax())].unit, float(column.max()))
        for cell, column in zip(new, found.probabilities.T, strict=True)
        if column.max() > _POSSIBLE
    }
    taken = {unit for unit, probability in best.values() if probability > _LIKELY}
    notes = _census(old, new, taken)
    notes += (f"Against the earlier result, the cells {' and '.join(changes)}.",) * bool(changes and taken)
    notes += ("Only one of the two results is in microvolts, so sizes were compared in noise SDs.",) * (not comparable)
    absent = [
        _unseen(_as_now(cell, before, index, new[0], group, found.gain), found.moved)
        for index, cell in enumerate(old)
        if cell.unit not in taken and before.waveforms_uv[index].any()
    ]
    return _Met(best, absent, notes)


def _census(old: Sequence[Fingerprint], new: Sequence[Fingerprint], taken: set[int]) -> tuple[str, ...]:
    gone = [cell.unit for cell in old if cell.unit not in taken and not cell.moved]
    found = f"Found {counted(len(taken), 'earlier unit')} again, and {counted(len(new) - len(taken), 'new one')}."
    return (found,) * bool(new) + (f"Not found again: {named('unit', gone)}.",) * bool(gone)


def _noise_ratio(old: Sequence[Fingerprint], group: Group) -> float:
    earlier_uv = {name: noise_uv for cell in old for name, noise_uv in zip(cell.channels, cell.noise_uv, strict=True)}
    now_uv = dict(zip(group.channel_names, group.spikes.noise_uv, strict=True))
    ratios = [now_uv[name] / then_uv for name, then_uv in earlier_uv.items() if then_uv > 0 < now_uv.get(name, 0)]
    return float(np.median(ratios)) if ratios else 1.0


def _as_now(
    cell: Fingerprint, gallery: Gallery, index: int, model: Fingerprint, group: Group, gain: float
) -> Fingerprint:
    """An earlier cell as this recording would show it, after the shift and at the gain."""
    held = np.flatnonzero(np.isfinite(gallery.errors[index]))
    return replace(
        cell,
        group=group.name,
        channels=tuple(group.channel_names[channel] for channel in held),
        template_uv=(gain * gallery.waveforms_uv[index, held]).astype(np.float32),
        noise_uv=group.spikes.noise_uv[held],
        peak_index=gallery.peak_index,
        sampled_hz=model.sampled_hz,
    )


def _unseen(cell: Fingerprint, moved: float) -> Fingerprint:
    return replace(cell, moved=float(np.hypot(cell.moved, max(moved, _AT_LEAST))))


def _maybe(best: Mapping[int, tuple[int, float]], ids: Mapping[int, int]) -> list[str]:
    return [
        f"Unit {ids[unit]} has a new id, but may be the earlier unit {other} (probability {probability:.2f})."
        for unit, (other, probability) in best.items()
        if probability <= _LIKELY
    ]
