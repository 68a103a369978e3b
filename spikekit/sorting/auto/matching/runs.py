"""Group the detector's peaks into runs, each of which the matcher solves by itself."""

import numpy as np

from spikekit.sorting.auto.detection.detector import SPREAD_NEIGHBOURHOODS
from spikekit.sorting.auto.matching.overlaps import MOST_SPIKES
from spikekit.sorting.kernels import kernel

LONGEST_RUN = 12
"""In template lengths."""


def find_runs(
    events: np.ndarray, neighbourhoods: np.ndarray, n_neighbourhoods: int, length: int, near: int
) -> np.ndarray:
    """The boxes round events (ascending samples) that lie close in time and on the probe, (runs, 5).

    Each has its first sample and the one after its last, the same of its neighbourhoods, and the most spikes it may
    hold.
    """
    runs, alive = np.empty((len(events), 5), np.int64), np.ones(len(events), bool)
    owner, last = np.full(n_neighbourhoods, -1), np.zeros(n_neighbourhoods, np.int64)
    _grow_runs(events, neighbourhoods, length, near, runs, alive, owner, last)
    return runs[alive]


@kernel
def _grow_runs(
    events: np.ndarray,
    neighbourhoods: np.ndarray,
    length: int,
    near: int,
    runs: np.ndarray,
    alive: np.ndarray,
    owner: np.ndarray,
    last: np.ndarray,
) -> None:
    """Each event starts a run, which takes over those beside it. Each neighbourhood has its `last` event's `owner`."""
    for n in range(len(events)):
        t, neighbourhood = events[n], neighbourhoods[n]
        low, high = (
            max(neighbourhood - SPREAD_NEIGHBOURHOODS, 0),
            min(neighbourhood + SPREAD_NEIGHBOURHOODS + 1, len(owner)),
        )
        runs[n, 0], runs[n, 1], runs[n, 2], runs[n, 3] = t - 2 * near, t + 2 * near, low, high
        for beside in range(low, high):
            old = owner[beside]
            if 0 <= old < n and t < min(last[beside] + length // 2, runs[old, 0] + LONGEST_RUN * length):
                runs[n, 0], alive[old] = min(runs[n, 0], runs[old, 0]), False
                runs[n, 2], runs[n, 3] = min(runs[n, 2], runs[old, 2]), max(runs[n, 3], runs[old, 3])
                for held in range(runs[old, 2], runs[old, 3]):
                    if owner[held] == old:
                        owner[held] = n
        runs[n, 4] = (MOST_SPIKES + 2 + (runs[n, 1] - runs[n, 0]) // near) * (1 + (runs[n, 3] - runs[n, 2]) // 4)
        owner[neighbourhood], last[neighbourhood] = n, t
