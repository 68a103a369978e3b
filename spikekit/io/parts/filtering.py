"""The compiled loop of `delays`, apart so that opening a file does not load numba."""

import numpy as np

from spikekit.core.jit import compiled
from spikekit.io.parts.taps import N_TAPS


@compiled(nogil=True)
def filter_columns(samples: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """out[t, c] = Σ taps[k, c] samples[t + k, c], always summed in the order of k."""
    for t in range(out.shape[0]):
        for c in range(out.shape[1]):
            total = np.float32(0)
            for k in range(N_TAPS):
                total += taps[k, c] * samples[t + k, c]
            out[t, c] = total
