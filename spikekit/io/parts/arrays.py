"""Arrays, in memory or in a file: which axis is what."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Reader, Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.build import continuous
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.parts.readers import ArrayReader, Scale

_MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "uv": 1.0, "μv": 1.0, "microvolt": 1.0, "nv": 1e-3}
_PROBE = 2000


def microvolts_in(unit: str) -> float:
    """How many microvolts make this unit; NaN if it is no voltage."""
    return _MICROVOLTS.get(unit.strip().casefold().removesuffix("s"), np.nan)


def one_segment(reader: Reader, shape: Sequence[int], rate_hz: float, calibrated: bool) -> Recording:
    """A recording from time 0 without gaps or channel names, of `shape` (samples, channels)."""
    return continuous(reader, [Segment(int(shape[0]), 0.0, rate_hz)], range(shape[1]), calibrated)


def is_precut(shape: Sequence[int], dtype: np.dtype, options: Options, name: str) -> bool:
    """Whether an array holds pre-cut spikes rather than traces. Refuses one that holds neither."""
    if dtype.kind not in "iuf":
        raise SpikekitError(f"The values of {name} are {dtype}, not real numbers: give integers or floats.")
    if not 1 <= len(shape) <= 3 or (options.snippets and len(shape) == 1):
        raise SpikekitError(
            f"The shape of {name} is {tuple(shape)}: give (samples, channels), or (spikes, channels, samples)."
        )
    return options.snippets or len(shape) == 3


def time_axis(shape: Sequence[int], options: Options, name: str, *, stored: Any = None) -> int:
    """The axis of a 2-D array that is time: the long one, unless the channel count says otherwise.

    `stored` gives the values of an array from a file, which is refused where it is as likely to be (spikes, samples).
    """
    n_channels, n_samples = sorted(shape)
    if not n_channels:
        raise SpikekitError(f"There are no samples in {name}, of shape {tuple(shape)}: check how it was made.")
    if options.n_channels in shape:
        return 0 if shape[1] == options.n_channels else 1
    doubtful = stored is not None and options.n_channels is None and 20 <= n_channels <= 256 and n_samples < 100_000
    if doubtful and _looks_cut(stored[:_PROBE] if shape[0] >= shape[1] else stored[:, :_PROBE].T):
        raise SpikekitError(
            f"{name} has shape {tuple(shape)}, which looks like pre-cut spikes: add {FLAGS['snippets']}, "
            f"or --channels {n_channels} (n_channels=) if it is a short continuous recording."
        )
    limits.check_channels(n_channels, name)
    return 0 if shape[0] >= shape[1] else 1


def _looks_cut(rows: np.ndarray) -> bool:
    """Whether rows are waveforms: they share a smooth shape, or each is smoother than the columns are."""
    rows = np.nan_to_num(np.asarray(rows, np.float64), posinf=0, neginf=0)
    shape = rows.mean(axis=0)
    across, along = (np.abs(np.diff(rows - shape, axis=axis)).mean() for axis in (1, 0))
    return bool(across <= 0.8 * along or (np.ptp(shape) > along and np.diff(shape).std() < shape.std()))


def from_array(
    values: Any, options: Options, name: str, *, stated_hz: float | None = None, stored: bool = False
) -> Recording | Snippets:
    """Traces from a 1-D or 2-D array; pre-cut spikes from a 3-D one, or from a 2-D one with `options.snippets`."""
    stated_uv = microvolts_in(values.dimensionality.string) if hasattr(values, "dimensionality") else None
    gain_uv, calibrated = options.gain(stated_uv)
    array = np.asarray(values.astype(np.float32).filled(np.nan) if np.ma.is_masked(values) else values)
    if is_precut(array.shape, array.dtype, options, name):
        rate_hz = options.rate(stated_hz, name) if options.rate_hz or stated_hz else None
        return assemble([Cut("0", array[:, None] if array.ndim == 2 else array, None, gain_uv)], rate_hz, calibrated)
    array = array[:, None] if array.ndim == 1 else array
    array = array.T if time_axis(array.shape, options, name, stored=array if stored else None) else array
    return one_segment(ArrayReader(array, Scale(gain_uv)), array.shape, options.rate(stated_hz, name), calibrated)
