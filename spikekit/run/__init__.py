"""From a source to a result: read, plan, sort each group, judge, save."""

import inspect
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spikekit.core.criteria import checked
from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.keywords import takes_rate_hz
from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting, load
from spikekit.core.snippets import Snippets
from spikekit.core.spikes import Group
from spikekit.core.storage import REPORT
from spikekit.core.unit import Unit
from spikekit.io import read
from spikekit.io.groups import with_positions
from spikekit.quality import judge
from spikekit.run import pools
from spikekit.run.blas import one_blas_thread
from spikekit.run.checkpoints import Checkpoints
from spikekit.run.compiling import compile_kernels
from spikekit.run.jobs import Job
from spikekit.run.like import earlier_result, following
from spikekit.run.planning import Plan, plan
from spikekit.run.pooling import checked_pooling
from spikekit.run.using import channel_names_of, finished, model_result, plan_using

__all__ = ["sort"]

logger = logging.getLogger(__name__)

_SORTING_SHARE = 0.9


@takes_rate_hz
def sort(
    source: Any,
    rate_hz: float | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    method: Literal["auto", "patent"] | None = None,
    groups: Any = None,
    channels: Any = None,
    start_s: float | None = None,
    stop_s: float | None = None,
    artefacts: Any = None,
    reference: bool = False,
    like: Sorting | str | os.PathLike[str] | None = None,
    using: Sorting | str | os.PathLike[str] | None = None,
    criteria: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    report: bool = True,
    overwrite: bool = False,
    progress: Progress | None = None,
    parameters: Parameters | None = None,
    **options: Any,
) -> Sorting:
    """Sort a recording, or pre-cut spikes, into units.

    Parameters
    ----------
    source, rate_hz : anything that `spikekit.read` takes, and its sampling rate where it states none.
    out : a folder for the result. A run that was stopped resumes from what it finished there.
    method : "auto", the default, or "patent".
    groups : a size, ranges ("0-3,4-7"), lists of channels, a dict from names to channels, or a file. By default the
        source's own groups, or up to 8 channels as one.
    channels : the channels to use, as names, indexes from 0 or ranges.
    start_s, stop_s : the range to sort, in seconds of recorded time. Spike times still count from the first sample.
    artefacts : times to skip, in seconds on the file's clock: (n,), starts and stops (n, 2), or a text table.
    reference : subtract the median over three or more groups from each.
    like : an earlier result from the same electrodes, or its folder. Cells that are still there keep their ids, and
        the `match` of their units says how sure that is. Other units get ids that were never used.
    using : an earlier result from the same wires, or its folder. Its model sorts these data, and no unit is learnt: the
        groups, ids and curation are those of that result, and `model_fit` says whether each unit still fits.
    criteria : your own limits for a good unit, such as {"min_snr": 5, "max_l_ratio": 0.1}. They add the column
        `meets_criteria` to the table of units, and change no label.
    jobs : how many cores to use; all by default. It never changes the result.
    scheduler : a Dask scheduler's address, a Dask client or any `concurrent.futures` executor to run the groups on,
        or the stretches of time of a probe or of a lone group.
    report, overwrite : whether `out` gets a report.html, and whether an earlier result in it is replaced.
    progress : called with the name of a stage and the share of the work that is done.
    parameters : the settings as one object.
    options : the keywords of `spikekit.read`, such as `probe`, and fields of `Parameters`, which replace those of
        `parameters`.

    Returns
    -------
    The result. A group that failed has no units, and says why in its `error`.

    Raises
    ------
    SpikekitError : for input that cannot be used. If every group fails, the error of the first is raised.
    """
    parameters, reading = _divided(options | ({} if method is None else {"method": method}), parameters or Parameters())
    workers, progress = pools.count_workers(jobs), progress or silent
    lab = {"criteria": checked(criteria)} if criteria else {}
    data = with_positions(read(source, rate_hz, **reading), groups)
    model = None if using is None else model_result(using, like, out)
    planned = (plan if model is None else partial(plan_using, model))(
        data,
        parameters,
        groups=groups,
        channels=channels,
        start_s=start_s,
        stop_s=stop_s,
        artefacts=artefacts,
        reference=reference,
    )
    earlier = None if like is None else earlier_result(like, planned.jobs, out)
    folder = None if out is None else Path(out).expanduser()
    with Checkpoints(folder, overwrite, data, planned.jobs) as checkpoints, one_blas_thread():
        if folder is not None and checkpoints.saved:
            logger.warning("Resuming: an earlier run saved the result, and was stopped before its report.")
            sorting = load(folder)
        else:
            done = _run(planned.jobs, checkpoints, workers, scheduler, lambda at, x: progress(at, _SORTING_SHARE * x))
            progress("Judging the units", _SORTING_SHARE)
            sorting = _assembled(data, planned, done) if model is None else finished(model, _bare(data, planned, done))
            sorting = sorting if earlier is None else following(earlier, sorting)
            sorting = replace(checked_pooling(sorting), options={**sorting.options, **lab})
            if folder is not None:
                sorting.save(folder, overwrite=overwrite)
                checkpoints.mark_saved()
        if folder is not None and report:
            progress("Writing the report", (1 + _SORTING_SHARE) / 2)
            _report(sorting, folder)
        checkpoints.finish(keep_groups=any(group.error for group in sorting.groups))
    progress("Done", 1.0)
    return sorting


def _divided(options: dict[str, Any], parameters: Parameters) -> tuple[Parameters, dict[str, Any]]:
    """The parameters that these keywords set, and those of them that are for `read`."""
    names, reading = [field.name for field in fields(Parameters)], list(inspect.signature(read).parameters)[2:]
    for name in options:
        if name not in names and name not in reading:
            raise SpikekitError(f"sort has no option {name}: beside its own, it takes {', '.join(reading + names)}.")
    parameters = replace(parameters, **{name: value for name, value in options.items() if name in names})
    return parameters, {name: value for name, value in options.items() if name in reading}


def _run(
    jobs: Sequence[Job], checkpoints: Checkpoints, workers: int, scheduler: Any, progress: Progress
) -> list[Group]:
    jobs = [replace(job, stem=checkpoints.stem(job)) for job in jobs]
    done = {job: group for job in jobs if (group := checkpoints.get(job))}
    if done:
        logger.warning("Resuming: %d of %d groups were finished by an earlier run.", len(done), len(jobs))
    errors: dict[Job, Exception] = {}
    if todo := [job for job in jobs if job not in done]:
        if scheduler is None:
            compile_kernels(todo[0], workers, progress)
        running = (
            pools.run_here(todo, workers, progress)
            if scheduler is None
            else pools.run_on(scheduler, todo, workers, progress)
        )
        with closing(running):
            for job, outcome in running:
                if isinstance(outcome, Group):
                    checkpoints.put(job, outcome)
                    done[job] = outcome
                else:
                    errors[job] = outcome
    if not done:
        raise errors[jobs[0]]
    for job, error in errors.items():
        done[job] = job.failed(one_line(error))
        logger.warning("Group %s failed: %s", job.name, one_line(error))
        logger.debug("The failure of group %s", job.name, exc_info=error)
    return [done[job] for job in jobs]


def _assembled(data: Recording | Snippets, planned: Plan, done: Sequence[Group]) -> Sorting:
    groups, first = [], 0
    for group in done:
        groups.append(_numbered_from(first, group))
        first += int(group.spikes.clusters.max(initial=-1)) + 1
    units = judge(groups, data.segments, data.rate_hz)
    groups = [_explained(group, [u for u in units if u.group == i]) for i, group in enumerate(groups)]
    return replace(_bare(data, planned, groups), units=units)


def _bare(data: Recording | Snippets, planned: Plan, groups: Sequence[Group]) -> Sorting:
    """The result before its units are judged."""
    return Sorting(
        source=replace(data.source, notes=(*data.source.notes, *planned.notes)),
        rate_hz=data.rate_hz,
        segments=data.segments,
        precut=isinstance(data, Snippets),
        calibrated=data.calibrated,
        parameters=planned.jobs[0].parameters,
        options=planned.options,
        groups=tuple(groups),
        units=(),
        channel_names=channel_names_of(data),
    )


def _numbered_from(first: int, group: Group) -> Group:
    spikes = group.spikes
    clusters = np.where(spikes.clusters < 0, -1, spikes.clusters + first).astype(np.int32)
    pairs = tuple(replace(pair, units=(pair.units[0] + first, pair.units[1] + first)) for pair in spikes.pairs)
    return replace(group, spikes=replace(spikes, clusters=clusters, pairs=pairs))


def _explained(group: Group, units: Sequence[Unit]) -> Group:
    """A group without cells says why."""
    if group.error or not group.channels or any(unit.label != "noise" for unit in units):
        return group
    why = "; ".join(dict.fromkeys(unit.reason for unit in units)) or "too few spikes stand out of the noise"
    return replace(group, notes=(*group.notes, f"No cells were found: {why}."))


def _report(sorting: Sorting, folder: Path) -> None:
    from spikekit.report import write_report

    try:
        write_report(sorting, folder / REPORT)
    except SpikekitError as error:
        raise SpikekitError(f"The result is saved, and spikekit report can add its report later. {error}") from error
