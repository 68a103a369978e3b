"""A synthetic recording on disk: `recording.raw`, `truth.npz` and, written last, `meta.json`."""

import json
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from spikekit._version import __version__
from spikekit.core import files
from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.io.plain.raw import FORMAT_VERSION
from spikekit.synth.generator.recipe import Recipe, RecipeLike, load_recipe
from spikekit.synth.generator.simulation import GAIN_UV, build
from spikekit.synth.truth import Truth, read_meta, stored_arrays

_RAW, _TRUTH, _META = "recording.raw", "truth.npz", "meta.json"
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
    with files.staged_folder(folder, _META) as stage:
        _write_samples(stage / _RAW, recording, progress)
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
    needed = 2 * recipe.n_samples * len(recipe.contacts_um) * recipe.electrode.groups
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    if needed > free:
        raise SpikekitError(
            f"The recording needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free: lower --seconds (seconds=)."
        )


def _write_samples(path: Path, recording: Recording, progress: Progress) -> None:
    step = min(_CHUNK_SAMPLES, _CHUNK_VALUES // recording.n_channels)
    with path.open("wb") as file:
        for start in range(0, recording.n_samples, step):
            progress("Writing the recording", 0.1 + 0.9 * start / recording.n_samples)
            file.write(np.rint(recording.read(start, start + step) / GAIN_UV).astype("<i2").tobytes())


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
        "exhaustive": truth.exhaustive,
        "seed": recipe.seed,
        "unit_snr": truth.properties["snr"].round(1),
        "unit_n_spikes": np.bincount(truth.units, minlength=len(truth.unit_ids)),
        "spikekit_version": __version__,
        "recipe": keys,
    }
