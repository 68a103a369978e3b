"""What `sort` takes, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from scenes import RATE_HZ, assert_found

import spikekit
from spikekit.core.clock import Segment
from spikekit.run.times import artefact_spans
from spikekit.sorting.screening.damage import Screen, joined
from spikekit.sorting.screening.wires import sample_tiles
from spikekit.sorting.traces import Traces


def test_neo_and_spikeinterface_objects_sort_like_their_array(clean):
    import neo
    import quantities as pq
    from spikeinterface.core import NumpyRecording

    expected = clean.sort()
    signal = neo.AnalogSignal(clean.traces, units="uV", sampling_rate=30 * pq.kHz, t_start=5 * pq.s)
    np.testing.assert_allclose(spikekit.sort(signal).spike_train(0), expected.spike_train(0) + 5)
    assert spikekit.sort(NumpyRecording([clean.traces], RATE_HZ)).spike_times.tolist() == expected.spike_times.tolist()


def test_a_range_and_a_choice_of_channels(clean):
    sorting = scenes.side_by_side(scenes.noise(seed=3), clean).sort(channels="4-7", groups=4, start_s=2.5, stop_s=9)
    (group,) = sorting.groups
    assert (group.name, group.channels, group.duration_s) == ("1", (4, 5, 6, 7), 6.5)
    assert group.skipped.tolist() == [[0, 75_000], [270_000, 300_000]]
    assert_found(sorting, [train[(train >= 75_000) & (train < 270_000)] for train in clean.trains])


def test_keywords_replace_fields_of_the_parameters():
    sorting = scenes.noise(seconds=0.1).sort(parameters=spikekit.Parameters(seed=4, threshold_sd=6), threshold_sd=5)
    assert sorting.parameters == spikekit.Parameters(seed=4, threshold_sd=5)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((9000, 4), {"rate_hz": 1000}, "no spike band"),
        ((20, 4), {}, "only 0.67 ms"),
        ((9000, 33), {"groups": 33}, "limit of 32"),
        ((9000, 4), {"start_s": 2}, "0 to 0.3 s"),
        ((9000, 4), {"stop_s": float("nan")}, "--stop"),
        ((9000, 4), {"jobs": 0}, "--jobs"),
        ((9000, 4), {"treshold": 4}, "no option treshold"),
        ((9000, 8), {"groups": 4, "reference": True}, "needs 3 groups"),
        ((9000, 4), {"artefacts": [100, 200]}, "No time"),
        ((9000, 4), {"artefacts": [[0.2, 0.1]]}, "stop before"),
        ((9000, 4), {"artefacts": [[0.1, 0.2, 0.3]]}, "neither a file nor times"),
        ((50, 4, 32), {"start_s": 1}, "no times"),
        ((50, 4, 32), {"groups": 1}, "leave out --groups"),
        ((50, 4, 32), {"reference": True}, "leave out --reference"),
    ],
)
def test_refusals_name_the_cause(shape, options, words):
    with pytest.raises(spikekit.SpikekitError, match=words):
        spikekit.sort(np.random.default_rng(0).standard_normal(shape), **{"rate_hz": RATE_HZ} | options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5\n1.25\n", "ascii"),
        ("0,5\r\n\r\n1,25\r\n", "utf-8-sig"),
        ("Стимулы\nnumber;Time (ms);volts\n1;500,0;3\n2;1250,0;3\n;;\n", "utf-16"),
        ("sample\tkind\n15000\tA\n37500\tB\n", "cp1252"),
        ("start_s,stop_s\n0.5,0.5\n1.25,1.25\n", "ascii"),
        ("0.5 0.5\n1.25 1.25\n", "ascii"),
    ],
)
def test_tables_of_artefacts_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "stimuli.csv").write_bytes(text.encode(encoding))
    spans, _ = artefact_spans(path, [Segment(90_000, 0.0, RATE_HZ)], RATE_HZ)
    assert spans.tolist() == [[14_985, 15_036], [37_485, 37_536]]


def test_a_table_of_codes_and_times_needs_a_header(tmp_path):
    (path := tmp_path / "events.txt").write_text("1, 1.5\n1, 2.5\n", encoding="utf-8")
    with pytest.raises(spikekit.SpikekitError, match="head it time_s"):
        artefact_spans(path, [Segment(90_000, 0.0, RATE_HZ)], RATE_HZ)


@pytest.mark.parametrize(
    ("starts_s", "times_s", "words"),
    [
        ((1e9, 1e9 + 7), [1e9 + 7.5], "file's clock"),
        ((1e9, 1e9 + 7), [7.5], "first sample"),
        ((0, 0), [1.5], "all files"),
    ],
)
def test_artefact_times_follow_the_clock_across_gaps(starts_s, times_s, words):
    spans, note = artefact_spans(times_s, [Segment(RATE_HZ, start_s, RATE_HZ) for start_s in starts_s], RATE_HZ)
    assert spans.tolist() == [[44_985, 45_036]]
    assert words in note


def test_joined_spans_cover_the_same_samples():
    spans = np.sort(np.random.default_rng(0).integers(0, 12, (60, 2)), axis=1) + 8 * np.arange(60)[::-1, None]
    assert [t for a, b in joined(spans) for t in range(a, b)] == sorted({t for a, b in spans for t in range(a, b)})
    assert np.all(np.diff(joined(spans).ravel()) > 0)


def test_a_read_spans_the_chunk_and_never_a_gap():
    recording, reads = spikekit.read(np.arange(100_000.0), 10_000), []
    segments = (Segment(65_000, 0.0, 10_000), Segment(35_000, 9.0, 10_000))

    def reader(start, stop, channels):
        reads.append((start, stop))
        return recording.reader(start, stop, channels)

    blocks = list(Traces(replace(recording, reader=reader, segments=segments), [0], chunk_s=4).map(lambda block: block))
    assert reads == [(0, 40_200), (39_800, 65_000), (65_000, 75_200), (74_800, 100_000)]
    assert np.concatenate([block.data_uv[200:-200, 0] for block in blocks]).tolist() == list(range(100_000))
    assert blocks[6].skipped.tolist() == [[5200, 5400]]
    assert blocks[6].data_uv.max() == 64_999


@pytest.mark.parametrize("rate_hz", [5000, 12_000, 30_000, 96_000])
def test_screening_marks_the_samples_that_plain_numpy_finds(rate_hz):
    rng = np.random.default_rng(0)
    traces = rng.standard_normal((40_000, 3), np.float32)
    for start in range(0, 39_000, 1999):
        value = rng.choice([np.nan, np.inf, 0])
        traces[start : start + (1 if value else rate_hz // 900 + 1), rng.integers(3)] = value
    traces[-1, 0] = np.nan
    bad = (~np.isfinite(traces) | (traces == 0)).any(axis=1)
    screen = Screen(sample_tiles(spikekit.read(traces, rate_hz), range(3), (0, 40_000)), rate_hz, np.zeros((0, 2), int))
    mended, skipped, _ = screen(traces, 0)
    marked = np.searchsorted(skipped.ravel(), np.arange(40_000), "right") % 2 == 1
    assert np.all(marked[bad])
    assert marked.sum() <= bad.sum() + len(skipped) * rate_hz / 1000
    assert np.abs(mended).max() < 6


def test_what_was_read_takes_no_further_reading_options():
    recording = spikekit.read(np.zeros((1000, 2)), RATE_HZ, gain_uv=2)
    assert spikekit.read(recording, RATE_HZ, gain_uv=2) is recording
    for late in ({"rate_hz": 20_000}, {"gain_uv": 3}, {"times_s": [1.0]}):
        with pytest.raises(spikekit.SpikekitError, match=f"{next(iter(late))}= comes too late"):
            spikekit.sort(recording, **late)


def test_the_grouping_note_names_no_file_where_there_is_none():
    waveforms = np.random.default_rng(0).normal(size=(5, 4, 32))
    assert spikekit.sort(waveforms).source.notes == ("1 group of 4 channels, as the spikes were cut.",)
