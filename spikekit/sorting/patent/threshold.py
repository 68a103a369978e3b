"""Step 1: the threshold Θ = k·Amax."""

import numpy as np

_RECURRENCES = 5
_RECURRING_SHARE = 0.002  # in a long recording, collisions recur too


def largest_amplitude(amplitudes: np.ndarray) -> float:
    """Amax: the typical size of the largest spikes that recur, among (n,) positive amplitudes; 0 if none do."""
    ordered = np.sort(amplitudes)
    alike = np.arange(1, len(ordered) + 1) - np.searchsorted(ordered, 0.9 * ordered)
    recurring = ordered[alike >= max(_RECURRENCES, _RECURRING_SHARE * len(ordered))]
    if not len(recurring):
        return 0.0
    return float(np.median(ordered[(ordered >= 0.75 * recurring[-1]) & (ordered <= recurring[-1])]))


def spike_threshold(amplitudes: np.ndarray, floor: np.ndarray, ratio: float) -> np.ndarray:
    """Θ of each channel: `ratio`·Amax, but never below the (channels,) `floor` that keeps it out of the noise."""
    return np.maximum(ratio * largest_amplitude(amplitudes), floor).astype(np.float32)
