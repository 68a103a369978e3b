"""Feeding a `LiveSorter`, and scoring spikes under ids that were fixed beforehand."""

from itertools import cycle

import numpy as np
from scenes import n_near, times_of

import spikekit


def ids_of(sorting, trains):
    """For each true train, the unit that has most of it."""
    return [max(sorting.unit_ids, key=lambda unit: n_near(true, times_of(sorting, unit))) for true in trains]


def under_ids(samples, units, trains, ids):
    """For each true train, hits / (hits + misses + false spikes) of the unit with its id."""
    hits = np.array([n_near(true, samples[units == unit]) for true, unit in zip(trains, ids, strict=True)])
    return hits / (np.array([len(true) + np.sum(units == unit) for true, unit in zip(trains, ids, strict=True)]) - hits)


def spikes_of(sorting):
    return sorting.spike_times, sorting.spike_clusters


def fed(result, traces, lengths=(30,)):
    """Samples, units, and how many samples had been fed when each came out, with blocks of these lengths in turn."""
    live, at, rows = spikekit.LiveSorter(result), 0, []
    for length in cycle(lengths):
        samples, units = live.feed(traces[at : at + length]) if at < len(traces) else live.flush()
        rows.append(np.stack([samples, units, np.full(len(units), min(at + length, len(traces)))]))
        if at >= len(traces):
            return np.hstack(rows)
        at += length
