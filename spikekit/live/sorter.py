"""Sort samples as they come, with the model and the curation of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.result import Result
from spikekit.core.words import counted
from spikekit.live.engine import Engine, Settled
from spikekit.run.using import model_result


class LiveSorter:
    """Gives spikes the units of a result, a few milliseconds after they occur. It is compiled and ready once made.

    Parameters
    ----------
    result : a `Sorting` of continuous traces from the same wires, or its folder. Its curation carries over.

    Attributes
    ----------
    rate_hz, n_channels : those of the result's recording. Blocks have all its channels, in its order.

    Raises
    ------
    SpikekitError : if the result has no model, or one of pre-cut spikes.
    """

    def __init__(self, result: Result) -> None:
        earlier = model_result(result)
        self._engine = Engine(
            earlier, [g.channels for g in earlier.groups], len(earlier.channel_names), waveforms=False
        )
        self.rate_hz, self.n_channels = self._engine.rate_hz, self._engine.n_channels

    def feed(self, block_uv: Any) -> tuple[np.ndarray, np.ndarray]:
        """Take the next samples, (samples, channels) in microvolts, of any length. NaN stands for a lost sample.

        Returns
        -------
        samples, units : the spikes that are now settled, in order of time: int64 samples of their troughs, counted from
            the first sample that was fed, and int32 ids. They do not depend on how the stream is cut into blocks.
        """
        try:
            block = np.asarray(block_uv)
        except ValueError:
            block = np.zeros(1, object)
        block = block[:, None] if block.ndim == 1 and self.n_channels == 1 else block
        if block.shape[:1] == (0,):
            return _as_arrays([])
        if block.dtype.kind not in "fiu" or block.shape[1:] != (self.n_channels,):
            raise SpikekitError(
                f"The block is {block.dtype} of shape {block.shape}, and the model was learnt on a recording of "
                f"{counted(self.n_channels, 'channel')}: give numbers, as (samples, {self.n_channels})."
            )
        return _as_arrays(self._engine.feed(block))

    def flush(self) -> tuple[np.ndarray, np.ndarray]:
        """The spikes that are still held, as `feed` returns them. What is fed afterwards follows a gap."""
        return _as_arrays(self._engine.flush())


def _as_arrays(settled: Sequence[Settled]) -> tuple[np.ndarray, np.ndarray]:
    kept = [each for each in settled if each.spike.unit >= 0]
    return np.array([each.sample for each in kept], np.int64), np.array([each.spike.unit for each in kept], np.int32)
