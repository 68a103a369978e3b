"""High-pass, then whiten in time and across channels, so that distances are in noise SDs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.auto.jit import kernel

HIGHPASS_HZ = 200.0
MEMORY_MS = 0.4
# White noise that the fit pretends is there, as a share of the variance. Without it, bands that the amplifier
# has emptied would be blown up, along with the errors of interpolation that live there.
RIDGE = 0.01
_SPIKE_SD = 4.5
_MAX_ROWS = 150_000


@kernel
def _biquad_both_ways(x: np.ndarray, stride: int, b0: float, a1: float, a2: float) -> np.ndarray:
    """A second-order high-pass, forwards and backwards, on interleaved channels."""
    n, one, two = np.uint64(len(x)), np.uint64(stride), np.uint64(2 * stride)
    tiny = np.float32(1e-25)  # keeps the tail of a flat stretch out of the slow subnormal range
    forward, out = np.zeros_like(x), np.zeros_like(x)
    for i in range(two, n):
        drive = b0 * ((x[i] - x[i - one]) - (x[i - one] - x[i - two])) + tiny
        forward[i] = drive - a2 * forward[i - two] - a1 * forward[i - one]
    for j in range(two, n):
        i = n - np.uint64(1) - j
        drive = b0 * (forward[i] - forward[i + one] - forward[i + one] + forward[i + two]) + tiny
        out[i] = drive - a2 * out[i + two] - a1 * out[i + one]
    return out


def highpass(traces: np.ndarray, rate_hz: float) -> np.ndarray:
    """Zero-phase Butterworth high-pass of float32 (samples, channels)."""
    k = np.tan(np.pi * HIGHPASS_HZ / rate_hz)
    b0, a1, a2 = np.float32([1, 2 * (k * k - 1), 1 - 2**0.5 * k + k * k] / (1 + 2**0.5 * k + k * k))
    flat = np.require(traces, np.float32, "CW").ravel()
    return _biquad_both_ways(flat, traces.shape[1], b0, a1, a2).reshape(traces.shape)


@dataclass(frozen=True, eq=False)
class Whitener:
    """A causal filter: white[t] = Σ traces[t − lag] @ taps[lag], with taps (lags, channels, channels)."""

    taps: np.ndarray
    noise_uv: np.ndarray

    def matrix(self, n_samples: int) -> np.ndarray:
        """The filter as a matrix that multiplies a flattened (samples, channels) window from the right."""
        lags, channels, _ = self.taps.shape
        matrix = np.zeros((n_samples, channels, n_samples, channels))
        for lag in range(min(lags, n_samples)):
            rows = np.arange(n_samples - lag)
            matrix[rows, :, rows + lag, :] = self.taps[lag]
        return matrix.reshape(n_samples * channels, -1)

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, np.ndarray]:
        tile = max(len(self.taps) - 1, 1)
        width = tile * len(self.noise_uv)
        matrix = self.matrix(2 * tile).astype(np.float32)
        return matrix[:width, width:].copy(), matrix[width:, width:].copy()

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """Whiten float32 (samples, channels). Cut into tiles, the filter is two matrix products."""
        previous, own = self._tiles
        whole = traces.size - traces.size % len(own)
        tiles = traces.ravel()[:whole].reshape(-1, len(own))
        white = np.empty(traces.size, np.float32)
        out = np.matmul(tiles, own, out=white[:whole].reshape(tiles.shape))
        out[1:] += tiles[:-1] @ previous
        white[whole:] = 0
        return white.reshape(traces.shape)

    def undo(self, white: np.ndarray) -> np.ndarray:
        """The filtered waveforms, (n, samples, channels), that whiten to these."""
        out, inverse = np.zeros(white.shape), np.linalg.inv(self.taps[0])
        for t in range(white.shape[1]):
            lags = min(t, len(self.taps) - 1)
            past = np.tensordot(out[:, t - lags : t], self.taps[lags:0:-1], 2)
            out[:, t] = (white[:, t] - past) @ inverse
        return out


def fit_whitener(traces: np.ndarray, rate_hz: float) -> Whitener:
    """Fit a vector autoregression between the spikes of high-passed (samples, channels) traces."""
    lags, channels = max(2, round(MEMORY_MS * rate_hz / 1000)) + 1, traces.shape[1]
    size = np.abs(np.ascontiguousarray(traces.T))
    noise_uv = np.median(size[:, :: max(1, len(traces) // 30_000)], axis=1) / 0.6745
    noise_uv = np.maximum(noise_uv, 1e-4 * size.max())
    loud = np.flatnonzero((size > _SPIKE_SD * noise_uv[:, None]).any(axis=0))
    starts = np.arange(0, len(traces) - lags + 1, max(1, len(traces) // _MAX_ROWS))
    before, after = round(1.5e-3 * rate_hz), round(1e-3 * rate_hz) + lags
    quiet = starts[np.searchsorted(loud, starts - before) == np.searchsorted(loud, starts + after)]
    if len(quiet) >= len(starts) / 20:
        starts = quiet
    rows = sliding_window_view((traces / noise_uv).astype(np.float32).ravel(), lags * channels)[starts * channels]
    taps = _regress(np.asarray(rows.T @ rows, float) / len(rows), channels)
    return Whitener(taps / noise_uv[:, None], noise_uv.astype(np.float32))


def _regress(covariance: np.ndarray, channels: int) -> np.ndarray:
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
            taps = _regress(covariance[-known:, -known:], channels)[::-1].reshape(known, channels)
        matrix[(t + 1) * channels - known : (t + 1) * channels, t * channels : (t + 1) * channels] = taps
    return matrix / np.float32(scale)
