"""Number the units that were found."""

from dataclasses import replace

import numpy as np

from spikekit.core.spikes import Spikes


def by_size(spikes: Spikes) -> Spikes:
    """Units counted from 0 without gaps, the largest first. Decisions about units without spikes are dropped."""
    counts = np.bincount(spikes.clusters + 1)[1:]
    sizes = np.bincount(spikes.clusters + 1, spikes.amplitudes_uv)[1:] / np.maximum(counts, 1)
    order = [int(unit) for unit in np.argsort(-sizes, kind="stable") if counts[unit]]
    lookup = np.full(len(counts) + 1, -1, np.int32)
    lookup[order] = np.arange(len(order))
    pairs = tuple(
        replace(pair, units=(order.index(pair.units[0]), order.index(pair.units[1])))
        for pair in spikes.pairs
        if set(pair.units) <= set(order)
    )
    return replace(spikes, clusters=lookup[spikes.clusters], pairs=pairs)
