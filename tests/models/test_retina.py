from functools import cache

import numpy as np
import pytest
from pytest import approx

from spikekit import SpikekitError
from spikekit.synth import retina
from spikekit.synth.retina.learning import Network

learn = cache(retina.learn)


def mean_selectivity(network):
    return abs(network.selectivity).mean()


def own_type_share(network):
    return np.mean((network.selectivity > 0) == network.red.ravel())


def far_share(network):
    return network.weights[network.distances >= 5].sum() / network.weights.sum()


def test_measures_of_a_network_worked_by_hand():
    weights = np.array([[3, 1, 0, 0], [0, 2, 2, 0], [0, 0, 0, 0], [0, 0, 0, 5.0]])
    network = Network(np.array([[True, False], [False, True]]), weights)
    assert network.selectivity == approx([0.5, -1, 0, 1])
    assert network.effective_inputs == approx([1.6, 2, 0, 1])


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("novelty", lambda x, y, w: x * (x[:, None] - y)),
        ("hebbian", lambda x, y, w: (x - y) * y),
        ("classical", lambda x, y, w: x * y),
        ("oja", lambda x, y, w: (x - y * w) * y),
    ],
)
def test_rules_equal_their_plain_formulas(rule, change):
    rng = np.random.default_rng(3)
    start = retina.learn(rule, steps=0, size=7, seed=rng)
    frames, w = retina.quilts(2000, size=7, seed=rng), start.weights
    for x in np.column_stack([frames.seen_by(start.red, j) for j in range(49)])[:40]:
        w = (w + 0.03 * change(x, (w @ x)[:, None], w) * (start.weights > 0)).clip(0)
    assert retina.learn(rule, steps=40, learning_rate=0.03, size=7, seed=3).weights == approx(w)


def test_quilts_are_shifted_squares_of_independent_colours():
    frames = retina.quilts(20_000)
    same = [np.mean((frames.at(3, 7) == frames.at(3, 7 + d)).all(axis=1)) for d in range(7)]
    assert same == approx([1, 0.8, 0.6, 0.4, 0.2, 0, 0], abs=0.015)
    assert np.cov(frames.at(14, 14).T) == approx(np.eye(2) / 12, abs=0.003)


def test_novelty_filter_contacts_near_inputs_of_its_own_type():
    network = learn("novelty")
    same = network.red.ravel()[:, None] == network.red.ravel()
    assert mean_selectivity(network) == approx(0.93, abs=0.01)
    assert own_type_share(network) == 1
    by_distance = [network.weights[same & (network.distances == d)].mean() for d in (1, 2, 3, 4)]
    assert by_distance == approx([0.152, 0.050, 0.010, 0.001], rel=0.1, abs=0.001)
    assert network.weights[~same & (network.distances == 1)].mean() < 0.001
    assert [far_share(learn("novelty", steps=0)), far_share(network)] == approx([0.74, 0.054], abs=0.01)
    assert network.weights.sum(axis=1).mean() == approx(1.02, abs=0.01)


def test_hebbian_network_follows_the_majority_of_its_field():
    network, start = learn("hebbian"), learn("hebbian", steps=0)
    clear = abs(start.selectivity) > 1e-9
    assert mean_selectivity(start) == approx(0.17, abs=0.05)
    assert mean_selectivity(network) == approx(0.97, abs=0.02)
    assert network.effective_inputs.mean() == approx(8.2, abs=0.6)
    assert network.weights.sum(axis=1).mean() == approx(0.99, abs=0.01)
    assert np.mean((network.selectivity * start.selectivity)[clear] > 0) == approx(0.90, abs=0.05)
    assert own_type_share(network) == approx(0.62, abs=0.05)


@pytest.mark.slow
def test_nothing_is_learned_from_the_control_stimulus():
    novelty, hebbian = learn("novelty", square=1), learn("hebbian", square=1)
    assert mean_selectivity(novelty) < 0.2
    assert own_type_share(novelty) == approx(0.5, abs=0.1)
    assert far_share(novelty) == approx(0.74, abs=0.02)
    assert mean_selectivity(hebbian) == approx(0.19, abs=0.06)
    assert hebbian.effective_inputs.mean() == approx(17, abs=1)


def test_classical_hebb_diverges_and_oja_stays_unselective():
    sums = [np.median(learn("classical", steps=n).weights.sum(axis=1)) for n in (100, 1000, 2000, 10_000)]
    assert np.log10(sums) == approx(np.log10([1.8, 750, 5e5, 1e29]), rel=0.06, abs=0.05)
    assert [mean_selectivity(learn(rule)) for rule in ("classical", "oja")] == approx([0.2, 0.2], abs=0.06)


@pytest.mark.slow
def test_too_much_learning_collapses_or_blurs():
    for square in (5, 1):
        network = learn("hebbian", learning_rate=0.01, steps=20_000, square=square)
        assert mean_selectivity(network) == approx(0.97, abs=0.03)
        assert network.effective_inputs.mean() < 1.4
    assert [mean_selectivity(learn("novelty", learning_rate=r)) for r in (0.01, 0.03)] == approx([0.8, 0.4], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "full_field_hz", "contrast", "fine", "coarse"),
    [
        (10_000, [41, 1.5], 0.93, [0.23, 0.01, 0], [0.47, 0.03, 0]),
        (0, [26, 18], 0.17, [0.08, 0.08, 0], [0.23, 0.21, 0]),
    ],
)
def test_ganglion_cells_share_spikes_with_neighbours_of_their_colour(steps, full_field_hz, contrast, fine, coarse):
    network, red = learn("hebbian", steps=steps), learn("hebbian").selectivity > 0
    trains = retina.ganglion_trains(network, retina.quilts(2000, seed=1))
    assert np.mean([len(train) for train in trains]) / 200 == approx(22, abs=1)
    same, near = red[:, None] == red, network.distances == 1
    for bin_s, expected in ((0.005, fine), (0.1, coarse)):
        r = np.corrcoef([np.histogram(train, np.arange(0.03, 200, bin_s))[0] for train in trains])
        assert [r[near & same].mean(), r[near & ~same].mean(), r[network.distances >= 9].mean()] == approx(
            expected, abs=0.03
        )
    lit = [retina.ganglion_trains(network, retina.full_field([colour] * 100)) for colour in ((1, 0), (0, 1))]
    red_hz, green_hz = np.array([[len(train) / 10 for train in each] for each in lit])
    assert [np.maximum(red_hz, green_hz).mean(), np.minimum(red_hz, green_hz).mean()] == approx(full_field_hz, abs=1.5)
    assert np.mean(abs(red_hz - green_hz) / (red_hz + green_hz)) == approx(contrast, abs=0.04)
    clear = abs(network.selectivity) > 0.3
    assert ((red_hz > green_hz) == (network.selectivity > 0))[clear].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_tetrode_hears_synchronous_neighbours_whose_colour_can_be_recovered(seed):
    activity = retina.spike_trains(8, 120, seed)
    cells, shared_hz = activity.cells, activity.stimulus["shared_hz"]
    assert set(cells["colour"]) == {"red", "green"}
    assert max(np.ptp(cells["row"]), np.ptp(cells["column"])) <= 4
    for train, row, column, truth in zip(
        activity.trains_s, cells["row"], cells["column"], cells["selectivity"], strict=True
    ):
        assert retina.colour_preference(train, activity.stimulus) * np.sign(truth) > 0.5
        assert retina.colour_preference(train, activity.stimulus, (row, column)) == approx(truth, abs=0.3)
    i, k = np.unravel_index(np.triu(shared_hz, 1).argmax(), shared_hz.shape)
    lags = abs(activity.trains_s[i][:, None] - activity.trains_s[k])
    excess_hz = ((lags < 0.004).sum() - ((lags >= 0.004) & (lags < 0.008)).sum()) / 120
    assert excess_hz == approx(shared_hz[i, k], rel=0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: retina.learn("hebb"), "rule is 'hebb'"),
        (lambda: retina.learn("classical", learning_rate=1, steps=2000), "overflowed"),
        (lambda: retina.full_field([1, 0]), "colours"),
        (lambda: retina.ganglion_trains(learn("hebbian"), retina.quilts(5, size=4)), "frames of size 15"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SpikekitError, match=message):
        call()
