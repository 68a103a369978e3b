"""One colour for each unit, in the table and in every panel."""

import colorsys
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_hex, to_rgba_array

from spikekit.core.unit import Unit
from spikekit.plots.style import PALETTE, own_colour

# None is near the black of marked spikes, or too pale for a dot on white.
_TONES = [colorsys.hsv_to_rgb(hue / 24, *tone) for tone in ((1, 0.9), (1, 0.6), (0.55, 0.8)) for hue in range(24)]
_SPARE = [to_hex(rgb) for rgb in _TONES if 0.15 < colorsys.rgb_to_yiq(*rgb)[0] < 0.62]
_SPARE_RGB = to_rgba_array(_SPARE)[:, :3]
_SEEN_TOGETHER_UM = 150.0  # on a probe, units further apart are never in one tile


class Colours(dict[int, str]):
    """A unit has its colour of the report, unless a unit on the same wires has it first. It keeps it through edits."""

    def add(self, units: Sequence[Unit]) -> None:
        ids, groups, depths_um = (np.array([getattr(u, name) for u in units]) for name in ("unit", "group", "y_um"))
        for row in units:
            if row.unit not in self:
                near = ids[(groups == row.group) & ~(np.abs(depths_um - row.y_um) > _SEEN_TOGETHER_UM)]
                taken = [self[unit] for unit in near.tolist() if unit in self]
                self[row.unit] = _furthest_from(taken) if own_colour(row.unit) in taken else own_colour(row.unit)


def _furthest_from(taken: list[str]) -> str:
    """The palette's own colours count as taken, so that later units can still have theirs."""
    apart = np.linalg.norm(_SPARE_RGB[:, None] - to_rgba_array([*taken, *PALETTE])[:, :3], axis=2)
    return _SPARE[int(apart.min(axis=1).argmax())]
