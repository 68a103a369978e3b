import numpy as np
import pytest
import pywt
from patent_cases import RATE_HZ, coloured_noise, notched, recording, trough
from scipy.signal import butter, filtfilt

from spikekit import SpikekitError, steps

SCALES_MS = np.array([0.05, 0.15, 0.4, 1.0])


def lowpassed(signal, cutoff_hz, output):
    low = filtfilt(*butter(1, cutoff_hz, fs=RATE_HZ), signal)
    return low if output == "kept" else signal - low


@pytest.fixture(scope="module")
def pair():
    traces, times, labels = recording([(trough, [3, 20], 250), (notched, [3, 20], 250)])
    return traces, steps.centre(steps.bandpass(traces, RATE_HZ), RATE_HZ, times), labels


@pytest.mark.parametrize(("wavelet", "name"), [("mexh", "mexh"), ("wave", "gaus1")])
def test_the_transform_agrees_with_pywavelets(wavelet, name):
    def signal(samples):
        return trough((samples - 300) / 100)

    scales = np.array([8.0, 16.0, 32.0])
    theirs = pywt.cwt(signal(np.arange(600)), scales, name, precision=16)[0]
    # PyWavelets differences an integral, which puts its coefficients half a sample earlier.
    ours = steps.wavelet_transform(signal(np.arange(600) - 0.5), 1000, scales, wavelet=wavelet)
    assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs).max()


@pytest.mark.parametrize("output", ["kept", "subtracted"])
def test_the_folded_filter_equals_filtering_the_trace(output):
    noise = coloured_noise(4000)[:, 0]
    folded = steps.wavelet_transform(noise, RATE_HZ, SCALES_MS, cutoff_hz=120, lowpass=output)[:, 1000:3000]
    plain = steps.wavelet_transform(lowpassed(noise, 120, output), RATE_HZ, SCALES_MS)[:, 1000:3000]
    assert np.all((folded - plain).std(axis=1) < 0.01 * plain.std(axis=1))


@pytest.mark.parametrize("wavelet", ["mexh", "wave"])
@pytest.mark.parametrize("output", ["kept", "subtracted"])
def test_sigma_is_within_5_percent_of_the_measured_sd(wavelet, output):
    noise = coloured_noise(10 * RATE_HZ)[:, 0]
    spectrum = steps.noise_spectrum(noise + 2000, RATE_HZ)
    predicted = steps.coefficient_sd(spectrum, RATE_HZ, SCALES_MS, wavelet=wavelet, cutoff_hz=120, lowpass=output)
    measured = steps.wavelet_transform(lowpassed(noise, 120, output), RATE_HZ, SCALES_MS, wavelet=wavelet)
    assert predicted[0] == pytest.approx(measured[:, 1000:-1000].std(axis=1), rel=0.05)


@pytest.mark.parametrize(("delta", "ratio"), [(0.5, 1), (1, 1), (1.5, 1), (1, 5), (1, 0.1), (0.5, 3)])
def test_the_bound_is_the_error_of_the_best_cut(delta, ratio):
    rng = np.random.default_rng(0)
    second = rng.random(300_000) < 1 / (1 + ratio)
    in_order = second[np.argsort(rng.normal(size=len(second)) + 2 * np.sqrt(2) * delta * second)]
    errors = np.cumsum(in_order) + np.sum(~in_order) - np.cumsum(~in_order)
    assert steps.error_bound(delta, ratio) == pytest.approx(errors.min() / len(second), rel=0.04)


def test_the_bound_has_the_published_values():
    assert steps.error_bound([1, 2]) == pytest.approx([0.07865, 0.002339], rel=1e-3)


@pytest.mark.parametrize("ratio", [0.3, 0.5])
def test_the_threshold_follows_the_largest_cell_and_not_an_artefact(ratio):
    traces, times, labels = recording([(trough, [40], 30), (trough, [15], 200)])
    filtered = steps.bandpass(traces, RATE_HZ)
    theta = steps.threshold(filtered, RATE_HZ, threshold_ratio=ratio)
    assert theta == pytest.approx(-ratio * filtered[times[labels == 0]].mean(), rel=0.03)
    traces[times[np.argmax(np.diff(times) * (labels[1:] * labels[:-1]))] + 300] += 5000
    assert steps.threshold(steps.bandpass(traces, RATE_HZ), RATE_HZ, threshold_ratio=ratio) == pytest.approx(theta)


def test_the_threshold_stays_out_of_the_noise():
    filtered = steps.bandpass(coloured_noise(40000), RATE_HZ)
    assert steps.threshold(filtered, RATE_HZ) == pytest.approx(4 * filtered.std(), rel=0.03)


def test_centring_finds_an_extremum_between_samples():
    trace = -np.exp(-0.5 * ((np.arange(400) - 200.3) / 3) ** 2)
    centre = steps.centre(trace, RATE_HZ, steps.detect(trace, RATE_HZ, 0.5))
    assert centre == pytest.approx([200.3], abs=0.02)
    expected = -np.exp(-0.5 * ((np.arange(32) - 12) / 3) ** 2)
    assert steps.align(trace, RATE_HZ, centre, window_samples=32)[0] == pytest.approx(expected, abs=0.01)


def test_a_pair_is_aligned_again_before_it_is_parted():
    traces, times, labels = recording([(trough, [25], 250), (lambda t: trough(t, 0.18), [25], 250)])
    times = steps.centre(steps.bandpass(traces, RATE_HZ), RATE_HZ, times)
    sides, _ = steps.separate_pair(traces, RATE_HZ, times + np.random.default_rng(0).uniform(-1, 1, len(times)))
    assert min(np.mean(sides == labels), np.mean(sides != labels)) < 0.02


@pytest.mark.parametrize("shapes", ["pca", "dwt"])
def test_regions_and_typical_shapes(shapes):
    rng = np.random.default_rng(0)
    labels, sizes = np.repeat([0, 1, 2], 400), np.array([10, 11.8, 40])
    shape = trough(np.linspace(-0.6, 1, 32))
    waveforms = np.outer(sizes[labels], shape) + rng.normal(size=(1200, 32))
    assert np.array_equal(steps.regions(waveforms) == steps.regions(waveforms)[-1], labels == 2)
    found = sorted(x @ shape / (shape @ shape) for x in steps.typical_shapes(waveforms[labels < 2], shapes=shapes))
    assert found == pytest.approx(sizes[:2], abs=0.3)


def test_the_search_maximises_delta_and_predicts_the_error(pair):
    traces, times, labels = pair
    shapes = [steps.align(traces, RATE_HZ, times[labels == cell]).mean(axis=0) for cell in (0, 1)]
    best = steps.search(*shapes, RATE_HZ, steps.noise_spectrum(traces, RATE_HZ))
    assert best.coefficient.channel == 1
    assert best.coefficient.position_ms == pytest.approx(0.9, abs=0.1)
    assert best.delta == pytest.approx(best.surface.max())
    values = steps.coefficients(traces, RATE_HZ, times, best)
    first, second = values[labels == 0], values[labels == 1]
    assert abs(first.mean() - second.mean()) / 2 / np.sqrt(first.var() + second.var()) == pytest.approx(best.delta, 0.1)
    wrong = np.mean((values > steps.split(values)) == labels)
    assert min(wrong, 1 - wrong) < steps.error_bound(best.delta) + 0.02


@pytest.mark.parametrize(("width_ms", "slow_sd", "better"), [(0.15, 20, "subtracted"), (2.0, 0, "kept")])
def test_delta_decides_whether_the_low_pass_is_kept(width_ms, slow_sd, better):
    rng = np.random.default_rng(0)
    slow = lowpassed(rng.normal(size=40000), 100, "kept")
    spectrum = steps.noise_spectrum(rng.normal(size=40000) + slow_sd * slow, RATE_HZ)
    shapes = [size * trough(np.arange(-200, 200) / 20, width_ms, 0) for size in (8, 10)]
    found = {how: steps.search(*shapes, RATE_HZ, spectrum, lowpass=how) for how in ("kept", "subtracted", "search")}
    assert found["search"].lowpass == better
    assert found["search"].delta == pytest.approx(max(found["kept"].delta, found["subtracted"].delta))


def test_half_distance_is_half_the_difference_of_the_transforms():
    first, second = (shape(np.linspace(-1, 2, 60)) for shape in (trough, notched))
    transforms = steps.wavelet_transform([first, second], RATE_HZ, SCALES_MS)
    assert steps.half_distance(first, second, RATE_HZ, SCALES_MS) == pytest.approx((transforms[0] - transforms[1]) / 2)


def test_the_wavelet_parts_a_pair_that_the_components_cannot():
    traces, times, labels = recording([(trough, [20], 250), (notched, [20], 250)])
    slow = filtfilt(*butter(2, (300, 900), "bandpass", fs=RATE_HZ), np.random.default_rng(1).normal(size=len(traces)))
    traces = traces + 1.5 * slow[:, None] / slow.std()
    filtered = steps.bandpass(traces, RATE_HZ)
    times = steps.centre(filtered, RATE_HZ, times)
    assert all(steps.split(c) is None for c in steps.principal_scores(steps.align(filtered, RATE_HZ, times)).T)
    sides, decision = steps.separate_pair(traces, RATE_HZ, times)
    assert decision.cut is not None
    assert min(np.mean(sides == labels), np.mean(sides != labels)) < 0.03


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: steps.bandpass(np.zeros((4, 100)), RATE_HZ), "transpose"),
        (lambda: steps.bandpass([0, np.nan], RATE_HZ), "finite"),
        (lambda: steps.bandpass(np.zeros(100), 30), "too low"),
        (lambda: steps.threshold(np.zeros(100), RATE_HZ, threshold_ratio=0.9), "0.3 to 0.5"),
        (lambda: steps.align(np.zeros(100), RATE_HZ, [500]), "0 to 99"),
        (lambda: steps.wavelet_transform(np.zeros(100), RATE_HZ, 0.1, wavelet="haar"), "mexh"),
        (lambda: steps.half_distance(np.zeros(30), np.zeros(40), RATE_HZ, 0.1), "same size"),
        (lambda: steps.separate_pair(np.zeros(1000), RATE_HZ, [500]), "two spikes"),
    ],
)
def test_bad_input_is_named(call, word):
    with pytest.raises(SpikekitError, match=word):
        call()
