"""The default method on a small probe with known spikes, and its pass in parts of time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scenes
from scenes import DOWN, NOISE_UV, RATE_HZ, Scene, assert_found, folder_bytes

import spikekit
from spikekit.run import parts, pools
from spikekit.sorting import traces as traces_module
from spikekit.sorting.auto.preprocessing.group_whitening import fit_group_whitener
from spikekit.sorting.auto.preprocessing.layout import Layout

SITES_UM = np.column_stack([np.tile([0.0, 32.0], 18), np.repeat(20.0 * np.arange(18), 2)])
CELLS_UM = np.column_stack([np.tile([5, 27], 4), np.linspace(50, 260, 8)])


def probe(seconds=6, shift_um=np.zeros_like):
    traces, trains = scenes.noise(len(SITES_UM), seconds, correlation=0.5).traces, []
    for cell, place_um in enumerate(CELLS_UM):
        trains.append(scenes.train(cell, seconds, 15))
        for at, moved_um in zip(trains[-1], shift_um(trains[-1] / RATE_HZ), strict=True):
            sizes_sd = (9 + cell) / (1 + np.sum((SITES_UM - place_um - [0, moved_um]) ** 2, axis=1) / 30**2) ** 1.5
            scenes.add(traces, [at - 30], NOISE_UV * np.outer(DOWN, sizes_sd))
    return Scene(traces, tuple(trains))


def with_sites(recording, sites_um=SITES_UM):
    return replace(recording, positions_um=sites_um, groups={"shank": tuple(range(len(sites_um)))})


def test_a_probes_whitened_noise_is_white_in_spite_of_what_its_sites_share():
    noise = scenes.noise(len(SITES_UM), 2, correlation=0.7).traces
    white = np.hstack(fit_group_whitener(noise, Layout.of(len(SITES_UM), SITES_UM), RATE_HZ).apply(noise))[100:-100]
    covariance = np.cov(np.hstack([white[1:], white[:-1]]).T)
    np.testing.assert_allclose(covariance, np.eye(len(covariance)), atol=0.12)


def test_each_cell_is_one_unit_whatever_the_wiring_and_the_bad_sites():
    scene, wiring = probe(), np.random.default_rng(0).permutation(len(SITES_UM))
    scene.traces[:, 9] = 0
    scene.traces[:, 20] += 12 * scenes.noise(1, 6, seed=3).traces[:, 0]
    # Above the brain there are no spikes, less noise, and the mains.
    hum = 20 * np.sin(2 * np.pi * 50 * np.arange(len(scene.traces)) / RATE_HZ)
    scene.traces[:, 32:] = 0.4 * scenes.noise(4, 6, seed=4).traces + hum[:, None]
    sorting = spikekit.sort(with_sites(spikekit.read(scene.traces[:, wiring], RATE_HZ), SITES_UM[wiring]), jobs=1)
    assert_found(sorting, scene.trains, 0.97)
    (group,) = sorting.groups
    assert sorted(set(range(len(wiring))) - set(wiring[list(group.channels)])) == [9, 20]
    assert group.spikes.movement is None
    for train, place_um in zip(scene.trains, CELLS_UM, strict=True):
        unit = np.bincount(sorting.spike_clusters[np.isin(sorting.spike_times, train)]).argmax()
        deepest = sorting.template(unit).min(axis=1).argmin()
        assert np.linalg.norm(group.positions_um[deepest] - place_um) < 30


@pytest.mark.slow
def test_drift_is_measured_in_micrometres_and_followed():
    def shift_um(times_s):
        return 15 * np.sin(2 * np.pi * times_s / 20)

    scene = probe(20, shift_um)
    sorting = spikekit.sort(with_sites(spikekit.read(scene.traces, RATE_HZ)), jobs=1)
    assert_found(sorting, scene.trains, 0.95)
    movement, times_s = sorting.groups[0].spikes.movement, np.arange(0.4, 20)
    errors_um = movement.state[np.searchsorted(movement.times, times_s * RATE_HZ) - 1, 0] - shift_um(times_s)
    assert errors_um.std() < 2.5
    assert "µm along the probe" in sorting.groups[0].notes[0]


@pytest.fixture(scope="module")
def long_probe(tmp_path_factory):
    """A probe's file with a gap, in three parts of time, and the bytes of its result."""
    folder, traces = tmp_path_factory.mktemp("probe"), probe(3).traces
    traces[70_000:70_200] = 0
    recording = with_sites(spikekit.read(folder / "a.raw", **scenes.write_raw(folder / "a.raw", traces)))
    with pytest.MonkeyPatch.context() as patch:
        for module in (traces_module, pools):
            patch.setattr(module, "PART_VALUES", traces.size / 3)
        sorting = spikekit.sort(recording, out=folder / "expected", jobs=1, report=False)
        assert len(sorting.groups[0].skipped) == 1
        yield recording, folder_bytes(folder / "expected")


def test_cores_and_executors_do_not_change_a_probes_bytes(long_probe, tmp_path):
    recording, expected = long_probe
    spikekit.sort(recording, out=tmp_path / "cores", jobs=3, chunk_s=1, report=False)
    with ThreadPoolExecutor(2) as executor:
        sent, submit = [], executor.submit
        executor.submit = lambda *task: sent.append(task) or submit(*task)
        spikekit.sort(recording, out=tmp_path / "executor", scheduler=executor, report=False)
    assert len(sent) == 3
    assert folder_bytes(tmp_path / "cores") == folder_bytes(tmp_path / "executor") == expected


def test_a_stopped_probe_resumes_with_the_parts_that_are_left(long_probe, tmp_path, monkeypatch):
    (recording, expected), work_on, blocks = long_probe, parts._work_on, []

    def stopping(traces, screen, work, own, tell):
        blocks.append(int(own[0]))
        if blocks == [0, 1, 2]:
            raise spikekit.SpikekitError("Stopped.")
        return work_on(traces, screen, work, own, tell)

    monkeypatch.setattr(parts, "_work_on", stopping)
    with pytest.raises(spikekit.SpikekitError, match="Stopped"):
        spikekit.sort(recording, out=tmp_path / "out", report=False)
    next((tmp_path / "out").rglob("*-0.npz")).write_bytes(b"cut short")
    spikekit.sort(recording, out=tmp_path / "out", report=False)
    assert blocks == [0, 1, 2, 0, 2]
    assert folder_bytes(tmp_path / "out") == expected


@pytest.mark.slow
def test_a_dask_cluster_gives_a_probes_bytes(long_probe, tmp_path):
    from distributed import Client, LocalCluster, get_task_stream

    recording, expected = long_probe
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": tmp_path}
    cluster = LocalCluster(2, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client, get_task_stream(client) as stream:
        spikekit.sort(recording, out=tmp_path / "out", scheduler=client, report=False)
    assert len(stream.data) == 3
    assert folder_bytes(tmp_path / "out") == expected
