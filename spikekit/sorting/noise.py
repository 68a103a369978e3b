"""Step 6: the noise's size and spectrum, the SD that it gives a coefficient, and whitening."""

from typing import NamedTuple

import numpy as np
from scipy.signal import periodogram

_SEGMENT_MS = 40.0
_QUIET_SD = 5.0
_TINY = 1e-6


class Spectrum(NamedTuple):
    """The one-sided power density S, (channels, frequencies), in units² per Hz."""

    frequencies_hz: np.ndarray
    density: np.ndarray


def noise_sd(filtered: np.ndarray) -> np.ndarray:
    """The SD of each channel of (samples, channels), from the median, which spikes hardly move. Never 0."""
    return np.maximum(np.median(np.abs(filtered), axis=0) / 0.6745, _TINY).astype(np.float32)


def quiet_windows(traces: np.ndarray, filtered: np.ndarray, usable: np.ndarray, length: int, n: int) -> np.ndarray:
    """Windows (windows, channels, length) of `traces` in which `filtered` has no spike.

    They are chosen from up to n even ones within the `usable` samples. Where spikes are everywhere, the quietest
    quarter has to do.
    """
    starts = np.flatnonzero(_usable_runs(usable) >= length)
    rows = starts[:: max(1, -(-len(starts) // n)), None] + np.arange(length)
    if len(rows):
        peaks = np.max(np.abs(filtered) / noise_sd(filtered[usable]), axis=1)[rows].max(axis=1)
        rows = rows[peaks <= max(_QUIET_SD, np.quantile(peaks, 0.25))]
    return traces[rows].transpose(0, 2, 1)


def quiet_segments(traces: np.ndarray, filtered: np.ndarray, usable: np.ndarray, rate_hz: float) -> np.ndarray:
    """Half-overlapping quiet windows for the spectrum: of 40 ms, or as long as the `usable` samples allow."""
    length = min(round(_SEGMENT_MS * rate_hz / 1000), int(_usable_runs(usable).max()))
    return quiet_windows(traces, filtered, usable, length, 2 * len(traces) // length)


def _usable_runs(usable: np.ndarray) -> np.ndarray:
    """How many usable samples follow in a row from each sample on."""
    samples = np.arange(len(usable))
    return np.minimum.accumulate(np.where(usable, len(usable), samples)[::-1])[::-1] - samples


def noise_spectrum(segments: np.ndarray, rate_hz: float) -> Spectrum:
    """Welch's estimate from (segments, channels, samples) of noise."""
    frequencies_hz, density = periodogram(segments, rate_hz, "hann")
    return Spectrum(frequencies_hz, density.mean(axis=0, dtype=float))


def kernel_sigma(kernels: np.ndarray, spectrum: Spectrum, rate_hz: float) -> np.ndarray:
    """σ of the noise's product with each of (..., samples) kernels, as (channels, ...).

    σ² = Σ S·|K|²·δf. A kernel's transform K is H(ω)·√a·Ψ(aω), so this is a·Σ P(ω)·|Ψ(aω)|² for any wavelet.
    """
    n = max(2 * (len(spectrum.frequencies_hz) - 1), kernels.shape[-1])
    frequencies_hz = np.fft.rfftfreq(n, 1 / rate_hz)
    power = np.array([np.interp(frequencies_hz, spectrum.frequencies_hz, row) for row in spectrum.density])
    power = np.maximum(power, _TINY**2 / rate_hz) * rate_hz / n
    return np.sqrt(np.tensordot(power, np.abs(np.fft.rfft(kernels, n)) ** 2, (1, -1)))


def whitener(windows: np.ndarray) -> np.ndarray:
    """The (d, d) matrix that gives flattened (windows, channels, samples) of noise an SD near 1 on every axis."""
    flat = windows.reshape(len(windows), -1)
    variances, axes = np.linalg.eigh((flat.T @ flat).astype(float) / len(flat))
    # Filtering leaves some axes almost empty, and too few windows make others seem so.
    floor = variances.mean() * min(1, 0.02 + 0.2 * flat.shape[1] / len(flat)) + _TINY**2
    return ((axes / np.sqrt(np.maximum(variances, floor))) @ axes.T).astype(np.float32)
