"""`sort --each` on the command line: the list of sessions, and the exit status."""

from collections import Counter
from pathlib import Path
from typing import Any

from spikekit.cli.console import complain, say, showing_progress, table
from spikekit.core.words import counted
from spikekit.study import sort_each
from spikekit.study.overview import PAGE, TABLE, tally
from spikekit.study.results import entries, study_criteria

ALL_FAILED, SOME_FAILED = 1, 3
_WORDS = {"sorted": "sorted", "resumed": "resumed", "skipped": "skipped as already done", "failed": "failed"}


def sort_study(paths: list[Path], out: Path, **options: Any) -> int:
    """Returns the exit status."""
    with showing_progress() as progress:
        outcomes = sort_each(paths, out, progress=progress, **options)
    out = Path(out).expanduser()
    criteria, found = study_criteria(out), {entry.session: entry for entry in entries(out)[0]}
    counts, rows = ["single", "multi", "noise", *["good"] * bool(criteria)], []
    for outcome in outcomes:
        entry = found.get(outcome.session)
        units = [str(tally(entry.summary.units, criteria)[name]) if entry else "-" for name in counts]
        curated = f"as curated in {entry.result}" if entry and entry.result != entry.session else ""
        rows.append([outcome.session, outcome.status, *units, outcome.why or curated])
    header = ["session", "status", *(name.replace("good", "meet criteria") for name in counts), "note"]
    say(*table(header, rows, left=("session", "status", "note")), "")
    n = Counter[str](outcome.status for outcome in outcomes if outcome.status in _WORDS)
    totals = ", ".join(f"{n[status]} {words}" for status, words in _WORDS.items() if status in n)
    say(f"{counted(n.total(), 'session')}: {totals}." if n else "No sessions.")
    n_units = sum(len(entry.summary.units) for entry in found.values())
    say(f"{out / TABLE} has {counted(n_units, 'unit')} of {counted(len(found), 'session')}.")
    say(f"Open {out / PAGE} in a browser to see them.")
    if not n:
        complain("Error: None of these files could be read as a recording: see the notes above.")
        return ALL_FAILED
    if n["failed"]:
        complain(
            f"Error: {n['failed']} of {n.total()} failed: mend the causes above, then give the same command again."
        )
        return SOME_FAILED if n["failed"] < n.total() or found else ALL_FAILED
    return 0
