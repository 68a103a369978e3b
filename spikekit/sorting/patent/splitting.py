"""Steps 4 to 9 for one region, and for every region in turn until each cloud has one mode."""

from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import PairDecision
from spikekit.sorting.pair import record_decision
from spikekit.sorting.patent.realignment import Timing
from spikekit.sorting.patent.regions import Plane, principal_plane, project
from spikekit.sorting.patent.search import Bank, Optimum
from spikekit.sorting.patent.shapes import even_cut, first_densities, peak_rows
from spikekit.sorting.valley import Valley, find_valley

MIN_SPIKES = 10
"""Fewer spikes than this cannot show two modes."""
_ROUNDS = 3
_DEEP = 0.1  # a valley with a lower floor leaves under about 1 % of the spikes on the wrong side
_SHALLOW = 0.25  # a higher floor is no more than the dip between the first and the later spikes of bursts
_ONE_SHAPE = 0.995  # the cosine above which two means differ in size alone


class Region(NamedTuple):
    """The spikes of a cloud, lined up on their typical shape by `timing`, and their components against the noise."""

    timing: Timing
    waveforms: np.ndarray
    surroundings: np.ndarray
    white: Plane

    @classmethod
    def of(cls, waveforms: np.ndarray, surroundings: np.ndarray, plane: Plane, whitener: np.ndarray) -> "Region":
        # Clouds with a gap between them have no shape in common.
        timing = Timing.none(waveforms.shape[1:]) if plane.has_gap else Timing.learn(waveforms, whitener)
        waveforms, surroundings = (timing.line_up(waveforms, windows) for windows in (waveforms, surroundings))
        white = principal_plane(waveforms, whitener)
        if _may_be_bursts(waveforms, white.sides, white.valley):
            white = white._replace(valley=None)
        return cls(timing, waveforms, surroundings, white)


class Split(NamedTuple):
    """The best coefficient of a region, its (spikes,) values, the valley between their modes, if any, and the sides."""

    optimum: Optimum
    values: np.ndarray
    valley: Valley | None
    sides: np.ndarray


class Cut(NamedTuple):
    """Spikes of `cloud` whose product with `weights`, once `timing` has lined them up, is above `level` form the next
    new cloud."""

    cloud: int
    timing: Timing
    weights: np.ndarray
    level: float
    by_wavelet: bool


class Examined(NamedTuple):
    """A decision, and the rows of the spikes on each of its sides."""

    decision: PairDecision
    rows: tuple[np.ndarray, np.ndarray]


def split_region(region: Region, plane: Plane, bank: Bank, shapes: str) -> Split:
    """Take typical shapes from the peaks of a density, search, and look for a valley in the best coefficient.

    Several densities are tried, and the clearest valley wins. Without one, the first density stands: the largest Δ
    would be that of a cut through the noise.
    """
    densities = [*first_densities(region.waveforms, [region.white, plane], shapes), bank.widest(region.surroundings)]
    splits = [_split_from(values, region.surroundings, bank) for values in densities]
    splits = [s._replace(valley=None) if _may_be_bursts(region.waveforms, s.sides, s.valley) else s for s in splits]
    return max(splits, key=lambda split: split.valley.significance if split.valley else 0)


def _split_from(values: np.ndarray, surroundings: np.ndarray, bank: Bank) -> Split:
    """Overlapping peaks give blurred shapes. The coefficient's own density may have sharper ones, so search again."""
    valley = find_valley(values)
    for _ in range(_ROUNDS):
        peaks = peak_rows(values, valley)
        optimum = bank.search(*(surroundings[rows].mean(axis=0) for rows in peaks))
        lower_share = np.mean(values <= valley.cut) if valley else None
        values = project(surroundings, optimum.weights)
        valley = find_valley(values)
        if lower_share is not None and valley is None:
            # The peaks have run together in the coefficient, but their counts are known. Halves would lose them.
            rises = values[peaks[0]].mean() < values[peaks[1]].mean()
            return Split(optimum, values, None, values > np.quantile(values, lower_share if rises else 1 - lower_share))
    return Split(optimum, values, valley, values > (valley.cut if valley else even_cut(values)))


def _may_be_bursts(waveforms: np.ndarray, sides: np.ndarray, valley: Valley | None) -> bool:
    """Whether a valley is shallow and parts two sizes of one shape, as it does in a cell that shrinks in bursts."""
    if valley is None or valley.floor < _SHALLOW:
        return False
    first, second = (waveforms[side].mean(axis=0).ravel() for side in (sides, ~sides))
    return bool(first @ second > _ONE_SHAPE * np.linalg.norm(first) * np.linalg.norm(second))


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
    waveforms: np.ndarray, surroundings: np.ndarray, bank: Bank, whitener: np.ndarray, shapes: str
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
        region = Region.of(waveforms[rows], surroundings[rows], plane, whitener)
        split = split_region(region, plane, bank, shapes)
        blurred = split.valley is None or split.valley.floor > _DEEP
        by_white = region.white.valley and blurred and not plane.has_gap and _components_decide(region.white, split)
        if plane.valley and not by_white and _components_decide(plane, split):
            sides = plane.sides
            cuts.append(Cut(cloud, Timing.none(waveforms.shape[1:]), plane.weights, plane.valley.cut, by_wavelet=False))
        elif region.white.valley and by_white:
            sides = region.white.sides
            cuts.append(Cut(cloud, region.timing, region.white.weights, region.white.valley.cut, by_wavelet=False))
        else:
            sides = split.sides
            examined.append(Examined(describe(split, plane), (rows[~sides], rows[sides])))
            if split.valley is None:
                cloud += 1
                continue
            cuts.append(Cut(cloud, region.timing, split.optimum.weights, split.valley.cut, by_wavelet=True))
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
        windows = cut.timing.line_up(waveforms[rows], (surroundings if cut.by_wavelet else waveforms)[rows])
        clouds[rows[project(windows, cut.weights) > cut.level]] = new
    return clouds
