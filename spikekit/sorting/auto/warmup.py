"""Load kernels from numba's cache, or compile them, before the work starts. Each is run on a scrap."""

import numpy as np

from spikekit.sorting.auto.clustering.mixture import Mixture
from spikekit.sorting.auto.clustering.pieces import k_means, on_fishers_axis
from spikekit.sorting.auto.detection.detector import Detector, Peaks
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.merging.correlogram import pairs_below
from spikekit.sorting.auto.precut.collisions import Explainer, Shape
from spikekit.sorting.auto.preprocessing.whitening import Whitener, highpass
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, cut, cut_channel_blocks

_WINDOW = Window.at(10_000)
_DETECTOR = Detector(np.ones(5, np.float32), 0.01, 0.01)


def _impulse(length: int, at: int) -> np.ndarray:
    return np.eye(length, 1, -at, np.float32)


def compile_matcher() -> None:
    """Half of the wait for continuous traces."""
    middle, shape = 4 * _WINDOW.length, _impulse(_WINDOW.length, _WINDOW.before)
    peaks = Peaks(np.array([middle * PHASES]), np.ones(1), np.zeros(1, np.int64), 1.0)
    matcher = Matcher([Template(shape, None, 0.1, 1, 1e-3)], _WINDOW, _DETECTOR, 1)
    matcher.match(_impulse(2 * middle, middle)[None], peaks, 0)


def compile_filters(probe: bool) -> None:
    traces = highpass(_impulse(_WINDOW.length, _WINDOW.before), 10_000)
    _DETECTOR.peaks(_DETECTOR.energy(Whitener(np.ones((2, 1, 1)), np.ones(1)).apply(traces)[None]))
    if probe:
        wide = highpass(np.zeros((_WINDOW.length, 64), np.float32), 10_000)
        cut_channel_blocks(wide.reshape(2, _WINDOW.length, -1), np.zeros(1, np.int64), 0, 1, 0, 1)


def compile_clustering() -> None:
    points = np.eye(4, dtype=np.float32)
    k_means(points, 2, np.random.default_rng(0))
    on_fishers_axis(points, np.arange(4), 2)


def compile_evidence() -> None:
    """Units are judged by these too, whatever the method."""
    Mixture.single(np.eye(4))
    pairs_below(*np.zeros((3, 1)))


def compile_snippets() -> None:
    shapes = [Shape(_impulse(8, at), 0.1, 0.5) for at in (2, 5)]
    Explainer(shapes, np.eye(8, dtype=np.float32), 10.0, 1.0, 1.0)(np.ones((1, 8), np.float32), np.ones(2, bool))
    cut(shapes[0].mean_uv, np.zeros(1, np.int64), 0, 1)
