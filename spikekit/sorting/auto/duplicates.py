"""Report each cell of an array in two dimensions once, by the strip that sees it best.

Its templates in the other strips are duplicates. They are still matched, so that its spikes are subtracted there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.model import Found, Model, Stretch
from spikekit.sorting.auto.preprocessing.strips import pitch_of, strip_um
from spikekit.sorting.sampling import sample_rows

_SPIKES = 300  # of each template are looked for in the other strips
_LAG_MS, _JITTER_MS = 1.0, 0.15  # two strips may time a spike by different peaks, but always by the same ones
_FEWEST, _AT_ONE_LAG = 3, 0.6  # so many spikes, and this share of those within the lag, are more than chance gives
_MOSTLY = 0.5  # of a duplicate's spikes are reported by other templates
_LOSS = 2.0  # losing a tenth of a cell's spikes weighs as seeing them with a fifth less energy


class _Shared(NamedTuple):
    """The templates of other strips that have spikes of this one, and which of them each has, (others, spikes).

    `advantages` is the logarithm of the energy with which this one sees each of them, over the other's.
    """

    others: np.ndarray
    held: np.ndarray
    advantages: np.ndarray

    def worth(self, reported: np.ndarray) -> float:
        """What would be lost without this template; infinite if it is no duplicate of those that are reported."""
        held = self.held[reported[self.others]]
        covered = held.any(axis=0)
        if covered.sum() <= _MOSTLY * len(covered):
            return np.inf
        advantages = np.where(held, self.advantages[reported[self.others]], np.inf).min(axis=0)
        return float(np.median(advantages[covered]) + _LOSS * (1 - covered.mean()))


def _shared(found: Found, rows: np.ndarray, near: np.ndarray, per_ms: float) -> _Shared:
    """For the spikes in these rows, among the templates that are marked as near."""
    first, stop = (np.searchsorted(found.times, found.times[rows] + round(s * _LAG_MS * per_ms)) for s in (-1, 1))
    own = np.repeat(np.arange(len(rows)), stop - first)
    beside = np.arange(len(own)) + (stop - np.cumsum(stop - first))[own]
    own, beside = (column[near[found.templates[beside]]] for column in (own, beside))
    templates, lags_ms = found.templates[beside], (found.times[beside] - found.times[rows[own]]) / per_ms
    sizes = [np.log(np.sum(found.features[at] ** 2, axis=1) + 1) for at in (rows[own], beside)]
    others = np.flatnonzero(np.bincount(templates) >= _FEWEST)
    held, advantages = np.zeros((len(others), len(rows)), bool), np.zeros((len(others), len(rows)), np.float32)
    for index, other in enumerate(others.tolist()):
        pairs = np.flatnonzero(templates == other)
        same = pairs[np.abs(lags_ms[pairs] - np.sort(lags_ms[pairs])[len(pairs) // 2]) <= _JITTER_MS]
        if len(same) >= max(_FEWEST, _AT_ONE_LAG * len(pairs)):
            held[index, own[same]], advantages[index, own[same]] = True, sizes[0][same] - sizes[1][same]
    linked = held.any(axis=1)
    return _Shared(others[linked], held[linked], advantages[linked])


def find_duplicates(found: Found, model: Model) -> np.ndarray:
    """Mark templates whose spikes others report, the one that is worth least first, until there is none."""
    layout, n = model.preprocessor.layout, len(model.templates)
    assert layout.strips is not None
    strips, peaks_um = layout.strips[[t.first for t in model.templates]], layout.places_um[model.extrema.places]
    rows, reach_um = sample_rows(found.times, found.templates, _SPIKES), strip_um(pitch_of(layout.places_um))
    lives_on, shared = np.zeros((len(model.channels), n), bool), []
    for unit, template in enumerate(model.templates):
        lives_on[layout.order[template.first * layout.width :][: template.shape.shape[1]], unit] = True
    for unit in range(n):
        # A long neurite peaks far from its cell, and sites that are far apart may be in one strip only.
        near = lives_on[lives_on[:, unit]].any(axis=0) | (np.linalg.norm(peaks_um - peaks_um[unit], axis=1) <= reach_um)
        near &= strips != strips[unit]
        shared.append(_shared(found, rows[found.templates[rows] == unit], near, model.preprocessor.window.per_ms))
    reported = np.ones(n, bool)
    worths = np.array([own.worth(reported) for own in shared])
    while np.isfinite(worths[unit := int(worths.argmin())]):
        # A worth only rises as others go, so it need not be known anew until it is the least.
        if (worth := shared[unit].worth(reported)) > worths[unit]:
            worths[unit] = worth
        else:
            reported[unit], worths[unit] = False, np.inf
    return ~reported


def without_duplicates(whole: Stretch, model: Model) -> tuple[Stretch, Model]:
    """What a pass found less the spikes of duplicates, and the model that reports none of them."""
    if model.preprocessor.layout.strips is None:
        return whole, model
    duplicates = find_duplicates(whole.found, model)
    kept = ~duplicates[whole.found.templates]
    shown = kept[whole.rows]
    whole = whole._replace(
        found=Found(*(column[kept] for column in whole.found)),
        rows=np.cumsum(kept)[whole.rows[shown]] - 1,
        waveforms_uv=whole.waveforms_uv[shown],
    )
    return whole, replace(model, duplicates=duplicates)
