"""Dataclasses as strict JSON plus named arrays, and back. Nothing is pickled, and equal values give equal bytes."""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, BinaryIO, Literal, get_args, get_origin, get_type_hints

import numpy as np

Arrays = dict[str, np.ndarray]

DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, MemoryError, ArithmeticError),
    *(RuntimeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)
"""What reading a damaged file can raise."""

_hints = cache(get_type_hints)


def pack(value: Any, arrays: Arrays, key: str) -> Any:
    """The JSON-safe part of a value. Its arrays go into `arrays`, each under `key` and its path from there.

    NaN becomes null, and an infinity its name. A field whose name begins with an underscore is left out.
    """
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return None
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.name[0] != "_"}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        arrays |= {f"{key}.{name}": item for name, item in value.items() if isinstance(item, np.ndarray)}
        return {k: pack(item, arrays, f"{key}.{k}") for k, item in value.items() if not isinstance(item, np.ndarray)}
    if isinstance(value, tuple | list):
        return [pack(item, arrays, f"{key}.{index}") for index, item in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def unpack(kind: Any, value: Any, arrays: Arrays, key: str) -> Any:
    """The value of type `kind` that `pack` took apart. Fields that are absent take their defaults."""
    if kind is np.ndarray:
        return arrays[key]
    if get_origin(kind) is UnionType:
        return None if value is None and key not in arrays else unpack(get_args(kind)[0], value, arrays, key)
    if get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise TypeError(f"{key} is {value!r:.40}, not a list")
        kinds = get_args(kind)[:1] * len(value) if get_args(kind)[-1] is ... else get_args(kind)
        return tuple(unpack(*each, arrays, f"{key}.{i}") for i, each in enumerate(zip(kinds, value, strict=True)))
    if isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple)):
        hints = {name: hint for name, hint in _hints(kind).items() if name in value or f"{key}.{name}" in arrays}
        return kind(**{name: unpack(hint, value.get(name), arrays, f"{key}.{name}") for name, hint in hints.items()})
    if get_origin(kind) is Literal and value not in get_args(kind):
        raise ValueError(f"{key} is {value!r:.40}, not one of {', '.join(get_args(kind))}")
    if kind is float and not (value is None or value in ("inf", "-inf") or isinstance(value, int | float)):
        raise TypeError(f"{key} is {value!r:.40}, not a number")
    if kind is float:
        return math.nan if value is None else float(value)
    if kind in (int, str, bool) and not isinstance(value, kind):
        raise TypeError(f"{key} is {value!r:.40}")
    return dict(value) if get_origin(kind) is Mapping else value


def write_arrays(path: Path | BinaryIO, arrays: Arrays) -> None:
    """An .npz file that holds no clock time."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array, order="C"), allow_pickle=False)


def read_arrays(path: Path) -> Arrays:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def to_archive(value: Any) -> np.ndarray:
    """The bytes of an .npz file that holds a value: its arrays, and the rest as JSON under the name "json"."""
    arrays: Arrays = {}
    arrays["json"] = np.frombuffer(json.dumps(pack(value, arrays, "value"), allow_nan=False).encode(), np.uint8)
    write_arrays(file := io.BytesIO(), arrays)
    return np.frombuffer(file.getvalue(), np.uint8)


def from_archive(kind: Any, archive: np.ndarray) -> Any:
    with np.lib.npyio.NpzFile(io.BytesIO(archive.tobytes()), allow_pickle=False) as file:
        arrays = dict(file)
    return unpack(kind, json.loads(arrays["json"].tobytes()), arrays, "value")
