"""Clouds of whitened spikes, and the few features by which they are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.motion.drift import fit_drift
from spikekit.sorting.auto.preprocessing.layout import FEATURE_BUNDLES, Layout, strongest
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, Window

N_FEATURES = 12
"""The features that are stored for each spike of a wire or tetrode."""
_LEAST_PER_CHANNEL, _LEAST_IN_ALL = 8, 20
_PER_SITE = 6  # on a probe, where the spread over the sites says most


@dataclass(frozen=True, eq=False)
class Cloud:
    """Spikes that may be one cell: float32 waveforms (n, length, places), and the time, epoch and state of each.

    `times_ms` is NaN where there are no times. `rows` numbers the spikes, so that they can be followed. The places
    begin at bundle `first`. Where spikes were too many to keep, each stands for `weight` of them. What is
    remembered of a cloud is filed under its `key`, so that its waveforms can be let go.
    """

    waveforms: np.ndarray
    times_ms: np.ndarray
    epochs: np.ndarray
    rows: np.ndarray
    states: np.ndarray
    first: int = 0
    weight: float = 1.0
    key: int = field(default_factory=count().__next__, init=False)

    def __len__(self) -> int:
        return len(self.epochs)

    def take(self, rows: np.ndarray | slice) -> "Cloud":
        columns = self.waveforms[rows], self.times_ms[rows], self.epochs[rows], self.rows[rows], self.states[rows]
        return Cloud(*columns, self.first, self.weight)

    @cached_property
    def mean(self) -> np.ndarray:
        total = np.full(len(self), 1 / len(self), np.float32) @ self.waveforms.reshape(len(self), -1)
        return total.reshape(self.waveforms.shape[1:])

    @cached_property
    def presence(self) -> np.ndarray:
        """The share of its spikes in each eighth of the recording."""
        return np.bincount(self.epochs * 8 // EPOCHS, minlength=8) / len(self)


def gather(clouds: Sequence[Cloud]) -> Cloud:
    """One cloud of all these spikes, which lie on the same places."""
    columns = zip(*((c.waveforms, c.times_ms, c.epochs, c.rows, c.states) for c in clouds), strict=True)
    waveforms, times_ms, epochs, rows, states = map(np.concatenate, columns)
    weight = sum(len(c) * c.weight for c in clouds) / len(rows) if len(rows) else 1.0
    return Cloud(waveforms, times_ms, epochs, rows, states, clouds[0].first, weight)


def drained(clouds: list[Cloud]) -> Iterator[Cloud]:
    """Empty a list from the front, so that each cloud is freed once it has been used."""
    clouds.reverse()
    while clouds:
        yield clouds.pop()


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
    """How a mean changes, (states, ...) and (EPOCHS, ...); None where it does not."""

    by_state: np.ndarray | None
    by_epoch: np.ndarray | None

    def removed(self, x: np.ndarray, epochs: np.ndarray, states: np.ndarray) -> np.ndarray:
        x = x if self.by_state is None else x - self.by_state[states]
        return x if self.by_epoch is None else x - self.by_epoch[epochs]


@dataclass(frozen=True, eq=False)
class Space:
    """The features of a spike: the core of each channel on an orthonormal `basis`, (core samples, components).

    A basis that is learnt from few spikes follows their noise, whose variance on it may then reach `noise`. On a
    probe the channels are those of a few bundles, and spikes are first moved to where they lie at rest.
    """

    window: Window
    basis: np.ndarray
    layout: Layout
    noise: float
    motion: Motion | None = None

    @classmethod
    def learn(cls, waveforms: np.ndarray, window: Window, layout: Layout | None = None) -> "Space":
        """The space of the commonest time courses in (n, length, channels) waveforms."""
        layout = layout or Layout.of(waveforms.shape[2])
        cores = waveforms[:: 1 + len(waveforms) // 4000, window.core].transpose(0, 2, 1)
        size = _PER_SITE if layout.bundles > 1 else max(_LEAST_PER_CHANNEL, _LEAST_IN_ALL // layout.width)
        rows = cores.reshape(-1, cores.shape[2])
        return cls(window, principal_axes(rows, size)[1], layout, noise_edge(*rows.shape))

    @property
    def bundles(self) -> int:
        return min(self.layout.bundles, FEATURE_BUNDLES)

    @property
    def channels(self) -> int:
        return self.bundles * self.layout.width

    def project(self, cores: np.ndarray) -> np.ndarray:
        """The features (n, components * channels) of cores (n, core samples, channels)."""
        return (self.basis.T @ cores).reshape(len(cores), self.basis.shape[1] * cores.shape[2])

    def _undoers(self, cloud: Cloud) -> np.ndarray | None:
        if self.motion is None or not len(self.motion.depths_um):
            return None
        return self.motion.undoers(self.layout, cloud.first, cloud.waveforms.shape[2])

    def mean(self, cloud: Cloud) -> np.ndarray:
        """The mean waveform of a cloud at rest."""
        if (undoers := self._undoers(cloud)) is None:
            return cloud.mean
        states = np.unique(cloud.states)
        shares = (cloud.states == states[:, None]) / np.float32(len(cloud))
        parts = (shares @ cloud.waveforms.reshape(len(cloud), -1)).reshape(len(states), *cloud.waveforms.shape[1:])
        return np.sum(parts @ undoers[states], axis=0)

    def home(self, mean: np.ndarray, first: int) -> int:
        """The first of the bundles that hold most of a mean waveform, which begins at bundle `first`."""
        return first + strongest(self.layout.energies(mean[self.window.core]), self.bundles)

    def features(self, cloud: Cloud, home: int | None = None, basis: np.ndarray | None = None) -> np.ndarray:
        """The features on the bundles from `home` on. `basis`, (components, length), replaces that of the core."""
        if home is None:
            home = 0 if self.layout.bundles == 1 else self.home(self.mean(cloud), cloud.first)
        x = self.basis.T @ cloud.waveforms[:, self.window.core] if basis is None else basis @ cloud.waveforms
        if (undoers := self._undoers(cloud)) is not None:
            x = x @ undoers[cloud.states]
        return self.layout.moved(x, cloud.first, home, self.bundles).reshape(len(x), x.shape[1] * self.channels)

    def paths(self, x: np.ndarray, epochs: np.ndarray, states: np.ndarray, sides: np.ndarray | None = None) -> Paths:
        """How the mean of x, (n, d), follows the state, and how what is left drifts. See `fit_drift` for `sides`."""
        by_state = None if self.motion is None else fit_drift(x, states, sides, self.motion.prior)
        return Paths(by_state, fit_drift(x if by_state is None else x - by_state[states], epochs, sides))

    def steady(self, x: np.ndarray, epochs: np.ndarray, states: np.ndarray) -> np.ndarray:
        """x without its paths; x itself if it has none."""
        return self.paths(x, epochs, states).removed(x, epochs, states)

    def occupancy(self, cloud: Cloud) -> np.ndarray:
        """The share of a cloud's spikes in each state."""
        return np.bincount(cloud.states, minlength=len(self.motion.levels) if self.motion else 1) / len(cloud)
