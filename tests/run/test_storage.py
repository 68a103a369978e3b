import csv
import errno
import json
import pickle
import shutil
from dataclasses import fields, is_dataclass, replace
from itertools import count
from pathlib import Path

import handmade
import numpy as np
import pytest
from scenes import folder_bytes

import spikekit
from spikekit.core.clock import Segment
from spikekit.core.recording import Source

STORED = Path(__file__).parent / "stored"
SEGMENTS = (Segment(200_000, 1e9, 30_000.5), Segment(100_000, 0.0, 30_000.0, file=1))


@pytest.fixture(scope="module")
def sorting():
    first = handmade.tetrode(seconds=10.0, pairs=(handmade.pair((0, 1)), handmade.pair((2, 2))), threshold_norm=4.5)
    first = replace(first, name="=1+1", left_out={"<b>": "flat"}, skipped=np.array([[5, 9]]), notes=("Жук",))
    second = handmade.tetrode(1, 10.0, name="t2", first_unit=3, first_channel=4, pairs=(handmade.pair((3, 4)),))
    groups = first, handmade.empty_group(error="it broke"), replace(second, channel_names=("-a", "@b", "+c", "d"))
    source = Source("raw", ("somewhere/a.raw",), {"rate_hz": 3e4}, ("A note.",))
    made = handmade.sorting(*groups, segments=SEGMENTS, source=source, options={"start_s": 1.0}, calibrated=False)
    return replace(made, units=(replace(made.units[0], isolation_distance=np.inf, l_ratio=np.nan), *made.units[1:]))


@pytest.fixture
def saved(sorting, tmp_path):
    return sorting.save(tmp_path / "result")


def assert_same(a, b):
    assert type(a) is type(b) or isinstance(a, float)
    if is_dataclass(a):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert getattr(a, "dtype", None) == getattr(b, "dtype", None) or isinstance(a, float)
        np.testing.assert_equal(a, b)


def test_everything_comes_back_and_saves_to_the_same_bytes(sorting, saved, tmp_path):
    loaded = spikekit.load(saved)
    assert_same(loaded, sorting)
    assert folder_bytes(loaded.save(tmp_path / "again")) == folder_bytes(saved)
    assert repr(loaded).startswith("<Sorting: 6 units (")


def test_the_files_are_plain(sorting, saved):
    times, clusters = np.load(saved / "spike_times.npy"), np.load(saved / "spike_clusters.npy")
    assert times.dtype == np.int64
    assert np.all(np.diff(times) >= 0)
    own = sorting.groups[2].spikes
    assert times[clusters == 4].tolist() == own.times[own.clusters == 4].tolist()

    index = json.loads((saved / "sorting.json").read_bytes(), parse_constant=pytest.fail)
    assert (index["format_version"], index["spikekit_version"]) == (3, spikekit.__version__)
    assert [(p["group"], p["channel"], p["scale_ms"], p["delta"]) for p in index["pairs"]][-1] == (2, 0, 0.2, 1.8)

    rows = list(csv.DictReader((saved / "units.csv").read_text(encoding="utf-8").splitlines()))
    assert list(rows[0])[:5] == ["unit", "group", "n_spikes", "label", "predicted_accuracy"]
    assert [int(row["n_spikes"]) for row in rows] == np.bincount(clusters).tolist()
    assert (rows[0]["group"], rows[0]["l_ratio"], rows[3]["channel"], rows[4]["channel"]) == ("'=1+1", "", "'-a", "'@b")


def test_a_stored_version_1_result_still_loads():
    sorting = spikekit.load(STORED / "version-1")
    truth = np.loadtxt(STORED / "version-1-truth.csv", delimiter=",", skiprows=1, dtype=int)
    assert spikekit.score(sorting, tuple(truth.T), time_unit="samples").mean_accuracy > 0.95
    assert [unit.label for unit in sorting.units] == ["single", "single"]
    assert sorting.template(0).min() == pytest.approx(-140, rel=0.2)
    assert sorting.pairs[0].surface.ndim == 3


def test_a_stored_version_2_result_still_loads():
    """It was made with a step of 10 µm and a gain of 1.5 between two days."""
    sorting = spikekit.load(STORED / "version-2")
    truth = np.loadtxt(STORED / "version-2-truth.csv", delimiter=",", skiprows=1, dtype=int)
    assert spikekit.score(sorting, tuple(truth.T), time_unit="samples").mean_accuracy > 0.95
    spikes = sorting.groups[0].spikes
    assert np.ptp(spikes.movement.state) == pytest.approx(10, abs=1)
    assert spikes.gains == pytest.approx((1, 1.5), abs=0.05)
    assert sorting.template(0).shape[0] == 36
    assert len(sorting.edits) == 1
    assert "two shapes" in spikekit.curation.merge(sorting, [3, 7]).units[3].reason


def test_a_stored_version_3_result_still_loads():
    sorting = spikekit.load(STORED / "version-3")
    truth = np.loadtxt(STORED / "version-3-truth.csv", delimiter=",", skiprows=1, dtype=int)
    assert spikekit.score(sorting, tuple(truth.T), time_unit="samples").mean_accuracy > 0.95
    assert (len(sorting.edits), sorting.groups[0].spikes.model.version) == (2, 1)


def within(new, old):
    """What `new` has under the keys that `old` has, at every depth."""
    if isinstance(old, dict):
        return {key: within(new[key], value) for key, value in old.items()}
    return [within(a, b) for a, b in zip(new, old, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("version", ["version-1", "version-2", "version-3"])
def test_a_stored_result_that_is_saved_again_keeps_all_that_it_held(version, tmp_path):
    """A field that is dropped or renamed shows here, and needs a migration."""
    stored, again = STORED / version, spikekit.load(STORED / version).save(tmp_path)
    old, new = (json.loads((path / "sorting.json").read_bytes()) for path in (stored, again))
    del old["spikekit_version"], old["format_version"]
    assert within(new, old) == old
    assert folder_bytes(again).keys() >= folder_bytes(stored).keys()
    for name in ("spike_times.npy", "spike_clusters.npy", "spike_groups.npy"):
        assert_same(np.load(again / name), np.load(stored / name))
    with np.load(stored / "details.npz") as old, np.load(again / "details.npz") as new:
        np.testing.assert_equal({name: new[name] for name in old}, dict(old))
    old, new = (list(csv.DictReader((p / "units.csv").read_text("utf-8").splitlines())) for p in (stored, again))
    assert within(new, old) == old


def test_a_newer_version_is_refused(saved):
    (saved / "sorting.json").write_text('{"format": "spikekit-sorting", "format_version": 4}', encoding="utf-8")
    with pytest.raises(spikekit.SpikekitError, match=r"version 4.*upgrade"):
        spikekit.load(saved)


@pytest.mark.parametrize("name", ["sorting.json", "spike_times.npy", "spike_clusters.npy", "details.npz"])
@pytest.mark.parametrize("harm", ["removed", "emptied", "cut", "pickled"])
def test_a_damaged_file_is_named(saved, name, harm):
    path = saved / name
    path.write_bytes({"cut": path.read_bytes()[:-60], "pickled": pickle.dumps([1])}.get(harm, b""))
    if harm == "removed":
        path.unlink()
    with pytest.raises(spikekit.SpikekitError, match=name) as caught:
        spikekit.load(saved)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("key", ["groups", "units", "source", "segments", "parameters", "pairs"])
def test_a_mangled_index_is_refused(saved, key):
    index = json.loads((saved / "sorting.json").read_bytes())
    (saved / "sorting.json").write_text(json.dumps(index | {key: 5}), encoding="utf-8")
    with pytest.raises(spikekit.SpikekitError, match="damaged"):
        spikekit.load(saved)


def test_load_reads_the_spike_files_and_notices_edits(sorting, saved):
    np.save(saved / "spike_times.npy", sorting.spike_times + 1)
    assert np.all(spikekit.load(saved).spike_times == sorting.spike_times + 1)
    np.save(saved / "spike_clusters.npy", sorting.spike_clusters // 2)
    with pytest.raises(spikekit.SpikekitError, match="was changed"):
        spikekit.load(saved)


def test_overwriting_is_asked_for_and_spares_other_files(sorting, saved):
    (saved / "notes.txt").write_bytes(b"mine")
    (saved / "report.html").write_bytes(b'<meta name="generator" content="spikekit">')
    before, other = folder_bytes(saved), replace(sorting, options={})
    with pytest.raises(spikekit.SpikekitError, match="--overwrite"):
        other.save(saved)
    assert folder_bytes(saved) == before
    assert spikekit.load(other.save(saved, overwrite=True)).options == {}
    assert folder_bytes(saved).keys() == before.keys() - {"report.html"}


@pytest.mark.parametrize("name", ["spike_times.npy", "sorting.json", "report.html", "Units.csv"])
def test_another_programs_files_are_never_replaced(sorting, tmp_path, name):
    (tmp_path / name).write_bytes(b"{}")
    with pytest.raises(spikekit.SpikekitError, match="never replaced"):
        sorting.save(tmp_path, overwrite=True)
    assert folder_bytes(tmp_path) == {name: b"{}"}


def test_a_full_disk_leaves_the_earlier_result(sorting, saved, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = folder_bytes(saved)
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(spikekit.SpikekitError, match="No space left"):
        replace(sorting, options={}).save(saved, overwrite=True)
    assert folder_bytes(saved) == before


def test_a_crash_at_any_step_leaves_one_whole_result(sorting, saved, tmp_path, monkeypatch):
    """The folder is copied as it stands before each renaming."""
    new, steps, rename = spikekit.curation.drop(sorting, 1), count(), Path.replace

    def watched(path, target):
        shutil.copytree(saved, tmp_path / f"crash {next(steps)}")
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched)
        new.save(saved, overwrite=True)
    crashes = sorted(tmp_path.glob("crash *"))
    assert [len(spikekit.load(folder).units) for folder in crashes] == [6] + [5] * 7
    assert [(folder / "sorting.json").exists() for folder in crashes] == [True] + [False] * 7
    for folder in crashes:
        assert folder_bytes(new.save(folder, overwrite=True)) == folder_bytes(saved)


def test_a_result_without_times_has_no_duration_and_opens(tmp_path):
    result = handmade.sorting(replace(handmade.tetrode(seconds=5), duration_s=np.nan), segments=(), precut=True)
    assert spikekit.load(result.save(tmp_path / "out")).unit_ids == result.unit_ids


def test_files_that_each_start_at_zero_can_be_laid_end_to_end(caplog):
    segments = tuple(Segment(900_000, 0.0, 30_000.0, file) for file in (0, 1))
    result = handmade.sorting(handmade.tetrode(), segments=segments)
    samples = result.spike_times[result.spike_clusters == 1]
    np.testing.assert_allclose(result.spike_train(1, joined=True), samples / 30_000)
    assert not caplog.records
    for _ in range(2):
        np.testing.assert_allclose(result.spike_train(1), samples % 900_000 / 30_000)
    assert ["joined=True" in record.message for record in caplog.records] == [True]


def test_neo_and_spikeinterface_get_each_segment_on_its_own_clock(sorting):
    samples = sorting.spike_times[sorting.spike_clusters == 4]
    early, late = samples[samples < 200_000], samples[samples >= 200_000] - 200_000
    first, second = (segment.spiketrains[4] for segment in sorting.to_neo().segments)
    np.testing.assert_allclose(first.rescale("s").magnitude - 1e9, early / 30_000.5, atol=1e-6)
    np.testing.assert_allclose(second.rescale("ms").magnitude, late / 30)
    assert (second.annotations["unit"], second.annotations["group_name"]) == (4, "t2")
    np.testing.assert_allclose(sorting.spike_train(4, file=1), late / 30_000)

    converted = sorting.to_spikeinterface()
    assert converted.get_unit_spike_train(4, segment_index=1).tolist() == late.tolist()
    assert converted.get_property("label").tolist() == [unit.label for unit in sorting.units]
