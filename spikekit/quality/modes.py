"""A unit that holds two cells: two modes in its features, which are not one cell's two states."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.quality.flags import Flag, ramp
from spikekit.quality.partners import kinship
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, difference, likeness

_AXES = 3
_FEWEST = 10  # in the smaller mode, of the sample
_APART_SD = (3.4, 4.4)  # one Gaussian cut in two gives 2.7, and a flat density 3.5
_VALLEY = (0.7, 0.4)  # the density between the modes, as a share of that of the lower one
_SLIPPED = 0.3  # waveforms that differ by under this share of what their features do were only aligned differently
_SLIPPED_FAR = 0.4  # that puts the features at least this share of their size apart
_OTHER_HOME = 0.2  # the share by which one waveform differs if it is kept on other sites
_LOOSEST = 3.0  # a mode that is this much wider than the other is no cell, but a scatter of collisions


class Modes(NamedTuple):
    """`features @ axis > cut` is the smaller mode. `clarity` runs from 0 to 1."""

    axis: np.ndarray
    cut: float
    apart_sd: float
    clarity: float


class Division(NamedTuple):
    """A unit's modes, for each of its spikes whether it lies in the smaller, and the spikes of each."""

    modes: Modes
    chosen: np.ndarray
    halves: tuple[Profile, Profile]


def find_modes(features: np.ndarray) -> Modes | None:
    """The clearest division of (n, k) features in two, if there is one."""
    x = features.astype(float)
    if len(x) < 3 * _FEWEST or not x.shape[1]:
        return None
    centred = x - x.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(x))
    # Few spikes in many dimensions can be divided at will, so only axes that stand out of the noise are used.
    wide = variances > (1 + math.sqrt(x.shape[1] / len(x))) ** 2
    axes, variances = axes[:, wide][:, ::-1][:, : len(x) // _FEWEST], variances[wide][::-1][: len(x) // _FEWEST]
    scores, best = centred @ axes, None
    for start in range(min(_AXES, len(variances))):
        weights = np.eye(len(variances))[start]
        for _ in range(2):  # Fisher's axis for that cut, which on principal axes needs no inverse
            above = scores @ weights > _best_cut(scores @ weights)
            if not above.any():
                break
            weights = scores[above].mean(axis=0) / variances
        found = _measured(x, axes @ weights / max(np.linalg.norm(weights), 1e-30))
        if found and (best is None or (found.clarity, found.apart_sd) > (best.clarity, best.apart_sd)):
            best = found
    return best


def _best_cut(values: np.ndarray) -> float:
    """The cut that makes two Gaussians of one width likeliest. Unlike k-means, it does not favour equal halves."""
    ordered, n = np.sort(values - values.mean()), len(values)
    below = np.arange(_FEWEST, n - _FEWEST + 1)
    between = np.cumsum(ordered)[below - 1] ** 2 * n / (below * (n - below))
    share = below / n
    cost = np.log(np.maximum(ordered @ ordered - between, 1e-30)) / 2 - share * np.log(share)
    at = below[np.argmin(cost - (1 - share) * np.log(1 - share))]
    return float(ordered[at - 1] + ordered[at]) / 2 + float(values.mean())


def _measured(x: np.ndarray, axis: np.ndarray) -> Modes | None:
    values = x @ axis
    cut = _best_cut(values)
    if np.mean(values > cut) > 0.5:
        axis, values, cut = -axis, -values, -cut
    above = values > cut
    if np.count_nonzero(above) < _FEWEST:
        return None
    ordered = np.sort(values)
    sides = np.split(ordered, [len(values) - np.count_nonzero(above)])
    centres = [side[len(side) // 2] for side in sides]
    widths = [max((side[len(side) * 3 // 4] - side[len(side) // 4]) / 1.35, 1.0) for side in sides]
    apart_sd = float(2 * (centres[1] - centres[0]) / sum(widths))
    if apart_sd <= _APART_SD[0]:
        return None
    radii = [np.median(np.linalg.norm(x[side] - x[side].mean(axis=0), axis=1)) for side in (~above, above)]
    if radii[1] > _LOOSEST * radii[0] and radii[1] > (centres[1] - centres[0]) / 3:
        return None
    places = np.linspace(centres[0], centres[1], 13)
    reach = (centres[1] - centres[0]) / 8
    counts = np.searchsorted(ordered, places + reach) - np.searchsorted(ordered, places - reach)
    lowest = int(counts[1:-1].argmin()) + 1
    valley = (counts[lowest] + 2 * math.sqrt(counts[lowest] + 1)) / max(
        min(counts[:lowest].max(), counts[lowest:].max()), 1
    )
    clarity = ramp(apart_sd, *_APART_SD) * ramp(valley, *_VALLEY)
    return Modes(axis, cut, apart_sd, clarity) if clarity else None


def two_shapes(profile: Profile) -> Division | None:
    """A unit's two modes; None if its waveforms have one shape."""
    modes = find_modes(profile.features)
    if modes is None:
        return None
    chosen = profile.spikes.features_at(profile.rows, profile.home) @ modes.axis > modes.cut
    halves = profile.part(chosen), profile.part(~chosen)
    return None if _one_waveform(*halves) else Division(modes, chosen, halves)


def as_two_cells(division: Division | None, place: Neighbourhood, references: Sequence[Profile]) -> Iterator[Flag]:
    """The flag on a unit with two modes, unless bursts or movement make them of one cell."""
    if division is None:
        return
    modes, _, halves = division
    one_cell = max((d.probability for d in kinship(*halves, place, references) if d.remedy == "merge"), default=0.0)
    reason = f"holds two shapes, {modes.apart_sd:.0f} SD apart"
    yield Flag(halves[0].unit, "split", modes.clarity * (1 - one_cell), reason, false=min(map(len, halves)))


def _one_waveform(a: Profile, b: Profile) -> bool:
    """Whether two modes are one waveform, aligned on different phases or seen from different homes of a probe."""
    if min(len(a.kept), len(b.kept)) < _FEWEST // 2:
        return a.home != b.home  # two cells that were merged would each have brought their waveforms
    waveforms = difference(a, b, likeness(a, b))
    if a.home != b.home:
        return waveforms < _OTHER_HOME
    features = math.sqrt(2 * np.sum((a.cloud.mean - b.cloud.mean) ** 2) / (a.size_sd**2 + b.size_sd**2))
    return waveforms < _SLIPPED * features and features > _SLIPPED_FAR
