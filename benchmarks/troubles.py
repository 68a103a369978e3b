"""Accuracy, labels and CPU time with wires that fail, transients, tones, axons and clipping.

    python benchmarks/troubles.py [WORD ...] [--seeds 1 2 3] [--notes]

Only the cases whose names hold one of the words are run. A cell counts as told apart if it reaches 0.95 in the
recording without the trouble, sorted without the wires that fail. A wrong single has a true accuracy under 0.8. A wire
is timed if it is named for one stretch, whose ends lie within two seconds of the failure's.
"""

import time
from dataclasses import replace
from functools import cache

import common
import numpy as np

import spikekit
from spikekit import synth

BASES = {"tetrode": {"base": "demo", "units": {"count": 5}}, "shank": {"base": "shank"}}
GOOD, WRONG, SLACK_S = 0.95, 0.8, 2


def failing(kind, start, stop=1.0, count=1, **keys):
    return {"failures": [{"kind": kind, "start": start, "stop": stop, "count": count, **keys}]}


def clipping(snr, range_uv):
    return {"units": {"snr": [10, snr]}, "electrode": {"range_uv": range_uv}}


FAILURES = {
    "noisy x15 late": failing("noisy", 0.6),
    "noisy x3 comes back": failing("noisy", 0.2, 0.5, noise=3),
    "noisy x50 early, two": failing("noisy", 0.0, 0.7, 2, noise=50),
    "silent late": failing("silent", 0.5),
    "railed comes back, two": failing("railed", 0.3, 0.45, 2),
    "no spikes late": failing("no_spikes", 0.5),
    "no spikes comes back, two": failing("no_spikes", 0.2, 0.5, 2),
}
CASES = {(base, name): keys for base in BASES for name, keys in {"clean": {}, **FAILURES}.items()} | {
    ("tetrode", "tone 40 uV"): {"tone": {"size_uv": 40}},
    ("tetrode", "tone 150 uV, 2.3 kHz"): {"tone": {"size_uv": 150, "hz": 2345}},
    ("tetrode", "clips at 400 uV"): clipping(60, 400),
    ("tetrode", "clips at 300 uV"): clipping(60, 300),
    ("tetrode", "clips at 200 uV"): clipping(60, 200),
    ("shank", "noisy x8 late, six"): failing("noisy", 0.4, count=6, noise=8),
    ("shank", "transients 200 uV"): {"transients": {"per_s": 5}},
    ("shank", "transients of any size"): {"transients": {"per_s": 20, "size_uv": [20, 1500], "width_ms": [0.15, 1]}},
    ("shank", "axon 0.2 m/s"): {"axons": {"count": 1}},
    ("shank", "axons 0.5 m/s, three"): {"axons": {"count": 3, "speed_m_s": 0.5, "snr": 12}},
    ("shank", "clips at 400 uV"): clipping(60, 400),
}


def made(base, keys, seed):
    """The recording, held in memory so that making it is not timed, and its truth."""
    recipe = BASES[base] | keys | {"units": BASES[base].get("units", {}) | keys.get("units", {})}
    recording, truth = synth.simulate(recipe, seed=seed)
    return replace(recording, reader=spikekit.read(recording.read(), recording.rate_hz).reader), truth


def scored(sorting, truth):
    """The accuracy of each cell, and the number of wrong singles."""
    units = spikekit.score(sorting, truth).units
    found = {unit.found: unit.accuracy for unit in units}
    wrong = sum(unit.label == "single" and found.get(unit.unit, 0) < WRONG for unit in sorting.units)
    return np.nan_to_num([unit.accuracy for unit in units]), wrong


@cache
def told_apart(base, seed, wires):
    recording, truth = made(base, {}, seed)
    others = [wire for wire in range(recording.n_channels) if wire not in wires]
    return scored(spikekit.sort(recording, groups=[others], jobs=1), truth)[0] >= GOOD


def timed(group, failures, rate_hz):
    """How many of the failures are named with their times, and how many sound wires are named."""
    n_timed = 0
    for wire, start, stop in failures:
        spans = np.array([outage[1:3] for outage in group.outages if group.channels[outage.channel] == wire])
        n_timed += len(spans) == 1 and bool(np.abs(spans[0] - [start, stop]).max() <= SLACK_S * rate_hz)
    named = {group.channels[outage.channel] for outage in group.outages} | set(map(int, group.left_out))
    return n_timed, len(named - set(failures[:, 0].tolist()))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--notes", action="store_true", help="print each cell's accuracy, and what the user is told")
    given = parser.parse_args()
    spikekit.sort(synth.simulate("demo", seconds=5)[0], jobs=1)  # loads the compiled code
    titles = ["cells at 0.95", "told apart, yet under", "wrong singles", "wires timed", "sound wires named", "movement"]
    common.header("case", "seed", *titles, "CPU s")
    for (base, name), keys in CASES.items():
        for seed in given.seeds if any(word in f"{base} {name}" for word in given.words or [""]) else ():
            recording, truth = made(base, keys, seed)
            began = time.process_time()
            sorting = spikekit.sort(recording, jobs=1)
            cpu_s, (group,), (accuracy, wrong) = time.process_time() - began, sorting.groups, scored(sorting, truth)
            failures = truth.troubles.get("failures", np.zeros((0, 3), int))
            under = accuracy < GOOD
            if under.any() and "units" not in keys:
                under &= told_apart(base, seed, tuple(failures[:, 0].tolist()))
            n_timed, n_sound = timed(group, failures, recording.rate_hz)
            cells, moved = f"{np.sum(accuracy >= GOOD)} of {len(accuracy)}", group.spikes.movement is not None
            verdict = [cells, under.sum(), wrong, f"{n_timed} of {len(failures)}", n_sound, "yes" if moved else "no"]
            common.row(f"{base}, {name}", seed, *verdict, f"{cpu_s:.1f}")
            if given.notes:
                print(accuracy.round(2), failures.tolist(), sorting.summary, dict(group.left_out), *group.notes)


if __name__ == "__main__":
    main()
