"""Which new cell is which old one. All are paired together, since all went through the same movement and gain.

A cell differs from itself by about as much as the others do from themselves, and from another cell by about as much
as the cells of one recording do among themselves. The first is not known, so every likely amount has its say.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.lineage import Fingerprint
from spikekit.tracking.fingerprints import Differences

# What may have happened between two recordings. Changes are shares of a waveform's size.
_MOVED = (0.02, 0.04, 0.08, 0.14, 0.22)  # the typical change of a cell's size on each wire
_RESHAPED = (0.02, 0.04, 0.07, 0.12)  # and of its time course
_STAYING = {0.9: 0.6, 0.5: 0.3, 0.02: 0.1}  # the share of the cells that are still there, and how often it holds
_ODD_GAINS, _ODD_GAIN = np.arange(-2.4, 2.41, 0.15), 0.05  # log gains that the noise does not show, and their chance
_GAINS, _WEIGHED = 4, 60  # the likeliest gains, and of all these happenings, for which the cells are paired

_TAILS = 5.0  # the degrees of freedom of Student's t: a few cells change several times as much as the rest
_SPREAD_TAILS = 15.0  # but a cell whose sizes change while no other's do is another cell
_LOOKALIKES = 0.2  # the share of newcomers that have an earlier cell's time course and size, on other wires
_COURSE_FREEDOM, _SPREAD_FREEDOM = 3, 3  # the number of ways in which cells differ in each
# How much different cells differ, as scales of t. The first two give way to what a recording's own cells show.
_OTHER_COURSE, _OTHER_SPREAD, _OTHER_SIZE, _OTHER_RATE = 0.3, 0.45, 0.6, 1.3
_TRUSTED_PAIRS = 3  # of a recording's own, which count as much as those defaults
_OWN_RATE = 0.7  # the typical log ratio of one cell's firing rates
_BLUR = 0.4  # the share of the templates' error that is left after correcting for it
_MOST_COURSE = 0.5  # no cell changes its time course by more
_RETURNING = 0.1  # the odds that an absent cell is back, as a share of the odds that a present one stays
_LEAST_ACCURACY = 0.3  # a poor unit is less likely to be the cell, but may be


class Matches(NamedTuple):
    """The `probabilities` (old, new) of being one cell, the likeliest `gain`, and the typical change `moved`."""

    probabilities: np.ndarray
    gain: float
    moved: float


def _density(distance: np.ndarray, scale: np.ndarray | float, freedom: int, tails: float) -> np.ndarray:
    """The log density of Student's t in so many dimensions, but for a constant. `scale` is of the whole distance."""
    return -freedom * np.log(scale) - (tails + freedom) / 2 * np.log1p(freedom * (distance / scale) ** 2 / tails)


def _evidence(distance: np.ndarray, own: np.ndarray, other: float, freedom: int, tails: float = _TAILS) -> np.ndarray:
    """The log likelihood ratio of one cell, which changes by `own`, to two cells, which differ by `other`."""
    return _density(distance, np.minimum(own, other), freedom, tails) - _density(distance, other, freedom, tails)


def _among(distances: np.ndarray, default: float) -> float:
    """How much different cells differ. The closer pairs decide, since only those can be mistaken."""
    if not len(distances):
        return default
    share = len(distances) / (len(distances) + _TRUSTED_PAIRS)
    return default ** (1 - share) * max(1.3 * float(np.quantile(distances, 0.25)), default / 5) ** share


def match(
    old: Sequence[Fingerprint],
    new: Sequence[Fingerprint],
    across: Differences,
    within: Sequence[Differences],
    n_wires: int,
    noise_ratio: float,
) -> Matches:
    """Pair cells from their differences `across` the recordings and `within` each. `noise_ratio` is new over old."""
    shape = len(old), len(new)
    if not np.any(across.course < _MOST_COURSE):
        return Matches(np.zeros(shape), noise_ratio, _MOVED[-1])
    balance = _Balance(old, new, across, within, n_wires, noise_ratio)
    happenings = [one for change in itertools.product(_MOVED, _RESHAPED) for one in balance.happenings(*change)]
    happenings = sorted(happenings, key=lambda happening: -happening.hope)[:_WEIGHED]
    pairings = [_paired(shape, balance.pairs, happening.weights) for happening in happenings]
    odds = np.array([one.unpaired + pairing.evidence for one, pairing in zip(happenings, pairings, strict=True)])
    shares, probabilities = np.exp(odds - np.logaddexp.reduce(odds)), np.zeros(shape)
    for share, pairing in zip(shares, pairings, strict=True):
        probabilities[pairing.first, pairing.second] += share * pairing.sure
    log_gain, moved = shares @ np.array([(happening.log_gain, happening.moved) for happening in happenings])
    return Matches(np.minimum(probabilities, 1), math.exp(log_gain), float(moved))


class _Happening(NamedTuple):
    """In logs: its odds if no cell were paired, the factor by which each pair raises them, and a bound on all that."""

    moved: float
    log_gain: float
    unpaired: float
    weights: np.ndarray
    hope: float


class _Balance:
    """Weighs the `pairs` that may be one cell."""

    def __init__(
        self,
        old: Sequence[Fingerprint],
        new: Sequence[Fingerprint],
        across: Differences,
        within: Sequence[Differences],
        n_wires: int,
        noise_ratio: float,
    ) -> None:
        possible = across.course < _MOST_COURSE
        self.pairs = pairs = Differences(*(column[possible] for column in across))
        self._shape, self._freedom = (len(old), len(new)), min(n_wires - 1, _SPREAD_FREEDOM)
        self._n_near = (np.bincount(across.first)[pairs.first] + np.bincount(across.second)[pairs.second]) / 2
        self._other_course = _among(np.concatenate([own.course for own in within]), _OTHER_COURSE)
        self._other_spread = _among(np.concatenate([own.spread for own in within]), _OTHER_SPREAD)
        self._log_gains = np.r_[math.log(noise_ratio), 0.0, _ODD_GAINS]
        self._gain_odds = np.log([(1 - _ODD_GAIN) / 2] * 2 + [_ODD_GAIN / len(_ODD_GAINS)] * len(_ODD_GAINS))
        first, second = (
            np.array([(cell.accuracy, cell.firing_hz, cell.moved) for cell in cells])[rows].T
            for cells, rows in ((old, pairs.first), (new, pairs.second))
        )
        self._since, self._poor = first[2], np.maximum(first[0], second[0]) < _LEAST_ACCURACY
        self._by_rate = np.nan_to_num(_evidence(np.log(first[1] / second[1]), np.array(_OWN_RATE), _OTHER_RATE, 1))
        self._prior = np.log(np.maximum([first[0], second[0]], _LEAST_ACCURACY).prod(axis=0) / self._n_near)
        self._prior += math.log(_RETURNING) * (self._since > 0)

    def happenings(self, moved: float, reshaped: float) -> Iterator[_Happening]:
        """With this much change, the likeliest gains for each share of staying cells."""
        pairs, (n_old, n_new) = self.pairs, self._shape
        # Distant cells hardly change when the electrode moves, so poor units are no reference units of how far it did.
        in_size, in_course = np.where(self._poor, _MOVED[-2], moved), np.where(self._poor, _RESHAPED[-2], reshaped)
        in_size = np.sqrt(in_size**2 + (_BLUR * pairs.blur) ** 2 + self._since**2)
        in_course = np.sqrt(in_course**2 + (_BLUR * pairs.blur) ** 2 + (self._since / 2) ** 2)
        alike = self._by_rate + _evidence(pairs.course, in_course, self._other_course, _COURSE_FREEDOM)
        alike = alike + _evidence(pairs.size - self._log_gains[:, None], in_size, _OTHER_SIZE, 1)  # (gains, pairs)
        as_new = np.full((len(alike), n_new), 1 - _LOOKALIKES)
        np.add.at(as_new.T, pairs.second, (_LOOKALIKES * np.exp(alike) / self._n_near).T)
        logs = self._prior + alike - np.log(as_new)[:, pairs.second]
        logs += _evidence(pairs.spread, in_size, self._other_spread, self._freedom, _SPREAD_TAILS)
        totals = np.add.reduceat(np.exp(logs), np.flatnonzero(np.diff(pairs.first, prepend=-1)), axis=1)
        for staying, chance in _STAYING.items():
            odds = staying / (1 - staying) ** 2  # a pair saves both a loss and a newcomer
            unpaired = self._gain_odds + np.log(as_new).sum(axis=1)
            unpaired += math.log(chance) + (n_old + n_new) * math.log(1 - staying) + staying * n_new
            hopes = unpaired + np.log1p(odds * totals).sum(axis=1)
            for k in np.argsort(-hopes)[:_GAINS]:
                yield _Happening(moved, self._log_gains[k], unpaired[k], logs[k] + math.log(odds), hopes[k])


class _Pairing(NamedTuple):
    """The best pairs, how `sure` each is, and the log of the summed weights of this pairing and those next to it."""

    first: np.ndarray
    second: np.ndarray
    sure: np.ndarray
    evidence: float


def _paired(shape: tuple[int, int], pairs: Differences, log_weights: np.ndarray) -> _Pairing:
    from scipy.optimize import linear_sum_assignment

    logs = np.full(shape, -np.inf)
    logs[pairs.first, pairs.second] = log_weights
    first, second = linear_sum_assignment(np.maximum(logs, 0), maximize=True)
    first, second = first[logs[first, second] > 0], second[logs[first, second] > 0]
    weights = np.exp(logs)
    own, crossed = weights[first, second], weights[np.ix_(first, second)] * ~np.eye(len(first), dtype=bool)
    free_new = np.delete(weights[first], second, axis=1).sum(axis=1)
    free_old = np.delete(weights[:, second], first, axis=0).sum(axis=0)
    # Instead, both may be alone or take free cells; or one takes another pair's cell, whose partner takes what it can.
    alone = (1 + free_new) * (1 + free_old) / own
    taking = crossed * (crossed.T + np.outer(1 + free_old, 1 + free_new)) / np.outer(own, own)
    swapped = crossed * crossed.T / np.outer(own, own)
    others = (taking + taking.T - swapped).sum(axis=1)
    evidence = np.log(own).sum() + np.log1p(alone + others / 2).sum()
    return _Pairing(first, second, 1 / (1 + alone + others), float(evidence))
