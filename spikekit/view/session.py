"""What all open pages share: the result with its edits, and its recording."""

from collections.abc import Callable
from itertools import count
from pathlib import Path

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting, load
from spikekit.core.unit import Unit
from spikekit.core.words import rounded_down
from spikekit.curation.history import History, beside
from spikekit.plots.stretch import recording_of
from spikekit.plots.style import verdict
from spikekit.view.flags import Flags

_NOTABLE = 0.02  # a smaller change of a neighbour's predicted accuracy is not worth a mention


class Session:
    """`listeners` has a function for each open page, which is called when the units have changed."""

    def __init__(self, result: Path, edits: Path | None = None) -> None:
        original, result = load(result), result.expanduser().resolve()
        self.folder = result if result.is_dir() else result.parent
        self.history = History(original, edits or beside(self.folder))
        self.flags = Flags()
        self.listeners: list[Callable[[], None]] = []
        self.recording: Recording | None = None
        self.no_trace = ""
        try:
            self.recording = recording_of(original)
        except SpikekitError as error:
            self.no_trace = str(error)

    @property
    def sorting(self) -> Sorting:
        return self.history.sorting

    def free_folder(self) -> Path:
        names = (self.folder.with_name(f"{self.folder.name}-curated" + f"-{n}" * (n > 1)) for n in count(1))
        return next(name for name in names if not name.exists())

    def save(self, name: str) -> Path:
        """Write a new result with its report. A bare name lies beside the result, and nothing is ever replaced."""
        from spikekit.report import write_report

        folder = (self.folder.parent / Path(name.strip()).expanduser()).resolve()
        if folder.exists() or folder.is_relative_to(self.folder):
            raise SpikekitError(f"{folder} exists already, or lies in the result: give a new name to save under.")
        write_report(self.sorting, self.sorting.save(folder))
        return folder


def touched(before: Sorting, after: Sorting) -> tuple[list[Unit], list[Unit]]:
    """The units that an edit gave other spikes or a label of the user's, as they were and as they are."""
    old, new = ({row.unit: row for row in sorting.units} for sorting in (before, after))
    ids = {unit for unit in old | new if unit not in old or unit not in new or old[unit].n_spikes != new[unit].n_spikes}
    ids = ids or {unit for unit in new if old[unit].reason != new[unit].reason or old[unit].label != new[unit].label}
    return [old[unit] for unit in sorted(ids & set(old))], [new[unit] for unit in sorted(ids & set(new))]


def effects(before: Sorting, after: Sorting) -> list[str]:
    """What an edit did to the predicted accuracy of its own units and of others, in sentences."""
    was, now = touched(before, after)
    lines = [f"{name}: {'; '.join(map(_state, rows))}." for name, rows in (("Before", was), ("Now", now)) if rows]
    old = {row.unit: row for row in before.units if row not in was}
    others = [
        f"{_state(row)}, from {rounded_down(old[row.unit].predicted_accuracy)}"
        for row in after.units
        if row.unit in old and abs(row.predicted_accuracy - old[row.unit].predicted_accuracy) >= _NOTABLE
    ]
    return lines + [f"Also: {'; '.join(others)}."] * bool(others)


def _state(row: Unit) -> str:
    return f"unit {row.unit} at {rounded_down(row.predicted_accuracy)} ({verdict(row)})"
