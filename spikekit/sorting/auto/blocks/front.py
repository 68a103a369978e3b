"""What happens to every block before matching: high-pass, whitening and detection."""

from dataclasses import dataclass

import numpy as np

from spikekit.sorting.auto.blocks.detection import Detector, Peaks, learn_detector
from spikekit.sorting.auto.blocks.whitening import Whitener, fit_whitener, highpass
from spikekit.sorting.auto.blocks.windows import PHASES, Window, cut
from spikekit.sorting.auto.learning.clouds import Cloud
from spikekit.sorting.auto.learning.drift import EPOCHS
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.traces import Block, Traces

APART_MS = 1.5
"""Of events closer than this only the larger is taken: the other may be a phase of the same spike."""
_STEADY = 1.2  # in a block that is noisier than usual by more than this, every threshold rises with the noise
_NOISE_S = (10.0, 120.0)  # the longer sample is for when the first lies wholly in dropouts


@dataclass(frozen=True, eq=False)
class Piece:
    """A whitened block, (samples, channels). Its first row is sample `offset`; spikes count where it is `usable`."""

    white: np.ndarray
    offset: int
    usable: np.ndarray
    whole: np.ndarray  # usable, and with nothing skipped nearby: where spikes may be learnt from
    epoch: int
    peaks: Peaks

    def events(self, threshold: float, window: Window) -> np.ndarray:
        """The positions of what stands out above the threshold."""
        positions = self.peaks.standing_out(threshold, window.samples(APART_MS))
        return positions[self.whole[positions // PHASES]]

    def cloud(self, traces: np.ndarray, positions: np.ndarray, window: Window) -> Cloud:
        """The waveforms at these positions of `white`, or of what is left of it."""
        samples = self.offset + positions // PHASES
        waveforms = cut(traces, positions, window.before, window.length)
        times_ms = (self.offset + positions / PHASES) / window.per_ms
        return Cloud(waveforms, times_ms, np.full(len(samples), self.epoch), samples)


@dataclass(frozen=True, eq=False)
class Front:
    """The filters of one recording, whose blocks span samples [first, last)."""

    window: Window
    whitener: Whitener
    detector: Detector
    first: int
    last: int

    @quiet_blas
    def __call__(self, block: Block) -> tuple[Piece, np.ndarray]:
        """The whitened block, and the high-passed one in microvolts."""
        filtered_uv = highpass(block.data_uv, 1000 * self.window.per_ms)
        white = self.whitener.apply(filtered_uv)
        for start, stop in block.skipped:
            white[start:stop] = 0
        epoch = ((block.start + block.stop) // 2 - self.first) * EPOCHS // (self.last - self.first)
        usable, whole = _usable(block), _usable(block, margin=self.window.samples(1))
        # The lowest quarter of a Gaussian's sizes lies within 0.319 SD, and spikes hardly move it.
        sizes = np.abs(white[::61][usable[::61]]).ravel()
        noise = np.partition(sizes, len(sizes) // 4)[len(sizes) // 4] / 0.319 if len(sizes) > 100 else 1.0
        peaks = self.detector.peaks(white, max(float(noise) / _STEADY, 1.0) ** 2)
        return Piece(white, block.start - block.pad, usable, whole, epoch, peaks), filtered_uv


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
    usual = np.sort(levels)[int(0.7 * len(levels))]
    return np.concatenate([p for p, level in zip(parts, levels, strict=True) if usual / 2 <= level <= 1.5 * usual])


def learn_front(traces: Traces, threshold_sd: float) -> Front | None:
    """Fit the filters to a few seconds spread over the recording; None if there is no signal to fit them to."""

    def own_rows(block: Block) -> np.ndarray:
        return np.compress(_usable(block), highpass(block.data_uv, traces.rate_hz), axis=0)

    window = Window.at(traces.rate_hz)
    for seconds in _NOISE_S:
        parts = [part for part in traces.map(own_rows, traces.spread(seconds)) if len(part) > window.samples(1)]
        if sum(map(len, parts)) > window.samples(10) and np.abs(rows := _typical(parts)).max() > 1e-15:
            whitener = fit_whitener(rows, traces.rate_hz)
            detector = learn_detector(whitener.apply(rows), whitener, window, threshold_sd)
            return Front(window, whitener, detector, int(traces.spans[0, 0]), int(traces.spans[-1, 1]))
    return None
