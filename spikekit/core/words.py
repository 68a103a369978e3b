"""Phrases that messages share."""


def counted(n: int, noun: str, plural: str = "") -> str:
    """As in "1 unit" and "1,200 spikes"."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"
