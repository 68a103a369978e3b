"""Events that several groups see: one cell between two wires, or an artefact on most of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Group
from spikekit.quality.metrics import evenly
from spikekit.sorting.auto.merging.profiles import Profile

_SAMPLE = 100
_COINCIDENT_MS = 0.3
_SAME_SPIKE_MS = 0.5  # two wires may have their extrema on different phases of one spike
_JITTER_MS = 0.1  # two cells with a common input scatter by more
_CELL_REACH_WIRES = 4
_LIKE_SIZES = (0.4, 2.5)
_EQUAL_SIZES = (0.8, 1.25)
_MOST = 0.6  # of a unit's spikes
_FEWEST = 8


class Echo(NamedTuple):
    """This `share` of a unit's spikes is also in unit `of`, on the group with the index `group`."""

    of: int
    group: int
    share: float


def on_most_groups(group: Group, units: Sequence[Profile], groups: Sequence[Group], rate_hz: float) -> dict[int, str]:
    """Those units of `group` whose spikes come at the same instant, and about as large, on most other groups."""
    others = [g for g in groups if g is not group and len(g.spikes.times)]
    others = others[:: len(others) // 16 + 1]
    if sum(len(g.channels) for g in (group, *others)) <= _CELL_REACH_WIRES or not others:
        return {}
    samples = [evenly(unit.rows, _SAMPLE) for unit in units]
    chosen = np.concatenate(samples)
    times, sizes = group.spikes.times[chosen], group.spikes.amplitudes_uv[chosen]
    reach = math.ceil(_COINCIDENT_MS * rate_hz / 1000)
    low, high = _LIKE_SIZES if len(others) > 1 else _EQUAL_SIZES  # a cell may well lie between two groups
    seen = np.zeros(len(chosen))
    for other in others:
        near = np.minimum(np.searchsorted(other.spikes.times, times - reach), len(other.spikes.times) - 1)
        ratio = other.spikes.amplitudes_uv[near] / np.maximum(sizes, 1e-30)
        seen += (np.abs(other.spikes.times[near] - times) <= reach) & (ratio > low) & (ratio < high)
    shared = np.split(seen > len(others) / 2, np.cumsum([len(s) for s in samples])[:-1])
    found = [unit for unit, hits in zip(units, shared, strict=True) if len(hits) >= 3 and hits.mean() > _MOST]
    if len(others) == 1:
        found = [unit for unit in found if unit.peaks_uv.min() > unit.peaks_uv.max() / 2]
    if len(found) > max(2, 0.75 * len(units)):  # groups that share nearly all their units sit at the same cells
        return {}
    return {unit.unit: "at the same instant on most groups" for unit in found}


def echoes(units: Mapping[int, Sequence[Profile]], groups: Sequence[Group], rate_hz: float) -> dict[int, list[Echo]]:
    """For the units given under each group's index, the units of other groups that hold most of their spikes."""
    asked = [(index, unit) for index, own in units.items() for unit in own if len(unit) >= _FEWEST]
    found: dict[int, list[Echo]] = {}
    if len(groups) < 2 or not asked:
        return found
    samples = [groups[index].spikes.times[evenly(unit.rows, _SAMPLE)] for index, unit in asked]
    counts = np.array([len(sample) for sample in samples])
    order = np.argsort(np.concatenate(samples), kind="stable")  # searching is quicker in order
    times, owners = np.concatenate(samples)[order], np.repeat(np.arange(len(asked)), counts)[order]
    for index, group in enumerate(groups):
        for owner, other, share in _coincident(times, owners, counts, group, rate_hz):
            if asked[owner][0] != index:
                found.setdefault(asked[owner][1].unit, []).append(Echo(other, index, share))
    return found


def _coincident(
    times: np.ndarray, owners: np.ndarray, counts: np.ndarray, group: Group, rate_hz: float
) -> Iterator[tuple[int, int, float]]:
    """Each owner of `times` that shares most of them with a unit of the group: its index, that unit, and the share."""
    spikes, reach = group.spikes, math.ceil(_SAME_SPIKE_MS * rate_hz / 1000)
    starts = np.searchsorted(spikes.times, times - reach)
    n_near = np.searchsorted(spikes.times, times + reach, "right") - starts
    asking = np.repeat(np.arange(len(times)), n_near)
    rows = starts[asking] + np.arange(len(asking)) - (np.cumsum(n_near) - n_near)[asking]
    keys = owners[asking] << 32 | (spikes.clusters[rows] + 1)
    pairs, hits = np.unique(keys, return_counts=True)
    for key in pairs[(hits > counts[pairs >> 32] / 2) & (pairs & 0xFFFFFFFF > 0)].tolist():
        lags = (spikes.times[rows] - times[asking])[keys == key]
        locked = np.abs(lags - np.median(lags)) <= max(_JITTER_MS * rate_hz / 1000, 1)
        yield key >> 32, (key & 0xFFFFFFFF) - 1, min(np.count_nonzero(locked) / counts[key >> 32], 1.0)
