"""Clusters of snippets that other units explain: collisions, late triggers, and two cells that fire at a fixed lag."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.precut.cleaning import Cleaner
from spikekit.sorting.auto.precut.collisions import TRIGGER_MS

_FEWEST, _TRIED = 12, 32  # snippets of a cluster that are tried, at its commonest stage
_COMMONER = 3.0  # by chance, a collision is at least so many times rarer than its parts
_BETTER = 2.0  # the log likelihood that a snippet's own shape must gain over a sum of others, to be worth having
_PLAIN = 15.0  # and that which a second spike must gain over one alone: a lesser one is a patch on a misfit
_OWN_LAG_MS = 0.2  # a sum of spikes that are further apart than this looks like no single cell
_CLEAR_SD = 10.0  # the least size of a spike that is worth calling a partner


def own_cells(clusters: Sequence[Cluster], white: np.ndarray, cleaned: np.ndarray, cleaner: Cleaner) -> np.ndarray:
    """Which clusters no others explain. Their rows are those of the whitened snippets, (n, d), as cut and cleaned."""
    kept, counts, at = np.ones(len(clusters), bool), np.array([len(cluster) for cluster in clusters]), cache(cleaner.at)
    for unit in np.argsort(counts, kind="stable").tolist():
        n, itself, stages = (
            counts[unit],
            np.arange(len(clusters)) == unit,
            cleaner.stages(clusters[unit].epochs, clusters[unit].motion_bins),
        )
        stage = int(np.bincount(stages).argmax())
        rows = clusters[unit].rows[
            np.argsort(np.abs(stages - stage), kind="stable")[: max(_FEWEST, np.sum(stages == stage))]
        ]
        rows, others, explain = rows[:: 1 + len(rows) // _TRIED], kept & ~itself, at(stage)
        if not others.any():
            break
        # A shape fits the snippets that it was made of better than it would fit new ones.
        own = explain.score(explain.alone(cleaned[rows], itself)[1] * (n + 1) / (n - 1)) - _BETTER
        fit = explain(white[rows], others)
        lagged = (np.abs(fit.lag_ms) > _OWN_LAG_MS) & (explain.sizes[fit.second_unit] > _CLEAR_SD)
        kept[unit] = np.mean(fit.collided & lagged & (fit.pair > own)) <= 0.5
        if kept[unit] and (common := others & (counts > _COMMONER * n)).any():
            fit = explain(white[rows], common)
            odd = (fit.collided & (fit.pair - fit.alone > _PLAIN)) | (np.abs(fit.alone_ms) > TRIGGER_MS)
            best = np.maximum(fit.pair + fit.pair_prior, fit.alone + fit.alone_prior)
            kept[unit] = odd.mean() <= 0.5 or np.median(best - own) < np.log(n / counts.sum())
    return kept
