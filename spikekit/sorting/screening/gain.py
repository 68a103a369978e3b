"""A gain that differs between the files of a recording: measured from noise and spikes, and undone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Reader, Recording
from spikekit.sorting.screening.wires import Levels, bend_lag, differences, live_tiles, sample_tiles

_LEAST_CHANGE = 0.06  # in the logarithm; the spread of a cell's sizes covers less
_FEWEST_TILES = 16
_SPIKE_SD = 6.0
_RANKS = np.array([0.5, 0.65, 0.8, 0.9, 0.95, 0.98])  # among the largest bends of the tiles
_SPIKES_FOLLOW = 0.3  # the least share of the noise's change that the spikes must show; cells come, go and move


def _levels(tiles: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of each wire's noise, and of a few ranks of the spikes' sizes."""
    bends = differences(tiles, bend_lag(rate_hz), 2)
    # The quieter tiles hold neither bursts of noise nor many spikes.
    by_tile = np.median(np.abs(bends[:, :, ::4]), axis=(0, 2))
    noise = Levels.of(bends[:, by_tile <= np.median(by_tile)]).noise
    return np.log(noise + 1e-30), np.log(np.quantile(np.abs(bends).max(axis=(0, 2)), _RANKS) + 1e-30)


def file_gains(recording: Recording, channels: Sequence[int], span: tuple[int, int]) -> tuple[float, ...]:
    """For each file, how much larger its signal is than that of the middle one; empty if all are alike.

    A file that is only noisier, with spikes of the usual size, has no other gain.
    """
    files, edges = np.array([segment.file for segment in recording.segments]), segment_edges(recording.segments)
    measured = {}
    for file in np.unique(files).tolist() if files.max() > files.min() else []:
        start, stop = max(edges[:-1][files == file].min(), span[0]), min(edges[1:][files == file].max(), span[1])
        if stop - start > recording.rate_hz / 10:
            tiles = live_tiles(sample_tiles(recording, channels, (int(start), int(stop))))
            if tiles.shape[1] >= _FEWEST_TILES and np.isfinite(tiles).any() and np.nanmax(tiles) > np.nanmin(tiles):
                measured[file] = _levels(tiles, recording.rate_hz)
    return gains_from(measured, files.max() + 1)


def gains_from(measured: Mapping[int, tuple[np.ndarray, np.ndarray]], n_files: int) -> tuple[float, ...]:
    """The same from the logarithms of the wires' noise and of some spikes' sizes, in the files that have them."""
    if len(measured) < 2:
        return ()
    by_noise = sorted(measured, key=lambda file: np.median(measured[file][0]))
    usual_noise, usual_sizes = measured[min(by_noise[(len(by_noise) - 1) // 2], by_noise[len(by_noise) // 2])]
    gains = np.ones(n_files)
    for file, (noise, sizes) in measured.items():
        change = float(np.median(noise - usual_noise))
        above = np.array([sizes - np.median(noise), usual_sizes - np.median(usual_noise)]) > np.log(_SPIKE_SD)
        # A rank that is a spike in one file and noise in the other tells of their rates, so it is the last resort.
        spiking = above.all(axis=0) if above.all(axis=0).any() else above.any(axis=0)
        followed = np.median((sizes - usual_sizes)[spiking]) if spiking.any() else change
        if abs(change) > _LEAST_CHANGE and followed / change > _SPIKES_FOLLOW:
            gains[file] = float(f"{np.exp(change):.3g}")
    return tuple(gains.tolist()) if np.any(gains != 1) else ()


def levelled(recording: Recording, gains: Sequence[float]) -> Recording:
    """A view of the recording with each file divided by its gain."""
    factors = np.array([1 / gains[segment.file] for segment in recording.segments], np.float32)
    return replace(recording, reader=_Levelled(recording.reader, segment_edges(recording.segments), factors))


@dataclass(frozen=True, eq=False)
class _Levelled:
    reader: Reader
    edges: np.ndarray
    factors: np.ndarray

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        data_uv = self.reader(start, stop, channels)
        data_uv *= self.factors[self.edges.searchsorted(start, "right") - 1]
        return data_uv
