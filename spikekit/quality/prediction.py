"""A unit's accuracy, hits / (hits + misses + false spikes), predicted without ground truth."""

import itertools
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Group, Spikes
from spikekit.quality.metrics import REFRACTORY_MS, evenly
from spikekit.sorting.bound import error_bound

SINGLE_ACCURACY = 0.9
"""The predicted accuracy from which a unit is labelled single."""

_SAMPLE = 1000
_NORMAL = NormalDist()
_PAIRED, _DOUBT = 0.5, 0.1  # as in scoring, less agreement than half counts as none; the SD of a prediction near that
_SOFT_SD = 0.3  # stands in for the false spikes that noise and background bring near the threshold
_DEAD_MS = 0.5  # two spikes closer than this are seldom both found

# A standard Gaussian cut off below each of _CUTS: the share lost, and the median and lower decile of the rest.
_CUTS = np.linspace(-6, 3, 91)
_BELOW = np.array([_NORMAL.cdf(cut) for cut in _CUTS])
_MEDIAN, _DECILE = (np.array([_NORMAL.inv_cdf(b + share * (1 - b)) for b in _BELOW]) for share in (0.5, 0.1))

# Shares of foreign spikes. Most sorted units are clean, so that one short interval alone condemns none.
_SHARES = np.geomspace(1e-4, 0.7, 60)
_PRIOR = _SHARES**-0.5


class Prediction(NamedTuple):
    """The predicted accuracy, and in a few words what costs the most."""

    accuracy: float
    cause: str


class Cloud(NamedTuple):
    """A unit in feature space: its spike count, mean (k,) and covariance (k, k)."""

    n_spikes: int
    mean: np.ndarray
    covariance: np.ndarray


def predicted_accuracy(
    group: Group, rows: Mapping[int, np.ndarray], intervals_ms: Mapping[int, np.ndarray], rate_hz: float | None
) -> dict[int, Prediction]:
    """Predict each unit of a group. `rows` are its spikes; `intervals_ms` is empty where there are no times."""
    spikes, duration_s = group.spikes, group.duration_s
    clouds = {unit: fit_cloud(spikes.features, own) for unit, own in rows.items()}
    swapped: dict[int, dict[int, float]] = {unit: {} for unit in rows}
    for (a, b), errors in zip(itertools.combinations(rows, 2), _pair_errors(list(clouds.values())), strict=True):
        swapped[a][b] = swapped[b][a] = errors

    predictions = {}
    for unit, own in rows.items():
        # About half of a pair's errors are this unit's misses, and half its false spikes.
        confused = min(sum(swapped[unit].values()) / (2 * len(own)), 1.0)
        lost = _lost_at_threshold(spikes, evenly(own, _SAMPLE), clouds[unit], duration_s * (rate_hz or 0))
        foreign = _contamination(intervals_ms[unit], len(own), duration_s) if intervals_ms else 0.0
        hits = 1 - max(confused, foreign)  # spikes taken from a neighbour also break the refractory period
        accuracy = hits / (1 + confused + hits * lost / (1 - lost))
        accuracy *= _NORMAL.cdf((accuracy - _PAIRED) / _DOUBT)
        nearest = max(swapped[unit], key=swapped[unit].__getitem__, default=None)
        costs = {
            "loses spikes at the threshold": lost,
            "breaks the refractory period": foreign,
            f"overlaps unit {nearest}": 2 * confused,
        }
        predictions[unit] = Prediction(accuracy, max(costs, key=costs.__getitem__))
    return predictions


def fit_cloud(features: np.ndarray, rows: np.ndarray) -> Cloud:
    """The Gaussian of some rows, without the outliers that collisions make. Few spikes lean on the noise's own."""
    sample = features[evenly(rows, _SAMPLE)].astype(float)
    distance = np.linalg.norm(sample - sample.mean(axis=0), axis=1)
    sample = sample[distance <= 2 * np.sort(distance)[len(distance) // 2]]
    mean, k = sample.mean(axis=0), sample.shape[1]
    scatter = (sample - mean).T @ (sample - mean)
    return Cloud(len(rows), mean, (scatter + (k + 1) * np.eye(k)) / (len(sample) + k))


def separation(a: Cloud, b: Cloud) -> tuple[np.ndarray, float]:
    """The unit vector along which two clouds are best told apart, pointing to `b`, and their Δ along it."""
    axis = np.linalg.solve(a.covariance + b.covariance, b.mean - a.mean)
    axis /= max(math.sqrt(axis @ axis), 1e-30)
    # No cell is tighter than the noise: a narrower cloud has been cut out of a larger one.
    spread = sum(math.sqrt(max(axis @ cloud.covariance @ axis, 1.0)) for cloud in (a, b))
    return axis, max(float(axis @ (b.mean - a.mean)), 0.0) / (math.sqrt(2) * spread)


def _pair_errors(clouds: list[Cloud]) -> np.ndarray:
    """The number of spikes that the erfc bound puts on the wrong side, for each pair in turn."""
    pairs = [(separation(a, b)[1], a.n_spikes, b.n_spikes) for a, b in itertools.combinations(clouds, 2)]
    delta, first, second = np.reshape(pairs, (-1, 3)).T
    return error_bound(delta, first / second) * (first + second)


def _lost_at_threshold(spikes: Spikes, rows: np.ndarray, cloud: Cloud, n_samples: float) -> float:
    """The share of a cell's spikes that were too small for the amplitude threshold or for template matching."""
    lost = 0.0
    if spikes.threshold_norm > 0 and cloud.mean.any():
        # The firing rate is matching's prior odds, which a spike must outweigh: the rarer, the larger it has to be.
        by_odds = math.sqrt(2 * math.log(n_samples / cloud.n_spikes)) if n_samples > cloud.n_spikes else 0.0
        sizes = spikes.features[rows] @ (cloud.mean / np.linalg.norm(cloud.mean))
        lost = _cut_off(sizes, max(spikes.threshold_norm, by_odds + _SOFT_SD), 1.0)
    live = spikes.threshold_uv > 0
    if live.any():
        wire = np.flatnonzero(live)[spikes.threshold_uv[live].argmin()]
        lost = max(lost, _cut_off(spikes.amplitudes_uv[rows], spikes.threshold_uv[wire], spikes.noise_uv[wire]))
    return lost


def _cut_off(sizes: np.ndarray, threshold: float, noise: float) -> float:
    """The share that a Gaussian has below the threshold, if what lies above has these sizes' lower half."""
    decile, median = np.sort(sizes)[[len(sizes) // 10, len(sizes) // 2]].astype(float)
    depth = threshold - median
    by_shape = np.interp(depth / max(median - decile, 1e-30), (_CUTS - _MEDIAN) / (_MEDIAN - _DECILE), _BELOW)
    by_noise = np.interp(depth / max(noise, 1e-30), _CUTS - _MEDIAN, _BELOW)
    return float(max(by_shape, by_noise))


def _contamination(intervals_ms: np.ndarray, n_spikes: int, duration_s: float) -> float:
    """The expected share of foreign spikes, given the count of intervals that no single cell can make."""
    if not duration_s > 0:
        return 0.0
    count = np.count_nonzero((intervals_ms >= _DEAD_MS) & (intervals_ms < REFRACTORY_MS))
    if_random = n_spikes**2 * (REFRACTORY_MS - _DEAD_MS) / 1000 / duration_s
    expected = if_random * _SHARES * (2 - _SHARES)
    evidence = count * np.log(expected) - expected
    posterior = _PRIOR * np.exp(evidence - evidence.max())
    return float(posterior @ _SHARES / posterior.sum())
