"""From components to units: split each where two explain its spikes better, and join those that are one cell."""

from collections.abc import Collection
from dataclasses import replace
from heapq import heappop, heappush

import numpy as np

from spikekit.core.spikes import Group, Spikes
from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.merging.odds import one_cell
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, Rates, rows_by_unit

JOINED = 1.5
"""The log odds of one cell from which two clusters are joined."""
_REJOINED = -1.5  # the same for two parts of one cluster: it takes evidence to part them
_MOST_SPLITS = 3  # in a row
_LEAST_SD = 5.5  # smaller spikes lie at the threshold, which gives their cluster any shape
_ALIKE = 0.5  # the cosine of mean features below which two clusters are not compared, unless their sites are the same
_SAME_SITES = 0.985
LOG=[]

def _split(spikes: Spikes, fixed: Collection[int]) -> tuple[np.ndarray, list[int]]:
    """The part that each spike lies in, or −1, and the cluster that each part came from."""
    parts, origins = np.full(len(spikes.clusters), -1, np.int32), []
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


def _comparable(a: Profile, b: Profile, place: Neighbourhood) -> bool:
    product = a.cloud.mean @ (b.cloud.mean @ place.turn(b.home, a.home))
    return bool(product > _ALIKE * a.size_sd * b.size_sd or a.footprint @ b.footprint > _SAME_SITES)


def _joined(place: Neighbourhood, origins: list[int], fixed: Collection[int]) -> list[Profile]:
    """Join the likeliest pair, until no pair is likely enough."""
    alive: dict[int, tuple[Profile, set[int]]] = {}
    queue: list[tuple[float, int, int]] = []

    def admit(new: Profile, sources: set[int]) -> None:
        for old, others in alive.values():
            if sources & others or (
                not (sources | others).intersection(fixed) and place.are_near(old, new) and _comparable(old, new, place)
            ):
                e = one_cell(old, new, place, max(place.dead_ms, 0.9 * bool(sources & others)))
                margin = e.log_odds - (_REJOINED if sources & others else JOINED)
                LOG.append((old, new, e, bool(sources & others)))
                if margin > 0:
                    heappush(queue, (-e.log_odds, old.unit, new.unit))
        alive[new.unit] = new, sources

    for part, profile in place.units.items():
        admit(profile, {origins[part]})
    unused = len(origins)
    while queue:
        _, first, second = heappop(queue)
        if first in alive and second in alive:
            (a, own), (b, others) = alive.pop(first), alive.pop(second)
            LOG.append((a, b, None, None))
            admit(a.plus(b, unused), own | others)
            unused += 1
    return [profile for profile, _ in alive.values()]


def form_units(spikes: Spikes, rates: Rates, fixed: Collection[int] = ()) -> np.ndarray:
    """The unit of each spike, or −1. The `fixed` clusters stay as they are."""
    parts, origins = _split(spikes, fixed)
    group = Group(name="", channels=(), channel_names=(), spikes=replace(spikes, clusters=parts), duration_s=0.0)
    units = np.full(len(parts), -1, np.int32)
    for unit, profile in enumerate(_joined(Neighbourhood(group, rates), origins, fixed)):
        units[profile.rows] = unit
    return units
