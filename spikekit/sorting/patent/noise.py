"""Step 6: the noise's size and spectrum, the SD that it gives a coefficient, and whitening."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SEGMENTS_MS = (40.0, 20.0, 10.0, 5.0)  # longer ones resolve slow noise better, but must fit between spikes
_QUIET_SD = 5.0
_TINY = 1e-6


class Spectrum(NamedTuple):
    """The one-sided power density S, (channels, frequencies), in units² per Hz."""

    frequencies_hz: np.ndarray
    density: np.ndarray


def noise_sd(filtered: np.ndarray) -> np.ndarray:
    """The SD of each channel of (samples, channels), from the median, which spikes hardly move. Never 0."""
    return np.maximum(np.median(np.abs(filtered), axis=0) / 0.6745, _TINY).astype(np.float32)


def quiet_windows(filtered: np.ndarray, usable: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """The rows (windows, length) of half-overlapping windows that lie in the `usable` samples and hold no spike.

    The first of `lengths` at which a fifth of the windows are quiet is taken; failing that, the quietest fifth.
    """
    loudness = np.full(len(filtered), np.inf)
    if usable.any():
        loudness[usable] = np.max(np.abs(filtered[usable]) / noise_sd(filtered[usable]), axis=1)
    for length in lengths:
        rows = np.arange(0, len(filtered) - length + 1, max(1, length // 2))[:, None] + np.arange(length)
        peaks = loudness[rows].max(axis=1)
        ordered = np.sort(peaks[np.isfinite(peaks)])
        level = ordered[len(ordered) // 5] if len(ordered) else -np.inf
        if 0 <= level <= _QUIET_SD:
            break
    return rows[peaks <= max(level, _QUIET_SD)]


def trace_spectrum(traces: np.ndarray, filtered: np.ndarray, usable: np.ndarray, rate_hz: float) -> Spectrum | None:
    """The spectrum of unfiltered (samples, channels) traces between the spikes; None if too little is `usable`."""
    rows = quiet_windows(filtered, usable, [round(ms * rate_hz / 1000) for ms in _SEGMENTS_MS])
    return noise_spectrum(traces[rows].transpose(0, 2, 1), rate_hz) if len(rows) else None


def noise_spectrum(segments: np.ndarray, rate_hz: float) -> Spectrum:
    """Welch's estimate from (segments, channels, samples) of noise, at frequencies that depend on the rate alone."""
    window = np.hanning(segments.shape[2] + 2)[1:-1]
    n = max(2 * round(_SEGMENTS_MS[0] * rate_hz / 2000) + 2, len(window))
    power = np.zeros((segments.shape[1], n // 2 + 1))
    for first in range(0, len(segments), 256):
        part = segments[first : first + 256]
        centred = part - (part @ window / window.sum())[..., None]
        power += np.sum(np.abs(np.fft.rfft(centred * window, n)) ** 2, axis=0)
    return Spectrum(np.fft.rfftfreq(n, 1 / rate_hz), 2 * power / (len(segments) * rate_hz * (window @ window)))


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
