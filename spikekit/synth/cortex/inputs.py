"""What drives a population, and what a network is shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikekit.synth.checks import number, numbers, refusal

SIGMA_MV = 3 * 2**0.5
CONTRAST_HZ = 96.0
BACKGROUND_HZ = 20.0
INHIBITORY_MV = -75.0
MAX_STEPS = 10**6


class Drive(NamedTuple):
    """The common input of a population, one value for each step. Make it with `drive`."""

    dt_ms: float
    sigma_mv: float
    current_pa: np.ndarray
    excitation_ns: np.ndarray
    inhibition_ns: np.ndarray


def drive(
    duration_ms: float,
    *,
    current_pa: ArrayLike = 0.0,
    excitation_ns: ArrayLike = 0.0,
    inhibition_ns: ArrayLike = 0.0,
    sigma_mv: float = SIGMA_MV,
    dt_ms: float = 0.1,
) -> Drive:
    """An input that starts at time 0. Each part is a constant, or has a value for each step.

    Excitation reverses at 0 mV and inhibition at −75 mV. `sigma_mv` is each cell's own noise.
    """
    dt_ms = number("dt_ms", dt_ms, 0.001, 1)
    shape = (round(number("duration_ms", duration_ms, dt_ms, MAX_STEPS * dt_ms) / dt_ms),)
    return Drive(
        dt_ms,
        number("sigma_mv", sigma_mv, 0, 50),
        numbers("current_pa", current_pa, -1e5, 1e5, shape),
        numbers("excitation_ns", excitation_ns, 0, 1e5, shape),
        numbers("inhibition_ns", inhibition_ns, 0, 1e5, shape),
    )


@dataclass(frozen=True)
class Epoch:
    """A full-field grating. The thalamus answers with 20 Hz + contrast × (1 + cos 2Δorientation); 0 is a blank."""

    duration_ms: float
    orientation_deg: float = 0.0
    contrast_hz: float = CONTRAST_HZ

    def __post_init__(self) -> None:
        number("duration_ms", self.duration_ms, 0, 1e5)
        number("orientation_deg", self.orientation_deg, -360, 360)
        number("contrast_hz", self.contrast_hz, 0, 1000)


class Schedule(NamedTuple):
    """Epochs step by step. The angle is twice the orientation."""

    dt_ms: float
    start_ms: float
    contrast_hz: np.ndarray
    angle: np.ndarray


SWITCH = (Epoch(200, 0), Epoch(200, 45))


def schedule(epochs: Sequence[Epoch], settle_ms: float, dt_ms: float) -> Schedule:
    """The `epochs` from time 0, after a blank of `settle_ms`."""
    if not isinstance(epochs, Sequence) or not all(isinstance(epoch, Epoch) for epoch in epochs):
        raise refusal("epochs", epochs, "a list such as [Epoch(200, 0), Epoch(200, 45)]")
    dt_ms, shown = number("dt_ms", dt_ms, 0.001, 0.5), [Epoch(number("settle_ms", settle_ms, 0, 1e4), 0, 0), *epochs]
    number("The epochs' duration_ms in all", sum(e.duration_ms for e in epochs), 1, MAX_STEPS * dt_ms - settle_ms)
    steps = np.diff(np.round(np.cumsum([e.duration_ms for e in shown]) / dt_ms).astype(int), prepend=0)
    contrast_hz = np.repeat([float(e.contrast_hz) for e in shown], steps)
    angle = np.repeat(np.radians([2 * e.orientation_deg for e in shown]), steps)
    return Schedule(dt_ms, float(-steps[0] * dt_ms), contrast_hz, angle)


def binned(values: np.ndarray, dt_ms: float, bin_ms: float) -> np.ndarray:
    """Means over whole bins along the first axis."""
    width = number("bin_ms", bin_ms, dt_ms, len(values) * dt_ms) / dt_ms
    edges = np.round(width * np.arange(int(len(values) / width + 1e-6) + 1)).astype(int)
    return (np.add.reduceat(values[: edges[-1]], edges[:-1], dtype=np.float64).T / np.diff(edges)).T
