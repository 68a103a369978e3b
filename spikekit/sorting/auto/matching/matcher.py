"""Match a block of traces with a set of templates, as they are at that time, in that motion bin and in that noise."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spikekit.sorting.auto.detection.detector import Detector, Peaks
from spikekit.sorting.auto.detection.emg import EmgWhitener
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock
from spikekit.sorting.auto.matching.fitting import (
    BIAS,
    CORE,
    CORE_FIRST,
    CORE_STOP,
    FIRST,
    LAGS,
    NO_GAIN,
    OFFSET,
    STIFFNESS,
    STOP,
    Bank,
    Overlaps,
    fill_overlaps,
)
from spikekit.sorting.auto.matching.overlaps import Room, make_room
from spikekit.sorting.auto.matching.pursuit import SPIKE, make_scratch, match_runs
from spikekit.sorting.auto.matching.runs import find_runs
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, phased
from spikekit.sorting.lanes import LANES

_CORE_MS = (
    0.3,
    0.5,
)  # before and after the origin: four fifths of a whitened spike's energy, and enough to shortlist it
_OUTSIDE = (0.15, 0.3)  # a core is made longer if any template has more of its energy before it, or after it
_CORE_SHARE = 0.9  # of a template's energy lies on the channel blocks by which it is first judged
_SPARE = 7  # lags: a first guess may climb a few samples out of the range that is searched, and is interpolated
_KEPT_BYTES, _FEWEST_KEPT = 6e7, 3  # of banks that are ready; blocks come in order of time, so the latest serve


class _Ready(NamedTuple):
    """A bank, whose templates are these `units` in turn. A thread takes one of the `rooms` while it matches."""

    bank: Bank
    overlaps: Overlaps
    units: np.ndarray
    rooms: list[Room]


def core_of(energies: np.ndarray) -> tuple[int, int]:
    """The [first, stop) of a short run of channel blocks that holds most of these energies."""
    values, first = energies.tolist(), int(energies.argmax())
    stop, wanted = first + 1, _CORE_SHARE * sum(values)
    while sum(values[first:stop]) < wanted:
        if stop == len(values) or (first > 0 and values[first - 1] > values[stop]):
            first -= 1
        else:
            stop += 1
    return first, stop


def _core_samples(shapes: list[np.ndarray], window: Window) -> slice:
    """The samples by which (length, places) templates are first judged."""
    energies = np.cumsum([np.einsum("tc,tc->t", shape[window.core], shape[window.core]) for shape in shapes], axis=1)
    start = window.core_start + np.sum(np.all(energies <= _OUTSIDE[0] * energies[:, -1:], axis=0))
    stop = window.core_start + np.sum(np.any(energies < (1 - _OUTSIDE[1]) * energies[:, -1:], axis=0))
    before, after = map(window.samples, _CORE_MS)
    return slice(min(int(start), window.before - before), max(int(stop), window.before + after))


def _panels(shapes: list[np.ndarray], places: np.ndarray, core: slice) -> tuple[np.ndarray, np.ndarray]:
    """The `cores` and `panels` of a bank, from each template's (channel blocks, length, width)."""
    starts = np.arange(0, len(shapes), LANES)
    first = np.minimum.reduceat(places[: len(shapes), CORE_FIRST], starts)
    stop = np.maximum.reduceat(places[:, CORE_STOP], starts)
    bases = np.cumsum(stop - first) - stop
    cores = np.zeros((np.sum(stop - first), shapes[0][0, core].size, LANES), np.float32)
    for unit, (shape, (own, _, low, high, _)) in enumerate(zip(shapes, places.tolist(), strict=False)):
        base = bases[unit // LANES]
        cores[base + low : base + high, :, unit % LANES] = shape[low - own : high - own, core].reshape(high - low, -1)
    return cores, np.column_stack([first, stop, bases])


def _overlaps(shapes: list[np.ndarray], bank: Bank) -> Overlaps:
    count = -(-2 * (2 * bank.near + _SPARE) // LAGS) * LAGS
    places, panels = bank.places[: len(shapes)], bank.panels
    touch = (places[:, None, FIRST] < panels[:, STOP]) & (panels[:, FIRST] < places[:, None, STOP])
    rows = np.cumsum(touch).reshape(touch.shape) * touch
    overlaps = Overlaps(np.zeros((rows.max() + 1, count, LANES), np.float32), rows)
    start = count // 2 + bank.lead - bank.before
    padded = np.zeros((max(map(len, shapes)), 2 * count + shapes[0].shape[1], bank.channels), np.float32)
    bank = bank._replace(pitch=padded[0].size)
    for unit, shape in enumerate(shapes):
        padded[: len(shape), max(start, 0) : start + shape.shape[1]] = shape[:, max(-start, 0) :]
        fill_overlaps(padded.ravel(), bank, unit, overlaps)
    return overlaps


class Matcher:
    """Matches whitened traces, whose channel blocks have `width` channels, with a set of templates."""

    def __init__(
        self,
        templates: Sequence[Template],
        window: Window,
        detector: Detector,
        width: int,
        emg_whiteners: Sequence[EmgWhitener] = (),
    ) -> None:
        self.templates, self.window, self.detector, self._width, self._emg_whiteners = (
            templates,
            window,
            detector,
            width,
            emg_whiteners,
        )
        self._drifts = any(t.path is not None for t in templates)
        self._banks: dict[tuple[int, int, int], _Ready] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Matcher, (self.templates, self.window, self.detector, self._width, self._emg_whiteners)

    def _bank(self, epoch: int, motion_bin: int, noise_level: int) -> _Ready:
        key = epoch * self._drifts, motion_bin, noise_level
        with self._lock:
            if (ready := self._banks.pop(key, None)) is None:
                self._forget_oldest()
                shapes = [t.at(epoch, motion_bin) for t in self.templates]
                if noise_level:
                    shapes = [
                        self._emg_whiteners[noise_level - 1].on(s, t.first)
                        for s, t in zip(shapes, self.templates, strict=True)
                    ]
                ready = self._prepare(shapes)
            self._banks[key] = ready
        return ready

    def _forget_oldest(self) -> None:
        """Makes room for one more bank, if they are many and large. Without movement no epoch comes back."""
        held = sum(ready.bank.shapes.nbytes + ready.overlaps.products.nbytes for ready in self._banks.values())
        fewest = _FEWEST_KEPT - all(key[1:] == (0, 0) for key in self._banks)
        if len(self._banks) >= fewest and held > _KEPT_BYTES:
            del self._banks[next(iter(self._banks))]

    def _prepare(self, shapes: list[np.ndarray]) -> _Ready:
        """The templates in these shapes made ready."""
        window, width, n = self.window, self._width, len(shapes)
        blocks = [as_channel_blocks(shape, width) for shape in shapes]
        core = _core_samples(shapes, window)
        places, table = np.zeros((n + -n % LANES, 5), np.int64), np.ones((PHASES + 3, n + -n % LANES), np.float32)
        for unit, (shape, template) in enumerate(zip(blocks, self.templates, strict=True)):
            energies = np.einsum("btc,btc->b", shape[:, core], shape[:, core])
            first, stop = core_of(energies)
            places[unit, :OFFSET] = (
                template.first,
                template.first + len(shape),
                template.first + first,
                template.first + stop,
            )
            table[CORE:, unit] = energies[first:stop].sum(), template.spread**-2, np.log(template.odds)
        units = np.lexsort((places[:n, CORE_FIRST], places[:n, CORE_FIRST] + places[:n, CORE_STOP]))
        places[:n], table[:, :n], blocks = places[units], table[:, units], [blocks[unit] for unit in units]
        flat, sizes = phased(blocks), np.array([shape.size for shape in blocks])
        places[:n, OFFSET] = PHASES * (np.cumsum(sizes) - sizes)
        for unit, own in enumerate(np.split(flat, places[1:n, OFFSET])):
            table[:PHASES, unit] = np.einsum("pv,pv->p", *[own.reshape(PHASES, -1)] * 2)
        table[BIAS] -= 0.5 * np.log1p(table[0] / table[STIFFNESS])
        bank = Bank(
            flat, table, places, *_panels(blocks, places, core), 0, width, window.length * width, window.before,
            window.before - core.start, window.samples(0.07), window.near,
        )  # fmt: skip
        return _Ready(bank, _overlaps(blocks, bank), units, [])

    def confirmed(self, whitened: WhitenedBlock, preprocessor: Preprocessor, motion_bins: np.ndarray) -> WhitenedBlock:
        """See `Preprocessor.confirmed`. Templates fit noise too, so only what stands out of it is subtracted."""
        if not len(whitened.tiles):
            return whitened
        residual, peaks = whitened.white.copy(), whitened.only(~whitened.whole, self.window).peaks
        variance = max(float(np.median(whitened.tiles[whitened.tiles > 0])), peaks.variance)
        peaks = peaks.take(peaks.heights * peaks.variance > variance * self.detector.floor)
        self.match(residual, peaks._replace(variance=variance), whitened.epoch, motion_bins)
        return preprocessor.confirmed(whitened, residual)

    def on(
        self, white: np.ndarray, motion_bin: int, noise_level: int
    ) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
        """`match` for one short buffer that is filled again and again, with all that it needs made ready.

        The function takes the samples and neighbourhoods of events, and the variance. Its SPIKEs are in no order, and
        those with unit -1 are none.
        """
        bank, overlaps, units, _ = self._bank(0, motion_bin, noise_level)
        taps, _, floor = self._emg_whiteners[noise_level - 1].detector if noise_level else self.detector
        window, flat, known = self.window, white.ravel(), np.r_[units, -1]
        quiet, room = bank._replace(pitch=white[0].size), make_room(overlaps, 2 * window.near + 1)
        loud, scratch = quiet._replace(table=bank.table.copy()), make_scratch(quiet, len(white))

        def match(events: np.ndarray, neighbourhoods: np.ndarray, variance: float) -> np.ndarray:
            runs = find_runs(events, neighbourhoods, max(len(white) - 1, 1), window.length, window.near)
            if variance > 1:
                loud.table[[STIFFNESS, BIAS]] = quiet.table[[STIFFNESS, BIAS]] * variance
            own, found = loud if variance > 1 else quiet, np.empty(sum(runs[:, 4].tolist()), SPIKE)
            found = found[: match_runs(flat, own, overlaps, taps, float(floor * variance), runs, scratch, room, found)]
            found["unit"] = known[found["unit"]]
            return found

        return match

    def match(
        self,
        white: np.ndarray,
        peaks: Peaks,
        epoch: int,
        motion_bins: np.ndarray | int = 0,
        noise_level: int = 0,
        allowed: np.ndarray | None = None,
    ) -> np.ndarray:
        """The SPIKEs round the peaks of float32 (channel blocks, samples, width) traces, in order.

        They are subtracted in place.
        `motion_bins` holds for equal parts of the traces, and `noise_level` is that of the noise for which they were
        whitened.
        """
        window, n_samples, motion_bins = self.window, white.shape[1], np.atleast_1d(motion_bins)
        events, margin = (peaks.positions + PHASES // 2) // PHASES, 2 * window.length
        inside = (events >= margin) & (events < n_samples - margin)
        runs = find_runs(
            events[inside], peaks.neighbourhoods[inside], max(len(white) - 1, 1), window.length, window.near
        )
        taps, _, floor = self._emg_whiteners[noise_level - 1].detector if noise_level else self.detector
        in_motion_bin, parts = motion_bins[runs[:, 0] * len(motion_bins) // n_samples], [np.empty(0, SPIKE)]
        for motion_bin in np.unique(in_motion_bin).tolist():
            bank, overlaps, units, rooms = self._bank(epoch, motion_bin, noise_level)
            bank = bank._replace(pitch=white[0].size, table=bank.table.copy())
            bank.table[[STIFFNESS, BIAS]] *= max(peaks.variance, 1)  # louder noise is as stronger priors
            if allowed is not None:
                bank.table[BIAS, np.flatnonzero(~allowed[units])] = 2 * NO_GAIN
            own = runs[in_motion_bin == motion_bin]
            found = np.empty(own[:, 4].sum(), SPIKE)
            with self._lock:
                room = rooms.pop() if rooms else make_room(overlaps, 2 * window.near + 1)
            scratch, lowest = make_scratch(bank, len(white)), float(floor * peaks.variance)
            found = found[: match_runs(white.ravel(), bank, overlaps, taps, lowest, own, scratch, room, found)]
            rooms.append(room)
            found = found[found["unit"] >= 0]
            found["unit"], found["motion_bin"] = units[found["unit"]], motion_bin
            parts.append(found)
        found = np.concatenate(parts)
        return found[np.argsort(found["position"], kind="stable")]
