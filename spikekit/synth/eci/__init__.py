"""A reconstruction of Tsukerman's network with even cyclic inhibition (ECI): a lattice of theta oscillators.

Times are in model units (tu) unless a name says otherwise. One theta cycle is 96.82 tu.
"""

from spikekit.synth.eci.dynamics import simulate
from spikekit.synth.eci.episodes import Pulse, episode, gradient
from spikekit.synth.eci.lattice import Lattice
from spikekit.synth.eci.phases import phase_response, trajectory
from spikekit.synth.eci.plots import plot_lattice, plot_output, plot_phase_response, plot_trajectory
from spikekit.synth.eci.trains import spike_trains, theta_phase

__all__ = [
    "Lattice",
    "Pulse",
    "episode",
    "gradient",
    "phase_response",
    "plot_lattice",
    "plot_output",
    "plot_phase_response",
    "plot_trajectory",
    "simulate",
    "spike_trains",
    "theta_phase",
    "trajectory",
]


def __dir__() -> list[str]:
    return list(__all__)
