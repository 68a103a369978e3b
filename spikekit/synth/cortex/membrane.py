"""One step of a cell's membrane, compiled. Neurons and CBRD cohorts are both rows of a state array."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from spikekit.synth.checks import refusal
from spikekit.synth.cortex.cells import Cell
from spikekit.synth.cortex.inputs import INHIBITORY_MV

SOMA, DENDRITE, AGE, GATES = range(4)
_POWER, _CONDUCTANCE, _REVERSAL, _RESET, _KEPT = range(5)
_LOWEST_MV, _STEP_MV, _ROWS = -150.0, 0.05, 4601
_LONG_AGO_MS = 1e4


class Membrane(NamedTuple):
    """A `Cell` for one time step, as numba takes it.

    `gates` (gates, 5) has each gate's power, its current's conductance and reversal (on the current's last gate), and
    its reset as a + b·x. `updates` (voltages, gates, 2) has its step as a + b·x, which saves all exponentials.
    """

    dt: float
    capacitance: float
    conductance: float
    leak: float
    leak_mv: float
    rest: float
    reset: float
    threshold: float
    slope_gain: float
    dendrite: float
    dendrite_decay: float
    spike: float
    refractory: float
    gates: np.ndarray
    updates: np.ndarray
    resting: np.ndarray


def membrane(cell: Cell, dt_ms: float) -> Membrane:
    if not isinstance(cell, Cell):
        raise refusal("cell", cell, "a Cell, such as pyramidal() or CELLS['lif']")
    pairs = [(current, gate) for current in cell.currents for gate in current.gates]
    gates, updates = np.zeros((len(pairs), 5)), np.zeros((_ROWS, len(pairs), 2))
    resting = [cell.rest_mv, cell.rest_mv, _LONG_AGO_MS]
    for k, (current, gate) in enumerate(pairs):
        conductance_ns = current.conductance_ns if gate is current.gates[-1] else -1
        kept = gate.accumulates * (1 - gate.after_spike)
        gates[k] = gate.power, conductance_ns, current.reversal_mv, gate.after_spike, kept
        steady, tau_ms = gate.kinetics(_LOWEST_MV + _STEP_MV * np.arange(_ROWS))
        updates[:, k, 1] = np.exp(-dt_ms / tau_ms)
        updates[:, k, 0] = steady * (1 - updates[:, k, 1])
        resting.append(float(gate.kinetics(np.array(cell.rest_mv))[0]))
    return Membrane(
        dt_ms,
        cell.capacitance_pf,
        cell.conductance_ns,
        cell.leak_ns,
        cell.leak_mv,
        cell.rest_mv,
        cell.reset_mv,
        cell.threshold_mv,
        cell.slope_gain,
        cell.dendrite,
        math.exp(-(3 + cell.dendrite) * cell.conductance_ns * dt_ms / cell.capacitance_pf),
        cell.spike_ms,
        cell.refractory_ms,
        gates,
        updates,
        np.array(resting),
    )


@njit(inline="always")
def advance_gates(m: Membrane, state: np.ndarray, i: int) -> tuple[float, float]:
    """Step the gates of row i. Returns Σg and Σg·E of the leak and the ionic currents."""
    place = min(max((state[i, SOMA] - _LOWEST_MV) / _STEP_MV, 0.0), _ROWS - 2.0)
    row = int(place)
    above = place - row
    total, driven, opened = m.leak, m.leak * m.leak_mv, 1.0
    for k in range(len(m.gates)):
        x = state[i, GATES + k]
        low, high = (
            m.updates[row, k, 0] + m.updates[row, k, 1] * x,
            m.updates[row + 1, k, 0] + m.updates[row + 1, k, 1] * x,
        )
        x = state[i, GATES + k] = low + above * (high - low)
        for _ in range(int(m.gates[k, _POWER])):
            opened *= x
        if m.gates[k, _CONDUCTANCE] >= 0:
            total += m.gates[k, _CONDUCTANCE] * opened
            driven += m.gates[k, _CONDUCTANCE] * opened * m.gates[k, _REVERSAL]
            opened = 1.0
    return total, driven


@njit(inline="always")
def advance(m: Membrane, state: np.ndarray, i: int, current: float, g_e: float, g_i: float) -> tuple[float, float]:
    """Step row i without noise. Returns dU/dt, and the soma's conductance without the dendritic coupling."""
    total, driven = advance_gates(m, state, i)
    total, driven = total + g_e + g_i, driven + g_i * INHIBITORY_MV + current
    u, coupling = state[i, SOMA], m.dendrite * m.conductance
    if coupling:
        w = state[i, DENDRITE]
        steady = (m.rest + (2 + m.dendrite + g_e / m.conductance) * u) / (3 + m.dendrite)
        state[i, DENDRITE] = steady + (w - steady) * m.dendrite_decay
        driven += coupling * (w + state[i, DENDRITE]) / 2
    steady = driven / (total + coupling)
    state[i, SOMA] = steady + (u - steady) * math.exp(-(total + coupling) * m.dt / m.capacitance)
    return (state[i, SOMA] - u) / m.dt, total


@njit(inline="always")
def threshold(m: Membrane, slope: float) -> float:
    return m.threshold + m.slope_gain * math.sqrt(slope) if m.slope_gain and slope > 0 else m.threshold


@njit(inline="always")
def reset(m: Membrane, state: np.ndarray, i: int, g_e: float) -> None:
    """Put row i in the state after a spike."""
    state[i, SOMA], state[i, AGE] = m.reset, 0.0
    if m.dendrite:
        # The variable is the dendrite's voltage less I_E/(ρ·g₀), and it is the voltage that returns to rest.
        state[i, DENDRITE] = m.rest + g_e * m.reset / (m.dendrite * m.conductance)
    for k in range(len(m.gates)):
        state[i, GATES + k] = m.gates[k, _RESET] + m.gates[k, _KEPT] * state[i, GATES + k]
