"""Pictures for telling kinds of cell apart: one unit at a glance, and the widths of all."""

import math
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.unit import Unit
from spikekit.core.words import counted, rounded_down
from spikekit.plots.lags import bin_ms_for, window_ms_for
from spikekit.plots.style import axis, colour_of, decades, frame, name_points, verdict
from spikekit.plots.units import amplitudes, autocorrelogram, interval_histogram, waveforms

_AGAINST = {"rate_hz": "rate (Hz)", "burst_index": "burst index"}
_MOST_NAMED = 40


def unit_summary(sorting: Result, unit: int | Unit) -> Figure:
    """A new pyplot figure of a unit's waveforms, amplitudes, autocorrelogram and intervals, under its figures."""
    import matplotlib.pyplot as plt

    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    n_rows = 2 if sorting.has_times else 1
    figure, axes = plt.subplots(n_rows, 2, figsize=(9, 0.6 + 2.4 * n_rows), layout="constrained", squeeze=False)
    waveforms(sorting, row, axes[0, 0])
    amplitudes(sorting, row, axes[0, 1])
    if sorting.has_times:
        window_ms = window_ms_for(sorting, [row.unit])
        autocorrelogram(sorting, row, axes[1, 0], window_ms=window_ms, bin_ms=bin_ms_for(window_ms, 50))
        interval_histogram(sorting, row, axes[1, 1])
    figure.suptitle(_heading(sorting, row), fontsize="medium", parse_math=False)
    return figure


def _heading(sorting: Sorting, row: Unit) -> str:
    figures = {
        "{:.2f} Hz": row.rate_hz,
        "SNR {:.1f}": row.snr,
        "trough to peak {:.2f} ms": row.trough_to_peak_ms,
        "half width {:.2f} ms": row.half_width_ms,
        "burst index {:.2f}": row.burst_index,
        "{:.0%} missed": row.missed_share,
    }
    known = [counted(row.n_spikes, "spike"), *(form.format(x) for form, x in figures.items() if math.isfinite(x))]
    return (
        f"Unit {row.unit} of group {sorting.groups[row.group].name}: {verdict(row)} ({row.reason}), "
        f"predicted accuracy {rounded_down(row.predicted_accuracy)}\n{' · '.join(known)}"
    )


def widths(sorting: Result, ax: Axes | None = None, *, against: Literal["rate_hz", "burst_index"] = "rate_hz") -> Axes:
    """Each unit's trough-to-peak time against its rate or its burst index. Single units are dots, and multi rings."""
    sorting = as_sorting(sorting)
    if against not in _AGAINST:
        raise SpikekitError(f"against is {against!r}: choose one of {', '.join(_AGAINST)}.")
    rows = with_widths(sorting)
    points = np.reshape([(row.trough_to_peak_ms, getattr(row, against)) for row in rows], (-1, 2))
    edges = [colour_of(sorting, row.unit) for row in rows]
    faces = [colour if row.label == "single" else "white" for row, colour in zip(rows, edges, strict=True)]
    ax = axis(ax)
    size = 34 if len(rows) <= _MOST_NAMED else 16
    ax.scatter(points[:, 0], points[:, 1], s=size, facecolors=faces, edgecolors=edges, clip_on=False)
    x_values = [0, max(1.0, 1.1 * points[:, 0].max(initial=0))]
    frame(ax, "trough to peak (ms)", x_values, _AGAINST[against], [0, max(0.5, 1.1 * points[:, 1].max(initial=0))])
    if against == "rate_hz":
        ax.set_ylim(points[:, 1].min(initial=1) / 1.5, 1.5 * points[:, 1].max(initial=10))
        ax.set_yscale("log")
        decades(ax.yaxis)
    if len(rows) <= _MOST_NAMED:
        name_points(ax, {row.unit: point for row, point in zip(rows, points, strict=True)}, beside=True)
    return ax


def with_widths(sorting: Sorting) -> list[Unit]:
    """The units that `widths` shows: those that may be cells, and have the figures."""
    rows = (row for row in sorting.units if verdict(row) in ("single", "multi"))
    return [row for row in rows if math.isfinite(row.trough_to_peak_ms + row.rate_hz + row.burst_index)]
