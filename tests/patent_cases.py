"""Small recordings with known spikes, for the tests of the patented method."""

import numpy as np
from scipy.signal import lfilter

import spikekit
from spikekit.sorting.patent.method import sort_traces
from spikekit.sorting.traces import Traces

RATE_HZ = 20000


def trough(t_ms, width_ms=0.15, rebound=0.35):
    return -np.exp(-0.5 * (t_ms / width_ms) ** 2) + rebound * np.exp(-0.5 * ((t_ms - 0.55) / 0.25) ** 2)


def notched(t_ms):
    """Like `trough`, but for a small fast ripple."""
    return trough(t_ms) + 0.16 * np.cos(14 * (t_ms - 0.9)) * np.exp(-0.5 * ((t_ms - 0.9) / 0.15) ** 2)


def biphasic(t_ms):
    """Peak and trough are equal."""
    return t_ms / 0.25 * np.exp(0.5 - 0.5 * (t_ms / 0.25) ** 2)


def coloured_noise(n_samples, n_channels=1, seed=0):
    white = np.random.default_rng(seed).normal(size=(2, n_samples, n_channels))
    return 0.6 * white[0] + 0.35 * lfilter([1], [1, -0.92], white[1], axis=0)


def recording(cells, seconds=4.0, seed=0):
    """Traces, times and labels for cells given as (shape, size on each channel, count). Spikes do not collide."""
    rng = np.random.default_rng(seed)
    traces = coloured_noise(round(seconds * RATE_HZ), len(cells[0][1]), seed)
    labels = rng.permutation(np.repeat(np.arange(len(cells)), [count for *_, count in cells]))
    times = np.sort(rng.choice(np.arange(100, len(traces) - 100, 140), len(labels), replace=False))
    lags = np.arange(-60, 60)
    for time, label in zip(times, labels, strict=True):
        shape, sizes, _ = cells[label]
        traces[time + lags] += np.outer(shape((lags + rng.uniform(-0.5, 0.5)) * 1000 / RATE_HZ), sizes)
    return traces, times, labels


def sort(source, rate_hz=RATE_HZ, *, chunk_s=4.0, workers=1, **options):
    opened = spikekit.read(source, rate_hz)
    traces = Traces(opened, range(opened.n_channels), chunk_s=chunk_s, workers=workers)
    return sort_traces(traces, spikekit.Parameters(method="patent", **options))


def units_at(spikes, times, within=8):
    """The unit found at each time, or -1."""
    nearest = np.abs(spikes.times[:, None] - times).argmin(axis=0)
    return np.where(np.abs(spikes.times[nearest] - times) <= within, spikes.clusters[nearest], -1)


def accuracies(spikes, times, labels):
    """For each cell, hits / (hits + misses + false spikes) of its best unit."""
    found, sizes = units_at(spikes, times), np.bincount(spikes.clusters)
    hits = [np.bincount(found[labels == cell] + 1, minlength=len(sizes) + 1)[1:] for cell in np.unique(labels)]
    return np.array([np.max(row / (n + sizes - row)) for row, n in zip(hits, np.bincount(labels), strict=True)])
