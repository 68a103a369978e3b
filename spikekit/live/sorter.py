"""Sort samples as they come, with the model and the curation of a result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result, Sorting
from spikekit.core.words import counted
from spikekit.run.using import model_result
from spikekit.sorting.auto.live.filtering import STEP_MS, subtract_reference
from spikekit.sorting.auto.live.stream import Spike, Stream
from spikekit.sorting.auto.reuse.method import Reuse
from spikekit.sorting.auto.reuse.units import Boundary

_SLOW_MS = 1.5  # the part of a group's mean that is slower has no say in the common reference
_FLUSH_MS = 4.0
_NO_SPIKES = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Settled(NamedTuple):
    """A spike with its sample among those fed, its group, its component there, and its unit or -1."""

    sample: int
    group: int
    component: int
    unit: int
    spike: Spike


class _Part(NamedTuple):
    """One model of a group, whose components count from `first` among the `n` of that group."""

    group: int
    stream: Stream
    first: int
    n: int
    table: list[int]
    boundaries: dict[int, Boundary]


class LiveSorter:
    """Gives spikes the units of a result, a few milliseconds after they occur. It is ready when it is made.

    Parameters
    ----------
    result : a `Sorting` of continuous traces from the same wires, or its folder. Its curation carries over.

    Attributes
    ----------
    rate_hz, n_channels : those of the result's recording. Blocks have all its channels, in its order.
    unit_ids : the units that spikes may get.

    Raises
    ------
    SpikekitError : if the result has no model, or one of pre-cut spikes.
    """

    def __init__(self, result: Result) -> None:
        earlier = model_result(result)
        self._start(earlier, [group.channels for group in earlier.groups], len(earlier.channel_names), False)

    def _start(self, earlier: Sorting, wires: Sequence[Sequence[int]], n_channels: int, waveforms: bool) -> None:
        if earlier.precut or earlier.rate_hz is None:
            raise SpikekitError(
                "The model was learnt on pre-cut spikes, and live sorting takes traces: sort a continuous recording "
                "from the same wires first."
            )
        self.rate_hz, self.n_channels, self.unit_ids = earlier.rate_hz, n_channels, earlier.unit_ids
        self._reuses, self._parts = [Reuse.of(group.spikes, context=False) for group in earlier.groups], []
        for group, (reuse, own) in enumerate(zip(self._reuses, wires, strict=True)):
            first = 0
            for model in reuse.learnt.traces if reuse else ():
                assert reuse is not None
                stream = Stream(model, np.array(own)[model.channels], waveforms)
                boundaries = {boundary.of_class: boundary for boundary in reuse.units.boundaries}
                table = reuse.units.table.tolist()
                self._parts.append(_Part(group, stream, first, len(table) // 2, table, boundaries))
                first += len(model.templates)
        self._reference = None
        if earlier.options.get("reference"):
            voters = [own for own in wires if own]
            groups = np.repeat(np.arange(len(voters)), [len(own) for own in voters])
            self._reference = np.concatenate(voters), groups, np.full(len(voters), np.nan), 1000 / _SLOW_MS / self.rate_hz
            subtract_reference(np.zeros((0, n_channels), np.float32), *self._reference)
        self._held: list[Settled] = []
        self._padding = 0

    def feed(self, block_uv: Any) -> tuple[np.ndarray, np.ndarray]:
        """Take the next samples, (samples, channels) in microvolts, of any length. NaN stands for a lost sample.

        Returns
        -------
        samples, units : the spikes that are now settled, in order of time: int64 samples of their troughs, counted from
            the first sample that was fed, and int32 ids. They do not depend on how the stream is cut into blocks.
        """
        return _as_arrays(self._feed(block_uv))

    def flush(self) -> tuple[np.ndarray, np.ndarray]:
        """The spikes that are still held, as `feed` returns them. What is fed afterwards follows a gap."""
        return _as_arrays(self._flush())

    def _checked(self, block_uv: Any) -> np.ndarray:
        try:
            block = np.asarray(block_uv)
            block = block[:, None] if block.ndim == 1 and self.n_channels == 1 else block
            usable = block.dtype.kind in "fiu" and (block.shape[1:] == (self.n_channels,) or block.shape[:1] == (0,))
        except ValueError:
            block, usable = np.zeros(0, object), False
        if not usable:
            raise SpikekitError(
                f"The block is {block.dtype} of shape {block.shape}, and the model was learnt on a recording of "
                f"{counted(self.n_channels, 'channel')}: give numbers, as (samples, {self.n_channels})."
            )
        if block.dtype == np.float32 and block.flags.carray and self._reference is None:
            return block
        with np.errstate(over="ignore"):
            return np.array(block, np.float32, order="C")

    def _feed(self, block_uv: Any) -> list[Settled]:
        block = self._checked(block_uv)
        if not len(block):
            return []
        if self._reference is not None:
            subtract_reference(block, *self._reference)
        found: list[Spike] = []
        for part in self._parts:
            part.stream.feed(block, found)
            for spike in found:
                component = part.first + spike.template
                of_class = component + part.n * spike.misfit
                boundary = part.boundaries.get(of_class)
                unit = part.table[of_class] if boundary is None else int(boundary(spike.features[None])[0])
                self._held.append(Settled(spike.sample - self._padding, part.group, component, unit, spike))
            found.clear()
        if not self._held:
            return []
        self._held.sort(key=lambda held: held[:3])
        line = self._parts[0].stream.settled - self._padding
        n = sum(held.sample < line for held in self._held)
        ready, self._held = self._held[:n], self._held[n:]
        return ready

    def _flush(self) -> list[Settled]:
        n = round((_FLUSH_MS + STEP_MS) * self.rate_hz / 1000)
        ready = self._feed(np.full((n, self.n_channels), np.nan, np.float32))
        self._padding += n
        return ready


def _as_arrays(settled: Sequence[Settled]) -> tuple[np.ndarray, np.ndarray]:
    kept = [spike for spike in settled if spike.unit >= 0]
    if not kept:
        return _NO_SPIKES
    return np.array([spike.sample for spike in kept], np.int64), np.array([spike.unit for spike in kept], np.int32)
