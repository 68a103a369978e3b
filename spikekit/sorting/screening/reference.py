"""A common reference across groups, for noise and transients that all of them share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Reader, Recording

MIN_GROUPS = 3
"""With fewer, a median cannot outvote one group's spikes, and would copy them to the others."""

_SMOOTH_MS = 3.0


def referenced(recording: Recording, groups: Sequence[Sequence[int]]) -> Recording:
    """A view of the recording less the median over these groups of each one's mean."""
    doublings = round(np.log2(_SMOOTH_MS * recording.rate_hz / 1000))
    return replace(
        recording, reader=_Referenced(recording.reader, segment_edges(recording.segments), groups, doublings)
    )


@dataclass(frozen=True, eq=False)
class _Referenced:
    reader: Reader
    edges: np.ndarray
    groups: Sequence[Sequence[int]]
    doublings: int

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        half, segment = 2**self.doublings // 2, int(self.edges.searchsorted(start, "right"))
        first, last = max(start - half, int(self.edges[segment - 1])), min(stop + half - 1, int(self.edges[segment]))
        wires = sorted({*channels, *(wire for group in self.groups for wire in group)})
        data_uv = dict(zip(wires, self.reader(first, last, wires).T, strict=True))
        with np.errstate(invalid="ignore", over="ignore"):
            means = np.array([sum(data_uv[wire] for wire in group) / np.float32(len(group)) for group in self.groups])
            means = np.pad(means, ((0, 0), (first - start + half, stop + half - 1 - last)), mode="edge")
            # A median of raw traces would follow whichever group has the middle offset or field potential, spikes
            # and all. So only their fast parts vote. Doubling sums round alike wherever a read begins.
            slow = means
            for step in 2 ** np.arange(self.doublings):
                slow = (slow[:, step:] + slow[:, :-step]) / 2
            fast = np.sort(means[:, half : half + stop - start] - slow, axis=0)
            common = sum(slow) / len(slow) + (fast[len(fast) // 2] + fast[(len(fast) - 1) // 2]) / 2
            return np.stack([data_uv[wire][start - first : stop - first] - common for wire in channels], axis=1)
