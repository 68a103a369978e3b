"""What a group's snippets share: their window, and their noise, which is estimated from the snippets themselves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.clustering.clusters import principal_axes
from spikekit.sorting.auto.clustering.pieces import k_means
from spikekit.sorting.auto.preprocessing.whitening import snippet_whitener
from spikekit.sorting.auto.preprocessing.windows import Window

_SHIFT_MS = 0.5  # the furthest that a snippet is moved into line
_EDGE_MS = 0.08  # the ends of a snippet, which realigning often loses
_QUIET = 0.8  # the share of the snippets that hold no second spike, at the least


def flat(waveforms: np.ndarray) -> np.ndarray:
    return waveforms.reshape(len(waveforms), -1)


def _residuals(waveforms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A stand-in for noise: the quieter waveforms less the mean of those like them."""
    x = flat(waveforms).copy()
    centred = x - x.mean(axis=0)
    labels = k_means(centred @ principal_axes(centred, 8)[1], min(24, 1 + len(x) // 20), rng)
    for label in np.unique(labels):
        x[labels == label] -= x[labels == label].mean(axis=0)
    energies = np.sum(x**2, axis=1)
    return x[energies <= np.quantile(energies, _QUIET)].reshape(-1, *waveforms.shape[1:])


@dataclass(frozen=True, eq=False)
class Frame:
    """`whitening` acts on flattened waveforms, which are (n, samples, channels) everywhere else."""

    window: Window
    whitening: np.ndarray
    noise_uv: np.ndarray

    @classmethod
    def learn(cls, waveforms_uv: np.ndarray, per_ms: float, rng: np.random.Generator) -> "Frame":
        noise, length = _residuals(waveforms_uv, rng), waveforms_uv.shape[1]
        peak = int(np.bincount(np.abs(waveforms_uv).max(axis=2).argmax(axis=1)).argmax())
        edge = min(int(_EDGE_MS * per_ms), length // 8)
        window = Window(peak, length, edge, length - edge, per_ms)
        return cls(window, snippet_whitener(noise, per_ms), noise.std(axis=(0, 1)))

    @property
    def most_shift(self) -> int:
        return max(1, min(round(_SHIFT_MS * self.window.per_ms), self.window.length // 3))

    @cached_property
    def _undoing(self) -> np.ndarray:
        return np.linalg.inv(self.whitening)

    def whiten(self, waveforms_uv: np.ndarray) -> np.ndarray:
        return (flat(waveforms_uv) @ self.whitening).reshape(waveforms_uv.shape)

    def undo(self, white: np.ndarray) -> np.ndarray:
        return (flat(white) @ self._undoing).reshape(white.shape)

    def by_wire(self, white: np.ndarray) -> np.ndarray:
        """One whitened waveform, taken apart into what each wire gave."""
        return self.whiten(self.undo(white[None]) * np.eye(white.shape[1], dtype=np.float32)[:, None])
