"""The share of a cell's spikes that were too small to be detected."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from spikekit.sorting.auto.merging.profiles import Profile

_NORMAL = NormalDist()
# These stand in for the false spikes that the background brings near the threshold. On many sites, few fit a template.
_SOFT_SD, _SOFT_ON_PROBES_SD = 0.3, 0.1
_MOST_BY_SHAPE = 0.3  # matching's threshold is soft, and sizes that pile up at it are in part the background's

# A standard Gaussian cut off below each of _CUTS: the share lost, and the median and lower decile of the rest.
_CUTS = np.linspace(-6, 3, 91)
_BELOW = np.array([_NORMAL.cdf(cut) for cut in _CUTS])
_MEDIAN, _DECILE = (np.array([_NORMAL.inv_cdf(b + share * (1 - b)) for b in _BELOW]) for share in (0.5, 0.1))


def missed_share(modes: Sequence[Profile], n_samples: float) -> float:
    """The share that is missing from a unit made of these modes, in a search of `n_samples` (0 or NaN if unknown)."""
    fired = sum(len(mode) / (1 - _lost_at_threshold(mode, n_samples)) for mode in modes)
    return max(1 - sum(map(len, modes)) / fired, 0.0)


def _lost_at_threshold(profile: Profile, n_samples: float) -> float:
    """The share of a cell's spikes that were too small for the amplitude threshold or for template matching."""
    spikes, lost = profile.spikes, 0.0
    if spikes.threshold_norm > 0 and profile.size_sd > 0:
        # The firing rate is matching's prior odds, which a spike must outweigh: the rarer, the larger it has to be.
        by_odds = math.sqrt(2 * math.log(n_samples / len(profile))) if n_samples > len(profile) else 0.0
        sizes = profile.features @ (profile.cloud.mean / profile.size_sd)
        # On a probe the features hold only a part of what the floor was applied to.
        least, low, median, high = np.quantile(sizes, [0.01, 0.1, 0.5, 0.9]).tolist()
        soft_sd = _SOFT_SD if spikes.frames is None else _SOFT_ON_PROBES_SD
        threshold = max(min(spikes.threshold_norm, least), by_odds + soft_sd)
        by_noise, by_shape = _cut_off(sizes, threshold, 1.0)
        by_width, _ = _cut_off(sizes, threshold, max(high - median, median - low) / _NORMAL.inv_cdf(0.9))
        lost = max(by_noise, min(by_shape, by_width, _MOST_BY_SHAPE))
    live = spikes.threshold_uv > 0
    if live.any():
        wire = np.flatnonzero(live)[spikes.threshold_uv[live].argmin()]
        sizes_uv = spikes.amplitudes_uv[profile.sample]
        lost = max(lost, *_cut_off(sizes_uv, spikes.threshold_uv[wire], spikes.noise_uv[wire]))
    return lost


def _cut_off(sizes: np.ndarray, threshold: float, noise: float) -> tuple[float, float]:
    """The share that a Gaussian has below the threshold: if it is as wide as the noise, and as these sizes show."""
    decile, median = np.sort(sizes)[[len(sizes) // 10, len(sizes) // 2]].astype(float)
    depth = threshold - median
    by_shape = np.interp(depth / max(median - decile, 1e-30), (_CUTS - _MEDIAN) / (_MEDIAN - _DECILE), _BELOW)
    by_noise = np.interp(depth / max(noise, 1e-30), _CUTS - _MEDIAN, _BELOW)
    return float(by_noise), float(by_shape)
