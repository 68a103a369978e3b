"""Time stamps of pre-cut spikes that cannot be right. One such stamp would make a recording last for years."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.core.words import counted
from spikekit.io.parts.build import listed
from spikekit.io.parts.precut import Cut

_FEWEST_SPIKES = 8  # fewer don't show what is usual
_MOST_WILD, _MOST_WILD_SHARE = 4, 1e-3  # the larger counts; more than that are a stretch of the recording
# A stamp that is in order is wild only after a silence longer than both of these. Pauses of hours are common.
_SILENCE_S, _SILENCE_SPANS = 3600.0, 10.0
_BEYOND_S = 60.0  # one that is out of order need only lie this far outside all the others


def is_far(time_s: float, first_s: float, last_s: float) -> bool:
    """Whether a time is too far from these ends of a recording's spikes to belong to it."""
    return not max(first_s - time_s, time_s - last_s) <= max(_SILENCE_S, _SILENCE_SPANS * (last_s - first_s))


def mended_cuts(cuts: Sequence[Cut]) -> tuple[list[Cut], list[str]]:
    """`mended_stamps` for the cuts of one sitting, in the order of their files."""
    stamps_s, notes = mended_stamps([cut.times_s for cut in cuts], [cut.name for cut in cuts])
    return [replace(cut, times_s=own) for cut, own in zip(cuts, stamps_s, strict=True)], notes


def mended_stamps(stamps_s: Sequence[np.ndarray], names: Sequence[str]) -> tuple[list[np.ndarray], list[str]]:
    """Each electrode's stamps with the wild ones set aside, and notes that name those.

    Such a spike stays, between its neighbours in the file, since a lab's cut counts spikes by their place there.
    """
    if sum(map(len, stamps_s)) < _FEWEST_SPIKES:
        return list(stamps_s), []
    lone = [_out_of_order(own) for own in stamps_s]
    first_s, last_s = _span(np.concatenate([own[~out] for own, out in zip(stamps_s, lone, strict=True)]))
    wild = [~((own >= first_s - _BEYOND_S) & (own <= last_s + _BEYOND_S)) for own in stamps_s]
    if sum(map(np.count_nonzero, wild)) > _most_wild(sum(map(len, stamps_s))):
        return list(stamps_s), []
    mended, notes = [], []
    for own, bad, name in zip(stamps_s, wild, names, strict=True):
        if len(rows := np.flatnonzero(bad)):
            notes.append(
                f"{counted(len(rows), 'time stamp')} of {name} cannot be right ("
                f"{listed((f'{own[row]:.6g} s at spike {row + 1:,}' for row in rows), 4)}), and "
                f"{'were' if len(rows) > 1 else 'was'} set aside: such a spike is timed by its neighbours in the file."
            )
            own = own.copy()
            own[rows] = first_s if bad.all() else np.interp(rows, np.flatnonzero(~bad), own[~bad])
        mended.append(own)
    return mended, notes


def _most_wild(n_spikes: int) -> int:
    return min(n_spikes // 4, max(_MOST_WILD, int(_MOST_WILD_SHARE * n_spikes)))


def _out_of_order(stamps_s: np.ndarray) -> np.ndarray:
    """The stamps that are far from between their neighbours, where those are in order with the next ones too."""
    around = np.pad(np.asarray(stamps_s, np.float64), 2, constant_values=(-np.inf, np.inf))
    second_last, last, own, following, second = (around[i : len(around) - 4 + i] for i in range(5))
    in_order = (second_last <= last) & (last <= following) & (following <= second)
    return in_order & ((own > following + _BEYOND_S) | (own < last - _BEYOND_S))


def _span(stamps_s: np.ndarray) -> tuple[float, float]:
    """The first and the last stamp, but for a few at either end that lie far from all the rest."""
    ordered = np.sort(stamps_s[np.isfinite(stamps_s)])
    if not len(ordered):
        return -np.inf, np.inf
    first, last = (n := _most_wild(len(ordered))), len(ordered) - 1 - n
    while True:
        if first and not is_far(ordered[first - 1], ordered[first], ordered[last]):
            first -= 1
        elif last < len(ordered) - 1 and not is_far(ordered[last + 1], ordered[first], ordered[last]):
            last += 1
        else:
            return float(ordered[first]), float(ordered[last])
