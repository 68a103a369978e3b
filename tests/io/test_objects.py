import neo
import numpy as np
import pytest
import quantities as pq
from numpy.testing import assert_allclose, assert_array_equal
from vendor_files import counts, write_ncs

import spikekit

X = counts(600, 4)


def signal(values=X, unit="uV", rate_khz=30, t_start_s=0.0):
    return neo.AnalogSignal(values.astype(float), unit, sampling_rate=rate_khz * pq.kHz, t_start=t_start_s * pq.s)


def train(times_ms, waveforms, **more):
    return neo.SpikeTrain(times_ms * pq.ms, 9 * pq.s, waveforms=waveforms * pq.mV, sampling_rate=30 * pq.kHz, **more)


def test_an_analog_signal_keeps_its_unit_rate_and_start(clock):
    recording = spikekit.read(signal(unit="mV", t_start_s=3))
    assert recording.calibrated and recording.rate_hz == 30000 and clock(recording)[0] == 3
    assert_array_equal(recording.read(), X * 1000.0)
    assert spikekit.read(recording) is recording


def block():
    whole = neo.Block()
    for t_start_s in (0, 5):
        whole.segments.append(segment := neo.Segment())
        segment.analogsignals.extend([signal(X[:, :3], t_start_s=t_start_s), signal(X[:, 3], t_start_s=t_start_s)])
        segment.analogsignals.append(signal(counts(20, 9), rate_khz=1, t_start_s=t_start_s))
    return whole


def test_a_block_is_its_segments_and_the_spike_band_is_chosen(clock):
    whole = block()
    recording = spikekit.read(whole)
    assert_array_equal(recording.read(), np.r_[X, X])
    assert clock(recording)[600] == 5 and "1000Hz" in recording.source.notes[0]
    assert spikekit.read(whole.segments[0].analogsignals).n_channels == 4
    assert spikekit.read([signal(), signal()]).n_samples == 1200


def test_a_nix_file_is_read_and_left_as_it_was(tmp_path, opens):
    pytest.importorskip("nixio")
    with neo.io.NixIO(str(path := tmp_path / "a.nix"), "ow") as file:
        file.write_block(block())
    before = path.read_bytes()
    assert_array_equal(opens(path).read(), np.r_[X, X])
    assert path.read_bytes() == before


def test_spike_trains_are_pooled_by_electrode_each_spike_once(clock, refused):
    waveforms = counts(4, 4, 32)
    trains = [
        train([10, 30], waveforms[[0, 2]], name="TT1#0"),
        train([10, 30], waveforms[[0, 2]], name="TT1#0 again"),
        train([20], waveforms[[1]], name="TT1#1"),
        train([5], waveforms[[3]], name="TT2#0"),
    ]
    snippets = spikekit.read(trains)
    assert [group.name for group in snippets.groups] == ["TT1", "TT2"]
    assert_array_equal(snippets.groups[0].waveforms_uv, 1000.0 * waveforms[:3])
    assert_allclose(clock(snippets), [0.01, 0.02, 0.03])
    assert spikekit.read(trains[2]).n_spikes == 1
    refused(neo.SpikeTrain([1] * pq.s, 2 * pq.s), "neither a signal nor spike waveforms")


def test_raw_readers(tmp_path):
    X.tofile(tmp_path / "a.raw")
    reader = neo.rawio.RawBinarySignalRawIO(str(tmp_path / "a.raw"), nb_channel=4, sampling_rate=30000.0)
    assert_array_equal(spikekit.read(reader).read(), X)
    for name in ("CSC10", "CSC2", "CSC3"):
        write_ncs(tmp_path / f"{name}.ncs", counts(2, 512))
    reader = neo.rawio.NeuralynxRawIO(str(tmp_path), exclude_filenames=["CSC3.ncs"])
    assert spikekit.read(reader).channel_names == ("CSC2", "CSC10")


def test_spikeinterface_lazily_with_groups_gains_positions_and_times(clock):
    core = pytest.importorskip("spikeinterface.core")
    traces = X.copy()
    source = core.NumpyRecording([traces, X[:9]], 30000.0, t_starts=[1.0, 7.0], channel_ids=list("abcd"))
    source.set_dummy_probe_from_locations(positions_um := np.array([[0.0, 0], [0, 20], [200, 0], [200, 20]]))
    assert spikekit.read(source).groups is None and not spikekit.read(source).calibrated
    source.set_channel_groups([0, 0, 1, 1])
    source.set_channel_gains([1.0, 2, 3, 4])
    source.set_channel_offsets(-5.0)
    recording = spikekit.read(source)
    traces[0] = 0
    assert recording.groups == {"0": (0, 1), "1": (2, 3)} and recording.channel_names == tuple("abcd")
    assert_array_equal(recording.positions_um, positions_um)
    assert_array_equal(recording.read(channels=[3, 1]), np.r_[traces, X[:9]][:, [3, 1]] * [4, 2] - 5)
    assert clock(recording)[[0, 600]].tolist() == [1, 7]
    source.set_times(times_s := np.r_[0:300, 900:1200] / 30000, segment_index=0)
    assert_allclose(clock(spikekit.read(source))[:600], times_s)
