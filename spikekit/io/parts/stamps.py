"""From a file's time stamps to segments, so that every sample keeps its time on the file's own clock.

One rule holds for every format. Stamps that stray and come back are jitter, or beyond a millisecond damage. A steady
lead or lag is the clock's rate. A step forward that stays is a gap, and a step back that stays is a restart.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.parts.records import RecordReader

logger = logging.getLogger(__name__)

# In samples: a larger step between two stamps is a gap; no stamp lies further from its segment's line;
# and a rate that comes this close to the last stamp is kept as it is.
_GAP, _DEVIATION, _SAME = 1.5, 0.75, 0.25
_PIECE = 2**16
_JITTER_S = 1e-3
_FEWEST_FOR_STRAYS, _FEWEST_FOR_JITTER = 8, 50  # records: fewer don't show what is usual
_STRAYS = 3
_FAR_OFF = 0.1  # of the stated rate: a few records that far apart have gaps between them
_JITTERY_SHARE = 0.9  # of the steps; the others may be gaps
_COMES_BACK = -0.3  # successive steps correlate by -0.5 under jitter, and not at all where they are gaps
_RESTART_S = 1.0  # spikes and events are stored out of order by milliseconds, never by this
_PROBE_STEP = 2**13


def stamped_segments(starts_s: np.ndarray, counts: np.ndarray, nominal_hz: float) -> list[Segment]:
    """Segments of records that start at these times and hold these numbers of samples, both (records,).

    The rate is measured, since a header's is often rounded: 32556 Hz for 32552 is half a second in an hour.
    """
    starts_s, counts = starts_s[counts > 0], counts[counts > 0]
    if not len(counts):
        return [Segment(0, 0.0, nominal_hz)]
    if not np.isfinite(starts_s).all():
        raise SpikekitError("A time stamp in the file is no number, so it is damaged: copy or export it again.")
    firsts = np.r_[0, np.cumsum(counts)]
    slack = _jitter(np.diff(starts_s), counts[:-1], nominal_hz)
    if not slack and counts.sum() >= _FEWEST_FOR_STRAYS * counts.max():
        period_s = _usual_period_s(np.diff(starts_s), counts[:-1], 0.25)  # gaps only lengthen it
        starts_s = _without_strays(starts_s, firsts[:-1], period_s, _GAP)
    rate_hz, joined = _measure(np.diff(starts_s), counts[:-1], nominal_hz, slack)
    pending = list(pairwise([0, *(np.flatnonzero(~joined) + 1), len(counts)]))[::-1]
    segments: list[Segment] = []
    while pending:
        _check_count(len(segments) + len(pending))
        a, b = pending.pop()
        elapsed_s, samples = starts_s[a:b] - starts_s[a], firsts[a:b] - firsts[a]
        fits = abs(elapsed_s[-1] * rate_hz - samples[-1]) <= _SAME + slack / 2 or elapsed_s[-1] <= 0
        own_hz = rate_hz if fits else float(samples[-1] / elapsed_s[-1])
        deviation = np.abs(elapsed_s * own_hz - samples)
        if deviation.max() > _DEVIATION + slack:
            worst = a + int(deviation.argmax())
            pending += [(worst, b), (a, worst)]
        else:
            segments.append(Segment(int(firsts[b] - firsts[a]), float(starts_s[a]), own_hz))
    return segments


def _jitter(steps_s: np.ndarray, counts: np.ndarray, nominal_hz: float) -> float:
    """In samples, how far stamps scatter, as a computer's do; 0 for a converter's."""
    if len(counts) < _FEWEST_FOR_JITTER:
        return 0.0
    errors = steps_s * nominal_hz - counts
    small = np.abs(errors - np.median(errors)) < 2 * _JITTER_S * nominal_hz
    if small.mean() < _JITTERY_SHARE:
        return 0.0
    errors, counts = errors[small], counts[small]
    errors -= counts * errors.sum() / counts.sum()
    early = -float(np.quantile(errors, 0.1))
    comes_back = errors[1:] @ errors[:-1] < _COMES_BACK * (errors @ errors)
    return 4 * early if comes_back and _DEVIATION < early < _JITTER_S * nominal_hz else 0.0


def _usual_period_s(steps_s: np.ndarray, counts: np.ndarray, share: float) -> float:
    """The quantile of the sampling period over all samples, so that short records count for little."""
    order = (steps_s / counts).argsort()
    at = order[counts[order].cumsum().searchsorted(share * counts.sum())]
    return float(steps_s[at] / counts[at])


def _without_strays(starts_s: np.ndarray, firsts: np.ndarray, period_s: float, least: float) -> np.ndarray:
    """Up to three stamps in a row that are `least` samples off or more, between others that agree, are put in line."""
    if period_s <= 0:
        return starts_s
    zero_s = np.median(starts_s[: 2 * _STRAYS + 1])
    leads = (starts_s - zero_s) / period_s - firsts
    around = np.lib.stride_tricks.sliding_window_view(np.pad(leads, _STRAYS, "edge"), 2 * _STRAYS + 1)
    usual = np.median(around, axis=1)
    stray = (np.abs(leads - usual) > least) & (np.abs(around[:, -1] - around[:, 0]) <= 2 * _SAME)
    if len(wild := starts_s[stray & (np.abs(leads - usual) * period_s > _JITTER_S)]):
        logger.warning("A time stamp of %.6g s cannot be right between its neighbours, and was set aside.", wild[0])
    return np.where(stray, zero_s + (usual + firsts) * period_s, starts_s)


def _measure(steps_s: np.ndarray, counts: np.ndarray, nominal_hz: float, slack: float) -> tuple[float, np.ndarray]:
    """The rate by the clock, and which records the next one follows without a gap."""
    joined = np.abs(steps_s * nominal_hz - counts) <= _GAP + slack
    if len(counts) >= 3 and (period_s := _usual_period_s(steps_s, counts, 0.5)) > 0:
        by_clock = np.abs(steps_s / period_s - counts) <= _GAP + slack
        credible = abs(period_s * nominal_hz - 1) < _FAR_OFF or len(counts) >= _FEWEST_FOR_STRAYS
        if credible and by_clock.sum() > max(joined.sum(), len(counts) / 2):
            joined = by_clock
    total_s, total = steps_s[joined].sum(), counts[joined].sum()
    fits = total_s <= 0 or abs(total_s * nominal_hz - total) <= (_SAME + slack / 2) * (1 + np.count_nonzero(~joined))
    return (nominal_hz if fits else float(total / total_s)), joined


def timed_segments(times_s: Any, nominal_hz: float) -> list[Segment]:
    """Segments from the time of every sample, in an array that may be on disk."""
    kept, starts_s = [], []
    for first in range(0, len(times_s), _PIECE):
        piece = np.asarray(times_s[first : first + _PIECE], np.float64)
        marks, stamps_s = _marks(piece, nominal_hz)
        kept.append(first + marks)
        starts_s.append(stamps_s)
    return stamped_segments(np.concatenate(starts_s), np.diff(np.concatenate(kept), append=len(times_s)), nominal_hz)


def _marks(times_s: np.ndarray, nominal_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples whose stamps tell as much as all do, and those stamps: one in a thousand, and each after a jump."""

    def jumps() -> np.ndarray:
        return np.flatnonzero(np.abs(np.diff(times_s) * nominal_hz - 1) > _DEVIATION) + 1

    if len(jumps()):
        times_s = _without_strays(times_s, np.arange(len(times_s)), 1 / nominal_hz, _SAME)
    marks = np.union1d(np.r_[0 : len(times_s) : 1024], np.r_[jumps() - 1, jumps()])
    return marks, times_s[marks]


def probed_segments(ticks: RecordReader, tick_hz: float, nominal_hz: float) -> list[Segment]:
    """Segments from a stamp beside every sample of a large file. Stretches that add up are not read."""
    probes = np.r_[0 : ticks.n_samples - 1 : _PROBE_STEP, ticks.n_samples - 1].tolist()
    probed = [ticks.counts(at, at + 1).item() for at in probes]
    times_s = np.array([tick - probed[0] for tick in probed]) / tick_hz
    errors = np.diff(times_s) * nominal_hz - np.diff(probes)
    drift = np.median(errors[:-1]) if len(errors) > 3 and abs(np.median(errors[:-1])) < _GAP else 0.0
    kept, starts_s = [np.array(probes)], [times_s]
    for i in np.flatnonzero(np.abs(errors - drift) > 2 * _SAME):
        piece = (ticks.counts(probes[i], probes[i + 1] + 1)[:, 0].astype(np.int64) - probed[0]) / tick_hz
        marks, stamps_s = _marks(piece, nominal_hz)
        kept.append(probes[i] + marks)
        starts_s.append(stamps_s)
    firsts, places = np.unique(np.concatenate(kept), return_index=True)
    found = stamped_segments(np.concatenate(starts_s)[places], np.diff(firsts, append=ticks.n_samples), nominal_hz)
    return [replace(segment, t_start_s=segment.t_start_s + probed[0] / tick_hz) for segment in found]


def restarts(times_s: np.ndarray) -> list[int]:
    """Where the clock of spikes in the order stored begins again. A single wild stamp is no restart."""
    steps = (np.flatnonzero(np.diff(times_s) < -_RESTART_S) + 1).tolist()
    return [i for i in steps[: limits.MAX_SEGMENTS] if times_s[i : i + 2].max() < times_s[max(0, i - 2) : i].min()]


def counted_segments(counter: RecordReader, n_samples: int, rate_hz: float) -> list[Segment]:
    """Segments from an integer that counts every sample, and may wrap around. One that stands still is no clock."""
    n_counted = min(n_samples, counter.n_samples)
    opening = counter.counts(0, min(n_counted, 64))[:, 0]
    if not n_counted or (n_counted > 1 and not np.any(np.diff(opening) == 1)):
        return [Segment(n_samples, 0.0, rate_hz)]
    firsts, ticks = [0], [int(opening[0])]
    for first, step in _jumps(counter, 0, n_counted - 1):
        ticks.append(ticks[-1] + first - 1 - firsts[-1] + step)
        firsts.append(first)
        if len(firsts) > 2 and _came_back(firsts[-3:], ticks[-3:], rate_hz):
            del firsts[-2:], ticks[-2:]
        elif len(firsts) > 3 and _came_back(firsts[-4:], ticks[-4:], rate_hz):  # two counts that were swapped
            del firsts[-3:], ticks[-3:]
        _check_count(len(firsts))
    lengths = np.diff(firsts, append=n_samples).tolist()
    return [Segment(n, int(tick) / rate_hz, rate_hz) for n, tick in zip(lengths, ticks, strict=True)]


def _came_back(firsts: list[int], ticks: list[int], rate_hz: float) -> bool:
    """Whether the last of these runs goes on where the first would be by now, after a moment's straying."""
    return ticks[-1] - firsts[-1] == ticks[0] - firsts[0] and firsts[-1] - firsts[1] < _JITTER_S * rate_hz


def _jumps(counter: RecordReader, first: int, last: int) -> Iterator[tuple[int, int]]:
    """Each sample whose count is not one more than the last, and its step. Stretches that add up are not read."""
    if last - first <= _PIECE:
        steps = np.diff(counter.counts(first, last + 1)[:, 0]).astype(f"i{counter.dtype.itemsize}")
        yield from ((first + int(i) + 1, int(steps[i])) for i in np.flatnonzero(steps != 1))
        return
    rise = counter.counts(last, last + 1).item() - counter.counts(first, first + 1).item()
    if (rise - (last - first)) % 2 ** (8 * counter.dtype.itemsize):
        middle = (first + last) // 2
        yield from _jumps(counter, first, middle)
        yield from _jumps(counter, middle, last)


def _check_count(n_segments: int) -> None:
    limits.check(n_segments, limits.MAX_SEGMENTS, "The number of gaps", "the time stamps are damaged, so export again")
