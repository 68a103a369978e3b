"""Templates, and estimating them from a cluster of spikes."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis
from spikekit.sorting.auto.detection.detector import Detector
from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.windows import Window, delay

_LEAST_SPREAD = 0.05
_MOST_SPREAD = 0.25
_RANKS = (2, 8)  # the fewest and the most time courses of a template on a probe
_LEAST_ENERGY = 2.0  # on a channel block, in noise variances; less neither makes an event nor sways a fit


@dataclass(frozen=True, eq=False)
class Template:
    """A unit's whitened mean, (length, places), from channel block `first` on.

    `path` is its drift round that, (EPOCHS, length, places), and `moves` its change in each motion bin, or None. On a
    probe both hold weights of a few time `courses`, (length, rank), in place of samples.
    """

    shape: np.ndarray
    path: np.ndarray | None
    spread: float  # the SD of its amplitude, as a share
    n_spikes: int
    odds: float  # its spikes per sample
    first: int = 0
    moves: np.ndarray | None = None
    courses: np.ndarray | None = None

    def changed(self, by: np.ndarray | None) -> np.ndarray:
        """The shape after each of some rows of `path` or `moves`."""
        if by is None:
            return self.shape
        return self.shape + (by if self.courses is None else self.courses @ by)

    def at(self, epoch: int, motion_bin: int | np.ndarray = 0) -> np.ndarray:
        by = None if self.path is None else self.path[epoch]
        if self.moves is not None:
            by = self.moves[motion_bin] if by is None else by + self.moves[motion_bin]
        return self.changed(by)


@cache
def _smoother(length: int, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(length), np.arange(length)) / width) ** 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _denoise(mean: np.ndarray, n_spikes: float, window: Window) -> np.ndarray:
    """Fade the slow and the fast part of a mean, (..., length, channels), where each is no larger than its error."""
    slow, local = _smoother(window.length, 0.1 * window.per_ms), _smoother(window.length, 0.25 * window.per_ms)
    out = np.zeros_like(mean)
    for band in (slow, np.eye(window.length, dtype=np.float32) - slow):
        part = band @ mean
        error = np.sum(band**2, axis=1, keepdims=True) / n_spikes
        out += part * np.maximum(1 - (1.5 * error / (local @ part**2 + 1e-12)) ** 2, 0)
    return out


def _time_courses(cluster: Cluster, window: Window) -> np.ndarray:
    """The few orthonormal time courses, (length, rank), in which a cluster's mean exceeds its error."""
    courses, sizes, _ = np.linalg.svd(cluster.mean, full_matrices=False)
    rank = np.clip(np.sum(sizes > np.sum(np.sqrt(cluster.mean.shape)) / len(cluster) ** 0.5), *_RANKS)
    faded = _denoise(courses[:, :rank] * sizes[:rank], len(cluster), window) + 1e-3 * courses[:, :rank]
    return np.linalg.qr(faded)[0]


def as_channel_blocks(shape: np.ndarray, width: int) -> np.ndarray:
    """A waveform (samples, places) as traces are laid out, (channel blocks, samples, width)."""
    return np.ascontiguousarray(shape.reshape(len(shape), -1, width).transpose(1, 0, 2))


def _support(shapes: np.ndarray, first: int, error: float, layout: Layout) -> slice:
    """The places, in one strip, on which any of (k, rank, places) shapes from channel block `first` on is worth
    subtracting.
    """
    energies = np.max([layout.energies(shape) for shape in shapes], axis=0) - error * layout.width
    kept = np.flatnonzero(energies >= min(_LEAST_ENERGY, energies.max()))
    low, high = layout.strip_at(first + int(energies.argmax()))
    kept = kept[(first + kept >= low) & (first + kept < high)]
    return slice(kept[0] * layout.width, (kept[-1] + 1) * layout.width)


def estimate(cluster: Cluster, n_samples: int, basis: FeatureBasis, detector: Detector) -> Template:
    """The template of a cluster that was found in `n_samples`, with its origin on the detector's peak.

    On a probe it is of low rank, and lives only on the channel blocks where it exceeds the noise.
    """
    (n, length, places), window, layout = cluster.waveforms.shape, basis.window, basis.layout
    courses = _time_courses(cluster, window) if layout.channel_blocks > 1 else None
    x = (cluster.waveforms if courses is None else courses.T @ cluster.waveforms).reshape(n, -1)
    paths = basis.paths(x, cluster.epochs, cluster.motion_bins)
    x = paths.removed(x, cluster.epochs, cluster.motion_bins)
    mean = np.ones(n, np.float32) @ x / n
    size = float(mean @ mean) + 1e-9
    amplitudes = x @ mean / size
    misfit = np.einsum("nd,nd->n", x, x) - size * amplitudes**2
    low, middle = np.sort(misfit)[[n // 6, n // 2]]
    typical = misfit <= middle + 3 * (middle - low)
    shape = (typical.astype(np.float32) @ x / np.float32(typical.sum())).reshape(-1, places)
    spread = np.sqrt(np.clip(amplitudes[typical].var() - 1 / size, _LEAST_SPREAD**2, _MOST_SPREAD**2))
    moves, path = (None if own is None else own.reshape(-1, *shape.shape) for own in paths)

    if courses is None:
        shape, kept, to_time = _denoise(shape, n, window), slice(0, places), np.eye(length, dtype=np.float32)
        moves, path = (None if own is None else _denoise(own, n / 2, window) for own in (moves, path))
    else:
        seen = shape[None] if moves is None else shape + moves[np.unique(cluster.motion_bins)]
        kept, to_time = _support(seen, cluster.first, len(shape) / n, layout), courses
    power = detector.energy(as_channel_blocks(to_time @ shape[:, kept], layout.width))
    to_time = delay(length, window.before - int(power.max(axis=0).argmax())) @ to_time
    if courses is None:
        moves, path = (None if own is None else to_time @ own for own in (moves, path))
    else:
        moves, path, courses = *(None if own is None else own[:, :, kept].copy() for own in (moves, path)), to_time
    first, odds = cluster.first + kept.start // layout.width, n * cluster.weight / n_samples
    return Template(to_time @ shape[:, kept], path, float(spread), n, odds, int(first), moves, courses)
