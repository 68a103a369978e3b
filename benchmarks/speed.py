"""Wall time and peak memory of `spikekit sort --no-report` and of the peers, each as a whole process.

    python benchmarks/speed.py [CASE ...] [--peers mountainsort5] [--repeats 3] [--times 10]

A case is a folder with recording.raw, meta.json and truth.npz; by default, 120 s and 1200 s of the `cbrd` recipe.
The sorters take turns, and each figure is a median. The last case is then sorted at `--times` its length, by
spikekit alone, which needs that much room in the temporary folder. The first run, which compiles, is timed too.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import common
import numpy as np
import peers
from processes import measure, measure_sort

import spikekit


def run(sorter, case, out):
    return measure_sort(case, out) if sorter == "spikekit" else measure(peers.__file__, sorter, case, out)


def compare(case, sorters, repeats, scratch):
    length = f"{spikekit.read(case).duration_s:.0f} s"
    runs = [[run(sorter, case, scratch / sorter) for sorter in sorters] for _ in range(repeats)]
    for sorter, (seconds, megabytes) in zip(sorters, np.median(runs, axis=0), strict=True):
        accuracy = spikekit.score(scratch / sorter, case).mean_accuracy
        common.row(length, sorter, f"{seconds:.1f}", f"{megabytes:.0f}", accuracy)


def repeated(case, times, folder):
    """The case end to end with itself."""
    folder.mkdir()
    with (folder / "recording.raw").open("wb") as long:
        for _ in range(times):
            with (case / "recording.raw").open("rb") as short:
                shutil.copyfileobj(short, long)
    meta = json.loads((case / "meta.json").read_text(encoding="utf-8"))
    layout = {key: meta[key] for key in ("sampling_rate", "n_channels", "dtype", "gain_uv")}
    (folder / "meta.json").write_text(json.dumps(layout), encoding="utf-8")
    with np.load(case / "truth.npz") as truth:
        samples = truth["samples"] + spikekit.read(case).n_samples * np.arange(times)[:, None]
        np.savez(folder / "truth.npz", samples=samples.ravel(), units=np.tile(truth["units"], times))
    return folder


def main():
    parser = common.parser(__doc__)
    parser.add_argument("cases", nargs="*", type=Path, metavar="CASE")
    parser.add_argument("--peers", nargs="*", default=["mountainsort5"], choices=peers.PACKAGES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--times", type=int, default=10)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, patch.dict(os.environ, NUMBA_CACHE_DIR=str(Path(name, "cache"))):
        scratch = Path(name)
        cases = given.cases or [spikekit.synth.generate("cbrd", scratch / str(s), seconds=s) for s in (120, 1200)]
        first_s, second_s = (run("spikekit", cases[0], scratch / "spikekit")[0] for _ in range(2))
        common.header("recording", "sorter", "wall time (s)", "peak memory (MB)", "accuracy")
        for case in cases:
            compare(case, ["spikekit", *given.peers], given.repeats, scratch)
        if given.times > 1:
            compare(repeated(cases[-1], given.times, scratch / "long"), ["spikekit"], 1, scratch)
    print(f"\nThe first run takes {first_s - second_s:.0f} s longer, to compile.")


if __name__ == "__main__":
    main()
