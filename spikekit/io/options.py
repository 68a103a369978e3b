"""What the user says about a file that the file doesn't say itself."""

import logging
import math
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits

logger = logging.getLogger(__name__)

FLAGS = {
    "rate_hz": "--rate (rate_hz=)",
    "n_channels": "--channels (n_channels=)",
    "dtype": "--dtype (dtype=)",
    "gain_uv": "--gain (gain_uv=)",
    "format": "--format (format=)",
    "stream": "--stream (stream=)",
    "variable": "--variable (variable=)",
    "snippets": "--snippets (snippets=True)",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read`, checked and made JSON-safe."""

    rate_hz: float | None = None
    n_channels: int | None = None
    dtype: str | None = None
    gain_uv: float | None = None
    format: str | None = None
    stream: str | None = None
    variable: str | None = None
    snippets: bool = False

    def __post_init__(self) -> None:
        for name, clean in _CLEANERS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, clean(value))

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None and value is not False}

    def rate(self, stated_hz: float | None, name: str) -> float:
        """The user's rate, else the one that the file states. Some files state a wrong one."""
        if self.rate_hz is not None:
            if stated_hz and not math.isclose(stated_hz, self.rate_hz, rel_tol=1e-4):
                logger.warning("%s states %g Hz: using the %g Hz given instead.", name, stated_hz, self.rate_hz)
            return self.rate_hz
        if stated_hz is None:
            raise SpikekitError(f"The sampling rate of {name} is not known: give it in Hz with {FLAGS['rate_hz']}.")
        if not 0 < round(stated_hz, 9) <= limits.MAX_RATE_HZ:
            raise SpikekitError(f"{name} states a rate of {stated_hz:g} Hz: give the true one with {FLAGS['rate_hz']}.")
        return round(float(stated_hz), 9)  # it is often the inverse of an interval

    def gain(self, stated_uv: Any = None) -> tuple[Any, bool]:
        """Microvolts per count: the user's, else the file's (one, or one a channel), else 1. And whether known."""
        if self.gain_uv is not None:
            return self.gain_uv, True
        known = stated_uv is not None and bool(np.all(np.isfinite(stated_uv)) and np.all(stated_uv))
        return (stated_uv if known else 1.0), known


def _rate(value: Any) -> float:
    if hasattr(value, "rescale"):  # a Quantity, such as Neo's sampling_rate
        value = value.rescale("Hz").item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= limits.MAX_RATE_HZ:
        raise SpikekitError(f"{FLAGS['rate_hz']} is {value!r}: give Hz, above 0 and up to {limits.MAX_RATE_HZ:,}.")
    return float(value)


def _n_channels(value: Any) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= limits.MAX_CHANNELS:
        raise SpikekitError(f"{FLAGS['n_channels']} is {value!r}: give a whole number from 1 to {limits.MAX_CHANNELS}.")
    return int(value)


def _dtype(value: Any) -> str:
    try:
        dtype = np.dtype(value)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise SpikekitError(f"{FLAGS['dtype']} is {value!r}: give a number type such as int16, uint16 or float32.")
    return dtype.name if dtype.isnative else dtype.str


def _gain(value: Any) -> float:
    if not isinstance(value, Real) or not math.isfinite(value) or value == 0:
        raise SpikekitError(f"{FLAGS['gain_uv']} is {value!r}: give the microvolts per count, a number other than 0.")
    return float(value)


_CLEANERS: dict[str, Any] = {
    "rate_hz": _rate,
    "n_channels": _n_channels,
    "dtype": _dtype,
    "gain_uv": _gain,
    "format": str,
    "stream": str,
    "variable": str,
    "snippets": bool,
}
