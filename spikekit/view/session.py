"""What all open pages share: the result with its edits, and its recording."""

import os
from functools import cached_property
from itertools import count
from pathlib import Path
from threading import Lock

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting, load
from spikekit.curation.history import Edit, History, beside
from spikekit.plots.stretch import recording_of
from spikekit.view.colours import Colours
from spikekit.view.flags import Flags


class Session:
    """Hold `lock` to act on it. The trace and the suggestions take longer, so they hold only `slow_lock`."""

    def __init__(self, result: Path, edits: Path | None = None) -> None:
        original, result = load(result), result.expanduser().resolve()
        self.folder = result if result.is_dir() else result.parent
        self.history = History(original, edits or beside(self.folder))
        self.lock, self.slow_lock = Lock(), Lock()
        self.flags, self.colours = Flags(), Colours()
        self.colours.add(original.units)
        self.colours.add(self.sorting.units)
        self._followers: set[int] = set()  # the places of edits that were made in one step with the edit before

    @property
    def sorting(self) -> Sorting:
        return self.history.sorting

    @cached_property
    def recording(self) -> Recording:
        """It is opened only when the page is drawn, since some formats take seconds."""
        return recording_of(self.history.original)

    def do(self, *edits: Edit) -> None:
        """One step for `undo`."""
        first = len(self.history.edits)
        for place, edit in enumerate(edits, first):
            self.history.do(edit)
            self._followers = {earlier for earlier in self._followers if earlier < place} | ({place} - {first})
            self.colours.add(self.sorting.units)

    def undo(self) -> None:
        self.history.undo()
        while len(self.history.edits) in self._followers:
            self.history.undo()
        self.colours.add(self.sorting.units)

    def redo(self) -> None:
        self.history.redo()
        while len(self.history.edits) in self._followers:
            self.history.redo()
        self.colours.add(self.sorting.units)

    def free_folder(self) -> Path:
        names = (self.folder.with_name(f"{self.folder.name}-curated" + f"-{n}" * (n > 1)) for n in count(1))
        return next(name for name in names if not os.path.lexists(name))

    def save(self, name: str) -> Path:
        """Write a new result with its report. A bare name lies beside the result, and nothing is ever replaced."""
        from spikekit.report import write_report

        remedy = f"type a new name in the box, such as {self.free_folder().name}, and save again."
        if not name.strip():
            raise SpikekitError(f"The result needs a name: {remedy}")
        try:
            folder = (self.folder.parent / Path(name.strip()).expanduser()).resolve()
            if folder.exists():
                raise FileExistsError("it exists already, and is never replaced")
            if folder.is_relative_to(self.folder):
                raise ValueError("it lies inside the result")
            self.sorting.save(folder)
        except (OSError, ValueError, RuntimeError) as error:
            raise SpikekitError(f"Nothing was saved as {name.strip()} ({_cause(error)}): {remedy}") from error
        try:
            write_report(self.sorting, folder)
        except (OSError, SpikekitError) as error:
            raise SpikekitError(f"Saved as {folder}, but without its report ({_cause(error)}).") from error
        return folder


def _cause(error: BaseException) -> str:
    """Without the remedy of a `SpikekitError`, which names flags that the page does not have."""
    if isinstance(error, SpikekitError):
        return _cause(error.__cause__) if error.__cause__ else str(error).rpartition(": ")[0]
    return getattr(error, "strerror", None) or str(error)
