"""What is learnt from traces, and applying it: match each block, and describe its spikes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikekit.core.packing import Arrays
from spikekit.core.spikes import Frames, Spikes
from spikekit.sorting.auto.clustering.clusters import N_FEATURES, FeatureBasis, principal_axes
from spikekit.sorting.auto.detection.emg import noise_levels
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock
from spikekit.sorting.auto.learning.learner import Learner
from spikekit.sorting.auto.matching.filling import Filler
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.matching.tracking import TICKS, Tracker
from spikekit.sorting.auto.preprocessing.windows import PHASES, cut_channel_blocks
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.sampling import PER_UNIT, Sampler
from spikekit.sorting.screening.damage import runs_of
from spikekit.sorting.traces import Block

_PROBE_FEATURES = 16  # a home's axes must also hold the units of the homes beside it
_DENSE_CHANNELS, _KEPT_SITES, _KEPT_SPARSE = 32, 16, 64  # above the first, so many sites of so many spikes are kept
_DENSE_TRACES = 5000  # or above so many templates times channels, whose waveforms would take 400 MB
_TIE = 1.25  # a peak and a trough within this ratio count as equal
_EVEN = 100  # spikes by which each unit has its say in the axes, however seldom it fires
MISFIT = (3.0, 30.0, 0.4)  # the energy that a fit may leave: for each value, once, and as a share of its own
_CLEAR_SD, _FOUND_SD = 10.0, 6.0  # the size of a template that is surely a cell, and the least at which it is found


class Found(NamedTuple):
    """Spikes in order of time; the fields are those of `Spikes`, and clusters index the templates."""

    times: np.ndarray
    clusters: np.ndarray
    amplitudes_uv: np.ndarray
    features: np.ndarray
    templates: np.ndarray  # that fitted best, also where the cluster is that of the misfits


class Stretch(NamedTuple):
    """What some blocks held: spikes, the rows and waveforms (m, samples, sites) of some, and the electrode's motion
    bin.
    """

    found: Found
    rows: np.ndarray
    waveforms_uv: np.ndarray
    ticks: np.ndarray  # (n, 2): a sample, and the motion bin from there on
    lost: np.ndarray  # (n, 2): the [start, stop) samples of bursts of noise in which cells cannot be found

    @classmethod
    def of(cls, arrays: Arrays) -> "Stretch":
        return cls(Found(*(arrays[name] for name in Found._fields)), *(arrays[name] for name in cls._fields[1:]))


def _extrema(shapes_uv: list[np.ndarray], counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sign of each (length, places) shape, and the fractional sample and the place of its extremum."""
    peaks, troughs = np.array([(shape.max(), -shape.min()) for shape in shapes_uv]).T
    usual = 1 if np.sum((peaks**2 - troughs**2) * np.sqrt(counts)) > 0 else -1
    signs = np.where(peaks > _TIE * troughs, 1, np.where(troughs > _TIE * peaks, -1, usual))
    samples, places = [], []
    for sign, shape in zip(signs, shapes_uv, strict=True):
        at, place = np.unravel_index((sign * shape[1:-1]).argmax(), shape[1:-1].shape)
        left, middle, right = sign * shape[at : at + 3, place]
        samples.append(at + 1 + np.clip(0.5 * (right - left) / max(2 * middle - left - right, 1e-30), -0.5, 0.5))
        places.append(place)
    return signs, np.array(samples), np.array(places)


def _peaks_uv(shapes_uv: np.ndarray, sign: int) -> np.ndarray:
    return np.maximum((sign * shapes_uv).max(axis=(1, 2)), 1e-30)


class Extrema(NamedTuple):
    """Each template's extremum: its lag after the origin in samples, its size, and its place."""

    lags: np.ndarray
    sizes_uv: np.ndarray
    places: np.ndarray
    wanted: np.ndarray  # whether it has the sign that was asked for, and is no duplicate
    factors: list[list[np.ndarray | None]]  # by which the size changes with the epoch, and with the motion bin


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Turns a block into spikes. Events that no sum of templates explains go to one extra cluster, the last.

    A result stores the fields under their names, and theirs in turn; all else is worked out from them. `channels` are
    those of the group that it sorts. `homes` has for each template the first channel block of its features, and `axes`
    their axes for each home that occurs, in ascending order: (homes, d, k). On an array in two dimensions, the
    templates that are marked as `duplicates` are matched but not reported.
    """

    channels: np.ndarray
    preprocessor: Preprocessor
    basis: FeatureBasis
    templates: tuple[Template, ...]
    homes: np.ndarray
    axes: np.ndarray
    polarity: str
    duplicates: np.ndarray | None = None

    @classmethod
    def of(cls, learner: Learner, polarity: str) -> "Model":
        basis, layout = learner.basis, learner.preprocessor.layout
        homes = np.array([basis.home(basis.mean(cluster), cluster.first) for cluster in learner.clusters])
        for unit, t in enumerate(learner.templates):
            homes[unit] = layout.within_strip(homes[unit], basis.channel_blocks, t.first)
        even = [cluster.take(np.arange(_EVEN) * len(cluster) // _EVEN) for cluster in learner.clusters]
        n_features, axes = N_FEATURES if layout.channel_blocks == 1 else _PROBE_FEATURES, []
        for home in np.unique(homes).tolist():
            x = [basis.features(even[unit], home) for unit in np.flatnonzero(np.abs(homes - home) <= 1)]
            x = x if layout.channel_blocks == 1 else [own / np.linalg.norm(own.mean(axis=0)) ** 0.5 for own in x]
            axes.append(principal_axes(np.concatenate(x), n_features)[1])
        return cls(
            channels=np.arange(len(layout.first_places)),
            preprocessor=learner.preprocessor,
            basis=basis,
            templates=tuple(learner.templates),
            homes=homes,
            axes=np.array(axes),
            polarity=polarity,
        )

    @cached_property
    def matcher(self) -> Matcher:
        own = self.preprocessor
        return Matcher(self.templates, own.window, own.detector, own.layout.width, own.emg_whiteners)

    @cached_property
    def fill(self) -> Filler:
        return Filler(self.templates, self.preprocessor, self.basis)

    @cached_property
    def track(self) -> Tracker:
        return Tracker(self.templates, self.basis, self.preprocessor.detector.threshold)

    @cached_property
    def extrema(self) -> Extrema:
        undo = self.preprocessor.whitening.undo
        means_uv = [undo(t.shape[None], t.first)[0] for t in self.templates]
        signs, samples, places = _extrema(means_uv, np.array([t.odds for t in self.templates]))
        sizes_uv = np.array([np.max(sign * mean_uv) for sign, mean_uv in zip(signs, means_uv, strict=True)])
        factors = [
            [
                None if by is None else _peaks_uv(undo(t.changed(by), t.first), sign) / size_uv
                for by in (t.path, t.moves)
            ]
            for t, sign, size_uv in zip(self.templates, signs, sizes_uv, strict=True)
        ]
        places = places + self.preprocessor.layout.width * np.array([t.first for t in self.templates])
        wanted = signs != {"both": 0, "negative": 1, "positive": -1}[self.polarity]
        wanted = wanted if self.duplicates is None else wanted & ~self.duplicates
        return Extrema(samples - self.preprocessor.window.before, sizes_uv, places, wanted, factors)

    @cached_property
    def axes_at(self) -> dict[int, np.ndarray]:
        return dict(zip(np.unique(self.homes).tolist(), self.axes, strict=True))

    def features_of(self, shapes: np.ndarray, first: int, home: int) -> np.ndarray:
        """The features at one home of whitened shapes, (n, length, places), that begin at channel block `first`."""
        basis = self.basis
        cores = basis.layout.moved(shapes[:, basis.window.core], first, home, basis.channel_blocks)
        return basis.project(cores) @ self.axes_at[home]

    @cached_property
    def centres(self) -> np.ndarray:
        """The features of each template at rest, (templates, k)."""
        pairs = zip(self.templates, self.homes.tolist(), strict=True)
        return np.array([self.features_of(t.shape[None], t.first, home)[0] for t, home in pairs])

    @property
    def per_unit(self) -> int:
        """How many waveforms of a unit are kept."""
        return _KEPT_SPARSE if self._is_sparse else PER_UNIT

    @property
    def _is_sparse(self) -> bool:
        return len(self.channels) > _DENSE_CHANNELS or len(self.channels) * len(self.templates) > _DENSE_TRACES

    @cached_property
    def _lost_noise_levels(self) -> list[int]:
        return [level for level in range(1, len(self.preprocessor.emg_whiteners) + 1) if self._drowns(level)]

    @cached_property
    def sites(self) -> np.ndarray:
        """The channels of the group on which each template's waveforms are kept, (templates, sites)."""
        layout, places = self.preprocessor.layout, self.extrema.places
        if not self._is_sparse or layout.positions_um is None:
            return np.tile(np.arange(len(self.channels)), (len(places), 1))
        once = np.sort(layout.first_places)
        distances_um = np.linalg.norm(layout.places_um[places, None] - layout.positions_um[once], axis=2)
        return np.sort(layout.order[once][np.argsort(distances_um, axis=1, kind="stable")[:, :_KEPT_SITES]], axis=1)

    def _drowns(self, noise_level: int) -> bool:
        """Whether most cells are too small to be found in this noise level of noise."""
        clear = [t for t in self.templates if np.linalg.norm(t.shape) > _CLEAR_SD] or self.templates
        sizes = [np.linalg.norm(self.preprocessor.emg_whiteners[noise_level - 1].on(t.shape, t.first)) for t in clear]
        return bool(np.median(sizes) < _FOUND_SD)

    def frames(self, templates: np.ndarray) -> Frames | None:
        """The axes of the features of spikes that these templates fitted; None where all spikes share theirs."""
        layout, size = self.preprocessor.layout, self.basis.channels
        if layout.channel_blocks == 1:
            return None
        homes, sites, axes = sorted(self.axes_at), [], []
        for home in homes:
            first = min(home * layout.width, len(layout.order) - size)  # the silent places are left out
            own = self.axes_at[home].reshape(-1, size, self.centres.shape[1]).swapaxes(0, 1)
            sites.append(layout.order[first : first + size])
            axes.append(np.pad(own, ((home * layout.width - first, 0), (0, 0), (0, 0)))[:size])
        index = np.searchsorted(homes, self.homes).astype(np.int16)
        return Frames(homes=index[templates], sites=np.array(sites, np.int16), axes=np.array(axes))

    def spikes_of(self, whole: Stretch) -> Spikes:
        """What a pass found, with each spike in the cluster of its template."""
        found, own, motion = whole.found, self.preprocessor, self.basis.motion
        sites = self.sites[found.templates[whole.rows]].astype(np.int16)
        return Spikes(
            times=found.times,
            clusters=found.templates.astype(np.int32),
            amplitudes_uv=found.amplitudes_uv,
            features=found.features,
            waveforms_uv=whole.waveforms_uv.transpose(0, 2, 1).copy(),
            waveform_rows=whole.rows,
            waveform_sites=sites if sites.shape[1] < len(self.channels) else sites[:0, :0],
            peak_index=own.window.samples(1),
            noise_uv=own.whitening.noise_uv,
            threshold_uv=np.zeros_like(own.whitening.noise_uv),
            threshold_norm=own.detector.floor**0.5,
            components=found.templates,
            frames=self.frames(found.templates),
            movement=None if motion is None else motion.record(*whole.ticks.T),
        )

    def _spikes(self, whitened: WhitenedBlock, motion_bins: np.ndarray) -> Found:
        """The spikes of a block, which is overwritten by its residual. Times count from its first row."""
        window, basis = self.preprocessor.window, self.basis
        spikes = self.matcher.match(whitened.white, whitened.peaks, whitened.epoch, motion_bins, whitened.noise_level)
        samples = np.rint(spikes["position"] / PHASES + self.extrema.lags[spikes["unit"]]).astype(np.int64)
        wanted = whitened.usable[samples] & self.extrema.wanted[spikes["unit"]]
        spikes, samples = spikes[wanted], samples[wanted]
        units, amplitudes = spikes["unit"].astype(np.int32), spikes["amplitude"].astype(np.float32)

        homes, before = self.homes[units], window.before - window.core_start
        left = cut_channel_blocks(
            whitened.white, spikes["position"], before, len(basis.courses), homes, basis.channel_blocks
        )
        fitted, projected = amplitudes[:, None] * self.centres[units], basis.project(left)
        features, energies = fitted.copy(), np.sum(fitted**2, axis=1) + np.float32(1e-9)
        for home in set(homes.tolist()):
            features[homes == home] += projected[homes == home] @ self.axes_at[home]
        # The fitted amplitude leans on its prior; the one that is reported does not.
        sizes_uv = np.abs(amplitudes * np.sum(features * fitted, axis=1) / energies) * self.extrema.sizes_uv[units]
        for unit in set(units.tolist()):
            by_epoch, by_motion = self.extrema.factors[unit]
            if by_epoch is not None:
                sizes_uv[units == unit] *= by_epoch[whitened.epoch]
            if by_motion is not None:
                sizes_uv[units == unit] *= by_motion[spikes["motion_bin"][units == unit]]
        most = (MISFIT[0] * left.shape[1] * left.shape[2] + MISFIT[1]) * whitened.peaks.variance + MISFIT[2] * energies
        misfit = np.einsum("ntc,ntc->n", left, left) > most
        clusters = np.where(misfit, np.int32(len(self.templates)), units)
        return Found(samples, clusters, sizes_uv.astype(np.float32), features, units.astype(np.int16))

    def waveforms_uv(self, filtered_uv: np.ndarray, rows: np.ndarray, templates: np.ndarray) -> np.ndarray:
        """The waveforms (n, samples, sites) round these rows of a high-passed block, on their templates' sites."""
        window = self.preprocessor.window
        rows = rows[:, None] + np.arange(-window.samples(1), window.samples(3) - window.samples(1))
        if self.sites.shape[1] == filtered_uv.shape[1]:  # whole rows are copied several times faster
            return filtered_uv.take(rows, axis=0, mode="clip")
        return filtered_uv.take(rows[:, :, None] * filtered_uv.shape[1] + self.sites[templates, None], mode="clip")

    @quiet_blas
    def __call__(self, block: Block) -> Stretch:
        whitened, filtered_uv = self.preprocessor(block)
        whitened = self.fill(whitened, filtered_uv)
        window, motion_bins, n_samples = self.preprocessor.window, self.track(whitened), len(whitened.usable)
        if self.preprocessor.emg_whiteners:
            whitened = self.matcher.confirmed(whitened, self.preprocessor, motion_bins)
        pieces = (
            own for own in self.preprocessor.by_noise_level(whitened) if own.noise_level not in self._lost_noise_levels
        )
        found = Found(*map(np.concatenate, zip(*(self._spikes(own, motion_bins) for own in pieces), strict=True)))
        order = np.argsort(found.times, kind="stable")
        if len(misfits := np.flatnonzero(found.clusters[order] == len(self.templates))) > 1:
            order = np.delete(order, misfits[1:][np.diff(found.times[order[misfits]]) < window.length // 2])
        found = Found(*(column[order] for column in found))
        waveforms_uv = self.waveforms_uv(filtered_uv, found.times, found.templates)

        starts = np.maximum(whitened.offset + np.arange(TICKS) * n_samples // TICKS, block.start)
        lost = np.zeros((0, 2), np.int64)
        if self._lost_noise_levels and len(whitened.tiles):
            lost = whitened.offset + runs_of(
                np.isin(noise_levels(whitened.tiles, n_samples, window), self._lost_noise_levels) & whitened.usable
            )
        found = found._replace(times=found.times + whitened.offset)
        ticks = np.column_stack([starts, motion_bins])[starts < block.stop]
        return Stretch(found, np.arange(len(waveforms_uv)), waveforms_uv, ticks, lost)


def collect(stretches: Iterable[Stretch], per_unit: int) -> Stretch:
    """Neighbouring stretches as one, with the waveforms of at most so many spikes of each cluster."""
    sampler, parts, rows, n_spikes = Sampler(per_unit), [], [], 0
    for stretch in stretches:
        sampler.add(stretch.found.times[stretch.rows], stretch.found.clusters[stretch.rows], stretch.waveforms_uv)
        parts.append((*stretch.found, stretch.ticks, stretch.lost))
        rows.append(n_spikes + stretch.rows)
        n_spikes += len(stretch.found.times)
    kept, waveforms_uv = sampler.result()
    *columns, ticks, lost = map(np.concatenate, zip(*parts, strict=True))
    return Stretch(Found(*columns), np.concatenate(rows)[kept], waveforms_uv, ticks, lost)


def packed(stretches: Iterable[Stretch], per_unit: int) -> Arrays:
    """The same as named arrays, for `Stretch.of`."""
    found, *rest = collect(stretches, per_unit)
    return dict(zip((*Found._fields, *Stretch._fields[1:]), (*found, *rest), strict=True))
