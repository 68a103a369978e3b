"""The pass over one long recording, in parts of time: each may run on another machine, and is kept once it is done."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core import files, packing
from spikekit.core.packing import Arrays
from spikekit.run.blas import one_blas_thread
from spikekit.sorting.screening.damage import Screen
from spikekit.sorting.traces import Pass, Traces

_POLL_S = 0.2
_DAMAGE = "damage"


def _work_on(
    traces: Traces, screen: Screen, work: Pass, blocks: np.ndarray, tell: Callable[[int], None] | None = None
) -> Arrays:
    with one_blas_thread():
        return traces.part(work, blocks, tell) | {_DAMAGE: screen.found_in(traces, blocks)}


@dataclass(frozen=True, eq=False)
class Parts:
    """Runs the parts of a `Pass` here or on the executor. Finished ones are kept in files whose names begin `stem`."""

    screen: Screen
    stem: Path | None
    executor: Executor | None

    def __call__(self, traces: Traces, work: Pass, tell: Callable[[int], None]) -> Iterator[Arrays]:
        parts = traces.parts
        paths = [self._path(work, index) if len(parts) > 1 else None for index in range(len(parts))]
        futures: dict[int, Future[Arrays]] = {}
        if self.executor is not None:
            alone = traces.on_one_core()
            for index, (blocks, path) in enumerate(zip(parts, paths, strict=True)):
                if path is None or not path.is_file():
                    futures[index] = self.executor.submit(_work_on, alone, self.screen, work, blocks)
        try:
            for index, (blocks, path) in enumerate(zip(parts, paths, strict=True)):
                if (arrays := _kept(path)) is None:
                    if index in futures:
                        # Short waits let progress be shown and Ctrl-C be heard.
                        while not wait([futures[index]], _POLL_S).done:
                            tell(int(blocks[0]))
                        arrays = futures.pop(index).result()
                    else:
                        arrays = _work_on(traces, self.screen, work, blocks, tell)
                    if path is not None:
                        with files.staged_file(path) as staged:
                            packing.write_arrays(staged, arrays)
                self.screen.remember(traces, blocks, arrays.pop(_DAMAGE))
                yield arrays
        finally:
            _cancel(futures.values())

    def _path(self, work: Pass, index: int) -> Path | None:
        return None if self.stem is None else self.stem.with_name(f"{self.stem.name}-{work.key}-{index}.npz")


def _kept(path: Path | None) -> Arrays | None:
    with suppress(*packing.DAMAGE):  # absent or damaged, it is matched again
        if path is not None:
            return dict(packing.read_arrays(path))
    return None


def _cancel(futures: Iterable[Future[Any]]) -> None:
    for future in futures:
        future.cancel()
