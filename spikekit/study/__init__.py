"""Many sessions, each sorted by itself into a like tree, with one table and one page for all."""

import inspect
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from spikekit.core import files
from spikekit.core.criteria import checked
from spikekit.core.errors import SpikekitError, one_line
from spikekit.core.parameters import Parameters
from spikekit.core.progress import Progress, silent
from spikekit.core.storage import INDEX
from spikekit.io import read
from spikekit.io.options import FLAGS, Options
from spikekit.run import pools, sort
from spikekit.run.processes import Worker
from spikekit.study import stamps
from spikekit.study.finding import Session, find_sessions
from spikekit.study.overview import check_overview, write_overview
from spikekit.study.results import entries, folders_with, study_criteria
from spikekit.study.tasks import Outcome, Task

__all__ = ["sort_each"]

PathLike = str | os.PathLike[str]
_DONE = "{} of {} sessions done"


def sort_each(
    folders: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    criteria: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    report: bool = True,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> list[Outcome]:
    """Sort every recording under the folders by itself, into a like tree in `out`, and write `out/units.csv`.

    Sessions that are done are skipped, one that was cut off is resumed, and one that fails does not stop the others.

    Parameters
    ----------
    criteria : the lab's own, as in `sort`. They can be changed without sorting again.
    jobs, scheduler : as in `sort`, but whole sessions are shared out. A cluster must see the same files and `out`.
    overwrite : sort a session again if its recording, the settings or spikekit's version have changed since.
    options : the other keywords of `sort`. Those that describe a file are used only where it says nothing itself.

    Returns
    -------
    For each session its name in `session`, its `status` ("sorted", "resumed", "skipped", "failed" or
    "not a recording"), and `why` it has no result.
    """
    workers, progress = pools.count_workers(jobs), progress or silent
    roots = [_absolute(path) for path in ([folders] if isinstance(folders, str | os.PathLike) else folders)]
    target, (settings, extras) = _absolute(out), _divided(options)
    _check_places(roots, target)
    criteria = study_criteria(target) if criteria is None else checked(criteria)
    progress("Looking for recordings", 0.0)
    sessions = _as_named_before(find_sessions(roots, target, settings.get("format")), target, roots[0])
    if not sessions:
        raise SpikekitError(
            f"No recording was found under {', '.join(map(str, roots))}: check the path, or name the files' format "
            f"with {FLAGS['format']}."
        )
    task_of = partial(
        Task, settings=settings, extras=extras | {"criteria": criteria}, report=report, overwrite=overwrite
    )
    tasks = [task_of(session=session, folder=target / session.name) for session in sessions]
    done = {task: outcome for task in tasks if (outcome := _settled(task))}
    todo = sorted((task for task in tasks if task not in done), key=_size, reverse=True)  # no long one is left for last
    with files.writing(target):
        target.mkdir(parents=True, exist_ok=True)
    if todo:
        running = _run_here(todo, workers, progress) if scheduler is None else _run_on(scheduler, todo, progress)
        for task, ended in running:
            done[task] = _verified(task, ended)
    progress("Writing the table", 1.0)
    found, faults = entries(target)
    outcomes = [done[task] for task in tasks]
    names = {session.name for session in sessions}
    outcomes += [Outcome(name, "failed", fault) for name, fault in faults.items() if name not in names]
    write_overview(target, found, outcomes, criteria)
    return outcomes


def _absolute(path: PathLike) -> Path:
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (links keep their names, as in `read`)


def _divided(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that differ from their defaults and decide a result, and those that do not. All are checked now."""
    given = {key: value for key, value in options.items() if value is not None and value is not False}
    if "like" in given:
        raise SpikekitError(
            "--each sorts every session by itself, and --like (like=) would give them all the ids of one result: "
            "leave it out, or sort one animal's days in turn, each like the last."
        )
    artefacts = given.get("artefacts")
    if artefacts is not None and (not isinstance(artefacts, str | os.PathLike) or Path(artefacts).is_file()):
        raise SpikekitError(
            "The times of --artefacts (artefacts=) belong to one recording: with --each, give the name of events "
            "that every recording holds, or leave it out."
        )
    defaults = asdict(Parameters())
    known = {*inspect.signature(sort).parameters, *inspect.signature(read).parameters, *defaults}
    if unknown := sorted(given.keys() - (known - {"source", "options", "times_s"})):
        raise SpikekitError(f"sort_each has no option {unknown[0]}: it takes the keywords of sort.")
    Options(**{key: value for key, value in given.items() if key in FLAGS})
    own = {key: given.pop(key) for key in defaults if key in given}
    parameters = asdict(replace(given.pop("parameters", Parameters()), **own))
    extras = {"chunk_s": parameters.pop("chunk_s")}
    return given | {key: value for key, value in parameters.items() if value != defaults[key]}, extras


def _check_places(roots: Sequence[Path], out: Path) -> None:
    if not roots:
        raise SpikekitError("There is nothing to sort: give one or more folders.")
    if any(root.resolve().is_relative_to(out.resolve()) for root in roots):
        raise SpikekitError(f"{out} holds the recordings, and is never written to: give a new folder with -o (out=).")
    if out.is_file() or files.newest(out, INDEX).exists():
        raise SpikekitError(f"{out} is a file or the result of one sort: give a new folder with -o (out=).")
    check_overview(out)


def _as_named_before(sessions: list[Session], out: Path, root: Path) -> list[Session]:
    """A session keeps its folder when others are added, and never takes the folder of another recording."""
    known = {name: stamp for name, folder in folders_with(stamps.NAME, out) if (stamp := stamps.read_stamp(folder))}
    by_paths, by_data = ({getattr(stamp, key): name for name, stamp in known.items()} for key in ("paths", "data"))
    names = {s: by_paths[paths] for s in sessions if (paths := tuple(map(str, s.paths))) in by_paths}
    for session in sessions:
        if known and session not in names and (data := _data_of(session)) in by_data:
            name = session.name if session.name in known and known[session.name].data == data else by_data[data]
            if name not in names.values():  # the study was moved or copied
                names[session] = name
    taken, prefix = {name.casefold() for name in known}, ""
    new = [session for session in sessions if session not in names]
    while any(f"{prefix}{session.name}".casefold() in taken for session in new):
        prefix, root = f"{root.name or 'more'}/{prefix}", root.parent
    return [replace(session, name=names.get(session, prefix + session.name)) for session in sessions]


def _data_of(session: Session) -> str | None:
    try:
        return stamps.data_checksum(session.files)
    except OSError:  # reading it will say why
        return None


def _size(task: Task) -> int:
    return sum(file.stat().st_size for file in task.session.files if file.is_file())


def _settled(task: Task) -> Outcome | None:
    try:
        return task.settled()
    except OSError as error:
        return Outcome(task.session.name, "failed", one_line(error))


def _verified(task: Task, ended: Outcome | Exception) -> Outcome:
    if isinstance(ended, Exception):
        return Outcome(task.session.name, "failed", one_line(ended))
    if ended.status in ("sorted", "resumed") and not (task.folder / INDEX).is_file():
        why = (
            f"The worker saved it on a disk of its own: give -o (out=) a folder that all machines see as {task.folder}."
        )
        return Outcome(task.session.name, "failed", why)
    return ended


def _run_on(scheduler: Any, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[Task, Outcome | Exception]]:
    with pools.executor_of(scheduler) as executor:
        sent = {executor.submit(task.run): task for task in tasks}
        yield from pools.outcomes(sent, lambda n: progress(_DONE.format(n, len(tasks)), n / len(tasks)))


def _run_here(tasks: Sequence[Task], workers: int, progress: Progress) -> Iterator[tuple[Task, Outcome | Exception]]:
    """Several sessions at once get a process each, so that one that runs out of memory takes no other with it."""
    n_at_once, shares, cancelled = min(workers, len(tasks)), dict.fromkeys(tasks, 0.0), threading.Event()
    children, idle = [Worker() for _ in range(n_at_once) if n_at_once > 1], SimpleQueue[Any]()
    for child in children:
        idle.put(child.run)
    if not children:
        idle.put(Task.run)

    def work(task: Task) -> Outcome:
        def tell(stage: str, done: float) -> None:
            if cancelled.is_set():
                raise CancelledError
            shares[task] = done

        run = idle.get()
        try:
            outcome: Outcome = run(task, workers // n_at_once, tell)
            return outcome
        finally:
            shares[task] = 1.0
            idle.put(run)

    def show(n_done: int) -> None:
        progress(_DONE.format(n_done, len(tasks)), sum(shares.values()) / len(tasks))

    try:
        with ThreadPoolExecutor(n_at_once) as pool:
            try:
                yield from pools.outcomes({pool.submit(work, task): task for task in tasks}, show)
            finally:
                cancelled.set()
    finally:
        for child in children:
            child.close()
