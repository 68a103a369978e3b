"""Clouds of whitened spikes, and the few features by which they are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.windows import Window

_LEAST_PER_CHANNEL, _LEAST_IN_ALL = 8, 20
_MOST_ALIASING = 0.3  # as a share of a spike's size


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
    def mean_epoch(self) -> float:
        return float(self.epochs.mean())


def gather(clouds: Sequence[Cloud]) -> Cloud:
    """One cloud of all these spikes."""
    columns = zip(*((c.waveforms, c.times_ms, c.epochs, c.rows) for c in clouds), strict=True)
    return Cloud(*map(np.concatenate, columns))


def principal_axes(x: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n largest second moments of (rows, d) about the origin, and their axes (d, n)."""
    moments, axes = np.linalg.eigh((x.T @ x).astype(float) / max(len(x), 1))
    return moments[::-1][:n], axes[:, ::-1][:, :n].astype(np.float32)


@dataclass(frozen=True, eq=False)
class Space:
    """The features of a spike: the core of each channel on an orthonormal `basis`, (core samples, components)."""

    window: Window
    basis: np.ndarray
    channels: int

    @classmethod
    def learn(cls, waveforms: np.ndarray, window: Window) -> "Space":
        """The space of the commonest time courses in (n, length, channels) waveforms."""
        channels = waveforms.shape[2]
        cores = waveforms[:: 1 + len(waveforms) // 4000, window.core].transpose(0, 2, 1)
        size = max(_LEAST_PER_CHANNEL, _LEAST_IN_ALL // channels)
        return cls(window, principal_axes(cores.reshape(-1, cores.shape[2]), size)[1], channels)

    def project(self, cores: np.ndarray) -> np.ndarray:
        """The features (n, components * channels) of cores (n, core samples, channels)."""
        return (self.basis.T @ cores).reshape(len(cores), self.basis.shape[1] * self.channels)

    def features(self, cloud: Cloud) -> np.ndarray:
        return self.project(cloud.waveforms[:, self.window.core])

    def without_aliasing(self, x: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
        """Features (n, d) less what depends on where between two samples each spike fell.

        A sharp spike is undersampled, so its shape varies with that phase; which cell fired does not.
        """
        turns = self.window.turns(times_ms)
        # Where phases are uneven, as for time stamps or spikes placed on the grid, they may well mark a cell.
        if len(x) < 30 or max(abs(power.mean()) for power in (turns, turns * turns, turns * turns * turns)) > 0.5:
            return x
        waves = np.float32([turns.real - turns.real.mean(), turns.imag - turns.imag.mean()])
        effect = np.linalg.solve(waves @ waves.T, waves @ x)
        return x - waves.T @ effect if np.sum(effect**2) < _MOST_ALIASING**2 * np.vdot(x, x) / len(x) else x
