"""Do the single units of your own recordings come again when each is sorted without its last fifth?

    python benchmarks/again.py FILE... [--rate HZ] [--channels N] [--groups 4] [--jobs N]

It needs no ground truth. Each file is sorted twice, by itself. A unit that is single in either sort is compared with
its closest unit in the other, on the spikes that both have.
"""

import argparse
from pathlib import Path

import numpy as np

import spikekit
from spikekit.validation.again import AGAIN, agreements, sort_shortened


def singles_again(data, options):
    """The agreement of each single unit of either sort that has spikes enough to be compared."""
    whole, (shortened, ends) = spikekit.sort(data, **options), sort_shortened(data, options)
    units = (*agreements(whole, shortened, ends), *agreements(shortened, whole, ends))
    return sorted(unit.agreement for unit in units if unit.label == "single" and not np.isnan(unit.agreement))


def counted(values):
    return f"{sum(value >= AGAIN for value in values)} of {len(values)} singles come again at {AGAIN}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--rate", type=float, help="the sampling rate in Hz, where a file states none")
    parser.add_argument("--channels", type=int, help="the number of channels of a raw file")
    parser.add_argument("--groups", help="as for spikekit sort")
    parser.add_argument("--jobs", type=int)
    given, every, failed = parser.parse_args(), [], False
    for path in given.paths:
        try:
            data = spikekit.read(path, given.rate, n_channels=given.channels)
            every += (own := singles_again(data, {"groups": given.groups, "jobs": given.jobs}))
            print(f"{path}: {counted(own)}: {' '.join(f'{value:.2f}' for value in own)}", flush=True)
        except spikekit.SpikekitError as error:
            print(f"{path}: {error}", flush=True)
            failed = True
    print(f"In all, {counted(every)}" + (f", with a mean agreement of {np.mean(every):.3f}." if every else "."))
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
