"""The default method on continuous traces: learn on a bounded sample, then stream the recording once."""

import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.assembly import assemble
from spikekit.sorting.auto.clustering.splitting import MIN_SPIKES
from spikekit.sorting.auto.detection.emg import LEAST_MS, learn_dampers
from spikekit.sorting.auto.detection.preprocessor import Front, Piece, learn_front
from spikekit.sorting.auto.learning.learner import Learner
from spikekit.sorting.auto.learning.residual_pass import MOST_VALUES, Seen, by_zone, together
from spikekit.sorting.auto.matching.matcher import Matcher
from spikekit.sorting.auto.matching.tracking import Tracker
from spikekit.sorting.auto.model import Describer, Stretch, collect, packed
from spikekit.sorting.auto.motion.bins import Motion
from spikekit.sorting.auto.motion.registration import Sighting, find_drift, sight
from spikekit.sorting.auto.preprocessing.layout import FEATURE_BUNDLES
from spikekit.sorting.auto.preprocessing.windows import PHASES
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.traces import Block, Pass, Traces

ROUNDS = 3
SAMPLE_S = 120.0
WIDE_SAMPLE_S = 360.0
_LEAST_SAMPLE_S, _WIDE_SHARE = 40.0, 0.25  # on a probe, where a sample costs more: see `_seconds`
_CHEAP_VALUES, _FLOAT_VALUES = 1.2e8, 32e6  # a sample that exceeds the second is held in 16 bits
_SPARE_WAVEFORMS = 3  # the parts together offer so many times the waveforms that are kept, since cells fire unevenly
_FEWEST_EVENTS = 550  # of a zone, to find its first units in

T = TypeVar("T")


class _Packed(NamedTuple):
    """A piece in half the memory: its traces are whole multiples of `step`."""

    piece: Piece
    step: float

    @classmethod
    def of(cls, piece: Piece) -> "_Packed":
        step = max(float(piece.white.max()), -float(piece.white.min()), 1.0) / 32_000
        return cls(replace(piece, white=np.rint(piece.white / np.float32(step)).astype(np.int16)), step)

    def unpacked(self) -> Piece:
        return replace(self.piece, white=self.piece.white * np.float32(self.step))


class _Sample:
    """Some blocks of a recording, as pieces. One that is visited once need not be held."""

    def __init__(self, traces: Traces, front: Front, seconds: float, hold: bool) -> None:
        self._traces, self._front, self.blocks = traces, front, traces.spread(seconds)
        large = np.diff(traces.spans[self.blocks]).sum() * traces.n_channels > _FLOAT_VALUES

        def held(block: Block) -> Callable[[], Piece]:
            piece = front(block)[0]
            return _Packed.of(piece).unpacked if large else lambda: piece

        self._held = list(traces.map(held, self.blocks)) if hold else None

    def visit(self, look: Callable[[Piece], T], share: float = 1.0) -> Iterator[T]:
        """`look` of each piece in order, or of a share of them."""
        chosen = np.flatnonzero(np.diff(np.ceil(share * np.arange(len(self.blocks) + 1))))
        if (held := self._held) is None:
            yield from self._traces.map(lambda block: look(self._front(block)[0]), self.blocks[chosen])
        else:
            with ThreadPoolExecutor(self._traces.workers) as pool:
                yield from pool.map(lambda index: look(held[index]()), chosen)


def _seconds(traces: Traces) -> tuple[float, float]:
    """The lengths of the sample to learn from, and of the wider one in which sparse cells are sought."""
    cheap_s, total_s = _CHEAP_VALUES / traces.rate_hz / traces.n_channels, np.diff(traces.spans).sum() / traces.rate_hz
    return min(max(cheap_s, _LEAST_SAMPLE_S), SAMPLE_S), min(max(cheap_s, _WIDE_SHARE * total_s), WIDE_SAMPLE_S)


def _survey(sample: _Sample, front: Front) -> tuple[Motion | None, int, int]:
    """A first look at the sample: a probe's drift, and the numbers of events and of samples that seem loud."""

    def look(piece: Piece) -> tuple[Sighting | None, int, int]:
        events = piece.events(front.detector.threshold, front.window)
        sighting = sight(piece, events, front) if front.layout.bundles > 1 else None
        return sighting, len(events.zones), int(piece.sound.sum() - piece.whole.sum())

    sightings, n_events, n_loud = zip(*sample.visit(look), strict=True)
    motion = find_drift(sightings, front.layout.places_um[:, 1]) if front.layout.bundles > 1 else None
    return motion, sum(n_events), sum(n_loud)


def _with_dampers(sample: _Sample, learner: Learner) -> Front:
    """The front, with dampers for the sample's bursts of noise."""
    front = learner.front
    matcher = Matcher(learner.templates, front.window, front.detector, front.layout.width)
    track = Tracker(learner.templates, learner.space, front.detector.threshold)

    def look(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        return (matcher.confirmed(piece, front, track(piece)) if len(piece.tiles) else piece).bursts(front.window)

    return replace(front, dampers=tuple(learn_dampers(sample.visit(look), front.window, front.detector)))


def learn(traces: Traces, front: Front, parameters: Parameters, progress: Progress = silent) -> Learner | None:
    """The units of a recording, or None if it has none."""
    sample_s, wide_s = _seconds(traces)
    sample = _Sample(traces, front, sample_s, hold=True)
    motion, n_events, n_loud = _survey(sample, front)
    if n_events < MIN_SPIKES:
        return None
    window, layout = front.window, front.layout
    values = window.length * layout.width * min(layout.bundles, FEATURE_BUNDLES + 2)
    share = min(max(MOST_VALUES / values, _FEWEST_EVENTS * layout.zones) / n_events, 1.0)

    def events_of(piece: Piece) -> Seen:
        events = piece.events(front.detector.threshold, window)
        times_ms = (piece.offset + events.positions / PHASES) / window.per_ms
        states = np.zeros(len(times_ms), np.int64) if motion is None else motion.guess(times_ms)
        return Seen({}, by_zone(piece, events, states, front, motion), int(piece.whole.sum()))

    learner = Learner(*together(sample.visit(events_of, share))[1:], front, parameters, motion, min(2 * share, 1.0))
    for done in range(1, ROUNDS + 1):
        progress("Learning the units", 0.4 * done / (ROUNDS + 1))
        learner.refine(sample.visit, novel=done < ROUNDS, discover=done == 1)
    wide = _Sample(traces, front, wide_s, hold=False)
    if len(wide.blocks) > 1.2 * len(sample.blocks):
        progress("Looking for sparse cells", 0.4)
        learner.find_sparse(wide.visit)
    if learner.templates and n_loud > window.samples(LEAST_MS):
        learner.front = _with_dampers(sample, learner)
    return learner if learner.templates else None


@quiet_blas
def sort_traces(traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
    """Sort one group of wires."""
    progress("Measuring the noise", 0.0)
    front = learn_front(traces, parameters.threshold_sd)
    if front is None:
        return Spikes.empty(traces.n_channels)
    learner = learn(traces, front, parameters, progress)
    if learner is None:
        return replace(Spikes.empty(traces.n_channels), noise_uv=front.chain.noise_uv)
    describe, pairs = Describer(learner, parameters.polarity), learner.decisions()
    del learner  # frees the sample's waveforms

    def tell(block: int) -> None:
        progress("Matching", 0.5 + 0.5 * block / len(traces.spans))

    per_part = min(-(-_SPARE_WAVEFORMS * describe.per_unit // len(traces.parts)), describe.per_unit)
    key = hashlib.sha256(b"".join(template.shape.tobytes() for template in describe.templates)).hexdigest()[:16]
    parts = traces.in_parts(Pass(describe, partial(packed, per_unit=per_part), key), tell)
    whole = collect(map(Stretch.of, parts), describe.per_unit)
    traces.drowned = whole.lost
    return assemble(whole, describe, pairs, traces)
