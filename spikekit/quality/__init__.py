"""How far each unit can be trusted: its metrics and its label, from the stored spikes alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import nan

import numpy as np

from spikekit.core import physiology
from spikekit.core.clock import Segment
from spikekit.core.contents import Contents
from spikekit.core.spikes import Group
from spikekit.core.unit import Unit
from spikekit.quality import metrics
from spikekit.quality.checks import Checks
from spikekit.quality.copies import echoes
from spikekit.quality.fit import with_model_fit
from spikekit.quality.flags import Flag, ramp
from spikekit.quality.modes import two_shapes
from spikekit.quality.prediction import LOSES_SPIKES, SINGLE_ACCURACY, cost, predict
from spikekit.sorting.auto.merging.profiles import FEWEST_TO_PREDICT, Neighbourhood, Profile, Rates, position_um

__all__ = ["REPEATS", "Flag", "judge", "second_cell", "suggestions"]

MIN_SPIKES = 30
# So many errors may go unseen, at a confidence of 99 %. That matters in a unit of fewer spikes than the second number.
_UNSEEN, _ENOUGH = 4.6, 100
_TOUCHING = 0.001  # a unit that swaps a smaller share than this lies far from all others, and hides no such errors
_MOST_LOST = 0.1  # of a single unit's spikes, under the trigger of a rig: the usual limit
REPEATS = "repeats unit"
_WORTH_A_LOOK = 0.2  # the probability from which an edit is suggested
_SECOND_CELL = 0.05  # a clear second cell rules out `single` from this share of the spikes on
# Under this size, over all wires and samples, units predicted at 0.9 or more were as low as 0.8 among distant cells.
_FAINT_SD = 7.0
_COPIED = (0.5, 0.7)  # the share of its spikes that a copy has in common with its original
_OTHERS = 300  # of each neighbour's spikes, for the isolation metrics on a probe


def judge(
    groups: Sequence[Group],
    segments: Sequence[Segment],
    rate_hz: float | None,
    unchanged: Mapping[int, Unit] | None = None,
) -> tuple[Unit, ...]:
    """The metrics and label of every unit, in the order of their ids, which must be unique over the groups.

    Without `segments` the spikes have no times, and the metrics that need times are NaN. After an edit, `unchanged`
    gives the earlier row of each unit that still has the same spikes, under its present id. Those keep their metrics,
    and their labels too unless the edit touched a neighbour or their partner.
    """
    unchanged = unchanged or {}
    by_group = [Checks(index, groups, segments, rate_hz) for index in range(len(groups))]
    standing = {unit for unit, row in unchanged.items() if unit == row.unit}
    rows: dict[int, Unit] = {}
    touched: dict[int, list[Profile]] = {}
    for index, checks in enumerate(by_group):
        new = [profile for unit, profile in checks.units.items() if unit not in unchanged]
        rows |= {row.unit: row for row in _measured(new, index, checks, segments)}
        rows |= {unit: replace(unchanged[unit], unit=unit) for unit in checks.units if unit in unchanged}
        near = {other.unit for profile in new for other in (profile, *checks.place.near(profile.unit))}
        near |= {unit for unit in checks.units if rows[unit].partner >= 0 and rows[unit].partner not in standing}
        touched[index] = [checks.units[unit] for unit in sorted(near)]
        rows |= {unit: _labelled(rows[unit], checks, checks.flags(unit)) for unit in sorted(near)}
    for flag in list(_copies(touched, by_group, rows)):
        row = rows[flag.unit]
        rows[flag.unit] = _labelled(row, by_group[row.group], [*by_group[row.group].flags(row.unit), flag])
    return tuple(with_model_fit(rows[unit], groups) for unit in sorted(rows))


def suggestions(sorting: Contents, units: Collection[int] | None = None) -> list[Flag]:
    """The likely merges, splits and drops among these units, or all, with their evidence; the likeliest first.

    A merge is listed once, under the lower id if both units were asked for. `second_cell` gives the parts of a split.
    """
    groups, rows = sorting.groups, {row.unit: row for row in sorting.units}
    by_group = [Checks(index, groups, sorting.segments, sorting.rate_hz) for index in range(len(groups))]
    asked = {i: [p for u, p in one.units.items() if units is None or u in units] for i, one in enumerate(by_group)}
    flags = [flag for index, own in asked.items() for p in own for flag in by_group[index].flags(p.unit)]
    found: dict[tuple[str, frozenset[int]], Flag] = {}
    for flag in (*flags, *_copies(asked, by_group, rows)):
        if flag.remedy != "none" and flag.probability >= _WORTH_A_LOOK:
            found.setdefault((flag.remedy, frozenset((flag.unit, flag.partner))), flag)
    return sorted(found.values(), key=lambda flag: (-flag.probability, flag.unit))


def second_cell(sorting: Contents, unit: int) -> np.ndarray | None:
    """For each of a unit's spikes, whether it lies in the smaller of two modes; None if the unit has one mode."""
    profile = Neighbourhood(sorting.groups[sorting.unit(unit).group].spikes, Rates()).units[unit]
    found = two_shapes(profile)
    return None if found is None else found.chosen


def _measured(profiles: Sequence[Profile], index: int, checks: Checks, segments: Sequence[Segment]) -> Iterator[Unit]:
    """The rows of these units, still without a verdict."""
    group, spikes = checks.group, checks.group.spikes
    components = metrics.principal_components(spikes.features) if profiles and spikes.frames is None else None
    for profile in profiles:
        amplitude_uv, noise_uv = float(profile.peaks_uv[profile.wire]), float(spikes.noise_uv[profile.wire])
        distance, l_ratio = (
            _local_isolation(profile, checks.place)
            if components is None
            else metrics.isolation(components, profile.rows)
        )
        x_um, y_um = position_um(profile.peaks_uv, group.positions_um)
        widths = physiology.widths(profile.template[profile.wire], profile.sampled_hz)
        row = Unit(
            unit=profile.unit,
            group=index,
            n_spikes=len(profile),
            label="multi",
            predicted_accuracy=nan,
            channel=group.channel_names[profile.wire],
            amplitude_uv=amplitude_uv,
            snr=amplitude_uv / noise_uv if noise_uv > 0 else nan,
            isolation_distance=distance,
            l_ratio=l_ratio,
            amplitude_cutoff=metrics.amplitude_cutoff(spikes.amplitudes_uv[profile.rows]),
            peak_uv=float(profile.template[profile.wire, np.abs(profile.template[profile.wire]).argmax()]),
            x_um=x_um,
            y_um=y_um,
            trough_to_peak_ms=widths.trough_to_peak_ms,
            half_width_ms=widths.half_width_ms,
            burst_index=physiology.burst_index(profile.times, checks.rate_hz),
            missed_share=checks.errors(profile.unit).lost,
        )
        intervals_ms = checks.intervals_ms(profile.unit)
        if intervals_ms is not None and checks.rate_hz:
            share, ratio = metrics.interval_violations(intervals_ms, len(profile), group.duration_s)
            row = replace(
                row,
                rate_hz=len(profile) / group.duration_s if group.duration_s > 0 else nan,
                isi_violations=share,
                isi_violations_ratio=ratio,
                presence_ratio=metrics.presence_ratio(profile.times, segments, group.skipped, checks.rate_hz),
            )
        yield row


def _local_isolation(profile: Profile, place: Neighbourhood) -> tuple[float, float]:
    near = place.near(profile.unit)
    if not near:
        return nan, nan
    samples = [metrics.evenly(other.features, _OTHERS) @ place.turn(other.home, profile.home) for other in near]
    counts = np.array([len(sample) for sample in samples])
    weights = np.repeat([len(other) for other in near] / counts, counts)
    return metrics.sampled_isolation(profile.features, len(profile), np.concatenate(samples), weights)


def _labelled(row: Unit, checks: Checks, flags: Sequence[Flag]) -> Unit:
    if no_cell := checks.no_cell(row.unit):
        return replace(row, label="noise", predicted_accuracy=0.0, reason=no_cell, partner=-1)
    accuracy, cause, partner = predict(checks.errors(row.unit), flags, row.n_spikes, checks.overlap(row.unit))
    row = replace(row, label="multi", predicted_accuracy=accuracy, reason=cause, partner=partner)
    if row.n_spikes < MIN_SPIKES:
        unknown = row.n_spikes < FEWEST_TO_PREDICT and len(checks.units) > 1
        accuracy = nan if unknown else accuracy * max(1 - _UNSEEN / row.n_spikes, 0.0)
        return replace(row, predicted_accuracy=accuracy, reason="too few spikes to judge", partner=-1)
    if accuracy < SINGLE_ACCURACY:
        return row
    if (errors := checks.errors(row.unit)).precut and errors.lost > _MOST_LOST:
        return replace(row, reason=LOSES_SPIKES, partner=-1)
    unsure = row.n_spikes < _ENOUGH and errors.swaps.false + errors.swaps.missed > _TOUCHING
    if unsure and accuracy - _UNSEEN / row.n_spikes < SINGLE_ACCURACY:
        return replace(row, reason="too few spikes to show that it is well isolated", partner=-1)
    if checks.units[row.unit].size_sd < _FAINT_SD:
        return replace(row, reason="too faint to be sure that distant cells are not in it", partner=-1)
    for flag in flags:
        if flag.remedy == "split" and flag.probability > 0.5:
            label = row.label if cost(flag, row.n_spikes) >= _SECOND_CELL else "single"
            return replace(row, label=label, reason=flag.reason, partner=-1)
    return replace(row, label="single", reason="well isolated", partner=-1)


def _copies(
    asked: Mapping[int, Sequence[Profile]], by_group: Sequence[Checks], rows: Mapping[int, Unit]
) -> Iterator[Flag]:
    """The flags on units whose spikes another group has too, in a better unit."""
    if not by_group or not (rate_hz := by_group[0].rate_hz):
        return

    def rank(unit: int) -> tuple[bool, float, int]:
        checks = by_group[rows[unit].group]
        alone = _labelled(rows[unit], checks, checks.flags(unit))
        return alone.label == "single", checks.units[unit].size_sd * (alone.label != "noise"), -unit

    for unit, found in echoes(asked, [checks.group for checks in by_group], rate_hz).items():
        best = max((echo for echo in found if echo.share > _COPIED[0]), key=lambda echo: rank(echo.of), default=None)
        if best is not None and rank(best.of) > rank(unit):
            reason = f"{REPEATS} {best.of} of group {by_group[best.group].group.name}"
            yield Flag(unit, "drop", ramp(best.share, *_COPIED), reason, best.of, false=rows[unit].n_spikes)
