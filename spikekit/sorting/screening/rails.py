"""Spikes that reach the end of the converter's range. Their clipped samples are missing ones, and are filled in."""

from dataclasses import replace
from itertools import product

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.spikes import Spikes
from spikekit.sorting.traces import Traces

_SAMPLE_VALUES, _SAMPLE_S = 1.5e7, (4.0, 120.0)
_PILED = 4  # an end of the range holds so many times the samples of the next few values, and so many more
_NEXT_VALUES, _MOST_BLOCKS = 3, 16
_ROW_VALUES = 1024  # NumPy finds the extremes of long rows several times faster
_REACH_MS, _BESIDE = 0.9, 3  # a peak is inferred from this time on either side, on its wire and so many others
# What a spike has on one wire alone: its size in heights of the rail, and the times over which it bends and fades.
_OWN_SIZE, _SMOOTH_MS, _FADE_MS = 2.5, 0.13, 0.17
_LEAST_SD = 5.0  # a rail that is nearer to the signal's middle clips the noise too, and no peak can be inferred
_MOST_PER_S = 1000  # more peaks on one wire are no cells', and would take long to fill in
_LONGEST_MS = 1.5  # of a peak
_SAME_SPIKE_MS, _UNDER_MS = 1.0, 0.25  # from a peak: the spike that made it, and one that its error may have made
_BEYOND_CHANCE, _ALL_UNDER = 2.5, 0.7  # a unit with this share under peaks is made of them, and its label says so

Rails = tuple[tuple[int, int, float], ...]
"""Each end of the range that was reached: its side (0 below, 1 above), its wire, and its value in microvolts."""


def _extremes(data_uv: np.ndarray) -> np.ndarray:
    """The lowest and highest value of each wire of (samples, channels), as (2, channels)."""
    n_channels = data_uv.shape[1]
    rows = min(max(_ROW_VALUES // n_channels, 1), len(data_uv))
    wide = data_uv[: len(data_uv) // rows * rows].reshape(-1, rows * n_channels)
    return np.array(
        [pick.reduce(pick(pick.reduce(wide).reshape(rows, n_channels), data_uv[-rows:])) for pick in (np.fmin, np.fmax)]
    )


def piles_up(values: np.ndarray) -> bool:
    """Whether the highest of (n,) values is far commoner than those just below it."""
    counts = np.unique(values[np.isfinite(values)], return_counts=True)[1]
    return len(counts) > _NEXT_VALUES and bool(counts[-1] > _PILED * (1 + counts[-1 - _NEXT_VALUES : -1].mean()))


def find_rails(traces: Traces) -> Rails:
    """The values at which a sample of the blocks piles up. Files state their range too seldom, and each has its own."""
    if not len(traces.spans):
        return ()
    recording, seconds = traces.recording, np.clip(_SAMPLE_VALUES / traces.rate_hz / traces.n_channels, *_SAMPLE_S)
    spans = traces.spans[traces.spread(float(seconds))]
    extremes = np.array([_extremes(recording.read(start, stop, traces.channels)) for start, stop in spans.tolist()])
    segments = np.searchsorted(segment_edges(recording.segments), spans[:, 0], "right") - 1
    files = np.array([recording.segments[segment].file for segment in segments])
    rails = []
    for (side, sign), wire in product(enumerate((-1, 1)), range(traces.n_channels)):
        tops = sign * extremes[:, side, wire]
        for top in {float(np.fmax.reduce(tops[files == file])) for file in set(files.tolist())}:
            if len(reached := spans[tops == top][:_MOST_BLOCKS].tolist()) > 1:
                values = [recording.read(start, stop, [traces.channels[wire]]) for start, stop in reached]
                rails += [(side, wire, sign * top)] * piles_up(sign * np.concatenate(values).ravel())
    return tuple(sorted(rails))


def without_clipping(
    data_uv: np.ndarray, real: np.ndarray, rails: Rails, noise_uv: np.ndarray, rate_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Finite (samples, channels) with the peaks in its `real` rows filled in, and the from, to and wire of each.

    `noise_uv` is each wire's noise from one sample to the next.
    """
    extremes, beyond = _extremes(data_uv), np.zeros(data_uv.shape, np.int8)
    reached = [(side, wire, level_uv) for side, wire, level_uv in rails if extremes[side, wire] == level_uv]
    peaks, heights_uv = [np.zeros((0, 3), np.int64)], [np.zeros(0)]
    for side, wire, level_uv in reached:
        at_rail, height_uv = (data_uv[:, wire] == level_uv) & real, level_uv - np.median(data_uv[::64, wire])
        runs = np.flatnonzero(np.diff(at_rail, prepend=False, append=False)).reshape(-1, 2)
        runs = runs[np.diff(runs)[:, 0] < _LONGEST_MS * rate_hz / 1000]
        beyond[at_rail, wire] = 2 * side - 1
        fills = abs(height_uv) > _LEAST_SD * noise_uv[wire] and len(runs) < _MOST_PER_S * len(real) / rate_hz
        peaks.append(np.column_stack([runs, np.full(len(runs), wire)]))
        heights_uv.append(np.full(len(runs), abs(height_uv) * fills))
    found, sizes_uv = np.concatenate(peaks), np.concatenate(heights_uv)
    data_uv, lengths = data_uv.copy() if sizes_uv.any() else data_uv, found[:, 1] - found[:, 0]
    # The briefest come first, and then help with the longer ones on the wires beside them.
    for length in np.unique(lengths[sizes_uv > 0]).tolist():
        own = (lengths == length) & (sizes_uv > 0)
        rows, wires = found[own, :1] + np.arange(length), found[own, 2:]
        likeliest_uv = _inferred(data_uv, beyond, rows, wires, sizes_uv[own], noise_uv, rate_hz)
        steps_uv = likeliest_uv - data_uv[rows, wires]
        data_uv[rows, wires] += np.where(steps_uv * beyond[rows, wires] > 0, steps_uv, 0)
        beyond[rows, wires] = 0
    return data_uv, found


def _inferred(
    data_uv: np.ndarray,
    beyond: np.ndarray,
    rows: np.ndarray,
    wires: np.ndarray,
    sizes_uv: np.ndarray,
    noise_uv: np.ndarray,
    rate_hz: float,
) -> np.ndarray:
    """The likeliest values in (peaks, length) rows of (peaks, 1) wires, given the samples that are not `beyond`.

    A wire is taken to be a sum of the wires that show most of the spike, a smooth course of its own, a slope and noise.
    """
    reach, length = max(round(_REACH_MS * rate_hz / 1000), 2), rows.shape[1]
    lags = np.arange(-max(reach, length), max(reach, length) + 1)
    around = np.clip(rows[:, (length - 1) // 2, None] + lags, 0, len(data_uv) - 1)
    ms = (lags - (length - 1) % 2 / 2) * 1000 / rate_hz
    apart, fade = np.abs(ms[:, None] - ms) / _SMOOTH_MS, 1 / (1 + (ms / _FADE_MS) ** 2)
    own = _OWN_SIZE**2 * (1 + apart + apart**2 / 3) * np.exp(-apart) * np.outer(fade, fade) + 1 + np.outer(ms, ms)
    windows_uv, missing, peaks = data_uv[around], beyond[around] != 0, np.arange(len(rows))
    means_uv = windows_uv.mean(axis=1, keepdims=True)
    seen_uv, unseen = (windows_uv - means_uv)[peaks, :, wires[:, 0]], missing[peaks, :, wires[:, 0]]
    others_uv = (windows_uv - means_uv) * ~missing.any(axis=1, keepdims=True)
    largest = np.argsort(-np.abs(others_uv.swapaxes(1, 2) @ seen_uv[:, :, None])[:, :, 0], axis=1)[:, None, :_BESIDE]
    others_uv = np.take_along_axis(others_uv, largest, axis=2).astype(float)
    covariance = sizes_uv[:, None, None] ** 2 * own + others_uv @ others_uv.swapaxes(1, 2)
    run = np.searchsorted(lags, np.arange(length) - (length - 1) // 2)
    for _ in range(2):
        noise = np.where(unseen, 1e4 * sizes_uv[:, None], np.maximum(noise_uv[wires], sizes_uv[:, None] / 1000))
        weights = np.linalg.solve(covariance + noise[:, :, None] ** 2 * np.eye(len(ms)), seen_uv[:, :, None])
        likeliest_uv = (covariance[:, run] @ weights)[:, :, 0]
        # The ends of a run did reach the rail. Without that, a peak would shrink as soon as one more sample clips.
        short = (likeliest_uv - seen_uv[:, run]) * beyond[rows, wires] < 0
        unseen[:, run[[0, -1]]] &= ~short[:, [0, -1]]
    return likeliest_uv + means_uv[peaks, :, wires[:, 0]]


def with_clipped(spikes: Spikes, peaks: np.ndarray, rate_hz: float) -> Spikes:
    """The spikes with their `clipped`, from the start, stop and wire of each peak.

    A peak belongs to the near spike that is largest on its wire. The error of its estimate may pass for a small cell's
    spike: a unit that lies under others' peaks far more often than by chance loses those spikes.
    """
    reach, margin = (round(ms * rate_hz / 1000) for ms in (_SAME_SPIKE_MS, _UNDER_MS))
    first = np.searchsorted(spikes.times, peaks[:, 0] - reach)
    counts = np.searchsorted(spikes.times, peaks[:, 1] + reach) - first
    if not counts.any():
        return spikes
    sizes_uv = np.zeros((spikes.clusters.max() + 2, len(spikes.noise_uv)))  # the last row is for spikes in no unit
    for unit in np.unique(spikes.clusters[spikes.waveform_rows]).tolist():
        sizes_uv[unit] = np.abs(spikes.waveforms_of(unit).mean(axis=0)).max(axis=1)
    peak = np.repeat(np.arange(len(peaks)), counts)
    rows = first[peak] + np.arange(len(peak)) - (np.cumsum(counts) - counts)[peak]
    order = np.lexsort((sizes_uv[spikes.clusters[rows], peaks[peak, 2]], peak))
    clipped = np.zeros(len(spikes.times), bool)
    clipped[rows[order][np.cumsum(counts)[counts > 0] - 1]] = True

    spans, under = peaks[:, :2] + [-margin, margin], np.zeros(len(clipped), bool)
    under[rows[(spikes.times[rows] >= spans[peak, 0]) & (spikes.times[rows] < spans[peak, 1])]] = True
    under &= ~clipped
    chance = clipped.sum() * np.diff(spans).mean() / max(np.ptp(spikes.times), 1)
    totals, hits = (np.bincount(spikes.clusters + 1, weights) for weights in (None, under))
    misled = (hits > _BEYOND_CHANCE * (1 + chance * totals)) & (hits < _ALL_UNDER * totals)
    clusters = np.where(under & misled[spikes.clusters + 1], np.int32(-1), spikes.clusters)
    return replace(spikes, clusters=clusters, clipped=clipped)
