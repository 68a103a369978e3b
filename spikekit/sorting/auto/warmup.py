"""Compile the kernels before the work starts."""

import numpy as np

from spikekit.sorting.auto.blocks.detection import Detector
from spikekit.sorting.auto.blocks.whitening import highpass
from spikekit.sorting.auto.blocks.windows import Window, cut
from spikekit.sorting.auto.matching.templates import Matcher, Template


def compile_kernels() -> None:
    """Load the kernels from numba's cache, or compile them, by running each on a scrap of silence."""
    window = Window.at(10_000)
    traces = highpass(np.zeros((8 * window.length, 1), np.float32), 10_000)
    shape = cut(traces, np.zeros(1, np.int64), 0, window.length)[0]
    detector = Detector(np.ones(5, np.float32), 1.0, 1.0)
    Matcher([Template(shape, None, 0.1, 1, 1e-3)], window, detector).match(traces, detector.peaks(traces), 0)
