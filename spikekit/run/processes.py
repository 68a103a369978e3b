"""A second process that sorts groups. Learning is partly Python, so threads alone would wait for each other."""

import os
import signal
import threading
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress
from spikekit.core.spikes import Group
from spikekit.run.jobs import Job

_POLL_S = 0.02
_line: Any = None  # in the child, its end of the line to the parent


class Worker:
    """Runs one job at a time in a child process, which starts on first use and ends when its parent does.

    loky, unlike multiprocessing, does not run the user's script again, so that needs no main guard.
    """

    def __init__(self) -> None:
        self._pool: Any = None

    def run(self, job: Job, workers: int, progress: Progress) -> Group:
        from joblib.externals import loky

        if self._pool is None:
            self._line, theirs = Pipe()
            self._pool = loky.ProcessPoolExecutor(1, initializer=_attach, initargs=(theirs,))
        future = self._pool.submit(_work, job, workers)
        while not future.done():
            if self._line.poll(_POLL_S):
                progress(*self._line.recv())
        if isinstance(future.exception(), loky.BrokenProcessPool):
            self.close()
            raise SpikekitError("The process that sorted it died, perhaps for lack of memory: lower --jobs (jobs=).")
        group: Group = future.result()
        return group

    def close(self) -> None:
        if self._pool is not None:
            self._line.close()
            self._pool.shutdown()
            self._pool = None


def _attach(line: Any) -> None:
    global _line
    _line = line
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    threading.Thread(target=_exit_when_hung_up, daemon=True).start()


def _exit_when_hung_up() -> None:
    with suppress(EOFError, OSError):
        _line.recv()
    os._exit(0)


def _work(job: Job, workers: int) -> Group:
    return job.run(workers, lambda stage, done: _line.send((stage, done)))
