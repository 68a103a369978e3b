"""Only a sample of waveforms is stored, but every spike has features: the map from these back to waveforms."""

from dataclasses import dataclass

import numpy as np

from spikekit.core.spikes import Spikes
from spikekit.quality.metrics import evenly

_MOST_KNOWN = 4000  # waveforms to regress on: hundreds for each feature


@dataclass(frozen=True, eq=False)
class WaveformMap:
    """On these `channels` of its group, a spike near `home` is about `origin_uv + tensordot(features, shapes_uv, 1)`.

    `origin_uv` is (channels, samples), and `shapes_uv` (k, channels, samples).
    """

    spikes: Spikes
    home: int
    channels: np.ndarray
    origin_uv: np.ndarray
    shapes_uv: np.ndarray

    @classmethod
    def around(cls, spikes: Spikes, home: int = 0, channels: np.ndarray | None = None) -> "WaveformMap":
        """By ridge regression on the kept waveforms near a home. The default channels are those that they hold."""
        kept, nearness = _kept_near(spikes, home)
        waveforms_uv, sites = spikes.waveforms_uv[kept], np.arange(spikes.waveforms_uv.shape[1])[None]
        if spikes.waveform_sites.size:
            sites = spikes.waveform_sites[kept]
        own = np.sort(sites[nearness.argmax() if len(sites) > 1 else 0])
        channels = own if channels is None else channels
        features = spikes.features_at(spikes.waveform_rows[kept], home).astype(float)
        k, sites = features.shape[1], np.broadcast_to(sites, waveforms_uv.shape[:2])
        origin_uv = np.zeros((len(channels), waveforms_uv.shape[2]), np.float32)
        shapes_uv = np.zeros((k, *origin_uv.shape), np.float32)
        for place, channel in enumerate(channels):
            rows, held = np.nonzero(sites == channel)
            if len(rows) and channel in own:  # further out, only other cells' waveforms are known
                mean, wire_uv = features[rows].mean(axis=0), waveforms_uv[rows, held]
                centred = features[rows] - mean
                shapes_uv[:, place] = np.linalg.solve(centred.T @ centred + np.eye(k), centred.T @ wire_uv)
                origin_uv[place] = wire_uv.mean(axis=0) - mean @ shapes_uv[:, place]
        return cls(spikes, home, np.asarray(channels), origin_uv, shapes_uv)

    def waveforms_uv(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """float32, (rows, channels, samples); or (rows, channels, n), of sums with these (samples, n) `weights`."""
        origin_uv, shapes_uv = (p if weights is None else p @ weights for p in (self.origin_uv, self.shapes_uv))
        features = self.spikes.features_at(rows, self.home)
        return origin_uv.astype(np.float32) + np.tensordot(features, shapes_uv.astype(np.float32), 1)


def _kept_near(spikes: Spikes, home: int) -> tuple[np.ndarray, np.ndarray]:
    """The kept waveforms whose homes share most sites with this one, and how many each shares."""
    shared = np.ones(len(spikes.waveform_rows), int)
    if frames := spikes.frames:
        by_home = np.isin(frames.sites, frames.sites[home]).sum(axis=1)
        by_home[home] += 1  # of homes with the same sites, its own is the nearest
        shared = by_home[frames.homes[spikes.waveform_rows]]
    kept = evenly(np.flatnonzero(2 * shared >= shared.max(initial=0)), _MOST_KNOWN)
    return kept, shared[kept]
