"""Spikes that the acquisition system cut out, with no trace between them."""

from dataclasses import dataclass, field

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.recording import Source
from spikekit.core.words import counted


@dataclass(frozen=True, eq=False)
class SnippetGroup:
    """The cut spikes of one tetrode or wire.

    `waveforms_uv` is float32, (spikes, channels, samples). `times` is int64, (spikes,), ascending: each spike's
    time stamp in samples, counted through all segments. It is None where there are no times.
    """

    name: str
    channel_names: tuple[str, ...]
    waveforms_uv: np.ndarray = field(repr=False)
    times: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Snippets:
    """Pre-cut spikes. Make them with `spikekit.read`, from a file or a 3-D array.

    Without times there are no segments, and `rate_hz` may be None.
    """

    groups: tuple[SnippetGroup, ...]
    rate_hz: float | None
    segments: tuple[Segment, ...]
    source: Source
    calibrated: bool = True

    def __repr__(self) -> str:
        rate = f" at {self.rate_hz:g} Hz" if self.rate_hz else ""
        facts = f"{counted(self.n_spikes, 'spike')} in {counted(len(self.groups), 'group')}{rate}"
        return f"<Snippets: {facts}, from {self.source.origin}>"

    @property
    def n_spikes(self) -> int:
        return sum(len(group.waveforms_uv) for group in self.groups)
