"""What is learnt from pre-cut spikes, and applying it. A result stores these fields under their names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import FeatureBasis
from spikekit.sorting.auto.precut.alignment import best_shifts, realign
from spikekit.sorting.auto.precut.classifier import Classifier
from spikekit.sorting.auto.precut.cleaning import Cleaner
from spikekit.sorting.auto.precut.clipping import Clipping
from spikekit.sorting.auto.precut.frame import Frame


class Assigned(NamedTuple):
    """For each snippet: its component, its features (n, k), its size on each wire (n, channels), and its motion bin."""

    components: np.ndarray
    features: np.ndarray
    sizes_uv: np.ndarray
    motion_bins: np.ndarray
    clipped: np.ndarray  # empty if no snippet is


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
    clipping: Clipping | None = None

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
        clipped = np.zeros(len(epochs), bool)

        def whitened(rows: np.ndarray) -> np.ndarray:
            own_uv = waveforms(rows)
            sizes_uv[rows] = np.abs(own_uv).max(axis=1)
            if self.clipping is not None:
                clipped[rows], own_uv = self.clipping.at_rail(own_uv).any(axis=(1, 2)), self.clipping.filled(own_uv)
            return self.frame.whiten(own_uv)

        for rows, cleaned in self.cleaner(self.cleaner.stages(epochs, guesses), whitened):
            features[rows] = self.features(cleaned)
        motion_bins = self.classifier.track(features, epochs)
        components = self.classifier(features, epochs, motion_bins)
        return Assigned(components, features, sizes_uv, motion_bins, clipped if clipped.any() else clipped[:0])
