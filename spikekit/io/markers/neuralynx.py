"""Neuralynx's .nev: the words on its TTL ports, and the text that Cheetah or the experimenter entered."""

import re
from pathlib import Path

import numpy as np

from spikekit.io.markers.lines import Events, Sitting, by_name, codes, merged, port, runs
from spikekit.io.parts.build import grouped, natural
from spikekit.io.parts.readers import head
from spikekit.io.parts.records import Records

_HEADER_BYTES = 16384
_RECORD = np.dtype(
    {"names": ["us", "word", "text"], "formats": ["<u8", "<u2", "S128"], "offsets": [6, 16, 56], "itemsize": 184}
)
# What Cheetah's versions write beside a port's new word.
_PORT = re.compile(r"TTL (In|Out)put on|Port TTL|TTL Value|^$", re.IGNORECASE)


def is_events(path: Path) -> bool:
    """Blackrock's files have the same extension."""
    return path.suffix.lower() == ".nev" and path.is_file() and head(path, 8) == b"########"


def read(sitting: Sitting) -> list[Events]:
    files = [Records(path, _RECORD, _HEADER_BYTES, stamped=True).load() for path in _files(sitting.paths)]
    # A copy of a file adds nothing.
    rows = list(dict.fromkeys(row for records in files for row in records.tolist()))
    times_s, words = np.array([row[0] for row in rows]) / 1e6, np.array([row[1] for row in rows], np.int64)
    texts = [row[2].split(b"\0")[0].decode("latin-1").strip() for row in rows]
    return [_named(texts[run], times_s[run], words[run]) for run in runs(times_s)]


def _files(paths: tuple[Path, ...]) -> list[Path]:
    """Cheetah goes on in Events_0001.nev as it does in TT1_0001.ntt, so a signal that is named has its own events."""
    if is_events(paths[0]):
        return [paths[0]]
    folder = paths[0] if paths[0].is_dir() else paths[0].parent
    found = sorted(filter(is_events, folder.iterdir()), key=lambda path: natural(path.stem))
    own = [path for path in found if _part(path) in map(_part, paths)]
    return own if own and not paths[0].is_dir() else found


def _part(path: Path) -> list[str]:
    return re.findall(r"_0\d{3}$", path.stem)


def _named(texts: list[str], times_s: np.ndarray, words: np.ndarray) -> Events:
    parts = []
    for (name, is_port), rows in grouped(range(len(texts)), lambda row: _name(texts[row])).items():
        if is_port:
            parts.append(port(name, times_s[rows], words[rows]))
        elif np.ptp(words[rows]):
            parts.append(codes(name, times_s[rows], words[rows]))
        else:
            parts.append(by_name([name] * len(rows), times_s[rows]))
    return merged(parts)


def _name(text: str) -> tuple[str, bool]:
    """The name of a record's port, such as "TTL port 1", or else its text; and which of the two it is."""
    if not _PORT.search(text):
        return text, False
    places = [f"{kind.lower()} {n}" for kind, n in re.findall(r"(?i)\b(board|port):? (\d+)", text)]
    return " ".join(["TTL", *["out"] * ("Output" in text), *(place for place in places if place != "board 0")]), True
