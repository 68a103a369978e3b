"""Run a level of the hierarchy."""

import math
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from numba import njit

from spikekit.core.errors import SpikekitError
from spikekit.core.jit import compiled
from spikekit.synth.cortex.cohorts import Cohorts, advance_cohorts, cohorts
from spikekit.synth.cortex.diffusion import Densities, advance_density, densities
from spikekit.synth.cortex.geometry import RING_ANGLES, geometry
from spikekit.synth.cortex.inputs import (
    BACKGROUND_HZ,
    CONTRAST_HZ,
    INHIBITORY_MV,
    SIGMA_MV,
    SWITCH,
    Epoch,
    Schedule,
    schedule,
)
from spikekit.synth.cortex.levels import AMPA, GABA, LEVELS, Level, checked_level
from spikekit.synth.cortex.mapping import RATE_TAU_MS, ClassicalRing, reduce
from spikekit.synth.cortex.populations import stationary_rate_hz
from spikekit.synth.cortex.response import Response

_SPACING_MV = 0.25
_TABLE_MV = np.linspace(-100, 25, 2501)
_RUNAWAY_HZ = 1e5


def simulate(
    level: str | Level | ClassicalRing = "C",
    epochs: Sequence[Epoch] = SWITCH,
    *,
    settle_ms: float = 100.0,
    dt_ms: float | None = None,
) -> Response:
    """Show a network the `epochs` from time 0, after it has settled from rest under a blank.

    Parameters
    ----------
    level : a letter from "A" to "I", a `Level` of your own, or a `ClassicalRing`.
    epochs : by default 200 ms at 0°, then 200 ms at 45°.
    dt_ms : by default 0.1 for CBRD and 0.05 otherwise.
    """
    own = level if isinstance(level, ClassicalRing) else None
    level = LEVELS["I"] if isinstance(level, ClassicalRing) else checked_level(level)
    shown = schedule(epochs, settle_ms, (0.1 if level.dynamics == "cbrd" else 0.05) if dt_ms is None else dt_ms)
    layout = geometry(level.geometry)
    if level.dynamics == "cbrd":
        cells = tuple(cohorts(cell, shown.dt_ms, len(layout.angles)) for cell in (level.excitatory, level.inhibitory))
        rates_hz, synaptic_ns = _cbrd_network(cells, layout.angles, layout.weights, level.synapses.gains, shown)
    elif level.dynamics == "threshold-linear":
        rates_hz, synaptic_ns = _classical(level, own, shown), np.empty((0, 2, 0, 0), np.float32)
    else:
        rates_hz, synaptic_ns = _shunting(level, shown)
    if not rates_hz.max() < _RUNAWAY_HZ:
        raise SpikekitError("The network's activity ran away: weaken its excitation, or lower dt_ms.")
    return Response(level, layout, shown.dt_ms, shown.start_ms, rates_hz, synaptic_ns)


def _classical(level: Level, own: ClassicalRing | None, shown: Schedule) -> np.ndarray:
    # Every coefficient is linear in the contrast, so its values for a blank and for the standard contrast give all.
    ring = own or reduce(level).ring
    standard = np.array(astuple(ring)[:4], np.float64)
    blank = standard * [1, 0, 1, 1] if own else np.array(astuple(reduce(level, contrast_hz=0).ring)[:4])
    return _classical_ring(np.array([blank, standard]), float(ring.tau_ms), shown)


def _shunting(level: Level, shown: Schedule) -> tuple[np.ndarray, np.ndarray]:
    cell, ends = level.excitatory, (reduce(level, contrast_hz=0), reduce(level))
    coefficients = np.array([[end.excitation_ns for end in ends], [end.inhibition_ns for end in ends]])
    population = densities(cell, SIGMA_MV, shown.dt_ms, _SPACING_MV, len(RING_ANGLES))
    # Rate × time constant depends on the free voltage alone.
    rest_hz = stationary_rate_hz(cell, cell.conductance_ns * (_TABLE_MV - cell.rest_mv))
    table = np.log(rest_hz * cell.capacitance_pf / cell.conductance_ns)
    passive = cell.capacitance_pf, cell.conductance_ns, cell.rest_mv
    return _shunting_ring(coefficients, passive, level.dynamics == "rate", table, population, shown)


@compiled()
def _cbrd_network(
    cells: tuple[Cohorts, ...], angles: np.ndarray, weights: np.ndarray, gains: np.ndarray, shown: Schedule
) -> tuple[np.ndarray, np.ndarray]:
    n_steps, n = len(shown.angle), len(angles)
    rates, synaptic = np.empty((2, n_steps, n), np.float32), np.empty((2, 2, n_steps, n), np.float32)
    last, rising, g = np.zeros((2, n)), np.zeros((2, 2, n)), np.zeros((2, 2, n))
    for step in range(n_steps):
        for target in range(2):
            for source, (decay, rise) in enumerate((AMPA, GABA)):
                decayed, risen = 1 - math.exp(-decay * shown.dt_ms), 1 - math.exp(-rise * shown.dt_ms)
                for p in range(n):
                    steady = 0.0
                    for q in range(n):
                        steady += weights[2 * target + source, p, q] * last[source, q]
                    steady *= gains[target, 1 + source]
                    if source == 0:
                        tuned = shown.contrast_hz[step] * (1 + math.cos(angles[p] - shown.angle[step]))
                        steady += gains[target, 0] * (BACKGROUND_HZ + tuned)
                    rising[target, source, p] += (steady - rising[target, source, p]) * risen
                    g[target, source, p] += (rising[target, source, p] - g[target, source, p]) * decayed
                    synaptic[target, source, step, p] = g[target, source, p]
        for target in range(2):
            for p in range(n):
                rate = advance_cohorts(cells[target], p, step, SIGMA_MV, 0.0, g[target, 0, p], g[target, 1, p])
                rates[target, step, p] = last[target, p] = 1000 * rate
    return rates, synaptic


@compiled()
def _shunting_ring(
    coefficients: np.ndarray,
    passive: tuple[float, float, float],
    stationary: bool,
    table: np.ndarray,
    population: Densities,
    shown: Schedule,
) -> tuple[np.ndarray, np.ndarray]:
    n_steps, n, (capacitance, leak, rest) = len(shown.angle), len(RING_ANGLES), passive
    rates, synaptic = np.empty((1, n_steps, n), np.float32), np.empty((1, 2, n_steps, n), np.float32)
    last = np.zeros(n)
    for step in range(n_steps):
        g_e, g_i = _ring_input(coefficients[0], last, shown, step), _ring_input(coefficients[1], last, shown, step)
        for p in range(n):
            total = leak + g_e[p] + g_i[p]
            mean, tau = (leak * rest + g_i[p] * INHIBITORY_MV) / total, capacitance / total
            if stationary:
                place = min(max((mean - _TABLE_MV[0]) / (_TABLE_MV[1] - _TABLE_MV[0]), 0.0), len(table) - 2.0)
                row = int(place)
                steady = math.exp(table[row] + (place - row) * (table[row + 1] - table[row])) / tau
                last[p] += (steady - last[p]) * shown.dt_ms / RATE_TAU_MS
            else:
                last[p] = 1000 * advance_density(population, p, mean, tau)
            rates[0, step, p], synaptic[0, 0, step, p], synaptic[0, 1, step, p] = last[p], g_e[p], g_i[p]
    return rates, synaptic


@compiled()
def _classical_ring(coefficients: np.ndarray, tau: float, shown: Schedule) -> np.ndarray:
    rates, last = np.empty((1, len(shown.angle), len(RING_ANGLES)), np.float32), np.zeros(len(RING_ANGLES))
    for step in range(len(shown.angle)):
        steady = _ring_input(coefficients, last, shown, step)
        for p in range(len(last)):
            last[p] += (max(steady[p], 0.0) - last[p]) * shown.dt_ms / tau
            rates[0, step, p] = last[p]
    return rates


@njit
def _ring_input(coefficients: np.ndarray, rates: np.ndarray, shown: Schedule, step: int) -> np.ndarray:
    """A `Reduction`'s four terms, summed. `coefficients` (2, 4) are for a blank and for the standard contrast."""
    share, n = shown.contrast_hz[step] / CONTRAST_HZ, len(rates)
    flat, tuned, uniform, local = [(1 - share) * coefficients[0, k] + share * coefficients[1, k] for k in range(4)]
    x, y = tuned * math.cos(shown.angle[step]), tuned * math.sin(shown.angle[step])
    for p in range(n):
        flat += uniform * rates[p] / n
        x += local * rates[p] * math.cos(RING_ANGLES[p]) / n
        y += local * rates[p] * math.sin(RING_ANGLES[p]) / n
    return np.array([flat + x * math.cos(angle) + y * math.sin(angle) for angle in RING_ANGLES])
