"""Tell the electrode's motion bin within a block from the block's own events, so that blocks stay independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import FeatureBasis
from spikekit.sorting.auto.detection.preprocessor import APART_MS, WhitenedBlock
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.motion.registration import smoothest_path
from spikekit.sorting.auto.preprocessing.windows import PHASES, cut_channel_blocks

TICKS = 4
"""A block has a motion bin for each of so many equal parts."""
_MOST_EVENTS = 300  # the largest; they are plenty
_TAILS = 4.0  # in log likelihood: beyond this, an event's say grows only as its logarithm, since it may be a collision
_CHANGE_COST, _GUESS_COST = 4.0, 1.0  # in log likelihood, of a change of motion bin, and of leaving the first guess


class _Near(NamedTuple):
    """The templates round one neighbourhood: features (templates, levels, d), then the stiffness and the log odds of
    each.
    """

    centres: np.ndarray
    stiffness: np.ndarray
    odds: np.ndarray


class Tracker:
    """Finds the level in which the templates explain a block's events best."""

    def __init__(self, templates: Sequence[Template], basis: FeatureBasis, threshold: float) -> None:
        self._basis, self._threshold = basis, threshold
        self._near: dict[int, _Near] = {}
        if basis.motion is None:
            return
        layout, levels = basis.layout, range(len(basis.motion.levels))
        cores = [basis.courses.T @ t.changed(t.moves)[..., basis.window.core, :] for t in templates]
        cores = [np.broadcast_to(core, (len(levels), *core.shape[-2:])) for core in cores]
        for first in range(layout.channel_blocks - basis.channel_blocks + 1):
            there = []
            for template, core in zip(templates, cores, strict=True):
                if (
                    template.first < first + basis.channel_blocks
                    and first < template.first + core.shape[2] // layout.width
                ):
                    own = layout.moved(core, template.first, first, basis.channel_blocks).reshape(len(levels), -1)
                    if np.sum(own**2) > 0.5 * np.sum(core**2):
                        there.append((own, template.spread**-2, np.log(template.odds)))
            if there:
                self._near[first] = _Near(*map(np.array, zip(*there, strict=True)))

    def __call__(self, whitened: WhitenedBlock) -> np.ndarray:
        """The level in each of the TICKS parts of a block."""
        basis, window, n_samples = self._basis, self._basis.window, len(whitened.usable)
        if (motion := basis.motion) is None:
            return np.zeros(TICKS, np.int64)
        guesses = motion.guess((whitened.offset + (np.arange(TICKS) + 0.5) * n_samples / TICKS) / window.per_ms)
        apart = np.minimum(motion.gaps / motion.gaps[motion.gaps > 0].min() / 3, 1)
        scores = -_GUESS_COST * apart[guesses]
        events = whitened.peaks.standing_out(self._threshold, window.samples(APART_MS))
        events = events.take(whitened.whole[events.positions // PHASES])
        events = events.take(np.argsort(events.heights, kind="stable")[-_MOST_EVENTS:])
        firsts, count = basis.layout.around(events.neighbourhoods, basis.channel_blocks)
        before, length = window.before - window.core_start, len(basis.courses)
        x = basis.project(cut_channel_blocks(whitened.white, events.positions, before, length, firsts, count))
        for first in np.intersect1d(firsts, list(self._near)).tolist():
            (centres, stiffness, odds), own = self._near[first], firsts == first
            pulls = np.maximum(centres @ x[own].T + stiffness[:, None, None], 0)
            energies = np.sum(centres**2, axis=2, keepdims=True) + stiffness[:, None, None]
            gains = np.max(pulls**2 / energies / 2 + (odds - stiffness / 2)[:, None, None], axis=0)
            best, energy = gains.max(axis=0), np.sum(x[own] ** 2, axis=1)
            explained = energy - 2 * (best - odds.min()) < 2 * x.shape[1] + 0.1 * energy
            votes = -_TAILS * np.log1p((best - gains) / _TAILS) * explained
            np.add.at(scores, events.positions[own] // PHASES * TICKS // n_samples, votes.T)
        return smoothest_path(scores, _CHANGE_COST * apart)
