"""Which of a file's streams holds the spikes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.core.words import counted
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.build import listed, noted

SPIKE_BAND_HZ = 2500
_AUXILIARY = re.compile(r"(?<![a-z])(aux|auxiliary|adc|ainp|aif?|analog|sync|stim|digital|nidq)(?![a-z])", re.I)


def is_auxiliary(name: str) -> bool:
    """Whether a channel or a stream is named as an input for sensors and triggers, rather than for electrodes."""
    return bool(_AUXILIARY.search(name))


@dataclass(frozen=True)
class Stream:
    """Channels of one kind and rate, not opened yet. Pre-cut spikes have no `rate_hz` here."""

    name: str
    n_channels: int
    open: Callable[[], Recording | Snippets]
    rate_hz: float | None = None
    auxiliary: bool = False
    lowpass_hz: float = math.inf

    def __str__(self) -> str:
        kind = "pre-cut spikes" if self.rate_hz is None else f"{self.rate_hz:g} Hz"
        lowpass = f", low-passed at {self.lowpass_hz:g} Hz" if self.lowpass_hz < SPIKE_BAND_HZ else ""
        return f"'{self.name}' ({counted(self.n_channels, 'channel')}, {kind}{lowpass})"

    def merit(self) -> tuple[float, ...]:
        """Electrodes before sensors, spikes before field potentials, then more wires, then continuous and faster."""
        band_hz = math.inf if self.rate_hz is None else min(self.rate_hz / 2, self.lowpass_hz)
        ample = band_hz >= SPIKE_BAND_HZ and (self.rate_hz or math.inf) >= 4 * SPIKE_BAND_HZ
        return not self.auxiliary, band_hz >= SPIKE_BAND_HZ, ample, self.n_channels, self.rate_hz or 0


def choose(streams: Sequence[Stream], options: Options, name: str) -> Recording | Snippets:
    """Open the stream that was asked for, else the best for sorting, and say which if there was a choice."""
    if not streams:
        raise SpikekitError(
            f"{name} holds neither a signal nor spike waveforms, at most events or spike times: "
            "give the file that has the electrodes' signal."
        )
    if options.stream is None:
        allowed = [stream for stream in streams if stream.rate_hz is None or not options.snippets]
        chosen = max(allowed or streams, key=Stream.merit)
    else:
        wanted = options.stream.casefold()
        matches = [stream for stream in streams if stream.name.casefold() == wanted]
        matches = matches or [stream for stream in streams if wanted in stream.name.casefold()]
        if len(matches) != 1:
            raise SpikekitError(
                f"{options.stream!r} names no one stream of {name}: give {FLAGS['stream']} one of {listed(streams)}."
            )
        chosen = matches[0]
    notes = []
    if others := [stream for stream in streams if stream is not chosen]:
        notes.append(f"Stream {chosen} was read; --stream chooses another: {listed(others)}.")
    if chosen.lowpass_hz < SPIKE_BAND_HZ:
        notes.append(
            f"The signal was low-passed at {chosen.lowpass_hz:g} Hz, which leaves little or nothing of spikes."
        )
    return noted(chosen.open(), *notes, stream=chosen.name)
