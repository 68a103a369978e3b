"""How large a waveform is, and how distinct two are, against the noise of a recording."""

import numpy as np

from spikekit.synth.generator.waveforms import band_gain, bandpass, fade, window

_MAD_TO_SD = 1 / 0.6745
_LAG_STEPS = 4
_FLOOR = 0.01


class Yardstick:
    """Measures waveforms (..., samples, channels) against the spike band of `traces_uv`, (samples, channels).

    `sd_uv` is the noise's SD, from the median absolute value. Spikes in the traces hardly change any measure.
    """

    def __init__(self, traces_uv: np.ndarray, rate_hz: float):
        self.rate_hz, length = rate_hz, window(rate_hz)[1]
        edge = 4 * length
        filtered = bandpass(traces_uv - traces_uv.mean(axis=0), rate_hz)[edge:-edge]
        pieces = filtered[: len(filtered) // length * length].reshape(-1, length, filtered.shape[1])
        pieces = pieces[pieces.std(axis=(1, 2)) > 0.1 * np.quantile(pieces.std(axis=(1, 2)), 0.75)]  # dropouts
        self.sd_uv = float(np.median(np.abs(pieces)) * _MAD_TO_SD)
        peaks = np.abs(pieces).max(axis=(1, 2))
        taper = fade(length, 0.5)
        spectra = np.fft.rfft(pieces[peaks <= max(5 * self.sd_uv, np.median(peaks))] * taper, axis=1)
        cross = spectra.transpose(1, 2, 0) @ spectra.transpose(1, 0, 2).conj() / (len(spectra) * (taper**2).sum())
        # The floor keeps what the filter has all but removed from counting.
        cross += _FLOOR * self.sd_uv**2 * np.eye(filtered.shape[1])
        gain = band_gain(np.fft.rfftfreq(length, 1 / rate_hz), rate_hz)
        self._whitener = np.linalg.inv(np.linalg.cholesky(cross)) * gain[:, None, None] * np.sqrt(2 / length)

    def snr(self, waveforms_uv: np.ndarray) -> np.ndarray:
        """The extremum in the spike band over the noise's SD."""
        return np.abs(bandpass(waveforms_uv, self.rate_hz)).max(axis=(-2, -1)) / self.sd_uv

    def whiten(self, waveform_uv: np.ndarray) -> np.ndarray:
        """One waveform as a spectrum (frequencies, channels) whose norm is its distance from nothing, in noise SDs."""
        return (self._whitener @ np.fft.rfft(waveform_uv, axis=0)[..., None])[..., 0]


def separation(white: np.ndarray, others: list[np.ndarray], smallest: float = 1.0) -> float:
    """The distance in noise SDs from a whitened waveform to the nearest of the `others`.

    It is taken at the shift that fits best, and with either of the two shrunk by any factor down to `smallest`.
    """
    if not others:
        return np.inf
    stack = np.array(others)
    products = np.fft.ifft((stack * white.conj()).sum(axis=2), 2 * _LAG_STEPS * len(white), norm="forward")
    overlap, own, theirs = products.real.max(axis=1), np.vdot(white, white).real, (np.abs(stack) ** 2).sum(axis=(1, 2))
    large, small = np.maximum(own, theirs), np.minimum(own, theirs)
    scale = np.clip(overlap / large, smallest, 1)
    return float(np.sqrt(np.maximum(scale**2 * large - 2 * scale * overlap + small, 0).min()))
