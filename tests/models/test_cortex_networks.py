from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.signal import find_peaks

from spikekit import SpikekitError
from spikekit.synth import cortex
from spikekit.synth.cortex import Epoch

simulate = cache(cortex.simulate)
ZERO = 20

# The onset peak and its time; the steady peak and half-width; the time to pass 40°; the largest decoded angle.
HIERARCHY = {
    "A": (154, 12, 13.5, 32.5, 9, 56.3),
    "B": (137, 12, 15.4, 33.7, 9, 52.4),
    "C": (141, 12, 15.5, 34.3, 9, 52.7),
    "D": (143, 12, 42.9, 30.6, 18, 45.1),
    "E": (151, 12, 38.5, 30.3, 17, 45.0),
    "F": (86, 23, 41.7, 27.6, 24, 45.0),
    "G": (40, 7, 39.6, 27.4, 4, 45.0),
    "H": (None, None, 39.8, 27.4, 30, 45.0),
    "I": (None, None, 40.6, 23.0, 30, 45.0),
}


def levels(letters, quick="HI"):
    return [letter if letter in quick else pytest.param(letter, marks=pytest.mark.slow) for letter in letters]


def turned(i1_hz, j0=-2, j1=3, i0_hz=10):
    ring = cortex.ClassicalRing(i0_hz=i0_hz, i1_hz=i1_hz, j0=j0, j1=j1, tau_ms=10)
    return ring, simulate(ring, (Epoch(600, 0), Epoch(600, 45)), settle_ms=0)


@pytest.mark.parametrize("level", levels(HIERARCHY, "CHI"))
def test_each_level_answers_a_turning_grating(level):
    onset_hz, onset_ms, steady_hz, width_deg, passing_ms, largest_deg = HIERARCHY[level]
    response = simulate(level)
    onset, tuning, decoded = response.ring_hz()[:50, ZERO], response.tuning_hz(150, 200), response.decoded_deg()[200:]
    if onset_hz:
        assert onset.max() == approx(onset_hz, rel=0.1)
        assert onset.argmax() == approx(onset_ms, abs=3)
    else:
        assert (np.diff(onset) > 0).all()
    assert tuning[ZERO] == approx(steady_hz, rel=0.1)
    assert tuning[0] < 0.1
    assert (response.half_width_deg(150, 200), decoded.max()) == approx((width_deg, largest_deg), abs=2)
    assert (decoded > 40).argmax() == approx(passing_ms, abs=3)


def test_burst_echo_pause_and_recovery():
    rates_hz = simulate("C").ring_hz()[:200, ZERO]
    assert find_peaks(rates_hz)[0][:2] == approx([12, 22], abs=3)
    assert rates_hz[30:70].min() < 0.5 * rates_hz[150:].mean() < rates_hz[100]


@pytest.mark.slow
def test_the_sheet_peaks_again_near_120_ms_and_more_mildly_as_in_the_paper():
    rates_hz = simulate("A", (Epoch(100, 0), Epoch(40, 45))).ring_hz().max(axis=1)
    assert 100 + rates_hz[100:].argmax() == approx(124, abs=2)
    assert rates_hz[100:].max() < 0.5 * rates_hz[:100].max()


@pytest.mark.parametrize("level", "ABCD")
def test_the_networks_cells_have_the_papers_gates_after_a_spike(level):
    paper = {"DR": [0.262, 0.473], "A": [0.743, 0.691], "H": [0.002], "M": [0.18], "AHP": [0.018]}
    gates = {each.name: [gate.after_spike for gate in each.gates] for each in cortex.LEVELS[level].excitatory.currents}
    assert gates == {name: paper[name] for name in list(paper)[: 3 if level == "D" else 5]}


@pytest.mark.slow
@pytest.mark.parametrize("dt_ms", [0.05, 0.2])
def test_the_time_step_hardly_matters(dt_ms):
    other, usual = simulate("C", (Epoch(200),), dt_ms=dt_ms), simulate("C")
    assert other.tuning_hz(150, 200).max() == approx(usual.tuning_hz(150, 200).max(), rel=0.02)
    assert other.ring_hz().max() == approx(usual.ring_hz().max(), rel=0.02)


def test_the_mapping_to_the_classical_ring():
    reduction = cortex.reduce()
    assert reduction.gains_hz_pa + reduction.onsets_pa == approx((0.1569, 0.4684, 1.33, -25.2), rel=0.002)
    assert reduction.excitation_ns + reduction.inhibition_ns == approx([70.64, 20.06, 2.711, 0.758], rel=0.002)
    assert reduction.current_pa == approx([-131.8, 274.9, -2.438, 17.10], rel=0.002)
    ring = reduction.ring
    assert (ring.i0_hz, ring.i1_hz, ring.j0, ring.j1) == approx((-21.5, 43.0, -0.405, 2.676), rel=0.002)
    doubled = cortex.reduce(contrast_hz=192).ring
    assert doubled.i1_hz == approx(2 * ring.i1_hz) and abs(doubled.i0_hz) < 1.5 * abs(ring.i0_hz)


@pytest.mark.parametrize("level", levels("CEFGHI"))
def test_tuning_is_contrast_invariant_on_these_levels_but_for_the_mapped_classical_ring(level):
    expected = {"C": [34.3, 34.3, 35.9], "E": [29.8, 30.3, 32.3], "F": [28.9, 27.6, 27.5], "I": [14.0, 23.0, 25.3]}.get(
        level, [28.8, 27.4, 27.1]
    )
    widths = [simulate(level, (Epoch(200, 0, contrast),)).half_width_deg(150, 200) for contrast in (48, 96, 192)]
    assert widths == approx(expected, abs=2)
    assert (np.ptp(widths) < 3) == (level != "I")


@pytest.mark.slow
def test_level_d_broadens_with_contrast_largely_because_its_interneurons_fall_behind():
    wired, linear = cortex.LEVELS["D"], cortex.CELLS["lif-inhibitory"]
    own, swapped, e = (
        [simulate(level, (Epoch(200, 0, contrast),)) for contrast in (48, 192)]
        for level in (wired, replace(wired, inhibitory=linear), "E")
    )
    widths = np.array([[response.half_width_deg(150, 200) for response in pair] for pair in (own, swapped, e)])
    assert widths == approx(np.array([[29.3, 34.4], [29.5, 32.5], [29.8, 32.3]]), abs=0.3)
    for response, rates_hz in zip(own, ([35, 35], [113, 154]), strict=True):
        g_e, g_i = response.synaptic_ns[1, :, -500:, ZERO].mean(axis=1).tolist()
        given = cortex.drive(200, excitation_ns=g_e, inhibition_ns=g_i)
        assert [cortex.cbrd(cell, given)[-500:].mean() for cell in (wired.inhibitory, linear)] == approx(
            rates_hz, abs=2
        )


@pytest.mark.parametrize("level", levels("CFGH"))
def test_tuning_is_broad_without_cortical_connections(level):
    wired = cortex.LEVELS[level]
    alone = replace(wired, synapses=replace(wired.synapses, e_to_e=0, i_to_e=0, e_to_i=0, i_to_i=0))
    assert 47 < cortex.simulate(alone, [Epoch(200)]).half_width_deg(150, 200) < 56


@pytest.mark.parametrize(
    ("i1_hz", "peak_hz", "width_deg", "passing_ms"),
    [(0.9, 11.88, 32.7, 263), (1.8, 13.04, 31.7, 147), (3.6, 15.32, 30.2, 89)],
)
def test_the_classical_bump_has_its_closed_form_and_travels(i1_hz, peak_hz, width_deg, passing_ms):
    ring, response = turned(i1_hz)
    tuning = response.tuning_hz(550, 600)
    assert (tuning.max(), ring.steady_hz()) == approx((peak_hz, peak_hz), rel=0.002)
    assert tuning == approx(ring.steady_hz(response.orientations_deg), abs=0.05)
    assert response.half_width_deg(550, 600) == approx(width_deg, abs=0.2)
    assert (response.decoded_deg()[600:] > 40).argmax() == approx(passing_ms, abs=3)
    assert response.ring_hz()[600:].max(axis=1).min() > 0.8 * peak_hz


def test_the_classical_ring_scales_and_without_recurrence_turns_at_once():
    assert np.allclose(turned(1.8, i0_hz=20)[1].ring_hz(), 2 * turned(0.9)[1].ring_hz(), atol=1e-5)
    ring, response = turned(1.8, j0=0, j1=0)
    assert (response.decoded_deg()[600:] > 40).argmax() == approx(19, abs=3)
    assert response.tuning_hz(550, 600) == approx(ring.steady_hz(response.orientations_deg))


@pytest.mark.slow
@pytest.mark.parametrize(("level", "variation", "tolerance"), [("C", 0.57, 0.2), ("F", 0.78, 0.06)])
def test_single_neurons_follow_their_population(level, variation, tolerance):
    response = simulate(level, (Epoch(600),))
    rates_hz, sampled = response.ring_hz(5)[:, ZERO], response.neurons(2000)
    sampled_hz = sampled.rate_hz(5)[20:]
    assert sampled_hz.mean() == approx(rates_hz.mean(), rel=0.02)
    assert np.linalg.norm(sampled_hz - rates_hz) / np.linalg.norm(rates_hz) < 0.08
    intervals = np.concatenate([np.diff(train[train > 150]) for train in sampled.trains_ms])
    assert intervals.std() / intervals.mean() == approx(variation, abs=0.03)
    assert response.neurons(2000, method="representative").rate_hz(5)[20:].mean() == approx(
        rates_hz.mean(), rel=tolerance
    )


@pytest.mark.parametrize("level", levels("GHI"))
def test_reduced_levels_give_neurons_too(level):
    response = simulate(level)
    assert response.neurons(2000, 45).rate_hz(100)[3:].mean() == approx(
        response.tuning_hz(200, 400)[ZERO + 10], rel=0.04
    )


def test_interneurons_follow_their_population():
    response = simulate("C")
    assert response.neurons(2000, inhibitory=True).rate_hz(500)[0] == approx(
        response.rates_hz[1, :, ZERO].mean(), rel=0.02
    )


@pytest.mark.parametrize("level", levels("ABCDEFGHI", "H"))
def test_long_trains_have_the_tuning_that_the_truth_states(level):
    activity = cortex.spike_trains(8, 120, level=level)
    preferred = activity.cells["preferred_deg"]
    assert np.diff(np.sort(preferred), append=preferred.min() + 180).max() < 45
    recovered = [cortex.orientation_tuning(train, activity.stimulus)[2] for train in activity.trains_s]
    assert abs((recovered - preferred + 90) % 180 - 90).max() < 6
    if level == "C":
        since_ms = 1000 * (np.concatenate(activity.trains_s) % 0.4)
        counts = np.histogram(since_ms, np.arange(0, 401, 5))[0]
        assert counts.argmax() == 2 and counts.max() > 4 * counts[30:50].mean() > 20 * counts[60:].mean()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cortex.simulate("J"), "level is 'J'"),
        (lambda: cortex.simulate("I", [(200, 0)]), "epochs"),
        (lambda: cortex.simulate("I", []), "duration_ms"),
        (lambda: cortex.reduce("C"), "LIF cell"),
        (lambda: turned(1, j0=5), "ran away"),
        (lambda: cortex.ClassicalRing(i0_hz=10, i1_hz=1, j0=2, j1=5).steady_hz(), "no steady bump"),
        (lambda: simulate("H").neurons(1, method="hazard"), "give one of poisson"),
        (lambda: simulate("H").neurons(1, inhibitory=True), "no interneurons"),
        (lambda: simulate("H").tuning_hz(300, 500), "end_ms"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SpikekitError, match=message):
        call()
