"""Input pulses, and the paper's notation for a sequence of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.checks import choice, refusal
from spikekit.synth.eci.lattice import CLUSTERS, Lattice

MAX_AMPLITUDE = 1.0
CONTEXT_TU = (268.0, 273.0)
_FIRST_TU = 351.0
_PULSE_TU = 3.0
_MAX_INTERVAL_TU = 10_000.0
_CLUSTER_STEP = 1e-5
_GRADIENTS = {"CW": (0.00336, 2e-5), "CCW": (0.00374, -2e-5)}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


@dataclass(frozen=True, eq=False)
class Pulse:
    """Input to the fast neurons from `start_tu` to `end_tu`: one amplitude for all modules, or one for each."""

    start_tu: float
    end_tu: float
    amplitude: float | np.ndarray


def checked_pulses(pulses: Sequence[Pulse]) -> Sequence[Pulse]:
    if not isinstance(pulses, Sequence) or not all(isinstance(pulse, Pulse) for pulse in pulses):
        raise refusal("The input", pulses, "a list of Pulse, such as episode() or gradient() returns")
    return pulses


def gradient(lattice: Lattice, turn: str) -> list[Pulse]:
    """The one pulse, graded around every contour, that codes a "CW" or a "CCW" turn."""
    first, step = _GRADIENTS[choice("turn", turn, CLUSTERS)]
    return [Pulse(_FIRST_TU, _FIRST_TU + _PULSE_TU, lattice.information * (first + step * lattice.rank))]


def episode(lattice: Lattice, text: str) -> list[Pulse]:
    """The pulses of an episode such as `{0.0033↑CW: 94, 100, [90], 0.00366↓CCW: 112, 79}`.

    Each part has a starting amplitude, the direction of its gradient (↑, ^ or nothing; ↓ or v), a cluster, and the
    intervals between its pulses, if it has more than one. A pause in brackets separates two parts. Intervals and
    pauses run from the end of one pulse to the start of the next. The first pulse starts at 351 tu, and each lasts 3.
    """
    if not isinstance(text, str):
        raise refusal("The episode", text, "text such as '{0.0036↑CCW[94]0.0038↓CW}'")
    reader, pulses, start_tu = _Reader(text), [], _FIRST_TU
    within = lattice.rank % np.maximum(2 * lattice.contour, 1)
    reader.expect(r"\{", "'{'")
    while True:
        first = reader.number("an amplitude", MAX_AMPLITUDE)
        step = -_CLUSTER_STEP if reader.take("[↑^↓v]") in ("↓", "v") else _CLUSTER_STEP
        amplitude = lattice.cluster(reader.expect("CC?W", "CW or CCW")) * (first + step * within)
        pulses.append(Pulse(start_tu, start_tu + _PULSE_TU, amplitude))
        separator = ":"
        while reader.take(separator):
            start_tu = pulses[-1].end_tu + reader.number("an interval", _MAX_INTERVAL_TU)
            pulses.append(Pulse(start_tu, start_tu + _PULSE_TU, amplitude))
            separator = r",(?!\s*\[)"
        if reader.expect(r",?\s*\[|\}", f"'{separator[0]}', a pause such as [90], or '}}'") == "}":
            reader.expect(r"\Z", "nothing after '}'")
            return pulses
        start_tu = pulses[-1].end_tu + reader.number("a pause", _MAX_INTERVAL_TU)
        reader.expect(r"\]\s*,?", "']'")


class _Reader:
    """Walks through the text. Spaces may stand between its parts, but not within one: "94 10" is not 9410."""

    def __init__(self, text: str) -> None:
        self.text, self.at = text, len(text) - len(text.lstrip())

    def take(self, pattern: str) -> str | None:
        match = re.compile(rf"({pattern})\s*").match(self.text, self.at)
        if match is None:
            return None
        self.at = match.end()
        return match[1]

    def expect(self, pattern: str, wanted: str) -> str:
        found = self.take(pattern)
        if found is None:
            raise self._error(self.at, wanted)
        return found

    def number(self, name: str, high: float) -> float:
        start, wanted = self.at, f"{name} from 0 to {high:g}"
        value = float(self.expect(_NUMBER, wanted))
        if value > high:
            raise self._error(start, wanted)
        return value

    def _error(self, at: int, wanted: str) -> SpikekitError:
        found = f"has {self.text[at : at + 12]!r}" if at < len(self.text) else "ends"
        return SpikekitError(f"The episode {found} at position {at + 1}: write {wanted} there.")
