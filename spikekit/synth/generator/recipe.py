"""Recipes: the versioned TOML description of a synthetic recording. docs/synthetic.md explains every key."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.io import limits
from spikekit.io.tables import read_text
from spikekit.synth.checks import refusal

FORMAT_VERSION = 1
MAX_RECIPE_BYTES = 2**20
MAX_CONTACTS = 384
MAX_CHANNELS = 1024
MAX_UNIT_WIRES = 50_000
MAX_UNIT_SECONDS = 5_000_000

RecipeLike = str | os.PathLike[str] | Mapping[str, Any]
Range = tuple[float, float]


def _key(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True)
class ActivityKeys:
    model: Literal["poisson", "cortex", "eci", "retina"] = "poisson"
    rates_hz: tuple[float, float] = _key((3.0, 12.0), 0.001, 200)
    bursting: float = _key(0.0, 0, 1)
    poisson_control: bool = False
    options: dict = field(default_factory=dict)


@dataclass(frozen=True)
class ElectrodeKeys:
    layout: Literal["tetrode", "wire", "stereotrode", "linear", "staggered"] = "tetrode"
    contacts: int = _key(8, 1, MAX_CONTACTS)
    pitch_um: float = _key(20.0, 1, 1000)
    positions_um: Any = None
    groups: int = _key(1, 1, 256)


@dataclass(frozen=True)
class UnitKeys:
    count: int = _key(6, 0, 500)
    snr: tuple[float, float] = _key((8.0, 24.0), 1, 200)
    separation: float = _key(10.0, 0, 100)
    max_separation: float = _key(1e6, 1, 1e6)
    interneurons: float = _key(0.25, 0, 1)
    upward: float = _key(0.0, 0, 1)
    amplitude_sd: float = _key(0.04, 0, 0.3)
    shrink: float = _key(0.15, 0, 0.6)
    drift_um: float = _key(0.0, 0, 200)
    templates: Any = None
    templates_rate_hz: float = _key(0.0, 1000, 200_000)
    scale_templates: bool = False


@dataclass(frozen=True)
class NoiseKeys:
    amplifier_uv: float = _key(9.0, 0.1, 1000)
    background_cells: int = _key(150, 0, 2000)
    background_uv: float = _key(20.0, 0, 1000)
    field_uv: float = _key(80.0, 0, 2000)
    model_field_uv: float = _key(80.0, 0, 2000)
    hum_uv: float = _key(10.0, 0, 2000)
    hum_hz: float = _key(50.0, 10, 400)
    artefacts_per_min: float = _key(0.0, 0, 600)
    artefact_uv: float = _key(1000.0, 0, 6000)


@dataclass(frozen=True)
class Recipe:
    format_version: int = _key(FORMAT_VERSION, 1, FORMAT_VERSION)
    description: str = ""
    seconds: float = _key(120.0, 0.01, 86_400)
    seed: int = _key(0, 0, 2**32 - 1)
    rate_hz: float = _key(30_000.0, 5000, 100_000)
    activity: ActivityKeys = ActivityKeys()
    electrode: ElectrodeKeys = ElectrodeKeys()
    units: UnitKeys = UnitKeys()
    noise: NoiseKeys = NoiseKeys()

    @property
    def n_samples(self) -> int:
        return round(self.seconds * self.rate_hz)

    @property
    def contacts_um(self) -> np.ndarray:
        """Where the contacts of one group lie, (contacts, 3)."""
        keys = self.electrode
        if keys.positions_um is not None:
            return np.pad(keys.positions_um, ((0, 0), (0, 3 - keys.positions_um.shape[1])))
        i = np.arange({"wire": 1, "stereotrode": 2, "tetrode": 4}.get(keys.layout, keys.contacts))
        x, y = {"tetrode": (i // 2, i % 2), "staggered": (i % 2 * 0.75**0.5, i / 2)}.get(keys.layout, (0 * i, i))
        return keys.pitch_um * np.column_stack([x, y, 0 * i])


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
    return replace(checked, units=units)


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
    tables = [key for key in changes if isinstance(base.get(key), Mapping) and isinstance(changes[key], Mapping)]
    return {**base, **changes, **{key: _merged(base[key], changes[key]) for key in tables}}


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise SpikekitError(f"There is no recipe {str(path)!r}: give a TOML file, or one of {', '.join(_shipped())}.")
    text = read_text(path, max_bytes=MAX_RECIPE_BYTES)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = (text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]).strip()
        remedy = (
            "write decimals with a point" if re.search(r"=\s*-?\d+,\d", line)
            else "use straight quotes" if re.search("[“”„«»‘’]", line)
            else "replace its no-break space by a plain one" if "\xa0" in line
            else "write paths with / or in single quotes" if "\\" in line
            else "mend that line"
        )  # fmt: skip
        raise SpikekitError(f"{path.name} is not valid TOML at {line[:60]!r} ({error}): {remedy}.") from None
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
    homes = {key.name: item.name for item in fields(Recipe) if is_dataclass(item.type) for key in fields(item.type)}
    for key in content.keys() - known.keys():
        if key in homes or key in Recipe.__annotations__:
            place = f"under [{homes[key]}]" if key in homes else "to the top, above every [table]"
            raise SpikekitError(f"The recipe's key {prefix}{key} is in the wrong place: move it {place}.")
    refuse_unknown(content, known, prefix)
    return kind(**{k: _value(known[k].type, known[k].metadata, value, prefix + k) for k, value in content.items()})


def _value(kind: Any, metadata: Mapping[str, Any], value: Any, key: str) -> Any:
    if is_dataclass(kind) or kind is dict:
        if not isinstance(value, Mapping):
            raise _bad(key, value, f"a table of keys, under [{key}]")
        return dict(value) if kind is dict else _section(kind, value, f"{key}.")
    if get_origin(kind) is Literal and not (isinstance(value, str) and value in get_args(kind)):
        raise _bad(key, value, f"one of {', '.join(get_args(kind))}")
    if kind in (bool, str) and not isinstance(value, kind):
        raise _bad(key, value, "true or false" if kind is bool else "text in quotes")
    if "limits" not in metadata:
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
