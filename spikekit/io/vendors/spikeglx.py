"""SpikeGLX: a .bin or .cbin of interleaved int16 for each stream and trigger, described by its .meta.

Neo opens the whole folder whichever file is named, gives a subset of channels the gains of the first ones, and knows
neither the sites' positions nor their sampling delays.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits, probes
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, grouped, listed, natural, noted
from spikekit.io.parts.delays import aligned
from spikekit.io.parts.readers import ChosenReader, FlatReader, Scale
from spikekit.io.parts.records import truncation_note
from spikekit.io.plain.compressed import open_compressed
from spikekit.io.streams import Stream, choose
from spikekit.io.text import read_text
from spikekit.io.vendors import neuropixels

_NAME = re.compile(r"(?P<sitting>(?P<run>.*?)(_g\d+_t(?P<trigger>\d+|cat))?)(\.(?P<device>(imec|obx|nidq)\d*).*)?")
_FIRST_GENERATION = range(1000, 2000)  # of probe types, and 0
_PART_NUMBERS = {0: "NP1000", 21: "NP2000", 24: "NP2010"}  # other types are their part's number
_FIXED_GAINS = {21: 80.0, 24: 80.0}  # by probe type; later probes without a choice of gain have 100


class _File:
    """A .meta and its samples. `names` are the saved channels', such as AP12: its band, and its readout channel."""

    def __init__(self, path: Path):
        self.meta_path = path.with_suffix(".meta")
        self.path = _samples(path)
        if not self.meta_path.is_file() or not self.path.is_file():
            raise SpikekitError(f"{path.name} is one of a pair: keep the .meta beside its .bin or .cbin.")
        text = read_text(self.meta_path, max_bytes=limits.MAX_HEADER_BYTES, quiet=True)
        self.meta = {key: value.strip() for key, value in re.findall(r"(?m)^~?(\w+)=(.*)$", text)}
        saved = neuropixels.entries(self.meta["snsChanMap"])[1:]
        self.names = [entry[0] for entry in saved]
        if len(saved) != int(self.meta["nSavedChans"]):
            raise SpikekitError(f"nSavedChans and snsChanMap disagree in {self.meta_path.name}: copy it again.")
        self.kind = next(kind for kind in ("im", "ob", "ni") if f"{kind}SampRate" in self.meta)
        self.rate_hz = float(self.meta[f"{self.kind}SampRate"])

    @property
    def probe_type(self) -> int:
        return int(self.meta.get("imDatPrb_type") or 0)

    @property
    def has_lfp(self) -> bool:
        """Whether the probe is of the first generation, with two bands and a choice of gain."""
        return self.probe_type == 0 or self.probe_type in _FIRST_GENERATION

    @property
    def streams(self) -> dict[str, list[int]]:
        """The saved channels of each stream. Status words and sensors never lie among electrodes."""
        device = _parts(self.path)["device"] or {"im": "imec0", "ob": "obx0", "ni": "nidq"}[self.kind]
        if self.kind == "im":
            device += ".ap" if any(name.startswith("AP") for name in self.names) else ".lf"
        others = "-SYNC" if self.kind == "im" else " auxiliary" * any(map(_is_electrode, self.names))
        return grouped(range(len(self.names)), lambda c: device + others * (not _is_electrode(self.names[c])))

    def gain_uv(self, channel: int) -> float:
        """volts = count × range / largest count / gain."""
        meta, band = self.meta, self.names[channel][:2]
        if band in ("SY", "XD"):
            return 1.0
        if self.kind != "im":
            largest = float(meta.get(f"{self.kind}MaxInt", 2**15))
            return 1e6 * float(meta[f"{self.kind}AiRangeMax"]) / largest / float(meta.get(f"ni{band}Gain", 1))
        if not self.has_lfp:
            gain = float(meta.get("imChan0apGain") or _FIXED_GAINS.get(self.probe_type, 100))
        else:
            # Gains are the 4th and 5th field of a channel's entry, or of the header where all channels share them.
            header, *table = self._imro
            entry = header if header[0] == "1110" else table[int(self.names[channel][2:])]
            gain = float(entry[3 + (band == "LF")])
        return 1e6 * float(meta["imAiRangeMax"]) / float(meta.get("imMaxInt", 512 if self.has_lfp else 8192)) / gain

    @cached_property
    def _imro(self) -> list[list[str]]:
        return neuropixels.entries(self.meta["imroTbl"])


def _samples(path: Path) -> Path:
    plain = path.with_suffix(".bin")
    return plain if path.suffix != ".cbin" and plain.is_file() else path.with_suffix(".cbin")


def _parts(path: Path) -> re.Match[str]:
    match = _NAME.fullmatch(path.stem)
    assert match is not None
    return match


def _is_electrode(name: str) -> bool:
    return name.startswith(("AP", "LF", "MN"))


def read(path: Path, options: Options) -> Recording | Snippets:
    """A folder is all triggers and gates of one run."""
    if not path.is_dir():
        return read_files([path], options)
    metas = [meta for meta in path.rglob("[!.]*.meta") if _samples(meta).is_file()]
    runs = {_parts(meta)["run"] + " joined by CatGT" * (_parts(meta)["trigger"] == "cat") for meta in metas}
    if len(runs) > 1:
        raise SpikekitError(f"{path} holds {len(runs)} recordings ({listed(sorted(runs))}): name the .bin files.")
    return read_files(sorted(metas, key=lambda meta: natural(meta.name)), options)


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, lambda path: (path.parent, _parts(path)["sitting"])).values())


def read_files(paths: Sequence[Path], options: Options) -> Recording | Snippets:
    files = [_File(same[0]) for same in grouped(paths, lambda path: path.with_suffix("")).values()]
    found = [(name, file, channels) for file in files for name, channels in file.streams.items()]
    streams = []
    for name, same in grouped(found, lambda item: item[0]).items():
        _, file, channels = same[0]
        auxiliary = not _is_electrode(file.names[channels[0]])
        streams.append(Stream(name, len(channels), partial(_triggers, same, options), file.rate_hz, auxiliary))
    return choose(streams, options, "The SpikeGLX run")


def _triggers(found: Sequence[tuple[str, _File, list[int]]], options: Options) -> Recording:
    parts = [_signals(file, channels, options) for _, file, channels in found]
    return in_series(parts, [file.path.name for _, file, _ in found])


def _signals(file: _File, channels: list[int], options: Options) -> Recording:
    meta, n_saved, rate_hz = file.meta, len(file.names), options.rate(file.rate_hz, file.meta_path.name)
    limits.check_channels(n_saved, file.meta_path.name)
    gain_uv, calibrated = options.gain(np.array([file.gain_uv(c) for c in range(n_saved)]))
    if file.path.suffix == ".cbin":
        packed = open_compressed(file.path, Scale(gain_uv))
        if packed.n_channels != n_saved:
            raise SpikekitError(f"{file.path.name} and its .meta differ in their channel count: copy both again.")
        reader, n_samples, notes = ChosenReader(packed, channels), packed.n_samples, packed.notes
    else:
        n_samples, extra = divmod(size := file.path.stat().st_size, 2 * n_saved)
        reader = ChosenReader(FlatReader(file.path, np.dtype("<i2"), n_samples, n_saved, Scale(gain_uv)), channels)
        notes = [truncation_note(file.path)] * bool(extra or size < int(meta.get("fileSizeBytes") or 0))
    segment = Segment(n_samples, int(meta.get("firstSample") or 0) / rate_hz, rate_hz)
    recording = noted(continuous(reader, [segment], [file.names[c] for c in channels], calibrated), *notes)
    recording = dated(recording, meta.get("fileCreateTime"), clock_s=segment.t_start_s)
    return _as_probe(recording, file, channels) if file.names[channels[0]].startswith(("AP", "LF")) else recording


def _as_probe(recording: Recording, file: _File, channels: list[int]) -> Recording:
    """Files since 2023 state positions and converters. For older ones they follow from the probe's part number."""
    meta = file.meta
    if "svySBTT" in meta:
        raise SpikekitError(f"{file.path.name} is a survey, whose sites change as it runs: give an ordinary run.")
    commands = [value for key, value in meta.items() if key.startswith("catGTCmdline")]
    align = file.names[channels[0]].startswith("AP") and all("-no_tshift" in command for command in commands)
    header, *sites = neuropixels.entries(meta.get("snsGeomMap") or meta.get("snsShankMap") or "()")
    if "snsGeomMap" in meta and len(sites) == len(channels):
        shanks, x_um, y_um, _ = np.array(sites, np.float64).T
        x_um += shanks * float(header[2])
        stated = probes.Sites(file.meta_path.name, [*range(len(sites))], [s[0] for s in sites], [*x_um], [*y_um])
        recording = probes.with_sites(recording, probes.read_sites(stated._asdict()))
        if align:
            part = _PART_NUMBERS.get(file.probe_type, f"NP{file.probe_type}")
            table, readout = (
                meta.get("muxTbl") or neuropixels.mux_table(part),
                [int(file.names[c][2:]) for c in channels],
            )
            if table:
                recording = aligned(recording, neuropixels.delays(table, readout, file.has_lfp))
            else:
                recording = noted(recording, f"The delays between the channels of a {part} are not known, and remain.")
    else:
        recording = neuropixels.from_catalogue(recording, lambda pi: pi.read_spikeglx(file.meta_path), align=align)
    if not recording.groups or len(sites) != len(channels):
        return recording
    # The last field is 0 for a reference site, and for one that the user switched off.
    used = {name: tuple(c for c in wires if sites[c][-1] != "0") for name, wires in recording.groups.items()}
    return replace(recording, groups={name: used[name] for name in sorted(used, key=natural) if used[name]})
