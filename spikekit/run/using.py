"""Sorting with the model of an earlier result: which wires are its own, the jobs, and what the result then says."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.lineage import Lineage
from spikekit.core.overwriting import is_same_result
from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting, as_sorting
from spikekit.core.snippets import SnippetGroup, Snippets
from spikekit.core.spikes import Group, Spikes
from spikekit.core.unit import Unit
from spikekit.core.words import counted, named
from spikekit.curation.applying import BY_USER, with_templates
from spikekit.io.parts.build import listed
from spikekit.quality import judge
from spikekit.quality.fit import LEAST_FIT
from spikekit.run.grouping import grouping
from spikekit.run.jobs import Job, SnippetsJob, TracesJob
from spikekit.run.planning import Plan, plan
from spikekit.sorting.auto.reuse.method import Reuse
from spikekit.sorting.methods import Method
from spikekit.sorting.traces import Traces

_RATE_SHARE = 2e-3  # by which two clocks of one nominal rate may differ
_SAME_PLACE_UM = 1.0


def model_result(using: Any, like: Any = None, out: Any = None) -> Sorting:
    """The result that was given, if it has a model."""
    if not isinstance(using, Sorting | str | os.PathLike):
        raise SpikekitError(f"The model is a {type(using).__name__}: give a result folder or a Sorting.")
    if like is not None:
        raise SpikekitError("--using keeps the ids of its result by itself: leave out --like (like=).")
    earlier = as_sorting(using)
    if out is not None and not isinstance(using, Sorting) and is_same_result(Path(using), Path(out)):
        raise SpikekitError(f"{out} holds the model, which is never replaced: give a new folder with -o (out=).")
    if any(group.spikes.model for group in earlier.groups):
        return earlier
    if earlier.parameters.method != "auto":
        raise SpikekitError("The patent's method stores no model: sort that recording again without --method.")
    if earlier.options.get("live"):
        raise SpikekitError("That live run has not finished, so it has no model: give the result that it was using.")
    if not earlier.units:
        raise SpikekitError("That result has no units, and so no model: give one in which cells were found.")
    raise SpikekitError(
        "That result is from a version of spikekit that stored no model: sort its recording again, and use the new "
        "result. --like OLD keeps the ids of its units."
    )


def channel_names_of(data: Recording | Snippets) -> tuple[str, ...]:
    if isinstance(data, Recording):
        return data.channel_names
    return tuple(name for group in data.groups for name in group.channel_names)


def check_rate(earlier: Sorting, rate_hz: float | None) -> None:
    if rate_hz and earlier.rate_hz and abs(rate_hz / earlier.rate_hz - 1) > _RATE_SHARE:
        raise SpikekitError(
            f"The model was learnt at {earlier.rate_hz:g} Hz, and these data are sampled at {rate_hz:g} Hz: give data "
            "at the model's rate, or sort them afresh with --like."
        )


def wires_of(earlier: Sorting, names: Sequence[str], by_order: bool = False) -> list[tuple[int, ...]]:
    """For each group of the result, where its wires are among channels of these names.

    Wires are known by their names. Their order decides where one side only numbers them, or with `by_order`.
    """
    before = earlier.channel_names
    numbered = any(all(name.isdigit() for name in side) for side in (names, before))
    wanted = [name for group in earlier.groups for name in group.channel_names]
    if tuple(names) != before and not numbered and all(names.count(name) == 1 for name in wanted):
        return [tuple(names.index(name) for name in group.channel_names) for group in earlier.groups]
    if len(names) == len(before) and (tuple(names) == before or numbered or by_order):
        return [group.channels for group in earlier.groups]
    raise SpikekitError(
        f"The model was learnt on a recording of {counted(len(before), 'channel')} ({listed(before)}), and this one "
        f"has {len(names)} ({listed(names)}): give data from the same wires, or sort them afresh."
    )


def checked_wires(earlier: Sorting, data: Recording | Snippets) -> list[tuple[int, ...]]:
    """`wires_of` these data, which are refused if the model cannot serve them."""
    kinds = {True: "pre-cut spikes", False: "continuous traces"}
    if earlier.precut != isinstance(data, Snippets):
        raise SpikekitError(
            f"The model was learnt on {kinds[earlier.precut]}, and these are {kinds[not earlier.precut]}: give data "
            "of the same kind, or sort them afresh."
        )
    check_rate(earlier, data.rate_hz)
    # Some formats name the wires of pre-cut spikes after their file.
    wires = wires_of(earlier, channel_names_of(data), by_order=earlier.precut)
    for group, own in zip(earlier.groups, wires, strict=True):
        if isinstance(data, Recording) and data.positions_um is not None and len(group.positions_um):
            moved_um = np.asarray(data.positions_um)[list(own), :2] - group.positions_um
            if not np.all(np.abs(moved_um - moved_um[0]) <= _SAME_PLACE_UM) or (
                earlier.source.format == data.source.format and np.abs(moved_um[0]).max() > _SAME_PLACE_UM
            ):
                raise SpikekitError(
                    f"The sites of group {group.name} lie elsewhere on the probe than those that the model was learnt "
                    "on: record from the same sites, or sort afresh."
                )
    return wires


class _NoModel:
    """Stands for the model of a group in which no cell was found."""

    def sort_traces(self, traces: Traces, parameters: Parameters, progress: Progress | None = None) -> Spikes:
        return Spikes.empty(traces.n_channels)

    def sort_snippets(self, group: SnippetGroup, rate_hz: float | None, parameters: Parameters) -> Spikes:
        return Spikes.empty(group.waveforms_uv.shape[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Using(Job):
    """A job whose method is a stored model. That needs all its wires, so a bad one is named and not left out."""

    reuse: Reuse | None

    def _sort(self, method: Method, workers: int, progress: Progress, executor: Executor | None) -> Group:
        group: Group = super()._sort(self.reuse or _NoModel(), workers, progress, executor)  # type: ignore[safe-super]
        return group

    def _kept(self, bad: dict[int, str]) -> list[int]:
        return super()._kept({})

    def _group(self, bad: dict[int, str], spikes: Spikes, **fields: Any) -> Group:
        notes = [f"Channel {self.channel_names[at]}, which the model needs, is bad: {why}." for at, why in bad.items()]
        return super()._group({}, spikes, **fields | {"notes": (*notes, *fields.get("notes", ()))})


@dataclass(frozen=True, eq=False, kw_only=True)
class _UsingTraces(_Using, TracesJob):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class _UsingSnippets(_Using, SnippetsJob):
    pass


def plan_using(
    earlier: Sorting, data: Recording | Snippets, parameters: Parameters, groups: Any, channels: Any, **choices: Any
) -> Plan:
    """A job for each group of the result. `groups` and `channels` can only choose among those."""
    parameters = _settled(earlier, parameters)
    chosen = {g.name: (g, own) for g, own in zip(earlier.groups, checked_wires(earlier, data), strict=True) if own}
    if groups is not None or channels is not None:
        asked = [set(own) for own in grouping(data, groups, channels)[0].values()]
        held = [[name for name, (_, own) in chosen.items() if set(own) <= wires] for wires in asked]
        if any(len(names) > 1 for names in held) or not any(held):
            raise SpikekitError(
                "The model was learnt on other groups of wires than these: leave out --groups and --use-channels."
            )
        chosen = {name: chosen[name] for names in held for name in names}
    if choices["reference"] and not earlier.options.get("reference"):
        raise SpikekitError("The model was learnt without a common reference: leave out --reference.")
    choices["reference"] = bool(earlier.options.get("reference"))
    jobs: list[Job] = []
    if isinstance(data, Recording):
        wiring = {name: list(own) for name, (_, own) in chosen.items()}
        planned = plan(_placed(data, list(chosen.values())), parameters, groups=wiring, channels=None, **choices)
        for job, (group, own) in zip(planned.jobs, chosen.values(), strict=True):
            names = tuple(data.channel_names[wire] for wire in own)
            jobs.append(_as(_UsingTraces, job, group, channels=own, channel_names=names))
    else:
        planned = plan(data, parameters, groups=None, channels=None, **choices)
        jobs = [_snippets_job(planned.jobs, group, own) for group, own in chosen.values()]
    notes = [f"The groups and units are those of the model, learnt on {listed(earlier.source.paths, 3) or 'an array'}."]
    return Plan(jobs, notes + planned.notes[1:], planned.options | {"using": list(earlier.source.paths)})


def _settled(earlier: Sorting, parameters: Parameters) -> Parameters:
    """The settings of the earlier sort, which are part of its model."""
    for name in (field.name for field in fields(Parameters) if field.name not in ("chunk_s", "seed")):
        if getattr(parameters, name) not in (getattr(Parameters, name), learnt := getattr(earlier.parameters, name)):
            flag = "--" + name.replace("_", "-")
            raise SpikekitError(f"The model was learnt with {name} = {learnt}, and keeps it: leave out {flag}.")
    return replace(earlier.parameters, chunk_s=parameters.chunk_s)


def _placed(data: Recording, groups: Sequence[tuple[Group, tuple[int, ...]]]) -> Recording:
    """With the positions that the model knows, so that no probe file is needed again."""
    if data.positions_um is not None or not all(len(group.positions_um) for group, _ in groups):
        return data
    positions_um = np.full((data.n_channels, 2), np.nan)
    for group, own in groups:
        positions_um[list(own)] = group.positions_um
    return replace(data, positions_um=positions_um)


def _as(kind: type[_Using], job: Job, group: Group, **changes: Any) -> _Using:
    given = {field.name: getattr(job, field.name) for field in fields(job)}
    return kind(**given | changes | dict[str, Any](name=group.name, reuse=Reuse.of(group.spikes)))


def _snippets_job(jobs: Sequence[Job], group: Group, wires: tuple[int, ...]) -> Job:
    job = next((job for job in jobs if set(wires) <= set(job.channels)), None)
    if not isinstance(job, SnippetsJob):
        raise SpikekitError(
            f"The wires of the model's group {group.name} were not cut together here: give spikes from the same "
            "electrodes, or sort them afresh."
        )
    length, learnt = job.snippets.waveforms_uv.shape[2], group.spikes.waveforms_uv.shape[2]
    if group.spikes.model and length != learnt:
        raise SpikekitError(
            f"The model was learnt on spikes of {learnt} samples, and these have {length}: give spikes that were cut "
            "alike, or sort them afresh."
        )
    at = [job.channels.index(wire) for wire in wires]
    names, places = tuple(job.channel_names[i] for i in at), tuple(job.places[i] for i in at)
    return _as(_UsingSnippets, job, group, channels=wires, channel_names=names, places=places)


def finished(earlier: Sorting, sorting: Sorting) -> Sorting:
    """A sorting whose groups have the earlier ids, with its units judged and the user's labels carried over."""
    groups = [with_templates(g, set(np.unique(g.spikes.clusters).tolist()) - {-1}) for g in sorting.groups]
    labels = dict(earlier.lineage.labels) | {row.unit: row.label for row in earlier.units if row.reason == BY_USER}
    units = tuple(_labelled(row, labels.get(row.unit)) for row in judge(groups, sorting.segments, sorting.rate_hz))
    before = {group.name: (index, group) for index, group in enumerate(earlier.groups)}
    for index, group in enumerate(groups):
        own = {row.unit: row for row in units if row.group == index}
        at, old = before[group.name]
        silent = [row.unit for row in earlier.units if row.group == at and row.unit not in own]
        notes = (*group.notes, *_notes(group, list(own.values()), silent))
        groups[index] = replace(group, left_out={**old.left_out, **group.left_out}, notes=notes)
    unheard = tuple((unit, label) for unit, label in labels.items() if unit not in {row.unit for row in units})
    lineage = Lineage(next_unit=earlier.next_unit, labels=unheard)
    return replace(sorting, groups=tuple(groups), units=units, lineage=lineage)


def _labelled(row: Unit, label: Any) -> Unit:
    if label is None or (label == "single" and row.model_fit < LEAST_FIT):
        return row
    return replace(row, label=label, reason=BY_USER, partner=-1)


def _notes(group: Group, units: Sequence[Unit], silent: Sequence[int]) -> list[str]:
    if (model := group.spikes.model) is None:
        return [] if group.error else ["The model has no units here, so no spikes were sought."]
    notes = [f"The signal is {model.gain:g} times the model's, and was divided by that."] * (model.gain != 1)
    if unfit := [row.unit for row in units if row.model_fit < LEAST_FIT and row.label != "noise"]:
        notes.append(f"The model no longer fits {named('unit', unfit)}.")
    if silent:
        notes.append(f"No spike was found of {named('unit', silent)}.")
    share = model.n_unexplained / max(model.n_events, 1)
    return [
        *notes,
        f"The model cannot explain {model.n_unexplained:,} of {counted(model.n_events, 'event')} ({share:.1%}).",
    ]
