"""A unit's mean waveform, from the sample of waveforms that a result keeps."""

import numpy as np

from spikekit.core.spikes import Spikes

_MOST_AVERAGED = 5000  # spikes for a unit's mean features: far more than it has waveforms


def kept_weights(kept: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Weights, (n,), with which spikes of these features, (n, k), stand for a unit of this mean. They sum to 1.

    The sorter keeps as many waveforms of a rare cell as of a busy one, so after a merge a plain mean leans to the rare
    one. These are the weights nearest to equal that give the kept spikes the mean features of all. Some are negative.
    """
    centre = kept.mean(axis=0, dtype=float)
    centred = kept - centre
    # The ridge is the noise of as many spikes as there are features, so a handful of waveforms stays near equal.
    scatter = centred.T @ centred + len(mean) * np.eye(len(mean))
    return 1 / len(kept) + centred @ np.linalg.solve(scatter, mean - centre)


def mean_waveform_uv(spikes: Spikes, unit: int, channels: np.ndarray | None = None) -> np.ndarray:
    """float32, (channels, samples): the mean of all a unit's spikes, as its kept waveforms give it."""
    rows, waveforms_uv = np.flatnonzero(spikes.clusters == unit), spikes.waveforms_of(unit, channels)
    if not len(waveforms_uv):
        return np.zeros(waveforms_uv.shape[1:], np.float32)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_AVERAGED)).astype(int)]
    home = spikes.home_of(rows)
    kept = spikes.features_at(spikes.waveform_rows[spikes.clusters[spikes.waveform_rows] == unit], home)
    weights = kept_weights(kept, spikes.features_at(rows, home).mean(axis=0, dtype=float))
    return np.tensordot(weights, waveforms_uv, 1).astype(np.float32)
