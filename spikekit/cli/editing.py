"""The flags of `spikekit curate` as edits, and those of `export` that name groups."""

from pathlib import Path

from spikekit import curation, export
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.unit import Label
from spikekit.curation.history import History

# Our words, and those of Phy.
_LABELS: dict[str, Label] = {"single": "single", "good": "single", "multi": "multi", "mua": "multi", "noise": "noise"}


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
        if not equals or (label := _LABELS.get(word.strip().lower())) is None:
            raise SpikekitError(
                f"--label {text} cannot be read: write it as --label 2=noise, with single (good) or multi (mua) too."
            )
        sorting = curation.relabel(sorting, _units(listed, "--label 2=noise"), label)
    dropped: list[int] = []
    for word in (word for text in drops for word in text.split(",")):
        if label := _LABELS.get(word.strip().lower()):
            dropped += [row.unit for row in sorting.units if row.label == label]
        else:
            dropped += _units(word, "--drop 4,6 or --drop noise")
    return curation.drop(sorting, dropped)


def by_group(texts: list[str], groups: list[str]) -> dict[str, str]:
    """Flags such as `--brain-region CA1 --brain-region 7=CA3`. A value without a group is for all the others."""
    parts = [text.rpartition("=") for text in texts]
    rest = {name: value.strip() for _, equals, value in parts if not equals for name in groups}
    return rest | {name.strip(): value.strip() for name, equals, value in parts if equals}


def _units(text: str, example: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise SpikekitError(f"{text!r} is not a list of units: write it as in {example}.") from None
