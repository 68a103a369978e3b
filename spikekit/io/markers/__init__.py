"""The TTL pulses and markers that an acquisition system stores beside its signal.

Each format has a module whose `read(sitting)` gives the events of one sitting, parted wherever its clock starts again.
"""

import logging
import math
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment, clock_restarts, end_to_end, to_samples
from spikekit.core.contents import Contents
from spikekit.core.errors import SpikekitError
from spikekit.core.keywords import takes_rate_hz
from spikekit.core.recording import Recording, Source
from spikekit.core.result import load
from spikekit.core.snippets import Snippets
from spikekit.core.storage import INDEX
from spikekit.core.words import counted
from spikekit.io import formats, read
from spikekit.io.markers import neuralynx
from spikekit.io.markers.lines import Events, Sitting, merged
from spikekit.io.options import Options
from spikekit.io.parts.build import listed, natural
from spikekit.io.parts.headers import explained

logger = logging.getLogger(__name__)

_READERS = {name: name for name in ("axona", "blackrock", "intan", "neuralynx", "openephys", "plexon", "spikeglx")}
_READERS["openephysbinary"] = "openephys_binary"
# Files that may hold events and no signal.
_ALONE = {".stm": "axona", ".nev": "blackrock", ".events": "openephys", ".plx": "plexon"}
_MOST_LISTED = 12
_RESTART_S = 1e-3  # segments that overlap by less are on one clock
_QUICK_BYTES = 2**30  # what `info` reads at most, to answer within seconds


@takes_rate_hz
def read_events(source: Any, *, file: int | None = None, joined: bool | None = None, **options: Any) -> Events:
    """The TTL pulses and markers of a recording, in seconds on the clock of `Sorting.spike_train`.

    Parameters
    ----------
    source : a recording of Neuralynx, Blackrock, Open Ephys, Intan, SpikeGLX, Plexon or Axona, as `read` takes it;
        a file of their events; or a `Sorting` or its folder, whose recording is still where it was sorted.
    file, joined : as for `spike_train`, where several files were read as one.
    options : the keywords of `spikekit.read`, such as the `stream` whose clock is meant.

    Returns
    -------
    A dict from each name to its times, (n,); empty if there are none. A line's rising edges have its name, such as
    "TTL 1", and its falling ones "TTL 1 off". A code is named like "Strobed=12", and a text marker by its text.
    """
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path and path.suffix.lower() in _ALONE and path.is_file() and not (file or joined):
        name = "neuralynx" if neuralynx.is_events(path) else _ALONE[path.suffix.lower()]
        return _in_order(_runs(name, Sitting((path,), (), _options(options))))
    data = load(path) if path and (path / INDEX).is_file() else source
    data = data if isinstance(data, Contents) else read(data, **options)
    if data.source.format not in _READERS:
        raise SpikekitError(
            f"Events are not read from {data.source.format} data: give a recording of Neuralynx, Blackrock, "
            "Open Ephys, Intan, SpikeGLX, Plexon or Axona, or load the times yourself."
        )
    found = _events(data.source, data.segments, file, bool(joined))
    if found and file is None and joined is None and clock_restarts(data.segments):
        logger.warning(
            "Each file starts its clock anew, so the events do not ascend: give file=0, 1, ... for one file, "
            "or joined=True to lay the files end to end."
        )
    return found


def describe_events(data: Recording | Snippets) -> list[str]:
    """Lines for `spikekit info`. Events that cannot be read are no reason to withhold the rest."""
    if data.source.format not in _READERS:
        return []
    try:
        found = _events(data.source, data.segments, most_bytes=_QUICK_BYTES)
    except SpikekitError as error:
        return [f"Events are not listed. {error}"]
    shown = sorted(found, key=lambda name: -len(found[name]))[:_MOST_LISTED]
    lines = [
        f"  {name}: {counted(len(own), 'event')}, " + f"{own.min():.3f} to " * (len(own) > 1) + f"{own.max():.3f} s"
        for name, own in found.items()
        if name in shown
    ]
    if rest := len(found) - len(shown):
        lines.append(f"  ... and {counted(rest, 'other kind')}, which spikekit.read_events gives")
    return ["Events:", *lines] if found else ["There are no events."]


def named_samples(names: str, data: Recording | Snippets) -> np.ndarray | None:
    """The samples, (n,), of the events with this name, or these names with commas between. None without events."""
    if data.source.format not in _READERS or not (found := _events(data.source, data.segments, joined=True)):
        return None
    known = {name.casefold(): name for name in found} | {name: name for name in found}
    wanted = [names] if names in known else [name.strip() for name in names.split(",")]
    if not all(name in known or name.casefold() in known for name in wanted):
        raise SpikekitError(
            f"{names} is neither a file nor one of the recording's events: check the path, or give one of "
            f"{listed(map(repr, found), _MOST_LISTED)}."
        )
    times_s = np.concatenate([found[known.get(name) or known[name.casefold()]] for name in wanted])
    return to_samples(np.sort(times_s), end_to_end(data.segments))


def _events(
    source: Source,
    segments: Sequence[Segment],
    file: int | None = None,
    joined: bool = False,
    most_bytes: float = math.inf,
) -> Events:
    sittings = _sittings(source, segments, most_bytes)
    if file is not None and file not in range(len(sittings)):
        raise SpikekitError(f"There is no file {file!r}: give a number from 0 to {len(sittings) - 1}.")
    moved, parts = end_to_end(segments), []
    for number, sitting in enumerate(sittings):
        if file in (None, number):
            runs = _runs(source.format, sitting)
            shifts_s = [b.t_start_s - a.t_start_s for a, b in zip(segments, moved, strict=True) if a.file == number]
            parts += _shifted(runs, shifts_s, sitting) if joined else runs
    return _in_order(parts)


def _sittings(source: Source, segments: Sequence[Segment], most_bytes: float) -> list[Sitting]:
    """In the order in which they were read, which is that of `Segment.file`."""
    paths = [Path(path) for path in source.paths]
    if gone := [path for path in paths if not path.exists()]:
        raise SpikekitError(f"{gone[0]} is no longer there: give read_events the recording in its new place.")
    found = sorted(formats.sittings(paths, source.format), key=lambda own: min(map(paths.index, own)))
    if len(found) != segments[-1].file + 1:
        raise SpikekitError("The events of these files cannot be told apart: give read_events one file at a time.")
    sittings: list[Sitting] = []
    for number, own in enumerate(found):
        clock = tuple(segment for segment in segments if segment.file == number)
        sittings.append(
            Sitting(tuple(own), clock, _options(source.options), next(reversed(sittings), None), most_bytes)
        )
    return sittings


def _options(given: Any) -> Options:
    return Options(rate_hz=given.get("rate_hz"), stream=given.get("stream"))


def _runs(name: str, sitting: Sitting) -> list[Events]:
    with explained(f"The events of {sitting.paths[0].name}", name):
        runs: list[Events] = import_module(f"{__name__}.{_READERS[name]}").read(sitting)
    return [{name: np.sort(times_s) for name, times_s in merged([run]).items()} for run in runs]


def _shifted(runs: list[Events], shifts_s: list[float], sitting: Sitting) -> list[Events]:
    """The events moved on as their segments are. `shifts_s` has a value for each segment of the sitting."""
    steps = np.flatnonzero(np.diff(shifts_s, prepend=-np.inf) > _RESTART_S).tolist()
    if len(steps) > 1 and any(runs) and len(runs) != len(steps):
        raise SpikekitError(
            f"The clock of {sitting.paths[0].name} starts {len(steps)} times, and its events do not show in which "
            "part they lie: read each part by itself."
        )
    places = steps if len(steps) == len(runs) else [0] * len(runs)
    return [{name: own + shifts_s[at] for name, own in run.items()} for run, at in zip(runs, places, strict=True)]


def _in_order(parts: list[Events]) -> Events:
    return dict(sorted(merged(parts).items(), key=lambda pair: natural(pair[0])))
