"""Accuracy, the truth of the labels, wall time and peak memory on silicon probes, beside other sorters.

    python benchmarks/probes.py [CASE ...] [--seeds 1] [--repeats 1] [--peer NAME "COMMAND {case} {out}"] ...

Each sorter runs as a whole process, and they take turns; time and memory are medians. A peer's command gets the case
folder and one for its spike_times.npy and spike_clusters.npy, as in "python benchmarks/peers.py lupin {case} {out}".
spikekit first sorts a few seconds untimed, so that compiling does not count. The labels are judged as in behaving.py.
"""

import shlex
import tempfile
from pathlib import Path

import common
import numpy as np
import verdicts
from processes import measure_command, measure_sort

import spikekit

RECIPES = ["probe32", "pixels", "pixels-drift", "pixels-nonrigid"]
WARM_UP_S = 5


def words(command):
    """A command's words. Quotes hold a word together, and a backslash is part of a Windows path."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    return list(lexer)


def geometry(case):
    """spikekit's own folders need no flag. Others keep their geometry in probe.json."""
    probe = case / "probe.json"
    return ["--probe", probe] if probe.exists() and not spikekit.read(case).groups else []


def run_spikekit(case, flags):
    with tempfile.TemporaryDirectory() as out:
        cost = measure_sort(case, out, *geometry(case), *flags)
        return verdicts.judge(spikekit.load(out), case), cost


def run_peer(command, case):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        cost = measure_command([w.replace("{case}", str(case)).replace("{out}", str(out)) for w in words(command)])
        score = spikekit.score(out, case)
        return (np.array([cell.accuracy for cell in score.units]), score.n_found_units), cost


def peer_summary(results):
    accuracies, counts = zip(*results, strict=True)
    every, mean = np.concatenate(accuracies), float(np.mean([accuracy.mean() for accuracy in accuracies]))
    return mean, f"{np.sum(every >= verdicts.WRONG)} of {len(every)}", sum(counts), "", "", ""


def main():
    parser = common.parser(__doc__)
    verdicts.add_cases(parser, RECIPES, [1])
    parser.add_argument("--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"))
    parser.add_argument("--repeats", type=int, default=1, help="timed runs of each sorter on each draw")
    parser.add_argument("--flags", type=words, default=[], help='for spikekit sort, as in --flags="--jobs 1"')
    given = parser.parse_args()
    commands, flags = dict(given.peer), given.flags
    if given.repeats < 1 or "spikekit" in commands:
        parser.error("--repeats must be 1 or more, and a peer needs a name other than spikekit")
    if not all("{case}" in command and "{out}" in command for command in commands.values()):
        parser.error("a peer's command needs both {case} and {out}")
    summaries = {"spikekit": verdicts.summary} | dict.fromkeys(commands, peer_summary)
    every = {sorter: [] for sorter in summaries}
    common.header("case", "sorter", *verdicts.TITLES, "wall time (s)", "peak memory (MB)")
    for name, draws in verdicts.cases(given):
        runs = {sorter: [] for sorter in summaries}
        for case in draws:
            with tempfile.TemporaryDirectory() as out:
                measure_sort(
                    case, out, *geometry(case), *flags, "--stop", min(WARM_UP_S, spikekit.read(case).duration_s)
                )
            for _ in range(given.repeats):
                runs["spikekit"].append(run_spikekit(case, flags))
                for peer, command in commands.items():
                    runs[peer].append(run_peer(command, case))
        for sorter, own in runs.items():
            results = [result for result, _ in own[:: given.repeats]]
            seconds, megabytes = np.median([cost for _, cost in own], axis=0)
            common.row(name, sorter, *summaries[sorter](results), f"{seconds:.1f}", f"{megabytes:.0f}")
            every[sorter] += results
    for sorter, results in every.items():
        common.row("all", sorter, *summaries[sorter](results), "", "")


if __name__ == "__main__":
    main()
