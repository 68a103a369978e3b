"""What is known of a synthetic recording, and its stored form: `truth.npz` and `meta.json`."""

import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io.plain.raw import FORMAT_VERSION
from spikekit.io.text import read_json

_ARRAYS = ("samples", "units", "amplitudes", "artefacts")


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """The true spikes of a recording. Units count from 0 through all groups.

    Attributes
    ----------
    samples, units : int64, (spikes,): the sample nearest to each extremum, ascending, and its unit.
    properties : a row per unit of "group", "snr", "separation", "position_um", "cell_type", "waveform_uv"
        (channels of the group, samples), and of all that the model knows of its cells.
    stimulus : what drove the network model; see its `spike_trains`.
    amplitudes, artefacts : the size of each spike, of which 1 is the full one, and the samples where artefacts start.
    groups : the channels of each group, by name.
    troubles : the times and sizes of the recipe's troubles, as docs/troubles.md lists them.
    exhaustive : False where the recording also holds sortable cells that are not listed.
    """

    samples: np.ndarray = field(repr=False)
    units: np.ndarray = field(repr=False)
    rate_hz: float
    properties: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    stimulus: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    amplitudes: np.ndarray | None = field(default=None, repr=False)
    artefacts: np.ndarray | None = field(default=None, repr=False)
    groups: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    troubles: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    exhaustive: bool = True

    @property
    def unit_ids(self) -> list[int]:
        """Every unit, silent ones too."""
        return list(range(len(self.properties["snr"]))) if "snr" in self.properties else np.unique(self.units).tolist()

    def spike_train(self, unit: int) -> np.ndarray:
        """The spike times of a unit in seconds."""
        return self.samples[self.units == unit] / self.rate_hz


def stored_arrays(truth: Truth) -> dict[str, Any]:
    """The content of `truth.npz`."""
    arrays = {name: getattr(truth, name) for name in _ARRAYS}
    arrays |= {f"unit_{name}": values for name, values in truth.properties.items()}
    arrays |= {f"trouble_{name}": values for name, values in truth.troubles.items()}
    return arrays | {f"stimulus_{name}": values for name, values in truth.stimulus.items()}


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file that has `samples` and `units`."""
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise SpikekitError(f"{path} cannot be read ({error}): check the path, or make it again.") from None
    if not {"samples", "units"} <= arrays.keys():
        raise SpikekitError(f"{path} lacks the arrays samples and units: save the spikes under those names.")
    return arrays


def load_truth(folder: str | os.PathLike[str]) -> Truth:
    """The truth of a synthetic recording's folder. The recording itself need not be there."""
    meta, arrays = read_meta(Path(folder)), read_arrays(Path(folder) / "truth.npz")

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    return Truth(
        samples=arrays["samples"],
        units=arrays["units"],
        rate_hz=meta["sampling_rate"],
        properties=({"snr": np.array(meta["unit_snr"])} if "unit_snr" in meta else {}) | under("unit_"),
        stimulus=under("stimulus_"),
        troubles=under("trouble_"),
        amplitudes=arrays.get("amplitudes"),
        artefacts=arrays.get("artefacts"),
        groups={name: tuple(channels) for name, channels in meta.get("groups", {}).items()},
        exhaustive=meta.get("exhaustive", True),
    )


def read_meta(folder: Path) -> dict[str, Any]:
    path = folder / "meta.json"
    meta = read_json(path)
    if not isinstance(meta, dict) or not isinstance(meta.get("sampling_rate"), int | float):
        raise SpikekitError(f"{path} gives no sampling_rate: add it, in Hz.")
    if (version := meta.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise SpikekitError(f"{path} has format version {version!r}, which is newer than this spikekit: upgrade it.")
    return meta
