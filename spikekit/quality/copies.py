"""Events that are seen twice: one cell between two groups or far along a probe, or an artefact on most groups."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Group
from spikekit.quality.flags import Flag, ramp
from spikekit.quality.metrics import evenly
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, likeness

_SAMPLE = 100
_COINCIDENT_MS = 0.3
_SAME_SPIKE_MS = 0.5  # two wires may have their extrema on different phases of one spike
_JITTER_MS = 0.1  # two cells with a common input scatter by more
_CELL_REACH_WIRES = 4
_LIKE_SIZES = (0.4, 2.5)
_EQUAL_SIZES = (0.8, 1.25)
_MOST = 0.6  # of a unit's spikes
_FEWEST = 8
_TRAVEL_MS, _STEADY_MS = 6.0, 0.3  # how long a spike may run along a probe, and by how much that time may vary
_TRAVELLED = (0.6, 0.8)  # the share of spikes at that lag; a cell that another drives has more of its own
_AWAY = 0.6  # a site lies away from a cell if it has under this share of the cell's size, axon included
_MIRRORED, _MIRROR_WIRES = 0.97, 3  # a cosine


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


def mirrored(profile: Profile, others: Sequence[Profile]) -> bool:
    """Whether another unit is this one upside down on every wire. Only voltages from outside have either sign."""
    if len(profile.channels) < _MIRROR_WIRES or len(profile) < _FEWEST:
        return False
    opposite = (other for other in others if len(other) >= _FEWEST and np.vdot(other.template, profile.template) < 0)
    return any(likeness(profile, other, -1).whole > _MIRRORED for other in opposite)


def along_the_probe(profile: Profile, place: Neighbourhood) -> Iterator[Flag]:
    """The flag on a unit that keeps one lag from a larger one far away, as a cell's axon or dendrite does."""
    if place.spikes.frames is None or place.rate_hz is None or len(profile) < _FEWEST:
        return
    times, per_ms = evenly(profile.times, _SAMPLE), place.rate_hz / 1000
    asking, rows = _within(times, place.spikes.times, math.ceil(_TRAVEL_MS * per_ms))
    units, lags_ms = place.spikes.clusters[rows], (times[asking] - place.spikes.times[rows]) / per_ms
    ids, hits = np.unique(units[units >= 0], return_counts=True)
    fewer = np.minimum([len(place.units[unit]) for unit in ids.tolist()], len(profile))
    likely = (hits >= _FEWEST) & (hits / len(times) > _TRAVELLED[0] * fewer / len(profile))
    for other in sorted((place.units[unit] for unit in ids[likely].tolist()), key=lambda other: -other.size_sd):
        if other.peaks_uv.max() <= max(profile.peaks_uv.max(), other.peaks_uv[profile.wire] / _AWAY):
            continue
        own = np.sort(lags_ms[units == other.unit])
        share = np.max(np.searchsorted(own, own + 2 * _STEADY_MS, "right") - np.arange(len(own))) / len(times)
        if share > _TRAVELLED[1]:
            reason = f"repeats unit {other.unit} further along the probe"
            yield Flag(profile.unit, "drop", 1.0, reason, other.unit, false=len(profile))
            return
        # The axon may pass for a cell that lies beside it, which then holds it besides its own spikes.
        if chance := ramp(max(share, share * len(profile) / len(other)), *_TRAVELLED):
            reason = f"holds spikes that repeat unit {other.unit} further along the probe"
            yield Flag(profile.unit, "none", chance, reason, other.unit, false=share * len(profile))
            return


def _within(times: np.ndarray, others: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The indexes of each pair of a time and one of the ascending others that lie within reach."""
    starts = np.searchsorted(others, times - reach)
    n_near = np.searchsorted(others, times + reach, "right") - starts
    asking = np.repeat(np.arange(len(times)), n_near)
    return asking, starts[asking] + np.arange(len(asking)) - (np.cumsum(n_near) - n_near)[asking]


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
    spikes = group.spikes
    asking, rows = _within(times, spikes.times, math.ceil(_SAME_SPIKE_MS * rate_hz / 1000))
    keys = owners[asking] << 32 | (spikes.clusters[rows] + 1)
    pairs, hits = np.unique(keys, return_counts=True)
    for key in pairs[(hits > counts[pairs >> 32] / 2) & (pairs & 0xFFFFFFFF > 0)].tolist():
        lags = (spikes.times[rows] - times[asking])[keys == key]
        locked = np.abs(lags - np.median(lags)) <= max(_JITTER_MS * rate_hz / 1000, 1)
        yield key >> 32, (key & 0xFFFFFFFF) - 1, min(np.count_nonzero(locked) / counts[key >> 32], 1.0)
