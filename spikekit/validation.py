"""What a recording can be trusted for: add known spikes to it, sort it, and see what comes back."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.io import read
from spikekit.run import sort
from spikekit.run.times import span_of
from spikekit.scoring import Tally, score
from spikekit.scoring.figures import accuracy_axes, json_safe, mean, shown, text_table
from spikekit.synth.checks import number, numbers, whole
from spikekit.synth.hybrid import MIN_SPIKES, Host, with_spikes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["AddedUnit", "Validation", "validate"]

FORMAT_VERSION = 1
TRUSTED = 0.9
_MIN_S = 3.0
_RATES_HZ, _ENOUGH_SPIKES = (4.0, 10.0), 100
_CROWDED_SD = 4.0


@dataclass(frozen=True, kw_only=True)
class AddedUnit:
    """A unit that was added to `group`, `separation` noise SDs from its nearest neighbour, and what came back."""

    group: str
    snr: float
    amplitude_uv: float
    separation: float
    spikes: Tally


@dataclass(frozen=True, kw_only=True)
class Validation:
    """What `spikekit.validate` found in `duration_s` of a recording.

    `own_snr` has the SNRs of each tested group's own units. Amplitudes are in counts unless `calibrated`.
    """

    units: tuple[AddedUnit, ...]
    own_snr: dict[str, tuple[float, ...]]
    duration_s: float
    calibrated: bool
    notes: tuple[str, ...] = ()

    def by_snr(self, group: str | None = None) -> list[dict[str, float]]:
        """Means over the added units of each SNR, in one group or all; for precision, over those that were found."""
        if group is not None and group not in self.own_snr:
            raise SpikekitError(f"No group {group!r} was tested: choose one of {', '.join(self.own_snr)}.")
        chosen, rows = [unit for unit in self.units if group in (None, unit.group)], []
        for snr in sorted({unit.snr for unit in chosen}):
            alike = [unit for unit in chosen if unit.snr == snr]
            rows.append(
                {"snr": snr, "amplitude_uv": mean(unit.amplitude_uv for unit in alike), "n_units": len(alike)}
                | {"n_found": sum(unit.spikes.hits > 0 for unit in alike)}
                | {key: mean(getattr(u.spikes, key) for u in alike) for key in ("recall", "precision", "accuracy")}
            )
        return rows

    def trusted_snr(self, group: str | None = None) -> float | None:
        """The least SNR from which on the mean accuracy is 0.9 or more at every size that was tried, if any is."""
        least = None
        for row in reversed(self.by_snr(group)):
            if row["accuracy"] < TRUSTED:
                break
            least = row["snr"]
        return least

    def verdict(self, group: str | None = None) -> str:
        """What one group, or all together, can be trusted for, in plain words."""
        rows, least = self.by_snr(group), self.trusted_snr(group)
        if least is None:
            return (
                f"No size of unit can be trusted without a closer look: even at SNR {rows[-1]['snr']:g}, added units "
                f"came back with a mean accuracy of {rows[-1]['accuracy']:.2f}."
            )
        below, above = [row for row in rows if row["snr"] < least], [row for row in rows if row["snr"] >= least]
        own = [snr for name, snrs in self.own_snr.items() if group in (None, name) for snr in snrs]
        accuracy = mean(row["accuracy"] for row in above)
        smaller = f", against {below[-1]['accuracy']:.2f} at SNR {below[-1]['snr']:g}" if below else ""
        return (
            f"Distinct units of SNR {least:g} or more (about {_rounded(above[0]['amplitude_uv'])} {self._unit}) can be "
            f"trusted: added ones came back with a mean accuracy of {accuracy:.2f}{smaller}. "
            f"Own units that large: {sum(snr >= least for snr in own)} of {len(own)}."
        )

    @property
    def _unit(self) -> str:
        return "µV" if self.calibrated else "counts"

    def to_dict(self) -> dict[str, Any]:
        """All figures, fit for JSON: None stands for NaN."""

        def summary(group: str | None) -> dict[str, Any]:
            return {
                "verdict": self.verdict(group),
                "trusted_snr": self.trusted_snr(group),
                "by_snr": self.by_snr(group),
            }

        groups = {name: summary(name) | {"own_snr": snrs} for name, snrs in self.own_snr.items()}
        units = [{k: v for k, v in vars(u).items() if k != "spikes"} | u.spikes.to_dict() for u in self.units]
        head = {"format_version": FORMAT_VERSION, "duration_s": self.duration_s, "calibrated": self.calibrated}
        return json_safe(head | summary(None) | {"groups": groups, "units": units, "notes": self.notes})

    def __str__(self) -> str:
        rows = [
            [f"{row['snr']:g}", _rounded(row["amplitude_uv"]), f"{row['n_found']} of {row['n_units']}"]
            + [shown(row[key], 2) for key in ("recall", "precision", "accuracy")]
            for row in self.by_snr()
        ]
        groups = [f"Group {name}: {self.verdict(name)}" for name in self.own_snr]
        lines = [
            f"{len(self.units)} known units were added, a few at a time, to {self.duration_s:.0f} s of the recording.",
            "",
            text_table(("SNR", self._unit, "found", "recall", "precision", "accuracy"), rows),
            "",
            *(groups if len(groups) > 1 else [self.verdict()]),
            "Whether two similar units of the recording are told apart is not tested: see their predicted_accuracy.",
        ]
        return "\n".join([*lines, *self.notes])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Recall, precision and accuracy against SNR, with each added unit and the SNRs of the recording's own."""
        ax, rows = accuracy_axes(ax), self.by_snr()
        snrs, own = [row["snr"] for row in rows], [snr for snrs in self.own_snr.values() for snr in snrs]
        for key, style in {"recall": "^--", "precision": "v--", "accuracy": "ko-"}.items():
            ax.plot(snrs, [row[key] for row in rows], style, label=key)
        each = np.array([(unit.snr, unit.spikes.accuracy) for unit in self.units])
        ax.plot(*each.T, ".", color="0.6", zorder=1, label="one added unit")
        ax.plot(own, np.zeros(len(own)), "|", color="C3", markersize=14, label="SNR of own units")
        ax.axhline(TRUSTED, color="0.8", linewidth=0.8, zorder=0)
        ax.set(xscale="log", xlabel="SNR", title="Known spikes added to the recording")
        ax.set_xticks(snrs, [f"{snr:g}" for snr in snrs])
        ax.minorticks_off()
        ax.legend(loc="center right")
        return ax


def validate(
    source: Any,
    rate_hz: float | None = None,
    *,
    seconds: float = 120.0,
    snrs: Sequence[float] = (4, 5, 6, 8, 11, 16, 25),
    repeats: int = 3,
    start_s: float | None = None,
    stop_s: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Validation:
    """Add known spikes to a recording, sort it, and report what came back against SNR. Nothing is written.

    The added units are the recording's own, stretched in time and moved across the wires until they are distinct.
    Each group gets three at a time (a single wire two), so that it stays about as crowded as it was.

    Parameters
    ----------
    source, rate_hz : a continuous recording, as for `spikekit.sort`.
    seconds : the most that is used, from the middle of the recording or of the range `start_s` to `stop_s`.
    snrs, repeats : the sizes to try, and how many units of each size every group gets.
    options : those of `spikekit.sort`, such as `method`, `groups` and `jobs`. `seed` also draws the added units.
    """
    seconds, progress = number("--seconds (seconds=)", seconds, _MIN_S, 86_400), progress or silent
    sizes = np.repeat(np.unique(numbers("snrs", snrs, 1, 200)), whole("repeats", repeats, 1, 100))
    if "out" in options:
        raise SpikekitError("validate writes nothing: leave out out=, and keep the result's to_dict() or plot().")
    reading = {name: options.pop(name) for name in list(inspect.signature(read).parameters)[2:] if name in options}
    recording = read(source, rate_hz, **reading)
    if not isinstance(recording, Recording):
        raise SpikekitError(
            "Pre-cut spikes have no trace that known spikes could be added to: validate a continuous recording of "
            "the same wires, or sort these and go by each unit's predicted_accuracy."
        )
    start, stop = _stretch(recording, seconds, start_s, stop_s)
    options |= {"start_s": start / recording.rate_hz, "stop_s": stop / recording.rate_hz}
    duration_s = (stop - start) / recording.rate_hz

    progress("Sorting the recording as it is", 0.0)
    plain = sort(recording, **options)
    hosts, notes = _hosts(recording, plain, start, stop)
    at_once = 3 if all(len(host.group.channels) > 1 for host in hosts.values()) else 2
    n_rounds = -(-len(sizes) // at_once)
    n_spikes = round(np.clip(_ENOUGH_SPIKES, *np.multiply(_RATES_HZ, duration_s)))
    rng, units = np.random.default_rng(plain.parameters.seed), []
    for i in range(n_rounds):
        progress(f"Sorting with added units, round {i + 1} of {n_rounds}", (i + 1) / (n_rounds + 1))
        units += _round(recording, hosts, sizes[i::n_rounds].tolist(), n_spikes, rng, options)
    progress("Done", 1.0)

    if n_spikes < _ENOUGH_SPIKES:
        notes.append(f"Each added unit has only {n_spikes} spikes: the figures are rough, and may be too low.")
    if crowded := sum(unit.separation < _CROWDED_SD for unit in units):
        notes.append(
            f"{crowded} of the {len(units)} added units lie within {_CROWDED_SD:g} noise SDs of another unit, since "
            "spikes of their size have no more room here. They are counted."
        )
    return Validation(
        units=tuple(units),
        own_snr={h.group.name: tuple(float(h.yardstick.snr(w)) for w in h.own.values()) for h in hosts.values()},
        duration_s=duration_s,
        calibrated=recording.calibrated,
        notes=tuple(notes),
    )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _stretch(recording: Recording, seconds: float, start_s: float | None, stop_s: float | None) -> tuple[int, int]:
    start, stop = span_of(recording.n_samples, recording.rate_hz, start_s, stop_s)
    if stop - start < _MIN_S * recording.rate_hz:
        raise SpikekitError(
            f"{(stop - start) / recording.rate_hz:.2g} s are too short for added units to have spikes enough: "
            f"validate on {_MIN_S:g} s or more, and better a minute."
        )
    length = min(stop - start, round(seconds * recording.rate_hz))
    start += (stop - start - length) // 2
    return start, start + length


def _hosts(recording: Recording, plain: Sorting, start: int, stop: int) -> tuple[dict[int, Host], list[str]]:
    """The groups that can take added units, by their index, and a note on each that cannot."""
    hosts, notes = {}, []
    for index, group in enumerate(plain.groups):
        units = [unit.unit for unit in plain.units if unit.group == index and unit.label != "noise"]
        if host := Host.study(recording, group, units, start, stop):
            hosts[index] = host
        else:
            why = group.error or f"it has no unit of {MIN_SPIKES} or more spikes to take shapes from."
            notes.append(f"Group {group.name} was not tested: {why}")
    if not hosts:
        raise SpikekitError(
            f"No unit of {MIN_SPIKES} or more spikes was found to take shapes from: check with spikekit sort that the "
            "recording has spikes, or choose another stretch with --start (start_s=)."
        )
    return hosts, notes


def _round(
    recording: Recording,
    hosts: dict[int, Host],
    snrs: list[float],
    n_spikes: int,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> list[AddedUnit]:
    """Add a unit of each SNR to every group, and sort once."""
    drawn = {index: host.draw(snrs, n_spikes, rng) for index, host in hosts.items()}
    added = [(hosts[index].group.channels, firing) for index in drawn for firing, _ in drawn[index]]
    sorting, units = sort(with_spikes(recording, added), **options), []
    for index, host in hosts.items():
        spikes, true = sorting.groups[index].spikes, {i: firing.samples for i, (firing, _) in enumerate(drawn[index])}
        scored = score((spikes.times, spikes.clusters), true, rate_hz=recording.rate_hz, time_unit="samples")
        units += [
            AddedUnit(
                group=host.group.name,
                snr=snr,
                amplitude_uv=snr * host.yardstick.sd_uv,
                separation=apart,
                spikes=unit.spikes,
            )
            for snr, (_, apart), unit in zip(snrs, drawn[index], scored.units, strict=True)
        ]
    return units
