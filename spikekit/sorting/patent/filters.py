"""The band in which spikes are detected, and the patent's low-pass filter."""

from functools import cache

import numpy as np
from scipy.signal import butter, sosfiltfilt

from spikekit.core.errors import SpikekitError

BAND_HZ = (300.0, 6000.0)


@cache
def _sections(rate_hz: float) -> np.ndarray:
    low_hz, high_hz = BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate_hz)
    if not high_hz > 2 * low_hz:
        raise SpikekitError(f"A rate of {rate_hz:g} Hz is too low to hold spikes: check --rate (rate_hz=).")
    return butter(2, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos")


def bandpass(traces: np.ndarray, rate_hz: float) -> np.ndarray:
    """(samples, channels) traces filtered to 300–6000 Hz without delay, as float32."""
    padding = min(len(traces) - 1, round(rate_hz / BAND_HZ[0]))
    centred = traces - traces[0]  # so that a flat trace gives zeros, and not rounding noise
    return sosfiltfilt(_sections(rate_hz), centred, axis=0, padlen=padding).astype(np.float32)


def lowpass_gain(frequencies_hz: np.ndarray, rate_hz: float, cutoff_hz: float, lowpass: str) -> np.ndarray:
    """H of a first-order Butterworth low-pass run forwards and backwards, its output "kept" or "subtracted"."""
    if lowpass not in ("kept", "subtracted"):
        raise SpikekitError(f"lowpass is {lowpass!r}: choose one of kept, subtracted.")
    if not 0 < cutoff_hz < rate_hz / 2:
        raise SpikekitError(f"cutoff_hz is {cutoff_hz}: give a frequency between 0 and half the rate.")
    gain = 1 / (1 + (np.tan(np.pi * frequencies_hz / rate_hz) / np.tan(np.pi * cutoff_hz / rate_hz)) ** 2)
    return gain if lowpass == "kept" else 1 - gain
