"""The default method on continuous traces: learn on a bounded sample, then stream the recording once."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.clustering import MIN_SPIKES
from spikekit.sorting.auto.detection import learn_detector
from spikekit.sorting.auto.drift import EPOCHS
from spikekit.sorting.auto.jit import quiet_blas
from spikekit.sorting.auto.learning import ROUNDS, Learner, Piece, first_events
from spikekit.sorting.auto.numbering import by_size
from spikekit.sorting.auto.streaming import Describer, Found, collect
from spikekit.sorting.auto.whitening import Whitener, fit_whitener, highpass
from spikekit.sorting.auto.windows import Window
from spikekit.sorting.traces import Block, Traces

NOISE_S = 10.0
SAMPLE_S = 120.0
WIDE_SAMPLE_S = 360.0
_MOST_VALUES = 32e6  # the sample is held in memory, so it is shorter for many channels


def _usable(block: Block) -> np.ndarray:
    """Which rows of a block are its own, and real signal."""
    usable = np.zeros(len(block.data_uv), bool)
    usable[block.pad : -block.pad] = True
    for start, stop in block.skipped:
        usable[start:stop] = False
    return usable


def _piece(block: Block, filtered_uv: np.ndarray, whitener: Whitener, traces: Traces) -> Piece:
    white = whitener.apply(filtered_uv)
    for start, stop in block.skipped:
        white[start:stop] = 0
    first, last = int(traces.spans[0, 0]), int(traces.spans[-1, 1])
    epoch = ((block.start + block.stop) // 2 - first) * EPOCHS // (last - first)
    return Piece(white, block.start - block.pad, _usable(block), epoch)


def learn(traces: Traces, whitener: Whitener, parameters: Parameters, progress: Progress) -> Learner | None:
    """The units of a recording, or None if it has none."""

    def whiten(block: Block) -> Piece:
        return _piece(block, highpass(block.data_uv, traces.rate_hz), whitener, traces)

    window = Window.at(traces.rate_hz)
    sample = traces.spread(min(SAMPLE_S, _MOST_VALUES / traces.rate_hz / traces.n_channels))
    pieces = list(traces.map(whiten, sample))
    some = np.concatenate([piece.white for piece in pieces[:: 1 + len(pieces) // 16]])
    detector = learn_detector(some, whitener, window, parameters.threshold_sd)
    events = first_events(pieces, detector, window)
    if len(events) < MIN_SPIKES:
        return None
    learner = Learner(events, sum(int(piece.usable.sum()) for piece in pieces), window, detector, parameters)
    with ThreadPoolExecutor(traces.workers) as pool:
        for done in range(1, ROUNDS + 1):
            progress("Learning the units", 0.4 * done / (ROUNDS + 1))
            learner.refine(lambda look: pool.map(look, pieces), novel=done < ROUNDS)
    wide = traces.spread(WIDE_SAMPLE_S)
    if len(wide) > 1.2 * len(sample):
        progress("Looking for sparse cells", 0.4)
        learner.find_sparse(lambda look: traces.map(lambda block: look(whiten(block)), wide))
    return learner if learner.templates else None


def learn_noise(traces: Traces) -> Whitener | None:
    """The whitening filter, or None if there is no signal to fit it to."""

    def own_rows(block: Block) -> np.ndarray:
        return highpass(block.data_uv, traces.rate_hz)[_usable(block)]

    for seconds in (NOISE_S, SAMPLE_S):  # the first few blocks may all lie in dropouts
        rows = np.concatenate(
            [np.zeros((0, traces.n_channels), np.float32), *traces.map(own_rows, traces.spread(seconds))]
        )
        if len(rows) > 0.01 * traces.rate_hz and np.abs(rows).max() > 1e-15:
            return fit_whitener(rows, traces.rate_hz)
    return None


@quiet_blas
def sort_traces(traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
    """Sort one group of wires."""
    progress("Measuring the noise", 0.0)
    nothing, whitener = Spikes.empty(traces.n_channels), learn_noise(traces)
    if whitener is None:
        return nothing
    learner = learn(traces, whitener, parameters, progress)
    if learner is None:
        return replace(nothing, noise_uv=whitener.noise_uv)
    describe, pairs = Describer(learner, whitener, parameters.polarity), tuple(learner.decisions())
    peak_index, threshold_norm = learner.window.samples(1), learner.detector.floor**0.5
    del learner

    @quiet_blas
    def match(block: Block) -> tuple[Found, np.ndarray]:
        filtered_uv = highpass(block.data_uv, traces.rate_hz)
        return describe(_piece(block, filtered_uv, whitener, traces), filtered_uv)

    def blocks() -> Iterator[tuple[Found, np.ndarray]]:
        for done, block in enumerate(traces.map(match)):
            if done % 20 == 0:
                progress("Matching", 0.5 + 0.5 * done / len(traces.spans))
            yield block

    found, rows, waveforms_uv = collect(blocks())
    spikes = Spikes(
        **found._asdict(),
        waveforms_uv=waveforms_uv,
        waveform_rows=rows,
        peak_index=peak_index,
        noise_uv=whitener.noise_uv,
        threshold_uv=nothing.threshold_uv,
        threshold_norm=threshold_norm,
        pairs=pairs,
    )
    return by_size(spikes)
