"""The files of Klusters and NeuroScope: `.res`, `.clu`, `.fet` and `.spk` for each group, and their `.xml`."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from spikekit.core.result import Sorting
from spikekit.export.layout import BASE_NAME, N_COMPONENTS, SIGNATURE, maps_of_units, time_courses, wires_of_groups

log = logging.getLogger(__name__)

MARKER = f"{BASE_NAME}.xml"
FILES = rf"{BASE_NAME}\.(xml|(res|clu|fet|spk)\.\d+)"
_KINDS = ("res", "clu", "fet", "spk")

_FIRST_UNIT = 2  # Klusters keeps cluster 0 for artefacts and 1 for unsorted spikes
_RANGE_V, _AMPLIFICATION = 20, 1000
_UV_PER_COUNT = _RANGE_V * 1e6 / _AMPLIFICATION / 2**16
_SPIKES_AT_ONCE = 20_000
_SECTION_WIRES = 16  # Klusters holds every spike on every wire of its group, which a long shank is too large for


class _Section(NamedTuple):
    """One group of Klusters: some `channels` of the group at an index, and the `units` that are largest on them."""

    group: int
    channels: np.ndarray
    units: list[int]


def write(sorting: Sorting, folder: Path) -> None:
    # Klusters takes whole numbers only, so a recording without a gain is scaled to half of their range.
    largest = max(np.abs(group.spikes.waveforms_uv).max(initial=0) for group in sorting.groups)
    scale = 1 / _UV_PER_COUNT if sorting.calibrated or not largest else 2**14 / float(largest)
    sections = list(_sections(sorting))
    for number, section in enumerate(sections, 1):
        spikes = sorting.groups[section.group].spikes
        rows = np.flatnonzero(np.isin(spikes.clusters, section.units))
        clusters = np.where(spikes.clusters[rows] < 0, 0, spikes.clusters[rows] + _FIRST_UNIT)
        features, waveforms = _rebuilt(sorting, section, rows, scale)
        for kind, header, table in (
            ("res", "", spikes.times[rows]),
            ("clu", len(np.unique(clusters)), clusters),
            ("fet", features.shape[1] + 1, np.column_stack([features, spikes.times[rows]])),
        ):
            with (folder / f"{BASE_NAME}.{kind}.{number}").open("wb") as file:
                np.savetxt(file, table, "%d", header=str(header), comments="")
        with (folder / f"{BASE_NAME}.spk.{number}").open("wb") as file:
            file.write(waveforms.data)
    _parameters(sorting, sections).write(folder / MARKER, "utf-8", xml_declaration=True)
    names = [sorting.groups[section.group].name for section in sections]
    if len(set(names)) > 1 and names not in ([str(n + first) for n in range(len(names))] for first in (0, 1)):
        log.warning("Klusters counts groups from 1: its 1 to %d are the groups %s.", len(names), ", ".join(names))


def listed(marker: Path) -> set[str]:
    n_sections = marker.read_bytes().count(b"<peakSampleIndex>")
    return {MARKER, *(f"{BASE_NAME}.{kind}.{number}" for kind in _KINDS for number in range(1, n_sections + 1))}


def may_be_edited(path: Path) -> bool:
    return ".clu." in path.name


def _sections(sorting: Sorting) -> Iterator[_Section]:
    for index, group in enumerate(sorting.groups):
        units, wires = [row for row in sorting.units if row.group == index], np.arange(len(group.channel_names))
        if not group.spikes.waveform_sites.size:
            yield _Section(index, wires, [-1, *(row.unit for row in units)])
            continue
        along = np.lexsort(group.positions_um.T) if len(group.positions_um) else wires
        for channels in np.array_split(along, -(-len(along) // _SECTION_WIRES)):
            names = {group.channel_names[channel] for channel in channels}
            yield _Section(index, channels, [row.unit for row in units if row.channel in names])


def _rebuilt(sorting: Sorting, section: _Section, rows: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """int64 features, (rows, wires × components), and int16 waveforms, (rows, samples, wires).

    Only a sample of waveforms is stored, so all are rebuilt from their features alike.
    """
    spikes, n_wires = sorting.groups[section.group].spikes, len(section.channels)
    features = np.zeros((len(rows), n_wires, N_COMPONENTS), np.int64)
    waveforms = np.zeros((len(rows), spikes.waveforms_uv.shape[2], n_wires), "<i2")
    if len(spikes.waveform_rows):
        courses = time_courses(spikes)
        for own, fitted in maps_of_units(spikes, dict.fromkeys(section.units, section.channels)):
            for part in np.array_split(own, len(own) // _SPIKES_AT_ONCE + 1):
                places, counts = np.searchsorted(rows, part), scale * fitted.waveforms_uv(part)
                features[places] = np.rint(counts @ courses)
                waveforms[places] = np.rint(counts).clip(-32768, 32767).swapaxes(1, 2)
    return features.reshape(len(rows), n_wires * N_COMPONENTS), waveforms


def _parameters(sorting: Sorting, sections: list[_Section]) -> "ElementTree.ElementTree[ElementTree.Element]":
    wires = wires_of_groups(sorting) if sorting.precut else [np.array(g.channels, int) for g in sorting.groups]
    root = ElementTree.Element("parameters", version="1.0", creator=SIGNATURE)
    system = ElementTree.SubElement(root, "acquisitionSystem")
    _add(system, nBits=16, nChannels=np.concatenate(wires).max(initial=0) + 1, samplingRate=f"{sorting.rate_hz:.12g}")
    _add(system, voltageRange=_RANGE_V, amplification=_AMPLIFICATION, offset=0)
    listing = ElementTree.SubElement(ElementTree.SubElement(root, "spikeDetection"), "channelGroups")
    for section in sections:
        group = sorting.groups[section.group]
        entry, spikes = ElementTree.SubElement(listing, "group", name=group.name), group.spikes
        channels = ElementTree.SubElement(entry, "channels")
        for wire in wires[section.group][section.channels]:
            _add(channels, channel=wire)
        peak = spikes.peak_index + 1  # Klusters counts samples from 1
        _add(entry, nSamples=spikes.waveforms_uv.shape[2], peakSampleIndex=peak, nFeatures=N_COMPONENTS)
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _add(parent: ElementTree.Element, **values: object) -> None:
    for tag, value in values.items():
        ElementTree.SubElement(parent, tag).text = str(value)
