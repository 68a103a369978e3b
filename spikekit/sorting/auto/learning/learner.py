"""Learn templates from a sample of the recording: cluster, match, and cluster the cleaned spikes again."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.blocks.front import APART_MS, Front, Piece
from spikekit.sorting.auto.blocks.whitening import HIGHPASS_HZ
from spikekit.sorting.auto.blocks.windows import PHASES, cut
from spikekit.sorting.auto.learning.clouds import Cloud, Space, gather
from spikekit.sorting.auto.learning.clustering import MIN_SPIKES, split
from spikekit.sorting.auto.learning.drift import EPOCHS
from spikekit.sorting.auto.learning.merging import Merger
from spikekit.sorting.auto.matching.templates import Matcher, Template, estimate
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import original_rows

_RARE = 100  # a unit with fewer spikes in the sample is learnt again from the wider one
_COMMON_SHARE = 0.05  # no kind of collision makes up as much of the spikes
_LARGEST_COPY = 1.25  # a cell's spikes shrink, but a much larger one of the same shape is another cell
_MOST_ODD = 8000
_MOST_CLOUDS = 120
_DEAD_MS = 0.9  # one template is never matched twice within this


class _Seen(NamedTuple):
    """What matching showed in a piece."""

    cleaned: Cloud  # the spikes that overlap no other, with their neighbours subtracted
    units: np.ndarray  # the template of each
    odd: Cloud  # events that no single template explains
    n_samples: int


Visit = Callable[[Callable[[Piece], _Seen]], Iterable[_Seen]]
"""Applies a function to every piece of a sample, in order."""


@quiet_blas
def _observe(piece: Piece, matcher: Matcher, wanted: np.ndarray) -> _Seen:
    window, residual = matcher.window, piece.white.copy()
    events = piece.events(matcher.detector.threshold, window)
    spikes = matcher.match(residual, piece.peaks, piece.epoch)

    def count_near(positions: np.ndarray) -> np.ndarray:
        near = window.near * PHASES
        return np.diff(np.searchsorted(spikes["position"], [positions - near, positions + near]), axis=0)[0]

    left = cut(residual, events, window.before - window.core_start, (window.core_stop - window.core_start) * 2 // 3)
    size = left.shape[1] * left.shape[2]
    odd = (count_near(events) != 1) | (np.einsum("ntc,ntc->n", left, left) > size + 3 * np.sqrt(2 * size))

    at = spikes["position"]
    spikes = spikes[(count_near(at) == 1) & piece.whole[at // PHASES] & wanted[spikes["unit"]]]
    cleaned = piece.cloud(residual, spikes["position"], window)
    amplitudes = spikes["amplitude"].astype(np.float32)
    cleaned.waveforms[:] += amplitudes[:, None, None] * matcher.shapes(piece.epoch)[spikes["unit"]]
    return _Seen(cleaned, spikes["unit"], piece.cloud(piece.white, events[odd], window), int(piece.usable.sum()))


def _is_tight(cloud: Cloud, space: Space) -> bool:
    """Whether a cloud varies little more than noise and amplitude explain, as a cell does and collisions do not."""
    x = space.features(cloud)
    mean = x.mean(axis=0)
    scatter = np.median(np.sum(x**2, axis=1) - (x @ mean) ** 2 / (mean @ mean))
    return bool(scatter < max(1.3, space.noise) * x.shape[1] + 0.02 * mean @ mean)


def _is_composite(template: Template, others: Sequence[Template], front: Front) -> bool:
    """Whether much commoner templates explain this one: as a shifted copy, or as a collision."""
    others = [other for other in others if other.odds > 4 * template.odds]
    if not others:
        return False
    window, detector, margin = front.window, front.detector, 2 * front.window.length
    trace = np.pad(template.shape, ((margin, margin), (0, 0)))
    found = Matcher(others, window, detector).match(trace, detector.peaks(trace), EPOCHS // 2)
    left, core = trace[margin:][window.core], template.shape[window.core]
    allowed = 6 + core.size / template.n_spikes + 0.03 * np.sum(core**2) * (len(found) > 1)
    if len(found) == 0 or np.sum(left**2) >= allowed:
        return False
    if len(found) == 1:
        return bool(found["amplitude"][0] < _LARGEST_COPY)
    # Two spikes of one shape at one instant add up to a larger cell of that shape, which is the likelier if common.
    parts = np.stack([others[unit].shape[window.core].ravel() for unit in found["unit"]])
    alike = np.all(parts @ core.ravel() > 0.93 * np.linalg.norm(parts, axis=1) * np.linalg.norm(core))
    if alike and np.ptp(found["position"]) < 0.1 * window.per_ms * PHASES and template.n_spikes >= _RARE / 4:
        return False
    # In collisions both spikes have their usual size. Other sizes are a cell that happens to lie between two.
    return all(abs(size - 1) < max(0.18, 1.5 * others[unit].spread) for unit, _, size in found.tolist())


def _is_faint(template: Template) -> bool:
    """Whether a rare template is hardly larger than the noise that would match it as often."""
    return template.n_spikes < _RARE and np.linalg.norm(template.shape) < np.sqrt(-2 * np.log(template.odds)) + 0.5


class Learner:
    """Holds the clouds found so far and their templates, which each call improves."""

    def __init__(self, events: Cloud, n_samples: int, front: Front, parameters: Parameters) -> None:
        originals = original_rows(events.waveforms)
        self.front, self._n_samples = front, n_samples * len(originals) // len(events)
        self._looped = len(originals) < len(events)
        if self._looped:
            events = events.take(originals)
        self._rng = np.random.default_rng(parameters.seed)
        self.space = Space.learn(events.waveforms, front.window)
        self._merger = Merger(self.space, parameters.wavelet)
        self.clouds: list[Cloud] = []
        self.templates: list[Template] = []
        self._adopt(split(events, self.space, self._rng), APART_MS)

    def matcher(self) -> Matcher:
        return Matcher(self.templates, self.front.window, self.front.detector)

    def decisions(self) -> list[PairDecision]:
        return self._merger.decisions(self.clouds, HIGHPASS_HZ)

    def _originals(self, cloud: Cloud) -> Cloud:
        return cloud.take(original_rows(cloud.waveforms, fewest=1)) if self._looped else cloud

    def _adopt(self, clouds: Sequence[Cloud], dead_ms: float, rare_samples: int = 0) -> None:
        many = min(_RARE, _COMMON_SHARE * sum(map(len, clouds)))
        clouds = [cloud for cloud in clouds if len(cloud) >= many or _is_tight(cloud, self.space)]
        # Whatever the input, time and memory stay bounded: both grow with the square of this number.
        clouds = sorted(clouds, key=len, reverse=True)[: _MOST_CLOUDS + 10 * self.space.channels]
        clouds = [cloud for cloud in self._merger.merge(clouds, dead_ms) if len(cloud) >= MIN_SPIKES]
        common = [cloud.rows[0] for cloud in self.clouds if len(cloud) >= _RARE]
        templates = []
        for cloud in clouds:
            n_samples = self._n_samples if np.isin(common, cloud.rows).any() else max(rare_samples, self._n_samples)
            templates.append(estimate(cloud, n_samples, self.front.window, self.front.detector))
        kept = [i for i, t in enumerate(templates) if not (_is_faint(t) or _is_composite(t, templates, self.front))]
        self.clouds, self.templates = [clouds[i] for i in kept], [templates[i] for i in kept]

    def _look(self, visit: Visit, wanted: np.ndarray, novel: bool) -> tuple[list[Cloud], int]:
        """Match, and give the parts of each wanted unit, and tight clouds of odd events if `novel`."""
        matcher = self.matcher()
        seen = list(visit(lambda piece: _observe(piece, matcher, wanted)))
        cleaned, units = gather([s.cleaned for s in seen]), np.concatenate([s.units for s in seen])
        clouds = []
        for unit in np.flatnonzero(wanted):
            clouds += split(self._originals(cleaned.take(np.flatnonzero(units == unit))), self.space, self._rng)
        if novel:
            odd = self._originals(gather([s.odd for s in seen]))
            parts = split(odd.take(np.arange(0, len(odd), 1 + len(odd) // _MOST_ODD)), self.space, self._rng)
            clouds += [part for part in parts if len(part) >= MIN_SPIKES and _is_tight(part, self.space)]
        return clouds, sum(s.n_samples for s in seen)

    def refine(self, visit: Visit, novel: bool) -> None:
        """One round on the sample that the first events came from."""
        if self.templates:
            self._adopt(self._look(visit, np.ones(len(self.templates), bool), novel)[0], _DEAD_MS)

    def find_sparse(self, visit: Visit) -> None:
        """Search a wider sample for cells that fire too seldom to show in the first."""
        if self.templates:
            rare = np.array([len(cloud) < _RARE for cloud in self.clouds])
            clouds, n_samples = self._look(visit, rare, novel=True)
            self._adopt([cloud for cloud in self.clouds if len(cloud) >= _RARE] + clouds, APART_MS, n_samples)


def first_events(pieces: Sequence[Piece], front: Front) -> Cloud:
    """The waveforms of everything above the threshold."""
    window, threshold = front.window, front.detector.threshold
    return gather([piece.cloud(piece.white, piece.events(threshold, window), window) for piece in pieces])
