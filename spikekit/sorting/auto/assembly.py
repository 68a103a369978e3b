"""From the spikes of each template to the spikes of each cell."""

from dataclasses import replace

import numpy as np

from spikekit.core.spikes import PairDecision, Spikes
from spikekit.sorting.auto.merging.complex_spikes import find_complex
from spikekit.sorting.auto.merging.profiles import Rates, rows_by_unit
from spikekit.sorting.auto.merging.units import form_units
from spikekit.sorting.auto.model import Found, Model, Stretch
from spikekit.sorting.sampling import sample_rows
from spikekit.sorting.traces import Block, Traces

_SPIKELET_SITES = 0.8  # the least cosine of a spikelet's sizes on the sites and its cell's
_FEWEST_WAVEFORMS = 24  # of a unit; each that has to be read again costs the reading of a block


def _with_complex(found: Found, model: Model) -> np.ndarray:
    """The clusters, with a new one after the misfits' for each cell's complex spikes, and −1 for their spikelets."""
    window, layout = model.preprocessor.window, model.preprocessor.layout
    sizes = np.array(
        [
            layout.moved(np.linalg.norm(t.shape[window.core], axis=0), t.first, 0, layout.channel_blocks)
            for t in model.templates
        ]
    )
    sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-9
    clusters, by_template, label = found.clusters.copy(), rows_by_unit(found.templates), len(sizes) + 1
    for unit in by_template:
        near = [rows for other, rows in by_template.items() if sizes[other] @ sizes[unit] > _SPIKELET_SITES]
        rows = np.sort(np.concatenate(near or [by_template[unit]]))
        # A head is often a misfit, because of what follows it.
        own = (found.templates[rows] == unit) & (clusters[rows] >= 0)
        if (complex_ := find_complex(found.times[rows] / window.per_ms, found.amplitudes_uv[rows], own)) is not None:
            clusters[rows[complex_.heads]], clusters[rows[complex_.spikelets]], label = label, -1, label + 1
    return clusters


def _with_waveforms(whole: Stretch, units: np.ndarray, model: Model, traces: Traces) -> Stretch:
    """The stretch with a bounded sample of each unit's waveforms. Those of a unit that has few are read again."""
    rows = sample_rows(whole.found.times, units, _FEWEST_WAVEFORMS)
    held = np.bincount(units[whole.rows] + 1, minlength=units.max(initial=0) + 2)
    rows = np.setdiff1d(rows[(held[units[rows] + 1] < _FEWEST_WAVEFORMS / 2) & (units[rows] >= 0)], whole.rows)
    times, templates = whole.found.times[rows], whole.found.templates[rows]

    def cut(block: Block) -> np.ndarray:
        own = (times >= block.start) & (times < block.stop)
        return model.waveforms_uv(model.preprocessor(block)[1], times[own] - block.start + block.pad, templates[own])

    blocks = np.unique(np.searchsorted(traces.spans[:, 1], times, "right"))
    rows, waveforms_uv = np.r_[whole.rows, rows], np.concatenate([whole.waveforms_uv, *traces.map(cut, blocks)])
    order = np.argsort(rows)
    kept = order[sample_rows(whole.found.times[rows[order]], units[rows[order]], model.per_unit)]
    return whole._replace(rows=rows[kept], waveforms_uv=waveforms_uv[kept])


def assemble(whole: Stretch, model: Model, pairs: list[PairDecision], traces: Traces) -> Spikes:
    """The spikes of the whole recording, with one unit for each cell."""
    clusters = _with_complex(whole.found, model)
    fixed = range(len(model.templates), clusters.max(initial=0) + 1)  # the misfits, and complex spikes
    spikes = replace(model.spikes_of(whole), clusters=clusters, pairs=tuple(pairs))
    spikes = form_units(spikes, Rates(traces.rate_hz, traces.rate_hz), fixed)
    units, decisions = spikes.clusters, spikes.pairs
    del spikes  # frees a copy of every template's waveforms
    return replace(model.spikes_of(_with_waveforms(whole, units, model, traces)), clusters=units, pairs=decisions)
