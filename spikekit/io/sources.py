"""Sends each kind of source to its reader: paths, arrays, and other libraries' objects."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import formats, objects
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.overlaps import each_sample_once
from spikekit.io.parts.arrays import from_array
from spikekit.io.parts.build import grouped, listed, noted
from spikekit.io.parts.headers import explained
from spikekit.io.recognise import recognise
from spikekit.io.saved import with_saved_files

logger = logging.getLogger(__name__)

_NESTED = ("openephysbinary", "spikeglx")  # a folder of these is read with its subfolders


def open_source(source: Any, options: Options) -> Recording | Snippets:
    if isinstance(source, Recording | Snippets):
        return source
    listlike = isinstance(source, list | tuple) or objects.is_a(source, "ObjectList")
    items = list(source) if listlike else [source]
    if not items or source is None:
        raise SpikekitError("There is nothing to read: give a path, an array or a Neo object.")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return _read_paths(items, options)
    if objects.is_a(source, "BaseRawIO"):
        return _read_raw_reader(source, options)
    if objects.is_a(source, "BaseRecording"):
        data = with_saved_files(objects.from_spikeinterface(source, options), source, options)
        return _from("spikeinterface", data, list(map(Path, data.source.paths)))
    if objects.belong_together(items):
        with explained("The object", "Neo data"):
            return _from("neo", objects.from_neo(items if listlike else source, options))
    if listlike and objects.is_a(items[0], "BaseNeo", "BaseRawIO", "BaseRecording", "Recording", "Snippets"):
        parts = [open_source(item, options) for item in items]
        joined = in_series(parts, [f"item {i}" for i in range(len(parts))], own_files=True)
        lengths = tuple(n for part in parts for n in part.source.object_lengths)
        whole = all(part.source.object_lengths for part in parts)
        return _from(
            joined.source.format, replace(joined, source=replace(joined.source, object_lengths=lengths * whole))
        )
    with explained(f"The {type(source).__name__}", "an array"):
        return _from("array", from_array(source, options, "the array"))


def _from(name: str, data: Recording | Snippets, paths: Sequence[Path] = ()) -> Recording | Snippets:
    return replace(data, source=replace(data.source, format=name, paths=tuple(map(str, paths))))


def _read_paths(paths: Sequence[Any], options: Options) -> Recording | Snippets:
    """What was named is read once. The electrodes of a sitting lie side by side, and sittings follow one another."""
    found = []
    for given in paths:
        # Links are not followed: their targets may have other names, and lie apart from their companion files.
        path = Path(os.path.abspath(Path(given).expanduser()))  # noqa: PTH100
        with explained(str(path), "a recording"):
            if not path.exists():
                raise SpikekitError(f"{path} does not exist: check the path.")
            name, files = recognise(path, options.format and formats.canonical(options.format), options)
        found += [(name, file) for file in files]
    once = _once(found)
    places = {file: place for place, (_, file) in enumerate(once)}
    sittings = [
        (name, sitting)
        for name, same in grouped(once, lambda pair: pair[0]).items()
        for sitting in formats.sittings([file for _, file in same], name)
    ]
    sittings.sort(key=lambda pair: min(map(places.__getitem__, pair[1])))
    parts = [formats.open_sitting(sitting, name, options) for name, sitting in sittings]
    names = [Path(*sitting[0].parts[-2:]) for _, sitting in sittings]
    if sittings[0][0] == "spikeglx" and len(streams := {part.source.options.get("stream") for part in parts}) > 1:
        raise SpikekitError(
            f"These are different probes or bands ({listed(sorted(map(str, streams)))}): sort them separately."
        )
    parts, names = each_sample_once(parts, names)
    data = _with_dates(in_series(parts, names, own_files=True), parts, names)
    # What each part chose for itself is repeated only if all chose alike.
    chosen = {k: v for k, v in data.source.options.items() if all(p.source.options.get(k) == v for p in parts)}
    if len(once) < len(found):
        logger.warning("Some files were named twice, or with their folder: each is read once.")
    return _from(once[0][0], replace(data, source=replace(data.source, options=chosen)), list(places))


def _with_dates(
    data: Recording | Snippets, parts: Sequence[Recording | Snippets], names: Sequence[Path]
) -> Recording | Snippets:
    """Each sitting keeps its start. They stay in the order named, with a word where their dates speak against it."""
    dates = [
        datetime.fromisoformat(part.source.start_date) for part in parts if part.source.start_date and part.segments
    ]
    if len(parts) < 2 or len(dates) < len(parts) or len({date.tzinfo is None for date in dates}) > 1:
        return data
    offsets_s = tuple(
        (date - dates[0]).total_seconds() - part.source.start_clock_s + data.source.start_clock_s
        for date, part in zip(dates, parts, strict=True)
    )
    starts_s = [offset_s + part.segments[0].t_start_s for offset_s, part in zip(offsets_s, parts, strict=True)]
    early = [(names[i + 1], names[i]) for i, (a, b) in enumerate(pairwise(starts_s)) if b <= a]
    note = "By their dates, {} did not begin after {}: they were read one after the other, as named."
    return noted(
        replace(data, source=replace(data.source, clock_offsets_s=offsets_s)),
        *(note.format(*pair) for pair in early[:1]),
    )


def _once(found: Sequence[tuple[str, Path]]) -> list[tuple[str, Path]]:
    """Without a path that was named before, by any name, or that lies in a folder which is read as a whole."""
    real = [(name, path.resolve()) for name, path in found]
    seen, folders = set(), {(name, path) for name, path in real if path.is_dir()}
    once = []
    for given, (name, path) in zip(found, real, strict=True):
        above = path.parents if name in _NESTED else path.parents[: 0 if path.is_dir() else 1]
        if path not in seen and not any((name, folder) in folders for folder in above):
            once.append(given)
        seen.add(path)
    return once


def _read_raw_reader(raw: Any, options: Options) -> Recording | Snippets:
    """Readers of the formats that Neo gets wrong are asked only for their files."""
    from spikekit.io.vendors import neo_raw

    with explained("The reader's file", type(raw).__name__):
        if corrected := neo_raw.files_to_correct(raw):
            return _read_paths(corrected, options)
        return _from("neo", neo_raw.read_handle(neo_raw.Handle(raw), options, type(raw).__name__))
