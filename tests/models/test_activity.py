"""What the three models' spike trains have in common, and the figures."""

import inspect
import io
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from pytest import approx

from spikekit import SpikekitError
from spikekit.synth import cortex, eci, retina
from spikekit.synth.activity import refractory_train
from spikekit.synth.figures import draw_all

QUICK = {"cortex": partial(cortex.spike_trains, level="H"), "eci": eci.spike_trains, "retina": retina.spike_trains}
SLOW = {
    "cortex-mixed": partial(cortex.spike_trains, interneurons=0.3, orientations=5),
    "cortex-representative": partial(cortex.spike_trains, method="representative"),
}


@pytest.mark.parametrize("model", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_trains_are_repeatable_refractory_and_storable(model):
    activity, again, other = ((QUICK | SLOW)[model](9, 10.05, seed) for seed in (1, 1, 2))
    assert len(activity.trains_s) == 9 and "kind" in activity.cells
    for train, same, different in zip(activity.trains_s, again.trains_s, other.trains_s, strict=True):
        assert np.array_equal(train, same) and not np.array_equal(train, different)
        assert train.dtype == np.float64 and train[0] >= 0 and train[-1] < 10.05 and np.diff(train).min() >= 0.002
    assert {len(column) for column in activity.cells.values()} == {9}
    assert len(activity.field) / activity.field_rate_hz == approx(10.05, abs=0.003)
    assert (activity.field.mean(), activity.field.std()) == approx((0, 1), abs=1e-4)
    stored = io.BytesIO()
    np.savez(stored, **activity.cells, **activity.stimulus)
    with np.load(io.BytesIO(stored.getvalue()), allow_pickle=False) as loaded:
        assert all(np.array_equal(loaded[key], value) for key, value in (again.cells | again.stimulus).items())


@pytest.mark.parametrize("model", QUICK)
@pytest.mark.parametrize(("n_cells", "seconds"), [(0, 1), (1, 0.001), (300, 0.5)])
def test_extreme_sizes(model, n_cells, seconds):
    activity = QUICK[model](n_cells, seconds)
    assert len(activity.trains_s) == len(activity.cells["kind"]) == n_cells
    assert np.isfinite(activity.field).all()


@pytest.mark.parametrize("model", [cortex, eci, retina])
@pytest.mark.parametrize("value", ["many", -1, float("nan"), [1]])
def test_every_bad_argument_is_named(model, value):
    for key in inspect.signature(model.spike_trains).parameters:
        with pytest.raises(SpikekitError, match=f"^{key} is "):
            model.spike_trains(**{"n_cells": 2, "seconds": 1, key: value})


@given(st.lists(st.floats(-0.005, 0.035), max_size=40))
def test_dead_time_counts_from_the_last_spike_kept(times_s):
    kept = []
    for time_s in sorted(times_s):
        if 0 <= time_s < 0.03 and (not kept or time_s - kept[-1] >= 0.002):
            kept.append(time_s)
    assert refractory_train(np.array(times_s), 0.03).tolist() == kept


@pytest.mark.slow
def test_every_figure_is_drawn(tmp_path):
    shares = []
    paths = draw_all(tmp_path / "new", lambda stage, done: shares.append(done))
    assert sorted(paths) == sorted((tmp_path / "new").glob("[!.]*"))
    assert {path.stem.split("-")[0] for path in paths} == {"cortex", "eci", "retina"}
    assert all(imread(path).std() > 0.05 for path in paths)
    assert shares == sorted(shares) and shares[-1] == 1


def test_figures_need_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SpikekitError, match="another folder"):
        draw_all(tmp_path / "file")
