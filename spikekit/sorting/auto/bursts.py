"""Give one unit to the templates of a cell whose spikes shrink and widen in bursts.

Each stage of a burst keeps its template, so that it is subtracted well. They are joined once all spikes are known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.merging.old import bursts_alone, coincidences, only_follows
from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.windows import Window, delay

_STRETCHES = (1.0, 1.12, 1.25, 1.4, 1.6, 1.85)
_DEAD_MS = 0.9
# The least cosines of a cell's sizes on the wires and of its shapes, early and late in a burst. The less the times
# say, the more alike they must be.
_FOLLOWER = (0.9, 0.75)  # the small spikes never come after a silence
_AVOIDER = (0.9, 0.9)  # they surely keep the large ones' refractory period
_WIDENED = (0.98, 0.93)  # they do not break it, and are as much wider as they are smaller
_FEWEST_WIRES = 3  # on fewer, any two cells have like sizes
_LEAST_STRETCH, _AREAS = 1.2, (0.65, 1.25)  # of a widened spike; its area is its size times its stretch
_STRAYS = 0.01  # the share of small spikes that are patches on another spike
_IN_RUNS = 0.25  # the most by which its chance may rise after another of its kind; a cell of its own fires in runs


class _Resemblance(NamedTuple):
    cosine: float
    stretch: float
    size: float


def _resemblance(large: np.ndarray, small: np.ndarray, window: Window) -> _Resemblance:
    """Of two (length, places) shapes, with the large one stretched and shifted as best fits."""
    ticks, core = np.arange(window.length) - window.before, small[window.core].ravel()
    shifts = delay(window.length, np.arange(-window.near, window.near + 0.5, 0.5))[:, window.core]
    size, found = float(np.linalg.norm(core) / (np.linalg.norm(large[window.core]) + 1e-9)), []
    for stretch in _STRETCHES:
        wide = np.sinc(np.subtract.outer(ticks / stretch, ticks)).astype(np.float32) @ large
        cores = (shifts @ wide).reshape(len(shifts), -1)
        cosine = np.max(cores @ core / (np.linalg.norm(cores, axis=1) * np.linalg.norm(core) + 1e-9))
        found.append(_Resemblance(float(cosine), stretch, size))
    return max(found)


def _scattered(large_ms: np.ndarray, small_ms: np.ndarray) -> bool:
    """Whether the small spikes are the fewer, and lie among the large ones as if drawn by lot."""
    if not 0 < len(small_ms) < len(large_ms):
        return False
    in_runs = np.sum(np.diff(np.searchsorted(large_ms, small_ms)) == 0) / len(small_ms)
    by_chance = len(small_ms) / (len(small_ms) + len(large_ms)) + len(small_ms) ** -0.5  # with two standard errors
    return bool(in_runs < by_chance + _IN_RUNS)


def _least_cosine(
    large_ms: np.ndarray, small_ms: np.ndarray, dead_ms: float, same_sites: bool
) -> tuple[float, bool] | None:
    """How alike the shapes of one cell with these trains must be, and whether the small one must have widened."""
    timing = coincidences(large_ms, small_ms, dead_ms)
    if timing.allow_bursts and only_follows(large_ms, small_ms):
        return _FOLLOWER[1], False
    if timing.show_one_cell:
        return _AVOIDER[1], False
    kept = timing.seen <= timing.expected / 3 + 1 + _STRAYS * len(small_ms)
    if kept and same_sites and _scattered(large_ms, small_ms) and not bursts_alone(small_ms, timing):
        return _WIDENED[1], True
    return None


def site_cosines(templates: Sequence[Template], window: Window, layout: Layout) -> np.ndarray:
    """The cosine of each two templates' sizes on the sites, (templates, templates)."""
    sizes = np.array(
        [
            layout.moved(np.linalg.norm(t.shape[window.core], axis=0), t.first, 0, layout.channel_blocks)
            for t in templates
        ]
    )
    sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-9
    return sizes @ sizes.T


def cells_of(
    templates: Sequence[Template],
    trains_ms: Sequence[np.ndarray],
    window: Window,
    layout: Layout,
    dead_ms: float = _DEAD_MS,
) -> np.ndarray:
    """For each template, the one that stands for its cell: itself, or a larger one that its spikes belong to."""
    norms = np.array([np.linalg.norm(t.shape[window.core]) for t in templates])
    sites, cells = site_cosines(templates, window, layout), np.arange(len(templates))
    for unit in np.argsort(-norms, kind="stable").tolist():
        small, larger, best = templates[unit], norms > norms[unit], 0.0
        for cell in np.unique(cells[larger & (sites[unit] > _FOLLOWER[0])]).tolist():
            members = np.flatnonzero((cells == cell) & larger).tolist()
            train_ms = np.sort(np.concatenate([trains_ms[member] for member in members]))
            same_sites = sites[unit, members].max() > _WIDENED[0] and len(layout.order) >= _FEWEST_WIRES
            wanted = _least_cosine(train_ms, trains_ms[unit], dead_ms, same_sites)
            if wanted is None:
                continue
            count = small.shape.shape[1] // layout.width
            shapes = (layout.moved(templates[m].shape, templates[m].first, small.first, count) for m in members)
            found = [_resemblance(shape, small.shape, window) for shape in shapes]
            widened = any(r.stretch > _LEAST_STRETCH and _AREAS[0] < r.size * r.stretch < _AREAS[1] for r in found)
            if max(found).cosine > max(best, wanted[0]) and (widened or not wanted[1]):
                cells[unit], best = cell, max(found).cosine
    return cells
