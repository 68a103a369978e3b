"""Recipes and synthetic recordings of every released format stay readable."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spikekit
from spikekit import SpikekitError, synth

STORED = Path(__file__).parent / "stored"


def test_a_version_1_folder_opens_and_its_spikes_are_where_its_truth_says():
    recording, truth = spikekit.read(STORED / "version-1"), synth.load_truth(STORED / "version-1")
    assert (recording.rate_hz, recording.n_samples, truth.rate_hz) == (8000, 2000, 8000)
    assert recording.groups == truth.groups == {"0": (0, 1), "1": (2, 3)}
    assert truth.spike_train(0) * 8000 == pytest.approx([1186, 1229, 1267])
    assert truth.properties["snr"] == pytest.approx([10, 20, 10, 20], rel=0.01)
    assert truth.stimulus["speed_cm_s"] == 40
    troughs_uv = recording.read()[truth.samples[truth.units == 3]].min(axis=1)
    assert troughs_uv.mean() == pytest.approx(truth.properties["waveform_uv"][3].min(), rel=0.25)
    assert spikekit.score(truth, STORED / "version-1").mean_accuracy == 1


def test_a_version_1_recipe_keeps_its_keys_and_may_replace_its_old_folder(tmp_path):
    folder = Path(shutil.copytree(STORED / "version-1", tmp_path / "old"))
    old = json.loads((folder / "meta.json").read_bytes())["recipe"]
    synth.generate(STORED / "version-1.toml", folder, seed=4, overwrite=True)
    new = json.loads((folder / "meta.json").read_bytes())["recipe"]
    assert (old["seed"], new["seed"]) == (3, 4)
    for table in ("activity", "electrode", "units", "noise"):
        assert old[table].items() <= new[table].items()
    assert np.unique(synth.load_truth(folder).properties["group"]).tolist() == [0, 1]


@pytest.mark.parametrize("opener", [spikekit.read, synth.load_truth])
def test_a_newer_folder_is_refused(opener, tmp_path):
    folder = Path(shutil.copytree(STORED / "version-1", tmp_path / "new"))
    meta = json.loads((folder / "meta.json").read_bytes()) | {"format_version": 99}
    (folder / "meta.json").write_text(json.dumps(meta), encoding="utf-8")
    with pytest.raises(SpikekitError, match=r"99.*(upgrade|update)"):
        opener(folder)
