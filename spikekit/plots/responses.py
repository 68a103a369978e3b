"""When units fire: through the recording, and round events."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from spikekit.core.clock import Segment, clock_restarts, end_to_end, segment_edges, to_samples
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.unit import Unit
from spikekit.core.words import counted
from spikekit.io.parts.build import listed
from spikekit.plots.style import GREY, axis, colour_of, frame
from spikekit.quality.metrics import evenly

WINDOW_MS = (-100.0, 300.0)
_BINS = 80
_MOST_BINS = 10_000
_MOST_NAMED = 20  # rows whose ids still fit beside the axis
_LEAST_SEARCHED = 0.2  # of the best bin's time; a bin with less, as under an artefact, gives no rate
_AT_ONCE = 1000  # events


def raster(
    sorting: Result,
    units: int | Unit | Iterable[int | Unit] | None = None,
    events: ArrayLike | str | None = None,
    ax: Axes | None = None,
    *,
    window_ms: tuple[float, float] = WINDOW_MS,
    file: int | None = None,
) -> Axes:
    """A row of ticks for each unit through the recording; or, given `events`, for each event round it.

    `units` are all but noise unless given. `events`, `window_ms` and `file` are as for `psth`.
    """
    sorting = as_sorting(sorting)
    if units is None:
        units = [row for row in sorting.units if row.label != "noise"]
    ids = [sorting.unit(unit).unit for unit in (units if isinstance(units, Iterable) else [units])]
    if events is None:
        return _by_unit(sorting, ids, file, ax)
    events_s, window_s = _trials(sorting, events, window_ms, file)
    ax = axis(ax)
    for unit in ids:
        trials, lags_s = _lags(_train(sorting, unit, file), events_s, window_s)
        _ticks(ax, 1000 * lags_s, trials + 1, len(events_s), colour_of(sorting, unit))
    frame(_at_the_event(ax), _since(events), 1000 * window_s, "event", [0.5, len(events_s) + 0.5]).invert_yaxis()
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    return ax


def psth(
    sorting: Result,
    unit: int | Unit,
    events: ArrayLike | str,
    ax: Axes | None = None,
    *,
    window_ms: tuple[float, float] = WINDOW_MS,
    bin_ms: float | None = None,
    file: int | None = None,
) -> Axes:
    """A unit's mean rate round events: in each bin, its spikes over the time that was searched there.

    Parameters
    ----------
    events : seconds on the clock of `spike_train`, or a name from `spikekit.read_events`.
    window_ms, bin_ms : the first and last time after an event, and the width of a bin; by default there are 80.
    file : one of several files. Without it, times are those of `spike_train(joined=True)`.
    """
    sorting = as_sorting(sorting)
    row = sorting.unit(unit)
    events_s, (first_s, last_s) = _trials(sorting, events, window_ms, file)
    bin_s = (last_s - first_s) / _BINS if bin_ms is None else bin_ms / 1000
    if not (last_s - first_s) / _MOST_BINS <= bin_s <= last_s - first_s:
        raise SpikekitError(f"bin_ms is {bin_ms}: give a width that fits 1 to {_MOST_BINS:,} times into window_ms.")
    edges_s = first_s + bin_s * np.arange(int((last_s - first_s) / bin_s + 1e-6) + 1)
    # Spikes and events lie on a grid of samples, where rounding alone would choose between two bins.
    counts = np.histogram(_lags(_train(sorting, row.unit, file), events_s, edges_s)[1] + 1e-9, edges_s)[0]
    searched_s = _searched_s(sorting, row.group, events_s, edges_s, file)
    enough = searched_s > _LEAST_SEARCHED * searched_s.max()
    rates_hz = np.divide(counts, searched_s, out=np.full(len(counts), np.nan), where=enough)

    ax = axis(ax)
    ax.stairs(rates_hz, 1000 * edges_s, fill=True, color=colour_of(sorting, row.unit))
    for low, high in zip(1000 * edges_s[:-1][~enough], 1000 * edges_s[1:][~enough], strict=True):
        ax.axvspan(low, high, color=GREY, alpha=0.3, linewidth=0)
    label, top_hz = f"{_since(events)}, {counted(len(events_s), 'event')}", rates_hz[enough].max(initial=0)
    return frame(_at_the_event(ax), label, 1000 * edges_s, "rate (Hz)", [0, 1.05 * top_hz or 1])


def _by_unit(sorting: Sorting, ids: list[int], file: int | None, ax: Axes | None) -> Axes:
    clock, ax = _clock(sorting, file)[1], axis(ax)
    for place, unit in enumerate(ids):
        train_s = _train(sorting, unit, file)
        _ticks(ax, train_s, np.full(len(train_s), place), len(ids), colour_of(sorting, unit))
    span_s = [clock[0].t_start_s, clock[-1].t_start_s + clock[-1].n_samples / clock[-1].rate_hz]
    frame(ax, "time (s)", span_s, "unit", [-0.5, len(ids) - 0.5]).invert_yaxis()
    named = evenly(np.arange(len(ids)), _MOST_NAMED)
    ax.set_yticks(named, [str(ids[place]) for place in named])
    return ax


def _ticks(ax: Axes, x: np.ndarray, rows: np.ndarray, n_rows: int, colour: str) -> None:
    height_pt = np.clip(0.8 * ax.bbox.height * 72 / ax.figure.dpi / n_rows, 1, 14)
    ax.plot(x, rows, "|", color=colour, markersize=height_pt, markeredgewidth=0.6, rasterized=len(x) > 20_000)


def _at_the_event(ax: Axes) -> Axes:
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    return ax


def _since(events: ArrayLike | str) -> str:
    return f"ms after {events if isinstance(events, str) else 'the event'}"


def _train(sorting: Sorting, unit: int, file: int | None) -> np.ndarray:
    return np.sort(sorting.spike_train(unit, file=file, joined=file is None))


def _clock(sorting: Sorting, file: int | None) -> tuple[int, tuple[Segment, ...]]:
    """The first sample of a file or of all, and the segments that turn the times of `_train` into samples from it."""
    if not sorting.has_times:
        raise SpikekitError("These spikes came without times, which this picture needs: sort with times_s.")
    own = [index for index, segment in enumerate(sorting.segments) if file in (None, segment.file)]
    if not own:
        raise SpikekitError(f"There is no file {file!r}: give a number from 0 to {sorting.segments[-1].file}.")
    clock = sorting.segments[own[0] : own[-1] + 1]
    if file is not None and clock_restarts(clock):
        raise SpikekitError(f"The clock starts again within file {file}: leave out file=, and give joined times.")
    return int(segment_edges(sorting.segments)[own[0]]), end_to_end(clock)


def _trials(
    sorting: Sorting, events: ArrayLike | str, window_ms: tuple[float, float], file: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The events whose window reaches into the recording, and the window, both in seconds."""
    if np.shape(window_ms) != (2,) or not -np.inf < window_ms[0] < window_ms[1] < np.inf:
        raise SpikekitError(f"window_ms is {window_ms}: give the first and the last time, such as (-100, 300).")
    window_s, clock = np.array(window_ms) / 1000, _clock(sorting, file)[1]
    events_s = _named(sorting, events, file) if isinstance(events, str) else _seconds(events)
    if file is None and clock_restarts(sorting.segments) and not isinstance(events, str):
        first = [segment for segment in clock if segment.file == 0][-1]
        if np.any(np.diff(events_s) < 0) or events_s.max() < first.t_start_s + first.n_samples / first.rate_hz:
            raise SpikekitError(
                "Each file starts its clock anew, so these times could be in any: give file=0, 1, ..., the events' "
                "name, or ascending times with the files laid end to end."
            )
    first, last = np.maximum(to_samples(events_s + window_s[:, None], clock), 0)
    if not np.any(last > first):
        start_s = clock[0].t_start_s
        raise SpikekitError(
            f"No event lies within the recording, which starts at {start_s:g} s: give seconds on the clock of "
            "spike_train."
        )
    return events_s[last > first], window_s


def _named(sorting: Sorting, name: str, file: int | None) -> np.ndarray:
    from spikekit.io.markers import read_events

    found = read_events(sorting, file=file, joined=file is None)
    if name not in found:
        raise SpikekitError(f"The recording has no events named {name!r}: it has {listed(map(repr, found)) or 'none'}.")
    return found[name]


def _seconds(events: ArrayLike) -> np.ndarray:
    try:
        events_s = np.atleast_1d(np.asarray(events.rescale("s") if hasattr(events, "rescale") else events, np.float64))
    except (TypeError, ValueError):
        events_s = np.zeros(0)
    if events_s.ndim != 1 or not len(events_s) or not np.isfinite(events_s).all():
        raise SpikekitError("events is no list of times: give seconds, or one of the names from spikekit.read_events.")
    return events_s


def _lags(train_s: np.ndarray, events_s: np.ndarray, window_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each spike in the window of each event, the event's index and the time after it."""
    firsts, stops = np.searchsorted(train_s, events_s + window_s[[0, -1], None] - 1e-9)
    counts = stops - firsts
    trials = np.repeat(np.arange(len(events_s)), counts)
    rows = np.arange(len(trials)) + (firsts - np.cumsum(counts) + counts)[trials]
    return trials, train_s[rows] - events_s[trials]


def _searched_s(
    sorting: Sorting, group: int, events_s: np.ndarray, edges_s: np.ndarray, file: int | None
) -> np.ndarray:
    """The time in each bin, summed over the events, that lies in the recording and was not skipped."""
    (start, clock), skipped = _clock(sorting, file), sorting.groups[group].skipped
    corners = np.r_[0, skipped.ravel()]
    lost = np.r_[0, 0, np.repeat(np.cumsum(np.diff(skipped).ravel()), 2)][:-1]
    total = np.zeros(len(edges_s))
    for first in range(0, len(events_s), _AT_ONCE):
        samples = start + np.maximum(to_samples(events_s[first : first + _AT_ONCE, None] + edges_s, clock), 0)
        total += (samples - np.interp(samples, corners, lost)).sum(axis=0)
    return np.diff(total) / clock[0].rate_hz
