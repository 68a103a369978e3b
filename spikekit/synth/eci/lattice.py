"""The lattice of modules: contours, clusters and groups."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from itertools import combinations

import numpy as np

from spikekit.synth.checks import choice, number, refusal, whole

CLUSTERS = ("CCW", "CW")


@dataclass(frozen=True)
class Lattice:
    """Concentric square contours of modules. Its arrays have one entry per module, row by row from the bottom left.

    Attributes
    ----------
    contours : n, for (2n + 1)² modules; 0 is a lone module.
    coupling : the inhibition between the fast neurons of nearest neighbours.
    contour_bias : how much less tonic input each contour gets than the next one out. It slows theta inwards.
    """

    contours: int = 5
    _: KW_ONLY
    coupling: float = 0.001
    contour_bias: float = 0.0

    def __post_init__(self) -> None:
        whole("contours", self.contours, 0, 500)
        number("coupling", self.coupling, 0, 0.1)
        number("contour_bias", self.contour_bias, -0.001, 0.001)

    def __len__(self) -> int:
        return self.side**2

    @property
    def side(self) -> int:
        return 2 * self.contours + 1

    @property
    def u(self) -> np.ndarray:
        """The position to the right of the centre."""
        return np.arange(len(self)) % self.side - self.contours

    @property
    def v(self) -> np.ndarray:
        """The position above the centre."""
        return np.arange(len(self)) // self.side - self.contours

    @property
    def contour(self) -> np.ndarray:
        return np.maximum(abs(self.u), abs(self.v))

    @property
    def information(self) -> np.ndarray:
        """True for the modules that take input, false for the reference modules."""
        return (self.u + self.v) % 2 == 1

    @property
    def clock(self) -> int:
        """The module from whose bursts phase is measured: the top right corner."""
        return len(self) - 1

    @property
    def rank(self) -> np.ndarray:
        """Numbers each contour's information modules clockwise from its top right corner; -1 for the others."""
        u, v, c = self.u, self.v, self.contour
        along = np.where(u > v, 2 * c - u - v, 6 * c + u + v)
        return np.where(self.information, along // 2, -1)

    def cluster(
        self, name: str, *, system: str = "right", contours: Collection[int] | None = None, group: str | None = None
    ) -> np.ndarray:
        """True for the information modules of the cluster "CW" or "CCW".

        Parameters
        ----------
        system : the diagonal that parts the clusters, "right" (ipsilateral) or "left" (contralateral).
        contours : keeps only these contours, from 1, the innermost.
        group : keeps only a boundary group, "H" (the middle row) or "V" (the middle column).
        """
        side = self.u - self.v if choice("system", system, ("right", "left")) == "right" else self.u + self.v
        chosen = self.information & ((side > 0) == (choice("name", name, CLUSTERS) == "CCW"))
        if contours is not None:
            if not isinstance(contours, Collection) or not len(contours):
                raise refusal("contours", contours, f"a list of contours from 1 to {self.contours}")
            chosen &= np.isin(self.contour, [whole("A contour", c, 1, self.contours) for c in contours])
        if group is not None:
            chosen &= (self.v if choice("group", group, ("H", "V")) == "H" else self.u) == 0
        return chosen

    def contour_sets(self) -> list[tuple[int, ...]]:
        """Every non-empty combination of contours: 31 for five."""
        each = range(1, whole("contours, to list their combinations,", self.contours, 0, 20) + 1)
        return [chosen for n in each for chosen in combinations(each, n)]
