"""The motion bin of the electrode: one for the whole group at each moment, out of a few levels."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spikekit.core.spikes import Movement
from spikekit.sorting.auto.motion.drift import Prior
from spikekit.sorting.auto.preprocessing.layout import Layout

_MOST_LEVELS = 24
_MODES = 10
_FIELD_UM = (35.0, 30.0)  # across and along a shank, the distance over which a spike's field is smooth
ROUGH = 0.005  # the share of its variance that no neighbour predicts


def field_covariance(a_um: np.ndarray, b_um: np.ndarray) -> np.ndarray:
    """Matérn's covariance of a spike's field between places (n, 2) and (..., m, 2), as (..., n, m)."""
    distance = 3**0.5 * np.linalg.norm((a_um[:, None] - b_um[..., None, :, :]) / _FIELD_UM, axis=-1)
    return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True, eq=False)
class Motion:
    """The `levels` that the motion bin takes, (levels, dimensions), and a first guess of the level at ascending times.

    On a probe a level is the cells' shift in micrometres at each of `depths_um`. Elsewhere `depths_um` is empty, and
    the distance of two levels is the change of a typical waveform, as a share of its size. A waveform's path over the
    levels bends within about `reach`. `misfit` is the share by which a cell's shape changes beyond its size on each
    wire.
    """

    levels: np.ndarray
    times_ms: np.ndarray
    guesses: np.ndarray
    depths_um: np.ndarray
    reach: float
    misfit: float
    _undoers: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, repr=False)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distances of the levels, (levels, levels)."""
        return np.linalg.norm(self.levels[:, None] - self.levels, axis=2) / max(len(self.depths_um), 1) ** 0.5

    @cached_property
    def prior(self) -> Prior:
        scaled = self.levels / self.reach / max(len(self.depths_um), 1) ** 0.5
        return Prior.of(scaled @ scaled.T + np.exp(-0.5 * (self.gaps / self.reach) ** 2), _MODES)

    def guess(self, times_ms: np.ndarray) -> np.ndarray:
        """The level at the nearest time at which it was estimated."""
        return self.guesses[np.searchsorted((self.times_ms[1:] + self.times_ms[:-1]) / 2, times_ms)]

    def shifts_um(self, depths_um: np.ndarray) -> np.ndarray:
        """On a probe, the shift in each level at these depths, (levels, depths)."""
        return np.array([np.interp(depths_um, self.depths_um, level) for level in self.levels])

    def undoers(self, layout: Layout, first: int, places: int) -> np.ndarray:
        """For each level of a probe, the matrix that moves waveforms on these places to where they lie at rest."""
        if (first, places) not in self._undoers:
            sites_um = layout.places_um[first * layout.width :][:places]
            real = first * layout.width + np.arange(places) < len(layout.order)

            def alike(a_um: np.ndarray) -> np.ndarray:
                return field_covariance(sites_um, a_um) * np.outer(real, real)

            moved_um = sites_um + self.shifts_um(sites_um[:, 1])[:, :, None] * [0, 1]
            matrices = np.linalg.inv(alike(sites_um) + ROUGH * np.eye(places)) @ alike(moved_um)
            self._undoers[first, places] = matrices.astype(np.float32)
        return self._undoers[first, places]

    def record(self, times: np.ndarray, motion_bins: np.ndarray) -> Movement:
        """What a result keeps of the level from each of these ascending samples on."""
        changes = np.flatnonzero(np.diff(motion_bins, prepend=-1))
        shown = self.levels[motion_bins[changes], : max(len(self.depths_um), 1)]
        return Movement(
            times=times[changes].astype(np.int64),
            state=shown.astype(np.float32),
            depths_um=self.depths_um.astype(np.float32),
        )


def quantise(path: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Levels about `step` apart that cover a path (times, dimensions), in order, and the level at each time."""
    levels, nearest = [np.median(path, axis=0)], np.full(len(path), np.inf)
    while len(levels) < _MOST_LEVELS:
        nearest = np.minimum(nearest, np.linalg.norm(path - levels[-1], axis=1))
        stray = np.argsort(nearest, kind="stable")[-1 - len(path) // 100]  # a rare outlier gets no level of its own
        if nearest[stray] < 0.75 * step:
            break
        levels.append(path[stray])
    centres = np.array(levels)
    for _ in range(8):
        labels = np.linalg.norm(path[:, None] - centres, axis=2).argmin(axis=1)
        centres = np.array([path[labels == label].mean(axis=0) for label in np.unique(labels)])
    centres = centres[np.argsort(centres[:, 0], kind="stable")]
    return centres, np.linalg.norm(path[:, None] - centres, axis=2).argmin(axis=1)
