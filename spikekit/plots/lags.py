"""Correlogram counts."""

from collections.abc import Sequence

import numpy as np

from spikekit.core.clock import segment_of
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.quality.metrics import REFRACTORY_MS

_WINDOWS_MS = (25.0, 100.0)
_FEW_LAGS = 25  # with fewer, an autocorrelogram is nearly empty


def window_ms_for(sorting: Sorting, units: Sequence[int]) -> float:
    """One width for the correlograms of these units: the wider one if most of them seldom fire in quick succession."""
    reach = _WINDOWS_MS[0] * (sorting.rate_hz or 0) / 1000
    counts = [np.count_nonzero(np.diff(train) < reach) for train in _trains(sorting, units)]
    return _WINDOWS_MS[bool(counts and np.median(counts) < _FEW_LAGS)]


def bin_ms_for(window_ms: float, n_bins: int) -> float:
    """So many bins on each side, but none so wide that it would fill the refractory period."""
    return min(window_ms / n_bins, REFRACTORY_MS)


def _trains(sorting: Sorting, units: Sequence[int]) -> list[np.ndarray]:
    homes = [sorting.groups[sorting.unit(unit).group].spikes for unit in units]
    return [spikes.times[spikes.clusters == unit] for spikes, unit in zip(homes, units, strict=True)]


def count_lags(
    sorting: Sorting, units: Sequence[int], window_ms: float, bin_ms: float
) -> tuple[np.ndarray, np.ndarray]:
    """Counts, (units, units, bins), of how long after a spike of the first unit the second fires; and the edges in ms.

    A bin is a whole number of samples, or else the counts would ripple. No lag spans the gap between two segments.
    """
    return count_train_lags(sorting, _trains(sorting, units), window_ms, bin_ms)


def count_train_lags(
    sorting: Sorting, trains: Sequence[np.ndarray], window_ms: float, bin_ms: float
) -> tuple[np.ndarray, np.ndarray]:
    """`count_lags` of trains that are at hand, in samples."""
    if not sorting.has_times or not sorting.rate_hz:
        raise SpikekitError("These spikes came without times, which a correlogram needs: sort with times_s.")
    if not 0 < bin_ms <= window_ms < np.inf:
        raise SpikekitError(f"bin_ms is {bin_ms} and window_ms {window_ms}: give 0 < bin_ms <= window_ms.")
    size = max(round(bin_ms * sorting.rate_hz / 1000), 1)
    half = max(round(window_ms * sorting.rate_hz / 1000 / size), 1)
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    owner = np.repeat(np.arange(len(trains)), [len(train) for train in trains])[order]
    times = times[order] + segment_of(times[order], sorting.segments) * half * size

    after = np.zeros((len(trains), len(trains), half), np.int64)
    first, step = np.arange(len(times) - 1), 1
    while len(first):
        lag = (times[first + step] - times[first]) // size
        first, lag = first[lag < half], lag[lag < half]
        np.add.at(after, (owner[first], owner[first + step], lag), 1)
        step += 1
        first = first[first + step < len(times)]
    counts = np.concatenate([after.transpose(1, 0, 2)[:, :, ::-1], after], axis=2)
    return counts, np.arange(-half, half + 1) * size * 1000 / sorting.rate_hz
