"""Cut an array that is wide both ways into overlapping strips, each about as narrow as a shank."""

import numpy as np

_STRIP_UM, _STRIP_PITCHES = 120.0, 4  # a strip is at least this wide: its middle half then has sites on both sides
_LEAST_STRIPS = 1.4  # an array of fewer strips' widths is sorted as well whole, and faster
_SLACK = 0.05  # of a pitch, by which positions may be rounded


def pitch_of(positions_um: np.ndarray) -> float:
    """The usual distance from a site to its nearest neighbour; 0 if all lie in one place."""
    sites_um = np.unique(positions_um, axis=0)
    if len(sites_um) < 2:
        return 0.0
    some = sites_um[:: 1 + len(sites_um) // 256]
    return float(np.median(np.partition(np.linalg.norm(some[:, None] - sites_um, axis=2), 1, axis=1)[:, 1]))


def strip_um(pitch_um: float) -> float:
    return max(_STRIP_UM, _STRIP_PITCHES * pitch_um)


def cut_strips(positions_um: np.ndarray, pitch_um: float) -> list[np.ndarray]:
    """The sites of each strip along the second axis, which shares up to half with the next. A shank is one strip."""
    (across_um, along_um), wide_um = positions_um.T, strip_um(pitch_um)
    # The width is that of a few rows, so that neither a slanted shank nor a site to one side counts as wide.
    rows = (np.abs(along_um - depth_um) <= 1.5 * pitch_um for depth_um in along_um[:: 1 + len(along_um) // 256])
    if not np.median([np.ptp(across_um[row]) for row in rows]) + pitch_um >= _LEAST_STRIPS * wide_um:
        return [np.arange(len(positions_um))]
    spare_um = np.ptp(across_um) + pitch_um - wide_um
    n = 1 + int(np.ceil((spare_um - _SLACK * pitch_um) / (wide_um / 2)))
    edges_um = across_um.min() - (0.5 + _SLACK) * pitch_um + np.linspace(0, spare_um, n)
    strips: list[set[int]] = []
    for edge_um in edges_um:
        own = set(np.flatnonzero((across_um >= edge_um) & (across_um < edge_um + wide_um)).tolist())
        if own and not (strips and own <= strips[-1]):  # beside a gap, one strip may hold all of another
            strips = [*(strip for strip in strips if not strip <= own), own]
    return [np.array(sorted(strip)) for strip in strips]


def filled_up(strip: np.ndarray, positions_um: np.ndarray, count: int) -> np.ndarray:
    """The strip with the sites that lie nearest to it, up to this count, in order along it."""
    distances_um = np.linalg.norm(positions_um[:, None] - positions_um[strip], axis=2).min(axis=1)
    distances_um[strip] = -1
    sites = np.lexsort((*positions_um.T, distances_um))[:count]
    return sites[np.lexsort(positions_um[sites].T)]
