"""A group's model as a result keeps it, with examples of its spikes. No rule about units is stored: see `reuse`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikekit.core import packing
from spikekit.core.errors import SpikekitError
from spikekit.core.spikes import Spikes, StoredModel
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.precut.model import SnippetModel
from spikekit.sorting.sampling import sample_rows

VERSION = 1
"""Raise it when a stored field changes its meaning. A new field with a default needs no new version."""
_EXAMPLES = 200  # of each class
_AROUND_MS = ((0.5, 3.0), (3.0, 6.0), (6.0, 12.0))  # a complex spike's spikelets follow within these lags
_SMALLER, _MOST_AROUND = 0.8, 3
N_CONTEXT = 2 * len(_AROUND_MS) + 1


class Examples(NamedTuple):
    """A sample of the spikes of each class, as the sorter left them. They stand in for those that curation removes.

    A spike's class is its component, plus the number of components if it was a misfit. `weights` count the spikes
    that each stands for. `times` is -1 for one that is handed on from an earlier result. `units` is known, and not -1,
    only where the ids came from such a result.
    """

    times: np.ndarray
    classes: np.ndarray
    features: np.ndarray  # (n, k + N_CONTEXT): see `described`
    weights: np.ndarray
    units: np.ndarray

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples(*(column[rows] for column in self))


class Cut(NamedTuple):
    """The model of pre-cut spikes, each component's shifted duplicate or itself, and its lag after that in samples."""

    model: SnippetModel
    duplicates: np.ndarray
    lags: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Learnt:
    """The models of a group's traces, whose components count on from one to the next, or that of its pre-cut spikes.

    `misfits` has the `key` of every spike that its template did not explain.
    """

    traces: tuple[Model, ...] = ()
    cut: Cut | None = None
    examples: Examples
    misfits: np.ndarray

    @property
    def homes(self) -> np.ndarray:
        return homes_of(self.traces, self.cut)

    def stored(self) -> StoredModel:
        return StoredModel(version=VERSION, archive=packing.to_archive(self))

    @classmethod
    def of(cls, stored: StoredModel) -> "Learnt":
        if stored.version > VERSION:
            raise SpikekitError(
                f"The result's model has version {stored.version}, newer than the {VERSION} that this spikekit reads: "
                "upgrade spikekit."
            )
        try:
            learnt: Learnt = packing.from_archive(cls, stored.archive)
        except packing.DAMAGE as error:
            raise SpikekitError(
                f"The result's model is damaged ({error}): restore the result from a copy, or sort again."
            ) from error
        return learnt


def homes_of(traces: tuple[Model, ...], cut: Cut | None) -> np.ndarray:
    """The home of each component. Those of different models lie far apart."""
    if cut is not None:
        return np.zeros(len(cut.model.classifier.components), np.int64)
    return np.concatenate([model.homes + 2**16 * index for index, model in enumerate(traces)])


def key(times: np.ndarray, components: np.ndarray) -> np.ndarray:
    """A number by which a spike is known again after curation."""
    return (times.astype(np.int64) << 16) + components


def described(spikes: Spikes, rows: np.ndarray, homes: np.ndarray, per_ms: float) -> np.ndarray:
    """The features of these spikes, then their context, which tells a complex spike from a simple one.

    That is how many smaller spikes follow nearby in each range of lags, how many precede, and whether one of about the
    same size follows. Pre-cut spikes, for which `per_ms` is 0, have none.
    """
    context = np.zeros((len(rows), N_CONTEXT), np.float32)
    times, sizes_uv, own_homes = spikes.times, spikes.amplitudes_uv, homes[spikes.components[rows]]
    for step in (1, -1) if per_ms else ():
        at, others = np.arange(len(rows)), rows + step
        while len(at):
            lags_ms = np.abs(times.take(others, mode="clip") - times[rows[at]]) / per_ms
            going = (others >= 0) & (others < len(times)) & (lags_ms <= _AROUND_MS[-1][1])
            at, others, lags_ms = at[going], others[going], lags_ms[going]
            near = np.abs(homes[spikes.components[others]] - own_homes[at]) <= 1
            smaller = sizes_uv[others] < _SMALLER * sizes_uv[rows[at]]
            for column, (low, high) in enumerate(_AROUND_MS):
                within = near & (lags_ms > low) & (lags_ms <= high)
                context[at, 2 * column + (step < 0)] += within & (smaller | (step < 0))
            if step > 0:
                context[at[spikes.components[others] == spikes.components[rows[at]]], -1] = 1
            others = others + step
    return np.hstack([spikes.features[rows], np.minimum(context, _MOST_AROUND)])


def learnt_from(spikes: Spikes, misfit: np.ndarray, traces: tuple[Model, ...] = (), cut: Cut | None = None) -> Learnt:
    """The models, with examples of these spikes that they found. `misfit` marks those that no template explained."""
    homes = homes_of(traces, cut)
    classes = spikes.components.astype(np.int32) + len(homes) * misfit.astype(np.int32)
    rows, counts = sample_rows(spikes.times, classes, _EXAMPLES), np.bincount(classes, minlength=1)
    examples = Examples(
        spikes.times[rows],
        classes[rows],
        described(spikes, rows, homes, traces[0].preprocessor.window.per_ms if traces else 0),
        np.maximum(counts[classes[rows]] / _EXAMPLES, 1).astype(np.float32),
        np.full(len(rows), -1, np.int32),
    )
    return Learnt(traces=traces, cut=cut, examples=examples, misfits=key(spikes.times, spikes.components)[misfit])
