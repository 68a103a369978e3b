"""Finished groups and parts of an unfinished run, kept in the output folder so that the same command can resume."""

import hashlib
import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from spikekit._version import __version__
from spikekit.core import files, packing
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.core.spikes import Group
from spikekit.core.storage import FORMAT_VERSION, INDEX, check_output
from spikekit.run.jobs import Job, SnippetsJob

_FOLDER = ".spikekit-groups"
_NOT_SETTINGS = ("recording", "snippets", "stem")
_PROBES, _PROBE_SAMPLES = 4, 256


class Checkpoints:
    """Claims the folder `out`, if there is one. A group's file is named by a hash of all that its result depends on."""

    def __init__(self, out: Path | None, overwrite: bool, data: Recording | Snippets, jobs: Sequence[Job]) -> None:
        self._folder = (out or Path()) / _FOLDER
        self._source: str | None = None
        self._made: list[Path] = []
        self._keeps_groups, self._saved, self.saved = len(jobs) > 1, self._folder / "saved", False
        if out is None:
            return
        paths = [Path(path) for path in data.source.paths]
        if paths:  # data in memory leaves no cheap proof that it is the same next time
            self._source = _fingerprint(data, paths, out)
            run = hashlib.sha256("".join(self._path(job).name for job in jobs).encode())
            self._saved = self._folder / f"saved-{run.hexdigest()[:32]}"
            self.saved = not overwrite and self._saved.is_file() and (out / INDEX).is_file()
        check_output(out, overwrite or self.saved, data.source)
        self._made = [self._folder] if out.exists() else [self._folder, out]
        with files.writing(out):
            self._folder.mkdir(parents=True, exist_ok=True)  # fails now, rather than after hours

    def __enter__(self) -> "Checkpoints":
        return self

    def __exit__(self, *error: object) -> None:
        for folder in self._made:
            with suppress(OSError):  # only an empty one goes
                folder.rmdir()

    def stem(self, job: Job) -> Path | None:
        """How the names of the files begin that keep the parts of a long recording."""
        return None if self._source is None else self._path(job).with_suffix("")

    def get(self, job: Job) -> Group | None:
        with suppress(*packing.DAMAGE):  # absent or damaged, it is sorted again
            if self._source is not None and self._keeps_groups:
                arrays = packing.read_arrays(self._path(job))
                return packing.unpack(Group, json.loads(arrays["json"].tobytes()), arrays, "group")
        return None

    def put(self, job: Job, group: Group) -> None:
        if self._source is not None and self._keeps_groups:
            arrays: packing.Arrays = {}
            arrays["json"] = np.frombuffer(json.dumps(packing.pack(group, arrays, "group")).encode(), np.uint8)
            with files.staged_file(self._path(job)) as path:
                packing.write_arrays(path, arrays)

    def mark_saved(self) -> None:
        """If the report is now cut short, the same command finds `saved` true, and goes on from there."""
        if self._source is not None:
            with files.writing(self._folder):
                self._saved.touch()

    def finish(self, *, keep_groups: bool) -> None:
        if self._made:
            self._saved.unlink(missing_ok=True)
            if not keep_groups:
                shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, job: Job) -> Path:
        arrays: packing.Arrays = {}
        settings = {f.name: getattr(job, f.name) for f in fields(job) if f.name not in _NOT_SETTINGS}
        settings["parameters"] = replace(job.parameters, chunk_s=1.0)
        if isinstance(job, SnippetsJob):
            settings["times"] = job.snippets.times
        digest = hashlib.sha256(json.dumps([self._source, packing.pack(settings, arrays, "job")]).encode())
        for array in arrays.values():
            digest.update(array.tobytes())
        return self._folder / f"{digest.hexdigest()[:32]}.npz"


def _fingerprint(data: Recording | Snippets, paths: list[Path], out: Path) -> str:
    """Changes with the version, with the files' sizes and dates, and with how they are read; not with `out`."""
    stamps, out = [], out.resolve()
    for path in paths:
        # A header may name its data, which then lies beside it under the same stem.
        near = path.rglob("*") if path.is_dir() else (p for p in path.parent.glob("*") if p.stem == path.stem)
        own = sorted(file for file in near if file.is_file() and out not in file.resolve().parents)
        stamps += [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in own]
    facts = (__version__, FORMAT_VERSION, data.source.format, data.source.options, data.rate_hz, data.segments, stamps)
    digest = hashlib.sha256(repr(facts).encode())
    if isinstance(data, Recording):
        for start in range(0, data.n_samples, data.n_samples // _PROBES + 1):
            with suppress(SpikekitError):  # the group that it concerns will say so
                digest.update(data.read(start, start + _PROBE_SAMPLES).tobytes())
    return digest.hexdigest()
