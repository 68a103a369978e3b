"""Small drawings of a unit as SVG paths, for results with too many units to give each a row of plots.

A row of matplotlib axes takes a tenth of a second, and a card a few milliseconds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group
from spikekit.core.unit import Unit
from spikekit.plots.lags import bin_ms_for, count_train_lags
from spikekit.plots.shapes import MOST_WIRES, cells_of, has_map, outline
from spikekit.quality.metrics import REFRACTORY_MS, evenly

WIDTH, HEIGHT = 1000, 640
"""Of each of a card's three drawings. Whole numbers on this scale are finer than the screen, and short to write."""

_LAG_BINS, _MOST_DOTS, _MOST_SAMPLES = 25, 250, 48


class Card(NamedTuple):
    """Paths: the mean waveform and the band that holds eight spikes in ten; the autocorrelogram; the amplitudes."""

    row: Unit
    mean: str
    band: str
    lags: str
    most_pairs: int
    refractory: float
    amplitudes: str
    top_uv: float


def cards_of(sorting: Sorting, rows: list[Unit], window_ms: float) -> Iterator[Card]:
    """For units of one group."""
    group = sorting.groups[rows[0].group]
    spikes = group.spikes
    order = np.argsort(spikes.clusters, kind="stable")
    ordered = spikes.clusters[order]
    end = segment_edges(sorting.segments)[-1] if sorting.has_times else len(spikes.times)
    for row in rows:
        own = order[np.searchsorted(ordered, np.int32(row.unit)) :][: row.n_spikes]
        shown = evenly(own, _MOST_DOTS)
        top_uv = 1.2 * float(np.quantile(spikes.amplitudes_uv[shown], 0.995)) or 1.0
        dots = _points(spikes.times[shown] / end, spikes.amplitudes_uv[shown] / top_uv)
        lags = _lags(sorting, spikes.times[own], window_ms) if sorting.has_times else ("", 0, 0.0)
        mean, band = _shapes(group, row.unit)
        yield Card(row, mean, band, *lags, "".join(f"M{x} {y}h0" for x, y in dots.tolist()), top_uv)


def _shapes(group: Group, unit: int) -> tuple[str, str]:
    channels = group.spikes.channels_of(unit)
    kept_uv = group.spikes.waveforms_of(unit, channels)
    largest = np.sort(np.argsort(-np.abs(kept_uv.mean(axis=0)).max(axis=1), kind="stable")[:MOST_WIRES])
    kept_uv, cells = kept_uv[:, largest], cells_of(group, channels[largest])
    # Every so many samples, counted from the extremum so that it is among them.
    step = -(-kept_uv.shape[2] // _MOST_SAMPLES)
    kept_uv = kept_uv[:, :, group.spikes.peak_index % step :: step]
    mean_uv, tenth = kept_uv.mean(axis=0), len(kept_uv) // 10
    low_uv, high_uv = np.sort(kept_uv, axis=0)[[tenth, -1 - tenth]]
    lift = cells[:, 1:] * np.ptp(mean_uv) * (0.45 if has_map(group) else 1.2)
    x = (cells[:, :1] + np.linspace(0.04, 0.96, mean_uv.shape[1])) / (cells[:, 0].max() + 1)
    bottom, top = (low_uv + lift).min(), (high_uv + lift).max()
    low, mean, high = ((values + lift - bottom) / max(top - bottom, 1e-30) for values in (low_uv, mean_uv, high_uv))
    return _path(x, mean), _path(np.hstack([x, x[:, ::-1]]), np.hstack([low, high[:, ::-1]]))


def _lags(sorting: Sorting, train: np.ndarray, window_ms: float) -> tuple[str, int, float]:
    """The outline, the count at its top, and half the width of the refractory period."""
    counts, edges_ms = count_train_lags(sorting, [train], window_ms, bin_ms_for(window_ms, _LAG_BINS))
    most = max(int(counts.max()), 3)
    x, y = outline(counts[0, 0] / most, 0.5 + 0.5 * edges_ms / edges_ms[-1])
    return _path(x[None], 0.85 * y[None]), most, round(WIDTH / 2 * REFRACTORY_MS / edges_ms[-1], 1)


def _points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Shares of the width, and of the height from the bottom, as whole coordinates: (..., 2)."""
    return np.rint(np.stack([WIDTH * x, HEIGHT * (1 - y)], axis=-1)).astype(int)


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """A line for each row, in relative steps."""
    return "".join(
        f"M{line[0, 0]} {line[0, 1]}l{' '.join(map(str, np.diff(line, axis=0).ravel().tolist()))}"
        for line in _points(x, y)
    )
