"""Wires that fail for a part of the recording."""

from dataclasses import dataclass

import numpy as np

from spikekit.synth.generator.keys import FailureKeys, Recipe
from spikekit.synth.generator.noise import steady_noise
from spikekit.synth.generator.waveforms import bandpass

# A failed wire's noise, as a multiple of its usual one, where the recipe does not say.
_NOISE = {"noisy": 15.0, "silent": 0.1, "no_spikes": 1.0, "railed": 0.0}
_CHOICE, _TRACE = range(2)


@dataclass(frozen=True)
class Failure:
    """One wire in the samples [start, stop). `noise` is a multiple of its usual noise in the spike band."""

    kind: str
    channel: int
    start: int
    stop: int
    noise: float


@dataclass(frozen=True, eq=False)
class Failures:
    """`band_sd` is how much of a noise of SD 1 lies in the spike band."""

    rows: list[Failure]
    seed: tuple[int, ...]
    rate_hz: float
    band_sd: float

    @classmethod
    def draw(cls, recipe: Recipe, seed: tuple[int, ...]) -> "Failures":
        named = {channel for keys in recipe.failures for channel in keys.channels or ()}
        order = np.random.default_rng([*seed, _CHOICE]).permutation(recipe.n_channels).tolist()
        free = (channel for channel in order if channel not in named)
        rows = [
            _failure(keys, channel, recipe.n_samples)
            for keys in recipe.failures
            for channel in keys.channels or [next(free) for _ in range(keys.count)]
        ]
        sample = steady_noise(seed, 0, 2**16, recipe.rate_hz)[:, None]
        return cls(rows, seed, recipe.rate_hz, float(bandpass(sample, recipe.rate_hz).std()))

    def known(self) -> dict[str, np.ndarray]:
        if not self.rows:
            return {}
        spans = np.array([(row.channel, row.start, row.stop) for row in self.rows])
        return {"failures": spans, "failure_kinds": np.array([row.kind for row in self.rows])}

    def apply(self, traces: np.ndarray, spikes: np.ndarray, start: int, group: int, sd_uv: float) -> None:
        """Change a group's `traces`, (samples, contacts). `spikes` is the units' part, and `sd_uv` the noise."""
        for row in self.rows:
            home, contact = divmod(row.channel, traces.shape[1])
            first, stop = max(row.start, start), min(row.stop, start + len(traces))
            if home != group or first >= stop:
                continue
            span = slice(first - start, stop - start)
            own = steady_noise((*self.seed, _TRACE, row.channel), first, stop - first, self.rate_hz)
            own *= sd_uv / self.band_sd
            if row.kind == "railed":
                traces[span, contact] = np.inf  # the converter makes this the end of its range
            elif row.kind == "silent":
                traces[span, contact] = row.noise * own
            else:
                traces[span, contact] += np.sqrt(row.noise**2 - 1) * own
            if row.kind == "no_spikes":
                traces[span, contact] -= spikes[span, contact]


def _failure(keys: FailureKeys, channel: int, n_samples: int) -> Failure:
    noise = _NOISE[keys.kind] if keys.noise is None else keys.noise
    return Failure(keys.kind, channel, round(keys.start * n_samples), round(keys.stop * n_samples), noise)
