"""Geometry, gains and sampling delays from the source, against probeinterface, Neo and signals of known timing."""

import numpy as np
import pytest
import vendor_files as vendor
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import counts

import spikekit
from spikekit.io.checks import doubts

NAME = "m_g0_t0.imec0.ap.bin"
READOUT = [0, 1, 2, 23, 24, 47, 100, 190, 191, 200, 383]


def tones(delays, n=600):
    """Counts of 1, 3 and 7 kHz, sampled this many samples late on each channel."""
    times_s = (np.arange(n)[:, None] + np.asarray(delays)) / 30000
    return np.rint(sum(3000 * np.sin(2 * np.pi * hz * times_s) for hz in (1000, 3000, 7000))).astype("<i2")


def assert_on_one_instant(recording):
    """To 1 % of the amplitude; a delay that is left gives 10 % or more."""
    traces, on_time = recording.read()[10:-10], tones([0])[10:-10]
    assert np.abs(traces * (on_time.std() / traces[:, 0].std()) - on_time).max() < 90


@pytest.mark.parametrize("geometry", [True, False], ids=["stated", "from the catalogue"])
@pytest.mark.parametrize(("probe_type", "per_converter", "turns"), [(0, 12, 13), (24, 16, 16)])
def test_spikeglx(tmp_path, opens, probe_type, per_converter, turns, geometry):
    import probeinterface
    from neo.rawio import SpikeGLXRawIO

    samples = tones(np.array(READOUT) // 2 % per_converter / turns)
    path = vendor.write_spikeglx(tmp_path / NAME, samples, READOUT, probe_type=probe_type, geometry=geometry)
    recording, probe = opens(tmp_path), probeinterface.read_spikeglx(path.with_suffix(".meta"))
    assert recording.channel_names == tuple(f"AP{c}" for c in READOUT)
    assert_allclose(
        recording.positions_um - recording.positions_um[0], probe.contact_positions - probe.contact_positions[0]
    )
    if probe_type:
        assert recording.groups == {"0": (0, 1, 2, 3, 4, 5), "1": (6, 7, 8), "2": (9,), "3": (10,)}
    elif geometry:
        assert recording.groups == {"0": (0, 1, 2, 3, 4, 5, 6, 7, 9, 10)}, "191 is the reference"
    assert_on_one_instant(recording)
    (neo := SpikeGLXRawIO(tmp_path)).parse_header()
    assert_allclose(recording.read()[:, 0], samples[:, 0] * neo.header["signal_channels"]["gain"][0], rtol=1e-6)
    assert opens(path, stream="SYNC").read().tolist() == [[64]] * 600


def test_a_meta_file_with_positions_and_no_table_of_converters(tmp_path):
    meta = vendor.write_spikeglx(tmp_path / NAME, tones(np.array(READOUT) // 2 % 12 / 13), READOUT).with_suffix(".meta")
    meta.write_bytes(meta.read_bytes().split(b"~muxTbl")[0])
    assert_on_one_instant(spikekit.read(meta))


def test_delays_that_catgt_has_undone_are_not_undone_again(tmp_path):
    assert_on_one_instant(
        spikekit.read(vendor.write_spikeglx(tmp_path / NAME, tones([0] * 11), READOUT, catGTCmdline0="-ap"))
    )


def test_an_unknown_probe_opens_and_says_how_to_give_its_geometry(tmp_path):
    recording = spikekit.read(vendor.write_spikeglx(tmp_path / NAME, counts(90, 4), geometry=False, imDatPrb_pn="X"))
    assert recording.positions_um is None and "--probe" in " ".join(recording.source.notes)


def test_compressed_files_read_as_their_originals(tmp_path, opens, refused):
    import mtscomp

    path = vendor.write_spikeglx(tmp_path / NAME, counts(1000, 8))
    plain, packed = spikekit.read(path).read(), path.with_suffix(".cbin")
    layout = {"sample_rate": 30000, "n_channels": 9, "dtype": "int16", "chunk_duration": 0.01}
    mtscomp.compress(path, packed, path.with_suffix(".ch"), n_threads=1, quiet=True, **layout)
    path.unlink()
    assert_array_equal(opens(tmp_path).read(), plain)
    path.with_suffix(".meta").unlink()
    assert_array_equal(opens(packed).read()[:, :8], counts(1000, 8))
    packed.write_bytes(packed.read_bytes()[:-5])
    assert opens(packed).n_samples == 900
    path.with_suffix(".ch").unlink()
    refused(packed, ".ch is missing")


def test_open_ephys(tmp_path, opens):
    node, channels = tmp_path / "Record Node 102", np.arange(384)
    x_um, y_um = 8 + 32 * (channels % 2) + 250 * (channels // 96), channels % 96 // 2 * 15
    tables = {"CHANNELS": [f"0:{c // 96}" for c in channels], "ELECTRODE_XPOS": x_um, "ELECTRODE_YPOS": y_um}
    sites = "".join(
        f"<{name} " + " ".join(f'CH{c}="{value}"' for c, value in enumerate(values)) + "/>"
        for name, values in tables.items()
    )
    samples, names = (
        np.c_[tones(channels // 2 % 16 / 16), np.ones(600, "<i2")],
        [*(f"CH{c}" for c in channels), "CH_SYNC"],
    )
    vendor.write_open_ephys_binary(
        node / "experiment2" / "recording1", samples, names, np.arange(600), "Neuropix-PXI-100.ProbeA"
    )
    (node / "settings_2.xml").write_text(
        '<SETTINGS><INFO><VERSION>0.6.7</VERSION></INFO><SIGNALCHAIN><PROCESSOR name="Neuropix-PXI" nodeId="100" '
        'libraryVersion="0.6.0"><STREAM name="ProbeA"/><EDITOR><NP_PROBE probe_part_number="NP2013" '
        f'probe_serial_number="1">{sites}</NP_PROBE></EDITOR></PROCESSOR></SIGNALCHAIN></SETTINGS>',
        encoding="utf-8",
    )
    recording = opens(tmp_path)
    assert recording.groups == {str(shank): tuple(range(96 * shank, 96 * shank + 96)) for shank in range(4)}
    assert_allclose(recording.positions_um - recording.positions_um[0], np.c_[x_um - 8, y_um])
    assert_on_one_instant(recording)


def test_nwb(tmp_path, opens):
    delays, y_um = [0, 0.25, 0.5, 0.75], [0.0, 20, 0, 20]
    columns = {"rel_x": [0.0, 0, 250, 250], "rel_y": y_um, "group_name": [b"probe"] * 4, "shank_ids": [0, 0, 1, 1]}
    path = vendor.write_nwb(
        tmp_path / "a.nwb", tones(delays), np.arange(600) / 30000, inter_sample_shift=delays, **columns
    )
    recording = opens(path)
    assert recording.groups == {"0": (0, 1), "1": (2, 3)} and recording.positions_um[:, 1].tolist() == y_um
    assert_on_one_instant(recording)


def test_spikeinterface():
    from probeinterface import generate_multi_shank
    from spikeinterface.core import NumpyRecording
    from spikeinterface.preprocessing import phase_shift

    probe, delays = generate_multi_shank(2, num_columns=1, num_contact_per_column=2), [0, 0.25, 0.5, 0.75]
    probe.set_device_channel_indices([3, 0, 2, 1])
    given = NumpyRecording([tones(delays)], 30000.0)
    given = given.set_probe(probe, group_mode="by_probe") or given
    given.set_property("inter_sample_shift", delays)
    recording = spikekit.read(given)
    assert sorted(recording.groups.values()) == [(0, 3), (1, 2)]
    assert_array_equal(recording.positions_um[[3, 0, 2, 1]], probe.contact_positions)
    assert_on_one_instant(recording)
    assert not spikekit.read(phase_shift(given)).source.notes


def test_a_probe_file_with_the_wrong_wiring_is_seen_in_the_spikes():
    rng, positions_um = np.random.default_rng(0), np.c_[np.zeros(32), 25.0 * np.arange(32)]
    traces = rng.normal(0, 10, (15000, 32))
    for sample, depth_um in zip(range(50, 14950, 30), rng.uniform(0, 775, 500), strict=False):
        traces[sample - 3 : sample + 4] -= 200 * np.outer(
            np.hanning(7), np.exp(-abs(positions_um[:, 1] - depth_um) / 30)
        )
    right, wrong = (spikekit.read(traces, 30000, probe=own) for own in (positions_um, rng.permutation(positions_um)))
    assert not doubts(right, right.groups) and "check the wiring" in doubts(wrong, wrong.groups)[0]
