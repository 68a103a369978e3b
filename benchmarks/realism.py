"""Set a synthetic tetrode beside real recordings: spike shapes, spectra and correlation between wires.

    python benchmarks/realism.py DATA [--figure realism.png]

DATA holds locust-tdc, hc1-5s and single-ps5 (see datasets/README.md). All are measured in the same way, at
300-4000 Hz, which the slowest of them (10 kHz) can still carry.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import io, signal

from spikekit import synth

BAND_HZ = (300, 4000)
FINE_HZ = 100_000
SPIKE_SD = 6


def recordings(data):
    locust = np.fromfile(data / "locust-tdc" / "locust_trial_01.raw", "<i2").reshape(-1, 4)
    hc1 = io.loadmat(data / "hc1-5s" / "harris_d533101_5sec.mat")["data"].T
    ps5 = io.loadmat(data / "single-ps5" / "ps5_data.mat")["RealWaveform"].reshape(-1, 1)
    synthetic = synth.simulate("demo", seconds=30)[0]
    return {
        "synthetic (demo)": (synthetic.read(), synthetic.rate_hz),
        "rat CA1 tetrode (hc-1)": (hc1, 10_000),
        "single electrode": (ps5, 30_000),
        "locust tetrode": (locust, 15_000),
    }


def measure(raw, rate_hz):
    raw = raw - raw.mean(axis=0)
    band = signal.sosfiltfilt(signal.butter(3, BAND_HZ, "bandpass", fs=rate_hz, output="sos"), raw, axis=0)
    sd = np.median(np.abs(band)) / 0.6745
    size, half = np.abs(band).max(axis=1) / sd, round(0.002 * rate_hz)
    peaks = signal.find_peaks(size[half:-half], height=SPIKE_SD, distance=half)[0] + half
    cut = np.array([band[at - half : at + half, np.abs(band[at]).argmax()] for at in peaks])
    shapes = signal.resample(cut / -cut[:, half, None], round(0.004 * FINE_HZ), axis=1)
    quiet = np.convolve(size > 5, np.ones(2 * half), "same") == 0
    correlation = np.atleast_2d(np.corrcoef(band[quiet].T))
    hz, power = signal.welch(raw / sd, rate_hz, nperseg=round(rate_hz / 10), axis=0, average="median")
    power, middle = power.mean(axis=1), shapes.shape[1] // 2

    def slope(low, high):
        chosen = (hz >= low) & (hz <= high)
        return np.polyfit(np.log(hz[chosen]), np.log(power[chosen]), 1)[0]

    figures = {
        "width at half height, ms": np.median((shapes < -0.5).sum(axis=1)) * 1000 / FINE_HZ,
        "extremum to rebound, ms": np.median(shapes[:, middle:].argmax(axis=1)) * 1000 / FINE_HZ,
        "rebound / extremum": np.median(shapes[:, middle:].max(axis=1)),
        "spectral slope, 20-300 Hz": slope(20, 300),
        "spectral slope, 300-3000 Hz": slope(300, 3000),
        "noise correlation": correlation[np.triu_indices(len(correlation), 1)].mean() if raw.shape[1] > 1 else np.nan,
    }
    coherence = (
        signal.coherence(raw[:, 0], raw[:, 1], rate_hz, nperseg=round(rate_hz / 50)) if raw.shape[1] > 1 else None
    )
    return figures, shapes, (hz, power), coherence


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    measured = {name: measure(*recording) for name, recording in recordings(args.data).items()}
    print("| |", " | ".join(measured), "|\n" + "|---" * (len(measured) + 1) + "|")
    for key in next(iter(measured.values()))[0]:
        print(f"| {key} |", " | ".join(f"{each[0][key]:.2f}" for each in measured.values()), "|")
    if args.figure:
        figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
        for (name, (_, shapes, spectrum, coherence)), colour in zip(
            measured.items(), ("k", "C0", "C1", "C2"), strict=True
        ):
            axes[0].plot(np.linspace(-2, 2, shapes.shape[1]), np.median(shapes, axis=0), colour, label=name)
            axes[1].loglog(spectrum[0][1:-1], spectrum[1][1:-1], colour, lw=1)
            if coherence:
                axes[2].semilogx(coherence[0][1:-1], coherence[1][1:-1], colour, lw=1)
        axes[0].set(xlabel="ms", title="Median spike, turned downwards", xlim=(-1.2, 2))
        axes[1].set(xlabel="Hz", ylabel="noise variances / Hz", title="Spectrum", ylim=(1e-6, None))
        axes[2].set(xlabel="Hz", title="Coherence of two wires", ylim=(0, 1))
        axes[0].legend(fontsize=8, loc="lower right")
        figure.savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
