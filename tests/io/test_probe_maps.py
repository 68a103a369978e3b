"""Other sorters' probe files, and probes that are not flat."""

import json

import h5py
import numpy as np
import probeinterface
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.distance import pdist

import spikekit
from spikekit.io.checks import doubts
from spikekit.io.groups import resolve_groups, with_positions

# Six sites on two shanks. The fourth is not connected, and channel 6 is no site's.
CHANNELS, SHANKS, CONNECTED = np.array([4, 0, 2, 5, 1, 3]), np.repeat([1, 2], 3), np.arange(6) != 3
X_UM, Y_UM = np.array([0, 16, 0, 200, 216, 200.0]), np.tile([0, 20, 40.0], 2)


def silence(n_channels=7, **options):
    return spikekit.read(np.zeros((99, n_channels), np.int16), 30000, **options)


def write_map(path):
    fields = {"chanMap": CHANNELS + 1.0, "connected": CONNECTED, "xcoords": X_UM, "ycoords": Y_UM, "kcoords": SHANKS}
    if path.name == "chanMap.mat":
        savemat(path, fields | {"chanMap0ind": CHANNELS, "fs": 30000.0, "name": "probe"}, do_compression=True)
    elif path.name == "version7.3.mat":
        with h5py.File(path, "w") as file:
            for key, values in fields.items():
                file[key] = values.astype(np.uint8 if key == "connected" else float)[None]
            file["connected"].attrs["MATLAB_class"] = np.bytes_("logical")
    elif path.suffix == ".json":
        own = {"chanMap": CHANNELS, "xc": X_UM, "yc": Y_UM, "kcoords": SHANKS * 1.0}
        path.write_text(
            json.dumps({k: v[CONNECTED].tolist() for k, v in own.items()} | {"n_chan": 7}), encoding="utf-8"
        )
    elif path.suffix == ".csv":
        rows = zip(SHANKS, Y_UM / 1000, X_UM, CHANNELS, CONNECTED, strict=True)
        path.write_text("shank,y (mm),x,channel,connected\n" + "\n".join(",".join(map(str, r)) for r in rows), "utf-8")
    elif path.name == "written.prb":
        group = probeinterface.ProbeGroup()
        for own in (CONNECTED & (shank == SHANKS) for shank in (1, 2)):
            (probe := probeinterface.Probe()).set_contacts(np.c_[X_UM, Y_UM][own])
            probe.set_device_channel_indices(CHANNELS[own])
            group.add_probe(probe)
        probeinterface.write_prb(path, group)
    else:
        path.write_text(
            "import numpy as np\ntotal_nb_channels = 7  # with the sync\n"
            "order = [4, 0, 2] + list(range(5, 0, -4)) + [3]\n"
            "channel_groups = {s + 1: {\n    'channels': [c for c in order[3 * s : 3 * s + 3] if c != 5],\n"
            "    'graph': [],\n"
            "    'geometry': {order[3 * s + i]: (200 * s + i % 2 * 16, 20. * i) for i in np.arange(3)},\n"
            "} for s in range(2)}\n",
            encoding="utf-8",
        )
    return path


@pytest.mark.parametrize("name", ["chanMap.mat", "version7.3.mat", "probe.json", "sites.csv", "written.prb", "a.prb"])
def test_each_connected_site_has_its_channel_place_and_shank(tmp_path, name):
    path, expected_um = write_map(tmp_path / name), np.full((7, 2), np.nan)
    expected_um[CHANNELS[CONNECTED]] = np.c_[X_UM, Y_UM][CONNECTED]
    for recording in [silence(probe=path), *([] if path.suffix == ".csv" else [with_positions(silence(), path)])]:
        assert_allclose(recording.positions_um, expected_um)
        assert list(recording.groups.values()) == [(4, 0, 2), (1, 3)]


@pytest.mark.parametrize("text", ["0,0\n16,20\n0,40\n", "0.0 0.0\n16.0 20.0\n0.0 40.0\n", "0,0,7\n16,20,7\n0,40,7\n"])
def test_a_geom_file_has_a_row_for_each_channel(tmp_path, text):
    (tmp_path / "geom.csv").write_text(text, encoding="utf-8")
    assert silence(3, probe=tmp_path / "geom.csv").positions_um.tolist() == [[0, 0], [16, 20], [0, 40]]


def test_a_prb_without_geometry_gives_groups(tmp_path):
    (path := tmp_path / "a.prb").write_text("channel_groups = {5: dict(channels=range(4))}", encoding="utf-8")
    assert resolve_groups(with_positions(silence(), path), path)[0] == {"5": (0, 1, 2, 3)}
    with pytest.raises(spikekit.SpikekitError, match="--groups"):
        silence(probe=path)


@pytest.mark.parametrize(
    "line",
    [
        "open('made', 'w')",
        "x = open('made', 'w')",
        "x = ().__class__",
        "def f(): pass",
        "x = list(range(1000000000))",
        "x = [0] * 1000000000",
        "x = [[i for i in range(9999)] for j in range(9999)]",
        "x = np.arange(4) * 2",
        "x = {0: [1, 2",
    ],
)
def test_a_prb_is_never_run_and_stays_small(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "a.prb").write_text(f"channel_groups = {{}}\n{line}\n", encoding="utf-8")
    with pytest.raises(spikekit.SpikekitError, match=r"Line 2 .* never run"):
        silence(probe=path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_map_whose_fields_disagree_names_them(tmp_path):
    savemat(path := tmp_path / "chanMap.mat", {"chanMap": CHANNELS + 1, "xcoords": X_UM[1:], "ycoords": Y_UM})
    with pytest.raises(spikekit.SpikekitError, match=r"xcoords in chanMap\.mat has 5 values"):
        silence(probe=path)


@pytest.mark.parametrize("form", ["probe", "array"])
@pytest.mark.parametrize("n_columns", [1, 2])
@pytest.mark.parametrize(("degrees", "axis"), [(45, [0, 0, 1]), (30, [1, 0, 0]), (70, [1, 2, 3])])
def test_a_tilted_probe_keeps_its_distances(form, n_columns, degrees, axis):
    flat = probeinterface.generate_multi_shank(2, num_columns=n_columns, num_contact_per_column=8)
    (tilted := flat.to_3d(axes="xz")).rotate(degrees, axis=axis)
    tilted.set_device_channel_indices(np.arange(16 * n_columns))
    positions_um = silence(16 * n_columns, probe=tilted if form == "probe" else tilted.contact_positions).positions_um
    assert_allclose(pdist(positions_um), pdist(flat.contact_positions), atol=1e-6)
    if form == "probe":
        assert_allclose(positions_um - positions_um[0], flat.contact_positions - flat.contact_positions[0], atol=1e-6)


@pytest.mark.parametrize("form", ["sides", "thickness", "spikeinterface"])
def test_both_faces_of_a_shank_are_one_group(form):
    face_um = np.c_[np.tile([0.0, 20], 4), np.repeat(25.0 * np.arange(4), 2)]
    (probe := probeinterface.Probe()).set_contacts(np.r_[face_um, face_um], contact_sides=["front"] * 8 + ["back"] * 8)
    probe.set_device_channel_indices(np.arange(16))
    if form == "spikeinterface":
        from spikeinterface.core import NumpyRecording

        given = NumpyRecording([np.zeros((99, 16), np.int16)], 30000.0)
        recording = spikekit.read(given.set_probe(probe, group_mode="by_probe") or given)
    else:
        recording = silence(
            16, probe=probe if form == "sides" else np.c_[probe.contact_positions, np.repeat([0, 15], 8)]
        )
    front_um, back_um = recording.positions_um.reshape(2, 8, 2)
    assert len(resolve_groups(recording)[0]) == 1 and pdist(recording.positions_um).min() >= 10
    assert_allclose(front_um, face_um)
    assert_allclose(back_um - front_um, [[30, 0]] * 8)


@pytest.mark.parametrize(("pitch_um", "warned"), [(20_000, True), (400, False)])
def test_sites_that_are_too_far_apart_to_be_in_micrometres(pitch_um, warned):
    recording = silence(8, probe=np.c_[np.zeros(8), pitch_um * np.arange(8)])
    assert any("20 mm apart" in doubt and "unit" in doubt for doubt in doubts(recording, recording.groups)) == warned
