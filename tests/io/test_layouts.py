"""Random drives, sittings, gaps and ways to name files, for each vendor: the same samples, wires and times return."""

import numpy as np
import pytest
from layouts import CONTINUOUS, PRECUT, Drive, cut_axona, spikeglx
from numpy.testing import assert_allclose

import spikekit

SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]


def folders(tmp_path, rng):
    made = [tmp_path / name for name in ("sleep", "run", "after")[: rng.integers(1, 4)]]
    for folder in made:
        folder.mkdir()
    return made


def named(rng, folder, files, whole, keep_order=False):
    """The folder or its files, in any order, and now and then a file again."""
    paths = [folder] if whole and rng.random() < 0.4 else files if keep_order else list(rng.permutation(files))
    return paths + files[:1] * (rng.random() < 0.3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("write", CONTINUOUS)
def test_traces(tmp_path, clock, write, seed):
    rng = np.random.default_rng([seed, CONTINUOUS.index(write)])
    drive = Drive.draw(rng)
    sittings = {folder: write(folder, drive, rng) for folder in folders(tmp_path, rng)}
    first = next(iter(sittings.values()))
    wires = np.arange(len(first.names))
    if some := first.by_wire and rng.random() < 0.5:
        wires = np.sort(rng.choice(wires, rng.integers(1, len(wires)), replace=False))
    paths = []
    for folder, own in sittings.items():
        files = [own.files[c] for c in wires] if some else own.files
        paths += named(rng, folder, files, whole=not some, keep_order=write is spikeglx)
    recording = spikekit.read(paths)
    assert recording.channel_names == tuple(first.names[c] for c in wires)
    assert_allclose(recording.read(), np.concatenate([s.microvolts[:, wires] for s in sittings.values()]), 1e-5, 1e-3)
    times_s = np.concatenate([own.times_s for own in sittings.values()])
    assert_allclose(clock(recording), times_s, rtol=0, atol=0.3 / recording.rate_hz)
    assert write is spikeglx or recording.groups == first.groups


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("write", PRECUT)
def test_precut_spikes(tmp_path, clock, write, seed):
    rng = np.random.default_rng([seed, 100 + PRECUT.index(write)])
    tetrodes, paths, expected = Drive.draw(rng).tetrodes.tolist(), [], []
    for folder in folders(tmp_path, rng):
        spikes = {}
        for tetrode in tetrodes:
            times_s = np.arange(12) / 2 + rng.uniform(0.1, 0.4, 12)
            times_s[5] = times_s[4] - 0.002  # stored out of order
            spikes[tetrode] = times_s, rng.integers(-100, 100, (12, 4, 50)).astype("<i2")
        files, microvolts = write(folder, spikes)
        paths += named(rng, folder, files, whole=write is not cut_axona)
        expected.append([(np.sort(t), x[t.argsort()]) for (t, _), x in zip(spikes.values(), microvolts, strict=True)])
    snippets = spikekit.read(paths)
    assert len(snippets.groups) == len(tetrodes) and len(snippets.segments) == len(expected)
    for index, parts in enumerate(zip(*expected, strict=True)):
        times_s, microvolts = map(np.concatenate, zip(*parts, strict=True))
        assert_allclose(snippets.groups[index].waveforms_uv, microvolts, rtol=1e-5)
        assert_allclose(clock(snippets, index), times_s, rtol=0, atol=1 / snippets.rate_hz)
