"""A sorting as the objects of Neo and SpikeInterface."""

from dataclasses import asdict
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.contents import Contents
from spikekit.core.criteria import column
from spikekit.core.errors import SpikekitError
from spikekit.core.unit import Unit


def to_neo(sorting: Contents) -> Any:
    import neo
    import quantities as pq

    stated = sorting.source.start_date
    block = neo.Block(name="spikekit", rec_datetime=datetime.fromisoformat(stated) if stated else None)
    block.segments.extend([neo.Segment(index=i, file=segment.file) for i, segment in enumerate(sorting.segments)])
    for unit in sorting.units:
        group, figures = neo.Group(name=f"unit {unit.unit}"), _figures(sorting, unit)
        parts = _by_segment(sorting, unit, segment_edges(sorting.segments))
        for samples, segment, home in zip(parts, sorting.segments, block.segments, strict=True):
            train = neo.SpikeTrain(
                segment.t_start_s + samples / segment.rate_hz,
                units="s",
                t_start=segment.t_start_s,
                t_stop=segment.t_start_s + segment.n_samples / segment.rate_hz,
                sampling_rate=segment.rate_hz * pq.Hz,
                name=group.name,
                **figures,
            )
            home.spiketrains.append(train)
            group.add(train)
        block.groups.append(group)
    return block


def to_spikeinterface(sorting: Contents) -> Any:
    try:
        from spikeinterface.core import NumpySorting
    except ImportError:
        raise SpikekitError("SpikeInterface is not installed: run pip install spikeinterface.") from None

    # A sorting fits its SpikeInterface recording only with that one's segments and rate, whatever its stamps say.
    lengths = sorting.source.object_lengths
    edges = np.cumsum([0, *lengths]) if lengths else segment_edges(sorting.segments)
    trains = {unit.unit: _by_segment(sorting, unit, edges) for unit in sorting.units}
    segments = [{unit: parts[i] for unit, parts in trains.items()} for i in range(len(edges) - 1)]
    converted = NumpySorting.from_unit_dict(segments, sorting.source.object_rate_hz or sorting.rate_hz)
    rows = [_figures(sorting, unit) for unit in sorting.units]
    for name in rows[0] if rows else ():
        converted.set_property(name, np.array([row[name] for row in rows]))
    return converted


def _by_segment(sorting: Contents, unit: Unit, edges: np.ndarray) -> list[np.ndarray]:
    """A unit's spikes in each segment, as samples from its start."""
    spikes = sorting.groups[unit.group].spikes
    times = spikes.times[spikes.clusters == unit.unit]
    return [times[a:b] - edge for (a, b), edge in zip(pairwise(np.searchsorted(times, edges)), edges, strict=False)]


def _figures(sorting: Contents, unit: Unit) -> dict[str, Any]:
    return (
        asdict(unit) | {"group_name": sorting.groups[unit.group].name} | column(unit, sorting.options.get("criteria"))
    )
