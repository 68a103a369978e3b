"""SpikeGadgets .rec: a configuration in XML, then a packet for each sample.

Neo takes other wires for those of a drive that is only partly assigned, and knows neither the nTrodes as groups nor
the packets' clock.
"""

import re
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits
from spikekit.io.options import Options
from spikekit.io.parts.build import continuous, dated, groups_by_label, natural, noted
from spikekit.io.parts.headers import Header, damaged, real, whole, xml_root
from spikekit.io.parts.readers import Scale, head
from spikekit.io.parts.records import Records
from spikekit.io.parts.stamps import counted_segments
from spikekit.io.streams import Stream, choose
from spikekit.io.vendors import neuropixels

_END, _SYNC = b"</Configuration>", 0x55
_CHIP_CHANNELS = 32
_CHECKED_PACKETS = 16


def read(path: Path, options: Options) -> Recording | Snippets:
    text, found, rest = head(path, limits.MAX_HEADER_BYTES).partition(_END)
    if not found:
        raise SpikekitError(f"{path.name} lacks the configuration that starts a .rec file: merge it in with Trodes.")
    root = xml_root(path, text + found)
    hardware, trodes = (_section(path, root, tag) for tag in ("HardwareConfiguration", "SpikeConfiguration"))
    general: dict[str, str] = next((element.attrib for element in root.iter("GlobalConfiguration")), {})
    assigned = [
        (whole(path.name, "hwChan", wire.get("hwChan")), trode, wire)
        for trode in trodes
        for wire in trode.iter("SpikeChannel")
    ]
    if not assigned:
        raise SpikekitError(f"{path.name} has no nTrodes: for its other inputs, give --format SpikeGadgetsRawIO.")
    stated, numbers = Header(path.name, hardware.attrib), [number for number, _, _ in assigned]
    n_hardware = stated.whole("numChannels", low=1, high=limits.MAX_CHANNELS)
    per_chip = int(real(path.name, "chanPerChip", trodes.get("chanPerChip", 0)))
    if len(set(numbers)) < len(numbers) or not set(numbers) <= set(range(n_hardware)):
        raise SpikekitError(
            f"The nTrodes of {path.name} use a channel twice, or one beyond its {n_hardware}: mend the configuration."
        )
    is_probe = trodes.get("device", "").startswith("neuropixels")
    order = list(range(n_hardware)) if is_probe else _by_chip(n_hardware, per_chip)
    layouts = [[number for number in order if number in set(numbers)], order]
    offset = len(text + found) + rest.find(b"\n") + 1
    packets = _packets(
        path, offset, hardware, layouts[::-1] if general.get("saveDisplayedChanOnly") == "0" else layouts
    )

    def name(number: int, trode: Any, wire: Any) -> str:
        probe = f"probe{wire.get('spikeSortingGroup', '0')}_"
        return f"{probe if is_probe else 'trode' + Header(path.name, trode.attrib).text('id')}chan{number}"

    assigned.sort(key=lambda wire: natural(name(*wire)))
    numbers, rate_hz = [wire[0] for wire in assigned], options.rate(stated.real("samplingRate"), path.name)
    gain_uv, calibrated = options.gain(
        np.array([Header(path.name, t.attrib).real("spikeScalingToUv", 0) for _, t, _ in assigned])
    )
    segments = counted_segments(packets.reader(["counter"], Scale()), len(packets), rate_hz)
    reader = packets.reader([str(number) for number in numbers], Scale(gain_uv))
    groups = None if is_probe else groups_by_label(trode.get("id") for _, trode, _ in assigned)
    recording = continuous(reader, segments, [name(*wire) for wire in assigned], calibrated, groups=groups)
    if is_probe:
        recording = neuropixels.from_catalogue(recording, lambda: _probes(path, numbers), align=False)
    if re.fullmatch(r"[0-9]{1,13}", created_ms := general.get("systemTimeAtCreation", "").strip()):
        recording = dated(recording, datetime.fromtimestamp(int(created_ms) / 1000, UTC), clock_s=segments[0].t_start_s)
    stream = Stream("trodes", len(numbers), lambda: noted(recording, *packets.notes), rate_hz)
    return choose([stream], options, path.name)


def _section(path: Path, root: Any, tag: str) -> Any:
    if (section := root.find(tag)) is None:
        raise damaged(path.name, tag, None, "in its configuration")
    return section


def _by_chip(n_hardware: int, stated: int) -> list[int]:
    """The hardware channels as they arrive: the first of every amplifier chip, then the second of each, and so on."""
    per_chip = stated if stated > 0 and n_hardware % stated == 0 else _CHIP_CHANNELS
    return sorted(range(n_hardware), key=lambda number: (number % per_chip, number // per_chip))


def _packets(path: Path, offset: int, hardware: Any, layouts: list[list[int]]) -> Records:
    """A packet is a sync byte, the devices' bytes, a counter, perhaps the computer's time, and the channels.

    Versions of Trodes differ in what they state of this, so the layout is the likeliest whose sync bytes are in place.
    """
    present = [device for device in hardware if device.get("available") != "0"]
    device_bytes = [
        sum(whole(path.name, "numBytes", device.get("numBytes", 0), high=2**16) for device in devices)
        for devices in (hardware, present)
    ]
    time_bytes = (8, 0) if hardware.get("sysTimeIncluded") == "1" else (0, 8)
    for n_time, n_devices, saved in product(time_bytes, device_bytes, layouts):
        front = [("sync", "u1"), ("devices", np.void, n_devices), ("counter", "<u4"), ("time", np.void, n_time)]
        packets = Records(path, np.dtype([*front, *((str(n), "<i2") for n in saved)]), offset, stamped=True)
        if not len(packets) or np.all(packets.at(range(min(len(packets), _CHECKED_PACKETS)))["sync"] == _SYNC):
            return packets
    raise SpikekitError(f"The packets of {path.name} do not fit its configuration: merge in the right one with Trodes.")


def _probes(path: Path, numbers: list[int]) -> dict[str, Any]:
    """probeinterface wires the sites to hardware channels, and these are in the order of their names."""
    import probeinterface

    places = {number: place for place, number in enumerate(numbers)}
    described = [probe.to_dict() for probe in probeinterface.read_spikegadgets_neuropixels(path).probes]
    wired = [
        probe | {"device_channel_indices": [places[n] for n in probe["device_channel_indices"]]} for probe in described
    ]
    return {"probes": wired}
