"""Signs that a unit is no cell. Each check gives its reason, or "" if it finds nothing."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from spikekit.core.spikes import Group
from spikekit.quality.metrics import evenly

_NOISE_FLOOR_SD = 4.5
_HALF_WIDTH_MS = (0.06, 1.8)
_MOST_LOBES = 4
_BEAT_MS = 0.15  # even a pacemaker cell jitters by far more
_HALF_MAINS_PERIODS_MS = (1000 / 100, 1000 / 120)
_MAINS_LAG_MS = (300.0, 1000.0)
_MIN_EVENTS = 8
_COINCIDENT_MS = 0.3
_CELL_REACH_WIRES = 4


def noise_crossings(size_sd: float, n_spikes: int, n_samples: float) -> str:
    """Whether noise alone reaches a unit's typical size about as often as the unit fires.

    `n_samples` counts the searched samples of all wires, and is NaN without times: then a fixed floor decides.
    """
    by_chance = n_samples * math.erfc(size_sd / math.sqrt(2))
    explained = size_sd < _NOISE_FLOOR_SD if math.isnan(by_chance) else by_chance > n_spikes / 4
    return "no larger than the noise" if explained else ""


def odd_shape(waveform: np.ndarray, noise: float, rate_hz: float | None) -> str:
    """Whether a mean waveform, (samples,), rings or has a width that no spike has. `noise` is its standard error."""
    peak = int(np.abs(waveform).argmax())
    if abs(waveform[peak]) <= 8 * noise:  # too rough for its shape to mean anything
        return ""
    shape = waveform / waveform[peak]
    if np.count_nonzero(np.diff(np.sign(shape[np.abs(shape) > 0.5]))) >= _MOST_LOBES:
        return "rings, unlike a spike"
    if rate_hz is None:
        return ""
    width_ms = (_half_way(shape[peak:]) + _half_way(shape[peak::-1])) * 1000 / rate_hz
    if width_ms < _HALF_WIDTH_MS[0]:
        return "too brief for a spike"
    return "too slow for a spike" if width_ms > _HALF_WIDTH_MS[1] else ""


def _half_way(flank: np.ndarray) -> float:
    """After how many samples a flank that starts at 1 has fallen to a half."""
    below = np.flatnonzero(flank < 0.5)
    if not len(below):
        return len(flank)
    return float(below[0] - (0.5 - flank[below[0]]) / (flank[below[0] - 1] - flank[below[0]]))


def clockwork(intervals_ms: np.ndarray, rate_hz: float) -> str:
    """Whether most intervals are whole multiples of one period: a stimulus, or the mains."""
    sample = evenly(intervals_ms, 500)
    if len(sample) < _MIN_EVENTS:
        return ""
    slack_ms = max(_BEAT_MS, 1500 / rate_hz)
    short_ms = np.sort(sample)[len(sample) // 4]
    beat_ms = sample[np.abs(sample - short_ms) <= 2 * slack_ms].mean()
    for period_ms in (beat_ms, *_HALF_MAINS_PERIODS_MS):
        beats = np.maximum(np.round(sample / max(period_ms, slack_ms)), 1)
        if period_ms > 20 * slack_ms and np.mean(np.abs(sample - beats * period_ms) <= slack_ms) > 0.7:
            return "regular as clockwork: a stimulus or the mains"
    return "keeps time with the mains" if _locked_to_mains(np.cumsum(intervals_ms)) else ""


def _locked_to_mains(times_ms: np.ndarray) -> bool:
    """Whether events that jitter still hold the mains' phase over many cycles, as a pacemaker cell does not."""
    first = evenly(times_ms, 500)
    lags_ms = times_ms[np.minimum(np.searchsorted(times_ms, first + _MAINS_LAG_MS[0]), len(times_ms) - 1)] - first
    lags_ms = lags_ms[(lags_ms >= _MAINS_LAG_MS[0]) & (lags_ms < _MAINS_LAG_MS[1])]
    locking = np.cos(2 * np.pi * np.divide.outer(lags_ms, _HALF_MAINS_PERIODS_MS)).sum(axis=0)
    return bool(locking.max() > max(0.5 * len(lags_ms), 4 * len(lags_ms) ** 0.5))


def on_most_groups(
    group: Group, rows: Mapping[int, np.ndarray], groups: Sequence[Group], rate_hz: float
) -> dict[int, str]:
    """The units of `group` whose spikes come at the same instant, and about as large, on most other groups."""
    others = [g for g in groups if g is not group and len(g.spikes.times)]
    others = others[:: len(others) // 16 + 1]
    if sum(len(g.channels) for g in (group, *others)) <= _CELL_REACH_WIRES or not others:
        return {}
    samples = [evenly(own, 64) for own in rows.values()]
    chosen = np.concatenate(samples)
    times, sizes = group.spikes.times[chosen], group.spikes.amplitudes_uv[chosen]
    reach = math.ceil(_COINCIDENT_MS * rate_hz / 1000)
    seen = np.zeros(len(chosen))
    for other in others:
        near = np.minimum(np.searchsorted(other.spikes.times, times - reach), len(other.spikes.times) - 1)
        ratio = other.spikes.amplitudes_uv[near] / np.maximum(sizes, 1e-30)
        seen += (np.abs(other.spikes.times[near] - times) <= reach) & (ratio > 0.4) & (ratio < 2.5)
    shared = np.split(seen > len(others) / 2, np.cumsum([len(s) for s in samples])[:-1])
    found = [unit for unit, hits in zip(rows, shared, strict=True) if len(hits) >= 3 and hits.mean() > 0.6]
    if len(found) > max(2, 0.75 * len(rows)):  # groups that share nearly all their units sit at the same cells
        return {}
    return dict.fromkeys(found, "at the same instant on most groups")
