"""What is the same for Neuropixels probes on every acquisition system. The catalogue of probes is probeinterface's."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spikekit.core.errors import one_line
from spikekit.core.recording import Recording
from spikekit.io import probes
from spikekit.io.parts.build import noted
from spikekit.io.parts.delays import aligned

_LFP_SLOT = 1  # a probe with a field-potential band spends one more turn of each converter on it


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


def from_catalogue(recording: Recording, describe: Callable[[Any], Any], *, align: bool) -> Recording:
    """With the positions, shanks and delays of the probe that `describe` gets from the module probeinterface.

    The probe's contacts are the recording's channels, in order. If it is not known, a note says so.
    """
    import probeinterface

    try:
        with warnings.catch_warnings(action="ignore"):
            probe = describe(probeinterface)
        sites = probes.read_sites(probe)
        if sorted(sites.channels) != list(range(recording.n_channels)):
            raise ValueError(f"{len(sites.channels)} sites are described for {recording.n_channels} channels")
        late = _delays_of(probe) if align else None
    except Exception as error:  # it raises plain Exceptions and failed assertions
        cause = one_line(error)[:120]
        return noted(recording, f"The probe's geometry could not be read ({cause}): give it with {probes.FLAG}.")
    return aligned(probes.with_sites(recording, sites), late)


def _delays_of(probe: Any) -> np.ndarray:
    has_lfp, table = probe.annotations["lf_sample_frequency_hz"] > 0, probe.annotations["adc_sampling_table"]
    if (keys := probe.contact_annotations.get("settings_channel_key")) is not None:
        # Names such as CH12 or CH12_1 still tell the readout channel after a channel map.
        return delays(table, [int(key[2:].split("_")[0]) for key in keys], has_lfp)
    return probe.contact_annotations["adc_sample_order"] / (len(entries(table)) - 1 + _LFP_SLOT * has_lfp)
