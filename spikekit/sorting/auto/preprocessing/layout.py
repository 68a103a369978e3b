"""How a group's channels lie in memory: a probe is a chain of channel blocks of neighbouring sites, a tetrode is one
channel block.

Whitened traces are (channel blocks, samples, width), so that a template on a few channel blocks touches a few runs of
memory. Events are detected in neighbourhoods of two neighbouring channel blocks, or in the only one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

MOST_IN_ONE = 16
"""Up to this many sites are one channel block: a large spike is seen on most of them."""
FEATURE_CHANNEL_BLOCKS = 4
"""Units are told apart on this many channel blocks round their centre."""
_CHANNEL_BLOCK_UM = 40.0  # about the length of shank on which a small spike is seen
_LANES, _WIDEST = 4, 16


@dataclass(frozen=True, eq=False)
class Layout:
    """`order` lists the group's channels along the shank, and `positions_um` is theirs, (channels, 2), in that order.

    The last channel block is filled up with silent places. A place counts through the channel blocks.
    """

    order: np.ndarray
    width: int
    positions_um: np.ndarray | None = None

    @classmethod
    def of(cls, channels: int, positions_um: np.ndarray | None = None) -> "Layout":
        if positions_um is None or channels <= MOST_IN_ONE:
            return cls(np.arange(channels), channels)
        extents_um = np.ptp(positions_um, axis=0)
        positions_um = positions_um[:, ::-1] if extents_um[0] > extents_um[1] else positions_um
        order = np.lexsort(positions_um.T)
        lanes = round(channels * _CHANNEL_BLOCK_UM / max(float(extents_um.max()), _CHANNEL_BLOCK_UM) / _LANES)
        width = min(_LANES * max(lanes, 1), _WIDEST, _LANES * max(channels // (_LANES * FEATURE_CHANNEL_BLOCKS), 1))
        return cls(order, width, positions_um[order].astype(float))

    @property
    def channel_blocks(self) -> int:
        return -(-len(self.order) // self.width)

    @property
    def neighbourhoods(self) -> int:
        return max(self.channel_blocks - 1, 1)

    @cached_property
    def places_um(self) -> np.ndarray:
        """The positions of all places, (channel blocks * width, 2); the silent ones lie on the last site."""
        assert self.positions_um is not None
        return np.pad(self.positions_um, ((0, self.channel_blocks * self.width - len(self.order)), (0, 0)), mode="edge")

    @cached_property
    def neighbourhoods_um(self) -> np.ndarray:
        """The depth of each neighbourhood's middle."""
        depths_um = self.places_um[:, 1].reshape(self.channel_blocks, -1).mean(axis=1)
        return (depths_um[1:] + depths_um[:-1]) / 2

    def around(self, neighbourhoods: np.ndarray | int, count: int) -> tuple[np.ndarray, int]:
        """The first of `count` channel blocks that are centred on each neighbourhood as far as the probe allows, and
        their number.
        """
        count = min(count, self.channel_blocks)
        return np.clip(np.asarray(neighbourhoods) + 1 - count // 2, 0, self.channel_blocks - count), count

    def energies(self, shape: np.ndarray) -> np.ndarray:
        """The energy of a waveform (..., samples, places) on each of its channel blocks."""
        by_place = np.square(shape).reshape(-1, shape.shape[-1]).sum(axis=0)
        return by_place.reshape(-1, self.width).sum(axis=1)

    def moved(self, waveforms: np.ndarray, first: int, to_first: int, count: int) -> np.ndarray:
        """Waveforms (..., places) that begin at channel block `first`, on `count` channel blocks from `to_first`; zero
        elsewhere.
        """
        start, size = (to_first - first) * self.width, count * self.width
        if start >= 0 and start + size <= waveforms.shape[-1]:
            return waveforms[..., start : start + size]
        out = np.zeros((*waveforms.shape[:-1], size), waveforms.dtype)
        low, high = max(start, 0), min(start + size, waveforms.shape[-1])
        if low < high:
            out[..., low - start : high - start] = waveforms[..., low:high]
        return out


def strongest(energies: np.ndarray, count: int) -> int:
    """Where the run of `count` values with the largest sum begins."""
    return int(np.convolve(energies, np.ones(min(count, len(energies))), "valid").argmax())
