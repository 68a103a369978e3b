"""The nine levels of the hierarchy. Each simplifies one thing in the one before."""

from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from spikekit.synth.checks import choice, number
from spikekit.synth.cortex.cells import CELLS, Cell

# The rates, per ms, at which a synapse decays and rises.
AMPA, GABA = (0.12, 0.6), (0.05, 2.0)
_REDUCED = ("fokker-planck", "rate", "threshold-linear")


@dataclass(frozen=True)
class Synapses:
    """The peak conductance in nS of each pathway, from the thalamus or the excitatory or inhibitory population."""

    thalamus_to_e: float = 10.6
    e_to_e: float = 53.0
    i_to_e: float = 106.0
    thalamus_to_i: float = 2.0
    e_to_i: float = 10.0
    i_to_i: float = 20.0

    def __post_init__(self) -> None:
        for item in fields(self):
            number(item.name, getattr(self, item.name), 0, 1000)

    @property
    def gains(self) -> np.ndarray:
        """(E or I target, thalamic or E or I source) steady nS per Hz of presynaptic rate."""
        return np.reshape(astuple(self), (2, 3)) / [_peak(*AMPA), _peak(*AMPA), _peak(*GABA)] / 1000


def _peak(decay: float, rise: float) -> float:
    """The height of a synapse's response to a pulse of unit area."""
    return decay * (decay / rise) ** (decay / (rise - decay))


@dataclass(frozen=True)
class Level:
    """A network. Change one of `LEVELS` with `dataclasses.replace` to make another.

    Attributes
    ----------
    geometry : "sheet", or a ring with the profile "exponential" or "cosine".
    dynamics : "cbrd", or for LIF cells on the cosine ring, with the interneurons eliminated: "fokker-planck", "rate"
        or "threshold-linear".
    """

    title: str
    geometry: str
    dynamics: str
    excitatory: Cell
    inhibitory: Cell
    synapses: Synapses

    def __post_init__(self) -> None:
        reduced = choice("dynamics", self.dynamics, ("cbrd", *_REDUCED)) in _REDUCED
        choice("geometry", self.geometry, ("cosine",) if reduced else ("sheet", "exponential", "cosine"))


_A = Level("Pinwheel sheet", "sheet", "cbrd", CELLS["adaptive"], CELLS["interneuron"], Synapses())
_C = replace(_A, title="Cosine ring", geometry="cosine")
_F = Level("LIF cells, one compartment", "cosine", "cbrd", CELLS["lif"], CELLS["lif-inhibitory"], Synapses(5.3, 26.4))
LEVELS = {
    "A": _A,
    "B": replace(_A, title="Exponential ring", geometry="exponential"),
    "C": _C,
    "D": replace(_C, title="No adaptation", excitatory=CELLS["non-adaptive"]),
    "E": replace(_F, title="LIF cells, two compartments", excitatory=CELLS["lif-dendrite"], synapses=Synapses()),
    "F": _F,
    "G": replace(_F, title="Fokker–Planck ring", dynamics="fokker-planck"),
    "H": replace(_F, title="Rate ring with shunting", dynamics="rate"),
    "I": replace(_F, title="Classical ring", dynamics="threshold-linear"),
}


def checked_level(level: str | Level) -> Level:
    return level if isinstance(level, Level) else LEVELS[choice("level", level, LEVELS)]
