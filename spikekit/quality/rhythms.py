"""Trains that keep an outside beat: the mains, a stimulus, or an animal's licks."""

from typing import NamedTuple

import numpy as np

from spikekit.quality.metrics import evenly

_BEAT_MS = 0.15  # even a pacemaker cell jitters by far more
_ON_BEAT = 0.7
_HALF_MAINS_PERIODS_MS = (1000 / 100, 1000 / 120)
_MAINS_LAG_MS = (300.0, 1000.0)
_MIN_EVENTS = 8
_ANSWER_MS = 0.5  # a cell that answers a stimulus keeps its beat to within this
_CELL_JITTER_MS = 0.04  # and to no better than this, where an artefact is exact to the sample
_LICK_MS = (80.0, 260.0)  # from mice to monkeys
_LICK_SCATTER = (0.02, 0.2)  # of the intervals in a bout, as a share of their median


class Beat(NamedTuple):
    """What a train keeps time with, and whether it also strays from that as a cell does."""

    mains: bool
    lively: bool


def beat_of(intervals_ms: np.ndarray, rate_hz: float) -> Beat | None:
    """The outside beat of a train, if it has one."""
    sample = evenly(intervals_ms, 500)
    if len(sample) < _MIN_EVENTS:
        return None
    slack_ms = max(_BEAT_MS, 1500 / rate_hz)
    short_ms = np.sort(sample)[len(sample) // 4]
    own_ms = sample[np.abs(sample - short_ms) <= 2 * slack_ms].mean()
    misses_ms = [_off_beat(sample, period_ms, slack_ms) for period_ms in (own_ms, *_HALF_MAINS_PERIODS_MS)]
    exact = [np.mean(misses <= slack_ms) > _ON_BEAT for misses in misses_ms]
    if not any(exact) and not _locked_to_mains(np.cumsum(intervals_ms)):
        return None
    # Flashes at 20 Hz also fall on every fifth half cycle of the mains, but on no other.
    at_mains = any(abs(own_ms - n * period_ms) < _ANSWER_MS for period_ms in _HALF_MAINS_PERIODS_MS for n in (1, 2))
    on_own = misses_ms[0] <= max(_ANSWER_MS, slack_ms)
    if on_own.mean() < max(0.3, *(0.8 * np.mean(misses <= _ANSWER_MS) for misses in misses_ms[1:])):
        return Beat(mains=True, lively=False)
    jitter_ms = np.sqrt(max(np.mean(misses_ms[0][on_own] ** 2) / 2 - (1000 / rate_hz) ** 2 / 6, 0))
    between = np.mean(~on_own & (sample < own_ms))  # the pauses between trains are off the beat too, but longer
    return Beat(mains=at_mains, lively=bool(jitter_ms > _CELL_JITTER_MS or between > 0.03))


def scatters(latencies_ms: np.ndarray, rate_hz: float) -> bool:
    """Whether latencies vary by more than the rounding to samples, as a cell's do and an artefact's do not."""
    offsets_ms = latencies_ms - np.median(latencies_ms[np.isfinite(latencies_ms)])
    offsets_ms = offsets_ms[np.abs(offsets_ms) < _ANSWER_MS]
    return bool(len(offsets_ms) and offsets_ms.var() - (1000 / rate_hz) ** 2 / 4 > (_CELL_JITTER_MS / 2) ** 2)


def steady(latencies_ms: np.ndarray) -> bool:
    """Whether most latencies are about one and the same."""
    known_ms = latencies_ms[np.isfinite(latencies_ms)]
    if len(known_ms) < _MIN_EVENTS:
        return False
    on_time = np.abs(known_ms - np.median(known_ms)) < _ANSWER_MS
    return bool(on_time.sum() > _ON_BEAT * len(latencies_ms))


def _off_beat(intervals_ms: np.ndarray, period_ms: float, slack_ms: float) -> np.ndarray:
    """How far each interval is from a multiple of the period. A period so short that any would fit counts as none."""
    if period_ms <= 20 * slack_ms:
        return np.full(len(intervals_ms), np.inf)
    return np.abs(intervals_ms - np.maximum(np.round(intervals_ms / period_ms), 1) * period_ms)


def _locked_to_mains(times_ms: np.ndarray) -> bool:
    """Whether events that jitter still hold the mains' phase over many cycles, as a pacemaker cell does not."""
    first = evenly(times_ms, 500)
    lags_ms = times_ms[np.minimum(np.searchsorted(times_ms, first + _MAINS_LAG_MS[0]), len(times_ms) - 1)] - first
    lags_ms = lags_ms[(lags_ms >= _MAINS_LAG_MS[0]) & (lags_ms < _MAINS_LAG_MS[1])]
    locking = np.cos(2 * np.pi * np.divide.outer(lags_ms, _HALF_MAINS_PERIODS_MS)).sum(axis=0)
    return bool(locking.max() > max(0.5 * len(lags_ms), 4 * len(lags_ms) ** 0.5))


def in_bouts(intervals_ms: np.ndarray) -> bool:
    """Whether events come evenly at the pace of licking, between long pauses. A pacemaker cell makes no pauses."""
    if len(intervals_ms) < 3 * _MIN_EVENTS:
        return False
    sample = np.sort(evenly(intervals_ms, 2000))
    typical_ms = sample[len(sample) // 2]
    if not _LICK_MS[0] < typical_ms < _LICK_MS[1]:
        return False
    scatter = 1.48 * np.median(np.abs(sample - typical_ms)) / typical_ms
    paused = sample[sample > 5 * typical_ms].sum() / sample.sum()
    return bool(_LICK_SCATTER[0] < scatter < _LICK_SCATTER[1] and paused > 0.25)
