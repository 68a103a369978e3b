"""The near cells of one group: placed so that each has its SNR and differs from the others."""

from typing import NamedTuple

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.synth.generator.cell import Cell, draw_cell
from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.waveforms import centred, fade, resample
from spikekit.synth.generator.yardstick import Yardstick, separation

_TRIES, _RESTARTS = 150, 30
_DISTANCES_UM = np.geomspace(14, 120, 10)
_NEAREST_UM = 13.0
_DRIFT_STEP_UM = 3.0


class Placed(NamedTuple):
    """`waveforms_uv` is (places, samples, contacts) along the drift; `position_um` is the soma's, half-way.

    The waveforms are the potential of `cell` times `scale`. A given template has no cell.
    """

    waveforms_uv: np.ndarray
    position_um: np.ndarray
    cell_type: str
    cell: Cell | None = None
    scale: float = 1.0

    @property
    def middle_uv(self) -> np.ndarray:
        return self.waveforms_uv[len(self.waveforms_uv) // 2]


def place_units(recipe: Recipe, kinds: list[str], yardstick: Yardstick, rng: np.random.Generator) -> list[Placed]:
    """The units of a group. Cells are drawn again until the recipe's rule of separation holds.

    They have the model's `kinds` of cell, where those have a morphology here.
    """
    keys = recipe.units
    snrs = np.geomspace(*keys.snr, keys.count)
    if keys.templates is not None:
        return [_given(template.T, snr, recipe, yardstick) for template, snr in zip(keys.templates, snrs, strict=True)]
    types = np.where(share_of(keys.count, keys.interneurons, rng), "interneuron", "pyramidal").tolist()
    types = kinds if kinds and set(kinds) <= {"interneuron", "pyramidal"} else types
    signs = np.where(share_of(keys.count, keys.upward, rng), -1, 1)
    for _ in range(_RESTARTS):  # the first cells can leave no room for the rest
        if len(placed := _place_in_turn(types, signs * snrs, recipe, yardstick, rng)) == keys.count:
            return placed
    raise SpikekitError(
        f"There is no room for {keys.count} units that are {keys.separation:g} noise SDs apart: lower units.separation "
        "or units.count, or raise units.snr or units.max_separation."
    )


def _place_in_turn(
    types: list[str], signed_snrs: np.ndarray, recipe: Recipe, yardstick: Yardstick, rng: np.random.Generator
) -> list[Placed]:
    """Units up to the first that finds no room."""
    keys, placed = recipe.units, []
    whites: list[np.ndarray] = []
    for cell_type, signed_snr in zip(types, signed_snrs, strict=True):
        for unit in filter(None, (_candidate(cell_type, signed_snr, recipe, yardstick, rng) for _ in range(_TRIES))):
            white = yardstick.whiten(unit.middle_uv)
            if not whites or keys.separation <= separation(white, whites, 1 - keys.shrink) <= keys.max_separation:
                placed.append(unit)
                whites.append(white)
                break
        else:
            break
    return placed


def share_of(n: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """A random mask (n,) that is true for this share."""
    return rng.permutation(n) < round(n * share)


def _given(template: np.ndarray, snr: float, recipe: Recipe, yardstick: Yardstick) -> Placed:
    faded = template * fade(len(template), 0.1)
    peak = np.abs(faded).max(axis=1).argmax()
    waveform = resample(faded, recipe.units.templates_rate_hz or recipe.rate_hz, peak, recipe.rate_hz)
    scale = snr / yardstick.snr(waveform) if recipe.units.scale_templates else 1
    return Placed(scale * waveform[None], np.full(3, np.nan), "template")


def _candidate(
    cell_type: str, signed_snr: float, recipe: Recipe, yardstick: Yardstick, rng: np.random.Generator
) -> Placed | None:
    """A cell moved out along a random ray until it has the SNR; None if it touches a wire or lacks a clear trough."""
    cell, contacts_um, snr = draw_cell(cell_type, recipe.rate_hz, rng), recipe.contacts_um, abs(signed_snr)
    anchor_um, way = rng.choice(contacts_um), rng.standard_normal(3)
    way /= np.linalg.norm(way)
    near_um = contacts_um[np.argsort(np.linalg.norm(contacts_um - anchor_um, axis=1))[:8]] - anchor_um
    snrs = yardstick.snr(cell.potential_uv(near_um - _DISTANCES_UM[:, None, None] * way))
    inwards = np.maximum.accumulate(snrs[::-1])
    position_um = anchor_um + way * np.interp(np.log(snr), np.log(inwards), _DISTANCES_UM[::-1])
    half = int(np.ceil(recipe.units.drift_um / _DRIFT_STEP_UM / 2))
    path_um = position_um + np.outer(np.arange(-half, half + 1) / max(2 * half, 1), [0, recipe.units.drift_um, 0])
    points_um = contacts_um - path_um[:, None]
    waveforms = centred(cell.potential_uv(points_um), recipe.rate_hz)
    if np.linalg.norm(points_um, axis=2).min() < _NEAREST_UM or waveforms[half].max() > -0.7 * waveforms[half].min():
        return None
    # The distance gives nearly the SNR. The rest is put down to the size of the cell.
    own_snr = yardstick.snr(waveforms[half])
    return Placed(waveforms * signed_snr / own_snr, position_um, cell_type, cell, float(signed_snr / own_snr))


def moved_uv(unit: Placed, offsets_um: np.ndarray, recipe: Recipe) -> np.ndarray:
    """A unit's waveforms (places, samples, contacts) with its soma moved by `offsets_um`, (places, 3).

    The cell gives way to a contact that would touch its soma. So movement has no say in which cells are drawn.
    """
    assert unit.cell is not None
    points_um = recipe.contacts_um - (unit.position_um + offsets_um)[:, None]
    points_um *= np.maximum(_NEAREST_UM / np.linalg.norm(points_um, axis=2, keepdims=True), 1)
    return unit.scale * centred(unit.cell.potential_uv(points_um), recipe.rate_hz)
