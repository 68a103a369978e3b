"""`--config`, a lab's criteria, the paragraph of methods, and the warning on pooled animals."""

import csv
from dataclasses import replace

import handmade
import numpy as np
import pytest
import typer

import spikekit
from spikekit import Parameters, curation
from spikekit.cli.commands import app
from spikekit.core.clock import Segment
from spikekit.run.pooling import checked_pooling

CRITERIA = {"min_n_spikes": 400, "max_isi_violations": 0.05}


@pytest.fixture(scope="module")
def three():
    """Three clean cells of about 600, 300 and 150 spikes."""
    rng = np.random.default_rng(0)
    trains = [handmade.train(rng, rate_hz, 60) for rate_hz in (10, 5, 2.5)]
    cells = [handmade.cell(20, 8, 3, 2), handmade.cell(2, 18, 8, 3), handmade.cell(3, 2, 8, 16)]
    return handmade.sorting(handmade.group(trains, cells), options={"criteria": CRITERIA})


@pytest.fixture
def configured(command, tmp_path, monkeypatch, three):
    """Runs `sort` with a file of this text. Its `given` are the keywords that reached the library."""

    def call(text, *flags, encoding="utf-8"):
        given = {}
        monkeypatch.setattr(spikekit, "sort", lambda _, **keywords: given.update(keywords) or three, raising=False)
        (tmp_path / "lab.toml").write_text(text, encoding=encoding)
        done = command("sort", "any.raw", *flags, "--config", tmp_path / "lab.toml")
        done.given = given
        return done

    return call


def test_the_file_sets_flags_and_a_given_flag_wins(configured, tmp_path):
    text = """out = "sorted"\nrate = 30000\nchannels = 8\nuse-channels = [0, "2-3"]\nthreshold_sd = 5\nseed = 3
        no-report = true\nprobe = "maps/µ.json"\n[criteria]\nmin_snr = 5"""
    given = configured(text, "--seed", 0, encoding="utf-16").given
    expected = {"rate_hz": 30_000, "n_channels": 8, "channels": "0,2-3", "threshold_sd": 5, "seed": 0, "report": False}
    assert {key: given[key] for key in expected} == expected
    assert [str(given[key]) for key in ("out", "probe")] == [str(tmp_path / "sorted"), str(tmp_path / "maps/µ.json")]
    assert given["criteria"] == {"min_snr": 5}


def test_every_flag_of_sort_is_a_key(configured):
    flags = [flag for flag in typer.main.get_command(app).commands["sort"].params if flag.opts[0][:2] == "--"]
    flags = [flag for flag in flags if flag.opts[0] not in ("--config", "--each", "--no-report")]
    given = configured("\n".join(f"{flag.opts[0][2:]} = {'true' if flag.is_flag else 7}" for flag in flags)).given
    assert [flag.name for flag in flags if not given.get(flag.name)] == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("treshold-sd = 5", "did you mean threshold-sd?"),
        ("rate_hz = 30000", "did you mean rate?"),
        ("[critera]\nmin_snr = 5", "did you mean criteria?"),
        ("min_snr = 5", "goes under [criteria]"),
        ("[criteria]\nmin_isolation = 20", "did you mean min_isolation_distance?"),
        ("[criteria]\nl_ratio = 0.1", "min_l_ratio or max_l_ratio"),
        ("[criteria]\nmax_isi_violations = 2", "write 0.02 for 2 %"),
        ("[criteria]\nseed = 2", "move it above [criteria]"),
        ("[criteria]\nlabel = 'good'", "single, multi, noise"),
        ("channels = 2.5", "channels is 2.5: give a whole number"),
        ("reference = 'false'", "true or false"),
        ("polarity = negative", "in quotes"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_a_bad_file_is_refused_with_the_remedy(text, words, configured):
    done = configured(text, "-o", "out")
    assert (done.status, done.given) == (1, {})
    assert words in done.err
    assert "lab.toml" in done.err


def test_info_takes_the_keys_that_it_has(command, tmp_path):
    (tmp_path / "x.raw").write_bytes(np.random.default_rng(0).integers(-99, 99, 6000, "<i2").tobytes())
    (tmp_path / "lab.toml").write_text("rate = 20000\nchannels = 3\nseed = 1\neach = true", encoding="utf-8")
    assert "3 channels" in command("info", tmp_path / "x.raw", "--config", tmp_path / "lab.toml").out


def verdicts(sorting, folder):
    with (sorting.save(folder) / "units.csv").open(encoding="utf-8", newline="") as file:
        return [(row["label"], row.get("meets_criteria")) for row in csv.DictReader(file)]


def test_criteria_are_a_column_of_their_own_that_follows_curation(three, tmp_path):
    assert verdicts(replace(three, options={}), tmp_path / "none") == [("single", None)] * 3
    assert verdicts(three, tmp_path / "a") == [("single", "True"), ("single", "False"), ("single", "False")]
    edited = curation.relabel(curation.merge(tmp_path / "a", [1, 2]), 0, "noise")
    assert [met for _, met in verdicts(edited, tmp_path / "b")] == ["False", "True"]


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({}, ["1 tetrode", "200 Hz", "to 4 standard", "template matching", "3 single", "1 unit met", "least 400"], []),
        ({"parameters": Parameters(threshold_sd=5.5, polarity="negative", seed=9)}, ["5.5", "Negative", "was 9"], []),
        ({"parameters": Parameters(method="patent", threshold_ratio=0.4)}, ["0.4 times"], ["template", "200 Hz"]),
        ({"precut": True}, ["cut out", "likeliest"], ["high-pass", "template", "standard dev"]),
        ({"options": {"using": ["a"]}}, ["No units were learnt"], ["was clustered", "No manual", "criteria"]),
        ({"options": {"like": ["a"], "start_s": 0, "stop_s": 60}}, ["earlier recording", "0 to 60 s"], ["excluded"]),
        ({"edits": ("Merged units 1 and 3 into 1.",) * 2}, ["curated (2 merges)"], ["No manual"]),
    ],
)
def test_methods_say_what_was_done_and_no_more(changes, said, unsaid, three, command, tmp_path):
    text = command("methods", replace(three, **changes).save(tmp_path / "r")).out
    assert f"{len(three.spike_times):,} spikes" in text
    assert [words for words in said if words not in text] == [words for words in unsaid if words in text] == []


@pytest.mark.parametrize(("n_staying", "warned"), [(0, True), (2, False)])
def test_pooled_files_that_share_no_cell_get_a_warning(n_staying, warned):
    rng, half = np.random.default_rng(1), int(30 * handmade.RATE_HZ)
    trains = [handmade.train(rng, 6, 60) for _ in range(4)]
    trains[n_staying:] = [train[(train < half) == i % 2] for i, train in enumerate(trains[n_staying:])]
    group = handmade.group(trains, [handmade.cell(*np.roll([20, 8, 3, 2], i)) for i in range(4)])
    segments = tuple(Segment(half, 0.0, handmade.RATE_HZ, file) for file in (0, 1))
    notes = checked_pooling(handmade.sorting(group, segments=segments)).source.notes
    assert any("shares no cell" in note and "--each" in note for note in notes) == warned


def test_pooling_says_that_it_pools_and_names_each(tmp_path, caplog):
    for seed, name in enumerate(["ratA.npy", "ratB.npy"]):
        np.save(tmp_path / name, np.random.default_rng(seed).normal(size=(15_000, 1)))
    notes = spikekit.sort(sorted(tmp_path.iterdir()), 30_000, jobs=1).source.notes
    assert any("2 recordings are pooled" in note and "--each" in note and note in caplog.text for note in notes)


def test_curate_gives_a_result_other_criteria(three, command, tmp_path):
    (tmp_path / "lab.toml").write_text("no-report = true\n[criteria]\nmax_n_spikes = 200", encoding="utf-8")
    done = command("curate", three.save(tmp_path / "a"), "--config", tmp_path / "lab.toml", "-o", tmp_path / "b")
    assert "The criteria are met by unit 2." in done.out
    assert [met for _, met in verdicts(spikekit.load(tmp_path / "b"), tmp_path / "c")] == ["False", "False", "True"]
