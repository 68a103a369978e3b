"""What a damaged file is told: the field that is wrong, or failing that, what its parser raised."""

import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.options import FLAGS
from spikekit.io.parts.readers import head

_LARGEST = 2**62


def damaged(name: str, field: str, value: Any, wanted: str) -> SpikekitError:
    """The error for a field of the file `name`. `value` is None where it is missing."""
    shown = "missing" if value is None else f"{value!r:.40}" if isinstance(value, str | bytes) else f"{value!s:.40}"
    return SpikekitError(
        f"{name} is truncated or damaged, for {field} is {' '.join(shown.split())}, and should be {wanted}: "
        "copy it again, or mend that field."
    )


def whole(name: str, field: str, value: Any, low: int = 0, high: int = _LARGEST) -> int:
    """A field that counts something, as text or as a number."""
    number = _number(value)
    if not low <= number <= high or number % 1:
        wanted = f"of {low:,} or more" if high == _LARGEST else f"from {low:,} to {high:,}"
        raise damaged(name, field, value, f"a whole number {wanted}")
    return int(number)


def real(name: str, field: str, value: Any, *, positive: bool = False) -> float:
    """A field that measures something, as text or as a number."""
    if not math.isfinite(number := _number(value)) or (positive and number <= 0):
        raise damaged(name, field, value, "a number above 0" if positive else "a number")
    return number


def _number(value: Any) -> float:
    try:
        return float(value)
    except (OverflowError, TypeError, ValueError):
        return math.nan


@dataclass(frozen=True)
class Header:
    """The named fields of the file `name`. An absent or empty one takes its default, and without one is refused."""

    name: str
    fields: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.fields, Mapping):
            raise damaged(self.name, "an entry", self.fields, "a set of named fields")

    def __contains__(self, key: str) -> bool:
        return key in self.fields

    def get(self, key: str, default: Any = None) -> Any:
        value = self.fields.get(key)
        return default if value is None or (isinstance(value, str) and not value) else value

    def text(self, key: str, default: str | None = None) -> str:
        if not isinstance(value := self.get(key, default), str):
            raise damaged(self.name, key, value, "text")
        return value

    def entries(self, key: str, default: list[Any] | None = None) -> list["Header"]:
        """A list whose items have named fields of their own."""
        if not isinstance(value := self.get(key, default), list):
            raise damaged(self.name, key, value, "a list")
        return [Header(self.name, item) for item in value]

    def whole(self, key: str, default: int | None = None, low: int = 0, high: int = _LARGEST) -> int:
        return whole(self.name, key, self.get(key, default), low, high)

    def real(self, key: str, default: float | None = None) -> float:
        return real(self.name, key, self.get(key, default))

    def positive(self, key: str, default: float | None = None) -> float:
        return real(self.name, key, self.get(key, default), positive=True)


def unpacked(path: Path, layout: struct.Struct) -> tuple[Any, ...]:
    """The fixed fields with which a file starts."""
    if len(start := head(path, layout.size)) < layout.size:
        raise SpikekitError(f"{path.name} is truncated within its header: copy it again.")
    return layout.unpack(start)


def xml_root(path: Path, text: bytes | None = None) -> Any:
    """The root element of an XML file, or of this `text` from it."""
    from xml.etree import ElementTree

    text = head(path, limits.MAX_HEADER_BYTES) if text is None else text
    if b"<!ENTITY" in text:  # no acquisition system writes one, and a few of them can unfold to gigabytes
        raise damaged(path.name, "its XML", "<!ENTITY", "free of entities")
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise SpikekitError(f"{path.name} has damaged XML ({error}): copy it again, or mend it there.") from None


@contextmanager
def explained(what: str, name: str) -> Iterator[None]:
    """A damaged file can make a parser raise anything. The user gets one line, and the cause stays chained."""
    try:
        yield
    except SpikekitError:
        raise
    except ImportError as error:
        raise SpikekitError(f"Reading {what} as {name} needs {error.name or error}: install it with pip.") from error
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise SpikekitError(
            f"{what} cannot be read as {name} ({cause}): if it is truncated or damaged, copy it again; "
            f"if it is of another format, give {FLAGS['format']}."
        ) from error
