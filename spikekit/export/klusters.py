"""The files of Klusters and NeuroScope: `.res`, `.clu`, `.fet` and `.spk` for each group, and their `.xml`."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spikekit.core.result import Sorting
from spikekit.core.spikes import Spikes
from spikekit.export.layout import BASE_NAME, N_COMPONENTS, SIGNATURE, components_by_wire, wires_of_groups
from spikekit.quality.rebuild import waveform_map

MARKER = f"{BASE_NAME}.xml"
FILES = (MARKER, *(f"{BASE_NAME}.{kind}.*" for kind in ("res", "clu", "fet", "spk")))

_FIRST_UNIT = 2  # Klusters keeps cluster 0 for artefacts and 1 for unsorted spikes
_RANGE_V, _AMPLIFICATION = 20, 1000
_UV_PER_COUNT = _RANGE_V * 1e6 / _AMPLIFICATION / 2**16
_SPIKES_AT_ONCE = 20_000


def write(sorting: Sorting, folder: Path) -> None:
    # Klusters takes whole numbers only, so a recording without a gain is scaled to half of their range.
    largest = max(np.abs(group.spikes.waveforms_uv).max(initial=0) for group in sorting.groups)
    scale = 1 / _UV_PER_COUNT if sorting.calibrated or not largest else 2**14 / float(largest)
    for number, group in enumerate(sorting.groups, 1):
        spikes = group.spikes
        clusters = np.where(spikes.clusters < 0, 0, spikes.clusters + _FIRST_UNIT)
        features = np.column_stack([_features(spikes, scale), spikes.times])
        for kind, header, rows in (
            ("res", "", spikes.times),
            ("clu", len(np.unique(clusters)), clusters),
            ("fet", features.shape[1], features),
        ):
            with (folder / f"{BASE_NAME}.{kind}.{number}").open("wb") as file:
                np.savetxt(file, rows, "%d", header=str(header), comments="")
        _write_waveforms(folder / f"{BASE_NAME}.spk.{number}", spikes, scale)
    _parameters(sorting).write(folder / MARKER, "utf-8", xml_declaration=True)


def _features(spikes: Spikes, scale: float) -> np.ndarray:
    """int64, (spikes, wires × components): the components of the first wire, then of the next."""
    if not len(spikes.waveform_rows):
        return np.zeros((len(spikes.times), spikes.waveforms_uv.shape[1] * N_COMPONENTS), np.int64)
    return np.rint(scale * components_by_wire(spikes)).swapaxes(1, 2).reshape(len(spikes.times), -1).astype(np.int64)


def _write_waveforms(path: Path, spikes: Spikes, scale: float) -> None:
    """int16, (spikes, samples, wires). Only a sample is stored, so all are rebuilt from their features alike."""
    with path.open("wb") as file:
        if not len(spikes.waveform_rows):
            return
        origin_uv, shapes_uv = waveform_map(spikes)
        for start in range(0, len(spikes.times), _SPIKES_AT_ONCE):
            rebuilt_uv = origin_uv + np.tensordot(spikes.features[start : start + _SPIKES_AT_ONCE], shapes_uv, 1)
            file.write(np.rint(scale * rebuilt_uv).clip(-32768, 32767).astype("<i2").swapaxes(1, 2).tobytes())


def _parameters(sorting: Sorting) -> "ElementTree.ElementTree[ElementTree.Element]":
    wires = wires_of_groups(sorting) if sorting.precut else [np.array(g.channels, int) for g in sorting.groups]
    root = ElementTree.Element("parameters", version="1.0", creator=SIGNATURE)
    system = ElementTree.SubElement(root, "acquisitionSystem")
    _add(system, nBits=16, nChannels=np.concatenate(wires).max(initial=0) + 1, samplingRate=f"{sorting.rate_hz:.12g}")
    _add(system, voltageRange=_RANGE_V, amplification=_AMPLIFICATION, offset=0)
    listing = ElementTree.SubElement(ElementTree.SubElement(root, "spikeDetection"), "channelGroups")
    for group, own in zip(sorting.groups, wires, strict=True):
        entry, spikes = ElementTree.SubElement(listing, "group"), group.spikes
        channels = ElementTree.SubElement(entry, "channels")
        for wire in own:
            _add(channels, channel=wire)
        _add(entry, nSamples=spikes.waveforms_uv.shape[2], peakSampleIndex=spikes.peak_index, nFeatures=N_COMPONENTS)
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _add(parent: ElementTree.Element, **values: object) -> None:
    for tag, value in values.items():
        ElementTree.SubElement(parent, tag).text = str(value)
