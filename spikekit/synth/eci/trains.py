"""Spike trains in seconds: theta-locked bursts from reference modules, precessing ones from information modules."""

import numpy as np
from numpy.typing import ArrayLike

from spikekit.synth import activity
from spikekit.synth.checks import flag, number, refusal, whole
from spikekit.synth.eci.dynamics import LEAD_TU
from spikekit.synth.eci.lattice import Lattice
from spikekit.synth.eci.running import Journey, travel

_FIELD_BLOCK = 100_000
_TRACKER_HZ = 50.0
_SHORTEST_TRACK_CM = 10  # less is surely a length in metres
_LOCKED_SPIKES, _UNINHIBITED_SPIKES = 2.0, 5.0  # in a burst, on average
# A burst of all four neighbours outweighs a module's own fourfold, and fades as the fast neurons' adaptation does.
_INHIBITION, _INHIBITION_TU = 4.0, 30.0
_LEAST_GAIN_PER_CM = 1e-6  # at a crawl, the coupling can undo all that a module gains
_ONSET_SD_S, _LEAST_INTERVAL_S, _EXTRA_INTERVAL_S = 0.002, 0.003, 0.002


def spike_trains(
    n_cells: int,
    seconds: float,
    seed: int = 0,
    *,
    precessing: float = 0.625,
    contours: int = 3,
    theta_hz: float = 8.0,
    speed_cm_s: float = 40.0,
    coupled: bool | None = None,
    track_cm: float = 0.0,
) -> activity.Activity:
    """Cells that follow the lattice while an animal runs: locked interneurons, and pyramidal cells with fields.

    Parameters
    ----------
    precessing : the share of cells that precess. They come from each contour in turn.
    contours : the size of the lattice. Outer contours run faster, so their fields are closer together.
    theta_hz : the frequency of the clock.
    speed_cm_s : the running speed. On a track, each leg's mean speed is between 0.5 and 1.5 times this.
    coupled : whether neighbouring modules inhibit each other. By default they do on a track. On a straight run
        no turn restarts the lattice, and over minutes the coupling would pull the reference modules off the clock.
    track_cm : the length of a track on which the animal runs to and fro. With 0 it runs straight on, at one speed.

    Returns
    -------
    `cells` has "kind", "firing" ("locked" or "precessing"), "module", "contour", "cluster", "field_spacing_cm", and
    at `speed_cm_s` "period_s" and "beat_s" (the time from field to field). Spacing and beat are 0 for locked cells.
    `stimulus` has "clock_edges_s" (see `theta_phase`) and "speed_cm_s"; the path at 50 Hz as "path_times_s",
    "path_cm" and the signed "path_velocity_cm_s"; "turn_times_s" and "turns" ("CW" or "CCW"); and for the modules'
    bursts "marker_times_s", "marker_phases" and "marker_modules".
    """
    rng = activity.checked_request(n_cells, seconds, seed)
    contours, track_cm = whole("contours", contours, 1, 20), number("track_cm", track_cm, 0, 1e5)
    if 0 < track_cm < _SHORTEST_TRACK_CM:
        raise refusal("track_cm", track_cm, f"a length of {_SHORTEST_TRACK_CM} cm or more, or 0 for a straight run")
    coupled = track_cm > 0 if coupled is None else flag("coupled", coupled)
    lattice = Lattice(contours) if coupled else Lattice(contours, coupling=0)
    precesses = activity.evenly_chosen(n_cells, number("precessing", precessing, 0, 1))
    theta_hz, speed_cm_s = number("theta_hz", theta_hz, 2, 20), number("speed_cm_s", speed_cm_s, 0.1, 1000)
    journey = travel(lattice, seconds, theta_hz, speed_cm_s, track_cm, rng.spawn(1)[0])
    modules = _modules(lattice, precesses, rng)
    edges_s = journey.markers_s[lattice.clock] - LEAD_TU * journey.tu_s
    edges_s = edges_s[np.searchsorted(edges_s, 0) - 1 : np.searchsorted(edges_s, seconds) + 1]
    markers_s = {module: _within(journey.markers_s[module], seconds) for module in np.unique(modules)}
    trains = []
    for module in modules:
        counts = rng.poisson(_mean_spikes(lattice, journey, module, markers_s[module]))
        trains.append(activity.refractory_train(_bursts(markers_s[module], counts, rng), seconds))
    gains_per_cm = np.maximum(journey.gains_per_cm[modules], _LEAST_GAIN_PER_CM)
    cells = {
        "kind": np.where(precesses, "pyramidal", "interneuron"),
        "firing": np.where(precesses, "precessing", "locked"),
        "module": modules,
        "contour": lattice.contour[modules],
        "cluster": np.where(precesses, np.where(lattice.cluster("CW")[modules], "CW", "CCW"), "reference"),
        "period_s": 1 / (theta_hz + precesses * gains_per_cm * speed_cm_s),
        "beat_s": precesses / (gains_per_cm * speed_cm_s),
        "field_spacing_cm": precesses / gains_per_cm,
    }
    every_s = np.concatenate([np.empty(0), *markers_s.values()])
    stimulus = {
        "clock_edges_s": edges_s,
        "speed_cm_s": np.array(speed_cm_s),
        **_path(journey, seconds),
        "marker_times_s": every_s,
        "marker_phases": theta_phase(every_s, edges_s).astype(np.float32),
        "marker_modules": np.repeat(np.unique(modules).astype(np.int16), [len(m) for m in markers_s.values()]),
    }
    return activity.Activity(tuple(trains), cells, stimulus, _field(edges_s, seconds))


def theta_phase(times: ArrayLike, edges: np.ndarray) -> np.ndarray:
    """The phase of each time, from 0 to 1, in the cycle between the two clock `edges` around it."""
    return np.interp(np.asarray(times, np.float64), edges, np.arange(len(edges))) % 1


def _modules(lattice: Lattice, precesses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A module for each cell, from the contours in turn. Cells share a module only when a contour has too few."""
    modules = np.zeros(len(precesses), np.int64)
    for information in (False, True):
        cells = np.flatnonzero(precesses == information)
        for turn in range(lattice.contours):
            free = np.flatnonzero((lattice.information == information) & (lattice.contour == lattice.contours - turn))
            own = cells[turn :: lattice.contours]
            modules[own] = np.resize(rng.permutation(free), len(own))
    return modules


def _within(times_s: np.ndarray, seconds: float) -> np.ndarray:
    return times_s[(times_s >= 0) & (times_s < seconds)]


def _mean_spikes(lattice: Lattice, journey: Journey, module: int, onsets_s: np.ndarray) -> np.ndarray:
    """The mean number of spikes that each burst of a module gives a cell.

    A pyramidal cell is also inhibited by the reference modules next to its own. So it fires only while its module
    bursts late in their cycle, and that is its field.
    """
    if not lattice.information[module]:
        return np.full(len(onsets_s), _LOCKED_SPIKES)
    inhibitions = []
    for neighbour in np.flatnonzero(abs(lattice.u - lattice.u[module]) + abs(lattice.v - lattice.v[module]) == 1):
        starts_s = journey.markers_s[neighbour] - LEAD_TU * journey.tu_s
        since_tu = (onsets_s - starts_s[np.searchsorted(starts_s, onsets_s) - 1]) / journey.tu_s
        inhibitions.append(_INHIBITION * np.exp(-since_tu / _INHIBITION_TU))
    return _UNINHIBITED_SPIKES * np.maximum(1 - np.mean(inhibitions, axis=0), 0)


def _path(journey: Journey, seconds: float) -> dict[str, np.ndarray]:
    """The path as a tracker would record it, and the turns."""
    times_s = np.arange(np.ceil(seconds * _TRACKER_HZ) + 1) / _TRACKER_HZ
    places_cm = np.interp(times_s, journey.knots_s, journey.places_cm)
    turned = (journey.turns_s >= 0) & (journey.turns_s < seconds)
    return {
        "path_times_s": times_s,
        "path_cm": places_cm,
        "path_velocity_cm_s": np.gradient(places_cm, 1 / _TRACKER_HZ),
        "turn_times_s": journey.turns_s[turned],
        "turns": journey.turns[turned],
    }


def _field(edges_s: np.ndarray, seconds: float) -> np.ndarray:
    """Theta, with its troughs at the clock's edges."""
    field = np.empty(activity.field_samples(seconds), np.float32)
    for first in range(0, len(field), _FIELD_BLOCK):
        samples = np.arange(first, min(first + _FIELD_BLOCK, len(field)))
        field[samples] = -np.cos(2 * np.pi * theta_phase(samples / activity.FIELD_RATE_HZ, edges_s))
    return activity.standardised(field)


def _bursts(onsets_s: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    steps_s = _LEAST_INTERVAL_S + rng.exponential(_EXTRA_INTERVAL_S, (len(counts), counts.max(initial=1)))
    steps_s[:, 0] = rng.normal(onsets_s, _ONSET_SD_S)
    return steps_s.cumsum(axis=1)[np.arange(steps_s.shape[1]) < counts[:, None]]
