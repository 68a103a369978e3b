"""Cells keep their ids from one result to the next. Which cell is which is known from how the spikes were made."""

import math
from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import cell, spike, train

import spikekit
from spikekit import curation
from spikekit.run.like import following

SIZES = [(20, 8, 4, 2), (3, 14, 6, 2), (2, 3, 5, 10), (9, 2, 12, 3), (6, 12, 2, 13)]
CELLS = [cell(*sizes, shape=spike(0.1 + 0.015 * k, 0.5 - 0.08 * k)) for k, sizes in enumerate(SIZES)]


def day(templates, seed, *, moved=0.0, gain=1.0, **fields):
    """Unit k is templates[k], with the size on each wire changed by about the share `moved`."""
    rng = np.random.default_rng(seed)
    templates = [one * np.exp(moved * rng.standard_normal((len(one), 1))) for one in templates]
    group = handmade.group([train(rng, 5, 30) for _ in templates], templates, seconds=30, seed=seed)
    spikes = group.spikes
    spikes = replace(spikes, waveforms_uv=gain * spikes.waveforms_uv, noise_uv=gain * spikes.noise_uv)
    return handmade.sorting(replace(group, spikes=spikes), seconds=30, **fields)


def ids(result, fresh):
    """The id that each unit of the fresh sort has in the result that follows an earlier one."""
    return [int(result.spike_clusters[fresh.spike_clusters == unit][0]) for unit in fresh.unit_ids]


@pytest.mark.parametrize(("moved", "gain"), [(0, 1), (0.15, 1), (0.15, 5), (0.1, 0.3)])
def test_lasting_cells_keep_their_ids_and_a_newcomer_gets_a_new_one(moved, gain):
    fresh = day([CELLS[k] for k in (4, 2, 0, 1)], 1, moved=moved, gain=gain)
    result = following(day(CELLS[:4], 0), fresh)
    assert ids(result, fresh) == [4, 2, 0, 1]
    assert all(result.unit(unit).match > 0.9 for unit in (0, 1, 2)) and math.isnan(result.unit(4).match)
    assert "Not found again: unit 3." in result.groups[0].notes
    assert any(f"{gain} times" in note for note in result.groups[0].notes) == (gain != 1)


def test_no_id_is_used_twice_and_an_absent_cell_comes_back(tmp_path):
    following(day(CELLS[:4], 0), day(CELLS[:3], 1)).save(tmp_path / "second")
    second = spikekit.load(tmp_path / "second")
    assert curation.split(second, 0).unit_ids == [0, 1, 2, 4]
    fresh = day([CELLS[k] for k in (4, 3, 2, 1, 0)], 2, gain=2)
    third = following(second, fresh)
    assert ids(third, fresh) == [4, 3, 2, 1, 0]
    fresh = day([*CELLS[:3], -CELLS[4]], 3)
    assert ids(following(curation.drop(third, 4), fresh), fresh) == [0, 1, 2, 5]


def test_a_like_cell_on_other_wires_is_new_where_nothing_moved():
    twin = CELLS[3] * np.array([[1.4], [1], [0.65], [1.2]])
    fresh = day([*CELLS[:3], twin], 1)
    assert ids(following(day(CELLS[:4], 0), fresh), fresh) == [0, 1, 2, 4]


def test_two_cells_that_could_be_swapped_say_so():
    a, b, c, d = (CELLS[0] * np.array([[1], [x], [y], [1]]) for x, y in ((1.3, 1), (0.7, 1), (1, 1.5), (1, 0.5)))
    result = following(day([a, b, *CELLS[1:3]], 0), day([c, d, *CELLS[1:3]], 1, moved=0.03))
    assert [row.unit for row in result.units if row.match > 0.9] == [2, 3]
    assert not any(0.8 < row.match < 0.9 for row in result.units)


def test_a_wire_and_spikes_without_times_are_followed():
    cells = [cell(size, shape=spike(width_ms, 0.3)) for size, width_ms in ((25, 0.1), (14, 0.16), (8, 0.12))]
    fresh = day(cells[::-1], 1, moved=0.08, gain=1.3, segments=(), rate_hz=None)
    assert ids(following(day(cells, 0), fresh), fresh) == [2, 1, 0]


def test_cells_are_followed_along_a_probe():
    earlier = handmade.sorting(handmade.probe(n_cells=12, seconds=10)[0], seconds=10)
    fresh = handmade.sorting(handmade.probe(n_cells=12, seconds=10, shift_um=34)[0], seconds=10)
    fresh = curation.reassign(fresh, np.where(fresh.spike_clusters > 0, 20 - fresh.spike_clusters, -1))
    result = following(earlier, fresh)
    assert ids(result, fresh)[2:] == list(range(9, 0, -1))  # the last two have all but left the probe
    (shift_um,) = (float(note.split()[7]) for note in result.groups[0].notes if "along the shank" in note)
    assert shift_um == pytest.approx(34, abs=4)
