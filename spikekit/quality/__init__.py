"""How far each unit can be trusted: its figures and its label, from the stored spikes alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import nan, sqrt

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.spikes import Group, Spikes
from spikekit.core.unit import Unit
from spikekit.quality import metrics, noise
from spikekit.quality.prediction import SINGLE_ACCURACY, predicted_accuracy

__all__ = ["judge"]

MIN_SPIKES = 20


def judge(groups: Sequence[Group], segments: Sequence[Segment], rate_hz: float | None) -> tuple[Unit, ...]:
    """The figures and label of every unit, in the order of their ids, which must be unique over the groups.

    Without `segments` the spikes have no times, and the figures that need times are NaN.
    """
    units = (unit for index in range(len(groups)) for unit in _judge_group(index, groups, segments, rate_hz))
    return tuple(sorted(units, key=lambda unit: unit.unit))


def _judge_group(
    index: int, groups: Sequence[Group], segments: Sequence[Segment], rate_hz: float | None
) -> Iterator[Unit]:
    group, spikes = groups[index], groups[index].spikes
    rows = _rows_by_unit(spikes.clusters)
    if not rows:
        return
    intervals_ms, shared, n_samples = {}, {}, nan
    if segments and rate_hz:
        intervals_ms = {u: metrics.intervals(spikes.times[own], segments) * (1000 / rate_hz) for u, own in rows.items()}
        shared = noise.on_most_groups(group, rows, groups, rate_hz)
        n_samples = group.duration_s * rate_hz * len(spikes.noise_uv)
    components = metrics.principal_components(spikes.features)
    predictions = predicted_accuracy(group, rows, intervals_ms, rate_hz)

    for unit, own in rows.items():
        waveforms = spikes.waveforms_of(unit)
        template = waveforms.sum(axis=0) / max(len(waveforms), 1)
        wire = int(np.abs(template).max(axis=1).argmax())
        amplitude_uv, noise_uv = float(np.abs(template[wire]).max()), float(spikes.noise_uv[wire])
        distance, l_ratio = metrics.isolation(components, own)
        row = Unit(
            unit=unit,
            group=index,
            n_spikes=len(own),
            label="single",
            predicted_accuracy=float(predictions[unit].accuracy),
            channel=group.channel_names[wire],
            amplitude_uv=amplitude_uv,
            snr=amplitude_uv / noise_uv if noise_uv > 0 else nan,
            isolation_distance=distance,
            l_ratio=l_ratio,
            amplitude_cutoff=metrics.amplitude_cutoff(spikes.amplitudes_uv[own]),
        )
        no_cell = noise.noise_crossings(_size_sd(spikes, own, row.snr), len(own), n_samples)
        no_cell = no_cell or noise.odd_shape(template[wire], noise_uv / sqrt(max(len(waveforms), 1)), rate_hz)
        if segments and rate_hz:
            share, ratio = metrics.interval_violations(intervals_ms[unit], len(own), group.duration_s)
            row = replace(
                row,
                rate_hz=len(own) / group.duration_s if group.duration_s > 0 else nan,
                isi_violations=share,
                isi_violations_ratio=ratio,
                presence_ratio=metrics.presence_ratio(spikes.times[own], segments, group.skipped, rate_hz),
            )
            no_cell = no_cell or shared.get(unit) or noise.clockwork(intervals_ms[unit], rate_hz)
        yield _labelled(row, no_cell, predictions[unit].cause)


def _labelled(row: Unit, no_cell: str, cause: str) -> Unit:
    if no_cell:
        return replace(row, label="noise", predicted_accuracy=0.0, reason=no_cell)
    if row.n_spikes < MIN_SPIKES:
        return replace(row, label="multi", reason="too few spikes to judge")
    if row.predicted_accuracy >= SINGLE_ACCURACY:
        return replace(row, reason="well isolated")
    return replace(row, label="multi", reason=cause)


def _rows_by_unit(clusters: np.ndarray) -> dict[int, np.ndarray]:
    if not len(clusters):
        return {}
    units = np.flatnonzero(np.bincount(clusters + 1)[1:])
    return {int(unit): np.flatnonzero(clusters == unit) for unit in units}


def _size_sd(spikes: Spikes, rows: np.ndarray, snr: float) -> float:
    """How far a unit stands out of the noise, over all wires and samples together."""
    return float(np.fmax(np.linalg.norm(spikes.features[metrics.evenly(rows, 1000)].mean(axis=0)), snr))
