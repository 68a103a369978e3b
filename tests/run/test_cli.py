import json
import os
import shutil
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import pytest
import scenes
from scenes import folder_bytes

import spikekit
from spikekit.cli.summaries import describe_sorting

RAW = scenes.raw_flags(4)


@pytest.fixture
def raw(tmp_path):
    (folder := tmp_path / "мои данные [b]").mkdir()
    scenes.write_raw(folder / "day 1.raw", scenes.scene(seconds=5).traces)
    return folder / "day 1.raw"


def test_sort_shows_progress_the_grouping_and_the_units(command, raw, tmp_path):
    before = folder_bytes(raw.parent)
    raw.parent.chmod(0o555)
    done = command("sort", raw, *RAW, "-o", tmp_path / "итог 1", "--no-report", "--threshold-sd", 4.5)
    raw.parent.chmod(0o755)
    assert done.status == 0
    assert "100% Done" in done.err
    assert "1 group of 4 channels" in done.out and "мои данные [b]" in done.out
    sorting = spikekit.load(tmp_path / "итог 1")
    assert sorting.parameters.threshold_sd == 4.5
    rows = [line.split() for line in done.out.splitlines() if line.endswith("single")]
    assert [int(row[3]) for row in rows] == [unit.n_spikes for unit in scenes.singles(sorting)] != []
    assert folder_bytes(raw.parent) == before


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        (["sort", "absent.raw", *RAW, "-o", "OUT"], 1, "does not exist"),
        (["sort", "FILE", "--channels", 4, "-o", "OUT"], 1, "--rate"),
        (["sort", "FILE", "--rate", 30000, "--channels", 7, "-o", "OUT"], 1, "--channels"),
        (["sort", "FILE", "--rate", 1000, "--channels", 4, "-o", "OUT"], 1, "no spike band"),
        (["sort", "FILE", *RAW, "--threshold-ratio", 0.9, "-o", "OUT"], 1, "from 0.3 to 0.5"),
        (["sort", "FILE", *RAW, "--method", "best", "-o", "OUT"], 1, "auto, patent"),
        (["sort", "FILE", *RAW, "--artefacts", "absent.csv", "-o", "OUT"], 1, "absent.csv"),
        (["sort", "FILE", *RAW, "-o", "TOP"], 1, "--overwrite"),
        (["sort", "FILE", *RAW, "-o", "FILE", "--overwrite"], 1, "is a file"),
        (["sort", "FILE", *RAW, "-o", "HOME", "--overwrite"], 1, "holds the recording"),
        (["sort", "FILE", *RAW, "-o", "UNDER"], 1, "cannot be written"),
        (["sort", "FILE", *RAW], 2, "--out"),
        (["sort", "FILE", "--rate", "fast", "-o", "OUT"], 2, "--rate"),
        (["sort", "FILE", "--colour", "-o", "OUT"], 2, "spikekit sort --help"),
        (["srot"], 2, "srot"),
        (["info", "FILE", *RAW, "--groups", 3], 1, "groups of 3"),
        (["report", "HOME"], 1, "not a finished result"),
        (["export", "OUT", "--to", "phy", "-o", "OUT"], 1, "does not exist"),
        (["score", "HOME", "HOME", "--plot", "FILE"], 1, "already exists"),
        (["demo", "-o", "TOP"], 1, "already exists"),
        (["figures", "-o", "TOP"], 1, "already exists"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(command, raw, tmp_path, line, status, words):
    places = {"FILE": raw, "HOME": raw.parent, "TOP": tmp_path, "OUT": tmp_path / "out", "UNDER": raw / "out"}
    before = folder_bytes(tmp_path)
    done = command(*(places.get(word, word) for word in line))
    assert (done.status, done.out, done.err.count("\n")) == (status, "", 1)
    assert words in done.err
    assert folder_bytes(tmp_path) == before
    assert not places["OUT"].exists()


@pytest.mark.parametrize(
    ("error", "words"),
    [(PermissionError(13, "Denied", "a"), "a: Denied"), (MemoryError(), "--jobs"), (KeyError(1), "DEBUG")],
)
def test_other_errors_show_no_traceback(command, monkeypatch, error, words):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("spikekit.core.result.load", fail)
    done = command("report", "anywhere")
    assert (done.status, done.err.count("\n")) == (1, 1)
    assert words in done.err


def test_info_says_how_it_would_group_or_what_it_needs(command, drive_file):
    assert "  2: 8, 9, 10, 11" in command("info", drive_file.path, *drive_file.flags).out
    ungrouped = command("info", drive_file.path, *scenes.raw_flags(12))
    assert ungrouped.status == 0
    assert "12 channels" in ungrouped.out and "6.00 s" in ungrouped.out and "--groups 4" in ungrouped.out


def test_groups_without_cells_share_a_line_and_raw_binary_gets_a_hint(command, tmp_path):
    scenes.write_raw(tmp_path / "noise.raw", scenes.noise(8, seconds=1).traces)
    flags = [*scenes.raw_flags(8), "--groups", 4, "--no-report"]
    text = command("sort", tmp_path / "noise.raw", *flags, "-o", tmp_path / "out").out
    assert "Groups 0, 1: No cells were found" in text and "check --dtype and --channels" in text


def test_every_parameter_has_a_flag(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    text = command("sort", "--help").out
    assert all("--" + field.name.replace("_", "-") in text for field in fields(spikekit.Parameters))
    assert "<" not in text + command("--help").out  # no Python types, such as <bool>
    assert command("--version").out == f"spikekit {spikekit.__version__}\n"


@pytest.mark.slow
def test_names_stay_text(clean, tmp_path):
    recording = replace(spikekit.read(clean.traces, scenes.RATE_HZ), channel_names=("[red]<b>", "=1+1", "c", "[/x]"))
    text = "\n".join(describe_sorting(spikekit.sort(recording, stop_s=5, out=tmp_path)))
    assert all(name in text for name in ("[red]<b>", "=1+1", "[/x]"))
    assert ",'=1+1," in (tmp_path / "units.csv").read_text(encoding="utf-8")
    assert "[red]&lt;b&gt;" in (tmp_path / "report.html").read_text(encoding="utf-8")


def loaded_by(*words, **environment):
    """Runs a command as a process. Returns its output and the modules that it imported."""
    script = "import atexit, sys, spikekit.cli; atexit.register(lambda: print(*sys.modules)); spikekit.cli.main()"
    line = [sys.executable, "-c", script, *map(str, words)]
    done = subprocess.run(line, capture_output=True, check=True, env=os.environ | environment)
    *text, modules = done.stdout.decode("cp1252", "replace").splitlines()
    return "\n".join(text), set(modules.split())


def test_help_loads_no_numerical_library_and_fits_a_windows_console():
    text, modules = loaded_by("--help", PYTHONIOENCODING="cp1252")
    assert all(name in text for name in ("demo", "info", "sort", "synth", "score", "validate", "report", "export"))
    assert "numpy" not in modules


@pytest.mark.slow
def test_sort_loads_little_and_fits_a_windows_console(raw, tmp_path):
    text, modules = loaded_by("sort", raw, *RAW, "-o", tmp_path / "out", "--no-report", PYTHONIOENCODING="cp1252")
    assert "\\u043c\\u043e\\u0438" in text
    assert not modules & {"scipy.signal", "scipy.stats", "sklearn", "matplotlib", "neo", "pandas", "pywt", "joblib"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "patent"])
def test_the_first_run_says_that_it_compiles_and_compiles_nothing_later(raw, tmp_path, method):
    script = """if True:
        import sys, spikekit
        from numba.core import event

        def tell(stage, done):
            print(sum(event.is_end for _, event in compiled.buffer), stage)

        with event.install_recorder("numba:compile") as compiled:
            spikekit.sort(sys.argv[1], 30000, n_channels=4, method=sys.argv[2], progress=tell)
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    line = [sys.executable, "-c", script, raw, method]
    first, *later = subprocess.check_output(line, env=environment, text=True).splitlines()
    assert first.startswith("0 Compiling")
    assert len({stage.split()[0] for stage in later}) == 1
    assert "Compiling" not in subprocess.check_output(line, env=environment, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_a_package_folder_that_cannot_be_written_is_no_obstacle(raw, tmp_path, has_home):
    """A file in the place of each folder stops even the administrator."""
    package, home = tmp_path / "site" / "spikekit", tmp_path / "home"
    shutil.copytree(Path(spikekit.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    home.mkdir() if has_home else home.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home))
    line = [sys.executable, "-m", "spikekit", "sort", raw, "-o", tmp_path / "out", "--no-report", *scenes.raw_flags(4)]
    run = subprocess.run(list(map(str, line)), cwd=package.parent, env=environment, capture_output=True, check=True)
    assert b"Compiling" in run.stderr
    assert len(spikekit.load(tmp_path / "out").units) == len(scenes.CELLS)
    assert sys.platform == "win32" or any(tmp_path.rglob("*.nbi")) == has_home


@pytest.mark.slow
def test_the_other_commands_in_a_row(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Mean accuracy" in command("demo", "--seconds", 15).out
    assert (tmp_path / "spikekit-demo/result/report.html").exists()
    assert command("synth", "demo", "-o", "D", "--seconds", 15, "--seed", 1).status == 0
    assert command("sort", "D", "-o", "R", "--no-report").status == 0
    assert json.loads(command("score", "R", "D", "--json", "--plot", "score.png").out)["mean_accuracy"] > 0.9
    assert command("report", "R").status == command("export", "R", "--to", "csv", "-o", "spikes.csv").status == 0
    assert command("validate", "D", "-o", "V").status == 0
    assert json.loads((tmp_path / "V/validation.json").read_bytes())["by_snr"][-1]["accuracy"] > 0.9
    assert all(
        (tmp_path / name).stat().st_size for name in ("score.png", "R/report.html", "spikes.csv", "V/validation.png")
    )


def test_like_keeps_the_ids_of_an_earlier_result(command, tmp_path):
    scenes.write_raw(tmp_path / "a.raw", scenes.scene(seconds=5).traces)
    later = scenes.scene([(3, 15, 5, 2), (2, 3, 6, 10), (12, 2, 2, 20)], seconds=5, seed=1)
    scenes.write_raw(tmp_path / "b.raw", 1.5 * later.traces)
    assert command("sort", tmp_path / "a.raw", *RAW, "-o", tmp_path / "a", "--no-report").status == 0
    words = ["sort", tmp_path / "b.raw", *RAW, "--no-report", "--like"]
    done = command(*words, tmp_path / "a", "-o", tmp_path / "b")
    assert "match" in done.out and "Not found again: unit 0." in done.out
    result = spikekit.load(tmp_path / "b")
    for unit, times in zip((1, 2, 3), later.trains, strict=True):
        assert scenes.n_near(times, result.spike_times[result.spike_clusters == unit]) > 0.95 * len(times)
    refused = command(*words, tmp_path / "absent", "-o", tmp_path / "c")
    assert refused.status == 1 and "does not exist" in refused.err and not (tmp_path / "c").exists()
    with pytest.raises(spikekit.SpikekitError, match="4 channels in 1 group"):
        spikekit.sort(later.traces[:, :2], 30_000, like=replace(result, groups=(_renamed(result.groups[0]),)))


def _renamed(group):
    return replace(group, channel_names=tuple("abcd"))
