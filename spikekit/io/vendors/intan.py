"""Intan .rhd and .rhs, in one file or split by signal or by channel.

Neo parses the header. It then fails on temperature sensors (as in version 1.5), on gaps and on a truncated file,
and starts every file at time 0, so the amplifier channels and their clock are read here.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio import intanrawio

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.combine import side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, listed, noted
from spikekit.io.parts.headers import Header, damaged, whole
from spikekit.io.parts.readers import FlatReader, Scale, head, opened, read_items
from spikekit.io.parts.records import Records, truncation_note
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.streams import Stream, choose

_RHS_MAGIC = b"\xac\x27\x91\xd6"
GAIN_UV = 0.195
_NO_TEXT = 2**32 - 1
_SIGNAL_TYPES = {"rhd": range(6), "rhs": (0, 3, 4, 5, 6)}
_STAMP = re.compile(r"_(\d\d)(\d\d)(\d\d)_(\d\d)(\d\d)(\d\d)$")


def read(path: Path, options: Options) -> Recording | Snippets:
    return read_files([path], options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, header_of).values())


def header_of(path: Path) -> Path:
    if path.is_dir() or path.suffix == ".dat":
        return next((path if path.is_dir() else path.parent).glob("info.rh[ds]"), path)
    return path


def read_header(path: Path) -> tuple[Any, ...]:
    """Neo's general fields, its channels, its layout of a block, and the byte at which the blocks start."""
    kind = "rhs" if head(path, 4) == _RHS_MAGIC else "rhd"
    with opened(path) as file:
        _check_header(file, kind, path)
    return getattr(intanrawio, f"read_{kind}")(path, "header-attached")[:4]


def _check_header(file: io.BufferedReader, kind: str, path: Path) -> None:
    """Neo makes room for whatever length a text states, and knows a field that is wrong only by its value."""
    size = min(path.stat().st_size, limits.MAX_HEADER_BYTES)

    def fields(*parts: str) -> Header:
        found: dict[str, Any] = {}
        for key, form in (field for part in parts for field in getattr(intanrawio, f"{kind}_{part}")):
            found[key] = read_items(file, "<u4" if form == "QString" else form, file.tell(), 1).item()
            if form == "QString" and found[key] != _NO_TEXT:
                text = file.read(whole(path.name, f"the length of {key}", found[key], high=size - file.tell()))
                try:
                    found[key] = text.decode("utf-16")
                except UnicodeDecodeError:
                    raise damaged(path.name, key, text, "text") from None
        return Header(path.name, found)

    if kind == "rhd":
        base = fields("global_header_base")
        version = (base.whole("major_version"), base.whole("minor_version"))
        later = [f"global_header_v{a}{b}" for a, b in ((1, 1), (1, 3), (2, 0)) if version >= (a, b)]
    general = fields(*["global_header_part1", *later, "global_header_final"] if kind == "rhd" else ["global_header"])
    general.whole("num_temp_sensor_channels", 0, high=limits.MAX_CHANNELS)
    names = set()
    for _ in range(general.whole("nb_signal_group", low=1)):
        group = fields("signal_group_header")
        for _ in range(group.whole("channel_num") if group.get("signal_group_enabled") else 0):
            if (channel := fields("signal_channel_header")).get("channel_enabled"):
                if channel.get("signal_type") not in _SIGNAL_TYPES[kind]:
                    raise damaged(path.name, "signal_type", channel.get("signal_type"), "one of Intan's")
                if (name := channel.text("native_channel_name")) in names:
                    raise damaged(path.name, "native_channel_name", name, "another for each channel")
                names.add(name)


def read_files(paths: Sequence[Path], options: Options) -> Recording:
    """Files that share a header. Of those that hold one channel each, only the named ones are read, if any is."""
    path, named = header_of(paths[0]), {file.stem.removeprefix("amp-") for file in paths if file.match("amp-*.dat")}
    info, channels, block, offset = read_header(path)
    names = {c["native_channel_name"]: c["custom_channel_name"] for c in channels if c["signal_type"] == 0}
    if not names:
        raise SpikekitError(f"{path.name} has no amplifier channels: for its other inputs, give --format IntanRawIO.")
    if unknown := named - set(names):
        raise SpikekitError(
            f"{path.name} lists no channel {listed(sorted(unknown))}: give the files that it came with."
        )
    names = {native: name for native, name in names.items() if native in named or not named}
    rate_hz = options.rate(float(info["sampling_rate"]), path.name)
    gain_uv, _ = options.gain(GAIN_UV)
    if path.stat().st_size > offset:
        blocks = Records(path, np.dtype(block), offset, stamped=True)
        recording = _signals(blocks, names, Scale(gain_uv, -32768 * gain_uv), blocks, rate_hz)
    else:
        n_auxiliary = sum(channel["signal_type"] == 1 for channel in channels)
        recording = _split(path, names, bool(named), n_auxiliary, Scale(gain_uv), rate_hz)
    # The header has no date, and the software writes it into the name of the file or the folder.
    if match := _STAMP.search(path.stem) or _STAMP.search(path.parent.name):
        start = "20{}-{}-{}T{}:{}:{}".format(*match.groups())
        recording = dated(recording, start, clock_s=recording.segments[0].t_start_s)
    chosen = choose([Stream("amplifier", recording.n_channels, lambda: recording, rate_hz)], options, path.name)
    assert isinstance(chosen, Recording)
    return chosen


def _split(
    path: Path, names: dict[str, str], by_channel: bool, n_auxiliary: int, scale: Scale, rate_hz: float
) -> Recording:
    clock_path, joint = path.with_name("time.dat"), path.with_name("amplifier.dat")
    clock = Records(clock_path, np.dtype([("timestamp", "<i4")])) if clock_path.is_file() else None
    if joint.is_file() and not by_channel:
        # The software can add the auxiliary inputs to this file. Only its size against the clock's tells.
        n_stored, size = len(names), joint.stat().st_size
        if clock and round(size / 2 / len(clock)) == n_stored + n_auxiliary:
            n_stored += n_auxiliary
        n_samples, extra = divmod(size, 2 * n_stored)
        reader = FlatReader(joint, np.dtype("<i2"), n_samples, n_stored, scale)
        recording = continuous(reader, _segments(clock, n_samples, rate_hz), names.values(), calibrated=True)
        return noted(recording, *[truncation_note(joint)] * bool(extra))
    files = {path.with_name(f"amp-{native}.dat"): {native: name} for native, name in names.items()}
    if not any(file.is_file() for file in files):
        raise SpikekitError(f"{path.name} is only a header: keep it beside its amplifier.dat or amp-*.dat files.")
    parts = [
        _signals(Records(file, np.dtype([(native, "<i2") for native in held])), held, scale, clock, rate_hz)
        for file, held in files.items()
        if file.is_file()
    ]
    return noted(side_by_side(parts), *(f"{file.name} is missing." for file in files if not file.is_file()))


def _signals(records: Records, names: dict[str, str], scale: Scale, clock: Records | None, rate_hz: float) -> Recording:
    reader = records.reader(list(names), scale)
    segments = _segments(clock, reader.n_samples, rate_hz)
    return noted(continuous(reader, segments, names.values(), calibrated=True), *records.notes)


def _segments(clock: Records | None, n_samples: int, rate_hz: float) -> list[Segment]:
    if clock is None:
        return [Segment(n_samples, 0.0, rate_hz)]
    return counted_segments(clock.reader(["timestamp"], Scale()), n_samples, rate_hz)
