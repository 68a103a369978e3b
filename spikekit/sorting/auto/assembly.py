"""From the spikes of each template to the spikes of each cell."""

from dataclasses import replace

import numpy as np

from spikekit.core.spikes import PairDecision, Spikes
from spikekit.sorting.auto.bursts import cells_of, site_cosines
from spikekit.sorting.auto.complex_spikes import find_complex
from spikekit.sorting.auto.model import Found, Model, Stretch
from spikekit.sorting.auto.numbering import by_size
from spikekit.sorting.sampling import sample_rows
from spikekit.sorting.traces import Block, Traces

_BACKGROUND_SD = 1.0  # above the least size at which a fit is tried
_CROWD, _CROWD_SD = 7, 1.6  # so many faint templates in one home are arbitrary cuts of the background, up to this size
_SPIKELET_SITES = 0.8  # the least cosine of a spikelet's sizes on the sites and its cell's
_COMPLEX_WAVEFORMS = 32  # each costs the reading of a block


def _rows_by(labels: np.ndarray, n: int) -> list[np.ndarray]:
    """The ascending rows of each label from 0 to n − 1."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(n + 1)))[1:-1]


def _with_complex(found: Found, model: Model) -> np.ndarray:
    """The clusters, with a new one after the misfits' for each cell's complex spikes, and −1 for their spikelets."""
    preprocessor, n = model.preprocessor, len(model.templates)
    clusters, by_template, label = found.clusters.copy(), _rows_by(found.templates, n), n + 1
    for unit, cosines in enumerate(site_cosines(model.templates, preprocessor.window, preprocessor.layout)):
        near = np.flatnonzero((cosines > _SPIKELET_SITES) | (np.arange(n) == unit)).tolist()
        rows = np.sort(np.concatenate([by_template[other] for other in near]))
        times_ms = found.times[rows] / preprocessor.window.per_ms
        # A head is often a misfit, because of what follows it.
        own = (found.templates[rows] == unit) & (clusters[rows] >= 0)
        if (complex_ := find_complex(times_ms, found.amplitudes_uv[rows], own)) is not None:
            clusters[rows[complex_.heads]], clusters[rows[complex_.spikelets]], label = label, -1, label + 1
    return clusters


def _pooled(cells: np.ndarray, model: Model) -> np.ndarray:
    """The cell of each template, with one for all of a home that noise hides about as often as not: the background."""
    above = np.array([np.linalg.norm(t.shape) for t in model.templates]) - model.preprocessor.detector.floor**0.5
    pooled, alone = cells.copy(), np.bincount(cells)[cells] == 1
    for home in np.unique(model.homes).tolist():
        own = alone & (model.homes == home)
        crowded = np.sum(own & (above < _CROWD_SD)) >= _CROWD
        rows = np.flatnonzero(own & (above < (_CROWD_SD if crowded else _BACKGROUND_SD)))
        pooled[rows] = rows[:1]
    return pooled


def _with_waveforms(whole: Stretch, rows: np.ndarray, model: Model, traces: Traces) -> Stretch:
    """The stretch with the waveforms of these rows as well, which are read again."""
    rows = np.setdiff1d(rows, whole.rows)
    times, templates = whole.found.times[rows], whole.found.templates[rows]

    def cut(block: Block) -> np.ndarray:
        own = (times >= block.start) & (times < block.stop)
        return model.waveforms_uv(model.preprocessor(block)[1], times[own] - block.start + block.pad, templates[own])

    blocks = np.unique(np.searchsorted(traces.spans[:, 1], times, "right"))
    rows, waveforms_uv = np.r_[whole.rows, rows], np.concatenate([whole.waveforms_uv, *traces.map(cut, blocks)])
    return whole._replace(rows=np.sort(rows), waveforms_uv=waveforms_uv[np.argsort(rows)])


def assemble(whole: Stretch, model: Model, pairs: list[PairDecision], traces: Traces) -> Spikes:
    """The spikes of the whole recording, with one unit for each cell."""
    found, preprocessor, n = whole.found, model.preprocessor, len(model.templates)
    clusters = _with_complex(found, model)
    if len(heads := np.flatnonzero(clusters > n)):
        shown = heads[sample_rows(found.times[heads], clusters[heads], _COMPLEX_WAVEFORMS)]
        whole = _with_waveforms(whole, shown, model, traces)
    trains_ms = [found.times[rows] / preprocessor.window.per_ms for rows in _rows_by(clusters, n)]
    cells = _pooled(cells_of(model.templates, trains_ms, preprocessor.window, preprocessor.layout), model)
    cells = np.r_[cells, np.arange(n, clusters.max(initial=n) + 1), -1].astype(np.int32)
    clusters = cells[clusters]
    kept = sample_rows(found.times[whole.rows], clusters[whole.rows], model.per_unit)
    sites, motion = model.sites[found.templates[whole.rows[kept]]].astype(np.int16), model.basis.motion
    spikes = Spikes(
        times=found.times,
        clusters=clusters,
        amplitudes_uv=found.amplitudes_uv,
        features=found.features,
        waveforms_uv=whole.waveforms_uv[kept].transpose(0, 2, 1).copy(),
        waveform_rows=whole.rows[kept],
        waveform_sites=sites if sites.shape[1] < len(preprocessor.layout.order) else sites[:0, :0],
        peak_index=preprocessor.window.samples(1),
        noise_uv=preprocessor.whitening.noise_uv,
        threshold_uv=np.zeros_like(preprocessor.whitening.noise_uv),
        threshold_norm=preprocessor.detector.floor**0.5,
        pairs=tuple(replace(pair, units=(int(cells[pair.units[0]]), int(cells[pair.units[1]]))) for pair in pairs),
        components=found.templates,
        frames=model.frames(found.templates),
        movement=None if motion is None else motion.record(*whole.ticks.T),
    )
    return by_size(spikes)
