"""SpikeGLX: a .bin or .cbin of interleaved int16 for each stream and trigger, described by its .meta.

Neo opens the whole folder whichever file is named, gives a subset of channels the gains of the first ones, and knows
neither the sites' positions nor their sampling delays.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits, probes
from spikekit.io.combine import in_series
from spikekit.io.options import Options
from spikekit.io.overlaps import each_sample_once
from spikekit.io.parts.build import continuous, dated, grouped, listed, natural, noted
from spikekit.io.parts.delays import aligned
from spikekit.io.parts.headers import Header, damaged, real, whole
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
# CatGT undoes the delays by default since version 2.2, of this date, which also changed the options for filters.
_CATGT_SHIFTS_SINCE = "2021-09-15"
_EARLY_CATGT, _LATE_CATGT = re.compile(r"-((ap|lf)(hi|lo)pass|gblexcl)\b"), re.compile(r"-(ap|lf)filter\b")


class _File:
    """A .meta and its samples. `names` are the saved channels', such as AP12: its band, and its readout channel."""

    def __init__(self, path: Path):
        self.meta_path = path.with_suffix(".meta")
        self.path = _samples(path)
        if not self.meta_path.is_file() or not self.path.is_file():
            raise SpikekitError(f"{path.name} is one of a pair: keep the .meta beside its .bin or .cbin.")
        text = read_text(self.meta_path, max_bytes=limits.MAX_HEADER_BYTES, quiet=True)
        self.meta = {key: value.strip() for key, value in re.findall(r"(?m)^~?([\w.]+)=(.*)$", text)}
        self.header = Header(self.meta_path.name, self.meta)
        self.kind = next((kind for kind in ("im", "ob", "ni") if f"{kind}SampRate" in self.meta), "im")
        self.rate_hz = self.header.real(f"{self.kind}SampRate")
        mapped = [entry[0] for entry in neuropixels.entries(self.header.text("snsChanMap"))[1:]]
        self.rows = self._rows(len(mapped))
        self.names = [mapped[row] for row in self.rows]
        if len(self.names) != self.header.whole("nSavedChans", low=1, high=limits.MAX_CHANNELS):
            raise SpikekitError(f"nSavedChans and snsChanMap disagree in {self.meta_path.name}: copy it again.")
        if self.kind == "im":
            if odd := [name for name in self.names if not re.fullmatch(r"(AP|LF|SY)[0-9]{1,4}", name)]:
                raise damaged(self.header.name, "a channel of snsChanMap", odd[0], "a name such as AP12")
            if self.meta.get("snsApLfSy", "").startswith("0,"):  # a field potential that was made from the spike band
                self.names = [name.replace("AP", "LF") for name in self.names]

    def _rows(self, n_mapped: int) -> list[int]:
        """Each saved channel's entry in the maps. The IBL saves each shank apart, with the whole probe's maps."""
        if not (subset := self.meta.get("snsSaveChanSubset_orig")) or str(n_mapped) == self.meta.get("nSavedChans"):
            return list(range(n_mapped))
        ranges = [part.split(":") for part in subset.split(",")[: limits.MAX_CHANNELS]]
        ends = [
            [whole(self.header.name, "snsSaveChanSubset_orig", n, high=n_mapped - 1) for n in own] for own in ranges
        ]
        return list(islice((row for own in ends for row in range(own[0], own[-1] + 1)), limits.MAX_CHANNELS + 1))

    @property
    def probe_type(self) -> int:
        return self.header.whole("imDatPrb_type", 0)

    @property
    def part_number(self) -> str:
        return _PART_NUMBERS.get(self.probe_type, f"NP{self.probe_type}")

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
            if "snsSaveChanSubset_orig" in self.meta:
                device += "".join(f"-shank{n}" for key, n in self.meta.items() if re.fullmatch(r"NP.*_shank", key))
        others = "-SYNC" if self.kind == "im" else " auxiliary" * any(map(_is_electrode, self.names))
        return grouped(range(len(self.names)), lambda c: device + others * (not _is_electrode(self.names[c])))

    def gain_uv(self, channel: int) -> float:
        """volts = count × range / largest count / gain."""
        meta, band = self.header, self.names[channel][:2]
        if band in ("SY", "XD"):
            return 1.0
        if self.kind != "im":
            largest, gain = meta.positive(f"{self.kind}MaxInt", 2**15), meta.positive(f"ni{band}Gain", 1)
        elif not self.has_lfp:
            largest = meta.positive("imMaxInt", 8192)
            gain = meta.positive("imChan0apGain", _FIXED_GAINS.get(self.probe_type, 100))
        else:
            # Gains are the 4th and 5th field of a channel's entry, or of the header where all channels share them.
            row = (
                0 if self.probe_type == 1110 or self._imro[0][0].endswith("1110") else 1 + int(self.names[channel][2:])
            )
            stated = self._imro[row][3 + (band == "LF") :] if row < len(self._imro) else []
            largest, field = meta.positive("imMaxInt", 512), f"the gain of {self.names[channel]} in imroTbl"
            gain = real(meta.name, field, next(iter(stated), None), positive=True)
        return 1e6 * meta.real(f"{self.kind}AiRangeMax") / largest / gain

    @cached_property
    def _imro(self) -> list[list[str]]:
        return neuropixels.entries(self.header.text("imroTbl")) or [[""]]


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
    return in_series(*each_sample_once(parts, [file.path.name for _, file, _ in found]))


def _signals(file: _File, channels: list[int], options: Options) -> Recording:
    meta, n_saved, rate_hz = file.meta, len(file.names), options.rate(file.rate_hz, file.meta_path.name)
    gain_uv, calibrated = options.gain(np.array([file.gain_uv(c) for c in range(n_saved)]))
    if file.path.suffix == ".cbin":
        packed = open_compressed(file.path, Scale(gain_uv))
        if packed.n_channels != n_saved:
            raise SpikekitError(f"{file.path.name} and its .meta differ in their channel count: copy both again.")
        reader, n_samples, notes = ChosenReader(packed, channels), packed.n_samples, packed.notes
    else:
        n_samples, extra = divmod(size := file.path.stat().st_size, 2 * n_saved)
        reader = ChosenReader(FlatReader(file.path, np.dtype("<i2"), n_samples, n_saved, Scale(gain_uv)), channels)
        notes = [truncation_note(file.path)] * bool(extra or size < file.header.whole("fileSizeBytes", 0))
    segment = Segment(n_samples, file.header.whole("firstSample", 0) / rate_hz, rate_hz)
    recording = noted(continuous(reader, [segment], [file.names[c] for c in channels], calibrated), *notes)
    created = meta.get("fileCreateTime_original") or meta.get("fileCreateTime")  # CatGT puts its own time in the latter
    recording = dated(recording, created, clock_s=segment.t_start_s)
    return _as_probe(recording, file, channels) if file.names[channels[0]].startswith(("AP", "LF")) else recording


def _as_probe(recording: Recording, file: _File, channels: list[int]) -> Recording:
    """Files since 2023 state positions and converters. For older ones they follow from the probe's part number."""
    meta = file.meta
    if "svySBTT" in meta:
        raise SpikekitError(f"{file.path.name} is a survey, whose sites change as it runs: give an ordinary run.")
    align = file.names[channels[0]].startswith("AP") and not _catgt_has_aligned(meta)
    header, *sites = neuropixels.entries(meta.get("snsGeomMap") or meta.get("snsShankMap") or "") or [[]]
    if len(sites) != len(channels):
        sites = [sites[file.rows[c]] for c in channels if file.rows[c] < len(sites)]
    readout = [int(file.names[c][2:]) for c in channels]
    if "snsGeomMap" in meta and len(sites) == len(channels):
        recording = probes.with_sites(recording, _stated_sites(header, sites, file.meta_path.name))
        recording = _aligned(recording, file, readout) if align else recording
    else:
        recording = neuropixels.from_catalogue(recording, partial(_wired_probe, file, readout), align=align)
    if not recording.groups or len(sites) != len(channels):
        return recording
    # The last field is 0 for a reference site, and for one that the user switched off.
    used = {name: tuple(c for c in wires if sites[c][-1] != "0") for name, wires in recording.groups.items()}
    return replace(recording, groups={name: used[name] for name in sorted(used, key=natural) if used[name]})


def _catgt_has_aligned(meta: dict[str, str]) -> bool:
    """Whether any pass of CatGT undid the delays. It states its options and when it ran, and not its version."""
    ran = meta.get("fileCreateTime") if "fileCreateTime_original" in meta else None

    def shifts(command: str) -> bool:
        if match := re.search(r"-(no_)?tshift\b", command):
            return not match[1]
        if _EARLY_CATGT.search(command) or _LATE_CATGT.search(command):
            return not _EARLY_CATGT.search(command)
        return ran >= _CATGT_SHIFTS_SINCE if ran else "-gbldmx" not in command  # that one was retired, and came back

    return any(shifts(command) for key, command in meta.items() if key.startswith("catGTCmdline"))


def _stated_sites(header: list[str], entries: list[list[str]], name: str) -> probes.Sites:
    if odd := [entry for entry in (header, *entries) if len(entry) != 4]:
        raise damaged(name, "an entry of snsGeomMap", ":".join(odd[0]), "four fields")
    shanks, x_um, y_um = np.array([[real(name, "a value of snsGeomMap", n) for n in site[:3]] for site in entries]).T
    x_um += shanks * real(name, "the shanks' pitch in snsGeomMap", header[2])
    stated = probes.Sites(name, [*range(len(entries))], [site[0] for site in entries], [*x_um], [*y_um])
    return probes.read_sites(stated._asdict())


def _aligned(recording: Recording, file: _File, readout: list[int]) -> Recording:
    if not (table := file.meta.get("muxTbl") or neuropixels.mux_table(file.part_number)):
        return noted(recording, f"The delays between the channels of a {file.part_number} are not known, and remain.")
    try:
        return aligned(recording, neuropixels.delays(table, readout, file.has_lfp))
    except (KeyError, ValueError):
        raise damaged(file.meta_path.name, "muxTbl", table, "a list of all channels in snsChanMap") from None


def _wired_probe(file: _File, readout: list[int]) -> neuropixels.Wired:
    """probeinterface knows the subset that was saved only of an unsplit spike band, so it is asked for all channels."""
    fields = {key: file.meta[key] for key in ("imDatPrb_pn", "imProbeOpt", "imroTbl") if key in file.meta}
    fields = {"imDatPrb_pn": file.part_number, "snsSaveChanSubset": f"0:{limits.MAX_CHANNELS}"} | fields
    text = "".join(f"{key}={value}\n" for key, value in fields.items())
    with neuropixels.shown("probe.meta", text.encode("ascii")) as (probeinterface, path):
        return neuropixels.Wired(probeinterface.read_spikeglx(path), readout, readout)
