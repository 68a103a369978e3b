"""The animal and the brain regions of an NWB export."""

from dataclasses import replace

import handmade
import pytest

from spikekit import SpikekitError, export
from spikekit.core.recording import Source

pynwb = pytest.importorskip("pynwb")


@pytest.fixture(scope="module")
def result():
    second = handmade.tetrode(1, 3, name="a/b", first_unit=3, first_channel=4)
    return handmade.sorting(handmade.tetrode(0, 3, name="7"), second, seconds=3)


def described(path):
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        animal = [getattr(file.subject, name) for name in ("subject_id", "species", "sex", "age")]
        return animal, list(file.electrodes["location"][:])


def test_the_subject_and_the_regions_are_given_or_come_from_the_source(result, tmp_path, command):
    line = ["--subject", "rat7", "--species", "Rattus norvegicus", "--sex", "male", "--age", "12 weeks"]
    line += ["--brain-region", "7=CA3", "--brain-region", "CA1"]
    assert command("export", result.save(tmp_path / "result"), *line, "-o", tmp_path / "a.nwb").status == 0
    expected = ["rat7", "Rattus norvegicus", "M", "P12W"], ["CA3"] * 4 + ["CA1"] * 4
    assert described(tmp_path / "a.nwb") == expected

    of_nwb = replace(result, source=Source("nwb", (str(tmp_path / "a.nwb"),)))
    assert described(export.write(of_nwb, tmp_path / "b.nwb")) == expected
    other = export.write(of_nwb, tmp_path / "c.nwb", subject="rat8", brain_region={7: "DG"})
    assert described(other) == (["rat8", None, "U", "P0D/"], ["DG"] * 4 + ["CA1"] * 4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"subject": {"subject_id": "a", "age": 90}}, "90 days"),
        ({"subject": {"subject_id": "a", "sex": "w"}}, "M, F"),
        ({"subject": {"name": "a"}}, "subject_id"),
        ({"subject": {"sex": "F"}}, "no name"),
        ({"brain_region": {"3": "CA1"}}, "7, a/b"),
        ({"subject": "a", "to": "csv"}, "Only NWB"),
    ],
)
def test_what_an_archive_would_refuse_is_refused_here(result, options, words, tmp_path):
    with pytest.raises(SpikekitError, match=words):
        export.write(result, tmp_path / "a.nwb", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["rat7", {"subject_id": 7, "date_of_birth": "2020-02-03", "weight": "350g"}])
def test_nwbinspector_finds_nothing_critical_once_there_is_a_subject(result, subject, tmp_path):
    inspector = pytest.importorskip("nwbinspector")

    def critical(path):
        found = inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.CRITICAL)
        return [message.check_function_name for message in found]

    assert critical(export.write(result, tmp_path / "a.nwb")) == ["check_subject_exists"]
    assert critical(export.write(result, tmp_path / "b.nwb", subject=subject)) == []
