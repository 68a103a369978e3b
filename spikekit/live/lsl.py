"""Lab Streaming Layer: samples in, and spikes out."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording, Source
from spikekit.live.growing import FIRST_WAIT_S, SILENCE_S
from spikekit.live.sources import LONGEST_S, Piece

logger = logging.getLogger(__name__)

PREFIX = "lsl:"
_BUFFER_S, _OPEN_S = 30, 10.0
_STRAY_S = 0.05  # time stamps that leave their line by more begin a new segment; a sender's own jitter is less
_MICROVOLTS = {"microvolt": 1.0, "uv": 1.0, "µv": 1.0, "μv": 1.0, "millivolt": 1e3, "mv": 1e3, "volt": 1e6, "v": 1e6}


def library() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise SpikekitError('Lab Streaming Layer needs pylsl: install it with pip install "spikekit[live]".') from error
    return pylsl


def _of_channels(info: Any, key: str) -> list[str]:
    """What the stream's description says of each channel; empty text where it says nothing."""
    values, channel = [], info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append("" if channel.empty() else channel.child_value(key))
        channel = channel if channel.empty() else channel.next_sibling("channel")
    return values


class Inlet:
    """The stream of this name, from now on. `gain_uv` replaces the unit that it states."""

    def __init__(self, name: str, gain_uv: float | None, wait_s: float | None, stopped: Callable[[], bool]) -> None:
        self._lsl, self._wait_s, began_s = library(), SILENCE_S if wait_s is None else wait_s, time.monotonic()
        while not (found := self._lsl.resolve_byprop("name", name, timeout=1.0)):
            if time.monotonic() - began_s > (FIRST_WAIT_S if wait_s is None else wait_s) or stopped():
                raise SpikekitError(f"No LSL stream is called {name!r}: check its name, and that it has been started.")
        if len({info.uid() for info in found}) > 1:
            raise SpikekitError(f"Several LSL streams are called {name!r}: give each a name of its own.")
        if found[0].nominal_srate() <= 0 or found[0].channel_format() == self._lsl.cf_string:
            raise SpikekitError(f"The LSL stream {name!r} holds markers and no traces: name the amplifier's stream.")
        self._inlet = self._lsl.StreamInlet(found[0], _BUFFER_S, processing_flags=self._lsl.proc_clocksync)
        try:
            info = self._inlet.info(_OPEN_S)
            self._inlet.time_correction(
                _OPEN_S
            )  # the first estimate takes a while, and would hold up the first samples
        except RuntimeError as error:
            raise SpikekitError(
                f"The LSL stream {name!r} does not answer: check the firewall of its computer."
            ) from error
        labels, units = _of_channels(info, "label"), _of_channels(info, "unit")
        factors = [gain_uv or _MICROVOLTS.get(unit.strip().lower().removesuffix("s")) for unit in units]
        if not any(factors):
            logger.warning("The stream states no unit, so its values are taken as microvolts; --gain sets another.")
        self._gains_uv = np.array([factor or 1.0 for factor in factors], np.float32)
        names = tuple(labels if all(labels) else map(str, range(len(labels))))
        no_reader: Any = None
        rate_hz, source = float(info.nominal_srate()), Source("lsl", notes=(f"The source was the LSL stream {name}.",))
        self._recording = Recording(no_reader, rate_hz, (), names, source, calibrated=any(factors))
        self._segments: list[Segment] = []
        dtype = np.dtype(self._inlet.value_type)
        self._buffer = np.empty((max(round(LONGEST_S * rate_hz), 2), len(names)), dtype)

    def recording(self) -> Recording:
        return replace(self._recording, segments=tuple(self._segments) or (Segment(0, 0.0, self._recording.rate_hz),))

    def _pulled(self) -> np.ndarray:
        """Wait for one sample, and take all that came with it into the buffer. Returns their time stamps."""
        stamps = list(self._inlet.pull_chunk(LONGEST_S, 1, self._buffer[:1])[1])
        if stamps:
            stamps += list(self._inlet.pull_chunk(0.0, len(self._buffer) - 1, self._buffer[1:])[1])
        return np.array(stamps, float)

    def pieces(self) -> Iterator[Piece]:
        rate_hz, at, heard_s = self._recording.rate_hz, 0, time.monotonic()
        while time.monotonic() - heard_s < self._wait_s:
            try:
                stamps_s = self._pulled()
            except RuntimeError:  # the sender has gone, and named no source by which to find it again
                return
            if not len(stamps_s):
                yield Piece(self._buffer[:0], at)
                continue
            waiting_s = self._inlet.samples_available() / rate_hz
            jumps = np.flatnonzero(np.abs(np.diff(stamps_s)) > _STRAY_S) + 1
            for rows in np.split(np.arange(len(stamps_s)), jumps):
                gap = self._extend(float(stamps_s[rows[0]]), len(rows))
                yield Piece(self._buffer[rows] * self._gains_uv, at, gap, waiting_s, float(stamps_s[rows[-1]]))
                at += len(rows)
            heard_s = time.monotonic()

    def _extend(self, start_s: float, n_samples: int) -> bool:
        """Add samples to the segments, and say whether some are missing before them."""
        last, rate_hz = self._segments[-1] if self._segments else None, self._recording.rate_hz
        late_s = np.inf if last is None else start_s - last.t_start_s - last.n_samples / rate_hz
        if last is None or abs(late_s) > _STRAY_S:
            self._segments.append(Segment(n_samples, start_s, rate_hz))
            return last is not None and late_s > 0
        self._segments[-1] = replace(last, n_samples=last.n_samples + n_samples)
        return False


class Outlet:
    """A stream of one int32 channel: each spike's unit, stamped with the time of its trough."""

    def __init__(self, name: str) -> None:
        self._lsl = library()
        info = self._lsl.StreamInfo(name, "Spikes", 1, self._lsl.IRREGULAR_RATE, "int32", f"spikekit-{name}")
        info.desc().append_child("channels").append_child("channel").append_child_value("label", "unit")
        self._outlet = self._lsl.StreamOutlet(info)

    def send(self, units: Sequence[int], ages_s: Sequence[float], piece: Piece) -> None:
        """`ages_s` is how long before the last sample of the piece each spike lies."""
        end_s = self._lsl.local_clock() - piece.waiting_s if piece.clock_s is None else piece.clock_s
        for unit, age_s in zip(units, ages_s, strict=True):
            self._outlet.push_sample([unit], end_s - age_s)
