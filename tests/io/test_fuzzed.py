"""What `tests/fuzzing.py` found, and a short run of it."""

import fuzzing
import handmade
import pytest
import vendor_files as vendor

import spikekit
from spikekit import SpikekitError


@pytest.mark.slow
@pytest.mark.parametrize("kind", fuzzing.KINDS)
def test_a_damaged_input_gives_a_result_or_a_message(tmp_path, kind):
    folders = fuzzing.make(kind, tmp_path / kind)
    # A fault in HDF5's own parser would end the whole run.
    folders = [folder for folder in folders if folder.name not in ("nwb0", "version7.3.mat")]
    for folder in folders:
        fuzzing.use(kind, folder)
    assert {seed: error for seed in range(100) if (error := fuzzing.outcome(kind, folders, seed))} == {}


def score(path, text):
    path.write_text(text, encoding="utf-8")
    return spikekit.score(([0.1], [0]), path, time_unit="s", rate_hz=30000)


def test_a_time_beyond_64_bits(tmp_path):
    with pytest.raises(SpikekitError, match="beyond any recording"):
        score(tmp_path / "a.csv", "time_s,unit\n0.1,1\n1e300,1\n")


def test_a_name_of_thousands_of_digits(tmp_path):
    assert len(score(tmp_path / "a.csv", f"channel,unit,time_s\n1,1,0.1\n2,1,0.2\n1,{'9' * 5000},0.3\n").units) == 3


def test_an_array_whose_header_is_not_closed(tmp_path):
    path = handmade.sorting(handmade.tetrode(seconds=2), seconds=2).save(tmp_path / "result") / "spike_times.npy"
    path.write_bytes(path.read_bytes().replace(b"}", b" ", 1))
    with pytest.raises(SpikekitError, match="damaged"):
        spikekit.load(path.parent)


def test_a_file_that_neo_opens_and_cannot_read(tmp_path):
    vendor.write_smr(path := tmp_path / "a.smr", [("w", 1, 1, 1, 100, vendor.counts(100).tobytes())])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(SpikekitError, match="truncated or damaged"):
        spikekit.read(path).read()


def test_a_time_stamp_that_is_no_number(tmp_path):
    vendor.write_tdt(tmp_path, [(0x8101, b"RSn1", 1, i, vendor.counts(64)) for i in (0, float("nan"), 2)])
    with pytest.raises(SpikekitError, match="time stamp"):
        spikekit.read(tmp_path)
