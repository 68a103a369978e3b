"""How far each unit can be trusted: its metrics and its label, from the stored spikes alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import nan

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.contents import Contents
from spikekit.core.spikes import Group
from spikekit.core.unit import Unit
from spikekit.quality import metrics
from spikekit.quality.checks import Inquiry
from spikekit.quality.copies import echoes
from spikekit.quality.flags import Doubt, ramp
from spikekit.quality.modes import two_shapes
from spikekit.quality.prediction import SINGLE_ACCURACY, cost, predict
from spikekit.quality.profiles import Neighbourhood, Profile, Rates, position_um

__all__ = ["REPEATS", "Doubt", "judge", "second_cell", "suggestions"]

MIN_SPIKES = 20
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
    inquiries = [Inquiry(index, groups, segments, rate_hz) for index in range(len(groups))]
    standing = {unit for unit, row in unchanged.items() if unit == row.unit}
    rows: dict[int, Unit] = {}
    touched: dict[int, list[Profile]] = {}
    for index, inquiry in enumerate(inquiries):
        new = [profile for unit, profile in inquiry.units.items() if unit not in unchanged]
        rows |= {row.unit: row for row in _measured(new, index, inquiry, segments)}
        rows |= {unit: replace(unchanged[unit], unit=unit) for unit in inquiry.units if unit in unchanged}
        near = {other.unit for profile in new for other in (profile, *inquiry.place.near(profile.unit))}
        near |= {unit for unit in inquiry.units if rows[unit].partner >= 0 and rows[unit].partner not in standing}
        touched[index] = [inquiry.units[unit] for unit in sorted(near)]
        rows |= {unit: _labelled(rows[unit], inquiry, inquiry.doubts(unit)) for unit in sorted(near)}
    for doubt in list(_copies(touched, inquiries, rows)):
        row = rows[doubt.unit]
        rows[doubt.unit] = _labelled(row, inquiries[row.group], [*inquiries[row.group].doubts(row.unit), doubt])
    return tuple(rows[unit] for unit in sorted(rows))


def suggestions(sorting: Contents, units: Collection[int] | None = None) -> list[Doubt]:
    """The likely merges, splits and drops among these units, or all, with their evidence; the likeliest first.

    A merge is listed once, under the lower id if both units were asked for. `second_cell` gives the parts of a split.
    """
    groups, rows = sorting.groups, {row.unit: row for row in sorting.units}
    inquiries = [Inquiry(index, groups, sorting.segments, sorting.rate_hz) for index in range(len(groups))]
    asked = {i: [p for u, p in one.units.items() if units is None or u in units] for i, one in enumerate(inquiries)}
    doubts = [doubt for index, own in asked.items() for p in own for doubt in inquiries[index].doubts(p.unit)]
    found: dict[tuple[str, frozenset[int]], Doubt] = {}
    for doubt in (*doubts, *_copies(asked, inquiries, rows)):
        if doubt.remedy != "none" and doubt.probability >= _WORTH_A_LOOK:
            found.setdefault((doubt.remedy, frozenset((doubt.unit, doubt.partner))), doubt)
    return sorted(found.values(), key=lambda doubt: (-doubt.probability, doubt.unit))


def second_cell(sorting: Contents, unit: int) -> np.ndarray | None:
    """For each of a unit's spikes, whether it lies in the smaller of two modes; None if the unit has one mode."""
    profile = Neighbourhood(sorting.groups[sorting.unit(unit).group], Rates()).units[unit]
    found = two_shapes(profile)
    return None if found is None else found.chosen


def _measured(profiles: Sequence[Profile], index: int, inquiry: Inquiry, segments: Sequence[Segment]) -> Iterator[Unit]:
    """The rows of these units, still without a verdict."""
    group, spikes = inquiry.group, inquiry.group.spikes
    components = metrics.principal_components(spikes.features) if profiles and spikes.frames is None else None
    for profile in profiles:
        amplitude_uv, noise_uv = float(profile.peaks_uv[profile.wire]), float(spikes.noise_uv[profile.wire])
        distance, l_ratio = (
            _local_isolation(profile, inquiry.place)
            if components is None
            else metrics.isolation(components, profile.rows)
        )
        x_um, y_um = position_um(profile.peaks_uv, group.positions_um)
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
        )
        intervals_ms = inquiry.intervals_ms(profile.unit)
        if intervals_ms is not None and inquiry.rate_hz:
            share, ratio = metrics.interval_violations(intervals_ms, len(profile), group.duration_s)
            row = replace(
                row,
                rate_hz=len(profile) / group.duration_s if group.duration_s > 0 else nan,
                isi_violations=share,
                isi_violations_ratio=ratio,
                presence_ratio=metrics.presence_ratio(profile.times, segments, group.skipped, inquiry.rate_hz),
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


def _labelled(row: Unit, inquiry: Inquiry, doubts: Sequence[Doubt]) -> Unit:
    if no_cell := inquiry.no_cell(row.unit):
        return replace(row, label="noise", predicted_accuracy=0.0, reason=no_cell, partner=-1)
    accuracy, cause, partner = predict(inquiry.errors(row.unit), doubts, row.n_spikes, inquiry.overlap(row.unit))
    row = replace(row, label="multi", predicted_accuracy=accuracy, reason=cause, partner=partner)
    if row.n_spikes < MIN_SPIKES:
        return replace(row, reason="too few spikes to judge", partner=-1)
    if accuracy < SINGLE_ACCURACY:
        return row
    if inquiry.units[row.unit].size_sd < _FAINT_SD:
        return replace(row, reason="too faint to be sure that distant cells are not in it", partner=-1)
    for doubt in doubts:
        if doubt.remedy == "split" and doubt.probability > 0.5:
            label = row.label if cost(doubt, row.n_spikes) >= _SECOND_CELL else "single"
            return replace(row, label=label, reason=doubt.reason, partner=-1)
    return replace(row, label="single", reason="well isolated", partner=-1)


def _copies(
    asked: Mapping[int, Sequence[Profile]], inquiries: Sequence[Inquiry], rows: Mapping[int, Unit]
) -> Iterator[Doubt]:
    """The doubts on units whose spikes another group has too, in a better unit."""
    if not inquiries or not (rate_hz := inquiries[0].rate_hz):
        return

    def rank(unit: int) -> tuple[bool, float, int]:
        inquiry = inquiries[rows[unit].group]
        alone = _labelled(rows[unit], inquiry, inquiry.doubts(unit))
        return alone.label == "single", inquiry.units[unit].size_sd * (alone.label != "noise"), -unit

    for unit, found in echoes(asked, [inquiry.group for inquiry in inquiries], rate_hz).items():
        best = max((echo for echo in found if echo.share > _COPIED[0]), key=lambda echo: rank(echo.of), default=None)
        if best is not None and rank(best.of) > rank(unit):
            reason = f"{REPEATS} {best.of} of group {inquiries[best.group].group.name}"
            yield Doubt(unit, "drop", ramp(best.share, *_COPIED), reason, best.of, false=rows[unit].n_spikes)
