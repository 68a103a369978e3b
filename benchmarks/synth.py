"""Time and peak memory of the generator, each run as a whole process.

    python benchmarks/synth.py [RECIPE ...] [--seconds 120 3600]

The targets are 120 s of a tetrode in under 30 s, and an hour in under 600 MB. A first short run of each recipe
fills numba's cache, and is listed too. An hour needs 0.9 GB in the temporary folder.
"""

import argparse
import contextlib
import sys
import tempfile
import time

import psutil

CODE = "import sys; from spikekit import synth; synth.generate(sys.argv[1], sys.argv[2], seconds=float(sys.argv[3]))"


def measure(recipe, seconds):
    """Wall seconds and the largest resident size in MB, sampled every 10 ms."""
    with tempfile.TemporaryDirectory() as folder:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([sys.executable, "-c", CODE, recipe, folder, str(seconds)])
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        if process.returncode:
            raise SystemExit(f"{recipe} failed")
        return time.perf_counter() - start, peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipes", nargs="*", default=["cbrd", "eci", "retina"])
    parser.add_argument("--seconds", nargs="+", type=float, default=[120, 3600])
    args = parser.parse_args()
    print("| recipe | recording, s | wall, s | peak memory, MB |\n|---|---|---|---|")
    for recipe in args.recipes:
        for seconds in (1, *args.seconds):
            wall_s, peak_mb = measure(recipe, seconds)
            print(f"| {recipe} | {seconds:g} | {wall_s:.1f} | {peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    main()
