"""The default method on pre-cut spikes: learn on a bounded sample, then clean and assign every snippet."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.merging.profiles import Rates
from spikekit.sorting.auto.merging.units import form_units
from spikekit.sorting.auto.precut.alignment import realign
from spikekit.sorting.auto.precut.clipping import Clipping
from spikekit.sorting.auto.precut.learner import SnippetLearner
from spikekit.sorting.auto.precut.model import Assigned
from spikekit.sorting.auto.precut.shifted_duplicates import duplicates_of
from spikekit.sorting.auto.preprocessing.windows import EPOCHS
from spikekit.sorting.auto.stored import Cut, learnt_from
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import original_rows, sample_rows

_SAMPLE = 20_000
_TYPICAL_MS = 1.6  # the length that snippets are taken to have where no rate is known
_LEAST_PER_S = 20.0  # the least rate of spikes that collisions are reckoned with, since cells fire together


def _trigger_levels(sizes_uv: np.ndarray) -> np.ndarray:
    """Each channel's threshold, as the smallest of the spikes that are largest on it; sizes are (n, channels)."""
    largest = sizes_uv.argmax(axis=1)
    own = (sizes_uv[largest == channel, channel] for channel in range(sizes_uv.shape[1]))
    return np.array([np.quantile(sizes, 0.005) if len(sizes) >= 100 else 0 for sizes in own], np.float32)


def _times(group: SnippetGroup) -> np.ndarray:
    return np.arange(len(group.waveforms_uv), dtype=np.int64) if group.times is None else group.times


def epochs_of(group: SnippetGroup) -> np.ndarray:
    times = _times(group)
    return 0 * times if group.times is None else (times - times[0]) * EPOCHS // (times[-1] - times[0] + 1)


def without_baseline(group: SnippetGroup) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the waveforms (n, samples, channels) of some rows."""
    baseline_uv = np.median(group.waveforms_uv[:, :, [0, -1]], axis=(0, 2))
    return lambda rows: np.ascontiguousarray(group.waveforms_uv[rows].transpose(0, 2, 1) - baseline_uv, np.float32)


def spikes_of(group: SnippetGroup, cut: Cut, assigned: Assigned, clusters: np.ndarray) -> Spikes:
    """The snippets as a model assigned them, in these clusters."""
    model, times, (labels, features, sizes_uv, motion_bins, _) = cut.model, _times(group), assigned
    rows = sample_rows(times, clusters)
    kept_uv, late = without_baseline(group)(rows), cut.lags[labels[rows]] != 0
    if late.any():
        kept_uv[late] = realign(kept_uv[late], -cut.lags[labels[rows[late]]], hold=True)
    return Spikes(
        times=times,
        clusters=clusters,
        amplitudes_uv=sizes_uv.max(axis=1),
        features=model.classifier.at_rest(features, labels, epochs_of(group), motion_bins, cut.duplicates),
        waveforms_uv=kept_uv.transpose(0, 2, 1).copy(),
        waveform_rows=rows,
        peak_index=model.frame.window.before,
        noise_uv=model.frame.noise_uv,
        threshold_uv=_trigger_levels(sizes_uv),
        clipped=assigned.clipped,
        precut=True,
        components=labels.astype(np.int16),
        movement=None if model.basis.motion is None else model.basis.motion.record(times, motion_bins),
    )


@quiet_blas
def sort_snippets(group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes:
    """Sort one group's pre-cut spikes. Every spike keeps its row and its time."""
    n, channels, length = group.waveforms_uv.shape
    if n == 0:
        return Spikes.empty(channels)
    per_ms = length / _TYPICAL_MS if rate_hz is None else rate_hz / 1000
    times, epochs, waveforms = _times(group), epochs_of(group), without_baseline(group)
    times_ms = np.full(n, np.nan) if group.times is None else times / per_ms
    intervals_ms = np.diff(times_ms, prepend=-np.inf)
    dead_ms = float(np.fmax(length / per_ms, intervals_ms.min()))
    per_s = float(np.fmax(1000 * n / (np.ptp(times_ms) + 1), _LEAST_PER_S))

    rows = sample_rows(times, limit=_SAMPLE)
    rows = rows[original_rows(group.waveforms_uv[rows])]
    clipping = Clipping.learn(sample_uv := waveforms(rows))
    sample_uv = sample_uv if clipping is None else clipping.filled(sample_uv)
    sample = Cluster(sample_uv, times_ms[rows], epochs[rows], np.arange(len(rows)), 0 * rows)
    learner = SnippetLearner(sample, per_ms, per_s, dead_ms, parameters)

    # Until all features are known, a snippet has the motion bin of the next one in the sample.
    model, guesses = (
        replace(learner.model, clipping=clipping),
        learner.sample.motion_bins[np.searchsorted(rows[:-1], np.arange(n))],
    )
    assigned = model(waveforms, epochs, guesses)
    cut = Cut(model, *duplicates_of(learner.clusters, model.cleaner, model.frame, dead_ms))
    clusters = cut.duplicates[assigned.components]
    pairs = tuple(replace(p, units=tuple(cut.duplicates[list(p.units)].tolist())) for p in learner.decisions())
    outliers, label = model.classifier.outliers(assigned.features, assigned.components), len(cut.duplicates)
    spikes = replace(spikes_of(group, cut, assigned, np.where(outliers, np.int32(label), clusters)), pairs=pairs)
    spikes = form_units(spikes, Rates(None if group.times is None else rate_hz, rate_hz), [label])
    spikes = replace(spikes_of(group, cut, assigned, spikes.clusters), pairs=spikes.pairs)
    return replace(spikes, model=learnt_from(spikes, outliers, cut=cut).stored())
