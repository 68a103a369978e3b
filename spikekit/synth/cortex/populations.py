"""One population: infinitely many unconnected cells with a common input and independent noise, described three ways."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx

from spikekit.synth.activity import seeded
from spikekit.synth.checks import number, numbers, whole
from spikekit.synth.cortex.cells import Cell, checked_lif
from spikekit.synth.cortex.cohorts import cohorts, run_cohorts, sample_hazard
from spikekit.synth.cortex.diffusion import densities, run_density
from spikekit.synth.cortex.inputs import INHIBITORY_MV, SIGMA_MV, Drive
from spikekit.synth.cortex.neurons import MAX_NEURONS, Raster, raster

_QUADRATURE_NODES = 96


def cbrd(cell: Cell, drive: Drive) -> np.ndarray:
    """(steps,) the rate in Hz by the refractory density method, for any cell."""
    _noise(drive.sigma_mv)
    return 1000 * run_cohorts(cohorts(cell, drive.dt_ms), drive, np.empty((0, 0), np.float32))


def hazard_neurons(cell: Cell, drive: Drive, n_neurons: int = 1, *, seed: int | np.random.Generator = 0) -> Raster:
    """Neurons that fire with the CBRD hazard of their age. Their mean rate is the population's."""
    _noise(drive.sigma_mv)
    population, n_neurons = cohorts(cell, drive.dt_ms), whole("n_neurons", n_neurons, 1, MAX_NEURONS)
    doses = np.empty((len(drive.current_pa), len(population.doses)), np.float32)
    run_cohorts(population, drive, doses)
    return raster(sample_hazard(doses, population.period, n_neurons, seeded(seed)), n_neurons, drive)


def fokker_planck(cell: Cell, drive: Drive, *, spacing_mv: float = 0.05) -> np.ndarray:
    """(steps,) the rate in Hz of LIF cells from their voltage density, on a grid of `spacing_mv`."""
    population = densities(
        checked_lif(cell), _noise(drive.sigma_mv), drive.dt_ms, number("spacing_mv", spacing_mv, 0.005, 1)
    )
    return 1000 * run_density(population, *_free_voltage(cell, *_at_rest(cell, drive)))


def rate_model(cell: Cell, drive: Drive, *, tau_ms: float = 0.0) -> np.ndarray:
    """(steps,) the rate in Hz of LIF cells as their stationary rate, reached at once or with a time constant."""
    from scipy.signal import lfilter

    steady_hz = stationary_rate_hz(cell, *_at_rest(checked_lif(cell), drive), sigma_mv=drive.sigma_mv)
    kept = np.exp(-drive.dt_ms / tau_ms) if number("tau_ms", tau_ms, 0, 1e4) else 0.0
    return lfilter([1 - kept], [1, -kept], steady_hz)


def stationary_rate_hz(
    cell: Cell, current_pa: ArrayLike, synaptic_ns: ArrayLike = 0.0, *, sigma_mv: float = SIGMA_MV
) -> np.ndarray:
    """Siegert's formula for LIF cells, given the input current at rest and the synaptic conductance."""
    current_pa, synaptic_ns = numbers("current_pa", current_pa, -1e8, 1e8), numbers("synaptic_ns", synaptic_ns, 0, 1e6)
    mean_mv, tau_ms = _free_voltage(checked_lif(cell), current_pa, synaptic_ns)
    half, middle = (cell.threshold_mv - cell.reset_mv) / 2, (cell.threshold_mv + cell.reset_mv) / 2 - mean_mv
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    distances = ((middle + half * node) / _noise(sigma_mv) for node in nodes)
    integral = sum(w * erfcx(-np.minimum(u, 25)) for u, w in zip(distances, weights, strict=True)) * half / sigma_mv
    return 1000 / (tau_ms * np.sqrt(np.pi) * integral)


def _noise(sigma_mv: float) -> float:
    return number("For a population, sigma_mv", sigma_mv, 0.1, 50)


def _at_rest(cell: Cell, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    synaptic_pa = -cell.rest_mv * drive.excitation_ns + (INHIBITORY_MV - cell.rest_mv) * drive.inhibition_ns
    return drive.current_pa + synaptic_pa, drive.excitation_ns + drive.inhibition_ns


def _free_voltage(cell: Cell, current_pa: np.ndarray, synaptic_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the voltage would settle without a threshold, and its time constant."""
    total_ns = cell.conductance_ns + synaptic_ns
    return cell.rest_mv + current_pa / total_ns, cell.capacitance_pf / total_ns
