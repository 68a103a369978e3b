"""A synthetic recording on disk: `recording.raw`, `truth.npz` and, written last, `meta.json`."""

import json
import os
import shutil
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from spikekit._version import __version__
from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.io.groups import MAX_UNGROUPED
from spikekit.io.options import Options
from spikekit.io.plain.raw import CUT_FILE, FORMAT_VERSION, read_raw
from spikekit.synth.generator.cutting import cut_spikes
from spikekit.synth.generator.keys import MAX_DAYS, Recipe
from spikekit.synth.generator.recipe import RecipeLike, load_recipe
from spikekit.synth.generator.simulation import GAIN_UV, build
from spikekit.synth.truth import Truth, read_meta, stored_arrays

_RAW, _TRUTH, _META = "recording.raw", "truth.npz", "meta.json"
_PROBE, _DAY = "probe.json", "day{}.raw"
_CHUNK_SAMPLES, _CHUNK_VALUES = 2**17, 2**23


def generate(
    recipe: RecipeLike,
    out: str | os.PathLike[str],
    *,
    seconds: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write a recording with known spikes into the folder `out`, which `sort` and `score` open with no options.

    Parameters
    ----------
    recipe : a name from `recipes()`, a TOML file, or a dict with the same keys.
    seconds, seed : replace those of the recipe. The same recipe and seed give the same files.
    overwrite : replace an earlier synthetic recording in `out`, once the new one is whole. Other files stay.
    """
    checked, progress = load_recipe(recipe, seconds=seconds, seed=seed), progress or silent
    folder = Path(out).expanduser()
    with files.writing(folder):
        _check_room(folder, checked, overwrite)
    progress("Simulating the cells", 0.0)
    recording, truth = build(checked)
    with files.staged_folder(folder, _META, _earlier_extras(folder)) as stage:
        _write_samples(stage / _RAW, recording, progress)
        _write_extras(stage, checked, recording, truth)
        np.savez(stage / _TRUTH, **stored_arrays(truth))
        meta = json.dumps(_meta(checked, recording, truth), indent=1, default=lambda value: np.asarray(value).tolist())
        (stage / _META).write_bytes(meta.encode())
    progress("Writing the recording", 1.0)
    return folder


def _check_room(folder: Path, recipe: Recipe, overwrite: bool) -> None:
    present, meta = files.contents(folder), files.newest(folder, _META)
    if present and not overwrite:
        raise SpikekitError(f"{folder} exists and is not empty: choose another, or add --overwrite (overwrite=True).")
    if present & {_RAW, _TRUTH, _META} and not (meta.exists() and "recipe" in read_meta(meta.parent)):
        raise SpikekitError(f"{folder} holds a recording that spikekit did not make: choose another with -o (out).")
    if foreign := sorted(present & {*_extras(recipe)} - {*_earlier_extras(folder)}):
        raise SpikekitError(f"{folder} holds a {foreign[0]} that spikekit did not make: move it, or choose another.")
    files.check_unchanged(folder, _META, [_RAW, _TRUTH, _META, *_earlier_extras(folder)])
    needed = 2 * recipe.n_samples * len(recipe.contacts_um) * recipe.electrode.groups * min(recipe.days.count, 2)
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    if needed > free:
        raise SpikekitError(
            f"The recording needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free: lower --seconds (seconds=)."
        )


def _extras(recipe: Recipe) -> list[str]:
    """The files that a recipe makes beside the three that every folder has."""
    names = [_DAY.format(day) for day in range(recipe.days.count) if recipe.days.count > 1]
    return names + [CUT_FILE] * bool(recipe.cut.threshold_sd) + [_PROBE] * (len(recipe.contacts_um) > MAX_UNGROUPED)


def _earlier_extras(folder: Path) -> list[str]:
    """Those of the recording that is being replaced. Only names that a recipe can make are believed."""
    meta = files.newest(folder, _META)
    listed = read_meta(meta.parent).get("extra_files") if meta.exists() else None
    possible = [*map(_DAY.format, range(MAX_DAYS)), CUT_FILE, _PROBE]
    return [name for name in possible if isinstance(listed, list) and name in listed]


def _write_extras(stage: Path, recipe: Recipe, recording: Recording, truth: Truth) -> None:
    names, layout = _extras(recipe), Options(rate_hz=recipe.rate_hz, n_channels=recording.n_channels, gain_uv=GAIN_UV)
    written = replace(recording, reader=read_raw(stage / _RAW, layout).reader)
    for day, (start, stop) in enumerate(pairwise(recipe.day_edges.tolist())):
        if _DAY.format(day) in names:
            _write_samples(stage / _DAY.format(day), written, silent, start, stop)
    if CUT_FILE in names:
        np.savez(stage / CUT_FILE, **cut_spikes(written, truth, recipe.cut))
    if _PROBE in names:
        (stage / _PROBE).write_bytes(json.dumps(_probes(recording, truth)).encode())


def _probes(recording: Recording, truth: Truth) -> dict[str, Any]:
    """The geometry in probeinterface's format, for other sorters."""
    assert recording.positions_um is not None
    probes = [
        {
            "ndim": 2,
            "si_units": "um",
            "annotations": {},
            "contact_annotations": {},
            "contact_positions": recording.positions_um[list(wires), :2].tolist(),
            "contact_plane_axes": [[[1, 0], [0, 1]]] * len(wires),
            "contact_shapes": ["circle"] * len(wires),
            "contact_shape_params": [{"radius": 5}] * len(wires),
            "device_channel_indices": list(wires),
        }
        for wires in truth.groups.values()
    ]
    return {"specification": "probeinterface", "version": "0.2.0", "probes": probes}


def _write_samples(path: Path, recording: Recording, progress: Progress, first: int = 0, stop: int = 0) -> None:
    stop = stop or recording.n_samples
    step = min(_CHUNK_SAMPLES, _CHUNK_VALUES // recording.n_channels)
    with path.open("wb") as file:
        for start in range(first, stop, step):
            progress("Writing the recording", 0.1 + 0.9 * start / recording.n_samples)
            file.write(np.rint(recording.read(start, min(start + step, stop)) / GAIN_UV).astype("<i2").tobytes())


def _meta(recipe: Recipe, recording: Recording, truth: Truth) -> dict[str, Any]:
    keys = asdict(recipe)
    keys["units"]["templates"] = None if recipe.units.templates is None else "unit_waveform_uv in truth.npz"
    return {
        "format_version": FORMAT_VERSION,
        "sampling_rate": recording.rate_hz,
        "n_channels": recording.n_channels,
        "dtype": "int16",
        "gain_uv": GAIN_UV,
        "channel_positions_um": recording.positions_um,
        **({"groups": recording.groups} if recording.groups else {}),
        **({"day_samples": np.diff(recipe.day_edges)} if recipe.days.count > 1 else {}),
        **({"extra_files": extras} if (extras := _extras(recipe)) else {}),
        "exhaustive": truth.exhaustive,
        "seed": recipe.seed,
        "unit_snr": truth.properties["snr"].round(1),
        "unit_n_spikes": np.bincount(truth.units, minlength=len(truth.unit_ids)),
        "spikekit_version": __version__,
        "recipe": keys,
    }
