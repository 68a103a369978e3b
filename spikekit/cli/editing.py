"""The flags of `spikekit curate`, as edits."""

from pathlib import Path
from typing import Any, get_args

from spikekit import curation, export
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.unit import Label
from spikekit.curation.history import History


def curated(
    sorting: Sorting,
    phy: Path | None,
    edits: Path | None,
    merges: list[str],
    splits: list[str],
    labels: list[str],
    drops: list[str],
) -> Sorting:
    if not any((phy, edits, merges, splits, labels, drops)):
        raise SpikekitError("No edit was given: add --merge, --split, --label, --drop, --edits or --from-phy.")
    if phy and edits:
        raise SpikekitError("--from-phy and --edits both start from the same result: give one of them.")
    if edits and not edits.is_file():
        raise SpikekitError(f"{edits} does not exist: give the file that spikekit view named when it started.")
    sorting = export.read_phy(phy, sorting) if phy else History(sorting, edits).sorting if edits else sorting
    heirs: dict[int, int] = {}  # so that --merge 1,3 --merge 3,5 joins all three
    for text in merges:
        units = [heirs.get(unit, unit) for unit in _units(text, "--merge 1,3")]
        sorting = curation.merge(sorting, units)
        heirs = {old: min(units) if new in units else new for old, new in heirs.items()} | dict.fromkeys(
            units, min(units)
        )
    for text in splits:
        for unit in _units(text, "--split 5"):
            sorting = curation.split(sorting, unit)
    for text in labels:
        listed, equals, word = text.partition("=")
        label: Any = word.strip().lower()
        if not equals or label not in get_args(Label):
            raise SpikekitError(
                f"--label {text} cannot be read: write it as --label 2=noise, with single or multi too."
            )
        sorting = curation.relabel(sorting, _units(listed, "--label 2=noise"), label)
    by_label = [row.unit for row in sorting.units if row.label in drops]
    by_id = [
        unit for text in drops if text not in get_args(Label) for unit in _units(text, "--drop 4,6 or --drop noise")
    ]
    return curation.drop(sorting, by_label + by_id)


def _units(text: str, example: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise SpikekitError(f"{text!r} is not a list of units: write it as in {example}.") from None
