"""Eight tetrodes of 20 minutes, sorted on one core and on two: wall time, and the peak memory of all processes.

    python benchmarks/parallel.py FOLDER [--minutes 20] [--cores 2]

FOLDER keeps the recording (2.3 GB) for the next run. The exit status is 1 if a target is missed.
"""

import sys
from pathlib import Path

import common
from processes import measure_sort

import spikekit

LEAST_SPEEDUP, MOST_MB = 1.6, 1200


def main():
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    recording = given.folder / f"drive-{given.minutes:g}-min"
    if not (recording / "meta.json").exists():
        spikekit.synth.generate("drive", recording, seconds=60 * given.minutes, overwrite=True)
    measure_sort(recording, given.folder / "warm-up", "--stop", 2)  # compiles, if this is the first run

    outs = {cores: given.folder / f"result-{cores}" for cores in (1, given.cores)}
    runs = {cores: measure_sort(recording, out, "--jobs", cores) for cores, out in outs.items()}
    common.header("cores", "wall time (s)", "speed-up", "peak memory (MB)", "mean accuracy")
    for cores, (seconds, megabytes) in runs.items():
        accuracy = spikekit.score(outs[cores], recording).mean_accuracy
        common.row(cores, f"{seconds:.1f}", f"{runs[1][0] / seconds:.2f}", f"{megabytes:.0f}", accuracy)
    same = all(path.read_bytes() == (outs[given.cores] / path.name).read_bytes() for path in outs[1].iterdir())
    print(f"\nThe results are {'the same bytes' if same else 'different'}.")
    seconds, megabytes = runs[given.cores]
    sys.exit(not (same and runs[1][0] / seconds >= LEAST_SPEEDUP and megabytes < MOST_MB))


if __name__ == "__main__":
    main()
