"""Where a network's populations lie, and how they are connected."""

from dataclasses import dataclass
from itertools import product

import numpy as np

RING_POINTS = 40
RING_ANGLES = np.linspace(-np.pi, np.pi, RING_POINTS, endpoint=False)
QUADRANT_POINTS, QUADRANT_UM = 12, 500.0
COSINE_EE, COSINE_MIXED = 1.0, 0.6
_CIRCLE_UM = 167.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """Points around a pinwheel's centre.

    Attributes
    ----------
    places_um : (points,) complex. A point's argument is twice its preferred orientation.
    weights : (4, targets, sources) for E→E, I→E, E→I and I→I. Each row sums to 1.
    to_ring : (40, points) reads the points out on a circle around the centre.
    symmetry : how many turns around the centre map the network onto itself.
    """

    places_um: np.ndarray
    weights: np.ndarray
    to_ring: np.ndarray
    symmetry: int

    @property
    def angles(self) -> np.ndarray:
        return np.angle(self.places_um)

    def nearest(self, angles: np.ndarray | float) -> np.ndarray:
        """The point that is nearest to each place on the read-out circle."""
        return abs(self.places_um - _CIRCLE_UM * np.exp(1j * np.asarray(angles))[..., None]).argmin(axis=-1)


def geometry(name: str) -> Geometry:
    """The "sheet", or a ring with the profile "exponential" or "cosine"."""
    if name == "sheet":
        return _sheet()
    apart = abs(np.angle(np.exp(1j * (RING_ANGLES[:, None] - RING_ANGLES))))
    if name == "exponential":
        among, mixed = 1 + 10.9 * np.exp(-apart / 0.96), 1 + 4.7 * np.exp(-apart / 1.23)
    else:
        among, mixed = 1 + COSINE_EE * np.cos(apart), 1 + COSINE_MIXED * np.cos(apart)
    same = np.eye(RING_POINTS)
    return Geometry(_CIRCLE_UM * np.exp(1j * RING_ANGLES), _normalised(among, mixed, mixed, same), same, RING_POINTS)


def _sheet() -> Geometry:
    """One of four mirrored pinwheels. Under a full-field stimulus the others, and those beyond the reflecting edges,
    are its images."""
    spacing_um = QUADRANT_UM / QUADRANT_POINTS
    y, x = spacing_um * (np.indices((QUADRANT_POINTS, QUADRANT_POINTS)).reshape(2, -1) + 0.5)
    mirrors = list(product((1, -1), 2 * QUADRANT_UM * np.arange(-1, 3)))
    images = np.array([sx * x + dx + 1j * (sy * y + dy) for (sx, dx), (sy, dy) in product(mirrors, mirrors)])
    apart_um = abs((x + 1j * y)[:, None] - images[:, None])
    near, far = (np.exp(-apart_um / reach_um).sum(axis=0) for reach_um in (100, 200))
    places_um = x + 1j * y - QUADRANT_UM / 2 * (1 + 1j)
    offsets = (_CIRCLE_UM * np.exp(1j * RING_ANGLES)[:, None] - places_um) / spacing_um
    bilinear = (1 - abs(offsets.real)).clip(0) * (1 - abs(offsets.imag)).clip(0)
    return Geometry(places_um, _normalised(near, far, far, far), bilinear, 4)


def _normalised(*weights: np.ndarray) -> np.ndarray:
    return np.array([each / each.sum(axis=1, keepdims=True) for each in weights])
