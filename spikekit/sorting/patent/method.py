"""The patented method, step for step: learn on a bounded sample, then classify the whole recording."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.snippets import SnippetGroup
from spikekit.core.spikes import Spikes
from spikekit.sorting.patent.alignment import Frame, centring, distinct, find_extrema, heights, shift_windows
from spikekit.sorting.patent.classifier import Batch, Classifier
from spikekit.sorting.patent.filters import bandpass
from spikekit.sorting.patent.noise import Spectrum, noise_sd, noise_spectrum, quiet_windows, trace_spectrum, whitener
from spikekit.sorting.patent.regions import find_regions
from spikekit.sorting.patent.search import Bank
from spikekit.sorting.patent.threshold import spike_threshold
from spikekit.sorting.sampling import original_rows, sample_rows
from spikekit.sorting.traces import Block, Traces

_NOISE_S = 20.0
_NOISE_WINDOWS = 500  # of each block
_LEARNING_S = 300.0
_LEARNING_SPIKES = 6000
_ASSUMED_RATE_HZ = 30000.0
_SNIPPETS_AT_ONCE = 4096

T = TypeVar("T")


class _Piece(NamedTuple):
    """A block as the steps need it. Row 0 is sample `origin`; spikes may lie in the `usable` rows."""

    origin: int
    raw: np.ndarray
    filtered: np.ndarray
    usable: np.ndarray
    own: np.ndarray  # the usable rows that are not padding

    @classmethod
    def of(cls, block: Block, rate_hz: float) -> "_Piece":
        usable = np.ones(len(block.data_uv), bool)
        for start, stop in block.skipped:
            usable[start:stop] = False
        own = usable.copy()
        own[: block.pad] = own[len(own) - block.pad :] = False
        return cls(block.start - block.pad, block.data_uv, bandpass(block.data_uv, rate_hz), usable, own)


def sort_traces(traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
    """Sort a continuous recording of one group of wires."""
    rate_hz, frame = traces.rate_hz, Frame.at(traces.rate_hz, parameters.window_samples)
    learning = traces.spread(_LEARNING_S)

    def scan(work: Callable[[_Piece], T], blocks: np.ndarray, stage: str, start: float, stop: float) -> Iterator[T]:
        for done, result in enumerate(traces.map(lambda block: work(_Piece.of(block, rate_hz)), blocks), 1):
            progress(stage, start + (stop - start) * done / len(blocks))
            yield result

    def measure_noise(piece: _Piece) -> tuple[np.ndarray, Spectrum] | None:
        rows = quiet_windows(piece.filtered, piece.own, [frame.length])
        spectrum = trace_spectrum(piece.raw, piece.filtered, piece.own, rate_hz)
        return (piece.filtered[rows[:_NOISE_WINDOWS]], spectrum) if spectrum and len(rows) else None

    quiet = list(filter(None, scan(measure_noise, traces.spread(_NOISE_S), "Measuring the noise", 0, 0.05)))
    quiet = quiet or list(filter(None, scan(measure_noise, learning, "Measuring the noise", 0.05, 0.05)))
    if not quiet:
        return Spikes.empty(traces.n_channels)
    windows = np.concatenate([part for part, _ in quiet])
    spectrum = quiet[0][1]._replace(density=np.mean([part.density for _, part in quiet], axis=0))
    noise_uv = noise_sd(windows.reshape(-1, traces.n_channels))
    floor_uv = parameters.threshold_sd * noise_uv

    def detect(piece: _Piece, threshold_uv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return find_extrema(piece.filtered * piece.usable[:, None], threshold_uv, rate_hz, parameters.polarity)

    def candidates(piece: _Piece) -> tuple[np.ndarray, np.ndarray]:
        rows, amplitudes_uv = detect(piece, floor_uv)
        return piece.origin + rows[piece.own[rows]], amplitudes_uv[piece.own[rows]]

    found = scan(candidates, learning, "Setting the threshold", 0.05, 0.25)
    times, amplitudes_uv = map(np.concatenate, zip(*found, strict=True))
    threshold_uv = spike_threshold(amplitudes_uv, floor_uv, parameters.threshold_ratio)
    times = times[amplitudes_uv > threshold_uv.min()]
    if not len(times):
        return replace(Spikes.empty(traces.n_channels), noise_uv=noise_uv, threshold_uv=threshold_uv)
    times = times[sample_rows(times, limit=_learning_limit(traces.n_channels))]

    def align(piece: _Piece) -> tuple[np.ndarray, np.ndarray]:
        rows = times[(times >= piece.origin) & (times < piece.origin + len(piece.own))] - piece.origin
        centres = frame.centre(piece.filtered, rows[piece.own[rows]], rate_hz)
        return frame.cut(piece.filtered, centres, frame.margin), frame.cut(piece.raw, centres, frame.reach)

    wide, surroundings = map(np.concatenate, zip(*scan(align, learning, "Aligning spikes", 0.25, 0.4), strict=True))
    originals = original_rows(wide)
    wide, surroundings = wide[originals], surroundings[originals]
    progress("Separating pairs", 0.4)
    bank = Bank.build(frame, spectrum, rate_hz, parameters)
    classifier = Classifier.learn(
        wide, surroundings, frame, bank, whitener(windows.transpose(0, 2, 1)), parameters.shapes
    )

    def classify(piece: _Piece) -> Batch:
        rows, amplitudes_uv = detect(piece, threshold_uv)
        centres = frame.centre(piece.filtered, rows, rate_hz)
        waveforms_uv = frame.cut(piece.filtered, centres)
        units, shifts = classifier.classify(waveforms_uv, frame.cut(piece.raw, centres, frame.reach))
        rows = np.clip(rows + np.rint(shifts).astype(np.int64), 0, len(piece.own) - 1)
        kept = np.argsort(rows, kind="stable")
        kept = kept[distinct(rows[kept], rate_hz) & piece.own[rows[kept]]]
        waveforms_uv, aligned_uv = (frame.cut(piece.filtered, at[kept]) for at in (rows, centres + shifts))
        return Batch(piece.origin + rows[kept], units[kept], amplitudes_uv[kept], waveforms_uv, aligned_uv)

    batches = scan(classify, np.arange(len(traces.spans)), "Classifying spikes", 0.6, 1)
    return classifier.collect(batches, noise_uv, threshold_uv)


def sort_snippets(group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes:
    """Sort pre-cut spikes. The acquisition system has applied the threshold and chosen the window."""
    n_spikes, n_channels, length = group.waveforms_uv.shape
    if n_spikes == 0:
        return Spikes.empty(n_channels)
    rate_hz = rate_hz or _ASSUMED_RATE_HZ
    times = np.arange(n_spikes, dtype=np.int64) if group.times is None else group.times
    sample = group.waveforms_uv[sample_rows(times, limit=_learning_limit(n_channels))]
    sample = sample[original_rows(sample)]
    peak = int(np.bincount(heights(sample, parameters.polarity).max(axis=1).argmax(axis=1)).argmax())
    frame = Frame(length, peak, margin=length // 4, reach=0)

    def align(snippets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = max(0, peak - length // 16)
        height = heights(snippets[:, :, first : peak + length // 16 + 1], parameters.polarity).max(axis=1)
        lags = first + height.argmax(axis=1) - peak
        lags = lags + centring(shift_windows(snippets, lags), peak, rate_hz)
        return shift_windows(snippets, lags), np.abs(height.max(axis=1))

    sample = align(sample)[0]
    wide = np.pad(sample, ((0, 0), (0, 0), (frame.margin, frame.margin)), mode="edge")
    # With no trace between the spikes, the noise is what their means leave. Better units give a better estimate.
    units = find_regions(sample)
    for _ in range(2):
        residuals = sample.copy()
        for unit in np.unique(units):
            residuals[units == unit] -= sample[units == unit].mean(axis=0)
        bank = Bank.build(frame, noise_spectrum(residuals, rate_hz), rate_hz, parameters)
        classifier = Classifier.learn(wide, sample, frame, bank, whitener(residuals), parameters.shapes)
        units = classifier.classify(sample, sample)[0]

    def classify(first: int) -> Batch:
        rows = slice(first, first + _SNIPPETS_AT_ONCE)
        waveforms_uv, amplitudes_uv = align(group.waveforms_uv[rows])
        units, shifts = classifier.classify(waveforms_uv, waveforms_uv)
        aligned_uv = shift_windows(waveforms_uv, shifts)
        return Batch(times[rows], units, amplitudes_uv, aligned_uv, aligned_uv)

    noise_uv = noise_sd(residuals.transpose(0, 2, 1).reshape(-1, n_channels))
    batches = map(classify, range(0, n_spikes, _SNIPPETS_AT_ONCE))
    return classifier.collect(batches, noise_uv, np.zeros(n_channels, np.float32))


def _learning_limit(n_channels: int) -> int:
    """Beyond a tetrode, fewer spikes fill the same memory."""
    return max(1000, 4 * _LEARNING_SPIKES // max(n_channels, 4))
