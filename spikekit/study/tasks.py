"""The work on one session, in a form that can be sent to another process or machine."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from spikekit._version import __version__
from spikekit.core import files
from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.core.storage import INDEX, REPORT, check_output
from spikekit.core.words import named
from spikekit.io import read
from spikekit.run import sort
from spikekit.study import stamps
from spikekit.study.finding import PLAIN, Session
from spikekit.study.results import read_summary

Status = Literal["sorted", "resumed", "skipped", "failed", "not a recording"]

_READING = ("n_channels", "dtype", "gain_uv", "format", "stream", "variable", "snippets")
_FOR_TRACES = ("groups", "probe", "reference")
_drawing = threading.Lock()  # a Dask worker runs tasks in threads, and Matplotlib's settings are shared by all


@dataclass(frozen=True)
class Outcome:
    """What became of one session, whose result is in the folder `session` below the output. `why` names a failure."""

    session: str
    status: Status
    why: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """`settings` are the keywords of `sort` that decide the result, and `extras` those that do not."""

    session: Session
    folder: Path
    settings: Mapping[str, Any]
    extras: Mapping[str, Any]
    report: bool
    overwrite: bool

    def settled(self) -> Outcome | None:
        """The outcome, if it takes no work: the session is done, or its folder holds what may not be replaced."""
        if self.session.problem:
            return self._outcome("failed", self.session.problem)
        if not files.newest(self.folder, INDEX).exists():
            return None
        stamp = stamps.read_stamp(self.folder)
        if difference := self._difference(stamp):
            advice = "add --overwrite (overwrite=True) to sort it again, or give another folder with -o (out=)"
            return None if self.overwrite else self._outcome("failed", f"Its result {difference}: {advice}.")
        if stamp and (stamp.stage != "finished" or (self.report and not (self.folder / REPORT).exists())):
            return None
        return self._outcome("skipped")

    def run(self, workers: int = 1, progress: Progress = silent) -> Outcome:
        stamp, failed = stamps.read_stamp(self.folder), dict[str, str]()
        resumes = stamp is not None and not self._changed(stamp)
        if not (stamp and resumes and stamp.stage != "sorting" and not self._difference(stamp)):
            try:
                data, states_rate = self._read()
            except SpikekitError as error:
                doubted = not self.session.certain and "damaged" not in str(error)
                return self._outcome("not a recording" if doubted else "failed", one_line(error))
            stamp, failed = self._sort(data, states_rate, workers, progress)
        if self.report:
            from spikekit.report import write_report

            with _drawing:
                write_report(self.folder, self.folder / REPORT)
        if failed:
            why = f"Its other groups are saved, but {named('group', failed)} failed: {next(iter(failed.values()))}"
            return self._outcome("failed", why)
        replace(stamp, stage="finished").write(self.folder)
        return self._outcome("resumed" if resumes else "sorted")

    def _sort(
        self, data: Recording | Snippets, states_rate: bool, workers: int, progress: Progress
    ) -> tuple[stamps.Stamp, dict[str, str]]:
        """The session's new stamp, and the error of each group that failed."""
        precut, earlier = isinstance(data, Snippets), stamps.read_stamp(self.folder)
        settings = self._applicable(states_rate, precut)
        stamp = stamps.Stamp(
            paths=tuple(map(str, self.session.paths)),
            data=stamps.data_checksum(self.session.files),
            states_rate=states_rate,
            precut=precut,
            settings=stamps.comparable(settings),
        )
        # `settled` has decided that the result may go. Curated work and other people's files are still refused.
        check_output(self.folder, True, data.source)
        stamp.write(self.folder)
        keywords = {key: value for key, value in settings.items() if key not in (*_READING, "rate_hz")}
        try:
            sorting = sort(
                data,
                out=self.folder,
                jobs=workers,
                report=False,
                overwrite=True,
                progress=progress,
                **keywords,
                **self.extras,
            )
        except SpikekitError:
            self._restore(earlier)
            raise
        if not (failed := {group.name: group.error for group in sorting.groups if group.error}):
            stamp = replace(stamp, stage="saved")
            stamp.write(self.folder)
        return stamp, failed

    def _restore(self, stamp: stamps.Stamp | None) -> None:
        """Leave the folder as it was before a sort that was refused."""
        if stamp and files.newest(self.folder, INDEX).exists():
            stamp.write(self.folder)
            return
        (self.folder / stamps.NAME).unlink()
        with suppress(OSError):  # only an empty one goes
            self.folder.rmdir()

    def _read(self) -> tuple[Recording | Snippets, bool]:
        """The data, and whether it states its own rate."""
        paths, offered = list(self.session.paths), self._applicable(False, False)
        options = {key: value for key, value in offered.items() if key in _READING}
        if self.session.format == "raw" and not self.session.certain and "n_channels" not in options:
            raise SpikekitError("It lies beside a vendor's files: give --rate and --channels if it is a recording too.")
        if "format" not in self.settings and self.session.format != "raw":
            try:
                data = read(paths, **options)
            except SpikekitError:
                if "rate_hz" not in offered:
                    raise
            else:
                if data.rate_hz:
                    return data, True
        return read(paths, offered.get("rate_hz"), **options), False

    def _applicable(self, states_rate: bool, precut: bool) -> dict[str, Any]:
        """A study may mix formats, so what describes one kind of file is kept from the others."""
        name, spare = self.session.format, list(_FOR_TRACES * precut)
        if "format" not in self.settings:
            spare += ["rate_hz"] * states_rate + ["gain_uv"] * (name not in PLAIN)
            spare += ["n_channels", "dtype"] * (name != "raw") + ["variable"] * (name not in ("mat", "npz"))
        return {key: value for key, value in self.settings.items() if key not in spare}

    def _changed(self, stamp: stamps.Stamp) -> str:
        if stamp.data != stamps.data_checksum(self.session.files):
            return "is of a recording that has changed since"
        now = stamps.comparable(self._applicable(stamp.states_rate, stamp.precut))
        if keys := [key for key in sorted({*now, *stamp.settings}) if now.get(key) != stamp.settings.get(key)]:
            return f"was sorted with other settings ({', '.join(keys)})"
        return "is of another version" if self.overwrite and stamp.spikekit_version != __version__ else ""

    def _difference(self, stamp: stamps.Stamp | None) -> str:
        """Why the result in the folder is not the one that is asked for, if it is not."""
        if stamp and (stamp.stage == "sorting" or self._changed(stamp)):
            return self._changed(stamp)
        try:
            summary = read_summary(self.folder)
        except SpikekitError:
            return "is damaged"
        if not all(files.newest(self.folder, name).exists() for name in files.recorded(self.folder, INDEX) or ()):
            return "lacks some of its files"
        if stamp or (summary.edits and summary.source.paths == tuple(map(str, self.session.paths))):
            return ""
        return "was not made by --each, so its settings are not known"

    def _outcome(self, status: Status, why: str = "") -> Outcome:
        return Outcome(self.session.name, status, why)
