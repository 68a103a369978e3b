"""Which units come again: sort the recording without its last fifth, and compare on the spikes that both sorts have."""

from dataclasses import dataclass, replace
from math import nan
from typing import Any

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.snippets import Snippets
from spikekit.core.spikes import Group
from spikekit.core.unit import Label
from spikekit.run import sort
from spikekit.run.times import span_of
from spikekit.scoring.comparison import compare
from spikekit.scoring.sources import Side

KEPT_SHARE = 0.8
AGAIN = 0.8  # the agreement from which two units count as the same, as in the summary of a score
MIN_SPIKES = 10  # with fewer, one spike moves the agreement by over 0.1
_WINDOW_MS = 0.4
_EDGE_S = 0.02  # a sort finds no spikes at the very end of its range


@dataclass(frozen=True, kw_only=True)
class OwnUnit:
    """A unit of the recording, and its `agreement` with its closest unit in a sort without the last fifth.

    The agreement is the spikes that both units have over those that either has, before that fifth. The unit has
    `n_compared` of its `n_spikes` there. With fewer than 10, or if the other sort failed, the agreement is NaN.
    """

    unit: int
    group: str
    label: Label
    predicted_accuracy: float
    n_spikes: int
    n_compared: int
    agreement: float


def sort_shortened(data: Recording | Snippets, options: dict[str, Any]) -> tuple[Sorting, list[int]]:
    """The sort without the last fifth, and for each of its groups the sample or row before which it can be compared."""
    if isinstance(data, Snippets) and not data.segments:
        groups = [replace(g, waveforms_uv=g.waveforms_uv[: int(KEPT_SHARE * len(g.waveforms_uv))]) for g in data.groups]
        shortened = sort(replace(data, groups=tuple(groups)), **options)
        return shortened, [len(group.spikes.times) for group in shortened.groups]
    assert data.rate_hz
    n_samples = int(segment_edges(data.segments)[-1])
    start, stop = span_of(n_samples, data.rate_hz, options.get("start_s"), options.get("stop_s"))
    end = start + int(KEPT_SHARE * (stop - start))
    options = options | {"stop_s": end / data.rate_hz}
    shortened = sort(data, **options)
    return shortened, [end - round(_EDGE_S * data.rate_hz)] * len(shortened.groups)


def agreements(sorting: Sorting, other: Sorting, ends: list[int]) -> tuple[OwnUnit, ...]:
    """Each unit of one sort against the other, which has the same groups."""
    rate_hz, window_ms = sorting.rate_hz or 1.0, 0.0 if sorting.precut else _WINDOW_MS

    def side(group: Group, end: int) -> Side:
        kept = group.spikes.times < end
        return Side(group.name, group.spikes.times[kept], group.spikes.clusters[kept], "samples", rate_hz)

    tallies = {
        unit.unit: unit.spikes
        for own, theirs, end in zip(sorting.groups, other.groups, ends, strict=True)
        for unit in compare(side(theirs, end), side(own, end), window_ms, False, [], closest=True).units
    }
    units = []
    for row in sorting.units:
        n_compared = tallies[row.unit].n_true if row.unit in tallies else 0
        known = n_compared >= MIN_SPIKES and not other.groups[row.group].error
        units.append(
            OwnUnit(
                unit=row.unit,
                group=sorting.groups[row.group].name,
                label=row.label,
                predicted_accuracy=row.predicted_accuracy,
                n_spikes=row.n_spikes,
                n_compared=n_compared,
                agreement=tallies[row.unit].accuracy if known else nan,
            )
        )
    return tuple(units)
