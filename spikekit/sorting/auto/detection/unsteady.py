"""How far noise that cannot be cancelled comes and goes: any on a lone wire, and what lasts on all wires of a group."""

import numpy as np

from spikekit.sorting.auto.detection import emg
from spikekit.sorting.auto.detection.preprocessor import Preprocessor
from spikekit.sorting.auto.preprocessing.whitening import highpass
from spikekit.sorting.screening.wires import differences
from spikekit.sorting.traces import Block, Traces

_SAMPLE_S, _QUANTILES = 30.0, 40
_GLIMPSE_VALUES, _UNEVEN = 2000, 1.5  # a group is measured only if glimpses of its noise differ by this factor


def _is_uneven(traces: Traces, blocks: np.ndarray) -> bool:
    rows, levels = max(_GLIMPSE_VALUES // traces.n_channels, 64), []
    for start, stop in traces.spans[blocks].tolist():
        if stop - start >= rows:
            bends = differences(traces.recording.read(start, start + rows, traces.channels).T, 1, 2)
            levels.append(np.median(np.abs(bends)))
    return bool(levels) and max(levels) > _UNEVEN * np.quantile(levels, 0.25)


def noise_factors(traces: Traces, preprocessor: Preprocessor) -> np.ndarray:
    """`Spikes.noise_factors`, from a sample of the time that was searched."""
    window, tile = preprocessor.window, emg.tile_of(preprocessor.window)

    def of_tiles(block: Block) -> np.ndarray:
        white = preprocessor.whitening.apply(highpass(block.data_uv, traces.rate_hz))
        powers = emg.medians(preprocessor.detector.energy(white), window) / preprocessor.usual_power
        middles = tile * np.arange(2, len(powers))
        searched = np.searchsorted(block.skipped.ravel(), middles, "right") % 2 == 0
        searched &= np.searchsorted(traces.drowned.ravel(), middles + block.start - block.pad, "right") % 2 == 0
        return np.sqrt((powers[:-2] + powers[1:-1] + powers[2:]) / 3)[searched]

    def of_block(block: Block) -> np.ndarray:
        """Muscle, which the wires share and whitening cancels, leaves the highest frequencies as they are."""
        whitened = preprocessor(block)[0]
        return np.full(int(whitened.usable.any()), (whitened.usual / preprocessor.usual_power) ** 0.5)

    blocks, alone = traces.spread(_SAMPLE_S), traces.n_channels == 1
    parts = list(traces.map(of_tiles if alone else of_block, blocks)) if alone or _is_uneven(traces, blocks) else []
    if not len(factors := np.concatenate([np.zeros(0), *parts])):
        return np.zeros(0, np.float32)
    return np.quantile(factors, (np.arange(_QUANTILES) + 0.5) / _QUANTILES).astype(np.float32)
