"""What may refute that a unit is one whole cell."""

import math
from typing import Literal, NamedTuple

from spikekit.sorting.auto.merging.profiles import Profile

FEWEST = 8  # spikes that a test of their times needs
SURE_SD = 4.0  # hundreds of pairs are tested


class Flag(NamedTuple):
    """With this `probability`, `unit` lacks `missed` spikes of its cell, and `false` of its own are not that cell's.

    `remedy` is the edit that would mend it: merge it with `partner`, split it, or drop it. It is "none" where no edit
    of whole units would. `reason` gives the evidence, in words that go on from "The unit". `by_turns` says that the
    two fire at different times.
    """

    unit: int
    remedy: Literal["merge", "split", "drop", "none"]
    probability: float
    reason: str
    partner: int = -1
    missed: float = 0.0
    false: float = 0.0
    by_turns: bool = False


def merge_flags(a: Profile, b: Profile, probability: float, of_a: str, of_b: str = "") -> list[Flag]:
    """The flags on two units that may be one cell. In the reasons, {} stands for the other unit."""
    return [
        Flag(a.unit, "merge", probability, of_a.format(b.unit), b.unit, missed=len(b)),
        Flag(b.unit, "merge", probability, (of_b or of_a).format(a.unit), a.unit, missed=len(a)),
    ]


def from_odds(log_odds: float) -> float:
    """The probability that has these log odds."""
    return 0.5 + 0.5 * math.tanh(log_odds / 2)


def ramp(value: float, low: float, high: float) -> float:
    """0 at `low`, 1 at `high`, and a straight line between them."""
    return min(max((value - low) / (high - low), 0.0), 1.0)
