"""Time and peak memory of the generator, each run as a whole process.

    python benchmarks/synth.py [RECIPE ...] [--seconds 120 3600]

The targets are 120 s of a tetrode in under 30 s, and an hour in under 600 MB. A first short run of each recipe
fills numba's cache, and is listed too. An hour needs 0.9 GB in the temporary folder.
"""

import tempfile

import common
from processes import measure

CODE = "import sys; from spikekit import synth; synth.generate(sys.argv[1], sys.argv[2], seconds=float(sys.argv[3]))"


def main():
    parser = common.parser(__doc__)
    parser.add_argument("recipes", nargs="*", default=["cbrd", "eci", "retina"])
    parser.add_argument("--seconds", nargs="+", type=float, default=[120, 3600])
    given = parser.parse_args()
    common.header("recipe", "recording (s)", "wall time (s)", "peak memory (MB)")
    for recipe in given.recipes:
        for seconds in (1, *given.seconds):
            with tempfile.TemporaryDirectory() as folder:
                wall_s, peak_mb = measure("-c", CODE, recipe, folder, seconds)
            common.row(recipe, f"{seconds:g}", f"{wall_s:.1f}", f"{peak_mb:.0f}")


if __name__ == "__main__":
    main()
