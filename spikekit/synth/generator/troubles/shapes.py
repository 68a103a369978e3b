"""Spikes whose shape changes from one to the next, twins of a cell, and the tail of a complex spike."""

from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.troubles.roles import Roles
from spikekit.synth.generator.troubles.scatter import Scatter
from spikekit.synth.generator.units import Placed, moved_uv
from spikekit.synth.generator.waveforms import PHASES, add_waveforms, fade, window
from spikekit.synth.generator.yardstick import Yardstick, separation

_FINE = 32  # points of a time course for each sample
_LEAST_COURSE = 1e-3  # a time course this much weaker than the first lies far below the noise
_AT_ONCE = 64
_TWIN_TRIES, _FARTHEST_TWIN = 300, 10
_SPIKELETS, _SPIKELET_GAP_MS, _SPIKELET_WIDTH, _SPIKELET_DECAY = (2, 4), (1.4, 2.0), 1.25, 0.85
_SLOW_WAVE_MS = 12.0


@dataclass(frozen=True, eq=False)
class Changing:
    """A unit's part in a trace, like `Firing`, where each spike has a place and a width of its own.

    Its waveform at a place is `courses`, (samples · _FINE, rank), times that place's `weights`, (rank, channels).
    `peak` is the sample of the courses that lies on a spike's position. `places` may be fractional.
    """

    courses: np.ndarray
    weights: np.ndarray
    peak: int
    positions: np.ndarray
    amplitudes: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    scatter: Scatter | None = None

    @classmethod
    def at(
        cls,
        waveforms_uv: np.ndarray,
        rate_hz: float,
        positions: np.ndarray,
        amplitudes: np.ndarray,
        places: np.ndarray,
        widths: np.ndarray,
    ) -> "Changing":
        """From waveforms (places, samples, channels) in the common window."""
        before, length = window(rate_hz)
        powers, axes = np.linalg.eigh(np.tensordot(waveforms_uv, waveforms_uv, ((0, 2), (0, 2))))
        axes = axes[:, powers > _LEAST_COURSE**2 * powers[-1]]
        courses = _FINE * np.fft.irfft(np.fft.rfft(axes, axis=0), length * _FINE, axis=0)
        weights = (axes.T @ waveforms_uv).astype(np.float32)
        extremum = np.abs(courses @ weights[len(weights) // 2]).max(axis=1).argmax()
        courses = np.roll(courses, before * _FINE - extremum, axis=0).astype(np.float32)
        positions = np.round(positions * PHASES) / PHASES  # as `Firing` does, so that the truth is the same
        return cls(courses, weights, before, positions, amplitudes.astype(np.float32), places, widths)

    @property
    def samples(self) -> np.ndarray:
        return np.floor(self.positions + 0.5).astype(np.int64)

    @property
    def waveform_uv(self) -> np.ndarray:
        """At the middle place, rested and on a whole sample: (samples, channels)."""
        return self.courses[::_FINE] @ self.weights[len(self.weights) // 2]

    def add_to(self, traces: np.ndarray, start: int, n_samples: int) -> None:
        """Add the spikes to `traces`, which begin at sample `start`."""
        length = len(self.courses) // _FINE
        first, stop = np.searchsorted(self.positions, np.add(start + self.peak, [-length, len(traces)]))
        for at in range(first, stop, _AT_ONCE):
            rows = np.arange(at, min(at + _AT_ONCE, stop))
            firsts = np.rint(self.positions[rows]).astype(np.int64) - self.peak
            lags = firsts[:, None] + np.arange(length) - self.positions[rows, None]
            points = np.rint((self.peak + lags / self.widths[rows, None]) * _FINE).astype(int)
            share, place = np.modf(self.places[rows])
            nearer, further = (self.weights.take(place.astype(int) + step, axis=0, mode="clip") for step in (0, 1))
            weights = (nearer + share[:, None, None] * (further - nearer)) * self.amplitudes[rows, None, None]
            waveforms = self.courses.take(points, axis=0, mode="clip") * fade(length, 0.05) @ weights
            if self.scatter:
                waveforms *= self.scatter.gains(self.positions[rows], *waveforms.shape[1:])
            add_waveforms(traces, firsts - start, waveforms)


def complex_tails(heads: Changing, recipe: Recipe, rng: np.random.Generator) -> list[Changing]:
    """What follows the first spike of each complex spike: smaller and wider spikelets, and a slow wave."""
    keys, per_ms, n, most = recipe.purkinje, recipe.rate_hz / 1000, len(heads.positions), _SPIKELETS[1]
    # A cell keeps its pattern of spikelets from one complex spike to the next, but for their number and a jitter.
    gaps_ms = rng.uniform(*_SPIKELET_GAP_MS, most) * rng.normal(1, 0.05, (n, most))
    owners, ranks = np.nonzero(np.arange(most) < rng.integers(_SPIKELETS[0], most + 1, (n, 1)))
    spikelets = replace(
        heads,
        positions=heads.positions[owners] + per_ms * gaps_ms.cumsum(axis=1)[owners, ranks],
        amplitudes=heads.amplitudes[owners] * keys.spikelets * _SPIKELET_DECAY**ranks,
        places=heads.places[owners],
        widths=np.full(len(owners), _SPIKELET_WIDTH),
    )
    phase = np.linspace(0, 1, round(_SLOW_WAVE_MS * per_ms) * _FINE)[:, None]
    wave = phase**2 * (1 - phase) ** 4
    troughs_uv = heads.courses[heads.peak * _FINE] @ heads.weights
    slow = replace(heads, courses=-keys.slow_wave * wave / wave.max(), weights=troughs_uv[:, None], peak=0)
    return [spikelets, replace(slow, widths=np.ones(n))]


def with_twins(
    placed: list[Placed], roles: Roles, recipe: Recipe, yardstick: Yardstick, rng: np.random.Generator
) -> list[Placed]:
    """Complex spikes take the shape of their simple ones, and a cell of the second room one like its partner's."""
    placed = list(placed)
    for unit, partner in roles.having("complex"):
        placed[unit] = placed[partner]
    for unit, partner in roles.having("second room"):
        others = [yardstick.whiten(other.middle_uv) for i, other in enumerate(placed) if i != unit]
        placed[unit] = _twin(
            placed[partner], float(yardstick.snr(placed[unit].middle_uv)), others, recipe, yardstick, rng
        )
    return placed


def _twin(
    model: Placed, snr: float, others: list[np.ndarray], recipe: Recipe, yardstick: Yardstick, rng: np.random.Generator
) -> Placed:
    """The same cell a little aside, as if it had moved: as little as the rule of separation allows."""
    keys, n_places = recipe.units, len(model.waveforms_uv)
    drift_um = np.outer((np.arange(n_places) - n_places // 2) / max(n_places - 1, 1), [0, keys.drift_um, 0])
    for apart_um in recipe.remapping.apart_um * np.geomspace(1, _FARTHEST_TWIN, _TWIN_TRIES):
        way = rng.standard_normal(3)
        twin = model._replace(position_um=model.position_um + apart_um * way / np.linalg.norm(way))
        waveforms_uv = moved_uv(twin, drift_um, recipe)
        factor = snr / float(yardstick.snr(waveforms_uv[n_places // 2]))
        twin = twin._replace(waveforms_uv=factor * waveforms_uv, scale=factor * twin.scale)
        if separation(yardstick.whiten(twin.middle_uv), others, 1 - keys.shrink) >= keys.separation:
            return twin
    raise SpikekitError(
        f"There is no room for a twin that is {keys.separation:g} noise SDs from every other unit: lower "
        "units.separation or remapping.pairs, or raise units.snr or remapping.apart_um."
    )
