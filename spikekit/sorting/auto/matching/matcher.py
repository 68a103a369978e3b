"""Match a block of traces with a set of templates, as they are at that time, in that motion bin and in that noise."""

import threading
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.auto.detection.detector import Detector, Peaks
from spikekit.sorting.auto.detection.emg import EmgWhitener
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock
from spikekit.sorting.auto.matching.fitting import (
    BIAS,
    CORE_FIRST,
    CORE_STOP,
    OVERLAP_PHASES,
    STIFFNESS,
    Bank,
    Overlaps,
)
from spikekit.sorting.auto.matching.overlaps import make_room
from spikekit.sorting.auto.matching.pursuit import SPIKE, find_runs, match_runs
from spikekit.sorting.auto.matching.templates import Template, as_channel_blocks
from spikekit.sorting.auto.preprocessing.windows import PHASES, Window, delay, phased

_CORE_SHARE = 0.9  # of a template's energy lies on the channel blocks by which it is first judged
_SPARE = 5  # lags, which interpolation needs
_KEPT_BYTES, _FEWEST_KEPT = 6e7, 3  # of banks that are ready; blocks come in order of time, so the latest serve


@cache
def _between_lags(count: int) -> np.ndarray:
    """The matrix from products at whole lags, with _SPARE more at each end, to those at each of OVERLAP_PHASES."""
    delays = delay(count + 2 * _SPARE, np.arange(OVERLAP_PHASES) / OVERLAP_PHASES)[:, _SPARE:-_SPARE]
    return delays.reshape(-1, count + 2 * _SPARE).T.copy()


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


def _overlaps(shapes: list[np.ndarray], places: np.ndarray, window: Window) -> Overlaps:
    """From each template's (channel blocks, length, width), and the `places` of their bank."""
    count = 4 * window.near + 11  # a first guess may climb a few samples out of the range that is searched
    most, width, size = count // 2 + _SPARE, shapes[0].shape[2], window.core_stop - window.core_start
    touch = (places[:, None, 0] < places[:, CORE_STOP]) & (places[:, CORE_FIRST] < places[:, None, 1])
    rows = (np.cumsum(touch).reshape(touch.shape) * touch).astype(np.int32)
    products = np.zeros((rows.max() + 1, 2 * most + 1), np.float32)
    for channel_block in range(places[:, CORE_STOP].max()):
        there, cores = (
            np.flatnonzero((places[:, a] <= channel_block) & (channel_block < places[:, a + 1]))
            for a in (0, CORE_FIRST)
        )
        if not len(cores):
            continue
        padded = np.zeros((len(there), window.length + 2 * most, width), np.float32)
        padded[:, most:-most] = [shapes[j][channel_block - places[j, 0]] for j in there]
        own = np.array([shapes[k][channel_block - places[k, 0], window.core].ravel() for k in cores])
        # For each lag, a view of the stretch that lies under the cores.
        under = sliding_window_view(padded[:, window.core_start :].reshape(len(there), -1), size * width, axis=1)
        both = under[:, : (2 * most + 1) * width : width].swapaxes(0, 1) @ own.T
        products[rows[np.ix_(there, cores)]] += both.transpose(1, 2, 0)
    return Overlaps((products @ _between_lags(count)).reshape(len(products), OVERLAP_PHASES, count), rows)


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
        self._banks: dict[tuple[int, int, int], tuple[Bank, Overlaps]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Matcher, (self.templates, self.window, self.detector, self._width, self._emg_whiteners)

    def _bank(self, epoch: int, motion_bin: int, noise_level: int) -> tuple[Bank, Overlaps]:
        key = epoch * self._drifts, motion_bin, noise_level
        with self._lock:
            if (ready := self._banks.pop(key, None)) is None:
                shapes = [t.at(epoch, motion_bin) for t in self.templates]
                if noise_level:
                    shapes = [
                        self._emg_whiteners[noise_level - 1].on(s, t.first)
                        for s, t in zip(shapes, self.templates, strict=True)
                    ]
                ready = self._prepare(shapes)
            self._banks[key] = ready
            if len(self._banks) > max(_FEWEST_KEPT, _KEPT_BYTES / (ready[0].shapes.nbytes + ready[1].products.nbytes)):
                del self._banks[next(iter(self._banks))]
        return ready

    def _prepare(self, shapes: list[np.ndarray]) -> tuple[Bank, Overlaps]:
        """The templates in these shapes made ready, and their overlaps."""
        window, width = self.window, self._width
        bundled = [as_channel_blocks(shape, width) for shape in shapes]
        flat = phased(bundled)
        places, table = np.zeros((len(shapes), 5), np.int64), np.zeros((len(shapes), PHASES + 3), np.float32)
        offset = 0
        for unit, (shape, template) in enumerate(zip(bundled, self.templates, strict=True)):
            own = flat[offset : offset + PHASES * shape.size].reshape(PHASES, -1)
            cores = np.sum(shape[:, window.core] ** 2, axis=(1, 2))
            first, stop = core_of(cores)
            places[unit] = *(template.first + np.array([0, len(cores), first, stop])), offset
            energies, stiffness = np.einsum("pv,pv->p", own, own), template.spread**-2
            bias = np.log(template.odds) - 0.5 * np.log1p(energies[0] / stiffness)
            table[unit] = *energies, cores[first:stop].sum(), stiffness, bias
            offset += own.size
        bank = Bank(
            flat, table, places, np.ones(len(shapes), bool), 0, width, window.length * width, window.before,
            window.core_start, window.core_stop, window.samples(0.07), window.near,
        )  # fmt: skip
        return bank, _overlaps(bundled, places, window)

    def confirmed(self, whitened: WhitenedBlock, preprocessor: Preprocessor, motion_bins: np.ndarray) -> WhitenedBlock:
        """See `Preprocessor.confirmed`. Templates fit noise too, so only what stands out of it is subtracted."""
        if not len(whitened.tiles):
            return whitened
        residual, peaks = whitened.white.copy(), whitened.only(~whitened.whole, self.window).peaks
        variance = max(float(np.median(whitened.tiles[whitened.tiles > 0])), peaks.variance)
        peaks = peaks.take(peaks.heights * peaks.variance > variance * self.detector.floor)
        self.match(residual, peaks._replace(variance=variance), whitened.epoch, motion_bins)
        return preprocessor.confirmed(whitened, residual)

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
            bank, overlaps = self._bank(epoch, motion_bin, noise_level)
            bank = bank._replace(pitch=white[0].size, allowed=bank.allowed if allowed is None else allowed)
            if peaks.variance > 1:  # louder noise weakens the data, which is to strengthen the priors
                bank = bank._replace(table=bank.table.copy())
                bank.table[:, [STIFFNESS, BIAS]] *= peaks.variance
            own = runs[in_motion_bin == motion_bin]
            found = np.empty(own[:, 4].sum(), SPIKE)
            scratch, lowest = make_room(overlaps, 2 * window.near + 1), floor * peaks.variance
            found = found[: match_runs(white.ravel(), bank, overlaps, taps, lowest, own, scratch, found)]
            found["motion_bin"] = motion_bin
            parts.append(found[found["unit"] >= 0])
        found = np.concatenate(parts)
        return found[np.argsort(found["position"], kind="stable")]
