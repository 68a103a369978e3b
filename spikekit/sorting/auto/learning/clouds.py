"""Clouds of whitened spikes, and the few features by which they are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.blocks.windows import Window
from spikekit.sorting.auto.learning.drift import EPOCHS

_LEAST_PER_CHANNEL, _LEAST_IN_ALL = 8, 20


@dataclass(frozen=True, eq=False)
class Cloud:
    """Spikes that may be one cell: float32 waveforms (n, length, channels), and the time and epoch of each.

    `times_ms` is NaN where there are no times. `rows` numbers the spikes, so that they can be followed.
    """

    waveforms: np.ndarray
    times_ms: np.ndarray
    epochs: np.ndarray
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.epochs)

    def take(self, rows: np.ndarray) -> "Cloud":
        return Cloud(self.waveforms[rows], self.times_ms[rows], self.epochs[rows], self.rows[rows])

    @cached_property
    def mean(self) -> np.ndarray:
        return np.tensordot(np.full(len(self), 1 / len(self), np.float32), self.waveforms, 1)

    @cached_property
    def presence(self) -> np.ndarray:
        """The share of its spikes in each eighth of the recording."""
        return np.bincount(self.epochs * 8 // EPOCHS, minlength=8) / len(self)


def gather(clouds: Sequence[Cloud]) -> Cloud:
    """One cloud of all these spikes."""
    columns = zip(*((c.waveforms, c.times_ms, c.epochs, c.rows) for c in clouds), strict=True)
    return Cloud(*map(np.concatenate, columns))


def principal_axes(x: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n largest second moments of (rows, d) about the origin, and their axes (d, n)."""
    moments, axes = np.linalg.eigh((x.T @ x).astype(float) / max(len(x), 1))
    return moments[::-1][:n], axes[:, ::-1][:, :n].astype(np.float32)


def noise_edge(n_rows: int, n_columns: int) -> float:
    """The variance on the first principal axis of unit noise (Marchenko and Pastur)."""
    return float((1 + np.sqrt(n_columns / n_rows)) ** 2)


@dataclass(frozen=True, eq=False)
class Space:
    """The features of a spike: the core of each channel on an orthonormal `basis`, (core samples, components).

    A basis that is learnt from few spikes follows their noise, whose variance on it may then reach `noise`.
    """

    window: Window
    basis: np.ndarray
    channels: int
    noise: float

    @classmethod
    def learn(cls, waveforms: np.ndarray, window: Window) -> "Space":
        """The space of the commonest time courses in (n, length, channels) waveforms."""
        channels = waveforms.shape[2]
        cores = waveforms[:: 1 + len(waveforms) // 4000, window.core].transpose(0, 2, 1)
        size = max(_LEAST_PER_CHANNEL, _LEAST_IN_ALL // channels)
        rows = cores.reshape(-1, cores.shape[2])
        return cls(window, principal_axes(rows, size)[1], channels, noise_edge(*rows.shape))

    def project(self, cores: np.ndarray) -> np.ndarray:
        """The features (n, components * channels) of cores (n, core samples, channels)."""
        return (self.basis.T @ cores).reshape(len(cores), self.basis.shape[1] * self.channels)

    def features(self, cloud: Cloud) -> np.ndarray:
        return self.project(cloud.waveforms[:, self.window.core])
