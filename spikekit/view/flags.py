"""What needs a human first: the edits that `quality` suggests, kept up to date as the units change."""

from spikekit.core.result import Sorting
from spikekit.curation.applying import BY_USER
from spikekit.quality import Doubt, suggestions

_SUREST = 0.99  # no doubt is shown as a certainty


class Doubts:
    """After an edit, only the units whose spikes or verdict changed are examined again."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple] = {}
        self._found: list[Doubt] = []

    def of(self, sorting: Sorting) -> list[Doubt]:
        """The likeliest come first. Noise needs no look, and the user's own label settles a doubt."""
        now = {row.unit: (row.n_spikes, f"{row.predicted_accuracy:.2f}", row.reason) for row in sorting.units}
        changed = {unit for unit in now | self._seen if now.get(unit) != self._seen.get(unit)}
        standing = [doubt for doubt in self._found if not changed & set(units_of(doubt))]
        changed |= {doubt.unit for doubt in self._found if doubt.partner in changed}
        fresh = suggestions(sorting, changed) if changed & set(now) else []
        once = {(doubt.remedy, frozenset(units_of(doubt))): doubt for doubt in (*standing, *fresh)}
        self._seen, self._found = now, sorted(once.values(), key=_urgency)
        noise = {row.unit for row in sorting.units if row.label == "noise"}
        settled = {row.unit for row in sorting.units if row.reason == BY_USER}
        return [d for d in self._found if not noise & set(units_of(d)) and not settled >= set(units_of(d))]


def _urgency(doubt: Doubt) -> tuple[float, bool, int]:
    """Of equally likely edits the merges come first, since half a cell often looks like two."""
    return -round(min(doubt.probability, _SUREST), 2), doubt.remedy != "merge", doubt.unit


def units_of(doubt: Doubt) -> list[int]:
    return [doubt.unit, doubt.partner] if doubt.partner >= 0 else [doubt.unit]


def question(doubt: Doubt) -> str:
    units = " and ".join(map(str, units_of(doubt))) if doubt.remedy == "merge" else doubt.unit
    return f"{doubt.remedy.capitalize()} {units}?"


def evidence(doubt: Doubt) -> str:
    return f"Unit {doubt.unit} {doubt.reason} ({min(doubt.probability, _SUREST):.0%})."
