"""The coordinates in which spikes are drawn as dots, for the report and for the page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.core.spikes import Spikes
from spikekit.quality.metrics import evenly
from spikekit.quality.rebuild import WaveformMap

N_WIRES, N_COMPONENTS = 4, 3
_SAMPLE = 2000
_NEARBY = 0.6  # of two homes that share fewer of their sites, one sees little of the other's spikes


def at_peak_uv(rebuilt: WaveformMap, rows: np.ndarray) -> np.ndarray:
    """(rows, channels): each wire at the spike's extremum, as its features give it."""
    pick = np.eye(rebuilt.origin_uv.shape[1])[:, [rebuilt.spikes.peak_index]]
    return rebuilt.waveforms_uv(rows, pick)[:, :, 0]


@dataclass(frozen=True, eq=False)
class Space:
    """The place in a group from which some units are best seen. `rows` has the spikes of each."""

    spikes: Spikes
    rows: Sequence[np.ndarray]

    @cached_property
    def home(self) -> int:
        return self.spikes.home_of(self.rows[0])

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        return [evenly(own, _SAMPLE) for own in self.rows]

    @cached_property
    def _map(self) -> WaveformMap:
        return WaveformMap.around(self.spikes, self.home)

    @cached_property
    def _mean_peaks_uv(self) -> np.ndarray:
        return np.array([at_peak_uv(self._map, own).mean(axis=0) for own in self._samples])

    @cached_property
    def _places(self) -> np.ndarray:
        return np.sort(np.argsort(-np.abs(self._mean_peaks_uv).max(axis=0), kind="stable")[:N_WIRES])

    @property
    def wires(self) -> np.ndarray:
        """The channels of the group on which the units are largest."""
        return self._map.channels[self._places]

    def peaks_uv(self, rows: np.ndarray) -> np.ndarray:
        """(rows, wires), with the usual polarity positive."""
        return at_peak_uv(self._map, rows)[:, self._places] * (-1 if self._mean_peaks_uv.sum() < 0 else 1)

    @cached_property
    def _axes(self) -> np.ndarray:
        sample = self.spikes.features_at(np.concatenate(self._samples), self.home).astype(float)
        sample -= sample.mean(axis=0)
        axes = np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :N_COMPONENTS]
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])

    def components(self, rows: np.ndarray) -> np.ndarray:
        """(rows, components), in noise SDs, along the axes on which the units' own spikes differ most."""
        return self.spikes.features_at(rows, self.home) @ self._axes

    def others(self, most: int) -> np.ndarray:
        """An even sample of the spikes nearby that are not the units' own."""
        nearby = np.ones(len(self.spikes.times), bool)
        if frames := self.spikes.frames:
            shared = np.isin(frames.sites, frames.sites[self.home]).mean(axis=1)
            nearby = (shared >= _NEARBY)[frames.homes]
        for own in self.rows:
            nearby[own] = False
        return evenly(np.flatnonzero(nearby), most)
