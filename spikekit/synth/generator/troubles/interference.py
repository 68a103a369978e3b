"""What nearby equipment puts on all wires: brief transients, and a steady tone."""

from dataclasses import dataclass

import numpy as np

from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.waveforms import add_waveforms, triphasic

_HARMONIC_SIZE = 0.5  # of the one below
_REACH_WIDTHS = 4
_TRANSIENTS, _TONE = range(2)


@dataclass(frozen=True, eq=False)
class Interference:
    """The ascending sample, signed size and width of each transient, and how much of it each wire takes.

    `pickup` is (groups, contacts). `tone_uv` is complex, (groups, harmonics, contacts): sizes and phases.
    """

    recipe: Recipe
    samples: np.ndarray
    sizes_uv: np.ndarray
    widths_ms: np.ndarray
    pickup: np.ndarray
    tone_uv: np.ndarray

    @classmethod
    def draw(cls, recipe: Recipe, seed: tuple[int, ...]) -> "Interference":
        keys, tone, n_groups, n_contacts = (
            recipe.transients,
            recipe.tone,
            recipe.electrode.groups,
            len(recipe.contacts_um),
        )
        rng = np.random.default_rng([*seed, _TRANSIENTS])
        n = rng.poisson(keys.per_s * recipe.seconds)
        samples = np.sort(rng.integers(recipe.n_samples, size=n))
        sizes_uv, widths_ms = rng.choice([-1, 1], n) * rng.uniform(*keys.size_uv, n), rng.uniform(*keys.width_ms, n)
        pickup = rng.uniform(1 - keys.unequal, 1, (n_groups, n_contacts))
        rng, orders = np.random.default_rng([*seed, _TONE]), np.arange(tone.harmonics + 1)
        orders = orders[(orders + 1) * tone.hz < recipe.rate_hz / 2]
        source_uv = tone.size_uv * _HARMONIC_SIZE**orders * np.exp(2j * np.pi * rng.random(len(orders)))
        tone_uv = source_uv[:, None] * rng.uniform(1 - tone.unequal, 1, (n_groups, len(orders), n_contacts))
        return cls(recipe, samples, sizes_uv, widths_ms, pickup, tone_uv)

    def known(self) -> dict[str, np.ndarray]:
        known = {"transients": self.samples, "transient_uv": self.sizes_uv} if len(self.samples) else {}
        return known | ({"tone_hz": self._tone_hz} if self.recipe.tone.size_uv else {})

    @property
    def _tone_hz(self) -> np.ndarray:
        return self.recipe.tone.hz * np.arange(1, self.tone_uv.shape[1] + 1)

    def apply(self, traces: np.ndarray, start: int, group: int) -> None:
        """Change the `traces` of one group, (samples, contacts), which begin at sample `start`."""
        n, per_ms = len(traces), self.recipe.rate_hz / 1000
        if len(self.samples):
            reach = round(_REACH_WIDTHS * self.recipe.transients.width_ms[1] * per_ms)
            rows, trace = slice(*np.searchsorted(self.samples, [start - reach, start + n + reach])), np.zeros(n)
            shapes = triphasic(np.arange(-reach, reach + 1) / per_ms, self.widths_ms[rows, None])
            add_waveforms(trace, self.samples[rows] - reach - start, self.sizes_uv[rows, None] * shapes)
            traces += np.outer(trace, self.pickup[group])
        if self.recipe.tone.size_uv:
            cycles = np.outer(np.arange(start, start + n) / self.recipe.rate_hz, self._tone_hz) % 1
            traces += (np.exp(2j * np.pi * cycles) @ self.tone_uv[group]).real
