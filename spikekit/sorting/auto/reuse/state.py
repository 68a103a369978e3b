"""The state of the rig and the electrode as a few large spikes show it: the gain, the epoch and the motion bin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.sorting.auto.detection.preprocessor import WhitenedBlock
from spikekit.sorting.auto.matching.templates import Template
from spikekit.sorting.auto.model import Model
from spikekit.sorting.auto.preprocessing.whitening import highpass, noise_sds
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, cut_channel_blocks
from spikekit.sorting.traces import Block

LEAST_GAIN = 0.08
"""In the logarithm. The noise differs by as much from hour to hour, and a lesser gain is followed as drift."""
_EVENTS = 40  # the largest of each block
_EPOCHS_TRIED = (EPOCHS - 1, 2 * EPOCHS // 3, EPOCHS // 3, 0)  # new data usually go on where the model's ended
_CLEARLY = 0.1  # the mean logarithm of what the events leave must fall by this for another epoch to be taken
_REACH = 2  # templates whose home is further from an event's do not explain it


def centres_at(model: Model, templates: Sequence[Template], home: int, epoch: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Which templates lie round a home, and their features there in each motion bin, (those, bins, k)."""
    bins = np.arange(1 if model.basis.motion is None else len(model.basis.motion.levels))
    near, centres = np.flatnonzero(np.abs(model.homes - home) <= _REACH), []
    for template in (templates[index] for index in near.tolist()):
        shapes = np.broadcast_to(template.at(epoch, bins), (len(bins), *template.shape.shape))
        centres.append(model.features_of(shapes, template.first, home))
    return near, np.array(centres)


def levelled(block: Block, gain: float) -> Block:
    return block if gain == 1 else replace(block, data_uv=block.data_uv / np.float32(gain))


def _largest(model: Model, whitened: WhitenedBlock) -> tuple[np.ndarray, np.ndarray]:
    """The home and the features of the largest events of a block."""
    window, basis, known = model.preprocessor.window, model.basis, np.unique(model.homes)
    events = whitened.events(model.preprocessor.detector.threshold, window)
    events = events.take(np.argsort(events.heights, kind="stable")[-_EVENTS:])
    homes = known[
        np.abs(basis.layout.around(events.neighbourhoods, basis.channel_blocks)[0][:, None] - known).argmin(1)
    ]
    before = window.before - window.core_start
    cores = cut_channel_blocks(
        whitened.white, events.positions, before, len(basis.courses), homes, basis.channel_blocks
    )
    return homes, np.einsum("nd,ndk->nk", basis.project(cores), model.axes[np.searchsorted(known, homes)])


def _left(model: Model, homes: np.ndarray, x: np.ndarray, epoch: int, scale: float) -> float:
    """The mean logarithm of the energy that the nearest template, times `scale`, leaves of each event."""
    total = 0.0
    for home in np.unique(homes).tolist():
        centres = scale * centres_at(model, model.templates, home, epoch)[1].reshape(-1, x.shape[1])
        total += np.log(np.sum((x[homes == home, None] - centres) ** 2, axis=2).min(axis=1) + x.shape[1]).sum()
    return float(total / max(len(x), 1))


def gain_of(model: Model, blocks: Sequence[Block]) -> float:
    """How much larger the signal is than the model's. One that is only noisier, with spikes as they were, has 1."""
    sound = []
    for block in blocks:
        rows = np.ones(len(block.data_uv), bool)
        for start, stop in block.skipped:
            rows[start:stop] = False
        if rows.sum() > model.preprocessor.window.samples(50):
            noise_uv = noise_sds(highpass(block.data_uv, 1000 * model.preprocessor.window.per_ms)[rows])[0]
            sound.append(np.median(noise_uv / model.preprocessor.whitening.noise_uv))
    gain = float(f"{np.median(sound):.3g}") if sound else 1.0
    if not 0 < gain < np.inf or abs(np.log(gain)) < LEAST_GAIN:
        return 1.0
    homes, x = _events(model, blocks, gain)
    return gain if _left(model, homes, x, -1, 1.0) <= _left(model, homes, x, -1, 1 / gain) else 1.0


def _events(model: Model, blocks: Sequence[Block], gain: float) -> tuple[np.ndarray, np.ndarray]:
    homes, x = zip(*(_largest(model, model.preprocessor(levelled(block, gain))[0]) for block in blocks), strict=True)
    return np.concatenate(homes), np.concatenate(x)


def epoch_of(model: Model, blocks: Sequence[Block], gain: float) -> int:
    """The epoch of the model's own recording that these blocks are most like."""
    if all(template.path is None for template in model.templates):
        return _EPOCHS_TRIED[0]
    homes, x = _events(model, blocks, gain)
    left = [_left(model, homes, x, epoch, 1.0) + _CLEARLY * (epoch != _EPOCHS_TRIED[0]) for epoch in _EPOCHS_TRIED]
    return _EPOCHS_TRIED[int(np.argmin(left))]
