"""Blackrock .ns1 to .ns6 and .nev, through Neo.

Each file gets a reader of its own: together, Neo refuses files whose pauses or versions differ, and drops the spikes
that fall between two segments.
"""

import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from neo.rawio import BlackrockRawIO

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.options import Options
from spikekit.io.parts.build import noted
from spikekit.io.parts.readers import head
from spikekit.io.parts.records import Records
from spikekit.io.streams import choose
from spikekit.io.vendors.neo_raw import Handle, signal_streams, spike_streams

_SUFFIXES = (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6", ".nev")


def read(path: Path, options: Options) -> Recording | Snippets:
    return read_files([path], options)


def are_simultaneous(paths: Sequence[Path]) -> bool:
    return len({path.stem for path in paths}) == 1


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    streams, notes = [], []
    for path in paths:
        if path.suffix not in _SUFFIXES:
            raise SpikekitError(f"{path.name} has no Blackrock extension: rename it to .nev or .ns1 to .ns6.")
        # Neo removes extensions from anywhere in a path that still has one.
        make = partial(BlackrockRawIO, str(path.with_suffix("")), gap_tolerance_ms=0.0)
        if path.suffix == ".nev":
            streams += spike_streams(Handle(partial(make, nsx_to_load=[])).raw, options)
            header_bytes, packet_bytes = struct.unpack_from("<II", head(path, 20), 12)
            notes += Records(path, np.dtype((np.void, packet_bytes)), header_bytes).notes
        else:
            streams += signal_streams(Handle(partial(make, nsx_to_load=int(path.suffix[-1]), load_nev=False)), options)
    return noted(choose(streams, options, paths[0].stem), *notes)
