"""A stored model as a method of sorting: it learns no units, and gives the spikes the ids of its result."""

from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.reuse import snippets as on_snippets
from spikekit.sorting.auto.reuse import traces as on_traces
from spikekit.sorting.auto.reuse.agreement import shares_that_fit
from spikekit.sorting.auto.reuse.reach import with_reach
from spikekit.sorting.auto.reuse.units import UnitMap
from spikekit.sorting.auto.stored import Learnt, key, learnt_from
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import PER_UNIT, sample_rows
from spikekit.sorting.traces import Traces


@dataclass(frozen=True, eq=False)
class Reuse:
    """What one group of a result has learnt, and its units as they are now."""

    learnt: Learnt
    units: UnitMap

    @classmethod
    def of(cls, spikes: Spikes, context: bool = True) -> "Reuse | None":
        """None for a group without a model. See `UnitMap.of` for `context`."""
        if spikes.model is None:
            return None
        learnt = Learnt.of(spikes.model)
        learnt = replace(learnt, traces=tuple(map(with_reach, learnt.traces)))
        return cls(learnt, UnitMap.of(learnt, spikes, context))

    @quiet_blas
    def sort_traces(self, traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
        (model,) = self.learnt.traces
        spikes, misfit, model, gain = on_traces.apply_model(model, traces, progress)
        units = self.units(spikes, misfit, self.learnt.homes, model.preprocessor.window.per_ms)
        return self.of_traces(spikes, units, misfit, (model,), gain)

    def of_traces(
        self, spikes: Spikes, units: np.ndarray, misfit: np.ndarray, models: tuple[Model, ...], gain: float
    ) -> Spikes:
        """All spikes that these models found as a result holds them: in their units, without the dropped ones."""
        centres = np.concatenate([model.centres for model in models])
        fit = shares_that_fit(spikes.components, centres[spikes.components], spikes.features, misfit, len(centres))
        spikes = self._finished(spikes, units, learnt_from(spikes, misfit, traces=models), fit, misfit, gain)
        return _thinned(spikes, models[0].per_unit).only(units >= 0)

    def homes_and_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """For each component of the traces, its home as `Frames` counts them, and its `Spikes.waveform_sites`."""
        (model,) = self.learnt.traces
        frames, sites = model.frames(np.arange(len(model.templates))), model.sites.astype(np.int16)
        homes = np.zeros(len(sites), np.int16) if frames is None else frames.homes
        return homes, sites if sites.shape[1] < len(model.channels) else sites[:0, :0]

    @quiet_blas
    def sort_snippets(self, group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes:
        assert self.learnt.cut is not None
        spikes, x, expected, misfit, cut, gain = on_snippets.apply_model(self.learnt.cut, group)
        fit = shares_that_fit(spikes.components, expected, x, misfit, len(self.learnt.homes))
        none = np.zeros(len(x), bool)  # every snippet has a component, and its unit follows from that alone
        units = self.units(spikes, none, self.learnt.homes, 0)
        return _thinned(self._finished(spikes, units, learnt_from(spikes, none, cut=cut), fit, misfit, gain), PER_UNIT)

    def _finished(
        self, spikes: Spikes, units: np.ndarray, learnt: Learnt, fit: np.ndarray, misfit: np.ndarray, gain: float
    ) -> Spikes:
        """The spikes in their units, with a model that can be used in its turn."""
        keys, own = key(spikes.times, spikes.components), learnt.examples
        order = np.argsort(keys, kind="stable")
        rows = order[np.searchsorted(keys, key(own.times, own.classes % len(fit)), sorter=order)]
        stored = replace(learnt, examples=self.units.handed_on(own, units[rows])).stored()
        stored = replace(stored, fit=np.minimum(fit, self.units.agreement), gain=gain)
        stored = replace(stored, n_events=len(misfit), n_unexplained=int(misfit.sum()))
        return replace(spikes, clusters=units, model=stored)


def _thinned(spikes: Spikes, per_unit: int) -> Spikes:
    """With no more waveforms of a unit than any result keeps."""
    kept = sample_rows(spikes.times[spikes.waveform_rows], spikes.clusters[spikes.waveform_rows], per_unit)
    sites = spikes.waveform_sites[kept] if spikes.waveform_sites.size else spikes.waveform_sites
    return replace(
        spikes, waveform_rows=spikes.waveform_rows[kept], waveforms_uv=spikes.waveforms_uv[kept], waveform_sites=sites
    )
