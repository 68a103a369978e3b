"""Wires that are out, taken as wires of infinite noise.

Whatever such a wire might have carried moves the whitened traces within one subspace. Projecting that subspace out of
the traces and of the templates leaves just what the other wires say, still white.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.windows import Window

_FRAME = 4  # traces are transformed in frames of so many times the size that serves a template


@dataclass(frozen=True, eq=False)
class Missing:
    """The subspace of some `wires`, at each frequency of a frame.

    `response` is (frequencies, wires, places): what a microvolt on each becomes on the `channel_blocks` that it
    reaches. `inverse` is its pseudo-inverse. `homes` are the channel blocks in which the wires lie. A wire is
    listed once for each strip that holds it.
    """

    wires: tuple[int, ...]
    channel_blocks: np.ndarray
    homes: np.ndarray
    response: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(
        cls, wires: tuple[int, ...], whiten: Callable[[np.ndarray], np.ndarray], layout: Layout, window: Window
    ) -> "Missing":
        """`whiten` takes (samples, channels) to (channel blocks, samples, width)."""
        length, n_channels = window.length, len(layout.first_places)
        impulses = np.zeros((len(wires) + 2, length, n_channels), np.float32)
        impulses[1 + np.arange(len(wires)), 0, wires] = 1
        white = whiten(impulses.reshape(-1, n_channels))
        white = white.reshape(len(white), -1, length, white.shape[2])[:, 1:-1]
        if layout.strips is not None:  # a template knows of one strip only, so each loses the wire by itself
            places, columns = np.nonzero(layout.order[:, None] == wires)
            own = layout.strips[:, None] == layout.strips[places // layout.width]
            white, wires = white[:, columns] * own[:, :, None, None], tuple(layout.order[places].tolist())
        energies = np.sum(white**2, axis=(2, 3))
        reached = np.flatnonzero(energies.any(axis=1))
        taps = white[reached].transpose(2, 1, 0, 3).reshape(length, len(wires), -1)
        response = np.fft.rfft(taps.astype(float), _FRAME * 2 ** int(np.ceil(np.log2(2 * length))), axis=0)
        adjoint = response.conj().swapaxes(1, 2)
        inverse = adjoint @ np.linalg.inv(response @ adjoint)
        return cls(wires, reached, energies.argmax(axis=0), response.astype(np.complex64), inverse.astype(np.complex64))

    def signal_uv(self, white: np.ndarray) -> np.ndarray:
        """The traces of the wires, (samples, wires), that explain most of (channel blocks, samples, width)."""
        return _filtered(np.hstack(list(white[self.channel_blocks])), self.inverse)

    def add(self, white: np.ndarray, signal_uv: np.ndarray) -> None:
        """Put traces of the wires into whitened traces."""
        parts = _filtered(signal_uv, self.response).reshape(len(signal_uv), len(self.channel_blocks), -1)
        white[self.channel_blocks] += parts.swapaxes(0, 1)

    def remove(self, white: np.ndarray) -> np.ndarray:
        """Project the wires out in place, and give what was added to their traces for that."""
        self.add(white, signal_uv := -self.signal_uv(white))
        return signal_uv

    def places(self, first: int, n_places: int) -> tuple[np.ndarray, np.ndarray]:
        """The places that the wires reach of a waveform from channel block `first` on, and the same in `response`."""
        width = self.response.shape[2] // len(self.channel_blocks)
        places = ((self.channel_blocks[:, None] - first) * width + np.arange(width)).ravel()
        own = np.flatnonzero((places >= 0) & (places < n_places))
        return places[own], own

    def on(self, shapes: np.ndarray, first: int) -> np.ndarray:
        """Waveforms (n, samples, places) from channel block `first` on, without the wires."""
        places, own = self.places(first, shapes.shape[2])
        size, out = 2 * (len(self.response) - 1) // _FRAME, shapes.astype(np.float32)
        spectra = np.fft.rfft(shapes[:, :, places].swapaxes(0, 1), size, axis=0)
        explained = spectra @ self.inverse[::_FRAME, own] @ self.response[::_FRAME, :, own]
        out[:, :, places] -= np.fft.irfft(explained, size, axis=0)[: shapes.shape[1]].swapaxes(0, 1)
        return out


def _filtered(traces: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(samples, a) through a filter that is given as (frequencies, a, b), in overlapping frames."""
    size = 2 * (len(matrices) - 1)
    margin = size // _FRAME // 2
    hop = size - 2 * margin
    padded = np.pad(traces.T, ((0, 0), (margin, margin + -len(traces) % hop)))
    spectra = np.fft.rfft(sliding_window_view(padded, size, axis=1)[:, ::hop]).transpose(2, 1, 0)
    frames = np.fft.irfft(np.ascontiguousarray(spectra) @ matrices, size, axis=0)[margin:-margin]
    return frames.swapaxes(0, 1).reshape(-1, matrices.shape[2])[: len(traces)].astype(np.float32, copy=False)
