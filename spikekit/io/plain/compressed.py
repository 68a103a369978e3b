"""Raw binary that mtscomp compressed: a .cbin, and the .ch that lists its chunks."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.arrays import one_segment
from spikekit.io.parts.build import noted
from spikekit.io.parts.headers import Header, damaged
from spikekit.io.parts.readers import Scale, columns, opened
from spikekit.io.parts.records import truncation_note
from spikekit.io.text import read_json

_KEPT_CHUNKS = 8  # a read with its margins touches three, and a few threads read at once
_TYPES = {name for code in "bBhHiIqQefd" for name in (np.dtype(code).name, np.dtype(code).str[1:])}


@dataclass(frozen=True, eq=False)
class CompressedReader:
    """`index` is what the .ch says. Samples are read up to the last whole chunk."""

    path: Path
    index: dict[str, Any] = field(repr=False)
    n_samples: int
    scale: Scale

    @property
    def n_channels(self) -> int:
        return int(self.index["n_channels"])

    @property
    def notes(self) -> list[str]:
        return [truncation_note(self.path)] * (self.n_samples < self.index["chunk_bounds"][-1])

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        out, bounds = np.empty((stop - start, len(channels)), np.float32), self.index["chunk_bounds"]
        for number in range(bisect_right(bounds, start) - 1, bisect_right(bounds, stop - 1)):
            a, b = max(start, bounds[number]), min(stop, bounds[number + 1])
            counts = _chunk(self, number)[a - bounds[number] : b - bounds[number]]
            self.scale(counts[:, columns(channels)], channels, out[a - start : b - start])
        return out


@lru_cache(maxsize=_KEPT_CHUNKS)
def _chunk(reader: CompressedReader, number: int) -> np.ndarray:
    import mtscomp

    first, stop = reader.index["chunk_offsets"][number : number + 2]
    with opened(reader.path) as file:
        decoder = mtscomp.Reader()
        decoder.open(file, reader.index)
        try:
            return mtscomp.Reader.read_chunk(decoder, number, first, stop - first)  # past its own cache
        except (AssertionError, OSError, ValueError):
            raise SpikekitError(
                f"Chunk {number} of {reader.path.name} is damaged, or its .ch is: copy them again."
            ) from None


def open_compressed(path: Path, scale: Scale) -> CompressedReader:
    if not (listing := path.with_suffix(".ch")).is_file():
        raise SpikekitError(f"{listing.name} is missing: keep it beside {path.name}, whose chunks it lists.")
    index = Header(listing.name, read_json(listing))
    bounds, offsets = (_rising(index, key) for key in ("chunk_bounds", "chunk_offsets"))
    if index.text("dtype").lstrip("<>=|") not in _TYPES:
        raise damaged(index.name, "dtype", index.text("dtype"), "a type of number")
    if index.text("chunk_order") not in ("C", "F"):
        raise damaged(index.name, "chunk_order", index.text("chunk_order"), "C or F")
    for key in ("do_time_diff", "do_spatial_diff"):
        index.whole(key, high=1)
    n_channels = index.whole("n_channels", low=1, high=limits.MAX_CHANNELS)
    room = np.diff(offsets) * (limits.MAX_INFLATION / n_channels / np.dtype(index.text("dtype")).itemsize)
    if len(bounds) != len(offsets) or np.any(np.diff(bounds) > room):
        raise damaged(index.name, "chunk_bounds", bounds.tolist(), "what the bytes of chunk_offsets can hold")
    checked = {"n_channels": n_channels, "sample_rate": index.real("sample_rate")}
    return CompressedReader(path, {**index.fields, **checked}, int(bounds[offsets <= path.stat().st_size][-1]), scale)


def _rising(index: Header, key: str) -> np.ndarray:
    values = index.get(key)
    counts = isinstance(values, list) and all(type(value) is int and 0 <= value < 2**62 for value in values)
    if not counts or values[:1] != [0] or np.any(np.diff(values) <= 0):
        raise damaged(index.name, key, values, "whole numbers that rise from 0")
    return np.array(values, np.int64)


def read(path: Path, options: Options) -> Recording:
    gain_uv, calibrated = options.gain()
    reader = open_compressed(path.with_suffix(".cbin"), Scale(gain_uv))
    rate_hz = options.rate(float(reader.index["sample_rate"]), path.name)
    return noted(one_segment(reader, (reader.n_samples, reader.n_channels), rate_hz, calibrated), *reader.notes)
