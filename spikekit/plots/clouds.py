"""The coordinates in which spikes are drawn as dots, for the report and for the page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spikekit.core.spikes import Spikes
from spikekit.quality.metrics import evenly
from spikekit.quality.rebuild import WaveformMap

N_WIRES, N_COMPONENTS = 4, 3
_SAMPLE = 2000
_CHUNK = 4096  # waveforms that are rebuilt at once
_NEARBY = 0.6  # of two homes that share fewer of their sites, one sees little of the other's spikes


@dataclass(frozen=True, eq=False)
class Space:
    """The place in a group from which some units are best seen. `rows` has the spikes of each.

    A measure of the wires has a column for each of `channels`. It is taken from the waveform that a spike's features
    give, since few spikes have one stored.
    """

    spikes: Spikes
    rows: Sequence[np.ndarray]
    precut: bool

    @cached_property
    def home(self) -> int:
        return self.spikes.home_of(self.rows[0])

    @property
    def channels(self) -> np.ndarray:
        """All channels of the group, or those of a probe that lie round `home`."""
        return self._map.channels

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        return [evenly(own, _SAMPLE) for own in self.rows]

    @cached_property
    def _map(self) -> WaveformMap:
        return WaveformMap.around(self.spikes, self.home)

    def largest(self, most: int) -> np.ndarray:
        """The ascending places in `channels` on which the units are largest."""
        sizes_uv = np.abs([self.peaks_uv(own).mean(axis=0) for own in self._samples]).max(axis=0)
        return np.sort(np.argsort(-sizes_uv, kind="stable")[:most])

    def peaks_uv(self, rows: np.ndarray) -> np.ndarray:
        """(rows, channels). A rig cuts spikes where they cross a threshold, so each wire of those has its own extremum,
        without the sign. The sorter's own spikes are in line: they are read at one sample, the usual polarity positive.
        """
        if self.precut:
            return self._measured(rows, lambda waveforms_uv: np.abs(waveforms_uv).max(axis=2))
        return self._at_peak_uv(rows) * self._polarity

    def energies_uv(self, rows: np.ndarray) -> np.ndarray:
        """(rows, channels): the root mean square of the waveform on each wire."""
        return self._measured(rows, lambda waveforms_uv: np.sqrt(np.mean(waveforms_uv**2, axis=2)))

    def wire_components_uv(self, rows: np.ndarray) -> np.ndarray:
        """(rows, channels): each wire's waveform on that wire's first principal component."""
        return self._measured(rows, lambda waveforms_uv: np.einsum("nct,ct->nc", waveforms_uv, self._wire_axes))

    def components(self, rows: np.ndarray) -> np.ndarray:
        """(rows, components), in noise SDs, along the axes on which the units' own spikes differ most."""
        return self.spikes.features_at(rows, self.home) @ self._axes

    def nearby(self) -> np.ndarray:
        """For each spike of the group, whether it is seen from here."""
        if frames := self.spikes.frames:
            return (np.isin(frames.sites, frames.sites[self.home]).mean(axis=1) >= _NEARBY)[frames.homes]
        return np.ones(len(self.spikes.times), bool)

    def _at_peak_uv(self, rows: np.ndarray) -> np.ndarray:
        pick = np.eye(self._map.origin_uv.shape[1])[:, [self.spikes.peak_index]]
        return self._map.waveforms_uv(rows, pick)[:, :, 0]

    @cached_property
    def _polarity(self) -> int:
        return -1 if self._at_peak_uv(np.concatenate(self._samples)).sum() < 0 else 1

    def _measured(self, rows: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        out = np.empty((len(rows), len(self.channels)), np.float32)
        for start in range(0, len(rows), _CHUNK):
            part = rows[start : start + _CHUNK]
            waveforms_uv = self._map.waveforms_uv(part)
            out[start : start + _CHUNK] = measure(waveforms_uv)
            if self.precut:  # the features blur a peak that wanders, but each spike's own size is stored
                rebuilt_uv = np.abs(waveforms_uv).max(axis=(1, 2))
                out[start : start + _CHUNK] *= (self.spikes.amplitudes_uv[part] / np.maximum(rebuilt_uv, 1e-9))[:, None]
        return out

    @cached_property
    def _wire_axes(self) -> np.ndarray:
        """(channels, samples), signed so that the mean spike is positive."""
        by_wire = self._map.waveforms_uv(evenly(np.concatenate(self._samples), _SAMPLE)).transpose(1, 0, 2)
        mean = by_wire.mean(axis=1, keepdims=True)
        axes = np.linalg.eigh((by_wire - mean).transpose(0, 2, 1) @ (by_wire - mean))[1][:, :, -1]
        return np.where(np.sum(axes * mean[:, 0], axis=1, keepdims=True) < 0, -axes, axes)

    @cached_property
    def _axes(self) -> np.ndarray:
        sample = self.spikes.features_at(np.concatenate(self._samples), self.home).astype(float)
        sample -= sample.mean(axis=0)
        axes = np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :N_COMPONENTS]
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
