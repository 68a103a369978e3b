"""Small compartmental cells, and the potential that their membrane currents make in a conducting medium."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from spikekit.synth.generator.waveforms import resample

CONDUCTIVITY_S_PER_M = 0.3
VARIANTS = 12
_STEP_MS, _STEPS = 0.0125, 640
# Half-ranges, in log, of the variants' sodium and potassium conductances and of the speed of their gates.
_SPREADS = np.array([0.35, 0.5, 0.55, 0.45])
_AXIAL_OHM_CM = 150.0
_START_MV, _LEAK_MV, _SODIUM_MV, _POTASSIUM_MV = -52.0, -65.0, 55.0, -85.0


class _Branch(NamedTuple):
    """A straight, tapering process that leaves the soma. Conductances are in mS/cm²."""

    direction: tuple[float, float, float]
    lengths_um: tuple[float, ...]
    diameters_um: tuple[float, float]
    sodium: float
    potassium: float


class _Type(NamedTuple):
    soma_um: float
    sodium: float
    potassium: float
    gating_speed: float
    branches: tuple[_Branch, ...]


_AXON = _Branch((0, -1, 0), (10, 15, 25, 50), (2.0, 0.8), 600, 60)
_AROUND = ((1, -0.6, 0), (-1, -0.6, 0), (0, -0.6, 1), (0, -0.6, -1))
_STAR = ((1, 0.7, 0), (-1, 0.7, 0), (0, -0.3, 1), (0, 0.3, -1))
_TYPES = {
    "pyramidal": _Type(
        20, 260, 55, 0.75,
        (
            _AXON,
            _Branch((0, 1, 0), (20, 30, 40, 60, 100, 150), (5.0, 3.0), 25, 6),
            *(_Branch(way, (30, 60, 110), (2.4, 2.4), 8, 3) for way in _AROUND),
        ),
    ),
    "interneuron": _Type(
        17, 260, 170, 1.5, (_AXON, *(_Branch(way, (25, 50, 80, 120), (2.8, 2.0), 8, 20) for way in _STAR))
    ),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell with its soma at the origin, and one action potential.

    `starts_um` and `ends_um` are (compartments, 3). `currents_na` is (samples, compartments), outwards, and sums to
    zero at every moment.
    """

    starts_um: np.ndarray
    ends_um: np.ndarray
    radii_um: np.ndarray
    currents_na: np.ndarray

    def potential_uv(self, points_um: np.ndarray) -> np.ndarray:
        """The potential at (..., points, 3), with each compartment a line source: (..., samples, points)."""
        axes = self.ends_um - self.starts_um
        lengths = np.linalg.norm(axes, axis=1)
        offsets = points_um[..., None, :] - self.starts_um
        along = (offsets * axes).sum(-1) / lengths
        across = np.sqrt(np.maximum((offsets**2).sum(-1) - along**2, self.radii_um**2))
        mean_inverse_um = (np.arcsinh((lengths - along) / across) + np.arcsinh(along / across)) / lengths
        return self.currents_na @ np.swapaxes(mean_inverse_um, -1, -2) * 1000 / (4 * np.pi * CONDUCTIVITY_S_PER_M)


def draw_cell(cell_type: str, rate_hz: float, rng: np.random.Generator) -> Cell:
    """A "pyramidal" cell or an "interneuron", with its own kinetics, branch angles and orientation."""
    kind = _TYPES[cell_type]
    variant = rng.integers(VARIANTS)
    ways = np.array([branch.direction for branch in kind.branches]) + rng.normal(0, 0.25, (len(kind.branches), 3))
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    ways = (ways / np.linalg.norm(ways, axis=1, keepdims=True)) @ turn
    radius_um = kind.soma_um / 2
    starts, ends = [-radius_um * turn[1:2]], [radius_um * turn[1:2]]
    for branch, way in zip(kind.branches, ways, strict=True):
        joints = (radius_um + np.cumsum([0, *branch.lengths_um]))[:, None] * way
        starts.append(joints[:-1])
        ends.append(joints[1:])
    radii_um = _compartments(kind)[2] / 2
    return Cell(np.concatenate(starts), np.concatenate(ends), radii_um, _sampled_currents(cell_type, rate_hz)[variant])


@cache
def _sampled_currents(cell_type: str, rate_hz: float) -> list[np.ndarray]:
    return [resample(c, 1000 / _STEP_MS, c[:, 0].argmin(), rate_hz) for c in _action_potentials(cell_type)]


def _compartments(kind: _Type) -> np.ndarray:
    """Rows of parent, length, diameter, and sodium and potassium conductance: (5, compartments), the soma first."""
    rows = [(-1, kind.soma_um, kind.soma_um, kind.sodium, kind.potassium)]
    for branch in kind.branches:
        diameters = np.geomspace(*branch.diameters_um, len(branch.lengths_um))
        for i, (length, diameter) in enumerate(zip(branch.lengths_um, diameters, strict=True)):
            rows.append((len(rows) - 1 if i else 0, length, diameter, branch.sodium, branch.potassium))
    return np.array(rows).T


def _gate_rates(v_mv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Opening and closing rates per ms of the gates m, h and n, in the form of Traub and Miles."""

    def ramp(x: np.ndarray, width: float) -> np.ndarray:
        x = np.where(np.abs(x) < 1e-6, 1e-6, x)
        return x / np.expm1(x / width)

    v = v_mv + 63
    opening = [0.32 * ramp(13 - v, 4), 0.128 * np.exp((17 - v) / 18), 0.032 * ramp(15 - v, 5)]
    closing = [0.28 * ramp(v - 40, 5), 4 / (1 + np.exp((40 - v) / 5)), 0.5 * np.exp((10 - v) / 40)]
    return np.array(opening), np.array(closing)


@cache
def _action_potentials(cell_type: str) -> np.ndarray:
    """Membrane currents in nA of each variant, (variants, steps, compartments), by implicit Euler steps.

    The cell starts evenly just above threshold, so no electrode current is needed and the field starts at zero.
    """
    kind = _TYPES[cell_type]
    parents, lengths_um, diameters_um, sodium, potassium = _compartments(kind)
    area = np.pi * diameters_um * lengths_um * 1e-5  # turns mS/cm² into µS, and µF/cm² into nF
    half_mohm = _AXIAL_OHM_CM * lengths_um * 0.02 / (np.pi * diameters_um**2)
    axial = np.zeros((len(area), len(area)))
    for child, parent in enumerate(parents.astype(int)[1:], 1):
        axial[child, parent] = axial[parent, child] = 1 / (half_mohm[child] + half_mohm[parent])
    axial -= np.diag(axial.sum(1))

    spread = np.exp(np.random.default_rng(0).uniform(-1, 1, (4, VARIANTS, 1)) * _SPREADS[:, None, None])
    sodium, potassium, leak = area * sodium * spread[0], area * potassium * spread[1], area * 0.05
    speed = kind.gating_speed * np.array([spread[2], spread[2], spread[3]])
    v_mv = np.full((VARIANTS, len(area)), _START_MV)
    opening, closing = _gate_rates(np.full_like(v_mv, _LEAK_MV))
    gates = opening / (opening + closing)
    currents = np.empty((VARIANTS, _STEPS, len(area)))
    for step in range(_STEPS):
        opening, closing = _gate_rates(v_mv)
        gates += (opening / (opening + closing) - gates) * -np.expm1(-_STEP_MS * speed * (opening + closing))
        g_na, g_k = sodium * gates[0] ** 3 * gates[1], potassium * gates[2] ** 4
        driven = area / _STEP_MS * v_mv + g_na * _SODIUM_MV + g_k * _POTASSIUM_MV + leak * _LEAK_MV
        system = (area / _STEP_MS + g_na + g_k + leak)[:, None] * np.eye(len(area)) - axial
        v_mv = np.linalg.solve(system, driven[..., None])[..., 0]
        currents[:, step] = v_mv @ axial  # what flows in along the cell leaves through its membrane
    return currents
