"""How a group's channels lie in memory: a probe is a chain of channel blocks of neighbouring sites, a tetrode is one
channel block.

Whitened traces are (channel blocks, samples, width), so that a template on a few channel blocks touches a few runs of
memory. Events are detected in neighbourhoods of two neighbouring channel blocks, or in the only one.

An array that is wide both ways is a chain too: that of its overlapping strips, laid end to end. A channel then has a
place in each strip that holds it, and a cell a template in each, of which `duplicates` leaves one to be reported.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.sorting.auto.preprocessing.strips import cut_strips, filled_up, pitch_of

MOST_IN_ONE = 16
"""Up to this many sites are one channel block: a large spike is seen on most of them."""
FEATURE_CHANNEL_BLOCKS = 4
"""Units are told apart on this many channel blocks round their centre."""
_CHANNEL_BLOCK_UM = 40.0  # about the length of shank on which a small spike is seen
_LANES, _WIDEST = 4, 16


@dataclass(frozen=True, eq=False)
class Layout:
    """`order` lists the group's channels along the shank, and `positions_um` is theirs, (channels, 2), in that order.

    The last channel block is filled up with silent places. A place counts through the channel blocks. On an array
    in two dimensions, `strips` has the strip of each channel block.
    """

    order: np.ndarray
    width: int
    positions_um: np.ndarray | None = None
    strips: np.ndarray | None = None

    @classmethod
    def of(cls, channels: int, positions_um: np.ndarray | None = None) -> "Layout":
        if positions_um is None or channels <= MOST_IN_ONE:
            return cls(np.arange(channels), channels)
        extents_um = np.ptp(positions_um, axis=0)
        positions_um = positions_um[:, ::-1] if extents_um[0] > extents_um[1] else positions_um
        positions_um = positions_um.astype(float)
        strips = cut_strips(positions_um, pitch_um := pitch_of(positions_um))
        if len(strips) == 1:
            order = np.lexsort(positions_um.T)
            return cls(order, _width(channels, float(extents_um.max())), positions_um[order])
        fullest = max(strips, key=len)
        width = _width(len(fullest), float(np.ptp(positions_um[fullest, 1])) + pitch_um)
        counts = [min(max(-(-len(own) // width), FEATURE_CHANNEL_BLOCKS), channels // width) for own in strips]
        order = np.concatenate(
            [filled_up(own, positions_um, count * width) for own, count in zip(strips, counts, strict=True)]
        )
        return cls(order, width, positions_um[order], np.repeat(np.arange(len(strips)), counts))

    @cached_property
    def first_places(self) -> np.ndarray:
        """The first place of each of the group's channels."""
        return np.unique(self.order, return_index=True)[1]

    def strip_at(self, channel_block: int) -> tuple[int, int]:
        """The [first, stop) channel blocks of the strip that holds this one. A shank is one strip."""
        if self.strips is None:
            return 0, self.channel_blocks
        first, stop = np.searchsorted(self.strips, self.strips[channel_block] + np.arange(2)).tolist()
        return first, stop

    def within_strip(self, first: int, count: int, channel_block: int) -> int:
        """The `first` of `count` channel blocks, moved as far as needed into the strip of this channel block."""
        low, high = self.strip_at(channel_block)
        return max(min(first, high - count), low)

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

    @property
    def step_um(self) -> float:
        """From one neighbourhood to the next."""
        steps_um = np.diff(self.neighbourhoods_um)
        return float(np.mean(steps_um if self.strips is None else steps_um[self.strips[2:] == self.strips[:-2]]))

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


def _width(channels: int, length_um: float) -> int:
    """The sites in a channel block of a shank or strip."""
    lanes = round(channels * _CHANNEL_BLOCK_UM / max(length_um, _CHANNEL_BLOCK_UM) / _LANES)
    return min(_LANES * max(lanes, 1), _WIDEST, _LANES * max(channels // (_LANES * FEATURE_CHANNEL_BLOCKS), 1))


def strongest(energies: np.ndarray, count: int) -> int:
    """Where the run of `count` values with the largest sum begins."""
    return int(np.convolve(energies, np.ones(min(count, len(energies))), "valid").argmax())
