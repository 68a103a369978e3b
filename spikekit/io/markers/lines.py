"""What the readers of events share: what they are given, and how digital lines and codes get their names."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.io.options import Options
from spikekit.io.parts.stamps import restarts

Events = dict[str, np.ndarray]
"""For each name, its times in seconds: float64, (n,)."""

_PIECE = 2**20  # samples


@dataclass(frozen=True)
class Sitting:
    """The files that were recorded at one time, and the clock and options that their signal was read with.

    There are no `segments` where a file of events was named by itself. `previous` is the sitting before this one.
    """

    paths: tuple[Path, ...]
    segments: tuple[Segment, ...]
    options: Options
    previous: "Sitting | None" = None
    most_bytes: float = math.inf

    def check_scan(self, path: Path) -> None:
        """Some systems store their digital lines among the samples, so that the whole file has to be read."""
        if (size := path.stat().st_size) > self.most_bytes:
            raise SpikekitError(
                f"Finding them takes reading all {size / 1e9:.1f} GB of {path.name}: spikekit.read_events does so."
            )


def merged(parts: Iterable[Events]) -> Events:
    """The times of all parts under each name, part after part. Names without a time are left out."""
    found: dict[str, list[np.ndarray]] = {}
    for part in parts:
        for name, times_s in part.items():
            if len(times_s):
                found.setdefault(name, []).append(times_s)
    return {name: np.concatenate(times_s, dtype=np.float64) for name, times_s in found.items()}


def by_name(names: Iterable[str], times_s: np.ndarray) -> Events:
    """From a name and a time for each event."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(" ".join(name.split()), []).append(row)
    return {name: times_s[own] for name, own in rows.items() if name}


def pulses(name: str, times_s: np.ndarray, high: np.ndarray) -> Events:
    """The edges of one line: the rising ones have its name, and the falling ones "off" after it."""
    return {name: times_s[high], f"{name} off": times_s[~high]}


def codes(name: str, times_s: np.ndarray, values: np.ndarray) -> Events:
    return {f"{name}={value}": times_s[values == value] for value in np.unique(values).tolist()}


def port(name: str, times_s: np.ndarray, words: np.ndarray) -> Events:
    """A port that stamps each new word. The file does not say whether it carries codes or lines, so both are given."""
    changing = {bit: f"{name} line {bit}" for bit in range(16) if not np.all(words >> bit & 1)}
    return edges(changing, times_s, np.r_[0, words]) | codes(name, times_s, words)


def edges(lines: Mapping[int, str], times_s: np.ndarray, words: np.ndarray) -> Events:
    """The pulses on these bits. `words`, (n + 1,), are the first one and then the new one at each time, (n,)."""
    found: Events = {}
    for bit, name in lines.items():
        state = (words >> bit & 1).astype(bool)
        flips = state[1:] != state[:-1]
        found |= pulses(name, times_s[flips], state[1:][flips])
    return found


def changes(read: Callable[[int, int], np.ndarray], n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples, (n,), at which a signal of whole numbers changes, and its values as `edges` takes them, (n + 1,)."""
    samples, words = [np.zeros(0, np.int64)], [read(0, 1).ravel() if n_samples else np.zeros(1)]
    for first in range(0, n_samples - 1, _PIECE):
        piece = read(first, min(first + _PIECE + 1, n_samples)).ravel()
        at = np.flatnonzero(piece[1:] != piece[:-1]) + 1
        samples.append(first + at)
        words.append(piece[at])
    return np.concatenate(samples), np.concatenate(words).astype(np.int64)


def runs(times_s: np.ndarray) -> Iterator[slice]:
    """The stretches of stamps, in the order stored, between the places where their clock starts again."""
    return (slice(*ends) for ends in pairwise([0, *restarts(times_s), len(times_s)]))
