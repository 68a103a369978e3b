"""The cell types. One description serves single neurons and every kind of population."""

from dataclasses import dataclass, field, replace

from spikekit.synth.checks import flag, number, refusal
from spikekit.synth.cortex.channels import Current, interneuron_currents, pyramidal_currents

_DENDRITE = 2.85
_LIMITS = {
    "capacitance_pf": (1, 1e5),
    "conductance_ns": (0.1, 1e4),
    "rest_mv": (-120, 50),
    "reset_mv": (-120, 50),
    "threshold_mv": (-120, 50),
    "slope_gain": (0, 100),
    "dendrite": (0, 100),
    "spike_ms": (0, 100),
    "refractory_ms": (0, 100),
    "cohort_ms": (0.01, 10),
    "oldest_ms": (10, 1000),
}


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A threshold neuron. With only the first five values it is a leaky integrate-and-fire (LIF) cell.

    Attributes
    ----------
    conductance_ns : the soma's whole conductance at rest. The leak is what the `currents` leave of it.
    slope_gain : the threshold rises by this times √(dV/dt), in mV and ms.
    dendrite : the dendrite's conductance relative to the soma's; 0 for one compartment.
    spike_ms, refractory_ms : how long after a spike the cell is frozen, and how long it cannot fire.
    cohort_ms, oldest_ms : the width of CBRD's age classes, and the age from which cells count as one class.
    """

    capacitance_pf: float
    conductance_ns: float
    rest_mv: float
    reset_mv: float
    threshold_mv: float
    slope_gain: float = 0.0
    dendrite: float = 0.0
    spike_ms: float = 0.0
    refractory_ms: float = 0.0
    cohort_ms: float = 0.5
    oldest_ms: float = 100.0
    currents: tuple[Current, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for key, limits in _LIMITS.items():
            object.__setattr__(self, key, number(key, getattr(self, key), *limits))
        if not self.currents and max(self.reset_mv, self.rest_mv) >= self.threshold_mv:
            raise refusal("threshold_mv", self.threshold_mv, "a voltage above rest_mv and reset_mv")
        if self.leak_ns <= 0:
            raise refusal("conductance_ns", self.conductance_ns, "more than the currents have at rest")

    @property
    def leak_ns(self) -> float:
        return self.conductance_ns - sum(current.steady_ns(self.rest_mv) for current in self.currents)

    @property
    def leak_mv(self) -> float:
        """The leak's reversal potential, which balances the currents at rest."""
        outward_pa = sum(each.steady_ns(self.rest_mv) * (self.rest_mv - each.reversal_mv) for each in self.currents)
        return self.rest_mv + outward_pa / self.leak_ns


def pyramidal(*, adaptive: bool = True, dendrite: bool = False) -> Cell:
    """The Hodgkin–Huxley pyramidal cell, with or without its adaptation currents (M and AHP).

    With a dendrite it is the networks' cell: it has the same input resistance, and a fixed threshold.
    """
    scale = (3 + _DENDRITE) / (3 + 2 * _DENDRITE) if flag("dendrite", dendrite) else 1.0
    absent = () if flag("adaptive", adaptive) else ("M", "AHP")
    soma = Cell(
        capacitance_pf=370 * scale,
        conductance_ns=370 * scale / 14.4,
        rest_mv=-65,
        reset_mv=-40,
        threshold_mv=-58,
        slope_gain=4,
        spike_ms=1.5,
        refractory_ms=8,
        cohort_ms=1,
        oldest_ms=200,
        currents=tuple(current for current in pyramidal_currents(scale) if current.name not in absent),
    )
    if not dendrite:
        return soma
    return replace(soma, threshold_mv=-57, slope_gain=0, dendrite=_DENDRITE, cohort_ms=2, oldest_ms=100)


def checked_lif(cell: Cell) -> Cell:
    if not isinstance(cell, Cell) or cell.currents or cell.dendrite or cell.slope_gain or cell.refractory_ms:
        raise refusal("cell", cell, "a plain LIF cell of one compartment, such as CELLS['lif']")
    return cell


_LIF = Cell(capacitance_pf=264, conductance_ns=25.6, rest_mv=-65, reset_mv=-90, threshold_mv=-57)
_LIF_INHIBITORY = Cell(capacitance_pf=100, conductance_ns=10, rest_mv=-60, reset_mv=-82, threshold_mv=-55, oldest_ms=50)
CELLS = {
    "adaptive": pyramidal(dendrite=True),
    "non-adaptive": pyramidal(adaptive=False, dendrite=True),
    "interneuron": replace(
        _LIF_INHIBITORY,
        conductance_ns=10.33,
        reset_mv=-40,
        spike_ms=1.4,
        refractory_ms=4,
        cohort_ms=1,
        currents=interneuron_currents(),
    ),
    "lif-dendrite": replace(_LIF, capacitance_pf=248, conductance_ns=17.22, dendrite=_DENDRITE),
    "lif": _LIF,
    "lif-inhibitory": _LIF_INHIBITORY,
}
