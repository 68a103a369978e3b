"""What the learner takes from a block: its events, or its matched spikes with their neighbours subtracted."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, gather
from spikekit.sorting.auto.detection.detector import Peaks
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock
from spikekit.sorting.auto.matching.matcher import Matcher, core_of
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.matching.tracking import TICKS, Tracker
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.layout import FEATURE_CHANNEL_BLOCKS
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, cut_channel_blocks
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import chances

MOST_VALUES = 7e7
"""The waveforms that are held at once, unless a probe has so many units that each would keep too few."""
_FEWEST_KEPT = 150  # spikes of a unit
_MOST_CHANNEL_BLOCKS = 12  # on which a unit is learnt
_TOUCHING = 2  # spikes whose neighbourhoods are further apart than this do not collide
_THINNING_MS = 100.0  # spikes are kept or dropped in stretches, so that their intervals can still be judged


class CleanedSpikes(NamedTuple):
    """What matching showed."""

    cleaned: dict[int, Cluster]  # for each template, the spikes that overlap no other, with their neighbours subtracted
    odd: dict[int, Cluster]  # for each neighbourhood, the events that no single template explains
    n_samples: int


def _columns(
    whitened: WhitenedBlock, traces: np.ndarray, positions: np.ndarray, firsts: np.ndarray, count: int, window: Window
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The waveforms, times, epochs and rows of a `Cluster`."""
    return (
        cut_channel_blocks(traces, positions, window.before, window.length, firsts, count),
        (whitened.offset + positions / PHASES) / window.per_ms,
        np.full(len(positions), whitened.epoch),
        whitened.offset + positions // PHASES,
    )


def by_neighbourhood(
    whitened: WhitenedBlock, events: Peaks, motion_bins: np.ndarray, preprocessor: Preprocessor, motion: Motion | None
) -> dict[int, Cluster]:
    """The waveforms of events in these motion bins, by the neighbourhood in which they would lie at rest."""
    layout, neighbourhoods, count = preprocessor.layout, events.neighbourhoods, FEATURE_CHANNEL_BLOCKS + 2
    if motion is not None and layout.channel_blocks > 1:
        shifts = np.rint(motion.shifts_um(layout.neighbourhoods_um) / layout.step_um).astype(int)
        neighbourhoods = np.clip(neighbourhoods - shifts[motion_bins, neighbourhoods], 0, layout.neighbourhoods - 1)
        count = min(count + 2 * max(np.abs(shifts).max() - 1, 0), _MOST_CHANNEL_BLOCKS)
    clusters = {}
    for neighbourhood in np.unique(neighbourhoods).tolist():
        own, (first, count) = neighbourhoods == neighbourhood, layout.around(neighbourhood, count)
        columns = _columns(whitened, whitened.white, events.positions[own], first, count, preprocessor.window)
        clusters[neighbourhood] = Cluster(*columns, motion_bins[own], int(first))
    return clusters


def together(parts: Iterable[CleanedSpikes]) -> CleanedSpikes:
    """What all blocks showed.

    Parts are copied as they come. Their threads then use the same memory again, and this one's, which the last round
    has freed, does not lie idle.
    """
    lists: tuple[dict[int, list[Cluster]], ...] = defaultdict(list), defaultdict(list)
    n_samples = 0
    for seen in parts:
        n_samples += seen.n_samples
        for held, clusters in zip(lists, seen[:2], strict=True):
            for key, cluster in clusters.items():
                held[key].append(replace(cluster, waveforms=cluster.waveforms.copy()))
    cleaned, odd = ({key: gather(held.pop(key)) for key in sorted(held)} for held in lists)
    return CleanedSpikes(cleaned, odd, n_samples)


class ResidualPass:
    """Matches blocks. It keeps the spikes of the `wanted` templates, and of odd events the share `odd`."""

    def __init__(
        self,
        templates: list[Template],
        preprocessor: Preprocessor,
        basis: FeatureBasis,
        wanted: np.ndarray,
        odd: float,
        n_samples: int,
    ) -> None:
        self._templates, self._preprocessor, self._motion, self._odd = templates, preprocessor, basis.motion, odd
        layout = preprocessor.layout
        self._matcher = Matcher(templates, preprocessor.window, preprocessor.detector, layout.width)
        self._track = Tracker(templates, basis, preprocessor.detector.threshold)
        self._neighbourhoods = np.array([t.first + np.mean(core_of(layout.energies(t.shape))) - 1 for t in templates])
        # A channel block more on each side lets a template grow to where its spikes reach.
        sizes = np.array([t.shape.shape[1] // layout.width for t in templates])
        self._counts = np.minimum(
            np.clip(sizes + 2, FEATURE_CHANNEL_BLOCKS, _MOST_CHANNEL_BLOCKS), layout.channel_blocks
        )
        firsts = np.array([t.first for t in templates]) + (sizes - self._counts) // 2
        self._firsts = np.clip(firsts, 0, layout.channel_blocks - self._counts)
        values = np.sum(self._counts * wanted) * layout.width * preprocessor.window.length
        most = max(_FEWEST_KEPT, MOST_VALUES / max(values, 1))
        self._shares = wanted * np.minimum(most / np.array([t.odds * n_samples for t in templates]), 1)

    def _count_near(self, spikes: np.ndarray, positions: np.ndarray, neighbourhoods: np.ndarray) -> np.ndarray:
        near = self._preprocessor.window.near * PHASES
        first, stop = np.searchsorted(spikes["position"], [positions - near, positions + near])
        counts, own = np.zeros(len(positions), int), self._neighbourhoods[spikes["unit"]]
        for step in range(np.max(stop - first, initial=0)):
            counts += (first + step < stop) & (
                np.abs(own.take(first + step, mode="clip") - neighbourhoods) <= _TOUCHING
            )
        return counts

    def _odd_events(self, whitened: WhitenedBlock, residual: np.ndarray, spikes: np.ndarray) -> Peaks:
        window = self._preprocessor.window
        events = whitened.events(self._preprocessor.detector.threshold, window)
        before, length = window.before - window.core_start, (window.core_stop - window.core_start) * 2 // 3
        left = cut_channel_blocks(
            residual, events.positions, before, length, events.neighbourhoods, min(len(residual), 2)
        )
        size = left.shape[1] * left.shape[2]
        odd = np.einsum("ntc,ntc->n", left, left) > size + 3 * np.sqrt(2 * size)
        odd |= self._count_near(spikes, events.positions, events.neighbourhoods) != 1
        return events.take(odd & (chances(whitened.offset + events.positions // PHASES) < self._odd))

    @quiet_blas
    def __call__(self, whitened: WhitenedBlock) -> CleanedSpikes:
        window, motion_bins = self._preprocessor.window, self._track(whitened)
        whitened = self._matcher.confirmed(whitened, self._preprocessor, motion_bins)
        residual, odd = whitened.white.copy(), {}
        spikes = self._matcher.match(residual, whitened.only(whitened.whole, window).peaks, whitened.epoch, motion_bins)
        if self._odd:
            events = self._odd_events(whitened, residual, spikes)
            when = motion_bins[events.positions // PHASES * TICKS // len(whitened.usable)]
            odd = by_neighbourhood(whitened, events, when, self._preprocessor, self._motion)
            odd = {neighbourhood: replace(cluster, weight=1 / self._odd) for neighbourhood, cluster in odd.items()}

        at, units = spikes["position"], spikes["unit"]
        kept = chances((whitened.offset + at // PHASES) // window.samples(_THINNING_MS)) < self._shares[units]
        spikes = spikes[
            kept & whitened.whole[at // PHASES] & (self._count_near(spikes, at, self._neighbourhoods[units]) == 1)
        ]
        spikes = spikes[np.argsort(spikes["unit"], kind="stable")]
        cleaned: dict[int, Cluster] = {}
        for count in set(self._counts[spikes["unit"]].tolist()):
            cleaned |= self._by_unit(whitened, residual, spikes[self._counts[spikes["unit"]] == count], count)
        return CleanedSpikes(cleaned, odd, int(whitened.whole.sum()))

    def _by_unit(
        self, whitened: WhitenedBlock, residual: np.ndarray, spikes: np.ndarray, count: int
    ) -> dict[int, Cluster]:
        """The cleaned waveforms of spikes that are in order of their units, cut at once on `count` channel blocks."""
        window, layout, units = self._preprocessor.window, self._preprocessor.layout, spikes["unit"]
        columns = _columns(whitened, residual, spikes["position"], self._firsts[units], count, window)
        amplitudes, motion_bins = spikes["amplitude"].astype(np.float32)[:, None, None], spikes["motion_bin"].copy()
        clusters = {}
        for start, stop in pairwise([0, *(1 + np.flatnonzero(np.diff(units))).tolist(), len(units)]):
            unit, own = int(units[start]), slice(start, stop)
            template, first = self._templates[unit], int(self._firsts[unit])
            waveforms, times_ms, epochs, rows = (column[own] for column in columns)
            shapes = layout.moved(template.at(whitened.epoch, motion_bins[own]), template.first, first, count)
            waveforms += amplitudes[own] * shapes
            weight = 1 / float(self._shares[unit])
            clusters[unit] = Cluster(waveforms, times_ms, epochs, rows, motion_bins[own], first, weight)
        return clusters
