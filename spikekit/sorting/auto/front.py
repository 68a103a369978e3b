"""What happens to every block before matching: high-pass, whitening and detection."""

from dataclasses import dataclass

import numpy as np

from spikekit.sorting.auto.clouds import Cloud
from spikekit.sorting.auto.detection import Detector, Peaks, learn_detector
from spikekit.sorting.auto.drift import EPOCHS
from spikekit.sorting.auto.jit import quiet_blas
from spikekit.sorting.auto.whitening import Whitener, fit_whitener, highpass
from spikekit.sorting.auto.windows import PHASES, Window, cut
from spikekit.sorting.traces import Block, Traces

APART_MS = 1.5
"""Of events closer than this only the larger is taken: the other may be a phase of the same spike."""
_NOISE_S = (10.0, 120.0)  # the longer sample is for when the first lies wholly in dropouts


@dataclass(frozen=True, eq=False)
class Piece:
    """A whitened block, (samples, channels). Its first row is sample `offset`; spikes count where it is `usable`."""

    white: np.ndarray
    offset: int
    usable: np.ndarray
    epoch: int
    peaks: Peaks

    def events(self, threshold: float, window: Window) -> np.ndarray:
        """The positions of what stands out above the threshold."""
        positions = self.peaks.standing_out(threshold, window.samples(APART_MS))
        return positions[self.usable[positions // PHASES]]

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
        return Piece(white, block.start - block.pad, _usable(block), epoch, self.detector.peaks(white)), filtered_uv


def _usable(block: Block) -> np.ndarray:
    """Which rows of a block are its own, and real signal."""
    usable = np.zeros(len(block.data_uv), bool)
    usable[block.pad : -block.pad] = True
    for start, stop in block.skipped:
        usable[start:stop] = False
    return usable


def learn_front(traces: Traces, threshold_sd: float) -> Front | None:
    """Fit the filters to a few seconds spread over the recording; None if there is no signal to fit them to."""

    def own_rows(block: Block) -> np.ndarray:
        return np.compress(_usable(block), highpass(block.data_uv, traces.rate_hz), axis=0)

    window = Window.at(traces.rate_hz)
    for seconds in _NOISE_S:
        parts = list(traces.map(own_rows, traces.spread(seconds)))
        if sum(map(len, parts)) > window.samples(10) and np.abs(rows := np.concatenate(parts)).max() > 1e-15:
            whitener = fit_whitener(rows, traces.rate_hz)
            detector = learn_detector(whitener.apply(rows), whitener, window, threshold_sd)
            return Front(window, whitener, detector, int(traces.spans[0, 0]), int(traces.spans[-1, 1]))
    return None
