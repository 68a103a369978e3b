"""Take second spikes out of snippets, with each unit's shape as it was at the time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis
from spikekit.sorting.auto.motion.drift import fit_drift
from spikekit.sorting.auto.precut.alignment import best_shifts, realign
from spikekit.sorting.auto.precut.collisions import Explainer, Shape
from spikekit.sorting.auto.precut.frame import Frame, flat
from spikekit.sorting.auto.preprocessing.windows import EPOCHS
from spikekit.sorting.cores import side_by_side

_SPREADS = (0.04, 0.2)  # the least and the most by which a cell's amplitude scatters
_ERAS = 4  # slow drift is followed in so many steps
_BATCH = 1000


class Course(NamedTuple):
    """A unit's shape, and its change at each stage or None."""

    shape: Shape
    changes_uv: np.ndarray | None

    def at(self, stage: int) -> Shape:
        if self.changes_uv is None:
            return self.shape
        return self.shape._replace(mean_uv=self.shape.mean_uv + self.changes_uv[stage])


def course_of(cluster: Cluster, cleaned: np.ndarray, frame: Frame, basis: FeatureBasis) -> tuple[Course, np.ndarray]:
    """From the cluster's rows of the whole sample's cleaned snippets, which lie as they were cut.

    With it comes the energy that it leaves of each of them.
    """
    white = cleaned[cluster.rows]
    shifts = best_shifts(white, cluster.mean[None], frame.most_shift)
    waveforms_uv = realign(frame.undo(white), shifts - np.median(shifts), hold=True)
    y, changes_uv = flat(frame.whiten(waveforms_uv)), None
    bins = cluster.epochs if basis.motion is None else cluster.motion_bins
    path = fit_drift(y, bins) if basis.motion is None else fit_drift(y, bins, prior=basis.motion.prior)
    if path is not None:
        y, changes_uv = y - path[bins], frame.undo(path.reshape(-1, *white.shape[1:]))
    mean = y.mean(axis=0)
    energy = max(float(mean @ mean), 1e-9)
    sizes = y @ mean / energy
    spread = float(np.clip(max(sizes.var() - 1 / energy, 0) ** 0.5, *_SPREADS))
    shape = Shape(waveforms_uv.mean(axis=0), spread, len(cluster) / len(cleaned))
    return Course(shape, changes_uv), np.sum((y - sizes[:, None] * mean) ** 2, axis=1)


@dataclass(frozen=True, eq=False)
class Cleaner:
    """A stage is the motion bin where the electrode `moves`, and else an epoch. `per_s` is the rate of snippets."""

    courses: tuple[Course, ...]
    frame: Frame
    moves: bool
    per_s: float
    typical_left: float  # the energy that a lone spike leaves

    @classmethod
    def of(cls, fitted: Sequence[tuple[Course, np.ndarray]], frame: Frame, moves: bool, per_s: float) -> "Cleaner":
        """From the `course_of` each cluster."""
        courses, left = zip(*fitted, strict=True)
        return cls(courses, frame, moves, per_s, max(float(np.median(np.concatenate(left))), 1.0))

    def stages(self, epochs: np.ndarray, motion_bins: np.ndarray) -> np.ndarray:
        if all(course.changes_uv is None for course in self.courses):
            return np.zeros(len(epochs), np.int64)
        era = EPOCHS // _ERAS
        return motion_bins if self.moves else epochs // era * era + era // 2

    def at(self, stage: int) -> Explainer:
        shapes, frame = [course.at(stage) for course in self.courses], self.frame
        return Explainer(shapes, frame.whitening, frame.window.per_ms, self.per_s, self.typical_left)

    def __call__(
        self, stages: np.ndarray, white: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of rows, and their snippets without second spikes. `white` gives the whitened snippets of rows."""
        for stage in np.unique(stages).tolist():
            explain, own = self.at(stage).ready(), np.flatnonzero(stages == stage)
            batches = np.array_split(own, -(-len(own) // _BATCH))
            yield from zip(batches, side_by_side(partial(_cleaned, explain, white), batches), strict=True)


def _cleaned(explain: Explainer, white: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    batch = white(rows)
    return explain.clean(flat(batch)).reshape(batch.shape)
