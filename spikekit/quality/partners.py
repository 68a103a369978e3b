"""Flags on two sets of spikes that may be one cell, or one waveform."""

from collections.abc import Sequence

import numpy as np

from spikekit.quality.flags import FEWEST, Flag, from_odds, merge_flags, ramp
from spikekit.quality.turns import change_of, taking_turns
from spikekit.sorting.auto.merging.correlogram import lags
from spikekit.sorting.auto.merging.odds import Evidence, comparable, one_cell
from spikekit.sorting.auto.merging.profiles import Likeness, Neighbourhood, Profile, likeness

_TAIL = (0.75, 0.9)  # the share of spikes at one lag from another's, if they are a part of its waveform
_DISTORTED = (0.45, 0.3)  # the share by which two shapes differ: too much for an artefact to explain, and not
_BY_ARTEFACT = 0.7  # how likely one cell then is
_LEFT_SHARE, _LEFT_UNSTEADY, _LEFT_PLACE = 0.35, (0.15, 0.25), (0.93, 0.97)  # of spikes; of size; a cosine
_TELLING = 2.0  # log odds from which a sign is named as the reason


def kinship(a: Profile, b: Profile, place: Neighbourhood, references: Sequence[Profile]) -> list[Flag]:
    """The flags that two sets of spikes cast on each other. `references` are clear units on the same wires."""
    if min(len(a), len(b)) < FEWEST:
        return []
    large, small = sorted((a, b), key=lambda profile: -profile.size_sd)
    alike = likeness(large, small)
    options = [taking_turns(large, small, alike, place, references), _left_over(large, small, alike)]
    if comparable(large, small, place):
        found = one_cell(large, small, place)
        options.append(merge_flags(large, small, from_odds(found.log_odds), *_reasons(found)))
    if place.rate_hz is not None:
        locked = ramp(lags(small.times_ms, large.times_ms).locked_share(), *_TAIL)
        reason = f"is a part of the waveform of unit {large.unit}"
        options.append([Flag(small.unit, "drop", locked, reason, large.unit, false=len(small))])
    return max(options, key=lambda flags: np.sum([f.probability * (f.missed + f.false) for f in flags]))


def _left_over(large: Profile, small: Profile, alike: Likeness) -> list[Flag]:
    """A few small spikes of all sizes near a larger cell are no whole cell, whether or not they are that one's."""
    if len(small) > _LEFT_SHARE * len(large):
        return []
    probability = ramp(small.unsteadiness - large.unsteadiness, *_LEFT_UNSTEADY) * ramp(alike.spread, *_LEFT_PLACE)
    reason = f"has no one size, and may be shrunken spikes of unit {large.unit}"
    return [Flag(small.unit, "none", probability, reason, large.unit, missed=len(large))]


def _reasons(found: Evidence) -> tuple[str, ...]:
    """The strongest sign of one cell, as said of the larger spikes and of the smaller."""
    if found.times.order > _TELLING:
        return "is followed in bursts by unit {}, of like shape", "follows unit {} in bursts, with a like shape"
    if found.widened > max(found.scatter, found.slipped):
        return "has a smaller and wider copy in unit {}", "is a smaller and wider copy of unit {}, as in a burst"
    if max(found.times) > _TELLING:
        shared = "a refractory period" if found.times.gap > found.times.bursts else "its bursts"
        return (f"shares {shared} with unit {{}}, of like shape",)
    return ("has nearly the same waveform as unit {}",)


def on_an_artefact(evoked: Profile, other: Profile, place: Neighbourhood) -> list[Flag]:
    """A cell's answers to a stimulus ride on its artefact, and may so be parted from the cell's other spikes."""
    probability = _BY_ARTEFACT * ramp(change_of(evoked, other, place), *_DISTORTED)
    words = "may be unit {} when it answers a stimulus", "may be unit {} between its answers to a stimulus"
    return merge_flags(evoked, other, probability, *words)
