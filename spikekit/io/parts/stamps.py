"""From a file's time stamps to segments, so that every sample keeps its time on the file's own clock."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.io import limits
from spikekit.io.parts.records import RecordReader

# In samples: a larger step between two stamps is a gap; no stamp lies further from its segment's line;
# and a rate that comes this close to the last stamp is kept as it is.
_GAP, _DEVIATION, _SAME = 1.5, 0.75, 0.25
_PIECE = 2**16


def stamped_segments(starts_s: np.ndarray, counts: np.ndarray, nominal_hz: float) -> list[Segment]:
    """Segments of records that start at these times and hold these numbers of samples, both (records,).

    The rate is measured, since a header's is often rounded: 32556 Hz for 32552 is half a second in an hour.
    """
    starts_s, counts = starts_s[counts > 0], counts[counts > 0]
    if not len(counts):
        return [Segment(0, 0.0, nominal_hz)]
    firsts = np.r_[0, np.cumsum(counts)]
    rate_hz, joined = _measure(np.diff(starts_s), counts[:-1], nominal_hz)
    pending = list(pairwise([0, *(np.flatnonzero(~joined) + 1), len(counts)]))[::-1]
    segments: list[Segment] = []
    while pending:
        _check_count(len(segments) + len(pending))
        a, b = pending.pop()
        elapsed_s, samples = starts_s[a:b] - starts_s[a], firsts[a:b] - firsts[a]
        fits = abs(elapsed_s[-1] * rate_hz - samples[-1]) <= _SAME or elapsed_s[-1] <= 0
        own_hz = rate_hz if fits else float(samples[-1] / elapsed_s[-1])
        deviation = np.abs(elapsed_s * own_hz - samples)
        if deviation.max() > _DEVIATION:
            worst = a + int(deviation.argmax())
            pending += [(worst, b), (a, worst)]
        else:
            segments.append(Segment(int(firsts[b] - firsts[a]), float(starts_s[a]), own_hz))
    return segments


def _measure(steps_s: np.ndarray, counts: np.ndarray, nominal_hz: float) -> tuple[float, np.ndarray]:
    """The rate by the clock, and which records the next one follows without a gap."""
    joined = np.abs(steps_s * nominal_hz - counts) <= _GAP
    if len(counts) >= 3 and (period_s := np.quantile(steps_s / counts, 0.5, method="lower")) > 0:
        by_clock = np.abs(steps_s / period_s - counts) <= _GAP
        if by_clock.sum() > max(joined.sum(), len(counts) / 2):
            joined = by_clock
    total_s, total = steps_s[joined].sum(), counts[joined].sum()
    fits = total_s <= 0 or abs(total_s * nominal_hz - total) <= _SAME * (1 + np.count_nonzero(~joined))
    return (nominal_hz if fits else float(total / total_s)), joined


def timed_segments(times_s: Any, nominal_hz: float) -> list[Segment]:
    """Segments from the time of every sample, in an array that may be on disk."""
    kept, starts_s = [], []
    for first in range(0, len(times_s), _PIECE):
        piece = np.asarray(times_s[first : first + _PIECE], np.float64)
        jumps = np.flatnonzero(np.abs(np.diff(piece) * nominal_hz - 1) > _GAP) + 1
        marks = np.union1d(np.arange(0, len(piece), 1024), jumps)
        kept.append(first + marks)
        starts_s.append(piece[marks])
    return stamped_segments(np.concatenate(starts_s), np.diff(np.concatenate(kept), append=len(times_s)), nominal_hz)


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
        _check_count(len(firsts))
    lengths = np.diff(firsts, append=n_samples).tolist()
    return [Segment(n, tick / rate_hz, rate_hz) for n, tick in zip(lengths, ticks, strict=True)]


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
