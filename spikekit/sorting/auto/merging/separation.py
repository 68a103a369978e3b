"""Decide a pair of clusters: the wavelet search, with as many coefficients as help, then the valley."""

from dataclasses import dataclass

import numpy as np

from spikekit.core.spikes import Coefficient, PairDecision
from spikekit.sorting.auto.clustering.clusters import FeatureBasis, principal_axes
from spikekit.sorting.auto.clustering.splitting import cut_between, scatter
from spikekit.sorting.pair import Choice, choose_coefficients, discriminability, record_decision
from spikekit.sorting.wavelets import kernel_bank, spike_scales

_MOST_COEFFICIENTS = 16
_SCALES = 8


@dataclass(frozen=True, eq=False)
class Separation:
    """The features (n, d) of two clusters, the first `n_first` rows being one, and how they part."""

    features: np.ndarray
    n_first: int
    chosen: np.ndarray  # indexes of the coefficients
    values: np.ndarray  # each spike's weighted sum of them, in SDs of the clusters' own scatter
    delta: float
    cut: float | None


class WaveletSearch:
    """Every wavelet coefficient (channel, a, b) of the whitened core, as a linear function of the features."""

    def __init__(self, basis: FeatureBasis, wavelet: str) -> None:
        window = basis.window
        scales = spike_scales(1000 * window.per_ms, _SCALES)
        positions = np.arange(0, len(basis.courses), window.samples(0.07))
        in_time = kernel_bank(len(basis.courses), scales, positions, wavelet) @ basis.courses
        self._grid = basis.channels, *in_time.shape[:2]
        self._in_time = in_time.reshape(-1, in_time.shape[2]).astype(np.float32)
        self._scales_ms = scales / window.per_ms
        self._positions_ms = (positions + window.core_start - window.before) / window.per_ms

    def _candidates(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D of each coefficient, the kernels in a space where the clusters' scatter is white, and that scatter's
        root.
        """
        difference, covariance = scatter(a, b)
        root = np.linalg.cholesky(covariance).astype(np.float32)
        return self._coefficients(difference[:, None])[:, 0] / 2, self._coefficients(root), root

    def _coefficients(self, features: np.ndarray) -> np.ndarray:
        """Every coefficient of each column of (d, n) features. A kernel lies on one channel."""
        by_channel = features.reshape(self._in_time.shape[1], -1, features.shape[1]).swapaxes(0, 1)
        return (self._in_time @ by_channel).reshape(-1, features.shape[1])

    def _choose(self, a: np.ndarray, b: np.ndarray, n: int) -> tuple[Choice, np.ndarray]:
        """The best n coefficients, and for each count the axis in feature space, (d, n)."""
        half_distances, kernels, root = self._candidates(a, b)
        choice = choose_coefficients(half_distances, kernels, n)
        return choice, np.linalg.solve(root.T, choice.axes.T)

    def separate(self, features: np.ndarray, n_first: int) -> Separation:
        a, b = features[:n_first], features[n_first:]
        axes = self._choose(a[::2], b[::2], min(_MOST_COEFFICIENTS, a.shape[1]))[1]
        held_a, held_b = a[1::2] @ axes, b[1::2] @ axes
        sigma = np.sqrt((held_a.var(axis=0) + held_b.var(axis=0)) / 2 + 0.1)
        held_out = discriminability(held_b.mean(axis=0) - held_a.mean(axis=0), sigma)
        choice, axes = self._choose(a, b, 1 + int(np.argmax(held_out >= 0.995 * held_out.max())))
        values = features @ axes[:, -1]
        return Separation(
            features, n_first, choice.indexes, values, float(choice.deltas[-1]), cut_between(values, n_first)
        )

    def record(self, found: Separation, units: tuple[int, int], highpass_hz: float, wires: np.ndarray) -> PairDecision:
        """`wires` has the channel of the group for each channel of the features."""
        half_distances, kernels, _ = self._candidates(found.features[: found.n_first], found.features[found.n_first :])
        surface = discriminability(half_distances, np.linalg.norm(kernels, axis=1)).reshape(self._grid)
        best = np.unravel_index(found.chosen[0], self._grid)[0]
        coefficients = [
            Coefficient(int(wires[channel]), float(self._scales_ms[scale]), float(self._positions_ms[position]))
            for channel, scale, position in zip(*np.unravel_index(found.chosen, self._grid), strict=True)
        ]
        centred = found.features - found.features.mean(axis=0)
        return record_decision(
            found.values,
            np.arange(len(centred)) >= found.n_first,
            found.cut,
            coefficients=coefficients,
            delta=found.delta,
            surface=surface[best][None],
            scales_ms=self._scales_ms,
            positions_ms=self._positions_ms,
            scores=centred @ principal_axes(centred, 2)[1],
            cutoffs_hz=[highpass_hz],
            cutoff_hz=highpass_hz,
            lowpass="subtracted",
            units=units,
        )
