"""Each site of a Neuropixels where it is, and each sample once, however the recording was mapped, split or joined."""

import numpy as np
import pytest
import vendor_files as vendor
from numpy.testing import assert_allclose, assert_array_equal

import spikekit

READOUT = np.arange(384)
SHUFFLED = np.random.default_rng(0).permutation(384)
ALIGNED = "The delays between the channels' samples were corrected."


def first_generation(bank):
    """As the plug-in places the sites of a bank, and as its element."""
    x_um, y_um = np.take([27, 59, 11, 43], READOUT % 4), (384 * bank + READOUT) // 2 * 20
    return np.c_[x_um - 11, y_um], vendor.open_ephys_probe("PRB_1_4_0480_1", x_um, y_um)


def channel_map(*orders):
    streams = "".join(f'<STREAM name="Probe{letter}-AP"/>' for letter, _ in zip("AB", orders, strict=False))
    maps = "".join("<STREAM>" + "".join(f'<CH index="{c}"/>' for c in order) + "</STREAM>" for order in orders)
    return f'<PROCESSOR name="Channel Map">{streams}<CUSTOM_PARAMETERS>{maps}</CUSTOM_PARAMETERS></PROCESSOR>'


def record_node(saved=READOUT):
    state = "".join(str(int(c in saved)) for c in READOUT)
    stream = f'<STREAM name="ProbeA-AP" recording_state="{state}"/>'
    return f'<PROCESSOR name="Record Node"><CUSTOM_PARAMETERS>{stream}</CUSTOM_PARAMETERS></PROCESSOR>'


OPEN_EPHYS = {
    "a node before a map": ("0.6.7", "ProbeA-AP", 0, READOUT, record_node() + channel_map(SHUFFLED) + record_node()),
    "a node after a map": ("0.6.7", "ProbeA-AP", 0, SHUFFLED, channel_map(SHUFFLED) + record_node()),
    "a map on the second probe": ("0.6.7", "ProbeB-AP", 1, SHUFFLED, channel_map(*[READOUT] * 2) + record_node()),
    "a second node": ("0.6.7", "ProbeA-AP", 0, READOUT[100:140], record_node(range(40)) + record_node(range(100, 140))),
    "a channel switched off": ("0.6.7", "ProbeA-AP", 0, SHUFFLED[1:], channel_map(SHUFFLED) + record_node()),
    "some channels in 1.0": ("1.0.1", "ProbeA-AP", 0, READOUT[100:140], '<PROCESSOR name="Record Node"/>'),
    "the second probe in 0.5": ("0.5.5", "2", 1, READOUT, ""),
    "the third probe in 0.5": ("0.5.5", "4", 2, READOUT[5:50], ""),
}


def write_open_ephys(folder, version, stream, names, probes, streams, chain=""):
    samples = vendor.counts(30, len(names))
    vendor.write_open_ephys_binary(folder, samples, names, np.arange(30), f"Neuropix-PXI-100.{stream}")
    vendor.write_open_ephys_settings(folder / "settings.xml", version, probes, streams, chain)
    return spikekit.read(folder)


@pytest.mark.parametrize("case", OPEN_EPHYS)
def test_open_ephys_sites_go_by_the_channels_names(tmp_path, case):
    version, stream, probe, saved, chain = OPEN_EPHYS[case]
    banks = np.minimum(READOUT // 192, 1)  # a probe has only half of its third bank
    places_um, probes = zip(*map(first_generation, (0, 1, 1 - banks)), strict=True)
    streams = [f"Probe{letter}-{band}" for letter in "ABC" for band in ("AP", "LFP") if version > "0.6"]
    names = [f"AP{c + (version < '1')}" for c in saved]
    recording = write_open_ephys(tmp_path, version, stream, names, probes, streams, chain)
    assert_allclose(recording.positions_um, places_um[probe][saved])
    turns = (saved // 2 % 12)[np.argsort(recording.reader.taps[6])]
    assert np.all(np.diff(turns) <= 0), "the later a channel's turn, the less its own sample counts"


def test_open_ephys_streams_of_the_four_shanks_of_a_quad_base(tmp_path):
    shanks, rows = np.repeat(np.arange(4), 384), np.tile(READOUT, 4)
    x_um, y_um = 8 + 32 * (rows % 2) + 250 * shanks, rows // 2 * 15
    probe = vendor.open_ephys_probe(
        "NP2020", x_um, y_um, keys=[f"CH{c}_{s}" for c, s in zip(rows, shanks, strict=True)]
    )
    streams = [f"ProbeA-{shank + 1}" for shank in range(4)]
    recording = write_open_ephys(tmp_path, "0.6.6", "ProbeA-3", ["CH4", "CH1"], [probe], streams)
    assert recording.positions_um.tolist() == [[532, 15], [500, 0]] and list(recording.groups) == ["2"]


def test_open_ephys_names_that_say_nothing_place_no_site(tmp_path):
    recording = write_open_ephys(tmp_path, "0.6.7", "ProbeA-AP", ["a", "b"], [first_generation(0)[1]], ["ProbeA-AP"])
    assert recording.positions_um is None and "names do not number them" in " ".join(recording.source.notes)


@pytest.mark.parametrize("named", [None, (0, 1, 2, 3), (2, 0, 3, 1)], ids=["folder", "files", "out of order"])
def test_spikeglx_triggers_that_overlap(tmp_path, opens, clock, named):
    samples, spans = vendor.counts(1000, 4), [(0, 400), (300, 700), (350, 600), (696, 1000)]
    files = [
        vendor.write_spikeglx(tmp_path / f"m_g0_t{t}.imec0.ap.bin", samples[a:b], first=5000 + a)
        for t, (a, b) in enumerate(spans)
    ]
    recording = opens([files[t] for t in named] if named else tmp_path)
    numbers = np.rint(clock(recording) * 30000).astype(int) - 5000
    assert sorted(numbers) == list(range(1000)) and "each sample is read once" in " ".join(recording.source.notes)
    assert_allclose(recording.read()[:, 0], samples[numbers, 0] * 0.6e6 / 512 / 500, rtol=1e-6)


def test_runs_whose_clocks_overlap_keep_all_samples(tmp_path):
    for gate in range(2):
        vendor.write_spikeglx(
            tmp_path / f"m_g{gate}_t0.imec0.ap.bin", vendor.counts(400, 4, seed=gate), first=99 * gate
        )
    assert spikekit.read(tmp_path).n_samples == 800


def test_intan_triggers_that_overlap(tmp_path):
    samples = vendor.counts(360, 2)
    for second, (a, b) in enumerate([(0, 240), (180, 360)]):
        vendor.write_rhd(tmp_path / f"m_210304_05060{second}.rhd", samples[a:b], np.arange(a, b))
    assert_allclose(spikekit.read(tmp_path).read(), 0.195 * samples, atol=1e-3)


@pytest.mark.parametrize(
    ("commands", "ran", "remain"),
    [
        (["-ap -aphipass=300 -gbldmx"], None, True),
        (["-ap -aphipass=300"], "2022-06-01", True),
        (["-ap -gbldmx"], "2020-06-01", True),
        (["-ap"], "2021-08-01", True),
        (["-ap -no_tshift"], "2023-06-01", True),
        (["-ap -aphipass=300 -tshift -gblcar"], "2021-06-01", False),
        (["-ap -apfilter=butter,12,300,9000 -gbldmx"], None, False),
        (["-ap -gbldmx"], "2024-06-01", False),
        (["-ap", "-t=cat -no_tshift"], "2023-06-01", False),
    ],
)
def test_the_delays_that_catgt_left(tmp_path, commands, ran, remain):
    """By its change log: -tshift came with 1.8, and 2.2 made it the default and replaced the filters' options."""
    fields = {f"catGTCmdline{n}": f"<CatGT -dir=D:/ -run=m -g=0 {command}>" for n, command in enumerate(commands)}
    if ran:
        fields |= {"fileCreateTime": f"{ran}T12:00:00", "fileCreateTime_original": "2020-03-04T05:06:07"}
    source = spikekit.read(
        vendor.write_spikeglx(tmp_path / "m_g0_tcat.imec0.ap.bin", vendor.counts(30, 4), **fields)
    ).source
    assert (ALIGNED in source.notes) == remain and source.start_date.endswith("-03-04T05:06:07")


@pytest.mark.parametrize("name", ["1110", "NP1110"])
def test_a_probe_whose_channels_share_their_gain(tmp_path, name):
    table = f"({name},2,0,1000,250,1)" + "".join(f"({group} 0 0)" for group in range(24))
    fields, samples = {"~imroTbl": table, "imDatPrb_type": 1110, "imDatPrb_pn": "NP1110"}, vendor.counts(30, 2)
    path = vendor.write_spikeglx(tmp_path / "m_g0_t0.imec0.ap.bin", samples, [0, 48], **fields)
    assert_allclose(spikekit.read(path).read(), samples * 0.6e6 / 512 / 1000, rtol=1e-6)


@pytest.mark.parametrize("geometry", [True, False])
def test_one_shank_as_the_ibl_splits_it(tmp_path, geometry):
    """Its converter changes the counts, and keeps the whole probe's maps."""
    path = tmp_path / "m_g0_t0.imec0.ap.bin"
    whole = spikekit.read(vendor.write_spikeglx(path, vendor.counts(30, 384), probe_type=24, geometry=geometry))
    traces, own = whole.read(), slice(192, 288)
    fields = {"nSavedChans": 97, "snsApLfSy": "96,0,1", "acqApLfSy": "96,0,1", "snsSaveChanSubset": "0:96"}
    fields |= {"snsSaveChanSubset_orig": "192:287,384", "NP2.4_shank": 2, "fileSizeBytes": 30 * 97 * 2}
    vendor.write_spikeglx(path, vendor.counts(30, 384), probe_type=24, geometry=geometry, **fields)
    np.fromfile(path, "<i2").reshape(30, 385)[:, np.r_[own, 384]].tofile(path)
    shank = spikekit.read(path)
    assert shank.channel_names == whole.channel_names[own] and shank.groups == {"2": tuple(range(96))}
    assert_array_equal(shank.positions_um, whole.positions_um[own])
    assert_array_equal(shank.read(), traces[:, own])


def test_an_old_field_potential_file(tmp_path):
    names = "(384,384,1)" + "".join(f"(LF{c};{384 + c}:{384 + c})" for c in (2, 3, 8)) + "(SY0;768:768)"
    fields = {"~snsChanMap": names, "snsSaveChanSubset": "386:387,392,768", "snsApLfSy": "0,3,1", "imSampRate": 2500}
    path = vendor.write_spikeglx(tmp_path / "m_g0_t0.imec0.lf.bin", vendor.counts(30, 3), geometry=False, **fields)
    assert spikekit.read(path).positions_um.tolist() == [[0, 20], [32, 20], [16, 80]]
