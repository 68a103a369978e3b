"""Files, arrays and other libraries' objects in; a `Recording` or `Snippets` out. Vendor quirks end here."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording, Source
from spikekit.core.snippets import Snippets
from spikekit.io.arrays import from_array
from spikekit.io.options import Options
from spikekit.io.raw import read_raw, read_synthetic

__all__ = ["read"]


def read(
    source: Any,
    rate_hz: float | None = None,
    *,
    n_channels: int | None = None,
    dtype: Any = None,
    gain_uv: float | None = None,
    format: str | None = None,
    stream: str | None = None,
    variable: str | None = None,
    times_s: Any = None,
    snippets: bool = False,
) -> Recording | Snippets:
    """Open a recording."""
    if isinstance(source, Recording | Snippets):
        return source
    options = Options(
        rate_hz=rate_hz,
        n_channels=n_channels,
        dtype=dtype,
        gain_uv=gain_uv,
        format=format,
        stream=stream,
        variable=variable,
        snippets=snippets,
    )
    if isinstance(source, list | tuple) and len(source) == 1 and isinstance(source[0], str | os.PathLike):
        source = source[0]
    if not isinstance(source, str | os.PathLike):
        return from_array(source, options, Source("array"), "the array", times_s=times_s)
    path = Path(source).absolute()
    if not path.exists():
        raise SpikekitError(f"{path} does not exist: check the path.")
    data = (read_synthetic if path.is_dir() else read_raw)(path, options)
    return replace(data, source=replace(data.source, paths=(str(path),), options=options.given()))
