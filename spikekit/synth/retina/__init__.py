"""Maksimov's retina: neurons that learn to contact inputs of one colour, and ganglion cells built on them."""

from spikekit.synth.retina.ganglion import colour_preference, ganglion_trains, spike_trains
from spikekit.synth.retina.learning import learn
from spikekit.synth.retina.plots import plot_contacts, plot_mosaic, plot_quilt, plot_selectivity
from spikekit.synth.retina.stimulus import Frames, full_field, quilts

__all__ = [
    "Frames",
    "colour_preference",
    "full_field",
    "ganglion_trains",
    "learn",
    "plot_contacts",
    "plot_mosaic",
    "plot_quilt",
    "plot_selectivity",
    "quilts",
    "spike_trains",
]


def __dir__() -> list[str]:
    return list(__all__)
