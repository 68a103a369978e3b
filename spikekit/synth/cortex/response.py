"""A network's activity, its measures, and single neurons drawn from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.activity import seeded
from spikekit.synth.checks import choice, flag, number, whole
from spikekit.synth.cortex.geometry import RING_ANGLES, Geometry
from spikekit.synth.cortex.inputs import binned, drive
from spikekit.synth.cortex.levels import Level
from spikekit.synth.cortex.neurons import MAX_NEURONS, Raster, threshold_neurons
from spikekit.synth.cortex.populations import hazard_neurons

_METHODS = {
    "cbrd": ("hazard", "representative", "poisson"),
    "fokker-planck": ("representative", "poisson"),
    "rate": ("poisson",),
    "threshold-linear": ("poisson",),
}


@dataclass(frozen=True, eq=False)
class Response:
    """What `simulate` returns. The measures are of the excitatory cells, on the sheet along a circle in a pinwheel.

    Attributes
    ----------
    start_ms : the time of the first step; the first epoch starts at 0.
    rates_hz : (populations, steps, points). The first population is excitatory; CBRD levels have an inhibitory one.
    synaptic_ns : (populations, 2, steps, points) their excitatory and inhibitory conductance. Level I has none.
    """

    level: Level
    geometry: Geometry = field(repr=False)
    dt_ms: float
    start_ms: float
    rates_hz: np.ndarray = field(repr=False)
    synaptic_ns: np.ndarray = field(repr=False)

    @property
    def end_ms(self) -> float:
        return round(self.start_ms + self.rates_hz.shape[1] * self.dt_ms, 6)

    @property
    def orientations_deg(self) -> np.ndarray:
        """(40,) the preferred orientations around the ring, from −90°."""
        return np.degrees(RING_ANGLES) / 2

    def ring_hz(self, bin_ms: float = 1.0) -> np.ndarray:
        """(bins, 40) the rates around the ring, in bins from time 0."""
        return binned(self.rates_hz[0, self._step(0) :], self.dt_ms, bin_ms) @ self.geometry.to_ring.T

    def decoded_deg(self, bin_ms: float = 1.0) -> np.ndarray:
        """(bins,) the orientation of the population vector."""
        return np.degrees(np.angle(self.ring_hz(bin_ms) @ np.exp(1j * RING_ANGLES))) / 2

    def mean_hz(self, start_ms: float, end_ms: float) -> np.ndarray:
        """(points,) the mean rate of every point between two times."""
        first = self._step(number("start_ms", start_ms, self.start_ms, self.end_ms - self.dt_ms))
        stop = self._step(number("end_ms", end_ms, start_ms + self.dt_ms, self.end_ms))
        return self.rates_hz[0, first:stop].mean(axis=0, dtype=np.float64)

    def tuning_hz(self, start_ms: float, end_ms: float) -> np.ndarray:
        """(40,) the mean rates around the ring between two times."""
        return self.geometry.to_ring @ self.mean_hz(start_ms, end_ms)

    def half_width_deg(self, start_ms: float, end_ms: float) -> float:
        """The half-width at half-maximum of `tuning_hz`; 90 if it never falls that far."""
        tuning_hz = self.tuning_hz(start_ms, end_ms)
        here = tuning_hz - tuning_hz.max() / 2
        low, high = np.sort([here, np.roll(here, 1)], axis=0)
        above = np.divide(high, high - low, out=(low >= 0) * 1.0, where=high > low)
        return float(90 * above.clip(0, 1).mean())

    def neurons(
        self,
        n_neurons: int,
        orientation_deg: float = 0.0,
        *,
        method: str | None = None,
        inhibitory: bool = False,
        seed: int | np.random.Generator = 0,
    ) -> Raster:
        """Independent neurons of the population that prefers this orientation, from `start_ms` on.

        Parameters
        ----------
        method : "hazard" (levels A to F) fires with the CBRD hazard of each neuron's age. "representative" (A to G)
            drives noisy threshold cells with the population's conductances, and gives a voltage trace. "poisson"
            needs only the rate. The default is the first that the level has.
        """
        point = int(self.geometry.nearest(2 * np.radians(number("orientation_deg", orientation_deg, -360, 360))))
        method, rng = checked_method(self.level, method, flag("inhibitory", inhibitory)), seeded(seed)
        if method == "poisson":
            return self._poisson(self.rates_hz[int(inhibitory), :, point], n_neurons, rng)
        g_e, g_i = self.synaptic_ns[int(inhibitory), :, :, point].clip(0)
        given = drive(len(g_e) * self.dt_ms, excitation_ns=g_e, inhibition_ns=g_i, dt_ms=self.dt_ms)
        cell = self.level.inhibitory if inhibitory else self.level.excitatory
        drawn = (hazard_neurons if method == "hazard" else threshold_neurons)(cell, given, n_neurons, seed=rng)
        return replace(drawn, times_ms=drawn.times_ms + self.start_ms, span_ms=(self.start_ms, self.end_ms))

    def _step(self, time_ms: float) -> int:
        return round((time_ms - self.start_ms) / self.dt_ms)

    def _poisson(self, rates_hz: np.ndarray, n_neurons: int, rng: np.random.Generator) -> Raster:
        expected = np.append(0, rates_hz.cumsum(dtype=np.float64)) * self.dt_ms / 1000
        counts = rng.poisson(expected[-1], whole("n_neurons", n_neurons, 1, MAX_NEURONS))
        neurons = np.repeat(np.arange(n_neurons), counts)
        steps = np.interp(rng.uniform(0, expected[-1], len(neurons)), expected, np.arange(len(expected)))
        times_ms = self.start_ms + self.dt_ms * steps[np.lexsort((steps, neurons))]
        return Raster(times_ms, neurons, n_neurons, (self.start_ms, self.end_ms))


def checked_method(level: Level, method: str | None, inhibitory: bool) -> str:
    """The way to draw neurons from a level, which must have the population that is asked for."""
    if inhibitory and level.dynamics != "cbrd":
        raise SpikekitError("This level has no interneurons: ask for none, or choose a level from A to F.")
    allowed = _METHODS[level.dynamics]
    return allowed[0] if method is None else choice("method", method, allowed)
