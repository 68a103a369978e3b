"""What the learner takes from a piece: its events, or its matched spikes with their neighbours subtracted."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.clustering.clusters import Cloud, Space, gather
from spikekit.sorting.auto.detection.detector import Peaks
from spikekit.sorting.auto.detection.preprocessor import Front, Piece
from spikekit.sorting.auto.matching.matcher import Matcher, core_of
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.matching.tracking import TICKS, Tracker
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.preprocessing.layout import FEATURE_BUNDLES
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, cut_bundles
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import chances

MOST_VALUES = 7e7
"""The waveforms that are held at once, unless a probe has so many units that each would keep too few."""
_FEWEST_KEPT = 150  # spikes of a unit
_MOST_BUNDLES = 12  # on which a unit is learnt
_TOUCHING = 2  # spikes whose zones are further apart than this do not collide
_THINNING_MS = 100.0  # spikes are kept or dropped in stretches, so that their intervals can still be judged


class Seen(NamedTuple):
    """What matching showed."""

    cleaned: dict[int, Cloud]  # for each template, the spikes that overlap no other, with their neighbours subtracted
    odd: dict[int, Cloud]  # for each zone, the events that no single template explains
    n_samples: int


def _cloud(
    piece: Piece, traces: np.ndarray, positions: np.ndarray, states: np.ndarray, first: int, count: int, window: Window
) -> Cloud:
    waveforms = cut_bundles(traces, positions, window.before, window.length, first, count)
    times_ms = (piece.offset + positions / PHASES) / window.per_ms
    return Cloud(
        waveforms, times_ms, np.full(len(positions), piece.epoch), piece.offset + positions // PHASES, states, first
    )


def by_zone(piece: Piece, events: Peaks, states: np.ndarray, front: Front, motion: Motion | None) -> dict[int, Cloud]:
    """The waveforms of events in these states, by the zone in which they would lie at rest."""
    layout, zones, count = front.layout, events.zones, FEATURE_BUNDLES + 2
    if motion is not None and layout.bundles > 1:
        shifts = np.rint(motion.shifts_um(layout.zones_um) / np.mean(np.diff(layout.zones_um))).astype(int)
        zones = np.clip(zones - shifts[states, zones], 0, layout.zones - 1)
        count = min(count + 2 * max(np.abs(shifts).max() - 1, 0), _MOST_BUNDLES)
    clouds = {}
    for zone in np.unique(zones).tolist():
        own, (first, count) = zones == zone, layout.around(zone, count)
        clouds[zone] = _cloud(piece, piece.white, events.positions[own], states[own], int(first), count, front.window)
    return clouds


def together(parts: Iterable[Seen]) -> Seen:
    """What all pieces showed.

    Parts are copied as they come. Their threads then use the same memory again, and this one's, which the last round
    has freed, does not lie idle.
    """
    lists: tuple[dict[int, list[Cloud]], ...] = defaultdict(list), defaultdict(list)
    n_samples = 0
    for seen in parts:
        n_samples += seen.n_samples
        for held, clouds in zip(lists, seen[:2], strict=True):
            for key, cloud in clouds.items():
                held[key].append(gather([cloud]))
    cleaned, odd = ({key: gather(held.pop(key)) for key in sorted(held)} for held in lists)
    return Seen(cleaned, odd, n_samples)


class Look:
    """Matches pieces. It keeps the spikes of the `wanted` templates, and of odd events the share `odd`."""

    def __init__(
        self, templates: list[Template], front: Front, space: Space, wanted: np.ndarray, odd: float, n_samples: int
    ) -> None:
        self._templates, self._front, self._motion, self._odd = templates, front, space.motion, odd
        layout = front.layout
        self._matcher = Matcher(templates, front.window, front.detector, layout.width)
        self._track = Tracker(templates, space, front.detector.threshold)
        self._zones = np.array([t.first + np.mean(core_of(layout.energies(t.shape))) - 1 for t in templates])
        # A bundle more on each side lets a template grow to where its spikes reach.
        sizes = np.array([t.shape.shape[1] // layout.width for t in templates])
        self._counts = np.minimum(np.clip(sizes + 2, FEATURE_BUNDLES, _MOST_BUNDLES), layout.bundles)
        firsts = np.array([t.first for t in templates]) + (sizes - self._counts) // 2
        self._firsts = np.clip(firsts, 0, layout.bundles - self._counts)
        values = np.sum(self._counts * wanted) * layout.width * front.window.length
        most = max(_FEWEST_KEPT, MOST_VALUES / max(values, 1))
        self._shares = wanted * np.minimum(most / np.array([t.odds * n_samples for t in templates]), 1)

    def _count_near(self, spikes: np.ndarray, positions: np.ndarray, zones: np.ndarray) -> np.ndarray:
        near = self._front.window.near * PHASES
        first, stop = np.searchsorted(spikes["position"], [positions - near, positions + near])
        counts, own = np.zeros(len(positions), int), self._zones[spikes["unit"]]
        for step in range(np.max(stop - first, initial=0)):
            counts += (first + step < stop) & (np.abs(own.take(first + step, mode="clip") - zones) <= _TOUCHING)
        return counts

    def _odd_events(self, piece: Piece, residual: np.ndarray, spikes: np.ndarray) -> Peaks:
        window = self._front.window
        events = piece.events(self._front.detector.threshold, window)
        before, length = window.before - window.core_start, (window.core_stop - window.core_start) * 2 // 3
        left = cut_bundles(residual, events.positions, before, length, events.zones, min(len(residual), 2))
        size = left.shape[1] * left.shape[2]
        odd = np.einsum("ntc,ntc->n", left, left) > size + 3 * np.sqrt(2 * size)
        odd |= self._count_near(spikes, events.positions, events.zones) != 1
        return events.take(odd & (chances(piece.offset + events.positions // PHASES) < self._odd))

    @quiet_blas
    def __call__(self, piece: Piece) -> Seen:
        window, layout, states = self._front.window, self._front.layout, self._track(piece)
        piece = self._matcher.confirmed(piece, self._front, states)
        residual, odd = piece.white.copy(), {}
        spikes = self._matcher.match(residual, piece.only(piece.whole, window).peaks, piece.epoch, states)
        if self._odd:
            events = self._odd_events(piece, residual, spikes)
            when = states[events.positions // PHASES * TICKS // len(piece.usable)]
            odd = by_zone(piece, events, when, self._front, self._motion)
            odd = {zone: replace(cloud, weight=1 / self._odd) for zone, cloud in odd.items()}

        at, units = spikes["position"], spikes["unit"]
        kept = chances((piece.offset + at // PHASES) // window.samples(_THINNING_MS)) < self._shares[units]
        spikes = spikes[kept & piece.whole[at // PHASES] & (self._count_near(spikes, at, self._zones[units]) == 1)]
        cleaned = {}
        for unit in np.unique(spikes["unit"]).tolist():
            own, template = spikes[spikes["unit"] == unit], self._templates[unit]
            first, count = int(self._firsts[unit]), int(self._counts[unit])
            cloud = _cloud(piece, residual, own["position"], own["state"], first, count, window)
            shapes = layout.moved(template.at(piece.epoch, own["state"]), template.first, first, count)
            cloud.waveforms[:] += own["amplitude"].astype(np.float32)[:, None, None] * shapes
            cleaned[unit] = cloud if self._shares[unit] == 1 else replace(cloud, weight=1 / self._shares[unit])
        return Seen(cleaned, odd, int(piece.whole.sum()))
