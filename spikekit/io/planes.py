"""Sites in three dimensions, or on both faces of a shank, as the two-dimensional positions that sorting uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np

CLOSEST_UM = 0.5  # no two sites are made closer than this
# The back of a shank is drawn this far to the side, which is about its thickness, or further where that is taken.
_FACE_SHIFTS_UM, _CLEAR_UM = np.arange(20.0, 200.0, 5.0), 10.0

Shanks = Sequence[Sequence[int]]


def in_plane(positions_um: np.ndarray, shanks: Shanks, sides: Any = None, axes: Any = None) -> np.ndarray:
    """(sites, 2), across and along each shank, from (sites, 2 or 3).

    `sides` names each site's face, and `axes`, (2, 3), spans the probe's plane, where the source states them.
    """
    flat_um, back = positions_um.copy(), np.zeros(len(positions_um), bool)
    if positions_um.shape[1] == 3:
        turned_um = _turned(positions_um, shanks, axes)
        flat_um = turned_um[:, :2]
        for places in map(list, shanks):
            depths_um = turned_um[places, 2]
            back[places] = depths_um - depths_um.min() > max(CLOSEST_UM, np.ptp(depths_um) / 2)
    if sides is not None and len(sides) == len(back):
        back = np.asarray(sides) == "back"
    for places in map(list, shanks):
        if back[places].any() and gaps_um(flat_um[places]).min() < CLOSEST_UM:
            flat_um[places] = _side_by_side(flat_um[places], back[places])
    return flat_um


def gaps_um(positions_um: np.ndarray) -> np.ndarray:
    """Each site's distance from its nearest neighbour; infinite for a lone one."""
    gaps = np.full(len(positions_um), np.inf)
    for i in range(1, len(positions_um)):
        distances = np.hypot(*(positions_um[:i, :2] - positions_um[i, :2]).T)
        gaps[:i], gaps[i] = np.minimum(gaps[:i], distances), distances.min()
    return gaps


def _turned(positions_um: np.ndarray, shanks: Shanks, axes: Any) -> np.ndarray:
    """Turned so that the third coordinate is the one along which the shanks are thinnest. Distances are kept."""

    def spreads_um(turned_um: np.ndarray) -> np.ndarray:
        return np.max([np.ptp(turned_um[list(places)], axis=0) for places in shanks], axis=0)

    thinnest = 2 - int(spreads_um(positions_um)[::-1].argmin())
    upright_um = positions_um[:, [*(axis for axis in range(3) if axis != thinnest), thinnest]]
    choices = [upright_um, positions_um @ _own_axes(positions_um, shanks).T]
    if np.shape(axes) == (2, 3) and np.allclose(np.dot(axes, np.transpose(axes)), np.eye(2), atol=1e-4):
        choices.insert(0, positions_um @ np.vstack([axes, np.cross(*axes)]).T)
    if flat := [choice for choice in choices if spreads_um(choice)[2] < CLOSEST_UM]:
        return flat[0]
    each_um = np.zeros_like(positions_um)
    for places in map(list, shanks):
        each_um[places] = positions_um[places] @ _own_axes(positions_um, [places]).T
    # Sites that lie in no plane, such as a tetrode's, stay as they are unless turning makes them much flatter.
    return each_um if spreads_um(each_um)[2] < spreads_um(upright_um)[2] / 2 else upright_um


def _own_axes(positions_um: np.ndarray, shanks: Shanks) -> np.ndarray:
    """(3, 3): the directions across, along and through the shanks."""
    own = [positions_um[list(places)] for places in shanks]
    within = np.concatenate([sites - sites.mean(axis=0) for sites in own])
    between = np.concatenate(own) - np.concatenate(own).mean(axis=0)
    # Where each shank is one line, only the shanks' places tell which way is across.
    _, vectors = np.linalg.eigh(within.T @ within + 1e-9 * between.T @ between)
    axes = vectors.T[[1, 2, 0]]
    return axes * np.sign(axes[range(3), np.abs(axes).argmax(axis=1)])[:, None]


def _side_by_side(positions_um: np.ndarray, back: np.ndarray) -> np.ndarray:
    """A cell may be seen from both faces, so they stay one group, and each site needs a place of its own."""
    on_a_face_um = min(gaps_um(positions_um[face]).min(initial=_CLEAR_UM) for face in (back, ~back))
    moves = (positions_um + np.outer(back, [shift_um, 0]) for shift_um in _FACE_SHIFTS_UM)
    beside_um = positions_um + np.outer(back, [np.ptp(positions_um[:, 0]) + _FACE_SHIFTS_UM[0], 0])
    return next((moved for moved in moves if gaps_um(moved).min() >= on_a_face_um), beside_um)
