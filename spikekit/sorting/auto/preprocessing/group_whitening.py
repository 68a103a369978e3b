"""Whiten a whole group: each site against its neighbours on a probe, then each channel block in time and across its
wires.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.whitening import RIDGE, Whitener, between_spikes, fit_whitener, noise_sds

_NEIGHBOURS = (
    2  # channel blocks on each side: enough sites to measure the noise that a shank shares, and few to smear a spike
)
_WIDE = 16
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
        for whitener, traces, out in zip(self.whiteners, self._channel_blocks(filtered_uv), white, strict=True):
            whitener.apply(traces, out)
        return white

    def _channel_blocks(self, filtered_uv: np.ndarray) -> Iterator[np.ndarray]:
        """The (samples, width) traces of each channel block, each site whitened against its neighbours."""
        if not self.mixes:
            yield filtered_uv
            return
        ordered, width = _ordered(filtered_uv, self.layout), self.layout.width
        for mix in self._wide_mixes:
            # Copied as whole rows of a channel block, which is much faster than value by value.
            for rows in _mixed(ordered, *mix).view(f"V{4 * width}").T:
                yield rows.copy().view(np.float32).reshape(-1, width)

    @cached_property
    def _wide_mixes(self) -> list[tuple[int, np.ndarray]]:
        """The mixes of a few channel blocks side by side, since a narrow product wastes BLAS's lanes."""
        width, count, wide = self.layout.width, max(_WIDE // self.layout.width, 1), []
        for channel_block in range(0, len(self.mixes), count):
            first, (last, mix) = self.mixes[channel_block][0], self.mixes[channel_block : channel_block + count][-1]
            own = self._mix[first : last + len(mix), channel_block * width : (channel_block + count) * width]
            wide.append((first, np.ascontiguousarray(own, np.float32)))
        return wide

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
    whiteners = tuple(fit_whitener(_mixed(ordered, *mix), rate_hz, _PROBE_ROWS) for mix in mixes)
    return GroupWhitener(layout, tuple(mixes), whiteners, noise_uv[layout.first_places].astype(np.float32))
