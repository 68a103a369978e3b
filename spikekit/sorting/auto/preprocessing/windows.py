"""The windows in which spikes are seen, and cutting them out at a fraction of a sample."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.kernels import kernel

PHASES = 16
"""A spike's position counts in these fractions of a sample."""
EPOCHS = 24
"""The recording is cut into this many equal parts, and each has its own templates."""
_HALF = 5


class Window(NamedTuple):
    """Lengths in samples. A template has `length`, with its origin at `before`; its `core` tells units apart."""

    before: int
    length: int
    core_start: int
    core_stop: int
    per_ms: float

    @classmethod
    def at(cls, rate_hz: float) -> "Window":
        per_ms = rate_hz / 1000
        before = round(1.5 * per_ms)
        return cls(before, round(4.25 * per_ms), before - round(0.55 * per_ms), before + round(1.3 * per_ms), per_ms)

    @property
    def core(self) -> slice:
        return slice(self.core_start, self.core_stop)

    @property
    def near(self) -> int:
        """Spikes closer than this are a collision."""
        return self.samples(0.6)

    def turns(self, times_ms: np.ndarray) -> np.ndarray:
        """Where between two samples each time falls, as a point on the unit circle; 1 where there is no time."""
        return np.exp(2j * np.pi * (self.per_ms * np.nan_to_num(times_ms) % 1))

    def samples(self, duration_ms: float) -> int:
        return max(1, round(duration_ms * self.per_ms))


def _lanczos(offsets: np.ndarray) -> np.ndarray:
    return np.where(np.abs(offsets) < _HALF, np.sinc(offsets) * np.sinc(offsets / _HALF), 0).astype(np.float32)


_TAPS = _lanczos(np.arange(1 - _HALF, _HALF + 1) - np.arange(PHASES)[:, None] / PHASES)


def delay(n_samples: int, by: float | np.ndarray) -> np.ndarray:
    """Matrices (..., samples, samples) that delay a (samples, channels) waveform by any number of samples."""
    steps = np.arange(1 - n_samples, n_samples) - np.asarray(by)[..., None]
    return sliding_window_view(_lanczos(steps), n_samples, axis=-1)[..., ::-1].copy()


@kernel
def _cut(flat: np.ndarray, channels: int, starts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    width = out.shape[1]
    for n in range(len(starts)):
        sample, phase = divmod(starts[n], PHASES)
        out[n] = 0
        for tap in range(2 * _HALF):
            first = (sample + tap + 1 - _HALF) * channels
            if first >= 0 and first + width <= len(flat):
                weight, at = taps[phase, tap], np.uint64(first)
                for i in range(np.uint64(width)):
                    out[n, i] += weight * flat[at + i]


@kernel
def _cut_channel_blocks(
    white: np.ndarray, starts: np.ndarray, firsts: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    _, samples, width = white.shape
    flat, length = white.ravel(), out.shape[1]
    run = np.empty(length * width, np.float32)
    for n in range(len(starts)):
        sample, phase = divmod(starts[n], PHASES)
        for channel_block in range(out.shape[2] // width):
            run[:] = 0
            for tap in range(2 * _HALF):
                row = sample + tap + 1 - _HALF
                if row >= 0 and row + length <= samples:
                    weight, at = taps[phase, tap], np.uint64(((firsts[n] + channel_block) * samples + row) * width)
                    for i in range(np.uint64(len(run))):
                        run[i] += weight * flat[at + i]
            for t in range(np.uint64(length)):
                for lane in range(np.uint64(width)):
                    out[n, t, np.uint64(channel_block * width) + lane] = run[t * np.uint64(width) + lane]


def cut_channel_blocks(
    white: np.ndarray, positions: np.ndarray, before: int, length: int, firsts: np.ndarray | int, count: int
) -> np.ndarray:
    """Waveforms (n, length, count * width) of (channel blocks, samples, width) traces, each from its first channel
    block on.
    """
    if len(white) == 1:
        return cut(white[0], positions, before, length)
    out = np.empty((len(positions), length, count * white.shape[2]), np.float32)
    _cut_channel_blocks(white, positions - before * PHASES, firsts + np.zeros(len(positions), np.int64), _TAPS, out)
    return out


def cut(traces: np.ndarray, positions: np.ndarray, before: int, length: int) -> np.ndarray:
    """Waveforms (n, length, channels) of float32 (samples, channels) traces, round positions given in PHASES."""
    channels = traces.shape[1]
    flat = np.empty((len(positions), length * channels), np.float32)
    _cut(traces.ravel(), channels, positions - before * PHASES, _TAPS, flat)
    return flat.reshape(len(positions), length, channels)


def phased(shapes: list[np.ndarray]) -> np.ndarray:
    """Waveforms (channel blocks, length, width), each delayed by every phase: (PHASES, channel blocks, length, width),
    flat.
    """
    _, length, width = shapes[0].shape
    rows = np.pad(np.concatenate(shapes), ((0, 0), (_HALF + 1, _HALF + 1), (0, 0)))
    origins = (np.arange(len(rows)) * rows.shape[1] + _HALF + 1) * PHASES
    by_shape = np.split(origins, np.cumsum([len(shape) for shape in shapes[:-1]], dtype=np.int64))
    starts = np.concatenate([(own - np.arange(PHASES)[:, None]).ravel() for own in by_shape])
    return cut(rows.reshape(-1, width), starts, 0, length).ravel()
