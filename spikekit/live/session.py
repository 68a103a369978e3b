"""One live run: from a source through the engine to the result folder, to a listener, and to a line of status."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import to_seconds
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Source
from spikekit.core.result import Sorting
from spikekit.core.storage import check_output
from spikekit.io import read
from spikekit.live import lsl
from spikekit.live.engine import Engine, Settled, check_continuous
from spikekit.live.growing import Growing
from spikekit.live.keeping import Keeper
from spikekit.live.sources import LiveSource, Piece, Replay
from spikekit.run.blas import one_blas_thread
from spikekit.run.using import checked_wires, model_result

logger = logging.getLogger(__name__)

_NOTE_S, _STATUS_S = 0.5, 2.0  # between two notes of the progress in the folder, and two lines of status
_BEHIND_S, _PATIENCE_S = 0.1, 1.0  # a backlog of the first that lasts for the second is no mere step of the writer
_DELAYS = 5000


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The flags of `spikekit live`. `reading` has the keywords of `read`."""

    replay: bool = False
    start_s: float | None = None
    stop_s: float | None = None
    from_now: bool = False
    wait_s: float | None = None
    lsl_out: str | None = None
    overwrite: bool = False
    reading: Mapping[str, Any] = field(default_factory=dict)


def _check(source: str, choices: Choices) -> None:
    if not choices.replay and (choices.start_s is not None or choices.stop_s is not None):
        raise SpikekitError("--start and --stop choose a part to replay: add --replay, or leave them out.")
    if choices.wait_s is not None and not choices.wait_s > 0:
        raise SpikekitError(f"--wait is {choices.wait_s:g}: give a number of seconds above 0, or inf.")
    if choices.replay and choices.from_now:
        raise SpikekitError("A replay has no backlog to pass over: leave out --from-now, or give --start.")
    if source.startswith(lsl.PREFIX) and (choices.replay or set(choices.reading) - {"gain_uv"}):
        raise SpikekitError("An LSL stream states its own layout and pace: of the flags for files, give only --gain.")
    if source.startswith(lsl.PREFIX) or choices.lsl_out is not None:
        lsl.library()


def _opened(source: str, earlier: Sorting, choices: Choices, stopped: Callable[[], bool]) -> LiveSource:
    if source.startswith(lsl.PREFIX):
        return lsl.Inlet(source.removeprefix(lsl.PREFIX), choices.reading.get("gain_uv"), choices.wait_s, stopped)
    path = Path(source).expanduser().absolute()
    if choices.replay:
        return Replay(read(path, **choices.reading), choices.start_s, choices.stop_s)
    usual = earlier.source.options if earlier.source.format == "raw" else {}
    return Growing(path, choices.reading, usual, choices.wait_s, choices.from_now, stopped)


class _Status:
    """Each unit's rate, the delay, and whether the sorter keeps up."""

    def __init__(self, units: Sequence[int], rate_hz: float, show: Callable[[str], None]) -> None:
        self._units, self._rate_hz, self._show = units, rate_hz, show
        self._counts, self._delays_s = Counter[int](), deque[float](maxlen=_DELAYS)
        self._shown_s = self._level_s = time.monotonic()
        self._n_samples, self._n_shown, self._behind_s = 0, 0, 0.0

    def add(self, piece: Piece, units: Sequence[int], delays_s: Sequence[float]) -> None:
        self._counts.update(units)
        self._delays_s.extend(delays_s)
        self._n_samples, now_s = self._n_samples + len(piece.data_uv), time.monotonic()
        if piece.waiting_s < _BEHIND_S:
            if self._behind_s:
                self._show("Caught up.")
            self._level_s, self._behind_s = now_s, 0.0
        elif now_s - self._level_s > _PATIENCE_S and now_s - self._behind_s > _STATUS_S:
            self._behind_s = now_s
            self._show(
                f"Falling behind: {piece.waiting_s:.1f} s of signal wait to be sorted, so spikes come that late."
            )
        if now_s - self._shown_s > _STATUS_S:
            self.show()

    def show(self) -> None:
        seconds, self._shown_s = (self._n_samples - self._n_shown) / self._rate_hz, time.monotonic()
        if not seconds:
            return
        rates = ", ".join(f"{unit}: {self._counts[unit] / seconds:.1f}" for unit in self._units)
        delays_ms = 1000 * np.quantile(self._delays_s, [0.5, 0.99]) if self._delays_s else None
        delay = "no spikes" if delays_ms is None else "delay {:.1f} ms (99 %: {:.1f})".format(*delays_ms)
        self._show(f"{self._n_samples / self._rate_hz:,.1f} s | {delay} | Hz of unit {rates}")
        self._n_shown = self._n_samples
        self._counts.clear()
        self._delays_s.clear()


def run(
    source: str,
    using: Path,
    out: Path,
    choices: Choices,
    emit: Callable[[Sequence[int], Sequence[int], Sequence[float]], None],
    show: Callable[[str], None],
    stopped: Callable[[], bool],
) -> Sorting:
    """Sort a source until it ends or `stopped` says so, and save the result.

    `emit` is given the samples, units and times in seconds of spikes as they settle, and `show` the lines of status.
    """
    out, earlier = out.expanduser(), model_result(using, out=out)
    check_continuous(earlier)
    _check(source, choices)
    check_output(
        out, choices.overwrite, Source("", () if source.startswith(lsl.PREFIX) else (str(Path(source).resolve()),))
    )
    with one_blas_thread():
        show("Getting ready. The first run on a computer compiles for up to a minute.")
        own = [group.channels for group in earlier.groups]
        engine = Engine(earlier, own, len(earlier.channel_names), waveforms=True)
        outlet = None if choices.lsl_out is None else lsl.Outlet(choices.lsl_out)
        opened = _opened(source, earlier, choices, stopped)
        recording = opened.recording()
        if (wires := checked_wires(earlier, recording)) != own or recording.n_channels != engine.n_channels:
            engine = Engine(earlier, wires, recording.n_channels, waveforms=True)
        keeper = Keeper(earlier, engine, wires, recording, out, choices.overwrite)
        show("Sorting. Ctrl-C stops, and saves the result.")
        try:
            _Loop(opened, engine, keeper, _Status(earlier.unit_ids, engine.rate_hz, show), outlet, emit).run(stopped)
        except SpikekitError as error:
            keeper.finish()
            raise SpikekitError(f"{error} The spikes until then are in {out}.") from error
        return keeper.finish()


@dataclass
class _Loop:
    source: LiveSource
    engine: Engine
    keeper: Keeper
    status: _Status
    outlet: lsl.Outlet | None
    emit: Callable[[Sequence[int], Sequence[int], Sequence[float]], None]
    offset: int | None = None  # the sample of the recording that was the first to be fed

    def run(self, stopped: Callable[[], bool]) -> None:
        last, noted_s = Piece(np.zeros((0, 0)), 0), 0.0
        try:
            for piece in self.source.pieces():
                began_s = time.perf_counter()
                if len(piece.data_uv):
                    self.offset = piece.first if self.offset is None else self.offset
                    if piece.after_gap:
                        self._pass_on(self.engine.flush(), last._replace(waiting_s=piece.waiting_s), began_s)
                    last = piece
                    self.status.add(piece, *self._pass_on(self.engine.feed(piece.data_uv), piece, began_s))
                else:
                    self.status.add(piece, [], [])
                if piece.after_gap or began_s - noted_s > _NOTE_S:
                    noted_s = began_s
                    self._note(last)
                if stopped():
                    break
        finally:
            self._pass_on(self.engine.flush(), last, time.perf_counter())
            self._note(last)
            self.status.show()

    def _note(self, last: Piece) -> None:
        self.keeper.note(self.source.recording(), last.first + len(last.data_uv), self.offset or 0)

    def _pass_on(self, settled: Sequence[Settled], piece: Piece, began_s: float) -> tuple[list[int], list[float]]:
        """Keep the spikes, and then tell of them, so that none is told and lost. Returns their units and delays."""
        if not settled:
            return [], []
        offset, end = self.offset or 0, piece.first + len(piece.data_uv)
        self.keeper.add(settled, offset)
        samples = [each.sample + offset for each in settled if each.spike.unit >= 0]
        units = [each.spike.unit for each in settled if each.spike.unit >= 0]
        ages_s = [(end - 1 - sample) / self.engine.rate_hz for sample in samples]
        if self.outlet is not None:
            self.outlet.send(units, ages_s, piece)
        if samples:
            self.emit(samples, units, to_seconds(np.array(samples), self.source.recording().segments).tolist())
        late_s = piece.waiting_s + time.perf_counter() - began_s
        return units, [age_s + late_s for age_s in ages_s]
