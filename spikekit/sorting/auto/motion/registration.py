"""Find the drift of a probe: the shift along the shank that lays each second's spikes on those of all the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock, missing_of
from spikekit.sorting.auto.motion.bins import Motion, quantise
from spikekit.sorting.auto.preprocessing.layout import FEATURE_CHANNEL_BLOCKS
from spikekit.sorting.auto.preprocessing.windows import cut_channel_blocks

_BIN_UM, _BLUR_UM, _MOST_UM = 1.0, 4.0, 100.0
_SIZE_STEP, _SIZES = 0.35, 10  # bins of the logarithm of a spike's size, which tells neighbouring cells apart
_SECTION_UM = 500.0  # the length of shank that holds enough cells for a shift of its own
_JUMP_COST = 6.0  # in log likelihood, the most that a change between neighbouring blocks costs
_COST_PER_UM = 0.4
_LEAST_UM = 4.0  # a smaller range changes no waveform by much
_STEP_UM, _REACH_UM = 2.5, 15.0
_MISFIT = 0.45  # a shift by half a row of sites leaves up to this share of a sharp waveform unpredicted


class Sighting(NamedTuple):
    """The middle of a block, and the depth and logarithmic size of its events."""

    time_ms: float
    depths_um: np.ndarray
    sizes: np.ndarray


def sight(whitened: WhitenedBlock, preprocessor: Preprocessor) -> Sighting:
    layout, taps = preprocessor.layout, preprocessor.detector.taps
    if whitened.out:  # the spikes round a site that is out would seem to have moved away from it
        partial = preprocessor.neighbourhoods_on(missing_of(preprocessor, whitened.out).homes)
        if len(partial) > layout.neighbourhoods / 2:  # the few events that are left are those that noise moved there
            partial = tuple(range(layout.neighbourhoods))
        whitened = replace(whitened, partial=partial)
    events = whitened.events(preprocessor.detector.threshold, preprocessor.window)
    firsts, count = layout.around(events.neighbourhoods, FEATURE_CHANNEL_BLOCKS)
    waveforms = cut_channel_blocks(whitened.white, events.positions, len(taps) // 2, len(taps), firsts, count)
    energies = np.maximum(np.einsum("ntc,t->nc", waveforms, taps) ** 2 - 1, 0) + 1e-9
    depths_um = layout.places_um[firsts[:, None] * layout.width + np.arange(energies.shape[1]), 1]
    totals = energies.sum(axis=1)
    time_ms = (whitened.offset + len(whitened.usable) / 2) / preprocessor.window.per_ms
    return Sighting(
        time_ms, np.sum(energies * depths_um, axis=1) / totals, np.log(totals / preprocessor.detector.floor) / 2
    )


def smoothest_path(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The column in each row of scores (steps, k) with the largest sum less the (k, k) costs of changing (Viterbi)."""
    total, back = scores[0], np.zeros(scores.shape, int)
    for step in range(1, len(scores)):
        options = total[:, None] - costs
        back[step], total = options.argmax(axis=0), options.max(axis=0) + scores[step]
    path = [int(total.argmax())]
    for row in back[:0:-1]:
        path.append(row[path[-1]])
    return np.array(path[::-1])


class _Map:
    """All events in bins of size and depth, with room for every shift."""

    def __init__(self, sightings: Sequence[Sighting]) -> None:
        self.blocks = np.repeat(np.arange(len(sightings)), [len(s.sizes) for s in sightings])
        self.depths_um = np.concatenate([s.depths_um for s in sightings])
        self._sizes = np.clip(np.concatenate([s.sizes for s in sightings]) / _SIZE_STEP, 0, _SIZES - 1).astype(int)
        self._bins = ((self.depths_um - self.depths_um.min() + 3 * _MOST_UM) / _BIN_UM).astype(int)
        self._n_blocks, self._n_bins = len(sightings), self._bins.max() + int(3 * _MOST_UM / _BIN_UM)

    def _log_density(self, rest: np.ndarray, rows: np.ndarray) -> np.ndarray:
        counts = np.zeros((_SIZES, self._n_bins))
        np.add.at(counts, (self._sizes[rows], rest[rows].clip(0, self._n_bins - 1)), 1)
        blur = np.exp(-0.5 * (np.arange(-15, 16) * _BIN_UM / _BLUR_UM) ** 2)
        counts = np.array([np.convolve(row, blur, "same") for row in counts])
        counts = (np.eye(_SIZES) + 0.4 * np.eye(_SIZES, k=1) + 0.4 * np.eye(_SIZES, k=-1)) @ counts
        return np.log(counts + 0.5 * counts.mean(axis=1, keepdims=True) + 1)

    def align(self, known_um: np.ndarray, most_um: float, chosen: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """The further shift of each block that best lays its `chosen` events on the `anchors` of the other blocks."""
        steps = np.arange(-round(most_um / _BIN_UM), round(most_um / _BIN_UM) + 1)
        rest, scores = self._bins - np.rint(known_um / _BIN_UM).astype(int), np.zeros((self._n_blocks, len(steps)))
        for half in (0, 1):  # a block is not compared with itself, which would hold it where it is
            density = self._log_density(rest, anchors & (self.blocks % 2 != half))
            for block in range(half, self._n_blocks, 2):
                rows = np.arange(*np.searchsorted(self.blocks, [block, block + 1]))
                rows = rows[chosen[rows]]
                bins = (rest[rows, None] - steps).clip(0, self._n_bins - 1)
                scores[block] = density[self._sizes[rows, None], bins].sum(axis=0)
        costs = np.minimum(_COST_PER_UM * _BIN_UM * np.abs(np.subtract.outer(steps, steps)), _JUMP_COST)
        # A cell fires several times in a block, so its spikes are not that many reference units.
        return steps[smoothest_path(scores / 2 - 1e-3 * np.abs(steps), costs)] * _BIN_UM


def find_drift(sightings: Sequence[Sighting], sites_um: np.ndarray) -> Motion | None:
    """The drift that the blocks of a sample show, on a probe with sites at these depths."""
    length_um = np.ptp(sites_um)
    if len(sightings) < 4 or length_um <= 0 or not sum(len(s.sizes) for s in sightings):
        return None
    events = _Map(sightings)
    everything, most_um = np.ones(len(events.blocks), bool), min(_MOST_UM, length_um / 3)
    # A few neighbouring blocks give a sharp first picture, which all of them together would blur.
    anchors, shifts_um = np.abs(events.blocks - len(sightings) / 2) <= 3, np.zeros(len(sightings))
    for _ in range(4):
        shifts_um = shifts_um + events.align(shifts_um[events.blocks], most_um, everything, anchors)
        shifts_um, anchors, most_um = shifts_um - np.median(shifts_um), everything, max(most_um / 2, _REACH_UM)
    n = round(length_um / _SECTION_UM) if length_um > 1.5 * _SECTION_UM else 1
    depths_um = sites_um.min() + length_um * (np.arange(n) + 0.5) / n
    path_um = np.repeat(shifts_um[:, None], n, axis=1)
    for _ in range(3 * (n > 1)):
        for section, depth_um in enumerate(depths_um):
            near = np.abs(events.depths_um - depth_um) < 0.75 * _SECTION_UM
            path_um[:, section] += events.align(path_um[events.blocks, section], _REACH_UM, near, near)
        path_um -= np.median(path_um, axis=0)
    if np.ptp(np.quantile(path_um, [0.02, 0.98], axis=0), axis=0).max() < _LEAST_UM:
        return None
    levels, guesses = quantise(path_um, _STEP_UM * n**0.5)
    times_ms = np.array([s.time_ms for s in sightings])
    return Motion(levels, times_ms, guesses, depths_um, _REACH_UM, _MISFIT) if len(levels) > 1 else None
