"""What the patent's method learns from a sample of spikes, and the result that it makes of all of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spikekit.core.spikes import PairDecision, Spikes
from spikekit.sorting.patent.alignment import Frame, shift_windows
from spikekit.sorting.patent.regions import leading_axes
from spikekit.sorting.patent.rejoining import rejoin
from spikekit.sorting.patent.search import Bank
from spikekit.sorting.patent.splitting import Cut, apply_cuts, learn_cuts
from spikekit.sorting.sampling import Sampler

_FEATURES = 16


class Batch(NamedTuple):
    """Some classified spikes, in order: three (n,) arrays, then (n, channels, samples) as recorded and as aligned."""

    times: np.ndarray
    units: np.ndarray
    amplitudes_uv: np.ndarray
    waveforms_uv: np.ndarray
    aligned_uv: np.ndarray


@dataclass(frozen=True, eq=False)
class Classifier:
    """`cuts` give a spike its cloud. `units` and `shifts` are (clouds,); `basis` turns a waveform into features."""

    frame: Frame
    cuts: list[Cut]
    units: np.ndarray
    shifts: np.ndarray
    basis: np.ndarray
    pairs: list[PairDecision]

    @classmethod
    def learn(
        cls, wide: np.ndarray, surroundings: np.ndarray, frame: Frame, bank: Bank, whitener: np.ndarray, shapes: str
    ) -> "Classifier":
        """Learn from one or more spikes: their filtered wide waveforms and their unfiltered surroundings."""
        waveforms = frame.middle(wide)
        cuts, examined = learn_cuts(waveforms, surroundings, bank, whitener, shapes)
        clouds = apply_cuts(waveforms, surroundings, cuts)
        units, shifts = rejoin(wide, clouds, len(cuts) + 1, frame, whitener)
        pairs = []
        for decision, sides in examined:
            first, second = (int(np.bincount(units[clouds[r if len(r) else sides[0]]]).argmax()) for r in sides)
            pairs.append(replace(decision, units=(first, second)))
        white = frame.middle(shift_windows(wide, shifts[clouds])).reshape(len(wide), -1) @ whitener
        return cls(frame, cuts, units, shifts, whitener @ _feature_axes(white.reshape(waveforms.shape)), pairs)

    def classify(self, waveforms: np.ndarray, surroundings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit of each spike, and how many samples later lies the extremum on which that unit is aligned."""
        clouds = apply_cuts(waveforms, surroundings, self.cuts)
        return self.units[clouds], self.shifts[clouds]

    def collect(self, batches: Iterable[Batch], noise_uv: np.ndarray, threshold_uv: np.ndarray) -> Spikes:
        """The result of one or more batches, with the units numbered from the largest down."""
        sampler, columns = Sampler(), []
        for batch in batches:
            sampler.add(batch.times, batch.units, batch.waveforms_uv)
            features = batch.aligned_uv.reshape(len(batch.times), len(self.basis)) @ self.basis
            columns.append((batch.times, batch.units, batch.amplitudes_uv, features))
        times, units, amplitudes_uv, features = map(np.concatenate, zip(*columns, strict=True))
        found = sorted(np.unique(units), key=lambda unit: -np.median(amplitudes_uv[units == unit]))
        numbers = np.full(len(self.units), -1, np.int32)
        numbers[found] = np.arange(len(found))
        pairs = [replace(p, units=(int(numbers[p.units[0]]), int(numbers[p.units[1]]))) for p in self.pairs]
        rows, waveforms_uv = sampler.result()
        return Spikes(
            times=times,
            clusters=numbers[units],
            amplitudes_uv=amplitudes_uv,
            features=features,
            waveforms_uv=waveforms_uv,
            waveform_rows=rows,
            peak_index=self.frame.peak,
            noise_uv=noise_uv,
            threshold_uv=threshold_uv,
            # A cut that was undone by rejoining decided nothing.
            pairs=tuple(p for p in pairs if min(p.units) >= 0 and (p.cut is None or p.units[0] != p.units[1])),
        )


def _feature_axes(white: np.ndarray) -> np.ndarray:
    """Orthonormal axes for flattened whitened waveforms: their main time courses, on each channel.

    Free components of all channels at once would fit the sample's noise, and show it wider than it is.
    """
    _, n_channels, length = white.shape
    directions = white / (np.linalg.norm(white, axis=(1, 2), keepdims=True) + 1e-12)  # small units count as much
    courses = leading_axes(directions.reshape(-1, length), int(np.clip(_FEATURES // n_channels, 3, 8)))
    return np.kron(np.eye(n_channels, dtype=np.float32), courses)
