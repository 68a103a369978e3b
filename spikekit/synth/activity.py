"""What a network model hands to the recording generator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Activity:
    """The spike trains of a group of model cells, with the truth behind them.

    Attributes:
        trains_s: One ascending float64 array of spike times per cell.
        cells: Arrays of numbers or strings, one entry per cell. ``"kind"`` is always there.
        stimulus: What drove the network, as plain arrays that ``numpy.savez`` stores without pickle.
        field: (n_samples,) population signal from time 0, with mean 0 and standard deviation 1.
        field_rate_hz: The sampling rate of ``field``.
    """

    trains_s: tuple[np.ndarray, ...]
    cells: dict[str, np.ndarray]
    stimulus: dict[str, np.ndarray]
    field: np.ndarray
    field_rate_hz: float
