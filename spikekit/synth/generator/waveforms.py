"""Spike waveforms in their common window, and how they are laid into a trace between its samples."""

from dataclasses import dataclass

import numpy as np

BEFORE_MS, AFTER_MS = 2.0, 4.0
BAND_HZ = (300.0, 6000.0)
AMPLIFIER_HZ = 7500.0
PHASES = 16


def window(rate_hz: float) -> tuple[int, int]:
    """The sample of a waveform on which its extremum lies, and its length."""
    return round(BEFORE_MS * rate_hz / 1000), round((BEFORE_MS + AFTER_MS) * rate_hz / 1000)


def fade(n_samples: int, share: float = 0.2) -> np.ndarray:
    """A column that is 1 but for this share at each end, where it falls smoothly to 0."""
    edge = np.minimum(np.arange(n_samples), np.arange(n_samples)[::-1]) / (share * n_samples)
    return np.sin(np.pi / 2 * np.minimum(edge, 1))[:, None] ** 2


def triphasic(ms: np.ndarray, width_ms: float | np.ndarray) -> np.ndarray:
    """A peak of 1 at time 0, with this width at half height, between two dips: the second derivative of a Gaussian."""
    squares = (1.252 * ms / width_ms) ** 2
    return (1 - squares) * np.exp(-squares / 2)


def resample(waveform: np.ndarray, from_hz: float, peak: float, rate_hz: float) -> np.ndarray:
    """A waveform (samples, channels) that peaks at sample `peak`, band-limited and faded into the common window."""
    before, length = window(rate_hz)
    lags_s = (np.arange(length)[:, None] - before) / rate_hz - (np.arange(len(waveform)) - peak) / from_hz
    cutoff_hz = min(AMPLIFIER_HZ, 0.45 * rate_hz, 0.5 * from_hz)
    cycles = 2 * cutoff_hz * lags_s
    kernel = np.sinc(cycles) * np.exp(-((cycles / 3) ** 2)) * 2 * cutoff_hz / from_hz
    return kernel @ waveform * fade(length)


def band_gain(hz: np.ndarray, rate_hz: float) -> np.ndarray:
    """The gain of a third-order Butterworth filter over the spike band, run forwards and backwards."""
    low, high = np.tan(np.pi * np.minimum(BAND_HZ, 0.45 * rate_hz) / rate_hz)
    warped = np.tan(np.pi * np.clip(hz / rate_hz, 1e-9, 0.4999))
    return 1 / (1 + ((warped**2 - low * high) / (warped * (high - low))) ** 6)


def bandpass(traces: np.ndarray, rate_hz: float) -> np.ndarray:
    """The spike band of (..., samples, channels), taken to be zero beyond its ends."""
    n_samples = traces.shape[-2]
    n = 1 << (n_samples + window(rate_hz)[1]).bit_length()
    gain = band_gain(np.fft.rfftfreq(n, 1 / rate_hz), rate_hz)[:, None]
    return np.fft.irfft(np.fft.rfft(traces, n, axis=-2) * gain, n, axis=-2)[..., :n_samples, :]


def delayed(waveforms: np.ndarray, rate_hz: float, delays: np.ndarray) -> np.ndarray:
    """Waveforms (places, samples, channels) at each delay: (places, delays, samples, channels).

    A delay is the number of samples from the window's peak sample to the extremum of the middle place.
    """
    before, length = window(rate_hz)
    spectra = np.fft.rfft(waveforms, axis=1)
    fine = np.fft.irfft(spectra[len(spectra) // 2], length * PHASES, axis=0)
    moves = before + delays - np.abs(fine).max(axis=1).argmax() / PHASES
    turns = np.exp(-2j * np.pi * moves[:, None] * np.fft.rfftfreq(length))
    return np.fft.irfft(spectra[:, None] * turns[..., None], length, axis=2) * fade(length, 0.05)


def centred(waveforms: np.ndarray, rate_hz: float) -> np.ndarray:
    """Waveforms (places, samples, channels), with the extremum of the middle place right on the peak sample."""
    return delayed(waveforms, rate_hz, np.zeros(1))[:, 0]


@dataclass(frozen=True, eq=False)
class Firing:
    """One unit's part in a trace: the ascending sample, sub-sample phase and size of each spike.

    `table` is (places, PHASES, samples, channels), and `peak` is the sample of it that lies on a spike's own.
    """

    table: np.ndarray
    peak: int
    samples: np.ndarray
    phases: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def at(cls, waveforms: np.ndarray, rate_hz: float, positions: np.ndarray, amplitudes: np.ndarray) -> "Firing":
        """Spikes with their extrema at these `positions`, which are in samples and need not be whole."""
        table = delayed(waveforms, rate_hz, np.arange(PHASES) / PHASES - 0.5)
        return cls.of(table, window(rate_hz)[0], positions, amplitudes)

    @classmethod
    def of(cls, table: np.ndarray, peak: int, positions: np.ndarray, amplitudes: np.ndarray) -> "Firing":
        """The same, from a table that is already made."""
        samples, phases = np.divmod(np.round((positions + 0.5) * PHASES).astype(np.int64), PHASES)
        return cls(table.astype(np.float32), peak, samples, phases.astype(np.uint8), amplitudes.astype(np.float32))

    @property
    def waveform_uv(self) -> np.ndarray:
        """At the middle place and on a whole sample: (samples, channels)."""
        return self.table[len(self.table) // 2, PHASES // 2]

    def add_to(self, traces: np.ndarray, start: int, n_samples: int) -> None:
        """Add the spikes to `traces`, which begin at sample `start`. The unit passes its places in `n_samples`."""
        n_places, _, length, _ = self.table.shape
        rows = slice(*np.searchsorted(self.samples, [start + self.peak - length + 1, start + self.peak + len(traces)]))
        samples, phases = self.samples[rows], self.phases[rows]
        waveforms = self.table[0, phases]
        if n_places > 1:
            share, place = np.modf(samples * ((n_places - 1) / n_samples))
            nearer, further = self.table[place.astype(int), phases], self.table[place.astype(int) + 1, phases]
            waveforms = nearer + share[:, None, None] * (further - nearer)
        add_waveforms(traces, samples - self.peak - start, waveforms * self.amplitudes[rows, None, None])


def add_waveforms(traces: np.ndarray, firsts: np.ndarray, waveforms: np.ndarray | list[np.ndarray]) -> None:
    """Add each waveform from its first row on. Each must reach into `traces`, and is cut at their ends."""
    for first, waveform in zip(firsts.tolist(), waveforms, strict=True):
        part = traces[max(first, 0) : first + len(waveform)]
        part += waveform if len(part) == len(waveform) else waveform[max(-first, 0) :][: len(part)]
