"""Which columns of a table of artefacts are its times, and in what unit."""

import numpy as np
import pytest

import spikekit
from spikekit.core.clock import Segment
from spikekit.io.groups import resolve_groups
from spikekit.run.times import artefact_spans

SEGMENTS = [Segment(4000 * 1000, 0.0, 1000.0)]
MOMENTS, SPANS = [1.8, 90], [[1.8, 2.3], [90, 90.5]]


@pytest.fixture
def skipped(tmp_path):
    def skipped(given):
        if isinstance(given, str):
            (tmp_path / "a.txt").write_text(given, encoding="utf-8")
            given = tmp_path / "a.txt"
        spans, sentence = artefact_spans(given, SEGMENTS, 1000.0)
        return spans.tolist(), sentence

    return skipped


@pytest.mark.parametrize(
    ("text", "times", "named"),
    [
        ("time_s,wavelength\n1.8,470\n90,470", MOMENTS, "'time_s'"),
        ("time_s,Wave Length\n1.8,470\n90,470", MOMENTS, "'time_s'"),
        ("time_s,width (nm),offset_mV\n1.8,20,100\n90,20,100", MOMENTS, "'time_s'"),
        ("frame,time_s\n54,1.8\n2700,90", MOMENTS, "'time_s'"),
        ("start_frame,end_frame,time_s\n54,60,1.8\n2700,2800,90", MOMENTS, "'time_s'"),
        ("time_s,led_on\n1.8,1\n90,1", MOMENTS, "'time_s'"),
        ("led_on,led_off,Time\n1,0,1.8\n1,0,90", MOMENTS, "'Time'"),
        ("trial_start,stopped,time\n1,5,1.8\n0,95,90", MOMENTS, "'time'"),
        ("lifetime,time_to_peak,time_from_start\n7,0.2,1.8\n8,0.3,90", MOMENTS, "'time_from_start'"),
        ("response_time,onset,duration\n0.3,1.8,0.5\n0.4,90,0.5", SPANS, "'onset', with the durations in column 'dur"),
        ("laser_on,laser_off\n1.8,2.3\n90,90.5", SPANS, "stops in column 'laser_off'"),
        ("starttime,pulsewidth_ms\n1.8,500\n90,500", SPANS, "'pulsewidth_ms'"),
        ("time (h)\n0.0005\n0.025", MOMENTS, "'time (h)'"),
        ("Timestamp (ns)\n1800000000\n90000000000", MOMENTS, "'Timestamp (ns)'"),
        ("onset,duration\nhours,ms\n0.0005,500\n0.025,500", SPANS, "'onset (hours)'"),
        ("00:00:01.8\n00:01:30", MOMENTS, "column 1"),
        ("00:00:01,8\n00:01:30,0", MOMENTS, "column 1"),
        ("time (min:s)\n0:01.8\n1:30", MOMENTS, "'time (min:s)'"),
        ("time (hh:mm)\n01:02", [3720], "'time (hh:mm)'"),
        ("start;duration;note\n0:00:01,8;0,5;lick\n0:01:30;0,5;chew", SPANS, "'start'"),
        ("1.800000\t2.300000\tlick; then, chew\n\\\t100.0\t900.0\n90.000000\t90.500000\t\n", SPANS, "Audacity"),
        ("90,000000\t90,000000\t1\r\n1,800000\t1,800000\t2\r\n", MOMENTS, "Audacity"),
    ],
)
def test_the_times_are_found_and_their_columns_named(skipped, text, times, named):
    spans, sentence = skipped(text)
    assert spans == skipped(times)[0] and named in sentence


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time (ticks)\n18\n900", "does not say"),
        ("wavelength,power\n470,1", "does not say"),
        ("time\n00:00:01.8\n90", "Line 3"),
    ],
)
def test_nothing_is_guessed(skipped, text, words):
    with pytest.raises(spikekit.SpikekitError, match=words):
        skipped(text)


def test_traces_take_the_same_units_of_time(tmp_path):
    rows = "".join(f"{50000 * i},{i % 7}\n" for i in range(40))
    (tmp_path / "a.csv").write_text(f"time (ns),wire\n{rows}", encoding="utf-8")
    assert spikekit.read(tmp_path / "a.csv").rate_hz == 20000


@pytest.mark.parametrize("units", ["(index),(name),(µm)", "-,-,um", ",,mm", "index,name,µm"])
def test_groups_with_a_row_of_units(tmp_path, units):
    rows = "".join(f"{c},TT{c // 4},{20 * c}\n" for c in range(8))
    (tmp_path / "groups.csv").write_text(f"channel,group,depth\n{units}\n{rows}", encoding="utf-8")
    groups, _ = resolve_groups(spikekit.read(np.zeros((99, 8)), 30000), tmp_path / "groups.csv")
    assert groups == {"TT0": (0, 1, 2, 3), "TT1": (4, 5, 6, 7)}
