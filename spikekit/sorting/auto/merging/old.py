"""What spike times say about whether two clusters are one cell."""

from typing import NamedTuple

import numpy as np

_REFRACTORY_MS = 2.0
_BURST_MS = 12.0
_IN_BURSTS = 0.25  # a cluster with fewer followers than this share is background that holds the ends of some bursts
_TIRED_PER_BURST = 3  # a tired cell's small spikes follow each other at most so many times as often as a large one
_RECOVERY_MS = (12.0, 35.0, 110.0)  # cells differ in how long a spike leaves the next one smaller


def _count_after(a_ms: np.ndarray, b_ms: np.ndarray, low_ms: float, high_ms: float) -> int:
    return int(np.sum(np.searchsorted(b_ms, a_ms + high_ms) - np.searchsorted(b_ms, a_ms + low_ms)))


class Coincidences(NamedTuple):
    """Counts of the small cluster's spikes round the large one's."""

    after: int  # within a burst's reach after, but outside the refractory period
    before: int
    seen: int  # within the refractory period
    expected: float  # as many as two cells would have there
    n_small: int

    @property
    def show_one_cell(self) -> bool:
        """Whether the trains avoid each other beyond chance. Small spikes that follow large ones need less proof."""
        least = max(4 * (self.after + self.before + 1) ** 0.5, _IN_BURSTS * self.n_small)
        bursts = self.after - self.before > least and self.after > 3 * self.before
        return self.seen <= 0.03 * self.after if bursts else self.seen < (self.expected - 7) / 5

    @property
    def allow_one_cell(self) -> bool:
        return self.seen <= self.expected / 5

    @property
    def allow_bursts(self) -> bool:
        """The same with room for a stray spike, where other evidence is strong."""
        return self.seen <= self.expected / 3 + 1


def bursts_alone(small_ms: np.ndarray, timing: Coincidences) -> bool:
    """Whether an ascending train has bursts that no large spike starts, and so is a cell of its own."""
    own = int(np.sum(np.diff(small_ms) < _BURST_MS))
    return own - 3 * own**0.5 > _TIRED_PER_BURST * (timing.after + 1)


def only_follows(large_ms: np.ndarray, small_ms: np.ndarray) -> bool:
    """Whether, of two ascending trains, the small spikes never come after a silence, as a tired cell's do not.

    What chance and shared rates give is measured with time reversed for the large spikes.
    """
    edges_ms = np.r_[-np.inf, large_ms, np.inf]
    index, own_ms = np.searchsorted(large_ms, small_ms), np.diff(small_ms, prepend=-np.inf)
    since_ms, until_ms = (
        np.minimum(small_ms - edges_ms[index], own_ms),
        np.minimum(edges_ms[index + 1] - small_ms, own_ms),
    )
    return any(np.sum(since_ms > ms) < (np.sum(until_ms > ms) - 7) / 5 for ms in _RECOVERY_MS)


def coincidences(large_ms: np.ndarray, small_ms: np.ndarray, dead_ms: float) -> Coincidences:
    """Compare two trains, in which lags under `dead_ms` cannot have been seen. Without times all counts are 0."""
    a, b, dead_ms = np.sort(large_ms), np.sort(small_ms), min(_REFRACTORY_MS, dead_ms)
    after, before = (_count_after(x, y, _REFRACTORY_MS, _BURST_MS) for x, y in ((a, b), (b, a)))
    seen = sum(_count_after(x, y, dead_ms, _REFRACTORY_MS) for x, y in ((a, b), (b, a)))
    expected = (after + before) * (_REFRACTORY_MS - dead_ms) / (_BURST_MS - _REFRACTORY_MS)
    return Coincidences(after, before, seen, expected, len(b))
