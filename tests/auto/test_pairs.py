"""What keeps two close clusters apart in the merger: the wavelet sum's valley, its Δ, or a shoulder."""

import numpy as np
import pytest
from scenes import RATE_HZ, train
from scipy.stats import norm

from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, Window

WINDOW = Window.at(RATE_HZ)
MS = (np.arange(WINDOW.length) - WINDOW.before) / WINDOW.per_ms
SHAPE = np.outer(-np.exp(-0.5 * (MS / 0.13) ** 2) + 0.3 * np.exp(-0.5 * ((MS - 0.45) / 0.25) ** 2), [4, 3, 2, 1])
SHAPE /= np.linalg.norm(SHAPE)
RIPPLE = np.outer(np.sin(12 * MS) * np.exp(-0.5 * ((MS - 0.5) / 0.2) ** 2), [0, 1, -1, -1])
RIPPLE /= np.linalg.norm(RIPPLE)


def cluster(sizes, seed, ripple=0):
    """Spikes of these sizes in white noise of SD 1, at times of their own."""
    rng = np.random.default_rng(seed)
    waveforms = np.multiply.outer(sizes, SHAPE) + ripple * RIPPLE + rng.normal(size=(len(sizes), *SHAPE.shape))
    times_ms = np.sort(rng.choice(train(seed, 100), len(sizes), replace=False)) / WINDOW.per_ms
    epochs, motion_bins = (times_ms * EPOCHS // 100_000).astype(int), np.zeros(len(sizes), int)
    return Cluster(waveforms.astype(np.float32), times_ms, epochs, np.arange(len(sizes)), motion_bins)


def merge(*clusters):
    """How many clusters are left, and the decision."""
    basis = FeatureBasis.learn(np.concatenate([each.waveforms for each in clusters]), WINDOW)
    merger = Merger(basis, "mexh")
    left = merger.merge(clusters, dead_ms=0.5)
    (decision,) = merger.decisions(left, 200)
    return len(left), decision


def test_a_valley_alone_keeps_two_sizes_apart_and_the_bound_is_recorded():
    n, decision = merge(cluster(np.full(600, 40), 0), cluster(np.full(600, 45), 1))
    assert n == 2 and decision.cut is not None
    assert decision.delta == pytest.approx(5 / 8**0.5, rel=0.1)
    assert decision.r_min == pytest.approx(norm.sf(2**0.5 * decision.delta))
    assert (decision.cutoff_hz, decision.lowpass) == (200, "subtracted")


def test_a_delta_above_three_alone_keeps_a_few_spikes_apart():
    n, decision = merge(cluster(np.full(600, 40), 0), cluster(np.full(4, 52), 1))
    assert n == 2 and decision.cut is None and decision.delta > 3


def test_a_shoulder_alone_keeps_two_shapes_apart_and_the_sum_has_several_coefficients():
    n, decision = merge(cluster(np.full(900, 11), 0), cluster(np.full(150, 11), 1, ripple=3.5))
    assert n == 2 and decision.cut is None and decision.delta < 3
    assert 3 <= len(decision.coefficients) <= 16 and decision.delta > 1.2 * decision.surface.max()


def test_the_two_halves_of_a_cell_that_varies_in_size_are_joined():
    whole = cluster(np.random.default_rng(0).normal(40, 3, 900), 0)
    large = np.tensordot(whole.waveforms, SHAPE) > 40
    n, decision = merge(whole.take(large), whole.take(~large))
    assert n == 1 and decision.cut is None and decision.units == (0, 0)
