"""An id means one cell along a chain of results, and a group goes by its name."""

import json
from dataclasses import replace

import handmade
import numpy as np
import pytest
from handmade import cell, spike, train

import spikekit
from spikekit import curation, export
from spikekit.core.lineage import Lineage
from spikekit.core.overwriting import spikes_checksum
from spikekit.curation.history import Edit, History
from spikekit.run.like import following

SIZES = [(20, 8, 4, 2), (3, 14, 6, 2), (2, 3, 5, 10), (9, 2, 12, 3), (6, 12, 2, 13)]
CELLS = [cell(*sizes, shape=spike(0.1 + 0.015 * k, 0.5 - 0.08 * k)) for k, sizes in enumerate(SIZES)]


def day(cells, seed, gain=1.0, **fields):
    """Unit k is the kth of these cells."""
    rng = np.random.default_rng(seed)
    group = handmade.group([train(rng, 8, 15) for _ in cells], [CELLS[k] for k in cells], seconds=15, seed=seed)
    spikes = replace(group.spikes, waveforms_uv=gain * group.spikes.waveforms_uv, noise_uv=gain * group.spikes.noise_uv)
    return handmade.sorting(replace(group, spikes=spikes), seconds=15, **fields)


def ids_after(earlier, fresh):
    result = following(earlier, fresh)
    return [int(result.spike_clusters[fresh.spike_clusters == unit][0]) for unit in fresh.unit_ids]


@pytest.fixture(scope="module")
def first():
    return day([0, 1, 2, 3], 0)


def test_a_split_in_phy_takes_no_id_of_an_absent_cell(first, tmp_path):
    second = following(first, day([0, 1, 2], 1))
    folder = export.write(second, tmp_path)
    clusters = np.load(folder / "spike_clusters.npy")
    rows = np.flatnonzero(clusters == 0)
    clusters[rows[10:]], clusters[rows[:10]] = 3, 4  # Phy counts on from the highest id that it sees
    np.save(folder / "spike_clusters.npy", clusters)
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n4\tnoise\n")
    curated = export.read_phy(folder, second)
    assert {row.unit: row.label for row in curated.units if row.unit > 2} == {4: "noise", 5: "single"}
    assert "Phy's cluster 3 is unit 5" in " ".join(curated.edits)
    assert ids_after(curated, day([0, 1, 2, 3], 2)) == [5, 1, 2, 3]


@pytest.mark.parametrize("lineage", ["kept", "of the first releases"])
@pytest.mark.parametrize("edit", [lambda s: curation.drop(s, [2, 3]), lambda s: curation.merge(s, [1, 2, 3])])
def test_the_id_of_a_unit_that_was_removed_is_never_given_again(first, edit, lineage, tmp_path):
    curated = edit(first) if lineage == "kept" else replace(edit(first), lineage=Lineage())
    curated = spikekit.load(curated.save(tmp_path))
    assert curation.split(curated, 0).unit_ids == [0, 1, 4]
    assert ids_after(curated, day([0, 4], 1)) == [0, 4]


def test_an_id_that_the_user_gives_to_a_unit_is_no_longer_an_absent_cells(first):
    second = following(first, day([0, 1, 2], 1))
    curated = curation.reassign(second, np.where(second.spike_clusters == 0, 3, second.spike_clusters))
    assert ids_after(curated, day([0, 1, 2, 3], 2)) == [3, 1, 2, 4]


def test_edits_of_version_1_keep_the_ids_that_they_gave(first, tmp_path):
    steps = [{"action": "drop", "units": [3]}, {"action": "split", "units": [0]}]
    steps += [{"action": "label", "units": [3], "label": "noise"}]
    head = {"format": "spikekit-edits", "format_version": 1, "result": spikes_checksum(first)}
    (path := tmp_path / "edits.json").write_text(json.dumps(head | {"edits": steps}))
    history = History(first, path)
    assert history.sorting.unit(3).label == "noise" and history.sorting.edits[1].endswith("into unit 3.")
    history.do(Edit("split", (1,)))
    again = History(first, path).sorting
    assert again.unit_ids == [0, 1, 2, 3, 4] and again.edits == history.sorting.edits


def test_counts_are_not_compared_with_microvolts(first):
    second = following(first, day([2, 1, 0], 1, gain=5.1, calibrated=False))
    notes = " ".join(second.groups[0].notes)
    assert "times as large" not in notes and "Only one of the two results is in microvolts" in notes
    assert sorted(second.unit_ids) == [0, 1, 2]
    assert ids_after(second, day([3, 2, 1, 0], 2)) == [3, 2, 1, 0]


def test_labels_are_read_in_any_case_and_in_phys_words(first, tmp_path, command):
    line = ["--label", "0=MUA", "--label", "1=noise", "--label", "2=good", "--drop", "Noise,3", "--no-report"]
    assert command("curate", first.save(tmp_path / "a"), *line, "-o", tmp_path / "b").status == 0
    assert {row.unit: row.label for row in spikekit.load(tmp_path / "b").units} == {0: "multi", 2: "single"}


def test_exports_call_a_group_by_its_name(tmp_path, caplog):
    import pynwb
    from spikeinterface.extractors import read_phy

    groups = [handmade.tetrode(k, 3, name=name, first_unit=3 * k, first_channel=4 * k) for k, name in enumerate("58")]
    result = handmade.sorting(*groups, seconds=3)
    with pynwb.NWBHDF5IO(export.write(result, tmp_path / "a.nwb")) as io:
        assert [group.name for group in io.read().units["electrode_group"][:]] == list("555888")
    assert read_phy(export.write(result, tmp_path / "phy")).get_property("group").tolist() == [5, 5, 5, 8, 8, 8]
    assert np.load(tmp_path / "phy" / "channel_shanks.npy").tolist() == [5] * 4 + [8] * 4
    export.write(result, tmp_path / "klusters", "klusters")
    assert "its 1 to 2 are the groups 5, 8" in caplog.text
