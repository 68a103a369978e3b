"""Cells that play a part: Purkinje cells, twins that take turns, coupled pairs, and tagged, lost and new cells."""

from dataclasses import dataclass

import numpy as np

from spikekit.synth.activity import refractory_train
from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.trains import poisson_train

_QUIET_HZ, _ANSWERED = 0.5, 0.9  # a tagged cell's own rate, and the share of flashes that it answers
_REGULARITY = 4  # the shape of the gamma distribution of a Purkinje cell's intervals: a CV of 0.5
_PAUSE_S = (-0.002, 0.02)  # no simple spike comes this close to a complex one
_COMPLEX_DEAD_S = 0.05


@dataclass(frozen=True, eq=False)
class Roles:
    """The part that each unit of a group plays, "" for none, and the unit that it plays with, or -1."""

    recipe: Recipe
    names: list[str]
    partners: list[int]

    @classmethod
    def cast(cls, recipe: Recipe, rng: np.random.Generator) -> "Roles":
        """Purkinje cells are the largest units and twins the next, so that partners are of a size. Others are drawn."""
        n = recipe.units.count
        names, partners = [""] * n, [-1] * n
        alike = [("simple", "complex")] * recipe.purkinje.count + [
            ("first room", "second room")
        ] * recipe.remapping.pairs
        n_rest = n - 2 * len(alike)
        free = [*rng.permutation(n_rest).tolist(), *range(n_rest, n)]
        for pair in alike + [("leader", "follower")] * recipe.coupling.pairs:
            first, second = free.pop(), free.pop()
            names[first], names[second] = pair
            partners[first], partners[second] = second, first
        for name in ["tagged"] * recipe.light.tagged + ["lost"] * recipe.days.lost + ["new"] * recipe.days.new:
            names[free.pop()] = name
        return cls(recipe, names, partners)

    def having(self, name: str) -> list[tuple[int, int]]:
        """Each unit with this part, and its partner."""
        return [(unit, self.partners[unit]) for unit, own in enumerate(self.names) if own == name]

    def play(self, trains_s: list[np.ndarray], flashes_s: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """The trains as the parts change them."""
        recipe, seconds, trains_s = self.recipe, self.recipe.seconds, list(trains_s)
        for simple, complex_ in self.having("simple"):
            trains_s[simple], trains_s[complex_] = _purkinje(recipe, rng)
        for leader, follower in self.having("leader"):
            keys = recipe.coupling
            driven_s = _answers(trains_s[leader], keys.share, rng.uniform(*keys.lag_ms), keys.jitter_ms, rng)
            trains_s[follower] = refractory_train(np.concatenate([trains_s[follower], driven_s]), seconds)
        for unit, _ in self.having("tagged"):
            evoked_s = _answers(flashes_s, _ANSWERED, recipe.light.latency_ms, recipe.light.jitter_ms, rng)
            own_s = poisson_train(rng.poisson(_QUIET_HZ * seconds), seconds, rng)
            trains_s[unit] = refractory_train(np.concatenate([own_s, evoked_s]), seconds)
        return [times_s[self._present(name, times_s)] for name, times_s in zip(self.names, trains_s, strict=True)]

    def _present(self, name: str, times_s: np.ndarray) -> np.ndarray:
        recipe = self.recipe
        room = (times_s / recipe.seconds * recipe.remapping.visits).astype(int) % 2
        day = np.searchsorted(recipe.day_edges[1:-1], times_s * recipe.rate_hz, "right")
        when = {
            "first room": room == 0,
            "second room": room == 1,
            "lost": day == 0,
            "new": day == recipe.days.count - 1,
        }
        return when.get(name, np.ones(len(times_s), bool))

    def known(self, first_unit: int) -> dict[str, np.ndarray]:
        """The units' properties for the truth, in which the group's units count from `first_unit`."""
        partners = np.array(self.partners)
        known = {"role": np.array(self.names, str), "partner": np.where(partners < 0, -1, partners + first_unit)}
        return known if any(self.names) else {}


def _answers(
    times_s: np.ndarray, share: float, lag_ms: float, jitter_ms: float, rng: np.random.Generator
) -> np.ndarray:
    answered_s = times_s[rng.random(len(times_s)) < share]
    return answered_s + rng.normal(lag_ms, jitter_ms, len(answered_s)) / 1000


def _purkinje(recipe: Recipe, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The times of the simple spikes, which pause after each complex spike, and of the complex ones."""
    keys, seconds = recipe.purkinje, recipe.seconds
    n = rng.poisson(keys.complex_hz * seconds)
    complex_s = np.sort(rng.uniform(0, max(seconds - n * _COMPLEX_DEAD_S, 0), n)) + _COMPLEX_DEAD_S * np.arange(n)
    intervals_s = rng.gamma(_REGULARITY, 1 / (_REGULARITY * keys.simple_hz), int(1.2 * keys.simple_hz * seconds) + 20)
    simple_s = refractory_train(intervals_s.cumsum(), seconds)
    pausing = np.searchsorted(np.add.outer(complex_s, _PAUSE_S).ravel(), simple_s) % 2 == 1
    return simple_s[~pausing], complex_s
