"""Share a step's work among the cores that its group was given."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from spikekit.sorting.kernels import quiet_blas

T = TypeVar("T")
R = TypeVar("R")

_workers = ContextVar("workers", default=1)  # a new thread starts from the default, so work is shared only once


@contextmanager
def cores(workers: int) -> Iterator[None]:
    """Lets `side_by_side` use so many threads when it is called from this one."""
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def side_by_side(work: Callable[[T], R], items: Iterable[T], workers: int | None = None) -> Iterator[R]:
    """`work` of each item in order, with few results waiting at any time.

    Threads gain only where the work lies in kernels or in large arrays. The items must not depend on the workers.
    """
    if (workers := workers or _workers.get()) == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(quiet_blas(work), item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
