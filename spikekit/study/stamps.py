"""The hidden file in a session's result folder that says what was sorted into it, how, and how far that got."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spikekit._version import __version__
from spikekit.core import files, packing
from spikekit.core.checksums import checksum
from spikekit.core.contents import Contents
from spikekit.core.overwriting import INDEX, spikes_checksum

NAME, FORMAT_VERSION = ".spikekit-session.json", 1
_SAMPLE_BYTES, _SAMPLES = 2**14, 5


@dataclass(frozen=True, kw_only=True)
class Stamp:
    """`data` is a `data_checksum`, and `settings` are those that were used, in a `comparable` form.

    `states_rate` and `precut` decide which of a study's settings apply to this session.
    """

    format_version: int = FORMAT_VERSION
    spikekit_version: str = __version__
    stage: Literal["sorting", "saved", "finished"] = "sorting"
    paths: tuple[str, ...]
    data: str
    states_rate: bool
    precut: bool
    settings: Mapping[str, Any]

    def write(self, folder: Path) -> None:
        with files.staged_file(folder / NAME) as path:
            path.write_bytes((json.dumps(asdict(self), indent=1) + "\n").encode("ascii"))


def read_stamp(folder: Path) -> Stamp | None:
    with suppress(*packing.DAMAGE):
        stamp: Stamp = packing.unpack(Stamp, json.loads((folder / NAME).read_bytes()), {}, "stamp")
        return stamp if stamp.format_version <= FORMAT_VERSION else None
    return None


def data_checksum(paths: Iterable[Path]) -> str:
    """Of the files' sizes and a few pieces of each. Dates and places are left out, so that a study may be moved."""
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        digest.update(str(size).encode())
        with path.open("rb") as file:
            for piece in range(_SAMPLES):
                file.seek(max(size - _SAMPLE_BYTES, 0) * piece // (_SAMPLES - 1))
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def comparable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as JSON gives them back. A file or a result counts by its content."""
    return dict(json.loads(json.dumps({key: _content(settings[key]) for key in sorted(settings)}, default=_plain)))


def _content(value: Any) -> Any:
    if isinstance(value, str | Path):
        with suppress(OSError):
            path = Path(value).expanduser()
            return checksum(path / INDEX if path.is_dir() else path)
    return int(value) if isinstance(value, float) and value.is_integer() else value  # a flag gives 30000.0 for 30000


def _plain(value: Any) -> Any:
    if isinstance(value, Contents):
        return spikes_checksum(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.to_dict() if hasattr(value, "to_dict") else str(value)
