"""Which format a file is in, and which recording a folder holds."""

import re
from itertools import islice
from pathlib import Path

from spikekit.core.errors import SpikekitError
from spikekit.io.formats import BY_SUFFIX, FORMATS
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.build import grouped, listed, natural
from spikekit.io.parts.readers import head
from spikekit.io.plain.raw import DAY_FILE

Found = tuple[str, list[Path]]
"""A format, and the paths that make one recording in it."""

# Formats in which the folder is the recording.
_FOLDERS = ("synthetic", "neuralynx", "openephys", "openephysbinary", "spikeglx", "tdt")
# Files that also lie beside a vendor's recording as notes and exports, from the likeliest to be the signal.
_PLAIN = (("mda", "mat", "wav", "npy", "raw", "mtscomp"), ("npz", "text"))
_OPEN_EPHYS_LEVELS = ("Record Node*", "experiment*", "recording*", "structure.oebin")
_INTAN_FILES = ("amp", "time.", "aux", "supply.", "vdd-", "board-", "analog", "digital")
_NO_SIGNAL = (("neuralynx", ".nev"), ("neuralynx", ".nvt"), ("openephys", ".events"))
_DEPTH, _MOST_FOLDERS = 3, 64


def recognise(path: Path, name: str | None, options: Options) -> Found:
    """What to read for this path. `name` is the format, if the user gave one."""
    if path.is_dir():
        return _recognise_folder(path, name, options)
    if not path.is_file() or not path.stat().st_size:
        raise SpikekitError(f"{path} is empty, or is no ordinary file: give the file that holds the recording.")
    return name or _recognise_file(path, options), [path]


def _recognise_file(path: Path, options: Options) -> str:
    start, name = head(path, 16), _by_name(path, options)
    by_content = next((key for key, format in FORMATS.items() if start.startswith(format.magic)), None)
    if start.startswith(b"PK\x03\x04") and name != "npz":
        raise SpikekitError(f"{path.name} is a workbook or an archive: save it as CSV, or unpack it.")
    if by_content == "neuralynx" and b"neuralynx" not in head(path, 256).lower():
        by_content = by_content if name == by_content else None  # a line of hashes may start any text
    if (by_content, path.suffix.lower()) in _NO_SIGNAL:
        raise SpikekitError(f"{path.name} holds {by_content} events or video, not a signal: give its folder.")
    if by_content and by_content != name:
        raise SpikekitError(
            f"{path.name} is in {by_content} format by its content, so its extension is wrong: "
            f"rename it, or give --format {by_content} (format=)."
        )
    own = name in FORMATS and FORMATS[name].magic and path.suffix.lower() not in (".dat", ".openephys", ".mat")
    if own and not by_content:
        raise SpikekitError(
            f"{path.name} does not start as {name} files do, so it is damaged or its extension is wrong: "
            f"give its true format with {FLAGS['format']}, such as raw."
        )
    if start.startswith(b"MC_DataTool"):
        return "rawmcs"
    return name or ("raw" if options.n_channels else _by_neo(path))


def _by_name(path: Path, options: Options) -> str | None:
    """The format by the extension, and for headerless files by what lies beside them."""
    suffix = path.suffix.lower()
    is_day = DAY_FILE.fullmatch(path.name) and not options.n_channels
    if (is_day or path.name in ("recording.raw", "meta.json")) and all(
        path.with_name(n).is_file() for n in ("recording.raw", "meta.json")
    ):
        return "synthetic"
    if suffix[1:].isdigit() and (path.with_suffix(".set").is_file() or head(path, 10) == b"trial_date"):
        return "axona"
    if options.n_channels and options.rate_hz and BY_SUFFIX.get(suffix) == "raw":
        return "raw"
    xml = path.with_suffix(".xml")
    if suffix in (".xml", ".dat", ".lfp", ".eeg") and xml.is_file() and b"<acquisitionSystem" in head(xml, 2**16):
        return "neuroscope"
    if suffix == ".bin" and path.with_suffix(".set").is_file():
        return "axona"
    pair = (".meta",) if suffix in (".bin", ".cbin") else (".bin", ".cbin") if suffix == ".meta" else ()
    if any(path.with_suffix(other).is_file() for other in pair):
        return "spikeglx"
    if path.name == "continuous.dat" and any((folder / "structure.oebin").is_file() for folder in path.parents[:3]):
        return "openephysbinary"
    if suffix == ".dat" and path.name.startswith(_INTAN_FILES) and any(path.parent.glob("info.rh[ds]")):
        return "intan"
    return BY_SUFFIX.get(suffix)


def neo_names(suffix: str) -> list[str]:
    """Neo's raw readers for an extension, among the formats that are not handled here."""
    from spikekit.io.vendors.neo_raw import raw_readers

    readers = {name: kind for name, kind in raw_readers().items() if name not in (*FORMATS, "phy", "rawbinarysignal")}
    return [
        name
        for name, kind in readers.items()
        if suffix[1:].lower() in set(map(str.lower, kind.extensions)) - {"", "json"}
    ]


def _by_neo(path: Path) -> str:
    names = neo_names(path.suffix)
    if len(names) == 1:
        return names[0]
    if names:
        raise SpikekitError(f"Several formats end in {path.suffix}: give {FLAGS['format']} one of {listed(names)}.")
    raise SpikekitError(
        f"The format of {path.name} is not known from its extension or its content: name it with {FLAGS['format']}, "
        "or give --rate, --channels and --dtype if it is raw binary."
    )


def _recognise_folder(folder: Path, name: str | None, options: Options) -> Found:
    if (folder / "sorting.json").is_file():
        raise SpikekitError(f"{folder} holds a result, not a recording: give the recording, or use spikekit.load.")
    found = [item for item in _search(folder, options, _DEPTH) if name in (None, item[0])]
    if len(found) == 1:
        return found[0]
    if found:
        names = listed(paths[0].relative_to(folder) if paths[0] != folder else kind for kind, paths in found)
        raise SpikekitError(
            f"{folder} holds {len(found)} recordings, or files that look like one ({names}): "
            "name one, or several to sort them together."
        )
    if name is None:
        raise SpikekitError(f"{folder} holds no recording of a known format: name the file, or give {FLAGS['format']}.")
    return name, [folder]


def is_open_ephys_binary(folder: Path) -> bool:
    return any(any(folder.glob("/".join(_OPEN_EPHYS_LEVELS[level:]))) for level in range(len(_OPEN_EPHYS_LEVELS)))


def visible(folder: Path) -> list[Path]:
    return sorted((p for p in folder.iterdir() if p.name[0] != "."), key=lambda p: natural(p.name))


def by_format(entries: list[Path], options: Options) -> dict[str | None, list[Path]]:
    """The files among a folder's entries, under the format that their names suggest."""
    files = grouped((p for p in entries if p.is_file() and p.stat().st_size), lambda p: _by_name(p, options))
    if "neuralynx" in files:
        files.pop("blackrock", None)  # its events are a .nev too
    if "neuroscope" in files:
        files.pop("intan", None)  # the same samples, to which the .xml adds their groups
    return files


def _search(folder: Path, options: Options, depth: int) -> list[Found]:
    """The recordings in a folder. Vendors' files count before plain ones, and those before subfolders."""
    if is_open_ephys_binary(folder):
        return [("openephysbinary", [folder])]
    entries = visible(folder)
    if folder / "sorting.json" in entries:
        return []
    files = by_format(entries, options)
    vendors = [name for name in files if name and not any(name in names for names in _PLAIN) and name != "pickle"]
    if found := [item for name in vendors for item in recordings_among(name, files[name], folder)]:
        return found
    subfolders = islice(filter(Path.is_dir, entries), _MOST_FOLDERS if depth else 0)
    below = [item for subfolder in subfolders for item in _search(subfolder, options, depth - 1)]
    likely, unlikely = ([(name, [p]) for name in names for p in files.get(name, [])] for names in _PLAIN)
    if likely or below:
        return likely + below
    by_neo = [(names[0], [p]) for p in files.get(None, []) if len(names := neo_names(p.suffix)) == 1]
    return by_neo or unlikely


def recordings_among(name: str, files: list[Path], folder: Path) -> list[Found]:
    if name in _FOLDERS:
        return [(name, [folder])]
    if name == "intan":
        # A long recording is cut into files named base_YYMMDD_HHMMSS.
        headers = [path for path in files if path.suffix != ".dat"]
        return [(name, same) for same in grouped(headers, lambda p: re.sub(r"_\d{6}_\d{6}$", "", p.stem)).values()]
    found = []
    for same in grouped(files, lambda path: path.stem).values():
        leads = [path for path in same if path.suffix.lower() in (".set", ".xml")]
        found.append((name, leads or same))
    return found
