"""Pair clouds that take turns because the electrode moved: the same cell in different states."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cloud
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.merging.reference_units import find_motion
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.windows import delay

_TURNS_MS = (500.0, 4000.0)  # bins in which two clouds are seldom both found if they take turns
_TOGETHER = 0.45  # of what chance gives; a bin may hold the moment of change
_SHARED_STATES = 0.5  # quick movement blurs the states
_ALIKE = 0.65  # the least cosine of one cell's shapes
_SOME_SITES = 0.4  # on a probe, that of its sizes at rest: a sharp field is hard to predict from far away
_FACING, _FACING_SHARE = 30, 0.1  # the spikes of a cloud that stand for it where it meets another
_MOST_CHANGE, _MOST_MISFIT = 0.8, 0.25  # as shares of a waveform's size, before anything is known of the movement
_LEAST_MISFIT, _USUAL_MISFIT = 0.06, 0.15
_SLACK = 2.5  # a cell's shape may change so many times as much as the typical one's,
_FURTHEST = 4.0  # and its sizes so many times as much
_MISFIT_COST = 3.0  # in choosing a partner: sizes change with movement, but shapes tell cells apart

ByWire = Callable[[np.ndarray], np.ndarray]
"""Takes a whitened waveform (length, channels) apart into what each wire gave: (wires, length, channels)."""


class _Meeting(NamedTuple):
    """The spikes of two clouds that should be most alike, and by how much they may differ."""

    a: Cloud
    b: Cloud
    change: float
    misfit: float


def _take_turns(a: Cloud, b: Cloud, bins: Sequence[tuple[float, int]]) -> _Meeting | None:
    """`bins` has a length of time, and how many of that length hold any spike."""
    for ms, n_bins in bins:
        own, other = (np.unique(cloud.times_ms // ms) for cloud in (a, b))
        expected, seen = len(own) * len(other) / n_bins, len(np.intersect1d(own, other, assume_unique=True))
        if seen < _TOGETHER * expected and expected - seen > 1.5 * expected**0.5:
            return _Meeting(a, b, _MOST_CHANGE, _MOST_MISFIT)
    return None


def _facing(cloud: Cloud, distances: np.ndarray) -> Cloud:
    """The spikes in the states at the least of these distances."""
    rows = np.argsort(distances[cloud.states], kind="stable")
    return cloud.take(rows[: max(_FACING, round(_FACING_SHARE * len(cloud)))])


class Pairer:
    """Joins the most alike first, so that each cloud gets its best partner and then has no room for another."""

    def __init__(self, merger: Merger, by_wire: ByWire | None) -> None:
        self._merger, self._by_wire = merger, by_wire

    def _difference(self, a: Cloud, b: Cloud) -> tuple[float, float]:
        """By what share of their size two means differ, in all and beyond a gain on each wire."""
        merger, space = self._merger, self._merger.space
        (own, home), core = merger.centre(a), space.window.core
        other = delay(len(own), merger.compare(a, b).shift) @ merger.on(b, home)
        x, y = space.project(np.stack([own[core], other[core]]))
        chance = (len(x) + 2 * (2 * len(x)) ** 0.5) * (1 / len(a) + 1 / len(b))
        left = y - x
        if self._by_wire is not None:
            parts = space.project(self._by_wire(own)[:, core])
            left = y - np.linalg.lstsq(parts.T, y, rcond=None)[0].clip(1 / 3, 3) @ parts
        change = max(np.sum((y - x) ** 2) - chance, 0) / (np.linalg.norm(x) * np.linalg.norm(y) + 1e-9)
        return change**0.5, (max(left @ left - chance, 0) / (y @ y + 1e-9)) ** 0.5

    def _sizes(self, cloud: Cloud) -> np.ndarray:
        parts = cloud.mean.T[..., None] if self._by_wire is None else self._by_wire(cloud.mean)
        return np.linalg.norm(parts, axis=(1, 2))

    def _joined(
        self, clouds: Iterable[Cloud], meet: Callable[[Cloud, Cloud], _Meeting | None]
    ) -> tuple[list[Cloud], list[float]]:
        """The clouds after joining, and the misfit of each pair that was joined."""
        alive: dict[int, Cloud] = {}
        queue: list[tuple[float, int, float, int, int]] = []
        ticket, misfits = count(), []

        def admit(new: Cloud) -> None:
            for old in self._merger.neighbours(new, alive.values(), _SOME_SITES):
                pair = (old, new) if len(old) >= len(new) else (new, old)
                alike = self._by_wire is None or self._merger.likeness(*pair).cosine > _ALIKE
                if alike and (meeting := meet(*pair)) is not None:
                    change, misfit = self._difference(meeting.a, meeting.b)
                    if change < meeting.change and misfit < meeting.misfit:
                        cost = change + _MISFIT_COST * misfit
                        heappush(queue, (cost, next(ticket), misfit, pair[0].key, pair[1].key))
            alive[new.key] = new

        for cloud in clouds:
            admit(cloud)
        while queue:
            _, _, misfit, a, b = heappop(queue)
            if a in alive and b in alive:
                misfits.append(misfit)
                admit(self._merger.join(alive.pop(a), alive.pop(b)))
        return sorted(alive.values(), key=len, reverse=True), misfits

    def discover(self, clouds: Sequence[Cloud]) -> Motion | None:
        """The movement of a tetrode or wire. Like clouds that take turns are tried as one cell; the others judge."""
        times_ms = np.concatenate([np.zeros(0), *(cloud.times_ms for cloud in clouds)])
        if not len(times_ms) or not np.isfinite(times_ms).all():
            return None
        bins = [(ms, len(np.unique(times_ms // ms))) for ms in _TURNS_MS]
        cells, misfits = self._joined(clouds, lambda a, b: _take_turns(a, b, bins))
        misfit = _LEAST_MISFIT + _SLACK * float(np.median(misfits)) if misfits else _USUAL_MISFIT
        return find_motion(cells, self._merger.space, min(misfit, _MOST_MISFIT), self._sizes)

    def pair(self, clouds: Iterable[Cloud]) -> list[Cloud]:
        """Join clouds that hold different states, and differ no more than the movement between those explains."""
        space = self._merger.space
        if (motion := space.motion) is None:
            return list(clouds)

        def meet(a: Cloud, b: Cloud) -> _Meeting | None:
            shares = space.occupancy(a), space.occupancy(b)
            if np.minimum(*shares).sum() > _SHARED_STATES:
                return None
            first, second = (_facing(own, motion.gaps @ other) for own, other in zip((a, b), shares[::-1], strict=True))
            gap = space.occupancy(first) @ motion.gaps @ space.occupancy(second)
            return _Meeting(first, second, min(_FURTHEST * gap, _MOST_CHANGE), motion.misfit)

        return self._joined(clouds, meet)[0]


def in_states(cloud: Cloud, motion: Motion) -> Cloud:
    """The cloud with each spike in the state that was first guessed for its time."""
    return replace(cloud, states=motion.guess(cloud.times_ms))
