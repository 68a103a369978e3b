"""Steps 4 to 9 for one region, and for every region in turn until each cloud has one mode."""

from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import PairDecision
from spikekit.sorting.pair import record_decision
from spikekit.sorting.patent.regions import Plane, principal_plane, project
from spikekit.sorting.patent.search import Bank, Optimum
from spikekit.sorting.patent.shapes import even_cut, first_densities, peak_rows
from spikekit.sorting.valley import Valley, find_valley

MIN_SPIKES = 10
"""Fewer spikes than this cannot show two modes."""
_ROUNDS = 3


class Split(NamedTuple):
    """The best coefficient of a region, its (spikes,) values, and the valley between their modes, if any."""

    optimum: Optimum
    values: np.ndarray
    valley: Valley | None

    @property
    def sides(self) -> np.ndarray:
        return self.values > (self.valley.cut if self.valley else even_cut(self.values))


class Cut(NamedTuple):
    """Spikes of `cloud` whose product with `weights` is above `level` form the next new cloud."""

    cloud: int
    weights: np.ndarray
    level: float
    by_wavelet: bool


class Examined(NamedTuple):
    """A decision, and the rows of the spikes on each of its sides."""

    decision: PairDecision
    rows: tuple[np.ndarray, np.ndarray]


def split_region(waveforms: np.ndarray, surroundings: np.ndarray, plane: Plane, bank: Bank, shapes: str) -> Split:
    """Take typical shapes from the peaks of a density, search, and look for a valley in the best coefficient.

    Overlapping peaks give blurred shapes. The coefficient's own density has sharper ones, so the search is repeated.
    Where slow noise fills the components, they have no two peaks at all: the widest coefficient is tried too.
    """
    splits = []
    for values in [*first_densities(waveforms, plane, shapes), bank.widest(surroundings)]:
        valley = find_valley(values)
        for _ in range(_ROUNDS):
            optimum = bank.search(*(surroundings[rows].mean(axis=0) for rows in peak_rows(values, valley)))
            values = project(surroundings, optimum.weights)
            valley = find_valley(values)
        splits.append(Split(optimum, values, valley))
    return max(splits, key=lambda s: (s.valley.significance if s.valley else 0, s.optimum.delta))


def describe(split: Split, plane: Plane) -> PairDecision:
    """The record of a split, with its bound."""
    return record_decision(
        split.values,
        split.sides,
        split.valley.cut if split.valley else None,
        coefficients=[split.optimum.coefficient],
        delta=split.optimum.delta,
        surface=split.optimum.surface,
        scales_ms=split.optimum.scales_ms,
        positions_ms=split.optimum.positions_ms,
        scores=plane.scores,
        cutoffs_hz=split.optimum.cutoffs_hz,
        cutoff_hz=split.optimum.cutoff_hz,
        lowpass=split.optimum.lowpass,
        units=(0, 1 if split.valley else 0),
    )


def learn_cuts(
    waveforms: np.ndarray, surroundings: np.ndarray, bank: Bank, shapes: str
) -> tuple[list[Cut], list[Examined]]:
    """The cuts that part the spikes into clouds of one mode, in the order in which they apply, and the decisions."""
    cuts: list[Cut] = []
    examined = []
    clouds, cloud = np.zeros(len(waveforms), np.int32), 0
    while cloud <= len(cuts):
        rows = np.flatnonzero(clouds == cloud)
        if len(rows) < MIN_SPIKES:
            cloud += 1
            continue
        plane = principal_plane(waveforms[rows])
        split = split_region(waveforms[rows], surroundings[rows], plane, bank, shapes)
        if plane.valley and _components_decide(plane, split):
            sides = plane.sides
            cuts.append(Cut(cloud, plane.weights, plane.valley.cut, by_wavelet=False))
        else:
            sides = split.sides
            examined.append(Examined(describe(split, plane), (rows[~sides], rows[sides])))
            if split.valley is None:
                cloud += 1
                continue
            cuts.append(Cut(cloud, split.optimum.weights, split.valley.cut, by_wavelet=True))
        clouds[rows[sides]] = len(cuts)
    return cuts, examined


def _components_decide(plane: Plane, split: Split) -> bool:
    """Whether the components separate what the wavelet cannot. Where the two agree, the wavelet's cut has a bound."""
    if plane.valley is None or split.valley is None:
        return plane.valley is not None
    agree = not 0.005 < np.mean(plane.sides == split.sides) < 0.995
    return not agree and (plane.has_gap or 2 * plane.valley.floor < split.valley.floor)


def apply_cuts(waveforms: np.ndarray, surroundings: np.ndarray, cuts: list[Cut]) -> np.ndarray:
    """The cloud of each spike, int32."""
    clouds = np.zeros(len(waveforms), np.int32)
    for new, cut in enumerate(cuts, 1):
        rows = np.flatnonzero(clouds == cut.cloud)
        windows = surroundings if cut.by_wavelet else waveforms
        clouds[rows[project(windows[rows], cut.weights) > cut.level]] = new
    return clouds
