"""A group's clusters as the tests on them see them: a bounded sample of each, and who is near whom."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikekit.core.means import kept_weights
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.clustering.mixture import robust_moments
from spikekit.sorting.sampling import evenly

SAMPLE = 1000
FEWEST_TO_PREDICT = 3  # spikes
BURST_MS = 30.0  # a spike that comes later than this after the last has its full size again
DEAD_MS = 0.5  # two spikes closer than this are seldom both found
_TAIL_MS, _MOSTLY = 2.5, 0.6  # a spike has faded after this; by chance, a tenth or so of snippets lie in a tail
_FEWEST_IN_COMPONENT = 20
_SHARED_SITES = 1 / 3  # homes with fewer sites in common see different cells
_ERROR_MARGIN = 1.2  # other cells' spikes add to the noise in a template
_STRETCHES = np.geomspace(1, 2.2, 9)
_LEAST_SIGNAL = 0.85  # of a template's energy; a rougher one is not given the benefit of its noise
_SLIP_MS = 0.3  # how far apart the extrema of two like waveforms may lie


class Rates(NamedTuple):
    """The rates of the spikes' clock and of the waveforms' samples. Either is None where it is not known."""

    rate_hz: float | None = None
    sampled_hz: float | None = None


def rows_by_unit(clusters: np.ndarray) -> dict[int, np.ndarray]:
    """The ascending rows of each unit, in the order of the ids."""
    if not len(clusters):
        return {}
    small = clusters.max() < 2**15  # NumPy sorts 16 bits in linear time
    order = np.argsort(clusters.astype(np.int16) if small else clusters, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1)
    return {int(clusters[rows[0]]): rows for rows in parts if clusters[rows[0]] >= 0}


class Profile:
    """Some spikes of a group, as a rule a unit's. Everything is worked out when it is first needed.

    `rows` are the spikes, and `kept` indexes those of them that have a stored waveform.
    """

    def __init__(self, spikes: Spikes, rates: Rates, unit: int, rows: np.ndarray, kept: np.ndarray) -> None:
        self.spikes, self.unit, self.rows, self.kept, self._rates = spikes, unit, rows, kept, rates
        self.rate_hz, self.sampled_hz = rates

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, chosen: np.ndarray) -> "Profile":
        """The profile of the spikes that a mask over `rows` chooses."""
        places = np.searchsorted(self.rows, self.spikes.waveform_rows[self.kept])
        return Profile(self.spikes, self._rates, self.unit, self.rows[chosen], self.kept[chosen[places]])

    @cached_property
    def components(self) -> list["Profile"]:
        """Its spikes by the components of the sorter's model, but for those that have few of them."""
        if len(self.spikes.components):
            labels = self.spikes.components[self.rows]
            found, counts = np.unique(labels, return_counts=True)
            if len(found := found[counts >= max(_FEWEST_IN_COMPONENT, len(self) / 50)]) > 1:
                return [self.part(labels == label) for label in found]
        return [self]

    def plus(self, other: "Profile", unit: int) -> "Profile":
        """The profile of the spikes of both, under a new id."""
        rows, kept = np.r_[self.rows, other.rows], np.r_[self.kept, other.kept]
        return Profile(self.spikes, self._rates, unit, np.sort(rows, kind="stable"), np.sort(kept))

    @cached_property
    def times(self) -> np.ndarray:
        return self.spikes.times[self.rows]

    @cached_property
    def times_ms(self) -> np.ndarray:
        assert self.rate_hz is not None
        return self.times * (1000 / self.rate_hz)

    @cached_property
    def onsets(self) -> np.ndarray:
        """The rows of the spikes that follow no other in a burst; all rows where there are no times."""
        if self.rate_hz is None:
            return self.rows
        return self.rows[np.r_[True, np.diff(self.times) > BURST_MS * self.rate_hz / 1000]]

    @cached_property
    def onset_times(self) -> np.ndarray:
        return self.spikes.times[self.onsets]

    @cached_property
    def sample(self) -> np.ndarray:
        return evenly(self.rows, SAMPLE)

    @cached_property
    def home(self) -> int:
        return self.spikes.home_of(self.sample)

    @cached_property
    def features(self) -> np.ndarray:
        """(sample, k), on the axes of `home`."""
        return self.spikes.features_at(self.sample, self.home)

    @cached_property
    def rested(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the features of a sample of `onsets`, whose shape owes nothing to bursts."""
        rows = evenly(self.onsets, SAMPLE)
        return self.spikes.times[rows], self.spikes.features_at(rows, self.home)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return robust_moments(self.features)

    @property
    def mean(self) -> np.ndarray:
        """Of the features, (k,)."""
        return self._moments[0]

    @property
    def covariance(self) -> np.ndarray:
        return self._moments[1]

    @cached_property
    def size_sd(self) -> float:
        """How far the unit stands out of the noise, over all wires and samples together."""
        return float(np.linalg.norm(self.mean))

    @cached_property
    def tail_of_sd(self) -> float:
        """The size of the spikes in whose tail these pre-cut ones mostly begin, which no window shows; else 0."""
        if not self.spikes.precut or self.rate_hz is None:
            return 0.0
        times, rows = self.spikes.times, self.sample[self.sample > 0]
        rows = rows[times[rows] - times[rows - 1] < _TAIL_MS * self.rate_hz / 1000]
        if len(rows) <= _MOSTLY * len(self.sample):
            return 0.0
        return float(np.median(np.linalg.norm(self.spikes.features[rows - 1], axis=1)))

    @cached_property
    def unsteadiness(self) -> float:
        """The share by which the size changes from one rested spike to the next, beyond what the noise does."""
        if len(self.rested[1]) < 2 or not self.size_sd:
            return 0.0
        steps = np.diff(self.rested[1] @ self.mean) / (math.sqrt(2) * self.size_sd)
        return math.sqrt(max((1.48 * float(np.median(np.abs(steps)))) ** 2 - 1, 0.0)) / self.size_sd

    @cached_property
    def template(self) -> np.ndarray:
        """The mean waveform in microvolts, (channels of the group, samples); zero where none was kept."""
        waveforms_uv, left, weights = self.spikes.waveforms_uv, self.kept, self._kept_weights()
        if not self.spikes.waveform_sites.size:
            return np.tensordot(weights, waveforms_uv[left], 1)
        total = np.zeros((len(self.spikes.noise_uv), waveforms_uv.shape[2]), np.float32)
        while len(left):
            sites = self.spikes.waveform_sites[left]
            same = (sites == sites[0]).all(axis=1)
            total[sites[0]] += np.tensordot(weights[same], waveforms_uv[left[same]], 1)
            left, weights = left[~same], weights[~same]
        return total

    def _kept_weights(self) -> np.ndarray:
        if not len(self.kept):
            return np.zeros(0, np.float32)
        kept = self.spikes.features_at(self.spikes.waveform_rows[self.kept], self.home)
        every = self.spikes.features_at(evenly(self.rows, 5 * SAMPLE), self.home)
        return kept_weights(kept, every.mean(axis=0, dtype=float)).astype(np.float32)

    @cached_property
    def peaks_uv(self) -> np.ndarray:
        """The size of the template's extremum on each channel."""
        return np.abs(self.template).max(axis=1)

    @cached_property
    def footprint(self) -> np.ndarray:
        """`peaks_uv` at a length of 1."""
        return self.peaks_uv / max(float(np.linalg.norm(self.peaks_uv)), 1e-30)

    @cached_property
    def wire(self) -> int:
        return int(self.peaks_uv.argmax())

    @cached_property
    def channels(self) -> np.ndarray:
        """The channels that the template holds."""
        return np.flatnonzero(self.peaks_uv > 0)

    @cached_property
    def norms_uv(self) -> np.ndarray:
        """The length of the template on each channel."""
        return np.linalg.norm(self.template, axis=1)

    @cached_property
    def energy(self) -> float:
        return float(self.norms_uv @ self.norms_uv)

    @cached_property
    def error_uv(self) -> float:
        """The standard error of the template on its largest wire."""
        return float(self.spikes.noise_uv[self.wire]) / math.sqrt(max(len(self.kept), 1))


def position_um(peaks_uv: np.ndarray, positions_um: np.ndarray) -> tuple[float, float]:
    """The centre of the sites on which a waveform is large. Faint ones have no say: they would pull it inwards."""
    weights = np.maximum(peaks_uv - peaks_uv.max(initial=0) / 4, 0) ** 2
    if len(positions_um) != len(peaks_uv) or not weights.any():
        return math.nan, math.nan
    across, along = weights @ positions_um.astype(float) / weights.sum()
    return float(across), float(along)


class Likeness(NamedTuple):
    """Cosines between two waveforms in line: as they are, and with a free gain on each wire."""

    whole: float
    by_wire: float

    @property
    def spread(self) -> float:
        """The cosine between their sizes on the wires."""
        return self.whole / self.by_wire if self.by_wire > 0 else 0.0


def likeness(a: Profile, b: Profile, sign: int = 1) -> Likeness:
    """How alike two templates are, the second multiplied by `sign`."""
    if not a.energy > 0 < b.energy:
        return Likeness(0.0, 0.0)
    first, second, length = a.template[a.channels], sign * b.template[a.channels], a.template.shape[1]
    reach = min(math.ceil(_SLIP_MS * a.sampled_hz / 1000) if a.sampled_hz else length // 5, length // 3)
    padded = np.zeros((len(second), length + 2 * reach), np.float32)
    padded[:, reach : reach + length] = second
    # With one more column in each row, the diagonals of the products become columns.
    products = np.append(first.T @ padded, np.zeros(length, np.float32))
    totals = products.reshape(length, -1)[:, : 2 * reach + 1].sum(axis=0)
    best = int(totals.argmax())
    top = float(totals[best])
    if 0 < best < 2 * reach:  # the best shift lies between two samples
        left, right = totals[best - 1], totals[best + 1]
        top += float((right - left) ** 2 / max(8 * (2 * top - left - right), 1e-30))
    by_wire = a.norms_uv @ b.norms_uv
    return Likeness(top / math.sqrt(a.energy * b.energy), top / max(float(by_wire), 1e-30))


def course_likeness(a: Profile, b: Profile) -> float:
    """The cosine between two units' time courses, each on its own sites."""
    first, second = a.footprint**2 @ a.template, b.footprint**2 @ b.template
    return float(np.correlate(first, second, "same").max() / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))


def difference(a: Profile, b: Profile, alike: Likeness) -> float:
    """By what share of their size two templates surely differ, for all their errors."""
    error = (a.error_uv**2 + b.error_uv**2) * len(a.channels) * a.template.shape[1]
    squared = a.energy + b.energy - 2 * alike.whole * math.sqrt(a.energy * b.energy) - _ERROR_MARGIN * error
    return math.sqrt(max(2 * squared / max(a.energy + b.energy, 1e-30), 0.0))


def widening(a: Profile, b: Profile) -> tuple[float, float]:
    """The stretch in time that makes the first template most like the second, and their cosine then, but for noise."""
    first, second = a.footprint @ a.template, a.footprint @ b.template
    ticks = np.arange(len(first)) - a.spikes.peak_index
    shifts = np.linspace(-1, 1, 17) * len(first) / 20
    tried = np.interp((ticks - shifts[:, None]) / _STRETCHES[:, None, None], ticks, first)
    cosines = (tried @ second / np.maximum(np.linalg.norm(tried, axis=2) * np.linalg.norm(second), 1e-30)).max(axis=1)
    signal = 1 - b.error_uv**2 * len(second) / max(float(second @ second), 1e-30)
    return float(_STRETCHES[cosines.argmax()]), float(cosines.max()) / math.sqrt(max(signal, _LEAST_SIGNAL))


class Neighbourhood:
    """The units of one group."""

    def __init__(self, spikes: Spikes, rates: Rates, positions_um: np.ndarray | None = None) -> None:
        self.spikes, self.rate_hz = spikes, rates.rate_hz
        self.positions_um = np.zeros((0, 2)) if positions_um is None else positions_um
        kept = rows_by_unit(self.spikes.clusters[self.spikes.waveform_rows])
        self.units: Mapping[int, Profile] = {
            unit: Profile(self.spikes, rates, unit, rows, kept.get(unit, np.zeros(0, np.int64)))
            for unit, rows in rows_by_unit(self.spikes.clusters).items()
        }
        self._turns: dict[tuple[int, int], np.ndarray] = {}

    @cached_property
    def _homes_near(self) -> np.ndarray:
        if (frames := self.spikes.frames) is None:
            return np.ones((1, 1), bool)
        held = np.zeros((len(frames.sites), len(self.spikes.noise_uv)), np.float32)
        np.put_along_axis(held, frames.sites.astype(int), 1, axis=1)
        return held @ held.T >= _SHARED_SITES * frames.sites.shape[1]

    def are_near(self, a: Profile, b: Profile) -> bool:
        """Whether two sets of spikes are seen on the same wires."""
        return bool(self._homes_near[a.home, b.home])

    @cached_property
    def _near(self) -> dict[int, list[Profile]]:
        profiles, homes = list(self.units.values()), [profile.home for profile in self.units.values()]
        near = self._homes_near[np.ix_(homes, homes)] & ~np.eye(len(homes), dtype=bool)
        return {a.unit: [profiles[i] for i in np.flatnonzero(row)] for a, row in zip(profiles, near, strict=True)}

    def near(self, unit: int) -> list[Profile]:
        """The other units that are seen on the same wires."""
        return self._near[unit]

    def turn(self, source: int, target: int) -> np.ndarray:
        """The matrix (k, k) that takes features from one home's axes to another's."""
        if source > target:
            return self.turn(target, source).T
        if (source, target) not in self._turns:
            frames, same = self.spikes.frames, np.eye(self.spikes.features.shape[1], dtype=np.float32)
            self._turns[source, target] = same if frames is None or source == target else frames.turn(source, target)
        return self._turns[source, target]

    @cached_property
    def dead_ms(self) -> float:
        """The lag below which two spikes are not both found and sorted. Without matching it is a whole window."""
        if self.spikes.threshold_norm > 0 or self.rate_hz is None:
            return DEAD_MS
        shortest = np.diff(self.spikes.times).min(initial=np.iinfo(np.int64).max)
        return max(DEAD_MS, float(max(shortest, self.spikes.waveforms_uv.shape[2])) * 1000 / self.rate_hz)
