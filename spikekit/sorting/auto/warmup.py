"""Compile the kernels before the work starts."""

import numpy as np

from spikekit.sorting.auto.detection.detector import Detector
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.preprocessing.whitening import highpass
from spikekit.sorting.auto.preprocessing.windows import Window, cut_channel_blocks


def compile_kernels(probe: bool = False) -> None:
    """Load the kernels from numba's cache, or compile them, by running each on a scrap with one spike."""
    window = Window.at(10_000)
    traces = highpass(np.eye(8 * window.length, 1, -4 * window.length, np.float32), 10_000)[None]
    shape = cut_channel_blocks(traces, np.zeros(1, np.int64), 0, window.length, 0, 1)[0]
    if probe:
        wide = highpass(np.zeros((window.length, 64), np.float32), 10_000)
        cut_channel_blocks(wide.reshape(2, window.length, -1), np.zeros(1, np.int64), 0, 1, 0, 1)
    detector = Detector(np.ones(5, np.float32), 0.01, 0.01)
    matcher = Matcher([Template(shape, None, 0.1, 1, 1e-3)], window, detector, 1)
    matcher.match(traces, detector.peaks(detector.energy(traces)), 0)
