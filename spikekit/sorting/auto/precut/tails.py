"""Join to their cell the snippets that begin in the tail of the spike before, which no window shows."""

from collections.abc import Sequence

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cluster
from spikekit.sorting.auto.merging.merger import Merger

TAIL_MS = 2.5
"""A spike has faded after this long."""
_MOSTLY = 0.6  # the share of a cluster's snippets that lie in a tail; by chance it is a tenth or so
_TAIL_SHARE = 0.5  # a tail is no larger than this share of what its spike's window holds
_ALIKE = 0.75


def join_in_tails(clusters: Sequence[Cluster], before_sd: np.ndarray, merger: Merger) -> list[Cluster]:
    """`before_sd` has for each row the size of the spike in whose tail it lies, or 0."""
    in_tails = [cluster for cluster in clusters if np.mean(before_sd[cluster.rows] > 0) > _MOSTLY]
    free = [cluster for cluster in clusters if cluster not in in_tails]
    left = []
    for cluster in in_tails:
        likenesses = [merger.likeness(other, cluster) for other in free]
        most_sd = _TAIL_SHARE * np.median(before_sd[cluster.rows])
        if near := [
            (each.distance, i) for i, each in enumerate(likenesses) if each.cosine > _ALIKE and each.distance < most_sd
        ]:
            free[min(near)[1]] = merger.join(free[min(near)[1]], cluster)
        else:
            left.append(cluster)
    return free + left
