"""A unit's accuracy, hits / (hits + misses + false spikes), predicted without ground truth."""

import itertools
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import Group
from spikekit.quality.flags import Flag
from spikekit.quality.metrics import REFRACTORY_MS
from spikekit.quality.threshold import missed_share
from spikekit.sorting.auto.merging.overlap import Swaps
from spikekit.sorting.auto.merging.profiles import DEAD_MS, Profile

SINGLE_ACCURACY = 0.9
"""The predicted accuracy from which a unit is labelled single."""

LOSES_SPIKES = "loses spikes at the threshold"

_NORMAL = NormalDist()
_PAIRED = 0.5  # as in scoring, less agreement than half counts as none
_SD_OF_COUNTS, _SD_OF_ERRORS = 0.02, 0.16  # a prediction's SD: the least, and its growth with the estimated errors
_WEIGHED = 5  # the costliest flags, of which every combination is weighed

# Shares of foreign spikes. Most sorted units are clean, so that one short interval alone condemns none.
_SHARES = np.geomspace(1e-4, 0.7, 60)
_PRIOR = _SHARES**-0.5


class Errors(NamedTuple):
    """The errors of any unit, as shares: swapped with neighbours; undetected; of other cells, by their intervals.

    Where the spikes came `precut`, the accuracy is that among the spikes of the file, and leaves out the `lost` ones.
    """

    swaps: Swaps
    lost: float
    foreign: float
    precut: bool

    def accuracy(self, missed: float = 0.0, false: float = 0.0) -> float:
        """With so many more misses and false spikes for each of the unit's own."""
        hits = 1 - max(self.swaps.false, self.foreign, false)  # all three also break the refractory period
        lost = 0.0 if self.precut else hits * self.lost / (1 - self.lost)
        return hits / (1 + max(self.swaps.missed, missed) + lost)


class Prediction(NamedTuple):
    """The predicted accuracy, in a few words what costs the most, and the unit that those words name, or -1."""

    accuracy: float
    cause: str
    partner: int


def errors_of(modes: Sequence[Profile], swaps: Swaps, group: Group, intervals_ms: np.ndarray | None) -> Errors:
    """Estimate the errors of a unit that is made of these modes. `intervals_ms` is None where there are no times."""
    n_spikes = sum(map(len, modes))
    foreign = 0.0 if intervals_ms is None else _contamination(intervals_ms, n_spikes, group.duration_s, swaps.false)
    return Errors(swaps, missed_share(modes, group.duration_s * (modes[0].rate_hz or 0)), foreign, group.spikes.precut)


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
        (errors.lost, LOSES_SPIKES, -1),
        (errors.foreign - errors.swaps.false, "breaks the refractory period", -1),
        (min(errors.swaps.false + errors.swaps.missed, 1.0), overlap, errors.swaps.nearest),
    ]
    # Two cells in one unit also break the refractory period, and a flag tells the user more.
    causes += [(2 * cost(flag, n_spikes), flag.reason, flag.partner) for flag in flags[:1]]
    return Prediction(float(expected), *max(causes, key=lambda cause: cause[0])[1:])


def _contamination(intervals_ms: np.ndarray, n_spikes: int, duration_s: float, known: float) -> float:
    """The expected share of foreign spikes, at least the `known` one, given the intervals that no cell can make."""
    if not duration_s > 0:
        return 0.0
    count = np.count_nonzero((intervals_ms >= DEAD_MS) & (intervals_ms < REFRACTORY_MS))
    if_random = n_spikes**2 * (REFRACTORY_MS - DEAD_MS) / 1000 / duration_s
    shares = known + (1 - known) * _SHARES
    expected = if_random * shares * (2 - shares)
    evidence = count * np.log(expected) - expected
    posterior = _PRIOR * np.exp(evidence - evidence.max())
    return float(posterior @ shares / posterior.sum())
