"""The patent's experiment, blind: two similar spikes are added to real noise, and each method must part them.

    python benchmarks/patent_pairs.py DATA [--pairs 40] [--seed 0]

DATA is the folder of public recordings. The table is in Markdown, as docs/patent.md shows it.
"""

import argparse
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly
from scipy.signal.windows import tukey

import spikekit
from spikekit import steps
from spikekit.sorting.patent.shapes import even_cut, largest_dwt_coefficients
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
PATENT = {
    "patent, low-pass kept": {"lowpass": "kept"},
    "patent, low-pass subtracted": {"lowpass": "subtracted"},
    "patent, default (Δ decides)": {},
    "patent, shapes from the DWT": {"shapes": "dwt"},
    "patent, WAVE": {"wavelet": "wave"},
}
BASELINES = ("untuned DWT", "untuned DWT, the labels choosing its coefficient")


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
    """Add each shape within half a sample of its time, as real spikes fall between samples. Gives the true times."""
    length, delays = shapes.shape[1], rng.uniform(-0.5, 0.5, len(times))
    turns = np.exp(-2j * np.pi * np.outer(delays, np.fft.rfftfreq(length)))
    trace[times[:, None] + np.arange(length) - length // 2] += np.fft.irfft(np.fft.rfft(shapes) * turns)
    return times + delays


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
    """The error of each method on one pair."""
    waveforms = steps.align(steps.bandpass(trace, rate_hz), rate_hz, times)
    dwt = largest_dwt_coefficients(waveforms).T
    errors = {
        "first principal component": blind_error(steps.principal_scores(waveforms)[:, 0], truth),
        BASELINES[0]: blind_error(max(dwt, key=lambda values: find_valley(values, -np.inf).significance), truth),
        BASELINES[1]: min(blind_error(values, truth) for values in dwt),
    }
    for name, options in PATENT.items():
        sides, decision = steps.separate_pair(trace, rate_hz, times, **options)
        errors[name] = error(sides, truth)
        if not options:
            errors["pairs in which the default finds a valley"] = decision.cut is not None
    return errors


def experiment(data, path, options, n_pairs, realign, rng):
    """The mean of each row of the table, for one noise."""
    recording = spikekit.read(data / path, **options)
    noise, rate_hz = recording.read(channels=[0])[:, 0].astype(float), recording.rate_hz
    filtered = steps.bandpass(noise, rate_hz)
    noise_sd = np.median(np.abs(filtered)) / 0.6745
    times, spectrum = free_times(filtered, noise_sd, rate_hz), steps.noise_spectrum(noise, rate_hz)
    pairs, rows = similar_pairs(real_shapes(data, rate_hz), rate_hz), defaultdict(list)
    for index in rng.permutation(len(pairs))[:n_pairs]:
        pair = HEIGHT_SD * noise_sd * np.array(pairs[index])
        truth, trace = rng.integers(2, size=len(times)), noise.copy()
        found = add_spikes(trace, times, pair[truth], rng)
        if realign:
            found = find_troughs(steps.bandpass(trace, rate_hz), times, rate_hz)
        for name, value in compare(trace, found, truth, rate_hz).items():
            rows[name].append(value)
        for lowpass in ("kept", "subtracted"):
            delta = steps.search(*pair[:, None], rate_hz, spectrum, lowpass=lowpass).delta
            rows[f"R_min of the true shapes, low-pass {lowpass}"].append(steps.error_bound(delta))
    return {name: 100 * np.mean(values) for name, values in rows.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--pairs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for title, realign in (("aligned on the noisy trough", True), ("aligned on the true time", False)):
        rng = np.random.default_rng(arguments.seed)
        columns = [experiment(arguments.data, *noise, arguments.pairs, realign, rng) for noise in NOISES.values()]
        means = {name: np.mean([column[name] for column in columns]) for name in columns[0]}
        print(f"\n| %, {title} | {' | '.join(NOISES)} | mean |\n|---|---|---|---|---|")
        for name in sorted(means, key=lambda name: name.startswith("pairs")):
            print(f"| {name} | {' | '.join(f'{column[name]:.1f}' for column in [*columns, means])} |")
        for baseline in BASELINES:
            gain = 1 - means["patent, default (Δ decides)"] / means[baseline]
            print(f"\nThe default makes {100 * gain:.0f} % fewer errors than the {baseline}.", flush=True)


if __name__ == "__main__":
    main()
