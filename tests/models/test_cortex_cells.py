"""Single cells and single populations."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import erfcx

from spikekit import SpikekitError
from spikekit.synth import cortex
from spikekit.synth.cortex.cohorts import cohorts, run_cohorts
from spikekit.synth.cortex.inputs import binned

LIF = cortex.Cell(capacitance_pf=10, conductance_ns=1, rest_mv=0, reset_mv=0, threshold_mv=10)
SIEGERT = [
    (8, 2, 15.57),
    (10, 2, 38.45),
    (12, 2, 61.23),
    (15, 2, 93.73),
    (20, 2, 145.79),
    (6, 4, 18.14),
    (15, 4, 100.24),
]


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def lif_hz(method, mean_mv, sigma_mv, dt_ms, cell=LIF):
    return binned(method(cell, cortex.drive(300, current_pa=mean_mv, sigma_mv=sigma_mv, dt_ms=dt_ms)), dt_ms, 1)


def step(current_pa):
    return cortex.drive(600, current_pa=current_pa, sigma_mv=0, dt_ms=0.01)


def test_the_leak_is_derived_from_the_resting_state():
    cells = [cortex.pyramidal(adaptive=a, dendrite=d) for d in (False, True) for a in (True, False)]
    assert [cell.leak_ns for cell in cells] == approx([9.97, 25.19, 6.70, 16.94], abs=0.01)
    assert [cell.leak_mv for cell in cells[:2]] == approx([-58.30, -65.39], abs=0.01)
    assert (cells[2].capacitance_pf, cells[2].conductance_ns) == approx((248.8, 17.28), rel=0.001)
    interneuron = cortex.CELLS["interneuron"]
    assert (interneuron.leak_ns, interneuron.leak_mv) == approx((10, -59.34), abs=0.01)
    for cell in cortex.CELLS.values():
        assert cortex.threshold_neurons(cell, step(0)).voltage_mv[-1] == approx(cell.rest_mv, abs=1e-3)


def test_a_dendrite_keeps_the_input_resistance_and_halves_excitation():
    def steady_mv(**given):
        return (
            cortex.threshold_neurons(cortex.CELLS["lif-dendrite"], cortex.drive(300, sigma_mv=0, **given)).voltage_mv[
                -1
            ]
            + 65
        )

    assert 1000 * steady_mv(current_pa=10) / 10 == approx(39, abs=0.5)
    assert steady_mv(excitation_ns=0.01) / steady_mv(current_pa=0.65) == approx(0.51, abs=0.01)


def test_free_voltage_has_the_stated_spread():
    quiet = cortex.threshold_neurons(replace(LIF, threshold_mv=50), cortex.drive(50_000, sigma_mv=2))
    assert quiet.voltage_mv.std() == approx(2 / 2**0.5, rel=0.04)


@pytest.mark.parametrize(("current_pa", "count", "first", "last"), [(500, 6, 10.6, 528.0), (1000, 12, 5.2, 558.9)])
def test_threshold_model_follows_the_full_model(current_pa, count, first, last):
    full = cortex.full_neurons(cortex.pyramidal(), step(current_pa)).times_ms
    reduced = cortex.threshold_neurons(cortex.pyramidal(), step(current_pa)).times_ms
    assert len(full) == len(reduced) == count
    assert full[[0, -1]] == approx([first, last], abs=0.5)
    assert reduced == approx(full, abs=15)
    assert np.diff(reduced) == approx(np.diff(full), rel=0.15)


def test_the_full_spike_leaves_the_gates_at_the_papers_reset_values():
    states = cortex.full_neurons(cortex.pyramidal(), step(500)).states
    above = states[:, 0] > -40
    start = above.argmax()
    before, after = states[start, 3:], states[start + above[start:].argmin(), 3:]
    assert after[:4] == approx([0.262, 0.473, 0.743, 0.691], rel=0.05)
    assert ((after - before) / (1 - before))[[4, 6]] == approx([0.18, 0.018], rel=0.05)
    assert after[5] == approx(0.075, abs=0.005)  # The paper has 0.002.


def test_what_a_threshold_cannot_do():
    fixed = replace(cortex.pyramidal(), threshold_mv=-55, slope_gain=0)
    assert len(cortex.threshold_neurons(fixed, step(500)).times_ms) == 1
    assert cortex.full_neurons(cortex.pyramidal(adaptive=False), step(1000)).times_ms.max() < 300
    assert cortex.threshold_neurons(cortex.pyramidal(adaptive=False), step(1000)).times_ms.max() > 580


@pytest.mark.parametrize(("mean_mv", "sigma_mv", "rate_hz"), SIEGERT)
def test_lif_population_three_ways(mean_mv, sigma_mv, rate_hz):
    assert cortex.stationary_rate_hz(LIF, mean_mv, sigma_mv=sigma_mv) == approx(rate_hz, abs=0.01)
    density, refractory = (
        lif_hz(cortex.fokker_planck, mean_mv, sigma_mv, 0.01),
        lif_hz(cortex.cbrd, mean_mv, sigma_mv, 0.1),
    )
    assert density[150:].mean() == approx(rate_hz, rel=0.005)
    assert refractory[150:].mean() == approx(rate_hz, rel=0.03)
    assert distance(refractory[:100], density[:100]) < 0.06
    if (mean_mv, sigma_mv) == (15, 2):
        assert (refractory.max(), density.max()) == approx((164, 160), rel=0.02)
        assert refractory.argmax() == density.argmax() == 9


@pytest.mark.slow
@pytest.mark.parametrize(("mean_mv", "sigma_mv", "rate_hz"), SIEGERT)
def test_lif_neurons_fire_at_the_stationary_rate(mean_mv, sigma_mv, rate_hz):
    given = cortex.drive(300, current_pa=mean_mv, sigma_mv=sigma_mv, dt_ms=0.05)
    assert cortex.threshold_neurons(LIF, given, 4000).rate_hz(150)[1] == approx(rate_hz, rel=0.02)


@pytest.mark.parametrize(
    ("current_pa", "synaptic_ns", "sigma_mv"), [(0, 0, 4), (900, 60, 4), (210, 0, 0.2), (5000, 5, 1)]
)
def test_stationary_rate_equals_adaptive_quadrature(current_pa, synaptic_ns, sigma_mv):
    total_ns = 25.6 + synaptic_ns
    limits = (np.array([-90, -57]) + 65 - current_pa / total_ns) / sigma_mv
    expected = 1000 * total_ns / (264 * np.pi**0.5 * quad(lambda u: erfcx(-u), *limits)[0])
    assert cortex.stationary_rate_hz(cortex.CELLS["lif"], current_pa, synaptic_ns, sigma_mv=sigma_mv) == approx(
        expected, rel=1e-4
    )


def test_rate_models_relax_without_volleys():
    given = cortex.drive(50, current_pa=15, sigma_mv=2)
    assert cortex.rate_model(LIF, given) == approx(93.73, abs=0.01)
    assert cortex.rate_model(LIF, given, tau_ms=10) == approx(93.73 * (1 - np.exp(-np.arange(1, 501) / 100)), abs=0.01)


def test_conductances_drive_every_description_alike():
    cell, given = cortex.CELLS["lif"], cortex.drive(200, excitation_ns=20, inhibition_ns=60, dt_ms=0.02)
    rates_hz = [method(cell, given)[5000:].mean() for method in (cortex.rate_model, cortex.fokker_planck, cortex.cbrd)]
    assert rates_hz == approx([cortex.stationary_rate_hz(cell, 65 * 20 - 10 * 60, 80)] * 3, rel=0.03)


def test_cbrd_conserves_mass_but_fails_for_a_reset_near_threshold():
    population = cohorts(cortex.pyramidal(), 0.1)
    run_cohorts(population, cortex.drive(300, current_pa=500), np.empty((0, 0), np.float32))
    assert population.masses.sum() == approx(1, abs=1e-14)
    near = replace(LIF, reset_mv=8)
    assert lif_hz(cortex.cbrd, 10, 4, 0.1, near)[150:].mean() == approx(94, rel=0.03)
    assert cortex.stationary_rate_hz(near, 10, sigma_mv=4) == approx(144, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adaptive", "current_pa", "peak_ms", "peak", "mean", "shape"),
    [(False, 300, 19, 0.15, 0.05, 0.15), (True, 500, 11, 0.1, 0.15, 0.4)],
)
def test_cbrd_follows_full_model_neurons(adaptive, current_pa, peak_ms, peak, mean, shape):
    cell = cortex.pyramidal(adaptive=adaptive)
    late = cortex.drive(460, current_pa=current_pa * (np.arange(23_000) >= 3000), sigma_mv=2, dt_ms=0.02)
    neurons = cortex.full_neurons(cell, late, 4000).rate_hz(2)[30:]
    population = binned(cortex.cbrd(cell, cortex.drive(400, current_pa=current_pa, sigma_mv=2)), 0.1, 2)
    assert 2 * np.array([population.argmax(), neurons.argmax()]) + 1 == approx(peak_ms, abs=2)
    assert population.max() == approx(neurons.max(), rel=peak)
    assert population.mean() == approx(neurons.mean(), rel=mean)
    assert distance(population, neurons) < shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cortex.drive(10, current_pa=[1, 2, 3]), "current_pa"),
        (lambda: cortex.drive(10, excitation_ns=np.nan), "excitation_ns"),
        (lambda: cortex.cbrd(LIF, step(1)), "sigma_mv"),
        (lambda: cortex.cbrd("lif", cortex.drive(10)), "give a Cell"),
        (lambda: cortex.fokker_planck(cortex.pyramidal(), cortex.drive(10)), "LIF cell"),
        (lambda: cortex.full_neurons(cortex.pyramidal(), cortex.drive(10)), "dt_ms"),
        (lambda: replace(LIF, reset_mv=12), "threshold_mv"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SpikekitError, match=message):
        call()
