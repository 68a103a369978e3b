"""The hidden record beside each output, which tells whether anyone has changed its files since they were written."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

FORMAT, FORMAT_VERSION = "spikekit-checksums", 1


def record_name(output: str) -> str:
    """Each output has a record of its own, so that several programs can write into one folder at once."""
    return f".spikekit-{output}.checksums"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_record(record: Path, paths: Mapping[str, Path]) -> None:
    """`paths` has each file's final name, and where it is now."""
    sums = {name: checksum(paths[name]) for name in sorted(paths)}
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": sums}
    record.write_bytes((json.dumps(content, indent=1) + "\n").encode("ascii"))


def read_record(record: Path) -> dict[str, str] | None:
    """The checksum of each file. None if the record is absent, as in the outputs of early versions, or unusable."""
    try:
        content = json.loads(record.read_bytes())
        return dict(content["sha256"]) if content["format_version"] <= FORMAT_VERSION else None
    except (OSError, ValueError, LookupError, TypeError):
        return None
