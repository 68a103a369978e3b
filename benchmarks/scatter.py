"""How the spikes of one cell scatter about their mean, on real tetrodes and on a recipe.

    python benchmarks/scatter.py DATA

DATA holds the axona-*, ntt-mclust and hc1-cut folders (see datasets/README.md). The cells are those of the labs' own
cuts that have 100 spikes and a refractory period, and hc-1's patched cell. Each spike is fitted by least squares as the
mean spike, moved, stretched and scaled on each wire; "shape" is what is left. The figures include the noise, so the
recipe `scatter` is measured in the same way, with its scatter and with cells that never change.
"""

import re
import tempfile
from pathlib import Path

import numpy as np
from common import header, parser, row
from scipy import io
from scipy.interpolate import CubicSpline

import spikekit
from spikekit import synth

FEWEST_SPIKES, REFRACTORY_S, MOST_REFRACTORY, MOST_CLIPPED = 100, 0.0015, 0.02, 0.05
SNR_BANDS, KINDS = [(5, 8), (8, 11), (11, 20)], ("wire", "width", "shape")


def aligned(waves):
    """Spikes (n, wires, samples), each moved between its samples to fit the mean, without the ends."""
    at = np.arange(2, waves.shape[2] - 2)
    curves, moved, shifts = (
        CubicSpline(np.arange(waves.shape[2]), waves, axis=2).c,
        waves[..., at],
        np.zeros(len(waves)),
    )
    for _ in range(4):
        slope = np.gradient(moved.mean(0), axis=1)
        shifts = (shifts - np.tensordot(moved - moved.mean(0), slope, 2) / np.sum(slope**2)).clip(-1.99, 1.99)
        part, whole = np.modf(at + shifts[:, None])
        pieces = curves[:, whole.astype(int), np.arange(len(waves))[:, None]]
        moved = np.polyval(pieces, part[..., None]).swapaxes(1, 2)
    return moved


def spread(values):
    """An SD that the odd overlapping spike does not move."""
    return np.median(np.abs(values - np.median(values, axis=0)), axis=0) / 0.6745


def scatter(waves):
    """A cell's figures. Each spread is an SD, as a share of the mean spike."""
    noise = np.median(waves[..., 0].std(axis=0))
    waves = aligned(waves)
    mean = waves.mean(0)
    slope, powers = np.gradient(mean, axis=1), np.sum(mean**2, axis=1)
    stretch = slope * (np.arange(mean.shape[1]) - np.abs(mean).max(axis=0).argmax())
    axes = np.array([slope, stretch, *(np.eye(len(mean))[..., None] * mean)]).reshape(len(mean) + 2, -1)
    fitted = np.linalg.lstsq(axes.T, waves.reshape(len(waves), -1).T, rcond=None)[0].T
    sizes, left = fitted[:, 2:] @ powers / powers.sum(), waves.reshape(len(waves), -1) - fitted @ axes
    return {
        "snr": np.abs(mean).max() / noise,
        "size": spread(sizes),
        "wire": np.sqrt(
            spread(fitted[:, 2:] - sizes[:, None]) ** 2 @ powers / powers.sum() * len(mean) / (len(mean) - 1)
        ),
        "width": spread(fitted[:, 1]),
        "shape": np.sqrt(np.sum(spread(left) ** 2) / powers.sum()),
    }


def cells(waves, times_s, units):
    """The figures of each unit that is large and clean enough, on the wires where it does not clip."""
    ends = (waves == waves.min(axis=(0, 2), keepdims=True)) | (waves == waves.max(axis=(0, 2), keepdims=True))
    for unit in np.unique(units[units >= 0]):
        own = units == unit
        wires = ends[own].any(axis=2).mean(axis=0) < MOST_CLIPPED  # a flat wire is always at its end
        clean = own.sum() >= FEWEST_SPIKES and np.mean(np.diff(times_s[own]) < REFRACTORY_S) <= MOST_REFRACTORY
        if clean and wires.sum() > 1:
            yield scatter(waves[own][:, wires])


def real(data):
    for cut in sorted(data.glob("axona-*/*.cut")):
        spikes = spikekit.read(cut.with_name(re.sub(r"_(\d+)\.cut", r".\1", cut.name)))
        (group,) = spikes.groups
        units = np.array(cut.read_text("latin-1").split("Exact_cut_for")[1].partition("\n")[2].split(), int) - 1
        n = min(len(units), len(group.times))
        yield from cells(group.waveforms_uv[:n], group.times[:n] / spikes.rate_hz, units[:n])
    spikes = spikekit.read(data / "ntt-mclust" / "sampleneuralynxtt.ntt", rate_hz=32_000)
    units = np.loadtxt(data / "ntt-mclust" / "sampleneuralynxtt.clu.1", int)[1:]
    yield from cells(spikes.groups[0].waveforms_uv, spikes.groups[0].times / spikes.rate_hz, units)
    hc1 = io.loadmat(data / "hc1-cut" / "d533101.mat")
    yield from cells(hc1["ec_spikes"].transpose(2, 0, 1), hc1["ec_st"].ravel() / 10_000, hc1["label"].ravel() - 1.0)


def synthetic(recipe, seeds=(1, 2, 3)):
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            folder = synth.generate(recipe, scratch, seed=seed, seconds=60)
            with np.load(folder / "cut.npz") as cut:
                yield from cells(cut["waveforms_uv"], cut["samples"] / synth.load_truth(folder).rate_hz, cut["units"])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("data", type=Path)
    rigid = {"base": "scatter", "scatter": dict.fromkeys(["size", *KINDS], 0), "units": {"shrink": 0, "widen": 0}}
    found = {"real": list(real(arguments.parse_args().data))}
    found |= {"`scatter`": list(synthetic("scatter")), "noise alone": list(synthetic(rigid))}
    header("peak, SDs", "", "cells", "size, %", "each wire, %", "width, %", "shape, %")
    for low, high in SNR_BANDS:
        for name, figures in found.items():
            if band := [cell for cell in figures if low <= cell["snr"] < high]:
                spreads = (np.quantile([cell[key] for cell in band], [0.5, 0, 1]) for key in ("size", *KINDS))
                row(f"{low}–{high}", name, len(band), *("{:.0f} ({:.0f}–{:.0f})".format(*100 * s) for s in spreads))


if __name__ == "__main__":
    main()
