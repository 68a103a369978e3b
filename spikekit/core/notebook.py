"""How a result looks in a notebook."""

from html import escape
from math import isfinite

from spikekit.core.contents import Contents
from spikekit.core.words import rounded_down

_FORMS = {
    "n_spikes": ",",
    "rate_hz": ".2f",
    "snr": ".1f",
    "isi_violations": ".3f",
    "trough_to_peak_ms": ".2f",
    "burst_index": ".2f",
    "missed_share": ".2f",
}
_MOST_ROWS = 60


def as_html(sorting: Contents) -> str:
    """The counts, and a table of the main figures. It needs no pandas."""
    lines = [f"<p><b>Sorting:</b> {escape(sorting.summary)}</p>"]
    lines += [f"<p>Group {escape(g.name)} failed: {escape(g.error)}</p>" for g in sorting.groups if g.error]
    if not sorting.units:
        return "\n".join(lines)
    lines += ["<table>", _row("th", ["unit", "group", "label", "predicted_accuracy", *_FORMS, "reason"])]
    for row in sorting.units[:_MOST_ROWS]:
        figures = [format(x, form) if isfinite(x := getattr(row, name)) else "–" for name, form in _FORMS.items()]
        names = [str(row.unit), sorting.groups[row.group].name, row.label]
        lines.append(_row("td", [*names, rounded_down(row.predicted_accuracy), *figures, row.reason]))
    shown = f"These are the first {_MOST_ROWS} units. " * (len(sorting.units) > _MOST_ROWS)
    return "\n".join([*lines, "</table>", f"<p>{shown}<code>to_dataframe()</code> has every figure of each.</p>"])


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
