"""Steps 5 and 7: the half-distance D of two shapes, and the search for the coefficient with the largest Δ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.spikes import Coefficient
from spikekit.sorting.pair import choose_coefficients, discriminability
from spikekit.sorting.patent.alignment import Frame
from spikekit.sorting.patent.filters import lowpass_gain
from spikekit.sorting.patent.noise import Spectrum, kernel_sigma
from spikekit.sorting.wavelets import kernel_bank, spike_scales

_CUTOFFS_HZ = (100.0, 110.0, 120.0, 130.0, 140.0, 150.0)
_MAX_POSITIONS = 64
_SPREAD_SPIKES = 400


class Optimum(NamedTuple):
    """The best coefficient for a pair, and Δ on its channel over (cutoffs_hz, scales_ms, positions_ms).

    The coefficient of a spike is the product of its surroundings with `weights` (channels, samples).
    """

    coefficient: Coefficient
    cutoff_hz: float
    lowpass: str
    delta: float
    surface: np.ndarray
    cutoffs_hz: np.ndarray
    scales_ms: np.ndarray
    positions_ms: np.ndarray
    weights: np.ndarray


def fold(kernels: np.ndarray, rate_hz: float, cutoff_hz: float, lowpass: str) -> np.ndarray:
    """(..., samples) kernels that also apply the filter, as if it had run on the continuous trace."""
    length = kernels.shape[-1]
    n = 4 * length  # room for the filter's tails, which must not wrap round
    gain = lowpass_gain(np.fft.rfftfreq(n, 1 / rate_hz), rate_hz, cutoff_hz, lowpass)
    response, steps = np.fft.irfft(gain, n), np.arange(length)
    folded = kernels @ response[np.abs(steps[:, None] - steps)]
    return folded - folded.mean(axis=-1, keepdims=True)  # cutting the tails must not let an offset in


@dataclass(frozen=True, eq=False)
class Bank:
    """Every candidate as one kernel on a spike's surroundings, with the SD that the noise gives it.

    `kernels` is (lowpasses, cut-offs, scales, positions, samples); `sigma` has channels first, and no samples.
    """

    lowpasses: Sequence[str]
    scales_ms: np.ndarray
    positions_ms: np.ndarray
    kernels: np.ndarray
    sigma: np.ndarray

    @classmethod
    def build(cls, frame: Frame, spectrum: Spectrum, rate_hz: float, parameters: Parameters) -> "Bank":
        lowpasses = ("kept", "subtracted") if parameters.lowpass == "search" else (parameters.lowpass,)
        scales = spike_scales(rate_hz)
        positions = np.arange(0, frame.length, -(-frame.length // _MAX_POSITIONS))
        plain = kernel_bank(frame.length + 2 * frame.reach, scales, frame.reach + positions, parameters.wavelet)
        kernels = np.empty((len(lowpasses), len(_CUTOFFS_HZ), *plain.shape), np.float32)
        sigma = np.empty((len(spectrum.density), *kernels.shape[:-1]))
        for i, j in np.ndindex(kernels.shape[:2]):
            kernels[i, j] = fold(plain, rate_hz, _CUTOFFS_HZ[j], lowpasses[i])
            sigma[:, i, j] = kernel_sigma(kernels[i, j], spectrum, rate_hz)
        return cls(lowpasses, 1000 * scales / rate_hz, 1000 * (positions - frame.peak) / rate_hz, kernels, sigma)

    def search(self, first: np.ndarray, second: np.ndarray) -> Optimum:
        """Maximise Δ over channel, filter, scale and position, for two unfiltered (channels, samples) shapes."""
        half = ((first - second) / 2).astype(np.float32)
        half_distances = (self.kernels.reshape(-1, half.shape[1]) @ half.T).T.reshape(self.sigma.shape)
        choice = choose_coefficients(half_distances.ravel(), self.sigma.reshape(-1, 1))
        channel, lowpass, cutoff, scale, position = map(int, np.unravel_index(choice.indexes[0], self.sigma.shape))
        weights = np.zeros_like(half)
        weights[channel] = self.kernels[lowpass, cutoff, scale, position]
        return Optimum(
            Coefficient(channel, float(self.scales_ms[scale]), float(self.positions_ms[position])),
            _CUTOFFS_HZ[cutoff],
            self.lowpasses[lowpass],
            float(choice.deltas[0]),
            discriminability(half_distances[channel, lowpass], self.sigma[channel, lowpass]),
            np.array(_CUTOFFS_HZ),
            self.scales_ms,
            self.positions_ms,
            weights,
        )

    def widest(self, surroundings: np.ndarray) -> np.ndarray:
        """The (spikes,) values of the coefficient whose spread exceeds that of the noise most."""
        kernels, sigma = self.kernels[-1, 0].reshape(-1, surroundings.shape[2]), self.sigma[:, -1, 0]
        some = surroundings[:: -(-len(surroundings) // _SPREAD_SPIKES)]
        values = (some.reshape(-1, some.shape[2]) @ kernels.T).reshape(len(some), -1)
        spreads = np.abs(values - values.mean(axis=0)).mean(axis=0)
        channel, kernel = divmod(int(np.argmax(spreads / sigma.ravel())), len(kernels))
        return surroundings[:, channel] @ kernels[kernel]
