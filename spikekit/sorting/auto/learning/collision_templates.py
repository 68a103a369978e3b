"""Templates that other templates explain: shifted copies, collisions, and two cells that fire at a fixed lag."""

from collections.abc import Sequence

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.detection.preprocessor import Preprocessor
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.merging.odds import comes_at_rest
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, PHASES
from spikekit.sorting.cores import side_by_side

_COMMONER = 4.0  # by chance, a collision is at least so many times rarer than its parts
_LEFT, _LEFT_SHARE = 6.0, 0.03  # the energy that an explanation may leave: in noise variances, and as a share
_LARGEST_COPY = 1.25  # a cell's spikes shrink, but a much larger one of the same shape is another cell
_SMALLEST_COPY = 0.65  # below this size only the shrinking in a burst makes a copy
_SAME_SHAPE, _SAME_TIME_MS, _MANY = 0.93, 0.1, 25  # a cosine, a lag and a count: see `_is_rare_sum`
_USUAL_SIZE, _USUAL_SPREADS = 0.18, 1.5  # how far from 1 the amplitude of a part may be
_TRIED = 10  # spikes of a cluster that are matched with the other templates
_BETTER = 2.0  # the energy that a spike's own template must save over a sum of others, to be worth having
_BETTER_AT_ONCE = -4.0  # the same if they coincide, as parts of any cell could: the sum must beat its extra freedom
_SAME_LAG_MS = 0.3
_OWN_LAG_MS = 0.2  # a sum of spikes that are further apart than this looks like no single cell
_LEAST_PART = 0.06  # of the energy: a smaller part is a patch on a misfit, and no spike


class _Trial:
    """Matches waveforms of one cluster or another with chosen templates, all as they are in the commonest motion
    bin.
    """

    def __init__(self, templates: Sequence[Template], preprocessor: Preprocessor, motion_bin: int) -> None:
        self.templates, self.preprocessor, self.motion_bin = templates, preprocessor, motion_bin
        self._matcher = Matcher(templates, preprocessor.window, preprocessor.detector, preprocessor.layout.width)

    def shape(self, unit: int) -> np.ndarray:
        return self.templates[unit].at(EPOCHS // 2, self.motion_bin)

    def __call__(self, waveforms: np.ndarray, first: int, allowed: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The SPIKEs in each of (n, length, places) waveforms from channel block `first` on, and what is left of
        them.
        """
        (n, length, places), layout, detector = waveforms.shape, self.preprocessor.layout, self.preprocessor.detector
        slots = np.zeros((n + 2, 2 * length, places), np.float32)
        slots[1:-1, :length] = waveforms
        traces = np.zeros((layout.channel_blocks, (n + 2) * 2 * length, layout.width), np.float32)
        own = traces[first : first + places // layout.width]
        own[:] = as_channel_blocks(slots.reshape(-1, places), layout.width)
        peaks = detector.peaks(detector.energy(own))
        peaks = peaks._replace(neighbourhoods=np.minimum(peaks.neighbourhoods + first, layout.neighbourhoods - 1))
        found = self._matcher.match(traces, peaks, EPOCHS // 2, self.motion_bin, allowed=allowed)
        slot = (found["position"] // PHASES + length // 2) // (2 * length) - 1
        return [found[slot == i] for i in range(n)], own.swapaxes(0, 1).reshape(slots.shape)[1:-1, :length]

    def usual(self, found: np.ndarray) -> bool:
        """In a sum both spikes have their usual size. Other sizes are a cell that happens to lie between two."""
        limits = [max(_USUAL_SIZE, _USUAL_SPREADS * self.templates[unit].spread) for unit in found["unit"]]
        return bool(np.all(np.abs(found["amplitude"] - 1) < limits))


def _is_rare_sum(unit: int, clusters: Sequence[Cluster], trial: _Trial, allowed: np.ndarray) -> bool:
    """Whether much commoner templates explain this one: as a shifted copy, or as a collision."""
    template, window, layout = trial.templates[unit], trial.preprocessor.window, trial.preprocessor.layout
    allowed = allowed & [other.odds > _COMMONER * template.odds for other in trial.templates]
    if not allowed.any():
        return False
    (found,), (left,) = trial(trial.shape(unit)[None], template.first, allowed)
    core = trial.shape(unit)[window.core]
    most = _LEFT + core.size / template.n_spikes + _LEFT_SHARE * np.sum(core**2) * (len(found) > 1)
    if len(found) == 0 or np.sum(left[window.core] ** 2) >= most:
        return False
    if len(found) == 1:
        other = found["unit"][0]
        if np.linalg.norm(trial.shape(unit)) < _SMALLEST_COPY * np.linalg.norm(trial.shape(other)):
            large_ms, small_ms = (np.sort(clusters[index].times_ms) for index in (other, unit))
            return len(small_ms) < _MANY or comes_at_rest(large_ms, small_ms) < 0.5
        return bool(found["amplitude"][0] < _LARGEST_COPY)
    # Two spikes of one shape at one instant add up to a larger cell of that shape, which is the likelier if common.
    count = core.shape[1] // layout.width
    shapes = (layout.moved(trial.shape(u), trial.templates[u].first, template.first, count) for u in found["unit"])
    parts = np.stack([shape[window.core].ravel() for shape in shapes])
    alike = np.all(parts @ core.ravel() > _SAME_SHAPE * np.linalg.norm(parts, axis=1) * np.linalg.norm(core))
    if alike and np.ptp(found["position"]) < _SAME_TIME_MS * window.per_ms * PHASES and template.n_spikes >= _MANY:
        return False
    return trial.usual(found)


def _is_sum(unit: int, cluster: Cluster, trial: _Trial, allowed: np.ndarray) -> bool:
    """Whether two other cells explain most of a cluster's spikes as well as its own template, however common it is."""
    rows = np.argsort(np.abs(cluster.motion_bins - trial.motion_bin), kind="stable")[
        : max(_TRIED, np.sum(cluster.motion_bins == trial.motion_bin))
    ]
    waveforms, window = cluster.waveforms[rows[:: max(1, len(rows) // _TRIED)][:_TRIED]], trial.preprocessor.window
    spikes, left = trial(waveforms, cluster.first, allowed)
    energy, lags_ms = np.sum(trial.shape(unit) ** 2), np.full(len(spikes), np.inf)
    for row, found in enumerate(spikes):
        large = found[[np.sum(trial.shape(u) ** 2) > _LEAST_PART * energy for u in found["unit"]]]
        if len(large) > 1 and trial.usual(large):
            lags_ms[row] = np.ptp(large["position"]) / PHASES / window.per_ms
    # A neighbour that happens to be in the window comes at any lag.
    agree = np.abs(lags_ms[:, None] - np.where(np.isfinite(lags_ms), lags_ms, -np.inf)) < _SAME_LAG_MS
    if (sums := agree[agree.sum(axis=1).argmax()]).mean() < 0.5:
        return False
    # The own template stands in for the two commonest parts. Any further cell in the window is subtracted either way.
    parts = np.bincount(np.concatenate([spikes[row]["unit"] for row in np.flatnonzero(sums)]), minlength=len(allowed))
    beside = allowed.copy()
    beside[np.argsort(-parts, kind="stable")[:2]], beside[unit] = False, True
    own = trial(waveforms, cluster.first, beside)[1]
    saved = np.median(np.sum(left[sums] ** 2, axis=(1, 2)) - np.sum(own[sums] ** 2, axis=(1, 2)))
    return bool(saved < (_BETTER if np.median(lags_ms[sums]) > _OWN_LAG_MS else _BETTER_AT_ONCE))


def own_cells(clusters: Sequence[Cluster], templates: Sequence[Template], preprocessor: Preprocessor) -> np.ndarray:
    """Which templates no others explain. The largest are tried first, since a sum is larger than its parts."""
    kept = np.ones(len(templates), bool)
    if len(templates) < 2:
        return kept
    trial = _Trial(
        templates, preprocessor, int(np.bincount(np.concatenate([c.motion_bins for c in clusters])).argmax())
    )
    energies = np.array([np.sum(t.shape**2) for t in templates])
    order = np.argsort(-energies, kind="stable").tolist()
    sums = side_by_side(lambda unit: _is_sum(unit, clusters[unit], trial, energies < energies[unit]), order)
    for unit, is_sum in zip(order, sums, strict=True):
        kept[unit] = False
        kept[unit] = not (is_sum or _is_rare_sum(unit, clusters, trial, kept))
    return kept
