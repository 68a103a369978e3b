"""What is the same for Neuropixels probes on every acquisition system. The catalogue of probes is probeinterface's."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from spikekit.core.errors import one_line
from spikekit.core.recording import Recording
from spikekit.io import probes
from spikekit.io.parts.build import noted
from spikekit.io.parts.delays import aligned

_LFP_SLOT = 1  # a probe with a field-potential band spends one more turn of each converter on it


class Wired(NamedTuple):
    """A probe of probeinterface's, and for each channel of a recording, its contact there and its readout channel."""

    probe: Any
    contacts: list[int]
    readout: list[int]

    def described(self) -> dict[str, Any]:
        shanks = self.probe.shank_ids
        return {
            "contact_positions": self.probe.contact_positions[self.contacts],
            "device_channel_indices": range(len(self.contacts)),
            "shank_ids": None if shanks is None else shanks[self.contacts],
        }

    def delays(self) -> np.ndarray:
        return delays(self.probe.annotations["adc_sampling_table"], self.readout, _has_lfp(self.probe))


def entries(table: str) -> list[list[str]]:
    """The fields of each bracket of a table such as "(32,12)(0 1 24)(2 3 26)". The first is its header."""
    return [re.split(r"[ ,:;]+", entry.strip()) for entry in re.findall(r"\(([^()]*)\)", table)]


def delays(mux_table: str, readout: Sequence[int], has_lfp: bool) -> np.ndarray:
    """In samples, for these readout channels. Each entry of the table lists those that are sampled at one instant."""
    slots = entries(mux_table)[1:]
    slot_of = {int(channel): slot for slot, channels in enumerate(slots) for channel in channels}
    return np.array([slot_of[channel] for channel in readout]) / (len(slots) + _LFP_SLOT * has_lfp)


def mux_table(part_number: str) -> str | None:
    """The table that `delays` takes, for a file that does not state it."""
    import probeinterface

    try:
        return probeinterface.neuropixels_tools.build_neuropixels_probe(part_number).annotations["adc_sampling_table"]
    except (LookupError, ValueError):
        return None


def has_lfp(part_number: str) -> bool:
    import probeinterface

    return _has_lfp(probeinterface.neuropixels_tools.build_neuropixels_probe(part_number))


def _has_lfp(probe: Any) -> bool:
    return bool(probe.annotations["lf_sample_frequency_hz"] > 0)


@contextmanager
def shown(name: str, content: bytes) -> Iterator[tuple[Any, Path]]:
    """The module probeinterface, and a temporary file: it reads nothing else."""
    import probeinterface

    with TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        yield probeinterface, path


def from_catalogue(recording: Recording, describe: Callable[[], Any], *, align: bool) -> Recording:
    """With the positions, shanks and delays that `describe` gives: a `Wired`, or a probe wired to the channels.

    If the probe is not known, a note says so.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            found = describe()
        sites = probes.read_sites(found.described() if isinstance(found, Wired) else found)
        if sorted(sites.channels) != list(range(recording.n_channels)):
            raise ValueError(f"{len(sites.channels)} sites are described for {recording.n_channels} channels")
        late = found.delays() if align else None
    except Exception as error:  # it raises plain Exceptions and failed assertions
        cause = one_line(error)[:120]
        return noted(recording, f"The probe's geometry could not be read ({cause}): give it with {probes.FLAG}.")
    return aligned(probes.with_sites(recording, sites), late)
