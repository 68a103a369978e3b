"""The spike trains of a recipe, and the size of each spike."""

from dataclasses import dataclass, field

import numpy as np

from spikekit.synth.noise import Drive
from spikekit.synth.recipe import Recipe
from spikekit.synth.units import share_of

DEAD_S = 0.002
_RECOVERY_S = 0.015
_BURST_SPIKES = 2.5


@dataclass(frozen=True, eq=False)
class Trains:
    """Ascending seconds for each unit, a row of each property for each unit, and all else that the model knows."""

    times_s: list[np.ndarray]
    properties: dict[str, np.ndarray] = field(default_factory=dict)
    context: dict[str, np.ndarray] = field(default_factory=dict)
    drive: Drive | None = None


def draw_trains(recipe: Recipe, rng: np.random.Generator) -> Trains:
    keys, n = recipe.activity, recipe.units.count * recipe.electrode.groups
    rates_hz, bursting = np.exp(rng.uniform(*np.log(keys.rates_hz), n)), share_of(n, keys.bursting, rng)
    trains = [
        _bursts(rate_hz, recipe.seconds, rng)
        if bursts
        else poisson_train(rng.poisson(rate_hz * recipe.seconds), recipe.seconds, rng)
        for rate_hz, bursts in zip(rates_hz, bursting, strict=True)
    ]
    return Trains(trains, {"bursting": bursting})


def poisson_train(n: int, seconds: float, rng: np.random.Generator, dead_s: float = DEAD_S) -> np.ndarray:
    """`n` ascending times (or as many as fit) of a Poisson process with a dead time."""
    n = min(n, int(seconds / dead_s))
    return np.sort(rng.uniform(0, max(seconds - n * dead_s, 0), n)) + dead_s * np.arange(n)


def _bursts(rate_hz: float, seconds: float, rng: np.random.Generator) -> np.ndarray:
    onsets = poisson_train(rng.poisson(rate_hz * seconds / _BURST_SPIKES), seconds, rng)
    intervals = rng.uniform(0.003, 0.008, (len(onsets), 8))
    times = (onsets[:, None] + intervals.cumsum(axis=1))[
        np.arange(8) < rng.geometric(1 / _BURST_SPIKES, (len(onsets), 1))
    ]
    times.sort()
    return times[np.diff(times, prepend=-1) >= DEAD_S]


def spike_sizes(times_s: np.ndarray, shrink: float, sd: float, rng: np.random.Generator) -> np.ndarray:
    """Sizes around 1. Each spike uses up half of what is left of a reserve, which is worth `shrink` of the size."""
    spent, sizes = 0.0, []
    for decay in np.exp(-np.diff(times_s, prepend=-1) / _RECOVERY_S).tolist():
        spent = (1 + spent) / 2 * decay
        sizes.append(1 - shrink * spent)
    return np.array(sizes) * rng.normal(1, sd, len(sizes))
