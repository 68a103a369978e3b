"""The mapping from a ring of LIF cells to the reduced levels, down to the four numbers of the classical ring."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from spikekit.core.errors import SpikekitError
from spikekit.synth.checks import number
from spikekit.synth.cortex.cells import Cell
from spikekit.synth.cortex.geometry import COSINE_EE, COSINE_MIXED
from spikekit.synth.cortex.inputs import BACKGROUND_HZ, CONTRAST_HZ, INHIBITORY_MV
from spikekit.synth.cortex.levels import Level, checked_level
from spikekit.synth.cortex.populations import stationary_rate_hz

RATE_TAU_MS = 10.3


@dataclass(frozen=True, kw_only=True)
class ClassicalRing:
    """τ dν/dt = −ν + [I₀ + I₁ cos(ξ − ξ₀) + ⟨(J₀ + J₁ cos(ξ − ξ′)) ν(ξ′)⟩]₊, where ξ is twice the orientation.

    `simulate` takes it in place of a level. I₁ is then the value at the standard contrast, and scales with it.
    """

    i0_hz: float
    i1_hz: float
    j0: float
    j1: float
    tau_ms: float = RATE_TAU_MS

    def __post_init__(self) -> None:
        for key in ("i0_hz", "i1_hz", "j0", "j1"):
            number(key, getattr(self, key), -1e4, 1e4)
        number("tau_ms", self.tau_ms, 1, 1e4)

    def steady_hz(self, offsets_deg: np.ndarray | float = 0.0) -> np.ndarray:
        """The steady rate at these orientations from the stimulus, from the closed form."""
        cosines = np.cos(2 * np.radians(offsets_deg))
        if self.j0 < 1 and self.j1 < 2 and self.i0_hz / (1 - self.j0) >= abs(self.i1_hz) / (1 - self.j1 / 2):
            return self.i0_hz / (1 - self.j0) + self.i1_hz / (1 - self.j1 / 2) * cosines
        if self.i0_hz + abs(self.i1_hz) <= 0:
            return 0 * cosines
        edges = np.linspace(0, np.pi, 1001)
        crossed = np.flatnonzero(self._imbalance(edges) <= 0)
        edge = brentq(self._imbalance, 0, edges[crossed[0]]) if len(crossed) else np.nan
        if not self.i1_hz or not self._unamplified(edge) > 0:
            raise SpikekitError("This ring has no steady bump that the stimulus holds: lower j0 or j1, or raise i1_hz.")
        return abs(self.i1_hz) / self._unamplified(edge) * (np.sign(self.i1_hz) * cosines - np.cos(edge)).clip(0)

    def _unamplified(self, edge: np.ndarray | float) -> np.ndarray:
        """I₁ over the amplitude of a bump that ends at `edge`."""
        return 1 - self.j1 * (edge - np.sin(edge) * np.cos(edge)) / (2 * np.pi)

    def _imbalance(self, edge: np.ndarray) -> np.ndarray:
        mean = (np.sin(edge) - edge * np.cos(edge)) / np.pi
        return self.i0_hz * self._unamplified(edge) + abs(self.i1_hz) * (self.j0 * mean + np.cos(edge))


@dataclass(frozen=True, eq=False)
class Reduction:
    """The input of the excitatory cells when synapses are instant and the interneurons are linear.

    The arrays are coefficients of 1, cos(ξ − ξ₀), ⟨ν⟩ and ⟨cos(ξ − ξ′) ν(ξ′)⟩, with ν in Hz.

    Attributes
    ----------
    excitation_ns, inhibition_ns : (4,) the two synaptic conductances.
    current_pa : (4,) their current at rest.
    gains_hz_pa, onsets_pa : the excitatory and the inhibitory cell as rate = gain × (current − onset).
    ring : the classical ring that follows when the excitatory cells are linear too.
    """

    excitation_ns: np.ndarray
    inhibition_ns: np.ndarray
    current_pa: np.ndarray
    gains_hz_pa: tuple[float, float]
    onsets_pa: tuple[float, float]
    ring: ClassicalRing


def reduce(level: str | Level = "F", *, contrast_hz: float = CONTRAST_HZ) -> Reduction:
    """Map a cosine ring of one-compartment LIF cells to the parameters of levels G, H and I."""
    level, tuned_hz = checked_level(level), number("contrast_hz", contrast_hz, 0, 1000)
    e_cell, i_cell, mean_hz = level.excitatory, level.inhibitory, BACKGROUND_HZ + tuned_hz
    (t_e, e_e, i_e), (t_i, e_i, i_i) = level.synapses.gains
    (e_gain, e_onset), (i_gain, i_onset) = _linearised(e_cell), _linearised(i_cell)
    onset_mv = i_cell.rest_mv + i_onset / i_cell.conductance_ns
    inhibition_per_pa = i_e * i_gain / (1 + i_gain * i_i * (onset_mv - INHIBITORY_MV))
    to_interneurons = np.array([t_i * mean_hz, t_i * tuned_hz, e_i, e_i * COSINE_MIXED])
    passed_on = np.array([1, COSINE_MIXED / 2, 1, COSINE_MIXED / 2])
    constant = np.array([1, 0, 0, 0])
    excitation_ns = np.array([t_e * mean_hz, t_e * tuned_hz, e_e, e_e * COSINE_EE])
    inhibition_ns = inhibition_per_pa * passed_on * (-onset_mv * to_interneurons - i_onset * constant)
    current_pa = -e_cell.rest_mv * excitation_ns + (INHIBITORY_MV - e_cell.rest_mv) * inhibition_ns
    i0, i1, j0, j1 = e_gain * (
        current_pa - e_onset * (constant + (excitation_ns + inhibition_ns) / e_cell.conductance_ns)
    )
    ring = ClassicalRing(i0_hz=float(i0), i1_hz=float(i1), j0=float(j0), j1=float(j1))
    return Reduction(excitation_ns, inhibition_ns, current_pa, (e_gain, i_gain), (e_onset, i_onset), ring)


def _linearised(cell: Cell) -> tuple[float, float]:
    """The slope and the zero of the rate's secant between free voltages at the threshold and 1 mV above it."""
    currents_pa = cell.conductance_ns * (cell.threshold_mv - cell.rest_mv + np.array([0, 1]))
    low_hz, high_hz = stationary_rate_hz(cell, currents_pa)
    gain = (high_hz - low_hz) / cell.conductance_ns
    return float(gain), float(currents_pa[0] - low_hz / gain)
