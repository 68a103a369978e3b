"""What is learnt from pre-cut spikes, and applying it. A result stores these fields under their names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import FeatureBasis
from spikekit.sorting.auto.precut.alignment import best_shifts, realign
from spikekit.sorting.auto.precut.classifier import Classifier
from spikekit.sorting.auto.precut.cleaning import Cleaner
from spikekit.sorting.auto.precut.frame import Frame


class Assigned(NamedTuple):
    """For each snippet: its component, its features (n, k), its size on each wire (n, channels), and its motion bin."""

    components: np.ndarray
    features: np.ndarray
    sizes_uv: np.ndarray
    motion_bins: np.ndarray


@dataclass(frozen=True, eq=False)
class SnippetModel:
    """Snippets are cleaned, aligned to the nearest of the whitened `means`, (components, samples, channels), projected
    on the `basis` and then on `axes`, (d, k), and classified.
    """

    cleaner: Cleaner
    means: np.ndarray
    basis: FeatureBasis
    axes: np.ndarray
    classifier: Classifier

    @property
    def frame(self) -> Frame:
        return self.cleaner.frame

    def features(self, cleaned: np.ndarray) -> np.ndarray:
        """Of whitened snippets that hold one spike each."""
        aligned = realign(cleaned, best_shifts(cleaned, self.means, self.frame.most_shift))
        return self.basis.project(aligned[:, self.frame.window.core]) @ self.axes

    def __call__(
        self, waveforms: Callable[[np.ndarray], np.ndarray], epochs: np.ndarray, guesses: np.ndarray
    ) -> Assigned:
        """Assign snippets in order of time, of which there are the epochs and a first guess of the motion bins.

        `waveforms` gives those of some rows in µV, (n, samples, channels), without their baseline.
        """
        features = np.empty((len(epochs), self.axes.shape[1]), np.float32)
        sizes_uv = np.empty((len(epochs), self.means.shape[2]), np.float32)
        stages = self.cleaner.stages(epochs, guesses)
        for rows, cleaned in self.cleaner(stages, lambda rows: self.frame.whiten(waveforms(rows))):
            features[rows], sizes_uv[rows] = self.features(cleaned), np.abs(waveforms(rows)).max(axis=1)
        motion_bins = self.classifier.track(features, epochs)
        return Assigned(self.classifier(features, epochs, motion_bins), features, sizes_uv, motion_bins)
