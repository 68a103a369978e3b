"""Find the movement of a tetrode or a wire: a motion bin over time with which nearly all cells change.

Each cell is a reference unit. Its waveforms are regressed on the motion bin that the other cells give, so none can
vouch for itself. Cells that take turns while others stay as they are, as place cells do, are outvoted. Licks and
flashes stay as they are whatever the electrode does, so what may be one of those has no vote against.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, principal_axes
from spikekit.sorting.auto.motion.bins import Motion, quantise

_FEWEST = 40
_CLEAR_SD = 12.0  # smaller clusters are mostly background, whose many cells average any change away
_TICKS, _TICK_SPIKES = 600, 6
_SMOOTH_MS = (100.0, 500.0, 2500.0, 12_000.0)
_STRAY = 1.7  # a spike that differs from both its neighbours by so many times the usual energy was hit by something
_RESTED_MS = 20.0
_OWN_AXES, _AXES = 4, 3  # of each reference unit's changes, and of the motion bin
_SURE = 25.0  # the χ² on those axes from which a reference unit has changed
_STILL = 0.15  # one that surely changes by less than this share of the typical change has stayed as it was
_QUORUM = 0.4  # the share of the reference units that must surely change
_MAJORITY = 3  # more than so many reference units must change for each that stays
_LEAST_CHANGE = 0.02  # the SD of a typical waveform, as a share of its size, from which movement is worth following
_EVEN = 0.75  # a voltage from outside has at least this share of its size on every wire,
_REGULAR, _BEAT, _BOUT_MS = 0.4, 1.35, 400.0  # or this share of its intervals in bouts lie within this ratio
_STEP, _REACH = 0.03, 0.25  # in the same unit


class _Witness(NamedTuple):
    sums: np.ndarray  # (ticks, axes): its spikes' offsets from their mean, in SDs of their quick scatter
    counts: np.ndarray  # (ticks,)
    to_share: np.ndarray  # (axes, d): from such an offset to one of the features, as a share of their size
    is_cell: bool  # surely


def _telling(x: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
    """Which spikes, in order of time, can show a movement. Cells share their collisions and bursts as well."""
    steps = np.sum(np.diff(x, axis=0) ** 2, axis=1)
    alone = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf]) > _STRAY * np.median(steps)
    return ~alone & (np.diff(times_ms, prepend=-np.inf) > _RESTED_MS)


def _is_cell(sizes: np.ndarray, times_ms: np.ndarray) -> bool:
    """Whether events of these sizes on the wires, at ascending times, are surely no voltage from outside."""
    if len(sizes) > 1 and sizes.min() > _EVEN * sizes.max():
        return False
    intervals_ms = np.sort(np.diff(times_ms)[np.diff(times_ms) < _BOUT_MS])
    alike = np.searchsorted(intervals_ms, _BEAT * intervals_ms) - np.arange(len(intervals_ms))
    return bool(alike.max(initial=0) < _REGULAR * max(len(intervals_ms), len(times_ms) / 2))


def _reference(x: np.ndarray, ticks: np.ndarray, n_ticks: int, is_cell: bool) -> _Witness:
    """From features (n, d) in order of time."""
    size, centred = np.linalg.norm(x.mean(axis=0)), x - x.mean(axis=0)
    # The axes are chosen blind to time: those on which noise happens to change slowly would pass for movement.
    axes = principal_axes(centred, _OWN_AXES)[1]
    y = (centred @ axes).astype(float)
    steps = np.diff(y, axis=0)
    root = np.linalg.cholesky((steps.T @ steps / 2 + np.eye(_OWN_AXES)) / len(steps))
    sums = np.stack([np.bincount(ticks, column, n_ticks) for column in np.linalg.solve(root, y.T)], axis=1)
    return _Witness(sums, np.bincount(ticks, minlength=n_ticks).astype(float), (axes @ root).T / size, is_cell)


class _Factor(NamedTuple):
    motion_bin: np.ndarray  # (ticks,), of SD 1
    slopes: np.ndarray  # (reference units, axes), on the motion bin that the others give
    information: np.ndarray  # (reference units,): 1 / variance of each slope

    @property
    def evidence(self) -> np.ndarray:
        return np.sum(self.slopes**2, axis=1) * self.information


def _factor(sums: np.ndarray, counts: np.ndarray, smooth: np.ndarray) -> _Factor:
    """The motion bin that sums (reference units, ticks, axes) with counts (reference units, ticks) share most."""
    n, _, axes = sums.shape
    weights = counts @ smooth
    courses = (smooth @ sums / (weights[:, :, None] + 1)).transpose(1, 0, 2).reshape(len(smooth), -1)
    spreads = np.linalg.norm(courses.reshape(len(smooth), n, axes), axis=(0, 2)).repeat(axes) + 1e-9
    shared = (courses / spreads).T @ (courses / spreads) * np.kron(1 - np.eye(n), np.ones((axes, axes)))
    slopes = (np.linalg.eigh(shared)[1][:, -1] * spreads).reshape(n, axes) * (n / len(smooth)) ** 0.5
    for _ in range(6):
        pulls, sureness = np.einsum("wta,wa->wt", sums, slopes) @ smooth, weights * np.sum(slopes**2, axis=1)[:, None]
        motion_bin = pulls.sum(axis=0) / (sureness.sum(axis=0) + 1)
        others = (pulls.sum(axis=0) - pulls) / (sureness.sum(axis=0) - sureness + 1) / (motion_bin.std() + 1e-9)
        others -= (np.sum(others * counts, axis=1) / counts.sum(axis=1))[:, None]
        information = np.sum(counts * others**2, axis=1) + 1
        slopes = np.einsum("wta,wt->wa", sums, others) / information[:, None]
    return _Factor((motion_bin - motion_bin.mean()) / (motion_bin.std() + 1e-9), slopes, information)


def _typical_change(factor: _Factor, references: Sequence[_Witness]) -> float:
    """The median change of the cells, as a share of their size; 0 if they do not agree that there is one."""
    shares = np.array([np.linalg.norm(slope @ w.to_share) for slope, w in zip(factor.slopes, references, strict=True)])
    errors = np.array([np.linalg.norm(w.to_share) for w in references]) / np.sqrt(factor.information)
    changed = factor.evidence > _SURE
    is_cell = np.array([w.is_cell for w in references])
    if changed.sum() < max(2, _QUORUM * np.sum(changed | is_cell)):
        return 0.0
    typical = float(np.median(shares[changed]))
    still = np.hypot(shares, errors) < _STILL * typical
    return typical if np.sum(changed & ~still) > _MAJORITY * np.sum(still & is_cell) else 0.0


def find_motion(
    cells: Sequence[Cluster], basis: FeatureBasis, misfit: float, sizes_of: Callable[[Cluster], np.ndarray]
) -> Motion | None:
    """The movement that these clusters, each perhaps one cell in all its motion bins, bear reference unit to.

    `sizes_of` gives a cluster's size on each wire.
    """
    cells = [c for c in cells if len(c) >= _FEWEST and np.linalg.norm(c.mean[basis.window.core]) > _CLEAR_SD]
    if len(cells) < 2 or not np.isfinite(times_ms := np.sort(np.concatenate([c.times_ms for c in cells]))).all():
        return None
    step = max(_TICK_SPIKES, len(times_ms) // _TICKS)
    edges_ms, ticks_ms = (
        times_ms[step::step],
        times_ms[np.arange(step // 2, len(times_ms) + step // 2, step).clip(max=len(times_ms) - 1)],
    )
    references = []
    for cell in cells:
        order = np.argsort(cell.times_ms, kind="stable")
        x, own_ms = basis.features(cell)[order], cell.times_ms[order]
        if (telling := _telling(x, own_ms)).sum() >= _FEWEST // 2:
            ticks = np.searchsorted(edges_ms, own_ms[telling], "right")
            references.append(_reference(x[telling], ticks, len(ticks_ms), _is_cell(sizes_of(cell), own_ms)))
    if len(references) < 2:
        return None
    sums, counts = np.stack([w.sums for w in references]), np.stack([w.counts for w in references])
    smoothers = [np.exp(-np.abs(np.subtract.outer(ticks_ms, ticks_ms) / ms).clip(max=50)) for ms in _SMOOTH_MS]
    motion_bins = []
    for _ in range(_AXES):
        factors = (_factor(sums, counts, smooth) for smooth in smoothers)
        factor = max(factors, key=lambda factor: np.log1p(factor.evidence / _SURE).sum())
        if (change := _typical_change(factor, references)) < _LEAST_CHANGE:
            break
        motion_bins.append(change * factor.motion_bin)
        own = factor.motion_bin - (counts @ factor.motion_bin / counts.sum(axis=1))[:, None]
        slopes = np.einsum("wta,wt->wa", sums, own) / (np.sum(counts * own**2, axis=1)[:, None] + 1e-9)
        sums = sums - (counts * own)[:, :, None] * slopes[:, None]
    if not motion_bins:
        return None
    levels, guesses = quantise(np.column_stack(motion_bins), _STEP)
    return Motion(levels, ticks_ms, guesses, np.zeros(0), _REACH, misfit) if len(levels) > 1 else None
