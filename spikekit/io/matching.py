"""Which channel of one sitting is which of the next."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.parts.build import Data, listed, noted
from spikekit.io.parts.readers import ChosenReader

# How an acquisition system names an electrode, at the end of a name that may begin with the day or the animal.
_ELECTRODE = re.compile(
    r"(?<![a-z])(csc|ch|chan|channel|elec|tt|tet|tetrode|se|st|sc|spk|wb|[a-h]-)[ _]?\d+[a-d]?$|^\d+$"
)
_CONTINUED = re.compile(r"(?<=\d)_0\d{3}$")  # Cheetah goes on from CSC1 in CSC1_0001


def matched(first: Data, part: Data, both: str) -> Data:
    """`part` with its channels in the order and under the names of `first`. Other electrodes are refused."""
    if isinstance(first, Recording) and isinstance(part, Recording):
        return _channels(first, part, both)
    assert isinstance(first, Snippets) and isinstance(part, Snippets)
    return _groups(first, part, both)


def _electrode(name: str) -> str | None:
    match = _ELECTRODE.search(_CONTINUED.sub("", name.casefold()))
    return match[0] if match else None


def _keys(names: Sequence[str]) -> list[str]:
    keys = [_electrode(name) or name for name in names]
    return keys if len(set(keys)) == len(keys) else list(names)


def _says_nothing(names: Sequence[str]) -> bool:
    """Whether channels are merely counted, or a lone one is named after its file."""
    return list(names) == list(map(str, range(len(names)))) or (len(names) == 1 and not _electrode(names[0]))


def _refusal(both: str, a: Sequence[str], b: Sequence[str]) -> SpikekitError:
    own, other = ([name for name in x if name not in y] or x for x, y in ((a, b), (b, a)))
    return SpikekitError(
        f"{both} differ in their channels ({listed(own, 4)} against {listed(other, 4)}): sort them separately."
    )


def _channels(first: Recording, part: Recording, both: str) -> Any:
    wanted, own = _keys(first.channel_names), _keys(part.channel_names)
    if wanted == own:
        return part
    if set(wanted) == set(own) and len(set(own)) == len(own):
        order = [own.index(key) for key in wanted]
        return replace(
            part,
            reader=ChosenReader(part.reader, order),
            groups=part.groups and {name: tuple(map(order.index, wires)) for name, wires in part.groups.items()},
            positions_um=None if part.positions_um is None else part.positions_um[order],
        )
    if _says_nothing(first.channel_names) or _says_nothing(part.channel_names):
        return noted(part, "The parts name their channels differently: they were matched by position.")
    raise _refusal(both, first.channel_names, part.channel_names)


def _groups(first: Snippets, part: Snippets, both: str) -> Any:
    """A group may be absent from a part, since it may have had no spike there. But some group is in both."""
    names, own = ([group.name for group in data.groups] for data in (first, part))
    known = dict(zip(_keys(names), names, strict=True))
    if len(names) == len(own) == 1 and (_says_nothing(names) or _says_nothing(own)):
        renamed = names
    else:
        renamed = [known.get(key, name) for key, name in zip(_keys(own), own, strict=True)]
    if not set(renamed) & set(names):
        raise _refusal(both, names, own)
    part = replace(part, groups=tuple(replace(g, name=name) for g, name in zip(part.groups, renamed, strict=True)))
    absent = sorted(set(names) ^ set(renamed))
    return noted(part, f"Not every part has spikes of {listed(absent)}.") if absent else part
