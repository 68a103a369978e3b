"""How the stored results were made. They stand for users' results, so none is made again: a new format gets its own.

From tests/: python -m run.stored.make VERSION FOLDER
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import scenes
from streams import ids_of

import spikekit


def version_1(folder):
    scene = scenes.scene([(14, 7), (10, 11)], seconds=5)
    scene.traces[60_000:60_100] = np.nan
    scene.sort(out=folder, report=False)
    return sorted((sample, cell) for cell, train in enumerate(scene.trains) for sample in train)


def version_2(folder):
    """A probe that moves between two days of different gain, with one edit. Six waveforms of a unit keep it small."""
    recipe = {
        "base": "probe32",
        "activity": {"rates_hz": [5, 7]},
        "electrode": {"contacts": 36},
        "units": {"count": 10, "snr": [15, 30]},
        "noise": {"background_cells": 50},
        "days": {"count": 2, "shift_um": 10, "gain": 1.5},
    }
    with tempfile.TemporaryDirectory() as scratch:
        case = spikekit.synth.generate(recipe, Path(scratch, "case"), seconds=16)
        sorting = spikekit.curation.relabel(spikekit.sort(sorted(case.glob("day?.raw"))), 0, "multi")
        (group,) = sorting.groups
        owners = group.spikes.clusters[group.spikes.waveform_rows]
        rows = np.concatenate([np.flatnonzero(owners == unit.unit)[:6] for unit in sorting.units])
        names = "waveforms_uv", "waveform_rows", "waveform_sites"
        spikes = replace(group.spikes, **{name: getattr(group.spikes, name)[np.sort(rows)] for name in names})
        source = replace(sorting.source, paths=("day0.raw", "day1.raw"))
        replace(sorting, groups=(replace(group, spikes=spikes),), source=source).save(folder)
        with np.load(case / "truth.npz") as truth:
            return np.c_[truth["samples"], truth["units"]]


def version_3(folder):
    """A tetrode with its model. The first two cells are merged, and the third is dropped."""
    scene = scenes.scene([*scenes.CELLS, (4, 2, 12, 3)], seconds=5)
    sorting = scene.sort()
    a, b, c, _ = ids_of(sorting, scene.trains)
    spikekit.curation.drop(spikekit.curation.merge(sorting, [a, b]), c).save(folder)
    return sorted(
        (sample, cell) for train, cell in zip(scene.trains, (0, 0, -1, 1), strict=True) for sample in train if cell >= 0
    )


version, folder = sys.argv[1:]
rows = {"1": version_1, "2": version_2, "3": version_3}[version](folder)
np.savetxt(f"{folder}-truth.csv", rows, fmt="%d", delimiter=",", header="sample,unit", comments="")
