"""`score` against a lab's own cut. Each file is written here from its format's description."""

import struct
from dataclasses import replace

import handmade
import numpy as np
import pytest

import spikekit
from spikekit import SpikekitError, curation, export
from spikekit.core.clock import Segment

RATE_HZ = handmade.RATE_HZ


@pytest.fixture(scope="module")
def result():
    second = handmade.tetrode(1, 20, name="2", first_unit=3, first_channel=4)
    return handmade.sorting(handmade.tetrode(0, 20, name="1"), second, seconds=20, precut=True)


@pytest.fixture(scope="module")
def cut(result):
    """The lab cut two cells of the second tetrode: all of unit 3, and every other spike of unit 4."""
    spikes = result.groups[1].spikes
    labels = (spikes.clusters == 3).astype(int)
    labels[np.flatnonzero(spikes.clusters == 4)[::2]] = 2
    return spikes.times, labels


def tint(folder, samples, labels):
    (path := folder / "rat_2.cut").write_text(f"Exact_cut_for: rat spikes: {len(labels)}\n{' '.join(map(str, labels))}")
    return path


def clu(folder, samples, labels):
    np.savetxt(folder / "rat.clu.9", [4, *(labels + 1)], "%d")
    return folder / "rat.clu.9"


def clu_and_res(folder, samples, labels):
    np.savetxt(folder / "rat.res.9", samples[labels > 0], "%d")
    return clu(folder, samples, labels[labels > 0])


def t_files(folder, samples, labels, dtype=">u4"):
    for unit in (1, 2):
        ticks = np.rint(samples[labels == unit] / 3 - 8).astype(dtype)  # stamped 0.8 ms before the extremum
        (folder / f"TT5_{unit:02}.t").write_bytes(b"%%BEGINHEADER\n% T-file\n%%ENDHEADER\n" + ticks.tobytes())
    return folder


def wide_t_files(folder, samples, labels):
    return t_files(folder, samples, labels, ">u8")


def ntt(folder, samples, labels):
    records = (struct.pack("<QII288x", round(t / 0.03), 0, n) for t, n in zip(samples, labels, strict=True))
    (folder / "TT5.ntt").write_bytes(b"######## Neuralynx".ljust(16384, b"\0") + b"".join(records))
    return folder / "TT5.ntt"


def nev(folder, samples, labels):
    units = np.where((labels == 0) & (samples % 2 == 0), 255, labels)
    packets = (struct.pack("<IHB97x", t, 17, n) for t, n in zip(samples, units, strict=True))
    header = struct.pack("<8s2BH3I", b"NEURALEV", 2, 3, 1, 336, 104, 30000).ljust(336, b"\0")
    (folder / "a.nev").write_bytes(header + b"".join(packets))
    return folder / "a.nev"


def phy(folder, samples, labels):
    np.save(folder / "spike_times.npy", samples)
    np.save(folder / "spike_clusters.npy", labels)
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tnoise\n1\tgood\n2\tmua\n")
    return folder


@pytest.mark.parametrize("write", [tint, clu, clu_and_res, t_files, wide_t_files, ntt, nev, phy])
def test_a_partial_cut_finds_its_tetrode_and_counts_only_what_was_cut(write, result, cut, tmp_path):
    score = spikekit.score(result, write(tmp_path, *cut))
    whole, half = score.units
    assert (whole.found, half.found) == (3, 4)
    assert (whole.spikes.hits, half.spikes.hits) == tuple(np.bincount(cut[1])[1:])
    assert min(whole.accuracy, half.accuracy, whole.overlap) > 0.95 and half.overlap == pytest.approx(0.5, abs=0.01)
    assert score.false_units is None and score.to_dict()["comparison"]
    assert str(score).startswith("This is a comparison") and "partial" in str(score) and "true" not in str(score)


def test_cut_units_that_the_sorter_joined_both_name_its_unit(result, cut, tmp_path):
    score = spikekit.score(curation.merge(result, [3, 4]), tint(tmp_path, *cut))
    counts = np.bincount(cut[1])[1:]
    assert [unit.found for unit in score.units] == [3, 3] and score.merged_units == (3,)
    np.testing.assert_allclose(score.accuracies, counts / counts.sum())


@pytest.mark.parametrize(("joined", "step"), [([3, 4, 5], 1), ([3, 4], 2)])
def test_a_lump_does_not_agree_with_the_one_cell_that_was_cut_from_it(joined, step, result, tmp_path):
    spikes = result.groups[1].spikes
    labels = np.zeros(len(spikes.times), int)
    labels[np.flatnonzero(spikes.clusters == 4)[::step][: None if step == 1 else 60]] = 1
    score = spikekit.score(curation.merge(result, joined), tint(tmp_path, spikes.times, labels))
    assert score.mean_accuracy == pytest.approx(labels.sum() / np.isin(spikes.clusters, joined).sum(), abs=0.02)
    assert score.to_dict()["units"][0]["accuracy"] == score.mean_accuracy and "Too large" in str(score)


def test_a_cut_of_one_trial_finds_its_file(result, cut, tmp_path):
    halves = tuple(Segment(int(10 * RATE_HZ), 0.0, RATE_HZ, file) for file in (0, 1))
    late = cut[0] > 10.01 * RATE_HZ
    score = spikekit.score(replace(result, segments=halves), ntt(tmp_path, cut[0][late] - 300_000, cut[1][late]))
    assert "group 2 in file 1" in str(score) and score.units[0].overlap > 0.95


@pytest.mark.parametrize("to", ["cut", "mclust", "klusters", "phy"])
def test_an_export_agrees_with_its_result_on_either_side(to, result, tmp_path):
    folder = export.write(result, tmp_path / to, to)
    for score in (spikekit.score(result, folder), spikekit.score(folder, result)):
        assert len(score.units) == 6 and score.accuracies.min() > 0.98


def test_cuts_that_cannot_be_used_say_why(result, cut, tmp_path):
    samples, labels = cut
    with pytest.raises(SpikekitError, match="a cut of the recording that was sorted"):
        spikekit.score(result, ntt(tmp_path, samples + 12_345, labels))
    with pytest.raises(SpikekitError, match="put its tetrode file"):
        spikekit.score(result, clu(tmp_path, samples, labels[1:]))
    with pytest.raises(SpikekitError, match="No spike in TT5"):
        spikekit.score(result, ntt(tmp_path, samples, 0 * labels))
    (path := tint(tmp_path, *cut)).write_bytes(path.read_bytes()[:-20])
    with pytest.raises(SpikekitError, match="labels for"):
        spikekit.score(result, path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recording", "lab", "options", "n_units"),
    [
        ("axona-barry/83812141.set", "axona-barry", {}, 13),
        ("axona-cinpla/DVH_2013103103.set", "axona-cinpla/DVH_2013103103.set", {}, 12),
        ("axona-no-tetrode-1/DVH_2012101527.set", "axona-no-tetrode-1", {}, 5),
        ("ntt-mclust/sampleneuralynxtt.ntt", "ntt-mclust/sampleneuralynxtt.clu.1", {"rate_hz": 32000}, 8),
        ("ntt-mclust/sampleneuralynxtt.ntt", "ntt-mclust/sampleneuralynxtt.clusters", {"rate_hz": 32000}, 3),
        ("ntt-neuropil/TT3_1m.ntt", "ntt-neuropil/TT3_1m.ntt", {}, 8),
        ("plexon/Sample_JAGA_acquisition.plx", "plexon/Sample_JAGA_acquisition.plx", {"snippets": True}, 3),
        ("blackrock/example_1.nev", "blackrock/example_1.nev", {"channels": ["ch3", "ch5"]}, 5),
    ],
)
def test_the_public_cuts_lie_on_the_spikes_that_were_sorted(data, recording, lab, options, n_units):
    score = spikekit.score(spikekit.sort(data / recording, **options), data / lab)
    assert len(score.units) == n_units and score.detection_recall > 0.9
