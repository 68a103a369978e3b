"""Small recordings with known spikes, made without spikekit, and a scorer of their own."""

from dataclasses import dataclass, replace

import numpy as np

import spikekit

RATE_HZ, NOISE_UV = 30_000, 10.0
MS = np.arange(-30, 60) / 30
DOWN = -np.exp(-0.5 * (MS / 0.13) ** 2) + 0.3 * np.exp(-0.5 * ((MS - 0.45) / 0.25) ** 2)
CELLS = ((16, 7, 3, 2), (3, 13, 6, 2), (2, 3, 6, 11))


@dataclass(frozen=True)
class Scene:
    """Traces in µV, (samples, channels), and the samples at which each cell peaks."""

    traces: np.ndarray
    trains: tuple = ()

    def plus(self, sizes_sd, train, shape=DOWN):
        traces = self.traces.copy()
        add(traces, np.asarray(train) - 30, np.outer(shape / np.abs(shape).max(), sizes_sd) * NOISE_UV)
        return Scene(traces, (*self.trains, np.asarray(train)))

    def copy(self):
        return replace(self, traces=self.traces.copy())

    def sort(self, **options):
        return spikekit.sort(self.traces, RATE_HZ, **{"jobs": 1} | options)


def add(traces, starts, waveform):
    for start in starts:
        traces[start : start + len(waveform)] += waveform


def train(seed, seconds, rate_hz=10):
    steps = 0.004 + np.random.default_rng([1, seed]).exponential(1 / rate_hz, int(3 * rate_hz * seconds) + 9)
    times_s = np.cumsum(steps)
    return (times_s[times_s < seconds - 0.01] * RATE_HZ).astype(np.int64)


def noise(n_channels=4, seconds=10.0, seed=0, correlation=0.2):
    white = np.random.default_rng([2, seed]).standard_normal((int(seconds * RATE_HZ) + 1, n_channels + 1), np.float32)
    smooth = 0.9 * white[1:] + 0.436 * white[:-1]
    return Scene(NOISE_UV * ((1 - correlation) ** 0.5 * smooth[:, 1:] + correlation**0.5 * smooth[:, :1]))


def scene(cells=CELLS, seconds=10.0, seed=0, **options):
    made = noise(len(cells[0]), seconds, seed, **options)
    for index, sizes_sd in enumerate(cells):
        made = made.plus(sizes_sd, train(100 * seed + index, seconds))
    return made


def drive(n_tetrodes, seconds=6.0):
    return side_by_side(*(scene(seconds=seconds, seed=seed) for seed in range(n_tetrodes)))


def side_by_side(*scenes):
    return Scene(np.hstack([each.traces for each in scenes]), sum((each.trains for each in scenes), ()))


def n_near(times, others, reach=12):
    """How many of these times have one of the others within reach."""
    return int(np.sum(np.searchsorted(others, times + reach, "right") > np.searchsorted(others, times - reach)))


def times_of(sorting, unit):
    return sorting.spike_times[sorting.spike_clusters == unit]


def accuracies(sorting, trains, reach=12):
    """For each true train, hits / (hits + misses + false spikes) of the unit that fits it best."""

    def accuracy(true, found):
        hits = n_near(true, found, reach)
        return hits / (len(true) + len(found) - hits)

    found = [times_of(sorting, unit) for unit in sorting.unit_ids]
    return np.array([max((accuracy(true, each) for each in found), default=0.0) for true in trains])


def singles(sorting):
    return [unit for unit in sorting.units if unit.label == "single"]


def assert_found(sorting, trains, least=0.93, reach=12):
    """Every cell is a unit, and there is no further single unit."""
    assert accuracies(sorting, trains, reach).min() >= least
    assert len(singles(sorting)) <= len(trains)


def write_raw(path, traces):
    """int16 counts of 0.25 µV. Returns the keywords that read them."""
    np.rint(4 * traces).astype("<i2").tofile(path)
    return {"rate_hz": RATE_HZ, "n_channels": traces.shape[1], "dtype": "int16", "gain_uv": 0.25}


def raw_flags(n_channels):
    return ["--rate", RATE_HZ, "--channels", n_channels, "--dtype", "int16", "--gain", 0.25]


def folder_bytes(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}
