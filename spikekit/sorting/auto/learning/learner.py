"""Learn templates from a sample of the recording: cluster, match, and cluster the cleaned spikes again."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.clustering.clusters import Cloud, Space, drained
from spikekit.sorting.auto.clustering.splitting import MIN_SPIKES, split
from spikekit.sorting.auto.detection.preprocessor import APART_MS, Front, Piece
from spikekit.sorting.auto.learning.collision_templates import own_cells
from spikekit.sorting.auto.learning.residual_pass import Look, Seen, together
from spikekit.sorting.auto.matching.templates import Template, estimate
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.merging.pairing import Pairer, in_states
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.whitening import HIGHPASS_HZ
from spikekit.sorting.sampling import original_rows

_RARE = 100  # a unit with fewer spikes in the sample is learnt again from the wider one
_COMMON_SHARE = 0.05  # no kind of collision makes up as much of the spikes
_TIGHT, _TIGHT_SHARE = (
    1.3,
    0.02,
)  # the variance that a cell's spikes keep: as a multiple of the noise, and of their energy
_MOST_ODD = 8000
_MOST_CLOUDS, _CLOUDS_PER_CHANNEL = 120, 10
_DEAD_MS = 0.9  # one template is never matched twice within this

Visit = Callable[[Callable[[Piece], Seen]], Iterable[Seen]]
"""Applies a function to every piece of a sample, in order."""


def _is_tight(cloud: Cloud, space: Space) -> bool:
    """Whether a cloud varies little more than noise and amplitude explain, as a cell does and collisions do not."""
    x = space.features(cloud)
    x = x if space.motion is None else space.steady(x, cloud.epochs, cloud.states)
    mean = x.mean(axis=0)
    scatter = np.median(np.sum(x**2, axis=1) - (x @ mean) ** 2 / (mean @ mean))
    return bool(scatter < max(_TIGHT, space.noise) * x.shape[1] + _TIGHT_SHARE * mean @ mean)


def _is_faint(template: Template) -> bool:
    """Whether a rare template is hardly larger than the noise that would match it as often."""
    return template.n_spikes < _RARE and np.linalg.norm(template.shape) < np.sqrt(-2 * np.log(template.odds)) + 0.5


class Learner:
    """Holds the clouds found so far and their templates, which each call improves.

    It starts from the events of each zone in `n_samples`, which it uses up, and on a probe from the drift.
    `odd_share` is the share of events that there is room for.
    """

    def __init__(
        self,
        events: dict[int, Cloud],
        n_samples: int,
        front: Front,
        parameters: Parameters,
        motion: Motion | None = None,
        odd_share: float = 1.0,
    ) -> None:
        originals = [original_rows(cloud.waveforms) for cloud in events.values()]
        n_events, n_originals = sum(map(len, events.values())), sum(map(len, originals))
        self.front, self._n_samples, self._odd_share = front, n_samples * n_originals // n_events, odd_share
        self._looped, self._wavelet = n_originals < n_events, parameters.wavelet
        zones = [c.take(rows) if self._looped else c for c, rows in zip(events.values(), originals, strict=True)]
        events.clear()
        self._rng = np.random.default_rng(parameters.seed)
        some = np.concatenate([cloud.waveforms[:: 1 + n_originals // 4000] for cloud in zones])
        self._use(replace(Space.learn(some, front.window, front.layout), motion=motion))
        self.clouds: list[Cloud] = []
        self.templates: list[Template] = []
        self._adopt([part for cloud in drained(zones) for part in split(cloud, self.space, self._rng)], APART_MS)

    def _use(self, space: Space) -> None:
        self.space, self._merger = space, Merger(space, self._wavelet)
        self._pairer = Pairer(self._merger, self._by_wire if space.layout.bundles == 1 else None)

    def _by_wire(self, shape: np.ndarray) -> np.ndarray:
        (whitener,) = self.front.chain.whiteners
        return whitener.on(whitener.undo(shape[None]) * np.eye(shape.shape[1])[:, None])

    def decisions(self) -> list[PairDecision]:
        return self._merger.decisions(self.clouds, HIGHPASS_HZ)

    def _originals(self, cloud: Cloud) -> Cloud:
        return cloud.take(original_rows(cloud.waveforms, fewest=1)) if self._looped else cloud

    def _cells(self, clouds: list[Cloud], dead_ms: float) -> list[Cloud]:
        return [cloud for cloud in self._merger.merge(drained(clouds), dead_ms) if len(cloud) >= MIN_SPIKES]

    def _adopt(self, clouds: list[Cloud], dead_ms: float, rare_samples: int = 0, discover: bool = False) -> None:
        layout = self.front.layout
        many = min(_RARE, _COMMON_SHARE * sum(map(len, clouds)) / layout.zones)
        clouds = [cloud for cloud in drained(clouds) if len(cloud) >= many or _is_tight(cloud, self.space)]
        # Whatever the input, time and memory stay bounded: both grow with the square of this number.
        clouds = sorted(clouds, key=len, reverse=True)[: _MOST_CLOUDS + _CLOUDS_PER_CHANNEL * len(layout.order)]
        clouds = self._cells(clouds, dead_ms)
        if discover and layout.bundles == 1 and (motion := self._pairer.discover(clouds)) is not None:
            self._use(replace(self.space, motion=motion))
            clouds = self._cells([in_states(cloud, motion) for cloud in clouds], dead_ms)
        clouds = self._pairer.pair(drained(clouds))
        common = [cloud.rows[0] for cloud in self.clouds if len(cloud) >= _RARE]
        templates = []
        for cloud in clouds:
            n_samples = self._n_samples if np.isin(common, cloud.rows).any() else max(rare_samples, self._n_samples)
            templates.append(estimate(cloud, n_samples, self.space, self.front.detector))
        clear = [i for i, template in enumerate(templates) if not _is_faint(template)]
        own = own_cells([clouds[i] for i in clear], [templates[i] for i in clear], self.front)
        kept = np.array(clear, int)[own]
        self.clouds, self.templates = [clouds[i] for i in kept], [templates[i] for i in kept]

    def _look(self, visit: Visit, wanted: np.ndarray, odd_share: float, n_samples: int) -> tuple[list[Cloud], int]:
        """Match, and give the parts of each wanted unit, and tight clouds among a share of the odd events."""
        self._merger.forget()
        seen = together(visit(Look(self.templates, self.front, self.space, wanted, odd_share, n_samples)))
        clouds = []
        for unit in list(seen.cleaned):
            clouds += split(self._originals(seen.cleaned.pop(unit)), self.space, self._rng, known=True)
        for zone in list(seen.odd):
            odd = self._originals(seen.odd.pop(zone))
            parts = split(odd.take(slice(None, None, 1 + len(odd) // _MOST_ODD)), self.space, self._rng)
            clouds += [part for part in parts if len(part) >= MIN_SPIKES and _is_tight(part, self.space)]
        return clouds, seen.n_samples

    def refine(self, visit: Visit, novel: bool, discover: bool = False) -> None:
        """One round on the sample. It may look for `novel` units, and `discover` the movement of a tetrode."""
        if self.templates:
            self.clouds, wanted = [], np.ones(len(self.templates), bool)
            clouds, n_samples = self._look(visit, wanted, novel * self._odd_share, self._n_samples)
            self._n_samples = self._n_samples if self._looped else n_samples
            self._adopt(clouds, _DEAD_MS, discover=discover)

    def find_sparse(self, visit: Visit) -> None:
        """Search a wider sample for cells that fire too seldom to show in the first."""
        if self.templates:
            rare = np.array([len(cloud) < _RARE for cloud in self.clouds])
            clouds, n_samples = self._look(visit, rare, self._odd_share, self._n_samples)
            self._adopt([cloud for cloud in self.clouds if len(cloud) >= _RARE] + clouds, APART_MS, n_samples)
