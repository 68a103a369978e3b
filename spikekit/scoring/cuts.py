"""A lab's own cut, from the files of Tint, KlustaKwik, MClust, Offline Sorter and their like."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikekit.core import packing
from spikekit.core.errors import SpikekitError
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group
from spikekit.io.parts.build import natural
from spikekit.io.parts.readers import head
from spikekit.io.phy_labels import read_phy_labels
from spikekit.scoring import stamps
from spikekit.scoring.sources import open_side
from spikekit.scoring.stamps import axona_times_s

__all__ = ["T_TICK_HZ", "Cut", "axona_times_s", "is_phy", "read_cuts", "was_reordered"]

T_TICK_HZ = 10_000

_CLU = re.compile(r"(.*)\.clu(?:\.(\d+))?", re.IGNORECASE)
_T = re.compile(r"(.*?)(?:[_-](\d+))?\._?t(32|64)?", re.IGNORECASE)
_CUT = re.compile(r"(.*?)(?:_(\d+))?\.cut", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Cut:
    """One electrode's labels, with -1 for a spike in no unit.

    `times` is None where the labels follow the rows of a spike file. `rows_s` then has the times of those rows, if
    that file lies beside the cut.
    """

    name: str
    electrode: str
    labels: np.ndarray
    times: np.ndarray | None = None
    time_unit: str = "s"
    rate_hz: float | None = None
    rows_s: np.ndarray | None = None


def was_reordered(sorting: Sorting, group: Group) -> bool:
    """Whether the rows of a group's pre-cut spikes are no longer those of its file."""
    return any(f"group {group.name} were put in order" in note for note in sorting.source.notes)


def is_phy(source: Any) -> bool:
    """Only a folder with labels counts as someone's cut. Bare arrays of times and clusters may be a truth."""
    return isinstance(source, str | os.PathLike) and (_folder(Path(source)) / "cluster_group.tsv").is_file()


def _folder(path: Path) -> Path:
    return path.parent if path.name in ("params.py", "spike_times.npy") else path


def read_cuts(source: Any) -> list[Cut] | None:
    """The cuts in a file or a folder, or beside an Axona `.set`; None if this is something else."""
    if not isinstance(source, str | os.PathLike) or not (path := Path(source).expanduser()).exists():
        return None
    if is_phy(path):
        return [_phy(_folder(path))]
    paths: Iterable[Path] = [path]
    if path.is_dir():
        if any((path / name).exists() for name in ("sorting.json", "truth.npz", "spike_times.npy")):
            return None
        paths = path.iterdir()
    elif path.suffix.lower() == ".set":
        paths = (other for other in path.parent.iterdir() if other.name.startswith(f"{path.stem}_"))
    paths = sorted((p for p in paths if p.is_file() and p.name[0] != "."), key=lambda p: natural(p.name))
    for pattern, reader in _READERS:  # the most finished kind first
        if chosen := [p for p in paths if re.fullmatch(pattern, p.name)]:
            cuts = [cut for cut in _read(reader, chosen) if (cut.labels >= 0).any()]
            if not cuts:
                raise SpikekitError(f"No spike in {path.name} has a unit: give a file in which clusters were cut.")
            return _pooled(cuts)
    if path.suffix.lower() == ".set":
        raise SpikekitError(f"There is no {path.stem}_N.cut beside {path.name}: give the cut itself.")
    return None


def _read(reader: Callable[[Path], Iterable[Cut]], paths: list[Path]) -> Iterable[Cut]:
    for path in paths:
        try:
            yield from reader(path)
        except SpikekitError:
            raise
        except (*packing.DAMAGE, OverflowError) as error:
            raise SpikekitError(f"{path.name} cannot be read as a cut ({error}): copy or save it again.") from error


def _pooled(cuts: list[Cut]) -> list[Cut]:
    """MClust has a file for each unit: those of one tetrode are one cut."""
    pools: dict[str, Cut] = {}
    for cut in cuts:
        if (pool := pools.get(cut.name)) is not None:
            cut = replace(pool, labels=np.r_[pool.labels, cut.labels], times=np.r_[pool.times, cut.times])
        pools[cut.name] = cut
    return list(pools.values())


def _numbers(text: bytes) -> np.ndarray:
    return np.array(text.replace(b"\x1a", b"").split(), np.int64)


def _from(first: int, labels: np.ndarray) -> np.ndarray:
    return np.where(labels >= first, labels.astype(np.int64), -1)


def _rows_s(path: Path, stem: str, tetrode: str | None) -> np.ndarray | None:
    """The times in the spike file that a cut labels, which MClust keeps one folder above its `FD`."""
    if tetrode and (axona := path.with_name(f"{stem}.{tetrode}")).is_file():
        return axona_times_s(axona)
    beside = (folder / f"{stem}{end}" for folder in (path.parent, path.parent.parent) for end in stamps.NEURALYNX)
    return next((stamps.neuralynx(file)[0] for file in beside if file.is_file()), None)


def _tint(path: Path) -> Iterable[Cut]:
    found = re.search(rb"Exact_cut_for:.*spikes: *(\d+)", content := path.read_bytes())
    if not found:
        raise ValueError("it has no line Exact_cut_for")
    if len(labels := _numbers(content[found.end() :])) != int(found[1]):
        raise ValueError(f"it has {len(labels):,} labels for {int(found[1]):,} spikes")
    stem, tetrode = _parts(_CUT, path)
    yield Cut(path.name, tetrode or stem, _from(1, labels), rows_s=_rows_s(path, stem, tetrode))


def _klusters(path: Path) -> Iterable[Cut]:
    """The first number counts the clusters. Clusters 0 and 1 hold artefacts and unsorted spikes."""
    (stem, number), labels = _parts(_CLU, path), _from(2, _numbers(path.read_bytes())[1:])
    res = path.with_name(f"{stem}.res" + f".{number}" * bool(number))
    if not res.is_file():
        yield Cut(path.name, number or stem, labels, rows_s=_rows_s(path, stem, number))
        return
    if len(samples := _numbers(res.read_bytes())) != len(labels):
        raise ValueError(f"it has {len(labels):,} labels, and {res.name} has {len(samples):,} times")
    xml = path.with_name(f"{stem}.xml")
    rate = (
        re.search(rb"<acquisitionSystem>.*?<samplingRate>\s*([\d.]+)", head(xml, 2**16), re.DOTALL)
        if xml.is_file()
        else None
    )
    yield Cut(path.name, number or stem, labels, samples, "samples", float(rate[1]) if rate else None)


def _t_file(path: Path) -> Iterable[Cut]:
    """A plain `.t` may hold 32 or 64 bits a time. Read as 32, the second kind goes back at every other step."""
    (tetrode, unit, bits), content = _parts(_T, path), path.read_bytes()
    header = re.match(rb"%%BEGINHEADER.*?%%ENDHEADER\r?\n", content, re.DOTALL)
    if not header:
        raise ValueError("it has no header from %%BEGINHEADER to %%ENDHEADER")
    ticks = np.frombuffer(content, ">u4", offset=header.end()).astype(np.int64)
    wide = (
        len(ticks) % 2 == 0
        and (np.diff(ticks) < 0).sum() >= len(ticks) // 2 - 1
        and (len(ticks) > 2 or not ticks[:1].any())
    )
    if bits == "64" or (not bits and wide):
        ticks = np.frombuffer(content, ">u8", offset=header.end()).astype(np.int64)
    yield Cut(f"{tetrode}'s .t files", tetrode, np.full(len(ticks), int(unit or 1)), ticks / T_TICK_HZ)


def _clusters(path: Path) -> Iterable[Cut]:
    lists, rows_s = stamps.mclust_clusters(path), _rows_s(path, path.stem, None)
    if rows_s is None:
        raise SpikekitError(f"{path.name} counts the spikes of {path.stem}.ntt: put that file beside it.")
    labels = np.repeat(np.arange(1, len(lists) + 1), [len(rows) for rows in lists])
    yield Cut(path.name, path.stem, labels, rows_s[np.concatenate([np.zeros(0, int), *lists])])


def _neuralynx(path: Path) -> Iterable[Cut]:
    times_s, cells = stamps.neuralynx(path)
    yield Cut(path.name, path.stem, _from(1, cells), times_s)


def _by_channel(path: Path) -> Iterable[Cut]:
    """Unit 0 is unsorted, and 255 is noise."""
    for electrode, times_s, units in (stamps.plexon if path.suffix.lower() == ".plx" else stamps.blackrock)(path):
        yield Cut(f"{electrode} of {path.name}", electrode, np.where(units < 255, _from(1, units), -1), times_s)


def _phy(folder: Path) -> Cut:
    side = open_side(folder, str(folder))
    noise = [unit for unit, label in read_phy_labels(folder / "cluster_group.tsv").items() if label == "noise"]
    labels = np.where(np.isin(side.labels, noise), -1, side.labels)
    return Cut(str(folder), "", labels, side.times, "samples", side.rate_hz)


def _parts(pattern: re.Pattern[str], path: Path) -> Any:
    found = pattern.fullmatch(path.name)
    assert found is not None
    return found.groups()


_READERS: list[tuple[Any, Callable[[Path], Iterable[Cut]]]] = [
    (_CUT, _tint),
    (_T, _t_file),
    (r"(?i).*\.clusters", _clusters),
    (_CLU, _klusters),
    (r"(?i).*\.n(tt|st|se)", _neuralynx),
    (r"(?i).*\.(plx|nev)", _by_channel),
]
