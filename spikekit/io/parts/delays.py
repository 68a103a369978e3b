"""Channels that share a converter are sampled one after another. This puts them back on one instant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Reader, Recording
from spikekit.io.parts.build import noted
from spikekit.io.parts.taps import BEFORE, N_TAPS, taps_for

_PIECE_VALUES = 2**19  # stays in the processor's cache between reading and filtering


def aligned(recording: Recording, delays: Any) -> Recording:
    """`delays` says how long after its frame's time each channel was sampled: (channels,), in samples, from 0 to 1."""
    if delays is None or not np.any(delays) or not np.all((delays >= 0) & (delays < 1)):
        return recording
    taps = taps_for(np.asarray(delays, np.float64))
    reader = AlignedReader(recording.reader, taps, segment_edges(recording.segments))
    return noted(replace(recording, reader=reader), "The delays between the channels' samples were corrected.")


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
            a, b = first - BEFORE, last + N_TAPS - 1 - BEFORE
            piece = self.reader(max(a, lowest), min(b, highest), channels)
            if len(piece) < b - a:
                piece = np.pad(piece, ((max(0, lowest - a), max(0, b - highest)), (0, 0)), "edge")
            filter_columns(piece, taps, out[first - start : last - start])
        return out
