"""Sorting with a saved model, from a file and live: accuracy, delay, processor time and memory.

    python benchmarks/live.py accuracy [FOLDER ...]
    python benchmarks/live.py speed [--seconds 20] [--probe CASE]
    python benchmarks/live.py memory [--minutes 60]

`accuracy` learns on the first half of each case, and runs on the second. A cell counts under the id that it had in the
first half, and "afresh" is a new sort of the second half, in which any id will do. The delay is in data, from a
spike's trough to the end of the block of 1 ms that gave its label. `speed` and `memory` use spikekit's own recipes.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import psutil

import spikekit

WINDOW_MS = 0.4
LEARN_S = 40


def blocks(recording, start, stop, block_ms):
    """Each block of a part of a recording. A second is read at a time."""
    length = round(block_ms * recording.rate_hz / 1000)
    for first in range(start, stop, 1000 * length):
        data_uv = recording.read(first, min(first + 1000 * length, stop))
        yield from (data_uv[at : at + length] for at in range(0, len(data_uv), length))


def sorted_live(model, recording, start):
    """Samples, units, and delays in ms."""
    live, at, rows = spikekit.LiveSorter(model), start, []
    for block_uv in blocks(recording, start, recording.n_samples, 1):
        (samples, units), at = live.feed(block_uv), at + len(block_uv)
        rows += [(start + sample, unit, at) for sample, unit in zip(samples.tolist(), units.tolist(), strict=True)]
    rows += [(start + sample, unit, at) for sample, unit in zip(*live.flush(), strict=True)]
    samples, units, given = np.array(rows).T
    return samples, units, (given - samples) * 1000 / recording.rate_hz


def agreements(trains, samples, units, ids, reach):
    """hits / (hits + misses + false spikes), (true cells, ids). Less than a half counts as nothing."""

    def near(a, b):
        return np.count_nonzero(np.searchsorted(b, a + reach, "right") > np.searchsorted(b, a - reach))

    table = np.zeros((len(trains), len(ids)))
    for column, found in enumerate(samples[units == unit] for unit in ids):
        for row, true in enumerate(trains):
            hits = min(near(true, found), near(found, true))
            table[row, column] = hits / max(len(true) + len(found) - hits, 1)
    return table * (table >= 0.5)


def halves(case):
    """The mean accuracy afresh, with `using` and live, and the median and 99th percentile of the delay."""
    recording, truth = spikekit.read(case), np.load(case / "truth.npz")
    half, reach = recording.n_samples // 2, int(WINDOW_MS * recording.rate_hz / 1000)
    half_s, samples, cells = half / recording.rate_hz, truth["samples"].astype(np.int64), truth["units"]
    scored = json.loads((case / "meta.json").read_bytes()).get("scored_units", np.unique(cells[cells >= 0]))
    before, after = (
        [np.sort(samples[(cells == c) & own]) for c in scored] for own in (samples < half, samples >= half)
    )
    model, afresh = spikekit.sort(recording, stop_s=half_s), spikekit.sort(recording, start_s=half_s)
    using = spikekit.sort(recording, start_s=half_s, using=model)
    *live, delays_ms = sorted_live(model, recording, half)
    learnt = agreements(before, model.spike_times, model.spike_clusters, model.unit_ids, reach)
    under_ids = [
        agreements(after, *spikes, model.unit_ids, reach)[np.arange(len(after)), learnt.argmax(axis=1)].mean()
        for spikes in ((using.spike_times, using.spike_clusters), live)
    ]
    best = agreements(after, afresh.spike_times, afresh.spike_clusters, afresh.unit_ids, reach).max(axis=1)
    return learnt.max(axis=1).mean(), best.mean(), *under_ids, *np.quantile(delays_ms, [0.5, 0.99])


def accuracy(given):
    common.header("case", "first half", "afresh", "using", "live", "median delay (ms)", "99 % (ms)")
    for name, draws in common.cases(given.folders):
        *scores, median_ms, most_ms = np.mean([halves(case) for case in draws], axis=0)
        common.row(name, *scores, f"{median_ms:.1f}", f"{most_ms:.1f}")


def timed(name, model, data_uv, block_ms):
    """A row of the table, for these data in memory."""
    live, length = spikekit.LiveSorter(model), round(block_ms * model.rate_hz / 1000)
    cpu_s, wall_s, n_spikes = [], [], 0
    for at in range(0, len(data_uv), length):
        began = time.thread_time(), time.perf_counter()
        n_spikes += len(live.feed(data_uv[at : at + length])[0])
        cpu_s.append(time.thread_time() - began[0])
        wall_s.append(time.perf_counter() - began[1])
    seconds = len(data_uv) / model.rate_hz
    slow_ms = (
        f"{1000 * value:.2f}"
        for value in (np.quantile(cpu_s, 0.999), max(cpu_s), max(cpu_s[1000 // block_ms :]), max(wall_s))
    )
    common.row(name, block_ms, round(n_spikes / seconds), sum(cpu_s) / seconds, *slow_ms)


def learnt_and_rest(recording, seconds, **options):
    start = round(LEARN_S * recording.rate_hz)
    stop = min(start + round(seconds * recording.rate_hz), recording.n_samples)
    return spikekit.sort(recording, stop_s=LEARN_S, **options), recording.read(start, stop)


def speed(given):
    common.header(
        "rig",
        "block (ms)",
        "spikes/s",
        "cores",
        "99.9 % of blocks (ms)",
        "slowest (ms)",
        "after 1 s (ms)",
        "by the clock (ms)",
    )
    with tempfile.TemporaryDirectory() as scratch:
        tetrode = spikekit.read(spikekit.synth.generate("demo", Path(scratch, "one"), seconds=LEARN_S + given.seconds))
        timed("one tetrode", *learnt_and_rest(tetrode, given.seconds), 1)
        whole_uv, shift = tetrode.read(0, tetrode.n_samples), tetrode.n_samples // 16
        drive_uv = np.hstack([np.roll(whole_uv, index * shift, axis=0) for index in range(16)])
        model, rest_uv = learnt_and_rest(spikekit.read(drive_uv, tetrode.rate_hz), given.seconds, groups=4)
        for block_ms in (1, 5):
            timed("16 tetrodes", model, rest_uv, block_ms)
        probe = given.probe or spikekit.synth.generate(
            "pixels", Path(scratch, "probe"), seconds=LEARN_S + given.seconds
        )
        model, rest_uv = learnt_and_rest(spikekit.read(probe), given.seconds)
        timed(f"{rest_uv.shape[1]} sites", model, rest_uv, 5)


def memory(given):
    """The same minute of a tetrode again and again, in blocks of 5 ms."""
    with tempfile.TemporaryDirectory() as scratch:
        recording = spikekit.read(spikekit.synth.generate("demo", Path(scratch, "one"), seconds=LEARN_S + 60))
        model, minute_uv = learnt_and_rest(recording, 60)
    live, length = spikekit.LiveSorter(model), round(0.005 * model.rate_hz)
    common.header("minutes", "spikes in the last", "memory (MB)")
    for minute in range(1, given.minutes + 1):
        n_spikes = sum(len(live.feed(minute_uv[at : at + length])[0]) for at in range(0, len(minute_uv), length))
        if minute == 1 or minute % 10 == 0:
            common.row(minute, n_spikes, f"{psutil.Process().memory_info().rss / 1e6:.1f}")


def main():
    parser = common.parser(__doc__)
    commands = parser.add_subparsers(required=True, parser_class=argparse.ArgumentParser)
    own = {function: commands.add_parser(function.__name__) for function in (accuracy, speed, memory)}
    for function, command in own.items():
        command.set_defaults(function=function)
    common.add_folders(own[accuracy])
    own[speed].add_argument("--seconds", type=float, default=20)
    own[speed].add_argument("--probe", type=Path, metavar="CASE", help="in place of the `pixels` recipe")
    own[memory].add_argument("--minutes", type=int, default=60)
    given = parser.parse_args()
    given.function(given)


if __name__ == "__main__":
    main()
