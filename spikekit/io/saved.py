"""The files behind a SpikeInterface recording, so that its traces can be shown after the object is gone."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.recording import Recording
from spikekit.io.options import Options


def with_saved_files(data: Recording, recording: Any, options: Options) -> Recording:
    """If the recording is plain interleaved samples with one gain, as `save` writes it, its source names them."""
    if not recording.is_binary_compatible():
        return data
    layout = recording.get_binary_description()
    gains_uv, calibrated = options.gain(recording.get_channel_gains())
    if layout["time_axis"] or layout["file_offset"] or np.ptp(gains_uv):
        return data
    keywords = {
        "format": "raw",
        "rate_hz": data.rate_hz,
        "n_channels": data.n_channels,
        "dtype": np.dtype(layout["dtype"]).str,
        **({"gain_uv": float(np.ravel(gains_uv)[0])} if calibrated else {}),
    }
    paths = tuple(str(Path(path).absolute()) for path in layout["file_paths"])
    return replace(data, source=replace(data.source, paths=paths, options=keywords))
