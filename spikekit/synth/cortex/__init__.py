"""Chizhov's hierarchy of models of the primary visual cortex, from single cells to the classical ring.

Units are mV, ms, nS, pA and pF. The noise σ is √2 times the SD of the free voltage.
"""

from spikekit.synth.cortex.cells import CELLS, Cell, pyramidal
from spikekit.synth.cortex.inputs import Epoch, drive
from spikekit.synth.cortex.levels import LEVELS
from spikekit.synth.cortex.mapping import ClassicalRing, reduce
from spikekit.synth.cortex.network import simulate
from spikekit.synth.cortex.neurons import full_neurons, threshold_neurons
from spikekit.synth.cortex.plots import plot_activity, plot_raster, plot_sheet, plot_tuning, plot_voltage
from spikekit.synth.cortex.populations import cbrd, fokker_planck, rate_model, stationary_rate_hz
from spikekit.synth.cortex.trains import orientation_tuning, spike_trains

__all__ = [
    "CELLS",
    "LEVELS",
    "Cell",
    "ClassicalRing",
    "Epoch",
    "cbrd",
    "drive",
    "fokker_planck",
    "full_neurons",
    "orientation_tuning",
    "plot_activity",
    "plot_raster",
    "plot_sheet",
    "plot_tuning",
    "plot_voltage",
    "pyramidal",
    "rate_model",
    "reduce",
    "simulate",
    "spike_trains",
    "stationary_rate_hz",
    "threshold_neurons",
]


def __dir__() -> list[str]:
    return list(__all__)
