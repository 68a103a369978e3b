"""What a user is told of spikes that reached the end of the converter's range."""

import numpy as np

from spikekit.core.spikes import Group
from spikekit.core.words import counted

_WORTH_NAMING, _MOST_NAMED = 0.01, 8  # a share of a unit's spikes, and a number of units


def notes_with_clipping(group: Group) -> tuple[str, ...]:
    """The group's notes, and the share of each unit's spikes that clip. That is not stored: edits change the units."""
    spikes = group.spikes
    if not spikes.clipped.any():
        return group.notes
    counts = np.bincount(spikes.clusters + 1)[1:]
    shares = np.bincount(spikes.clusters + 1, spikes.clipped)[1:] / np.maximum(counts, 1)
    units = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= _WORTH_NAMING)].tolist()
    named = [f"{shares[unit]:.0%} of unit {unit}" for unit in units[:_MOST_NAMED]]
    if len(units) > _MOST_NAMED:
        named.append(f"and less of {counted(len(units) - _MOST_NAMED, 'more unit')}")
    return (
        *group.notes,
        f"{counted(int(spikes.clipped.sum()), 'spike')} clipped at the end of the converter's range"
        f"{': ' * bool(named)}{', '.join(named)}. Their peaks are estimates: record with a wider range if you can.",
    )
