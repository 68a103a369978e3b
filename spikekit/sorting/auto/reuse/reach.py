"""Let a probe's model reach beyond the positions that it has seen, by moving each template along the shank."""

from dataclasses import replace

import numpy as np

from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.motion.bins import ROUGH, Motion, field_covariance
from spikekit.sorting.auto.preprocessing.layout import Layout

REACH_UM = 25.0
"""On each side of where the probe was last."""
_STEP_UM = 2.5
_SEEN = 5  # levels, evenly spread, from which a cell's field is interpolated
_LEAST_ENERGY = 2.0  # in noise variances, for which a template takes in the next channel block


def _moved(template: Template, layout: Layout, motion: Motion, known: np.ndarray) -> Template:
    """The template in all levels of the motion. Its own `moves` are those of the `known` ones."""
    assert template.courses is not None
    width, count = layout.width, template.shape.shape[1] // layout.width
    first, stop = max(template.first - 1, 0), min(template.first + count + 1, layout.channel_blocks)
    own = slice((template.first - first) * width, (template.first - first + count) * width)
    sites_um, real = layout.places_um[first * width : stop * width], np.arange(first * width, stop * width)
    real, rest = real < len(layout.order), np.linalg.pinv(template.courses) @ template.shape
    at_rest_um = sites_um - motion.shifts_um(sites_um[:, 1])[:, :, None] * [0, 1]
    moves = np.zeros((len(motion.levels), len(rest), len(sites_um)), np.float32)
    moves[known, :, own] = 0 if template.moves is None else template.moves
    for edge, new in ((known[0], np.arange(known[0])), (known[-1], np.arange(known[-1] + 1, len(moves)))):
        seen = [edge] if template.moves is None else np.unique(np.linspace(known[0], known[-1], _SEEN).astype(int))
        held_um = at_rest_um[seen, own][:, real[own]].reshape(-1, 2)
        values = np.hstack(list((rest + moves[seen, :, own])[:, :, real[own]]))
        sources = np.linalg.solve(field_covariance(held_um, held_um) + ROUGH * np.eye(len(held_um)), values.T)
        for level in new:
            moves[level] = (field_covariance(at_rest_um[level], held_um) @ sources).T * real
            moves[level, :, own] -= rest
    worth = np.max([layout.energies(move) for move in moves], axis=0) >= _LEAST_ENERGY
    low, high = template.first - (first < template.first and worth[0]), template.first + count
    high += high < stop and worth[-1]
    return replace(
        template,
        shape=np.ascontiguousarray(layout.moved(template.shape, template.first, low, high - low)),
        path=None if template.path is None else layout.moved(template.path, template.first, low, high - low),
        moves=np.ascontiguousarray(layout.moved(moves, first, low, high - low)),
        first=int(low),
    )


def with_reach(model: Model) -> Model:
    """The model with motion bins for every shift within REACH_UM. Only a shank has them, and no wire or grid."""
    layout, motion = model.basis.layout, model.basis.motion
    if layout.channel_blocks == 1 or layout.strips is not None:
        return model
    if motion is None:
        middle_um = layout.places_um[:, 1].mean(keepdims=True)
        motion = Motion(np.zeros((1, 1)), np.zeros(1), np.zeros(1, np.int64), middle_um, REACH_UM, 0.0)
    levels, shifts_um = motion.levels, motion.levels.mean(axis=1) - motion.levels[motion.guesses[-1]].mean()
    below, above = (
        np.arange(_STEP_UM, REACH_UM + _STEP_UM / 2 - abs(shift_um), _STEP_UM)[:, None]
        for shift_um in shifts_um[[0, -1]]
    )
    if not len(below) + len(above):
        return model
    wider = np.vstack([levels[0] - below[::-1], levels, levels[-1] + above])
    motion = Motion(wider, motion.times_ms, motion.guesses + len(below), motion.depths_um, motion.reach, motion.misfit)
    templates = tuple(_moved(own, layout, motion, len(below) + np.arange(len(levels))) for own in model.templates)
    return replace(model, templates=templates, basis=replace(model.basis, motion=motion))
