"""What came back of the added units and of the recording's own, as numbers, words and a plot."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.words import counted, named, rounded_down
from spikekit.scoring import Tally
from spikekit.scoring.metrics import accuracy_axes, json_safe, mean, shown, text_table
from spikekit.validation.again import AGAIN, OwnUnit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT_VERSION = 1
TRUSTED = 0.9
_MOST_TICKS = 25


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
    `own_units` says how well each unit of the recording comes again in a sort without the last fifth.
    """

    units: tuple[AddedUnit, ...]
    own_snr: dict[str, tuple[float, ...]]
    duration_s: float
    calibrated: bool
    notes: tuple[str, ...] = ()
    own_units: tuple[OwnUnit, ...] = ()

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
        """The lowest SNR at which the mean accuracy is 0.9 or more, as it is at every higher one; or None."""
        least = None
        for row in reversed(self.by_snr(group)):
            if row["accuracy"] < TRUSTED:
                break
            least = row["snr"]
        return least

    def verdict(self, group: str | None = None) -> str:
        """What one group, or all together, can be trusted for, in plain words."""
        rows, least = self.by_snr(group), self.trusted_snr(group)
        if not rows:
            return "No known units were added."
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
        """All metrics, fit for JSON: None stands for NaN."""

        def summary(group: str | None) -> dict[str, Any]:
            return {
                "verdict": self.verdict(group),
                "trusted_snr": self.trusted_snr(group),
                "by_snr": self.by_snr(group),
            }

        groups = {name: summary(name) | {"own_snr": snrs} for name, snrs in self.own_snr.items()}
        units = [{k: v for k, v in vars(u).items() if k != "spikes"} | u.spikes.to_dict() for u in self.units]
        head = {"format_version": FORMAT_VERSION, "duration_s": self.duration_s, "calibrated": self.calibrated}
        own = {"own_units": [asdict(unit) for unit in self.own_units]}
        return json_safe(head | summary(None) | {"groups": groups, "units": units, "notes": self.notes} | own)

    def __str__(self) -> str:
        parts = [self._added_lines() if self.units else [], self._own_lines() if self.own_units else [], self.notes]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def _own_lines(self) -> list[str]:
        rows = [
            (u.unit, u.group, u.label, u.n_spikes, rounded_down(u.predicted_accuracy), rounded_down(u.agreement))
            for u in self.own_units
        ]
        singles = [unit for unit in self.own_units if unit.label == "single" and np.isfinite(unit.agreement)]
        lost = [unit.unit for unit in singles if unit.agreement < AGAIN]
        return [
            "The recording was sorted again without its last fifth. Each unit's agreement with its closest one there:",
            "",
            text_table(("unit", "group", "label", "spikes", "predicted", "agreement"), rows),
            "",
            f"{len(singles) - len(lost)} of {counted(len(singles), 'single unit')} came again at {AGAIN} or more."
            + f" Look closely at {named('unit', lost)}." * bool(lost),
            "A unit that comes again may still hold two cells: both sorts can make the same mistake.",
        ]

    def _added_lines(self) -> list[str]:
        rows = [
            [f"{row['snr']:g}", _rounded(row["amplitude_uv"]), f"{row['n_found']} of {row['n_units']}"]
            + [shown(row[key], 2) for key in ("recall", "precision", "accuracy")]
            for row in self.by_snr()
        ]
        groups = [f"Group {name}: {self.verdict(name)}" for name in self.own_snr]
        return [
            f"{len(self.units)} known units were added, a few at a time, to {self.duration_s:.0f} s of the recording.",
            "",
            text_table(("SNR", self._unit, "found", "recall", "precision", "accuracy"), rows),
            "",
            *(groups if len(groups) > 1 else [self.verdict()]),
            "Whether two similar units of the recording are told apart is not tested: see their predicted_accuracy.",
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Recall, precision and accuracy against SNR, with each added unit and the SNRs of the recording's own."""
        if not self.units:
            return self.plot_own_units(ax)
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

    def plot_own_units(self, ax: "Axes | None" = None) -> "Axes":
        """The agreement of each of the recording's units with the sort without the last fifth."""
        ax, step = accuracy_axes(ax), len(self.own_units) // _MOST_TICKS + 1
        for label, style in {"single": "ko", "multi": "C1s", "noise": "C7x"}.items():
            if own := [(at, unit.agreement) for at, unit in enumerate(self.own_units) if unit.label == label]:
                ax.plot(*np.transpose(own), style, label=label)
        ax.axhline(AGAIN, color="0.8", linewidth=0.8, zorder=0)
        ax.set_xticks(range(0, len(self.own_units), step), [str(unit.unit) for unit in self.own_units[::step]])
        ax.set(xlabel="unit", ylabel="agreement", title="Own units, sorted again without the last fifth")
        if self.own_units:
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
        return ax


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
