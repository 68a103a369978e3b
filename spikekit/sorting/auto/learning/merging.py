"""Merge clouds that are one cell: shifted copies, stretches of a drift, and the shrinking spikes of a burst."""

from collections.abc import Sequence
from heapq import heappop, heappush
from itertools import combinations, count
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.blocks.windows import Window, delay
from spikekit.sorting.auto.learning.clouds import Cloud, Space, gather
from spikekit.sorting.auto.learning.drift import remove_drift
from spikekit.sorting.auto.learning.rhythm import coincidences
from spikekit.sorting.auto.learning.separation import Separation, WaveletSearch
from spikekit.sorting.auto.learning.shoulder import sizes_of, two_shapes, two_sizes, without_amplitude

_ALIKE = 0.85  # the cosine above which two means may be one cell at two sizes or times
_SAME_SHAPE = 0.9  # the cosine above which spike times may overrule a valley
_CLOSE = 7.0  # the distance in noise SDs beyond which two tight clouds surely have a valley
_SURE_DELTA = 3.0  # a few spikes this far out are a cell of their own, though too few to make a valley
_NORMAL = NormalDist()
_STEP = 0.25  # samples between the shifts that are tried


class _Likeness(NamedTuple):
    distance: float
    cosine: float
    shift: float  # the delay in samples that lays the second cloud on the first


def _concurrent(a: Cloud, b: Cloud) -> bool:
    return bool(np.minimum(a.presence, b.presence).sum() > 0.55)


def _where_they_meet(a: Cloud, b: Cloud) -> tuple[Cloud, Cloud]:
    """Of clouds that follow each other in time, the ends that face each other; else the whole clouds."""
    if _concurrent(a, b) or min(len(a), len(b)) < 40:
        return a, b
    first, second = (
        own.take(np.argsort(np.abs(own.epochs - other.epochs.mean()), kind="stable")[: max(20, len(own) // 8)])
        for own, other in ((a, b), (b, a))
    )
    return first, second


def _by_chance(found: Separation) -> bool:
    """Whether noise alone, cut where it happens to be widest, would put two such clouds as far apart."""
    (n, d), share = found.features.shape, found.n_first / len(found.features)
    gap = np.linalg.norm(found.features[: found.n_first].mean(axis=0) - found.features[found.n_first :].mean(axis=0))
    by_cutting = _NORMAL.pdf(_NORMAL.inv_cdf(share)) / (share * (1 - share))
    return bool(gap < by_cutting + 1.2 * np.sqrt(d / (n * share * (1 - share))))


def _shoulder(found: Separation) -> bool:
    """Whether two clouds that show no valley are still two shapes, or two sizes."""
    sides = np.arange(len(found.features)) >= found.n_first
    if two_shapes(*without_amplitude(found.features), sides) is not None:
        return True
    sizes = sizes_of(found.features)
    cut = two_sizes(sizes)
    return cut is not None and (np.median(sizes[sides]) > cut) != (np.median(sizes[~sides]) > cut)


def _aliased(large: Cloud, small: Cloud, window: Window) -> bool:
    """Whether these may be one undersampled spike, which looks different at different phases between two samples."""
    first, second = window.turns(large.times_ms).mean(), window.turns(small.times_ms).mean()
    apart = abs(first - second) > max(0.4, 3 * (1 / len(large) + 1 / len(small)) ** 0.5)
    # A cell fires at all phases alike, and no phase takes much of its size.
    pooled = abs(len(large) * first + len(small) * second) / (len(large) + len(small))
    return bool(apart and pooled < abs(first - second) / 2 and np.sum(small.mean**2) > 0.6 * np.sum(large.mean**2))


class Merger:
    """Compares clouds at their best relative shift, and remembers what it found."""

    def __init__(self, space: Space, wavelet: str) -> None:
        self._space, self._search = space, WaveletSearch(space, wavelet)
        window = space.window
        most = min(window.samples(0.6), len(space.basis) // 3)
        self._shifts = np.arange(-most, most + _STEP, _STEP)
        self._delays = delay(window.length, self._shifts)[:, window.core].reshape(-1, window.length)
        self._known = np.stack([self._inside(shift)[window.core] for shift in self._shifts]).astype(np.float32)
        self._forget()

    def _forget(self) -> None:
        self._shifted: dict[Cloud, tuple[np.ndarray, np.ndarray]] = {}
        self._likenesses: dict[tuple[Cloud, Cloud], _Likeness] = {}
        self._separations: dict[tuple[Cloud, Cloud], Separation] = {}
        self._joined: dict[Cloud, Cloud] = {}

    def _inside(self, shift: float) -> np.ndarray:
        """The samples that a waveform still covers after a delay. Only pre-cut spikes lose any of their core."""
        source = np.arange(self._space.window.length) - shift
        return (source >= min(abs(shift), 2) - 0.5) & (source <= len(source) - 0.5 - min(abs(shift), 1))

    def _likeness(self, a: Cloud, b: Cloud) -> _Likeness:
        if (a, b) not in self._likenesses:
            self._likenesses[a, b] = self._compare(*_where_they_meet(a, b))
        return self._likenesses[a, b]

    def _compare(self, a: Cloud, b: Cloud) -> _Likeness:
        if b not in self._shifted:
            cores = (self._delays @ b.mean).reshape(*self._known.shape, -1) * self._known[:, :, None]
            self._shifted[b] = cores.reshape(len(cores), -1), np.einsum("stc,stc->s", cores, cores)
        (shifted, energies), core = self._shifted[b], a.mean[self._space.window.core]
        products = shifted @ core.ravel()
        best = min(max(int(products.argmax()), 1), len(products) - 2)
        left, product, right = products[best - 1 : best + 2].tolist()
        step = min(max(0.5 * (right - left) / max(2 * product - left - right, 1e-9), -1), 1)
        product += 0.25 * (right - left) * step
        own, other = float((self._known[best] @ core**2).sum()), float(energies[best])
        distance, cosine = max(own + other - 2 * product, 0) ** 0.5, product / max(own * other, 1e-12) ** 0.5
        return _Likeness(distance, cosine, self._shifts[best] + step * _STEP)

    def _separation(self, a: Cloud, b: Cloud) -> Separation:
        if (a, b) not in self._separations:
            window, shift = self._space.window, self._likeness(a, b).shift
            basis = self._space.basis.T * self._inside(shift)[window.core]
            parts = basis @ a.waveforms[:, window.core], basis @ delay(window.length, shift)[window.core] @ b.waveforms
            x = np.concatenate(parts).reshape(len(a) + len(b), -1)
            if _concurrent(a, b):
                x = np.concatenate([remove_drift(x[: len(a)], a.epochs), remove_drift(x[len(a) :], b.epochs)])
            else:  # stretches of one drifting cell would lie on one path
                x = remove_drift(x, np.concatenate([a.epochs, b.epochs]), np.arange(len(x)) >= len(a))
            self._separations[a, b] = self._search.separate(x, len(a))
        return self._separations[a, b]

    def _one_cell(self, a: Cloud, b: Cloud, dead_ms: float) -> bool:
        found = self._separation(a, b)
        if _by_chance(found) or not (found.cut is not None or found.delta > _SURE_DELTA or _shoulder(found)):
            return True
        cosine = self._likeness(a, b).cosine
        if cosine < _SAME_SHAPE:
            return False
        large, small = sorted((a, b), key=lambda cloud: -np.sum(cloud.mean**2))
        timing = coincidences(large.times_ms, small.times_ms, dead_ms)
        aliased = _aliased(large, small, self._space.window)
        return timing.show_one_cell or (aliased and timing.allow_one_cell and (cosine > 0.97 or timing.expected > 2.5))

    def _join(self, a: Cloud, b: Cloud) -> Cloud:
        shift = self._likeness(a, b).shift
        moved = delay(self._space.window.length, shift) @ b.waveforms
        lost = ~self._inside(shift)
        moved[:, lost] = np.resize(a.waveforms[:, lost], moved[:, lost].shape)
        both = gather([a, Cloud(moved, b.times_ms - shift / self._space.window.per_ms, b.epochs, b.rows)])
        self._joined[a] = self._joined[b] = both
        return both

    def merge(self, clouds: Sequence[Cloud], dead_ms: float) -> list[Cloud]:
        """Join the closest pair that is one cell, until there is none. Lags under `dead_ms` could not be seen."""
        self._forget()
        alive: list[Cloud] = []
        queue: list[tuple[float, int, Cloud, Cloud]] = []
        ticket = count()

        def admit(new: Cloud) -> None:
            for old in alive:
                pair = (old, new) if len(old) >= len(new) else (new, old)
                distance, cosine, _ = self._likeness(*pair)
                if cosine > _ALIKE or distance < _CLOSE:
                    heappush(queue, (distance, next(ticket), *pair))
            alive.append(new)

        for cloud in clouds:
            if len(cloud) >= 4:
                admit(cloud)
        while queue:
            _, _, a, b = heappop(queue)
            if a in alive and b in alive and self._one_cell(a, b, dead_ms):
                alive.remove(a)
                alive.remove(b)
                admit(self._join(a, b))
        return sorted(alive, key=len, reverse=True)

    def decisions(self, clouds: Sequence[Cloud], highpass_hz: float) -> list[PairDecision]:
        """The records of the last merge that concern these clouds, and of each with its nearest. Units index them."""
        for cloud in clouds:
            pairs = [pair for pair in combinations(clouds, 2) if cloud in pair]
            if pairs:
                self._separation(*min(pairs, key=lambda pair: self._likeness(*pair)))
        records = []
        for (a, b), found in self._separations.items():
            if a in self._joined and self._joined[a] is self._joined.get(b):
                while a in self._joined:
                    a = b = self._joined[a]
            if a in clouds and b in clouds:
                records.append(self._search.record(found, (clouds.index(a), clouds.index(b)), highpass_hz))
        return records
