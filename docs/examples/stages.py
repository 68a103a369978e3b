"""Draw the pictures of method.md and quality.md from one synthetic tetrode.

python docs/examples/stages.py docs/images
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spikekit
from spikekit import plots, steps
from spikekit.sorting.auto.preprocessing.whitening import fit_whitener


def panels(*titles):
    figure, axes = plt.subplots(1, len(titles), figsize=(9, 2.7), layout="constrained", squeeze=False)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[0]


def stack(ax, traces, rate_hz, step, **style):
    ax.plot(np.arange(len(traces)) * 1000 / rate_hz, traces - step * np.arange(traces.shape[1]), lw=0.8, **style)
    ax.set(xlabel="ms", yticks=-step * np.arange(traces.shape[1]), yticklabels=range(traces.shape[1]), ylabel="wire")


def whitening(sorting, filtered_uv):
    figure, axes = panels("filtered", "whitened")
    whitener, small = fit_whitener(filtered_uv, sorting.rate_hz), singles(sorting)[-1]
    at = sorting.spike_times[sorting.spike_clusters == small.unit][5]
    part = filtered_uv[at - 300 : at + 200]
    white = sum(np.roll(part, lag, axis=0) @ taps for lag, taps in enumerate(whitener.taps))
    for ax, traces in zip(axes, (part / whitener.noise_uv, white), strict=True):
        stack(ax, traces[100:], sorting.rate_hz, 10, color="0.2")
        ax.axvspan(6.2, 7.4, color="C1", alpha=0.2, lw=0)
    return figure


def splitting(sorting, _):
    figure, axes = panels("two clusters", "the search for the wavelet that parts them", "the valley")
    cells = {unit.unit for unit in singles(sorting)}
    pair = min((p for p in sorting.pairs if len({*p.units} & cells) == 2), key=lambda pair: pair.delta)
    for draw, ax in zip((plots.pair_overlap, plots.pair_surface, plots.pair_histogram), axes, strict=True):
        title = ax.get_title()
        draw(pair, ax).set_title(title, fontsize=10)
    return figure


def matching(sorting, filtered_uv):
    figure, axes = panels("two spikes collide", "the templates that explain them")
    times, units, peak = sorting.spike_times, sorting.spike_clusters, sorting.groups[0].spikes.peak_index
    large = np.isin(units, [unit.unit for unit in singles(sorting)[:5]])
    row = np.flatnonzero((np.diff(times) < 12) & (np.diff(times) > 4) & large[1:] & large[:-1])[0]
    start, step_uv = times[row] - 60, singles(sorting)[0].amplitude_uv
    stack(axes[0], filtered_uv[start : start + 180], sorting.rate_hz, step_uv, color="0.2")
    for own, colour in ((row, "C0"), (row + 1, "C3")):
        drawn, template = np.zeros((180, filtered_uv.shape[1])), sorting.template(units[own]).T
        drawn[times[own] - start - peak :][: len(template)] = template
        stack(axes[1], drawn, sorting.rate_hz, step_uv, color=colour)
    for ax in axes:
        ax.set(xlim=(1, 3.5), ylim=axes[0].get_ylim())
    return figure


def joining(sorting, _):
    figure, axes = panels("the components of one unit", "the smaller spikes follow the larger")
    spikes = sorting.groups[0].spikes
    counts = {u.unit: np.sort(np.bincount(spikes.components[spikes.clusters == u.unit])) for u in singles(sorting)}
    rows = np.flatnonzero(spikes.clusters == max(counts, key=lambda unit: counts[unit][:-1].sum()))
    times_ms, parts, sizes_uv = (
        spikes.times[rows] * 1000 / sorting.rate_hz,
        spikes.components[rows],
        spikes.amplitudes_uv[rows],
    )
    axes[0].scatter(
        np.diff(times_ms), sizes_uv[1:], s=4, c=[f"C{i}" for i in np.unique(parts, return_inverse=True)[1][1:]]
    )
    axes[0].set(xscale="log", xlabel="interval before the spike (ms)", ylabel="µV")
    first = parts == parts[np.argsort(sizes_uv)[-len(rows) // 10]]
    axes[1].hist((times_ms[~first, None] - times_ms[first]).ravel(), np.arange(-25, 25.5, 0.5), color="0.3")
    axes[1].set(xlabel="lag from a large spike to a small one (ms)", ylabel="pairs")
    return figure


def movement(sorting, _):
    figure, axes = panels("the sizes of three units", "the movement that all cells show")
    spikes = sorting.groups[0].spikes
    for unit in singles(sorting)[:5:2]:
        own = spikes.clusters == unit.unit
        axes[0].plot(spikes.times[own] / sorting.rate_hz, spikes.amplitudes_uv[own], ".", ms=2)
    edges_s = np.append(spikes.movement.times, spikes.times[-1]) / sorting.rate_hz
    axes[1].stairs(100 * spikes.movement.state[:, 0], edges_s, baseline=None, color="0.2")
    axes[0].set(xlabel="s", ylabel="µV")
    axes[1].set(xlabel="s", ylabel="change of a waveform (%)")
    return figure


def labels(sorting, _):
    figure, (ax,) = panels("")
    spikes = sorting.groups[0].spikes
    x = spikes.features @ np.linalg.svd(spikes.features[::10], full_matrices=False)[2][:2].T
    for unit in sorting.units:
        own, colour = (
            x[spikes.clusters == unit.unit],
            f"C{unit.unit + (unit.unit > 6)}" if unit.label == "single" else "0.7",
        )
        ax.plot(*own.T, ".", ms=1.5, color=colour)
        ax.text(*np.median(own, axis=0), f"{unit.predicted_accuracy:.2f}", ha="center", size=8)
    ax.set(xlabel="first principal component (noise SDs)", ylabel="second")
    return figure


def singles(sorting):
    return [unit for unit in sorting.units if unit.label == "single"]


def main():
    pictures = {"widening": (whitening, splitting, matching, joining, labels), "jumps": (movement,)}
    for recipe, draws in pictures.items():
        with tempfile.TemporaryDirectory() as scratch:
            source = spikekit.synth.generate(recipe, Path(scratch) / recipe, seconds=120)
            sorting, recording = spikekit.sort(source), spikekit.read(source)
            filtered_uv = steps.bandpass(recording.read(), recording.rate_hz)
        for draw in draws:
            draw(sorting, filtered_uv).savefig(Path(sys.argv[1]) / f"stage-{draw.__name__}.png", dpi=85)


if __name__ == "__main__":
    main()
