"""Exports of a probe, whose features and waveforms are stored sparsely."""

from dataclasses import replace
from xml.etree import ElementTree

import handmade
import numpy as np
import pytest

from spikekit import export


@pytest.fixture(scope="module")
def shank():
    group, templates = handmade.probe()
    return handmade.sorting(group, seconds=30), templates


def test_phy_gets_the_true_geometry_and_sparse_templates(shank, tmp_path):
    result, templates = shank
    model = pytest.importorskip("phylib.io.model").load_model(export.write(result, tmp_path / "phy") / "params.py")
    np.testing.assert_array_equal(model.channel_positions, result.groups[0].positions_um)
    assert model.sparse_templates.data.shape[2] == 16
    for unit, truth in enumerate(templates):
        found, spikes = model.get_template(unit), np.flatnonzero(model.spike_clusters == unit)
        wires = found.channel_ids[:4]
        np.testing.assert_allclose(found.template[model.n_samples_waveforms // 2, :4], truth[wires, 12], atol=3)
        stored = model.get_waveforms(np.intersect1d(spikes, model.spike_waveforms.spike_ids), wires)
        np.testing.assert_allclose(stored.mean(axis=0), found.template[:, :4], atol=1.5)
        first = model.get_features(spikes, wires)[:, :, 0].mean(axis=0)
        np.testing.assert_allclose(first, np.linalg.norm(truth[wires], axis=1), atol=4)
    model.close()


def test_shanks_with_the_same_positions_lie_side_by_side_in_phy(tmp_path):
    first = handmade.probe()[0]
    second = replace(first, name="b", spikes=replace(first.spikes, clusters=first.spikes.clusters + 8))
    positions = np.load(export.write(handmade.sorting(first, second), tmp_path / "phy") / "channel_positions.npy")
    np.testing.assert_array_equal(positions[48:] - positions[:48], np.tile([132, 0], (48, 1)))


def test_klusters_gets_a_long_shank_in_sections(shank, tmp_path):
    result, templates = shank
    folder, seen = export.write(result, tmp_path / "klusters", "klusters"), []
    for number, group in enumerate(ElementTree.parse(folder / "spikes.xml").iter("group"), 1):
        wires = [int(channel.text) for channel in group.iter("channel")]
        units = np.loadtxt(folder / f"spikes.clu.{number}", int)[1:] - 2
        times = np.loadtxt(folder / f"spikes.res.{number}", int)
        waveforms_uv = np.fromfile(folder / f"spikes.spk.{number}", "<i2").reshape(-1, 40, 16) * 20e3 / 2**16
        for unit in np.unique(units):
            seen.append(unit)
            np.testing.assert_array_equal(times[units == unit], result.spike_times[result.spike_clusters == unit])
            truth = templates[unit, wires, 12]
            np.testing.assert_allclose(waveforms_uv[units == unit, 12].mean(axis=0), truth, atol=0.1 * -truth.min())
    assert sorted(seen) == result.unit_ids


def test_nwb_gets_the_positions_and_each_unit_its_own_sites(shank, tmp_path):
    result, templates = shank
    with pytest.importorskip("pynwb").NWBHDF5IO(export.write(result, tmp_path / "a.nwb", "nwb")) as io:
        file = io.read()
        np.testing.assert_array_equal(file.electrodes["rel_y"][:], result.groups[0].positions_um[:, 1])
        wires, mean_v = file.units["electrodes"][3].index, file.units["waveform_mean"][3]
        np.testing.assert_allclose(1e6 * mean_v[len(mean_v) // 2], templates[3, wires, 12], atol=3)
