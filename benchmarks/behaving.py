"""Accuracy and the truth of the labels while the animal moves, chews, licks and is stimulated.

    python benchmarks/behaving.py [CASE ...] [--seeds 1 2 3] [--peers mountainsort5 ...] [--wire] [--cut]

A wrong single is a unit labelled `single` with a true accuracy under 0.8, and a good cell is sorted at 0.95 or more.
A case with day0.raw, day1.raw, … is sorted from those files. A peer that fails on a draw scores 0 there.
"""

import sys

import accuracy
import common
import numpy as np
import peers
import verdicts

import spikekit

RECIPES = ["calm", "jumps", "days", "running", "wander", "chewing", "licking", "tagging", "coupled", "widening"]
RECIPES += ["remapping", "purkinje", "copies", "behaving"]
# One wire has room for fewer cells, and so for fewer pairs of them.
ON_A_WIRE = {"electrode": {"layout": "wire"}, "units": {"count": 3, "separation": 6}}
PAIRS_ON_A_WIRE = {"coupled": {"coupling": {"pairs": 1}}, "remapping": {"remapping": {"pairs": 1}}}
CUT = {"cut": {"threshold_sd": 4.5}}


def changed(name, given):
    if not (given.wire or given.cut):
        return name
    if name not in spikekit.synth.recipes():
        sys.exit(f"--wire and --cut change built-in recipes only: put the keys into {name} itself.")
    wire = ON_A_WIRE | PAIRS_ON_A_WIRE.get(name, {}) if given.wire and name != "copies" else {}
    return {"base": name} | wire | (CUT if given.cut else {})


def verdict(case, cut):
    if not cut:
        return verdicts.judge(spikekit.sort(sorted(case.glob("day?.raw")) or case), case)
    # Spikes that the trigger missed are no fault of the sorter.
    sorting = spikekit.sort(case, snippets=True)
    with np.load(case / "cut.npz") as stored:
        samples, units = stored["samples"], stored["units"]
    known = units >= 0
    return verdicts.judge(sorting, {"samples": samples[known], "units": units[known]})


def main():
    parser = common.parser(__doc__)
    verdicts.add_cases(parser, RECIPES, [1, 2, 3])
    parser.add_argument("--peers", nargs="+", default=[], choices=peers.PACKAGES, help="their accuracy, on the traces")
    parser.add_argument("--wire", action="store_true", help="the recipes on one wire, with three cells")
    parser.add_argument("--cut", action="store_true", help="sort pre-cut spikes, and score those that were cut")
    given = parser.parse_args()
    common.header("case", *verdicts.TITLES, *given.peers)
    every = []
    for name, draws in verdicts.cases(given, lambda name: changed(name, given)):
        own = [(verdict(case, given.cut), [accuracy.accuracy(peer, case) for peer in given.peers]) for case in draws]
        every += own
        row(name, own)
    row("all", every)


def row(name, results):
    own, others = zip(*results, strict=True)
    common.row(name, *verdicts.summary(own), *np.nan_to_num(others).mean(axis=0))


if __name__ == "__main__":
    main()
