"""A unit that holds two cells: two components in its features, which are not one cell's."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.quality.flags import Flag
from spikekit.quality.partners import kinship
from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.merging.overlap import deltas
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, difference, likeness

_OTHER_HOME = 0.2  # the share by which one waveform differs if a probe keeps it on other sites


class Division(NamedTuple):
    """For each of a unit's spikes whether it lies in the smaller component, and the spikes of each."""

    chosen: np.ndarray
    halves: tuple[Profile, Profile]


def two_shapes(profile: Profile) -> Division | None:
    """A unit's two components; None if one explains its spikes as well."""
    chosen = two_components(profile.spikes.features_at(profile.rows, profile.home))
    if chosen is None:
        return None
    a, b = profile.part(chosen), profile.part(~chosen)
    if a.home != b.home and (not (len(a.kept) and len(b.kept)) or difference(a, b, likeness(a, b)) < _OTHER_HOME):
        return None
    return Division(chosen, (a, b))


def as_two_cells(division: Division | None, place: Neighbourhood, references: Sequence[Profile]) -> Iterator[Flag]:
    """The flag on a unit with two components, as far as they are not one cell's."""
    if division is not None:
        a, b = division.halves
        one_cell = max((f.probability for f in kinship(a, b, place, references) if f.remedy == "merge"), default=0.0)
        reason = f"holds two shapes, {8**0.5 * deltas(a, [b], place)[0]:.0f} SD apart"
        yield Flag(a.unit, "split", 1 - one_cell, reason, false=min(len(a), len(b)))
