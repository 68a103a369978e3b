"""From what was read and what the user asked for, to one job for each group."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.errors import SpikekitError
from spikekit.core.parameters import Parameters
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.checks import doubts
from spikekit.run.grouping import check_sortable, first_channels, grouping
from spikekit.run.jobs import Job, SnippetsJob, TracesJob
from spikekit.run.pooling import pooling_note
from spikekit.run.times import artefact_spans, event_spans, span_of
from spikekit.sorting.screening.reference import MIN_GROUPS

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The jobs, sentences for the user on how they came about, and the `options` of the result."""

    jobs: list[Job]
    notes: list[str]
    options: dict[str, Any]


def plan(
    data: Recording | Snippets,
    parameters: Parameters,
    *,
    groups: Any,
    channels: Any,
    start_s: float | None,
    stop_s: float | None,
    artefacts: Any,
    reference: bool,
) -> Plan:
    found, how = grouping(data, groups, channels)
    n_samples, notes = int(segment_edges(data.segments)[-1]), [how]
    span, spans = (0, n_samples), np.zeros((0, 2), np.int64)
    options: dict[str, Any] = {}
    if start_s is not None or stop_s is not None or artefacts is not None:
        if not data.segments or not data.rate_hz:
            raise SpikekitError(
                "These spikes have no times: leave out --start, --stop and --artefacts, or give times_s=."
            )
        span = span_of(n_samples, data.rate_hz, start_s, stop_s)
        if span != (0, n_samples):
            options |= {"start_s": span[0] / data.rate_hz, "stop_s": span[1] / data.rate_hz}
            notes.append("Only {start_s:g} to {stop_s:g} s of the recording were sorted.".format(**options))
        if artefacts is not None:
            by_name = event_spans(artefacts, data, data.rate_hz)
            spans, note = by_name or artefact_spans(artefacts, data.segments, data.rate_hz)
            options["n_artefacts"] = len(spans)
            notes.append(note)
    check_sortable(data, found, span, parameters.method)
    for doubt in doubts(data, found):  # said before the sort, which may be long, and kept with the result
        logger.warning("%s", doubt)
        notes.append(doubt)
    if pooled := pooling_note(data.segments):
        logger.warning("%s", pooled)
        notes.append(pooled)
    shared: dict[str, Any] = {"parameters": parameters, "span": span, "artefacts": spans}
    if isinstance(data, Snippets):
        if reference:
            raise SpikekitError("Pre-cut spikes cannot be given a common reference: leave out --reference.")
        return Plan([_snippets_job(data, name, wires, shared) for name, wires in found.items()], notes, options)
    jobs = [
        TracesJob(name=name, channels=wires, channel_names=_names(data, wires), recording=data, **shared)
        for name, wires in found.items()
    ]
    if reference:
        voters = _voters(jobs)
        jobs = [replace(job, reference=voters) for job in jobs]
        options["reference"] = True
        notes.append(f"The median of {len(voters)} groups was subtracted as a common reference.")
    return Plan(list(jobs), notes, options)


def _names(recording: Recording, wires: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(recording.channel_names[wire] for wire in wires)


def _voters(jobs: list[TracesJob]) -> tuple[tuple[int, ...], ...]:
    """The good wires of each group that has any."""
    good = [tuple(np.delete(job.channels, list(job.survey()[1])).tolist()) for job in jobs]
    if len(voters := tuple(filter(None, good))) < MIN_GROUPS:
        raise SpikekitError(
            f"A common reference needs {MIN_GROUPS} groups with a signal, and there are {len(voters)}: "
            "leave out --reference (reference=True); noise that the wires of one group share is removed anyway."
        )
    return voters


def _snippets_job(data: Snippets, name: str, wires: tuple[int, ...], shared: dict[str, Any]) -> SnippetsJob:
    firsts = first_channels(data)
    home = int(np.searchsorted(firsts, wires[0], "right")) - 1
    snippets, places = data.groups[home], tuple(wire - firsts[home] for wire in wires)
    return SnippetsJob(
        name=name,
        channels=wires,
        channel_names=tuple(snippets.channel_names[place] for place in places),
        snippets=snippets,
        places=places,
        rate_hz=data.rate_hz,
        n_samples=int(segment_edges(data.segments)[-1]),
        segments=data.segments,
        **shared,
    )
