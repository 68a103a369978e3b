"""Explain a snippet as the spike that triggered it, and perhaps a second one that lies partly within its window."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.precut.alignment import products_in_batches
from spikekit.sorting.auto.preprocessing.windows import delay
from spikekit.sorting.cores import side_by_side
from spikekit.sorting.kernels import bare, inner
from spikekit.sorting.lanes import LANES, filled, highest, if_above, larger, load, store

_STEP_MS, _MOST_LAGS = 0.025, 160  # between the lags that are tried; the slope of a shape covers what lies between
_FADE_MS = 0.4  # beyond its window a shape is not known, and is taken to fade within this
TRIGGER_MS = 0.3
"""The most by which the spike that triggered a snippet lies off its usual place in the window."""
_JITTER_MS = 0.05  # and the usual
_BAND = 512  # rows of the products of atoms that one core works out at a time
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


class _Search(NamedTuple):
    """The atoms that pairs are made of. The last axis of `gram`, `weights` and `costs` is filled up to whole LANES."""

    firsts: np.ndarray  # the atoms that may come first: as many of each unit
    gram: np.ndarray  # (firsts, atoms): their products
    weights: np.ndarray
    first_costs: np.ndarray
    costs: np.ndarray  # of each atom as the second
    units: np.ndarray  # float32


@inner
def _best_second(row: int, pulls: np.ndarray, search: _Search, where: np.ndarray) -> tuple[float, int]:
    """The atom of another unit that gains most beside a first, and the gain of both."""
    first, tops, starts = search.firsts[row], filled(-np.inf), filled(0)
    pull, give, unit = pulls[first], 1 / search.weights[first], search.units[first]
    for start in range(0, len(pulls), LANES):
        cross, other = load(search.gram, (row, start)), load(search.units, start) - unit
        rest = larger(load(pulls, start) - cross * (pull * give), 0)
        gains = rest * rest / (load(search.weights, start) - cross * cross * give) - load(search.costs, start)
        gains = if_above(other * other, 0, gains, -np.inf)
        tops, starts = larger(gains, tops), if_above(gains, tops, start, starts)
    gain, lane = highest(tops)
    store(where, 0, starts)
    return gain + pull * pull * give - search.first_costs[row], int(where[lane]) + lane


@bare
def _best_pairs(
    pulls: np.ndarray,
    starts: np.ndarray,
    lags: int,
    search: _Search,
    seen: np.ndarray,
    where: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """For each row of pulls, a first atom of a unit among its `starts`, and any second one.

    `seen` notes the last snippet for which each first was tried, and then the last search that tried each unit.
    """
    firsts, gram, weights, first_costs, costs, units = search
    turn = 0
    for n in range(len(pulls)):
        pull, most = pulls[n], -np.inf
        for row in starts[n]:
            for _ in range(3):  # the best second for this first, then the best first for that second
                if seen[0, row] == n:
                    break
                seen[0, row], turn = n, turn + 1
                best, q = _best_second(row, pull, search, where)
                alone, give = pull[q] ** 2 / weights[q] - costs[q], 1 / weights[q]
                for start in starts[n]:
                    unit = start // lags
                    if seen[1, unit] != turn and unit != units[q]:
                        seen[1, unit] = turn
                        for other in range(unit * lags, (unit + 1) * lags):
                            cross = gram[other, q]
                            rest = max(pull[firsts[other]] - cross * pull[q] * give, 0.0)
                            gain = rest**2 / (weights[firsts[other]] - cross**2 * give) + alone - first_costs[other]
                            if gain > best + 0.01:
                                best, row = gain, other
                if best > most:
                    most, pairs[n, 0], pairs[n, 1] = best, firsts[row], q


def _filled_up(values: np.ndarray, value: float = 0.0) -> np.ndarray:
    """As float32, with rows added up to whole LANES."""
    return np.concatenate([values, np.full((-len(values) % LANES, *values.shape[1:]), value)], dtype=np.float32)


@lru_cache(4)
def _delays(length: int, fade: int, lags: tuple[float, ...]) -> np.ndarray:
    """From a shape with `fade` more samples at each end to its window at each lag in turn, as one matrix."""
    return delay(length + 2 * fade, np.array(lags))[:, fade:-fade].reshape(-1, length + 2 * fade)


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
        atoms = _delays(length, fade, tuple(lags.tolist())) @ means_uv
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
    def _all(self) -> np.ndarray:
        """The atoms, and their stiffness as one more value: with a 1 after a snippet, their products are its pulls."""
        return _filled_up(np.column_stack([self._atoms, self._stiffness]))

    @cached_property
    def _gram(self) -> np.ndarray:
        firsts, atoms = self._atoms[self._firsts], self._all[:, :-1].T
        gram = np.empty((len(firsts), atoms.shape[1]), np.float32)
        bands = (slice(start, start + _BAND) for start in range(0, len(gram), _BAND))
        list(side_by_side(lambda rows: np.matmul(firsts[rows], atoms, out=gram[rows]), bands))
        return gram

    @cached_property
    def _scaled(self) -> np.ndarray:
        """Over the root of its weight, an atom's gain is the square of one product, less a cost."""
        return self._all[: len(self._weights)] / np.sqrt(self._weights[:, None])

    def ready(self) -> "Explainer":
        """Itself, with its largest table worked out, so that threads may share it."""
        _ = self._gram
        return self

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
        costs, best = (self._stiffness - 2 * self._own_priors).astype(np.float32), np.empty(len(y), np.int64)
        if allowed is None:
            atoms, scaled, costs = self._firsts, self._scaled[self._firsts].T, costs[self._firsts]
        else:
            costs[~allowed[self._units]], atoms = np.inf, np.flatnonzero(allowed[self._units])
            span, atoms = slice(atoms[0], atoms[-1] + 1), np.arange(atoms[0], atoms[-1] + 1)
            scaled, costs = self._scaled[span].T, costs[span]
        for rows, gains in products_in_batches(y, scaled):
            np.square(np.maximum(gains, 0, out=gains), out=gains)
            best[rows] = atoms[np.subtract(gains, costs, out=gains).argmax(axis=1)]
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
        weights, costs = _filled_up(self._weights, 1), _filled_up(barred - 2 * self._second_priors, np.inf)
        search = _Search(firsts, self._gram, weights, first_costs, costs, _filled_up(self._units))
        lags, pairs = len(firsts) // len(allowed), np.zeros((len(y), 2), np.int64)
        usual = np.flatnonzero(allowed) * lags + lags // 2
        for rows, pulls in products_in_batches(y, self._all.T):
            gains = np.maximum(pulls.take(firsts, axis=1), 0) ** 2 / weights[firsts] - first_costs
            # Each unit where it fits best, and in its usual place: a second spike may pull the best fit aside.
            starts = gains.reshape(len(gains), -1, lags).argmax(axis=2)[:, allowed] + usual - lags // 2
            starts = np.hstack([starts, np.broadcast_to(usual, starts.shape)])
            order = np.argsort(-np.take_along_axis(gains, starts, 1), axis=1, kind="stable")[:, :_STARTS]
            starts, seen = np.ascontiguousarray(np.take_along_axis(starts, order, 1)), np.full((2, len(firsts)), -1)
            _best_pairs(pulls, starts, lags, search, seen, np.empty(LANES, np.float32), pairs[rows])
        return pairs

    def _owners(self, pairs: np.ndarray) -> np.ndarray:
        """Which of each pair, 0 or 1, the snippet stands for: the spike that is nearer to its usual place."""
        lags_ms, sizes, at = np.abs(self._lags_ms[pairs]), self.sizes[self._units[pairs]], np.arange(len(pairs))
        own = lags_ms.argmin(axis=1)
        faint = sizes[at, own] < np.minimum(_FAINT_SD, sizes[at, 1 - own] / 2)
        return np.where(faint & (lags_ms[at, 1 - own] < _SAME_TIME_MS), 1 - own, own)
