"""Which site of a Neuropixels each channel of an Open Ephys recording is.

Channel maps and record nodes reorder and drop channels, and the settings do not tell which of them acted on a file.
But a channel keeps its name, which is its number on the probe. So probeinterface is shown the probe's settings alone.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from spikekit.core.errors import SpikekitError
from spikekit.io.parts.build import grouped
from spikekit.io.parts.headers import Header, xml_root
from spikekit.io.vendors import neuropixels

_PROBE_TAGS = ("NP_PROBE", "NEUROPIXELSV1E", "NEUROPIXELSV1F", "NEUROPIXELSV2E")
_CHANNEL = re.compile(r"(?:AP|LFP|CH)_?(\d{1,4})")
_BAND = re.compile(r"-(AP|LFP)$")

_Source = tuple[Any, str | None]
"""A probe's element, and the shank if it is one whose shanks are streams of their own."""


def wired_probe(settings: Path, stream: Header, names: Sequence[str]) -> neuropixels.Wired:
    """The probe behind these channels of a stream of structure.oebin."""
    root = xml_root(settings)
    folder = stream.text("folder_name").replace("\\", "/").strip("/")
    node, own = match.groups() if (match := re.search(r"-(\d+)\.(.*)", folder)) else ("", folder)
    processor = _processor(root, str(stream.get("source_processor_id", node)), settings.name)
    version, shank = root.findtext("INFO/VERSION", ""), None
    if processor.find(".//NP_PROBE") is None:
        probe = _described(version, processor, folder)  # an ONIX
    else:
        element, shank = _source(processor, stream, own)
        alone = ElementTree.Element("PROCESSOR", processor.attrib)
        editor = ElementTree.SubElement(alone, "EDITOR")
        editor.append(element)
        ElementTree.SubElement(editor, "CUSTOM_PARAMETERS").append(element)  # its place from version 1.0 on
        probe = _described(version, alone, None)
    if (keys := probe.contact_annotations.get("settings_channel_key")) is None:
        contacts = dict(enumerate(range(probe.get_contact_count())))
    else:
        pairs = enumerate(key[2:].partition("_") for key in keys)  # CH12, or CH12_1 on shank 1
        contacts = {int(number): contact for contact, (number, _, on) in pairs if shank in (None, on)}
    readout = _readout(names, len(contacts), version, stream)
    return neuropixels.Wired(probe, [contacts[number] for number in readout], readout)


def _processor(root: Any, node: str, name: str) -> Any:
    found = [p for p in root.iter("PROCESSOR") if any(element.tag in _PROBE_TAGS for element in p.iter())]
    found = [p for p in found if p.get("nodeId", p.get("NodeId")) == node] or found
    if len(found) != 1:
        raise SpikekitError(f"{name} does not describe this stream's probe")
    return found[0]


def _source(processor: Any, stream: Header, own: str) -> _Source:
    """Streams come in the order of the probes. Before version 0.6 they have only numbers, one for each band."""
    sources = [
        (probe, shank)
        for probe in processor.iter("NP_PROBE")
        if probe.get("isEnabled", "1") == "1"
        for shank in _shank_streams(probe)
    ]
    if len(sources) == 1:
        return sources[0]
    listed = [name for element in processor.findall("STREAM") if "ADC" not in (name := element.get("name", ""))]
    name = own if own in listed else stream.text("stream_name", own)
    stems = list(grouped(listed, lambda other: _BAND.sub("", other)))
    if name in listed and len(stems) == len(sources):
        return sources[stems.index(_BAND.sub("", name))]
    labels = ("custom_probe_name", "probe_serial_number")
    if len(named := [s for s in sources if _BAND.sub("", name) in map(s[0].get, labels)]) == 1:
        return named[0]
    bands = [s for s in sources for _ in range(1 + neuropixels.has_lfp(s[0].get("probe_part_number", "")))]
    if name in listed and len(listed) == len(bands):
        return bands[listed.index(name)]
    if not listed and own.isdigit() and int(own) < len(bands):
        return bands[int(own)]
    raise SpikekitError(f"the settings do not say which of their {len(sources)} probes is {name}")


def _shank_streams(probe: Any) -> list[str | None]:
    shanks = {key.partition("_")[2] for channels in probe.iter("CHANNELS") for key in channels.attrib}
    return [*sorted(shanks)] if len(shanks) > 1 and "shank" not in probe.attrib else [None]


def _described(version: str, processor: Any, stream: str | None) -> Any:
    root = ElementTree.Element("SETTINGS")
    ElementTree.SubElement(ElementTree.SubElement(root, "INFO"), "VERSION").text = version
    ElementTree.SubElement(root, "SIGNALCHAIN").append(processor)
    with neuropixels.shown("settings.xml", ElementTree.tostring(root)) as (probeinterface, path):
        return probeinterface.read_openephys_neuropixels(path, stream)


def _readout(names: Sequence[str], n_sites: int, version: str, stream: Header) -> list[int]:
    """Each channel's number on the probe, from 0. The names count from 1 before version 1.0."""
    numbers = [int(match[1]) for name in names if (match := _CHANNEL.fullmatch(name))]
    if len(set(numbers)) < len(names):
        mapped = any("Channel Map" in channel.text("history", "") for channel in stream.entries("channels"))
        if mapped or len(names) != n_sites:
            raise SpikekitError("the channels' names do not number them")
        return list(range(n_sites))
    first = 0 if 0 in numbers else 1 if n_sites in numbers else int(version.startswith("0."))
    if max(numbers) - first >= n_sites:
        raise SpikekitError(f"the probe's {n_sites} channels have no {names[numbers.index(max(numbers))]}")
    return [number - first for number in numbers]
