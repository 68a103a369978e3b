"""Wires that fail for a while. Each block is judged by itself, on how its wires' levels compare with the usual."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spikekit.sorting.screening.tones import pure, tiles_without_tones
from spikekit.sorting.screening.wires import bend_lag, differences

SILENT, NOISY, FAINT, DEAD = 1, 2, 3, 4
"""The faults of a wire. Where several apply, the highest stands; 0 is none."""
FAULTS = {SILENT: "noise and no spikes", NOISY: "noisy", FAINT: "faint", DEAD: "flat, saturated or NaN"}

TILE_MS, _TILE_VALUES = 100.0, 96
_KEPT_SHARE, _KEPT_SD = 0.75, 0.525  # the mean of this share of a Gaussian's smallest sizes, in SDs
# Multiples of the usual level. Twice the noise leaves a wire a quarter of its worth, and floods the detector.
_LASTING, _GROSS, _RAISED = 1.7, 4.0, 1.3
_SHARED = 0.55  # the correlation with another wire from which a rise may be the doing of many cells
_DEAD_SHARE = 0.02  # shorter dropouts are skipped on all wires, which costs less than this
_COARSE = 0.05  # a wire that holds its value as often by itself has no level to speak of
_SOUNDEST, _ALIKE = 0.05, 0.25  # a quantile of the blocks, and a difference of the logarithms of levels


class Reading(NamedTuple):
    """What some samples of a block show. The arrays end in (channels,)."""

    bends: np.ndarray  # (tiles, values, channels)
    levels: np.ndarray  # (tiles, channels): the SD of the noise's bends
    dead: np.ndarray  # the share of the time for which a wire holds its value, or has none

    @classmethod
    def of(cls, data_uv: np.ndarray, pure_uv: np.ndarray, rate_hz: float) -> "Reading | None":
        """From (samples, channels), as they are and `pure` of tones; None if they are too few."""
        lag, n_tiles = bend_lag(rate_hz), int(len(data_uv) * 1000 / TILE_MS / rate_hz)
        if not n_tiles or len(data_uv) < n_tiles * _TILE_VALUES + 6 * lag:
            return None
        rows = np.arange(n_tiles * _TILE_VALUES) * (len(data_uv) - 6 * lag) // (n_tiles * _TILE_VALUES)
        before, at, after, later = (data_uv.take(rows + step * lag, axis=0) for step in (0, 1, 2, 6))
        with np.errstate(invalid="ignore", over="ignore"):
            bends = before - 2 * at + after
        missing = ~np.isfinite(bends)
        bends[missing] = 0
        dead = missing | ((bends == 0) & (before == at) & (at == later))  # a spike clips for less long
        if pure_uv is not data_uv:
            bends = (pure_uv[rows] - 2 * pure_uv[rows + lag] + pure_uv[rows + 2 * lag]) * ~dead
        bends = bends.reshape(n_tiles, _TILE_VALUES, -1)
        smallest = np.sort(np.abs(bends).transpose(0, 2, 1))[:, :, : round(_KEPT_SHARE * _TILE_VALUES)]
        return cls(bends, smallest.mean(axis=2) / _KEPT_SD, np.count_nonzero(dead, axis=0) / len(rows))

    @property
    def level(self) -> np.ndarray:
        """That of the middle tile."""
        return np.sort(self.levels, axis=0)[len(self.levels) // 2]


@dataclass(frozen=True, eq=False)
class Watch:
    """Tells which wires of a block are out. `usual` and `dead` are each wire's `Reading` while it is sound.

    A wire without spikes does not show in one block, so `silent` lists those: (n, 3), wire, start and stop.
    """

    rate_hz: float
    usual: np.ndarray
    dead: np.ndarray
    tones_hz: tuple[float, ...] = ()
    silent: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    @classmethod
    def learn(cls, levels: np.ndarray, dead: np.ndarray, rate_hz: float, tones_hz: tuple[float, ...]) -> "Watch":
        """From the readings of a sample, (blocks, channels). A wire is sound when it is most like the others."""
        live = (dead < 0.5) & (levels > 0)
        logs, usual = np.log(np.where(live, levels, 1)), np.zeros(levels.shape[1])
        for wire in np.flatnonzero(live.any(axis=0)):
            own, others = logs[live[:, wire]], live[live[:, wire]]
            unlike = np.sum(np.abs(own - own[:, [wire]]) * others, axis=1) / np.maximum(others.sum(axis=1) - 1, 1)
            usual[wire] = np.exp(np.median(own[unlike <= np.quantile(unlike, _SOUNDEST) + _ALIKE, wire]))
        return cls(rate_hz, usual, np.quantile(dead, _SOUNDEST, axis=0), tones_hz)

    def only(self, wires: list[int]) -> "Watch":
        """For a group of these ascending wires."""
        silent = self.silent[np.isin(self.silent[:, 0], wires)]
        silent[:, 0] = np.searchsorted(wires, silent[:, 0])
        return replace(self, usual=self.usual[wires], dead=self.dead[wires], silent=silent)

    def sound_tiles(self, tiles: np.ndarray, wires: np.ndarray) -> np.ndarray:
        """A sample, (channels, tiles, samples), in which these wires repeat their sound tiles over the others."""
        tiles = tiles.copy() if len(wires) else tiles
        for wire in wires:
            pure_uv = tiles_without_tones(tiles[wire], self.tones_hz, self.rate_hz)
            sds = np.median(np.abs(differences(pure_uv, bend_lag(self.rate_hz), 2)), axis=1) / 0.6745
            if (sound := (sds < _LASTING * self.usual[wire]) & (sds > self.usual[wire] / _LASTING)).any():
                tiles[wire, ~sound] = tiles[wire, np.resize(np.flatnonzero(sound), np.sum(~sound))]
        return tiles

    def __call__(self, data_uv: np.ndarray, first: int) -> np.ndarray:
        """The fault of each wire in the samples that begin at `first`. If all have one, none is singled out."""
        reading = Reading.of(data_uv, pure(data_uv, self.tones_hz, self.rate_hz), self.rate_hz)
        faults = np.zeros(len(self.usual), np.int64) if reading is None else self.faults(reading)
        return self.with_silent(faults, first, first + len(data_uv))

    def with_silent(self, faults: np.ndarray, start: int, stop: int) -> np.ndarray:
        wires = self.silent[(self.silent[:, 1] < stop) & (self.silent[:, 2] > start), 0]
        faults = faults.copy()
        faults[wires] = np.maximum(faults[wires], SILENT)
        return faults * (not faults.all())

    def unfit(self, reading: Reading, faults: np.ndarray) -> np.ndarray:
        """The wires on which spikes lack their usual size in SDs: those that are out, or louder together."""
        return (faults > 0) | (reading.level > _LASTING * self.usual)

    def faults(self, reading: Reading) -> np.ndarray:
        faults = DEAD * (reading.dead > reading.dead.min() + _DEAD_SHARE + 3 * self.dead)
        wires = np.flatnonzero((faults == 0) & (self.dead < _COARSE) & (self.usual > 0))
        if len(wires) < 2:
            return faults
        ratios = np.maximum(reading.levels[:, wires] / self.usual[wires], 1e-3)
        if ratios.max() < _LASTING and ratios.min() > 1 / _LASTING:
            return faults
        # What all wires do is muscle, or a change of gain. The wires that changed least tell how much that is.
        least = np.argsort(np.abs(np.log(ratios)), axis=1)[:, [len(wires) // 5]]
        own = ratios / np.take_along_axis(ratios, least, axis=1)
        louder, fainter = np.minimum(own, ratios), np.maximum(own, ratios)
        lasting = np.median(louder, axis=0)
        few = np.mean(np.median(ratios, axis=0) > _RAISED) <= 0.5
        for at in np.flatnonzero((lasting > _LASTING) | (louder.max(axis=0) > _GROSS)):
            tiles = louder[:, at] > (_LASTING if lasting[at] > _LASTING else _GROSS)
            if (few and lasting[at] > _GROSS) or not _is_shared(reading.bends[tiles], wires[at]):
                faults[wires[at]] = NOISY
        steady = np.median(ratios, axis=0).max() > 1 / _RAISED  # else a noise that all had is gone, from some the more
        faint = steady & (np.median(fainter, axis=0) < 1 / _LASTING)
        faults[wires[faint | (fainter.min(axis=0) < 1 / _GROSS)]] = FAINT
        return faults


def _is_shared(bends: np.ndarray, wire: int) -> bool:
    """Whether another wire of (tiles, values, channels) shows much the same."""
    bends = bends.reshape(-1, bends.shape[2]).astype(float)
    norms = np.linalg.norm(bends, axis=0)
    products = np.abs(bends[:, wire] @ bends)
    return bool(np.delete(products > _SHARED * norms[wire] * norms, wire).any())
