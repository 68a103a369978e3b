"""The Fokker–Planck equation for the voltage density of LIF cells, by fitted fluxes and implicit Euler."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from spikekit.core.jit import compiled
from spikekit.synth.cortex.cells import Cell


class Densities(NamedTuple):
    """Populations on nodes that run down from one `spacing` below the threshold. `shares` is (populations, nodes)."""

    dt: float
    sigma: float
    spacing: float
    threshold: float
    reset_node: int
    shares: np.ndarray
    scratch: np.ndarray


def densities(cell: Cell, sigma_mv: float, dt_ms: float, spacing_mv: float, n_populations: int = 1) -> Densities:
    """Populations at rest."""
    depth_mv = cell.threshold_mv - min(cell.rest_mv, cell.reset_mv) + 4 * sigma_mv
    voltages_mv = cell.threshold_mv - spacing_mv * np.arange(1, max(depth_mv / spacing_mv, 2) + 1)
    squares = ((voltages_mv - cell.rest_mv) / sigma_mv) ** 2
    shares = np.exp(squares.min() - squares)
    reset_node = int(abs(voltages_mv - cell.reset_mv).argmin())
    shares = np.tile(shares / shares.sum(), (n_populations, 1))
    return Densities(dt_ms, sigma_mv, spacing_mv, cell.threshold_mv, reset_node, shares, np.empty(len(voltages_mv)))


@compiled()
def advance_density(d: Densities, p: int, mean: float, tau: float) -> float:
    """Step population p, whose free voltage tends to `mean`, and return its rate in kHz."""
    share, carried, n = d.shares[p], d.scratch, len(d.scratch)
    diffusion = d.dt * d.sigma**2 / (2 * tau * d.spacing**2)
    up, down = _fluxes(d, mean, 0, diffusion)
    escape, down = up, 0.0
    # The Thomas algorithm. `up` and `down` are the flows through the face above node i, per share on either side.
    for i in range(n):
        next_up, next_down = _fluxes(d, mean, i + 1, diffusion) if i < n - 1 else (0.0, 0.0)
        pivot = 1 + up + next_down
        if i:
            pivot -= down * carried[i - 1]
            share[i] += down * share[i - 1]
        share[i] /= pivot
        carried[i] = next_up / pivot
        up, down = next_up, next_down
    for i in range(n - 2, -1, -1):
        share[i] += carried[i] * share[i + 1]
    fired = escape * share[0]
    share[d.reset_node] += fired
    return fired / d.dt


@njit(inline="always")
def _fluxes(d: Densities, mean: float, face: int, diffusion: float) -> tuple[float, float]:
    z = 2 * (mean - d.threshold + (face + 0.5) * d.spacing) * d.spacing / d.sigma**2
    down = z / math.expm1(z) if z else 1.0
    return diffusion * (down + z), diffusion * down


@compiled()
def run_density(d: Densities, means: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The rate in kHz of one population."""
    rates = np.empty(len(means))
    for step in range(len(rates)):
        rates[step] = advance_density(d, 0, means[step], taus[step])
    return rates
