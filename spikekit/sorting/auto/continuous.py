"""The default method on continuous traces: learn on a bounded sample, then stream the recording once."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.spikes import Spikes
from spikekit.sorting.auto.blocks.front import Front, learn_front
from spikekit.sorting.auto.learning.clustering import MIN_SPIKES
from spikekit.sorting.auto.learning.learner import Learner, first_events
from spikekit.sorting.auto.numbering import by_size
from spikekit.sorting.auto.streaming import Describer, Found, collect
from spikekit.sorting.kernels import quiet_blas
from spikekit.sorting.traces import Traces

ROUNDS = 3
SAMPLE_S = 120.0
WIDE_SAMPLE_S = 360.0
_MOST_VALUES = 32e6  # the sample is held in memory, so it is shorter for many channels


def learn(traces: Traces, front: Front, parameters: Parameters, progress: Progress = silent) -> Learner | None:
    """The units of a recording, or None if it has none."""
    sample = traces.spread(min(SAMPLE_S, _MOST_VALUES / traces.rate_hz / traces.n_channels))
    pieces = list(traces.map(lambda block: front(block)[0], sample))
    events = first_events(pieces, front)
    if len(events) < MIN_SPIKES:
        return None
    learner = Learner(events, sum(int(piece.usable.sum()) for piece in pieces), front, parameters)
    with ThreadPoolExecutor(traces.workers) as pool:
        for done in range(1, ROUNDS + 1):
            progress("Learning the units", 0.4 * done / (ROUNDS + 1))
            learner.refine(lambda look: pool.map(look, pieces), novel=done < ROUNDS)
    wide = traces.spread(WIDE_SAMPLE_S)
    if len(wide) > 1.2 * len(sample):
        progress("Looking for sparse cells", 0.4)
        learner.find_sparse(lambda look: traces.map(lambda block: look(front(block)[0]), wide))
    return learner if learner.templates else None


@quiet_blas
def sort_traces(traces: Traces, parameters: Parameters, progress: Progress = silent) -> Spikes:
    """Sort one group of wires."""
    progress("Measuring the noise", 0.0)
    front = learn_front(traces, parameters.threshold_sd)
    if front is None:
        return Spikes.empty(traces.n_channels)
    nothing = replace(Spikes.empty(traces.n_channels), noise_uv=front.whitener.noise_uv)
    learner = learn(traces, front, parameters, progress)
    if learner is None:
        return nothing
    describe, pairs = Describer(learner, parameters.polarity), tuple(learner.decisions())
    del learner  # frees the sample's waveforms

    def blocks() -> Iterator[tuple[Found, np.ndarray]]:
        for done, block in enumerate(traces.map(lambda block: describe(*front(block)))):
            if done % 20 == 0:
                progress("Matching", 0.5 + 0.5 * done / len(traces.spans))
            yield block

    found, rows, waveforms_uv = collect(blocks())
    spikes = replace(
        nothing,
        **found._asdict(),
        waveforms_uv=waveforms_uv,
        waveform_rows=rows,
        peak_index=front.window.samples(1),
        threshold_norm=front.detector.floor**0.5,
        pairs=pairs,
    )
    return by_size(spikes)
