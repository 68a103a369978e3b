"""Axona's .stm: the time of each pulse of the stimulator."""

import re

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.markers.lines import Events, Sitting


def read(sitting: Sitting) -> list[Events]:
    wanted = f"{sitting.paths[0].stem}.stm".lower()
    path = next((path for path in sitting.paths[0].parent.iterdir() if path.name.lower() == wanted), None)
    if path is None:
        return []
    limits.check_loaded(path.stat().st_size, path.name)
    header, found, body = path.read_bytes().partition(b"data_start")
    timebase = re.search(rb"(?m)^timebase +([1-9][\d.]*)", header)
    if not found or not timebase:
        raise SpikekitError(f"{path.name} has no timebase or no data_start, so it is damaged: copy it again.")
    # The count in the header is not filled in after a crash, so the stamps are counted.
    body = re.sub(rb"\r?\ndata_end\s*\Z", b"", body)
    return [{"stimulus": np.frombuffer(body, ">u4", len(body) // 4) / float(timebase[1])}]
