"""Find units that are one waveform in different windows, as where a cell triggers now on one phase, now on another.

Whitened snippets cannot be laid on each other across such a lag, since the start of each is whitened without a past.
So two means are cut to the samples that both hold, and are whitened anew.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.merging.correlogram import timing
from spikekit.sorting.auto.precut.cleaning import Cleaner
from spikekit.sorting.auto.precut.frame import Frame, flat
from spikekit.sorting.auto.preprocessing.windows import delay

_MOST_LAG, _MOST_LAGS = 0.55, 160  # as a share of the window, and how many are tried
_STEP, _PAD = 0.25, 5  # samples between the lags that are tried, and those that interpolation reaches
_SAME_SD = (2.6, 3.6)  # the trigger picks out noise that helps it, which sets two such means this far apart
_SAME_SHARE, _MOST_SHARE = 0.16, 0.3  # of their size: what decides within that range, and the most for faint ones
_OTHER_PHASE_MS, _SIZES = 0.15, (0.85, 1.18)  # it is often a spike's size that decides which phase triggers
_AGAINST = -3.0  # the log odds from their correlogram at which two trains are not one cell's
_HELD = 0.7  # the share of one window's energy that the common samples must hold


def _lag(early: np.ndarray, late: np.ndarray, lags: np.ndarray, error: float, frame: Frame) -> tuple[float, float]:
    """How far apart two means are, as a share of what is allowed, and how many samples later the second window began.

    Each is whitened at every lag, (lags, d). `error` is the variance of their difference on a whitened sample.
    """
    length = frame.window.length
    # Whitening is causal, so what follows the common samples does not touch them.
    common = (np.arange(length) < length - np.ceil(lags)[:, None]).repeat(early.shape[1] // length, axis=1)
    a, b = early * common, late[0] * common
    aa, bb, ab = (np.sum(x * y, axis=1) + 1e-9 for x, y in ((a, a), (b, b), (a, b)))
    gains = np.where(lags > _OTHER_PHASE_MS * frame.window.per_ms, np.clip(ab / aa, *_SIZES), 1)
    squares, sizes = bb - 2 * gains * ab + gains**2 * aa, np.sqrt((aa + bb) / 2)
    best = int(np.argmin(np.where(np.maximum(aa / aa[0], bb / bb[0]) > _HELD, squares / sizes**2, np.inf)))
    allowed = min(np.clip(_SAME_SHARE * sizes[best], *_SAME_SD), _MOST_SHARE * sizes[best])
    return max(squares[best] - error * common[best].sum(), 0) ** 0.5 / allowed, float(lags[best])


def _keep_refractory(a_ms: np.ndarray, b_ms: np.ndarray, dead_ms: float) -> bool:
    return bool(np.isnan(a_ms[0]) or timing(np.sort(a_ms), np.sort(b_ms), dead_ms).gap > _AGAINST)


def duplicates_of(
    clusters: Sequence[Cluster], cleaner: Cleaner, frame: Frame, dead_ms: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, its largest shifted duplicate or itself, and how many samples later than that one's its window
    begins.
    """
    duplicates, lags = np.arange(len(clusters), dtype=np.int32), np.zeros(len(clusters))
    stages = [int(np.bincount(cleaner.stages(cluster.epochs, cluster.motion_bins)).argmax()) for cluster in clusters]
    nearest, most = np.ones(len(clusters)), _MOST_LAG * frame.window.length
    tried = np.linspace(0, most, min(round(most / _STEP), _MOST_LAGS) + 1)
    advance = delay(frame.window.length + 2 * _PAD, -tried)[:, _PAD:-_PAD]

    @cache
    def advanced(unit: int, stage: int) -> np.ndarray:
        mean_uv = cleaner.courses[unit].at(stage).mean_uv
        return flat(frame.whiten(advance @ np.pad(mean_uv, ((_PAD, _PAD), (0, 0)), "reflect", reflect_type="odd")))

    for large, small in combinations(sorted(range(len(clusters)), key=lambda unit: -len(clusters[unit])), 2):
        a, b = clusters[large], clusters[small]
        if duplicates[large] != large:
            continue
        first, second = advanced(large, stages[small]), advanced(small, stages[small])
        for sign, early, late in ((1, first, second), (-1, second, first)):
            apart, lag = _lag(early, late, tried, 1 / len(a) + 1 / len(b), frame)
            if apart < nearest[small] and _keep_refractory(a.times_ms, b.times_ms, dead_ms):
                nearest[small], duplicates[small], lags[small] = apart, large, sign * lag
    return duplicates, lags
