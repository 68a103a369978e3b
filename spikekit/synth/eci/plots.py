"""Pictures of the ECI network. Each draws on the matplotlib axes it is given."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.eci.dynamics import Run
from spikekit.synth.eci.lattice import Lattice
from spikekit.synth.eci.phases import PhaseResponse, Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"CCW": "C0", "CW": "C1"}


def plot_lattice(lattice: Lattice, ax: "Axes", *, system: str = "right") -> None:
    """The reference modules (grey) and the two clusters of one reference system."""
    ax.plot(lattice.u[~lattice.information], lattice.v[~lattice.information], ".", color="0.6")
    for name, colour in _COLOURS.items():
        chosen = lattice.cluster(name, system=system)
        ax.plot(lattice.u[chosen], lattice.v[chosen], "o", color=colour, label=name)
    ax.set(aspect="equal", xticks=[], yticks=[], title=f"The {system} system")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)


def plot_output(run: Run, ax: "Axes", *, module: int = 0) -> None:
    """The output of one module's fast neuron, with its burst markers."""
    if not len(run.output):
        raise SpikekitError("This run kept no traces: simulate it with output=True.")
    ax.plot(run.dt_tu * np.arange(1, len(run.output) + 1), run.output[:, module], linewidth=0.7)
    ax.plot(run.markers_tu[module], np.zeros_like(run.markers_tu[module]), "k^", clip_on=True)
    ax.set(xlabel="Time (tu)", ylabel="Output")


def plot_phase_response(response: PhaseResponse, ax: "Axes", *, system: str = "right") -> None:
    """The phase of every information module against the context amplitude, coloured by cluster."""
    for name, colour in _COLOURS.items():
        phases = response.phases[:, response.lattice.cluster(name, system=system)]
        contexts = np.repeat(1000 * response.contexts, phases.shape[1])
        ax.plot(contexts, phases.ravel(), ".", color=colour, markersize=3, alpha=0.6, label=name)
    ax.set(xlabel="Context amplitude × 1000", ylabel="Phase (cycles)", ylim=(0, 1))
    ax.legend(markerscale=3)


def plot_trajectory(trajectory: Trajectory, ax: "Axes", **style: Any) -> None:
    """The path on ordinary (not polar) axes, with a dot at its end. `style` goes to `Axes.plot`."""
    path = 1000 * trajectory.radius * np.exp(1j * trajectory.angle_rad)
    ax.plot(path.real, path.imag, **{"marker": "o", "markevery": [-1], **style})
    ax.set(xlabel="East (context × 1000)", ylabel="North")
    ax.set_aspect("equal", adjustable="datalim")
