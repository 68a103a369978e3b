"""The results in a study's folder, as far as their `sorting.json` tells. No spikes are loaded."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from spikekit.core import files, packing, storage
from spikekit.core.clock import Segment
from spikekit.core.criteria import checked
from spikekit.core.errors import SpikekitError
from spikekit.core.parameters import Parameters
from spikekit.core.recording import Source
from spikekit.core.unit import Unit
from spikekit.io.parts.build import grouped, natural
from spikekit.study import stamps

STUDY, FORMAT, FORMAT_VERSION = "study.json", "spikekit-study", 1


@dataclass(frozen=True)
class SpikesSummary:
    movement: Any = None
    gains: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class GroupSummary:
    name: str
    channels: tuple[int, ...]
    duration_s: float
    spikes: SpikesSummary
    left_out: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The fields of a `Sorting` that hold no arrays, and the versions that wrote it."""

    format_version: int
    spikekit_version: str
    source: Source
    rate_hz: float | None
    segments: tuple[Segment, ...]
    precut: bool = False
    parameters: Parameters
    options: Mapping[str, Any] = field(default_factory=dict)
    groups: tuple[GroupSummary, ...]
    units: tuple[Unit, ...]
    edits: tuple[str, ...] = ()

    @property
    def duration_s(self) -> float:
        """The recorded time, without gaps; 0 for spikes without times."""
        return sum(segment.n_samples / segment.rate_hz for segment in self.segments)


class Entry(NamedTuple):
    """A session, and the result that stands for it: its own, or a curated one. Both are paths below the study."""

    session: str
    result: str
    summary: Summary


def read_summary(folder: Path) -> Summary:
    return storage.read_index_as(folder, Summary)


def folders_with(name: str, out: Path) -> Iterator[tuple[str, Path]]:
    """The folders below `out` that hold a file of this name, each with its relative path, in the order of the tree."""
    for parent, children, _ in os.walk(out):
        children[:] = sorted((child for child in children if child[0] != "."), key=natural)
        if (folder := Path(parent)) != out and files.newest(folder, name).is_file():
            yield folder.relative_to(out).as_posix(), folder


def entries(out: Path) -> tuple[list[Entry], dict[str, str]]:
    """Each session's result, and the fault of each that cannot be read.

    A curated result takes the place of the one that it was made from; of several, the one with the most edits does.
    """
    summaries, faults = {}, {}
    for name, folder in folders_with(storage.INDEX, out):
        try:
            summaries[name] = read_summary(folder)
        except SpikekitError as error:
            faults[name] = str(error)
    found = {}
    for same in grouped(summaries, lambda name: _origin(summaries[name])).values():
        same.sort(key=lambda name: (len(summaries[name].edits), not (out / name / stamps.NAME).exists()))
        result = same[-1] if summaries[same[-1]].edits else same[0]
        found[same[0]] = Entry(same[0], result, summaries[result])
    return [found[name] for name in summaries if name in found], faults


def _origin(summary: Summary) -> str:
    """What a result has in common with its curated copies."""
    options = {key: value for key, value in summary.options.items() if key != "criteria"}
    wires = [group.channels for group in summary.groups]
    return repr((summary.source.paths, summary.segments, summary.parameters, options, wires))


def write_study(out: Path, criteria: Mapping[str, Any]) -> None:
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "criteria": criteria}
    with files.staged_output(out / STUDY) as path:
        path.write_bytes((json.dumps(content, indent=1) + "\n").encode("ascii"))


def study_criteria(out: Path) -> dict[str, Any]:
    """Those that the study's table was last made with."""
    content = {}
    with suppress(*packing.DAMAGE):
        content = dict(json.loads((out / STUDY).read_bytes()))
    if content.get("format") != FORMAT:
        return {}
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise SpikekitError(f"{out / STUDY} is of a newer format than this spikekit reads: upgrade spikekit.")
    return checked(content.get("criteria", {}))
