"""A synthetic recording on disk: `recording.raw`, `truth.npz` and, written last, `meta.json`."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spikekit._version import __version__
from spikekit.core.errors import SpikekitError
from spikekit.core.progress import Progress, silent
from spikekit.core.recording import Recording
from spikekit.io.raw import FORMAT_VERSION
from spikekit.synth.recipe import Recipe, RecipeLike, load_recipe
from spikekit.synth.simulation import GAIN_UV, build
from spikekit.synth.truth import Truth, read_meta, stored_arrays

_FILES = ("recording.raw", "truth.npz", "meta.json")
_PARTIAL = ".partial"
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
    checked, folder, progress = load_recipe(recipe, seconds=seconds, seed=seed), Path(out), progress or silent
    try:
        _check_room(folder, checked, overwrite)
        progress("Simulating the cells", 0.0)
        recording, truth = build(checked)
        folder.mkdir(parents=True, exist_ok=True)
        _write(folder, recording, truth, _meta(checked, recording, truth), progress)
    except OSError as error:
        raise SpikekitError(f"{folder} cannot be written ({error.strerror}): choose another with -o (out).") from None
    return folder


def _check_room(folder: Path, recipe: Recipe, overwrite: bool) -> None:
    present = {path.name for path in folder.iterdir()} if folder.exists() else set()
    if present - {name + _PARTIAL for name in _FILES} and not overwrite:
        raise SpikekitError(f"{folder} exists and is not empty: choose another, or add --overwrite (overwrite=True).")
    interrupted = "meta.json" + _PARTIAL in present
    if present & set(_FILES) and not interrupted and not ("meta.json" in present and "recipe" in read_meta(folder)):
        raise SpikekitError(f"{folder} holds a recording that spikekit did not make: choose another with -o (out).")
    needed = 2 * recipe.n_samples * len(recipe.contacts_um) * recipe.electrode.groups
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    if needed > free:
        raise SpikekitError(
            f"The recording needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free: lower --seconds (seconds=)."
        )


@contextmanager
def _partial(path: Path) -> Iterator[BinaryIO]:
    with path.with_name(path.name + _PARTIAL).open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _write(folder: Path, recording: Recording, truth: Truth, meta: dict[str, Any], progress: Progress) -> None:
    step = min(_CHUNK_SAMPLES, _CHUNK_VALUES // recording.n_channels)
    try:
        with _partial(folder / "recording.raw") as file:
            for start in range(0, recording.n_samples, step):
                progress("Writing the recording", 0.1 + 0.9 * start / recording.n_samples)
                file.write(np.rint(recording.read(start, start + step) / GAIN_UV).astype("<i2").tobytes())
        with _partial(folder / "truth.npz") as file:
            np.savez(file, **stored_arrays(truth))
        with _partial(folder / "meta.json") as file:
            file.write(json.dumps(meta, indent=1, default=lambda value: np.asarray(value).tolist()).encode())
    except BaseException:
        for name in _FILES:
            (folder / (name + _PARTIAL)).unlink(missing_ok=True)
        raise
    # Without meta.json nothing opens the folder, so old and new files are never taken for one recording.
    (folder / "meta.json").unlink(missing_ok=True)
    for name in _FILES:
        (folder / (name + _PARTIAL)).replace(folder / name)
    progress("Writing the recording", 1.0)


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
