"""Compares a sorting with a lab's cuts: finds each cut's group, file and lag, and leaves out what was not cut."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment, clock_restarts, segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting, load
from spikekit.core.words import counted, named
from spikekit.scoring.comparison import compare, near
from spikekit.scoring.cuts import Cut, read_cuts, was_reordered
from spikekit.scoring.metrics import Score, UnitScore
from spikekit.scoring.sources import Side, UnitId, open_side
from spikekit.scoring.timebase import on_one_clock

_MOST_LAG_MS = 1.5  # a stamp marks a threshold crossing or the start of a window, which lie this near the extremum
_LAG_SPIKES, _MOST_NOTES = 2000, 16
_LEAST_SHARED = 0.05  # of a cut's spikes, beyond chance, for it to be of this group at all
_MOSTLY_SHARED = 0.5  # the same for a group of another name: artefacts alone reach every electrode
_SURELY_SHARED = 0.9  # if the group of the same name has this much, no other is tried
_LEAST_CORE = 1 / 3  # of a cell's spikes, for a boundary round them to count as a cut of that cell
_LUMP = 0.9  # a unit with this share of its group's spikes has sorted nothing
_PARTIAL = (
    "The cut is taken as partial: agreement counts only the spikes that it gives to a unit. The found unit's other "
    "spikes are 'uncut', and overlap counts those against it."
)


@dataclass(frozen=True, eq=False)
class _Part:
    """A stretch of the sorting that one cut may cover: a group, or a group in one file. `rows` says whether its
    spikes are the rows of a spike file."""

    group: str
    side: Side
    rows: bool = False


def compare_cuts(
    source: Any, cuts: list[Cut], rate_hz: float | None, time_unit: str | None, window_ms: float, exhaustive: bool
) -> Score:
    parts = list(_parts(source, by_group=any(cut.electrode for cut in cuts)))
    spoken_for = {cut.electrode for cut in cuts} - {""}
    scores, placings, failures = [], [], []
    notes = [] if exhaustive else [_PARTIAL]
    for cut in cuts:
        try:
            free = [part for part in parts if part.group == cut.electrode or part.group not in spoken_for]
            found, true, note = _placed(cut, free, rate_hz, time_unit, window_ms)
        except SpikekitError as error:
            failures.append(str(error))
            continue
        score = _compared(found, true, window_ms, exhaustive)
        distinct = len({other.electrode for other in cuts}) == len(cuts)
        scores.append(_renamed(score, cut.electrode if distinct else cut.name) if len(cuts) > 1 else score)
        placings += [note]
    if not scores:
        raise SpikekitError(failures[0])
    for lines, fate in ((placings, "placed"), ([f"Left out: {failure}" for failure in failures], "left out")):
        more = len(lines) - _MOST_NOTES
        notes += lines[:_MOST_NOTES] + [f"... and {counted(more, 'more cut')} {fate}."] * (more > 0)
    units = tuple(unit for score in scores for unit in score.units)
    sizes = [sum(unit.spikes.n_true for unit in score.units) for score in scores]
    return Score(
        units=units,
        n_found_units=len(set().union(*(np.unique(part.side.labels).tolist() for part in parts)) - {-1}),
        detection_recall=float(np.average([score.detection_recall for score in scores], weights=sizes)),
        detection_precision=scores[0].detection_precision if len(scores) == 1 else nan,
        false_units=tuple(unit for score in scores for unit in score.false_units or ()) if exhaustive else None,
        split_units=tuple(unit for score in scores for unit in score.split_units),
        merged_units=tuple(unit for score in scores for unit in score.merged_units),
        notes=tuple(notes),
        comparison=True,
    )


def _parts(source: Any, by_group: bool) -> Iterator[_Part]:
    if isinstance(source, str | Path) and (
        Path(source).name == "sorting.json" or Path(source, "sorting.json").exists()
    ):
        source = load(source)
    if isinstance(source, Sorting) and by_group:
        for group in source.groups:
            rows = source.precut and not was_reordered(source, group)
            for file, first, last, segments in _files(source):
                own = (group.spikes.times >= first) & (group.spikes.times < last)
                name, times = f"group {group.name}{file}", group.spikes.times[own] - first
                side = Side(name, times, group.spikes.clusters[own], "samples", source.rate_hz or 1.0, segments)
                yield _Part(group.name, side, rows)
    elif by_group and (cuts := read_cuts(source)):
        for cut in cuts:
            if (times := cut.rows_s if cut.times is None else cut.times) is None:
                yield _Part(cut.electrode, Side(cut.name, np.arange(len(cut.labels)), cut.labels, "samples", 1.0), True)
            else:
                yield _Part(
                    cut.electrode, Side(cut.name, times, cut.labels, cut.time_unit, cut.rate_hz), cut.times is None
                )
    else:
        yield _Part("", open_side(source, "the result"))


def _files(sorting: Sorting) -> list[tuple[str, float, float, tuple[Segment, ...]]]:
    """The name, samples and segments of the whole recording, and of each file if there are several."""
    whole, files = [("", 0, np.inf, sorting.segments)], [segment.file for segment in sorting.segments]
    if len(set(files)) < 2:
        return list(whole)
    edges = segment_edges(sorting.segments)
    spans = {file: (files.index(file), files.index(file) + files.count(file)) for file in files}
    return [*whole, *((f" in file {f}", edges[a], edges[b], sorting.segments[a:b]) for f, (a, b) in spans.items())]


def _placed(
    cut: Cut, parts: list[_Part], rate_hz: float | None, time_unit: str | None, window_ms: float
) -> tuple[Side, Side, str]:
    """The part that a cut belongs to and the cut itself, on one clock, with a sentence on how they were matched."""
    times = cut.times
    if times is None and cut.rows_s is not None and len(cut.rows_s) == len(cut.labels):
        times = cut.rows_s
    if times is None or (cut.times is None and not any(part.side.segments for part in parts)):
        return _by_rows(cut, parts)
    own, best = Side(cut.name, times, cut.labels, cut.time_unit, cut.rate_hz), None
    for part in sorted(parts, key=lambda part: part.group != cut.electrode):
        if best is not None and best[0][0] >= _SURELY_SHARED and best[0][1] and part.group != cut.electrode:
            break
        if part.side.times is None or (cut.time_unit == "s" and clock_restarts(part.side.segments) and part.group):
            continue
        found, true, _ = on_one_clock(part.side, own, rate_hz, time_unit)
        shared, lag = _coincidence(found, true, window_ms)
        # The file that a cut covers holds as much of it as the whole recording, and less that is uncut.
        rank = (round(shared, 2), part.group == cut.electrode, -len(found.labels))
        least = _MOSTLY_SHARED if cut.electrode and part.group not in ("", cut.electrode) else _LEAST_SHARED
        if shared >= least and (best is None or rank > best[0]):
            best = rank, found, true, lag
    if best is None:
        raise SpikekitError(
            f"Few spikes of {cut.name} are in the sorting: give a cut of the recording that was sorted."
        )
    _, found, true, lag = best
    assert true.times is not None and true.rate_hz
    note = f"{cut.name} was set beside {found.name}" + f", {1000 * lag / true.rate_hz:+.2f} ms later" * bool(lag) + "."
    return found, replace(true, times=true.times + lag), note


def _by_rows(cut: Cut, parts: list[_Part]) -> tuple[Side, Side, str]:
    fitting = [
        part for part in parts if (part.rows or part.side.times is None) and len(part.side.labels) == len(cut.labels)
    ]
    fitting = [part for part in fitting if part.group == cut.electrode][-1:] or fitting
    if len(fitting) != 1:
        raise SpikekitError(
            f"{cut.name} has no times, and its {len(cut.labels):,} labels fit "
            f"{named('group', (part.group for part in fitting)) if fitting else 'no group of pre-cut spikes'} of the "
            "sorting: put its tetrode file or its .res beside it."
        )
    found = replace(fitting[0].side, times=np.arange(len(cut.labels)), rate_hz=None)
    return found, Side(cut.name, found.times, cut.labels), f"{cut.name} was set beside {found.name}, row by row."


def _coincidence(found: Side, true: Side, window_ms: float) -> tuple[float, int]:
    """The share of a cut's spikes that the other side has beyond chance, and the samples by which those come later."""
    assert found.times is not None and true.times is not None and true.rate_hz
    theirs, own = np.sort(found.times), true.times[true.labels >= 0]
    own = own[:: len(own) // _LAG_SPIKES + 1]
    if not len(theirs) or not len(own):
        return 0.0, 0
    reach, window = (int(ms * true.rate_hz / 1000) for ms in (_MOST_LAG_MS, window_ms))
    lags = np.unique(np.linspace(-reach, reach, 61).round().astype(int))
    shares = np.array([near(own + lag, theirs, window // 2).mean() for lag in lags])
    best = lags[shares >= shares.max() - 0.01]
    lag = 0 if 0 in best else int(best[len(best) // 2])
    chance = near(own + round(0.37 * true.rate_hz), theirs, window // 2).mean()  # far beyond any burst or rhythm
    return float((shares.max() - chance) / max(1 - chance, 0.01)), lag


def _compared(found: Side, true: Side, window_ms: float, exhaustive: bool) -> Score:
    assert found.times is not None and true.times is not None
    window = int(window_ms * (true.rate_hz or 0) / 1000 + 1e-9)
    kept = near(found.times, np.sort(true.times[true.labels >= 0]), window) | exhaustive
    within = replace(found, times=found.times[kept], labels=found.labels[kept], channels={})
    score = compare(within, true, window_ms, exhaustive, [], closest=True)
    ids, counts = np.unique(found.labels[~kept], return_counts=True)
    uncut = dict(zip(ids.tolist(), counts.tolist(), strict=True))
    units, n_assigned = [], np.count_nonzero(found.labels != (-1 if found.labels.dtype.kind in "iu" else "-1"))
    for unit in score.units:
        n_uncut = uncut.get(unit.found, 0)
        n_found = unit.spikes.hits + unit.spikes.false_spikes + n_uncut
        lump = n_found - n_uncut < _LEAST_CORE * n_found or n_found > _LUMP * n_assigned
        units.append(replace(unit, uncut=n_uncut, too_large=bool(n_uncut and lump)))
    return replace(score, units=tuple(units))


def _renamed(score: Score, electrode: str) -> Score:
    """Each electrode counts its units from 1, so among several a unit is called as in "7/2"."""

    def name(unit: UnitId) -> str:
        return f"{electrode}/{unit}"

    units: tuple[UnitScore, ...] = tuple(replace(unit, unit=name(unit.unit)) for unit in score.units)
    return replace(score, units=units, split_units=tuple(map(name, score.split_units)))
