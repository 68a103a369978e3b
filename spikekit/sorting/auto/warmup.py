"""Compile the kernels before the work starts, and say so."""

from collections.abc import Callable

import numpy as np
from numba.core import event

from spikekit.core.progress import Progress, silent
from spikekit.sorting.auto.detection import Detector
from spikekit.sorting.auto.templates import Matcher, Template
from spikekit.sorting.auto.whitening import highpass
from spikekit.sorting.auto.windows import Window, cut
from spikekit.sorting.valley import find_valley


class _OnCompile(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell: Callable[[], None] | None = tell

    def on_start(self, _: event.Event) -> None:
        if self._tell is not None:
            self._tell()
        self._tell = None

    def on_end(self, _: event.Event) -> None:
        """Only the start is news."""


def compile_kernels(progress: Progress = silent) -> None:
    """Load the kernels from numba's cache, or compile them, by running each on a scrap of silence."""
    listener = _OnCompile(lambda: progress("Compiling for this computer (first run only, about 15 s)", 0.0))
    with event.install_listener("numba:compile", listener):
        find_valley(np.arange(10.0))
        window = Window.at(10_000)
        traces = highpass(np.zeros((8 * window.length, 1), np.float32), 10_000)
        shape = cut(traces, np.zeros(1, np.int64), 0, window.length)[0]
        detector = Detector(np.ones(5, np.float32), 1.0, 1.0)
        Matcher([Template(shape, None, 0.1, 1, 1e-3)], window, detector).match(traces, detector.peaks(traces), 0)
