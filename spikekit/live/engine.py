"""All groups of a result on one stream: the common reference, each model's spikes, and their order in time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.sorting.auto.live.filtering import subtract_reference
from spikekit.sorting.auto.live.stream import Spike, Stream
from spikekit.sorting.auto.reuse.method import Reuse

_SLOW_MS = 1.5  # the part of a group's mean that is slower has no say in the common reference
_FLUSH_MS = 5.0  # outlasts the time for which a spike is held


class Settled(NamedTuple):
    """A spike with its sample among those that were fed, its group, and its component there."""

    sample: int
    group: int
    component: int
    spike: Spike


class Part(NamedTuple):
    """One model of a group, whose components count from `first`."""

    group: int
    first: int
    stream: Stream


class Engine:
    """`wires` has for each group of the result the columns of its channels in the blocks."""

    def __init__(self, earlier: Sorting, wires: Sequence[Sequence[int]], n_channels: int, waveforms: bool) -> None:
        check_continuous(earlier)
        self.rate_hz, self.n_channels = float(earlier.rate_hz or 0), n_channels
        self.reuses, self.parts = [Reuse.of(group.spikes, context=False) for group in earlier.groups], []
        for group, (reuse, own) in enumerate(zip(self.reuses, wires, strict=True)):
            if reuse is None:
                continue
            first = 0
            for model in reuse.learnt.traces:
                stream = Stream(model, np.array(own)[model.channels], partial(reuse.units.of_one, first), waveforms)
                self.parts.append(Part(group, first, stream))
                first += len(model.templates)
        self._reference = None
        if earlier.options.get("reference"):
            voters = [own for own in wires if own]
            groups, rate = np.repeat(np.arange(len(voters)), list(map(len, voters))), 1000 / _SLOW_MS / self.rate_hz
            self._reference = np.concatenate(voters), groups, np.full(len(voters), np.nan), rate
            subtract_reference(np.zeros((0, n_channels), np.float32), *self._reference)
        self._held: list[Settled] = []
        self._padding = 0

    def feed(self, block_uv: np.ndarray) -> list[Settled]:
        """The spikes that these (samples, channels) settle, in order of time."""
        if block_uv.dtype != np.float32 or not block_uv.flags.carray or self._reference is not None:
            with np.errstate(over="ignore"):
                block_uv = np.array(block_uv, np.float32, order="C")
        if self._reference is not None:
            subtract_reference(block_uv, *self._reference)
        held = self._held
        for group, first, stream in self.parts:
            for spike in stream.feed(block_uv):
                held.append(Settled(spike.sample - self._padding, group, first + spike.template, spike))
        if not held:
            return []
        held.sort(key=lambda each: each[:3])
        line = min(part.stream.settled for part in self.parts) - self._padding
        n = sum(each.sample < line for each in held)
        self._held = held[n:]
        return held[:n]

    def flush(self) -> list[Settled]:
        """The spikes that are still held. Missing samples, which are not counted, push them out."""
        n = round(_FLUSH_MS * self.rate_hz / 1000)
        ready = self.feed(np.full((n, self.n_channels), np.nan, np.float32))
        self._padding += n
        return ready


def check_continuous(earlier: Sorting) -> None:
    if earlier.precut:
        raise SpikekitError(
            "The model was learnt on pre-cut spikes, and live sorting takes traces: sort a continuous recording from "
            "the same wires first."
        )
