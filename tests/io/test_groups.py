from dataclasses import replace

import numpy as np
import probeinterface
import pytest

import spikekit
from spikekit.io.groups import resolve_groups

TETRODES = [(0, 1, 2, 3), (4, 5, 6, 7)]


def recording(n_channels=8, **fields):
    names = tuple(f"A-{c + 1:03}" for c in range(n_channels))
    return replace(spikekit.read(np.zeros((100, n_channels)), 30000), channel_names=names, **fields)


def wires(*arguments):
    return list(resolve_groups(*arguments)[0].values())


@pytest.mark.parametrize("n_channels", [1, 2, 3, 4, 8])
def test_up_to_eight_channels_are_one_group_and_it_says_so(n_channels):
    groups, sentence = resolve_groups(recording(n_channels))
    assert list(groups.values()) == [tuple(range(n_channels))] and f"1 group of {n_channels} channel" in sentence


@pytest.mark.parametrize(
    "groups",
    [
        4,
        "4",
        np.int64(4),
        "0-3,4-7",
        "0 - 3, 4–7",
        "0,1,2,3;4,5,6,7",
        "0+1+2-3,4-7",
        "A-001-A-004,A-005-A-008",
        [range(4), ["A-005", 5, "6-7"]],
        np.arange(8).reshape(2, 4),
        {"TT1": "0-3", "TT2": [4, 5, 6, 7]},
    ],
)
def test_ways_to_say_two_tetrodes(groups):
    assert wires(recording(), groups) == TETRODES


def test_the_files_groups_give_way_to_the_flag_and_keep_their_names():
    stated = recording(groups={"5": TETRODES[0], "6": TETRODES[1]})
    groups, sentence = resolve_groups(stated, None, "4,A-007-A-008")
    assert groups == {"6": (4, 6, 7)} and "as the recording says" in sentence and "A-006" in sentence
    assert wires(stated, 1) == [(c,) for c in range(8)]


def test_a_choice_of_channels_does_not_shift_tetrodes():
    assert wires(recording(), 4, "0-1,3-7") == [(0, 1, 3), (4, 5, 6, 7)]
    assert wires(recording(11), 4, "0-7") == TETRODES
    assert wires(recording(16), None, [9, 8]) == [(9, 8)]


@pytest.mark.parametrize(
    ("n_channels", "groups", "channels", "words"),
    [
        (9, None, None, "--groups 4"),
        (6, 4, None, "do not divide"),
        (12, 4, "2-9", "give ranges"),
        (8, 0, None, "size of 1 or more"),
        (8, "0-3,3-7", None, "A-004 is listed 2 times"),
        (8, "0-8", None, "no channel 8"),
        (8, "0-999999999", None, "no channel 999999999"),
        (8, "3-0", None, "backwards"),
        (8, "tetrodes", None, "no channel 'tetrodes'"),
        (8, [0, 1, 2, 3], None, "flat list"),
        (8, 2.5, None, "give a size"),
        (8, "missing.json", None, "cannot be read"),
        (8, "missing.prb", None, "cannot be read"),
        (8, "0-3", "7", "None of the chosen"),
        (8, None, [], "chooses no channel"),
    ],
)
def test_nothing_is_guessed(n_channels, groups, channels, words):
    with pytest.raises(spikekit.SpikekitError, match=words):
        resolve_groups(recording(n_channels), groups, channels)


def test_a_probeinterface_file(tmp_path):
    probes = probeinterface.ProbeGroup()
    for index in range(2):
        probe = probeinterface.generate_tetrode()
        probe.move([200 * index, 0])
        probes.add_probe(probe)
    probeinterface.write_probeinterface(path := tmp_path / "probes.json", probes)
    with pytest.raises(spikekit.SpikekitError, match="set_device_channel_indices"):
        resolve_groups(recording(), path)
    probes.set_global_device_channel_indices([7, 5, 3, 1, 0, 2, -1, 6])
    probeinterface.write_probeinterface(path, probes)
    assert wires(recording(), str(path)) == [(7, 5, 3, 1), (0, 2, 6)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "0 1 2 3\n4 5 6 7"),
        ("a.txt", "0-3\n4-7"),
        ("a.txt", "TT1: 0 1 2 3\nTT2: 4 5 6 7"),
        ("a.csv", "My drive\r\n\r\nTT1;0;1;2;3\r\n;;;;\r\nTT2;4;5;6;7\r\n"),
        ("a.csv", 'Drive 2,\ngroup,channels\nTT1,"0,1,2,3"\nTT2,4-7\n'),
        ("a.csv", "tetrode,ch1,ch2,ch3,ch4\n1,0,1,2,3\n2,4,5,6,7"),
        ("a.tsv", "Channel\tGroup\n" + "".join(f"A-{c + 1:03}\t{c // 4}\n" for c in range(8))),
        ("a.csv", "channel,group\n" + "".join(f"{c},{c // 4}\n" for c in range(8))),
        ("a.json", '{"TT1": [0, 1, 2, 3], "TT2": "4-7"}'),
    ],
)
def test_tables_of_groups(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode("utf-16"))
    assert wires(recording(), tmp_path / name) == TETRODES


def test_a_headerless_table_of_channel_and_group_is_not_taken_for_stereotrodes(tmp_path):
    (tmp_path / "a.csv").write_text("".join(f"{c},{c // 4}\n" for c in range(8)), encoding="utf-8")
    with pytest.raises(spikekit.SpikekitError, match="header 'channel,group'"):
        resolve_groups(recording(), tmp_path / "a.csv")
