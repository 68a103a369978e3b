"""`--config`: a lab's settings in a TOML file. Its keys are read off the commands' own flags."""

import inspect
from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

from typer import Context, Option

from spikekit.core.errors import SpikekitError
from spikekit.core.spelling import nearest

FORMAT_VERSION = 1
CRITERIA = "criteria"
_FOR_SORT_ALONE = ("out", "overwrite")  # what another command would do with them is not what the file meant


def _apply(context: Context, path: Path | None) -> None:
    """The file's values become the defaults of this command's flags, so that a flag that is given wins."""
    if path is None:
        return
    from spikekit.core.criteria import checked
    from spikekit.io.toml import read_toml

    path = Path(path).expanduser()
    if not path.is_file():
        raise SpikekitError(f"There is no file {path}: give --config a TOML file of settings.")
    content, own = read_toml(path), _flags(context.command)
    sort = context.find_root().command.commands["sort"]  # type: ignore[attr-defined]
    known, hints = _flags(sort), get_type_hints(inspect.unwrap(sort.callback))
    defaults = {}
    try:
        if content.pop("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
            raise SpikekitError(f"Its format_version is newer than {FORMAT_VERSION}: upgrade spikekit.")
        table = content.pop(CRITERIA, None)
        if isinstance(table, dict) and (stray := [key for key in table if _spelt(key) in known]):
            raise SpikekitError(f"{stray[0]} is a setting, not a criterion: move it above [{CRITERIA}].")
        if table is not None:
            context.meta[CRITERIA] = checked(table)
        for key, value in content.items():
            if (name := _spelt(key)) not in known:
                raise SpikekitError(f"There is no setting {key!r:.60}: {_remedy(name, value, known)}")
            converted = _value(key, value, known[name], hints[known[name].name], path.parent)
            if name in own and (context.command.name == "sort" or name not in _FOR_SORT_ALONE):
                defaults[own[name].name] = converted
    except SpikekitError as error:
        raise SpikekitError(f"In {path.name}: {error}") from None
    context.default_map = defaults


Config = Annotated[
    Path | None,
    Option(
        "--config",
        metavar="FILE",
        help="The lab's settings and criteria, as TOML. A flag that is given wins.",
        callback=_apply,
        is_eager=True,
        expose_value=False,
        show_default=False,
    ),
]


def criteria(context: Context) -> dict[str, Any] | None:
    """Those of the command's --config, if it has any."""
    return context.meta.get(CRITERIA)


def _spelt(key: str) -> str:
    return key.replace("_", "-")


def _flags(command: Any) -> dict[str, Any]:
    """A command's flags by their long names."""
    return {name[2:]: flag for flag in command.params for name in flag.opts if name[:2] == "--" and flag.expose_value}


def _remedy(name: str, value: Any, known: dict[str, Any]) -> str:
    # A keyword of the library, such as rate_hz, leads to its flag.
    spellings = {_spelt(flag.name): key for key, flag in known.items()} | {key: key for key in (*known, CRITERIA)}
    if name.startswith(("min-", "max-")) or name == "label":
        return f"a criterion for a good unit goes under [{CRITERIA}]."
    if near := nearest(name.lower().lstrip("-"), spellings):
        return f"did you mean {spellings[near]}?"
    if isinstance(value, dict):
        return f"remove the line [{name}], since the only table is [{CRITERIA}]."
    return f"choose from {', '.join(known)}."


def _value(key: str, value: Any, flag: Any, hint: Any, folder: Path) -> Any:
    """As it would be typed. A path is taken from the file's own folder."""
    if flag.is_flag or isinstance(value, bool):
        if not (flag.is_flag and isinstance(value, bool)):
            wanted = "true or false, without quotes" if flag.is_flag else f"its value, as for {flag.opts[0]}"
            raise SpikekitError(f"{key} is {value!r:.40}: give {wanted}.")
        return value
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str | int | float) for item in items):
        raise SpikekitError(f"{key} is {value!r:.40}: give it as you would to {flag.opts[0]}, in quotes.")
    if flag.name == "groups" and isinstance(value, list) and not all(isinstance(item, str) for item in items):
        raise SpikekitError(f'{key} is {value!r:.40}: give a size, or ranges in quotes, such as "0-3,4-7".')
    text = ",".join(map(str, items))
    kinds = get_args(hint) or (hint,)
    for kind, wanted in ((int, "a whole number"), (float, "a number")):
        try:
            if kind in kinds:
                return kind(text)
        except ValueError:
            raise SpikekitError(f"{key} is {value!r:.40}: give {wanted}.") from None
    beside = folder / Path(text).expanduser()
    is_path = Path in kinds and flag.name != "artefacts"  # which may also name events
    return str(beside) if is_path or (flag.name in ("groups", "artefacts") and beside.is_file()) else text
