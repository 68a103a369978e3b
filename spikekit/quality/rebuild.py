"""Only a sample of waveforms is stored, but every spike has features: the map from these back to waveforms."""

import numpy as np

from spikekit.core.spikes import Spikes


def waveform_map(spikes: Spikes) -> tuple[np.ndarray, np.ndarray]:
    """`origin_uv`, (channels, samples), and `shapes_uv`, (k, channels, samples), by ridge regression on the sample.

    A spike is about `origin_uv + tensordot(features, shapes_uv, 1)`.
    """
    known = spikes.features[spikes.waveform_rows].astype(float)
    centred = known - known.mean(axis=0)
    weights = np.linalg.solve(centred.T @ centred + np.eye(known.shape[1]), centred.T)
    shapes_uv = np.tensordot(weights, spikes.waveforms_uv, 1)
    return spikes.waveforms_uv.mean(axis=0) - np.tensordot(known.mean(axis=0), shapes_uv, 1), shapes_uv
