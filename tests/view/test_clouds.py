"""The coordinates and the mean waveforms that the page and the report share, against the waveforms that were made."""

from dataclasses import replace

import handmade
import numpy as np
import pytest
from matplotlib.figure import Figure

from spikekit import curation, export, plots
from spikekit.plots.clouds import Space


def two_cells(first, second, rates_hz=(10, 10)):
    rng = np.random.default_rng(0)
    return handmade.group([handmade.train(rng, rate_hz, 30) for rate_hz in rates_hz], [first, second], seconds=30.0)


def test_a_precut_spike_is_drawn_at_its_own_peak_wherever_that_lies():
    group = two_cells(handmade.cell(20, 8, 4, 2), np.roll(handmade.cell(16, 4, 12, 2), 5, axis=1))
    sizes_uv = np.random.default_rng(1).normal(np.where(group.spikes.clusters, 80, 100), 5).astype(np.float32)
    group = replace(group, spikes=replace(group.spikes, amplitudes_uv=sizes_uv))
    ax = plots.peaks(handmade.sorting(group, seconds=30.0, precut=True), 0, Figure().subplots(), wires=(0, 2))
    early, late = sorted((line.get_xydata() for line in ax.lines), key=lambda points: points[:, 1].mean())
    np.testing.assert_allclose([early.mean(axis=0), late.mean(axis=0)], [[100, 20], [80, 60]], atol=2)
    np.testing.assert_allclose(late[:, 0], sizes_uv[group.spikes.clusters == 1], rtol=0.01)


def test_energy_and_the_first_component_of_each_wire_are_the_cells():
    cells = handmade.cell(20, 8, 4, 16), handmade.cell(6, 24, 14, 4)
    spikes = two_cells(*cells).spikes
    rows = [np.flatnonzero(spikes.clusters == unit) for unit in range(2)]
    space = Space(spikes, rows, precut=False)
    for own, cell in zip(rows, cells, strict=True):
        np.testing.assert_allclose(space.energies_uv(own).mean(axis=0), np.sqrt(np.mean(cell**2, axis=1)), atol=0.6)
        np.testing.assert_allclose(space.wire_components_uv(own).mean(axis=0), np.linalg.norm(cell, axis=1), atol=4)


def test_the_mean_waveform_of_a_merged_unit_weighs_its_parts_by_their_spikes(tmp_path):
    true = handmade.sorting(two_cells(handmade.cell(30, 8), handmade.cell(16, 8), rates_hz=(3, 30)), seconds=30.0)
    expected_uv = np.average([150, 80], weights=[row.n_spikes for row in true.units])
    merged = curation.merge(true, [0, 1])
    assert -merged.groups[0].spikes.waveforms_of(0).mean(axis=0).min() > expected_uv + 20
    assert -merged.template(0).min() == pytest.approx(expected_uv, abs=1.5)
    assert -np.load(export.write(merged, tmp_path) / "templates.npy").min() == pytest.approx(expected_uv, abs=1.5)
    drawn = plots.waveforms(merged, 0, Figure().subplots()).collections[-1].get_segments()
    assert -drawn[0][:, 1].min() == pytest.approx(expected_uv, abs=1.5)
