"""The formats by name, and how each is opened."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.build import grouped
from spikekit.io.parts.headers import explained
from spikekit.io.plain.raw import DAY_FILE


class Format(NamedTuple):
    """`home` is the reading function, imported on first use. Every such file starts with one of `magic`."""

    home: str
    suffixes: str = ""
    magic: tuple[bytes, ...] = ()


FORMATS = {
    "raw": Format("plain.raw.read_raw", ".raw .bin .dat .i16"),
    "synthetic": Format("plain.raw.read_synthetic"),
    "mtscomp": Format("plain.compressed.read", ".cbin"),
    "npy": Format("plain.files.read_npy", ".npy", (b"\x93NUMPY",)),
    "npz": Format("plain.variables.read_npz", ".npz", (b"PK\x03\x04",)),
    "mat": Format("plain.variables.read_mat", ".mat", (b"MATLAB 5", b"MATLAB 7")),
    "wav": Format("plain.wav.read", ".wav", (b"RIFF", b"RIFX", b"RF64")),
    "mda": Format("plain.files.read_mda", ".mda"),
    "text": Format("plain.files.read_columns", ".txt .csv .tsv .asc"),
    "neuralynx": Format("vendors.neuralynx.read", ".ncs .ntt .nst .nse .nrd", (b"########",)),
    "openephys": Format("vendors.openephys.read", ".continuous .spikes .openephys", (b"header.format",)),
    "openephysbinary": Format("vendors.openephys_binary.read", ".oebin"),
    "spikeglx": Format("vendors.spikeglx.read"),
    "intan": Format("vendors.intan.read", ".rhd .rhs", (b"\x02\x27\x91\xc6", b"\xac\x27\x91\xd6")),
    "axona": Format("vendors.axona.read", ".set"),
    "blackrock": Format(
        "vendors.blackrock.read",
        ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6 .nev",
        (b"NEURALEV", b"NEURALCD", b"NEURALSG", b"BREVENTS", b"BRSMPGRP"),
    ),
    "plexon": Format("vendors.plexon.read", ".plx", (b"PLEX",)),
    "spike2": Format("vendors.spike2.read", ".smr"),
    "tdt": Format("vendors.tdt.read", ".tsq .tev .tbk .sev"),
    "spikegadgets": Format("vendors.spikegadgets.read", ".rec"),
    "neuroscope": Format("vendors.neuroscope.read"),
    "nwb": Format("vendors.nwb.read", ".nwb"),
}
BY_SUFFIX = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes.split()}
BY_SUFFIX |= {".pkl": "pickle", ".pickle": "pickle", ".pl2": "plexon2", ".nix": "nix"}
# Formats that spread one sitting over files. Their modules have `sittings(paths)` and `read_files(paths, options)`.
_SPREAD = ("neuralynx", "openephys", "openephysbinary", "spikeglx", "intan", "axona", "blackrock", "tdt", "neuroscope")
# Neo's other readers that are safe. Some of the rest run what a file holds, or write beside it.
_WHOLE_FILE_READERS = {"nix": "NixIO", "neomatlab": "NeoMatlabIO", "igor": "IgorIO"}
_REFUSED = {
    "pickle": "is a pickle, and loading one can run code: save the signal as .npy",
    "plexon2": "is a .pl2, which Neo reads only by downloading and running a DLL: convert it to .plx with PlexUtil",
    "rawbinarysignal": "is raw binary: give --format raw",
}


def canonical(name: str) -> str:
    """The short name of a format or an extension. One that ends in RawIO is Neo's own reader, without corrections."""
    key = "".join(filter(str.isalnum, name.lower()))
    short = key.removesuffix("rawio") if key.endswith("rawio") else key.removesuffix("io")
    return key if key.endswith("rawio") and short in FORMATS else BY_SUFFIX.get(f".{short}", short)


def sittings(paths: Sequence[Path], name: str) -> list[list[Path]]:
    """These paths of one format, gathered into what was recorded at one time. A folder is a sitting of its own."""
    files = [path for path in paths if not path.is_dir()]
    folders = [[path] for path in paths if path not in files]
    if len(files) > 1 and name in _SPREAD:
        with explained(files[0].parent.name, name):
            return folders + _module(name).sittings(files)
    if len(files) > 1 and _opens_the_folder(name):
        days = [[path] for path in files if name == "synthetic" and DAY_FILE.fullmatch(path.name)]
        whole = grouped([path for path in files if [path] not in days], lambda path: path.parent)
        return folders + [same[:1] for same in whole.values()] + [day for day in days if day[0].parent not in whole]
    return folders + [[path] for path in files]


def open_sitting(paths: Sequence[Path], name: str, options: Options) -> Recording | Snippets:
    if len(paths) == 1:
        with explained(paths[0].name, name):
            return _opener(name, paths[0])(paths[0], options)
    with explained(paths[0].parent.name, name):
        return _module(name).read_files(paths, options)


def _module(name: str) -> Any:
    return import_module(f"spikekit.io.{FORMATS[name].home.rpartition('.')[0]}")


def _opens_the_folder(name: str) -> bool:
    if name in FORMATS:
        return name == "synthetic"
    from spikekit.io.vendors.neo_raw import raw_readers

    return getattr(raw_readers().get(name.removesuffix("rawio")), "rawmode", "") == "one-dir"


def _opener(name: str, path: Path) -> Callable[..., Recording | Snippets]:
    if name in _REFUSED:
        raise SpikekitError(f"{path.name} {_REFUSED[name]}.")
    if name in FORMATS:
        return getattr(_module(name), FORMATS[name].home.rpartition(".")[2])
    if name in _WHOLE_FILE_READERS:
        from spikekit.io.objects import read_neo_file

        return partial(read_neo_file, kind=_WHOLE_FILE_READERS[name])
    from spikekit.io.vendors.neo_raw import raw_readers, read_neo

    if kind := raw_readers().get(name.removesuffix("rawio")):
        return partial(read_neo, kind=kind)
    names = sorted({*FORMATS, *_WHOLE_FILE_READERS, *raw_readers()} - set(_REFUSED))
    raise SpikekitError(f"There is no format {name!r}: give {FLAGS['format']} one of {', '.join(names)}.")
