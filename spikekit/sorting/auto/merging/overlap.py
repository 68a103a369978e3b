"""How many spikes a cluster swaps with its neighbours: by the erfc bound, and on spikes that a fit has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.mixture import Mixture
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile
from spikekit.sorting.bound import error_bound
from spikekit.sorting.sampling import evenly

_TOUCHING, _MOST_NEIGHBOURS = 2.6, 8  # in Δ: the components that are fitted again beside a unit's own
_OPTIMISM = 4.0  # what chance adds to Δ, for each feature per spike
_SAMPLE = 400  # of each component
_ROUNDS = 3  # of expectation and maximisation, in which a boundary that the data do not hold will move


class Swaps(NamedTuple):
    """As shares of a unit's spikes: those that are other cells', and its cell's that other units have."""

    false: float
    missed: float
    nearest: int


def deltas(own: Profile, others: Sequence[Profile], place: Neighbourhood) -> np.ndarray:
    """The discriminability Δ of a cluster from each of some others."""
    means, spreads = np.stack([o.mean for o in others]), np.stack([o.covariance for o in others])
    if place.spikes.frames is None:
        return _delta(means - own.mean, own.covariance[None], spreads)
    # Each home sees only a part of the other unit, so the better view counts. What it does not see is noise.
    turns, noise = np.stack([place.turn(o.home, own.home) for o in others]), np.eye(len(own.mean))
    back = turns.transpose(0, 2, 1)
    here = (means[:, None] @ turns)[:, 0] - own.mean, own.covariance[None], back @ (spreads - noise) @ turns + noise
    there = means - turns @ own.mean, turns @ (own.covariance - noise) @ back + noise, spreads
    return np.maximum(_delta(*here), _delta(*there))


def _delta(gaps: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Δ of pairs of Gaussians along their best axes, from their gaps (n, k) and covariances (n or 1, k, k)."""
    axes = np.linalg.solve(first + second, gaps[:, :, None])
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30)
    # No cell is tighter than the noise: a narrower cluster has been cut out of a larger one.
    spread = sum(np.sqrt(np.maximum(np.sum(axes * (side @ axes), axis=(1, 2)), 1.0)) for side in (first, second))
    return np.maximum(np.sum(axes[:, :, 0] * gaps, axis=1), 0.0) / (math.sqrt(2) * spread)


def swaps(profile: Profile, neighbours: Sequence[Profile], place: Neighbourhood) -> Swaps:
    """The worse of the two estimates, from the components of a unit and of its neighbours."""
    own, others = profile.components, [part for neighbour in neighbours for part in neighbour.components]
    if not others:
        return Swaps(0.0, 0.0, -1)
    counts, found = np.array([len(other) for other in others]), [deltas(part, others, place) for part in own]
    wrong = sum(error_bound(d, len(part) / counts) * (len(part) + counts) for d, part in zip(found, own, strict=True))
    share = min(float(np.sum(wrong)) / (2 * len(profile)), 1.0)  # about half are misses, and half false spikes
    # Few spikes seem further from the rest than they are, since their own noise has chosen the axis.
    apart = np.min(found, axis=0) - len(profile.mean) / len(profile) * _OPTIMISM
    near = [others[i] for i in np.argsort(apart, kind="stable")[:_MOST_NEIGHBOURS] if apart[i] < _TOUCHING]
    by_bound = Swaps(share, share, others[np.argmax(wrong)].unit)
    return max(by_bound, _resampled(own, near, place), key=lambda found: found.false + found.missed)


def _resampled(own: Sequence[Profile], near: Sequence[Profile], place: Neighbourhood) -> Swaps:
    """Fit the components again on half of their spikes, and see where the other half then goes."""
    if not near:
        return Swaps(0.0, 0.0, -1)
    parts, home = [*own, *near], max(own, key=len).home
    samples = [evenly(part.features, _SAMPLE) @ place.turn(part.home, home) for part in parts]
    labels = np.repeat(np.arange(len(parts)), [len(sample) for sample in samples])
    counts = np.array([len(part) / len(sample) for part, sample in zip(parts, samples, strict=True)])[labels]
    x, members = np.concatenate(samples), labels[:, None] == np.arange(len(parts))
    found = np.empty_like(labels)
    for fitted, held_out in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
        found[held_out] = Mixture.of(x[fitted], members[fitted], _ROUNDS, counts[fitted]).labels(x[held_out])
    table = np.zeros((len(parts), len(parts)))  # from each component to each
    np.add.at(table, (labels, found), counts / sum(map(len, own)))
    lost, gained = table[: len(own), len(own) :].sum(axis=0), table[len(own) :, : len(own)].sum(axis=1)
    return Swaps(float(lost.sum()), float(gained.sum()), near[int(np.argmax(lost + gained))].unit)
