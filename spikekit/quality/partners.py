"""Whether two sets of spikes are one cell: the stages of a burst, or halves that share a refractory period."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spikekit.quality.correlogram import (
    FEWEST,
    GAP_MS,
    MOST_SPIKES,
    SURE_SD,
    Lags,
    lags,
    odds_from_gap,
    refractory_odds,
    scatter_ms,
)
from spikekit.quality.flags import Flag, from_odds, one_cell, ramp
from spikekit.quality.metrics import evenly
from spikekit.quality.turns import change_of, taking_turns
from spikekit.sorting.auto.merging.profiles import (
    BURST_MS,
    Likeness,
    Neighbourhood,
    Profile,
    difference,
    likeness,
    widening,
)

_ELSEWHERE = 0.6  # the cosine between two units' sizes on the wires, below which they are not one cell's spikes
_BURST_ASYMMETRY = 2.5  # a shared rhythm also makes one cell lead, but by less
_BURST_ALIKE, _BURST_PLACE = (0.7, 0.85), (0.93, 0.98)  # cosines of waveforms, and of sizes on the wires
_LOCKED_MS = 0.3  # lags that scatter less come from a synapse or from one waveform, and not from a burst
_BURST_WORDS = "is followed in bursts by unit {}, of like shape", "follows unit {} in bursts, with a like shape"
_TAIL_MS = 10.0
_DRIVEN, _TAIL = 0.3, (0.75, 0.9)  # the shares of spikes at one lag: in a cell that another drives, and in a tail
_RECOVERY_MS = (30.0, 100.0, 150.0)  # how long a cell's spikes may stay small after it has fired
_ONLY_AFTER = 0.85  # the share of such small spikes that come within that time
_ONE_WAY = 0.9  # of those with a spike on one side only, the share that have it before them
# Log odds that two trains at the same times are one cell. A burst changes a spike's width, but not where it lies.
_ODDS_BY_PLACE = ((0.9, 0.96, 0.99, 0.998), (-10, -4, -1, 1))
_ODDS_BY_WIDTH = ((0.6, 0.8, 0.9, 0.98), (-20, -7, -5, -4))
_PLACING_WIRES = 3  # on fewer, many cells lie in what seems the same place
_TIRED_BY_PLACE, _TIRED_BY_COURSE = ((0.985, 0.993, 0.997), (-7, -0.5, 1.5)), ((0.9, 0.945), (-6, 0))
_TIRED_BY_STRETCH, _TIRED_BY_COUNT = ((1.1, 1.3), (-6, 0)), ((0.35, 1.0, 2.0), (0, -3, -6))
_TWINS_BY_SHAPE = ((0.08, 0.2, 0.4), (3, -4, -30))
_TIRED_BY_SIZE = ((0.2, 0.35, 0.8, 1.0), (-6, 0, 0, -4))
_TIRED_BY_UNSTEADINESS = ((0.1, 0.18), (0, 3))  # a cell tires by degrees, whereas one of its own has one size at rest
_LEFT_SHARE, _LEFT_UNSTEADY, _LEFT_PLACE = 0.35, (0.15, 0.25), (0.93, 0.97)  # of spikes; of size; a cosine
_DISTORTED = (0.45, 0.3)  # the share by which two shapes differ: too much for an artefact to explain, and not
_BY_ARTEFACT = 0.7  # how likely one cell then is
_MOST_BY_ORDER, _LEAST_BY_GAP = 14.0, -5.0  # log odds: a rhythm also orders two cells, and strays fill a gap
_HOPELESS = -14.0  # log odds that no other sign can raise to matter
_PAUSE_MS, _PAUSED = 8.0, 0.25  # for so long after a complex spike, simple spikes keep under this share of their rate
_TONIC_MS, _TONIC, _SELDOM = 60.0, 0.7, 0.1  # those come within this for most of the time, and ten times as often


def kinship(a: Profile, b: Profile, place: Neighbourhood, references: Sequence[Profile]) -> Iterator[Flag]:
    """The flags that two sets of spikes cast on each other. `references` are clear units on the same wires."""
    if min(len(a), len(b)) < FEWEST:
        return
    large, small = sorted((a, b), key=lambda profile: -profile.size_sd)
    if a.norms_uv @ b.norms_uv < _ELSEWHERE * math.sqrt(a.energy * b.energy):
        yield from _as_a_tail(large, small, lags(small.times, large.times, place.rate_hz)) if place.rate_hz else ()
        return
    alike = likeness(large, small)
    options = [taking_turns(large, small, alike, place, references)]
    if place.rate_hz is not None:
        found = lags(small.times, large.times, place.rate_hz)
        sparse, dense = sorted((a, b), key=len)
        if pauses(sparse, dense, place.rate_hz):
            return
        gap_odds = odds_from_gap(found, place.dead_ms) if len(small) <= MOST_SPIKES else refractory_odds(a, b, place)
        options += [_in_bursts(large, small, alike, found, gap_odds), _sharing_a_gap(large, small, alike, gap_odds)]
        options += [_as_a_tail(large, small, found), _not_recovered(large, small, alike, found, gap_odds)]
        options.append(_left_over(large, small, alike))
    yield from max(options, key=lambda flags: sum(d.probability * (d.missed + d.false) for d in flags))


def on_an_artefact(evoked: Profile, other: Profile, place: Neighbourhood) -> list[Flag]:
    """A cell's answers to a stimulus ride on its artefact, and may so be parted from the cell's other spikes."""
    probability = _BY_ARTEFACT * ramp(change_of(evoked, other, place), *_DISTORTED)
    words = "may be unit {} when it answers a stimulus", "may be unit {} between its answers to a stimulus"
    return one_cell(evoked, other, probability, *words)


def _sharing_a_gap(a: Profile, b: Profile, alike: Likeness, gap_odds: float) -> list[Flag]:
    """Like shapes that never fire within each other's refractory period."""
    by_shape, tired = _by_shape(a, alike), _as_tired(a, b, alike)
    if max(by_shape, tired) + gap_odds < _HOPELESS:
        return []
    if len(a.channels) >= _PLACING_WIRES:
        twins = np.interp(difference(a, b, alike), *_TWINS_BY_SHAPE)
        twins += np.interp(min(len(a), len(b)) / max(len(a), len(b)), *_TIRED_BY_COUNT)
        if twins > max(by_shape, tired):
            return one_cell(a, b, from_odds(twins + gap_odds), "has the same waveform as unit {}")
    if tired > by_shape and gap_odds < -by_shape:
        words = "has a smaller and wider copy in unit {}", "is a smaller and wider copy of unit {}, as in a burst"
        return one_cell(a, b, from_odds(tired + gap_odds), *words)
    return one_cell(a, b, from_odds(by_shape + gap_odds), "shares a refractory period with unit {}, of like shape")


def _as_tired(large: Profile, small: Profile, alike: Likeness) -> float:
    """The log odds that `small` is the cell of `large` when it is tired: in the very same place, but wider."""
    if len(large.channels) < _PLACING_WIRES or alike.spread < _TIRED_BY_PLACE[0][0]:
        return -math.inf
    stretch, cosine = widening(large, small)
    odds = np.interp(alike.spread, *_TIRED_BY_PLACE) + np.interp(cosine, *_TIRED_BY_COURSE)
    odds += np.interp(stretch, *_TIRED_BY_STRETCH) + np.interp(len(small) / len(large), *_TIRED_BY_COUNT)
    odds += np.interp(small.unsteadiness - large.unsteadiness, *_TIRED_BY_UNSTEADINESS)
    return float(odds + np.interp(small.size_sd / max(large.size_sd, 1e-30), *_TIRED_BY_SIZE))


def _left_over(large: Profile, small: Profile, alike: Likeness) -> list[Flag]:
    """A few small spikes of all sizes near a larger cell are no whole cell, whether or not they are that one's."""
    if len(small) > _LEFT_SHARE * len(large):
        return []
    probability = ramp(small.unsteadiness - large.unsteadiness, *_LEFT_UNSTEADY) * ramp(alike.spread, *_LEFT_PLACE)
    reason = f"has no one size, and may be shrunken spikes of unit {large.unit}"
    return [Flag(small.unit, "none", probability, reason, large.unit, missed=len(large))]


def _by_shape(a: Profile, alike: Likeness) -> float:
    """The log odds that two shapes are one cell's while nothing moves. One wire does not show where a cell lies."""
    by_place = np.interp(alike.spread, *_ODDS_BY_PLACE) if len(a.channels) > 1 else -1.0
    return float(by_place + np.interp(alike.by_wire, *_ODDS_BY_WIDTH))


def pauses(sparse: Profile, dense: Profile, rate_hz: float) -> bool:
    """Whether rare spikes break into a steady train and silence it, as a Purkinje cell's complex spikes do."""
    if len(sparse) > _SELDOM * len(dense):
        return False
    steps_ms = np.diff(dense.times) * (1000 / rate_hz)
    if steps_ms[steps_ms < _TONIC_MS].sum() < _TONIC * steps_ms.sum():
        return False
    found = lags(sparse.times, dense.times, rate_hz)
    after, before = found.within(0, _PAUSE_MS)
    by_chance = len(found.since) * np.minimum(steps_ms, _PAUSE_MS).sum() / steps_ms.sum()
    late = np.median(found.since) > GAP_MS and scatter_ms(found.since) > 3 * _LOCKED_MS  # unlike a tail
    return bool(late and after > FEWEST and before < _PAUSED * min(after, by_chance))


def _not_recovered(large: Profile, small: Profile, alike: Likeness, found: Lags, gap_odds: float) -> list[Flag]:
    """Smaller spikes from the same place that never come after a rest, though rests do come after them."""
    prior = _by_shape(large, alike) + max(gap_odds, _LEAST_BY_GAP)
    if prior + _MOST_BY_ORDER < -SURE_SD or small.rate_hz is None or _locked_share(found) > _DRIVEN:
        return []
    steps_ms = np.r_[np.inf, np.diff(small.times) * (1000 / small.rate_hz), np.inf]
    rows = evenly(np.arange(len(small)), MOST_SPIKES)
    since, until = np.minimum(found.since, steps_ms[rows]), np.minimum(found.until, steps_ms[rows + 1])
    odds = -math.inf
    for within_ms in _RECOVERY_MS:
        follows, leads = since < within_ms, until < within_ms
        if follows.mean() >= _ONLY_AFTER:
            counts = np.count_nonzero(follows & ~leads), np.count_nonzero(leads & ~follows)
            odds = max(odds, counts[0] * math.log(2 * _ONE_WAY) + counts[1] * math.log(2 - 2 * _ONE_WAY))
    return one_cell(large, small, from_odds(prior + min(odds, _MOST_BY_ORDER)), *_BURST_WORDS)


def _in_bursts(large: Profile, small: Profile, alike: Likeness, found: Lags, gap_odds: float) -> list[Flag]:
    """Smaller spikes of like shape that come soon after the larger, and not before them."""
    share, reach_ms = 0.0, 0.0
    for within_ms in (BURST_MS / 3, BURST_MS):  # a fast cell has always fired within the longer time
        after, before = found.within(GAP_MS, within_ms)
        if after > _BURST_ASYMMETRY * before and after - before > SURE_SD * math.sqrt(after + before):
            share, reach_ms = max((share, reach_ms), ((after - before) / (len(found.since) - before), within_ms))
    if not share:
        return []
    probability = ramp(alike.whole, *_BURST_ALIKE) * ramp(alike.spread, *_BURST_PLACE)
    if share < 0.75 and scatter_ms(found.since[found.since < reach_ms]) < _LOCKED_MS:
        probability *= ramp(alike.whole, 0.9, 1.0) / 2
    words = _BURST_WORDS
    if share > 0.75 or (share > 0.25 and gap_odds > 0):
        return one_cell(large, small, probability, *words)
    taken = share * len(small)
    return [
        Flag(large.unit, "none", probability, words[0].format(small.unit), small.unit, missed=taken),
        Flag(small.unit, "none", probability, words[1].format(large.unit), large.unit, false=taken),
    ]


def _as_a_tail(large: Profile, small: Profile, found: Lags) -> list[Flag]:
    """Events that hardly ever come but at one short lag from a larger spike are a part of its waveform."""
    reason = f"is a part of the waveform of unit {large.unit}"
    return [Flag(small.unit, "drop", ramp(_locked_share(found), *_TAIL), reason, large.unit, false=len(small))]


def _locked_share(found: Lags) -> float:
    """The share of spikes that come at one short lag from the other train's, if that is large."""
    share = 0.0
    for lags_ms in (found.since, np.where(found.since < found.until, found.since, -found.until)):
        if np.count_nonzero(close := np.abs(lags_ms) < _TAIL_MS) > _DRIVEN * len(close):
            share = max(share, float(np.mean(np.abs(lags_ms - np.median(lags_ms[close])) < _LOCKED_MS)))
    return share
