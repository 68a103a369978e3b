"""A study's table of all units, and its page of all sessions. Neither depends on how many runs it took."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from spikekit._version import __version__
from spikekit.core import criteria as lab
from spikekit.core import files
from spikekit.core.storage import REPORT
from spikekit.core.unit import Unit
from spikekit.core.words import counted, rounded_down
from spikekit.study.results import FORMAT, STUDY, Entry, write_study
from spikekit.study.tasks import Outcome

TABLE, PAGE = "units.csv", "overview.html"
_MARKS = {TABLE: "session,unit,group,", PAGE: '<meta name="generator" content="spikekit', STUDY: f'"{FORMAT}"'}


def check_overview(out: Path) -> None:
    """Refuse to replace a table or a page that someone has changed."""
    for name, mark in _MARKS.items():
        files.check_replaceable(out / name, files.signed(mark))


def write_overview(out: Path, found: Sequence[Entry], outcomes: Sequence[Outcome], criteria: Mapping[str, Any]) -> None:
    check_overview(out)
    write_study(out, criteria)
    header = ["session", *(field.name for field in fields(Unit)), *[lab.COLUMN] * bool(criteria), "result"]
    rows = (
        {"session": entry.session, **asdict(unit), **lab.column(unit, criteria), "result": entry.result}
        | {"group": entry.summary.groups[unit.group].name}
        for entry in found
        for unit in entry.summary.units
    )
    with files.staged_output(out / TABLE) as path:
        files.write_csv(path, header, (list(row.values()) for row in rows))
    with files.staged_output(out / PAGE) as path:
        path.write_bytes(_page(out, found, outcomes, criteria).encode("utf-8", "replace"))


def tally(units: Sequence[Unit], criteria: Mapping[str, Any]) -> Counter[str]:
    """How many units have each label, and how many are "good" by the criteria."""
    good = sum(lab.meets(unit, criteria) for unit in units) if criteria else 0
    return Counter({"good": good}) + Counter(unit.label for unit in units)


def _page(out: Path, found: Sequence[Entry], outcomes: Sequence[Outcome], criteria: Mapping[str, Any]) -> str:
    environment = Environment(
        loader=PackageLoader("spikekit", "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters.update(
        count=counted,
        accuracy=rounded_down,
        number=lambda value, form: format(value, form) if value == value else "–",
        tally=lambda units: tally(units, criteria),
        meets=lambda unit: lab.meets(unit, criteria),
        notes=_notes,
    )
    reports = {e.session: quote(f"{e.result}/{REPORT}".encode("utf-8", "surrogateescape")) for e in found}
    return environment.get_template("study/overview.html.jinja").render(
        entries=found,
        units=[unit for entry in found for unit in entry.summary.units],
        reports={entry.session: reports[entry.session] for entry in found if (out / entry.result / REPORT).is_file()},
        failed=[outcome for outcome in outcomes if outcome.status == "failed"],
        others=[outcome for outcome in outcomes if outcome.status == "not a recording"],
        criteria=criteria and lab.in_words(criteria),
        version=__version__,
    )


def _notes(entry: Entry) -> list[str]:
    """All that the sort had to say about a session."""
    notes = list(entry.summary.source.notes)
    for group in entry.summary.groups:
        own = [f"Channel {wire} was left out: {why}." for wire, why in group.left_out.items()]
        notes += [f"Group {group.name}: {note}" for note in (*own, *group.notes)]
    return [*notes, *entry.summary.edits]
