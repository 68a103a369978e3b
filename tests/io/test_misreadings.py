"""Files that once gave the wrong wires, length, time or gain, or were refused."""

import shutil
import struct

import handmade
import numpy as np
import pytest
import scenes
import vendor_files as vendor
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import counts

import spikekit
from spikekit.cli import run


def notes(data):
    return " ".join(data.source.notes)


def exported(source, path, to, **options):
    """Known spikes, as if they had been sorted from this source."""
    data = spikekit.read(source, **options)
    group = handmade.group([np.array([100, data.n_samples - 100])], [handmade.cell(9, 5, 3, 2)])
    sorting = handmade.sorting(group, rate_hz=data.rate_hz, segments=data.segments, source=data.source)
    return spikekit.export.write(sorting, path, to)


@pytest.mark.parametrize(("n_hardware", "n_tetrodes"), [(64, 12), (128, 30), (128, 24), (256, 40)])
@pytest.mark.parametrize("everything", [False, True])
def test_a_partly_assigned_spikegadgets_drive(tmp_path, n_hardware, n_tetrodes, everything):
    samples, trodes = counts(300, n_hardware), {n + 1: range(4 * n, 4 * n + 4) for n in range(n_tetrodes)}
    recording = spikekit.read(vendor.write_rec(tmp_path / "a.rec", samples, range(300), trodes, everything))
    assert_array_equal(recording.read(), samples[:, : 4 * n_tetrodes] / 4)
    assert recording.groups == {str(n): tuple(wires) for n, wires in trodes.items()}


@pytest.mark.parametrize("order", [range(8), [0, 4, 1, 5, 2, 6, 3, 7]])
def test_electrodes_lie_side_by_side_and_folders_follow_one_another(tmp_path, order):
    samples, paths = counts(2, 4, 2, 512), []
    for folder, own in zip(("sleep", "run"), samples, strict=True):
        (tmp_path / folder).mkdir()
        paths += [vendor.write_ncs(tmp_path / folder / f"CSC{c + 1}.ncs", own[c]) for c in range(4)]
    recording = spikekit.read([paths[i] for i in order])
    assert_array_equal(recording.read(), np.concatenate(samples.reshape(2, 4, -1), axis=1).T)


@pytest.mark.parametrize("name", ["TT{}.ntt", "a.{}"])
def test_tetrodes_of_two_folders_are_not_pooled(tmp_path, name):
    paths = [tmp_path / folder / name.format(n) for folder in ("sleep", "run") for n in (1, 2)]
    for n_spikes, path in enumerate(paths, 3):
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".ntt":
            vendor.write_neuralynx_spikes(path, counts(n_spikes, 4, 32), 9000 * np.arange(n_spikes))
        else:
            vendor.write_axona_tetrode(path, counts(n_spikes, 4, 50) // 20, 9000 * np.arange(n_spikes))
    assert [len(group.times) for group in spikekit.read(paths).groups] == [3 + 5, 4 + 6]


def test_quiet_tetrodes_whose_spikes_do_not_overlap_are_not_pooled(tmp_path):
    paths = [
        vendor.write_neuralynx_spikes(tmp_path / f"TT{n}.ntt", counts(2, 4, 32), [n * 10**6, n * 10**6 + 5000])
        for n in (1, 2)
    ]
    assert [group.name for group in spikekit.read(paths).groups] == ["TT1", "TT2"]


def test_some_of_a_folders_channel_files_are_read_once(tmp_path):
    samples = counts(8, 600)
    vendor.write_rhd(tmp_path / "info.rhd", samples.T)
    for c, own in enumerate(samples):
        own.tofile(tmp_path / f"amp-A-{c:03}.dat")
        vendor.write_sev(tmp_path / f"tank_block_RSn1_Ch{c + 1}.sev", own)
    for pattern, gain_uv in (("amp-A-00[4-7].dat", 0.195), ("*_Ch[5-8].sev", 1)):
        assert_allclose(spikekit.read(sorted(tmp_path.glob(pattern))).read(), gain_uv * samples[4:].T, rtol=1e-6)


def test_one_spikeglx_trigger_of_three(tmp_path):
    paths = [
        vendor.write_spikeglx(tmp_path / f"m_g0_t{t}.imec0.ap.bin", counts(100 * t + 100, 4), first=9000 * t)
        for t in range(3)
    ]
    assert [(s.n_samples, s.t_start_s) for s in spikekit.read(paths[1]).segments] == [(200, 0.3)]
    assert spikekit.read(paths).n_samples == spikekit.read(tmp_path).n_samples == 600


def test_two_probes_of_one_run_do_not_follow_one_another(tmp_path, refused):
    folders = [tmp_path / f"m_g0_imec{n}" for n in range(2)]
    for n, folder in enumerate(folders):
        vendor.write_spikeglx(folder / f"m_g0_t0.imec{n}.ap.bin", counts(100, 4))
    refused(folders, "different probes", "imec0.ap", "imec1.ap")


def test_a_file_that_is_named_twice_is_read_once(tmp_path, caplog):
    np.save(path := tmp_path / "a.npy", counts(900, 2))
    assert spikekit.read([path, path], 30000).n_samples == 900 and "named twice" in caplog.text


@pytest.mark.parametrize("later", [range(5, 13), range(5, 9)])
def test_open_ephys_experiments_on_other_channels_are_refused(tmp_path, refused, later):
    for experiment, numbers in enumerate([range(1, 5), later], 1):
        folder, names = tmp_path / "Record Node 101" / f"experiment{experiment}", [f"CH{n}" for n in numbers]
        vendor.write_open_ephys_binary(folder / "recording1", counts(90, len(names)), names, np.arange(90))
    refused(tmp_path, "differ in", "channel")


def test_channels_in_another_order_are_matched_by_name(tmp_path):
    samples, names = counts(90, 2), ["elec1", "elec2"]
    first = vendor.write_nsx(tmp_path / "a.ns6", [(0, samples)], names)
    second = vendor.write_nsx(tmp_path / "b.ns6", [(0, samples[:, ::-1])], names[::-1])
    assert_allclose(spikekit.read([first, second]).read(), np.r_[samples, samples] / 4, atol=1e-3)


def test_nev_packets_slightly_out_of_order_are_one_run(tmp_path, clock):
    ticks = [(tick - 3 * late, 1 + late) for tick in range(30000, 1500001, 37500) for late in (0, 1)]
    snippets = spikekit.read(vendor.write_nev(tmp_path / "a.nev", [(*pair, counts(48)) for pair in ticks]))
    assert len(snippets.segments) == 1 and snippets.segments[0].n_samples <= 1500001
    assert_allclose(clock(snippets, 1) * 30000, [tick for tick, _ in ticks[1::2]])


def test_spike_files_that_were_joined_keep_their_runs_apart(tmp_path, clock):
    waveforms, stamps_us = counts(40, 4, 32), np.r_[1:21, 1:21] * 10**6 + np.repeat([0, 5000], 20)
    snippets = spikekit.read(vendor.write_neuralynx_spikes(tmp_path / "TT1.ntt", waveforms, stamps_us))
    assert_array_equal(snippets.groups[0].waveforms_uv[:, 0], waveforms[:, 0])
    assert_allclose(clock(snippets), stamps_us / 1e6)


def test_blackrock_ptp_stamps_off_the_nominal_rate(tmp_path, clock):
    n, path = 300_000, vendor.write_nsx(tmp_path / "a.ns6", [], ["elec1"], ptp=True)
    packets = np.ones(n, [("flag", "u1"), ("ns", "<u8"), ("n", "<u4"), ("x", "<i2")])
    packets["ns"] = 10**15 + np.rint(np.arange(n) * 1e9 / 30000 * (1 + 20e-6)).astype(np.int64)
    path.write_bytes(path.read_bytes() + packets.tobytes())
    recording = spikekit.read(path)
    assert len(recording.segments) == 1
    assert_allclose(clock(recording), packets["ns"] / 1e9, rtol=0, atol=0.5 / 30000)


def test_stamps_from_a_computers_clock_are_one_run(tmp_path, clock):
    stamps_us = 16000 * np.arange(200) + np.random.default_rng(0).uniform(0, 200, 200)
    recording = spikekit.read(vendor.write_ncs(tmp_path / "a.ncs", counts(200, 512), stamps_us))
    assert len(recording.segments) == 1
    assert_allclose(clock(recording)[::512], stamps_us / 1e6, rtol=0, atol=200e-6)


def test_intans_gain_counts_before_neuroscopes_default(tmp_path):
    samples = np.full((600, 4), 1000, "<i2")
    vendor.write_rhd(tmp_path / "info.rhd", samples)
    vendor.write_neuroscope(tmp_path / "amplifier.xml", 4, [[0, 1], [2, 3]])
    samples.tofile(tmp_path / "amplifier.dat")
    recording = spikekit.read(tmp_path)
    assert_allclose(recording.read(), 195, rtol=1e-6)
    assert recording.groups == {"1": (0, 1), "2": (2, 3)}


def test_nwb_that_states_its_gain_twice(tmp_path):
    samples, times_s = np.full((90, 2), 1000, "<i2"), np.arange(90) / 30000
    path = vendor.write_nwb(tmp_path / "a.nwb", samples, times_s, 0.195e-6, np.float32([0.195e-6] * 2))
    assert_allclose(spikekit.read(path).read(), 195, rtol=1e-6)


def test_the_date_of_an_nwb_file_reaches_its_export(tmp_path):
    import h5py

    source = vendor.write_nwb(tmp_path / "in.nwb", counts(900, 4), np.arange(900) / 30000)
    with h5py.File(exported(source, tmp_path / "out.nwb", "nwb")) as file:
        assert file["session_start_time"][()] == b"2021-03-04T05:06:07+01:00"


def test_abf_files_keep_their_starts(tmp_path):
    import h5py

    paths = [vendor.write_abf(tmp_path / f"{n}.abf", counts(2000), 36000 + 600 * n) for n in range(2)]
    with h5py.File(exported(paths, tmp_path / "out.nwb", "nwb")) as file:
        assert file["session_start_time"][()].startswith(b"2021-03-04T10:00:00")
        assert_allclose(file["units/spike_times"], [0.005, 600.095])
    assert "0.abf did not begin after" in notes(spikekit.read(paths[::-1]))


def test_every_system_that_states_a_date_gives_it(tmp_path):
    vendor.write_plx(tmp_path / "a.plx", [(5, 0, 0, counts(90))])
    vendor.write_tdt(tmp_path / "block", [(0x8101, b"Wav1", 1, 0, 1e-6 * counts(90))])
    dates = {
        vendor.write_ncs(tmp_path / "a.ncs", counts(1, 512), TimeCreated="2019/7/8 9:10:11"): "2019-07-08T09:10:11",
        vendor.write_rhd(tmp_path / "a_210304_050607.rhd", counts(60, 2), np.arange(60)): "2021-03-04T05:06:07",
        vendor.write_nsx(tmp_path / "a.ns6", [(0, counts(90, 1))], ["elec1"]): "2020-01-01T00:00:00+00:00",
        vendor.write_spikeglx(tmp_path / "m_g0_t0.imec0.ap.bin", counts(90, 4)): "2021-03-04T05:06:07",
        tmp_path / "a.plx": "2020-01-01T00:00:00",
        tmp_path / "block": "2017-07-14T02:40:00+00:00",
    }
    assert {path: spikekit.read(path).source.start_date for path in dates} == dates


def test_an_open_ephys_recording_that_was_moved(tmp_path):
    vendor.write_open_ephys_binary(tmp_path / "rat 7", samples := counts(90, 2), ["CH1", "CH2"], np.arange(90))
    assert_array_equal(spikekit.read(tmp_path / "rat 7").read(), samples / 2)


def test_an_open_ephys_recording_without_the_streams_that_a_lab_deleted(tmp_path):
    folder = tmp_path / "Record Node 101" / "experiment1" / "recording1"
    vendor.write_open_ephys_binary(folder, counts(90, 2), ["CH1", "CH2"], np.arange(90))
    text = (folder / "structure.oebin").read_text(encoding="utf-8")
    stream = text[text.index("[") + 1 : text.index('], "events"')]
    (folder / "structure.oebin").write_text(
        text.replace(stream, f"{stream},{stream.replace('Rhythm', 'LFP')}"), "utf-8"
    )
    assert spikekit.read(tmp_path).n_samples == 90


def test_open_ephys_spikes_of_one_wire(tmp_path):
    """NumPy before version 2 gives a field of one value no axis. `.ci/lowest` runs this there."""
    vendor.write_open_ephys_spikes(tmp_path / "SE1.spikes", waveforms := counts(3, 1, 40), [30, 600, 900])
    assert_array_equal(spikekit.read(tmp_path).groups[0].waveforms_uv, waveforms / 2)


@pytest.mark.parametrize("damage", ["cut short", "no count"])
def test_an_ns5_that_was_not_closed(tmp_path, damage):
    samples = counts(900, 2)
    data = bytearray((path := vendor.write_nsx(tmp_path / "a.ns5", [(0, samples)], ["elec1", "elec2"])).read_bytes())
    if damage == "no count":
        struct.pack_into("<I", data, 314 + 2 * 66 + 5, 0)
    path.write_bytes(data[:-401])
    recording = spikekit.read(path)
    assert_allclose(recording.read(), samples[:799] / 4, atol=1e-3)
    assert "truncated" in notes(recording)


@pytest.mark.parametrize("stamps", ["gap", "slow"])
def test_a_sorting_fits_its_spikeinterface_recording(stamps):
    from spikeinterface.core import NumpyRecording

    recording, times_s = NumpyRecording([np.zeros((150_000, 4), "f4")], 30000.0), np.arange(150_000) / 30000
    recording.set_times(times_s + 1e-3 * (times_s > 2) if stamps == "gap" else times_s * (1 + 20e-6))
    data = spikekit.read(recording)
    sorting = handmade.sorting(
        handmade.tetrode(seconds=5), rate_hz=data.rate_hz, segments=data.segments, source=data.source
    )
    converted = sorting.to_spikeinterface()
    converted.register_recording(recording)
    assert converted.sampling_frequency == 30000
    assert_array_equal(converted.get_unit_spike_train(1), scenes.times_of(sorting, 1))


@pytest.mark.parametrize("system", ["openephys", "spikeglx", "intan"])
def test_phy_finds_the_traces(tmp_path, system):
    samples, source = counts(900, 5), tmp_path / "in"
    if system == "openephys":
        folder, names = source / "Record Node 101" / "experiment1" / "recording1", ["AUX1", "CH1", "CH2", "CH3", "CH4"]
        file = vendor.write_open_ephys_binary(folder, samples, names, np.arange(900))
    elif system == "spikeglx":
        file = vendor.write_spikeglx(source / "m_g0_t0.imec0.ap.bin", samples[:, 1:])
    else:
        source.mkdir()
        vendor.write_rhd(source / "info.rhd", samples[:, 1:])
        samples[:, 1:].tofile(file := source / "amplifier.dat")
    folder = exported(source, tmp_path / "phy", "phy")
    settings = dict(line.split(" = ") for line in (folder / "params.py").read_text("ascii").splitlines()[1:])
    assert settings["dat_path"] == ascii(str(file.resolve()))
    stored = np.fromfile(file, "<i2").reshape(-1, int(settings["n_channels_dat"]))
    assert_array_equal(stored[:, np.load(folder / "channel_map.npy")], samples[:, 1:])


def test_phy_says_when_it_cannot_have_the_traces(tmp_path, caplog):
    exported(vendor.write_nsx(tmp_path / "a.ns6", [(0, counts(900, 4))], "abcd"), tmp_path / "phy", "phy")
    assert "no raw trace" in caplog.text


def test_a_result_folder_will_do_for_curation_and_plots(tmp_path):
    folder = str(handmade.sorting(handmade.tetrode(seconds=5), seconds=5).save(tmp_path / "result"))
    assert spikekit.curation.drop(folder, 1).unit_ids == [0, 2]
    assert spikekit.export.read_phy(spikekit.export.write(folder, tmp_path / "phy"), folder).unit_ids == [0, 1, 2]
    assert spikekit.plots.autocorrelogram(folder, 0).has_data()


def info(capsys, *arguments):
    assert run(["info", *map(str, arguments)]) == 0
    return "".join(capsys.readouterr())


@pytest.mark.parametrize(("true", "stated"), [(4, 2), (4, 8), (4, 1), (4, 3), (1, 4), (35, 32)])
def test_a_wrong_channel_count_is_seen_in_the_samples(tmp_path, capsys, true, stated):
    scenes.write_raw(path := tmp_path / "a.raw", scenes.noise(true, seconds=0.8).traces)
    assert f"look like {true} interleaved" in info(capsys, path, *scenes.raw_flags(stated))
    assert "Warning" not in info(capsys, path, *scenes.raw_flags(true))


@pytest.mark.parametrize("conversion", [0.25e-12, 0.25e-9, 0.25e-3])
def test_an_impossible_gain(tmp_path, capsys, conversion):
    samples = np.rint(4 * scenes.noise(2, seconds=0.1).traces).astype("<i2")
    assert "no electrode has" in info(
        capsys, vendor.write_nwb(tmp_path / "a.nwb", samples, np.arange(3000) / 30000, conversion)
    )


@pytest.mark.slow
def test_a_warning_comes_before_the_sort_and_stays_with_the_result(tmp_path, caplog):
    options = scenes.write_raw(path := tmp_path / "a.raw", scenes.noise(4, seconds=0.5).traces) | {"n_channels": 2}
    sorting = spikekit.sort(path, method="patent", jobs=1, **options)
    assert "look like 4 interleaved" in caplog.text and "look like 4 interleaved" in notes(sorting)


@pytest.mark.parametrize("n_channels", [1, 2])
def test_a_loud_tone_is_no_wrong_channel_count(tmp_path, capsys, n_channels):
    traces = scenes.noise(n_channels, seconds=0.3).traces + 200 * np.sin(np.arange(9000) * 2 * np.pi / 30)[:, None]
    scenes.write_raw(path := tmp_path / "a.raw", traces)
    assert "Warning" not in info(capsys, path, *scenes.raw_flags(n_channels))


def test_tetrodes_that_share_their_spikes_with_each_other(tmp_path, capsys):
    traces = scenes.drive(2, seconds=3).traces
    scenes.add(traces, range(100, 80000, 900), 300 * scenes.DOWN[:, None])  # artefacts are on all wires
    scenes.write_raw(path := tmp_path / "a.raw", traces)
    assert "share their spikes with another group" in info(
        capsys, path, *scenes.raw_flags(8), "--groups", "0+2+4+6,1+3+5+7"
    )
    assert "Warning" not in info(capsys, path, *scenes.raw_flags(8), "--groups", 4)


def test_groups_by_size_over_wires_that_were_not_recorded(tmp_path, capsys):
    for n in (1, 2, 3, 5, 6, 7, 8, 9):
        vendor.write_ncs(tmp_path / f"CSC{n}.ncs", counts(1, 512, seed=n) // 100)
    assert "CSC3 to CSC5" in info(capsys, tmp_path, "--groups", 4)
    shutil.move(tmp_path / "CSC9.ncs", tmp_path / "CSC4.ncs")
    assert "skip" not in info(capsys, tmp_path, "--groups", 4)
