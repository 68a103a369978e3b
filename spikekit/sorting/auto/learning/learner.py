"""Learn templates from a sample of the recording: cluster, match, and cluster the cleaned spikes again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.spikes import PairDecision
from spikekit.sorting.auto.clustering.clusters import Cluster, FeatureBasis, drained
from spikekit.sorting.auto.clustering.splitting import MIN_SPIKES, split
from spikekit.sorting.auto.detection.preprocessor import APART_MS, Preprocessor, WhitenedBlock
from spikekit.sorting.auto.learning.collision_templates import own_cells
from spikekit.sorting.auto.learning.residual_pass import CleanedSpikes, ResidualPass, together
from spikekit.sorting.auto.matching.templates import Template, estimate
from spikekit.sorting.auto.merging.merger import Merger
from spikekit.sorting.auto.merging.pairing import Pairer, in_motion_bins
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.whitening import HIGHPASS_HZ
from spikekit.sorting.cores import side_by_side
from spikekit.sorting.sampling import original_rows

_RARE = 100  # a unit with fewer spikes in the sample is learnt again from the wider one
_COMMON_SHARE = 0.05  # no kind of collision makes up as much of the spikes
_TIGHT, _TIGHT_SHARE = (
    1.3,
    0.02,
)  # the variance that a cell's spikes keep: as a multiple of the noise, and of their energy
_MOST_ODD = 8000
_MOST_CLUSTERS, _CLUSTERS_PER_CHANNEL = 120, 10
_DEAD_MS = 0.9  # one template is never matched twice within this

Visit = Callable[[Callable[[WhitenedBlock], CleanedSpikes]], Iterable[CleanedSpikes]]
"""Applies a function to every block of a sample, in order."""


def _is_tight(cluster: Cluster, basis: FeatureBasis) -> bool:
    """Whether a cluster varies little more than noise and amplitude explain, as a cell does and collisions do not."""
    x = basis.features(cluster)
    x = x if basis.motion is None else basis.steady(x, cluster.epochs, cluster.motion_bins)
    mean = x.mean(axis=0)
    scatter = np.median(np.sum(x**2, axis=1) - (x @ mean) ** 2 / (mean @ mean))
    return bool(scatter < max(_TIGHT, basis.noise) * x.shape[1] + _TIGHT_SHARE * mean @ mean)


def _is_faint(template: Template) -> bool:
    """Whether a rare template is hardly larger than the noise that would match it as often."""
    return template.n_spikes < _RARE and np.linalg.norm(template.shape) < np.sqrt(-2 * np.log(template.odds)) + 0.5


class Learner:
    """Holds the clusters found so far and their templates, which each call improves.

    It starts from the events of each neighbourhood in `n_samples`, which it uses up, and on a probe from the drift.
    `odd_share` is the share of events that there is room for.
    """

    def __init__(
        self,
        events: dict[int, Cluster],
        n_samples: int,
        preprocessor: Preprocessor,
        parameters: Parameters,
        motion: Motion | None = None,
        odd_share: float = 1.0,
    ) -> None:
        originals = [original_rows(cluster.waveforms) for cluster in events.values()]
        n_events, n_originals = sum(map(len, events.values())), sum(map(len, originals))
        self.preprocessor, self._n_samples, self._odd_share = (
            preprocessor,
            n_samples * n_originals // n_events,
            odd_share,
        )
        self._looped, self._wavelet = n_originals < n_events, parameters.wavelet
        neighbourhoods = [
            c.take(rows) if self._looped else c for c, rows in zip(events.values(), originals, strict=True)
        ]
        events.clear()
        self._rng = np.random.default_rng(parameters.seed)
        some = np.concatenate([cluster.waveforms[:: 1 + n_originals // 4000] for cluster in neighbourhoods])
        self._use(replace(FeatureBasis.learn(some, preprocessor.window, preprocessor.layout), motion=motion))
        self.clusters: list[Cluster] = []
        self.templates: list[Template] = []
        self._adopt(list(self._split(drained(neighbourhoods))), APART_MS)

    @property
    def _threads_gain(self) -> bool:
        """Only a probe's clusters are large enough to keep threads from waiting for each other."""
        return self.basis.layout.channel_blocks > 1

    def _split(self, clusters: Iterable[Cluster], known: bool = False) -> Iterator[Cluster]:
        if not self._threads_gain:
            return (part for cluster in clusters for part in split(cluster, self.basis, self._rng, known))
        seeded = ((cluster, self._rng.spawn(1)[0]) for cluster in clusters)
        return chain.from_iterable(side_by_side(lambda own: split(own[0], self.basis, own[1], known), seeded))

    def _use(self, basis: FeatureBasis) -> None:
        self.basis, self._merger = basis, Merger(basis, self._wavelet)
        self._pairer = Pairer(self._merger, self._by_wire if basis.layout.channel_blocks == 1 else None)

    def _by_wire(self, shape: np.ndarray) -> np.ndarray:
        (whitener,) = self.preprocessor.whitening.whiteners
        return whitener.on(whitener.undo(shape[None]) * np.eye(shape.shape[1])[:, None])

    def decisions(self) -> list[PairDecision]:
        return self._merger.decisions(self.clusters, HIGHPASS_HZ)

    def _originals(self, cluster: Cluster) -> Cluster:
        return cluster.take(original_rows(cluster.waveforms, fewest=1)) if self._looped else cluster

    def _cells(self, clusters: list[Cluster], dead_ms: float) -> list[Cluster]:
        return [cluster for cluster in self._merger.merge(drained(clusters), dead_ms) if len(cluster) >= MIN_SPIKES]

    def _adopt(self, clusters: list[Cluster], dead_ms: float, rare_samples: int = 0, discover: bool = False) -> None:
        layout = self.preprocessor.layout
        many = min(_RARE, _COMMON_SHARE * sum(map(len, clusters)) / layout.neighbourhoods)
        clusters = [cluster for cluster in drained(clusters) if len(cluster) >= many or _is_tight(cluster, self.basis)]
        # Whatever the input, time and memory stay bounded: both grow with the square of this number.
        clusters = sorted(clusters, key=len, reverse=True)[: _MOST_CLUSTERS + _CLUSTERS_PER_CHANNEL * len(layout.order)]
        clusters = self._cells(clusters, dead_ms)
        if discover and layout.channel_blocks == 1 and (motion := self._pairer.discover(clusters)) is not None:
            self._use(replace(self.basis, motion=motion))
            clusters = self._cells([in_motion_bins(cluster, motion) for cluster in clusters], dead_ms)
        clusters = self._pairer.pair(drained(clusters))
        common = [cluster.rows[0] for cluster in self.clusters if len(cluster) >= _RARE]

        def template_of(cluster: Cluster) -> Template:
            n_samples = self._n_samples
            if rare_samples > n_samples and not np.isin(common, cluster.rows).any():
                n_samples = rare_samples
            return estimate(cluster, n_samples, self.basis, self.preprocessor.detector)

        templates = list((side_by_side if self._threads_gain else map)(template_of, clusters))
        clear = [i for i, template in enumerate(templates) if not _is_faint(template)]
        own = own_cells([clusters[i] for i in clear], [templates[i] for i in clear], self.preprocessor)
        kept = np.array(clear, int)[own]
        self.clusters, self.templates = [clusters[i] for i in kept], [templates[i] for i in kept]

    def _look(self, visit: Visit, wanted: np.ndarray, odd_share: float, n_samples: int) -> tuple[list[Cluster], int]:
        """Match, and give the parts of each wanted unit, and tight clusters among a share of the odd events."""
        self._merger.forget()
        seen = together(
            visit(ResidualPass(self.templates, self.preprocessor, self.basis, wanted, odd_share, n_samples))
        )
        cleaned = (self._originals(seen.cleaned.pop(unit)) for unit in list(seen.cleaned))
        clusters = list(self._split(cleaned, known=True))
        odd = (self._originals(seen.odd.pop(neighbourhood)) for neighbourhood in list(seen.odd))
        parts = self._split(own.take(slice(None, None, 1 + len(own) // _MOST_ODD)) for own in odd)
        clusters += [part for part in parts if len(part) >= MIN_SPIKES and _is_tight(part, self.basis)]
        return clusters, seen.n_samples

    def refine(self, visit: Visit, novel: bool, discover: bool = False) -> None:
        """One round on the sample. It may look for `novel` units, and `discover` the movement of a tetrode."""
        if self.templates:
            self.clusters, wanted = [], np.ones(len(self.templates), bool)
            clusters, n_samples = self._look(visit, wanted, novel * self._odd_share, self._n_samples)
            self._n_samples = self._n_samples if self._looped else n_samples
            self._adopt(clusters, _DEAD_MS, discover=discover)

    def find_sparse(self, visit: Visit) -> None:
        """Search a wider sample for cells that fire too seldom to show in the first."""
        if self.templates:
            rare = np.array([len(cluster) < _RARE for cluster in self.clusters])
            clusters, n_samples = self._look(visit, rare, self._odd_share, self._n_samples)
            self._adopt([cluster for cluster in self.clusters if len(cluster) >= _RARE] + clusters, APART_MS, n_samples)
