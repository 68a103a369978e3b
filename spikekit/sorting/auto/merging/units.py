"""From components to units: split each where two explain its spikes better, join those that are one cell, and pool
what is no cell. Traces and pre-cut spikes take the same way.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from heapq import heappop, heappush

import numpy as np

from spikekit.core.spikes import PairDecision, Spikes
from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.merging.odds import JOINED, REJOINED, comparable, one_cell
from spikekit.sorting.auto.merging.overlap import swaps
from spikekit.sorting.auto.merging.profiles import FEWEST_TO_PREDICT, Neighbourhood, Profile, Rates, rows_by_unit

_MOST_SPLITS = 3  # in a row
_ABOVE_THRESHOLD_SD, _LEAST_SD = 1.0, 5.5  # smaller spikes lie at the threshold, which gives their cluster any shape
SAME_TEMPLATE_MS = 0.9
"""One template is never matched twice within this."""
# A cluster is no cell unless this share of it stays together when it is fitted again. Few spikes do so by chance, and
# must do better by the second number over the root of their count, up to the third.
_STAYING, _BY_CHANCE, _SURELY = 0.6, 1.5, 0.95


def _split(spikes: Spikes, fixed: Collection[int]) -> tuple[np.ndarray, list[int]]:
    """The part that each spike lies in, or −1, and the cluster that each part came from."""
    parts = np.full(len(spikes.clusters), -1, np.int32)
    origins: list[int] = []
    for cluster, rows in rows_by_unit(spikes.clusters).items():
        x = spikes.features_at(rows, spikes.home_of(rows))
        pending = [(np.arange(len(rows)), _MOST_SPLITS * (cluster not in fixed))]
        while pending:
            own, left = pending.pop()
            chosen = two_components(x[own]) if left and np.linalg.norm(x[own].mean(axis=0)) > _LEAST_SD else None
            if chosen is None:
                parts[rows[own]] = len(origins)
                origins.append(cluster)
            else:
                pending += [(own[chosen], left - 1), (own[~chosen], left - 1)]
    return parts, origins


def _joined(place: Neighbourhood, origins: Sequence[int], fixed: Collection[int]) -> list[Profile]:
    """Join the likeliest pair, until no pair is likely enough. The fixed clusters are left out."""
    alive: dict[int, tuple[Profile, set[int]]] = {}
    queue: list[tuple[float, int, int]] = []
    within_ms = SAME_TEMPLATE_MS if place.spikes.threshold_norm > 0 else place.dead_ms

    def admit(new: Profile, sources: set[int]) -> None:
        for old, others in alive.values():
            if (parted := not sources.isdisjoint(others)) or comparable(old, new, place):
                e = one_cell(old, new, place, within_ms if parted else None)
                odds = e.log_odds
                if odds > (REJOINED if parted else JOINED):
                    heappush(queue, (-odds, old.unit, new.unit))
        alive[new.unit] = new, sources

    for part, profile in place.units.items():
        if origins[part] not in fixed:
            admit(profile, {origins[part]})
    unused = len(origins)
    while queue:
        _, first, second = heappop(queue)
        if first in alive and second in alive:
            (a, own), (b, others) = alive.pop(first), alive.pop(second)
            admit(a.plus(b, unused), own | others)
            unused += 1
    return [profile for profile, _ in alive.values()]


def _is_background(profile: Profile, others: Sequence[Profile], place: Neighbourhood) -> bool:
    if profile.size_sd < place.spikes.threshold_norm + _ABOVE_THRESHOLD_SD and place.spikes.frames is None:
        return True
    found = swaps(
        profile, [other for other in others if other is not profile and place.are_near(profile, other)], place
    )
    return (1 - found.false) / (1 + found.missed) < min(_STAYING + _BY_CHANCE / len(profile) ** 0.5, _SURELY)


def form_units(spikes: Spikes, rates: Rates, fixed: Collection[int] = ()) -> Spikes:
    """The spikes with their clusters made into units, counted from 0 and the largest first.

    The `fixed` clusters stay as they are. Clusters that are no cell make one unit, or one for each home of a probe.
    """
    parts, origins = _split(spikes, fixed)
    place = Neighbourhood(replace(spikes, clusters=parts), rates)
    cells, units = _joined(place, origins, fixed), np.full(len(parts), -1, np.int32)
    pools: dict[int, int] = {}
    for profile in cells:
        background = _is_background(profile, cells, place)
        units[profile.rows] = pools.setdefault(profile.home, profile.unit) if background else profile.unit
    for part, profile in place.units.items():
        if origins[part] in fixed:
            units[profile.rows] = part
    return _by_size(spikes, units)


def _by_size(spikes: Spikes, units: np.ndarray) -> Spikes:
    """A stray spike or two make no unit. Each decision goes to the units that most spikes of its clusters ended in."""
    rows = {unit: own for unit, own in rows_by_unit(units).items() if len(own) >= min(FEWEST_TO_PREDICT, len(units))}
    lookup = np.full(units.max(initial=0) + 2, -1, np.int32)
    lookup[sorted(rows, key=lambda unit: -spikes.amplitudes_uv[rows[unit]].mean())] = np.arange(len(rows))
    units = lookup[units]
    heirs = {c: int(np.bincount(units[own] + 1).argmax()) - 1 for c, own in rows_by_unit(spikes.clusters).items()}
    pairs: list[PairDecision] = []
    for pair in spikes.pairs:
        if min(ends := [heirs.get(cluster, -1) for cluster in pair.units]) >= 0:
            pairs.append(replace(pair, units=(ends[0], ends[1])))
    return replace(spikes, clusters=units, pairs=tuple(pairs))
