"""Sends each kind of source to its reader: paths, arrays, and other libraries' objects."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import formats, objects
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.parts.arrays import from_array
from spikekit.io.recognise import recognise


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
        return _from("spikeinterface", objects.from_spikeinterface(source, options))
    if objects.belong_together(items):
        with formats.explained("The object", "Neo data"):
            return _from("neo", objects.from_neo(items if listlike else source, options))
    if listlike and objects.is_a(items[0], "BaseNeo", "BaseRawIO", "BaseRecording", "Recording", "Snippets"):
        parts = [open_source(item, options) for item in items]
        joined = in_series(parts, [f"item {i}" for i in range(len(parts))], own_files=True)
        return _from(joined.source.format, joined)
    with formats.explained(f"The {type(source).__name__}", "an array"):
        return _from("array", from_array(source, options, "the array"))


def _from(name: str, data: Recording | Snippets, paths: Sequence[Path] = ()) -> Recording | Snippets:
    return replace(data, source=replace(data.source, format=name, paths=tuple(map(str, paths))))


def _read_paths(paths: Sequence[Any], options: Options) -> Recording | Snippets:
    found = []
    for given in paths:
        # Links are not followed: their targets may have other names, and lie apart from their companion files.
        path = Path(os.path.abspath(Path(given).expanduser()))  # noqa: PTH100
        with formats.explained(str(path), "a recording"):
            if not path.exists():
                raise SpikekitError(f"{path} does not exist: check the path.")
            name, files = recognise(path, options.format and formats.canonical(options.format), options)
        found += [(name, file) for file in files]
    name, files = found[0][0], [file for _, file in found]
    data = None
    if len(found) > 1 and all(other == name for other, _ in found):
        data = formats.open_together(files, name, options)
    if data is None:
        parts = [formats.open_path(file, kind, options) for kind, file in found]
        data = in_series(parts, [file.name for file in files], own_files=True)
        # What each part chose for itself is repeated only if all chose alike.
        chosen = {k: v for k, v in data.source.options.items() if all(p.source.options.get(k) == v for p in parts)}
        data = replace(data, source=replace(data.source, options=chosen))
    return _from(name, data, files)


def _read_raw_reader(raw: Any, options: Options) -> Recording | Snippets:
    """Readers of the formats that Neo gets wrong are asked only for their files."""
    from spikekit.io.vendors import neo_raw

    with formats.explained("The reader's file", type(raw).__name__):
        if corrected := neo_raw.files_to_correct(raw):
            return _read_paths(corrected, options)
        return _from("neo", neo_raw.read_handle(neo_raw.Handle(raw), options, type(raw).__name__))
