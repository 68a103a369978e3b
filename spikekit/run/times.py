"""Times that the user gives, as samples: the range to sort, and artefacts."""

import math
import os
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from spikekit.core.clock import Segment, clock_restarts, segment_edges, to_samples
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.core.words import counted
from spikekit.io.events import read_events
from spikekit.sorting.screening.damage import GIVEN_MS, joined

_FLAG = "--artefacts (artefacts=)"


def span_of(n_samples: int, rate_hz: float, start_s: float | None, stop_s: float | None) -> tuple[int, int]:
    """The [start, stop) samples of a range in seconds of recorded time."""
    for flag, value in {"--start (start_s=)": start_s, "--stop (stop_s=)": stop_s}.items():
        if value is not None and not (isinstance(value, Real) and math.isfinite(value) and value >= 0):
            raise SpikekitError(f"{flag} is {value!r}: give seconds from the first sample, 0 or more.")
    start = round(min((start_s or 0) * rate_hz, n_samples))
    stop = n_samples if stop_s is None else round(min(stop_s * rate_hz, n_samples))
    if stop <= start:
        raise SpikekitError(
            f"Nothing lies between --start and --stop (start_s=, stop_s=): give a range within the recording's "
            f"0 to {n_samples / rate_hz:g} s."
        )
    return start, stop


def artefact_spans(given: Any, segments: Sequence[Segment], rate_hz: float) -> tuple[np.ndarray, str]:
    """The [start, stop) samples to skip, (n, 2), and a sentence on how the times were read.

    `given` is a text table or an array: times in seconds, (n,), or their starts and stops, (n, 2).
    """
    is_file = isinstance(given, str | os.PathLike)
    times, in_samples, columns = read_events(given, rate_hz) if is_file else (given, False, "")
    times, total = _checked(times), segment_edges(segments)[-1]
    readings = {"as samples": times} if in_samples else _readings(times, segments, rate_hz)
    inside = {how: (samples[:, 1] >= 0) & (samples[:, 0] < total) for how, samples in readings.items()}
    how = max(inside, key=lambda how: inside[how].sum())
    if len(times) and not inside[how].any():
        raise SpikekitError(
            f"No time of {_FLAG} lies within the recording's {total / rate_hz:g} s: give seconds, or name the "
            "column time_ms or sample."
        )
    spans = np.rint(readings[how][inside[how]] + np.array(GIVEN_MS) * rate_hz / 1000).clip(0, total)
    outside = f"; {np.sum(~inside[how]):,} more lie outside the recording" if not inside[how].all() else ""
    where = f", from {columns}" if columns else ""
    return joined(spans.astype(np.int64)), f"Read {counted(len(spans), 'artefact time')} {how}{where}{outside}."


def event_spans(given: Any, data: Recording | Snippets, rate_hz: float) -> tuple[np.ndarray, str] | None:
    """`artefact_spans` of the recording's own events, if `given` names some of those and no file."""
    if not isinstance(given, str | os.PathLike) or os.path.isfile(given):  # noqa: PTH113 - a long text is no error
        return None
    from spikekit.io.markers import named_samples

    if (samples := named_samples(os.fspath(given), data)) is None:
        return None
    total = segment_edges(data.segments)[-1]
    inside = samples[(samples >= 0) & (samples < total)]
    if not len(inside):
        raise SpikekitError(f"No event of {given} lies within the recording: leave out {_FLAG}, or name another.")
    spans = np.rint(inside[:, None] + np.array(GIVEN_MS) * rate_hz / 1000).clip(0, total).astype(np.int64)
    return joined(spans), f"Took {counted(len(inside), 'artefact time')} from the events of {given}."


def _checked(times: Any) -> np.ndarray:
    try:
        times = np.atleast_1d(np.asarray(times.rescale("s") if hasattr(times, "rescale") else times, np.float64))
        times = np.broadcast_to(times[:, None] if times.ndim == 1 else times, (len(times), 2))
    except (TypeError, ValueError):
        raise SpikekitError(f"{_FLAG} is neither a file nor times: give seconds, or rows of start and stop.") from None
    if not np.isfinite(times).all() or (times[:, 1] < times[:, 0]).any():
        raise SpikekitError(f"{_FLAG} has a time that is not finite, or a stop before its start: mend that row.")
    return times


def _readings(times_s: np.ndarray, segments: Sequence[Segment], rate_hz: float) -> dict[str, np.ndarray]:
    """The samples that these times may mean, the likelier first."""
    if clock_restarts(segments):
        return {"as seconds of recorded time, through all files": times_s * rate_hz}
    return {
        "as seconds on the file's clock": to_samples(times_s, segments),
        "as seconds from the first sample": to_samples(times_s + segments[0].t_start_s, segments),
    }
