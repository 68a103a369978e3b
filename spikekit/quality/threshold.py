"""The share of a cell's spikes that were too small to be detected.

The sizes are taken to be a Gaussian of which only the part above the threshold is seen. That part alone fixes the
Gaussian's width poorly, so the noise, which makes most of the width, is brought in.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from spikekit.sorting.auto.merging.profiles import Profile

_NORMAL = NormalDist()
# These stand in for the false spikes that the background brings near the threshold. On many sites, few fit a template.
_SOFT_SD, _SOFT_ON_PROBES_SD = 0.3, 0.1
_STEADY = 1.25  # steady noise seems so much louder for about a hundredth of the time
_HALF_FOUND_SD = 4.8  # in the noise of the moment; measured on simulated bursts and spells of noise
_MOST_BY_SHAPE = 0.3  # matching's threshold is soft, and sizes that pile up at it are in part the background's

# A standard Gaussian cut off below each of _CUTS: the share lost, and the median and lower decile of the rest.
_CUTS = np.linspace(-6, 3, 91)
_BELOW = np.array([_NORMAL.cdf(cut) for cut in _CUTS])
_MEDIAN, _DECILE = (np.array([_NORMAL.inv_cdf(b + share * (1 - b)) for b in _BELOW]) for share in (0.5, 0.1))
_Z = np.linspace(-8, 8, 1601)
_ABOVE = np.array([_NORMAL.cdf(-z) for z in _Z])

_WIDTHS = np.geomspace(0.8, 8, 40)  # the Gaussian's SD, in noise SDs
_NOISE_ERROR = 0.05  # of the noise's SD, as a share
_SCATTER, _SCATTER_IN_BURSTS = 0.03, 0.06  # a cell's usual scatter in size, as a share
_SCATTER_SPREAD = 0.4  # the SD of its logarithm from cell to cell
_SHRUNK_MS = 12.0  # a spike that follows another this soon is smaller, and more often lost
_COLLIDED = np.array([0.01, 0.04, 0.08, 0.12])  # likely shares of spikes that another one adds to
_FEWEST = 20  # spikes that are fitted by themselves
_PERIODS = 8  # into which a drifting cell's spikes are parted


def missed_share(modes: Sequence[Profile], n_samples: float) -> float:
    """The share that is missing from a unit made of these modes, in a search of `n_samples` (0 or NaN if unknown)."""
    fired = sum(len(mode) / (1 - max(_by_matching(mode, n_samples), _by_trigger(mode))) for mode in modes)
    kept = sum(len(mode) * (1 - _in_louder_noise(mode)) for mode in modes)
    return float(np.clip(1 - kept / fired, 0.0, _BELOW[-1]))


def _in_louder_noise(profile: Profile) -> float:
    """The further share that is lost while the noise is above its usual size. The spikes that are left hide this."""
    factors = profile.spikes.noise_factors
    lost = np.interp(profile.size_sd / factors[factors > _STEADY] - _HALF_FOUND_SD, _Z, _ABOVE)
    return float(lost.sum()) / max(len(factors), 1)


def _by_matching(profile: Profile, n_samples: float) -> float:
    """The share that was too small for template matching."""
    spikes = profile.spikes
    if not spikes.threshold_norm > 0 < profile.size_sd:
        return 0.0
    # The firing rate is matching's prior odds, which a spike must outweigh: the rarer, the larger it has to be.
    by_odds = math.sqrt(2 * math.log(n_samples / len(profile))) if n_samples > len(profile) else 0.0
    sizes = profile.features @ (profile.mean / profile.size_sd)
    # On a probe the features hold only a part of what the floor was applied to.
    least, low, median, high = np.quantile(sizes, [0.01, 0.1, 0.5, 0.9]).tolist()
    soft_sd = _SOFT_SD if spikes.frames is None else _SOFT_ON_PROBES_SD
    depth = max(min(spikes.threshold_norm, least), by_odds + soft_sd) - median
    width = max(high - median, median - low, 1e-30) / _NORMAL.inv_cdf(0.9)
    by_noise, by_width = np.interp([depth, depth / width], _CUTS - _MEDIAN, _BELOW)
    by_shape = np.interp(depth / max(median - low, 1e-30), (_CUTS - _MEDIAN) / (_MEDIAN - _DECILE), _BELOW)
    return float(max(by_noise, min(by_shape, by_width, _MOST_BY_SHAPE)))


def _by_trigger(profile: Profile) -> float:
    """The share that stayed under an amplitude threshold, such as a rig's."""
    spikes = profile.spikes
    if not spikes.threshold_uv.any() or not (noise_uv := float(spikes.noise_uv[profile.wire])) > 0:
        return 0.0
    sizes_uv = spikes.amplitudes_uv[profile.rows].astype(float)
    # A wire on which few spikes are largest does not show its threshold.
    threshold_uv = float(spikes.threshold_uv[profile.wire] or min(sizes_uv.min(), spikes.threshold_uv.max()))
    in_burst = np.zeros(len(profile), bool)
    if profile.rate_hz:
        in_burst[1:] = np.diff(profile.times) < _SHRUNK_MS * profile.rate_hz / 1000
    parts = _alike(sizes_uv / noise_uv, in_burst)
    fired = sum(len(sizes) / (1 - _cut_off(sizes, threshold_uv / noise_uv, scatter)) for sizes, scatter in parts)
    return 1 - len(profile) / fired


def _alike(sizes: np.ndarray, in_burst: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The sizes in sets that are each near a Gaussian, with their usual scatter: by period, and by place in a burst."""
    periods = np.array_split(np.arange(len(sizes)), int(np.clip(len(sizes) // (2 * _FEWEST), 1, _PERIODS)))
    medians = [np.median(sizes[rows]) for rows in periods]
    drifts = np.ptp(medians) > np.median([np.subtract(*np.quantile(sizes[rows], [0.75, 0.25])) for rows in periods])
    for rows in periods if drifts else [np.arange(len(sizes))]:
        own, late = sizes[rows], in_burst[rows]
        if _FEWEST <= late.sum() < len(late):
            yield from ((own[~late], _SCATTER), (own[late], _SCATTER_IN_BURSTS))
        else:
            yield own, _SCATTER


def _cut_off(sizes: np.ndarray, threshold: float, scatter: float) -> float:
    """The share of a Gaussian that lies below the threshold, as its posterior median. Sizes are in noise SDs."""
    sizes = np.sort(sizes[sizes >= threshold])
    if len(sizes) < 3:
        return 0.0
    edges = np.r_[threshold, np.quantile(sizes, np.arange(1, 10) / 10)]
    if edges[1] - threshold > 2 * (edges[5] - edges[1]) + 2:  # some 5 SDs clear of the threshold
        return 0.0
    counts = np.diff(np.searchsorted(sizes, edges[1:], "right"), prepend=0, append=len(sizes))
    # The axes are the threshold's place in the Gaussian, the Gaussian's width, and the bin.
    above = np.interp(_CUTS[:, None, None] + (edges - threshold) / _WIDTHS[:, None], _Z, _ABOVE)
    shares = -np.diff(above / above[:, :, :1], append=0)
    collided = np.r_[np.full(9, 0.2 / 9), 0.8]  # most of them land in the top bin
    evidence = np.array([np.log((1 - share) * shares + share * collided) @ counts for share in _COLLIDED])
    posterior = (_prior(threshold, scatter) * np.exp(evidence - evidence.max())).sum(axis=(0, 2)) + 1e-300
    return float(np.interp(0.5, (np.cumsum(posterior) - posterior / 2) / posterior.sum(), _BELOW))


def _prior(threshold: float, scatter: float) -> np.ndarray:
    """(cuts, widths): the width is the noise and the cell's own scatter together, and small cells are commoner."""
    means, spread = np.maximum(threshold - _CUTS[:, None] * _WIDTHS, 1.0), np.linspace(-2, 3, 11)[:, None, None]
    expected = np.hypot(1, scatter * np.exp(_SCATTER_SPREAD * spread) * means)
    fits = np.exp(-0.5 * (spread**2 + (np.log(_WIDTHS / expected) / _NOISE_ERROR) ** 2)).sum(axis=0)
    return fits * _WIDTHS / means**2
