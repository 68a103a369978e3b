"""Spike trains in seconds: theta-locked bursts from reference modules, precessing ones from information modules."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from spikekit.synth import activity
from spikekit.synth.checks import flag, number, whole
from spikekit.synth.eci.dynamics import cycle_edges, lone_period_tu, simulate
from spikekit.synth.eci.episodes import Pulse
from spikekit.synth.eci.lattice import Lattice

# Constant extra input makes the information modules outrun the clock.
_INNER_INPUT, _OUTER_INPUT = 0.0004, 0.0012
_WARM_UP_CYCLES = 24
_FIELD_BLOCK = 100_000
_LOCKED_SPIKES, _PEAK_SPIKES = 2.0, 4.0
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
    coupled: bool = False,
) -> activity.Activity:
    """Cells that burst at theta: interneurons locked to the clock, and pyramidal cells that precess through fields.

    Parameters
    ----------
    precessing : the share of cells that precess. They come from each contour in turn.
    contours : the size of the lattice. Outer contours run faster, so their fields are closer together.
    theta_hz : the frequency of the clock.
    speed_cm_s : the constant running speed, which turns time into position.
    coupled : take the bursts from a run of the whole lattice, not from each module's own period. That is slower, and
        over minutes the reference modules drift from the clock.

    Returns
    -------
    `cells` has "kind", "firing" ("locked" or "precessing"), "module", "contour", "cluster", "period_s", "beat_s" (the
    time from field to field) and "field_spacing_cm"; the last two are 0 for locked cells. `stimulus` has
    "clock_edges_s" (see `theta_phase`), "speed_cm_s", and for the modules' bursts "marker_times_s", "marker_phases"
    and "marker_modules".
    """
    rng = activity.checked_request(n_cells, seconds, seed)
    lattice = Lattice(whole("contours", contours, 1, 20))
    precesses = activity.evenly_chosen(n_cells, number("precessing", precessing, 0, 1))
    modules, speed_cm_s = _modules(lattice, precesses, rng), number("speed_cm_s", speed_cm_s, 0.1, 1000)
    theta_tu = lone_period_tu()
    tu_s = 1 / (number("theta_hz", theta_hz, 2, 20) * theta_tu)
    warm_up_tu = (_WARM_UP_CYCLES - 0.5) * theta_tu
    periods_tu, beats_tu, markers_tu = _rhythms(
        lattice, theta_tu, warm_up_tu + seconds / tu_s + 3 * theta_tu, flag("coupled", coupled)
    )
    edges_s = (cycle_edges(markers_tu(lattice.clock)) - warm_up_tu) * tu_s
    edges_s = edges_s[np.searchsorted(edges_s, 0) - 1 : np.searchsorted(edges_s, seconds) + 1]
    markers_s = {}
    for module in np.unique(modules):
        times_s = (markers_tu(module) - warm_up_tu) * tu_s
        markers_s[module] = times_s[(times_s >= 0) & (times_s < seconds)]
    trains = []
    for module, gated in zip(modules, precesses, strict=True):
        onsets_s = markers_s[module]
        mean = _PEAK_SPIKES * np.sin(np.pi * theta_phase(onsets_s, edges_s)) ** 4 if gated else _LOCKED_SPIKES
        trains.append(activity.refractory_train(_bursts(onsets_s, rng.poisson(mean, len(onsets_s)), rng), seconds))
    cells = {
        "kind": np.where(precesses, "pyramidal", "interneuron"),
        "firing": np.where(precesses, "precessing", "locked"),
        "module": modules,
        "contour": lattice.contour[modules],
        "cluster": np.where(precesses, np.where(lattice.cluster("CW")[modules], "CW", "CCW"), "reference"),
        "period_s": periods_tu[modules] * tu_s,
        "beat_s": beats_tu[modules] * tu_s,
        "field_spacing_cm": beats_tu[modules] * tu_s * speed_cm_s,
    }
    every_s = np.concatenate([np.empty(0), *markers_s.values()])
    stimulus = {
        "clock_edges_s": edges_s,
        "speed_cm_s": np.array(speed_cm_s),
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


def _rhythms(
    lattice: Lattice, theta_tu: float, duration_tu: float, coupled: bool
) -> tuple[np.ndarray, np.ndarray, Callable[[int], np.ndarray]]:
    """Each module's period, its beat against the clock, and a function for its markers."""
    n, information = lattice.contours, lattice.information
    extras = np.linspace(_INNER_INPUT, _OUTER_INPUT, n) if n > 1 else np.array([(_INNER_INPUT + _OUTER_INPUT) / 2])
    level = lattice.contour * information
    periods_tu = np.array([theta_tu, *map(lone_period_tu, extras)])[level]
    beats_tu = np.divide(periods_tu * theta_tu, theta_tu - periods_tu, out=np.zeros(len(lattice)), where=information)
    around = information * lattice.rank / np.maximum(4 * lattice.contour, 1)
    if coupled:
        pulses = [
            Pulse(beats_tu[m] * around[m], duration_tu, extras[level[m] - 1] * (np.arange(len(lattice)) == m))
            for m in np.flatnonzero(information)
        ]
        return periods_tu, beats_tu, simulate(lattice, duration_tu, pulses).markers_tu.__getitem__
    return periods_tu, beats_tu, lambda m: np.arange(periods_tu[m] * around[m], duration_tu, periods_tu[m])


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
