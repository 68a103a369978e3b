"""Positions and wiring, against what probeinterface itself says of its probes."""

import json

import numpy as np
import probeinterface
import pytest

import spikekit
from spikekit.cli import run
from spikekit.io.groups import resolve_groups, with_positions
from spikekit.run.grouping import check_sortable


def two_shanks(n_channels=17):
    probe = probeinterface.generate_multi_shank(num_shank=2, num_columns=2, num_contact_per_column=4)
    probe.set_device_channel_indices(np.random.default_rng(0).permutation(n_channels)[:16])
    return probe


def silence(n_channels, **options):
    return spikekit.read(np.zeros((1000, n_channels), np.int16), 30000, **options)


@pytest.mark.parametrize("form", ["file", "object", "group", "3d", "mm"])
def test_each_channel_gets_the_place_and_shank_of_its_site(tmp_path, form):
    given = probe = two_shanks()
    if form == "file":
        probeinterface.write_probeinterface(given := tmp_path / "probe.json", probe)
    elif form == "group":
        (given := probeinterface.ProbeGroup()).add_probe(probe)
    elif form == "3d":
        (given := probe.to_3d(axes="xz")).set_device_channel_indices(probe.device_channel_indices)
        given.set_shank_ids(probe.shank_ids)
    elif form == "mm":
        given = probe.to_dict() | {"si_units": "mm", "contact_positions": probe.contact_positions / 1000}
    recording = silence(17, probe=given)
    np.testing.assert_allclose(recording.positions_um[probe.device_channel_indices], probe.contact_positions)
    groups, sentence = resolve_groups(recording)
    assert list(groups.values()) == [tuple(shank.device_channel_indices) for shank in probe.get_shanks()]
    (unwired,) = set(range(17)) - set(probe.device_channel_indices)
    assert sentence.endswith(f"wired to no site, and left out: {unwired}.")
    assert unwired not in resolve_groups(recording, "0-16")[0]["0"]


def test_a_result_reopens_its_recording_without_the_probe_file(tmp_path, capsys):
    probeinterface.write_probeinterface(path := tmp_path / "probe.json", two_shanks())
    np.zeros((1000, 17), np.int16).tofile(raw := tmp_path / "a.raw")
    assert run(["info", str(raw), "--rate", "30000", "--channels", "17", "--probe", str(path)]) == 0
    assert "2 groups of 8 channels, as probe.json says" in capsys.readouterr().out
    first = spikekit.read(raw, 30000, n_channels=17, probe=path)
    as_groups = with_positions(spikekit.read(raw, 30000, n_channels=17), str(path))
    path.unlink()
    for other in (as_groups, spikekit.read(raw, **json.loads(json.dumps(first.source.options)))):
        np.testing.assert_array_equal(other.positions_um, first.positions_um)
        assert other.groups == first.groups


def test_only_a_large_group_without_positions_is_refused():
    whole, span = {"0": tuple(range(40))}, (0, 1000)
    placed = silence(40, probe=np.c_[np.zeros(40), 20 * np.arange(40)])
    assert resolve_groups(placed)[0] == whole
    check_sortable(placed, whole, span)
    with pytest.raises(spikekit.SpikekitError, match="--probe"):
        check_sortable(silence(40), whole, span)
    with pytest.raises(spikekit.SpikekitError, match="patented method's limit of 32"):
        check_sortable(placed, whole, span, "patent")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"device_channel_indices": None}, "set_device_channel_indices"),
        ({"device_channel_indices": [-1] * 16}, "wires no site"),
        ({"device_channel_indices": list(range(2, 18))}, "channel 17"),
        ({"device_channel_indices": [0, *range(15)]}, "2 sites to channel 0"),
        ({"device_channel_indices": [0, 1]}, "write_probeinterface"),
        ({"contact_positions": np.zeros((16, 2))}, "0 µm apart"),
        ({"contact_positions": np.arange(32).reshape(16, 2) / 100}, "si_units"),
        ({"contact_positions": np.full((16, 2), np.nan)}, "no number"),
    ],
)
def test_a_probe_that_cannot_be_right(change, words):
    with pytest.raises(spikekit.SpikekitError, match=words):
        silence(17, probe=two_shanks().to_dict() | change)
