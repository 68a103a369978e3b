"""The patent's experiment, blind: two similar spikes are added to real noise, and each method must part them.

    python benchmarks/patent_pairs.py DATA [--pairs 20] [--seed 0]

DATA is the folder of public recordings. The table is in Markdown, as docs/patent.md shows it.
"""

import argparse
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly
from scipy.signal.windows import tukey
from sklearn.decomposition import PCA

import spikekit
from spikekit import steps
from spikekit.sorting.patent.noise import quiet_windows, whitener
from spikekit.sorting.patent.regions import principal_plane
from spikekit.sorting.patent.shapes import dwt_coefficients, even_cut, largest_dwt_coefficients
from spikekit.sorting.patent.splitting import Region
from spikekit.sorting.valley import find_valley

HEIGHT_SD = 8.0
SIMILAR = (0.90, 0.98)  # the cosine between the two filtered shapes
SPACING_MS = 12.0
MAX_SPIKES = 1000
SHAPE_RATE_HZ = 30000
NOISES = {
    "hc1-5s": ("hc1-5s", {}),
    "single-ps5": ("single-ps5", {"rate_hz": 30000}),
    "locust-tdc": ("locust-tdc/locust_trial_01.raw", {"rate_hz": 15000, "n_channels": 4, "dtype": "int16"}),
}
DEFAULT = "patent, default"
PATENT = {
    "patent as written: WAVE, low-pass kept": {"wavelet": "wave", "lowpass": "kept"},
    "patent, Mexican hat, low-pass kept": {"lowpass": "kept"},
    "patent, WAVE, low-pass subtracted": {"wavelet": "wave", "lowpass": "subtracted"},
    DEFAULT: {},
    "patent, default but for shapes from the DWT": {"shapes": "dwt"},
}
COMPONENT, WEAK_DWT, STRONG_DWT = BASELINES = (
    "first principal component",
    "DWT, most bimodal of the four largest terms",
    "DWT, first component of the four widest terms",
)


def real_shapes(data, rate_hz):
    """Each probe template on its three largest channels, faded, 8 ms long, with a filtered trough of -1 at 4 ms."""
    folder = data / "npx-templates"
    half, shapes = round(0.004 * rate_hz), []
    for template in np.load(folder / "templates.npy") @ np.load(folder / "whitening_mat_inv.npy"):
        for channel in np.argsort(template.min(axis=0))[:3]:
            live = np.trim_zeros(template[:, channel])
            shape = resample_poly(np.pad(live * tukey(len(live), 0.4), 300), round(rate_hz), SHAPE_RATE_HZ)
            filtered = steps.bandpass(shape, rate_hz)
            if -filtered.min() > 1.2 * filtered.max():
                shapes.append(shape[filtered.argmin() - half :][: 2 * half] / -filtered.min())
    return shapes


def similar_pairs(shapes, rate_hz):
    filtered = [steps.bandpass(shape, rate_hz) for shape in shapes]
    unit = [shape / np.linalg.norm(shape) for shape in filtered]
    pairs = combinations(range(len(shapes)), 2)
    return [(shapes[i], shapes[j]) for i, j in pairs if SIMILAR[0] < unit[i] @ unit[j] < SIMILAR[1]]


def free_times(filtered, noise_sd, rate_hz):
    """Evenly spaced times at which the recording has no spike of its own."""
    step, near = round(SPACING_MS * rate_hz / 1000), round(0.002 * rate_hz)
    times = np.arange(step, len(filtered) - step, step)
    return times[np.abs(filtered[times[:, None] + np.arange(-near, near)]).max(axis=1) < 4.5 * noise_sd][:MAX_SPIKES]


def add_spikes(trace, times, shapes, rng):
    """Add each shape within half a sample of its time, as real spikes fall between samples."""
    length, delays = shapes.shape[1], rng.uniform(-0.5, 0.5, len(times))
    turns = np.exp(-2j * np.pi * np.outer(delays, np.fft.rfftfreq(length)))
    trace[times[:, None] + np.arange(length) - length // 2] += np.fft.irfft(np.fft.rfft(shapes) * turns)


def find_troughs(filtered, times, rate_hz):
    """The times as the sorter would find them, from the lowest sample within 0.3 ms."""
    near = np.arange(-round(0.0003 * rate_hz), round(0.0003 * rate_hz) + 1)
    return steps.centre(filtered, rate_hz, times + near[filtered[times[:, None] + near].argmin(axis=1)])


def error(sides, truth):
    """The share on the wrong side, whichever side is called which."""
    wrong = np.mean(sides != truth)
    return min(wrong, 1 - wrong)


def blind_error(values, truth):
    """The error of the cut that the patent's method would make: at the valley, else between the halves."""
    cut = steps.split(values)
    return error(values > (even_cut(values) if cut is None else cut), truth)


def compare(trace, times, truth, rate_hz):
    """The error of each method on one pair, and the default's decision."""
    filtered = steps.bandpass(trace, rate_hz)[:, None]
    waveforms = steps.align(filtered, rate_hz, times)
    terms, largest = dwt_coefficients(waveforms), largest_dwt_coefficients(waveforms).T
    widest = terms[:, np.argsort(terms.std(axis=0))[-4:]]
    quiet = filtered[quiet_windows(filtered, np.ones(len(trace), bool), [waveforms.shape[2]])].transpose(0, 2, 1)
    region = Region.of(waveforms, waveforms, principal_plane(waveforms), whitener(quiet))
    features = {
        WEAK_DWT: max(largest, key=lambda values: find_valley(values, -np.inf).significance),
        STRONG_DWT: PCA(1).fit_transform(widest)[:, 0],
        COMPONENT: steps.principal_scores(waveforms)[:, 0],
        f"{COMPONENT}, aligned again": steps.principal_scores(region.waveforms)[:, 0],
        f"{COMPONENT}, aligned again and whitened": region.white.scores[:, 0],
    }
    errors = {name: blind_error(values, truth) for name, values in features.items()}
    results = {name: steps.separate_pair(trace, rate_hz, times, **options) for name, options in PATENT.items()}
    return errors | {name: error(sides, truth) for name, (sides, _) in results.items()}, results[DEFAULT][1]


def experiment(data, path, options, n_pairs, rng):
    """The mean of each row of the table for one noise, and the default's decisions."""
    recording = spikekit.read(data / path, **options)
    noise, rate_hz = recording.read(channels=[0])[:, 0].astype(float), recording.rate_hz
    filtered = steps.bandpass(noise, rate_hz)
    noise_sd = np.median(np.abs(filtered)) / 0.6745
    times, spectrum = free_times(filtered, noise_sd, rate_hz), steps.noise_spectrum(noise, rate_hz)
    pairs, rows = similar_pairs(real_shapes(data, rate_hz), rate_hz), defaultdict(list)
    decisions = []
    for index in rng.permutation(len(pairs))[:n_pairs]:
        pair = HEIGHT_SD * noise_sd * np.array(pairs[index])
        truth, trace = rng.integers(2, size=len(times)), noise.copy()
        add_spikes(trace, times, pair[truth], rng)
        found = find_troughs(steps.bandpass(trace, rate_hz), times, rate_hz)
        errors, decision = compare(trace, found, truth, rate_hz)
        decisions.append(decision)
        errors["R_min of the true shapes"] = steps.error_bound(steps.search(*pair[:, None], rate_hz, spectrum).delta)
        errors["pairs whose coefficient shows a valley"] = decision.cut is not None
        for name, value in errors.items():
            rows[name].append(value)
    return {name: 100 * np.mean(values) for name, values in rows.items()}, decisions


def report_cutoffs(decisions):
    """What the search over the cut-off is worth."""
    best = np.array([decision.surface.max(axis=(1, 2)) for decision in decisions])
    moved, at_end = (
        np.median(np.ptp(best, axis=1) / best.max(axis=1)),
        np.isin(best.argmax(axis=1), [0, best.shape[1] - 1]),
    )
    print(f"The cut-off moves Δ by {100 * moved:.2f} % at the median, and ends on a bound in {at_end.sum()} pairs.")
    print(f"The low-pass is subtracted in {sum(d.lowpass == 'subtracted' for d in decisions)} of {len(best)} pairs.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--pairs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    results = [experiment(arguments.data, *noise, arguments.pairs, rng) for noise in NOISES.values()]
    columns = [column for column, _ in results]
    means = {name: np.mean([column[name] for column in columns]) for name in columns[0]}
    print(f"| % | {' | '.join(NOISES)} | mean |\n|---|---|---|---|---|")
    for name in means:
        print(f"| {name} | {' | '.join(f'{column[name]:.1f}' for column in [*columns, means])} |")
    print()
    for baseline in BASELINES:
        print(f"The default makes {100 * (1 - means[DEFAULT] / means[baseline]):.0f} % fewer errors than: {baseline}.")
    report_cutoffs([decision for _, decisions in results for decision in decisions])


if __name__ == "__main__":
    main()
