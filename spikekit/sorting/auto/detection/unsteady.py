"""How the noise of a lone wire comes and goes. With no wire beside it, a burst cannot be cancelled."""

import numpy as np

from spikekit.sorting.auto.detection import emg
from spikekit.sorting.auto.detection.preprocessor import Preprocessor
from spikekit.sorting.auto.preprocessing.whitening import highpass
from spikekit.sorting.traces import Block, Traces

_SAMPLE_S, _QUANTILES = 30.0, 40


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

    if traces.n_channels > 1 or not len(factors := np.concatenate([*traces.map(of_tiles, traces.spread(_SAMPLE_S))])):
        return np.zeros(0, np.float32)
    return np.quantile(factors, (np.arange(_QUANTILES) + 0.5) / _QUANTILES).astype(np.float32)
