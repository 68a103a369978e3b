import numpy as np
import pytest
from scipy.stats import norm

from spikekit.sorting.valley import find_valley

ONE_MODE = {
    "flat": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(2, n),
    "rounded": lambda rng, n: np.rint(rng.normal(0, 4, n)),
}


def mixture(n_first, n_second, distance, seed=0):
    rng = np.random.default_rng(seed)
    return np.r_[rng.normal(size=n_first), rng.normal(distance, size=n_second)]


@pytest.mark.parametrize("draw", ONE_MODE.values(), ids=ONE_MODE)
@pytest.mark.parametrize("n", [20, 200, 2000])
def test_one_mode_rarely_shows_a_valley(draw, n):
    rng = np.random.default_rng(1)
    assert sum(find_valley(draw(rng, n)) is not None for _ in range(150)) <= 6


@pytest.mark.parametrize("n", [50, 1000])
def test_a_flat_density_shows_a_valley_in_one_to_three_samples_of_a_hundred(n):
    samples = np.random.default_rng(2).random((2000, n))
    assert 0.005 < np.mean([find_valley(values) is not None for values in samples]) < 0.035


@pytest.mark.parametrize("case", [(1000, 1000, 3.2), (100, 100, 4.5), (9, 9, 12), (2000, 10, 12), (2000, 200, 5.5)])
def test_two_modes_are_found(case):
    assert sum(find_valley(mixture(*case, seed)) is not None for seed in range(20)) >= 18


@pytest.mark.parametrize("n_second", [20000, 2000])
def test_the_cut_is_at_the_minimum_of_the_density(n_second):
    x = np.linspace(0, 5, 501)
    lowest = x[np.argmin(20000 * norm.pdf(x) + n_second * norm.pdf(x, 5))]
    assert find_valley(mixture(20000, n_second, 5)).cut == pytest.approx(lowest, abs=0.25)


def test_the_floor_tells_a_gap_from_an_overlap():
    assert find_valley(mixture(2000, 2000, 12)).floor < 0.01
    assert find_valley(mixture(2000, 2000, 3)).floor == pytest.approx(2 * norm.pdf(1.5) / 0.404, abs=0.15)


def test_degenerate_samples():
    assert all(find_valley(np.array(values)) is None for values in ([], [1.0], [0, 9], [3] * 50))
    assert 0 < find_valley(np.repeat([0, 1], 30)).cut < 1
