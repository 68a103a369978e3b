"""Units that a moving electrode leaves behind: a cell that fades below the threshold, or one caught on its way."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spikekit.quality.flags import FEWEST, SURE_SD, Flag, ramp
from spikekit.quality.metrics import evenly
from spikekit.quality.turns import change_of, change_undone
from spikekit.sorting.auto.merging.profiles import SAMPLE, Neighbourhood, Profile

_ABSENT = 0.1  # of the recording; a shorter silence costs little
_FLOOR_SD = 4.5  # about the smallest spike that matching finds
_FURTHEST_MARGIN = 1.5  # no movement shrinks a cell by this log factor and leaves the others in sight
_FADING = (0.2, 0.5)  # the others' change over the log factor by which a cell exceeds the threshold
_MOST_LIKELY = 0.7  # it may still have fallen silent
_PASSING = 0.3  # spikes on the way between two states are under this share of those in either
_OFF_THE_WAY = (0.4, 0.25)  # their distance from the straight line, as a share of its length

Moves = Callable[[], Sequence[tuple[Profile, Profile]]]
"""Gives the pairs of nearby units that are likely one cell in two states of the electrode."""


def fading(profile: Profile, place: Neighbourhood, references: Sequence[Profile], moves: Moves) -> Iterator[Flag]:
    """The flag on a small unit that is silent while the electrode lies elsewhere."""
    margin = _margin(profile)
    if place.rate_hz is None or len(profile.onsets) < FEWEST or not 0 < margin < _FURTHEST_MARGIN:
        return
    edges = np.r_[place.spikes.times[0], profile.onset_times, place.spikes.times[-1]]
    steps = np.diff(edges)
    silent = steps > np.median(steps) / math.log(2) * (math.log(len(steps)) + SURE_SD)

    def absent(times: np.ndarray) -> np.ndarray:
        return silent[np.minimum(np.searchsorted(edges[1:], times), len(steps) - 1)]

    clock = evenly(place.spikes.times, SAMPLE)  # by the other spikes, so that skipped stretches do not count
    share = float(absent(clock).mean())
    if not _ABSENT < share < 1:
        return
    changes = [_change(reference, absent(reference.rested[0])) for reference in references]
    changes = [change for change in changes if not math.isnan(change)]
    split = [change_of(a, b, place) for a, b in moves() if abs(absent(a.times).mean() - absent(b.times).mean()) > 0.5]
    undone = change_undone(clock[absent(clock)], clock[~absent(clock)], profile.wire, place)
    change = math.hypot(max(float(np.median(own or [0.0])) for own in (changes, split)), undone)
    probability = _MOST_LIKELY * ramp(change / margin, *_FADING)
    reason = "is silent while the other cells change, and may then be too small to find"
    yield Flag(profile.unit, "none", probability, reason, missed=len(profile) * share / (1 - share))


def _margin(profile: Profile) -> float:
    """The log factor by which a unit's spikes exceed the threshold."""
    thresholds_uv = profile.spikes.threshold_uv[profile.spikes.threshold_uv > 0]
    ratio = profile.size_sd / _FLOOR_SD
    if len(thresholds_uv):
        ratio = float(np.median(profile.spikes.amplitudes_uv[profile.sample]) / thresholds_uv.min())
    return math.log(max(ratio, 1.0))


def _change(reference: Profile, chosen: np.ndarray) -> float:
    """By what share of its size a unit differs between some of its rested spikes and the others; NaN with too few."""
    first, second = reference.rested[1][chosen], reference.rested[1][~chosen]
    if min(len(first), len(second)) < FEWEST:
        return math.nan
    error = np.sum(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    return math.sqrt(max(np.sum((first.mean(axis=0) - second.mean(axis=0)) ** 2) - error, 0)) / reference.size_sd


def on_the_way(profile: Profile, place: Neighbourhood, others: Sequence[Profile], moves: Moves) -> Iterator[Flag]:
    """The flag on a rare unit whose shape lies between two states of one cell."""
    common = [other for other in others if _PASSING * len(other) > len(profile)]
    if len(common) < 2:
        return
    ends = np.array([other.mean @ place.turn(other.home, profile.home) for other in common]) - profile.mean
    products = ends @ ends.T
    squares = np.diag(products)
    lengths = np.maximum(squares[:, None] + squares - 2 * products, 1e-30)
    off = np.sqrt(np.maximum(np.outer(squares, squares) - products**2, 0)) / lengths
    between = (products < np.minimum.outer(squares, squares)) & (off < _OFF_THE_WAY[0])
    for a, b in moves() if between.any() else ():
        if a in common and b in common and between[at := (common.index(a), common.index(b))]:
            reason = f"lies between units {a.unit} and {b.unit}, which take turns as the other cells change"
            yield Flag(profile.unit, "merge", ramp(off[at], *_OFF_THE_WAY), reason, a.unit, missed=len(a) + len(b))
