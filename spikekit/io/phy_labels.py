"""Phy's cluster_group.tsv, also after a spreadsheet has saved it again."""

import re
from pathlib import Path

from spikekit.core.errors import SpikekitError
from spikekit.io.tables import mention_unused, read_rows

_WORDS = {"good": "good", "single": "good", "mua": "mua", "multi": "mua", "noise": "noise", "unsorted": "", "": ""}
_ID = re.compile(r"(\d{1,9})([.,]0*)?")
_ID_HEADER = re.compile(r"(cluster|unit).?(id)?|id", re.IGNORECASE)
_LABEL_HEADERS = ("group", "label", "kslabel")


def read_phy_labels(path: Path) -> dict[int, str]:
    """The label of each cluster that has one: good, mua or noise. Phy writes no file until there is one."""
    rows = read_rows(path) if path.exists() else []
    heading = next((at for at, (_, cells) in enumerate(rows) if any(map(_ID_HEADER.fullmatch, cells))), None)
    header = [] if heading is None else [cell.casefold() for cell in rows[heading][1]]
    rows = [
        (line, cells)
        for line, cells in rows[0 if heading is None else heading + 1 :]
        if [*map(str.casefold, cells)] != header
    ]
    if header:
        number = next(c for c, cell in enumerate(header) if _ID_HEADER.fullmatch(cell))
        word = next((header.index(name) for name in _LABEL_HEADERS if name in header), None)
        if word is None and len(header) != 2:
            raise SpikekitError(f"{path.name} does not say which column holds the labels: head it group.")
    else:
        number, word = int(bool(rows) and rows[0][1][0].casefold() in _WORDS), None
    word = 1 - number if word is None else word
    labels: dict[int, str] = {}
    for line, cells in rows:
        cells = cells + [""] * (max(number, word) + 1 - len(cells))
        match, label = _ID.fullmatch(cells[number]), _WORDS.get(cells[word].casefold())
        if not match or label is None:
            raise SpikekitError(
                f"Line {line} of {path.name} has {cells[number]!r:.30} and {cells[word]!r:.30}: give a cluster's "
                "number, and good, mua, noise or unsorted."
            )
        if labels.setdefault(int(match[1]), label) != label:
            raise SpikekitError(f"Line {line} of {path.name} gives cluster {match[1]} a second label: keep one.")
    mention_unused(
        path.name, header, sorted({c for _, cells in rows for c, cell in enumerate(cells) if cell} - {number, word})
    )
    return {cluster: label for cluster, label in labels.items() if label}
