"""Wall time and peak memory of spikekit beside its rivals, each as a whole process, taking turns.

    python benchmarks/race.py CASE[=RIVAL,...] ... [--peer NAME "COMMAND {case} {out}"] [--earlier PROGRAM]

A case is a file, or a folder with spikes.ntt or with recording.raw, meta.json and perhaps probe.json. A rival is a
sorter of peers.py, the name of a --peer, or `earlier`, which is another version's `spikekit` program.
Each sorter first runs untimed on its first case. spikekit then sorts that case from an empty cache of kernels too.
"""

import json
import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import common
import numpy as np
import peers
from processes import measure_command


def source(case):
    """What `spikekit sort` needs to read the case."""
    if case.is_file() or (case / "spikes.ntt").exists():
        return [case if case.is_file() else case / "spikes.ntt"]
    meta = json.loads((case / "meta.json").read_text(encoding="utf-8"))
    flags = {"--rate": "sampling_rate", "--channels": "n_channels", "--dtype": "dtype", "--gain": "gain_uv"}
    probe = ["--probe", case / "probe.json"] if (case / "probe.json").exists() else []
    return [case / "recording.raw", *(word for flag, key in flags.items() for word in (flag, meta[key])), *probe]


class Race:
    def __init__(self, scratch, commands, earlier):
        self.out, self.commands = scratch / "out", commands
        self.programs = {"spikekit": [sys.executable, "-m", "spikekit"], "earlier": [earlier]}

    def run(self, sorter, case, *flags):
        """Seconds and megabytes."""
        shutil.rmtree(self.out, ignore_errors=True)
        if sorter in self.programs:
            line = [*self.programs[sorter], "sort", *source(case), "--no-report", "-o", self.out, *flags]
        elif sorter in self.commands:
            line = [word.format(case=case, out=self.out) for word in shlex.split(self.commands[sorter])]
        else:
            line = [sys.executable, peers.__file__, sorter, case, self.out]
        return measure_command(list(map(str, line)))

    def compare(self, case, sorters, repeats):
        """Prints a row for each sorter, and gives the time of the first."""
        medians = np.median([[self.run(sorter, case) for sorter in sorters] for _ in range(repeats)], axis=0)
        for sorter, (seconds, megabytes) in zip(sorters, medians, strict=True):
            common.row(case.name, sorter, f"{seconds:.1f}", f"{medians[0, 0] / seconds:.2f}", f"{megabytes:.0f}")
        return medians[0, 0]


def repeated(case, times, folder):
    """A continuous case end to end with itself, and the minutes that this adds."""
    folder.mkdir()
    for described in case.glob("*.json"):
        shutil.copy(described, folder)
    with (folder / "recording.raw").open("wb") as long:
        for _ in range(times):
            with (case / "recording.raw").open("rb") as short:
                shutil.copyfileobj(short, long)
    meta = json.loads((case / "meta.json").read_text(encoding="utf-8"))
    per_minute = 60 * meta["sampling_rate"] * meta["n_channels"] * np.dtype(meta["dtype"]).itemsize
    return folder, (times - 1) * (case / "recording.raw").stat().st_size / per_minute


def main():
    parser = common.parser(__doc__)
    parser.add_argument("cases", nargs="+", metavar="CASE[=RIVAL,...]")
    parser.add_argument("--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"))
    parser.add_argument("--earlier", metavar="PROGRAM")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--times", type=int, default=1, help="also sort the last case at so many times its length")
    given = parser.parse_args()
    parts = (case.partition("=") for case in given.cases)
    heats = [(Path(path), ["spikekit", *filter(None, names.split(","))]) for path, _, names in parts]
    # Without its byte code, Python takes twice as long over every sorter's imports.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as name:
        race, scratch = Race(Path(name), dict(given.peer), given.earlier), Path(name)
        for sorter, case in {sorter: case for case, sorters in reversed(heats) for sorter in sorters}.items():
            race.run(sorter, case)
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / "cache")):
            first_s = race.run("spikekit", heats[0][0])[0]
        common.header("case", "sorter", "wall time (s)", "spikekit's time as a share", "peak memory (MB)")
        times_s = []
        for case, sorters in heats:
            race.run("spikekit", case, *(["--stop", 2] if case.is_dir() else []))  # compiles for its kind of input
            times_s.append(race.compare(case, sorters, given.repeats))
        print(f"\nThe first run takes {first_s - times_s[0]:.1f} s longer, to compile.")
        if given.times > 1:
            long, minutes = repeated(heats[-1][0], given.times, scratch / "long")
            seconds, megabytes = race.run("spikekit", long)
            further_s = (seconds - times_s[-1]) / minutes
            print(f"Each further minute of {heats[-1][0].name} takes {further_s:.1f} s, in {megabytes:.0f} MB.")


if __name__ == "__main__":
    main()
