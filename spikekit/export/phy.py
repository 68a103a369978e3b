"""A folder for Phy's template GUI, and the edits made there."""

import logging
import os
import re
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from spikekit import curation
from spikekit.core.errors import SpikekitError
from spikekit.core.packing import DAMAGE
from spikekit.core.recording import Recording
from spikekit.core.result import Result, Sorting, as_sorting
from spikekit.core.unit import Label
from spikekit.export.layout import (
    N_COMPONENTS,
    SIGNATURE,
    centred,
    half_window,
    maps_of_units,
    mean_waveform,
    time_courses,
    wires_of_groups,
)
from spikekit.io import read
from spikekit.io.combine import flat_files
from spikekit.io.phy_labels import read_phy_labels

log = logging.getLogger(__name__)

MARKER = "params.py"
_ARRAYS = (
    *("amplitudes", "templates", "template_ind", "similar_templates", "pc_features", "pc_feature_ind"),
    *("spike_times", "spike_clusters", "spike_templates", "channel_map", "channel_shanks", "channel_positions"),
    *("whitening_mat", "whitening_mat_inv", *(f"_phy_spikes_subset.{n}" for n in ("spikes", "waveforms", "channels"))),
)
_TABLES = ("group", "channel_group", "predicted_accuracy", "snr", "group_name")
_NAMES = {MARKER, *(f"{name}.npy" for name in _ARRAYS), *(f"cluster_{name}.tsv" for name in _TABLES)}
# Phy writes cluster_info.tsv when it saves, and other tools would prefer it to the tables of a new export.
FILES = "|".join(map(re.escape, [*sorted(_NAMES), "cluster_info.tsv"]))
ADVICE = " spikekit curate --from-phy turns edits saved in Phy into a result."

_Means = dict[int, tuple[np.ndarray, np.ndarray]]

_PHY_LABELS: dict[Label, str] = {"single": "good", "multi": "mua", "noise": "noise"}
_FEATURE_WIRES = 12  # Phy shows no more, and features on all sites of a probe would take gigabytes
_SPARE_TEMPLATES = 256  # empty ones, which let a unit's id be the index of its template
_MOST_DENSE_ID = 100_000  # phylib makes a waveform for every id up to the highest, unless the templates are sparse
_SHANK_GAP_UM = 100.0
_RAW_SUFFIXES = (".bin", ".dat", ".raw")


def write(sorting: Sorting, folder: Path) -> None:
    """All groups go in one folder, each as a shank. Unassigned spikes are left out."""
    assigned = sorting.spike_clusters >= 0
    if np.count_nonzero(assigned) < 2:
        log.warning("Phy cannot open a folder with fewer than two spikes; SpikeInterface can.")
    wires = wires_of_groups(sorting)
    raw, columns = _raw_files(sorting)
    numbers = _shank_numbers(sorting)
    shanks = np.repeat(np.array(numbers, np.int32), [len(own) for own in wires])
    means = {unit: mean_waveform(sorting, unit) for unit in sorting.unit_ids}
    arrays: dict[str, np.ndarray] = {
        "spike_times": sorting.spike_times[assigned].astype(np.uint64),
        "spike_clusters": sorting.spike_clusters[assigned].astype(np.int32),
        "spike_templates": np.searchsorted(_template_ids(sorting), sorting.spike_clusters[assigned]).astype(np.int32),
        "channel_map": np.array(columns or range(len(shanks)), np.int32),
        "channel_shanks": shanks,
        "channel_positions": _positions_um(sorting),
        "whitening_mat": np.eye(len(shanks)),
        "whitening_mat_inv": np.eye(len(shanks)),
        **_templates(sorting, wires, means),
        **_features(sorting, wires, means),
        **({} if raw else _stored_waveforms(sorting, wires)),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)

    settings = {"dat_path": [], "n_channels_dat": len(shanks), "dtype": "int16", "offset": 0, **raw}
    settings |= {"sample_rate": float(sorting.rate_hz or 0), "hp_filtered": False}
    _write_lines(folder / MARKER, [f"# {SIGNATURE}", *(f"{name} = {value!a}" for name, value in settings.items())])
    # SpikeInterface drops a unit that any one of these tables omits.
    for name, values in {
        "group": [_PHY_LABELS[row.label] for row in sorting.units],
        "channel_group": [str(numbers[row.group]) for row in sorting.units],
        "group_name": [re.sub(r'[\s"]', " ", sorting.groups[row.group].name) for row in sorting.units],
        "predicted_accuracy": [f"{row.predicted_accuracy:.3f}" for row in sorting.units],
        "snr": [f"{row.snr:.1f}" for row in sorting.units],
    }.items():
        rows = [f"{unit}\t{value}" for unit, value in zip(sorting.unit_ids, values, strict=True)]
        _write_lines(folder / f"cluster_{name}.tsv", [f"cluster_id\t{name}", *rows])


def listed(marker: Path) -> set[str]:
    return _NAMES


def may_be_edited(path: Path) -> bool:
    return path.name in ("spike_clusters.npy", "cluster_group.tsv", "cluster_group_name.tsv")


def clear_cache(folder: Path) -> None:
    """Phy would go on showing what it computed from an earlier export."""
    shutil.rmtree(folder / ".phy", ignore_errors=True)


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="backslashreplace")


def _shank_numbers(sorting: Sorting) -> list[int]:
    """Phy shows a group as a number. That is its name where all names are numbers, as those of tetrodes often are."""
    numbers = [int(group.name) for group in sorting.groups if re.fullmatch("[0-9]{1,4}", group.name)]
    return numbers if len(set(numbers)) == len(sorting.groups) else list(range(len(sorting.groups)))


def _positions_um(sorting: Sorting) -> np.ndarray:
    """The true places of the sites where they are known, else two columns. Phy needs them all to differ."""
    placed = np.zeros((0, 2))
    for group in sorting.groups:
        own, places = group.positions_um.astype(float), np.arange(len(group.channel_names))
        if not (known := len(own) == len(np.unique(own, axis=0)) == len(places)):
            own = 20.0 * np.column_stack([places % 2, places // 2])
        if (
            len(placed)
            and len(own)
            and (not known or len(np.unique(np.r_[placed, own], axis=0)) < len(placed) + len(own))
        ):
            own[:, 0] += placed[:, 0].max() - own[:, 0].min() + _SHANK_GAP_UM
        placed = np.r_[placed, own]
    return placed


def _template_ids(sorting: Sorting) -> list[int]:
    """The id that each template stands for. There are at least two, since Phy loses an axis of length one."""
    ids = sorted(sorting.unit_ids)
    if max(ids, default=0) < len(ids) + _SPARE_TEMPLATES:
        return list(range(max([1, *ids]) + 1))
    return ids if len(ids) > 1 else [0, *ids]


def _templates(sorting: Sorting, wires: list[np.ndarray], means: _Means) -> dict[str, np.ndarray]:
    """Where waveforms were kept on a few sites, so are the templates, and `template_ind` names those sites."""
    ids = _template_ids(sorting)
    templates = np.zeros((len(ids), 2 * half_window(sorting), sum(map(len, wires))), np.float32)
    columns = np.full((len(templates), max(g.spikes.waveforms_uv.shape[1] for g in sorting.groups)), -1, np.int32)
    for row in sorting.units:
        channels, mean_uv = means[row.unit]
        own = wires[row.group][channels]
        place = ids.index(row.unit)
        templates[place][:, own] = centred(sorting, sorting.groups[row.group].spikes, mean_uv)
        columns[place, : len(own)] = own[np.argsort(-np.ptp(mean_uv, axis=1), kind="stable")]
    flat = templates.reshape(len(templates), -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)
    arrays = {"templates": templates, "similar_templates": flat @ flat.T}
    if ids[-1] > _MOST_DENSE_ID or any(group.spikes.waveform_sites.size for group in sorting.groups):
        sparse = np.take_along_axis(templates, columns[:, None], axis=2) * (columns[:, None] >= 0)
        arrays |= {"templates": sparse, "template_ind": columns}
    return arrays


def _features(sorting: Sorting, wires: list[np.ndarray], means: _Means) -> dict[str, np.ndarray]:
    """Each spike's size as a multiple of its template, and its components on the wires where its unit is largest."""
    homes = sorting.spike_groups[sorting.spike_clusters >= 0]
    width = min(max(map(len, wires)), _FEATURE_WIRES)
    amplitudes, components = np.zeros(len(homes), np.float32), np.zeros((len(homes), N_COMPONENTS, width), np.float32)
    ids = _template_ids(sorting)
    columns = np.tile(np.arange(width, dtype=np.int32), (len(ids), 1))
    for index, group in enumerate(sorting.groups):
        spikes, largest = group.spikes, {}
        for unit in (row.unit for row in sorting.units if row.group == index):
            channels, mean_uv = means[unit]
            largest[unit] = np.sort(channels[np.argsort(-np.ptp(mean_uv, axis=1), kind="stable")[:width]])
            own = wires[index][largest[unit]]
            # phylib takes every column for a wire, so the spare ones name other wires, and hold zeros.
            columns[ids.index(unit)] = np.r_[own, np.setdiff1d(np.arange(width), own)][:width]
        if not largest:
            continue
        places, courses = np.zeros(len(spikes.times), np.int64), time_courses(spikes)
        places[spikes.clusters >= 0] = np.flatnonzero(homes == index)
        for rows, fitted in maps_of_units(spikes, largest):
            amplitudes[places[rows]] = spikes.amplitudes_uv[rows] / (spikes.amplitudes_uv[rows].mean() or 1)
            components[places[rows], :, : len(fitted.channels)] = fitted.waveforms_uv(rows, courses).swapaxes(1, 2)
    return {"amplitudes": amplitudes, "pc_features": components, "pc_feature_ind": columns}


def _stored_waveforms(sorting: Sorting, wires: list[np.ndarray]) -> dict[str, np.ndarray]:
    """What Phy's waveform view shows where it has no raw trace."""
    width = max(2, *(group.spikes.waveforms_uv.shape[1] for group in sorting.groups))
    numbers = np.cumsum(sorting.spike_clusters >= 0) - 1
    ids, waveforms, columns = [], [], []
    for index, (group, own) in enumerate(zip(sorting.groups, wires, strict=True)):
        spikes, spare = group.spikes, (0, width - group.spikes.waveforms_uv.shape[1])
        kept = spikes.clusters[spikes.waveform_rows] >= 0
        if kept.any():
            ids.append(numbers[sorting.spike_groups == index][spikes.waveform_rows[kept]])
            waveforms.append(np.pad(centred(sorting, spikes, spikes.waveforms_uv[kept]), ((0, 0), (0, 0), spare)))
            held = own[spikes.waveform_sites[kept]] if spikes.waveform_sites.size else np.tile(own, (kept.sum(), 1))
            columns.append(np.pad(held, ((0, 0), spare), constant_values=-1).astype(np.int32))
    if not ids:
        return {}
    order = np.argsort(np.concatenate(ids))
    parts = {"spikes": ids, "waveforms": waveforms, "channels": columns}
    return {f"_phy_spikes_subset.{name}": np.concatenate(part)[order] for name, part in parts.items()}


def _raw_files(sorting: Sorting) -> tuple[dict[str, Any], list[int]]:
    """The settings that point Phy to the recording, and the column of each sorted channel there.

    Both are empty unless the recording is still in its place, as plain interleaved samples.
    """
    if sorting.precut or not sorting.source.paths:
        return {}, []
    try:
        data = read(list(sorting.source.paths), **sorting.source.options)
        if not isinstance(data, Recording) or data.n_samples != sum(s.n_samples for s in sorting.segments):
            raise SpikekitError("The recording has changed since it was sorted.")
        found = flat_files(data.reader, [c for group in sorting.groups for c in group.channels]) or []
        layouts = {(r.n_channels, r.dtype.str, r.offset, *columns) for r, columns in found}
        if len(layouts) != 1 or not all(r.interleaved and r.path.suffix in _RAW_SUFFIXES for r, _ in found):
            raise SpikekitError("It reads only interleaved .dat, .bin and .raw files of one layout.")
    except SpikekitError as error:
        log.warning("Phy will show stored waveforms and no raw trace. %s", error)
        return {}, []
    paths = [str(r.path.resolve()) for r, _ in found]
    layout = dict(zip(("n_channels_dat", "dtype", "offset"), layouts.pop(), strict=False))
    return {"dat_path": paths[0] if len(paths) == 1 else paths, **layout}, found[0][1]


def read_phy(folder: str | os.PathLike[str], sorting: Result) -> Sorting:
    """Apply the merges, splits and labels saved in Phy to the `sorting` that was exported to `folder`.

    The new `Sorting` has Phy's cluster ids, but for those that an earlier unit has had, and its figures recomputed.
    A label changed in Phy counts as your own.
    """
    sorting = as_sorting(sorting)
    folder = Path(folder).expanduser()
    assigned = sorting.spike_clusters >= 0
    times, edited = (_load(folder / f"spike_{name}.npy") for name in ("times", "clusters"))
    if not np.array_equal(times, sorting.spike_times[assigned]) or len(edited) != len(times):
        raise SpikekitError(f"The spikes in {folder} are not those of this sorting: give the one that was exported.")
    clusters = np.full(len(assigned), -1, np.int64)
    clusters[assigned] = edited
    renamed = _unused_ids(sorting, np.unique(clusters).tolist())
    for old, new in renamed.items():
        clusters[clusters == old] = new
    result = curation.reassign(sorting, clusters)
    sentences = (
        f"Phy's cluster {old} is unit {new}, since an earlier unit had its id." for old, new in renamed.items()
    )
    result = replace(result, edits=(*result.edits, *sentences))

    exported = {row.unit: _PHY_LABELS[row.label] for row in sorting.units}
    saved = read_phy_labels(folder / "cluster_group.tsv")
    saved = {unit: word for unit, word in saved.items() if unit not in renamed.values()}
    saved |= {new: saved[old] for old, new in renamed.items() if old in saved}
    for label, word in _PHY_LABELS.items():
        changed = [unit for unit in result.unit_ids if saved.get(unit) == word != exported.get(unit)]
        result = curation.relabel(result, changed, label)
    return result


def _unused_ids(sorting: Sorting, clusters: list[int]) -> dict[int, int]:
    """Phy counts on from the highest id that it sees, which may reach those of dropped units and absent cells."""
    unused = sorting.next_unit
    used = [cluster for cluster in clusters if 0 <= cluster < unused and cluster not in sorting.unit_ids]
    return dict(zip(used, count(max(unused, max(clusters, default=0) + 1))))


def _load(path: Path) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False).ravel()
    except DAMAGE as error:
        raise SpikekitError(f"{path} is missing or damaged: give the folder that was exported to Phy.") from error
