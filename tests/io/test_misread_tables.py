"""Tables that were once misread in silence: each now gives the right value, or a word."""

import json

import handmade
import numpy as np
import pytest

import spikekit
from spikekit import SpikekitError
from spikekit.cli import run
from spikekit.core.clock import Segment
from spikekit.io.groups import resolve_groups
from spikekit.run.times import artefact_spans


@pytest.fixture
def table(tmp_path):
    def table(text, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return table


@pytest.fixture(scope="module")
def sorting():
    return handmade.sorting(handmade.tetrode(seconds=5), seconds=5)


def skipped(artefacts):
    return artefact_spans(artefacts, [Segment(30000, 0.0, 30000.0)], 30000.0)[0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "onset,duration\n0.1,0.2\n",
        "onset_s,duration_ms\n0.1,200\n",
        "duration (samples);start (samples)\n6000;3000\n",
        "start_s,stop_ms\n0.1,300\n",
        "end_time,start_time,offset_uv\n0.3,0.1,7\n",
        "trend,onset,stop\n9,0.1,0.3\n",
    ],
)
def test_artefacts_last_as_long_as_their_table_says(table, text):
    assert skipped(table(text)) == skipped([[0.1, 0.3]])


def test_a_column_that_is_not_used_is_named(table, caplog):
    skipped(table("time_s,file\n0.1,2\n"))
    spikekit.score(([0.1], [1]), table("time_s,unit,session\n0.1,1,2\n"), time_unit="s")
    assert "column 'file'" in caplog.text and "column 'session'" in caplog.text


def spikes(sorting, header, homes):
    rows = zip(sorting.spike_clusters, sorting.spike_times / 30000, strict=True)
    return header + "".join(f"\n{homes[unit]},{time_s}" for unit, time_s in rows)


@pytest.mark.parametrize("header", ["Channel,Unit,Timestamp", "tetrode,cluster,time_s"])
def test_units_that_are_counted_on_each_channel_are_kept_apart(sorting, table, header):
    score = spikekit.score(sorting, table(spikes(sorting, header, ["1,1", "2,1", "2,2"])))
    assert [unit.accuracy for unit in score.units] == [1, 1, 1]


def test_channels_are_not_taken_for_times_nor_a_misspelt_unit_for_another(sorting, table, caplog):
    with pytest.raises(SpikekitError, match="time_s"):
        spikekit.score(sorting, table("channel,unit\n1,1\n2,1\n3,2\n"))
    spikekit.score(sorting, table("time_s,unit\n0.1,left\n0.2,Left\n"))
    assert "'Left' and 'left'" in caplog.text


def test_a_cell_that_peaks_on_several_channels_stays_whole(table, caplog):
    units, times = np.arange(60) % 6, np.arange(60) / 10
    rows = "".join(
        f"{time},{unit},{unit + i // 6 % 2}\n" for i, (time, unit) in enumerate(zip(times, units, strict=True))
    )
    score = spikekit.score((times, units), table(f"time_s,unit,channel\n{rows}"), time_unit="s")
    assert [unit.accuracy for unit in score.units] == [1] * 6 and "column 'channel'" in caplog.text


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("time_s,unit\nn/a,a\n0.2,a\n0.3,b\n", 2),
        ("time_s,unit\nlost,c\n0.2,a\n0.3,b\n", 2),
        ("time_s,unit\nlost\n0.2,1\n0.3,2\n", 2),
        ("sample,unit\n1.820,1\n2.950,1\n", 2),
        ("time_s,unit\n0.1,1\n0.2,n/a\n0.3,1\n", 3),
        ("time_s,unit\n0.1,1\n\nnan,1\n0.3,1\n", 4),
    ],
)
def test_a_row_that_is_not_understood_is_named(sorting, table, text, line):
    with pytest.raises(SpikekitError, match=f"Line {line} of a.csv"):
        spikekit.score(sorting, table(text))


@pytest.fixture(scope="module")
def labels_after(sorting, tmp_path_factory):
    folder = spikekit.export.write(sorting, tmp_path_factory.mktemp("phy"))

    def labels_after(text):
        (folder / "cluster_group.tsv").write_text(text, encoding="utf-8")
        return [unit.label for unit in spikekit.export.read_phy(folder, sorting).units]

    return labels_after


@pytest.mark.parametrize(
    "text",
    [
        "cluster_id,group\n1,noise\n2,mua\n",
        "cluster_id;group\n1;noise\n2;mua\n",
        '"cluster_id"\t"group"\n"1"\t"noise"\n"2"\t"mua"\n',
        "cluster_id\tgroup\n1\tnoise\n2\tmua\n7\t\n8\t\n9\t\n",
        "group\tcluster_id\nnoise\t1\nmua\t2\n",
        "cluster_id\tgroup\n0.0\t\n1.0\tnoise\n2.0\tmua\n",
        "\tcluster_id\tKSLabel\tgroup\n0\t1\tgood\tNoise\n1\t2\tgood\tMUA\n",
    ],
)
def test_phys_labels_as_spreadsheets_save_them(sorting, labels_after, text):
    assert labels_after(text) == [sorting.units[0].label, "noise", "multi"]


@pytest.mark.parametrize("row", ["2\tniose", "two\tnoise", "1\tgood"])
def test_a_label_from_phy_that_is_not_understood(labels_after, row):
    with pytest.raises(SpikekitError, match=r"Line 3 of cluster_group\.tsv"):
        labels_after(f"cluster_id\tgroup\n1\tnoise\n{row}\n")


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "TT1,1,2,3,4\n", "count channels from 1"),
        ("a.json", '{"TT2": [5, 6, 7, 8]}', "count channels from 1"),
        ("a.csv", "channel,group\n0,left\n1,Left\n2,right\n3,left\n", "'left' and 'Left'"),
        ("a.csv", "channel,group\n0,TT1\n1,TT 01\n", "'TT1' and 'TT 01'"),
        ("a.csv", "channel,group,dead\n0,a,yes\n1,a,no\n", "column 'dead'"),
        ("a.csv", "TT1,CSC1,CSC2\nTT2,2,3\n", "Line 1 of a.csv"),
        ("a.json", '{"TT1": [0, 1], "TT1": [2, 3]}', "'TT1' comes twice"),
    ],
)
def test_a_likely_slip_in_the_groups_is_named(tmp_path, table, capsys, name, text, words):
    np.save(tmp_path / "a.npy", np.zeros((900, 12)))
    run(["info", str(tmp_path / "a.npy"), "--rate", "30000", "--groups", str(table(text, name))])
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "0.000000000000000000e+00 1.000000000000000000e+00\n2.000000000000000000e+00 3.0e+00\n"),
        ("a.csv", "TT1,0.0,1.0\nTT2,2.0,3.0\n"),
        ("a.json", "[[0.0, 1.0], [2.0, 3.0]]"),
        ("a.csv", "channel,group\n0,gyrus dent\u00e9\n1,gyrus dente\u0301\n2,CA1\n3,CA1\n"),
        ("a.csv", '```csv\nchannel,group,note\n0,a,"bent,\nthen cut"\n1,a\n2,b,2" deep\n3,b,"x"\n```\n'),
    ],
)
def test_groups_as_programs_save_them(table, name, text):
    groups, _ = resolve_groups(spikekit.read(np.zeros((900, 4)), 30000), table(text, name))
    assert list(groups.values()) == [(0, 1), (2, 3)]


def test_a_dead_first_wire_that_is_left_out_is_no_slip(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.zeros((900, 8)))
    assert run(["info", str(tmp_path / "a.npy"), "--rate", "30000", "--groups", "1-3,4-7"]) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("units", 0, "label"), "good"),
        (("rate_hz",), 0),
        (("segments", 0, "rate_hz"), -30000),
        (("segments", 0, "n_samples"), -5),
        (("units", 0, "snr"), "high"),
        (("groups", 0, "channel_names"), "wire"),
    ],
)
def test_load_names_a_value_that_was_edited_badly(sorting, tmp_path, place, value):
    path = sorting.save(tmp_path / "result") / "sorting.json"
    holder = index = json.loads(path.read_bytes())
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    path.write_text(json.dumps(index), encoding="utf-8")
    with pytest.raises(SpikekitError, match=f"{place[-1]} is '?{value}"):
        spikekit.load(path.parent)
