"""The default method on continuous traces: learn on a bounded sample, then stream the recording once."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.assembly import assemble
from spikekit.sorting.auto.clustering.splitting import MIN_SPIKES
from spikekit.sorting.auto.detection.emg import LEAST_MS, learn_emg_whiteners
from spikekit.sorting.auto.detection.preprocessor import Preprocessor, WhitenedBlock, fit_preprocessor
from spikekit.sorting.auto.detection.unsteady import noise_factors
from spikekit.sorting.auto.duplicates import without_duplicates
from spikekit.sorting.auto.learning.learner import Learner, Visit
from spikekit.sorting.auto.learning.residual_pass import MOST_VALUES, CleanedSpikes, by_neighbourhood, together
from spikekit.sorting.auto.matching.filling import Filler
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.tracking import Tracker
from spikekit.sorting.auto.model import Model, Stretch, collect, packed
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.motion.registration import Sighting, find_drift, sight
from spikekit.sorting.auto.preprocessing.layout import FEATURE_CHANNEL_BLOCKS
from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.auto.stored import learnt_from
from spikekit.sorting.cores import side_by_side
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.traces import Block, Pass, Traces

ROUNDS = 3
SAMPLE_S = 120.0
WIDE_SAMPLE_S = 360.0
_LEAST_SAMPLE_S, _WIDE_SHARE = 40.0, 0.25  # on a probe, where a sample costs more: see `_seconds`
_CHEAP_VALUES, _FLOAT_VALUES = 1.2e8, 32e6  # a sample that exceeds the second is held in 16 bits
_SPARE_WAVEFORMS = 3  # the parts together offer so many times the waveforms that are kept, since cells fire unevenly
_FEWEST_EVENTS = 550  # of a neighbourhood, to find its first units in

T = TypeVar("T")


class _Packed(NamedTuple):
    """A block in half the memory: its traces are whole multiples of `step`."""

    whitened: WhitenedBlock
    step: float

    @classmethod
    def of(cls, whitened: WhitenedBlock) -> "_Packed":
        step = max(float(whitened.white.max()), -float(whitened.white.min()), 1.0) / 32_000
        return cls(replace(whitened, white=np.rint(whitened.white / np.float32(step)).astype(np.int16)), step)

    def unpacked(self) -> WhitenedBlock:
        return replace(self.whitened, white=self.whitened.white * np.float32(self.step))


class _Sample:
    """Some blocks of a recording, as blocks. One that is visited once need not be held."""

    def __init__(self, traces: Traces, preprocessor: Preprocessor, seconds: float, hold: bool) -> None:
        self._traces, self._preprocessor, self.blocks = traces, preprocessor, traces.spread(seconds)
        large = np.diff(traces.spans[self.blocks]).sum() * traces.n_channels > _FLOAT_VALUES

        def held(block: Block) -> Callable[[], WhitenedBlock]:
            whitened = preprocessor(block)[0]
            return _Packed.of(whitened).unpacked if large else lambda: whitened

        self._held = list(traces.map(held, self.blocks)) if hold else None

    def visit(self, look: Callable[[WhitenedBlock], T], share: float = 1.0) -> Iterator[T]:
        """`look` of each block in order, or of a share of them."""
        chosen = np.flatnonzero(np.diff(np.ceil(share * np.arange(len(self.blocks) + 1))))
        if (held := self._held) is None:
            yield from self._traces.map(lambda block: look(self._preprocessor(block)[0]), self.blocks[chosen])
        else:
            yield from side_by_side(lambda index: look(held[index]()), chosen, self._traces.workers)


def _seconds(traces: Traces) -> tuple[float, float]:
    """The lengths of the sample to learn from, and of the wider one in which sparse cells are sought."""
    cheap_s, total_s = _CHEAP_VALUES / traces.rate_hz / traces.n_channels, np.diff(traces.spans).sum() / traces.rate_hz
    return min(max(cheap_s, _LEAST_SAMPLE_S), SAMPLE_S), min(max(cheap_s, _WIDE_SHARE * total_s), WIDE_SAMPLE_S)


def _survey(sample: _Sample, preprocessor: Preprocessor) -> tuple[Motion | None, int, int, bool]:
    """A first look: a probe's drift, the numbers of events and of samples that seem loud, and whether a wire is out."""

    def look(whitened: WhitenedBlock) -> tuple[Sighting | None, int, int, bool]:
        events = whitened.events(preprocessor.detector.threshold, preprocessor.window)
        sighting = sight(whitened, preprocessor) if preprocessor.layout.channel_blocks > 1 else None
        return (
            sighting,
            len(events.neighbourhoods),
            int(whitened.sound.sum() - whitened.whole.sum()),
            bool(whitened.out),
        )

    sightings, n_events, n_loud, out = zip(*sample.visit(look), strict=True)
    motion = (
        find_drift(sightings, preprocessor.layout.places_um[:, 1]) if preprocessor.layout.channel_blocks > 1 else None
    )
    return motion, sum(n_events), sum(n_loud), any(out)


def _filled(sample: _Sample, learner: Learner, novel: bool = False) -> Visit:
    """Visits with the wires that are out filled in. Only if `novel` may the events that lack them make new units."""
    fill = Filler(learner.templates, learner.preprocessor, learner.basis)
    return lambda look: sample.visit(lambda whitened: look(fill(replace(whitened, partial=()) if novel else whitened)))


def _with_emg_whiteners(sample: _Sample, learner: Learner) -> Preprocessor:
    """The preprocessor, with EMG whiteners for the sample's bursts of noise."""
    preprocessor = learner.preprocessor
    matcher = Matcher(learner.templates, preprocessor.window, preprocessor.detector, preprocessor.layout.width)
    track = Tracker(learner.templates, learner.basis, preprocessor.detector.threshold)

    def look(whitened: WhitenedBlock) -> tuple[np.ndarray, np.ndarray]:
        return (matcher.confirmed(whitened, preprocessor, track(whitened)) if len(whitened.tiles) else whitened).bursts(
            preprocessor.window
        )

    return replace(
        preprocessor,
        emg_whiteners=tuple(learn_emg_whiteners(sample.visit(look), preprocessor.window, preprocessor.detector)),
    )


def learn(
    traces: Traces, preprocessor: Preprocessor, parameters: Parameters, progress: Progress = silent
) -> Learner | None:
    """The units of a recording, or None if it has none."""
    sample_s, wide_s = _seconds(traces)
    sample = _Sample(traces, preprocessor, sample_s, hold=True)
    motion, n_events, n_loud, any_out = _survey(sample, preprocessor)
    if n_events < MIN_SPIKES:
        return None
    window, layout = preprocessor.window, preprocessor.layout
    values = window.length * layout.width * min(layout.channel_blocks, FEATURE_CHANNEL_BLOCKS + 2)
    share = min(max(MOST_VALUES / values, _FEWEST_EVENTS * layout.neighbourhoods) / n_events, 1.0)

    def events_of(whitened: WhitenedBlock) -> CleanedSpikes:
        events = whitened.events(preprocessor.detector.threshold, window)
        times_ms = (whitened.offset + events.positions / PHASES) / window.per_ms
        motion_bins = np.zeros(len(times_ms), np.int64) if motion is None else motion.guess(times_ms)
        return CleanedSpikes(
            {}, by_neighbourhood(whitened, events, motion_bins, preprocessor, motion), int(whitened.whole.sum())
        )

    learner = Learner(
        *together(sample.visit(events_of, share))[1:], preprocessor, parameters, motion, min(2 * share, 1.0)
    )
    for done in range(1, ROUNDS + 1):
        progress("Learning the units", 0.4 * done / (ROUNDS + 1))
        if any_out and done == ROUNDS:  # the cells of the sound stretches are known by now, so any others are new
            learner.refine(_filled(sample, learner, novel=True), novel=True, discover=learner.basis.motion is None)
        learner.refine(_filled(sample, learner), novel=done < ROUNDS, discover=done == 1)
    wide = _Sample(traces, preprocessor, wide_s, hold=False)
    if len(wide.blocks) > 1.2 * len(sample.blocks):
        progress("Looking for sparse cells", 0.4)
        learner.find_sparse(_filled(wide, learner))
    if learner.templates and n_loud > window.samples(LEAST_MS):
        learner.preprocessor = _with_emg_whiteners(sample, learner)
    return learner if learner.templates else None


@quiet_blas
def sort_traces(traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
    """Sort one group of wires."""
    progress("Measuring the noise", 0.0)
    preprocessor = fit_preprocessor(traces, parameters.threshold_sd)
    if preprocessor is None:
        return Spikes.empty(traces.n_channels)
    learner = learn(traces, preprocessor, parameters, progress)
    if learner is None:
        return replace(Spikes.empty(traces.n_channels), noise_uv=preprocessor.whitening.noise_uv)
    model, pairs = Model.of(learner, parameters.polarity), learner.decisions()
    del learner  # frees the sample's waveforms
    whole, model = without_duplicates(match_all(model, traces, progress, model), model)
    spikes = replace(assemble(whole, model, pairs, traces), noise_factors=noise_factors(traces, model.preprocessor))
    misfit = whole.found.clusters == len(model.templates)
    return replace(spikes, model=learnt_from(spikes, misfit, traces=(model,)).stored())


def match_all(model: Model, traces: Traces, progress: Progress, each: Callable[[Block], Stretch]) -> Stretch:
    """The one pass over the whole recording. `each` applies the model to a block."""

    def tell(block: int) -> None:
        progress("Matching", 0.5 + 0.5 * block / len(traces.spans))

    per_part = min(-(-_SPARE_WAVEFORMS * model.per_unit // len(traces.parts)), model.per_unit)
    key = hashlib.sha256(b"".join(template.shape.tobytes() for template in model.templates)).hexdigest()[:16]
    parts = traces.in_parts(Pass(each, partial(packed, per_unit=per_part), key), tell)
    whole = collect(map(Stretch.of, parts), model.per_unit)
    traces.drowned = whole.lost
    return whole
