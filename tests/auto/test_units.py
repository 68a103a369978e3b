"""The model of a cell: its components, the odds that two clusters are one, and the units that these make."""

from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import RATE_HZ, cell, train
from scipy.stats import multivariate_t

import spikekit
from spikekit.core.clipping import notes_with_clipping
from spikekit.sorting.auto.clustering.bimodality import two_components
from spikekit.sorting.auto.clustering.mixture import TAILS, Mixture
from spikekit.sorting.auto.merging.correlogram import timing
from spikekit.sorting.auto.merging.profiles import Rates
from spikekit.sorting.auto.merging.units import form_units
from spikekit.sorting.auto.precut.clipping import Clipping


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scattered(rng, n, size_sd=20.0, scatter=0.1):
    """The features of one cell whose size varies."""
    return rng.standard_normal((n, 8)) + np.outer(size_sd * (1 + scatter * rng.standard_normal(n)), np.eye(8)[0])


def bursts(rng, n=400, interval_ms=4.0):
    """The times in milliseconds of each burst's first spike, and of its second."""
    first = np.cumsum(30 + rng.exponential(120, n))
    return first, first + interval_ms + rng.exponential(1.0, n)


def units_of(trains_ms, templates, clusters=None):
    spikes = handmade.group([(own * RATE_HZ / 1000).astype(np.int64) for own in trains_ms], templates).spikes
    given = spikes if clusters is None else replace(spikes, clusters=np.int32(clusters)[spikes.clusters])
    found = form_units(given, Rates(RATE_HZ, RATE_HZ)).clusters
    return [int(np.median(found[spikes.clusters == own])) for own in range(len(templates))]


def test_the_mixture_weighs_spikes_as_scipys_t_distributions_do(rng):
    x = np.r_[scattered(rng, 300), scattered(rng, 100, 24)]
    mixture = Mixture.of(x, np.eye(2)[(np.arange(400) >= 300) * 1], 3)
    densities = np.array([n * multivariate_t(*moments, TAILS).pdf(x) for n, *moments in zip(*mixture, strict=True)])
    assert mixture.posteriors(x) == pytest.approx((densities / densities.sum(axis=0)).T, abs=1e-3)


@pytest.mark.parametrize("n", [100, 20_000])
def test_one_cell_is_one_component_however_many_spikes_it_has(rng, n):
    x = scattered(rng, n, 40, 0.15)
    x[::25] += 4 * rng.standard_normal(x[::25].shape)  # collisions
    assert two_components(x) is None


def test_two_cells_with_hardly_a_valley_between_them_are_two_components(rng):
    other = np.arange(1500) % 4 == 0
    assert np.mean(two_components(scattered(rng, 1500) + np.outer(3.5 * other, np.eye(8)[1])) == other) > 0.93


@pytest.mark.parametrize("interval_ms", [1.6, 4.0])
def test_the_stages_of_a_burst_are_one_unit_however_fast_it_is(rng, interval_ms):
    found = units_of(bursts(rng, interval_ms=interval_ms), [cell(30, 12, 8, 4), 0.7 * cell(30, 12, 8, 4)])
    assert found == [0, 0]


@pytest.mark.parametrize("clusters", [None, [0, 0]])
def test_a_smaller_cell_of_the_same_shape_is_another_unit(rng, clusters):
    trains_ms = [train(rng, 8, 60) * 1000 / RATE_HZ for _ in range(2)]
    assert units_of(trains_ms, [cell(30, 12, 8, 4), 0.7 * cell(30, 12, 8, 4)], clusters) == [0, 1]


def test_halves_of_one_train_share_a_refractory_period_and_two_trains_do_not(rng):
    one, other = (train(rng, 30, 120) * 1000 / RATE_HZ for _ in range(2))
    half = rng.random(len(one)) < 0.5
    assert timing(one[half], one[~half], 0.5).gap > 5 and timing(one, other, 0.5).gap < -5


def test_pieces_of_the_background_make_one_unit(rng):
    trains = [train(rng, 8, 60), train(rng, 30, 60)]
    spikes = handmade.group(trains, [cell(20, 9, 4, 2), cell(1, 3, 1, 1, shape=handmade.spike(0.2, 0))]).spikes
    pieces = np.where(spikes.clusters == 0, 0, 1 + rng.integers(5, size=len(spikes.times))).astype(np.int32)
    found = form_units(replace(spikes, clusters=pieces), Rates(None, RATE_HZ)).clusters
    assert np.array_equal(found, spikes.clusters)


def clipping_cells(rng):
    """Snippets (n, samples, wires) of a cell that is often beyond a range of 250 µV, and of two within it."""
    cells = rng.integers(3, size=1500)
    sizes = np.where(cells == 0, rng.uniform(0.7, 1.3, len(cells)), 1)[:, None, None]
    templates = np.array([cell(55, 30, 12, 6), cell(6, 25, 10, 4), cell(8, 5, 30, 16)]).transpose(0, 2, 1)
    return (sizes * templates[cells] + handmade.NOISE_UV * rng.standard_normal((1500, 40, 4))).astype(np.float32), cells


def test_clipped_samples_are_filled_in_near_what_they_were(rng):
    whole_uv = clipping_cells(rng)[0]
    clipped_uv = np.maximum(whole_uv, -250)
    lost, clipping = clipped_uv != whole_uv, Clipping.learn(clipped_uv)
    assert (
        np.abs(clipping.filled(clipped_uv) - whole_uv)[lost].mean() < 0.2 * np.abs(clipped_uv - whole_uv)[lost].mean()
    )
    assert Clipping.learn(whole_uv) is None


def test_a_cell_that_clips_is_one_unit(rng):
    whole_uv, cells = clipping_cells(rng)
    whole_uv[:5] = np.nan  # rows that are left out keep their place
    sorting = spikekit.sort(np.maximum(whole_uv, -250).transpose(0, 2, 1), RATE_HZ)
    assert spikekit.score(sorting.spike_clusters, cells).mean_accuracy > 0.99
    assert "clipped" in notes_with_clipping(sorting.groups[0])[-1]
    assert np.mean(sorting.groups[0].spikes.clipped == (whole_uv.min(axis=(1, 2)) < -250)) > 0.99
