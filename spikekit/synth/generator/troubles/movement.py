"""How the cells move along the electrode: one path, which is the sum of drift, jumps, days, running and wandering."""

from dataclasses import dataclass

import numpy as np

from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.units import Placed, moved_uv

_STEP_S = 0.02
_SETTLING_S = 0.4  # the time that the brain takes to shift when the animal starts or stops
_PLACE_STEP_UM, _MOST_PLACES_EACH_WAY = 1.0, 24  # waveforms are computed this far apart, and interpolated between


@dataclass(frozen=True, eq=False)
class Path:
    """The cells' shift along y, which runs straight between the points (`times_s`, `shift_um`) and centres on 0."""

    recipe: Recipe
    times_s: np.ndarray
    shift_um: np.ndarray
    jumps: np.ndarray

    @classmethod
    def draw(cls, recipe: Recipe, seed: tuple[int, ...]) -> "Path | None":
        """None if there is no more than a steady drift."""
        if not recipe.moves:
            return None
        keys, rate_hz = recipe.movement, recipe.rate_hz
        jumping, days, running, wandering = (np.random.default_rng([*seed, part]) for part in range(4))
        grid_s = np.arange(int(recipe.seconds / _STEP_S) + 2) * _STEP_S
        smooth_um = recipe.units.drift_um * grid_s / recipe.seconds
        smooth_um += keys.running_um * _to_and_fro(grid_s, keys.running_s, running)
        smooth_um += keys.wander_um * _wandering(len(grid_s), keys.wander_s, wandering)
        shares = (np.arange(keys.jumps) + 1 + jumping.uniform(-0.4, 0.4, keys.jumps)) / (keys.jumps + 1)
        jumps = (shares * recipe.n_samples).astype(np.int64)
        steps_s = np.concatenate([jumps, recipe.day_edges[1:-1]]) / rate_hz
        sizes_um = [
            *_steps(keys.jumps, keys.jump_um, jumping),
            *_steps(recipe.days.count - 1, recipe.days.shift_um, days),
        ]
        times_s = np.unique(np.concatenate([grid_s, steps_s, steps_s - 1 / rate_hz]))
        shift_um = np.interp(times_s, grid_s, smooth_um)
        for step_s, size_um in zip(steps_s, sizes_um, strict=True):
            shift_um[np.searchsorted(times_s, step_s) :] += size_um
        return cls(recipe, times_s, shift_um - (shift_um.min() + shift_um.max()) / 2, jumps)

    def follow(self, unit: Placed, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A unit's waveforms (places, samples, contacts) over the path, and the fractional place of each spike."""
        depths_um, reach_um = self.recipe.contacts_um[:, 1], max(self.shift_um.max(), _PLACE_STEP_UM)
        height = np.clip((unit.position_um[1] - depths_um.min()) / max(np.ptp(depths_um), 1), 0, 1)
        half = min(int(np.ceil(reach_um / _PLACE_STEP_UM)), _MOST_PLACES_EACH_WAY)
        own_um = reach_um * (1 - self.recipe.movement.nonrigid * height)
        waveforms_uv = moved_uv(unit, np.outer(np.linspace(-1, 1, 2 * half + 1), [0, own_um, 0]), self.recipe)
        return waveforms_uv, half * (1 + np.interp(times_s, self.times_s, self.shift_um) / reach_um)

    def known(self) -> dict[str, np.ndarray]:
        return {"shift_times_s": self.times_s, "shift_um": self.shift_um, "jumps": self.jumps}


def _steps(n: int, size_um: float, rng: np.random.Generator) -> np.ndarray:
    """Of either sign and uneven, so that a step back does not bring the old shapes back."""
    return size_um * rng.choice([-1, 1], n) * rng.uniform(0.7, 1.3, n)


def _to_and_fro(grid_s: np.ndarray, stay_s: float, rng: np.random.Generator) -> np.ndarray:
    """0 at rest and 1 while the animal runs."""
    turns_s = np.cumsum(stay_s * rng.uniform(0.4, 1.6, int(grid_s[-1] / (0.4 * stay_s)) + 1))
    kernel = np.hanning(round(_SETTLING_S / _STEP_S) + 2)
    return np.convolve(np.searchsorted(turns_s, grid_s) % 2, kernel / kernel.sum())[: len(grid_s)]


def _wandering(n: int, swing_s: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise that spans a range of 1, and takes about `swing_s` from one turning point to the next."""
    hz = np.fft.rfftfreq(2 * n, _STEP_S)
    # The slowest wave that fits is always there, so a short recording moves too.
    gain = np.exp(-((np.maximum(hz - hz[1], 0) * 1.6 * swing_s) ** 2))
    path = np.fft.irfft(np.fft.rfft(rng.standard_normal(2 * n)) * gain)[:n]
    return path / np.ptp(path)
