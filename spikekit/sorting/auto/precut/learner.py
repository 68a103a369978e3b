"""Learn the units from a sample of snippets: cluster, take second spikes out, and cluster again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.clustering.clusters import N_FEATURES, Cluster, FeatureBasis, principal_axes
from spikekit.sorting.auto.clustering.splitting import MIN_SPIKES, split
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.merging.pairing import Pairer
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.precut.alignment import best_shifts, centres, realign
from spikekit.sorting.auto.precut.classifier import Classifier
from spikekit.sorting.auto.precut.cleaning import Cleaner, course_of
from spikekit.sorting.auto.precut.collision_templates import own_cells
from spikekit.sorting.auto.precut.frame import Frame, flat
from spikekit.sorting.auto.precut.model import SnippetModel

_ROUNDS = 4
_DISCOVERY = (1, 2)  # the rounds in which movement is sought: once collisions are out, and once more if none showed
_LEAST_MOVE_SD, _COMMON = 1.0, 40  # see `_shows`


def _shows(motion: Motion, clusters: Sequence[Cluster]) -> bool:
    """Whether a movement shifts the largest common cell by more than its noise. Small cells mimic a lesser one."""
    size_sd = max((np.linalg.norm(cluster.mean) for cluster in clusters if len(cluster) >= _COMMON), default=0.0)
    return bool(size_sd * np.linalg.norm(motion.levels[motion.guesses].std(axis=0)) > _LEAST_MOVE_SD)


class SnippetLearner:
    """What a sample teaches: the units, the electrode's movement, and the `model` that tells them apart.

    The sample's waveforms are in µV. `per_s` is the rate of all snippets, and lags under `dead_ms` cannot have been
    seen.
    """

    def __init__(
        self,
        sample: Cluster,
        per_ms: float,
        per_s: float,
        dead_ms: float,
        parameters: Parameters,
    ) -> None:
        self._rng, self._wavelet = np.random.default_rng(parameters.seed), parameters.wavelet
        self._per_s, self._dead_ms = per_s, dead_ms
        self.frame = frame = Frame.learn(sample.waveforms, per_ms, self._rng)
        self._white, self._cleaned = frame.whiten(sample.waveforms), frame.whiten(sample.waveforms)
        # The trigger may have caught either phase of a spike; the centre of its power does not depend on which.
        middles = centres(sample.waveforms)
        aligned = realign(self._white, np.clip(middles - np.median(middles), -frame.most_shift, frame.most_shift))
        self.sample, self._labels = replace(sample, waveforms=aligned), np.zeros(len(sample), np.int32)
        self._use(FeatureBasis.learn(aligned, frame.window))
        for done in range(_ROUNDS):
            self._adopt(self._own(self._cluster(discover=done in _DISCOVERY and self.basis.motion is None)))

    def _use(self, basis: FeatureBasis) -> None:
        self.basis, self._merger = basis, Merger(basis, self._wavelet)
        self._pairer = Pairer(self._merger, self.frame.by_wire)

    def _cells(self, clusters: Sequence[Cluster]) -> list[Cluster]:
        return [cluster for cluster in self._merger.merge(clusters, self._dead_ms) if len(cluster) >= MIN_SPIKES]

    def _cluster(self, discover: bool) -> list[Cluster]:
        units = [self.sample.take(np.flatnonzero(self._labels == unit)) for unit in np.unique(self._labels)]
        clusters = self._cells([part for unit in units for part in split(unit, self.basis, self._rng, known=True)])
        if discover and (motion := self._pairer.discover(clusters)) is not None and _shows(motion, clusters):
            self._use(replace(self.basis, motion=motion))
            self.sample = replace(self.sample, motion_bins=motion.guess(self.sample.times_ms))
            clusters = self._cells(
                [replace(cluster, motion_bins=self.sample.motion_bins[cluster.rows]) for cluster in clusters]
            )
        return self._pairer.pair(clusters) or [self.sample]

    def _own(self, clusters: Sequence[Cluster]) -> list[Cluster]:
        """The clusters that are no sums of others. Their shapes clean the snippets from now on."""
        courses = [course_of(cluster, self._cleaned, self.frame, self.basis) for cluster in clusters]
        moves = self.basis.motion is not None
        every = Cleaner.of(courses, self.frame, moves, self._per_s)
        kept = np.flatnonzero(own_cells(clusters, flat(self._white), flat(self._cleaned), every)).tolist()
        self.cleaner = Cleaner.of([courses[unit] for unit in kept], self.frame, moves, self._per_s)
        return [clusters[unit] for unit in kept]

    def _adopt(self, clusters: list[Cluster]) -> None:
        """Clean, align and assign the sample's snippets by these units."""
        sample, most = self.sample, self.frame.most_shift
        for rows, cleaned in self.cleaner(
            self.cleaner.stages(sample.epochs, sample.motion_bins), self._white.__getitem__
        ):
            self._cleaned[rows] = cleaned
        means = np.stack([cluster.mean for cluster in clusters])
        # One origin for all, or the features would jump with the mean that a spike was aligned to.
        self.clusters, means = clusters, realign(means, best_shifts(means, sample.mean[None], most))
        aligned = realign(self._cleaned, best_shifts(self._cleaned, means, most))
        x = self.basis.project(aligned[:, self.frame.window.core])
        axes = principal_axes(x, N_FEATURES)[1]
        x, members = x @ axes, [cluster.rows for cluster in clusters]
        classifier = Classifier.fit(x, sample.epochs, sample.motion_bins, members, self.basis)
        self.model = SnippetModel(self.cleaner, means, self.basis, axes, classifier)
        self.sample = replace(sample, waveforms=aligned, motion_bins=classifier.track(x, sample.epochs))
        self._labels = classifier(x, sample.epochs, self.sample.motion_bins)

    def decisions(self) -> list[PairDecision]:
        return self._merger.decisions(self.clusters, highpass_hz=0.0)
