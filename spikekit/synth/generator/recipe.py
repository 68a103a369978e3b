"""Reading and checking a recipe: the versioned TOML description of a synthetic recording."""

import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.toml import read_toml
from spikekit.synth.checks import refusal
from spikekit.synth.generator.keys import FORMAT_VERSION, MAX_CONTACTS, FailureKeys, Range, Recipe, UnitKeys

MAX_CHANNELS = 1024
MAX_UNIT_WIRES = 50_000
MAX_UNIT_SECONDS = 5_000_000
_LEAST_DAY_S = 0.1

RecipeLike = str | os.PathLike[str] | Mapping[str, Any]


def recipes() -> dict[str, str]:
    """The name and description of each recipe that comes with spikekit."""
    return {name: load_recipe(name).description for name in _shipped()}


def load_recipe(recipe: RecipeLike, *, seconds: float | None = None, seed: int | None = None) -> Recipe:
    """A checked recipe from a name, a TOML file or a mapping, whose `base` may name a recipe to start from."""
    given = {key: value for key, value in {"seconds": seconds, "seed": seed}.items() if value is not None}
    checked = _section(Recipe, _content(recipe) | given, "")
    electrode, units = checked.electrode, checked.units
    if electrode.positions_um is not None:
        shape = "[[x, y], …] or [[x, y, z], …]"
        positions_um = _array(electrode.positions_um, "electrode.positions_um", shape)
        if positions_um.ndim != 2 or positions_um.shape[1] not in (2, 3) or len(positions_um) > MAX_CONTACTS:
            raise _bad("electrode.positions_um", electrode.positions_um, f"{shape}, for 1 to {MAX_CONTACTS} contacts")
        checked = replace(checked, electrode=replace(electrode, positions_um=positions_um))
    n_contacts = len(checked.contacts_um)
    if units.templates is not None:
        templates = _templates(units, n_contacts)
        units = replace(units, templates=templates, count=len(templates))
    if units.max_separation <= units.separation:
        raise _bad("units.max_separation", units.max_separation, f"more than units.separation, {units.separation:g}")
    n_units, smaller = units.count * electrode.groups, "make several smaller recordings"
    limits.check(n_contacts * electrode.groups, MAX_CHANNELS, "Contacts times electrode.groups", smaller)
    limits.check(n_units * n_contacts, MAX_UNIT_WIRES, "units.count times the number of channels", smaller)
    limits.check(
        n_units * checked.seconds, MAX_UNIT_SECONDS, "units.count times electrode.groups times seconds", smaller
    )
    checked = replace(checked, units=units)
    _check_troubles(checked)
    _check_failures(checked)
    return checked


def _check_troubles(recipe: Recipe) -> None:
    """Refuse troubles that the rest of the recipe leaves no room for."""
    units, electrode, n_contacts = recipe.units, recipe.electrode, len(recipe.contacts_um)
    parts = {
        "purkinje.count": 2 * recipe.purkinje.count,
        "remapping.pairs": 2 * recipe.remapping.pairs,
        "coupling.pairs": 2 * recipe.coupling.pairs,
        "light.tagged": recipe.light.tagged,
        "days.lost": recipe.days.lost,
        "days.new": recipe.days.new,
    }
    if (needed := sum(parts.values())) > units.count:
        asking = " and ".join(key for key, n in parts.items() if n)
        raise _bad("units.count", units.count, f"{needed} or more, which are needed for {asking}")
    if recipe.days.count == 1 and (
        recipe.days.lost or recipe.days.new or recipe.days.shift_um or recipe.days.gain != 1
    ):
        raise _bad("days.count", 1, "2 or more, since the other keys of [days] act between files")
    if recipe.days.count > 1 and recipe.seconds < _LEAST_DAY_S * recipe.days.count:
        raise _bad("seconds", recipe.seconds, f"at least {_LEAST_DAY_S:g} for each of the {recipe.days.count} days")
    if recipe.copies.count and electrode.groups == 1:
        raise _bad("electrode.groups", 1, "2 or more, since copies.count puts cells on a second group")
    if recipe.copies.count > units.count:
        raise _bad("copies.count", recipe.copies.count, f"at most units.count, {units.count}")
    if recipe.axons.count > units.count:
        raise _bad("axons.count", recipe.axons.count, f"at most units.count, {units.count}")
    if recipe.tone.size_uv and recipe.tone.hz >= recipe.rate_hz / 2:
        raise _bad("tone.hz", recipe.tone.hz, f"less than half of rate_hz, {recipe.rate_hz:g}")
    if electrode.columns and electrode.layout != "grid":
        raise _bad("electrode.layout", electrode.layout, '"grid", or leave out electrode.columns')
    if recipe.cut.range_uv and not recipe.cut.threshold_sd:
        raise _bad("cut.threshold_sd", 0, "a threshold, or use electrode.range_uv to clip the traces")
    if electrode.dead + electrode.noisy > n_contacts * electrode.groups:
        raise _bad("electrode.dead plus electrode.noisy", electrode.dead + electrode.noisy, "at most the channel count")
    if recipe.cut.threshold_sd:
        limits.check(n_contacts, limits.MAX_SNIPPET_CHANNELS, "The number of contacts to cut", "leave out [cut]")
    if units.templates is not None and (recipe.moves or recipe.remapping.pairs):
        raise SpikekitError(
            "Given templates have no position to move from: remove units.templates, or [movement], [remapping] and "
            "days.shift_um."
        )


def _check_failures(recipe: Recipe) -> None:
    named: set[int] = set()
    for keys in recipe.failures:
        if keys.start >= keys.stop:
            raise _bad("failures.start", keys.start, f"a share of the recording below failures.stop, {keys.stop:g}")
        if keys.kind in ("noisy", "no_spikes") and keys.noise is not None and keys.noise < 1:
            raise _bad("failures.noise", keys.noise, 'at least 1, or the kind "silent"')
        if keys.channels is not None:
            listed = keys.channels if isinstance(keys.channels, list | tuple) else ()
            if not listed or not all(isinstance(one, Integral) and 0 <= int(one) < recipe.n_channels for one in listed):
                raise _bad("failures.channels", keys.channels, f"a list of channels from 0 to {recipe.n_channels - 1}")
            named.update(listed)
    if (needed := len(named) + sum(keys.count for keys in recipe.failures if not keys.channels)) > recipe.n_channels:
        raise _bad("failures.count, in all,", needed, f"at most the channel count, {recipe.n_channels}")


def refuse_unknown(given: Iterable[Any], known: Iterable[str], prefix: str) -> None:
    """Name the first key that is not known, and the one that may have been meant."""
    known = list(known)
    for key in given:
        if key not in known:
            near = difflib.get_close_matches(str(key), known, 1)
            remedy = f"did you mean {prefix}{near[0]}?" if near else f"choose from {', '.join(known) or 'none'}."
            raise SpikekitError(f"The recipe has the unknown key {f'{prefix}{key}'!r:.80}: {remedy}")


def _shipped() -> dict[str, Path]:
    here = Path(__file__).parents[1]
    folder = here / "datasets" if (here / "datasets").is_dir() else here.parents[1] / "datasets"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _content(recipe: RecipeLike) -> dict[str, Any]:
    if not isinstance(recipe, Mapping | str | os.PathLike):
        raise SpikekitError(f"The recipe is a {type(recipe).__name__}: give a name, a TOML file or a dict.")
    content = dict(recipe) if isinstance(recipe, Mapping) else _read(_shipped().get(str(recipe), Path(recipe)))
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SpikekitError(
            f"The recipe has format_version {version}, and this spikekit reads up to {FORMAT_VERSION}: upgrade it."
        )
    base = content.pop("base", None)
    if base is not None and str(base) not in _shipped():
        raise _bad("base", base, f"one of {', '.join(_shipped())}")
    return content if base is None else _merged(_content(base), content)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    if "model" in changes and changes["model"] != base.get("model"):
        base = {key: value for key, value in base.items() if key != "options"}  # they are the other model's
    tables = [key for key in changes if isinstance(base.get(key), Mapping) and isinstance(changes[key], Mapping)]
    return {**base, **changes, **{key: _merged(base[key], changes[key]) for key in tables}}


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise SpikekitError(f"There is no recipe {str(path)!r}: give a TOML file, or one of {', '.join(_shipped())}.")
    content = read_toml(path)
    if not content:
        raise SpikekitError(f"{path.name} has no keys: check that it is the right file.")
    units = content.get("units")
    if isinstance(units, dict) and isinstance(units.get("templates"), str):
        units["templates"] = path.parent / units["templates"]
    return content


def _bad(key: str, value: Any, wanted: str) -> SpikekitError:
    return refusal(f"The recipe's {key}", value, wanted)


def _section(kind: Any, content: Mapping[str, Any], prefix: str) -> Any:
    known = {item.name: item for item in fields(kind)}
    tables = {item.name: item.type.__annotations__ for item in fields(Recipe) if is_dataclass(item.type)}
    tables["[failures]"] = FailureKeys.__annotations__
    for key in content.keys() - known.keys():
        homes = " or ".join(f"[{name}]" for name, keys in tables.items() if key in keys)
        if homes or key in Recipe.__annotations__:
            place = f"under {homes}" if homes else "to the top, above every [table]"
            raise SpikekitError(f"The recipe's key {prefix}{key} is in the wrong place: move it {place}.")
    refuse_unknown(content, known, prefix)
    return kind(**{k: _value(known[k].type, known[k].metadata, value, prefix + k) for k, value in content.items()})


def _value(kind: Any, metadata: Mapping[str, Any], value: Any, key: str) -> Any:
    if kind == tuple[FailureKeys, ...]:
        tables = value if isinstance(value, list | tuple) else [value]
        return tuple(_value(FailureKeys, {}, table, key) for table in tables)
    if is_dataclass(kind) or kind is dict:
        if not isinstance(value, Mapping):
            raise _bad(key, value, f"a table of keys, under [{key}]")
        return dict(value) if kind is dict else _section(kind, value, f"{key}.")
    if get_origin(kind) is Literal and not (isinstance(value, str) and value in get_args(kind)):
        raise _bad(key, value, f"one of {', '.join(get_args(kind))}")
    if kind in (bool, str) and not isinstance(value, kind):
        raise _bad(key, value, "true or false" if kind is bool else "text in quotes")
    if "limits" not in metadata or (value is None and key == "failures.noise"):
        return value
    low, high = metadata["limits"]
    ends = list(value) if kind == Range and isinstance(value, list | tuple) else [value, value]
    number = Integral if kind is int else Real
    fit = all(isinstance(end, number) and not isinstance(end, bool) and low <= end <= high for end in ends)
    if len(ends) != 2 or not fit or ends[0] > ends[1]:
        word = "a whole number" if kind is int else "a number" if kind is float else "a number or [least, most]"
        raise _bad(key, value, f"{word} from {low:,} to {high:,}" + ", without quotes" * isinstance(value, str))
    return tuple(map(float, ends)) if kind == Range else kind(value)


def _array(value: Any, key: str, wanted: str) -> np.ndarray:
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise _bad(key, value, wanted) from None
    if not array.size or not np.isfinite(array).all():
        raise _bad(key, value, f"{wanted}, all finite")
    return array


def _templates(units: UnitKeys, n_contacts: int) -> np.ndarray:
    wanted = f"microvolts of shape (1 to 500 units, {n_contacts} channels, 8 to 4096 samples), or their .npy file"
    given = units.templates
    if isinstance(given, str | os.PathLike):
        try:
            given = np.lib.format.open_memmap(Path(given), mode="r")
        except (OSError, ValueError):
            raise SpikekitError(f"The recipe's units.templates, {given}, cannot be read: give {wanted}.") from None
    if not isinstance(given, np.ndarray):
        given = _array(given, "units.templates", wanted)
    shape = (len(given), 1, given.shape[1]) if given.ndim == 2 else given.shape
    if len(shape) != 3 or shape[0] > 500 or shape[1] != n_contacts or not 8 <= shape[2] <= 4096:
        raise SpikekitError(f"The recipe's units.templates has shape {given.shape}: give {wanted}.")
    templates = _array(given, "units.templates", wanted).reshape(shape)
    if not np.ptp(templates, axis=2).any(axis=1).all():
        raise SpikekitError("The recipe's units.templates holds a flat template: remove it.")
    if units.drift_um:
        raise SpikekitError("Given templates have no position to drift from: remove units.drift_um or units.templates.")
    return templates
