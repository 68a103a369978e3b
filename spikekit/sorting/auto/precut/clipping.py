"""Samples at the end of the converter's range are missing ones: fill them in from the rest of the snippet."""

from dataclasses import dataclass

import numpy as np

_PILED = 4  # an end of the range holds so many times the samples of the next few values, and so many more
_NEXT_VALUES = 3
_NEAR = 0.995  # of the range: another file's baseline is not quite the same
_RIDGE = 1e-3  # of the mean power of a sample: keeps a filled-in peak from following the noise on its flanks
_MOST_SHARE = 0.25  # of a snippet's samples; with more at the rail it is an artefact, and stays as it is


def _rail(values: np.ndarray) -> float:
    """The highest of (n,) values if samples pile up there, and else infinity."""
    levels, counts = np.unique(values[values > (values.max() + np.median(values)) / 2], return_counts=True)
    piled = len(levels) > _NEXT_VALUES and counts[-1] > _PILED * (1 + counts[-1 - _NEXT_VALUES : -1].mean())
    return float(levels[-1]) if piled else np.inf


@dataclass(frozen=True, eq=False)
class Clipping:
    """The lowest and highest value of each channel, (2, channels), infinite where none was reached.

    `precision` is the inverse of the second moments of flattened (samples, channels) snippets that do not clip.
    """

    range_uv: np.ndarray
    precision: np.ndarray

    @classmethod
    def learn(cls, waveforms_uv: np.ndarray) -> "Clipping | None":
        """From snippets (n, samples, channels); None if none clips, or nearly all do."""
        wires = waveforms_uv.reshape(-1, waveforms_uv.shape[2]).T.copy()
        range_uv = np.array([[-_rail(-wire) for wire in wires], [_rail(wire) for wire in wires]], np.float32)
        at_rail = cls(range_uv, np.zeros(0)).at_rail(waveforms_uv).any(axis=(1, 2))
        whole = waveforms_uv[~at_rail].reshape(-1, waveforms_uv[0].size).astype(float)
        if not at_rail.any() or len(whole) < whole.shape[1]:
            return None
        moments = whole.T @ whole / len(whole)
        ridge = _RIDGE * np.trace(moments) / len(moments)
        return cls(range_uv, np.linalg.inv(moments + ridge * np.eye(len(moments))).astype(np.float32))

    def at_rail(self, waveforms_uv: np.ndarray) -> np.ndarray:
        return (waveforms_uv <= _NEAR * self.range_uv[0]) | (waveforms_uv >= _NEAR * self.range_uv[1])

    def filled(self, waveforms_uv: np.ndarray) -> np.ndarray:
        """The snippets with the likeliest values, beyond the rail, in place of the clipped ones."""
        missing = self.at_rail(waveforms_uv).reshape(len(waveforms_uv), len(self.precision))
        flat, counts = waveforms_uv.reshape(missing.shape).copy(), missing.sum(axis=1)
        for count in np.unique(counts[(counts > 0) & (counts <= _MOST_SHARE * missing.shape[1])]).tolist():
            rows = np.flatnonzero(counts == count)[:, None]
            at = np.nonzero(missing[rows[:, 0]])[1].reshape(len(rows), count)
            pulls = np.take_along_axis(flat[rows[:, 0]] @ self.precision, at, axis=1)
            steps = np.linalg.solve(self.precision[at[:, :, None], at[:, None]], -pulls[:, :, None])[:, :, 0]
            flat[rows, at] += np.where(steps * flat[rows, at] > 0, steps, 0)
        return flat.reshape(waveforms_uv.shape)
