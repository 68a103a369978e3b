"""The conductance-based refractory density (CBRD) method: cohorts of cells by the time since their last spike."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from spikekit.core.jit import compiled
from spikekit.synth.cortex.cells import Cell
from spikekit.synth.cortex.inputs import Drive
from spikekit.synth.cortex.membrane import AGE, GATES, SOMA, Membrane, advance, membrane, reset, threshold

# Below this distance to the threshold the fitted polynomial turns over; above the other the hazard is under 1e-15.
_NEAREST, _FARTHEST = -3.0, 6.0


class Cohorts(NamedTuple):
    """Populations of one cell type. Each has cohorts from the youngest to the tail, then a slot for cells that fire.

    `states` is (populations, slots, variables) and `masses` (populations, slots). `doses` (cohorts,) is hazard × dt
    in the population that was last advanced. The cohorts move up by one every `period` steps.
    """

    membrane: Membrane
    period: int
    states: np.ndarray
    masses: np.ndarray
    doses: np.ndarray


def cohorts(cell: Cell, dt_ms: float, n_populations: int = 1) -> Cohorts:
    """Populations at rest, all in the tail."""
    m, period = membrane(cell, dt_ms), max(1, round(cell.cohort_ms / dt_ms))
    tail = round(cell.oldest_ms / (period * dt_ms))
    masses = np.zeros((n_populations, tail + 2))
    masses[:, tail] = 1
    return Cohorts(m, period, np.tile(m.resting, (*masses.shape, 1)), masses, np.zeros(tail + 1))


@compiled()
def advance_cohorts(c: Cohorts, p: int, step: int, sigma: float, current: float, g_e: float, g_i: float) -> float:
    """Step population p, and return its rate in kHz."""
    m, state, mass, doses = c.membrane, c.states[p], c.masses[p], c.doses
    tail, fired = len(mass) - 2, len(mass) - 1
    state[fired], lost = 0.0, 0.0
    for i in range(fired):
        age, doses[i] = state[i, AGE] + m.dt / 2, 0.0
        state[i, AGE] += m.dt
        if age < m.spike or mass[i] == 0:
            continue
        slope, total = advance(m, state, i, current, g_e, g_i)
        # A cohort's cells leave the refractory period one by one. All at once, they would put a ripple on the rate.
        ready = min(0.5 + (age - m.refractory) / (c.period * m.dt), 1.0) if m.refractory else 1.0
        if ready <= 0:
            continue
        noise = sigma * math.sqrt((m.conductance + g_e + g_i) / total)
        distance = (threshold(m, slope) - state[i, SOMA] + slope * m.dt / 2) / noise
        if distance < _FARTHEST:
            doses[i] = ready * m.dt * _hazard(distance, slope / noise, total / m.capacitance)
            loss = -mass[i] * math.expm1(-doses[i])
            mass[i] -= loss
            lost += loss
            for k in range(GATES, state.shape[1]):
                state[fired, k] += loss * state[i, k]
    if lost > 0:
        for k in range(GATES, state.shape[1]):
            state[fired, k] /= lost
        reset(m, state, fired, g_e)
        mass[fired] = lost
        _merge(state, mass, fired, 0)
    if (step + 1) % c.period == 0:
        _merge(state, mass, tail - 1, tail)
        for i in range(tail - 1, 0, -1):
            mass[i], mass[i - 1] = mass[i - 1], 0.0
            for k in range(state.shape[1]):
                state[i, k] = state[i - 1, k]
    return lost / m.dt


@njit
def _hazard(distance: float, approach: float, relaxation: float) -> float:
    """Per ms: escape by noise, plus the sweep of the voltage distribution over the threshold as its mean rises."""
    t = max(distance, _NEAREST)
    hazard = relaxation * math.exp(0.0061 - t * (1.12 + t * (0.257 + t * (0.072 + t * 0.0117))))
    if approach <= 0:
        return hazard
    if distance < -20:
        return hazard - 2 * approach * distance
    return hazard + 2 / math.sqrt(math.pi) * approach * math.exp(-distance * distance) / math.erfc(-distance)


@njit(inline="always")
def _merge(state: np.ndarray, mass: np.ndarray, source: int, target: int) -> None:
    if mass[source] > 0:
        mass[target] += mass[source]
        for k in range(state.shape[1]):
            state[target, k] += (state[source, k] - state[target, k]) * (mass[source] / mass[target])
        mass[source] = 0.0


@compiled()
def run_cohorts(c: Cohorts, drive: Drive, doses: np.ndarray) -> np.ndarray:
    """The rate in kHz of one population. `doses` (steps or 0, cohorts) receives hazard × dt."""
    rates = np.empty(len(drive.current_pa))
    for step in range(len(rates)):
        g_e, g_i = drive.excitation_ns[step], drive.inhibition_ns[step]
        rates[step] = advance_cohorts(c, 0, step, drive.sigma_mv, drive.current_pa[step], g_e, g_i)
        if len(doses):
            for i in range(len(c.doses)):
                doses[step, i] = c.doses[i]
    return rates


@compiled()
def sample_hazard(doses: np.ndarray, period: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Flat (neuron, time in steps) pairs. A neuron fires when its summed dose passes an exponential variate."""
    spikes, (n_steps, n_cohorts) = [], doses.shape
    for neuron in range(n):
        cohort, budget = n_cohorts - 1, rng.standard_exponential()
        for first in range(0, n_steps, period):
            for step in range(first, min(first + period, n_steps)):
                budget -= doses[step, cohort]
                if budget < 0:
                    spikes.append(float(neuron))
                    spikes.append(step + 1 + budget / doses[step, cohort])
                    cohort, budget = 0, rng.standard_exponential()
            cohort = min(cohort + 1, n_cohorts - 1)
    return np.array(spikes)
