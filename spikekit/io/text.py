"""Text as people, Windows and spreadsheets save it: the one place for encodings and line ends."""

import codecs
import json
import logging
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.io import limits

logger = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_text(path: str | os.PathLike[str], *, max_bytes: int = limits.MAX_TEXT_BYTES, quiet: bool = False) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with "\\n" line ends.

    A code page is warned of, unless `quiet`: for a header of which only the ASCII matters.
    """
    path = Path(path)
    try:
        limits.check(path.stat().st_size, max_bytes, f"The size of {path.name} in bytes", "check that it is the file")
        data = path.read_bytes()
    except OSError as error:
        raise SpikekitError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SpikekitError(f"{path.name} is a workbook or an archive, not text: save it as CSV or plain text.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise SpikekitError(f"{path.name} is binary, or damaged {encoding}: save it as UTF-8 text.") from None
        # Code pages cannot be told apart, but they agree on digits and separators.
        if not quiet:
            logger.warning("%s is not UTF-8: read as Windows-1252, so letters outside ASCII may be wrong.", path.name)
        text = data.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise SpikekitError(f"{path.name} is binary, not text: check that it is the right file.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    return "utf-8" if 8 * abs(even - odd) <= len(data[:4096]) else "utf-16-le" if odd > even else "utf-16-be"


def read_json(path: Path) -> Any:
    text = read_text(path, max_bytes=limits.MAX_HEADER_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise SpikekitError(f"{path} is not valid JSON ({error}): mend it there.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two values under one key, and drop the other in silence."""
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r:.40} comes twice")
    return content
