"""Pre-cut spikes on a wire that loses them for a while. Each borrows that wire from a like spike of the sound time."""

import numpy as np

from spikekit.core.spikes import Outage
from spikekit.sorting.sampling import evenly
from spikekit.sorting.screening import silence

_APART_MS, _MOST_EVENTS = 50.0, 10_000  # the spikes of one burst are no separate witnesses
_MOST_WIRES = 8  # that may all see the same cells
_LEAST_SOUND = 0.15  # the share of the spikes that must have all wires
_DONORS, _AXES, _NEAREST, _AT_ONCE = 4000, 12, 8, 2000
_FAULT = "no spikes"


def cut_outages(waveforms_uv: np.ndarray, times: np.ndarray, rate_hz: float) -> tuple[Outage, ...]:
    """When each wire of finite (spikes, channels, samples) lacks the spikes that it shows at other times."""
    n_channels = waveforms_uv.shape[1]
    if not 1 < n_channels <= _MOST_WIRES or waveforms_uv.shape[2] < 8 or np.any(np.diff(times) < 0):
        return ()
    rows = evenly(np.unique(times // max(_APART_MS * rate_hz / 1000, 1), return_index=True)[1], _MOST_EVENTS)
    own_uv = waveforms_uv[rows] - waveforms_uv[rows].mean(axis=2, keepdims=True, dtype=np.float32)
    # One noise for all wires, since a failed one has none to speak of.
    noise_uv = np.quantile(np.median(np.abs(own_uv[:, :, 0]), axis=0), 0.75) / 0.6745
    sizes = own_uv[np.arange(len(rows)), :, np.abs(own_uv).max(axis=1).argmax(axis=1)] / max(noise_uv, 1e-30)
    largest = sizes[np.arange(len(rows)), np.abs(sizes).argmax(axis=1)]
    if not noise_uv > 0 or not (clear := np.abs(largest) > silence.SPIKE_SD).any():
        return ()
    sizes, near = (sizes * np.sign(largest)[:, None])[clear], silence.nearest_wires(n_channels, None)
    events = [silence.Events(times[rows[clear]], sizes[:, wires]) for wires in near]
    found = silence.silent_stretches(events, near, (int(times[0]), int(times[-1]) + 1))
    outages = tuple(Outage(wire, start, stop, _FAULT) for wire, start, stop in found.tolist())
    return outages if np.mean(~_out(outages, times, n_channels).any(axis=1)) >= _LEAST_SOUND else ()


def _out(outages: tuple[Outage, ...], times: np.ndarray, n_channels: int) -> np.ndarray:
    """Whether each spike lacks each wire, (spikes, channels)."""
    out = np.zeros((len(times), n_channels), bool)
    for outage in outages:
        out[slice(*np.searchsorted(times, [outage.start, outage.stop])), outage.channel] = True
    return out


def with_borrowed_wires(waveforms_uv: np.ndarray, times: np.ndarray, outages: tuple[Outage, ...]) -> np.ndarray:
    """A copy in which each wire that is out comes from a spike that is alike on the other wires."""
    if not outages:
        return waveforms_uv
    out, filled_uv = _out(outages, times, waveforms_uv.shape[1]), waveforms_uv.copy()
    donors_uv = waveforms_uv[evenly(np.flatnonzero(~out.any(axis=1)), _DONORS)]
    n_nearest = min(_NEAREST, len(donors_uv))
    for wires in np.unique(out[out.any(axis=1) & ~out.all(axis=1)], axis=0):
        known = donors_uv[:, ~wires].reshape(len(donors_uv), -1).astype(np.float32)
        axes = np.linalg.eigh(known.T @ known)[1][:, -_AXES:]
        known, lacking = known @ axes, np.flatnonzero((out == wires).all(axis=1))
        for rows in np.array_split(lacking, 1 + len(lacking) // _AT_ONCE):
            own = waveforms_uv[rows][:, ~wires].reshape(len(rows), -1) @ axes
            distances = np.sum(known**2, axis=1) - 2 * own @ known.T
            nearest = np.sort(np.argpartition(distances, n_nearest - 1, axis=1)[:, :n_nearest], axis=1)
            # Taking the few nearest in turn keeps one spike's noise from becoming a cluster.
            filled_uv[np.ix_(rows, wires)] = donors_uv[nearest[np.arange(len(rows)), rows % n_nearest]][:, wires]
    return filled_uv
