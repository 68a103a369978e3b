"""A stretch of the recording as the sorter saw it, with its spikes and what they leave unexplained."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spikekit.core.clock import segment_edges, segment_of
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.spikes import Spikes
from spikekit.io import read
from spikekit.sorting.screening.reference import MIN_GROUPS, referenced

MARK_MS = (0.5, 1.0)  # of trace before and after a spike that take its colour
_PAD_MS = 20.0  # for the filter to settle
_NEAREST = 60  # kept waveforms that make a unit's shape at one time: few enough to follow drift
_NEAREST_MOVING = 12  # where the electrode moved, those from the likest places; their mean adds 4 % to the noise
_SCALES = (0.5, 1.5)  # a spike may be this much smaller or larger than its unit; more would hide a wrong one
_ROUNDS = 3  # of fitting each spike in turn, by which colliding ones settle
_ID_WIDTH = 0.04  # of a picture
_ID_LINES = 3
_SEEN_SD = 2.0  # a unit that is smaller than this on all the wires shown gets no mark


@dataclass(frozen=True, eq=False)
class Stretch:
    """`traces_uv` and `residual_uv` are (samples, wires), from sample `start` on. `marks` has each spike's
    unit and the row of its extremum."""

    start: int
    traces_uv: np.ndarray
    residual_uv: np.ndarray
    marks: list[tuple[int, int]]

    def staggered(self) -> Iterator[tuple[int, int, int]]:
        """Each mark with a line for its id, from 0, so that the ids of close spikes do not read as one number."""
        last = np.full(_ID_LINES, -np.inf)
        for unit, row in self.marks:
            free = row - last >= _ID_WIDTH * len(self.traces_uv)
            line = int(free.argmax() if free.any() else last.argmin())
            last[line] = row
            yield unit, row, line


def recording_of(sorting: Sorting) -> Recording:
    """The recording that was sorted. The error says why there is none to show."""
    if sorting.precut:
        raise SpikekitError("These spikes came pre-cut, with no trace between them.")
    if not sorting.source.paths:
        raise SpikekitError("The recording was sorted from memory, so there is no file to read its trace from.")
    try:
        paths = sorting.source.paths
        recording = read(list(paths) if len(paths) > 1 else paths[0], **sorting.source.options)
    except SpikekitError as error:
        raise SpikekitError(f"The trace needs the recording in the place where it was sorted. {error}") from error
    if (
        not isinstance(recording, Recording)
        or recording.n_samples != segment_edges(sorting.segments)[-1]
        or any(channel >= recording.n_channels for group in sorting.groups for channel in group.channels)
    ):
        raise SpikekitError(f"{paths[0]} has changed since it was sorted, so its trace is not shown.")
    voters = [group.channels for group in sorting.groups if group.channels]
    return (
        referenced(recording, voters) if sorting.options.get("reference") and len(voters) >= MIN_GROUPS else recording
    )


def stretch_of(
    sorting: Sorting, recording: Recording, group: int, wires: np.ndarray, centre: int, length_ms: float
) -> Stretch:
    """Some wires of a group round the sample `centre`, within its segment."""
    own, edges = sorting.groups[group], segment_edges(sorting.segments)
    segment = int(segment_of(np.array([centre]), sorting.segments)[0])
    length, pad = (round(ms * recording.rate_hz / 1000) for ms in (length_ms, _PAD_MS))
    start = int(max(min(centre - length // 2, edges[segment + 1] - length), edges[segment]))
    stop = int(min(start + length, edges[segment + 1]))
    first, last = int(max(start - pad, edges[segment])), int(min(stop + pad, edges[segment + 1]))
    traces_uv = np.nan_to_num(recording.read(first, last, [own.channels[wire] for wire in wires]), posinf=0, neginf=0)
    if own.spikes.gains:
        traces_uv /= own.spikes.gains[sorting.segments[segment].file]
    traces_uv = _filtered(traces_uv, recording.rate_hz, sorting.parameters.method)
    residual_uv, marks = _explained(own.spikes, wires, traces_uv, first)
    shown = slice(start - first, stop - first)
    marks = [(unit, time - start) for unit, time in marks if start <= time < stop]
    return Stretch(start, traces_uv[shown], residual_uv[shown], marks)


def _filtered(traces_uv: np.ndarray, rate_hz: float, method: str) -> np.ndarray:
    """By the filter of the waveforms that the method kept."""
    if method == "patent":
        from spikekit.sorting.patent.filters import bandpass

        return bandpass(traces_uv, rate_hz)
    from spikekit.sorting.auto.preprocessing.whitening import highpass

    return highpass(traces_uv, rate_hz)


def _explained(
    spikes: Spikes, wires: np.ndarray, traces_uv: np.ndarray, first: int
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The traces less each spike's unit, fitted in size and to a fraction of a sample; and the spikes that show."""
    length = spikes.waveforms_uv.shape[2]
    low, high = np.searchsorted(spikes.times, [first, first + len(traces_uv)])
    near = np.arange(low, high)
    if frames := spikes.frames:
        near = near[np.isin(frames.sites[frames.homes[near]], wires).any(axis=1)]
    units, times = spikes.clusters[near], spikes.times[near]
    shapes = {unit: _shape_near(spikes, unit, wires, first) for unit in np.unique(units[units >= 0]).tolist()}
    fits = [(unit, time) for unit, time in zip(units.tolist(), times.tolist(), strict=True) if unit >= 0]
    fits = [(unit, time) for unit, time in fits if shapes[unit][0].any()]
    residual_uv, weights = np.pad(traces_uv, ((length, length), (0, 0))), np.zeros((len(fits), 2))
    for _ in range(_ROUNDS):
        for (unit, time), weight in zip(fits, weights, strict=True):
            at, basis = time - first - spikes.peak_index + length, shapes[unit]
            left = residual_uv[at : at + length].reshape(-1)
            left += weight @ basis
            weight[:] = np.clip(basis @ left / np.sum(basis**2, axis=1), (_SCALES[0], -1), (_SCALES[1], 1))
            left -= weight @ basis
    floor_uv = np.tile(_SEEN_SD * spikes.noise_uv[wires], length)
    return residual_uv[length:-length], [fit for fit in fits if (np.abs(shapes[fit[0]][0]) > floor_uv).any()]


def _shape_near(spikes: Spikes, unit: int, wires: np.ndarray, time: int) -> np.ndarray:
    """A unit's mean waveform about a time, and its slope: (2, samples × wires)."""
    rows = spikes.waveform_rows[spikes.clusters[spikes.waveform_rows] == unit]
    if spikes.waveform_sites.size and not np.isin(spikes.channels_of(unit), wires).any():
        return np.zeros((2, 0))
    nearest = np.argsort(np.abs(spikes.times[rows] - time))
    if moved := spikes.movement:
        steps = np.searchsorted(moved.times[1:], np.append(spikes.times[rows[nearest]], time), "right")
        apart = np.linalg.norm(moved.state[steps[:-1]] - moved.state[steps[-1]], axis=1)
        nearest = nearest[np.argsort(apart, kind="stable")[:_NEAREST_MOVING]]
    mean_uv = spikes.waveforms_of(unit, wires)[nearest[:_NEAREST]].mean(axis=0).T
    return np.stack([mean_uv.ravel(), np.gradient(mean_uv, axis=0).ravel()])
