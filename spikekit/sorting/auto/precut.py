"""The default method on pre-cut spikes: the same clustering, with the noise estimated from the snippets."""

from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.blocks.whitening import snippet_whitener
from spikekit.sorting.auto.blocks.windows import Window
from spikekit.sorting.auto.learning.clouds import Cloud, Space, principal_axes
from spikekit.sorting.auto.learning.clustering import MIN_SPIKES, k_means, split
from spikekit.sorting.auto.learning.drift import EPOCHS, fit_drift
from spikekit.sorting.auto.learning.merging import Merger
from spikekit.sorting.auto.numbering import by_size
from spikekit.sorting.auto.snippets.alignment import best_shifts, centres, realign
from spikekit.sorting.auto.snippets.collisions import Explainer, Shape, shape_of
from spikekit.sorting.auto.snippets.sums import own_cells
from spikekit.sorting.auto.streaming import N_FEATURES
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import original_rows, sample_rows

_SAMPLE = 20_000
_BATCH = 10_000
_ROUNDS = 5
_TYPICAL_MS = 1.6  # the length that snippets are taken to have where no rate is known
_USUAL_PER_S = 20.0  # the least rate of spikes that collisions are reckoned with, since cells fire together
_TAILS = 6.0  # degrees of freedom of a unit's t distribution: collisions and bursts give it heavy tails


def _flat(waveforms: np.ndarray) -> np.ndarray:
    return waveforms.reshape(len(waveforms), -1)


def _residuals(waveforms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A stand-in for noise: the quieter waveforms (n, samples, channels) less the mean of those like them."""
    x = waveforms.reshape(len(waveforms), -1).copy()
    centred = x - x.mean(axis=0)
    labels = k_means(centred @ principal_axes(centred, 8)[1], min(24, 1 + len(x) // 20), rng)
    for label in np.unique(labels):
        x[labels == label] -= x[labels == label].mean(axis=0)
    energies = np.sum(x**2, axis=1)
    return x[energies <= np.quantile(energies, 0.8)].reshape(-1, *waveforms.shape[1:])


class _Classifier:
    """Each unit as a t distribution of features, whose centre may drift."""

    def __init__(self, x: np.ndarray, epochs: np.ndarray, members: list[np.ndarray]) -> None:
        self._units = []
        for rows in members:
            path = fit_drift(x[rows], epochs[rows])
            centres = x[rows].mean(axis=0) + (np.zeros((EPOCHS, 1)) if path is None else path)
            centred, prior = x[rows] - centres[epochs[rows]], 2 * x.shape[1]
            root = np.linalg.cholesky((centred.T @ centred + prior * np.eye(x.shape[1])) / (len(rows) + prior))
            self._units.append((centres, np.linalg.inv(root).T, np.log(len(rows)) - np.log(np.diag(root)).sum()))

    def __call__(self, x: np.ndarray, epochs: np.ndarray) -> np.ndarray:
        scores = [
            odds - (_TAILS + x.shape[1]) / 2 * np.log1p(np.sum(((x - centres[epochs]) @ unmix) ** 2, axis=1) / _TAILS)
            for centres, unmix, odds in self._units
        ]
        return np.argmax(scores, axis=0).astype(np.int32)


class _Model:
    """What a sample of snippets teaches: the noise, the units, and how to tell them apart."""

    def __init__(self, sample: Cloud, per_ms: float, per_s: float, parameters: Parameters) -> None:
        rng, length = np.random.default_rng(parameters.seed), sample.waveforms.shape[1]
        noise = _residuals(sample.waveforms, rng)
        self.noise_uv, self._whitening = noise.std(axis=(0, 1)), snippet_whitener(noise, per_ms)
        self.peak_index = int(np.bincount(np.abs(sample.waveforms).max(axis=2).argmax(axis=1)).argmax())
        self._most_shift = max(1, min(round(0.5 * per_ms), length // 3))
        edge = min(int(0.08 * per_ms), length // 8)
        window = Window(self.peak_index, length, edge, length - edge, per_ms)

        # The trigger may have caught either phase of a spike; the centre of its power does not depend on which.
        middles = centres(sample.waveforms)
        white = cleaned = self._whiten(sample.waveforms)
        aligned = realign(white, np.clip(middles - np.median(middles), -self._most_shift, self._most_shift))
        self._space, labels = Space.learn(aligned, window), np.zeros(len(sample), int)
        merger = Merger(self._space, parameters.wavelet)
        dead_ms = max(length / per_ms, float(np.diff(sample.times_ms).min(initial=np.inf)))
        self._undo = np.linalg.inv(self._whitening)
        for _ in range(_ROUNDS):
            whole = replace(sample, waveforms=aligned)
            units = [whole.take(np.flatnonzero(labels == unit)) for unit in np.unique(labels)]
            clouds = merger.merge([part for unit in units for part in split(unit, self._space, rng)], dead_ms)
            clouds = [cloud for cloud in clouds if len(cloud) >= MIN_SPIKES] or [whole]
            shapes, lefts = zip(*(self._shape(cleaned[c.rows], c.mean, len(sample)) for c in clouds), strict=True)
            typical = max(float(np.median(np.concatenate(lefts))), 1.0)
            explainer = Explainer(shapes, self._whitening, per_ms, per_s, typical)
            kept = own_cells([cloud.rows for cloud in clouds], _flat(white), _flat(cleaned), explainer)
            clouds = [c for c, k in zip(clouds, kept, strict=True) if k]
            self._explainer = Explainer(
                [s for s, k in zip(shapes, kept, strict=True) if k], self._whitening, per_ms, per_s, typical
            )
            cleaned = self._clean(white)
            means = np.stack([cloud.mean for cloud in clouds])
            # One origin for all, or the features would jump with the mean that a spike was aligned to.
            self._means = realign(means, best_shifts(means, aligned.mean(axis=0)[None], self._most_shift))
            aligned = realign(cleaned, best_shifts(cleaned, self._means, self._most_shift))
            x = self._space.project(aligned[:, window.core])
            self._axes = principal_axes(x, N_FEATURES)[1]
            self._classify = _Classifier(x @ self._axes, sample.epochs, [cloud.rows for cloud in clouds])
            labels = self._classify(x @ self._axes, sample.epochs)
        self.pairs = tuple(merger.decisions(clouds, highpass_hz=0.0))

    def _shape(self, white: np.ndarray, mean: np.ndarray, n_snippets: int) -> tuple[Shape, np.ndarray]:
        shifts = best_shifts(white, mean[None], self._most_shift)
        waveforms_uv = (_flat(white) @ self._undo).reshape(white.shape)
        waveforms_uv = realign(waveforms_uv, shifts - np.median(shifts), hold=True)
        return shape_of(waveforms_uv, _flat(self._whiten(waveforms_uv)), n_snippets)

    def _clean(self, white: np.ndarray) -> np.ndarray:
        return self._explainer.clean(_flat(white)).reshape(white.shape)

    def _whiten(self, waveforms: np.ndarray) -> np.ndarray:
        return (waveforms.reshape(len(waveforms), -1) @ self._whitening).reshape(waveforms.shape)

    def assign(self, waveforms: np.ndarray, epochs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the features of each of (n, samples, channels) waveforms."""
        white = self._clean(self._whiten(waveforms))
        aligned = realign(white, best_shifts(white, self._means, self._most_shift))
        features = self._space.project(aligned[:, self._space.window.core]) @ self._axes
        return self._classify(features, epochs), features


def _trigger_levels(sizes_uv: np.ndarray) -> np.ndarray:
    """Each channel's threshold, as the smallest of the spikes that are largest on it; sizes are (n, channels)."""
    largest = sizes_uv.argmax(axis=1)
    own = (sizes_uv[largest == channel, channel] for channel in range(sizes_uv.shape[1]))
    return np.array([np.quantile(sizes, 0.005) if len(sizes) >= 100 else 0 for sizes in own], np.float32)


@quiet_blas
def sort_snippets(group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes:
    """Sort one group's pre-cut spikes. Every spike keeps its row and its time."""
    n, channels, length = group.waveforms_uv.shape
    if n == 0:
        return Spikes.empty(channels)
    per_ms = length / _TYPICAL_MS if rate_hz is None else rate_hz / 1000
    times = np.arange(n, dtype=np.int64) if group.times is None else group.times
    times_ms = np.full(n, np.nan) if group.times is None else times / per_ms
    epochs = np.zeros(n, int) if group.times is None else (times - times[0]) * EPOCHS // (times[-1] - times[0] + 1)
    per_s = _USUAL_PER_S if group.times is None else max(1000 * n / (np.ptp(times_ms) + 1), _USUAL_PER_S)
    baseline_uv = np.median(group.waveforms_uv[:, :, [0, -1]], axis=(0, 2))

    def waveforms(rows: np.ndarray | slice) -> np.ndarray:
        return np.ascontiguousarray(group.waveforms_uv[rows].transpose(0, 2, 1) - baseline_uv, np.float32)

    rows = sample_rows(times, limit=_SAMPLE)
    rows = rows[original_rows(group.waveforms_uv[rows])]
    model = _Model(
        Cloud(waveforms(rows), times_ms[rows], epochs[rows], np.arange(len(rows)), 0 * rows), per_ms, per_s, parameters
    )
    parts = []
    for start in range(0, n, _BATCH):
        batch = waveforms(slice(start, start + _BATCH))
        parts.append((*model.assign(batch, epochs[start : start + _BATCH]), np.abs(batch).max(axis=1)))
    clusters, features, sizes_uv = map(np.concatenate, zip(*parts, strict=True))
    rows = sample_rows(times, clusters)
    spikes = Spikes(
        times=times,
        clusters=clusters,
        amplitudes_uv=sizes_uv.max(axis=1),
        features=features,
        waveforms_uv=waveforms(rows).transpose(0, 2, 1).copy(),
        waveform_rows=rows,
        peak_index=model.peak_index,
        noise_uv=model.noise_uv,
        threshold_uv=_trigger_levels(sizes_uv),
        pairs=model.pairs,
    )
    return by_size(spikes)
