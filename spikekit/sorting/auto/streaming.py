"""The one pass over the whole recording: match each block, and describe its spikes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.blocks.front import Piece
from spikekit.sorting.auto.blocks.windows import PHASES, cut
from spikekit.sorting.auto.learning.clouds import principal_axes
from spikekit.sorting.auto.learning.drift import EPOCHS
from spikekit.sorting.auto.learning.learner import Learner
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import Sampler

N_FEATURES = 12
_TIE = 1.25  # a peak and a trough within this ratio count as equal


class Found(NamedTuple):
    """Spikes in order of time; the fields are those of `Spikes`, and clusters index the templates."""

    times: np.ndarray
    clusters: np.ndarray
    amplitudes_uv: np.ndarray
    features: np.ndarray


def _extrema(shapes_uv: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each (templates, length, channels) shape, and the fractional sample of its extremum."""
    peaks, troughs = shapes_uv.max(axis=(1, 2)), -shapes_uv.min(axis=(1, 2))
    usual = 1 if np.sum((peaks**2 - troughs**2) * np.sqrt(counts)) > 0 else -1
    signs = np.where(peaks > _TIE * troughs, 1, np.where(troughs > _TIE * peaks, -1, usual))
    samples = []
    for shape in signs[:, None, None] * shapes_uv:
        at, channel = np.unravel_index(shape[1:-1].argmax(), shape[1:-1].shape)
        left, middle, right = shape[at : at + 3, channel]
        samples.append(at + 1 + np.clip(0.5 * (right - left) / max(2 * middle - left - right, 1e-30), -0.5, 0.5))
    return signs, np.array(samples)


class Describer:
    """Turns a block into spikes. Events that no sum of templates explains go to one extra cluster, the last."""

    def __init__(self, learner: Learner, polarity: str) -> None:
        self._matcher, self._window, space = learner.matcher(), learner.front.window, learner.space
        whitener = learner.front.whitener
        shapes = np.stack([self._matcher.shapes(epoch) for epoch in range(EPOCHS)])
        shapes_uv = whitener.undo(shapes.reshape(-1, *shapes.shape[2:])).reshape(shapes.shape)
        means_uv = whitener.undo(np.stack([t.shape for t in learner.templates]))
        signs, extrema = _extrema(means_uv, np.array([t.n_spikes for t in learner.templates]))
        self._lags = extrema - self._window.before
        self._sizes_uv = (signs[:, None, None] * shapes_uv).max(axis=(2, 3))
        self._wanted = signs != {"both": 0, "negative": 1, "positive": -1}[polarity]

        # Every unit has the same say in the axes, however seldom it fires.
        even = [space.features(cloud.take(np.arange(100) * len(cloud) // 100)) for cloud in learner.clouds]
        axes = principal_axes(np.concatenate(even), N_FEATURES)[1]
        self._axes = np.kron(space.basis, np.eye(space.channels, dtype=np.float32)) @ axes
        self._centres = shapes[:, :, self._window.core].reshape(*shapes.shape[:2], -1) @ self._axes

    @quiet_blas
    def __call__(self, piece: Piece, filtered_uv: np.ndarray) -> tuple[Found, np.ndarray]:
        """The spikes of a piece, which is overwritten by its residual, and their waveforms (n, samples, channels)."""
        window = self._window
        spikes = self._matcher.match(piece.white, piece.peaks, piece.epoch)
        samples = np.rint(spikes["position"] / PHASES + self._lags[spikes["unit"]]).astype(np.int64)
        order = np.argsort(samples, kind="stable")
        order = order[piece.usable[samples[order]] & self._wanted[spikes["unit"][order]]]
        spikes, samples = spikes[order], samples[order]
        units, amplitudes = spikes["unit"].astype(np.int32), spikes["amplitude"].astype(np.float32)

        length = window.core_stop - window.core_start
        left = cut(piece.white, spikes["position"], window.before - window.core_start, length)
        left = left.reshape(len(spikes), len(self._axes))
        fitted = amplitudes[:, None] * self._centres[piece.epoch, units]
        features = fitted + left @ self._axes
        # The fitted amplitude leans on its prior; the one that is reported does not.
        sizes_uv = np.abs(amplitudes * np.sum(features * fitted, axis=1) / np.sum(fitted**2, axis=1))
        sizes_uv *= self._sizes_uv[piece.epoch, units]
        misfit = np.einsum("nd,nd->n", left, left) > 3 * left.shape[1] + 30 + 0.4 * np.sum(fitted**2, axis=1)
        repeat = misfit.copy()
        repeat[misfit] = np.diff(samples[misfit], prepend=-window.length) < window.length // 2
        units[misfit] = len(self._lags)

        found = Found(*(column[~repeat] for column in (samples + piece.offset, units, sizes_uv, features)))
        return found, cut(filtered_uv, samples[~repeat] * PHASES, window.samples(1), window.samples(3))


def collect(blocks: Iterable[tuple[Found, np.ndarray]]) -> tuple[Found, np.ndarray, np.ndarray]:
    """The spikes of all blocks, then the rows and the waveforms (m, channels, samples) of a sample of each unit."""
    sampler, parts = Sampler(), []
    for found, waveforms_uv in blocks:
        sampler.add(found.times, found.clusters, waveforms_uv)
        parts.append(found)
    rows, waveforms_uv = sampler.result()
    return Found(*map(np.concatenate, zip(*parts, strict=True))), rows, waveforms_uv.transpose(0, 2, 1).copy()
