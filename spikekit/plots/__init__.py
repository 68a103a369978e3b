"""The report's pictures. Each function draws on the matplotlib axis `ax`, or on a new one, and returns it."""

from spikekit.plots.course import drift_map, movement, trace
from spikekit.plots.groups import correlograms, peaks, positions, projections
from spikekit.plots.pairs import pair_cutoff, pair_histogram, pair_overlap, pair_surface
from spikekit.plots.units import amplitudes, autocorrelogram, cross_correlogram, waveforms

__all__ = [
    "amplitudes",
    "autocorrelogram",
    "correlograms",
    "cross_correlogram",
    "drift_map",
    "movement",
    "pair_cutoff",
    "pair_histogram",
    "pair_overlap",
    "pair_surface",
    "peaks",
    "positions",
    "projections",
    "trace",
    "waveforms",
]
