"""Which wires are sorted together."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.words import counted
from spikekit.io import probes
from spikekit.io.parts.build import Data, groups_by_label, listed
from spikekit.io.probe_maps import is_kilosort, prb_groups
from spikekit.io.tables import alike, are_units, mention_unused, read_rows
from spikekit.io.text import read_json

logger = logging.getLogger(__name__)

Groups = dict[str, tuple[int, ...]]

MAX_UNGROUPED = 8
_FLAG = "--groups (groups=)"
_BY_SIZE = "consecutive, by the size given"
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")
_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9})|\.0+)?")
_FLOAT = re.compile(r"\d(\.\d*)?e\+?\d\d?", re.IGNORECASE)
_GROUP_HEADER = re.compile(r"(channel.?)?(group|tetrode|shank)s?.?(id|name|number)?|name", re.IGNORECASE)
_CHANNEL_HEADER = re.compile(r"(ch|chan|channel|wire|contact)s?.?(\d+|ids?|index|name|number)?", re.IGNORECASE)


def resolve_groups(
    recording: Recording, groups: Any = None, channels: Any = None, *, own: str = ""
) -> tuple[Groups, str]:
    """The channel indexes of each group by its name, and one sentence on how they were grouped.

    Parameters
    ----------
    groups : a size, ranges ("0-3,4-7"), lists of channels, a mapping from names to channels, or the path of a
        probe file, a JSON mapping or a text table. None takes the file's groups, or up to 8 channels as one.
    channels : the channels to use, as names, indexes from 0 and ranges. None takes all.
    own : what the sentence says of the recording's own groups, if a file did not name them.
    """
    names, source = recording.channel_names, "file" if recording.source.paths else "recording"
    chosen = tuple(range(len(names))) if channels is None else tuple(dict.fromkeys(parse_channels(channels, names)))
    if not chosen:
        raise SpikekitError("--use-channels (channels=) chooses no channel: give names, indexes or ranges.")
    unwired = [] if recording.positions_um is None else [c for c in chosen if np.isnan(recording.positions_um[c, 0])]
    slips = []
    if groups is not None:
        found, how = _given(groups, names, chosen)
        slips = list(_slips(found, names, chosen, by_size=how == _BY_SIZE))
    elif recording.groups:
        probe = recording.source.options.get("probe")
        found, how = dict(recording.groups), own or f"as {probe['name'] if probe else f'the {source}'} says"
    elif recording.positions_um is not None and len(chosen) > MAX_UNGROUPED:
        found, how = {"0": chosen}, f"since the {source} gives their positions and names no shanks"
    elif len(chosen) <= MAX_UNGROUPED:
        found, how = {"0": chosen}, f"since the {source} names no groups"
        how += " (--groups 1 sorts each wire alone)" if len(chosen) > 1 else ""
    else:
        raise SpikekitError(
            f"The {source} does not say how its {len(chosen)} channels are grouped: give {_FLAG}, "
            "as in --groups 4 for tetrodes, --groups 1 for independent wires, or --groups 0-3,4-7; "
            f"or give a silicon probe's geometry with {probes.FLAG}."
        )
    wanted = set(chosen) - set(unwired)
    kept = {name: used for name, wires in found.items() if (used := tuple(c for c in wires if c in wanted))}
    if not kept:
        raise SpikekitError(f"None of the chosen channels is in a group: check --use-channels (channels=) and {_FLAG}.")
    for slip in slips:
        logger.warning("%s", slip)
    return kept, " ".join([_sentence(kept, how, names, unwired), *slips])


def with_positions(data: Data, groups: Any) -> Data:
    """A probe file that is given as the groups also places the sites, unless a probe was given."""
    unplaced = isinstance(data, Recording) and "probe" not in data.source.options
    if unplaced and isinstance(groups, str | os.PathLike) and _places_sites(Path(groups)):
        return probes.with_probe(data, groups)  # type: ignore[arg-type, return-value]
    return data


def parse_channels(channels: Any, names: Sequence[str]) -> tuple[int, ...]:
    """Indexes from names, indexes and ranges ("0-3,7", "CSC1-CSC4"), as text or a list. Digits are always an index."""
    if isinstance(channels, str):
        text = re.sub(r"\s*[-–]\s*", "-", channels.strip())
        if match := _RANGE.fullmatch(text):
            return _run(*(_index(int(end), names) for end in (match[1], match[2] or match[1])))
        if _FLOAT.fullmatch(text):  # as NumPy and MATLAB save whole numbers
            return parse_channels(float(text), names)
        if channels.strip() in names:
            return (names.index(channels.strip()),)
        for at in (match.start() for match in re.finditer("-", text)):
            if text[:at] in names and text[at + 1 :] in names:
                return _run(names.index(text[:at]), names.index(text[at + 1 :]))
        parts = re.split(r"[,;+]", channels) if re.search(r"[,;+]", channels) else text.split()
        if len(parts) > 1:
            return parse_channels([part for part in parts if part.strip()], names)
    elif isinstance(channels, Integral | float) and not isinstance(channels, bool) and channels % 1 == 0:
        return (_index(int(channels), names),)
    elif isinstance(channels, Iterable):
        return tuple(index for item in channels for index in parse_channels(item, names))
    raise SpikekitError(f"There is no channel {channels!r:.60}: give indexes from 0, or names ({listed(names)}).")


def named_groups(groups: Any, names: Sequence[str]) -> Groups:
    """Checked groups from a mapping, or from lists of channels, which are named by their place."""
    items = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
    found = {str(name): parse_channels(wires, names) for name, wires in items}
    if not found or not all(found.values()):
        raise SpikekitError(f"A group has no channels: give each some in {_FLAG}.")
    ((channel, count),) = Counter(c for wires in found.values() for c in wires).most_common(1)
    if count > 1:
        raise SpikekitError(f"Channel {names[channel]} is listed {count} times in the groups: put it in one only.")
    return found


def _index(index: int, names: Sequence[str]) -> int:
    if not 0 <= index < len(names):
        raise SpikekitError(
            f"There is no channel {index}: the {len(names)} channels count from 0 to {len(names) - 1}."
            + " If yours count from 1, take 1 from each." * (index == len(names))
        )
    return index


def _run(first: int, last: int) -> tuple[int, ...]:
    if last < first:
        raise SpikekitError(f"The channel range {first}-{last} runs backwards: write {last}-{first}.")
    return tuple(range(first, last + 1))


def _given(groups: Any, names: Sequence[str], chosen: tuple[int, ...]) -> tuple[Groups, str]:
    if isinstance(groups, Integral) or (isinstance(groups, str) and re.fullmatch(r"\s*-?\d{1,9}\s*", groups)):
        return _of_size(int(groups), len(names), chosen), _BY_SIZE
    if isinstance(groups, os.PathLike) or (isinstance(groups, str) and _names_a_file(groups, names)):
        return named_groups(_from_file(Path(groups), names), names), f"from {Path(groups).name}"
    if isinstance(groups, str):
        groups = [part for part in groups.split(";" if ";" in groups else ",") if part.strip()]
    elif not isinstance(groups, Iterable):
        raise SpikekitError(f"{_FLAG} is {groups!r}: give a size, ranges such as 0-3,4-7, lists or a file.")
    elif not isinstance(groups, Mapping):
        groups = list(groups)
        if len(groups) > 1 and all(isinstance(item, Integral) for item in groups):
            raise SpikekitError("groups= is a flat list: give a list for each group, as in [[0, 1, 2, 3], [4, 5]].")
    return named_groups(groups, names), "as given"


def _slips(groups: Groups, names: Sequence[str], chosen: Sequence[int], *, by_size: bool) -> Iterator[str]:
    """What is allowed, and more likely a slip than meant."""
    used = {wire for wires in groups.values() for wire in wires}
    size = len(next(iter(groups.values())))
    shifted = size > 1 and all(
        sorted(w) == [*range(min(w), min(w) + size)] and min(w) % size == 1 for w in groups.values()
    )
    from_one = min(used) == 1 and max(used) % 2 == 0
    if not by_size and 0 in chosen and 0 not in used and (from_one or (shifted and size % 2 == 0)):
        first = min(used)
        yield (
            f"The groups seem to count channels from 1, but numbers count from 0: {first} is {names[first]!r}, and "
            f"{names[0]!r} is in no group. If that is not meant, take 1 from each number."
        )
    yield from (f"{same} are different groups: if they are one, spell them alike." for same in alike(groups))
    if by_size and len(chosen) == len(names) and (skips := [*filter(None, (_skip(w, names) for w in groups.values()))]):
        yield (
            f"The channels' numbers skip within a group ({listed(skips, 3)}): if wires were not recorded, groups of "
            f"{size} mix electrodes, so give each group's channels in {_FLAG}."
        )


def _skip(wires: Sequence[int], names: Sequence[str]) -> str | None:
    for a, b in pairwise(_NUMBERED.fullmatch(names[wire]) for wire in wires):
        if a and b and a[1] == b[1] and int(b[2]) > int(a[2]) + 1:
            return f"{a[0]} to {b[0]}"
    return None


def _names_a_file(text: str, names: Sequence[str]) -> bool:
    looks_like_path = re.search(r"[/\\]|\.[A-Za-z]\w*$", text) and text.split(",")[-1] not in names
    return bool(looks_like_path) or os.path.isfile(text)  # noqa: PTH113 (Path.is_file raises on long text)


def _of_size(size: int, n_channels: int, chosen: tuple[int, ...]) -> Groups:
    """Consecutive groups of the recording's channels or of the chosen ones, whichever alone comes out even."""
    if size < 1:
        raise SpikekitError(f"{_FLAG} is {size}: give a size of 1 or more.")
    of_all = groups_by_label(c // size if c in chosen else None for c in range(n_channels))
    of_chosen = {str(i // size): chosen[i : i + size] for i in range(0, len(chosen), size)}
    fits_all, fits_chosen = n_channels % size == 0, len(chosen) % size == 0
    if fits_all and fits_chosen and {*map(frozenset, of_all.values())} != {*map(frozenset, of_chosen.values())}:
        raise SpikekitError(
            f"Groups of {size} may be counted over all channels or over the chosen ones: give ranges in {_FLAG}."
        )
    if not fits_all and not fits_chosen:
        raise SpikekitError(
            f"{len(chosen)} channels do not divide into groups of {size}: give ranges in {_FLAG}, such as 0-3,4-6, "
            "or leave channels out with --use-channels (channels=)."
        )
    return of_all if fits_all else of_chosen


def _from_file(path: Path, names: Sequence[str]) -> Any:
    if _places_sites(path):
        return probes.read_sites(path).groups
    if path.suffix.lower() == ".prb":
        return {name: group["channels"] for name, group in prb_groups(path).items()}
    if path.suffix.lower() != ".json":
        return _from_table(path, names)
    content = read_json(path)
    if not isinstance(content, dict | list):
        raise SpikekitError(f'{path.name} holds no groups: write them as {{"TT1": [0, 1, 2, 3]}}.')
    return content


def _places_sites(path: Path) -> bool:
    if path.suffix.lower() == ".json":
        return is_kilosort(content := read_json(path)) or (isinstance(content, dict) and "probes" in content)
    if path.suffix.lower() == ".prb":
        return all(group.get("geometry") for group in prb_groups(path).values())
    return path.suffix.lower() == ".mat"


def _from_table(path: Path, names: Sequence[str]) -> dict[str, list[int]]:
    """Rows under a header that names a group and a channel column; or a row for each group, its name first or not."""
    rows = read_rows(path)
    for at, (_, header) in enumerate(rows):
        headings = [re.sub(r"\s*[(\[].*", "", cell) for cell in header]
        group = next((i for i, cell in enumerate(headings) if _GROUP_HEADER.fullmatch(cell)), None)
        wires = [i for i, cell in enumerate(headings) if _CHANNEL_HEADER.fullmatch(cell)]
        if group is not None and wires:
            if rows[at + 1 :] and are_units(below := rows[at + 1][1], under_header=True) and {*below}.isdisjoint(names):
                del rows[at + 1]
            # Cells beyond the header are more channels, as in "TT1,0,1,2,3" under "group,channels".
            entries = [
                (
                    line,
                    "".join(cells[group : group + 1]),
                    [c for i, c in enumerate(cells) if i in wires or i >= len(header)],
                )
                for line, cells in rows[at + 1 :]
                if cells != header
            ]
            filled = {i for _, cells in rows[at + 1 :] for i, cell in enumerate(cells[: len(header)]) if cell}
            mention_unused(path.name, header, sorted(filled - {group, *wires}))
            break
    else:
        while rows and not any(_are_channels(cell, names) for cell in rows[0][1]):
            line, cells = rows.pop(0)
            if len(cells) > 1:  # more than a title: a header, or a group whose channels are misspelt
                logger.warning(
                    "Line %d of %s names no channel, and is not used: %.60s", line, path.name, ", ".join(cells)
                )
        named = not any(_are_channels(cells[0], names) for _, cells in rows if len(cells) > 1 and len(rows[0][1]) > 1)
        named &= all(len(cells) > 1 for _, cells in rows)
        entries = [
            (line, cells[0].rstrip(":") if named else str(i), cells[named:]) for i, (line, cells) in enumerate(rows)
        ]
    found: dict[str, list[int]] = {}
    for line, name, cells in entries:
        try:
            if not name or not any(cells):
                raise SpikekitError("It lacks a group or a channel: mend or remove it.")
            found.setdefault(name, []).extend(parse_channels(filter(None, cells), names))
        except SpikekitError as error:
            raise SpikekitError(f"Line {line} of {path.name}: {error}") from None
    used = [channel for wires in found.values() for channel in wires]
    if not used or len(set(used)) < len(used):
        raise SpikekitError(
            f"{path.name} lists {'a channel twice' if used else 'no channels'}: "
            "write one group a line, or columns under the header 'channel,group'."
        )
    return found


def _are_channels(cell: str, names: Sequence[str]) -> bool:
    """Whether a cell is meant as channels, rather than as a title or a group's name."""
    return cell in names or bool(re.fullmatch(r"\d[-\d\s,;+.eE]*", cell)) or cell.split("-")[0] in names


def _sentence(groups: Groups, how: str, names: Sequence[str], unwired: Sequence[int]) -> str:
    sizes = sorted({len(wires) for wires in groups.values()})
    size = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else str(sizes[0])
    text = f"{counted(len(groups), 'group')} of {size} channel{'s' * (sizes[-1] > 1)}, {how}"
    if unwired:
        text += f"; wired to no site, and left out: {listed(names[c] for c in unwired)}"
    used = {*unwired, *(c for wires in groups.values() for c in wires)}
    unused = [name for c, name in enumerate(names) if c not in used]
    return f"{text}; not used: {listed(unused)}." if unused else f"{text}."
