"""High-pass, then whiten in time and across channels, so that distances are in noise SDs."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.auto.preprocessing.banded import Bands
from spikekit.sorting.kernels import inner, kernel
from spikekit.sorting.lanes import LANES

HIGHPASS_HZ = 200.0
MEMORY_MS = 0.4
# White noise that the fit pretends is there, as a share of the variance. Without it, bands that the amplifier
# has emptied would be blown up, along with the errors of interpolation that live there.
RIDGE = 0.01
_SPIKE_SD = 4.5
_MAX_ROWS, _CACHED_ROWS = 150_000, 4000  # to fit to, and at a time
_MANY_CHANNELS = 24  # from here on, filtering by rows is the faster


_State = tuple[Any, Any, Any, Any]  # the last input, its last step, and the last two outputs


@inner
def _advance(x: float, state: _State, b0: float, a1: float, a2: float) -> _State:
    step = x - state[0]
    tiny = np.float32(1e-25)  # keeps the tail of a flat stretch out of the slow subnormal range
    return x, step, b0 * (step - state[1]) + tiny - a2 * state[3] - a1 * state[2], state[2]


@kernel
def _biquad_both_ways(traces: np.ndarray, out: np.ndarray, b0: float, a1: float, a2: float) -> None:
    """A second-order high-pass, forwards and backwards. Four channels run abreast, to hide each one's latency."""
    n, last, zero = len(traces), traces.shape[1] - 1, np.float32(0)
    for first in range(0, last + 1, 4):
        c0, c1 = np.uint64(first), np.uint64(min(first + 1, last))
        c2, c3 = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        for x, start, step in ((traces, 0, 1), (out, n - 1, -1)):
            s0, s1 = (x[start, c0], zero, zero, zero), (x[start, c1], zero, zero, zero)
            s2, s3 = (x[start, c2], zero, zero, zero), (x[start, c3], zero, zero, zero)
            for i in range(n):
                t = np.uint64(start + step * i)
                s0, s1 = _advance(x[t, c0], s0, b0, a1, a2), _advance(x[t, c1], s1, b0, a1, a2)
                s2, s3 = _advance(x[t, c2], s2, b0, a1, a2), _advance(x[t, c3], s3, b0, a1, a2)
                out[t, c0], out[t, c1], out[t, c2], out[t, c3] = s0[2], s1[2], s2[2], s3[2]


@kernel
def _biquad_by_rows(traces: np.ndarray, out: np.ndarray, b0: float, a1: float, a2: float) -> None:
    """The same filter a row at a time, which fills the vector lanes where there are many channels."""
    n, channels = traces.shape
    state = np.empty((4, channels), np.float32)
    x1, step1, y1, y2 = state[0], state[1], state[2], state[3]
    row = np.empty(channels, np.float32)
    for x, start, step in ((traces, 0, 1), (out, n - 1, -1)):
        state[:] = 0
        for channel in range(channels):
            x1[channel] = x[start, channel]
        for i in range(n):
            t = np.uint64(start + step * i)
            for c in range(np.uint64(channels)):
                row[c] = x[t, c]
            for c in range(np.uint64(channels)):
                x1[c], step1[c], y1[c], y2[c] = _advance(row[c], (x1[c], step1[c], y1[c], y2[c]), b0, a1, a2)
            for c in range(np.uint64(channels)):
                out[t, c] = y1[c]


def highpass(traces: np.ndarray, rate_hz: float) -> np.ndarray:
    """Zero-phase Butterworth high-pass of float32 (samples, channels)."""
    k = np.tan(np.pi * HIGHPASS_HZ / rate_hz)
    b0, a1, a2 = np.array([1, 2 * (k * k - 1), 1 - 2**0.5 * k + k * k] / (1 + 2**0.5 * k + k * k), np.float32)
    out = np.empty(traces.shape, np.float32)
    biquad = _biquad_by_rows if traces.shape[1] >= _MANY_CHANNELS else _biquad_both_ways
    biquad(np.require(traces, np.float32, ["C", "W"]), out, b0, a1, a2)
    return out


@cache
def _offsets(shape: tuple[int, int], channels: int, columns: int, first: int) -> np.ndarray:
    """For each of (bands, terms), its place in rows of so many columns, of which the channels begin at the `first`."""
    terms = np.arange(shape[1])
    return np.tile(terms // channels * columns + terms % channels + first, (shape[0], 1))


@dataclass(frozen=True, eq=False)
class Whitener:
    """A causal filter: white[t] = Σ traces[t − lag] @ taps[lag], with taps (lags, channels, channels)."""

    taps: np.ndarray
    noise_uv: np.ndarray

    @cached_property
    def _bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights from a run of samples to as many at its end as fit in LANES, and each band's first value."""
        lags, channels, _ = self.taps.shape
        n = max(LANES // channels, 1)
        matrix = np.zeros(((lags - 1 + n) * channels, max(channels, LANES)), np.float32)
        for at in range(0, n * channels, channels):
            matrix[at : at + lags * channels, at : at + channels] = self.taps[::-1].reshape(-1, channels)
        firsts = np.minimum(np.arange(0, channels, LANES), matrix.shape[1] - LANES)
        return np.array([matrix[:, first : first + LANES] for first in firsts]), firsts

    def apply(self, traces: np.ndarray, into: np.ndarray | None = None, column: int = 0) -> np.ndarray:
        """Whiten the channels from `column` on of float32 (samples, columns). Up to 1 ms at each end is left zero."""
        (lags, channels, _), (n_samples, columns), (weights, firsts) = self.taps.shape, traces.shape, self._bands
        white = np.empty((n_samples, channels), np.float32) if into is None else into
        n = max(LANES // channels, 1)
        n_rows = max(((n_samples - lags + 1) * channels - max(channels, LANES)) // (n * channels) + 1, 0)
        bands = Bands(weights, _offsets(weights.shape[:2], channels, columns, column), n * columns)
        bands.apply(traces.ravel(), n_rows, white.reshape(-1), firsts + (lags - 1) * channels, n * channels)
        white[: lags - 1] = white[lags - 1 + n * n_rows :] = 0
        return white

    def on(self, waveforms: np.ndarray) -> np.ndarray:
        """Whiten waveforms, (..., samples, channels), before which there is silence."""
        out, taps = np.zeros(waveforms.shape, np.float32), self.taps.astype(np.float32)
        for lag in range(len(taps)):
            out[..., lag:, :] += waveforms[..., : waveforms.shape[-2] - lag, :] @ taps[lag]
        return out

    def undo(self, white: np.ndarray) -> np.ndarray:
        """The filtered waveforms, (n, samples, channels), that whiten to these."""
        (n, length, channels), inverse = white.shape, np.linalg.inv(self.taps[0])
        memory = len(self.taps) - 1
        out, weights = np.zeros((n, (memory + length) * channels)), self.taps[:0:-1].reshape(-1, channels) @ inverse
        out[:, memory * channels :] = (white @ inverse).reshape(n, -1)
        for start in range(0, length * channels, channels):
            stop = start + memory * channels
            out[:, stop : stop + channels] -= out[:, start:stop] @ weights
        return out[:, memory * channels :].reshape(white.shape)


def noise_sds(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The SD of the noise on each channel of (samples, channels) traces, and which values are surely spikes."""
    size = np.abs(traces)
    noise = np.median(np.ascontiguousarray(size[:: max(1, len(traces) // 30_000)].T), axis=1) / 0.6745
    noise = np.maximum(noise, 1e-4 * size.max())
    return noise, size > _SPIKE_SD * noise


def between_spikes(loud: np.ndarray, n_samples: int, lags: int, rate_hz: float, most: int = _MAX_ROWS) -> np.ndarray:
    """Up to about `most` samples from which `lags` lie clear of the ascending `loud` ones; any, if too few do."""
    starts = np.arange(0, n_samples - lags + 1, max(1, n_samples // most))
    before, after = round(1.5e-3 * rate_hz), round(1e-3 * rate_hz) + lags
    quiet = starts[np.searchsorted(loud, starts - before) == np.searchsorted(loud, starts + after)]
    return quiet if len(quiet) >= len(starts) / 20 else starts


def lagged(traces: np.ndarray, starts: np.ndarray, lags: int) -> np.ndarray:
    """The `lags` rows of (samples, channels) traces from each start on, flattened."""
    channels = traces.shape[1]
    return sliding_window_view(traces.ravel(), lags * channels)[starts * channels]


def fit_whitener(traces: np.ndarray, rate_hz: float, most: int = _MAX_ROWS) -> Whitener:
    """Fit a vector autoregression between the spikes of high-passed (samples, channels) traces."""
    lags, (noise_uv, loud) = max(2, round(MEMORY_MS * rate_hz / 1000)) + 1, noise_sds(traces)
    starts = between_spikes(np.flatnonzero(loud) // traces.shape[1], len(traces), lags, rate_hz, most)
    scaled, covariance = np.asarray(traces / noise_uv, np.float32), np.zeros((lags * traces.shape[1],) * 2)
    for some in np.array_split(starts, 1 + len(starts) // _CACHED_ROWS):
        rows = lagged(scaled, some, lags)
        covariance += rows.T @ rows
    taps = regress(covariance / len(starts), traces.shape[1])
    return Whitener(taps / noise_uv[:, None], noise_uv.astype(np.float32))


def regress(covariance: np.ndarray, channels: int) -> np.ndarray:
    """Taps that leave the unpredictable part of the newest sample, scaled to unit covariance."""
    # The ridge follows the quietest direction, since that is where wires with shared noise are most telling.
    spatial = covariance[-channels:, -channels:]
    spatial = spatial + 1e-2 * np.eye(channels) * max(np.trace(spatial) / channels, 1e-6)
    covariance = covariance + RIDGE * np.kron(np.eye(len(covariance) // channels), spatial)
    past, cross = covariance[:-channels, :-channels], covariance[:-channels, -channels:]
    weights = np.linalg.solve(past, cross)
    variances, axes = np.linalg.eigh(covariance[-channels:, -channels:] - cross.T @ weights)
    oldest_first = np.vstack([-weights, np.eye(channels)]) @ (axes / np.sqrt(variances)) @ axes.T
    return oldest_first.reshape(-1, channels, channels)[::-1]


def snippet_whitener(noise: np.ndarray, per_ms: float) -> np.ndarray:
    """The matrix that whitens flattened (samples, channels) snippets, from snippets of noise (n, samples, channels).

    The first samples have less past to be predicted from, and get a regression of their own.
    """
    _, length, channels = noise.shape
    lags = max(1, min(round(MEMORY_MS * per_ms) + 1, length // 3))
    scale = float(noise.std()) or 1.0
    flat = (noise[:: 1 + len(noise) * length // _MAX_ROWS] / scale).reshape(-1, length * channels)
    rows = sliding_window_view(flat, lags * channels, axis=1)[:, ::channels].reshape(-1, lags * channels)
    covariance, matrix = np.asarray(rows.T @ rows, float) / len(rows), np.zeros((length * channels,) * 2, np.float32)
    for t in range(length):
        if t < lags:
            known = (t + 1) * channels
            taps = regress(covariance[-known:, -known:], channels)[::-1].reshape(known, channels)
        matrix[(t + 1) * channels - known : (t + 1) * channels, t * channels : (t + 1) * channels] = taps
    return matrix / np.float32(scale)
