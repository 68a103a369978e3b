"""What happens to every block before matching: high-pass, whitening and detection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from spikekit.sorting.auto.detection import emg
from spikekit.sorting.auto.detection.detector import Detector, Peaks, learn_detector
from spikekit.sorting.auto.detection.missing import Missing
from spikekit.sorting.auto.preprocessing.group_whitening import GroupWhitener, fit_group_whitener
from spikekit.sorting.auto.preprocessing.layout import Layout
from spikekit.sorting.auto.preprocessing.whitening import highpass
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, PHASES, Window
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.traces import Block, Traces

APART_MS = 1.5
"""Of events closer than this only the larger is taken: the other may be a phase of the same spike."""
_STEADY = 1.2  # in a block that is noisier than usual by more than this, every threshold rises with the noise
_NOISE_S = (10.0, 120.0)  # the longer sample is for when the first lies wholly in dropouts
_NOISE_VALUES = 2e7  # bounds that sample on a probe, but to no less than a few blocks
_FEWEST_BLOCKS = 3
_CLEARER = 1.3  # where spikes stand out so much more in the quiet blocks, the others have a noise that comes and goes


@dataclass(frozen=True, eq=False)
class WhitenedBlock:
    """A whitened block, (channel blocks, samples, width), from sample `offset` on. Spikes count where it is
    `usable`.
    """

    white: np.ndarray
    offset: int
    usable: np.ndarray
    sound: np.ndarray  # usable, and with nothing skipped nearby
    whole: np.ndarray  # sound and quiet: where spikes may be learnt from
    epoch: int
    peaks: Peaks
    usual: float  # the median of the detector's energy, were the block quiet
    tiles: np.ndarray  # the loudness of each tile; empty if none is loud
    noise_level: int = 0  # of the noise for which it was whitened
    out: tuple[int, ...] = ()  # the wires that are projected out, or filled in
    partial: tuple[int, ...] = ()  # the neighbourhoods whose events lack those wires, and would pass for new cells

    def events(self, threshold: float, window: Window) -> Peaks:
        """What stands out above the threshold, and can be learnt from."""
        peaks = self.peaks.standing_out(threshold, window.samples(APART_MS))
        peaks = peaks.take(~np.isin(peaks.neighbourhoods, self.partial)) if self.partial else peaks
        return peaks.take(self.whole[peaks.positions // PHASES])

    def only(self, wanted: np.ndarray, window: Window) -> "WhitenedBlock":
        """The block with only these samples usable, and only the peaks in and beside them."""
        at, reach = self.peaks.positions // PHASES, window.length // 2
        near = wanted[at] | wanted[np.maximum(at - reach, 0)] | wanted[np.minimum(at + reach, len(wanted) - 1)]
        return replace(self, usable=self.usable & wanted, peaks=self.peaks.take(near))

    def bursts(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The loud samples of `white`, and their loudness."""
        strength = np.repeat(self.tiles, emg.tile_of(window))[: len(self.usable)]
        rows = np.flatnonzero((strength > 1) & self.sound[: len(strength)] & (not self.out))
        return self.white[:, rows], strength[rows]


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """The filters of one recording, whose blocks span samples [first, last)."""

    window: Window
    whitening: GroupWhitener
    detector: Detector
    first: int
    last: int
    usual_power: float  # the median of the detector's energy
    usual_hiss: float
    emg_whiteners: tuple[emg.EmgWhitener, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.whitening.layout

    @quiet_blas
    def __call__(self, block: Block) -> tuple[WhitenedBlock, np.ndarray]:
        """The whitened block, and the high-passed one in microvolts."""
        filtered_uv = highpass(block.data_uv, 1000 * self.window.per_ms)
        white = self.whitening.apply(filtered_uv)
        if block.out:
            missing = missing_of(self, block.out)
            filtered_uv[:, missing.wires] += missing.remove(white)
        for start, stop in block.skipped:
            white[:, start:stop] = 0
        epoch = ((block.start + block.stop) // 2 - self.first) * EPOCHS // (self.last - self.first)
        usable, sound = _usable(block), _usable(block, margin=self.window.samples(1))
        whitened = self.detected(white, block.start - block.pad, usable, sound, epoch)
        if block.out:
            partial = self.neighbourhoods_on(missing_of(self, block.out).channel_blocks)
            whitened = replace(whitened, out=block.out, partial=partial)
        return whitened, filtered_uv

    def neighbourhoods_on(self, channel_blocks: np.ndarray) -> tuple[int, ...]:
        """Those that hold any of these channel blocks."""
        white = np.zeros((self.layout.channel_blocks, 2 * len(self.detector.taps), self.layout.width), np.float32)
        white[channel_blocks, len(self.detector.taps)] = 1
        return tuple(np.flatnonzero(self.detector.energy(white).any(axis=1)).tolist())

    def detected(
        self, white: np.ndarray, offset: int, usable: np.ndarray, sound: np.ndarray, epoch: int
    ) -> WhitenedBlock:
        """Whitened traces with their peaks and their loudness."""
        power = self.detector.energy(white)
        # A higher gain raises the hiss as well, and is no burst.
        usual = self.usual_power * max(_hiss(white, usable) / self.usual_hiss, 1.0) ** 2
        tiles, quiet = self._loud(emg.medians(power, self.window) / usual, usable)
        peaks = self.detector.peaks(power, _variance(white, quiet if self.emg_whiteners else usable))
        return WhitenedBlock(white, offset, usable, sound, sound & quiet, epoch, peaks, usual, tiles)

    def _loud(self, ratios: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loudness of each tile, and the usable samples that are quiet."""
        tiles = emg.loudness(ratios, self.layout.width * min(self.layout.channel_blocks, 2))
        return tiles, usable & (emg.noise_levels(tiles, len(usable), self.window) == 0) if len(tiles) else usable

    def confirmed(self, whitened: WhitenedBlock, residual: np.ndarray) -> WhitenedBlock:
        """The block, loud only where most of that is left once the spikes are subtracted: many spikes are loud too."""
        if not len(whitened.tiles):
            return whitened
        before, after = (
            emg.medians(self.detector.energy(white), self.window) / whitened.usual
            for white in (whitened.white, residual)
        )
        tiles, whole = self._loud(np.where(after**2 > before, before, 0), whitened.sound)
        return replace(whitened, tiles=tiles, whole=whole)

    def by_noise_level(self, whitened: WhitenedBlock) -> Iterator[WhitenedBlock]:
        """A block for each noise level of noise in this one, whitened for it. The quiet one, which is no copy, comes
        last.
        """
        if not self.emg_whiteners or not len(whitened.tiles):
            yield whitened
            return
        noise_levels = emg.noise_levels(whitened.tiles, len(whitened.usable), self.window)
        for noise_level in np.unique(noise_levels[noise_levels > 0]).tolist():
            emg_whitener, own = self.emg_whiteners[noise_level - 1], noise_levels == noise_level
            white = emg_whitener.apply(whitened.white)
            peaks = emg_whitener.detector.peaks(
                emg_whitener.detector.energy(white), _variance(white, whitened.usable & own)
            )
            yield replace(whitened, white=white, peaks=peaks, noise_level=noise_level).only(own, self.window)
        yield whitened.only(noise_levels == 0, self.window)


@lru_cache(8)
def missing_of(preprocessor: Preprocessor, wires: tuple[int, ...], noise_level: int = 0) -> Missing:
    """What these wires add to traces that are whitened for this noise level."""

    def whiten(filtered_uv: np.ndarray) -> np.ndarray:
        white = preprocessor.whitening.apply(filtered_uv)
        return preprocessor.emg_whiteners[noise_level - 1].apply(white) if noise_level else white

    return Missing.of(wires, whiten, preprocessor.layout, preprocessor.window)


def _rows(white: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Enough of the usable rows to measure the noise."""
    step = 61 * (1 + len(white) // 8)
    return np.flatnonzero(usable[:-2:step]) * step


def _sd(values: np.ndarray) -> float:
    """The lowest quarter of a Gaussian's sizes lies within 0.319 SD, and spikes hardly move it."""
    sizes = np.abs(values).ravel()
    return float(np.partition(sizes, len(sizes) // 4)[len(sizes) // 4] / 0.319) if len(sizes) > 100 else 0.0


def _variance(white: np.ndarray, usable: np.ndarray) -> float:
    return max(_sd(white.take(_rows(white, usable), axis=1)) / _STEADY, 1.0) ** 2


def _hiss(white: np.ndarray, usable: np.ndarray) -> float:
    """The SD of the highest frequencies, which come from the amplifier."""
    three = white.take(_rows(white, usable) + np.arange(3)[:, None], axis=1)
    return _sd(three[:, 0] - 2 * three[:, 1] + three[:, 2])


def _usable(block: Block, margin: int = 0) -> np.ndarray:
    """Which rows of a block are its own, and real signal."""
    usable = np.zeros(len(block.data_uv), bool)
    usable[block.pad : -block.pad] = True
    for start, stop in block.skipped:
        usable[max(start - margin, 0) : stop + margin] = False
    return usable


def _typical(parts: list[np.ndarray]) -> np.ndarray:
    """The blocks, joined, but for those far quieter or louder than usual: an unplugged cable, or chewing."""
    levels = np.array([np.median(np.abs(part[:: 1 + len(part) // 500])) for part in parts])
    low, usual = np.sort(levels)[[int(0.25 * len(levels)), int(0.7 * len(levels))]]
    if 0 < 1.5 * low < usual:
        crests = np.array([np.abs(part).max() for part in parts]) / np.maximum(levels, 1e-30)
        if np.median(crests[levels <= low]) > _CLEARER * np.median(crests[levels >= usual]):
            usual = low
    return np.concatenate([p for p, level in zip(parts, levels, strict=True) if usual / 2 <= level <= 1.5 * usual])


def fit_preprocessor(traces: Traces, threshold_sd: float) -> Preprocessor | None:
    """Fit the filters to a few seconds spread over the recording; None if there is no signal to fit them to."""

    def own_rows(block: Block) -> np.ndarray | None:
        return None if block.out else np.compress(_usable(block), highpass(block.data_uv, traces.rate_hz), axis=0)

    def sample(seconds: float) -> list[np.ndarray]:
        """Of blocks in which no wire is out."""
        parts = list(traces.map(own_rows, traces.spread(seconds)))
        if (n_sound := sum(part is not None for part in parts)) < len(parts):
            parts = list(traces.map(own_rows, traces.spread(seconds * len(parts) / max(n_sound, 1))))
        return [part for part in parts if part is not None and len(part) > window.samples(1)]

    window, layout = Window.at(traces.rate_hz), Layout.of(traces.n_channels, traces.positions_um)
    share = max(min(_NOISE_VALUES / traces.rate_hz / traces.n_channels, _NOISE_S[0]), _FEWEST_BLOCKS) / _NOISE_S[0]
    for seconds in _NOISE_S:
        parts = sample(share * seconds)
        if sum(map(len, parts)) > window.samples(10) and np.abs(rows := _typical(parts)).max() > 1e-15:
            del parts
            whitening = fit_group_whitener(rows, layout, traces.rate_hz)
            white = whitening.apply(rows)
            detector = learn_detector(white, whitening.whiteners, window, threshold_sd)
            # No lower than white noise gives, so that a recording without noise has no bursts.
            power = max(float(np.median(emg.medians(detector.energy(white), window))), 0.45 * white[:2, 0].size)
            hiss = _hiss(white, np.ones(len(rows), bool)) or np.inf
            return Preprocessor(
                window, whitening, detector, int(traces.spans[0, 0]), int(traces.spans[-1, 1]), power, hiss
            )
    return None
