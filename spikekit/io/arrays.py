"""Arrays, in memory or in a file: which axis is what."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Reader, Recording, Source
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import FLAGS, Options
from spikekit.io.precut import Cut, assemble
from spikekit.io.readers import ArrayReader, Scale

_MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "uv": 1.0, "μv": 1.0, "microvolt": 1.0, "nv": 1e-3}


def microvolts_in(unit: str) -> float:
    """How many microvolts make this unit; NaN if it is no voltage."""
    return _MICROVOLTS.get(unit.strip().casefold().removesuffix("s"), np.nan)


def numbered(n_channels: int) -> tuple[str, ...]:
    """The names of channels that have none."""
    return tuple(map(str, range(n_channels)))


def one_segment(
    reader: Reader, shape: Sequence[int], rate_hz: float, source: Source, calibrated: bool, t_start_s: float = 0.0
) -> Recording:
    """A recording without gaps or channel names, of `shape` (samples, channels)."""
    segments = (Segment(int(shape[0]), t_start_s, rate_hz),)
    return Recording(reader, rate_hz, segments, numbered(shape[1]), source, calibrated=calibrated)


def is_precut(shape: Sequence[int], dtype: np.dtype, options: Options, name: str) -> bool:
    """Whether an array holds pre-cut spikes rather than traces. Refuses one that holds neither."""
    if dtype.kind not in "iuf":
        raise SpikekitError(f"The values of {name} are {dtype}, not real numbers: give integers or floats.")
    if not 1 <= len(shape) <= 3 or (options.snippets and len(shape) == 1):
        raise SpikekitError(
            f"The shape of {name} is {tuple(shape)}: give (samples, channels), or (spikes, channels, samples)."
        )
    return options.snippets or len(shape) == 3


def time_axis(shape: Sequence[int], options: Options, name: str, *, stored: bool = False) -> int:
    """The axis of a 2-D array that is time: the long one, unless the channel count says otherwise.

    A `stored` array, one from a file, is refused where it is as likely to be (spikes, samples).
    """
    if options.n_channels in shape:
        return 0 if shape[1] == options.n_channels else 1
    n_channels, n_samples = sorted(shape)
    if not n_channels:
        raise SpikekitError(f"There are no samples in {name}, of shape {tuple(shape)}: check how it was made.")
    if stored and options.n_channels is None and 20 <= n_channels <= 256 and n_samples < 100_000:
        raise SpikekitError(
            f"{name} has shape {tuple(shape)}, which looks like pre-cut spikes: add {FLAGS['snippets']}, "
            f"or --channels {n_channels} (n_channels=) if it is a short continuous recording."
        )
    limits.check_channels(n_channels, name)
    return 0 if shape[0] >= shape[1] else 1


def from_array(
    values: Any,
    options: Options,
    source: Source,
    name: str,
    *,
    stated_hz: float | None = None,
    times_s: Any = None,
) -> Recording | Snippets:
    """Traces from a 1-D or 2-D array; pre-cut spikes from a 3-D one, or from a 2-D one with `options.snippets`."""
    stated_uv = microvolts_in(values.dimensionality.string) if hasattr(values, "dimensionality") else None
    gain_uv, calibrated = options.gain(stated_uv)
    array = np.asarray(values.astype(np.float32).filled(np.nan) if np.ma.is_masked(values) else values)
    if is_precut(array.shape, array.dtype, options, name):
        counts = array[:, None] if array.ndim == 2 else array
        needs_rate = options.rate_hz or stated_hz is not None or times_s is not None
        rate_hz = options.rate(stated_hz, name) if needs_rate else None
        return assemble([Cut("0", counts, times_s, gain_uv)], rate_hz, source, calibrated)
    array = array[:, None] if array.ndim == 1 else array
    array = array.T if time_axis(array.shape, options, name, stored=source.format != "array") else array
    reader = ArrayReader(array, Scale(gain_uv))
    return one_segment(reader, array.shape, options.rate(stated_hz, name), source, calibrated)
