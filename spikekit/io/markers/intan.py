"""Intan's digital inputs and outputs: a word beside every sample, in the same file or in files of their own."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spikekit.core.clock import to_seconds
from spikekit.io.markers.lines import Events, Sitting, changes, edges, merged
from spikekit.io.parts.readers import Scale
from spikekit.io.parts.records import RecordReader, Records
from spikekit.io.vendors.intan import header_of, read_header

_INPUT_TYPE = {".rhd": 4, ".rhs": 5}  # the outputs' is one more
_WORD = np.dtype([("word", "<u2")])


def read(sitting: Sitting) -> list[Events]:
    before = (
        {} if sitting.previous is None or not _follows(sitting, sitting.previous) else _last_words(sitting.previous)
    )
    parts = []
    for lines, reader in _ports(sitting):
        sitting.check_scan(reader.path)
        samples, words = changes(reader.counts, reader.n_samples)
        # An edge may fall between two files of one recording.
        first = before.get(tuple(lines.values()), words[0])
        parts.append(edges(lines, to_seconds(np.r_[0, samples], sitting.segments), np.r_[first, words]))
    return [merged(parts)]


def _follows(sitting: Sitting, previous: Sitting) -> bool:
    last = previous.segments[-1]
    return abs((sitting.segments[0].t_start_s - last.t_start_s) * last.rate_hz - last.n_samples) < 1


def _last_words(sitting: Sitting) -> dict[tuple[str, ...], int]:
    return {
        tuple(lines.values()): own.counts(own.n_samples - 1, own.n_samples).item() for lines, own in _ports(sitting)
    }


def _ports(sitting: Sitting) -> Iterator[tuple[dict[int, str], RecordReader]]:
    """The name of each bit that was saved, and a reader of the words that hold them."""
    path = header_of(sitting.paths[0])
    suffix = ".rhs" if path.suffix.lower() == ".rhs" else ".rhd"
    _, channels, block, offset = read_header(path)
    for kind, way in enumerate(("in", "out"), _INPUT_TYPE[suffix]):
        own = [channel for channel in channels if channel["signal_type"] == kind]
        lines = {int(channel["native_order"]): channel["custom_channel_name"] for channel in own}
        if own and path.stat().st_size > offset:
            field = next(name for name, *_ in block if f"digital {way}" in name.lower().replace("-", " "))
            yield lines, Records(path, np.dtype(block), offset, stamped=True).reader([field], Scale())
        elif own and (joint := path.with_name(f"digital{way}.dat")).is_file():
            yield from _words(joint, lines)
        else:
            for channel in own:
                alone = path.with_name(f"board-{channel['native_channel_name']}.dat")
                yield from _words(alone, {0: channel["custom_channel_name"]})


def _words(path: Path, lines: dict[int, str]) -> Iterator[tuple[dict[int, str], RecordReader]]:
    if path.is_file() and len(records := Records(path, _WORD)):
        yield lines, records.reader(["word"], Scale())
