"""Sort traces with a stored model: find the gain, follow the drift through a sample, then match every block."""

from dataclasses import replace
from functools import partial

import numpy as np

from spikekit.core.progress import Progress
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.continuous import match_all
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.model import Model, Stretch
from spikekit.sorting.auto.preprocessing.windows import EPOCHS, PHASES, cut_channel_blocks
from spikekit.sorting.auto.reuse.adaptation import Follower
from spikekit.sorting.auto.reuse.state import epoch_of, gain_of, levelled
from spikekit.sorting.traces import Block, Traces

_GAIN_S, _FIRST_BLOCKS = 5.0, 4
_SAMPLE_S, _SAMPLE_VALUES = (48.0, 360.0), 1.2e8  # in which drift is followed; a probe's is the shorter
_LEFT = (2.0, 0.15)  # a spike that leaves more, for each value and as a share of its energy, is not followed


def _over(model: Model, traces: Traces) -> Model:
    """The model with its epochs laid over these traces, and the electrode expected where it was last."""
    preprocessor = replace(model.preprocessor, first=int(traces.spans[0, 0]), last=int(traces.spans[-1, 1]))
    motion = model.basis.motion
    motion = motion and replace(motion, times_ms=motion.times_ms[-1:], guesses=motion.guesses[-1:])
    return replace(model, preprocessor=preprocessor, basis=replace(model.basis, motion=motion))


def _differences(model: Model, matcher: Matcher, gain: float, block: Block) -> dict[int, tuple[np.ndarray, int]]:
    """For each template, the sum of what its spikes in a block differ from it, and their number."""
    whitened, window = model.fill(*model.preprocessor(levelled(block, gain))), model.preprocessor.window
    spikes = matcher.match(whitened.white, whitened.peaks, 0, model.track(whitened))
    spikes, sums = spikes[whitened.whole[np.rint(spikes["position"] / PHASES).astype(int)]], {}
    for index in np.unique(spikes["unit"]).tolist():
        template, own = matcher.templates[index], spikes[spikes["unit"] == index]
        count = template.shape.shape[1] // model.basis.layout.width
        left = cut_channel_blocks(whitened.white, own["position"], window.before, window.length, template.first, count)
        most = _LEFT[0] * template.shape.size + _LEFT[1] * np.sum(template.shape**2)
        good = np.einsum("ntc,ntc->n", left, left) < most
        sums[index] = left[good].sum(axis=0) + np.sum(own["amplitude"][good] - 1) * template.at(0), int(good.sum())
    return sums


def _followed(model: Model, traces: Traces, gain: float, progress: Progress) -> Model:
    """The model with the path that each template takes through these traces."""
    own = model.preprocessor
    sample = traces.spread(float(np.clip(_SAMPLE_VALUES / traces.rate_hz / traces.n_channels, *_SAMPLE_S)))
    epochs = (traces.spans[sample].sum(axis=1) // 2 - own.first) * EPOCHS // (own.last - own.first)
    follower = Follower(model, epoch_of(model, list(traces.map(lambda block: block, sample[:_FIRST_BLOCKS])), gain))
    states, matcher = [], None
    for epoch in range(EPOCHS):
        progress("Following the drift", 0.5 * epoch / EPOCHS)
        matcher = matcher or Matcher(tuple(follower.templates), own.window, own.detector, own.layout.width)
        for sums in traces.map(partial(_differences, model, matcher, gain), sample[epochs == epoch]):
            for index, (total, n) in sums.items():
                follower.sums[index] += total
                follower.counts[index] += n
        matcher = None if follower.step() else matcher
        states.append([None if template.path is None else template.path[0] for template in follower.templates])
    templates = []
    for template, rows in zip(model.templates, zip(*states, strict=True), strict=True):
        last = rows[-1]
        path = None if last is None else np.array([0 * last if row is None else row for row in rows], np.float32)
        templates.append(replace(template, path=path))
    return replace(model, templates=tuple(templates))


def _matched(model: Model, gain: float, block: Block) -> Stretch:
    return model(levelled(block, gain))


def apply_model(model: Model, traces: Traces, progress: Progress) -> tuple[Spikes, np.ndarray, Model, float]:
    """The spikes by component, which of them are misfits, the model as it followed them, and their gain."""
    model = _over(model, traces)
    gain = gain_of(model, list(traces.map(lambda block: block, traces.spread(_GAIN_S))))
    model = _followed(model, traces, gain, progress)
    whole = match_all(model, traces, progress, partial(_matched, model, gain))
    return model.spikes_of(whole), whole.found.clusters == len(model.templates), model, gain
