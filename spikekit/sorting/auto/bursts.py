"""Give one unit to the templates of a cell whose spikes shrink and widen in bursts.

Each stage of a burst keeps its template, so that it is subtracted well. They are joined once all spikes are known.
"""

from collections.abc import Sequence

import numpy as np

from spikekit.sorting.auto.blocks.layout import Layout
from spikekit.sorting.auto.blocks.windows import Window, delay
from spikekit.sorting.auto.learning.rhythm import coincidences, only_follows
from spikekit.sorting.auto.matching.templates import Template

_STRETCHES = (1.0, 1.12, 1.25, 1.4, 1.6)
_SAME_SITES = 0.9  # the least cosine of a cell's sizes on the wires, early and late in a burst
_FOLLOWER, _AVOIDER = (
    0.75,
    0.9,
)  # that of its shapes: if the small spikes only follow, or only keep the refractory period
_DEAD_MS = 0.9


def _cosine(large: np.ndarray, small: np.ndarray, window: Window) -> float:
    """Of two (length, places) shapes, with the large one stretched and shifted as best fits."""
    ticks, core = np.arange(window.length) - window.before, small[window.core].ravel()
    shifts = delay(window.length, np.arange(-window.near, window.near + 0.5, 0.5))[:, window.core]
    best = 0.0
    for stretch in _STRETCHES:
        wide = np.sinc(np.subtract.outer(ticks / stretch, ticks)).astype(np.float32) @ large
        cores = (shifts @ wide).reshape(len(shifts), -1)
        best = max(best, float(np.max(cores @ core / (np.linalg.norm(cores, axis=1) * np.linalg.norm(core) + 1e-9))))
    return best


def cells_of(
    templates: Sequence[Template],
    trains_ms: Sequence[np.ndarray],
    window: Window,
    layout: Layout,
    dead_ms: float = _DEAD_MS,
) -> np.ndarray:
    """For each template, the one that stands for its cell: itself, or a larger one that its spikes follow."""
    sizes = np.array(
        [layout.moved(np.linalg.norm(t.shape[window.core], axis=0), t.first, 0, layout.bundles) for t in templates]
    )
    norms = np.linalg.norm(sizes, axis=1) + 1e-9
    alike, cells = sizes @ sizes.T / np.outer(norms, norms) > _SAME_SITES, np.arange(len(templates))
    for unit in np.argsort(-norms, kind="stable").tolist():
        small, best = templates[unit], 0.0
        for cell in np.unique(cells[alike[unit] & (norms > norms[unit])]).tolist():
            members = np.flatnonzero((cells == cell) & (norms > norms[unit])).tolist()
            train_ms = np.sort(np.concatenate([trains_ms[member] for member in members]))
            timing = coincidences(train_ms, trains_ms[unit], dead_ms)
            follows = timing.allow_bursts and only_follows(train_ms, trains_ms[unit])
            if follows or timing.show_one_cell:
                count = small.shape.shape[1] // layout.width
                shapes = (layout.moved(templates[m].shape, templates[m].first, small.first, count) for m in members)
                cosine = max(_cosine(shape, small.shape, window) for shape in shapes)
                if cosine > max(best, _FOLLOWER if follows else _AVOIDER):
                    cells[unit], best = cell, cosine
    return cells
