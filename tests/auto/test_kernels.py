"""Each compiled loop and fast path of the default method, against plain NumPy or SciPy."""

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal, stats
from scipy.cluster.vq import kmeans2

from spikekit.sorting.auto.clustering.mixture import TAILS, Mixture, expected_covariance
from spikekit.sorting.auto.clustering.pieces import k_means, on_fishers_axis
from spikekit.sorting.auto.detection.detector import SPREAD_NEIGHBOURHOODS, Detector, Peaks, learn_detector
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.merging.correlogram import pairs_below
from spikekit.sorting.auto.motion.drift import fit_drift
from spikekit.sorting.auto.preprocessing import whitening
from spikekit.sorting.auto.preprocessing.group_whitening import fit_group_whitener
from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, PHASES, Window, cut, cut_channel_blocks, delay

RATE_HZ = scenes.RATE_HZ
WINDOW = Window.at(RATE_HZ)


def random(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 9, 37])
@pytest.mark.parametrize("rate_hz", [10_000, 48_000])
def test_highpass_is_scipys(channels, rate_hz):
    traces = 2000 + 10 * random(9000, channels)
    expected = signal.sosfiltfilt(signal.butter(2, 200, "highpass", fs=rate_hz, output="sos"), traces, axis=0)
    np.testing.assert_allclose(whitening.highpass(traces, rate_hz)[1500:-1500], expected[1500:-1500], atol=0.02)


@given(st.sampled_from([1, 2, 3, 4, 5, 8, 12, 16, 19, 32]), st.integers(3, 14), st.integers(100, 300))
def test_whitening_is_a_sum_over_lags_and_can_be_undone(channels, lags, n):
    taps = 0.05 * random(lags, channels, channels).astype(float) / channels**0.5
    taps[0] += np.eye(channels)
    whitener, traces = whitening.Whitener(taps, np.ones(channels)), random(n, channels, seed=1)
    expected = sum(np.pad(traces, ((lag, 0), (0, 0)))[:n] @ taps[lag] for lag in range(lags))
    np.testing.assert_allclose(whitener.apply(traces)[lags:-16], expected[lags:-16], atol=1e-4)
    np.testing.assert_allclose(whitener.undo(expected[None, :40])[0], traces[:40], atol=1e-4)


@pytest.mark.parametrize(("channels", "pitch_um"), [(18, 20), (70, 20), (50, 6)])
def test_a_probe_is_whitened_by_each_channel_blocks_mix_and_filter(channels, pitch_um):
    sites = np.random.default_rng(0).permutation(channels)
    layout, traces = Layout.of(channels, np.c_[sites % 2 * 30, sites // 2 * pitch_um]), random(3001, channels)
    group = fit_group_whitener(traces, layout, RATE_HZ)
    for (first, mix), whitener, white in zip(group.mixes, group.whiteners, group.apply(traces), strict=True):
        expected = whitener.on(traces[:, layout.order[first : first + len(mix)]] @ mix)
        np.testing.assert_allclose(white[20:-20], expected[20:-20], atol=1e-4)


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
    np.testing.assert_allclose(detector.energy(white[None])[0], expected, atol=1e-3)
    peaks = detector.peaks(detector.energy(white[None]))
    np.testing.assert_array_equal(
        (peaks.positions + PHASES // 2) // PHASES, signal.find_peaks(expected, detector.floor)[0]
    )


@given(st.integers(0, 100), st.integers(1, 30))
def test_an_event_is_the_highest_peak_within_reach(seed, apart):
    rng = np.random.default_rng(seed)
    at, heights = np.cumsum(rng.integers(1, 300, 80)), rng.random(80)
    neighbourhoods = rng.integers(0, 8, 80)
    rivals = (abs(at[:, None] - at) <= apart * PHASES) & (
        abs(neighbourhoods[:, None] - neighbourhoods) <= SPREAD_NEIGHBOURHOODS
    )
    expected = at[(heights > 0.3) & (heights == (rivals * heights).max(axis=1))]
    np.testing.assert_array_equal(Peaks(at, heights, neighbourhoods, 1.0).standing_out(0.3, apart).positions, expected)


@given(st.integers(2, 6), st.sampled_from([4, 8]))
def test_on_a_probe_peaks_are_maxima_in_time_and_along_the_shank(channel_blocks, width):
    white, taps = random(channel_blocks, 400, width), signal.windows.hann(15).astype(np.float32)
    detector = Detector(taps / np.linalg.norm(taps), 0.0, 3.0 * width)
    by_channel_block = np.pad(
        np.sum(ndimage.correlate1d(white, detector.taps, axis=1) ** 2, axis=2)[:, 7:-7], ((0, 0), (7, 7))
    )
    expected = by_channel_block[1:] + by_channel_block[:-1]
    np.testing.assert_allclose(detector.energy(white), expected, atol=1e-3)
    highest = ndimage.maximum_filter(expected, footprint=ndimage.generate_binary_structure(2, 1))
    peaks = detector.peaks(detector.energy(white))
    found = np.column_stack([(peaks.positions + PHASES // 2) // PHASES, peaks.neighbourhoods])
    assert sorted(found.tolist()) == np.argwhere(((expected == highest) & (expected > detector.floor)).T).tolist()


@given(st.lists(st.tuples(st.integers(30 * PHASES, 150 * PHASES), st.integers(0, 3)), min_size=1, max_size=5))
def test_cutting_from_channel_blocks_is_cutting_from_their_sites(events):
    traces, (positions, firsts) = random(200, 20), np.array(events).T.copy()
    whole = cut(traces, positions, 10, 25)
    expected = [waveform[:, 4 * first : 4 * first + 8] for waveform, first in zip(whole, firsts, strict=True)]
    np.testing.assert_allclose(
        cut_channel_blocks(as_channel_blocks(traces, 4), positions, 10, 25, firsts, 2), expected, atol=1e-5
    )


@pytest.mark.parametrize("channels", [1, 4, 8])
def test_noise_passes_the_threshold_equally_seldom_on_any_number_of_wires(channels):
    white = random(3000, channels)
    detector = learn_detector(white[None], [whitening.fit_whitener(white, RATE_HZ)], WINDOW, 4.0)
    assert 0.3 < stats.chi2.sf(detector.threshold, channels) / (2 * stats.norm.sf(4.0)) < 2


def spike(sizes, at, length, width_ms=0.13):
    """A waveform, (length, channels), from its formula, with its trough at any fraction of a sample."""
    ms = (np.arange(length) - at) / WINDOW.per_ms
    shape = -np.exp(-0.5 * (ms / width_ms) ** 2) + 0.3 * np.exp(-0.5 * ((ms - 0.45) / 0.25) ** 2)
    return np.outer(shape, sizes).astype(np.float32)


CELLS = [(9, 4, 2, 1), (2, 8, 3, 1), (6, 6, 1, 4)]


def match(traces, spread=0.15):
    templates = [Template(spike(sizes, WINDOW.before, WINDOW.length), None, spread, 100, 1e-4) for sizes in CELLS]
    taps = -spike([1], 12, 25)[:, 0]
    detector = Detector(taps / np.linalg.norm(taps), 24.0, 15.0)
    return Matcher(templates, WINDOW, detector, 4).match(traces[None], detector.peaks(detector.energy(traces[None])), 0)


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


@given(st.floats(0, 40), st.integers(0, 50))
def test_sparse_templates_on_a_probe_get_the_least_squares_fit_of_dense_ones(lag, seed):
    firsts, sizes = [0, 1, 4], [np.hanning(14)[1:-1] * size for size in (6, 5, 7)]
    templates = [
        Template(spike(own, WINDOW.before, WINDOW.length), None, 0.25, 100, 1e-4, first)
        for own, first in zip(sizes, firsts, strict=True)
    ]
    times, taps = np.array([440.3, 440.3 + lag, 445.6]), -spike([1], 12, 25)[:, 0]
    dense = [spike(np.pad(own, (4 * f, 16 - 4 * f)), at, 900) for own, f, at in zip(sizes, firsts, times, strict=True)]
    traces = random(900, 28, seed=seed) + np.tensordot([1.1, 0.9, 1.0], dense, 1).astype(np.float32)
    white, detector = as_channel_blocks(traces, 4), Detector(taps / np.linalg.norm(taps), 34.0, 24.0)
    found = np.sort(Matcher(templates, WINDOW, detector, 4).match(white, detector.peaks(detector.energy(white)), 0))
    amplitudes = np.linalg.lstsq(np.reshape(dense, (3, -1)).T, traces.ravel(), rcond=None)[0]
    assert found["unit"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(found["position"] / PHASES, times, atol=1)
    np.testing.assert_allclose(found["amplitude"], amplitudes, atol=0.05)
    assert np.abs(white - as_channel_blocks(traces - np.tensordot(amplitudes, dense, 1), 4)).max() < 1


def test_clumps_of_three_like_spikes_leave_no_more_than_the_truth_does():
    rng, misfits = np.random.default_rng(0), []
    for seed in range(40):
        noise, times = random(900, 4, seed=seed), 440 + rng.uniform(0, 10, 3)
        traces = noise + sum(spike(sizes, at, 900) for sizes, at in zip(CELLS, times, strict=True))
        found = match(traces, spread=0.05)
        misfits.append(np.sum(traces**2 - noise**2) if len(found) == 3 else np.inf)
    assert np.sum(np.array(misfits) > 5) <= 1


def test_noise_alone_is_left_as_it_is():
    traces = random(60_000, 4)
    assert not len(match(traces))
    np.testing.assert_array_equal(traces, random(60_000, 4))


def test_a_drift_is_followed_and_none_is_invented():
    epochs, noise = np.arange(1200) % EPOCHS, random(1200, 20)
    path = np.outer(np.linspace(-4, 4, EPOCHS), np.eye(20)[3])
    np.testing.assert_allclose(fit_drift(noise + 7 + path[epochs], epochs), path, atol=0.4)
    assert fit_drift(noise + 7, epochs) is None


@given(st.integers(0, 100), st.integers(1, 6), st.integers(2, 24))
def test_k_means_is_four_of_lloyds_rounds_from_centres_drawn_far_apart(seed, d, k):
    y, nearest, centres = random(200, d, seed=seed), np.full(200, 1e30), []
    for draw in np.random.default_rng(seed).random(k):
        centres.append(y[np.searchsorted(np.cumsum(nearest), draw * nearest.sum())])
        nearest = np.minimum(nearest, np.sum((y - centres[-1]) ** 2, axis=1))
    expected = kmeans2(y, np.array(centres), 4, minit="matrix")[1]
    assert np.mean(k_means(y, k, np.random.default_rng(seed)) == expected) > 0.98


@given(st.integers(3, 40), st.integers(1, 6))
def test_fishers_axis_with_covariances_that_lean_on_the_noise(n_first, d):
    y, rows = random(90, d) @ random(d, d, seed=1), np.random.default_rng(0).permutation(90)[:60]
    a, b = np.split(y[rows].astype(float), [n_first])
    spread = sum((len(x) * np.cov(x.T, bias=True) + 2 * d * np.eye(d)) / (len(x) + 2 * d) / 2 for x in (a, b))
    expected = y[rows] @ np.linalg.solve(spread, b.mean(axis=0) - a.mean(axis=0))
    np.testing.assert_allclose(on_fishers_axis(y, rows, n_first), expected, atol=1e-4)


@pytest.mark.parametrize("k", [1, 4, 13])
def test_a_mixture_is_scipys_t_distributions_after_weighted_moments(k):
    x = 3 * random(300, k) + 20 * random(k, seed=1)
    shares, counts = np.eye(3)[np.arange(300) % 3], 1 + np.arange(300) % 5
    start = Mixture.of(x, shares, 0, counts)
    parts = [(n, stats.multivariate_t(mean, spread, df=TAILS)) for n, mean, spread in zip(*start, strict=True)]
    densities = np.array([n * part.pdf(x) for n, part in parts]).T
    posteriors = densities / densities.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(start.posteriors(x), posteriors, atol=1e-4)
    assert np.ptp(start.log_likelihoods(x) - np.log(densities.sum(axis=1))) < 1e-3

    gaps = x - start.means[0]
    squares = np.sum(gaps @ np.linalg.inv(start.covariances[0]) * gaps, axis=1)
    pulls, n = counts * posteriors[:, 0] * (TAILS + k) / (TAILS + squares), counts @ posteriors[:, 0]
    mean, scatter = pulls @ x / pulls.sum(), np.cov(x.T, aweights=pulls, bias=True) * pulls.sum()
    expected = n, mean, (scatter + 2 * k * expected_covariance(mean)) / (n + 2 * k)
    for found, own in zip(Mixture.of(x, shares, 1, counts), expected, strict=True):
        np.testing.assert_allclose(found[0], own, rtol=1e-3, atol=1e-3)


@given(*[st.lists(st.integers(-30, 30), max_size=20).map(sorted).map(np.array)] * 3)
def test_pairs_are_counted_below_each_lag(a_ms, b_ms, edges_ms):
    assert pairs_below(a_ms, b_ms, edges_ms).tolist() == [np.sum(b_ms - a_ms[:, None] < edge) for edge in edges_ms]
