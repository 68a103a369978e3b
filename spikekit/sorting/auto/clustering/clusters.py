"""Clusters of whitened spikes, and the few features by which they are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.motion.drift import fit_drift
from spikekit.sorting.auto.preprocessing.layout import FEATURE_CHANNEL_BLOCKS, Layout, strongest
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, Window

N_FEATURES = 12
"""The features that are stored for each spike of a wire or tetrode."""
_LEAST_PER_CHANNEL, _LEAST_IN_ALL = 8, 20
_PER_SITE = 6  # on a probe, where the spread over the sites says most


@dataclass(frozen=True, eq=False)
class Cluster:
    """Spikes that may be one cell: float32 waveforms (n, length, places), and the time, epoch and motion bin of each.

    `times_ms` is NaN where there are no times. `rows` numbers the spikes, so that they can be followed. The places
    begin at channel block `first`. Where spikes were too many to keep, each stands for `weight` of them. What is
    remembered of a cluster is filed under its `key`, so that its waveforms can be let go.
    """

    waveforms: np.ndarray
    times_ms: np.ndarray
    epochs: np.ndarray
    rows: np.ndarray
    motion_bins: np.ndarray
    first: int = 0
    weight: float = 1.0
    key: int = field(default_factory=count().__next__, init=False)

    def __len__(self) -> int:
        return len(self.epochs)

    def take(self, rows: np.ndarray | slice) -> "Cluster":
        columns = self.waveforms[rows], self.times_ms[rows], self.epochs[rows], self.rows[rows], self.motion_bins[rows]
        return Cluster(*columns, self.first, self.weight)

    @cached_property
    def mean(self) -> np.ndarray:
        total = np.full(len(self), 1 / len(self), np.float32) @ self.waveforms.reshape(len(self), -1)
        return total.reshape(self.waveforms.shape[1:])

    @cached_property
    def presence(self) -> np.ndarray:
        """The share of its spikes in each eighth of the recording."""
        return np.bincount(self.epochs * 8 // EPOCHS, minlength=8) / len(self)


def gather(clusters: Sequence[Cluster]) -> Cluster:
    """One cluster of all these spikes, which lie on the same places."""
    columns = zip(*((c.waveforms, c.times_ms, c.epochs, c.rows, c.motion_bins) for c in clusters), strict=True)
    waveforms, times_ms, epochs, rows, motion_bins = map(np.concatenate, columns)
    weight = sum(len(c) * c.weight for c in clusters) / len(rows) if len(rows) else 1.0
    return Cluster(waveforms, times_ms, epochs, rows, motion_bins, clusters[0].first, weight)


def drained(clusters: list[Cluster]) -> Iterator[Cluster]:
    """Empty a list from the front, so that each cluster is freed once it has been used."""
    clusters.reverse()
    while clusters:
        yield clusters.pop()


def principal_axes(x: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n largest second moments of (rows, d) about the origin, and their axes (d, n)."""
    # scikit-learn's PCA would take 1.4 ms against 0.4 for 1,000 × 40, and 3.7 against 1.8 for 20,000 × 40. Its import
    # would add 1.7 s and 120 MB to every process that sorts.
    if n < len(x) < x.shape[1]:  # the products of the rows are the smaller matrix, with the same moments
        moments, weights = np.linalg.eigh((x @ x.T).astype(float) / len(x))
        axes = np.linalg.qr(x.T @ weights[:, : -n - 1 : -1])[0]
        return moments[: -n - 1 : -1], axes.astype(np.float32)
    moments, axes = np.linalg.eigh((x.T @ x).astype(float) / max(len(x), 1))
    return moments[::-1][:n], axes[:, ::-1][:, :n].astype(np.float32)


def noise_edge(n_rows: int, n_columns: int) -> float:
    """The variance on the first principal axis of unit noise (Marchenko and Pastur)."""
    return float((1 + np.sqrt(n_columns / n_rows)) ** 2)


class Paths(NamedTuple):
    """How a mean changes, (motion bins, ...) and (EPOCHS, ...); None where it does not."""

    by_motion: np.ndarray | None
    by_epoch: np.ndarray | None

    def removed(self, x: np.ndarray, epochs: np.ndarray, motion_bins: np.ndarray) -> np.ndarray:
        x = x if self.by_motion is None else x - self.by_motion[motion_bins]
        return x if self.by_epoch is None else x - self.by_epoch[epochs]


@dataclass(frozen=True, eq=False)
class FeatureBasis:
    """The features of a spike: the core of each channel on an orthonormal `courses`, (core samples, components).

    A basis that is learnt from few spikes follows their noise, whose variance on it may then reach `noise`. On a
    probe the channels are those of a few channel blocks, and spikes are first moved to where they lie at rest.
    """

    window: Window
    courses: np.ndarray
    layout: Layout
    noise: float
    motion: Motion | None = None

    @classmethod
    def learn(cls, waveforms: np.ndarray, window: Window, layout: Layout | None = None) -> "FeatureBasis":
        """The space of the commonest time courses in (n, length, channels) waveforms."""
        layout = layout or Layout.of(waveforms.shape[2])
        cores = waveforms[:: 1 + len(waveforms) // 4000, window.core].transpose(0, 2, 1)
        size = _PER_SITE if layout.channel_blocks > 1 else max(_LEAST_PER_CHANNEL, _LEAST_IN_ALL // layout.width)
        rows = cores.reshape(-1, cores.shape[2])
        return cls(window, principal_axes(rows, size)[1], layout, noise_edge(*rows.shape))

    @property
    def channel_blocks(self) -> int:
        return min(self.layout.channel_blocks, FEATURE_CHANNEL_BLOCKS)

    @property
    def channels(self) -> int:
        return self.channel_blocks * self.layout.width

    def project(self, cores: np.ndarray) -> np.ndarray:
        """The features (n, components * channels) of cores (n, core samples, channels)."""
        return (self.courses.T @ cores).reshape(len(cores), self.courses.shape[1] * cores.shape[2])

    def _undoers(self, cluster: Cluster) -> np.ndarray | None:
        if self.motion is None or not len(self.motion.depths_um):
            return None
        return self.motion.undoers(self.layout, cluster.first, cluster.waveforms.shape[2])

    def mean(self, cluster: Cluster) -> np.ndarray:
        """The mean waveform of a cluster at rest."""
        if (undoers := self._undoers(cluster)) is None:
            return cluster.mean
        motion_bins = np.unique(cluster.motion_bins)
        shares = (cluster.motion_bins == motion_bins[:, None]) / np.float32(len(cluster))
        parts = (shares @ cluster.waveforms.reshape(len(cluster), -1)).reshape(
            len(motion_bins), *cluster.waveforms.shape[1:]
        )
        return np.sum(parts @ undoers[motion_bins], axis=0)

    def home(self, mean: np.ndarray, first: int) -> int:
        """The first of the channel blocks that hold most of a mean waveform, which begins at channel block `first`."""
        return first + strongest(self.layout.energies(mean[self.window.core]), self.channel_blocks)

    def features(self, cluster: Cluster, home: int | None = None, courses: np.ndarray | None = None) -> np.ndarray:
        """The features on the channel blocks from `home` on. `courses`, (components, length), replaces that of the
        core.
        """
        if home is None:
            home = 0 if self.layout.channel_blocks == 1 else self.home(self.mean(cluster), cluster.first)
        x = self.courses.T @ cluster.waveforms[:, self.window.core] if courses is None else courses @ cluster.waveforms
        if (undoers := self._undoers(cluster)) is not None:
            x = x @ undoers[cluster.motion_bins]
        return self.layout.moved(x, cluster.first, home, self.channel_blocks).reshape(
            len(x), x.shape[1] * self.channels
        )

    def paths(
        self, x: np.ndarray, epochs: np.ndarray, motion_bins: np.ndarray, sides: np.ndarray | None = None
    ) -> Paths:
        """How the mean of x, (n, d), follows the motion bin, and how what is left drifts. See `fit_drift` for
        `sides`.
        """
        by_motion = None if self.motion is None else fit_drift(x, motion_bins, sides, self.motion.prior)
        return Paths(by_motion, fit_drift(x if by_motion is None else x - by_motion[motion_bins], epochs, sides))

    def steady(self, x: np.ndarray, epochs: np.ndarray, motion_bins: np.ndarray) -> np.ndarray:
        """x without its paths; x itself if it has none."""
        return self.paths(x, epochs, motion_bins).removed(x, epochs, motion_bins)

    def occupancy(self, cluster: Cluster) -> np.ndarray:
        """The share of a cluster's spikes in each motion bin."""
        return np.bincount(cluster.motion_bins, minlength=len(self.motion.levels) if self.motion else 1) / len(cluster)
