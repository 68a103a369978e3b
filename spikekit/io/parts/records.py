"""Files of fixed-size records, as most acquisition systems write them."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.parts.readers import PIECE_BYTES, Scale, opened, read_items


@dataclass(frozen=True, eq=False)
class Records:
    """The whole records of a structured `dtype` from byte `offset` to the end of a file.

    A crash can leave a tail of zeros. It is cut off where records are `stamped`, and so never all zeros.
    """

    path: Path
    dtype: np.dtype
    offset: int = 0
    stamped: bool = False

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        n_bytes = self.path.stat().st_size - self.offset
        if n_bytes < 0:
            raise SpikekitError(f"{self.path.name} is truncated within its header: copy it again.")
        n = n_bytes // self.dtype.itemsize
        if self.stamped and n and self._is_blank(n - 1):
            return max(0, bisect_left(range(n), True, key=self._is_blank) - 1)  # the zeros begin within a record
        return n

    def _is_blank(self, index: int) -> bool:
        return not self.at([index]).view(np.uint8).any()

    @property
    def notes(self) -> list[str]:
        whole = self.offset + len(self) * self.dtype.itemsize == self.path.stat().st_size
        return [] if whole else [truncation_note(self.path)]

    def at(self, indexes: Sequence[int] | np.ndarray) -> np.ndarray:
        with opened(self.path) as file:
            starts = self.offset + np.asarray(indexes, np.int64) * self.dtype.itemsize
            return np.concatenate([read_items(file, self.dtype, int(start), 1) for start in starts])

    def load(self) -> np.ndarray:
        limits.check_loaded(len(self) * self.dtype.itemsize, self.path.name)
        with opened(self.path) as file:
            return read_items(file, self.dtype, self.offset, len(self))

    def scan(self, *fields: str) -> list[np.ndarray]:
        """These fields of every record as int64, with little of the file in memory at a time."""
        n, step = len(self), max(1, PIECE_BYTES // self.dtype.itemsize)
        found = [np.empty(n, np.int64) for _ in fields]
        with opened(self.path) as file:
            for first in range(0, n, step):
                piece = read_items(file, self.dtype, self.offset + first * self.dtype.itemsize, min(step, n - first))
                for values, name in zip(found, fields, strict=True):
                    values[first : first + step] = piece[name]
        return found

    def reader(self, fields: Sequence[str], scale: Scale, counts: np.ndarray | None = None) -> "RecordReader":
        """A channel for each field. `counts` is the number of valid samples in each record, where some are short."""
        kind = self.dtype[fields[0]]
        per_record = kind.itemsize // kind.base.itemsize
        starts, firsts = np.zeros(1, np.int64), np.array([0, len(self) * per_record])
        if counts is not None:
            starts = np.r_[0, np.flatnonzero(counts[:-1] < per_record) + 1]
            firsts = np.r_[0, np.cumsum(counts)][np.r_[starts, len(counts)]]
        assert self.dtype.fields is not None
        shifts = [self.dtype.fields[name][1] for name in fields]
        offsets = self.offset + starts * self.dtype.itemsize
        return RecordReader(self.path, kind.base, firsts, offsets, scale, shifts, per_record, self.dtype.itemsize)


def truncation_note(path: Path) -> str:
    return f"{path.name} is truncated: read up to its last whole record. Copy it again if the original is longer."


@dataclass(frozen=True, eq=False)
class RecordReader:
    """Samples in runs of records. Run i starts at byte `offsets[i]`, and holds samples `firsts[i]` to `firsts[i + 1]`.

    A record holds `per_record` samples of each channel, from that channel's byte in `shifts` on, and `step_bytes`
    apart. By default a record is one sample, so that runs are plain blocks of one channel.
    """

    path: Path
    dtype: np.dtype
    firsts: np.ndarray = field(repr=False)
    offsets: np.ndarray = field(repr=False)
    scale: Scale
    shifts: Sequence[int] = (0,)
    per_record: int = 1
    record_bytes: int | None = None
    step_bytes: int | None = None

    @property
    def n_samples(self) -> int:
        return int(self.firsts[-1])

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        return self.scale(self.counts(start, stop, channels), channels)

    def counts(self, start: int, stop: int, channels: Sequence[int] = (0,)) -> np.ndarray:
        """The numbers as stored, (stop - start, channels)."""
        size = self.record_bytes or self.dtype.itemsize
        strides = (size, self.step_bytes or self.dtype.itemsize)
        most = max(1, PIECE_BYTES // size) * self.per_record
        out, at = np.empty((stop - start, len(channels)), self.dtype), start
        with opened(self.path) as file:
            while at < stop:
                run = self.firsts.searchsorted(at, side="right") - 1
                record, skip = divmod(at - int(self.firsts[run]), self.per_record)
                n = min(stop - at, int(self.firsts[run + 1]) - at, most)
                shape = (-(-(skip + n) // self.per_record), self.per_record)
                data = read_items(file, np.uint8, int(self.offsets[run]) + record * size, shape[0] * size)
                for column, channel in enumerate(channels):
                    samples: np.ndarray = np.ndarray(shape, self.dtype, data, self.shifts[channel], strides)
                    out[at - start : at - start + n, column] = samples.ravel()[skip : skip + n]
                at += n
        return out
