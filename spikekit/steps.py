"""The steps of the patented method, as functions on plain arrays.

Traces are (samples, channels), or (samples,) for one wire. Waveforms are (spikes, channels, samples), or
(spikes, samples). A shape is one waveform. Times count samples, and may be fractions.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

from spikekit.core.errors import SpikekitError
from spikekit.core.keywords import takes_rate_hz
from spikekit.core.parameters import Parameters
from spikekit.core.spikes import PairDecision
from spikekit.sorting import wavelets
from spikekit.sorting.bound import error_bound
from spikekit.sorting.pair import discriminability
from spikekit.sorting.patent import alignment, filters, noise, splitting
from spikekit.sorting.patent.alignment import Frame
from spikekit.sorting.patent.noise import Spectrum
from spikekit.sorting.patent.regions import find_regions, principal_plane, project
from spikekit.sorting.patent.search import Bank, Optimum, fold
from spikekit.sorting.patent.shapes import first_densities, peak_rows
from spikekit.sorting.patent.threshold import spike_threshold
from spikekit.sorting.valley import find_valley

__all__ = [
    "Optimum",
    "Spectrum",
    "align",
    "bandpass",
    "centre",
    "coefficient_sd",
    "coefficients",
    "detect",
    "discriminability",
    "error_bound",
    "half_distance",
    "noise_spectrum",
    "principal_scores",
    "regions",
    "search",
    "separate_pair",
    "split",
    "threshold",
    "typical_shapes",
    "wavelet_transform",
]

_Polarity = Literal["both", "negative", "positive"]
_Wavelet = Literal["mexh", "wave"]
_Shapes = Literal["pca", "dwt"]
_Output = Literal["kept", "subtracted"]
_Lowpass = Literal["search", "kept", "subtracted"]


@takes_rate_hz
def bandpass(traces: ArrayLike, rate_hz: float) -> np.ndarray:
    """The traces filtered to 300–6000 Hz, the band in which spikes are detected and grouped."""
    return filters.bandpass(_traces(traces), _rate(rate_hz)).reshape(np.shape(traces))


@takes_rate_hz
def threshold(
    filtered: ArrayLike,
    rate_hz: float,
    *,
    threshold_ratio: float = Parameters.threshold_ratio,
    threshold_sd: float = Parameters.threshold_sd,
    polarity: _Polarity = "both",
) -> np.ndarray:
    """Step 1. Θ = `threshold_ratio`·Amax for each channel, and no less than `threshold_sd` noise SDs."""
    Parameters(threshold_ratio=threshold_ratio, threshold_sd=threshold_sd, polarity=polarity)
    traces = _traces(filtered)
    floor = threshold_sd * noise.noise_sd(traces)
    return spike_threshold(alignment.find_extrema(traces, floor, _rate(rate_hz), polarity)[1], floor, threshold_ratio)


@takes_rate_hz
def detect(filtered: ArrayLike, rate_hz: float, theta: ArrayLike, *, polarity: _Polarity = "both") -> np.ndarray:
    """Step 2. The time of the extremum of each spike above Θ, which is one number or one for each channel."""
    Parameters(polarity=polarity)
    traces, levels = _traces(filtered), np.ravel(theta)
    if len(levels) not in (1, traces.shape[1]) or not np.all(levels >= 0):
        raise SpikekitError(f"theta is {levels}: give one positive number, or one for each channel.")
    return alignment.find_extrema(traces, levels, _rate(rate_hz), polarity)[0]


@takes_rate_hz
def centre(filtered: ArrayLike, rate_hz: float, times: ArrayLike) -> np.ndarray:
    """Step 2. The times of the extrema, refined to where they lie between the samples."""
    data = _traces(filtered)
    return Frame.at(_rate(rate_hz)).centre(data, _times(times, len(data)), rate_hz)


@takes_rate_hz
def align(traces: ArrayLike, rate_hz: float, times: ArrayLike, *, window_samples: int | None = None) -> np.ndarray:
    """Step 2. Waveforms of 32–64 samples (by default about 2 ms), with each time 3/8 of the way in."""
    Parameters(window_samples=window_samples)
    data = _traces(traces)
    waveforms = Frame.at(_rate(rate_hz), window_samples).cut(data, _times(times, len(data)))
    return waveforms if np.ndim(traces) == 2 else waveforms[:, 0]


def principal_scores(waveforms: ArrayLike) -> np.ndarray:
    """Step 3. The scores C1 and C2 of the first two principal components, (spikes, 2)."""
    return principal_plane(_waveforms(waveforms)).scores


def regions(waveforms: ArrayLike) -> np.ndarray:
    """Step 3. The region of each spike, from 0. Gaps part the regions; clouds that overlap share one."""
    return find_regions(_waveforms(waveforms))


def typical_shapes(waveforms: ArrayLike, *, shapes: _Shapes = "pca") -> tuple[np.ndarray, np.ndarray]:
    """Step 4. The mean waveforms at the two peaks of the density of the components, or of the largest DWT terms."""
    Parameters(shapes=shapes)
    data = _waveforms(waveforms)
    found = [(values, find_valley(values)) for values in first_densities(data, [principal_plane(data)], shapes)]
    values, valley = max(found, key=lambda pair: pair[1].significance if pair[1] else 0)
    first, second = (np.asarray(waveforms)[rows].mean(axis=0) for rows in peak_rows(values, valley))
    return first, second


@takes_rate_hz
def wavelet_transform(
    waveforms: ArrayLike,
    rate_hz: float,
    scales_ms: ArrayLike,
    *,
    wavelet: _Wavelet = "mexh",
    cutoff_hz: float | None = None,
    lowpass: _Output = "subtracted",
) -> np.ndarray:
    """Step 5. W(a, b) of (..., samples) at every sample b, as (..., scales, samples). Time counts in samples.

    With `cutoff_hz`, the signal is filtered first. Beyond its ends it is taken to be zero.
    """
    data, kernels = _finite(waveforms, "waveforms"), _kernels(rate_hz, scales_ms, wavelet, cutoff_hz, lowpass)
    full = fftconvolve(data[..., None, :], np.expand_dims(kernels[:, ::-1], tuple(range(data.ndim - 1))), axes=-1)
    return full[..., kernels.shape[1] // 2 :][..., : data.shape[-1]]


@takes_rate_hz
def half_distance(
    first: ArrayLike,
    second: ArrayLike,
    rate_hz: float,
    scales_ms: ArrayLike,
    *,
    wavelet: _Wavelet = "mexh",
    cutoff_hz: float | None = None,
    lowpass: _Output = "subtracted",
) -> np.ndarray:
    """Step 5. D(a, b) = (W¹ − W²)/2 of two shapes, as (..., scales, samples)."""
    half = np.subtract(*_shapes(first, second)).reshape(np.shape(first)) / 2
    return wavelet_transform(half, rate_hz, scales_ms, wavelet=wavelet, cutoff_hz=cutoff_hz, lowpass=lowpass)


@takes_rate_hz
def noise_spectrum(traces: ArrayLike, rate_hz: float) -> Spectrum:
    """Step 6. The spectrum S of unfiltered traces, from the stretches between spikes."""
    data = _traces(traces)
    spectrum = noise.trace_spectrum(data, filters.bandpass(data, _rate(rate_hz)), np.ones(len(data), bool), rate_hz)
    if spectrum is None:
        raise SpikekitError(f"traces has only {len(data)} samples: give at least 5 ms.")
    return spectrum


@takes_rate_hz
def coefficient_sd(
    spectrum: Spectrum,
    rate_hz: float,
    scales_ms: ArrayLike,
    *,
    wavelet: _Wavelet = "mexh",
    cutoff_hz: float | None = None,
    lowpass: _Output = "subtracted",
) -> np.ndarray:
    """Step 6. σ(a, f), the SD of a wavelet coefficient of the noise, as (channels, scales)."""
    return noise.kernel_sigma(_kernels(rate_hz, scales_ms, wavelet, cutoff_hz, lowpass), spectrum, rate_hz)


@takes_rate_hz
def search(
    first: ArrayLike,
    second: ArrayLike,
    rate_hz: float,
    spectrum: Spectrum,
    *,
    wavelet: _Wavelet = "mexh",
    lowpass: _Lowpass = "search",
) -> Optimum:
    """Step 7. The channel, scale, position and cut-off with the largest Δ, for two shapes cut as `align` cuts."""
    pair = np.array(_shapes(first, second))
    if pair.shape[1] != len(spectrum.density):
        raise SpikekitError(
            f"The shapes have {pair.shape[1]} channels and the spectrum {len(spectrum.density)}: give the same ones."
        )
    frame = Frame.at(_rate(rate_hz), pair.shape[2])
    bank = Bank.build(frame, spectrum, rate_hz, Parameters(wavelet=wavelet, lowpass=lowpass))
    return bank.search(*np.pad(pair, ((0, 0), (0, 0), (frame.reach, frame.reach)), mode="edge"))


@takes_rate_hz
def coefficients(traces: ArrayLike, rate_hz: float, times: ArrayLike, optimum: Optimum) -> np.ndarray:
    """Step 8. W(a*, b*) of each spike, (spikes,), with the filter applied to the continuous, unfiltered traces."""
    data, reach = _traces(traces), Frame.at(_rate(rate_hz)).reach
    n_channels, length = optimum.weights.shape
    if n_channels != data.shape[1] or length <= 2 * reach:
        raise SpikekitError("The optimum is of other channels or another rate: search again on these traces.")
    surroundings = Frame.at(rate_hz, length - 2 * reach).cut(data, _times(times, len(data)), reach)
    return project(surroundings, optimum.weights)


def split(values: ArrayLike) -> float | None:
    """Step 8. The minimum between two modes of the density of (spikes,) values, or None if it has one mode."""
    valley = find_valley(_finite(values, "values", (1,)))
    return valley.cut if valley else None


@takes_rate_hz
def separate_pair(
    traces: ArrayLike,
    rate_hz: float,
    times: ArrayLike,
    *,
    wavelet: _Wavelet = "mexh",
    lowpass: _Lowpass = "search",
    shapes: _Shapes = "pca",
    window_samples: int | None = None,
) -> tuple[np.ndarray, PairDecision]:
    """Steps 4–9 on the spikes of one region: the side of each, 0 or 1, and the decision.

    The traces are unfiltered. If the decision's `cut` is None, there was no valley, and the sides are mere halves.
    """
    parameters = Parameters(wavelet=wavelet, lowpass=lowpass, shapes=shapes, window_samples=window_samples)
    data, frame = _traces(traces), Frame.at(_rate(rate_hz), window_samples)
    rows = _times(times, len(data))
    filtered = filters.bandpass(data, rate_hz)
    waveforms = _waveforms(frame.cut(filtered, rows))
    bank = Bank.build(frame, noise_spectrum(data, rate_hz), rate_hz, parameters)
    quiet = filtered[noise.quiet_windows(filtered, np.ones(len(data), bool), [min(frame.length, len(data))])]
    if quiet.shape[1] < frame.length:
        raise SpikekitError(f"traces has only {len(data)} samples: give more than a window of {frame.length}.")
    plane, whitener = principal_plane(waveforms), noise.whitener(quiet.transpose(0, 2, 1))
    region = splitting.Region.of(waveforms, frame.cut(data, rows, frame.reach), plane, whitener)
    best = splitting.split_region(region, plane, bank, shapes)
    return best.sides.astype(np.int32), splitting.describe(best, plane)


def _kernels(rate_hz: float, scales_ms: ArrayLike, wavelet: str, cutoff_hz: float | None, lowpass: str) -> np.ndarray:
    """Centred kernels, (scales, samples), long enough for the wavelet and the filter to die away."""
    scales = _finite(np.ravel(scales_ms), "scales_ms") * _rate(rate_hz) / 1000
    if not np.all(scales > 0):
        raise SpikekitError(f"scales_ms is {scales_ms!r}: give scales above 0.")
    half = Frame.at(rate_hz).reach + int(6 * scales.max())
    kernels = wavelets.kernel_bank(2 * half + 1, scales, np.array([half]), wavelet)[:, 0]
    return kernels if cutoff_hz is None else fold(kernels, rate_hz, cutoff_hz, lowpass)


def _finite(values: ArrayLike, name: str, ndims: tuple[int, ...] = (1, 2, 3)) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim not in ndims or not array.size or not np.isfinite(array).all():
        axes = " or ".join(map(str, ndims))
        raise SpikekitError(f"{name} has shape {array.shape}: give an array of finite numbers with {axes} axes.")
    return array.astype(np.result_type(array, np.float32), copy=False)


def _rate(rate_hz: float) -> float:
    if not 0 < rate_hz < np.inf:
        raise SpikekitError(f"rate_hz is {rate_hz}: give the sampling rate in Hz.")
    return float(rate_hz)


def _traces(traces: ArrayLike) -> np.ndarray:
    data = _finite(traces, "traces", (1, 2))
    if data.ndim == 2 and data.shape[1] > len(data):
        raise SpikekitError(f"traces has shape {data.shape}: transpose it to (samples, channels).")
    return data.reshape(len(data), -1)


def _times(times: ArrayLike, n_samples: int) -> np.ndarray:
    rows = np.ravel(times)
    if rows.dtype.kind not in "iuf" or not np.all((rows >= 0) & (rows < n_samples)):
        raise SpikekitError(f"times are not samples of these traces: give numbers from 0 to {n_samples - 1}.")
    return rows.astype(float)


def _waveforms(waveforms: ArrayLike) -> np.ndarray:
    data = _finite(waveforms, "waveforms", (2, 3))
    if min(len(data), data.shape[-1]) < 2:
        raise SpikekitError(f"waveforms has shape {data.shape}: give at least two spikes of at least two samples.")
    return data.reshape(len(data), -1, data.shape[-1])


def _shapes(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = _finite(first, "first", (1, 2)), _finite(second, "second", (1, 2))
    if a.shape != b.shape:
        raise SpikekitError(f"The shapes are {a.shape} and {b.shape}: give two of the same size.")
    return np.atleast_2d(a), np.atleast_2d(b)


def __dir__() -> list[str]:
    return list(__all__)
