from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.signal import find_peaks

from spikekit import SpikekitError
from spikekit.synth import eci
from spikekit.synth.eci.dynamics import lone_period_tu

LONE, FIVE = eci.Lattice(0), eci.Lattice(5)
ENDS = (0.0008, 0.0016)
FIRST = "{{0.0033CW:94,100,[90],0.00366CCW:112,{}}}".format
SECOND = "{{0.0033CW:103,84,[97],0.00366CCW:112,{}}}".format


@cache
def respond(events, contexts=None, lattice=FIVE):
    pulses = eci.gradient(lattice, events) if events in ("CW", "CCW") else events
    return eci.phase_response(lattice, pulses, contexts=contexts)


def angles(*args, **keywords):
    return respond(*args, **keywords).trajectory().angle_rad


def end_angle(events, lattice=FIVE):
    return angles(events, ENDS[1:], lattice)[0]


def test_lattice_of_five_contours():
    assert (2 * len(FIVE), FIVE.information.sum(), len(FIVE.contour_sets())) == (242, 60, 31)
    assert not FIVE.information[abs(FIVE.u) == abs(FIVE.v)].any()
    for c in range(1, 6):
        ring = np.flatnonzero(FIVE.information & (FIVE.contour == c))
        clockwise = ring[np.argsort((np.pi / 4 - np.arctan2(FIVE.v[ring], FIVE.u[ring])) % (2 * np.pi))]
        assert FIVE.rank[clockwise].tolist() == list(range(4 * c))
        assert FIVE.cluster("CCW")[clockwise].tolist() == [True] * 2 * c + [False] * 2 * c


def test_integrator_equals_plain_runge_kutta():
    lattice, extra = eci.Lattice(1, coupling=0.05), np.linspace(0, 0.02, 9)
    neighbours = abs(lattice.u[:, None] - lattice.u) + abs(lattice.v[:, None] - lattice.v) == 1

    def slope(state, s):
        (x1, z1, x2, z2), (y1, y2) = state, state[::2].clip(0)
        fast = -x1 - 10 * z1 - 2.27 * y2 - 0.05 * (neighbours @ y1) + 0.083 + s
        return np.array([fast / 0.01, (y1 - z1) / 30, (1 - x2 - 27 * z2 - 2.27 * y1) / 0.5, (y2 - z2) / 0.8])

    state, expected = np.zeros((4, 9)), []
    for step in range(500):
        s = extra * (100 <= step < 300)
        k1 = slope(state, s)
        k2 = slope(state + 0.005 * k1, s)
        k3 = slope(state + 0.005 * k2, s)
        state = state + 0.01 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + 0.01 * k3, s))
        expected.append(state[0].clip(0))
    assert eci.simulate(lattice, 5, [eci.Pulse(1, 3, extra)], output=True).output == approx(
        np.array(expected), abs=1e-7
    )


def test_a_lone_module_nests_gamma_in_theta():
    run = eci.simulate(LONE, 500, output=True)
    assert run.markers_tu[0] == approx([0.01, 97.23, 194.05, 290.87, 387.69, 484.51], abs=0.1)
    burst = run.output[15_000:25_000, 0]
    peaks = find_peaks(burst)[0]
    assert (len(peaks), (burst[peaks] > 0.02).sum()) == (15, 8)
    assert (0.01 * np.diff(peaks).mean(), burst.max()) == approx((0.83, 0.067), rel=0.02)
    assert np.diff(eci.simulate(LONE, 500, dt_tu=0.025).markers_tu[0][1:]) == approx(96.82, abs=0.1)


def test_constant_input_shortens_the_period():
    inputs = [0, 0.0002, 0.0004, 0.0006, 0.0008, 0.0010, 0.0012, 0.002]
    expected = [96.82, 93.65, 90.86, 88.52, 86.49, 84.49, 82.43, 75.87]
    assert [lone_period_tu(extra) for extra in inputs] == approx(expected, abs=0.1)


def test_the_papers_worked_example():
    ccw = np.transpose([[0.9, 0.9, 0.9, 0.9, 0.7, 0.7], [0.8, 0.8, 0.8, 0.8, 0.7, 0.7]])
    cw = np.transpose([[0.4, 0.4, 0.5, 0.5, 0.5, 0.5], [0.3, 0.3, 0.5, 0.5, 0.5, 0.5]])
    path = eci.trajectory(range(1, 7), ccw, cw)
    assert path.radius == approx([1, 2, 3, 4, 5, 6])
    assert path.angle_rad == approx([1.571, 1.571, 1.100, 1.100, 0.628, 0.628], abs=0.001)


def test_shift_grows_with_pulse_energy_between_a_threshold_and_a_ceiling():
    def delay(amplitude, length=3):
        markers = eci.simulate(LONE, 500, [eci.Pulse(351, 351 + length, amplitude)]).markers_tu[0]
        return markers[markers > 370][0] - 387.69

    amplitudes = [0.0030, 0.0034, 0.0036, 0.0038, 0.0040, 0.0042, 0.0050]
    assert [delay(a) for a in amplitudes] == approx([0.2, 6.8, 19.4, 35.0, 50.7, 60.7, 60.7], abs=0.1)
    assert [delay(0.0035, length) for length in (2, 3, 4, 5)] == approx([3.1, 12.8, 32.0, 57.4], abs=0.1)


@pytest.mark.parametrize(
    ("window", "low", "high"),
    [((268, 273), 10, 15), ((351, 354), 30, 40), ((60, 65), 29, 36), ((65, 70), 21, 28), ((75, 80), 10, 15)],
)
def test_graded_zones(window, low, high):
    amplitudes = 1e-4 * np.array([0, low - 1, (low + high) / 2, high + 1, high + 3])
    response = eci.phase_response(eci.Lattice(1), contexts=amplitudes, context_tu=window)
    none, below, middle, above, beyond = response.phases[:, 1]
    assert (below, above) == approx((none, beyond), abs=0.02)
    assert below + 0.05 < middle < above - 0.05


def test_the_papers_third_range_of_contexts_fits_75_to_80_and_not_the_70_to_75_of_its_caption():
    def path(window, low, high):
        events, contexts = "{0.0034CCW:91,103,[86],0.00356CW:112,90}", np.linspace(low, high, 15)
        return eci.phase_response(eci.Lattice(1), events, contexts=contexts, context_tu=window).trajectory().angle_rad

    mended, printed = (path(window, 0.00076, 0.00155) for window in ((75, 80), (70, 75)))
    for other in (path((60, 65), 0.0025, 0.0039), path((65, 70), 0.0018, 0.003)):
        assert np.median(abs(mended - other)) < 0.05 and abs(printed - other).mean() > 0.8
        assert mended[[0, -1]] == approx(other[[0, -1]], abs=0.05)
    assert np.array([268, 273]) % lone_period_tu() == approx([74.4, 79.4], abs=0.1)


def test_short_context_pulses_in_every_cycle_gain_nothing_on_the_clock():
    theta_tu = lone_period_tu()
    for amplitude in (0.0008, 0.0012, 0.0016):
        pulses = [eci.Pulse(268 + k * theta_tu, 273 + k * theta_tu, amplitude) for k in range(30)]
        assert np.diff(eci.simulate(LONE, 3000, pulses).markers_tu[0][-15:]).mean() == approx(theta_tu, abs=0.1)


def test_input_arrives_and_is_read_when_the_paper_says():
    markers = [respond(turn, ENDS).markers_tu[0, FIVE.information] for turn in ("CW", "CCW")]
    assert (np.min(markers), np.max(markers)) == approx((398, 432), abs=1)
    assert respond("{0.0036↑CCW[94]0.0038↓CW}", ENDS).cycles_tu[0] == approx([479, 576], abs=1)


@pytest.mark.slow
def test_context_alone_gives_a_straight_path():
    assert abs(angles(())).max() < 1e-9
    assert respond(()).phases[:, FIVE.information].mean(axis=1)[[0, -1]] == approx([0.05, 0.85], abs=0.01)


def test_precession_then_coherent_reversal():
    phases = respond("CW", (0.0008, 0.0010, 0.0011, 0.0013, 0.0016)).phases[:, FIVE.information]
    assert phases.mean(axis=1) == approx([0.29, 0.17, 0.09, 0.47, 0.68], abs=0.01)
    assert phases.std(axis=1)[[0, -1]] == approx([0.077, 0.001], abs=0.002)


@pytest.mark.parametrize(("n", "starts"), [(5, (-0.371, 0.386)), (3, (-0.219, 0.251)), (1, (-0.083, 0.105))])
def test_opposite_gradients_turn_opposite_ways(n, starts):
    paths = np.array([angles(turn, ENDS, eci.Lattice(n)) for turn in ("CW", "CCW")])
    assert paths[:, 0] == approx(starts, abs=0.03)
    assert abs(paths[:, 1]).max() < 0.01


@pytest.mark.slow
def test_the_last_interval_reverses_the_clusters():
    ends = [end_angle(FIRST(last)) for last in (79, 73, 63)]
    assert ends == approx([0.206, 0.011, -0.316], abs=0.03)
    assert [end_angle(SECOND(last)) for last in (80, 72, 61)] == approx([0.221, -0.011, -0.373], abs=0.03)
    for n in (1, 2, 3):
        assert [end_angle(FIRST(last), eci.Lattice(n)) for last in (79, 73, 63)] == approx(ends, abs=0.002)
    for old, new in (("0.0033", "0.0034"), ("0.00366", "0.00376")):
        assert end_angle(FIRST(79).replace(old, new)) == approx(ends[0], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("last", [80, 61])
@pytest.mark.parametrize("pause", [97, 0, 291])
def test_whole_theta_periods_in_an_episode_hardly_matter(last, pause):
    original, shifted = angles(SECOND(last)), angles(f"{{0.0033CW:6,84,[{pause}],0.00366CCW:15,{last}}}")
    assert np.corrcoef(original, shifted)[0, 1] >= 0.99
    apart = abs(original - shifted)
    assert np.median(apart) <= 0.022 and apart[-1].round(3) <= 0.021 and apart.max().round(2) <= 0.34


def test_the_pause_between_two_pulses_sets_the_turn():
    responses = [respond(f"{{0.0036↑CCW[{pause}]0.0038↓CW}}", ENDS) for pause in (80, 94, 100)]
    paths = np.array([response.trajectory().angle_rad for response in responses])
    assert paths == approx(np.array([[1.11, 0.44], [-0.57, 0], [-1.09, -0.20]]), abs=0.03)
    assert responses[0].phases[0, FIVE.cluster("CW")] == approx(0.045, abs=0.01)


@pytest.mark.slow
def test_reference_systems_contour_sets_and_boundary_groups():
    response = respond(FIRST(100))
    right, left = (
        np.array([response.trajectory(system, contours=each).angle_rad for each in FIVE.contour_sets()])
        for system in ("right", "left")
    )
    right_spans, left_spans = np.ptp(right, axis=1), np.ptp(left, axis=1)
    assert (right_spans[-1], left_spans[-1]) == approx((3.25, 0.59), abs=0.03)
    assert (right_spans.min(), right_spans.max(), left_spans.min(), left_spans.max()) == approx(
        (3.22, 3.45, 0.19, 1.12), abs=0.03
    )
    assert right[:, 0] == approx(1.745, abs=0.055)
    assert right[:, -1] == approx(0.094, abs=0.03)
    degrees = [180 * response.phases[-1, FIVE.cluster(name)].mean() for name in ("CW", "CCW")]
    assert degrees == approx([122, 127], abs=1)
    assert response.trajectory("right", group="H").angle_rad[[0, -1]] == approx([1.79, 0.095], abs=0.03)
    assert response.trajectory("left", group="V").angle_rad[[0, -1]] == approx([-1.71, -0.094], abs=0.03)
    # Unlike in the paper, all contralateral paths start and end alike.
    assert left[:, 0] == approx(0.03, abs=0.03)
    assert abs(left[:, -1]).max() < 0.001
    spans = dict(zip(FIVE.contour_sets(), left_spans, strict=True))
    assert (spans[3, 5], spans[2, 4]) == approx((0.53, 0.93), abs=0.03)
    assert (min(spans, key=spans.get), max(spans, key=spans.get)) == ((1,), (4,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bias", "periods"), [(0, [96.76, 96.68, 96.68, 96.66, 96.61]), (1e-5, [96.70, 96.80, 96.93, 97.10, 97.27])]
)
def test_theta_slows_inwards_only_with_a_bias(bias, periods):
    each = np.array([np.diff(m[1:]).mean() for m in eci.simulate(eci.Lattice(contour_bias=bias), 2500).markers_tu])
    assert [each[FIVE.contour == c].mean() for c in (5, 4, 3, 2, 1)] == approx(periods, abs=0.05)


@pytest.mark.slow
def test_a_bias_keeps_the_turns():
    biased = eci.Lattice(contour_bias=1e-5)
    assert [angles(turn, ENDS, biased)[0] for turn in ("CW", "CCW")] == approx([-0.30, 0.34], abs=0.03)
    assert [end_angle(FIRST(last), biased) for last in (79, 73, 63)] == approx([0.15, -0.04, -0.36], abs=0.03)


@pytest.mark.slow
def test_each_of_the_last_three_intervals_matters_as_much():
    cuts = np.array([94, 100, 90, 112, 79]) - 16 * np.eye(5, dtype=int)
    ends = [end_angle("{{0.0033CW:{},{},[{}],0.00366CCW:{},{}}}".format(*cut)) for cut in cuts]
    assert ends == approx([0.15, -0.01, -0.315, -0.315, -0.315], abs=0.03)


def test_episode_times_and_gradients():
    pulses = eci.episode(FIVE, " { 0.0033 ↑ CW: 94, 100, [90], 3.66e-3↓CCW: 112, 79 } ")
    assert [(p.start_tu, p.end_tu) for p in pulses] == [(t, t + 3) for t in (351, 448, 551, 644, 759, 841)]
    outer = np.flatnonzero(FIVE.information & (FIVE.contour == 5))
    outer = outer[np.argsort(FIVE.rank[outer])]
    assert pulses[0].amplitude[outer] == approx([0] * 10 + [0.0033 + 1e-5 * q for q in range(10)])
    assert pulses[-1].amplitude[outer] == approx([0.00366 - 1e-5 * q for q in range(10)] + [0] * 10)
    assert eci.episode(FIVE, "{0.00366vCCW}")[0].amplitude == approx(pulses[-1].amplitude)
    assert eci.gradient(FIVE, "CW")[0].amplitude[outer] == approx(np.linspace(0.00336, 0.00374, 20))


@pytest.mark.parametrize(
    ("text", "position", "wanted"),
    [
        ("", 1, "'{'"),
        ("{CW}", 2, "an amplitude"),
        ("{33CW}", 2, "an amplitude from 0 to 1"),
        ("{0,0033CW}", 3, "CW or CCW"),
        ("{ 0.003  XW}", 10, "CW or CCW"),
        ("{0.003CW:94,-5}", 13, "an interval"),
        ("{0.003CW:94;5}", 12, "a pause"),
        ("{0.003CW[90 0.003CCW}", 13, "']'"),
        ("{0.003CW:94 10}", 13, "','"),
        ("{0.003CW[90]}", 13, "an amplitude"),
        ("{0.003CW:94", 12, "'}'"),
        ("{0.003CW} x", 11, "nothing"),
    ],
)
def test_a_bad_episode_names_the_position(text, position, wanted):
    with pytest.raises(SpikekitError, match=f"position {position}: write .*{wanted}"):
        eci.episode(FIVE, text)


@given(st.integers(0, len(FIRST(79)) - 1), st.text(max_size=2))
def test_a_damaged_episode_is_read_or_refused_in_one_line(at, damage):
    try:
        assert eci.episode(FIVE, FIRST(79)[:at] + damage + FIRST(79)[at + 1 :])[0].start_tu == 351
    except SpikekitError as error:
        assert "position" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eci.simulate(LONE, 100, dt_tu=0.03), "dt_tu"),
        (lambda: eci.simulate(FIVE, 100, [eci.Pulse(1, 2, np.ones(3))]), "amplitude"),
        (lambda: eci.Lattice(2.5), "contours"),
        (lambda: eci.spike_trains(1, 1, track_cm=2), "track_cm"),
        (lambda: respond("CW", ENDS).trajectory(contours=[6]), "from 1 to 5"),
        (lambda: respond("CW", ENDS).trajectory(contours=[2], group="H"), "odd contour"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SpikekitError, match=message):
        call()


@pytest.mark.parametrize("coupled", [False, True])
def test_cells_lock_or_precess(coupled):
    activity = eci.spike_trains(48, 17, precessing=0.5, coupled=coupled)
    cells, stimulus = activity.cells, activity.stimulus
    locked, edges_s = cells["firing"] == "locked", stimulus["clock_edges_s"]
    rates_hz = np.array([len(train) / 17 for train in activity.trains_s])
    vectors = np.array([np.exp(2j * np.pi * eci.theta_phase(train, edges_s)).mean() for train in activity.trains_s])
    assert np.diff(edges_s).mean() == approx(0.125, rel=0.002)
    assert (rates_hz[locked].mean(), rates_hz[~locked].mean()) == approx((16, 13), abs=1)
    assert (abs(vectors[locked]).mean(), abs(vectors[~locked]).mean()) == approx((0.955, 0.55), abs=0.05)
    assert np.angle(vectors[~locked].mean()) / (2 * np.pi) % 1 == approx(0.85, abs=0.03)
    for contour, beat_s, slip, spacing_cm in ((3, 0.72, -0.148, 29), (2, 1.05, -0.106, 42), (1, 1.91, -0.061, 76)):
        cell = np.flatnonzero(~locked & (cells["contour"] == contour))[0]
        assert (cells["beat_s"][cell], cells["field_spacing_cm"][cell]) == approx((beat_s, spacing_cm), rel=0.015)
        phases = stimulus["marker_phases"][stimulus["marker_modules"] == cells["module"][cell]]
        assert np.diff(np.unwrap(phases, period=1)).mean() == approx(slip, abs=0.002)
        train_s = activity.trains_s[cell]
        assert (
            abs(np.exp(2j * np.pi * (eci.theta_phase(train_s, edges_s) + train_s / cells["beat_s"][cell])).mean())
            > 0.75
        )


def gains_hz(activity, cell):
    """How fast a cell's module gains on the clock between each two of its bursts, and the speed at those times."""
    stimulus = activity.stimulus
    markers_s = stimulus["marker_times_s"][stimulus["marker_modules"] == activity.cells["module"][cell]]
    middles_s = (markers_s[1:] + markers_s[:-1]) / 2
    return 1 / np.diff(markers_s) - 8, abs(
        np.interp(middles_s, stimulus["path_times_s"], stimulus["path_velocity_cm_s"])
    )


@pytest.mark.parametrize("speed_cm_s", [10, 100])
def test_on_a_straight_run_speed_sets_the_precession_and_not_the_spacing(speed_cm_s):
    activity = eci.spike_trains(3, 8, precessing=1, speed_cm_s=speed_cm_s)
    stimulus = activity.stimulus
    assert stimulus["path_cm"] == approx(speed_cm_s * stimulus["path_times_s"])
    measured_hz = [gains_hz(activity, cell)[0].mean() for cell in range(3)]
    assert measured_hz == approx(speed_cm_s / np.array([29, 42, 76]), rel=0.03)


@pytest.fixture(scope="module")
def track():
    return eci.spike_trains(12, 40, precessing=0.5, track_cm=150)


def test_the_animal_runs_to_and_fro_and_theta_goes_on_through_its_turns(track):
    stimulus = track.stimulus
    ends_cm = np.interp(stimulus["turn_times_s"], stimulus["path_times_s"], stimulus["path_cm"])
    assert len(ends_cm) >= 6 and ends_cm == approx(np.resize([150, 0], len(ends_cm)))
    assert stimulus["turns"].tolist() == np.where(ends_cm > 75, "CW", "CCW").tolist()
    assert np.diff(stimulus["clock_edges_s"]) == approx(0.125, abs=0.002)
    for cell in np.flatnonzero(track.cells["firing"] == "locked"):
        assert abs(np.exp(2j * np.pi * eci.theta_phase(track.trains_s[cell], stimulus["clock_edges_s"])).mean()) > 0.9


def test_on_a_track_modules_gain_on_the_clock_as_fast_as_the_animal_runs(track):
    for cell in np.flatnonzero(track.cells["firing"] == "precessing"):
        gained_hz, speeds_cm_s = gains_hz(track, cell)
        slope, offset = np.polyfit(speeds_cm_s[speeds_cm_s > 20], gained_hz[speeds_cm_s > 20], 1)
        assert (slope * (76, 42, 29)[track.cells["contour"][cell] - 1], offset) == approx((1, 0), abs=0.1)


def test_the_gradient_of_a_turn_spreads_a_contours_phases_in_its_own_direction():
    activity = eci.spike_trains(36, 8, precessing=1, track_cm=60, speed_cm_s=30)
    stimulus, lattice = activity.stimulus, eci.Lattice(3)
    outer = np.flatnonzero(lattice.information & (lattice.contour == 3))
    assert stimulus["turns"][:2].tolist() == ["CW", "CCW"]
    for turn_s, sign in zip(stimulus["turn_times_s"], (1, -1), strict=False):
        later = stimulus["marker_times_s"] > turn_s + 0.125
        phases = [stimulus["marker_phases"][later & (stimulus["marker_modules"] == module)][0] for module in outer]
        assert sign * np.corrcoef(lattice.rank[outer], phases)[0, 1] > 0.9


def test_the_lattice_is_coupled_on_a_track():
    default, coupled, uncoupled = (
        eci.spike_trains(4, 2, track_cm=100, coupled=coupled).stimulus["marker_times_s"].sum()
        for coupled in (None, True, False)
    )
    assert default == coupled != uncoupled
