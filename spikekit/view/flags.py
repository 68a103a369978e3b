"""What needs a human first: the edits that `quality` suggests, kept up to date as the units change."""

from spikekit.core.result import Sorting
from spikekit.curation.applying import BY_USER
from spikekit.quality import Flag, suggestions

_SUREST = 0.99  # no flag is shown as a certainty


class Flags:
    """After an edit, only the units whose spikes or verdict changed are examined again."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple] = {}
        self._found: list[Flag] = []

    def of(self, sorting: Sorting) -> list[Flag]:
        """The likeliest come first. Noise needs no look, and the user's own label settles a flag."""
        now = {row.unit: (row.n_spikes, f"{row.predicted_accuracy:.2f}", row.reason) for row in sorting.units}
        changed = {unit for unit in now | self._seen if now.get(unit) != self._seen.get(unit)}
        standing = [flag for flag in self._found if not changed & set(units_of(flag))]
        changed |= {flag.unit for flag in self._found if flag.partner in changed}
        fresh = suggestions(sorting, changed) if changed & set(now) else []
        once = {(flag.remedy, frozenset(units_of(flag))): flag for flag in (*standing, *fresh)}
        self._seen, self._found = now, sorted(once.values(), key=_urgency)
        noise = {row.unit for row in sorting.units if row.label == "noise"}
        settled = {row.unit for row in sorting.units if row.reason == BY_USER}
        return [d for d in self._found if not noise & set(units_of(d)) and not settled >= set(units_of(d))]


def _urgency(flag: Flag) -> tuple[float, bool, int]:
    """Of equally likely edits the merges come first, since half a cell often looks like two."""
    return -round(min(flag.probability, _SUREST), 2), flag.remedy != "merge", flag.unit


def units_of(flag: Flag) -> list[int]:
    return [flag.unit, flag.partner] if flag.partner >= 0 else [flag.unit]


def question(flag: Flag) -> str:
    units = " and ".join(map(str, units_of(flag))) if flag.remedy == "merge" else flag.unit
    return f"{flag.remedy.capitalize()} {units}?"


def evidence(flag: Flag) -> str:
    return f"Unit {flag.unit} {flag.reason} ({min(flag.probability, _SUREST):.0%})."
