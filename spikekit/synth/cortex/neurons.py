"""Single neurons with their own noise: the full Hodgkin–Huxley model and the threshold model."""

import math
from dataclasses import dataclass, field

import numpy as np
from numba import njit

from spikekit.core.jit import compiled
from spikekit.synth.activity import seeded
from spikekit.synth.checks import number, refusal, whole
from spikekit.synth.cortex.cells import Cell
from spikekit.synth.cortex.inputs import INHIBITORY_MV, Drive
from spikekit.synth.cortex.membrane import AGE, SOMA, Membrane, advance, advance_gates, membrane, reset, threshold

MAX_NEURONS = 10**8
_SODIUM_NS, _SODIUM_MV = 1200.0, 65.0
_SPIKE_MV, _REARM_MV = -20.0, -40.0
_MAX_EULER_MS = 0.05
# Lowering the threshold by this many noise steps makes up for the crossings missed between two steps.
_MISSED_CROSSINGS = 0.5826


@dataclass(frozen=True, eq=False)
class Raster:
    """The spikes of independent neurons, ordered by neuron and then by time.

    Attributes
    ----------
    times_ms, neurons : (spikes,) when, and whose.
    span_ms : the start and end of the simulation.
    states : (steps, variables) the first neuron after each step, if it has a membrane: the soma's voltage, the
        dendrite's variable, the time since its last spike, then the gates in the order of `Cell.currents`.
    """

    times_ms: np.ndarray
    neurons: np.ndarray
    n_neurons: int
    span_ms: tuple[float, float]
    states: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))

    @property
    def voltage_mv(self) -> np.ndarray:
        """(steps,) of the first neuron."""
        return self.states[:, SOMA]

    @property
    def trains_ms(self) -> list[np.ndarray]:
        return np.split(self.times_ms, np.searchsorted(self.neurons, np.arange(1, self.n_neurons)))

    def rate_hz(self, bin_ms: float = 1.0) -> np.ndarray:
        """The mean rate in each whole bin from the start."""
        start_ms, end_ms = self.span_ms
        n_bins = int((end_ms - start_ms) / number("bin_ms", bin_ms, 0.001, end_ms - start_ms) + 1e-6)
        counts = np.histogram(self.times_ms, start_ms + bin_ms * np.arange(n_bins + 1))[0]
        return 1000 * counts / (bin_ms * self.n_neurons)


def raster(spikes: np.ndarray, n_neurons: int, drive: Drive, states: np.ndarray | None = None) -> Raster:
    """From a kernel's flat (neuron, time in steps) pairs."""
    span_ms, states = (0.0, len(drive.current_pa) * drive.dt_ms), np.empty((0, 1)) if states is None else states
    return Raster(spikes[1::2] * drive.dt_ms, spikes[::2].astype(np.int64), n_neurons, span_ms, states)


def threshold_neurons(cell: Cell, drive: Drive, n_neurons: int = 1, *, seed: int | np.random.Generator = 0) -> Raster:
    """Cells without sodium current, from rest: at the threshold they jump to their state after a spike."""
    n_neurons = whole("n_neurons", n_neurons, 1, MAX_NEURONS)
    spikes, states = _threshold_neurons(membrane(cell, drive.dt_ms), drive, n_neurons, seeded(seed))
    return raster(spikes, n_neurons, drive, states)


def full_neurons(cell: Cell, drive: Drive, n_neurons: int = 1, *, seed: int | np.random.Generator = 0) -> Raster:
    """Pyramidal cells of one compartment, from rest, whose spikes come from a four-state Markov sodium current."""
    m, n_neurons = membrane(cell, drive.dt_ms), whole("n_neurons", n_neurons, 1, MAX_NEURONS)
    if cell.dendrite or not cell.currents:
        raise refusal("cell", cell, "a cell with currents and no dendrite, such as pyramidal()")
    number("For the full model, the drive's dt_ms", drive.dt_ms, 0, _MAX_EULER_MS)
    spikes, states = _full_neurons(m, drive, n_neurons, seeded(seed))
    return raster(spikes, n_neurons, drive, states)


@compiled()
def _threshold_neurons(m: Membrane, drive: Drive, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    spikes, states = [], np.empty((len(drive.current_pa), len(m.resting)))
    for neuron in range(n):
        state = m.resting.copy().reshape(1, -1)
        for step in range(len(states)):
            g_e, g_i, age = drive.excitation_ns[step], drive.inhibition_ns[step], state[0, AGE] + m.dt / 2
            state[0, AGE] += m.dt
            if age >= m.spike:
                slope, total = advance(m, state, 0, drive.current_pa[step], g_e, g_i)
                kick = drive.sigma_mv * math.sqrt((m.conductance + g_e + g_i) * m.dt / m.capacitance)
                z = 2 * (total + m.dendrite * m.conductance) * m.dt / m.capacitance
                state[0, SOMA] += kick * math.sqrt((1 - math.exp(-z)) / z) * rng.standard_normal()
                if age >= m.refractory and state[0, SOMA] > threshold(m, slope) - _MISSED_CROSSINGS * kick:
                    spikes.append(float(neuron))
                    spikes.append(step + (rng.random() if kick else 1.0))
                    reset(m, state, 0, g_e)
            if neuron == 0:
                _keep(states, step, state)
    return np.array(spikes), states


@compiled()
def _full_neurons(m: Membrane, drive: Drive, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    spikes, states = [], np.empty((len(drive.current_pa), len(m.resting)))
    for neuron in range(n):
        state, sodium, armed = m.resting.copy().reshape(1, -1), (0.0, 0.0, 0.0, 1.0), True
        for step in range(len(states)):
            g_e, g_i, v = drive.excitation_ns[step], drive.inhibition_ns[step], state[0, SOMA]
            total, driven = advance_gates(m, state, 0)
            sodium = _advance_sodium(sodium, v, m.dt)
            inward = driven - (total + g_e) * v + g_i * (INHIBITORY_MV - v) + _SODIUM_NS * sodium[0] * (_SODIUM_MV - v)
            kick = drive.sigma_mv * math.sqrt((m.conductance + g_e + g_i) * m.dt / m.capacitance)
            state[0, SOMA] += (inward + drive.current_pa[step]) * m.dt / m.capacitance + kick * rng.standard_normal()
            state[0, AGE] += m.dt
            if armed and state[0, SOMA] > _SPIKE_MV:
                spikes.append(float(neuron))
                spikes.append(step + (_SPIKE_MV - v) / (state[0, SOMA] - v))
                armed, state[0, AGE] = False, 0.0
            armed |= state[0, SOMA] < _REARM_MV
            if neuron == 0:
                _keep(states, step, state)
    return np.array(spikes), states


@njit(inline="always")
def _keep(states: np.ndarray, step: int, state: np.ndarray) -> None:
    for k in range(state.shape[1]):
        states[step, k] = state[0, k]


@njit
def _advance_sodium(
    shares: tuple[float, float, float, float], v: float, dt: float
) -> tuple[float, float, float, float]:
    """An Euler step of the shares of channels that are open, inactivated, and in the two closed states."""
    opened, inactive, first, second = shares
    from_first = _rate(0.0, (v + 42) / 1, 1 / 3) * first - _rate(0.0, (v + 51) / -2, 1 / 3) * opened
    from_second = _rate(0.0, (v + 51) / 1, 1 / 3) * second - _rate(0.0, (v + 57) / -2, 1 / 3) * opened
    inactivating = 3 * opened
    recovering = _rate(1 / 99, (v + 53) / -1, 1.0) * inactive
    closing = _rate(1 / 99, (v + 60) / -1, 1.0) * first
    return (
        opened + dt * (from_first + from_second - inactivating),
        inactive + dt * (inactivating - recovering),
        first + dt * (recovering - closing - from_first),
        second + dt * (closing - from_second),
    )


@njit
def _rate(least: float, exponent: float, shortest_ms: float) -> float:
    rate = least + math.exp(min(exponent, 100.0))
    return rate / (1 + rate * shortest_ms)
