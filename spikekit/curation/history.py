"""Edits that can be undone, and that are on disk before they count. docs/curating.md describes the file."""

import base64
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spikekit import curation
from spikekit.core import files, packing
from spikekit.core.errors import SpikekitError
from spikekit.core.overwriting import edits_beside as beside
from spikekit.core.overwriting import spikes_checksum
from spikekit.core.result import Sorting

__all__ = ["Edit", "History", "beside"]

FORMAT, FORMAT_VERSION = "spikekit-edits", 2
_MOST_HELD = 12  # earlier states held in memory; undoing past them repeats the edits from the start


@dataclass(frozen=True)
class Edit:
    """One step. `spikes` has a bit for each spike that a split divides, packed and in base 64.

    `into` is the id of the part that is split off, where that is not the first unused one.
    """

    action: Literal["merge", "split", "label", "drop"]
    units: tuple[int, ...]
    label: Any = None
    spikes: str = ""
    into: int = 0

    @classmethod
    def split(cls, unit: int, inside: np.ndarray) -> "Edit":
        return cls("split", (unit,), spikes=base64.b64encode(np.packbits(inside).tobytes()).decode("ascii"))

    def applied_to(self, sorting: Sorting) -> Sorting:
        match self.action:
            case "merge":
                return curation.merge(sorting, self.units)
            case "drop":
                return curation.drop(sorting, self.units)
            case "label":
                return curation.relabel(sorting, self.units, self.label)
            case "split":
                (unit,) = self.units
                bits = np.unpackbits(np.frombuffer(base64.b64decode(self.spikes), np.uint8))
                parted = curation.split(sorting, unit, bits[: sorting.unit(unit).n_spikes] if self.spikes else None)
                if self.into in (0, sorting.next_unit):
                    return parted
                clusters = parted.spike_clusters
                moved = curation.reassign(sorting, np.where(clusters == sorting.next_unit, self.into, clusters))
                sentence = parted.edits[-1].replace(f"into unit {sorting.next_unit}.", f"into unit {self.into}.")
                return replace(moved, edits=(*sorting.edits, sentence))
        raise ValueError(f"there is no edit {self.action!r}")


class History:
    """A sorting, and the edits of it that the file at `path` holds. The file is made by the first edit."""

    def __init__(self, original: Sorting, path: Path) -> None:
        self.original, self.path = original, path
        self._fingerprint, self._on_disk = spikes_checksum(original), self._read()
        self._undone: list[Edit] = []
        try:
            self.edits = self._parsed(self._on_disk) if self._on_disk is not None else []
            self._states = self._replayed(self.edits)
        except SpikekitError as error:
            raise SpikekitError(f"The edits in {path} cannot be used. {error}") from error
        except packing.DAMAGE as error:
            raise SpikekitError(
                f"{path} is damaged, or holds no edits of spikekit: move it away, or name another file with --edits."
            ) from error

    @property
    def sorting(self) -> Sorting:
        return self._states[-1]

    @property
    def can_redo(self) -> bool:
        return bool(self._undone)

    def do(self, edit: Edit) -> None:
        self._add(edit)
        self._undone.clear()

    def undo(self) -> None:
        if not self.edits:
            raise SpikekitError("There is no edit to undo.")
        last = self.edits[-1]
        self._keep(self.edits[:-1], self._states[:-1] or self._replayed(self.edits[:-1]))
        self._undone.append(last)

    def redo(self) -> None:
        if not self._undone:
            raise SpikekitError("There is no edit to redo.")
        self._add(self._undone[-1])
        self._undone.pop()

    def _add(self, edit: Edit) -> None:
        self._keep([*self.edits, edit], [*self._states[-_MOST_HELD:], edit.applied_to(self.sorting)])

    def _replayed(self, edits: list[Edit]) -> list[Sorting]:
        states = [self.original]
        for edit in edits:
            states = [*states[-_MOST_HELD:], edit.applied_to(states[-1])]
        return states

    def _keep(self, edits: list[Edit], states: list[Sorting]) -> None:
        if self._read() != self._on_disk:
            raise SpikekitError(
                f"{self.path} was changed by another program, so this edit was not made: close any other spikekit "
                "view of this result, and start this one again."
            )
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "result": self._fingerprint}
        steps = [{name: value for name, value in asdict(edit).items() if value} for edit in edits]
        content = (json.dumps(head | {"edits": steps}, indent=1) + "\n").encode("ascii")
        try:
            with files.staged_file(self.path) as stage:
                stage.write_bytes(content)
        except SpikekitError as error:
            raise SpikekitError(
                f"{self.path} cannot be written, so this edit was not made: make room on its disk, or start again "
                "with --edits and a file elsewhere."
            ) from error
        self.edits, self._states, self._on_disk = edits, states, content

    def _read(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() else None

    def _parsed(self, content: bytes) -> list[Edit]:
        stored = json.loads(content)
        if stored["format"] != FORMAT:
            raise ValueError("another format")
        if stored["format_version"] > FORMAT_VERSION:
            raise SpikekitError(f"They have format version {stored['format_version']}: upgrade spikekit.")
        if stored["edits"] and stored["result"] != self._fingerprint:
            raise SpikekitError("They belong to another sort: move the file away, or name another with --edits.")
        edits = [Edit(**step | {"units": tuple(step["units"])}) for step in stored["edits"]]
        return _with_first_ids(self.original, edits) if stored["format_version"] < 2 else edits


def _with_first_ids(original: Sorting, edits: list[Edit]) -> list[Edit]:
    """In version 1 a split took the id after the highest that was left, and later edits name the part by it."""
    ids, numbered = set(original.unit_ids), []
    for edit in edits:
        into = max(original.lineage.next_unit, max(ids, default=-1) + 1) if edit.action == "split" else 0
        ids -= set({"drop": edit.units, "merge": sorted(set(edit.units))[1:]}.get(edit.action, ()))
        ids |= {into} if into else set()
        numbered.append(replace(edit, into=into))
    return numbered
