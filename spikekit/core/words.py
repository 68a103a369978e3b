"""Phrases that messages share."""

import math
from collections.abc import Iterable


def counted(n: int, noun: str, plural: str = "") -> str:
    """As in "1 unit" and "1,200 spikes"."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def named(noun: str, names: Iterable[object]) -> str:
    """As in "unit 3" and "units 1, 2 and 5"."""
    *others, last = [str(name) for name in names] or ["none"]
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"


def rounded_down(accuracy: float) -> str:
    """Two decimals, never more than there is: 0.898 must not read as the 0.90 from which a unit is single."""
    return f"{math.floor(100 * accuracy + 1e-9) / 100:.2f}" if math.isfinite(accuracy) else "-"
