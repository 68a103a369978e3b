"""An animal's run, the pulses that code it, and the bursts with which the lattice answers.

A run is a series of legs, and each leg is one of the paper's episodes: the lattice starts from zero, and takes a
context pulse and then the gradient of a turn. While the animal runs, context pulses follow without a gap. Short ones
would only lock the modules to their own rhythm; held, they make each module gain on the clock by the distance run.
"""

from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from spikekit.synth.eci.dynamics import MAX_HELD, QUIET_TU, lone_period_tu, simulate, simulate_many
from spikekit.synth.eci.episodes import CONTEXT_TU, Pulse, gradient
from spikekit.synth.eci.lattice import Lattice

_DT_TU = 0.02  # halves the cost, and moves no period by more than 0.02 tu
_TURN_CYCLES = 5  # the paper's pulses come in the third and fourth cycle, and their shifts show in the fifth
_LEAST_CYCLES = 16  # a shorter stretch would not show how fast a module gains
_MOST_SEGMENTS = 80  # of constant speed in a leg, as in the paper's paths
_LEG_SPEEDS = (0.5, 1.5)  # times the nominal speed
_INNER_SPACING_CM, _OUTER_SPACING_CM = 76.0, 29.0
# Speeds up to 100 cm/s cover the contexts over which the paper's phases precess.
_CONTEXT_SPEEDS_CM_S, _CONTEXTS = (0, 100, 250), (0.0008, 0.0011, 0.0016)


class Leg(NamedTuple):
    """A turn, then a run in the `direction` ±1: by each of `times_tu` the animal has covered `distances_cm`."""

    turn: str
    direction: int
    times_tu: np.ndarray
    distances_cm: np.ndarray


class Journey(NamedTuple):
    """Times are in seconds from the start of the first leg's run.

    Attributes
    ----------
    knots_s, places_cm : the path, which is straight between its knots.
    turns_s, turns : when each gradient pulse came, and whether it was "CW" or "CCW".
    markers_s : for each module, the times at which its bursts start.
    gains_per_cm : (modules,) the cycles that each module gained on the clock for each centimetre.
    tu_s : the length of a model time unit.
    """

    knots_s: np.ndarray
    places_cm: np.ndarray
    turns_s: np.ndarray
    turns: np.ndarray
    markers_s: list[np.ndarray]
    gains_per_cm: np.ndarray
    tu_s: float


def travel(
    lattice: Lattice, seconds: float, theta_hz: float, speed_cm_s: float, track_cm: float, rng: np.random.Generator
) -> Journey:
    """Drive the lattice for at least `seconds`, to and fro on a track, or straight on if `track_cm` is 0."""
    theta_tu = lone_period_tu()
    tu_s = 1 / (theta_hz * theta_tu)
    start_tu, stop_tu = -_TURN_CYCLES * theta_tu, seconds / tu_s + theta_tu
    knots, places, turns, markers = [], [], [], []
    gained, covered_cm = np.zeros(len(lattice)), 0.0
    for leg in _legs(theta_tu, speed_cm_s / theta_hz, track_cm, stop_tu, rng):
        begin_tu = leg.times_tu[0]
        end_tu = min(leg.times_tu[-1], max(stop_tu - start_tu, begin_tu + _LEAST_CYCLES * theta_tu))
        pulses = _pulses(lattice, leg, theta_tu, tu_s)
        found = simulate(lattice, end_tu + 2 * theta_tu, pulses, dt_tu=_DT_TU).markers_tu
        cycles = np.array([np.ptp(np.interp([begin_tu, end_tu], own, np.arange(len(own)))) for own in found])
        gained += cycles - cycles[lattice.clock]
        covered_cm += float(np.interp(end_tu, leg.times_tu, leg.distances_cm))
        knots.append(start_tu + leg.times_tu)
        places.append(leg.distances_cm if leg.direction > 0 else track_cm - leg.distances_cm)
        turns.append((start_tu + pulses[1].start_tu, leg.turn))
        if start_tu + end_tu >= stop_tu - _DT_TU:
            markers.append([start_tu + own for own in found])
            break
        # The next episode opens with a burst of all modules, in place of one of the clock's, so theta goes on.
        next_tu = found[lattice.clock][np.searchsorted(found[lattice.clock], end_tu)]
        markers.append([start_tu + own[own < next_tu - QUIET_TU] for own in found])
        start_tu += next_tu
    return Journey(
        tu_s * np.concatenate(knots),
        np.concatenate(places),
        tu_s * np.array([time_tu for time_tu, _ in turns]),
        np.array([turn for _, turn in turns]),
        [tu_s * np.concatenate(own) for own in zip(*markers, strict=True)],
        gained / covered_cm,
        tu_s,
    )


def _legs(theta_tu: float, cycle_cm: float, track_cm: float, stop_tu: float, rng: np.random.Generator) -> Iterator[Leg]:
    """Legs without end, at a nominal `cycle_cm` in each theta cycle. Without a track, the first outlasts `stop_tu`."""
    if not track_cm:
        cycles = np.array([0, stop_tu / theta_tu + _LEAST_CYCLES])
        yield Leg("CW", 1, (_TURN_CYCLES + cycles) * theta_tu, cycles * cycle_cm)
    for back in (number % 2 for number in count()):
        n_cycles = int(np.ceil(track_cm / (cycle_cm * rng.uniform(*_LEG_SPEEDS))))
        shares = np.linspace(0, 1, min(n_cycles, _MOST_SEGMENTS) + 1)
        steps = np.sqrt(np.sin(np.pi * (shares[1:] + shares[:-1]) / 2))  # the animal speeds up, and slows down again
        distances_cm = track_cm * np.append(0, steps.cumsum()) / steps.sum()
        yield Leg(("CCW", "CW")[back], 1 - 2 * back, (_TURN_CYCLES + n_cycles * shares) * theta_tu, distances_cm)


def _pulses(lattice: Lattice, leg: Leg, theta_tu: float, tu_s: float) -> list[Pulse]:
    """The paper's context pulse for the leg's mean speed, its gradient, and a held context pulse for each segment."""
    speed_cm_s = leg.distances_cm[-1] / (np.ptp(leg.times_tu) * tu_s)
    context = np.interp(speed_cm_s, _CONTEXT_SPEEDS_CM_S, _CONTEXTS)
    pulses = [Pulse(*CONTEXT_TU, context * lattice.information), *gradient(lattice, leg.turn)]
    outwards = (lattice.contour - 1) / (lattice.contours - 1) if lattice.contours > 1 else np.full(len(lattice), 0.5)
    fields_per_cm = lattice.information * ((1 - outwards) / _INNER_SPACING_CM + outwards / _OUTER_SPACING_CM)
    for start_tu, end_tu, step_cm in zip(leg.times_tu, leg.times_tu[1:], np.diff(leg.distances_cm), strict=False):
        gains = fields_per_cm * step_cm * theta_tu / (end_tu - start_tu)
        pulses.append(Pulse(start_tu, end_tu, np.interp(gains, *_gain_curve())))
    return pulses


@cache
def _gain_curve() -> tuple[np.ndarray, np.ndarray]:
    """The cycles that a lone module gains in each of the clock's, and the held amplitudes that give them."""
    amplitudes, held_tu = np.linspace(0, MAX_HELD, 21), 2000
    runs = simulate_many(Lattice(0), held_tu, [[Pulse(0, held_tu, amplitude)] for amplitude in amplitudes], _DT_TU)
    periods_tu = np.array([np.diff(run.markers_tu[0][2:]).mean() for run in runs])
    return periods_tu[0] / periods_tu - 1, amplitudes
