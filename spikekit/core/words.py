"""Phrases that messages share."""

from collections.abc import Iterable


def counted(n: int, noun: str, plural: str = "") -> str:
    """As in "1 unit" and "1,200 spikes"."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def named(noun: str, names: Iterable[object]) -> str:
    """As in "unit 3" and "units 1, 2 and 5"."""
    *others, last = [str(name) for name in names] or ["none"]
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"
