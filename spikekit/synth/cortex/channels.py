"""The voltage-gated currents other than sodium."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit


@dataclass(frozen=True)
class Gate:
    """`kinetics` gives the steady state and time constant at a voltage. A spike sets the gate to `after_spike`, or,
    if it `accumulates`, opens that share of what is closed."""

    kinetics: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | float]]
    power: int
    after_spike: float
    accumulates: bool = False


@dataclass(frozen=True)
class Current:
    """A conductance, times the product of its gates, each to its power."""

    name: str
    conductance_ns: float
    reversal_mv: float
    gates: tuple[Gate, ...]

    def steady_ns(self, voltage_mv: float) -> float:
        opened = [gate.kinetics(np.array(voltage_mv))[0] ** gate.power for gate in self.gates]
        return float(self.conductance_ns * np.prod(opened))


def pyramidal_currents(scale: float) -> tuple[Current, ...]:
    """The gates' values after a spike are the paper's."""
    dr_x = Gate(_from_rates(0.17, -5, 0.090, -0.022, 0.8), 1, 0.262)
    dr_y = Gate(lambda v: (expit(-0.038 * (v + 68)), 300.0), 1, 0.473)
    a_x = Gate(_from_rates(0.08, -41, 0.089, -0.016, 1.0), 4, 0.743)
    a_y = Gate(_from_rates(0.04, -49, -0.11, 0.0, 2.0), 3, 0.691)
    m_x = Gate(_from_rates(0.003, -45, 0.135, -0.090, 8.0), 2, 0.18, accumulates=True)
    h_y = Gate(lambda v: (expit(-0.075 * (v + 98)), 180.0), 1, 0.002)
    return (
        Current("DR", 400 * scale, -70, (dr_x, dr_y)),
        Current("A", 2300 * scale, -70, (a_x, a_y)),
        Current("M", 400 * scale, -80, (m_x,)),
        Current("H", 3 * scale, -17, (h_y,)),
        Current("AHP", 320 * scale, -70, (Gate(_after_hyperpolarisation, 1, 0.018, accumulates=True),)),
    )


def interneuron_currents() -> tuple[Current, ...]:
    n = Gate(lambda v: (expit(0.045 * (v + 10)), 0.5 + 2 * expit(-0.045 * (v - 50))), 4, 0.45)
    return (Current("K", 4000, -80, (n,)),)


def _from_rates(
    rate: float, half_mv: float, opening: float, closing: float, least_ms: float
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    def kinetics(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        alpha, beta = rate * np.exp(opening * (v - half_mv)), rate * np.exp(closing * (v - half_mv))
        return alpha / (alpha + beta), 1 / (alpha + beta) + least_ms

    return kinetics


def _after_hyperpolarisation(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return expit((v + 35) / 10), 2000 / (3.3 * np.exp((v + 35) / 20) + np.exp(-(v + 35) / 20))
