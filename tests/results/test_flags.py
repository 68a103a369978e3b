"""What refutes that a unit is one whole cell, and what must not. Each scene is built from known cells."""

from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import PEAK, cell, spike, train

from spikekit import curation, quality
from spikekit.core.spikes import Movement
from spikekit.quality import judge
from spikekit.quality.turns import change_undone
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Rates

A, B, C = cell(20, 8, 4, 2), cell(3, 14, 6, 2, shape=spike(0.17, 0.5)), cell(2, 3, 5, 12, shape=spike(0.09, 0.1))
HALF = 30 * 30_000
_AFTER_MS = np.maximum(np.arange(90) - PEAK + 5, 0) / 30
STEP = np.exp(-_AFTER_MS / 0.05) - np.exp(-_AFTER_MS / 0.8)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def units(trains, templates, **options):
    return handmade.sorting(handmade.group(trains, templates), **options).units


def labels(rows):
    return [row.label for row in rows]


def halves(times):
    return times[times < HALF], times[times >= HALF]


def on_wires(template, *gains):
    return template * np.array(gains)[:, None]


def longer(template):
    return np.pad(template, ((0, 0), (0, len(STEP) - template.shape[1])))


@pytest.mark.parametrize("moved", [False, True])
def test_like_units_that_take_turns_are_one_cell_only_if_the_others_change_too(rng, moved):
    trains = [part for _ in range(3) for part in halves(train(rng, 8, 60))]
    gains = (1.2, 0.85, 1.15, 0.85) if moved else (1, 1, 1, 1)
    templates = [A, on_wires(A, 0.8, 1.3, 1.2, 0.8), B, on_wires(B, *gains), C, on_wires(C, *gains)]
    result = curation.merge(curation.merge(handmade.sorting(handmade.group(trains, templates)), [2, 3]), [4, 5])
    first, second, *others = judge(result.groups, result.segments, result.rate_hz)
    assert labels(others) == ["single"] * 2
    if moved:
        assert (first.label, first.partner, second.label, second.partner) == ("multi", 1, "multi", 0)
        assert "takes turns with unit 1" in first.reason and first.predicted_accuracy < 0.6
    else:
        assert labels([first, second]) == ["single"] * 2


def test_a_cell_that_fires_on_beside_a_like_newcomer_does_not_take_turns_with_it(rng):
    steady, newcomer, *others = (train(rng, rate_hz, 60) for rate_hz in (5, 12, 8, 8))
    late = 48 * 30_000
    trains = [steady, newcomer[newcomer > late], *(t[(t > late) == side] for t in others for side in (False, True))]
    gains = (1.2, 0.85, 1.15, 0.85)
    templates = [A, on_wires(A, 0.8, 1.3, 1.2, 0.8), B, on_wires(B, *gains), C, on_wires(C, *gains)]
    result = curation.merge(curation.merge(handmade.sorting(handmade.group(trains, templates)), [2, 3]), [4, 5])
    rows = judge(result.groups, result.segments, result.rate_hz)
    assert [row.reason for row in rows[:2]] == ["well isolated"] * 2


@pytest.mark.parametrize(("size", "gain", "label"), [(4, 1.4, "multi"), (4, 1, "single"), (20, 1.4, "single")])
def test_a_small_cell_that_falls_silent_as_the_others_change_may_have_faded(rng, size, gain, label):
    trains = [halves(train(rng, 8, 60))[0], *halves(train(rng, 8, 60))]
    result = handmade.sorting(handmade.group(trains, [-cell(size, 0, 0, 0), A, gain * A]))
    result = curation.merge(result, [1, 2])
    assert judge(result.groups, result.segments, result.rate_hz)[0].label == label


def test_the_spikes_of_a_cell_on_its_way_are_no_cell(rng):
    phases = [(times, times // 30_000 % 2, times % 30_000 < 2000) for times in (train(rng, 10, 60) for _ in "AB")]
    trains = [times[(state == side) & ~moving] for times, state, moving in phases for side in (0, 1)]
    moved = on_wires(A, 0.6, 1.4, 1.3, 1)
    rows = units([*trains, phases[0][0][phases[0][2]]], [A, moved, B, on_wires(B, 1, 1.4, 0.6, 1), (A + moved) / 2])
    assert (rows[4].label, rows[4].partner) == ("multi", 0) and "between units 0 and 1" in rows[4].reason


def test_one_cell_on_one_wire_has_no_reference(rng):
    rows = units(halves(train(rng, 8, 60)), [cell(20), cell(13)])
    assert [(row.label, row.partner, "unsure" in row.reason) for row in rows] == [
        ("multi", 1, True),
        ("multi", 0, True),
    ]


@pytest.mark.parametrize("wires", [slice(1), slice(4)])
@pytest.mark.parametrize("lags_ms", [(3, 8), (35, 90)])
def test_the_late_spikes_of_bursts_name_the_first(rng, wires, lags_ms):
    first = train(rng, 3, 59, refractory_ms=100)
    late = first[::2] + (30 * rng.uniform(*lags_ms, len(first[::2]))).astype(int)
    result = handmade.sorting(handmade.group([first, late, train(rng, 8, 60)], [A[wires], 0.6 * A[wires], -B[wires]]))
    assert [(row.label, row.partner) for row in result.units[:2]] == [("multi", 1), ("multi", 0)]
    assert result.unit(0).predicted_accuracy == pytest.approx(2 / 3, abs=0.05)
    assert [(flag.remedy, flag.unit, flag.partner) for flag in quality.suggestions(result)] == [("merge", 0, 1)]
    assert curation.merge(result, [0, 1]).unit(0).label == "single"


@pytest.mark.parametrize(("sizes", "label"), [((12, 4.8, 2.4, 1.2), "multi"), ((12, 2, 6, 1.2), "single")])
def test_a_smaller_and_wider_copy_in_the_same_place_is_doubted(rng, sizes, label):
    times = train(rng, 5, 60)
    wide = np.interp((np.arange(40) - PEAK) / 1.5, np.arange(40) - PEAK, handmade.SHAPE)
    assert labels(units([np.delete(times, np.s_[::4]), times[::4]], [A, cell(*sizes, shape=wide)])) == [label] * 2


@pytest.mark.parametrize("lag", [0, 75])
def test_a_cell_that_fires_with_another_or_is_driven_by_it_is_a_cell(rng, lag):
    leader = train(rng, 20, 59)
    led = leader[::2] + np.rint(rng.normal(lag, 3, len(leader[::2]))).astype(int)
    own = train(rng, 10, 60)
    own = own[np.abs(own[:, None] - led).min(axis=1) > 90]
    assert labels(units([leader, np.sort(np.r_[led, own])], [A, cell(12, 9, 2, 5)])) == ["single"] * 2


def test_complex_spikes_are_no_part_of_the_simple_ones(rng):
    complex_spikes = train(rng, 2, 60, refractory_ms=100)
    simple = np.cumsum(30 * rng.gamma(6, 14 / 6, 4200)).astype(np.int64)
    lags = simple[:, None] - complex_spikes
    simple = simple[~np.any((lags > -60) & (lags < 600), axis=1) & (np.diff(simple, prepend=0) > 60)]
    assert labels(units([simple, complex_spikes], [cell(20), cell(16, shape=spike(0.13, 0.7))])) == ["single"] * 2
    small = cell(7, shape=spike(0.2, 0.2))
    with_spikelet = cell(20) + 0.8 * np.roll(small, 18, axis=1)
    group = handmade.group([simple, complex_spikes, train(rng, 5, 60)], [cell(20), with_spikelet, small])
    features, heads = group.spikes.features.copy(), group.spikes.clusters == 1
    features[heads] = features[group.spikes.clusters == 0][: heads.sum()]  # they end before the spikelet
    rows = handmade.sorting(replace(group, spikes=replace(group.spikes, features=features))).units
    assert labels(rows) == ["single"] * 3  # though the first two have the same features


def test_two_cells_that_are_merged_are_not_well_isolated(rng):
    for result in (handmade.sorting(handmade.tetrode()), handmade.sorting(handmade.probe(seconds=15)[0], seconds=15)):
        merged = curation.merge(result, [0, 1])
        smaller = min(result.unit(unit).n_spikes for unit in (0, 1))
        assert merged.unit(0).label == "multi" and "two shapes" in merged.unit(0).reason
        assert merged.unit(0).predicted_accuracy < 1.05 - smaller / merged.unit(0).n_spikes
        assert np.count_nonzero(quality.second_cell(merged, 0)) == pytest.approx(smaller, abs=2)
        assert quality.second_cell(merged, 2) is None


def test_the_sum_of_two_cells_is_none_and_costs_both(rng):
    first, second = train(rng, 10, 60), train(rng, 6, 60)
    both = first[::3]
    second = second[np.abs(second[:, None] - both).min(axis=1) > 90]
    rows = units([np.delete(first, np.s_[::3]), second, both], [A, B, A + np.roll(B, 6, axis=1)])
    assert [(row.label, row.partner) for row in rows[:2]] == [("multi", 2)] * 2
    assert rows[2].label == "multi" and "sum of units" in rows[2].reason
    assert rows[0].predicted_accuracy == pytest.approx(2 / 3, abs=0.06)


def test_rare_collisions_of_several_cells_have_no_one_shape(rng):
    kinds = [A + np.roll(B, lag, axis=1) + np.roll(C, -lag, axis=1) for lag in range(-3, 4)]
    rare = train(rng, 1.5, 60)
    group = handmade.group([train(rng, 10, 60) for _ in "ABC"] + [rare[k::7] for k in range(7)], [A, B, C, *kinds])
    group = replace(group, spikes=replace(group.spikes, clusters=np.minimum(group.spikes.clusters, 3)))
    assert labels(handmade.sorting(group).units) == ["single"] * 3 + ["multi"]


@pytest.mark.parametrize("sizes", [(20,), (20, 19, 21, 20), (20, 11, 15, 6)])
@pytest.mark.parametrize("timed", [True, False])
def test_steps_at_random_times_are_noise(rng, sizes, timed):
    (row,) = units([train(rng, 5, 60)], [cell(*sizes, shape=STEP)], **({} if timed else {"segments": ()}))
    assert row.label == "noise" and "step" in row.reason


def test_spike_like_licks_are_known_by_their_bouts_or_their_two_edges(rng):
    touches = np.concatenate([start + np.cumsum(rng.normal(0.14, 0.01, 20)) for start in range(1, 55, 9)])
    (row,) = units([(touches * 30_000).astype(int)], [cell(20, 19, 21, 20)])
    assert row.label == "multi" and "licks" in row.reason
    touches = train(rng, 3, 59, refractory_ms=120)
    releases = touches + np.rint(rng.normal(1500, 200, len(touches))).astype(int)
    assert labels(units([touches, releases], [cell(20, 19, 21, 20), -0.6 * cell(20, 19, 21, 20)])) == ["noise"] * 2


@pytest.mark.parametrize("with_artefact", [False, True])
@pytest.mark.parametrize("flash_hz", [20, 50])
def test_a_quiet_cell_that_answers_each_flash_is_a_cell(rng, with_artefact, flash_hz):
    flashes = (
        np.arange(1, 58, 2)[:, None] * 30_000 + rng.integers(0, 9000, (29, 1)) + np.arange(10) * 30_000 // flash_hz
    ).ravel()
    answers = flashes + np.rint(rng.normal(90, 3, len(flashes))).astype(int)
    rows = units(
        [answers, flashes][: 1 + with_artefact], [longer(A), cell(20, 15, 12, 18, shape=STEP)][: 1 + with_artefact]
    )
    assert labels(rows) == ["single", "noise"][: 1 + with_artefact]


def test_a_cell_on_two_wires_is_single_once(rng):
    shared = train(rng, 6, 60)
    near = handmade.group([shared + 1, train(rng, 5, 60)], [cell(12), -cell(20)], name="a")
    nearer = handmade.group([shared], [cell(20)], name="b", first_unit=2, first_channel=1)
    result = handmade.sorting(near, nearer)
    assert labels(result.units) == ["multi", "single", "single"]
    assert (result.unit(0).reason, result.unit(0).partner) == ("repeats unit 2 of group b", 2)
    assert curation.drop(result, 2).unit(0).label == "single"


def test_units_on_a_probe_have_their_positions_and_an_edit_gives_what_a_fresh_judgement_does():
    group = handmade.probe(seconds=15)[0]
    result = handmade.sorting(group, seconds=15)
    assert labels(result.units) == ["single"] * 8
    depths_um = np.linspace(10, group.positions_um[-1, 1] - 10, 8)
    assert [row.y_um for row in result.units] == pytest.approx(depths_um, abs=5)
    edited = curation.split(result, 3, np.arange(result.unit(3).n_spikes) % 2)
    fresh = judge(edited.groups, edited.segments, edited.rate_hz)
    assert [(row.label, row.reason) for row in edited.units] == [(row.label, row.reason) for row in fresh]
    assert labels(edited.units).count("multi") == 2


@pytest.mark.parametrize(("shift_um", "label"), [(35, "multi"), (0, "single"), (-35, "single")])
def test_units_that_take_turns_along_a_probe_are_one_cell_if_the_drift_leads_from_one_to_the_other(shift_um, label):
    group = handmade.probe(n_sites=24, n_cells=6, seconds=20)[0]  # the cells lie 40 µm apart
    spikes = group.spikes
    late = spikes.times >= spikes.movement.times[1]
    silent = ((spikes.clusters == 2) & late) | ((spikes.clusters == 3) & ~late)
    movement = replace(spikes.movement, state=np.float32([[0, 0], [shift_um] * 2]))
    spikes = replace(spikes, clusters=np.where(silent, -1, spikes.clusters), movement=movement)
    rows = handmade.sorting(replace(group, spikes=spikes), seconds=20).units
    assert labels(rows) == ["single", "single", label, label, "single", "single"]
    assert [row.partner for row in rows[2:4]] == ([3, 2] if label == "multi" else [-1, -1])


@pytest.mark.parametrize(("sizes", "label"), [((0.33, 0.39, 0.45, 0.51, 0.57), "single"), ((0.5,) * 5, "multi")])
def test_a_wider_second_mode_is_the_tired_cell_if_it_comes_in_all_sizes(rng, sizes, label):
    times = train(rng, 5, 60)
    wide = cell(20, 9.5, 2.5, 2, shape=np.interp((np.arange(40) - PEAK) / 1.5, np.arange(40) - PEAK, handmade.SHAPE))
    kinds = rng.choice(6, len(times), p=[0.7] + [0.06] * 5)
    group = handmade.group([times[kinds == k] for k in range(6)], [A, *(size * wide for size in sizes)])
    spikes = replace(group.spikes, clusters=np.zeros_like(group.spikes.clusters), threshold_norm=4.0)
    (row,) = handmade.sorting(replace(group, spikes=spikes)).units
    assert row.label == label
    assert row.predicted_accuracy > 0.95 if label == "single" else "two shapes" in row.reason


@pytest.mark.parametrize(("size_sd", "label"), [(6.2, "multi"), (8, "single")])
def test_a_faint_unit_keeps_its_prediction_but_is_not_vouched_for(rng, size_sd, label):
    (row,) = units([train(rng, 8, 60)], [A * size_sd * handmade.NOISE_UV / np.linalg.norm(A)])
    assert (row.label, "faint" in row.reason) == (label, label == "multi") and row.predicted_accuracy > 0.9


def test_the_blunt_swing_after_a_flash_is_noise_though_it_jitters(rng):
    flashes = np.arange(1, 580) * 3000
    swings, answers = (flashes + np.rint(rng.normal(lag, 2.5, len(flashes))).astype(int) for lag in (30, 120))
    rows = units([swings, answers], [cell(20, 19, 21, 20, shape=spike(0.28, 0)), cell(12, 5, 3, 2)])
    assert labels(rows) == ["noise", "single"]


@pytest.mark.parametrize(("sizes", "label"), [((0.15, 0.22, 0.3, 0.38, 0.45), "multi"), ((0.3,) * 5, "single")])
def test_a_few_small_spikes_of_all_sizes_beside_a_cell_are_no_cell(rng, sizes, label):
    rare, small = train(rng, 1.5, 60), cell(20, 10, 7, 2, shape=spike(0.2, 0))
    kinds = rng.integers(5, size=len(rare))
    group = handmade.group([train(rng, 8, 60), *(rare[kinds == k] for k in range(5))], [A, *(s * small for s in sizes)])
    rows = handmade.sorting(
        replace(group, spikes=replace(group.spikes, clusters=np.minimum(group.spikes.clusters, 1)))
    ).units
    assert labels(rows) == ["single", label] and ("no one size" in rows[1].reason) == (label == "multi")


@pytest.mark.parametrize(("jitter", "label"), [(0, "noise"), (3, "single")])
def test_a_rare_unit_at_an_exact_lag_after_flashes_is_their_artefact_and_one_that_jitters_is_a_cell(rng, jitter, label):
    flashes = (np.cumsum(rng.integers(45_000, 75_000, 56))[:, None] + 1500 * np.arange(10)).ravel()
    some = flashes[::10] + 150 + np.rint(rng.normal(0, jitter, 56)).astype(int)
    sizes = np.array([20, 18, 16, 19])
    assert labels(units([flashes, some], [np.outer(sizes, STEP), longer(cell(*sizes))])) == ["noise", label]


def test_a_rare_blunt_swing_at_a_steady_lag_after_flashes_is_their_artefact_though_it_jitters(rng):
    flashes = (np.cumsum(rng.integers(45_000, 75_000, 28))[:, None] + 1500 * np.arange(10)).ravel()
    some = flashes[::10] + 130 + np.rint(rng.normal(0, 2, 28)).astype(int)
    sizes = np.array([20, 18, 16, 19])
    rows = units([flashes, some], [np.outer(sizes, STEP), longer(cell(*sizes, shape=spike(0.28, 0)))])
    assert labels(rows) == ["noise"] * 2


@pytest.mark.parametrize(("other", "label"), [(A + cell(3, 3, 3, 3, shape=spike(0.3, 0)), "multi"), (B, "single")])
def test_a_cells_answers_to_flashes_may_be_parted_from_its_other_spikes(rng, other, label):
    flashes = (np.cumsum(rng.integers(45_000, 75_000, 28))[:, None] + 1500 * np.arange(10)).ravel()
    answers = flashes + np.rint(rng.normal(90, 3, len(flashes))).astype(int)
    rows = units([answers, train(rng, 2, 60), flashes], [longer(A), longer(other), cell(20, 15, 12, 18, shape=STEP)])
    assert labels(rows) == [label, label, "noise"]
    assert [row.partner for row in rows[:2]] == ([1, 0] if label == "multi" else [-1, -1])
    assert ("answers a stimulus" in rows[0].reason) == (label == "multi")


def test_a_train_on_both_sides_of_anothers_state_has_seen_a_movement(rng):
    group, third = handmade.group([train(rng, 8, 60)], [A]), 20 * 30_000
    moved = Movement(times=third * np.arange(3), state=np.array([[-0.2], [0], [0.2]]), depths_um=np.zeros(0))
    place = Neighbourhood(replace(group.spikes, movement=moved), Rates(30_000, 30_000))
    times = group.spikes.times
    assert change_undone(times[times // third == 1], times[times // third != 1], 0, place) == pytest.approx(0.2)
