"""Puts the two sides of a comparison on one count of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.core.clock import Segment, clock_restarts, to_samples, to_seconds
from spikekit.core.errors import SpikekitError
from spikekit.io.tables import PER_SECOND
from spikekit.scoring.sources import Side

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "samples": "samples"}
_FINE_HZ = 1e6
_FIT = 3.0
_MOST_SAMPLES = 2**60  # leaves room for a window in 64 bits


def on_one_clock(found: Side, true: Side, rate_hz: float | None, time_unit: str | None) -> tuple[Side, Side, list[str]]:
    """Both sides with int64 samples at one rate, and notes on how they were read. Labels alone get row numbers."""
    if found.times is None or true.times is None:
        if len(found.labels) != len(true.labels):
            raise SpikekitError(
                f"Labels without times are compared row by row, but {found.name} has {len(found.labels):,} rows and "
                f"{true.name} {len(true.labels):,}: give one label for each spike, or times on both sides."
            )
        found, true = (replace(side, times=np.arange(len(side.labels)), rate_hz=None) for side in (found, true))
        return found, true, ["There are no times: the labels were compared row by row."]
    common_hz = true.rate_hz or found.rate_hz or rate_hz
    sides = [
        replace(side, time_unit=side.time_unit or time_unit, rate_hz=side.rate_hz or rate_hz or common_hz)
        for side in (found, true)
    ]
    notes = []
    for i, side in enumerate(sides):
        if side.time_unit is None:
            unit = _only_fitting_unit(side, sides[1 - i])
            sides[i] = replace(side, time_unit=unit)
            notes.append(f"The times of {side.name} name no unit: they were read as {TIME_UNITS[unit]}.")
    if common_hz is None and any(side.time_unit == "samples" for side in sides):
        raise SpikekitError("Times are in samples, and neither side states the sampling rate: give --rate (rate_hz=).")
    segments = found.segments or true.segments
    found, true = (_in_samples(side, common_hz or _FINE_HZ, segments) for side in sides)
    return found, true, notes


def _only_fitting_unit(side: Side, other: Side) -> str:
    """The unit in which the times end about where the other side's do.

    If that end is unknown, fractions are seconds, and whole numbers are samples where there is a rate.
    """
    assert side.times is not None and other.times is not None
    if not len(side.times):
        return "s"
    whole, end_s = not (side.times % 1).any(), _end_s(other, other.time_unit)
    fitting = [] if whole else ["s"]
    if end_s is not None:
        ends_s = {
            unit: _end_s(replace(side, segments=other.segments), unit)
            for unit in TIME_UNITS
            if whole or unit != "samples"
        }
        fitting = [unit for unit, end in ends_s.items() if end is not None and end_s / _FIT <= end <= end_s * _FIT]
    elif whole and side.rate_hz:
        fitting = ["samples"]
    if len(fitting) != 1:
        raise SpikekitError(
            f"The times of {side.name} may be seconds or samples: give --time-unit (time_unit=) as one of "
            f"{', '.join(TIME_UNITS)}, or name the column time_s or sample."
        )
    return fitting[0]


def _end_s(side: Side, unit: str | None) -> float | None:
    if side.times is None or not len(side.times) or unit is None:
        return None
    if unit != "samples":
        return float(side.times.max()) / PER_SECOND[unit]
    if side.segments:
        last = side.times.max(keepdims=True).astype(np.int64)
        return float(to_seconds(last, side.segments)[0])
    return float(side.times.max()) / side.rate_hz if side.rate_hz else None


def _in_samples(side: Side, rate_hz: float, segments: Sequence[Segment]) -> Side:
    assert side.times is not None and side.time_unit is not None
    if side.time_unit == "samples":
        samples = side.times * (rate_hz / (side.rate_hz or rate_hz))
    elif segments:
        samples = _off_the_clock(side.times / PER_SECOND[side.time_unit], segments, side.name)
    else:
        samples = side.times / PER_SECOND[side.time_unit] * rate_hz
    if not (np.abs(samples) < _MOST_SAMPLES).all():
        raise SpikekitError(f"{side.name} has a time of {np.abs(side.times).max():.3g}, beyond any recording: mend it.")
    return replace(side, times=np.rint(samples).astype(np.int64), time_unit="samples", rate_hz=rate_hz)


def _off_the_clock(times_s: np.ndarray, segments: Sequence[Segment], name: str) -> np.ndarray:
    """Seconds on a recording's own clock as samples. A time in a gap gets a negative sample, which matches nothing."""
    if clock_restarts(segments):
        raise SpikekitError(f"The recording's clock starts again, so seconds are ambiguous: give {name} in samples.")
    samples, rate_hz = to_samples(times_s, segments), segments[0].rate_hz
    unrecorded = np.abs(to_seconds(samples, segments) - times_s) > 1 / rate_hz
    return np.where(unrecorded, -(times_s - segments[0].t_start_s + 1) * rate_hz, samples)
