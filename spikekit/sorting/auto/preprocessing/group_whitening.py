"""Whiten a whole group: each site against its neighbours on a probe, then each channel block in time and across its
wires.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.preprocessing.banded import Bands
from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.whitening import RIDGE, Whitener, between_spikes, fit_whitener, noise_sds
from spikekit.sorting.cores import side_by_side
from spikekit.sorting.lanes import LANES

_NEIGHBOURS = (
    2  # channel blocks on each side: enough sites to measure the noise that a shank shares, and few to smear a spike
)
_BANDS = 4  # of 16 places are mixed in one sweep over the samples
_PROBE_ROWS = 40_000  # for each channel block; its few taps need no more


@dataclass(frozen=True, eq=False)
class GroupWhitener:
    """`mixes` has for each channel block of a probe the first site that it draws on, and the matrix (sites, width)."""

    layout: Layout
    mixes: tuple[tuple[int, np.ndarray], ...]
    whiteners: tuple[Whitener, ...]
    noise_uv: np.ndarray  # in the group's order of channels

    def apply(self, filtered_uv: np.ndarray) -> np.ndarray:
        """Whiten float32 (samples, channels) traces into (channel blocks, samples, width)."""
        white = np.empty((self.layout.channel_blocks, len(filtered_uv), self.layout.width), np.float32)
        if not self.mixes:
            self.whiteners[0].apply(filtered_uv, white[0])
            return white
        (n_samples, channels), width = filtered_uv.shape, self.layout.width
        mixed, count = np.empty((_BANDS, n_samples, LANES), np.float32), LANES // width
        firsts = np.arange(_BANDS) * mixed[0].size
        for first in range(0, len(white), _BANDS * count):
            weights, sites = (part[first // count :][:_BANDS] for part in self._bands)
            Bands(weights, sites, channels).apply(filtered_uv.ravel(), n_samples, mixed.ravel(), firsts, LANES)
            for at, out in enumerate(white[first : first + _BANDS * count]):
                self.whiteners[first + at].apply(mixed[at // count], out, at % count * width)
        return white

    @cached_property
    def _bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The mixes of as many channel blocks side by side as fit in LANES, and the channels that they draw on."""
        width, count = self.layout.width, LANES // self.layout.width
        starts = range(0, len(self.mixes) * width, count * width)
        drawn = [np.flatnonzero(self._mix[:, start : start + count * width].any(axis=1)) for start in starts]
        weights = np.zeros((len(drawn), max(map(len, drawn)), LANES), np.float32)
        channels = np.zeros(weights.shape[:2], np.int64)
        for band, (start, sites) in enumerate(zip(starts, drawn, strict=True)):
            own = self._mix[sites, start : start + count * width]
            weights[band, : len(own), : own.shape[1]], channels[band, : len(own)] = own, self.layout.order[sites]
        return weights, channels

    @cached_property
    def _mix(self) -> np.ndarray:
        matrix = np.zeros(
            (self.layout.channel_blocks * self.layout.width, self.layout.channel_blocks, self.layout.width)
        )
        for channel_block, (first, mix) in enumerate(self.mixes):
            matrix[first : first + len(mix), channel_block] = mix
        return matrix.reshape(len(matrix), -1)

    def undo(self, white: np.ndarray, first: int) -> np.ndarray:
        """The filtered waveforms that whiten to these, (n, samples, places) from channel block `first` on."""
        width = self.layout.width
        parts = np.split(white, white.shape[2] // width, axis=2)
        mixed = np.concatenate([self.whiteners[first + i].undo(part) for i, part in enumerate(parts)], axis=2)
        own = slice(first * width, first * width + white.shape[2])
        return mixed @ np.linalg.pinv(self._mix[own, own], 1e-4) if self.mixes else mixed


def _ordered(traces: np.ndarray, layout: Layout) -> np.ndarray:
    return traces if np.all(np.diff(layout.order) == 1) else np.take(traces, layout.order, axis=1)


def _mixed(ordered: np.ndarray, first: int, mix: np.ndarray) -> np.ndarray:
    return ordered[:, first : first + len(mix)] @ mix


def fit_group_whitener(filtered_uv: np.ndarray, layout: Layout, rate_hz: float) -> GroupWhitener:
    """Fit the filters between the spikes of high-passed (samples, channels) traces."""
    if layout.channel_blocks == 1:
        whitener = fit_whitener(filtered_uv, rate_hz)
        return GroupWhitener(layout, (), (whitener,), whitener.noise_uv)
    ordered, width = _ordered(filtered_uv, layout), layout.width
    noise_uv, loud = noise_sds(ordered)
    times, sites = np.nonzero(loud)
    mixes = []
    for channel_block in range(layout.channel_blocks):
        low, high = layout.strip_at(channel_block)  # a spike that leaked into the next strip would be a cell there
        first, stop = max(channel_block - _NEIGHBOURS, low) * width, min(channel_block + _NEIGHBOURS + 1, high) * width
        quiet = between_spikes(times[(sites >= first) & (sites < stop)], len(ordered), 1, rate_hz, _PROBE_ROWS)
        rows = ordered[quiet, first:stop] / noise_uv[first:stop]
        variances, axes = np.linalg.eigh(np.asarray(rows.T @ rows, float) / len(rows))
        # The symmetric root leaves each site most like itself, and so keeps a spike where it is.
        root = (axes / np.sqrt(np.maximum(variances, 0) + RIDGE)) @ axes.T / noise_uv[first:stop, None]
        own = layout.moved(root, first // width, channel_block, 1)
        mixes.append((first, np.ascontiguousarray(own, np.float32)))
    whiteners = tuple(side_by_side(lambda mix: fit_whitener(_mixed(ordered, *mix), rate_hz, _PROBE_ROWS), mixes))
    return GroupWhitener(layout, tuple(mixes), whiteners, noise_uv[layout.first_places].astype(np.float32))
