"""Where the CPU time of a sort on one core goes, and the least that each stage could take on this machine.

    python benchmarks/stages.py CASE

A case is as in race.py. Run it twice after installing, since the first run compiles. A stage's floor is the longer of
moving its data once at the speed of a plain copy, and doing its arithmetic at the speed of a large matrix product.
"""

import io
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import common
import numpy as np
from race import source
from threadpoolctl import threadpool_limits

from spikekit import cli, run
from spikekit.core.recording import Recording
from spikekit.sorting.auto import continuous
from spikekit.sorting.auto.detection import preprocessor
from spikekit.sorting.auto.learning import learner
from spikekit.sorting.auto.learning.residual_pass import ResidualPass
from spikekit.sorting.auto.matching.fitting import LAGS
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.precut import learner as cut_learner
from spikekit.sorting.auto.precut import sorting as cut_sorting
from spikekit.sorting.auto.precut.collisions import Explainer
from spikekit.sorting.auto.preprocessing.group_whitening import GroupWhitener
from spikekit.sorting.screening.damage import Screen

CORE_MS = 0.8  # of a template, by which it is first judged


def whitening(white, group, _):
    terms = group.whiteners[0].taps[:, 0].size + (len(group.mixes[-1][1]) if group.mixes else 0)
    return 2 * white.nbytes, 2 * terms * white.size


def matching(found, matcher, white, peaks, *_):
    """The core of each template that lies near is tried once for each spike, at a few lags."""
    near = len(matcher.templates) * min(3 / len(white), 1)
    return 0, 2 * len(found) * near * LAGS * matcher.window.samples(CORE_MS) * white[:2, 0].size


def waveforms(clusters, *_):
    return sum(cluster.waveforms.nbytes for cluster in clusters), 0


# Each stage's functions, and from a call's result and arguments the bytes and operations that it cannot do without.
STAGES = {
    "reading": ([(Recording, "read")], lambda data_uv, *_: (1.5 * data_uv.nbytes, 0)),
    "screening": ([(Screen, "__call__")], lambda mended, *_: (mended[0].nbytes, 0)),
    "high-pass": ([(preprocessor, "highpass")], lambda out, *_: (4 * out.nbytes, 14 * out.size)),
    "whitening": ([(GroupWhitener, "apply")], whitening),
    "detection": (
        [(preprocessor.Preprocessor, "detected")],
        lambda block, own, *_: (block.white.nbytes, 2 * len(own.detector.taps) * block.white.size),
    ),
    "matching": ([(Matcher, "match")], matching),
    "explaining snippets": ([(Explainer, "__call__")], lambda _, own, y, *__: (0, 2 * y.size * len(own._firsts))),
    "cutting and describing spikes": ([(ResidualPass, "__call__"), (Model, "__call__")], None),
    "splitting clusters": ([(learner, "split"), (cut_learner, "split")], waveforms),
    "merging clusters": ([(Merger, "merge")], waveforms),
    "forming units": ([(continuous, "assemble"), (cut_sorting, "form_units")], None),
    "judging units": ([(run, "judge")], None),
}


class Clock:
    """Adds up each stage's CPU seconds, less those of the stages within it, and its bytes and operations."""

    def __init__(self):
        self.totals, self._local = defaultdict(lambda: np.zeros(3)), threading.local()

    def timed(self, stage, function, cost):
        def call(*arguments, **keywords):
            outer_s, self._local.within_s, start_s = getattr(self._local, "within_s", 0), 0, time.thread_time()
            result = function(*arguments, **keywords)
            seconds = time.thread_time() - start_s
            self.totals[stage] += seconds - self._local.within_s, *(cost(result, *arguments) if cost else (0, 0))
            self._local.within_s = outer_s + seconds
            return result

        return call


def limits():
    """The bytes that one core reads and writes in a second when it copies 8 MB, and its float32 operations."""

    def least_s(work):
        times = [(time.perf_counter(), work(), time.perf_counter()) for _ in range(20)]
        return min(stop - start for start, _, stop in times)

    a, b, c = np.ones((3, 2**21), np.float32)
    square, out = a[: 512**2].reshape(512, 512), c[: 512**2].reshape(512, 512)
    with threadpool_limits(1):
        return 2 * a.nbytes / least_s(lambda: np.copyto(b, a)), 2 * 512**3 / least_s(lambda: square.dot(square, out))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("case", type=Path)
    case, clock = parser.parse_args().case, Clock()
    clock.totals["starting"][0] = time.process_time()
    run.compile_kernels = clock.timed("starting", run.compile_kernels, None)
    for stage, (functions, cost) in STAGES.items():
        for owner, name in functions:
            setattr(owner, name, clock.timed(stage, getattr(owner, name), cost))
    with (
        tempfile.TemporaryDirectory() as scratch,
        redirect_stdout(io.StringIO()),
        redirect_stderr(log := io.StringIO()),
    ):
        status = cli.run(["sort", *map(str, source(case)), "--no-report", "--jobs", "1", "-o", f"{scratch}/out"])
    if status:
        raise SystemExit(log.getvalue())
    total_s, (bytes_per_s, operations_per_s) = time.process_time(), limits()
    clock.totals["all else"][0] = total_s - sum(own[0] for own in clock.totals.values())
    common.header("stage", "CPU time (s)", "times its floor")
    for stage in ("starting", *STAGES, "all else"):
        seconds, n_bytes, operations = clock.totals[stage]
        floor_s = max(n_bytes / bytes_per_s, operations / operations_per_s)
        if seconds:
            common.row(stage, f"{seconds:.2f}", f"{seconds / floor_s:.0f}" if floor_s else "")
    common.row("in all", f"{total_s:.2f}", "")
    print(f"\nOne core moves {bytes_per_s / 1e9:.0f} GB and does {operations_per_s / 1e9:.0f} GFLOP in a second.")


if __name__ == "__main__":
    main()
