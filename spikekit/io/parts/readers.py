"""The plain `Reader`s: samples in a flat file, in an HDF5 dataset, or in an array."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.recording import Reader

PIECE_BYTES = 2**23


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """A file for one read. Opened anew each time, threads share no position and nothing stays open."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise SpikekitError(f"{path} cannot be read ({error.strerror}): check the file and its drive.") from error


def head(path: Path, n_bytes: int) -> bytes:
    """The first bytes of a file, or as many as it has."""
    with opened(path) as file:
        return file.read(n_bytes)


def read_items(file: io.BufferedReader, dtype: Any, offset: int, count: int) -> np.ndarray:
    """`count` items from byte `offset`."""
    end = int(offset) + int(count) * np.dtype(dtype).itemsize
    fits = end - offset <= PIECE_BYTES or end <= file.seek(0, io.SEEK_END)  # a damaged header may ask for any amount
    items = np.empty(count * fits, dtype)
    file.seek(offset)
    if file.readinto(items.reshape(-1).view(np.uint8).data) < end - offset:
        raise SpikekitError(f"{file.name} is truncated, ending before byte {end:,}: copy it again.")
    return items


def columns(channels: Sequence[int]) -> slice | list[int]:
    """An index for these channels: a slice where they are consecutive, since that copies nothing."""
    chosen = list(channels)
    consecutive = chosen and chosen[0] >= 0 and chosen == list(range(chosen[0], chosen[0] + len(chosen)))
    return slice(chosen[0], chosen[-1] + 1) if consecutive else chosen


@dataclass(frozen=True, eq=False)
class Scale:
    """microvolts = counts * gain + offset, each one number or one for every channel."""

    gain_uv: Any = 1.0
    offset_uv: Any = 0.0

    def __call__(self, counts: np.ndarray, channels: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
        """C-ordered float32 from the counts of these channels, (samples, channels)."""
        gain, offset = (np.take(v, channels) if np.ndim(v) else v for v in (self.gain_uv, self.offset_uv))
        with np.errstate(over="ignore", invalid="ignore"):  # NaN and infinite samples are the screening's to report
            out = np.multiply(counts, np.asarray(gain, np.float32), out=out, dtype=np.float32, order="C")
        if np.any(offset):
            out += np.asarray(offset, np.float32)
        return out


@dataclass(frozen=True, eq=False)
class FlatReader:
    """Samples from byte `offset` of a file: frame by frame, or channel by channel where not `interleaved`."""

    path: Path
    dtype: np.dtype
    n_samples: int
    n_channels: int
    scale: Scale
    offset: int = 0
    interleaved: bool = True

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        out = np.empty((stop - start, len(channels)), np.float32)
        step = max(1, PIECE_BYTES // (self.n_channels * self.dtype.itemsize))
        for first in range(start, stop, step):
            n = min(step, stop - first)
            self.scale(self._counts(first, n, channels), channels, out[first - start : first - start + n])
        return out

    def _counts(self, first: int, n: int, channels: Sequence[int]) -> np.ndarray:
        if self.interleaved:
            return self._items(first * self.n_channels, n * self.n_channels).reshape(n, -1)[:, columns(channels)]
        return np.array([self._items(range(self.n_channels)[c] * self.n_samples + first, n) for c in channels]).T

    def _items(self, first: int, count: int) -> np.ndarray:
        with opened(self.path) as file:
            return read_items(file, self.dtype, self.offset + first * self.dtype.itemsize, count)


@dataclass(frozen=True, eq=False)
class ChosenReader:
    """Some of the channels of another reader, in any order."""

    reader: Reader
    chosen: Sequence[int]

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        return self.reader(start, stop, [self.chosen[c] for c in channels])


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """Samples in memory, (samples, channels)."""

    counts: np.ndarray
    scale: Scale

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        return self.scale(self.counts[start:stop, columns(channels)], channels)


@dataclass(frozen=True, eq=False)
class Hdf5Reader:
    """Samples in a 1-D or 2-D HDF5 dataset."""

    path: Path
    dataset: str
    time_axis: int
    scale: Scale

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        import h5py

        span = slice(min(channels), max(channels) + 1)
        try:
            with h5py.File(self.path, "r") as file:
                data = file[self.dataset]
                if data.ndim == 1:
                    counts = data[start:stop][:, None]
                else:
                    counts = data[span, start:stop].T if self.time_axis else data[start:stop, span]
        except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            raise SpikekitError(
                f"{self.dataset} in {self.path.name} cannot be read ({one_line(error):.120}): if the file is damaged, "
                "copy it again."
            ) from error
        return self.scale(counts[:, columns([c - span.start for c in channels])], channels)
