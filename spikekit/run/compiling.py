"""Load or compile the kernels once before the groups start, and say so if that means a wait."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial

import numpy as np
from numba.core import event

from spikekit.core.progress import Progress
from spikekit.run.jobs import Job, TracesJob
from spikekit.sorting.auto import warmup
from spikekit.sorting.auto.preprocessing.layout import MOST_IN_ONE
from spikekit.sorting.pair import choose_coefficients
from spikekit.sorting.screening import damage
from spikekit.sorting.valley import find_valley

_STAGE = "Compiling for this computer (first run only, up to half a minute)"

Step = Callable[[], object]


class _OnFirstCompilation(event.Listener):
    """numba tells it of each compilation, but not of what comes from the cache."""

    def __init__(self, act: Step) -> None:
        self._acts = [act]

    def on_start(self, _: event.Event) -> None:
        if self._acts:
            self._acts.pop()()

    def on_end(self, _: event.Event) -> None:
        """Only the start is news."""


def _compile_pairs(dtype: type = np.float32) -> None:
    find_valley(np.arange(10.0))
    choose_coefficients(np.ones(2), np.eye(2, dtype=dtype))


def _compile_learning() -> None:
    warmup.compile_evidence()
    warmup.compile_clustering()


def _steps(job: Job) -> list[Step]:
    """What this job needs, the longest first."""
    screening: list[Step] = [damage.compile_kernels] if isinstance(job, TracesJob) else []
    if job.parameters.method != "auto":
        return [partial(_compile_pairs, np.float64), warmup.compile_evidence, *screening]
    if not screening:
        return [_compile_learning, warmup.compile_snippets, _compile_pairs]
    filters = partial(warmup.compile_filters, probe=len(job.channels) > MOST_IN_ONE)
    return [warmup.compile_matcher, _compile_pairs, _compile_learning, filters, *screening]


def _take(steps: Sequence[Step]) -> None:
    for step in steps:
        step()


def compile_kernels(job: Job, workers: int, progress: Progress) -> None:
    """All that this job, and those like it, will need. A second core compiles all but the longest step."""
    longest, *others = _steps(job)
    helpers: list[Executor] = []
    can_share = workers > 1 and bool(others)

    def announce() -> None:
        progress(_STAGE, 0.0)
        if can_share:
            from joblib.externals import loky

            with suppress(Exception):  # whatever the helper leaves undone is done here
                helpers.append(loky.ProcessPoolExecutor(1))
                helpers[0].submit(_take, others)

    with event.install_listener("numba:compile", _OnFirstCompilation(announce)):
        try:
            longest()
        finally:
            for helper in helpers:
                helper.shutdown()
        can_share = False
        _take(others)
