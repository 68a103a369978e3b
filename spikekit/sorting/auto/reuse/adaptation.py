"""Follow slow drift: move each template, in small steps, towards the mean of the spikes that it takes."""

from dataclasses import replace

import numpy as np

from spikekit.sorting.auto.clustering.clusters import principal_axes
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.preprocessing.windows import EPOCHS

FEWEST = 12
"""Spikes whose mean is worth a look."""
_MEMORY = 200  # spikes; a mean that shows no change is half forgotten, so that a later one is not diluted
_CLEAR_SD = 8.0  # a fainter template takes noise and distant cells too, and would wander off to them
_LEAST_SHARE, _LEAST_SD = 0.04, 0.8  # a smaller change misleads no fit
_MOST_SHARE, _MOST_SIZE = 0.2, 0.25  # a larger step, in shape or in size, may lead to another cell
_VARIANCE, _SURE_SD = 1.3, 4.0  # of what a spike leaves on each value, and how far above chance a change must be
_COURSES = 10  # in which the templates of a tetrode or wire may change


def step_towards(shape: np.ndarray, change: np.ndarray, n_spikes: float, spread: float) -> np.ndarray | None:
    """The part of a `change` of a whitened shape to believe, as the mean of so many spikes shows it; None for none.

    `spread` is the SD of a spike's size, as a share.
    """
    size = float(np.linalg.norm(shape))
    if size < _CLEAR_SD or n_spikes < FEWEST:
        return None
    growth = float(np.vdot(shape, change)) / size**2
    turn = change - growth * shape
    energy, chance = float(np.vdot(turn, turn)), _VARIANCE * shape.size / n_spikes
    if energy - chance > (_MOST_SHARE * size) ** 2 + _SURE_SD * chance * (2 / shape.size) ** 0.5:
        return None
    if abs(growth) > _MOST_SIZE:
        return None
    least = max(_LEAST_SHARE * size, _LEAST_SD) ** 2
    turned = energy - chance > max(least, _SURE_SD * chance * (2 / shape.size) ** 0.5)
    grown = abs(growth) > max(_LEAST_SHARE, _SURE_SD * np.hypot(spread, 1 / size) / n_spikes**0.5)
    if not (turned or grown):
        return None
    return (growth * shape + max(1 - chance / max(energy, 1e-9), 0) * turn).astype(np.float32)


def held(template: Template, row: np.ndarray | None) -> Template:
    """The template with this row of a path in every epoch."""
    return replace(template, path=None if row is None else np.broadcast_to(row, (EPOCHS, *row.shape)))


class Follower:
    """The `templates` of a model as they are now, from its `epoch` on.

    `sums` has for each template the sum of what its spikes differed from it, (length, places), and `counts` their
    number. Whoever matches adds to both, in place.
    """

    def __init__(self, model: Model, epoch: int = -1) -> None:
        self.templates = [held(t, None if t.path is None else t.path[epoch]) for t in model.templates]
        sizes = [t.shape.size for t in self.templates]
        self.flat_sums, self.counts = np.zeros(sum(sizes), np.float32), np.zeros(len(sizes))
        parts = np.split(self.flat_sums, np.cumsum(sizes)[:-1])
        self.sums = [part.reshape(t.shape.shape) for part, t in zip(parts, self.templates, strict=True)]
        shared = principal_axes(np.vstack([t.shape.T / np.linalg.norm(t.shape) for t in self.templates]), _COURSES)[1]
        self._courses = [shared if t.courses is None else t.courses for t in self.templates]
        self._weighers = [np.linalg.pinv(courses) for courses in self._courses]

    def step(self) -> bool:
        """Move the templates whose spikes show a change, and say whether any did."""
        moved = False
        for index in np.flatnonzero(self.counts >= FEWEST).tolist():
            template, n, weigh = self.templates[index], self.counts[index], self._weighers[index]
            change = step_towards(weigh @ template.at(0), weigh @ self.sums[index] / n, n, template.spread)
            kept = 0.0 if change is not None else 0.5 if n > _MEMORY else 1.0
            self.sums[index] *= kept
            self.counts[index] *= kept
            if change is not None:
                change = self._courses[index] @ change if template.courses is None else change
                self.templates[index] = held(template, change + (0 if template.path is None else template.path[0]))
                moved = True
        return moved
