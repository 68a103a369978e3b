"""The time stamps and unit numbers in vendors' spike files, in the files' own order. Sorting reads neither."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io.parts.readers import head
from spikekit.io.parts.records import Records
from spikekit.io.parts.wild import mended_stamps
from spikekit.io.vendors.axona import tetrode_file

NEURALYNX = {".ntt": 4, ".nst": 2, ".nse": 1}  # wires

Electrodes = Iterator[tuple[str, np.ndarray, np.ndarray]]
"""Each electrode's name, times in seconds and unit numbers."""

_NEURALYNX_HEADER_BYTES = 16384
_PLEXON_UNIT_WORD = -3  # a block's header ends with its unit and two counts, just before its samples


def _stated(text: bytes, key: str, default: int) -> int:
    found = re.search(rf"(?im)^\W*{key}[ \t:]+(\d+)".encode(), text)
    return int(found[1]) if found else default


def axona_times_s(path: Path) -> np.ndarray:
    header, records, n_spikes, _ = tetrode_file(path)
    ticks = records.load()["wires"]["tick"][:n_spikes, 0]
    return _as_read(ticks / header.positive("timebase", 96000))


def _as_read(times_s: np.ndarray) -> np.ndarray:
    """With wild stamps set aside, as they were for sorting."""
    return mended_stamps([times_s], [""])[0][0]


def neuralynx(path: Path) -> tuple[np.ndarray, np.ndarray]:
    n_samples = _stated(head(path, _NEURALYNX_HEADER_BYTES), "WaveformLength", 32)
    rest = 32 + 2 * n_samples * NEURALYNX[path.suffix.lower()]
    record = np.dtype([("us", "<u8"), ("entity", "<u4"), ("cell", "<u4"), ("rest", "u1", rest)])
    stamps_us, cells = Records(path, record, _NEURALYNX_HEADER_BYTES, stamped=True).scan("us", "cell")
    return _as_read(stamps_us / 1e6), cells


def plexon(path: Path) -> Electrodes:
    from spikekit.io.vendors.plexon import spike_blocks

    words = np.memmap(path, "<i2", "r", shape=path.stat().st_size // 2)
    for name, offsets, times_s in spike_blocks(path):
        yield name, _as_read(times_s), np.array(words[offsets // 2 + _PLEXON_UNIT_WORD])


def blackrock(path: Path) -> Electrodes:
    """A packet is a time stamp, of 64 bits from version 3 on, an electrode and a unit. Other ids are not spikes."""
    start = head(path, 24)
    if start[:8] not in (b"NEURALEV", b"BREVENTS"):
        raise ValueError("it does not start as a .nev does")
    header_bytes, size, tick_hz = np.frombuffer(start, "<u4", 3, 12).tolist()
    formats = ["<u8" if start[8] >= 3 else "<u4", "<u2", "u1"]
    record = np.dtype({"names": ["tick", "id", "unit"], "formats": formats, "itemsize": size})
    ticks, ids, units = Records(path, record, header_bytes).scan("tick", "id", "unit")
    for electrode in np.unique(ids[(ids > 0) & (ids <= 2048)]).tolist():
        yield f"ch{electrode}", _as_read(ticks[ids == electrode] / tick_hz), units[ids == electrode]


def mclust_clusters(path: Path) -> list[np.ndarray]:
    """The rows, from 0, of each cluster that MClust 4 saved as a list of spikes.

    They are MATLAB objects, whose fields lie in a second MAT stream: a table of names and of each object's
    (name, kind, value) triples, then the values.
    """
    from scipy.io import loadmat

    content = path.read_bytes()
    try:
        hidden = loadmat(io.BytesIO(content))["__function_workspace__"].tobytes()
        first = hidden[8 : 16 + int.from_bytes(hidden[12:16], "little")]
        stream = loadmat(io.BytesIO(content[:128] + first))["__function_workspace__"]
        cells = stream["MCOS"][0, 0][0][-1].ravel()
        table = cells[0].tobytes()
        _, n_names, _, _, _, start, stop = np.frombuffer(table, "<u4", 7).tolist()
        names, words = table[40:].split(b"\0")[:n_names], np.frombuffer(table[start + 8 : stop], "<u4").tolist()
        if any(name.endswith(b"Cluster") and name != b"SpikelistCluster" for name in names):
            raise ValueError("bounds, not lists")
        lists = []
        while words:
            fields = {names[name - 1]: value for name, _, value in np.reshape(words[1 : 1 + 3 * words[0]], (-1, 3))}
            lists.append(cells[fields[b"mySpikes"] + 2].ravel().astype(np.int64) - 1)
            words = words[(3 * words[0] + 2) // 2 * 2 :]  # each object is padded to eight bytes
    except Exception as error:  # SciPy has many kinds for a damaged file
        raise SpikekitError(
            f"{path.name} does not hold its clusters as MClust 4's lists of spikes: write .t files in MClust, and "
            "give those."
        ) from error
    return lists
