"""Blackrock's .nev: the digital port, the serial port and comments, which lie among the spikes."""

import struct

import numpy as np

from spikekit.io.markers.lines import Events, Sitting, by_name, codes, merged, port, runs
from spikekit.io.parts.readers import head
from spikekit.io.parts.records import Records

_HEADER = struct.Struct("<8xB3xIII")
_INPUT, _COMMENT = 0, 0xFFFF  # the ids of packets
_CHANGED, _SERIAL = 1, 128  # bits of the reason for an input's packet
_UTF_16 = 1
_CONTINUED = 2**32 - 1  # the tick of a packet that goes on with the one before


def read(sitting: Sitting) -> list[Events]:
    wanted = f"{sitting.paths[0].stem}.nev".lower()
    path = next((path for path in sitting.paths[0].parent.iterdir() if path.name.lower() == wanted), None)
    if path is None:
        return []
    version, offset, n_bytes, tick_hz = _HEADER.unpack(head(path, _HEADER.size))
    front = np.dtype([("tick", "<u8" if version >= 3 else "<u4"), ("id", "<u2"), ("kind", "<u2"), ("word", "<u2")])
    records = Records(path, np.dtype([*front.descr, ("rest", np.void, n_bytes - front.itemsize)]), offset, stamped=True)
    ticks, ids, kinds, words = records.scan("tick", "id", "kind", "word")
    whole, found = np.flatnonzero(ticks != _CONTINUED), []
    for run in runs(ticks[whole] / tick_hz):
        rows = whole[run]
        inputs = rows[(ids[rows] == _INPUT) & (kinds[rows] & _CHANGED > 0)]
        digital, serial = inputs[kinds[inputs] & _SERIAL == 0], inputs[kinds[inputs] & _SERIAL > 0]
        comments = rows[ids[rows] == _COMMENT]
        parts = [
            port("digital", ticks[digital] / tick_hz, words[digital]),
            codes("serial", ticks[serial] / tick_hz, words[serial]),
            by_name((_text(records.at([row])[0]) for row in comments), ticks[comments] / tick_hz),
        ]
        found.append(merged(parts))
    return found


def _text(packet: np.void) -> str:
    """A comment has its character set where an input has its reason, and then a colour of four bytes."""
    encoding = "utf-16-le" if packet["kind"] % 256 == _UTF_16 else "latin-1"
    return str(packet["rest"].tobytes()[2:].decode(encoding, "replace").split("\0")[0].lstrip("\ufeff"))
