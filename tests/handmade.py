"""Sortings built by hand, whose every spike has a known cell."""

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.parameters import Parameters
from spikekit.core.recording import Source
from spikekit.core.result import Sorting
from spikekit.core.spikes import Coefficient, Frames, Group, Movement, PairDecision, Spikes
from spikekit.quality import judge

RATE_HZ, PEAK, NOISE_UV, KEPT = 30_000.0, 12, 5.0, 50
_MS = (np.arange(40) - PEAK) / 30


def spike(width_ms, rebound):
    return -np.exp(-0.5 * (_MS / width_ms) ** 2) + rebound * np.exp(-0.5 * ((_MS - 0.45) / 0.2) ** 2)


SHAPE = spike(0.12, 0.3)


def train(rng, rate_hz, seconds, refractory_ms=3.0):
    steps = refractory_ms / 1000 + rng.exponential(1 / rate_hz - refractory_ms / 1000, int(2 * rate_hz * seconds) + 9)
    times_s = np.cumsum(steps)
    return (times_s[times_s < seconds - 0.01] * RATE_HZ).astype(np.int64)


def cell(*sizes_sd, shape=SHAPE):
    """A template, (channels, samples), whose peak on each wire has this many noise SDs."""
    return np.outer(sizes_sd, shape / np.abs(shape).max()) * NOISE_UV


def group(trains, templates, *, name="t1", first_unit=0, first_channel=0, seconds=60.0, seed=0, **fields):
    """Each template plus white noise at each time of its train. The features span the templates."""
    rng = np.random.default_rng(seed)
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    cells = np.repeat(np.arange(len(trains)), [len(t) for t in trains])[order]
    templates = np.array(templates, np.float32)
    waveforms = templates[cells] + NOISE_UV * rng.standard_normal((len(cells), *templates.shape[1:]), np.float32)
    flat = templates.reshape(len(templates), -1)
    basis = np.linalg.svd(flat)[2][:8].T
    kept = [np.flatnonzero(cells == c)[:: len(t) // KEPT + 1] for c, t in enumerate(trains)]
    rows = np.sort(np.concatenate(kept))
    n_channels = templates.shape[1]
    spikes = Spikes(
        times=times[order],
        clusters=(cells + first_unit).astype(np.int32),
        amplitudes_uv=np.abs(waveforms[:, :, PEAK]).max(axis=1),
        features=(waveforms.reshape(len(cells), -1) @ basis / NOISE_UV).astype(np.float32),
        waveforms_uv=waveforms[rows],
        waveform_rows=rows,
        peak_index=PEAK,
        noise_uv=np.full(n_channels, NOISE_UV, np.float32),
        threshold_uv=np.zeros(n_channels, np.float32),
        **fields,
    )
    channels = tuple(range(first_channel, first_channel + n_channels))
    names = tuple(f"ch{c}" for c in channels)
    return Group(name=name, channels=channels, channel_names=names, spikes=spikes, duration_s=seconds)


def empty_group(name="dead", first_channel=0, **fields):
    channels = tuple(range(first_channel, first_channel + 4))
    names = tuple(f"ch{c}" for c in channels)
    return Group(name=name, channels=channels, channel_names=names, spikes=Spikes.empty(4), duration_s=60.0, **fields)


def sorting(*groups, seconds=60.0, rate_hz=RATE_HZ, **fields):
    segments = fields.pop("segments", (Segment(int(seconds * RATE_HZ), 0.0, RATE_HZ),))
    return Sorting(
        groups=groups,
        units=judge(groups, segments, rate_hz),
        rate_hz=rate_hz,
        segments=segments,
        source=fields.pop("source", Source("array")),
        parameters=Parameters(),
        **fields,
    )


def pair(units):
    rng = np.random.default_rng(0)
    sides = np.arange(200) % 2
    scores = rng.standard_normal((200, 2)) + 5 * sides[:, None]
    counts, edges = np.histogram(scores[:, 0], 30)
    return PairDecision(
        units=units,
        coefficients=(Coefficient(0, 0.2, 0.1),),
        cutoff_hz=125.0,
        lowpass="subtracted",
        delta=1.8,
        ratio=1.0,
        r_min=0.0055,
        cut=None if units[0] == units[1] else 2.5,
        counts=counts,
        edges=edges,
        surface=rng.random((3, 4, 5)),
        cutoffs_hz=np.array([100.0, 125, 150]),
        scales_ms=np.array([0.1, 0.2, 0.4, 0.8]),
        positions_ms=np.linspace(-0.1, 0.3, 5),
        scores=scores,
        sides=sides,
    )


def tetrode(seed=0, seconds=60.0, **options):
    """Three large, well separated cells."""
    rng = np.random.default_rng(seed)
    trains = [train(rng, rate_hz, seconds) for rate_hz in (4, 10, 6)]
    templates = [cell(20, 8, 4, 2), cell(3, 14, 6, 2), cell(2, 3, 5, 10)]
    return group(trains, templates, seconds=seconds, seed=seed, **options)


def probe(n_sites=48, n_cells=8, seconds=30.0, rate_hz=6.0, seed=0, shift_um=0.0):
    """A shank of two columns, stored sparsely: features on the axes of a home site, and waveforms on 16 sites.

    Gives the group, and the true templates (cells, sites, samples). The cells stand 10 µm higher in the second half.
    """
    rng, near, k = np.random.default_rng(seed), 16, 12
    positions_um = np.column_stack([32.0 * (np.arange(n_sites) % 2), 20.0 * (np.arange(n_sites) // 2)])
    sites = np.argsort(np.linalg.norm(positions_um[:, None] - positions_um, axis=2), axis=1, kind="stable")[:, :near]
    places_um = np.column_stack([rng.uniform(0, 32, n_cells), np.linspace(10, positions_um[-1, 1] - 10, n_cells)])
    places_um[:, 1] += shift_um
    reach = np.exp(-0.5 * (np.linalg.norm(places_um[:, None] - positions_um, axis=2) / 25) ** 2)
    sizes_uv = reach / reach.max(axis=1, keepdims=True) * rng.uniform(8, 25, (n_cells, 1)) * NOISE_UV
    course = SHAPE / np.linalg.norm(SHAPE)
    templates = sizes_uv[:, :, None] * SHAPE / np.abs(SHAPE).max()
    trains = [train(rng, rate_hz, seconds) for _ in range(n_cells)]
    order = np.argsort(times := np.concatenate(trains), kind="stable")
    cells = np.repeat(np.arange(n_cells), [len(t) for t in trains])[order]
    homes = np.argsort(-reach, axis=1)[cells, (rng.random(len(cells)) < 0.2).astype(int)]
    axes = np.zeros((n_sites, near, 1, k), np.float32)
    axes[:, :k, 0] = np.linalg.qr(rng.standard_normal((n_sites, k, k)))[0]  # each home has axes of its own
    on_sites = (templates @ course)[cells[:, None], sites[homes]] / NOISE_UV + rng.standard_normal((len(cells), near))
    features = np.empty((len(cells), k), np.float32)
    for home in range(n_sites):
        features[homes == home] = on_sites[homes == home] @ axes[home, :, 0]
    rows = np.sort(np.concatenate([np.flatnonzero(cells == c)[:: len(t) // KEPT + 1] for c, t in enumerate(trains)]))
    noise = rng.standard_normal((len(rows), near, len(SHAPE)))
    waveforms_uv = NOISE_UV * (noise + (on_sites[rows] - noise @ course)[:, :, None] * course)
    half = int(seconds * RATE_HZ / 2)
    spikes = Spikes(
        times=times[order],
        clusters=cells.astype(np.int32),
        amplitudes_uv=(on_sites[:, 0] * NOISE_UV * np.abs(course).max()).astype(np.float32),
        features=features,
        waveforms_uv=waveforms_uv.astype(np.float32),
        waveform_rows=rows,
        waveform_sites=sites[homes[rows]].astype(np.int16),
        frames=Frames(homes=homes.astype(np.int16), sites=sites.astype(np.int16), axes=axes),
        movement=Movement(
            times=np.array([0, half]),
            state=np.float32([[0, 0], [10, 10]]),
            depths_um=np.float32(positions_um[[0, -1], 1]),
        ),
        peak_index=PEAK,
        noise_uv=np.full(n_sites, NOISE_UV, np.float32),
        threshold_uv=np.zeros(n_sites, np.float32),
    )
    made = Group(
        name="shank",
        channels=tuple(range(n_sites)),
        channel_names=tuple(f"ch{c}" for c in range(n_sites)),
        spikes=spikes,
        duration_s=seconds,
        positions_um=positions_um.astype(np.float32),
    )
    return made, templates
