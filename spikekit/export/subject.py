"""The animal and the brain regions of an NWB export: as they are given, or as an NWB source states them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import h5py

from spikekit.core.errors import SpikekitError
from spikekit.core.packing import DAMAGE
from spikekit.core.result import Sorting

UNKNOWN_REGION = "unknown"
_FIELDS = ("subject_id", "species", "sex", "age", "date_of_birth", "strain", "genotype", "weight", "description")
_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F", "o": "O", "other": "O", "u": "U", "unknown": "U"}
_SEXES |= {"xo": "XO", "xx": "XX"}  # of C. elegans
_ANY_AGE = "P0D/"  # NWB asks for an age, and writes "this old or older" with a slash
_DURATION = r"P(?=T?\d)(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?"
_AGE_IN_WORDS = re.compile(r"(\d+(?:\.\d+)?) *(days?|d|weeks?|w|months?|years?|y)", re.IGNORECASE)


def subject_fields(sorting: Sorting, given: str | Mapping[str, Any] | None) -> dict[str, Any]:
    """The keywords of pynwb's `Subject`, or none. What is given wins over the source."""
    if not isinstance(given, str | Mapping | None):
        raise SpikekitError(f"subject is a {type(given).__name__}: give its name, or a dict of {', '.join(_FIELDS)}.")
    given = {"subject_id": given} if isinstance(given, str) else dict(given or {})
    own = {name: _checked(name, value) for name, value in given.items() if value is not None}
    stated = _stated_subject(sorting)
    same_animal = "subject_id" not in stated or own.get("subject_id", stated["subject_id"]) == stated["subject_id"]
    if not (fields := (stated if same_animal else {}) | own):
        return {}
    if not fields.get("subject_id"):
        if not own:
            return {}
        raise SpikekitError('The subject has no name: add --subject rat7, or "subject_id" to subject=.')
    return {"sex": "U"} | ({} if "date_of_birth" in fields else {"age": _ANY_AGE}) | fields


def _checked(name: str, value: Any) -> Any:
    """A value in the form that NWB's archives ask for."""
    if name not in _FIELDS:
        raise SpikekitError(f"A subject has no {name!r}: choose among {', '.join(_FIELDS)}.")
    text = str(value).strip()
    match name:
        case "sex":
            if text.lower() in _SEXES:
                return _SEXES[text.lower()]
            wanted = "M, F, O (other) or U (unknown)"
        case "age":
            if words := _AGE_IN_WORDS.fullmatch(text):
                return f"P{words[1]}{words[2][0].upper()}"
            if re.fullmatch(f"{_DURATION}(/({_DURATION})?)?", text):
                return text
            wanted = '"90 days", "12 weeks" or a duration of ISO 8601 such as P90D'
        case "weight":
            if words := re.fullmatch(r"(\d+(?:\.\d+)?) *(kg|g|mg)", text):
                return f"{words[1]} {words[2]}"
            wanted = 'a number with its unit, such as "350 g"'
        case "date_of_birth":
            with suppress(ValueError):
                born = datetime.fromisoformat(text)
                return born.astimezone(born.tzinfo)
            wanted = "a date such as 2024-03-01"
        case _:
            return text
    raise SpikekitError(f"The subject's {name} is {value!r}: give {wanted}.")


def _stated_subject(sorting: Sorting) -> dict[str, Any]:
    fields = {}
    with suppress(*DAMAGE), h5py.File(sorting.source.paths[0], "r") as file:
        subject = file["general/subject"]
        for name in (name for name in _FIELDS if name in subject):
            with suppress(SpikekitError):  # what the archives would refuse is left out
                fields[name] = _checked(name, _text(subject[name][()]))
    return fields


def regions(sorting: Sorting, given: str | Mapping[Any, str] | None) -> list[list[str]]:
    """The brain region of each wire of each group. `given` is one for all, or maps the names of groups to theirs."""
    names = [group.name for group in sorting.groups]
    if not isinstance(given, str | Mapping | None):
        raise SpikekitError(f"brain_region is a {type(given).__name__}: give a name, or a dict from groups to names.")
    by_group = dict.fromkeys(names, given) if isinstance(given, str) else {str(k): v for k, v in (given or {}).items()}
    if unknown := [name for name in by_group if name not in names]:
        raise SpikekitError(
            f"There is no group {unknown[0]!r} to give a brain region: choose among {', '.join(names)}."
        )
    of_wire, of_group = _stated_regions(sorting)
    return [
        [
            str(by_group.get(group.name) or of_wire.get(wire) or of_group.get(group.name) or UNKNOWN_REGION)
            for wire in group.channel_names
        ]
        for group in sorting.groups
    ]


def _stated_regions(sorting: Sorting) -> tuple[dict[str, str], dict[str, str]]:
    """By the name that the reader gives a wire, and by that of its group. A name with two regions has none."""
    with suppress(*DAMAGE), h5py.File(sorting.source.paths[0], "r") as file:
        table = file["general/extracellular_ephys/electrodes"]
        places = [_text(place) for place in table["location"][()]]

        def by(column: str) -> dict[str, str]:
            found: dict[str, set[str]] = {}
            for name, place in zip(table[column][()], places, strict=True):
                found.setdefault(_text(name), set()).add(place)
            return {name: own.pop() for name, own in found.items() if len(own) == 1}

        # The wires of pre-cut spikes are numbered within their group, and not as in the table.
        return {} if sorting.precut else by("channel_name" if "channel_name" in table else "id"), by("group_name")
    return {}, {}


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
