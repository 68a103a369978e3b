"""The default method on arrays in two dimensions, which it sorts in overlapping strips."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from scenes import DOWN, NOISE_UV, RATE_HZ, Scene

import spikekit
from spikekit.sorting.auto.preprocessing.group_whitening import fit_group_whitener
from spikekit.sorting.auto.preprocessing.layout import Layout


def grid(columns, rows, x_um, y_um, stagger=0.0):
    row, column = np.divmod(np.arange(columns * rows), columns)
    return np.column_stack([x_um * (column + stagger * (row % 2)), y_um * row])


def disc(radius_um, sites_um):
    return sites_um[np.linalg.norm(sites_um - sites_um.mean(axis=0), axis=1) < radius_um]


ARRAYS = {
    "square": grid(16, 16, 30, 30),
    "dense": grid(20, 14, 17.5, 17.5),
    "sparse": grid(10, 10, 400, 400),
    "hexagonal": disc(200, grid(16, 16, 30, 26, 0.5)),
    "turned": grid(12, 12, 42, 42) @ [[0.8, 0.6], [-0.6, 0.8]],
    "scattered": np.random.default_rng(0).uniform(0, 400, (150, 2)),
}
SHANKS = {
    "neuropixels": grid(2, 192, 32, 20, 0.5),
    "ultra": grid(8, 48, 6, 6),
    "lying": grid(32, 4, 25, 25),
    "slanted": grid(2, 32, 25, 25) @ [[0.8, 0.6], [-0.6, 0.8]],
    "with a far site": np.vstack([grid(2, 32, 25, 25), [[500, 400]]]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_any_two_neighbours_share_a_narrow_strip_whatever_the_wiring(name):
    sites_um = ARRAYS[name]
    layout, wiring = Layout.of(len(sites_um), sites_um), np.random.default_rng(0).permutation(len(sites_um))
    np.testing.assert_array_equal(wiring[Layout.of(len(sites_um), sites_um[wiring]).order], layout.order)
    held = np.zeros((layout.strips[-1] + 1, len(sites_um)), int)
    np.add.at(held, (np.repeat(layout.strips, layout.width), layout.order), 1)
    distances_um = np.linalg.norm(sites_um[:, None] - sites_um, axis=2)
    neighbours = distances_um <= 1.5 * np.median(np.sort(distances_um)[:, 1])
    assert (held.T @ held)[neighbours].all()
    assert held.max() == 1 and held.sum() < 2.5 * len(sites_um) and held.mean(axis=1).max() <= 0.6


@pytest.mark.parametrize("name", SHANKS)
def test_a_shank_is_not_cut(name):
    assert sorted(Layout.of(len(SHANKS[name]), SHANKS[name]).order) == list(range(len(SHANKS[name])))


SITES_UM = grid(6, 7, 30, 28, 0.5)[np.random.default_rng(0).permutation(42)]
# From edge to edge: two strips see those in the middle alike.
CELLS_UM = np.column_stack([[5, 45, 75, 82, 90, 120, 160], [150, 20, 90, 165, 5, 130, 50]])


def array(seconds, seed=0):
    made = scenes.noise(len(SITES_UM), seconds, seed, correlation=0.4)
    trains = [scenes.train(100 * seed + cell, seconds, 15) for cell in range(len(CELLS_UM))]
    for cell, (place_um, train) in enumerate(zip(CELLS_UM, trains, strict=True)):
        sizes_sd = (12 + 2 * cell) / (1 + np.sum((SITES_UM - place_um) ** 2, axis=1) / 35**2) ** 1.5
        scenes.add(made.traces, train - 30, NOISE_UV * np.outer(DOWN, sizes_sd))
    return Scene(made.traces, tuple(trains))


def recording_of(scene):
    groups = {"array": tuple(range(len(SITES_UM)))}
    return replace(spikekit.read(scene.traces, RATE_HZ), positions_um=SITES_UM, groups=groups)


def assert_each_once(times, units, trains):
    """Gives the unit of each cell."""
    found = []
    for train in trains:
        hits = {unit: scenes.n_near(train, times[units == unit]) for unit in np.unique(units)}
        found.append(max(hits, key=hits.get))
        assert hits[found[-1]] >= 0.95 * max(len(train), np.sum(units == found[-1]))
    assert len(times) <= 1.03 * sum(map(len, trains))
    return found


def test_whitening_carries_nothing_into_a_strip_from_a_site_outside_it():
    layout, noise = Layout.of(len(SITES_UM), SITES_UM), scenes.noise(len(SITES_UM), 0.3, correlation=0.7).traces
    whitening, strips = fit_group_whitener(noise, layout, RATE_HZ), np.repeat(layout.strips, layout.width)
    for site in range(len(SITES_UM)):
        traces = np.zeros((200, len(SITES_UM)), np.float32)
        traces[100, site] = 1
        reached = layout.strips[whitening.apply(traces).any(axis=(1, 2))]
        assert set(reached) == set(strips[layout.order == site])


@pytest.fixture(scope="module")
def sorted_array():
    scene = array(4)
    sorting = spikekit.sort(recording_of(scene), jobs=1)
    return sorting, assert_each_once(sorting.spike_times, sorting.spike_clusters, scene.trains)


def test_each_cell_is_one_unit_in_its_place(sorted_array):
    sorting, units = sorted_array
    for unit, place_um in zip(units, CELLS_UM, strict=True):
        assert np.linalg.norm(SITES_UM[sorting.template(unit).min(axis=1).argmin()] - place_um) < 25


@pytest.mark.slow
def test_a_stored_model_reports_each_cell_once_though_a_shared_site_fails(sorted_array):
    (sorting, units), scene = sorted_array, array(6, seed=1)
    scene.traces[3 * RATE_HZ :, np.linalg.norm(SITES_UM - CELLS_UM[2], axis=1).argmin()] = 0
    again = spikekit.sort(recording_of(scene), using=sorting, jobs=1)
    assert assert_each_once(again.spike_times, again.spike_clusters, scene.trains) == units


def test_the_live_sorter_reports_each_cell_once(sorted_array):
    (sorting, units), scene = sorted_array, array(2, seed=2)
    live = spikekit.LiveSorter(sorting)
    times, found = map(np.concatenate, zip(live.feed(scene.traces), live.flush(), strict=True))
    assert assert_each_once(times, found, scene.trains) == units


@pytest.mark.slow
def test_cores_and_reads_change_nothing(sorted_array):
    sorting, again = sorted_array[0], spikekit.sort(recording_of(array(4)), jobs=3, chunk_s=1)
    np.testing.assert_array_equal(again.spike_times, sorting.spike_times)
    np.testing.assert_array_equal(again.spike_clusters, sorting.spike_clusters)
