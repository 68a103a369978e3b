"""Eight tetrodes of 20 minutes, sorted on one core and on two: wall time, and the peak memory of all processes.

    python benchmarks/parallel.py FOLDER [--minutes 20] [--cores 2]

FOLDER keeps the recording (2.3 GB) for the next run. The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

import spikekit

LEAST_SPEEDUP, MOST_MB = 1.6, 1200


def measure(recording: Path, out: Path, *flags: str) -> tuple[float, float]:
    """Seconds and peak megabytes of one `spikekit sort`, as a whole process with its children."""
    line = [sys.executable, "-m", "spikekit", "sort", recording, "-o", out, "--overwrite", "--no-report", *flags]
    start_s, peak_bytes = time.perf_counter(), 0
    process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak_bytes = max(peak_bytes, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"This failed: {subprocess.list2cmdline(line)}")
    return time.perf_counter() - start_s, peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    recording = given.folder / f"drive-{given.minutes:g}-min"
    if not (recording / "meta.json").exists():
        spikekit.synth.generate("drive", recording, seconds=60 * given.minutes, overwrite=True)
    measure(recording, given.folder / "warm-up", "--stop", "2")  # compiles, if this is the first run

    outs = {cores: given.folder / f"result-{cores}" for cores in (1, given.cores)}
    runs = {cores: measure(recording, out, "--jobs", str(cores)) for cores, out in outs.items()}
    print("| cores | wall time (s) | speed-up | peak memory (MB) | mean accuracy |\n|---|---|---|---|---|")
    for cores, (seconds, megabytes) in runs.items():
        accuracy = spikekit.score(outs[cores], recording).mean_accuracy
        print(f"| {cores} | {seconds:.1f} | {runs[1][0] / seconds:.2f} | {megabytes:.0f} | {accuracy:.3f} |")
    same = all(path.read_bytes() == (outs[given.cores] / path.name).read_bytes() for path in outs[1].iterdir())
    print(f"\nThe results are {'the same bytes' if same else 'different'}.")
    seconds, megabytes = runs[given.cores]
    sys.exit(not (same and runs[1][0] / seconds >= LEAST_SPEEDUP and megabytes < MOST_MB))


if __name__ == "__main__":
    main()
