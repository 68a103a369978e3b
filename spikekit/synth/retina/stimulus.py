"""The pictures that the retina sees."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spikekit.synth.activity import seeded
from spikekit.synth.checks import numbers, refusal, whole

MAX_SIZE = 50
_LEVELS = 255


@dataclass(frozen=True, eq=False)
class Frames:
    """A sequence of pictures made of uniform squares.

    Attributes
    ----------
    levels : (frames, rows, columns, 2) uint8, the red and green of each square; 255 is full brightness.
    shifts : (frames, 2) pixels by which the grid of squares is moved up and to the left.
    square : the side of a square in pixels.
    """

    levels: np.ndarray
    shifts: np.ndarray
    square: int

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def size(self) -> int:
        """The side of the largest mosaic that every frame covers."""
        return self.levels.shape[1] * self.square - int(self.shifts.max(initial=0))

    def at(self, row: int, column: int) -> np.ndarray:
        """(frames, 2) red and green at one pixel, from 0 to 1."""
        pixel = [whole("row", row, 0, self.size - 1), whole("column", column, 0, self.size - 1)]
        rows, columns = ((self.shifts + np.array(pixel)) // self.square).T
        return self.levels[np.arange(len(self)), rows, columns] / _LEVELS

    def seen_by(self, red: np.ndarray, index: int) -> np.ndarray:
        """(frames,) signal of the input with this flat index in the mosaic `red`."""
        return self.at(*divmod(index, len(red)))[:, 0 if red.flat[index] else 1]


def quilts(n_frames: int, *, size: int = 15, square: int = 5, seed: int | np.random.Generator = 0) -> Frames:
    """Randomly placed squares whose red and green are independent and uniform. `square=1` is the control."""
    n_frames, rng = whole("n_frames", n_frames, 0, 10**7), seeded(seed)
    across = (whole("size", size, 2, MAX_SIZE) - 2 + whole("square", square, 1, MAX_SIZE)) // square + 1
    levels = rng.integers(0, _LEVELS, (n_frames, across, across, 2), np.uint8, endpoint=True)
    return Frames(levels, rng.integers(0, square, (n_frames, 2), np.uint8), square)


def full_field(colours: ArrayLike) -> Frames:
    """Uniform frames, one for each (red, green) row of `colours`, from 0 to 1."""
    given = numbers("colours", colours, 0, 1)
    if given.ndim != 2 or given.shape[1] != 2:
        raise refusal("colours", colours, "a (red, green) row for each frame")
    levels = np.round(given * _LEVELS).astype(np.uint8)
    return Frames(levels[:, None, None], np.zeros((len(given), 2), np.uint8), MAX_SIZE)
