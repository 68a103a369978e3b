"""Pair clusters that take turns because the electrode moved: the same cell in different motion bins."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.merging.reference_units import find_motion
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.windows import delay

_TURNS_MS = (500.0, 4000.0)  # bins in which two clusters are seldom both found if they take turns
_TOGETHER = 0.45  # of what chance gives; a bin may hold the moment of change
_SHARED_MOTION_BINS = 0.5  # quick movement blurs the motion bins
_ALIKE = 0.65  # the least cosine of one cell's shapes
_SOME_SITES = 0.4  # on a probe, that of its sizes at rest: a sharp field is hard to predict from far away
_FACING, _FACING_SHARE = 30, 0.1  # the spikes of a cluster that stand for it where it meets another
_MOST_CHANGE, _MOST_MISFIT = 0.8, 0.25  # as shares of a waveform's size, before anything is known of the movement
_LEAST_MISFIT, _USUAL_MISFIT = 0.06, 0.15
_SLACK = 2.5  # a cell's shape may change so many times as much as the typical one's,
_FURTHEST = 4.0  # and its sizes so many times as much
_MISFIT_COST = 3.0  # in choosing a partner: sizes change with movement, but shapes tell cells apart

ByWire = Callable[[np.ndarray], np.ndarray]
"""Takes a whitened waveform (length, channels) apart into what each wire gave: (wires, length, channels)."""


class _Meeting(NamedTuple):
    """The spikes of two clusters that should be most alike, and by how much they may differ."""

    a: Cluster
    b: Cluster
    change: float
    misfit: float


def _take_turns(a: Cluster, b: Cluster, bins: Sequence[tuple[float, int]]) -> _Meeting | None:
    """`bins` has a length of time, and how many of that length hold any spike."""
    for ms, n_bins in bins:
        own, other = (np.unique(cluster.times_ms // ms) for cluster in (a, b))
        expected, seen = len(own) * len(other) / n_bins, len(np.intersect1d(own, other, assume_unique=True))
        if seen < _TOGETHER * expected and expected - seen > 1.5 * expected**0.5:
            return _Meeting(a, b, _MOST_CHANGE, _MOST_MISFIT)
    return None


def _facing(cluster: Cluster, distances: np.ndarray) -> Cluster:
    """The spikes in the motion bins at the least of these distances."""
    rows = np.argsort(distances[cluster.motion_bins], kind="stable")
    return cluster.take(rows[: max(_FACING, round(_FACING_SHARE * len(cluster)))])


class Pairer:
    """Joins the most alike first, so that each cluster gets its best partner and then has no room for another."""

    def __init__(self, merger: Merger, by_wire: ByWire | None) -> None:
        self._merger, self._by_wire = merger, by_wire

    def _difference(self, a: Cluster, b: Cluster) -> tuple[float, float]:
        """By what share of their size two means differ, in all and beyond a gain on each wire."""
        merger, basis = self._merger, self._merger.basis
        (own, home), core = merger.centre(a), basis.window.core
        other = delay(len(own), merger.compare(a, b).shift) @ merger.on(b, home)
        x, y = basis.project(np.stack([own[core], other[core]]))
        chance = (len(x) + 2 * (2 * len(x)) ** 0.5) * (1 / len(a) + 1 / len(b))
        left = y - x
        if self._by_wire is not None:
            parts = basis.project(self._by_wire(own)[:, core])
            left = y - np.linalg.lstsq(parts.T, y, rcond=None)[0].clip(1 / 3, 3) @ parts
        change = max(np.sum((y - x) ** 2) - chance, 0) / (np.linalg.norm(x) * np.linalg.norm(y) + 1e-9)
        return change**0.5, (max(left @ left - chance, 0) / (y @ y + 1e-9)) ** 0.5

    def _sizes(self, cluster: Cluster) -> np.ndarray:
        parts = cluster.mean.T[..., None] if self._by_wire is None else self._by_wire(cluster.mean)
        return np.linalg.norm(parts, axis=(1, 2))

    def _joined(
        self, clusters: Iterable[Cluster], meet: Callable[[Cluster, Cluster], _Meeting | None]
    ) -> tuple[list[Cluster], list[float]]:
        """The clusters after joining, and the misfit of each pair that was joined."""
        alive: dict[int, Cluster] = {}
        queue: list[tuple[float, int, float, int, int]] = []
        ticket, misfits = count(), []

        def admit(new: Cluster) -> None:
            near = self._merger.neighbours(new, alive.values(), _SOME_SITES)
            for old in near if self._by_wire is None else self._merger.shortlist(new, near, _ALIKE):
                pair = (old, new) if len(old) >= len(new) else (new, old)
                alike = self._by_wire is None or self._merger.likeness(*pair).cosine > _ALIKE
                if alike and (meeting := meet(*pair)) is not None:
                    change, misfit = self._difference(meeting.a, meeting.b)
                    if change < meeting.change and misfit < meeting.misfit:
                        cost = change + _MISFIT_COST * misfit
                        heappush(queue, (cost, next(ticket), misfit, pair[0].key, pair[1].key))
            alive[new.key] = new

        for cluster in clusters:
            admit(cluster)
        while queue:
            _, _, misfit, a, b = heappop(queue)
            if a in alive and b in alive:
                misfits.append(misfit)
                admit(self._merger.join(alive.pop(a), alive.pop(b)))
        return sorted(alive.values(), key=len, reverse=True), misfits

    def discover(self, clusters: Sequence[Cluster]) -> Motion | None:
        """The movement of a tetrode or wire. Like clusters that take turns are tried as one cell; the others judge."""
        times_ms = np.concatenate([np.zeros(0), *(cluster.times_ms for cluster in clusters)])
        if not len(times_ms) or not np.isfinite(times_ms).all():
            return None
        bins = [(ms, len(np.unique(times_ms // ms))) for ms in _TURNS_MS]
        cells, misfits = self._joined(clusters, lambda a, b: _take_turns(a, b, bins))
        misfit = _LEAST_MISFIT + _SLACK * float(np.median(misfits)) if misfits else _USUAL_MISFIT
        return find_motion(cells, self._merger.basis, min(misfit, _MOST_MISFIT), self._sizes)

    def pair(self, clusters: Iterable[Cluster]) -> list[Cluster]:
        """Join clusters that hold different motion bins, and differ no more than the movement between those
        explains.
        """
        basis = self._merger.basis
        if (motion := basis.motion) is None:
            return list(clusters)

        def meet(a: Cluster, b: Cluster) -> _Meeting | None:
            shares = basis.occupancy(a), basis.occupancy(b)
            if np.minimum(*shares).sum() > _SHARED_MOTION_BINS:
                return None
            first, second = (_facing(own, motion.gaps @ other) for own, other in zip((a, b), shares[::-1], strict=True))
            gap = basis.occupancy(first) @ motion.gaps @ basis.occupancy(second)
            return _Meeting(first, second, min(_FURTHEST * gap, _MOST_CHANGE), motion.misfit)

        return self._joined(clusters, meet)[0]


def in_motion_bins(cluster: Cluster, motion: Motion) -> Cluster:
    """The cluster with each spike in the motion bin that was first guessed for its time."""
    return replace(cluster, motion_bins=motion.guess(cluster.times_ms))
