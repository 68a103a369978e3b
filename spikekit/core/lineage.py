"""What a result hands on to the next, where recordings are sorted one `like` the other."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

_NAMED_UNITS = re.compile(r"\bunits? ((?:\d+(?:, | and )?)+)")


@dataclass(frozen=True, eq=False, kw_only=True)
class Fingerprint:
    """A cell as it was last seen.

    Attributes
    ----------
    group, channels : the names of its group, and of the wires that `template_uv` holds.
    template_uv : float32, (channels, samples): its mean waveform, with the extremum on sample `peak_index`.
    n_waveforms : how many waveforms that is the mean of.
    sampled_hz, firing_hz : the rates of the samples and of the spikes; NaN where they are not known.
    accuracy : the predicted accuracy of its unit.
    moved : the typical change of the other cells since then, as a share of their size.
    """

    unit: int
    group: str
    channels: tuple[str, ...]
    template_uv: np.ndarray = field(repr=False)
    noise_uv: np.ndarray = field(repr=False)
    peak_index: int
    n_waveforms: int
    sampled_hz: float
    firing_hz: float
    accuracy: float
    moved: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Lineage:
    """Every id below `next_unit` has been used. The `absent` cells were not found again, and may yet come back.

    `labels` are those that the user gave to units of the model which have no spike in this result.
    """

    next_unit: int = 0
    absent: tuple[Fingerprint, ...] = ()
    labels: tuple[tuple[int, str], ...] = ()


def ids_in(edits: Iterable[str]) -> list[int]:
    """The ids that these sentences name. Early versions kept no other trace of the units that curation removed."""
    return [int(unit) for edit in edits for units in _NAMED_UNITS.findall(edit) for unit in re.findall(r"\d+", units)]
