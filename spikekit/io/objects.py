"""The objects of Neo and SpikeInterface."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.combine import in_series, side_by_side
from spikekit.io.options import Options
from spikekit.io.parts.arrays import microvolts_in
from spikekit.io.parts.build import continuous, dated, grouped, groups_by_label, noted
from spikekit.io.parts.delays import aligned
from spikekit.io.parts.precut import Cut, assemble, pooled
from spikekit.io.parts.readers import ArrayReader, Scale
from spikekit.io.parts.stamps import timed_segments
from spikekit.io.probes import stated_positions
from spikekit.io.streams import Stream, choose

_ELECTRODE_KEYS = ("tetrode", "electrode", "group", "channel_id")
# SpikeInterface does not promise that a recording can be read from two threads.
_SPIKEINTERFACE_LOCK = threading.Lock()


def is_a(item: Any, *names: str) -> bool:
    """`isinstance` by class name, which imports neither library."""
    return any(kind.__name__ in names for kind in type(item).__mro__)


def belong_together(items: Sequence[Any]) -> bool:
    """Whether these are one Neo object, or what one Segment holds, rather than one recording after another."""
    if not all(is_a(item, "BaseNeo") for item in items):
        return False
    homes = [getattr(item, "segment", None) for item in items]
    trains = all(is_a(item, "SpikeTrain", "SpikeTrainProxy") for item in items)
    return all(home is homes[0] for home in homes) and (homes[0] is not None or trains or len(items) == 1)


def from_neo(item: Any, options: Options) -> Recording | Snippets:
    """A Block, a Segment, an AnalogSignal, a SpikeTrain with waveforms, or a list of what one Segment holds."""
    if isinstance(item, list) and len(item) == 1:
        item = item[0]
    if is_a(item, "Block"):
        parts = [from_neo(segment, options) for segment in item.segments]
        data = in_series(parts, [f"segment {i}" for i in range(len(parts))]) if parts else from_neo([], options)
        return dated(data, item.rec_datetime)
    if is_a(item, "Segment"):
        return dated(from_neo([*item.analogsignals, *item.spiketrains], options), item.rec_datetime)
    items = [one.load() if is_a(one, "AnalogSignalProxy") else one for one in _as_list(item)]
    items = [one.load(load_waveforms=True) if is_a(one, "SpikeTrainProxy") else one for one in items]
    signals = grouped(
        (one for one in items if is_a(one, "AnalogSignal")),
        lambda one: (_hz(one), np.isnan(_microvolts(one))),
    )
    streams = [
        Stream(
            f"{rate_hz:g}Hz{' other' * int(other)}",
            sum(one.shape[1] for one in same),
            partial(_signals, same, options),
            rate_hz,
            auxiliary=other,
        )
        for (rate_hz, other), same in signals.items()
    ]
    if trains := [one for one in items if is_a(one, "SpikeTrain") and one.waveforms is not None]:
        streams.append(Stream("spikes", len(set(map(_electrode, trains))), partial(_trains, trains, options)))
    return choose(streams, options, "The Neo object")


def read_neo_file(path: Path, options: Options, kind: str) -> Recording | Snippets:
    """A file for which Neo has no raw reader, loaded whole."""
    import neo.io

    if kind == "NixIO":
        with neo.io.NixIO(str(path), mode="ro") as file:
            blocks = file.read_all_blocks()
    else:
        blocks = getattr(neo.io, kind)(str(path)).read()
    return in_series([from_neo(block, options) for block in blocks or [[]]], range(len(blocks)))


def _as_list(item: Any) -> list[Any]:
    return item if isinstance(item, list) else [item]


def _hz(item: Any) -> float:
    return item.sampling_rate.rescale("Hz").item()


def _microvolts(values: Any) -> float:
    return microvolts_in(values.dimensionality.string) if hasattr(values, "dimensionality") else np.nan


def _signals(signals: Sequence[Any], options: Options) -> Recording:
    parts = []
    for signal in signals:
        gain_uv, calibrated = options.gain(_microvolts(signal))
        segment = Segment(len(signal), signal.t_start.rescale("s").item(), options.rate(_hz(signal), "The signal"))
        names = signal.array_annotations.get("channel_names", [signal.name or ""] * signal.shape[1])
        parts.append(continuous(ArrayReader(signal.magnitude, Scale(gain_uv)), [segment], names, calibrated))
    joined = side_by_side(parts)
    named = len(set(joined.channel_names) - {""}) == joined.n_channels
    return joined if named else replace(joined, channel_names=tuple(map(str, range(joined.n_channels))))


def _electrode(train: Any) -> str:
    """Trains that do not name their electrode are taken as units of the same one."""
    if "#" in (train.name or ""):
        return train.name.split("#")[0]
    return next((str(train.annotations[key]) for key in _ELECTRODE_KEYS if key in train.annotations), "0")


def _trains(trains: Sequence[Any], options: Options) -> Snippets:
    gains_uv, calibrated = options.gain(np.array([_microvolts(train.waveforms) for train in trains]))
    cuts = [
        Cut(_electrode(train), np.asarray(train.waveforms) * np.float32(gain_uv), train.times.rescale("s").magnitude)
        for train, gain_uv in zip(trains, np.broadcast_to(gains_uv, len(trains)), strict=True)
    ]
    if any(cut.counts.ndim != 3 for cut in cuts):
        raise SpikekitError("The waveforms of a SpikeTrain are not 3-D: give them as (spikes, channels, samples).")
    stated = trains[0].sampling_rate is not None and _hz(trains[0]) > 1  # Neo's default is 1 Hz
    span_s = (
        min(train.t_start.rescale("s").item() for train in trains),
        max(train.t_stop.rescale("s").item() for train in trains),
    )
    return assemble(pooled(cuts), options.rate(_hz(trains[0]) if stated else None, "the waveforms"), calibrated, span_s)


@dataclass(frozen=True, eq=False)
class _SpikeInterfaceReader:
    recording: Any
    segment: int
    scale: Scale

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        ascending, places = np.unique(channels, return_inverse=True)
        with _SPIKEINTERFACE_LOCK:
            counts = self.recording.get_traces(
                segment_index=self.segment,
                start_frame=start,
                end_frame=stop,
                channel_ids=self.recording.channel_ids[ascending],
            )
        return self.scale(counts[:, places], channels)


def from_spikeinterface(recording: Any, options: Options) -> Recording:
    """Read lazily, with its groups, gains, positions and times."""
    rate_hz = options.rate(recording.get_sampling_frequency(), "The recording")
    gain_uv, calibrated = options.gain(recording.get_channel_gains())
    offset_uv = recording.get_channel_offsets()
    scale = Scale(gain_uv, 0.0 if offset_uv is None or options.gain_uv else offset_uv)
    labels = recording.get_channel_groups()
    groups = _shanks(recording, groups_by_label(() if labels is None else labels.tolist()))
    parts = []
    for index in range(recording.get_num_segments()):
        if recording.has_time_vector(index):
            segments = timed_segments(recording.get_times(index), rate_hz)
        else:
            segments = [Segment(int(recording.get_num_samples(index)), float(recording.get_start_time(index)), rate_hz)]
        parts.append(
            continuous(_SpikeInterfaceReader(recording, index, scale), segments, recording.channel_ids, calibrated)
        )
    positions_um = recording.get_channel_locations() if recording.has_channel_location() else None
    whole = _on_one_instant(in_series(parts, range(len(parts))), recording)
    lengths = tuple(part.n_samples for part in parts)
    return replace(
        whole,
        source=replace(whole.source, object_lengths=lengths, object_rate_hz=rate_hz),
        groups=groups if len(groups) > 1 else None,  # one group is its default, and says nothing
        positions_um=stated_positions(positions_um, groups, _wired_sites(recording, "contact_sides")),
    )


def _on_one_instant(data: Recording, recording: Any) -> Recording:
    """SpikeInterface keeps the delays as a property after it has undone them, so its steps have to tell."""
    delays, steps = recording.get_property("inter_sample_shift"), set(_steps(recording))
    if delays is None or "PhaseShiftRecording" in steps:
        return data
    if steps & {"BinaryFolderRecording", "ZarrRecordingExtractor", "SharedMemoryRecording"}:
        return noted(data, "A saved recording does not say whether its channels' delays were undone: they were left.")
    return aligned(data, delays)


def _steps(recording: Any) -> Iterator[str]:
    """The classes of a recording and of all that it was made from."""
    yield type(recording).__name__
    for value in recording._kwargs.values():
        for parent in value if isinstance(value, list | tuple) else [value]:
            if is_a(parent, "BaseRecording"):
                yield from _steps(parent)


def _shanks(recording: Any, groups: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """SpikeInterface may put all shanks of a probe in one group. Groups that divide a probe stay."""
    probes, shank_ids = (_wired_sites(recording, field) for field in ("probe_index", "shank_ids"))
    if probes is None or shank_ids is None:
        return groups
    several, places = len(set(probes)) > 1, zip(probes, shank_ids, strict=True)
    shanks = groups_by_label(f"{probe}.{shank}" if several and shank else shank or probe for probe, shank in places)
    return shanks if len(groups) <= len(set(probes)) < len(shanks) else groups


def _wired_sites(recording: Any, field: str) -> list[Any] | None:
    """What the probe says of each channel's site, if it says so."""
    if not recording.has_probe():
        return None
    sites = recording.get_probegroup().to_numpy(complete=True)
    sites = sites[sites["device_channel_indices"] >= 0]
    sites = sites[np.argsort(sites["device_channel_indices"])]
    return sites[field].tolist() if len(sites) == recording.get_num_channels() and field in sites.dtype.names else None
