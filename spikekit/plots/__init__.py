"""Pictures of a result. All but `unit_summary` draw on the matplotlib axis `ax`, or on a new one, and return it."""

from spikekit.plots.cells import unit_summary, widths
from spikekit.plots.course import drift_map, movement, trace
from spikekit.plots.groups import correlograms, peaks, positions, projections
from spikekit.plots.pairs import pair_cutoff, pair_histogram, pair_overlap, pair_surface
from spikekit.plots.responses import psth, raster
from spikekit.plots.units import amplitudes, autocorrelogram, cross_correlogram, interval_histogram, waveforms

__all__ = [
    "amplitudes",
    "autocorrelogram",
    "correlograms",
    "cross_correlogram",
    "drift_map",
    "interval_histogram",
    "movement",
    "pair_cutoff",
    "pair_histogram",
    "pair_overlap",
    "pair_surface",
    "peaks",
    "positions",
    "projections",
    "psth",
    "raster",
    "trace",
    "unit_summary",
    "waveforms",
    "widths",
]


def __dir__() -> list[str]:
    return list(__all__)
