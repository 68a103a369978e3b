"""What tells kinds of cell apart: the width of a spike, and how often it comes in a burst. On plain arrays."""

from math import nan
from typing import NamedTuple

import numpy as np

BURST_INTERVAL_MS = 6.0  # the usual bound on the intervals within a hippocampal burst
_EDGE_MS = 0.1  # alignment bends the last samples of a waveform, and SpikeInterface leaves out as much
_FLAT = 0.01  # of the depth: three samples this near the trough are a plateau, whose middle counts


class Widths(NamedTuple):
    """The two widths of a spike, as `Unit` has them."""

    trough_to_peak_ms: float = nan
    half_width_ms: float = nan


def widths(waveform: np.ndarray, rate_hz: float | None) -> Widths:
    """The widths of a mean waveform (samples,), read between its samples. An upward spike is turned over first.

    Where the waveform ends before the peak, the time until `_EDGE_MS` before its end stands for the time to the peak.
    """
    if not rate_hz or not waveform.any():
        return Widths()
    at = int(np.abs(waveform).argmax())
    downward, ms = -np.sign(waveform[at]) * waveform.astype(float), 1000 / rate_hz
    trough, depth = _vertex(-downward, at)
    if len(flat := np.flatnonzero(-downward > (1 - _FLAT) * -downward[at])) > 2 and np.ptp(flat) < len(flat):
        trough, depth = float(flat.mean()), float(-downward[at])  # where it clips, any sample may be the lowest
    rebound = downward[at + 1 : len(downward) + 1 - round(_EDGE_MS / ms)]
    peak = at + 1 + _vertex(rebound, int(rebound.argmax()))[0] if len(rebound) > 1 else nan
    half_width = _reach(-downward[at::-1], depth / 2) + _reach(-downward[at:], depth / 2)
    return Widths((peak - trough) * ms, half_width * ms)


def burst_index(times: np.ndarray, rate_hz: float | None) -> float:
    """The share of spikes that have another within `BURST_INTERVAL_MS`, before or after. `times` are samples."""
    if not rate_hz or len(times) < 2:
        return nan
    short = np.diff(times) < BURST_INTERVAL_MS * rate_hz / 1000
    return float(np.mean(np.r_[short, False] | np.r_[False, short]))


def _vertex(values: np.ndarray, at: int) -> tuple[float, float]:
    """The place and height of the parabola through the maximum `values[at]` and its neighbours."""
    if not 0 < at < len(values) - 1:
        return float(at), float(values[at])
    left, top, right = values[at - 1 : at + 2].tolist()
    shift = (right - left) / max(2 * (2 * top - left - right), 1e-30)
    return at + shift, top + shift * (right - left) / 4


def _reach(values: np.ndarray, level: float) -> float:
    """After how many samples `values` first fall below a level; NaN if they never do."""
    first = int(np.argmax(values < level))
    return first - float((level - values[first]) / (values[first - 1] - values[first])) if first else nan
