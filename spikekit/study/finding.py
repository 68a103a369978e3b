"""Every recording under some folders, each with the name that its result takes in the output's tree."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.storage import INDEX
from spikekit.io import formats, recognise
from spikekit.io.options import Options
from spikekit.io.parts.build import grouped

# Files that hold samples and say little else. All but the first three kinds are as often a lab's tracking or notes.
PLAIN = ("raw", "mda", "mtscomp", "mat", "npy", "npz", "wav", "text")
_SIGNALS = PLAIN[:3]
_BY_SITTING = ("neuralynx", "openephys", "tdt")  # their folder is read as one, even if it holds several sittings
_NEURALYNX_HEADER_BYTES = 16_384
_OTHER_SORTERS = ("params.py", "spike_times.npy")  # the mark of Kilosort's and Phy's folders
_TRIGGER = re.compile(r"(?<=\d)_t\d+(?=\.)")
_WHITENED_COPY = "temp_wh.dat"  # Kilosort leaves it beside the recording


@dataclass(frozen=True)
class Session:
    """One recording. `paths` are given to `read`, and `files` hold its data. `place` is its path without an extension.

    A session that is not `certain` is in a format that also serves other ends. `problem` says why it cannot be sorted.
    """

    format: str
    paths: tuple[Path, ...]
    files: tuple[Path, ...]
    place: Path
    name: str = ""
    certain: bool = True
    problem: str = ""


def find_sessions(roots: Sequence[Path], out: Path, format: str | None) -> list[Session]:
    """In the order of the tree. With a `format`, only the recordings in it; a file that is named always counts."""
    wanted, seen = format and formats.canonical(format), {out.resolve()}
    found: list[Session] = []
    for root in roots:
        if not root.exists():
            raise SpikekitError(f"{root} does not exist: check the path.")
        found += _below(root, wanted, seen) if root.is_dir() else [_named(root, wanted)]
    once = {tuple(path.resolve() for path in session.paths): session for session in found}
    return _with_names(list(once.values()), roots)


def _named(file: Path, wanted: str | None) -> Session:
    name = wanted or next(iter(recognise.by_format([file], Options())), None) or "raw"
    return Session(name, (file,), _same_stem(file) if name not in PLAIN else (file,), file.with_suffix(""))


def _same_stem(file: Path) -> tuple[Path, ...]:
    """The files of its format that a header such as Axona's .set stands for."""
    near = recognise.by_format([path for path in recognise.visible(file.parent) if path.stem == file.stem], Options())
    return tuple(next((files for files in near.values() if file in files), [file]))


def _below(folder: Path, wanted: str | None, seen: set[Path]) -> Iterator[Session]:
    if folder.resolve() in seen:  # a link may lead in a circle
        return
    seen.add(folder.resolve())
    try:
        entries = recognise.visible(folder)
        if folder / INDEX in entries:
            return
        if recognise.is_open_ephys_binary(folder):
            files = tuple(sorted(folder.rglob("continuous.dat")))
            yield from [Session("openephysbinary", (folder,), files, folder)] * (wanted in (None, "openephysbinary"))
            return
        here = list(_within(folder, entries, wanted))
        subfolders = [entry for entry in entries if entry.is_dir()]
    except OSError as error:
        yield Session("", (folder,), (), folder, problem=f"{one_line(error)}: check the folder's permissions.")
        return
    yield from here
    for subfolder in subfolders:
        yield from _below(subfolder, wanted, seen)


def _within(folder: Path, entries: list[Path], wanted: str | None) -> Iterator[Session]:
    """The recordings in a folder itself."""
    files = recognise.by_format([entry for entry in entries if entry.name != _WHITENED_COPY], Options())
    vendors = [name for name in files if name and name not in (*PLAIN, "pickle")]
    for name in vendors:
        if wanted in (None, name, f"{name}rawio"):
            yield from _of_vendor(name, files[name], folder)
    if "synthetic" in vendors:
        return
    sorted_by_others = any(folder / name in entries for name in _OTHER_SORTERS)
    for name in PLAIN:
        sure = name == wanted or (name in _SIGNALS and not vendors)
        likely = name in _SIGNALS or not (vendors or sorted_by_others or name == "text")
        if name == wanted or (wanted is None and likely):
            yield from (Session(name, (p,), (p,), p.with_suffix(""), certain=sure) for p in files.get(name, []))
    for path in [] if vendors or sorted_by_others else files.get(None, []):
        names = recognise.neo_names(path.suffix)
        if wanted in names or (wanted is None and len(names) == 1):
            yield Session(wanted or names[0], (path,), (path,), path.with_suffix(""), certain=bool(wanted))
    # A copy that failed leaves an empty file, which must not go missing in silence.
    for path in [] if vendors else entries:
        name = formats.BY_SUFFIX.get(path.suffix.lower(), "text")
        if name != "text" and wanted in (None, name) and path.is_file() and not path.stat().st_size:
            yield Session(name, (path,), (path,), path.with_suffix(""), certain=name not in PLAIN[3:])


def _of_vendor(name: str, files: list[Path], folder: Path) -> Iterator[Session]:
    if name == "spikeglx":
        yield from _spikeglx(files)
    elif name in _BY_SITTING and len(sittings := _sittings(name, files)) > 1:
        yield from (Session(name, tuple(own), tuple(own), min(own).with_suffix("")) for own in sittings)
    else:
        for _, paths in recognise.recordings_among(name, files, folder):
            whole = paths == [folder] or paths[0].stem == "info"  # Intan's header of a folder of .dat files
            own = files if whole else [file for file in files if file.stem in {path.stem for path in paths}]
            yield Session(name, tuple(paths), tuple(own), folder if whole else paths[0].with_suffix(""))


def _sittings(name: str, files: list[Path]) -> list[list[Path]]:
    """None if a file is too damaged to tell: reading the folder will then say so."""
    if name == "neuralynx":  # Cheetah opens a new set of files whether or not it is going to record
        files = [file for file in files if file.stat().st_size > _NEURALYNX_HEADER_BYTES]
    try:
        return formats.sittings(files, name)
    except SpikekitError:
        return []


def _spikeglx(files: list[Path]) -> Iterator[Session]:
    """Each probe of each gate, with all its triggers. The other devices mostly record no electrodes."""
    samples = [file for file in files if file.suffix != ".meta" and not file.stem.endswith(".lf")]
    for name, own in grouped(samples, lambda file: _TRIGGER.sub("", file.stem).removesuffix(".ap")).items():
        yield Session("spikeglx", tuple(own), tuple(own), own[0].with_name(name), certain=".imec" in name)


def _with_names(sessions: list[Session], roots: Sequence[Path]) -> list[Session]:
    """Each session's path below what the roots share. An extension stays only where two names would be the same."""
    folders = [root if root.is_dir() else root.parent for root in roots]
    try:
        skipped = len(Path(os.path.commonpath(folders)).parts)
    except ValueError:  # on several drives
        skipped = 0

    def name_of(place: Path) -> str:
        parts = place.parts[skipped:] or (place.name or "recording",)
        return "/".join(part.strip("\\/:").replace("\\", "/") if part == place.anchor else part for part in parts)

    counts = Counter(name_of(session.place).casefold() for session in sessions)
    named = []
    for session in sessions:
        name = name_of(session.place)
        ending = session.paths[0].suffix[1:] or session.format
        named.append(replace(session, name=name if counts[name.casefold()] == 1 else f"{name}-{ending}"))
    for same in grouped(range(len(named)), lambda i: named[i].name.casefold()).values():
        for number, i in enumerate(same[1:], 2):
            named[i] = replace(named[i], name=f"{named[i].name}-{number}")
    return named
