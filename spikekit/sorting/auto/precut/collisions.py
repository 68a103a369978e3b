"""Explain a snippet as the spike that triggered it, and perhaps a second one that lies partly within its window."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.preprocessing.windows import delay
from spikekit.sorting.kernels import exact

_STEP_MS, _MOST_LAGS = 0.025, 160  # between the lags that are tried; the slope of a shape covers what lies between
_FADE_MS = 0.4  # beyond its window a shape is not known, and is taken to fade within this
TRIGGER_MS = 0.3
"""The most by which the spike that triggered a snippet lies off its usual place in the window."""
_JITTER_MS = 0.05  # and the usual
_STARTS = 12  # first spikes from which a pair is sought
_SUSPECT_SD = 2.0  # a pair is sought where one spike leaves so much more than is typical
_EXPLAINED = 0.5  # the misfit that a pair may leave, as a share of the second spike's energy
_LEAST_OWN = 0.3  # of its usual size: with less of its own spike, a snippet was triggered by the "second" one
_FAINT_SD, _SAME_TIME_MS = 10.0, 0.4  # a faint spike that triggers just before a clear one yields the snippet to it


class Shape(NamedTuple):
    """A unit's unwhitened mean, (samples, channels), where it usually lies in the window."""

    mean_uv: np.ndarray
    spread: float  # the SD of its amplitude, as a share
    share: float  # of all snippets


class Fit(NamedTuple):
    """For each snippet, its best explanation by one spike and by two. Scores are log likelihoods."""

    alone: np.ndarray
    alone_prior: np.ndarray
    alone_ms: np.ndarray  # how far the one spike lies off its place
    pair: np.ndarray  # -inf where none was sought or found
    pair_prior: np.ndarray
    lag_ms: np.ndarray  # of the second spike after the snippet's own
    second_unit: np.ndarray
    second: np.ndarray  # (n, d): the second spike, whitened
    left: np.ndarray  # the energy that the pair leaves

    @property
    def collided(self) -> np.ndarray:
        return self.pair + self.pair_prior > self.alone + self.alone_prior


@exact
def _partner(
    first: int, pulls: np.ndarray, cross: np.ndarray, weights: np.ndarray, costs: np.ndarray, out: np.ndarray
) -> int:
    """The atom that gains most beside the first, with the gain of each in `out`. `cross` has their products."""
    pull, weight = pulls[first], weights[first]
    for q in range(len(out)):
        rest = pulls[q] - cross[q] * pull / weight
        rest = max(rest, np.float32(0))
        out[q] = rest * rest / (weights[q] - cross[q] * cross[q] / weight) - costs[q]
    best = 0
    for q in range(len(out)):
        if out[q] > out[best]:
            best = q
    return best


@exact
def _best_pairs(
    pulls: np.ndarray,
    starts: np.ndarray,
    gram: np.ndarray,
    atoms: np.ndarray,
    weights: np.ndarray,
    first_costs: np.ndarray,
    second_costs: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """For each row of pulls, a first atom out of `atoms` and any second one. `gram` is (atoms, all)."""
    pairs, gains = np.zeros((len(pulls), 2), np.int64), np.empty(pulls.shape[1], np.float32)
    costs = np.empty_like(second_costs)
    for n in range(len(pulls)):
        pull, most = pulls[n], -np.inf
        for start in starts[n]:
            row = start
            for _ in range(3):  # the best second for this first, then the best first for that second
                p = atoms[row]
                for q in range(len(costs)):
                    costs[q] = np.inf if units[q] == units[p] else second_costs[q]
                q, before = _partner(p, pull, gram[row], weights, costs, gains), row
                best = gains[q] + pull[p] ** 2 / weights[p] - first_costs[row]
                for other in range(len(atoms)):
                    o, cross = atoms[other], gram[other, q]
                    rest = max(pull[o] - cross * pull[q] / weights[q], 0)
                    gain = rest**2 / (weights[o] - cross**2 / weights[q]) + pull[q] ** 2 / weights[q]
                    gain -= first_costs[other] + second_costs[q]
                    if gain > best + 0.01 and units[o] != units[q]:
                        best, row = gain, other
                if best > most:
                    most, pairs[n, 0], pairs[n, 1] = best, atoms[row], q
                if row == before:
                    break
    return pairs


class Explainer:
    """Holds every shape at every lag, whitened: the atoms.

    `typical` is the energy that a lone spike leaves, and `per_s` the rate of snippets.
    """

    def __init__(
        self, shapes: Sequence[Shape], whitening: np.ndarray, per_ms: float, per_s: float, typical: float
    ) -> None:
        length, fade = len(shapes[0].mean_uv), max(2, round(_FADE_MS * per_ms))
        step = max(_STEP_MS * per_ms, 2 * length / _MOST_LAGS)
        lags = step * np.arange(-round(length / step), round(length / step) + 1)
        means_uv = np.pad([shape.mean_uv for shape in shapes], ((0, 0), (fade, fade), (0, 0)), "edge")
        ramp = np.sin(np.linspace(0, np.pi / 2, fade + 2)[1:-1]) ** 2
        means_uv = (means_uv * np.r_[ramp, np.ones(length), ramp[::-1]][:, None]).astype(np.float32)
        atoms = delay(length + 2 * fade, lags)[:, fade:-fade] @ means_uv[:, None]
        atoms = (atoms.reshape(-1, len(whitening)) @ whitening).reshape(len(shapes), len(lags), -1)
        self._atoms, self._slopes = (a.reshape(-1, len(whitening)) for a in (atoms, np.gradient(atoms, axis=1)))
        self._units, self._lags_ms = np.arange(len(shapes)).repeat(len(lags)), np.tile(lags / per_ms, len(shapes))
        self.sizes = np.linalg.norm(atoms[:, len(lags) // 2], axis=1)
        self._stiffness = np.array([shape.spread**-2 for shape in shapes], np.float32)[self._units]
        self._weights = np.sum(self._atoms**2, axis=1) + self._stiffness
        shares = np.log([shape.share for shape in shapes])[self._units]
        self._own_priors = shares - 2 * np.log1p(np.abs(self._lags_ms) / _JITTER_MS)
        self._second_priors = shares + np.log(per_s * step / per_ms / 1000)
        self._firsts = np.flatnonzero(np.abs(self._lags_ms) <= max(TRIGGER_MS, step / per_ms))
        self.typical = typical

    @cached_property
    def _gram(self) -> np.ndarray:
        return self._atoms[self._firsts] @ self._atoms.T

    def score(self, left: np.ndarray) -> np.ndarray:
        """The log likelihood of leaving this energy. More than is typical may be a misfit, and costs ever less."""
        return -self.typical / 2 * (np.log(np.maximum(left / self.typical, 1)) + np.minimum(left / self.typical, 1))

    def _refit(self, y: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spikes (n, k, d) of k chosen atoms each, at their best sizes and lags, and the energy that they leave."""
        k, stiffness = chosen.shape[1], self._stiffness[chosen]
        columns = np.concatenate([self._atoms[chosen], self._slopes[chosen]], axis=1)
        ridge = np.concatenate([stiffness, np.full(chosen.shape, 4, np.float32)], axis=1)  # half a step, either way
        rest = y - columns[:, :k].sum(axis=1)
        normal = columns @ columns.swapaxes(1, 2) + ridge[:, :, None] * np.eye(2 * k)
        changes = np.linalg.solve(normal, columns @ rest[:, :, None]).astype(np.float32)
        spikes = columns[:, :k] * (1 + changes[:, :k]) + columns[:, k:] * changes[:, k:]
        return spikes, np.sum((y - spikes.sum(axis=1)) ** 2, axis=1) + np.sum(ridge * changes[:, :, 0] ** 2, axis=1)

    def alone(self, y: np.ndarray, allowed: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The best atom for each of the whitened snippets (n, d), and the energy that it leaves."""
        atoms = self._firsts if allowed is None else np.flatnonzero(allowed[self._units])
        pulls = np.maximum(y @ self._atoms[atoms].T + self._stiffness[atoms], 0)
        gains = pulls**2 / self._weights[atoms] + (2 * self._own_priors - self._stiffness)[atoms].astype(np.float32)
        best = atoms[gains.argmax(axis=1)]
        return best, self._refit(y, best[:, None])[1]

    def __call__(self, y: np.ndarray, allowed: np.ndarray | None = None) -> Fit:
        """Explain whitened snippets (n, d), by all units or the `allowed` ones. With those, a pair is always sought."""
        best, left = self.alone(y, allowed)
        n, none = len(y), np.full(len(y), -np.inf)
        fit = Fit(
            self.score(left),
            self._own_priors[best],
            self._lags_ms[best],
            none,
            np.zeros(n),
            np.zeros(n),
            np.zeros(n, int),
            np.zeros_like(y),
            left,
        )
        suspect = left > self.typical + _SUSPECT_SD * (2 * self.typical) ** 0.5
        rows = np.flatnonzero(suspect) if allowed is None else np.arange(n)
        allowed = np.ones(len(self.sizes), bool) if allowed is None else allowed
        if len(rows) and allowed.sum() > 1:
            pairs = self._pairs(y[rows], allowed)
            spikes, fit.left[rows] = self._refit(y[rows], pairs)
            fit.pair_prior[rows] = self._own_priors[pairs[:, 0]] + self._second_priors[pairs[:, 1]]
            own, at = self._owners(pairs), np.arange(len(rows))
            there = np.linalg.norm(spikes[at, own], axis=1) > _LEAST_OWN * self.sizes[self._units[pairs[at, own]]]
            fit.pair[rows] = np.where(there, self.score(fit.left[rows]), -np.inf)
            fit.second[rows], fit.second_unit[rows] = spikes[at, 1 - own], self._units[pairs[at, 1 - own]]
            fit.lag_ms[rows] = self._lags_ms[pairs[at, 1 - own]] - self._lags_ms[pairs[at, own]]
        return fit

    def clean(self, y: np.ndarray) -> np.ndarray:
        """Whitened snippets (n, d) without their second spikes. One that explains little of the misfit stays."""
        fit = self(y)
        room = _EXPLAINED * np.sum(fit.second**2, axis=1) + 3 * (2 * self.typical) ** 0.5
        return y - fit.second * (fit.collided & (fit.left - self.typical < room))[:, None]

    def _pairs(self, y: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        barred, firsts = np.where(allowed[self._units], self._stiffness, np.inf), self._firsts
        first_costs = (barred - 2 * self._own_priors)[firsts].astype(np.float32)
        second_costs = (barred - 2 * self._second_priors).astype(np.float32)
        pulls = y @ self._atoms.T + self._stiffness
        gains = np.maximum(pulls[:, firsts], 0) ** 2 / self._weights[firsts] - first_costs
        # Each unit where it fits best, and in its usual place: a second spike may pull the best fit aside.
        lags = len(firsts) // len(allowed)
        usual = np.flatnonzero(allowed) * lags + lags // 2
        starts = gains.reshape(len(y), -1, lags)[:, allowed].argmax(axis=2) + usual - lags // 2
        starts = np.hstack([starts, np.broadcast_to(usual, starts.shape)])
        order = np.argsort(-np.take_along_axis(gains, starts, 1), axis=1, kind="stable")[:, :_STARTS]
        starts = np.take_along_axis(starts, order, 1)
        return _best_pairs(pulls, starts, self._gram, firsts, self._weights, first_costs, second_costs, self._units)

    def _owners(self, pairs: np.ndarray) -> np.ndarray:
        """Which of each pair, 0 or 1, the snippet stands for: the spike that is nearer to its usual place."""
        lags_ms, sizes, at = np.abs(self._lags_ms[pairs]), self.sizes[self._units[pairs]], np.arange(len(pairs))
        own = lags_ms.argmin(axis=1)
        faint = sizes[at, own] < np.minimum(_FAINT_SD, sizes[at, 1 - own] / 2)
        return np.where(faint & (lags_ms[at, 1 - own] < _SAME_TIME_MS), 1 - own, own)
