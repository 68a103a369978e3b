"""A unit that holds a Purkinje cell's complex spikes. Its spikelets tell it from the simple ones, and its features do
not, so its errors are counted from the events that follow each spike.
"""

import numpy as np

from spikekit.quality.flags import FEWEST
from spikekit.sorting.auto.merging.complex_spikes import PAUSE_MS, starts_a_run
from spikekit.sorting.auto.merging.correlogram import lags
from spikekit.sorting.auto.merging.overlap import Swaps
from spikekit.sorting.auto.merging.profiles import Profile

_PAUSED = 0.25  # after a complex spike, simple spikes keep under this share of their rate
_TONIC_MS, _TONIC, _SELDOM = 60.0, 0.7, 0.1  # those come within this for most of the time, and ten times as often
_UNLIKE_A_TAIL_MS = 1.0  # the scatter of the times since the last simple spike


def pauses(sparse: Profile, dense: Profile) -> bool:
    """Whether rare spikes break into a steady train and silence it."""
    if sparse.rate_hz is None or len(sparse) > _SELDOM * len(dense):
        return False
    steps_ms = np.diff(dense.times_ms)
    if steps_ms[steps_ms < _TONIC_MS].sum() < _TONIC * steps_ms.sum():
        return False
    found = lags(sparse.times_ms, dense.times_ms)
    after, before = found.within(0, PAUSE_MS)
    by_chance = len(found.since) * np.minimum(steps_ms, PAUSE_MS).sum() / steps_ms.sum()
    if after <= FEWEST or before >= _PAUSED * min(after, by_chance):
        return False
    since_ms = found.since[np.isfinite(found.since)]
    return bool(np.median(np.abs(since_ms - np.median(since_ms))) > _UNLIKE_A_TAIL_MS / 2)


def swaps_with_simple(complex_: Profile, simple: Profile) -> Swaps:
    """Simple spikes that a small event and a pause follow may be complex ones. With time reversed, chance gives as many
    of those, and of the longer runs that made a spike complex.
    """
    spikes, per_ms = simple.spikes, (simple.rate_hz or 1) / 1000
    small = spikes.amplitudes_uv < np.quantile(spikes.amplitudes_uv[simple.sample], 0.02)
    large_ms, small_ms = simple.times_ms, spikes.times[small & (spikes.clusters != simple.unit)] / per_ms
    forwards, backwards = starts_a_run(large_ms, small_ms), starts_a_run(-large_ms[::-1], -small_ms[::-1])
    missed = max(int(np.count_nonzero(forwards)) - int(np.count_nonzero(backwards)), 0)
    return Swaps(min(np.count_nonzero(backwards > 1) / len(complex_), 1.0), missed / len(complex_), simple.unit)
