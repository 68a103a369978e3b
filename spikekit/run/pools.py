"""Where jobs run: on threads of this process, on a Dask cluster, or on any executor."""

import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress
from spikekit.core.spikes import Group
from spikekit.run.jobs import FIRST_STAGE, Job

Outcome = tuple[Job, Group | Exception]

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

    with ThreadPoolExecutor(min(workers, len(jobs))) as pool:
        try:
            share = max(1, workers // len(jobs))
            for job, outcome in _outcomes({pool.submit(job.run, share, partial(tell, job)): job for job in jobs}, show):
                stages[job] = (stages[job][0], 1.0)
                yield job, outcome
        finally:
            cancelled.set()


def run_on(scheduler: Any, jobs: Sequence[Job], progress: Progress) -> Generator[Outcome, None, None]:
    """The same on a Dask scheduler's address, a Dask client or an executor, with one core for each job."""

    def show(n_done: int) -> None:
        progress(_GROUPS_DONE.format(n_done, len(jobs)), n_done / len(jobs))

    with _executor(scheduler) as executor:
        yield from _outcomes({executor.submit(job.run): job for job in jobs}, show)


def _outcomes(futures: dict[Future[Group], Job], show: Callable[[int], None]) -> Iterator[Outcome]:
    """Waits in short steps, so that progress is shown from the caller's thread and Ctrl-C is heard on Windows."""
    ended = SimpleQueue[Future[Group]]()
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
                outcome: Group | Exception = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _executor(scheduler: Any) -> Iterator[Executor]:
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
