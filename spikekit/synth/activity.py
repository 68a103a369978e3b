"""What a network model hands to the recording generator, and the steps that all three models share."""

from dataclasses import dataclass

import numpy as np

from spikekit.synth.checks import number, whole

FIELD_RATE_HZ = 1000.0
DEAD_S = 0.002
MAX_CELLS = 2000


@dataclass(frozen=True, eq=False)
class Activity:
    """The spike trains of a group of model cells, with the truth behind them.

    Attributes
    ----------
    trains_s : one ascending float64 array of spike times per cell.
    cells : arrays of numbers or strings, one entry per cell. "kind" is always there.
    stimulus : what drove the network, as plain arrays that `numpy.savez` stores without pickle.
    field : (samples,) population signal from time 0, with mean 0 and standard deviation 1. It is negative
        where the network is active.
    field_rate_hz : the sampling rate of `field`.
    """

    trains_s: tuple[np.ndarray, ...]
    cells: dict[str, np.ndarray]
    stimulus: dict[str, np.ndarray]
    field: np.ndarray
    field_rate_hz: float = FIELD_RATE_HZ


def checked_request(n_cells: int, seconds: float, seed: int) -> np.random.Generator:
    """Check the arguments that every model's `spike_trains` has, and return the generator for the seed."""
    whole("n_cells", n_cells, 0, MAX_CELLS)
    number("seconds", seconds, 0.001, 86_400)
    return seeded(seed)


def seeded(seed: int | np.random.Generator) -> np.random.Generator:
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(whole("seed", seed, 0, 2**64 - 1))


def evenly_chosen(n: int, share: float) -> np.ndarray:
    """(n,) booleans of which every run holds about `share` true ones, so that each tetrode gets the same mix."""
    return np.diff(np.floor(share * np.arange(n + 1) + 0.5)) > 0


def refractory_train(times_s: np.ndarray, seconds: float) -> np.ndarray:
    """The times within the recording, ascending, without those that follow the last one kept within `DEAD_S`."""
    times_s = np.sort(times_s[(times_s >= 0) & (times_s < seconds)])
    keep, last_s = np.ones(len(times_s), bool), -np.inf
    for i in np.flatnonzero(np.diff(times_s) < DEAD_S):
        if keep[i]:
            last_s = times_s[i]
        keep[i + 1] = times_s[i + 1] - last_s >= DEAD_S
    return times_s[keep]


def field_samples(seconds: float) -> int:
    return int(np.ceil(seconds * FIELD_RATE_HZ))


def standardised(signal: np.ndarray) -> np.ndarray:
    """Give a float32 `signal` mean 0 and SD 1, or zeros if it is flat. In place, as it can be hours long."""
    flat = not np.ptp(signal)
    signal -= signal.mean(dtype=np.float64)
    signal *= 0 if flat else np.square(signal).mean(dtype=np.float64) ** -0.5
    return signal
