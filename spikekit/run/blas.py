"""Keep BLAS to one thread while groups are sorted."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits


class _BlasLimit:
    """One BLAS thread while any job runs in this process, since threaded sums round differently.

    Only the first thread to set OpenBLAS's limit may change it, so `sort` takes it before any job's thread does.
    """

    def __init__(self) -> None:
        self._lock, self._n_running, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._n_running += 1
            self._limits.enter_context(threadpool_limits(1))
        try:
            yield
        finally:
            with self._lock:
                self._n_running -= 1
                if not self._n_running:
                    self._limits.close()


one_blas_thread = _BlasLimit()
