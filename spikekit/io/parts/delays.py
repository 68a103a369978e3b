"""Channels that share a converter are sampled one after another. This puts them back on one instant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Reader, Recording
from spikekit.io.parts.build import noted

# A windowed sinc that errs by under 1 % up to a third of the rate, where a Neuropixels' band ends.
N_TAPS, _KAISER_BETA = 12, 5.0
_BEFORE = N_TAPS // 2
_PIECE_VALUES = 2**19  # stays in the processor's cache between reading and filtering


def aligned(recording: Recording, delays: Any) -> Recording:
    """`delays` says how long after its frame's time each channel was sampled: (channels,), in samples, from 0 to 1."""
    if delays is None or not np.any(delays) or not np.all((delays >= 0) & (delays < 1)):
        return recording
    reader = AlignedReader(recording.reader, _taps(np.asarray(delays, np.float64)), segment_edges(recording.segments))
    return noted(replace(recording, reader=reader), "The delays between the channels' samples were corrected.")


def _taps(delays: np.ndarray) -> np.ndarray:
    """float32, (N_TAPS, channels). Tap k weighs the sample k - _BEFORE frames later."""
    lags = np.arange(N_TAPS)[:, None] - _BEFORE + delays
    taps = np.sinc(lags) * np.i0(_KAISER_BETA * np.sqrt(1 - (lags / _BEFORE) ** 2))
    taps[np.abs(taps) < 1e-12] = 0  # so that a channel without delay keeps its samples exactly
    return (taps / taps.sum(axis=0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class AlignedReader:
    """Each sample depends only on its neighbours within its segment, so not on how reads are cut."""

    reader: Reader
    taps: np.ndarray
    edges: np.ndarray

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        from spikekit.io.parts.filtering import filter_columns

        segment = int(self.edges.searchsorted(start, side="right"))
        lowest, highest = self.edges[segment - 1 : segment + 1].tolist()
        out, taps = np.empty((stop - start, len(channels)), np.float32), np.take(self.taps, channels, axis=1)
        step = max(16 * N_TAPS, _PIECE_VALUES // max(1, len(channels)))
        for first in range(start, stop, step):
            last = min(first + step, stop)
            a, b = first - _BEFORE, last + N_TAPS - 1 - _BEFORE
            piece = self.reader(max(a, lowest), min(b, highest), channels)
            if len(piece) < b - a:
                piece = np.pad(piece, ((max(0, lowest - a), max(0, b - highest)), (0, 0)), "edge")
            filter_columns(piece, taps, out[first - start : last - start])
        return out
