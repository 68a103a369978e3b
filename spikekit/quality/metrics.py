"""The usual metrics of a unit, on plain arrays. The definitions are SpikeInterface's."""

import math
from collections.abc import Sequence

import numpy as np

from spikekit.core.clock import Segment, segment_edges, segment_of
from spikekit.sorting.sampling import evenly as evenly

REFRACTORY_MS = 1.5
PRESENCE_BIN_S = 60.0
N_COMPONENTS = 8  # the size of feature space for which isolation distance and L-ratio are usually quoted

_CUTOFF_BINS, _CUTOFF_SMOOTHING_BINS, _CUTOFF_MIN_SPIKES = 100, 3, 500
_CHUNK = 8192
_FAR = 100  # a spike at this squared distance adds under 1e-17 to an L-ratio


def intervals(times: np.ndarray, segments: Sequence[Segment]) -> np.ndarray:
    """The samples between consecutive spikes, save across the gap between two segments."""
    steps = np.diff(times)
    return steps if len(segments) == 1 else steps[np.diff(segment_of(times, segments)) == 0]


def interval_violations(intervals_ms: np.ndarray, n_spikes: int, duration_s: float) -> tuple[float, float]:
    """The share of intervals within the refractory period, and the violation ratio of Hill et al. (2011)."""
    count = int(np.count_nonzero(intervals_ms < REFRACTORY_MS - 1e-9))
    share = count / len(intervals_ms) if len(intervals_ms) else math.nan
    return share, count * duration_s / (2 * n_spikes**2 * REFRACTORY_MS / 1000)


def presence_ratio(times: np.ndarray, segments: Sequence[Segment], skipped: np.ndarray, rate_hz: float) -> float:
    """The share of whole searched minutes that hold a spike; of tenths, if less than a minute was searched."""
    unsearched = np.cumsum([0, *(skipped[:, 1] - skipped[:, 0])])
    times = times - unsearched[np.searchsorted(skipped[:, 1], times, side="right")]
    total = int(segment_edges(segments)[-1] - unsearched[-1])
    size = int(PRESENCE_BIN_S * rate_hz)
    if total < size:
        size = max(total // 10, 1)
    edges = np.arange(0, max(total, 1) + 1, size)
    return float(np.mean(np.diff(np.searchsorted(times, edges)) > 0))


def amplitude_cutoff(amplitudes: np.ndarray) -> float:
    """The share of spikes missing below the smallest, if the amplitudes are symmetric about their mode."""
    if len(amplitudes) < _CUTOFF_MIN_SPIKES:
        return math.nan
    reach = 4 * _CUTOFF_SMOOTHING_BINS
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _CUTOFF_SMOOTHING_BINS) ** 2)
    counts = np.pad(np.histogram(amplitudes.astype(float), _CUTOFF_BINS)[0], reach, mode="edge")
    smooth = np.floor(np.convolve(counts, kernel / kernel.sum(), "valid"))  # SpikeInterface keeps whole counts
    missing = smooth[np.flatnonzero(smooth >= smooth[0])[-1] + 1 :].sum()
    return float(min(missing / (len(amplitudes) + missing), 0.5))


def principal_components(features: np.ndarray, n_components: int = N_COMPONENTS) -> np.ndarray:
    """The features on their leading principal axes, in noise SDs: float32, (components, spikes).

    Every sort calls this. It takes 0.6 ms; scikit-learn's PCA takes 1.4 ms, after an import of 1.7 s and 120 MB.
    """
    if not features.size:
        return np.zeros((0, len(features)), np.float32)
    sample = features[:: len(features) // 20_000 + 1]
    sample = sample - sample.mean(axis=0)
    axes = np.linalg.eigh((sample.T @ sample).astype(float))[1][:, ::-1][:, :n_components]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])  # the same on every machine
    return axes.T.astype(np.float32) @ features.T


def isolation(components: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Isolation distance and L-ratio (Schmitzer-Torbert et al. 2005) of some `rows` of (components, spikes)."""
    dof, total = components.shape
    n_own, n_other = len(rows), total - len(rows)
    if not 0 < 2 * dof < n_own or n_other < 2:  # fewer spikes give a covariance that is nearly singular
        return math.nan, math.nan
    own = components.take(rows, axis=1)
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(own)))).astype(np.float32)
    except np.linalg.LinAlgError:
        return math.nan, math.nan
    centre = whiten @ own.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
    squared = np.empty(total, np.float32)
    for start in range(0, total, _CHUNK):
        white = whiten @ components[:, start : start + _CHUNK]
        white -= centre
        np.einsum("ij,ij->j", white, white, out=squared[start : start + _CHUNK])
    squared[rows] = np.inf
    l_ratio = float(_chi2_tail(np.compress(squared < _FAR, squared), dof).sum()) / n_own
    if n_own > n_other:
        return math.nan, l_ratio
    return _nth_smallest(squared, n_own), l_ratio


def sampled_isolation(own: np.ndarray, n_own: int, others: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """`isolation` from samples of features, (n, k). Each of the `others` stands for as many spikes as its weight."""
    components = principal_components(np.concatenate([own, others]))
    dof, own, others = len(components), components[:, : len(own)], components[:, len(own) :]
    if not 0 < 2 * dof < n_own or len(weights) < 2:
        return math.nan, math.nan
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(own)))).astype(np.float32)
    except np.linalg.LinAlgError:
        return math.nan, math.nan
    white = whiten @ (others - own.mean(axis=1, keepdims=True))
    squared = np.einsum("ij,ij->j", white, white)
    close = squared < _FAR
    l_ratio = float(_chi2_tail(squared[close], dof) @ weights[close]) / n_own
    order = np.argsort(squared)
    reached = np.searchsorted(np.cumsum(weights[order]), n_own)
    return float(squared[order[reached]]) if reached < len(order) else math.nan, l_ratio


def _nth_smallest(values: np.ndarray, n: int) -> float:
    """A sample first rules out most values, which is quicker than partitioning them all."""
    sample = np.sort(values[::64])
    few = np.compress(values <= sample[min(n // 48 + 8, len(sample) - 1)], values)
    return float(np.partition(few if len(few) >= n else values, n - 1)[n - 1])


def _chi2_tail(squared: np.ndarray, dof: int) -> np.ndarray:
    """P(χ² > squared), by its finite series: importing scipy.stats would take longer than all the metrics."""
    half = squared.astype(float) / 2
    term, tail = np.exp(-half), np.zeros(len(half))
    if dof % 2:
        root = np.sqrt(half)
        tail += np.fromiter(map(math.erfc, root), float, len(root))
        term *= root / math.gamma(1.5)
    for order in np.arange(1 + dof % 2 / 2, dof / 2 + 0.25):
        tail += term
        term *= half / order
    return tail
