"""The read-out: phase-response curves, and the polar trajectories that they code."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spikekit.core.errors import SpikekitError
from spikekit.synth.checks import numbers, refusal
from spikekit.synth.eci.dynamics import DT_TU, Run, simulate_many
from spikekit.synth.eci.episodes import CONTEXT_TU, MAX_AMPLITUDE, Pulse, checked_pulses, episode
from spikekit.synth.eci.lattice import CLUSTERS, Lattice

_SETTLE_TU = 10.0
_READ_TU = 215.0


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Positions in polar form, one for each context value. An angle of 0 is east, a positive one counter-clockwise."""

    radius: np.ndarray
    angle_rad: np.ndarray


@dataclass(frozen=True, eq=False)
class PhaseResponse:
    """Every module's phase in the first theta cycle after the input, against the context amplitude.

    Attributes
    ----------
    contexts : (contexts,) amplitudes of the context pulse.
    cycles_tu : (contexts, 2) the start and end of the cycle that was read.
    markers_tu : (contexts, modules) each module's first burst from that start on.
    """

    lattice: Lattice
    contexts: np.ndarray
    cycles_tu: np.ndarray
    markers_tu: np.ndarray

    @property
    def phases(self) -> np.ndarray:
        """(contexts, modules) in cycles, from 0 to 1."""
        return (self.markers_tu - self.cycles_tu[:, :1]) / np.diff(self.cycles_tu) % 1

    def trajectory(
        self, system: str = "right", *, contours: Collection[int] | None = None, group: str | None = None
    ) -> Trajectory:
        """The path coded by the two clusters, or by part of them: see `Lattice.cluster`."""
        ccw, cw = (self.lattice.cluster(name, system=system, contours=contours, group=group) for name in CLUSTERS)
        if not ccw.any():
            raise SpikekitError(
                "No information module is selected: include an odd contour, as only those meet a group."
            )
        return trajectory(self.contexts, self.phases[:, ccw], self.phases[:, cw])


def trajectory(contexts: ArrayLike, ccw_phases: ArrayLike, cw_phases: ArrayLike) -> Trajectory:
    """The radius runs evenly over the contexts; the angle is π times the difference of the clusters' mean phases.

    Phases are in cycles, of shape (contexts, modules).
    """
    radii, means = numbers("contexts", contexts, -1e9, 1e9).ravel(), []
    for key, given in (("ccw_phases", ccw_phases), ("cw_phases", cw_phases)):
        phases = numbers(key, given, 0, 1)
        if phases.ndim != 2 or len(phases) != len(radii):
            raise refusal(f"The shape of {key}", phases.shape, f"({len(radii)} contexts, modules)")
        means.append(phases.mean(axis=1))
    return Trajectory(np.linspace(radii[0], radii[-1], len(radii)), np.pi * (means[0] - means[1]))


def phase_response(
    lattice: Lattice,
    events: str | Sequence[Pulse] = (),
    *,
    contexts: ArrayLike | None = None,
    context_tu: tuple[float, float] = CONTEXT_TU,
    dt_tu: float = DT_TU,
) -> PhaseResponse:
    """Run the lattice once for each context amplitude, and read the phases after the last pulse.

    Parameters
    ----------
    events : the pulses that code turning, or an episode in the notation of `episode`.
    contexts : amplitudes of the pulse that codes speed, to all information modules. Default: 0.0008 to 0.0016 by 2e-5.
    context_tu : the start and end of that pulse.
    """
    pulses = episode(lattice, events) if isinstance(events, str) else checked_pulses(events)
    amplitudes = numbers("contexts", np.linspace(8e-4, 16e-4, 41) if contexts is None else contexts, 0, MAX_AMPLITUDE)
    start_tu, end_tu = numbers("context_tu", context_tu, 0, 1e6, (2,))
    inputs = [[Pulse(start_tu, end_tu, amplitude * lattice.information), *pulses] for amplitude in amplitudes.flat]
    last_tu = max(pulse.end_tu for pulse in inputs[0])
    read = np.array([_read(run, last_tu) for run in simulate_many(lattice, last_tu + _READ_TU, inputs, dt_tu)])
    return PhaseResponse(lattice, amplitudes.ravel(), read[:, :2], read[:, 2:])


def _read(run: Run, last_tu: float) -> list[float]:
    """The edges of the first cycle that starts well after `last_tu`, then each module's first marker from there on."""
    edges = run.edges_tu[run.edges_tu >= last_tu + _SETTLE_TU]
    if len(edges) < 2 or any(markers.max(initial=0) < edges[0] for markers in run.markers_tu):
        raise SpikekitError("A module has no burst in the two cycles after the input: lower the amplitudes.")
    return [*edges[:2], *(markers[markers >= edges[0]][0] for markers in run.markers_tu)]
