"""The filter that moves a channel by a part of a sample."""

import numpy as np

# A windowed sinc that errs by under 1 % up to a third of the rate, where a Neuropixels' band ends.
N_TAPS, _KAISER_BETA = 12, 5.0
BEFORE = N_TAPS // 2


def taps_for(delays: np.ndarray) -> np.ndarray:
    """float32, (N_TAPS, channels). Tap k weighs the sample k - BEFORE frames later."""
    lags = np.arange(N_TAPS)[:, None] - BEFORE + delays
    taps = np.sinc(lags) * np.i0(_KAISER_BETA * np.sqrt(1 - (lags / BEFORE) ** 2))
    taps[np.abs(taps) < 1e-12] = 0  # so that a channel without delay keeps its samples exactly
    return (taps / taps.sum(axis=0)).astype(np.float32)
