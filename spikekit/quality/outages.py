"""What a unit loses while a wire is out. Its spikes are filled in for that time, so its features do not show it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from spikekit.core.spikes import Group, Outage
from spikekit.quality.flags import Flag
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile
from spikekit.sorting.bound import error_bound

_MATTERS = 0.02  # the share of a unit's energy on a wire from which it is missed
_ONLY_THEN, _SOUND = 0.95, 0.2  # a share of the spikes, and the sound time for each second out that makes it odd
_FAINT_SD = 8.0  # what is left of a smaller spike mingles with those of distant cells
_FAINT_ERRORS = 0.25  # the share of errors that this adds for a spike at the threshold


def while_out(profile: Profile, place: Neighbourhood, group: Group) -> Iterator[Flag]:
    """The flag on a unit that the other wires cannot find, or cannot tell from its neighbours."""
    if not group.outages or not place.rate_hz or not profile.energy > 0 < group.duration_s:
        return
    weights = 1 / np.maximum(place.spikes.noise_uv, 1e-30)
    energies = (profile.norms_uv * weights) ** 2
    outages = [outage for outage in group.outages if energies[outage.channel] > _MATTERS * energies.sum()]
    samples, counts = _by_wires(outages, profile.times)
    sound = max(group.duration_s * place.rate_hz - samples.total(), place.rate_hz)
    usual = (len(profile) - counts.total()) / sound  # spikes in each sample
    missed = false = 0.0
    for wires, length in samples.items():
        left = np.ones(len(weights), bool)
        left[list(wires)] = False
        size_sd = profile.size_sd * math.sqrt(energies[left].sum() / energies.sum())
        swapped = sum(_swapped(profile, other, place, weights, left) for other in place.near(profile.unit))
        own = max(usual * length, counts[wires])
        errors = own * min(swapped + _FAINT_ERRORS * _faintness(size_sd, place.spikes.threshold_norm), 1.0) / 2
        # A unit that fires less lacks spikes only if it may be lost, as any may where a trigger cut the spikes out.
        at_risk = size_sd < _FAINT_SD or swapped > _MATTERS or not place.spikes.threshold_norm
        short = max(usual * length - counts[wires], 0.0) * at_risk
        missed, false = missed + max(errors, short), false + min(errors, counts[wires])
    names = " or ".join(group.channel_names[wire] for wire in sorted({outage.channel for outage in outages}))
    if counts.total() > _ONLY_THEN * len(profile) and sound > _SOUND * samples.total():
        reason = f"is seen only while wire {names} is out, and may be a part of another unit"
        yield Flag(profile.unit, "none", 0.5, reason, missed=len(profile))
    if missed + false:
        yield Flag(profile.unit, "none", 1.0, f"is hard to find while wire {names} is out", missed=missed, false=false)


def _by_wires(outages: Sequence[Outage], times: np.ndarray) -> tuple[Counter[frozenset[int]], Counter[frozenset[int]]]:
    """For each set of wires that are out together, for how many samples, and how many of the times fall in them."""
    edges = sorted((at, opens, o.channel) for o in outages for at, opens in ((o.start, True), (o.stop, False)))
    samples: Counter[frozenset[int]] = Counter()
    counts: Counter[frozenset[int]] = Counter()
    wires: frozenset[int] = frozenset()
    for (start, _, wire), (stop, _, _) in pairwise(edges):
        if (wires := wires ^ {wire}) and stop > start:
            samples[wires] += stop - start
            counts[wires] += int(np.diff(np.searchsorted(times, [start, stop]))[0])
    return samples, counts


def _swapped(profile: Profile, other: Profile, place: Neighbourhood, weights: np.ndarray, left: np.ndarray) -> float:
    """The errors between two units on the wires that are left, for each spike of the first."""
    apart = np.sum(((profile.template - other.template) * weights[:, None]) ** 2, axis=1)
    apart = np.maximum(apart - profile.template.shape[1] * sum(1 / max(len(p.kept), 1) for p in (profile, other)), 0)
    gap = other.mean @ place.turn(other.home, profile.home) - profile.mean
    if not apart.sum() > 0 < (distance := float(np.linalg.norm(gap))):
        return 0.0
    spread = math.sqrt(max(gap @ profile.covariance @ gap / distance**2, 1.0))
    deltas = distance * np.sqrt([apart[left].sum() / apart.sum(), 1.0]) / (math.sqrt(2) * (1 + spread))
    without, with_all = np.asarray(error_bound(deltas, len(profile) / len(other)))
    return float(without - with_all) * (1 + len(other) / len(profile))


def _faintness(size_sd: float, floor_sd: float) -> float:
    """From 0 for a clear spike to 1 for one at the threshold, and more below it."""
    return max((_FAINT_SD - size_sd) / max(_FAINT_SD - floor_sd, 1.0), 0.0) ** 2
