import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikekit.sorting.pair import choose_coefficients
from spikekit.sorting.sampling import Sampler, sample_rows


def test_each_choice_raises_the_mahalanobis_distance_most():
    rng = np.random.default_rng(0)
    kernels, half = rng.normal(size=(30, 12)), rng.normal(size=12)
    d = kernels @ half

    def joint(rows):
        return np.sqrt(d[rows] @ np.linalg.solve(kernels[rows] @ kernels[rows].T, d[rows]) / 2)

    choice = choose_coefficients(d, kernels, 5)
    for j in range(5):
        before = choice.indexes[:j].tolist()
        best = max(joint([*before, row]) for row in range(30) if row not in before)
        assert choice.deltas[j] == pytest.approx(best)
        assert choice.axes[j] @ half / np.sqrt(2) == pytest.approx(best)


def test_the_search_ends_at_the_matched_filter():
    rng = np.random.default_rng(1)
    kernels, half = rng.normal(size=(30, 6)), rng.normal(size=6)
    choice = choose_coefficients(kernels @ half, kernels, 20)
    assert len(choice.indexes) == 6
    assert choice.axes[-1] == pytest.approx(half / np.linalg.norm(half))


@given(st.integers(1, 900))
def test_the_sample_is_the_same_however_spikes_arrive(size):
    times, clusters = np.arange(900) * 300, np.arange(900) % 30 // 14
    sampler = Sampler(100)
    for first in range(0, 900, size):
        sampler.add(*(column[first : first + size] for column in (times, clusters, -times)))
    rows, kept = sampler.result()
    assert np.array_equal(rows, sample_rows(times, clusters, 100))
    assert np.array_equal(kept, -times[rows])
    assert np.bincount(clusters[rows]).tolist() == [100, 100, 60]


def test_the_sample_of_a_regular_train_is_even():
    assert np.bincount(sample_rows(np.arange(10000) * 1024, limit=1000) // 2500) == pytest.approx(250, abs=45)
