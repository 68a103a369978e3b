"""Known spikes added to a real recording, with shapes derived from its own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.clock import Segment, segment_edges
from spikekit.core.recording import Recording, Source
from spikekit.core.spikes import Group
from spikekit.synth.generator.trains import poisson_train, spike_sizes
from spikekit.synth.generator.waveforms import Firing, centred, fade, resample, window
from spikekit.synth.generator.yardstick import Yardstick, separation

MIN_SPIKES = 8
APART_SD = 8.0
_NOISE_S, _NOISE_PIECES = 8.0, 8
_AVERAGED = 300
_CLEAN_MEAN = 40.0
_TRIES = 200
_EASIER = 1.2
_SHRINK, _AMPLITUDE_SD = 0.15, 0.04
NEAR_SITES = 16  # about as many as see one spike; a group with more, and with positions, is a probe
_REACH_UM, _BESIDE_UM = 120.0, 40.0  # on a probe: where a shape has faded, and how far from an own unit it is put


@dataclass(frozen=True, eq=False)
class Host:
    """A sorted group that takes added units.

    `own` holds the waveform of each of its units, (samples, channels), and `donors` those that lend their shape.
    `spans` is (n, 2): the [start, stop) samples in which a whole added spike fits.
    """

    group: Group
    yardstick: Yardstick
    own: dict[int, np.ndarray]
    donors: list[np.ndarray]
    spans: np.ndarray

    @property
    def is_probe(self) -> bool:
        return len(self.group.positions_um) > NEAR_SITES

    def draw(self, snrs: Sequence[float], n_spikes: int, rng: np.random.Generator) -> list[tuple[Firing, float]]:
        """A new unit of each SNR, and its distance in noise SDs from the nearest other unit, own or new."""
        rate_hz, taken, drawn = self.yardstick.rate_hz, [self.yardstick.whiten(w) for w in self.own.values()], []
        for snr in snrs:
            waveform, apart = self._new_shape(snr, taken, rng)
            taken.append(self.yardstick.whiten(waveform))
            times_s = poisson_train(n_spikes, np.diff(self.spans).sum() / rate_hz, rng)
            sizes = spike_sizes(times_s, _SHRINK, _AMPLITUDE_SD, rng)
            drawn.append((Firing.at(waveform[None], rate_hz, _into(self.spans, times_s * rate_hz), sizes), apart))
        return drawn

    def _new_shape(self, snr: float, taken: list[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A donor stretched in time, moved and reweighted on the wires: ever more so, until it stands apart."""
        ruler, rate_hz, tried = self.yardstick, self.yardstick.rate_hz, []
        for freedom in np.linspace(0.15, 0.45, _TRIES):
            donor = self.donors[rng.integers(len(self.donors))]
            mixed = self._moved(donor, rng) * np.exp(rng.normal(0, freedom, donor.shape[1]))
            stretched = resample(mixed, rate_hz * np.exp(rng.uniform(-freedom, freedom)), window(rate_hz)[0], rate_hz)
            waveform = centred(stretched[None], rate_hz)[0]
            waveform *= snr / ruler.snr(waveform)
            white = ruler.whiten(waveform)
            apart, norm = separation(white, taken, 1 - _SHRINK), float(np.linalg.norm(white))
            # Asking for distance favours shapes that lie where the noise is weak, which would flatter the sorter.
            fair = norm <= _EASIER * np.linalg.norm(ruler.whiten(donor)) * snr / ruler.snr(donor)
            if fair and apart >= min(APART_SD, 0.7 * norm):  # a small spike is not far even from nothing
                return waveform, apart
            tried.append((fair, apart, waveform))
        _, apart, waveform = max(tried, key=lambda each: each[:2])
        return waveform, apart

    def _moved(self, donor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A tetrode's wires are shuffled. On a probe that would scatter the spike, so it slides along the shank, to
        beside an own unit: empty stretches would flatter the sorter.
        """
        if not self.is_probe:
            return rng.permutation(donor, axis=1)
        sites_um, neighbour = self.group.positions_um, list(self.own.values())[rng.integers(len(self.own))]
        home_um, goal_um = (sites_um[np.ptp(waveform, axis=0).argmax()] for waveform in (donor, neighbour))
        wanted_um = [home_um[0], goal_um[1] + rng.uniform(-_BESIDE_UM, _BESIDE_UM)]
        offsets_um = sites_um - sites_um[np.linalg.norm(sites_um - wanted_um, axis=1).argmin()]
        sources = np.linalg.norm((home_um + offsets_um)[:, None] - sites_um, axis=2).argmin(axis=1)
        return donor[:, sources] * np.clip(3 * (1 - np.linalg.norm(offsets_um, axis=1) / _REACH_UM), 0, 1)


def study_traces(recording: Recording, group: Group, units: Sequence[int]) -> Host | None:
    """Measure a group where it was sorted. None if none of these `units` has spikes enough to lend a shape."""
    spans = clear_spans(recording.segments, recording.rate_hz, group.skipped)
    trains = {unit: group.spikes.times[group.spikes.clusters == unit] for unit in units}
    trains = {unit: train[np.searchsorted(spans.ravel(), train, "right") % 2 == 1] for unit, train in trains.items()}
    own = {u: _median_waveform(recording, group, train) for u, train in trains.items() if len(train) >= MIN_SPIKES}
    if not own:
        return None
    yardstick = Yardstick(_noise_sample(recording, group, spans), recording.rate_hz)
    return Host(group, yardstick, own, donors(own, {unit: len(trains[unit]) for unit in own}, yardstick), spans)


def donors(own: Mapping[int, np.ndarray], counts: Mapping[int, int], yardstick: Yardstick) -> list[np.ndarray]:
    """The cleanest waveforms. Noise left in one would pass for shape, and make an added unit too easy."""
    clean = {unit: yardstick.snr(own[unit]) * min(counts[unit], _AVERAGED) ** 0.5 for unit in own}
    least = max(min(_CLEAN_MEAN, max(clean.values())), float(np.median(list(clean.values()))))
    return [own[unit] for unit in own if clean[unit] >= least]


def with_spikes(recording: Recording, added: Sequence[tuple[Sequence[int], Firing]]) -> Recording:
    """A view of the recording in which each unit fires on its channels. The recording itself is only read."""
    return replace(recording, reader=_Added(recording, tuple(added)), source=Source("hybrid"))


@dataclass(frozen=True, eq=False)
class _Added:
    recording: Recording
    added: tuple[tuple[Sequence[int], Firing], ...]

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        traces = self.recording.reader(start, stop, channels)
        for wires, firing in self.added:
            columns, theirs = np.nonzero(np.equal.outer(channels, wires))
            if len(columns):
                spikes = np.zeros((stop - start, len(wires)), np.float32)
                firing.add_to(spikes, start, self.recording.n_samples)
                traces[:, columns] += spikes[:, theirs]
        return traces


def clear_spans(segments: Sequence[Segment], rate_hz: float, skipped: np.ndarray) -> np.ndarray:
    """The [start, stop) samples, (n, 2), that lie a waveform's length away from gaps and from what was skipped."""
    margin, edges = window(rate_hz)[1], segment_edges(segments)
    barred = np.concatenate([np.column_stack([edges, edges]), skipped])
    barred = barred[np.argsort(barred[:, 0], kind="stable")]
    spans = np.column_stack([np.maximum.accumulate(barred[:-1, 1]) + margin, barred[1:, 0] - margin])
    return spans[spans[:, 1] > spans[:, 0]]


def _into(spans: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Positions counted through the spans alone, as samples of the recording."""
    ends = np.diff(spans)[:, 0].cumsum()
    return positions + (spans[:, 1] - ends)[np.searchsorted(ends[:-1], positions, side="right")]


def _noise_sample(recording: Recording, group: Group, spans: np.ndarray) -> np.ndarray:
    """Pieces spread over the spans, joined without steps."""
    total = int(np.diff(spans).sum())
    size = min(round(_NOISE_S * recording.rate_hz), total) // _NOISE_PIECES
    starts = _into(spans, np.arange(_NOISE_PIECES) * (total // _NOISE_PIECES))
    steps = [np.diff(recording.read(start, start + size, group.channels), axis=0) for start in starts.tolist()]
    return np.nan_to_num(np.concatenate(steps), posinf=0, neginf=0).cumsum(axis=0, dtype=np.float64)


def _median_waveform(recording: Recording, group: Group, train: np.ndarray) -> np.ndarray:
    """From the unfiltered traces, so that an added spike passes the sorter's filter once, as a real one does."""
    before, length = window(recording.rate_hz)
    chosen = train[:: len(train) // _AVERAGED + 1] - before
    cuts = np.nan_to_num([recording.read(first, first + length, group.channels) for first in chosen.tolist()])
    ends = length // 8
    cuts -= np.linspace(cuts[:, :ends].mean(axis=1), cuts[:, -ends:].mean(axis=1), length, axis=1)
    u, sizes, v = np.linalg.svd(np.median(cuts, axis=0) * fade(length), full_matrices=False)
    return (u[:, :2] * sizes[:2] @ v[:2]).astype(np.float64)  # further components are mostly noise
