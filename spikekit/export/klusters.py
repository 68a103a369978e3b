"""The text files of Klusters and NeuroScope: `.res` and `.clu` for each group, and their `.xml`."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spikekit.core.result import Sorting
from spikekit.export.layout import BASE_NAME, SIGNATURE, wires_of_groups

MARKER = f"{BASE_NAME}.xml"
FILES = (MARKER, f"{BASE_NAME}.res.*", f"{BASE_NAME}.clu.*")

_FIRST_UNIT = 2  # Klusters keeps cluster 0 for artefacts and 1 for unsorted spikes


def write(sorting: Sorting, folder: Path) -> None:
    root = ElementTree.Element("parameters", version="1.0", creator=SIGNATURE)
    system = ElementTree.SubElement(root, "acquisitionSystem")
    wires = wires_of_groups(sorting)
    if not sorting.precut:
        wires = [np.array(group.channels, int) for group in sorting.groups]
    _add(system, nBits=16, nChannels=np.concatenate(wires).max(initial=0) + 1, samplingRate=f"{sorting.rate_hz:.12g}")
    listing = ElementTree.SubElement(ElementTree.SubElement(root, "spikeDetection"), "channelGroups")

    for number, (group, own) in enumerate(zip(sorting.groups, wires, strict=True), 1):
        spikes = group.spikes
        clusters = np.where(spikes.clusters < 0, 0, spikes.clusters + _FIRST_UNIT)
        for kind, header, rows in (("res", "", spikes.times), ("clu", str(len(np.unique(clusters))), clusters)):
            with (folder / f"{BASE_NAME}.{kind}.{number}").open("wb") as file:
                np.savetxt(file, rows, "%d", header=header, comments="")
        entry = ElementTree.SubElement(listing, "group")
        channels = ElementTree.SubElement(entry, "channels")
        for wire in own:
            _add(channels, channel=wire)
        _add(entry, nSamples=spikes.waveforms_uv.shape[2], peakSampleIndex=spikes.peak_index)

    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(folder / MARKER, "utf-8", xml_declaration=True)


def _add(parent: ElementTree.Element, **values: object) -> None:
    for tag, value in values.items():
        ElementTree.SubElement(parent, tag).text = str(value)
