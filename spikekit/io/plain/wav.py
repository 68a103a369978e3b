"""WAV: a list of chunks, of which one describes the samples and one holds them.

SciPy makes room for whatever length a chunk states, and stops at a length that a crash left too small.
"""

import io
import re
import struct
from pathlib import Path

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Reader, Recording
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.arrays import one_segment
from spikekit.io.parts.build import noted
from spikekit.io.parts.headers import damaged, whole
from spikekit.io.parts.readers import ArrayReader, FlatReader, Scale, opened, read_items
from spikekit.io.parts.records import truncation_note

_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE
_OPEN_ENDED = (0, 2**31 - 1, 2**32 - 1)  # the lengths of a file that was never closed, or was streamed
_MOST_CHUNKS = 1000
_TAIL_BYTES = 1024  # tags may follow the last chunk


def read(path: Path, options: Options) -> Recording:
    size = path.stat().st_size
    with opened(path) as file:
        order = ">" if file.read(4) == b"RIFX" else "<"
        described, offset, stated = _chunks(file, order, path.name)
        file.seek(offset + min(stated + stated % 2, size))
        following = file.read(8).ljust(8, b"\0")
    code, n_channels, stated_hz, _, frame, _, inner_code = struct.unpack_from(f"{order}HHIIHH8xI", described)
    code = inner_code if code == _EXTENSIBLE else code
    if code not in (_INTEGERS, _FLOATS):
        raise SpikekitError(f"{path.name} is compressed or damaged, its format tag being {code}: save it as PCM.")
    width, odd = divmod(frame, whole(path.name, "the channel count", n_channels, 1, limits.MAX_CHANNELS))
    if odd or width not in ((4, 8) if code == _FLOATS else range(1, 9)):
        raise damaged(path.name, "the block align", frame, f"the bytes of one sample on {n_channels} channels")
    room, notes = size - offset, []
    is_chunk = re.match(rb"[\w ]{4}", following) and struct.unpack(f"{order}4xI", following)[0] <= room - stated
    if stated > room and stated not in _OPEN_ENDED:
        if room % frame:
            raise damaged(path.name, "the length of its data", stated, f"at most the {room:,} bytes that are there")
        notes.append(truncation_note(path))
    elif stated > room or (room - stated > _TAIL_BYTES and not is_chunk and not following.startswith(b"ID3")):
        notes.append(f"{path.name} was not closed, so its header has a wrong length: all of its samples were read.")
    else:
        room = stated
    shape, (gain_uv, calibrated) = (room // frame, n_channels), options.gain()
    reader: Reader
    if width not in (1, 2, 4, 8):
        reader = ArrayReader(_widened(path, offset, shape, width, order), Scale(gain_uv))
    else:
        dtype = np.dtype(f"{order}{'f' if code == _FLOATS else 'u' if width == 1 else 'i'}{width}")
        reader = FlatReader(path, dtype, *shape, Scale(gain_uv), offset)
    return noted(one_segment(reader, shape, options.rate(stated_hz, path.name), calibrated), *notes)


def _chunks(file: io.BufferedReader, order: str, name: str) -> tuple[bytes, int, int]:
    """The description of the samples, the byte at which they start, and their stated length in bytes."""
    at = 12
    found: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        file.seek(at)
        if len(start := file.read(8)) < 8:
            break
        kind, length = struct.unpack(f"{order}4sI", start)
        if kind == b"data" and b"fmt " in found:
            return found[b"fmt "], at + 8, struct.unpack_from("<8xQ", found[b"ds64"])[0] if b"ds64" in found else length
        found[kind], at = file.read(min(length, 28)).ljust(28, b"\0"), at + 8 + length + length % 2
    raise damaged(name, f"its {'data' if b'fmt ' in found else 'fmt'} chunk", None, "where the chunk before it ends")


def _widened(path: Path, offset: int, shape: tuple[int, int], width: int, order: str) -> np.ndarray:
    """Samples of an odd width, such as 24 bits, as the upper bytes of the next integer type."""
    limits.check_loaded(path.stat().st_size, path.name)
    with opened(path) as file:
        stored = read_items(file, np.uint8, offset, width * shape[0] * shape[1]).reshape(-1, width)
    extra = -width % 4
    padded = np.pad(stored, ((0, 0), (extra, 0) if order == "<" else (0, extra)))
    return padded.view(f"{order}i{width + extra}").reshape(shape)
