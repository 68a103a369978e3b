"""Where jobs run: on the cores of this machine, on a Dask cluster, or on any executor."""

import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress
from spikekit.core.spikes import Group
from spikekit.run.compiling import compile_kernels
from spikekit.run.jobs import FIRST_STAGE, Job, TracesJob
from spikekit.run.processes import Worker
from spikekit.sorting.auto.preprocessing.layout import MOST_IN_ONE
from spikekit.sorting.traces import PART_VALUES

Outcome = tuple[Job, Group | Exception]
J = TypeVar("J")
R = TypeVar("R")

_VALUES_FOR_PROCESSES = 4e7  # less is sorted before a new process has loaded the sorter
_CONNECT_S = 15
_POLL_S = 0.2
_GROUPS_DONE = "Sorting: {} of {} groups done"


def count_workers(jobs: int | None) -> int:
    """The number of cores to use. None takes all that this process may run on."""
    if jobs is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(jobs, Integral) or not 1 <= jobs <= 1024:
        raise SpikekitError(
            f"--jobs (jobs=) is {jobs!r}: give a number of cores from 1 to 1024, or leave it out for all."
        )
    return int(jobs)


def run_here(jobs: Sequence[Job], workers: int, progress: Progress) -> Generator[Outcome, None, None]:
    """The outcome of each job as it ends. Cores beyond one for each group are shared out within the groups."""
    stages, cancelled = dict.fromkeys(jobs, (FIRST_STAGE, 0.0)), threading.Event()

    def tell(job: Job, stage: str, done: float) -> None:
        if cancelled.is_set():
            raise CancelledError
        stages[job] = (stage, done)

    def show(n_done: int) -> None:
        stage = stages[jobs[0]][0] if len(jobs) == 1 else _GROUPS_DONE.format(n_done, len(jobs))
        progress(stage, sum(done for _, done in stages.values()) / len(jobs))

    def work(job: Job) -> Group:
        run = idle.get()
        try:
            return run(job, workers // n_at_once, partial(tell, job))
        finally:
            idle.put(run)

    n_at_once, idle = min(workers, len(jobs)), SimpleQueue[Callable[[Job, int, Progress], Group]]()
    children = [Worker() for _ in range(n_at_once - 1)] if _worth_processes(jobs) else []
    for _ in range(n_at_once - len(children)):
        idle.put(Job.run)
    for child in children:
        idle.put(child.run)
    try:
        with ThreadPoolExecutor(n_at_once) as pool:
            try:
                for job, outcome in outcomes({pool.submit(work, job): job for job in jobs}, show):
                    stages[job] = (stages[job][0], 1.0)
                    yield job, outcome
            finally:
                cancelled.set()
    finally:
        for child in children:
            child.close()


def _worth_processes(jobs: Sequence[Job]) -> bool:
    """Only files are reopened by another process: data in memory would have to be copied to it."""
    files = [job for job in jobs if isinstance(job, TracesJob) and job.recording.source.paths]
    return sum((job.span[1] - job.span[0]) * len(job.channels) for job in files) >= _VALUES_FOR_PROCESSES


def run_on(scheduler: Any, jobs: Sequence[Job], workers: int, progress: Progress) -> Generator[Outcome, None, None]:
    """The same on a Dask scheduler's address, a Dask client or an executor, with one core for each job.

    A probe or a lone group is learnt here, on `workers` cores, and only its stretches of time are sent out.
    """

    def show(n_done: int) -> None:
        progress(_GROUPS_DONE.format(n_done, len(jobs)), n_done / len(jobs))

    by_time = [job for job in jobs if _goes_by_time(job, alone=len(jobs) == 1)]
    with executor_of(scheduler) as executor:
        # A worker's disk may not be this one, so a job that is sent out keeps no parts.
        sent = {executor.submit(replace(job, stem=None).run): job for job in jobs if job not in by_time}
        yield from outcomes(sent, show)
        for job in by_time:
            compile_kernels(job, workers, progress)
            try:
                outcome: Group | Exception = job.run(workers, progress, executor)
            except Exception as error:
                outcome = error
            yield job, outcome


def _goes_by_time(job: Job, alone: bool) -> bool:
    """Probes are too few, and too slow, to keep a cluster busy as whole groups."""
    if not isinstance(job, TracesJob) or job.parameters.method != "auto":
        return False
    long = (job.span[1] - job.span[0]) * len(job.channels) > PART_VALUES
    return long and (alone or len(job.channels) > MOST_IN_ONE)


def outcomes(futures: dict[Future[R], J], show: Callable[[int], None]) -> Iterator[tuple[J, R | Exception]]:
    """Waits in short steps, so that progress is shown from the caller's thread and Ctrl-C is heard on Windows."""
    ended = SimpleQueue[Future[R]]()
    for future in futures:
        future.add_done_callback(ended.put)
    try:
        for n_done in range(len(futures)):
            while True:
                show(n_done)
                try:
                    future = ended.get(timeout=_POLL_S)
                    break
                except Empty:
                    continue
            try:
                outcome: R | Exception = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def executor_of(scheduler: Any) -> Iterator[Executor]:
    if isinstance(scheduler, str):
        with _connect(scheduler) as client:
            yield client.get_executor(pure=False)
    elif hasattr(scheduler, "get_executor"):
        yield scheduler.get_executor(pure=False)
    elif hasattr(scheduler, "submit"):
        yield scheduler
    else:
        raise SpikekitError(f"scheduler is {scheduler!r:.60}: give an address, a Dask client or an executor.")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SpikekitError('--scheduler needs Dask: run pip install ".[dask]" in the spikekit folder.') from None
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpikekitError(
            f"No Dask scheduler answers at {address!r}: give the address that dask scheduler prints, as tcp://HOST:PORT."
        ) from error
