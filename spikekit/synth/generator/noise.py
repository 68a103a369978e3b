"""All in a recording that is not a unit. Any stretch can be made alone, and is the same however it is cut."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from spikekit.synth.generator.cell import draw_cell
from spikekit.synth.generator.keys import NoiseKeys, Recipe
from spikekit.synth.generator.waveforms import AMPLIFIER_HZ, add_waveforms, window

TILE = 8192
BACKGROUND_RATE_HZ = 8.0
_BACKGROUND_UM = (50.0, 160.0)
_WIRE_KNEE_HZ = 3000.0
_FIELD_KNEE_HZ = 10.0
_FIELD_REACH_UM = 250.0
_HUM_HARMONICS = ((1, 1.0), (3, 0.25), (5, 0.1))
_ARTEFACT_MS = 20.0


@dataclass(frozen=True, eq=False)
class Drive:
    """What the network does to the rest of the tissue, at `step_hz`: its field (SD 1) and relative rate (mean 1)."""

    step_hz: float
    field: np.ndarray
    rate: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """The noise of one group: amplifier, field potential and distant cells, made in tiles that each have a seed.

    `spectra` is (frequencies, modes) and `modes` (modes, contacts): independent patterns over the contacts.
    `distant_uv` is (cells, samples, contacts). With a `drive`, the distant cells follow the network's rate.
    """

    seed: tuple[int, ...]
    rate_hz: float
    spectra: np.ndarray = field(repr=False)
    modes: np.ndarray = field(repr=False)
    distant_uv: np.ndarray = field(repr=False)
    drive: Drive | None = None

    @classmethod
    def draw(cls, recipe: Recipe, seed: tuple[int, ...]) -> "LocalNoise":
        keys, contacts_um = recipe.noise, recipe.contacts_um
        hz = np.fft.rfftfreq(2 * TILE, 1 / recipe.rate_hz)
        passed = 1 / (1 + (hz / min(AMPLIFIER_HZ, 0.45 * recipe.rate_hz)) ** 6)
        slow = passed * (hz > 0) / (1 + (hz / _FIELD_KNEE_HZ) ** 2.6)
        apart_um = np.linalg.norm(contacts_um[:, None] - contacts_um, axis=2)
        strengths, modes = np.linalg.eigh(np.exp(-apart_um / _FIELD_REACH_UM))
        own = passed * (1 + _WIRE_KNEE_HZ / (hz + 100))  # a wire's impedance, and so its noise, falls with frequency
        power = (keys.amplifier_uv**2 * own / own.mean())[:, None]
        power = power + np.outer(keys.field_uv**2 * slow / slow.mean(), strengths.clip(0))
        return cls(seed, recipe.rate_hz, np.sqrt(power * TILE), modes.T, _distant_cells(recipe, seed))

    def render(self, start: int, stop: int) -> np.ndarray:
        """Microvolts, float64, (stop - start, contacts)."""
        traces = np.zeros((stop - start, len(self.modes)))
        tiles = range(start // TILE, (stop - 1) // TILE + 2)
        add_waveforms(traces, (np.array(tiles) - 1) * TILE - start, [_tile(self, index) for index in tiles])
        return traces


@lru_cache(maxsize=8)
def _tile(noise: LocalNoise, index: int) -> np.ndarray:
    """The part that tile `index` has in samples (index - 1) · TILE to (index + 1) · TILE."""
    rng = np.random.default_rng([*noise.seed, index + 1])
    white = rng.standard_normal((*noise.spectra.shape, 2)).view(np.complex128)[..., 0]
    # Into the modes and back: then the result does not depend on which eigenvectors LAPACK picks.
    tile = np.fft.irfft(white @ noise.modes.T * noise.spectra, axis=0) @ noise.modes
    tile *= np.sin(np.pi * (np.arange(2 * TILE) + 0.5) / (2 * TILE))[:, None]  # overlapping squares sum to 1
    rates = np.ones(TILE)
    if noise.drive is not None:
        peaks = (index - 1) * TILE + np.arange(TILE) + window(noise.rate_hz)[0]
        rates = noise.drive.rate.take((peaks * (noise.drive.step_hz / noise.rate_hz)).astype(np.int64), mode="clip")
    counts = rng.poisson(rates * len(noise.distant_uv) * BACKGROUND_RATE_HZ / noise.rate_hz)
    cells = rng.integers(max(len(noise.distant_uv), 1), size=counts.sum())
    add_waveforms(tile, np.repeat(np.arange(TILE), counts), [noise.distant_uv[cell] for cell in cells.tolist()])
    return tile


def band_noise(
    shape: tuple[int, int], band_hz: tuple[float, float], rate_hz: float, rng: np.random.Generator
) -> np.ndarray:
    """Independent columns of SD 1."""
    hz = np.fft.rfftfreq(shape[0], 1 / rate_hz)[:, None]
    power = hz**4 / (hz**4 + band_hz[0] ** 4) / (1 + (hz / band_hz[1]) ** 6)
    return np.fft.irfft(
        np.fft.rfft(rng.standard_normal(shape), axis=0) * np.sqrt(power / power.mean()), shape[0], axis=0
    )


def steady_noise(seed: tuple[int, ...], start: int, n: int, rate_hz: float) -> np.ndarray:
    """Noise of SD 1 over the amplifier's band, (n,), from overlapping tiles that each have a seed."""
    trace, taper = np.zeros(n), np.sin(np.pi * (np.arange(2 * TILE) + 0.5) / (2 * TILE))
    for index in range(start // TILE, (start + n - 1) // TILE + 2):
        tile = band_noise((2 * TILE, 1), (1.0, AMPLIFIER_HZ), rate_hz, np.random.default_rng([*seed, index + 1]))[:, 0]
        add_waveforms(trace, np.array([(index - 1) * TILE - start]), [tile * taper])
    return trace


def _distant_cells(recipe: Recipe, seed: tuple[int, ...]) -> np.ndarray:
    rng, contacts_um = np.random.default_rng([*seed, 2**31]), recipe.contacts_um
    waveforms = np.empty((recipe.noise.background_cells, window(recipe.rate_hz)[1], len(contacts_um)))
    for waveform in waveforms:
        cell = draw_cell("interneuron" if rng.random() < 0.2 else "pyramidal", recipe.rate_hz, rng)
        way = rng.standard_normal(3)
        distance_um = np.cbrt(rng.uniform(*np.power(_BACKGROUND_UM, 3)))
        waveform[:] = cell.potential_uv(contacts_um - rng.choice(contacts_um) - distance_um * way / np.linalg.norm(way))
        waveform *= min(1, recipe.noise.background_uv / np.abs(waveform).max())
    return waveforms


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """What every wire has alike: the network's field potential, mains hum, and artefacts that start at `artefacts`."""

    keys: NoiseKeys
    rate_hz: float
    drive: Drive | None
    artefacts: np.ndarray
    artefact_sizes: np.ndarray

    @classmethod
    def draw(cls, recipe: Recipe, drive: Drive | None, rng: np.random.Generator) -> "SharedNoise":
        n = rng.poisson(recipe.noise.artefacts_per_min * recipe.seconds / 60)
        sizes = rng.choice([-1, 1], n) * rng.uniform(0.5, 1, n)
        return cls(recipe.noise, recipe.rate_hz, drive, np.sort(rng.integers(recipe.n_samples, size=n)), sizes)

    def render(self, start: int, stop: int) -> np.ndarray:
        """Microvolts, float64, (stop - start,)."""
        times_s = np.arange(start, stop) / self.rate_hz
        angles = (2 * np.pi * (times_s * self.keys.hum_hz % 1)).astype(np.float32)
        trace = np.zeros(stop - start)
        for harmonic, size in _HUM_HARMONICS:
            trace += self.keys.hum_uv * size * np.sin(harmonic * angles)
        if self.drive is not None:
            # A cubic B-spline, since the corners of straight lines would reach into the spike band.
            x, step = np.modf(times_s * self.drive.step_hz)
            weights = ((1 - x) ** 3, 4 + x * x * (3 * x - 6), 1 + 3 * x * (1 + x * (1 - x)), x * x * x)
            for offset, weight in enumerate(weights, -1):
                trace += (
                    self.keys.model_field_uv
                    / 6
                    * weight
                    * self.drive.field.take(step.astype(int) + offset, mode="clip")
                )
        ms = np.arange(round(_ARTEFACT_MS * self.rate_hz / 1000)) * 1000 / self.rate_hz
        shape = np.exp(-ms / 2) * (0.6 * np.cos(2 * np.pi * ms) + 0.4) * -np.expm1(-ms / 0.03)
        rows = slice(*np.searchsorted(self.artefacts, [start - len(ms) + 1, stop]))
        sizes_uv = self.artefact_sizes[rows] * self.keys.artefact_uv / shape.max()
        add_waveforms(trace, self.artefacts[rows] - start, np.outer(sizes_uv, shape))
        return trace
