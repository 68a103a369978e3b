"""From a model's components to a result's units.

The map is read off the result itself, so the sorter's merges and the user's merges, splits and drops all carry alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.stored import N_CONTEXT, Examples, Learnt, described, key
from spikekit.sorting.sampling import sample_rows

_PER_SIDE = 500  # spikes of one class in one unit that a boundary is fitted to
_FEWEST = 3  # fewer spikes of a class in a unit make no boundary
_OWN_EXAMPLES = 50  # with fewer spikes of its own, a class keeps the examples of the earlier result
_RIDGE, _SQUARES, _STEPS = 0.1, 0.2, 12  # the squares are scaled down, so that a flat boundary is preferred


def _expanded(z: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(z), 1)), z, _SQUARES * z**2])


class Boundary(NamedTuple):
    """Shares one class out among units, by a logistic regression on its whitened features and their squares."""

    of_class: int
    units: np.ndarray
    mean: np.ndarray
    unmix: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, of_class: int, x: np.ndarray, units: np.ndarray, counts: np.ndarray) -> "Boundary":
        """`counts` says how many spikes each row of x stands for."""
        mean, shares = x.mean(axis=0), counts / counts.mean()
        variances, axes = np.linalg.eigh(np.cov(x.T.astype(float)) + 0.1 * np.eye(x.shape[1]))
        unmix, ids = axes / np.sqrt(variances), np.unique(units)
        terms = _expanded((x - mean) @ unmix)
        weights = np.zeros((len(ids), terms.shape[1]))
        for unit, own in zip(ids, weights, strict=True):
            for _ in range(_STEPS):  # Newton's method, with the curvature held up so that no step overshoots
                p = 0.5 + 0.5 * np.tanh(terms @ own / 2)
                curvature = (terms.T * shares * (p * (1 - p) + 1e-3)) @ terms + _RIDGE * np.eye(len(own))
                own += np.linalg.solve(curvature, terms.T @ (shares * ((units == unit) - p)) - _RIDGE * own)
        return cls(of_class, ids, mean, unmix, weights.T)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.units[(_expanded((x[:, : len(self.mean)] - self.mean) @ self.unmix) @ self.weights).argmax(axis=1)]


@dataclass(frozen=True, eq=False)
class UnitMap:
    """The commonest unit of each class, or -1, and the `boundaries` of those that several units share.

    `agreement` is, for each component, the share of the result's own spikes that the map gives to their unit.
    `examples` are those that it was fitted to.
    """

    table: np.ndarray
    boundaries: tuple[Boundary, ...]
    agreement: np.ndarray
    examples: Examples

    @classmethod
    def of(cls, learnt: Learnt, spikes: Spikes, context: bool = True) -> "UnitMap":
        """From a group's spikes as they are now. Without `context`, a spike's unit depends on its features alone."""
        n, examples = len(learnt.homes), _examples_now(learnt, spikes)
        misfits = examples.take(examples.classes >= n)
        table = np.repeat(np.array([-1, _commonest(misfits.units, misfits.weights)], np.int32), n)
        boundaries, agreement = [], np.ones(2 * n, np.float32)
        for of_class in np.unique(examples.classes).tolist():
            own = examples.take(examples.classes == of_class)
            table[of_class] = _commonest(own.units, own.weights)
            units, sizes = np.unique(own.units, return_counts=True)
            if np.sum(sizes >= _FEWEST) > 1:
                own = own.take(np.isin(own.units, units[sizes >= _FEWEST]))
                x = own.features if context else own.features[:, :-N_CONTEXT]
                boundaries.append(Boundary.fit(of_class, x, own.units, own.weights))
                agreement[of_class] = np.average(boundaries[-1](x) == own.units, weights=own.weights)
        return cls(table, tuple(boundaries), agreement[:n], examples)

    def __call__(self, spikes: Spikes, misfit: np.ndarray, homes: np.ndarray, per_ms: float) -> np.ndarray:
        """The unit of each new spike, or -1."""
        classes = spikes.components + len(homes) * misfit.astype(np.int32)
        units = self.table[classes]
        for boundary in self.boundaries:
            rows = np.flatnonzero(classes == boundary.of_class)
            units[rows] = boundary(described(spikes, rows, homes, per_ms))
        return units

    def of_one(self, first: int, template: int, misfit: bool, features: np.ndarray) -> int:
        """The unit of one spike, by a map without context. Its model's components count from `first`."""
        of_class = first + template + len(self.agreement) * misfit
        boundary = self._by_class.get(of_class)
        return int(self.table[of_class] if boundary is None else boundary(features[None])[0])

    @cached_property
    def _by_class(self) -> dict[int, Boundary]:
        return {boundary.of_class: boundary for boundary in self.boundaries}

    def handed_on(self, own: Examples, units: np.ndarray) -> Examples:
        """The examples for a result that was sorted by this map: its `own`, which went to these units, and the earlier
        ones of each class of which it has few.
        """
        scarce = np.bincount(own.classes, minlength=len(self.table)) < _OWN_EXAMPLES
        earlier = self.examples.take(scarce[self.examples.classes])
        earlier = earlier._replace(times=np.full(len(earlier.times), -1))
        return _joined(own._replace(units=units), earlier)


def _joined(*parts: Examples) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _commonest(units: np.ndarray, weights: np.ndarray | None = None) -> int:
    ids, index = np.unique(units, return_inverse=True)
    return int(ids[np.bincount(index, weights).argmax()]) if len(ids) else -1


def _examples_now(learnt: Learnt, spikes: Spikes) -> Examples:
    """A sample of each class in each unit: of the spikes that are there, those that were dropped, and earlier ones."""
    homes, stored, keys = learnt.homes, learnt.examples, key(spikes.times, spikes.components)
    sound = np.flatnonzero(spikes.components >= 0)
    classes = spikes.components[sound] + len(homes) * np.isin(keys[sound], learnt.misfits).astype(np.int32)
    _, sides, counts = np.unique(key(spikes.clusters[sound], classes // 2) * 2 + classes % 2, False, True, True)
    chosen = sample_rows(spikes.times[sound], sides, _PER_SIDE)
    rows, per_ms = sound[chosen], learnt.traces[0].preprocessor.window.per_ms if learnt.traces else 0
    weights = np.maximum(counts[sides[chosen]] / _PER_SIDE, 1).astype(np.float32)
    features = described(spikes, rows, homes, per_ms) if len(rows) else stored.features[:0]
    there = Examples(spikes.times[rows], classes[chosen], features, weights, spikes.clusters[rows])

    own, earlier = stored.take(stored.times >= 0), stored.take(stored.times < 0)
    wanted, order = key(own.times, own.classes % len(homes)), np.argsort(keys, kind="stable")
    present = np.isin(wanted, keys)
    now = np.full(len(wanted), -1, np.int32)
    now[present] = spikes.clusters[order[np.searchsorted(keys, wanted[present], sorter=order)]]
    known = present | bool(learnt.traces)  # pre-cut spikes keep their rows when they are dropped
    heirs = {unit: _commonest(now[known & (own.units == unit)]) for unit in set(own.units[known].tolist()) - {-1}}
    earlier = earlier._replace(units=np.array([heirs.get(unit, unit) for unit in earlier.units.tolist()], np.int32))
    return _joined(there, own._replace(units=now).take(known & ~present), earlier)
