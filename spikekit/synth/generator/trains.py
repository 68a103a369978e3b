"""The spike trains of a recipe, and the size of each spike."""

import inspect
from dataclasses import dataclass, field, replace
from importlib import import_module

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.activity import DEAD_S, Activity
from spikekit.synth.generator.keys import ActivityKeys, Range, Recipe
from spikekit.synth.generator.noise import Drive
from spikekit.synth.generator.recipe import refuse_unknown
from spikekit.synth.generator.units import share_of

_RECOVERY_S = 0.015
_BURST_SPIKES = 2.5
_FOLLOWING = 0.6


@dataclass(frozen=True, eq=False)
class Trains:
    """Ascending seconds for each unit, a row of each property for each unit, and the model's stimulus."""

    times_s: list[np.ndarray]
    properties: dict[str, np.ndarray] = field(default_factory=dict)
    stimulus: dict[str, np.ndarray] = field(default_factory=dict)
    drive: Drive | None = None


def draw_trains(recipe: Recipe, rng: np.random.Generator) -> Trains:
    """The trains of all units, group after group."""
    keys, n = recipe.activity, recipe.units.count * recipe.electrode.groups
    if keys.model == "poisson":
        refuse_unknown(keys.options, (), "activity.options.")
        trains = _independent(keys, n, recipe.seconds, rng)
    else:
        trains = _from_model(keys, n, recipe.seconds, recipe.seed)
    if not keys.poisson_control:
        return trains
    drive = trains.drive and replace(trains.drive, rate=np.ones(1))
    return replace(trains, times_s=[poisson_train(len(t), recipe.seconds, rng) for t in trains.times_s], drive=drive)


def _from_model(keys: ActivityKeys, n: int, seconds: float, seed: int) -> Trains:
    if not n:
        raise SpikekitError(f"The recipe's units.count is 0: give the {keys.model} model at least one unit.")
    spike_trains = import_module(f"spikekit.synth.{keys.model}").spike_trains
    refuse_unknown(keys.options, list(inspect.signature(spike_trains).parameters)[3:], "activity.options.")
    try:
        activity: Activity = spike_trains(n, seconds, seed, **keys.options)
    except (TypeError, ValueError) as error:
        given = ", ".join(f"activity.options.{key}" for key in keys.options) or "units.count and seconds"
        raise SpikekitError(f"The {keys.model} model cannot use the recipe's {given}: {error}") from None
    rate = np.maximum(1 - _FOLLOWING * activity.field, 0)  # the field is negative where the network is active
    drive = Drive(activity.field_rate_hz, activity.field, rate / rate.mean())
    return Trains(list(activity.trains_s), activity.cells, activity.stimulus, drive)


def _independent(keys: ActivityKeys, n: int, seconds: float, rng: np.random.Generator) -> Trains:
    rates_hz, bursting = (
        np.exp(np.interp(rng.random(n), (0, 1), np.log(keys.rates_hz))),
        share_of(n, keys.bursting, rng),
    )
    trains = [
        _bursts(expected, seconds, keys.burst_ms, rng) if bursts else poisson_train(rng.poisson(expected), seconds, rng)
        for expected, bursts in zip(rates_hz * seconds, bursting, strict=True)
    ]
    return Trains(trains, {"bursting": bursting})


def poisson_train(n: int, seconds: float, rng: np.random.Generator) -> np.ndarray:
    """`n` ascending times (or as many as fit) of a Poisson process with a dead time."""
    n = min(n, int(seconds / DEAD_S))
    return np.sort(rng.uniform(0, max(seconds - n * DEAD_S, 0), n)) + DEAD_S * np.arange(n)


def _bursts(expected: float, seconds: float, burst_ms: Range, rng: np.random.Generator) -> np.ndarray:
    onsets = poisson_train(rng.poisson(expected / _BURST_SPIKES), seconds, rng)
    intervals = rng.uniform(burst_ms[0] / 1000, burst_ms[1] / 1000, (len(onsets), 8))
    times = (onsets[:, None] + intervals.cumsum(axis=1))[
        np.arange(8) < rng.geometric(1 / _BURST_SPIKES, (len(onsets), 1))
    ]
    times.sort()
    return times[np.diff(times, prepend=-1) >= min(DEAD_S, burst_ms[0] / 1000)]


def spike_sizes(times_s: np.ndarray, shrink: float, sd: float, rng: np.random.Generator) -> np.ndarray:
    """Sizes around 1, of which an empty reserve costs `shrink`."""
    return (1 - shrink * fatigue(times_s)) * rng.normal(1, sd, len(times_s))


def fatigue(times_s: np.ndarray) -> np.ndarray:
    """The share of a reserve that is spent when each spike comes. A spike uses up half of what is left."""
    spent, shares = 0.0, []
    for decay in np.exp(-np.diff(times_s, prepend=-1) / _RECOVERY_S).tolist():
        spent = (1 + spent) / 2 * decay
        shares.append(spent)
    return np.array(shares)
