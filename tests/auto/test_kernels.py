"""Each compiled loop and fast path of the default method, against plain NumPy or SciPy."""

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from spikekit.sorting.auto.blocks import whitening
from spikekit.sorting.auto.blocks.detection import Detector, Peaks, learn_detector
from spikekit.sorting.auto.blocks.windows import PHASES, Window, cut, delay
from spikekit.sorting.auto.learning.drift import EPOCHS, fit_drift
from spikekit.sorting.auto.matching.templates import Matcher, Template

RATE_HZ = scenes.RATE_HZ
WINDOW = Window.at(RATE_HZ)


def random(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 9])
@pytest.mark.parametrize("rate_hz", [10_000, 48_000])
def test_highpass_is_scipys(channels, rate_hz):
    traces = 2000 + 10 * random(9000, channels)
    expected = signal.sosfiltfilt(signal.butter(2, 200, "highpass", fs=rate_hz, output="sos"), traces, axis=0)
    np.testing.assert_allclose(whitening.highpass(traces, rate_hz)[1500:-1500], expected[1500:-1500], atol=0.02)


@given(st.integers(1, 6), st.integers(3, 14), st.integers(100, 300))
def test_whitening_is_a_sum_over_lags_and_can_be_undone(channels, lags, n):
    taps = 0.05 * random(lags, channels, channels).astype(float)
    taps[0] += np.eye(channels)
    whitener, traces = whitening.Whitener(taps, np.ones(channels)), random(n, channels, seed=1)
    expected = sum(np.pad(traces, ((lag, 0), (0, 0)))[:n] @ taps[lag] for lag in range(lags))
    np.testing.assert_allclose(whitener.apply(traces)[lags : -2 * lags], expected[lags : -2 * lags], atol=1e-4)
    np.testing.assert_allclose(whitener.undo(expected[None, :40])[0], traces[:40], atol=1e-4)


def test_whitened_noise_is_white_in_time_and_across_wires_in_spite_of_spikes():
    noise = scenes.noise(seconds=5, correlation=0.7)
    spiky = noise.plus((30, 10, 5, 5), scenes.train(0, 5, 40))
    white = whitening.fit_whitener(spiky.traces, RATE_HZ).apply(noise.traces)[100:-100]
    np.testing.assert_allclose(np.cov(np.hstack([white[2:], white[1:-1], white[:-2]]).T), np.eye(12), atol=0.06)


def test_whitened_snippets_are_white_from_their_first_sample():
    snippets = scenes.noise(2, seconds=5, correlation=0.7).traces.reshape(-1, 30, 2)
    white = snippets.reshape(-1, 60) @ whitening.snippet_whitener(snippets, 30)
    np.testing.assert_allclose(np.cov(white.T), np.eye(60), atol=0.09)


@given(st.integers(30 * PHASES, 150 * PHASES), st.integers(1, 5))
def test_cutting_and_delaying_interpolate_a_sine(position, channels):
    def wave(samples):
        return np.sin(np.multiply.outer(samples, np.linspace(0.2, 1.5, channels))).astype(np.float32)

    traces, at = wave(np.arange(200)), position / PHASES
    np.testing.assert_allclose(cut(traces, np.array([position]), 10, 25)[0], wave(at + np.arange(-10, 15)), atol=0.01)
    np.testing.assert_allclose((delay(200, at % 3) @ traces)[10:-10], wave(np.arange(10, 190) - at % 3), atol=0.01)


@given(st.integers(1, 6), st.sampled_from([5, 15, 25]), st.integers(60, 1400))
def test_energy_and_its_peaks(channels, n_taps, n):
    taps, white, half = signal.windows.hann(n_taps + 2)[1:-1] + 0.1 * random(n_taps), random(n, channels), n_taps // 2
    detector = Detector((taps / np.linalg.norm(taps)).astype(np.float32), 9.0, channels + 1.0)
    expected = np.pad(sum(np.correlate(wire, detector.taps) ** 2 for wire in white.T), half)
    np.testing.assert_allclose(detector.energy(white), expected, atol=1e-3)
    peaks = detector.peaks(white)
    np.testing.assert_array_equal(
        (peaks.positions + PHASES // 2) // PHASES, signal.find_peaks(expected, detector.floor)[0]
    )


@given(st.integers(0, 100), st.integers(1, 30))
def test_an_event_is_the_highest_peak_within_reach(seed, apart):
    rng = np.random.default_rng(seed)
    at, heights = np.cumsum(rng.integers(1, 300, 80)), rng.random(80)
    expected = [a for a, h in zip(at, heights, strict=True) if 0.3 < h == heights[abs(at - a) <= apart * PHASES].max()]
    np.testing.assert_array_equal(Peaks(at, heights, 1.0).standing_out(0.3, apart), expected)


@pytest.mark.parametrize("channels", [1, 4, 8])
def test_noise_passes_the_threshold_equally_seldom_on_any_number_of_wires(channels):
    white = random(3000, channels)
    detector = learn_detector(white, whitening.fit_whitener(white, RATE_HZ), WINDOW, 4.0)
    assert 0.3 < stats.chi2.sf(detector.threshold, channels) / (2 * stats.norm.sf(4.0)) < 2


def spike(sizes, at, length, width_ms=0.13):
    """A waveform, (length, channels), from its formula, with its trough at any fraction of a sample."""
    ms = (np.arange(length) - at) / WINDOW.per_ms
    shape = -np.exp(-0.5 * (ms / width_ms) ** 2) + 0.3 * np.exp(-0.5 * ((ms - 0.45) / 0.25) ** 2)
    return np.outer(shape, sizes).astype(np.float32)


CELLS = [(9, 4, 2, 1), (2, 8, 3, 1), (6, 6, 1, 4)]


def match(traces):
    templates = [Template(spike(sizes, WINDOW.before, WINDOW.length), None, 0.15, 100, 1e-4) for sizes in CELLS]
    taps = -spike([1], 12, 25)[:, 0]
    detector = Detector(taps / np.linalg.norm(taps), 24.0, 15.0)
    return Matcher(templates, WINDOW, detector).match(traces, detector.peaks(traces), 0)


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_spike_gets_the_fit_that_an_exhaustive_search_finds(seed):
    traces = random(900, 4, seed=seed) + (0.8 + 0.08 * seed) * spike(CELLS[seed % 3], 450 + 0.17 * seed, 900)
    fits = []
    for unit, sizes in enumerate(CELLS):
        for at in np.arange(445, 455, 1 / PHASES):
            shape, stiffness = spike(sizes, at, 900), 0.15**-2
            amplitude = (np.vdot(shape, traces) + stiffness) / (np.vdot(shape, shape) + stiffness)
            cost = np.sum((traces - amplitude * shape) ** 2) + stiffness * (amplitude - 1) ** 2
            fits.append((cost, unit, at, amplitude))
    _, unit, at, amplitude = min(fits)
    residual = traces.copy()
    (found,) = match(residual)
    assert found["unit"] == unit == seed % 3
    assert found["position"] / PHASES == pytest.approx(at, abs=0.07)
    assert found["amplitude"] == pytest.approx(amplitude, abs=0.003)
    np.testing.assert_allclose(residual, traces - amplitude * spike(CELLS[unit], at, 900), atol=0.1)


@given(st.permutations(range(3)), st.floats(0, 40), st.integers(0, 50))
def test_a_collision_is_resolved_at_any_lag(order, lag, seed):
    noise = random(900, 4, seed=seed)
    truth = {order[0]: 440.3, order[1]: 440.3 + lag}
    traces = noise + sum(spike(CELLS[unit], at, 900) for unit, at in truth.items())
    found = match(traces)
    assert len(found) == 2
    assert dict(zip(found["unit"], found["position"] / PHASES, strict=True)) == pytest.approx(truth, abs=1)
    assert np.abs(traces - noise).max() < 2


def test_noise_alone_is_left_as_it_is():
    traces = random(60_000, 4)
    assert not len(match(traces))
    np.testing.assert_array_equal(traces, random(60_000, 4))


def test_a_drift_is_followed_and_none_is_invented():
    epochs, noise = np.arange(1200) % EPOCHS, random(1200, 20)
    path = np.outer(np.linspace(-4, 4, EPOCHS), np.eye(20)[3])
    np.testing.assert_allclose(fit_drift(noise + 7 + path[epochs], epochs), path, atol=0.4)
    assert fit_drift(noise + 7, epochs) is None
