"""The two mother wavelets, and banks of them as kernels on a window of samples."""

import numpy as np

from spikekit.core.errors import SpikekitError

_LARGEST_SCALE_MS = 1.0
_SMALLEST_SCALE_MS = 0.04
_SMALLEST_SCALE_SAMPLES = 0.7  # a narrower wavelet falls between the samples


def mother(t: np.ndarray, wavelet: str = "mexh") -> np.ndarray:
    """ψ(t), scaled as in PyWavelets: "mexh" is the Mexican hat, "wave" the first derivative of a Gaussian."""
    if wavelet == "mexh":
        return 2 / (np.sqrt(3) * np.pi**0.25) * (1 - t**2) * np.exp(-(t**2) / 2)
    if wavelet == "wave":
        return -2 / (np.pi / 2) ** 0.25 * t * np.exp(-(t**2))
    raise SpikekitError(f"wavelet is {wavelet!r}: choose one of mexh, wave.")


def spike_scales(rate_hz: float, n_scales: int = 12) -> np.ndarray:
    """Scales a in samples, (n_scales,), in equal ratios from a spike's finest detail to its whole width."""
    per_ms = rate_hz / 1000
    smallest = max(_SMALLEST_SCALE_MS * per_ms, _SMALLEST_SCALE_SAMPLES)
    return np.geomspace(smallest, max(_LARGEST_SCALE_MS * per_ms, 4 * smallest), n_scales)


def kernel_bank(n_samples: int, scales: np.ndarray, positions: np.ndarray, wavelet: str = "mexh") -> np.ndarray:
    """ψ((t − b)/a) / √a as (scales, positions, n_samples), so that `bank @ waveform` is W(a, b).

    Scales a and positions b are in samples, and b counts from the window's first sample.
    """
    a = np.asarray(scales, float)[:, None, None]
    return mother((np.arange(n_samples) - np.asarray(positions, float)[:, None]) / a, wavelet) / np.sqrt(a)
