"""Neo's raw readers: the way into every format that needs no correction."""

import mmap
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import neo.rawio
import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import continuous, dated, grouped, natural
from spikekit.io.parts.headers import explained
from spikekit.io.parts.precut import Cut, assemble, pooled
from spikekit.io.parts.readers import Scale
from spikekit.io.streams import Stream, choose, is_auxiliary


def raw_readers() -> dict[str, Any]:
    """Neo's raw reader classes by their short names, such as "axon"."""
    return {kind.__name__.removesuffix("RawIO").lower(): kind for kind in neo.rawio.rawiolist}


def files_to_correct(raw: Any) -> list[Path]:
    """The paths of a reader whose format needs correcting; none for the others."""
    io = neo.rawio
    if isinstance(raw, io.NeuralynxRawIO):
        files = sorted(Path(raw.dirname).glob("*.[nN][cCtTsS][sStTeE]"))
        wanted = {Path(name).name for name in raw.include_filenames or files}
        unwanted = {Path(name).name for name in raw.exclude_filenames or ()}
        return [file for file in files if file.name in wanted - unwanted]
    if isinstance(raw, io.AxonaRawIO):
        return [raw.set_file]
    if isinstance(raw, io.IntanRawIO | io.PlexonRawIO | io.Spike2RawIO | io.SpikeGadgetsRawIO | io.NeuroScopeRawIO):
        return [Path(raw.filename)]
    if isinstance(raw, io.OpenEphysRawIO | io.TdtRawIO | io.SpikeGLXRawIO) or (
        isinstance(raw, io.OpenEphysBinaryRawIO) and raw.experiment_names is None
    ):
        folder = Path(raw.dirname)
        return [folder if folder.is_dir() else folder.parent]
    return []


class Handle:
    """A raw reader that threads take turns with. Given a function that makes it, each process opens its own."""

    def __init__(self, make: Any):
        self._make, self._raw, self.lock = make, None, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self._make,)

    @property
    def raw(self) -> Any:
        with self.lock:
            if self._raw is None:
                raw = self._make() if callable(self._make) else self._make
                if raw.header is None:
                    with warnings.catch_warnings(action="ignore"):
                        raw.parse_header()
                self._raw = raw
            return self._raw


@dataclass(frozen=True, eq=False)
class _NeoReader:
    handle: Handle
    block: int
    segment: int
    stream: int
    indexes: Sequence[int]
    scale: Scale

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        # Some readers return other channels than a list asks for, or in another order; none errs with all of them.
        with self.handle.lock:
            raw = self.handle.raw
            with explained("The recording", type(raw).__name__):
                counts = raw.get_analogsignal_chunk(self.block, self.segment, int(start), int(stop), self.stream)
            data_uv = self.scale(counts[:, [self.indexes[c] for c in channels]], channels)
            _release_pages(raw)
        return data_uv


def _release_pages(raw: Any) -> None:
    """Give back the pages that Neo's memory maps have touched, or memory would grow with the recording."""
    for value in vars(raw).values():
        while isinstance(value, np.ndarray):
            value = value.base
        if isinstance(value, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            value.madvise(mmap.MADV_DONTNEED)


def read_neo(path: Path, options: Options, kind: Any) -> Recording | Snippets:
    """A file or folder through one of Neo's raw reader classes."""
    if kind.rawmode == "one-dir":
        make = partial(kind, dirname=str(path if path.is_dir() else path.parent))
    else:
        make = partial(kind, filename=str(path))
    return read_handle(Handle(make), options, path.name)


def read_handle(handle: Handle, options: Options, name: str) -> Recording | Snippets:
    data = choose(signal_streams(handle, options) + spike_streams(handle.raw, options), options, name)
    block = handle.raw.raw_annotations["blocks"][0]
    return dated(data, block.get("rec_datetime") or block["segments"][0].get("rec_datetime"))


def signal_streams(handle: Handle, options: Options) -> list[Stream]:
    """Neo's streams, with the auxiliary channels of each set apart."""
    header, streams = handle.raw.header, []
    for index, stream in enumerate(header["signal_streams"]):
        channels = header["signal_channels"][header["signal_channels"]["stream_id"] == stream["id"]]
        kinds = grouped(enumerate(channels["name"]), lambda pair: is_auxiliary(pair[1]))
        for auxiliary, pairs in kinds.items():
            name = f"{stream['name']}{' auxiliary' * (auxiliary and len(kinds) > 1)}"
            indexes = [c for c, _ in pairs]
            open_ = partial(_open_signal, handle, index, indexes, channels[indexes], options)
            rate_hz = float(channels["sampling_rate"][0])
            streams.append(Stream(name, len(indexes), open_, rate_hz, auxiliary or is_auxiliary(name)))
    return streams


def _open_signal(handle: Handle, stream: int, indexes: list[int], channels: np.ndarray, options: Options) -> Recording:
    raw = handle.raw
    gain_uv, calibrated = _gain(channels["gain"], channels["units"], options)
    scale = Scale(gain_uv, channels["offset"] / np.where(channels["gain"], channels["gain"], 1) * gain_uv)
    rate_hz = options.rate(float(channels["sampling_rate"][0]), "The stream")
    names = channels["name"] if len(set(channels["name"])) == len(channels) else channels["id"]
    parts = []
    for place in _places(raw):
        whole = Segment(
            int(raw.get_signal_size(*place, stream)), float(raw.get_signal_t_start(*place, stream)), rate_hz
        )
        parts.append(continuous(_NeoReader(handle, *place, stream, indexes, scale), [whole], names, calibrated))
    return in_series(parts, _places(raw))


def spike_streams(raw: Any, options: Options) -> list[Stream]:
    """The pre-cut spikes, if there are any. Neo lists them by unit, as "electrode#unit"."""
    units = raw.header["spike_channels"]
    electrodes = [
        str(next((u[key] for key in ("name", "id") if "#" in u[key]), u["name"])).split("#")[0] for u in units
    ]
    if not np.any(units["wf_gain"]):
        return []
    return [Stream("spikes", len(set(electrodes)), partial(_open_spikes, raw, electrodes, options))]


def _open_spikes(raw: Any, electrodes: list[str], options: Options) -> Snippets:
    units = raw.header["spike_channels"]
    gains_uv, calibrated = _gain(units["wf_gain"], units["wf_units"], options)
    rate_hz = options.rate(float(units["wf_sampling_rate"].max()) or None, "the waveforms")
    parts = []
    for place in _places(raw):
        cuts = []
        for unit in sorted(range(len(units)), key=lambda unit: natural(electrodes[unit])):
            stamps = raw.get_spike_timestamps(*place, unit)
            if len(stamps) and (counts := raw.get_spike_raw_waveforms(*place, unit)) is not None and counts.size:
                cuts.append(Cut(electrodes[unit], counts, raw.rescale_spike_timestamp(stamps), gains_uv[unit]))
        if cuts:
            parts.append(assemble(pooled(cuts), rate_hz, calibrated))
    if not parts:
        raise SpikekitError("The file holds spike times but no waveforms: give the file that has the signal.")
    return in_series(parts, range(len(parts)))


def _places(raw: Any) -> list[tuple[int, int]]:
    return [(block, segment) for block in range(raw.block_count()) for segment in range(raw.segment_count(block))]


def _gain(gains: np.ndarray, units: np.ndarray, options: Options) -> tuple[np.ndarray, bool]:
    """Microvolts per count for each channel. Gains in an unknown unit still give signs and proportions."""
    gain_uv, calibrated = options.gain(gains * [microvolts_in(unit) for unit in units])
    return np.broadcast_to(gain_uv if calibrated else np.where(gains, gains, 1.0), len(gains)), calibrated
