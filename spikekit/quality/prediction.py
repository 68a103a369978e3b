"""A unit's accuracy, hits / (hits + misses + false spikes), predicted without ground truth."""

import itertools
import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spikekit.quality.flags import Flag
from spikekit.quality.metrics import REFRACTORY_MS
from spikekit.quality.threshold import missed_share
from spikekit.sorting.auto.merging.profiles import DEAD_MS, Neighbourhood, Profile
from spikekit.sorting.bound import error_bound

SINGLE_ACCURACY = 0.9
"""The predicted accuracy from which a unit is labelled single."""

_NORMAL = NormalDist()
_PAIRED = 0.5  # as in scoring, less agreement than half counts as none
_SD_OF_COUNTS, _SD_OF_ERRORS = 0.02, 0.16  # a prediction's SD: the least, and its growth with the estimated errors
_WEIGHED = 5  # the costliest flags, of which every combination is weighed

# Shares of foreign spikes. Most sorted units are clean, so that one short interval alone condemns none.
_SHARES = np.geomspace(1e-4, 0.7, 60)
_PRIOR = _SHARES**-0.5


class Errors(NamedTuple):
    """The errors of any unit, as shares: swapped with neighbours, most with `nearest`; undetected; of other cells."""

    confused: float
    nearest: int
    lost: float
    foreign: float

    def accuracy(self, missed: float = 0.0, false: float = 0.0) -> float:
        """With so many more misses and false spikes for each of the unit's own."""
        hits = 1 - max(self.confused, self.foreign, false)  # all three also break the refractory period
        return hits / (1 + self.confused + missed + hits * self.lost / (1 - self.lost))


class Prediction(NamedTuple):
    """The predicted accuracy, in a few words what costs the most, and the unit that those words name, or -1."""

    accuracy: float
    cause: str
    partner: int


def errors_of(
    profile: Profile, modes: Sequence[Profile], place: Neighbourhood, intervals_ms: np.ndarray | None
) -> Errors:
    """Estimate the errors of a unit that is made of these modes. `intervals_ms` is None where there are no times."""
    others, duration_s = place.near(profile.unit), place.group.duration_s
    swapped = _swapped(profile, others, place)
    # About half of a pair's errors are this unit's misses, and half its false spikes.
    return Errors(
        confused=min(float(swapped.sum()) / (2 * len(profile)), 1.0),
        nearest=others[swapped.argmax()].unit if others else -1,
        lost=missed_share(modes, duration_s * (place.rate_hz or 0)),
        foreign=0.0 if intervals_ms is None else _contamination(intervals_ms, len(profile), duration_s),
    )


def cost(flag: Flag, n_spikes: int) -> float:
    """The accuracy that a flag is expected to cost a unit that has no other errors."""
    return flag.probability * (1 - (n_spikes - flag.false) / (n_spikes + flag.missed))


def predict(errors: Errors, flags: Iterable[Flag], n_spikes: int, overlap: str) -> Prediction:
    """The expected accuracy, over the ways in which the flags may be right or wrong.

    `overlap` gives the cause if swapped spikes cost the most.
    """
    flags = sorted(flags, key=lambda flag: -cost(flag, n_spikes))[:_WEIGHED]
    expected, sd = 0.0, _SD_OF_COUNTS + _SD_OF_ERRORS * (1 - errors.accuracy())
    for verdicts in itertools.product((False, True), repeat=len(flags)):
        chance, missed, false = 1.0, 0.0, 0.0
        for flag, right in zip(flags, verdicts, strict=True):
            chance *= flag.probability if right else 1 - flag.probability
            missed, false = missed + right * flag.missed, false + right * flag.false
        accuracy = errors.accuracy(missed / n_spikes, min(false / n_spikes, 1.0))
        expected += chance * accuracy * _NORMAL.cdf((accuracy - _PAIRED) / sd)
    causes = [
        (errors.lost, "loses spikes at the threshold", -1),
        (errors.foreign, "breaks the refractory period", -1),
        (min(2 * errors.confused, 1.0), overlap, errors.nearest),
    ]
    # Two cells in one unit also break the refractory period, and a flag tells the user more.
    causes += [(2 * cost(flag, n_spikes), flag.reason, flag.partner) for flag in flags[:1]]
    return Prediction(float(expected), *max(causes, key=lambda cause: cause[0])[1:])


def _swapped(profile: Profile, others: list[Profile], place: Neighbourhood) -> np.ndarray:
    """The number of spikes that the erfc bound puts on the wrong side, for each other unit."""
    if not others:
        return np.zeros(0)
    own, counts = profile.cloud, np.array([len(other) for other in others])
    means, spreads = np.stack([o.cloud.mean for o in others]), np.stack([o.cloud.covariance for o in others])
    if place.spikes.frames is None:
        delta = _delta(means - own.mean, own.covariance[None], spreads)
    else:
        # Each home sees only a part of the other unit, so the better view counts. What it does not see is noise.
        turns, noise = np.stack([place.turn(o.home, profile.home) for o in others]), np.eye(len(own.mean))
        back = turns.transpose(0, 2, 1)
        here = _delta(
            (means[:, None] @ turns)[:, 0] - own.mean, own.covariance[None], back @ (spreads - noise) @ turns + noise
        )
        there = _delta(means - turns @ own.mean, turns @ (own.covariance - noise) @ back + noise, spreads)
        delta = np.maximum(here, there)
    return error_bound(delta, len(profile) / counts) * (len(profile) + counts)


def _delta(gaps: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Δ of pairs of Gaussians along their best axes, from their gaps (n, k) and covariances (n or 1, k, k)."""
    axes = np.linalg.solve(first + second, gaps[:, :, None])
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30)
    # No cell is tighter than the noise: a narrower cloud has been cut out of a larger one.
    spread = sum(np.sqrt(np.maximum(np.sum(axes * (side @ axes), axis=(1, 2)), 1.0)) for side in (first, second))
    return np.maximum(np.sum(axes[:, :, 0] * gaps, axis=1), 0.0) / (math.sqrt(2) * spread)


def _contamination(intervals_ms: np.ndarray, n_spikes: int, duration_s: float) -> float:
    """The expected share of foreign spikes, given the count of intervals that no single cell can make."""
    if not duration_s > 0:
        return 0.0
    count = np.count_nonzero((intervals_ms >= DEAD_MS) & (intervals_ms < REFRACTORY_MS))
    if_random = n_spikes**2 * (REFRACTORY_MS - DEAD_MS) / 1000 / duration_s
    expected = if_random * _SHARES * (2 - _SHARES)
    evidence = count * np.log(expected) - expected
    posterior = _PRIOR * np.exp(evidence - evidence.max())
    return float(posterior @ _SHARES / posterior.sum())
