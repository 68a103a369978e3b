import numpy as np
import pytest

from spikekit import SpikekitError, synth
from spikekit.synth.generator.recipe import load_recipe

TEXT = 'description = "20 µm"\nseconds = 2.5\n\n[units]\ncount = 3\n'


@pytest.mark.parametrize(
    ("recipe", "words"),
    [
        ({"secnods": 3}, "'secnods': did you mean seconds"),
        ({"units": {"cuont": 3}}, "'units.cuont': did you mean units.count"),
        ({"noise": {"seconds": 3}}, "noise.seconds is in the wrong place"),
        ({"snr": 3}, r"under \[units\]"),
        ({"units": 5}, "units is 5"),
        ({"seconds": float("nan")}, "seconds is nan"),
        ({"seconds": "60"}, "seconds is '60'.*without quotes"),
        ({"seed": True}, "seed is True"),
        ({"units": {"count": 2.5}}, "units.count is 2.5: give a whole number"),
        ({"units": {"snr": [9, 5]}}, "units.snr"),
        ({"units": {"max_separation": 3}}, "units.max_separation"),
        ({"units": {"templates": np.ones((2, 3, 40))}}, "units.templates has shape"),
        ({"units": {"templates": "absent.npy"}}, "units.templates"),
        ({"activity": {"model": "brain"}}, "activity.model"),
        ({"activity": {"options": {"level": "C"}}}, "activity.options.level"),
        ({"activity": {"model": "retina", "options": {"colour": 1}}}, "activity.options.colour"),
        ({"electrode": {"positions_um": [[0, 0], [1]]}}, "electrode.positions_um"),
        ({"electrode": {"layout": "linear", "contacts": 300, "groups": 9}}, "electrode.groups.*limit"),
        ({"seconds": 86_400, "units": {"count": 400}}, "seconds.*limit"),
        ({"format_version": 2, "new": 1}, "upgrade"),
        ({"base": "none"}, "base is 'none'"),
        ("cbdr", "one of .*cbrd"),
    ],
)
def test_a_bad_recipe_names_the_key(recipe, words):
    with pytest.raises(SpikekitError, match=words) as error:
        synth.simulate(recipe)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_windows_editors(tmp_path, encoding):
    path = tmp_path / "рецепт.toml"
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    recipe = load_recipe(path)
    assert (recipe.description, recipe.seconds, recipe.units.count) == ("20 µm", 2.5, 3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace("2.5", "2,5"), "seconds = 2,5.*with a point"),
        (TEXT.replace('"', "”"), "description.*straight quotes"),
        (TEXT + 'templates = "C:\\Users\\a.npy"', "templates.*single quotes"),
        (TEXT.replace("= 3", "=\xa03"), "count.*no-break space"),
        ("", "no keys"),
        ("#" * (2**20 + 1), "limit"),
    ],
    ids=["comma", "quotes", "path", "space", "empty", "huge"],
)
def test_bad_toml_names_the_line(tmp_path, text, words):
    (tmp_path / "r.toml").write_text(text, encoding="utf-8")
    with pytest.raises(SpikekitError, match=words):
        load_recipe(tmp_path / "r.toml")


def test_base_is_changed_key_by_key():
    recipe = load_recipe({"base": "eci", "units": {"count": 3}}, seed=4)
    assert (recipe.activity.model, recipe.units.count, recipe.units.shrink, recipe.seed) == ("eci", 3, 0.3, 4)


def test_a_bases_options_stay_only_with_its_model():
    slow, other = ({"base": "eci", "activity": keys} for keys in ({"options": {"speed_cm_s": 10}}, {"model": "retina"}))
    assert load_recipe(slow).activity.options == {"track_cm": 200, "speed_cm_s": 10}
    assert load_recipe(other).activity.options == {}


PLAIN = ["demo", "cbrd", "eci", "retina", "patent-pair", "wire", "drive", "dense", "bursts", "drift", "messy", "calm"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(synth.recipes().keys() - {*PLAIN, "pixels", "pixels-drift"}))
def test_shipped_recipes_with_troubles_and_probes_can_be_made(name):
    recording, truth = synth.simulate({"base": name, "noise": {"background_cells": 10}}, seconds=10)
    assert np.isfinite(recording.read(0, 3000)).all()
    assert len(truth.unit_ids) == load_recipe(name).units.count * len(truth.groups)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 9), marks=pytest.mark.slow)], ids=["one", "many"])
@pytest.mark.parametrize("name", PLAIN)
def test_shipped_recipes_keep_their_rule(name, seeds):
    keys = load_recipe(name).units
    for seed in seeds:
        changes = {"activity": {"model": "poisson", "options": {}}, "electrode": {"groups": 1}}
        known = synth.simulate({"base": name} | changes, seconds=1, seed=seed)[1].properties
        assert known["snr"] == pytest.approx(np.geomspace(*keys.snr, keys.count), rel=0.01)
        assert keys.separation * 0.99 <= known["separation"].min() <= keys.max_separation * 1.01
