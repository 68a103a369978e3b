"""Join clouds that are one cell.

Aligning on the extremum parts a cell whose peak and trough, or whose troughs on two wires, are about equal. And a
cut between two clouds can take a slice off a third.
"""

from itertools import combinations

import numpy as np

from spikekit.sorting.patent.alignment import Frame, shift_windows, vertex
from spikekit.sorting.valley import SIGNIFICANT, find_valley

_ALIKE = 0.85  # the least cosine between two mean waveforms that may be one cell
_DOUBT = 1.5  # a valley was found once already, so less evidence keeps two clouds apart, unless alignment made it


def rejoin(
    wide: np.ndarray, clouds: np.ndarray, n_clouds: int, frame: Frame, whitener: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit of each cloud, and the samples to add to its times so that a unit's spikes line up.

    `wide` is (spikes, channels, samples) and `clouds` (spikes,). Units keep the number of their largest cloud.
    """
    units, shifts = np.arange(n_clouds, dtype=np.int32), np.zeros(n_clouds)
    members = {int(cloud): wide[clouds == cloud] for cloud in np.unique(clouds)}
    apart: set[tuple[int, int]] = set()
    likeness: dict[tuple[int, int], tuple[float, float]] = {}
    while True:
        by_size = sorted(members, key=lambda cloud: -len(members[cloud]))
        pairs = [pair for pair in combinations(by_size, 2) if pair not in apart]
        means = {cloud: spikes.mean(axis=0) for cloud, spikes in members.items()}
        for a, b in pairs:
            if (a, b) not in likeness:
                likeness[a, b] = _best_lag(frame.middle(means[a]), means[b])
        for a, b in sorted((pair for pair in pairs if likeness[pair][0] > _ALIKE), key=lambda p: -likeness[p][0]):
            lag = likeness[a, b][1]
            moved = shift_windows(members[b], np.full(len(members[b]), lag))
            if _one_mode(frame.middle(members[a]), frame.middle(moved), whitener, realigned=abs(lag) > 1):
                break
            apart.add((a, b))
        else:
            return units, shifts
        members[a] = np.concatenate([members[a], moved])
        del members[b]
        shifts[units == b] += lag
        units[units == b] = a
        apart = {pair for pair in apart if a not in pair}
        likeness = {pair: value for pair, value in likeness.items() if a not in pair}


def _best_lag(waveform: np.ndarray, wide: np.ndarray) -> tuple[float, float]:
    """The largest cosine between a waveform and a window of a wide one, and the lag of that window."""
    windows = np.lib.stride_tricks.sliding_window_view(wide, waveform.shape[1], axis=1)
    products = np.einsum("cls,cs->l", windows, waveform)
    best = int(products.argmax())
    cosine = products[best] / (np.linalg.norm(waveform) * np.linalg.norm(windows[:, best]) + 1e-30)
    fraction = vertex(*products[best - 1 : best + 2]) if 0 < best < len(products) - 1 else 0
    return float(cosine), float(best + fraction - len(products) // 2)


def _one_mode(first: np.ndarray, second: np.ndarray, whitener: np.ndarray, *, realigned: bool) -> bool:
    """Whether two sets of waveforms have no valley on the line between their whitened means."""
    a, b = (part.reshape(len(part), -1) @ whitener for part in (first, second))
    mean_a, mean_b = a.mean(axis=0), b.mean(axis=0)
    centre = (mean_a + mean_b) / 2
    # Each spike is left out of its own mean, or its noise alone would pull it to its side.
    axes_a = mean_a - mean_b - (a - mean_a) / max(len(a) - 1, 1)
    axes_b = mean_a - mean_b + (b - mean_b) / max(len(b) - 1, 1)
    values = np.concatenate([np.sum((a - centre) * axes_a, axis=1), np.sum((b - centre) * axes_b, axis=1)])
    return find_valley(values, SIGNIFICANT if realigned else _DOUBT) is None
