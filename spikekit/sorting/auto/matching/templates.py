"""Templates: estimating them from a cloud of spikes, and matching a block of traces with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikekit.sorting.auto.blocks.detection import Detector, Peaks
from spikekit.sorting.auto.blocks.windows import PHASES, Window, delay
from spikekit.sorting.auto.learning.clouds import Cloud
from spikekit.sorting.auto.learning.drift import fit_drift
from spikekit.sorting.auto.matching.fitting import BIAS, OVERLAP_PHASES, STIFFNESS, Bank
from spikekit.sorting.auto.matching.pursuit import SPIKE, match_events

_LEAST_SPREAD = 0.05
_MOST_SPREAD = 0.25


@dataclass(frozen=True, eq=False)
class Template:
    """A unit's whitened mean, (length, channels), and its drift round that, (EPOCHS, length, channels) or None."""

    shape: np.ndarray
    path: np.ndarray | None
    spread: float  # the SD of its amplitude, as a share
    n_spikes: int
    odds: float  # its spikes per sample

    def at(self, epoch: int) -> np.ndarray:
        return self.shape if self.path is None else self.shape + self.path[epoch]


@cache
def _smoother(length: int, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(length), np.arange(length)) / width) ** 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _denoise(mean: np.ndarray, n_spikes: float, window: Window) -> np.ndarray:
    """Fade the slow and the fast part of a mean, (..., length, channels), where each is no larger than its error."""
    slow, local = _smoother(window.length, 0.1 * window.per_ms), _smoother(window.length, 0.25 * window.per_ms)
    out = np.zeros_like(mean)
    for band in (slow, np.eye(window.length, dtype=np.float32) - slow):
        part = band @ mean
        error = np.sum(band**2, axis=1, keepdims=True) / n_spikes
        out += part * np.maximum(1 - (1.5 * error / (local @ part**2 + 1e-12)) ** 2, 0)
    return out


def estimate(cloud: Cloud, n_samples: int, window: Window, detector: Detector) -> Template:
    """The template of a cloud that was found in `n_samples`, with its origin on the detector's peak."""
    n, length, channels = cloud.waveforms.shape
    x = cloud.waveforms.reshape(n, -1)
    path = fit_drift(x, cloud.epochs)
    if path is not None:
        x = x - path[cloud.epochs]
    mean = np.ones(n, np.float32) @ x / n
    size = float(mean @ mean) + 1e-9
    amplitudes = x @ mean / size
    misfit = np.einsum("nd,nd->n", x, x) - size * amplitudes**2
    low, middle = np.sort(misfit)[[n // 6, n // 2]]
    typical = misfit <= middle + 3 * (middle - low)
    shape = _denoise((typical.astype(np.float32) @ x / np.float32(typical.sum())).reshape(length, -1), n, window)
    spread = np.sqrt(np.clip(amplitudes[typical].var() - 1 / size, _LEAST_SPREAD**2, _MOST_SPREAD**2))

    move = delay(length, window.before - int(detector.energy(shape).argmax()))
    if path is not None:
        path = move @ _denoise(path.reshape(-1, length, channels), n / 2, window)
    return Template(move @ shape, path, float(spread), n, n / n_samples)


@cache
def _phase_delays(length: int) -> np.ndarray:
    return delay(length, np.arange(PHASES) / PHASES).reshape(-1, length)


class Matcher:
    """Matches whitened traces with a set of templates."""

    def __init__(self, templates: Sequence[Template], window: Window, detector: Detector) -> None:
        self.templates, self.window, self.detector = templates, window, detector
        self._drifts = any(t.path is not None for t in templates)
        self._banks: dict[int, tuple[Bank, np.ndarray]] = {}

    def shapes(self, epoch: int) -> np.ndarray:
        """The templates in one epoch, (templates, length, channels)."""
        return np.stack([t.at(epoch) for t in self.templates])

    def _bank(self, epoch: int) -> tuple[Bank, np.ndarray]:
        """The templates of one epoch made ready, and their overlaps."""
        epoch *= self._drifts
        if epoch not in self._banks:
            self._banks[epoch] = self._prepare(self.shapes(epoch))
        return self._banks[epoch]

    def _prepare(self, shapes: np.ndarray) -> tuple[Bank, np.ndarray]:
        (n, length, channels), window = shapes.shape, self.window
        phased = (_phase_delays(length) @ shapes).reshape(n, PHASES, -1)
        cores = shapes[:, window.core].reshape(n, -1)
        energies = np.einsum("kpw,kpw->kp", phased, phased)
        stiffness = np.array([t.spread**-2 for t in self.templates])
        bias = np.log([t.odds for t in self.templates]) - 0.5 * np.log1p(energies[:, 0] / stiffness)
        table = np.column_stack([energies, np.sum(cores**2, axis=1), stiffness, bias]).astype(np.float32)
        near, reach = window.near, window.samples(0.07)
        bank = Bank(
            phased.ravel(), table, channels, length * channels, window.before, window.core_start, window.core_stop,
            reach, near,
        )  # fmt: skip

        most = 2 * near + 5  # a first guess may climb a few samples out of the range that is searched
        padded = np.zeros((n, length + 2 * most, channels), np.float32)
        padded[:, most + window.core_start : most + window.core_stop] = shapes[:, window.core]
        lagged = sliding_window_view(padded.reshape(n, -1), length * channels, axis=1)[:, ::-channels]
        width = length * channels
        overlaps = phased[:, :: PHASES // OVERLAP_PHASES].reshape(-1, width) @ lagged.reshape(-1, width).T
        return bank, overlaps.reshape(n, OVERLAP_PHASES, n, -1)

    def match(self, white: np.ndarray, peaks: Peaks, epoch: int) -> np.ndarray:
        """The SPIKEs round the peaks of float32 (samples, channels) traces, in order. They are subtracted in place."""
        bank, overlaps = self._bank(epoch)
        if peaks.variance > 1:  # louder noise weakens the data, which is to strengthen the priors
            bank = bank._replace(table=bank.table.copy())
            bank.table[:, [STIFFNESS, BIAS]] *= peaks.variance
        events, margin = (peaks.positions + PHASES // 2) // PHASES, 2 * self.window.length
        events = events[(events >= margin) & (events < len(white) - margin)]
        found = np.empty(6 * len(events) + 2 * len(white) // bank.near, SPIKE)
        taps, _, floor = self.detector
        found = found[: match_events(white.ravel(), bank, overlaps, taps, floor * peaks.variance, events, found)]
        found = found[found["unit"] >= 0]
        return found[np.argsort(found["position"], kind="stable")]
