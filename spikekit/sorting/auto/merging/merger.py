"""Merge clusters that are one cell: shifted copies, stretches of a drift, and the shrinking spikes of a burst."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.clustering.bimodality import FEWEST, separation
from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, Paths, gather
from spikekit.sorting.auto.merging.correlogram import Timing
from spikekit.sorting.auto.merging.odds import SLIPPED_ODDS, Evidence, by_scatter, with_times
from spikekit.sorting.auto.merging.separation import Separation, WaveletSearch
from spikekit.sorting.auto.preprocessing.windows import Window, delay

_ALIKE = 0.85  # the cosine above which two means may be one cell at two sizes or times
_SAME_SHAPE = 0.93  # the cosine above which two means may be one spike at two phases between samples
_CLOSE = 7.0  # the distance in noise SDs beyond which two tight clusters surely have a valley
_SURE_DELTA = 3.0  # a few spikes this far out are a cell of their own, though too few to make a valley
_SLACK = (0.04, 0.25)  # what an exact comparison may add to a rough cosine: of two that fire together, and of others
_NEAREST = 3  # by a rough comparison, of which an exact one takes the nearest
_NORMAL = NormalDist()
_STEP, _TRIED = 0.25, 9  # samples between the shifts that are tried, and their number
_CONCURRENT = (
    0.55  # the share of their time, or of their motion bins, that two clusters have in common if they fire together
)
_SAME_SITES = 0.75  # on a probe, clusters whose sizes on the sites have a smaller cosine are not compared
_OTHER_PHASE = 0.4  # the least distance of two clusters' mean phases between samples, on the unit circle
_ALIASED_ENERGY = 0.6  # no phase takes more of a spike's energy than this leaves


class Likeness(NamedTuple):
    distance: float
    cosine: float
    shift: float  # the delay in samples that lays the second cluster on the first


def _concurrent(a: Cluster, b: Cluster) -> bool:
    return bool(np.minimum(a.presence, b.presence).sum() > _CONCURRENT)


def _where_they_meet(a: Cluster, b: Cluster) -> tuple[Cluster, Cluster]:
    """Of clusters that follow each other in time, the ends that face each other; else the whole clusters."""
    if _concurrent(a, b) or min(len(a), len(b)) < 40:
        return a, b
    first, second = (
        own.take(np.argsort(np.abs(own.epochs - other.epochs.mean()), kind="stable")[: max(20, len(own) // 8)])
        for own, other in ((a, b), (b, a))
    )
    return first, second


def _by_chance(features: np.ndarray, n_first: int) -> bool:
    """Whether noise alone, cut where it happens to be widest, would put two such clusters as far apart."""
    (n, d), share = features.shape, n_first / len(features)
    gap = np.linalg.norm(features[:n_first].mean(axis=0) - features[n_first:].mean(axis=0))
    by_cutting = _NORMAL.pdf(_NORMAL.inv_cdf(share)) / (share * (1 - share))
    return bool(gap < by_cutting + 1.2 * np.sqrt(d / (n * share * (1 - share))))


def _aliased(large: Cluster, small: Cluster, window: Window) -> bool:
    """Whether these may be one undersampled spike, which looks different at different phases between two samples."""
    first, second = window.turns(large.times_ms).mean(), window.turns(small.times_ms).mean()
    apart = abs(first - second) > max(_OTHER_PHASE, 3 * (1 / len(large) + 1 / len(small)) ** 0.5)
    # A cell fires at all phases alike, and no phase takes much of its size.
    partial = min(abs(first), abs(second)) > _OTHER_PHASE / 2
    pooled = abs(len(large) * first + len(small) * second) / (len(large) + len(small))
    whole = np.sum(small.mean**2) > _ALIASED_ENERGY * np.sum(large.mean**2)
    return bool(apart and (partial or pooled < abs(first - second) / 2) and whole)


class Merger:
    """Compares clusters at their best relative shift, and remembers what it found."""

    def __init__(self, basis: FeatureBasis, wavelet: str) -> None:
        self.basis, self._search = basis, WaveletSearch(basis, wavelet)
        window = basis.window
        most = max(min(window.samples(0.6), len(basis.courses) // 3), 1)
        self._shifts = np.arange(-most, most + _STEP, _STEP)
        self._known = np.stack([self._inside(shift)[window.core] for shift in self._shifts]).astype(np.float32)
        self._delays = delay(window.length, self._shifts)[:, window.core] * self._known[:, :, None]
        samples = np.arange(window.length)
        self._lags = np.clip(np.subtract.outer(samples[window.core], samples) + most + 1, 0, 2 * most + 2).ravel()
        self.forget()

    def forget(self) -> None:
        self._means: dict[int, tuple[np.ndarray, int, np.ndarray]] = {}
        self._cores: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}  # by key and home
        self._unshifted: dict[tuple[int, bytes], tuple[np.ndarray, Paths]] = {}  # by key and the samples in use
        self._likenesses: dict[tuple[int, int], Likeness] = {}
        self._separations: dict[tuple[int, int], Separation] = {}
        self._joined: dict[int, int] = {}

    def _known_of(self, cluster: Cluster) -> tuple[np.ndarray, int, np.ndarray]:
        """A cluster's mean at rest, its home, and its size on every place as a unit vector."""
        if cluster.key not in self._means:
            mean, layout = self.basis.mean(cluster), self.basis.layout
            core = mean[self.basis.window.core]
            sizes = np.sqrt(np.maximum(np.sum(core**2, axis=0) - len(core) / len(cluster), 1e-9))
            sizes = layout.moved(sizes / np.linalg.norm(sizes), cluster.first, 0, layout.channel_blocks)
            self._means[cluster.key] = mean, self.basis.home(mean, cluster.first), sizes
        return self._means[cluster.key]

    def on(self, cluster: Cluster, home: int) -> np.ndarray:
        """A cluster's mean at rest on the channel blocks of the features, from `home` on."""
        return self.basis.layout.moved(self._known_of(cluster)[0], cluster.first, home, self.basis.channel_blocks)

    def centre(self, cluster: Cluster) -> tuple[np.ndarray, int]:
        """The same at its own home, and that home."""
        home = self._known_of(cluster)[1]
        return self.on(cluster, home), home

    def neighbours(self, cluster: Cluster, others: Iterable[Cluster], cosine: float = _SAME_SITES) -> list[Cluster]:
        """Those of the others that lie on about the same sites."""
        if self.basis.layout.channel_blocks == 1:
            return list(others)
        sizes, reach = self._known_of(cluster)[2], 2 * self.basis.channel_blocks
        low, high = cluster.first - reach, cluster.first + reach
        near = [other for other in others if low < other.first < high]
        return [other for other in near if self._known_of(other)[2] @ sizes > cosine]

    def _roughly(self, cluster: Cluster, others: list[Cluster]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At every second shift: the energy of a cluster's mean, those of the others', and their products with it."""
        (mean, home), core = self.centre(cluster), self.basis.window.core
        for other in others:
            if (other.key, home) not in self._cores:
                own = self.on(other, home)[core]
                self._cores[other.key, home] = own.ravel(), self._known[::2] @ np.sum(own**2, axis=1)
        cores, energies = map(np.array, zip(*(self._cores[other.key, home] for other in others), strict=True))
        shifted = (self._delays[::2] @ mean).reshape(len(self._known[::2]), -1)
        return np.sum(shifted**2, axis=1), energies, cores @ shifted.T

    def shortlist(self, cluster: Cluster, others: list[Cluster], cosine: float, close: float = 0.0) -> list[Cluster]:
        """Those of the others whose `likeness` may be above this cosine or within this distance, judged all at once."""
        if len(others) < 3:
            return others
        (own, theirs, products), counts = self._roughly(cluster, others), np.array([len(other) for other in others])
        # Clusters that follow each other in time are compared where they meet, and may be much more alike there.
        together = (
            np.minimum(np.array([other.presence for other in others]), cluster.presence).sum(axis=1) > _CONCURRENT
        )
        slack = np.where(together | (np.minimum(counts, len(cluster)) < 40), *_SLACK)[:, None]
        products += (slack * np.sqrt(own * theirs)).astype(np.float32)
        most = (close**2 + self._known.shape[1] * self.basis.channels * (1 / counts + 1 / len(cluster))) * (close > 0)
        kept = (products > cosine * np.sqrt(own * theirs)) | (own + theirs - 2 * products < most[:, None])
        return [others[row] for row in np.flatnonzero(kept.any(axis=1))]

    def _inside(self, shift: float) -> np.ndarray:
        """The samples that a waveform still covers after a delay. Only pre-cut spikes lose any of their core."""
        source = np.arange(self.basis.window.length) - shift
        return (source >= min(abs(shift), 2) - 0.5) & (source <= len(source) - 0.5 - min(abs(shift), 1))

    def likeness(self, a: Cluster, b: Cluster) -> Likeness:
        if (keys := (a.key, b.key)) not in self._likenesses:
            self._likenesses[keys] = self.compare(*_where_they_meet(a, b))
        return self._likenesses[keys]

    def compare(self, a: Cluster, b: Cluster) -> Likeness:
        mean, home = self.centre(a)
        other_mean, core = self.on(b, home), mean[self.basis.window.core]
        # The best whole lag comes from one small product, and only the fractions round it are tried exactly.
        by_lag = np.bincount(self._lags, (core @ other_mean.T).ravel())[1:-1]
        first = min(max(round((int(by_lag.argmax()) - 1) / _STEP), 0), len(self._shifts) - _TRIED)
        tried = slice(first, first + _TRIED)
        shifted = (self._delays[tried].reshape(-1, len(mean)) @ other_mean).reshape(_TRIED, -1)
        products = shifted @ core.ravel()
        best = min(max(int(products.argmax()), 1), len(products) - 2)
        left, product, right = products[best - 1 : best + 2].tolist()
        step = min(max(0.5 * (right - left) / max(2 * product - left - right, 1e-9), -1), 1)
        product += 0.25 * (right - left) * step
        own, other = float((self._known[first + best] @ core**2).sum()), float(shifted[best] @ shifted[best])
        distance, cosine = max(own + other - 2 * product, 0) ** 0.5, product / max(own * other, 1e-12) ** 0.5
        return Likeness(distance, cosine, self._shifts[first + best] + step * _STEP)

    def _features(self, cluster: Cluster, home: int, shift: float, by: float) -> np.ndarray:
        """Of its spikes when delayed `by` so many samples, from those that a delay of `shift` leaves."""
        basis, window = self.basis, self.basis.window
        courses = basis.courses.T * self._inside(shift)[window.core]
        return basis.features(cluster, home, courses @ delay(window.length, by)[window.core])

    def _side_by_side(self, a: Cluster, b: Cluster) -> np.ndarray:
        """The features of a, then those of b shifted into line, without the paths that they follow."""
        basis, shift, home = self.basis, self.likeness(a, b).shift, self._known_of(a)[1]
        if (key := (a.key, self._inside(shift)[basis.window.core].tobytes())) not in self._unshifted:
            x = self._features(a, home, shift, 0.0)
            self._unshifted[key] = x, basis.paths(x, a.epochs, a.motion_bins)
        parts = [self._unshifted[key][0], self._features(b, home, shift, shift)]
        common = np.minimum(basis.occupancy(a), basis.occupancy(b))
        if not _concurrent(a, b) or common.sum() <= _CONCURRENT:  # stretches of one drifting cell lie on one path
            x, when = np.concatenate(parts), (np.r_[a.epochs, b.epochs], np.r_[a.motion_bins, b.motion_bins])
            return basis.paths(x, *when, np.arange(len(x)) >= len(a)).removed(x, *when)
        for index, cluster in enumerate((a, b)):
            paths = basis.paths(parts[1], b.epochs, b.motion_bins) if index else self._unshifted[key][1]
            parts[index] = paths.removed(parts[index], cluster.epochs, cluster.motion_bins)
            if paths.by_motion is not None:  # both as they are in the motion bins that they share
                parts[index] += (common / common.sum()) @ paths.by_motion
        return np.concatenate(parts)

    def _one_cell(self, a: Cluster, b: Cluster, dead_ms: float) -> bool:
        if _by_chance(features := self._side_by_side(a, b), len(a)):
            return True
        self._separations[a.key, b.key] = found = self._search.separate(features, len(a))
        valley = separation(found.values[: len(a)], found.values[len(a) :], (len(a), len(b)))
        if found.cut is None and found.delta < _SURE_DELTA and min(len(a), len(b)) < FEWEST:
            valley = valley._replace(floor=1.0)
        sides = [(own.mean(axis=0), cluster) for own, cluster in zip(np.split(features, [len(a)]), (a, b), strict=True)]
        (high, large), (low, small) = sorted(sides, key=lambda side: -side[0] @ side[0])
        error = features.shape[1] * (1 / len(a) + 1 / len(b))
        evidence = Evidence(by_scatter(high, low, error, valley, self.basis.channels))
        if self.likeness(a, b).cosine > _SAME_SHAPE and _aliased(large, small, self.basis.window):
            evidence = evidence._replace(slipped=SLIPPED_ODDS)
        if np.isfinite(a.times_ms[0]):
            sizes_sd = float(np.linalg.norm(high)), float(np.linalg.norm(low))
            evidence = with_times(evidence, np.sort(large.times_ms), np.sort(small.times_ms), sizes_sd, dead_ms)
        # The stages of a burst keep a template each, so that they are subtracted well.
        return evidence._replace(times=Timing(evidence.times.gap, min(evidence.times.bursts, 0.0))).log_odds > 0

    def join(self, a: Cluster, b: Cluster) -> Cluster:
        """One cluster on the places of a. What is not known of b's spikes is filled in from a's."""
        window, layout, shift = self.basis.window, self.basis.layout, self.likeness(a, b).shift
        count = a.waveforms.shape[2] // layout.width
        moved = delay(window.length, shift) @ layout.moved(b.waveforms, b.first, a.first, count)
        lost = ~self._inside(shift)
        moved[:, lost] = np.resize(a.waveforms[:, lost], moved[:, lost].shape)
        lost = ~layout.moved(np.ones(b.waveforms.shape[2], bool), b.first, a.first, count)
        moved[:, :, lost] = np.resize(a.waveforms[: len(b), :, lost], moved[:, :, lost].shape)
        both = gather([a, replace(b, waveforms=moved, times_ms=b.times_ms - shift / window.per_ms)])
        self._joined[a.key] = self._joined[b.key] = both.key
        return both

    def merge(self, clusters: Iterable[Cluster], dead_ms: float) -> list[Cluster]:
        """Join the closest pair that is one cell, until there is none. Lags under `dead_ms` could not be seen."""
        self.forget()
        alive: dict[int, Cluster] = {}
        queue: list[tuple[float, int, int, int]] = []
        ticket = count()

        def admit(new: Cluster) -> None:
            for old in self.shortlist(new, self.neighbours(new, alive.values()), _ALIKE, _CLOSE):
                pair = (old, new) if len(old) >= len(new) else (new, old)
                distance, cosine, _ = self.likeness(*pair)
                # The errors of two means of few spikes add to their distance.
                error = self._known.shape[1] * self.basis.channels * (1 / len(old) + 1 / len(new))
                if cosine > _ALIKE or distance**2 < _CLOSE**2 + error:
                    heappush(queue, (distance, next(ticket), pair[0].key, pair[1].key))
            alive[new.key] = new

        for cluster in clusters:
            if len(cluster) >= 4:
                admit(cluster)
        while queue:
            _, _, a, b = heappop(queue)
            if a in alive and b in alive and self._one_cell(alive[a], alive[b], dead_ms):
                admit(self.join(alive.pop(a), alive.pop(b)))
        return sorted(alive.values(), key=len, reverse=True)

    def decisions(self, clusters: Sequence[Cluster], highpass_hz: float) -> list[PairDecision]:
        """The records of the last merge that concern these clusters, and of each with its nearest. Units index them."""
        units = {cluster.key: unit for unit, cluster in enumerate(clusters)}
        for cluster in clusters:
            others = [other for other in self.neighbours(cluster, clusters) if other is not cluster]
            if len(others) > _NEAREST:
                own, theirs, products = self._roughly(cluster, others)
                others = [others[row] for row in np.argsort((own + theirs - 2 * products).min(axis=1))[:_NEAREST]]
            if pairs := [(cluster, o) if units[cluster.key] < units[o.key] else (o, cluster) for o in others]:
                one, two = min(pairs, key=lambda pair: self.likeness(*pair))
                if (one.key, two.key) not in self._separations:
                    self._separations[one.key, two.key] = self._search.separate(self._side_by_side(one, two), len(one))
        records, layout = [], self.basis.layout
        for (a, b), found in self._separations.items():
            wires = layout.order.take(self._means[a][1] * layout.width + np.arange(self.basis.channels), mode="clip")
            if a in self._joined and self._joined[a] == self._joined.get(b):
                while a in self._joined:
                    a = b = self._joined[a]
            if a in units and b in units:
                records.append(self._search.record(found, (units[a], units[b]), highpass_hz, wires))
        return records
