"""A Purkinje cell's complex spikes: a spike like its simple ones, then a quick run of smaller spikelets, then a pause.

No template holds that, since the spikelets vary in number and time. So they are found among the matched spikes.
"""

from typing import NamedTuple

import numpy as np

_LEAST_HZ = 15.0  # of simple spikes; slower cells with runs of smaller spikes are bursting
_GAP_MS, _LONGEST_MS = 3.0, 12.0  # between spikelets, and of their run
_SIZES = (0.15, 0.8)  # of a spikelet, as shares of a simple spike
_RUNS = (1, 2, 3)  # the fewest spikelets of a run is whichever of these leaves chance least say
PAUSE_MS = 10.0
_FEWEST, _ABOVE_CHANCE, _MOST_SHARE = 8, 5.0, 0.15  # runs: their count, against those that lead to a spike, and share


class Complex(NamedTuple):
    heads: np.ndarray
    spikelets: np.ndarray


def _runs(large_ms: np.ndarray, small_ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each large spike, the first and the number of the small ones that follow it without a gap."""
    firsts = np.searchsorted(small_ms, large_ms + 0.5)
    counts, last_ms = np.zeros(len(large_ms), np.int64), large_ms
    while True:
        next_ms = np.r_[small_ms, np.inf][firsts + counts]
        goes_on = (next_ms - last_ms < _GAP_MS) & (next_ms - large_ms < _LONGEST_MS)
        if not goes_on.any():
            return firsts, counts
        counts, last_ms = counts + goes_on, np.where(goes_on, next_ms, last_ms)


def starts_a_run(large_ms: np.ndarray, small_ms: np.ndarray) -> np.ndarray:
    """For each large spike, the number of small ones in its run if a pause follows it, and else 0."""
    return _runs(large_ms, small_ms)[1] * (np.diff(large_ms, append=np.inf) > PAUSE_MS)


def find_complex(times_ms: np.ndarray, sizes: np.ndarray, own: np.ndarray) -> Complex | None:
    """The rows of a unit's complex spikes among the spikes on its sites, in order of time. `own` marks the unit's."""
    if own.sum() < _FEWEST / _MOST_SHARE or np.median(np.diff(times_ms[own])) > 1000 / _LEAST_HZ:
        return None
    shares = sizes / np.median(sizes[own])
    large, small = (
        np.flatnonzero(own & (shares >= _SIZES[1])),
        np.flatnonzero((shares > _SIZES[0]) & (shares < _SIZES[1])),
    )
    if np.quantile(np.diff(times_ms[large]), 0.85) > 3000 / _LEAST_HZ:  # quick only within its bursts
        return None
    firsts, counts = _runs(times_ms[large], times_ms[small])[0], starts_a_run(times_ms[large], times_ms[small])
    # With time reversed, the same count shows what chance and shared rates give.
    chance = starts_a_run(-times_ms[large][::-1], -times_ms[small][::-1])
    fewest = max(_RUNS, key=lambda fewest: np.sum(counts >= fewest) - 2 * np.sum(chance >= fewest))
    heads = np.flatnonzero(counts >= fewest)
    if not _FEWEST + _ABOVE_CHANCE * np.sum(chance >= fewest) <= len(heads) < _MOST_SHARE * len(large):
        return None
    if np.median(counts[heads]) < 2:  # one small spike at a fixed lag is another cell, which this one drives
        return None
    return Complex(large[heads], np.concatenate([small[firsts[head] :][: counts[head]] for head in heads]))
