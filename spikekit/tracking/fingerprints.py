"""Cells of two results on the same wires and samples, and how much each pair differs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikekit.core.lineage import Fingerprint
from spikekit.core.spikes import Group
from spikekit.core.unit import Unit
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Rates

_WINDOW_MS = (0.7, 1.3)  # before and after the extremum; further out lie mostly noise and other spikes
_SLIP_MS = 0.4  # the extremum may pass to another phase or wire
_STEPS = 4  # of alignment, in a sample
_NEAR = 0.5  # the cosine between two cells' sizes on the wires, below which they lie in different places


def fingerprints_of(group: Group, units: Sequence[Unit], rate_hz: float | None) -> list[Fingerprint]:
    """Those of a group's units that are no noise."""
    profiles = Neighbourhood(group.spikes, Rates()).units
    return [
        Fingerprint(
            unit=row.unit,
            group=group.name,
            channels=tuple(group.channel_names[channel] for channel in profile.channels),
            template_uv=profile.template[profile.channels],
            noise_uv=group.spikes.noise_uv[profile.channels],
            peak_index=group.spikes.peak_index,
            n_waveforms=len(profile.kept),
            sampled_hz=rate_hz or math.nan,
            firing_hz=row.rate_hz,
            accuracy=row.predicted_accuracy,
        )
        for row in units
        if row.label != "noise" and (profile := profiles.get(row.unit)) is not None and profile.energy > 0
    ]


class Gallery(NamedTuple):
    """Waveforms (cells, channels, samples), and for each cell and channel the variance of its samples' error.

    That variance is NaN on the channels that a cell's fingerprint does not hold. `reach` is the most samples by which
    two waveforms of one cell may be out of line.
    """

    waveforms_uv: np.ndarray
    errors: np.ndarray
    peak_index: int
    reach: int

    @property
    def sizes_uv(self) -> np.ndarray:
        """(cells, channels): the root of the energy that is not error."""
        energies = np.sum(self.waveforms_uv**2, axis=2) - np.nan_to_num(self.errors) * self.waveforms_uv.shape[2]
        return np.sqrt(np.maximum(energies, 0))


def galleries(old: Sequence[Fingerprint], new: Sequence[Fingerprint], names: Sequence[str]) -> tuple[Gallery, Gallery]:
    """Both on these channels, and on those samples of the `new` that all of them cover."""
    rate_hz, places = new[0].sampled_hz, {name: place for place, name in enumerate(names)}

    def step(cell: Fingerprint) -> float:
        return cell.sampled_hz / rate_hz if cell.sampled_hz > 0 < rate_hz else 1.0

    before = min(cell.peak_index / step(cell) for cell in (*old, *new))
    after = min((cell.template_uv.shape[1] - 1 - cell.peak_index) / step(cell) for cell in (*old, *new))
    reach = (before + after) / 5
    if rate_hz > 0:
        before, after = np.minimum((before, after), np.array(_WINDOW_MS) * rate_hz / 1000)
        reach = min(_SLIP_MS * rate_hz / 1000, (before + after) / 3)
    ticks = np.arange(-int(before), int(after) + 1)

    def gallery(cells: Sequence[Fingerprint]) -> Gallery:
        waveforms_uv = np.zeros((len(cells), len(names), len(ticks)), np.float32)
        errors = np.full(waveforms_uv.shape[:2], np.nan, np.float32)
        for index, cell in enumerate(cells):
            held = [row for row, name in enumerate(cell.channels) if name in places]
            own = [places[cell.channels[row]] for row in held]
            reading = _reading(cell.template_uv.shape[1], cell.peak_index + step(cell) * ticks)
            waveforms_uv[index, own] = cell.template_uv[held] @ reading
            errors[index, own] = cell.noise_uv[held] ** 2 / cell.n_waveforms
        return Gallery(waveforms_uv, errors, int(before), math.ceil(reach))

    return gallery(old), gallery(new)


def _reading(length: int, at: np.ndarray) -> np.ndarray:
    """The matrix (length, at) that reads a waveform between its samples, by Lanczos' kernel."""
    offsets = np.arange(length)[:, None] - at
    return (np.sinc(offsets) * np.sinc(offsets / 4) * (np.abs(offsets) < 4)).astype(np.float32)


class Differences(NamedTuple):
    """For the pairs of a `first` and a `second` cell that lie in one place, all (pairs,).

    `course` is the share of the waveform that a free gain on each wire leaves unexplained, `spread` the angle between
    the sizes on the wires, and `size` the log ratio of the whole sizes. `blur` is the share that is error.
    """

    first: np.ndarray
    second: np.ndarray
    course: np.ndarray
    spread: np.ndarray
    size: np.ndarray
    blur: np.ndarray


def differences(a: Gallery, b: Gallery) -> Differences:
    """How the cells of two galleries differ. A gallery is not compared with itself cell by cell, nor any pair twice."""
    sizes = a.sizes_uv, b.sizes_uv
    near = sizes[0] @ sizes[1].T > _NEAR * np.outer(*(np.linalg.norm(own, axis=1) for own in sizes))
    first, second = np.nonzero(np.triu(near, 1) if a is b else near)
    length = a.waveforms_uv.shape[2]
    shifts = np.arange(-a.reach * _STEPS, a.reach * _STEPS + 1) / _STEPS
    readings = np.stack([_reading(length, np.arange(length) + shift) for shift in shifts])
    inside = np.abs(np.arange(length) + shifts[:, None] - (length - 1) / 2) <= (length - 1) / 2
    columns = np.zeros((4, len(first)))
    for cell in np.unique(first).tolist():
        wires, pairs = np.flatnonzero(np.isfinite(a.errors[cell])), np.flatnonzero(first == cell)
        moved = a.waveforms_uv[cell, wires] @ readings
        others, errors = b.waveforms_uv[second[pairs, None], wires], b.errors[second[pairs, None], wires]
        best = np.argmax(others.reshape(len(pairs), -1) @ moved.reshape(len(shifts), -1).T, axis=1)
        seen = np.isfinite(errors)[:, :, None] & inside[best, None]
        columns[:, pairs] = _compared(moved[best], others, a.errors[cell, wires], np.nan_to_num(errors), seen)
    return Differences(first, second, *columns)


def _compared(x: np.ndarray, y: np.ndarray, x_errors: np.ndarray, y_errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The four measures of `Differences` of aligned (pairs, wires, samples), where they are `seen`."""
    counts, tiny = seen.sum(axis=2), 1e-12
    xx, yy, xy = (np.sum(p * q * seen, axis=2, dtype=float) for p, q in ((x, x), (y, y), (x, y)))
    xx, yy = np.maximum(xx - counts * x_errors, tiny), np.maximum(yy - counts * y_errors, tiny)
    x_all, y_all, in_step = xx.sum(axis=1), yy.sum(axis=1), np.sqrt(xx * yy).sum(axis=1)
    course = np.sqrt(np.maximum(2 - 2 * xy.sum(axis=1) / in_step, 0))
    spread = np.sqrt(np.maximum(2 - 2 * in_step / np.sqrt(x_all * y_all), 0))
    blur = np.sqrt(np.sum(counts * x_errors, axis=1) / x_all + np.sum(counts * y_errors, axis=1) / y_all)
    return np.array([course, spread, np.log(y_all / x_all) / 2, blur])
