"""What spike times say about whether two clouds are one cell."""

import numpy as np

_REFRACTORY_MS = 2.0
_BURST_MS = 12.0


def _count_after(a_ms: np.ndarray, b_ms: np.ndarray, low_ms: float, high_ms: float) -> int:
    return int(np.sum(np.searchsorted(b_ms, a_ms + high_ms) - np.searchsorted(b_ms, a_ms + low_ms)))


def share_a_refractory_period(large_ms: np.ndarray, small_ms: np.ndarray, dead_ms: float) -> bool:
    """Whether two trains avoid each other as one cell's spikes must, surely enough to join them.

    Lags under `dead_ms` cannot have been seen. Small spikes that follow large ones, as in a burst, need less proof.
    """
    if np.isnan(large_ms[0]):
        return False
    a, b, dead_ms = np.sort(large_ms), np.sort(small_ms), min(dead_ms, _REFRACTORY_MS)
    after, before = (_count_after(x, y, _REFRACTORY_MS, _BURST_MS) for x, y in ((a, b), (b, a)))
    seen = sum(_count_after(x, y, dead_ms, _REFRACTORY_MS) for x, y in ((a, b), (b, a)))
    expected = (after + before) * (_REFRACTORY_MS - dead_ms) / (_BURST_MS - _REFRACTORY_MS)
    bursts = after - before > 4 * np.sqrt(after + before + 1) and after > 3 * before
    return seen <= 0.03 * after if bursts else seen < (expected - 7) / 5
