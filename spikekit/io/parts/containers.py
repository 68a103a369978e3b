"""NumPy's and HDF5's files state the size of their arrays, and their libraries believe it. This checks it first."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.parts.headers import damaged, whole
from spikekit.io.parts.readers import opened

NpyHeader = tuple[tuple[int, ...], bool, np.dtype, int]
"""The shape, whether it is in Fortran order, the type, and the byte at which the values start."""

_UNWRITTEN_BYTES = 2**24  # HDF5 stores nothing for values that were never written, and small arrays are often so


def npy_header(path: Path) -> NpyHeader:
    with opened(path) as file:
        return _npy_header(file, path.stat().st_size, path.name)


def _npy_header(file: IO[bytes], size: int, name: str) -> NpyHeader:
    start = file.read(8)
    if start[:6] != b"\x93NUMPY" or len(start) < 8:
        raise damaged(name, "its first word", start[:6], "NUMPY")
    major = whole(name, "the version", start[6], 1, 3)
    stated = file.read(2 if major == 1 else 4)
    length = whole(name, "the length of its header", int.from_bytes(stated, "little"), 1, min(size, 2**16))
    parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    text = file.read(length)
    try:
        shape, fortran, dtype = parse(io.BytesIO(stated + text))
    except (LookupError, MemoryError, RecursionError, SyntaxError, TokenError, TypeError, ValueError):
        raise SpikekitError(
            f"{name} is truncated or damaged, for its header does not give descr, fortran_order and shape "
            f"({text.strip().decode('latin-1')!r:.90}): copy or save it again."
        ) from None
    return shape, fortran, dtype, 8 + len(stated) + length


def check_shape(name: str, shape: tuple[int, ...], item_bytes: int, n_bytes: int) -> None:
    """Refuse an array for which these bytes are too few."""
    if n_bytes < math.prod(shape) * item_bytes or not all(0 <= n < 2**62 for n in shape):
        raise SpikekitError(f"{name} is truncated, being too small for its shape {shape!s:.60}: copy or save it again.")


def load_npz(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an .npz."""
    arrays, size = {}, path.stat().st_size
    try:
        with zipfile.ZipFile(path) as archive:
            items = [item for item in archive.infolist() if item.filename.endswith(".npy")]
            for item in items:
                most = size * (limits.MAX_INFLATION if item.compress_type else 1)
                whole(path.name, f"the packed size of {item.filename}", item.compress_size, high=size)
                whole(path.name, f"the size of {item.filename}", item.file_size, high=most)
            limits.check_loaded(sum(item.file_size for item in items), path.name)
            for item in items:
                name = f"{item.filename} in {path.name}"
                with archive.open(item) as file:
                    shape, _, dtype, offset = _npy_header(file, item.file_size, name)
                    refuse_objects(name, dtype)
                    check_shape(name, shape, dtype.itemsize, item.file_size - offset)
                    file.seek(0)
                    arrays[item.filename.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    except (EOFError, NotImplementedError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise SpikekitError(f"{path.name} is a truncated or damaged archive ({error!s:.100}): copy it again.") from None
    return arrays


def refuse_objects(name: str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise SpikekitError(f"{name} holds pickled objects, which are never loaded: save a plain array of numbers.")


def held(dataset: Any) -> Any:
    """An HDF5 dataset, unless its shape is more than its file can hold."""
    if not (dataset.is_virtual or dataset.external):
        path, packed = Path(dataset.file.filename), dataset.id.get_create_plist().get_nfilters() > 0
        room = _UNWRITTEN_BYTES + path.stat().st_size * (limits.MAX_INFLATION if packed else 1)
        for shape in filter(None, (dataset.shape, dataset.chunks)):
            check_shape(f"{dataset.name} in {path.name}", shape, dataset.dtype.itemsize, room)
    return dataset
