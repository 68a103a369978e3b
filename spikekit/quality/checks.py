"""All that can be held against the units of one group. Each thing is worked out once, and only if asked for."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.spikes import Group
from spikekit.quality import metrics, noise, rhythms
from spikekit.quality.absences import fading, on_the_way
from spikekit.quality.collision_templates import as_a_sum, as_collisions
from spikekit.quality.complex_spikes import pauses, swaps_with_simple
from spikekit.quality.copies import along_the_probe, mirrored, on_most_groups
from spikekit.quality.flags import Flag
from spikekit.quality.modes import Division, as_two_cells, two_shapes
from spikekit.quality.outages import while_out
from spikekit.quality.partners import kinship, on_an_artefact
from spikekit.quality.prediction import Errors, cost, errors_of
from spikekit.quality.turns import TURNS, alternation, carried_along
from spikekit.sorting.auto.merging.correlogram import Lags, lags
from spikekit.sorting.auto.merging.overlap import swaps
from spikekit.sorting.auto.merging.profiles import Neighbourhood, Profile, Rates

_CLEAR = 0.75  # the accuracy from which a unit can be a reference unit, or a part of a sum
_NEGLIGIBLE = 0.002  # of accuracy
_SAME_WIRES = 0.3  # the cosine between two units' sizes on the wires, below which they have nothing in common
_LATENCY_MS = (0.8, 20.0)  # of a cell's answer to a stimulus
_UNSURE = 0.5
_CLOCKWORK = "regular as clockwork: a stimulus or the mains"


class Checks:
    """The checks on `groups[index]`. Without `segments` the spikes have no times."""

    def __init__(self, index: int, groups: Sequence[Group], segments: Sequence[Segment], rate_hz: float | None) -> None:
        self.group, self._groups, self._segments = groups[index], groups, segments
        rates = Rates(rate_hz if segments and rate_hz else None, rate_hz)
        self.place = Neighbourhood(self.group.spikes, rates, self.group.positions_um)
        self.units, self.rate_hz = self.place.units, self.place.rate_hz
        self.intervals_ms, self.errors = cache(self._intervals_ms), cache(self._errors)
        self._division, self._beat = cache(self._two_shapes), cache(self._beat_of)
        self._simple, self._evoked = cache(self._simple_spikes), cache(self._is_evoked)
        self._latencies, self._moved = cache(self._after_stimuli), cache(self._is_one_cell_moved)
        self.no_cell, self._misshapen = cache(self._no_cell), cache(self._shape_sign)
        self._cells_near, self._sharing_wires = cache(self._cells_on_its_wires), cache(self._on_its_wires)
        self._clear, self._kinship, self._sum = (
            cache(self._clear_near),
            cache(self._pair_flags),
            cache(self._sum_flags),
        )

    def flags(self, unit: int) -> list[Flag]:
        """What may refute that a unit is one whole cell, as far as its own group shows."""
        if self.no_cell(unit):
            return []
        profile = self.units[unit]
        found = [*self._artefact(profile), *as_two_cells(self._division(unit), self.place, self._clear(unit))]
        found += [*self._sum(unit), *along_the_probe(profile, self.place)]
        found += as_collisions(profile, self._cells_near(profile))
        for other in self._cells_near(profile):
            found += [*self._kinship(*sorted((unit, other.unit))), *self._sum(other.unit)]
        found += carried_along(profile, self.place, self._cells_beside(unit))
        found = self._without_rivals([flag for flag in found if flag.unit == unit])
        if self.errors(unit).accuracy() >= _CLEAR and not any(d.by_turns and d.probability > _UNSURE for d in found):
            moves = cache(lambda: self._moves(profile))
            found += fading(profile, self.place, self._clear(unit), moves)
            found += on_the_way(profile, self.place, self._cells_near(profile), moves)
        # A sum also shares a refractory period with its parts: of the flags about one partner, one counts.
        found = sorted(found, key=lambda flag: cost(flag, len(profile)))
        distinct = {flag.partner if flag.partner >= 0 else flag.remedy: flag for flag in found}
        found = [*distinct.values(), *while_out(profile, self.place, self.group)]
        return [flag for flag in found if cost(flag, len(profile)) > _NEGLIGIBLE]

    def _moves(self, profile: Profile) -> list[tuple[Profile, Profile]]:
        """The pairs of units near one that are likely one cell in two states of the electrode."""
        return [pair for pair in combinations(self._cells_near(profile), 2) if self._moved(*pair)]

    def _is_one_cell_moved(self, a: Profile, b: Profile) -> bool:
        if not (self._share_wires(a, b) and alternation(a, b) < TURNS):
            return False
        return any(d.by_turns and d.probability > _UNSURE for d in self._kinship(a.unit, b.unit))

    def _without_rivals(self, flags: list[Flag]) -> list[Flag]:
        """Two partners that fire side by side are not both this cell at other times: the likelier one is."""
        kept = [flag for flag in flags if not flag.by_turns]
        partners: list[Profile] = []
        for flag in sorted((d for d in flags if d.by_turns), key=lambda flag: -flag.probability):
            if all(alternation(self.units[flag.partner], other) < TURNS for other in partners):
                kept.append(flag)
                partners.append(self.units[flag.partner])
        return kept

    def _intervals_ms(self, unit: int) -> np.ndarray | None:
        if self.rate_hz is None:
            return None
        return metrics.intervals(self.units[unit].times, self._segments) * (1000 / self.rate_hz)

    def _errors(self, unit: int) -> Errors:
        profile, division = self.units[unit], self._division(unit)
        simple, near = self._simple(unit), self.place.near(unit)
        swapped = swaps(
            profile, [o for o in near if o.unit not in simple and unit not in self._simple(o.unit)], self.place
        )
        for other in simple[:1]:
            found = swaps_with_simple(profile, self.units[other])
            swapped = found._replace(false=found.false + swapped.false, missed=found.missed + swapped.missed)
        return errors_of(division.halves if division else [profile], swapped, self.group, self.intervals_ms(unit))

    def overlap(self, unit: int) -> str:
        """In words, what a unit has to do with the one that it swaps most spikes with."""
        nearest = self.errors(unit).swaps.nearest
        if nearest in self._simple(unit):
            return f"holds the complex spikes of unit {nearest}, and some may be swapped"
        return f"overlaps unit {nearest}"

    def _simple_spikes(self, unit: int) -> list[int]:
        """The steady units that this one silences, as a Purkinje cell's complex spikes do its simple ones."""
        profile = self.units[unit]
        return [o.unit for o in self._sharing_wires(profile) if pauses(profile, o)]

    def _two_shapes(self, unit: int) -> Division | None:
        return two_shapes(self.units[unit])

    def _cells_on_its_wires(self, profile: Profile) -> list[Profile]:
        return [other for other in self._sharing_wires(profile) if not self.no_cell(other.unit)]

    def _cells_beside(self, unit: int) -> list[Profile]:
        return [other for other in self.place.near(unit) if not self.no_cell(other.unit)]

    def _on_its_wires(self, profile: Profile) -> list[Profile]:
        return [o for o in self.place.near(profile.unit) if self._share_wires(profile, o)]

    @staticmethod
    def _share_wires(a: Profile, b: Profile) -> bool:
        return bool(a.footprint @ b.footprint > _SAME_WIRES)

    def _clear_near(self, unit: int) -> list[Profile]:
        near = self.place.near(unit)
        return [p for p in near if self.errors(p.unit).accuracy() >= _CLEAR and not self.no_cell(p.unit)]

    def _pair_flags(self, first: int, second: int) -> list[Flag]:
        a, b = self.units[first], self.units[second]
        if first in self._simple(second) or second in self._simple(first):
            return []
        found = kinship(a, b, self.place, self._clear(first))
        if self._evoked(first) != self._evoked(second):
            found += on_an_artefact(*((a, b) if self._evoked(first) else (b, a)), self.place)
        return found

    def _sum_flags(self, unit: int) -> list[Flag]:
        whole = self.units[unit]
        if self._simple(unit):  # a spikelet looks like a second cell's spike
            return []
        return list(as_a_sum(whole, [p for p in self._sharing_wires(whole) if p in self._clear(unit)], self.place))

    @cached_property
    def _shared(self) -> dict[int, str]:
        return on_most_groups(self.group, list(self.units.values()), self._groups, self.rate_hz) if self.rate_hz else {}

    def _shape_sign(self, unit: int) -> str:
        profile = self.units[unit]
        odd = noise.odd_shape(profile.template[profile.wire], profile.error_uv, profile.sampled_hz)
        return odd or noise.fading_step(profile)

    def _no_cell(self, unit: int) -> str:
        """Why a unit is noise, or ""."""
        profile, noise_uv = self.units[unit], self.group.spikes.noise_uv
        snr = profile.peaks_uv[profile.wire] / noise_uv[profile.wire] if noise_uv[profile.wire] > 0 else 0.0
        n_samples = self.group.duration_s * self.rate_hz * len(profile.channels) if self.rate_hz else math.nan
        sign = noise.noise_crossings(max(profile.size_sd, snr), len(profile), n_samples) or self._misshapen(unit)
        intervals_ms = self.intervals_ms(unit)
        if sign or intervals_ms is None or self.rate_hz is None:
            return sign
        if unit in self._shared:
            return self._shared[unit]
        if noise.from_afar(profile) and noise.mirror_of(profile, self._sharing_wires(profile)) >= 0:
            return "pairs with its mirror image, as the two edges of a lick or a flash do"
        if mirrored(profile, self._sharing_wires(profile)):
            return "has an exact mirror image, as voltages from outside do"
        if (beat := self._beat(unit)) is None:
            return "comes at an exact lag after a stimulus's artefact" if self._echoes_an_artefact(profile) else ""
        if beat.mains and noise.from_afar(profile):
            return "keeps time with the mains"
        if self._swings(profile):
            return _CLOCKWORK
        if self._answers_an_artefact(profile, beat):
            return ""
        if beat.mains:
            return "keeps time with the mains"
        cell = not noise.step_like(profile) and (beat.lively or not noise.from_afar(profile))
        return "" if cell else _CLOCKWORK

    def _beat_of(self, unit: int) -> rhythms.Beat | None:
        intervals_ms = self.intervals_ms(unit)
        return None if intervals_ms is None or self.rate_hz is None else rhythms.beat_of(intervals_ms, self.rate_hz)

    def _like_a_stimulus(self, profile: Profile) -> bool:
        beat = self._beat(profile.unit)
        return bool(self._misshapen(profile.unit) or (beat and not beat.lively and noise.step_like(profile)))

    def _echoes_an_artefact(self, profile: Profile) -> bool:
        """Whether a unit is a part of a stimulus's artefact that comes too seldom to show the beat by itself."""
        if self.rate_hz is None or not noise.from_afar(profile):
            return False
        near = (other for other in self._sharing_wires(profile) if self._like_a_stimulus(other) or self._swings(other))
        latencies_ms = (lags(profile.times_ms, other.times_ms).since for other in near)
        return any(
            rhythms.steady(own) and (noise.blunt(profile) or not rhythms.scatters(own, self.rate_hz))
            for own in latencies_ms
        )

    def _swings(self, profile: Profile) -> bool:
        """Whether a unit is the slow swing after a stimulus, whose times jitter by noise alone."""
        return self._beat(profile.unit) is not None and noise.from_afar(profile) and noise.blunt(profile)

    def _is_evoked(self, unit: int) -> bool:
        """Whether most spikes of a unit follow the artefacts of a stimulus after a cell's latency."""
        found = self._latencies(self.units[unit])
        return found is not None and found.within(*_LATENCY_MS)[0] > len(found.since) / 2

    def _after_stimuli(self, profile: Profile) -> Lags | None:
        stimuli = [other for other in self.place.near(profile.unit) if self.rate_hz and self._like_a_stimulus(other)]
        return lags(profile.times_ms, np.sort(np.concatenate([s.times_ms for s in stimuli]))) if stimuli else None

    def _answers_an_artefact(self, profile: Profile, beat: rhythms.Beat) -> bool:
        """Whether a unit follows the artefacts of a stimulus after a cell's latency, and with a cell's shape."""
        found = self._latencies(profile)
        # A small spike that rides on the artefact takes on some of its shape, but keeps its own jitter.
        if found is None or self.rate_hz is None or (noise.step_like(profile) and not beat.lively):
            return False
        return self._evoked(profile.unit) and rhythms.scatters(found.since, self.rate_hz)

    def _artefact(self, profile: Profile) -> Iterator[Flag]:
        """Signs that a few cells show too."""
        intervals_ms = self.intervals_ms(profile.unit)
        if intervals_ms is not None and noise.from_afar(profile) and rhythms.in_bouts(intervals_ms):
            yield Flag(profile.unit, "drop", _UNSURE, "comes in even bouts, as licks do", false=len(profile))
        elif noise.abrupt(profile):
            reason = "sets in abruptly and fades, as artefacts do"
            yield Flag(profile.unit, "drop", _UNSURE, reason, false=len(profile))
