"""MATLAB's files before version 7.3, through SciPy.

SciPy makes room for whatever size a variable states, and looks its type up unchecked, so each is checked here first.
"""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.parts.headers import damaged, whole
from spikekit.io.parts.readers import opened

_HEADER_BYTES, _TAG_BYTES, _PIECE_BYTES = 128, 8, 2**16
_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}  # by type
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_DEEPEST = 64
_MOST_EMPTY = 2**16  # blank letters, and structs without fields, take no room in the file
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)


def load_mat(path: Path) -> dict[str, Any]:
    """The variables, as scipy.io.loadmat gives them."""
    from scipy.io import loadmat

    size = path.stat().st_size
    limits.check_loaded(size, path.name)
    try:
        with opened(path) as file:
            start = file.read(_HEADER_BYTES)
            if 0 in start[:4]:
                _check_version_4(file, size, path.name)
            else:
                _check_version_5(file, start, size, path.name)
        return loadmat(path)
    except zlib.error as error:
        raise SpikekitError(f"The compressed values of {path.name} are damaged ({error}): copy it again.") from None


def _check_version_4(file: io.BufferedReader, size: int, name: str) -> None:
    at = 0
    while at < size:
        file.seek(at)
        fields = file.read(20).ljust(20, b"\xff")
        order = "<" if 0 <= struct.unpack_from("<i", fields)[0] <= 5000 else ">"
        kind, n_rows, n_columns, is_complex, n_letters = struct.unpack(f"{order}5i", fields)
        item_bytes = _VERSION_4_BYTES[whole(name, "a variable's type", kind // 10 % 100, high=5)]
        at += 20 + whole(name, "the length of a variable's name", n_letters, high=size)
        n_values = whole(name, "a variable's rows", n_rows) * whole(name, "a variable's columns", n_columns)
        n_bytes = n_values * item_bytes * (1 + (is_complex == 1 and kind % 10 != 2))
        at += whole(name, "a variable's size in bytes", n_bytes, high=max(0, size - at))


def _check_version_5(file: io.BufferedReader, start: bytes, size: int, name: str) -> None:
    if start[124:] not in (b"\0\1IM", b"\1\0MI"):
        raise damaged(name, "the version at byte 124", start[124:], "that of a MAT-file")
    order, at, total = "<" if start.endswith(b"IM") else ">", _HEADER_BYTES, 0
    while at < size:
        file.seek(at)
        kind, n_bytes = struct.unpack(f"{order}II", file.read(_TAG_BYTES).ljust(_TAG_BYTES, b"\xff"))
        whole(name, f"the size of the variable at byte {at:,}", n_bytes, 1, size - at - _TAG_BYTES)
        packed = kind == _COMPRESSED
        file.seek(at + _TAG_BYTES * packed)
        walk = _Walk(file, order, packed, name)
        walk.matrix(_TAG_BYTES + n_bytes * (limits.MAX_INFLATION if packed else 1), "a variable")
        at, total = at + _TAG_BYTES + n_bytes, total + walk.at
        limits.check_loaded(total, name)


class _Walk:
    """Goes through the tags of one variable. Values are passed over, and unpacked only to reach a later tag."""

    def __init__(self, file: io.BufferedReader, order: str, packed: bool, name: str):
        self.file, self.order, self.name = file, order, name
        self.inflater = zlib.decompressobj() if packed else None
        self.at, self._first = 0, file.tell()
        self._piece, self._piece_at = b"", 0

    def _take(self, n_bytes: int) -> bytes:
        if self.inflater is None:
            self.file.seek(self._first + self.at)
            taken = self.file.read(n_bytes)
        else:
            while self._piece_at + len(self._piece) < self.at + n_bytes and not self.inflater.eof:
                passed, packed = min(self.at - self._piece_at, len(self._piece)), self.inflater.unconsumed_tail
                packed = packed or self.file.read(_PIECE_BYTES)
                more = self.inflater.decompress(packed, _PIECE_BYTES)
                self._piece, self._piece_at = self._piece[passed:] + more, self._piece_at + passed
                if not packed and not more:
                    break
            taken = self._piece[self.at - self._piece_at :][:n_bytes]
        if len(taken) < n_bytes:
            raise SpikekitError(f"{self.name} is truncated or damaged, ending within a variable: copy it again.")
        self.at += n_bytes
        return taken

    def _element(self, end: int, field: str, *, keep: bool = True) -> tuple[int, bytes]:
        """The number of values in the next element, and with `keep` its bytes. Four bytes or fewer lie in the tag."""
        tag = self._take(_TAG_BYTES)
        kind, n_bytes = struct.unpack(f"{self.order}II", tag)
        n_within, kind = divmod(kind, 2**16)
        if kind not in _ITEM_BYTES or n_within > 4:
            raise damaged(self.name, f"the type of {field}", kind, "one of MATLAB's")
        if n_within:
            return n_within // _ITEM_BYTES[kind], tag[4 : 4 + n_within]
        room = min(end - self.at, limits.MAX_HEADER_BYTES) if keep else end - self.at
        after = self.at + whole(self.name, f"the length of {field}", n_bytes, high=room) + -n_bytes % 8
        content, self.at = self._take(n_bytes) if keep else b"", after
        return n_bytes // _ITEM_BYTES[kind], content

    def _integers(self, end: int, field: str) -> tuple[int, ...]:
        content = self._element(end, field)[1]
        return struct.unpack_from(f"{self.order}{whole(self.name, field, len(content) // 4, 1, 32)}i", content)

    def matrix(self, limit: int, label: str, depth: int = 0) -> None:
        kind, n_bytes = struct.unpack(f"{self.order}II", self._take(_TAG_BYTES))
        whole(self.name, f"the type of {label}", kind, _MATRIX, _MATRIX)
        whole(self.name, f"the depth of {label}", depth, high=_DEEPEST)
        # Some writers state a little more than they write.
        end = self.at + whole(self.name, f"the length of {label}", n_bytes, high=max(0, limit - self.at) + _TAG_BYTES)
        if not n_bytes:
            return
        (flags,) = struct.unpack_from(f"{self.order}I", self._take(2 * _TAG_BYTES), _TAG_BYTES)
        kind = whole(self.name, f"the class of {label}", flags & 0xFF, _CELL, _OPAQUE)
        if kind == _OPAQUE:
            for _ in range(3):
                self._element(end, f"the name of {label}")
            return self.matrix(end, label, depth + 1)
        shape = self._integers(end, f"the size of {label}")
        label = self._element(end, f"the name of {label}")[1].decode("latin-1")[:63].strip() or label
        n_values, n_inner, room = math.prod(shape), 0, math.inf
        if kind in (_CELL, _STRUCT, _OBJECT):
            n_fields = 1 if kind == _CELL else self._fields(end, label, kind)
            n_inner, room = n_values * n_fields, (end - self.at) // _TAG_BYTES // n_fields if n_fields else _MOST_EMPTY
        elif kind == _FUNCTION:
            n_inner = 1
        else:
            parts = range((3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX))
            stored = min(self._element(end, f"the values of {label}", keep=False)[0] for _ in parts)
            room = math.inf if kind == _SPARSE else stored or _MOST_EMPTY * (kind == _CHAR)
        if min(shape) < 0 or n_values > room:
            raise damaged(self.name, f"the size of {label!r}", "×".join(map(str, shape)), "what the file holds of it")
        for _ in range(n_inner):
            self.matrix(end, f"a part of {label.removeprefix('a part of ')}", depth + 1)

    def _fields(self, end: int, label: str, kind: int) -> int:
        if kind == _OBJECT:
            self._element(end, f"the class name of {label}")
        field = f"the field names of {label}"
        n_letters = whole(self.name, f"the length of {field}", self._integers(end, field)[0], 1)
        return len(self._element(end, field)[1]) // n_letters
