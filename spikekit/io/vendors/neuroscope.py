"""NeuroScope: raw binary described by an .xml.

Neo gives a field-potential file the wide-band rate, and knows neither the spike groups nor the skipped channels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.io import limits
from spikekit.io.groups import named_groups
from spikekit.io.options import Options
from spikekit.io.parts.build import dated, grouped, noted
from spikekit.io.parts.headers import real, whole, xml_root
from spikekit.io.plain.raw import read_raw

_DEFAULT_GAIN_UV = 1e6 * 20 / 2**16 / 1000


def sittings(paths: Sequence[Path]) -> list[list[Path]]:
    return list(grouped(paths, lambda path: path.with_suffix("")).values())


def read_files(paths: Sequence[Path], options: Options) -> Recording:
    """Of the files that share an .xml, the wide-band one."""
    return read(min(paths, key=lambda path: (path.suffix != ".dat", path.suffix == ".xml")), options)


def read(path: Path, options: Options) -> Recording:
    root = xml_root(xml := path.with_suffix(".xml"))
    if path.suffix == ".xml":
        found = [file for suffix in (".dat", ".lfp", ".eeg") if (file := path.with_suffix(suffix)).is_file()]
        if not found:
            raise SpikekitError(f"{path.name} only describes a recording: keep it beside {path.stem}.dat.")
        path = found[0]

    def number(key: str) -> float:
        return real(xml.name, key, root.findtext(f".//{key}") or 0)

    def channels(elements: Iterable[Any]) -> list[int]:
        return [whole(xml.name, "a channel", element.text) for element in elements]

    n_bits = whole(xml.name, "nBits", number("acquisitionSystem/nBits"), high=32) or 16
    stated = Options(
        rate_hz=number("lfpSamplingRate" if path.suffix in (".lfp", ".eeg") else "acquisitionSystem/samplingRate")
        or None,
        n_channels=whole(xml.name, "nChannels", number("acquisitionSystem/nChannels"), high=limits.MAX_CHANNELS)
        or None,
        dtype="int32" if n_bits > 16 else "int16",
        gain_uv=(number("amplification") and 1e6 * number("voltageRange") / 2**n_bits / number("amplification"))
        or None,
    )
    recording = _from_intan(path, stated, options) or read_raw(path, replace(stated, **options.given()))
    if stated.n_channels not in (None, recording.n_channels) and options.n_channels is None:
        return noted(recording, f"{path.stem}.xml describes {stated.n_channels} channels, so its groups are not used.")
    if not recording.source.start_date:
        recording = dated(recording, root.findtext("generalInfo/date"))
    skipped = set(channels(root.iterfind(".//channel[@skip='1']")))
    for section in ("spikeDetection", "anatomicalDescription"):
        # Groups count from 1, as the names of the .res and .clu files do.
        groups = {
            count: wires
            for count, group in enumerate(root.iterfind(f"{section}/channelGroups/group"), 1)
            if (wires := [c for c in channels(group.iter("channel")) if c not in skipped])
        }
        if groups:
            return replace(recording, groups=named_groups(groups, recording.channel_names))
    return recording


def _from_intan(path: Path, stated: Options, options: Options) -> Recording | None:
    """Beside Intan's header, that counts: NeuroScope writes its default gain and rate into any file that it opens."""
    if path.suffix != ".dat" or not any(path.parent.glob("info.rh[ds]")):
        return None
    from spikekit.io.vendors import intan

    if path.name == "amplifier.dat":
        return intan.read_files([path], options)
    if stated.gain_uv != _DEFAULT_GAIN_UV or options.gain_uv:
        return None
    recording = read_raw(path, replace(replace(stated, gain_uv=intan.GAIN_UV), **options.given()))
    return noted(recording, f"{path.stem}.xml has NeuroScope's default gain: that of the Intan header was used.")
