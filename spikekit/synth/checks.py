"""Checks of the network models' arguments. Each returns the value, or raises an error that names the key."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError


def refusal(key: str, value: Any, wanted: str) -> SpikekitError:
    return SpikekitError(f"{key} is {' '.join(repr(value).split()):.60}: give {wanted}.")


def number(key: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise refusal(key, value, f"a number from {low:g} to {high:g}")
    return float(value)


def whole(key: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise refusal(key, value, f"a whole number from {low:,} to {high:,}")
    return int(value)


def choice(key: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise refusal(key, value, f"one of {', '.join(allowed)}")
    return value


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refusal(key, value, "true or false")
    return bool(value)


def numbers(key: str, value: Any, low: float, high: float, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`value` as a float64 array, broadcast to `shape` if that is given."""
    wanted = f"numbers from {low:g} to {high:g}" + ("" if shape is None else f", one or of shape {shape}")
    try:
        array = np.asarray(value, np.float64)
        array = np.array(array if shape is None else np.broadcast_to(array, shape), order="C")
    except (TypeError, ValueError):
        raise refusal(key, value, wanted) from None
    if not array.size or not ((array >= low) & (array <= high)).all():
        raise refusal(key, value, wanted)
    return array
