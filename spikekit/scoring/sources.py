"""Either side of a comparison, from whatever holds it."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.packing import DAMAGE
from spikekit.core.result import Sorting
from spikekit.io.parts.build import natural
from spikekit.io.tables import Table, alike, is_missing, read_table
from spikekit.io.text import read_text
from spikekit.synth.truth import Truth, load_truth, read_arrays

logger = logging.getLogger(__name__)

UnitId = int | str

_TIME_HEADERS = {
    "samples": r"(spike)?(times?)?(in)?(sample|frame)s?(index|indices|number)?",
    "s": r"(spike)?(t|times?|timestamps?)(in)?(s|secs?|seconds?)|s|secs?|seconds",
    "ms": r"((spike)?(t|times?|timestamps?)(in)?)?(ms|msec|milliseconds?)",
    "us": r"((spike)?(t|times?|timestamps?)(in)?)?([uμ]s|[uμ]sec|microseconds?)",
    None: r"(spike)?(t|times?|timestamps?)",
}
_UNIT_HEADER = r"(spike)?(unit|cluster|neuron|cell|label|class)s?(ids?|index|number)?|id"
_HOME_HEADER = (
    r"(ch|chan|channel|wire|site|electrode|elec|tt|n?trode|tetrode|shank|(channel)?group)(id|name|index|number|num|no)?"
)
_OWN_HEADER = ["unit", "times", "sample", "segment", "group", "label"]  # of the export to CSV
_STARTING_SHARE = 0.8  # of the channels; the others may have lost their first units
_FOLDER_FILES = ("meta.json", "params.py", "sorting.json", "spike_times.npy")


@dataclass(frozen=True, eq=False)
class Side:
    """Spikes and their units. `times` is None for labels alone, and `time_unit` is None where it is not stated.

    `ids` also lists units without spikes. `channels` has those of each unit's group, where that is known.
    `not_single` are the units that the sorter itself calls multi-unit or noise.
    """

    name: str
    times: np.ndarray | None
    labels: np.ndarray
    time_unit: str | None = None
    rate_hz: float | None = None
    segments: tuple[Segment, ...] = ()
    ids: list[UnitId] = field(default_factory=list)
    channels: Mapping[UnitId, tuple[int, ...]] = field(default_factory=dict)
    snr: Mapping[UnitId, float] = field(default_factory=dict)
    exhaustive: bool = True
    not_single: frozenset[UnitId] = frozenset()


def open_side(source: Any, name: str) -> Side:
    """`name` is what messages call a source that is not a file."""
    if isinstance(source, str | os.PathLike):
        return _from_path(Path(source))
    if isinstance(source, Sorting):
        times = source.spike_times if source.has_times else None
        channels: dict[UnitId, tuple[int, ...]] = {u.unit: source.groups[u.group].channels for u in source.units}
        side = Side(name, times, source.spike_clusters, "samples", source.rate_hz, source.segments, channels=channels)
        return replace(side, not_single=frozenset(u.unit for u in source.units if u.label != "single"))
    if isinstance(source, Truth):
        return _from_truth(source, name)
    if hasattr(source, "to_spike_vector"):
        return _from_spikeinterface(source, name)
    if isinstance(source, Mapping):
        if "samples" in source and "units" in source:
            return _from_arrays(name, source["samples"], source["units"], "samples")
        trains = [np.ravel(train) for train in source.values()]
        labels = np.repeat(list(source), [len(train) for train in trains])
        return _from_arrays(name, np.concatenate([np.zeros(0, int), *filter(len, trains)]), labels)
    if isinstance(source, tuple | list) and len(source) == 2 and np.ndim(source[0]):
        return _from_arrays(name, *source)
    return _from_arrays(name, None, source)


def _from_arrays(name: str, times: Any, labels: Any, time_unit: str | None = None) -> Side:
    labels = _labels(labels, name)
    if times is not None:
        times = np.ravel(times)
        if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
            raise SpikekitError(f"The times of {name} are not all finite numbers: mend or remove those spikes.")
        if len(times) != len(labels):
            raise SpikekitError(
                f"{name} has {len(times):,} times and {len(labels):,} units: give one unit to each time."
            )
    return Side(name, times, labels, time_unit)


def _labels(values: Any, name: str) -> np.ndarray:
    """Whole numbers where the labels are such, else text."""
    labels = np.asarray(values)
    if labels.ndim == 0 or (labels.size and labels.size not in labels.shape):
        raise SpikekitError(f"{name} is neither a sorting nor a list of labels: give a path, or a pair (times, units).")
    labels = labels.ravel()
    try:
        numbers = labels.astype(np.float64)
    except (TypeError, ValueError):
        return labels.astype(str)
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        raise SpikekitError(f"The units of {name} are not whole numbers or names: give times first, then units.")
    return numbers.astype(np.int64)


def _from_truth(truth: Truth, name: str) -> Side:
    ids: list[UnitId] = list(truth.unit_ids)
    wires = list(truth.groups.values())
    return replace(
        _from_arrays(name, truth.samples, truth.units, "samples"),
        rate_hz=truth.rate_hz,
        ids=ids,
        channels=dict(zip(ids, (wires[group] for group in truth.properties.get("group", ()) if wires), strict=False)),
        snr=dict(zip(ids, map(float, truth.properties.get("snr", ())), strict=False)),
        exhaustive=truth.exhaustive,
    )


def _from_spikeinterface(sorting: Any, name: str) -> Side:
    if sorting.get_num_segments() > 1:
        raise SpikekitError(f"{name} has several segments: join them with spikeinterface's concatenate_sortings.")
    spikes = sorting.to_spike_vector()
    side = _from_arrays(name, spikes["sample_index"], sorting.unit_ids[spikes["unit_index"]], "samples")
    return replace(side, rate_hz=float(sorting.sampling_frequency))


def _from_path(path: Path) -> Side:
    if not path.exists():
        raise SpikekitError(f"{path} does not exist: check the path.")
    if path.is_dir():
        return _from_folder(path)
    if path.name in _FOLDER_FILES or (path.name == "truth.npz" and path.with_name("meta.json").exists()):
        return _from_folder(path.parent)
    if path.suffix.lower() == ".npz":
        return open_side(read_arrays(path), path.name)
    if path.suffix.lower() == ".npy":
        array = _load(path)
        return open_side(tuple(array.T) if array.shape[1:] == (2,) else array, path.name)
    return _from_table(read_table(path, n_columns=2))


def _from_folder(folder: Path) -> Side:
    name = str(folder)
    if (folder / "sorting.json").exists():
        from spikekit.core.result import load

        return open_side(load(folder), name)
    if (folder / "truth.npz").exists():
        return _from_truth(load_truth(folder), name)
    labels = [path for path in (folder / "spike_clusters.npy", folder / "spike_templates.npy") if path.exists()]
    if not labels or not (folder / "spike_times.npy").exists():
        raise SpikekitError(
            f"{folder} has neither spike_times.npy with spike_clusters.npy nor truth.npz: give a result, a Phy "
            "folder, a synthetic recording, or a table of times and units."
        )
    side = _from_arrays(name, _load(folder / "spike_times.npy"), _load(labels[0]), "samples")
    # Phy's params.py is code, so it is searched and never run.
    text = read_text(folder / "params.py") if (folder / "params.py").exists() else ""
    rate = re.search(r"^sample_rate\s*=\s*([1-9]\d*\.?\d*(e\+?\d+)?)", text, re.MULTILINE | re.IGNORECASE)
    return replace(side, rate_hz=float(rate[1]) if rate else None)


def _load(path: Path) -> np.ndarray:
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except DAMAGE as error:
        raise SpikekitError(f"{path} is not an array of numbers ({error}): save it again with numpy.save.") from None


def _from_table(table: Table) -> Side:
    header = [re.sub(r"[\W_]+", "", cell.casefold()) for cell in table.header]

    def column(pattern: str) -> int | None:
        return next((i for i, cell in enumerate(header) if re.fullmatch(pattern, cell)), None)

    named = ((at, unit) for unit, pattern in _TIME_HEADERS.items() if (at := column(pattern)) is not None)
    (times, time_unit), units = next(named, (None, None)), column(_UNIT_HEADER)
    if table.n_columns == 1:
        if times is None:
            return _from_arrays(table.name, None, table.column(0))
        values = table.times(0, in_samples=time_unit == "samples")
        return replace(_from_arrays(table.name, values, np.zeros(len(values)), time_unit), exhaustive=False)
    if table.n_columns == 2 and None in (times, units) and (times is not None or column(_HOME_HEADER) is None):
        # Units repeat and times do not.
        distinct = [len(set(table.column(i))) for i in (0, 1)]
        times = times if times is not None else 1 - units if units is not None else int(distinct[1] > distinct[0])
        units = 1 - times
    if times is None or units is None:
        raise SpikekitError(
            f"{table.name} has {table.n_columns} columns: name two of them time_s (or sample) and unit."
        )
    labels = table.column(units)
    if missing := {label for label in set(labels) if is_missing(label)}:
        labels = ["" if label in missing else label for label in labels]
        raise SpikekitError(f"Line {table.lines()[labels.index('')]} of {table.name} has no unit: give it one, or -1.")
    # Spreadsheets may give whole numbers a decimal comma.
    plain = {label: re.sub(r"^(-?\d+),0+$", r"\1", label) for label in set(labels)}
    labels, home = [plain[label] for label in labels], column(_HOME_HEADER)
    homes = [""] * len(labels) if home is None else table.column(home)
    pairs = {pair for pair in zip(homes, labels, strict=True) if pair[1] != "-1"}
    repeated = len(pairs) > len({label for _, label in pairs})
    if home is not None and repeated and _counted_on_each(pairs, header[home]):
        labels = [label if label == "-1" else f"{place}:{label}" for place, label in zip(homes, labels, strict=True)]
        logger.warning("The units of %s are counted on each %s, and are kept apart.", table.name, table.header[home])
    elif repeated:
        home = None
    for same in alike(label for label in sorted(plain) if any(map(str.isalpha, label))):
        logger.warning("%s are different units in %s: if they are one, spell them alike.", same, table.name)
    if header != _OWN_HEADER:
        table.mention_unused(times, units, home)
    return _from_arrays(table.name, table.times(times, in_samples=time_unit == "samples"), labels, time_unit)


def _counted_on_each(pairs: set[tuple[str, str]], heading: str) -> bool:
    """Whether one number means different cells on different electrodes.

    A cell lies on one tetrode, but its spikes may peak on several channels. Counts that start again tell these apart.
    """
    lowest = sorted({label for _, label in pairs}, key=natural)[:2]  # 0 may be kept for unsorted spikes
    starting, homes = {home for home, label in pairs if label in lowest}, {home for home, _ in pairs}
    return not heading.startswith(("ch", "wire", "site")) or len(starting) >= _STARTING_SHARE * len(homes)
