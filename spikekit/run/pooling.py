"""What to say when several recordings are sorted as one."""

import logging
from dataclasses import replace

import numpy as np

from spikekit.core.clock import Segment, segment_of
from spikekit.core.result import Sorting
from spikekit.core.words import named

logger = logging.getLogger(__name__)

_EACH = "If they are not from the same electrodes, sort them apart with --each (sort_each)."
_LEAST_SNR, _MOST_VIOLATIONS = 6.0, 0.02  # smaller units are much alike in every animal, and so are mixtures
_FEWEST_EXPECTED = 20  # spikes, for a cell's absence from a file to mean anything
_PRESENT = 0.1  # of a cell's rate in the file where it fires most; less may be another cell's stray spikes
_FEWEST_CELLS = 2
_BY_CHANCE = 0.25  # the share of two animals' cells that may look alike


def pooling_note(segments: tuple[Segment, ...]) -> str | None:
    n_files = len({segment.file for segment in segments})
    return (
        f"{n_files} recordings are pooled: they are sorted as one, and share their units. {_EACH}"
        if n_files > 1
        else None
    )


def checked_pooling(sorting: Sorting) -> Sorting:
    """The result, with a warning among its notes if its files seem to come from different electrodes."""
    if not (note := _strangers_note(sorting)):
        return sorting
    logger.warning("%s", note)
    return replace(sorting, source=replace(sorting.source, notes=(*sorting.source.notes, note)))


def _strangers_note(sorting: Sorting) -> str | None:
    """Names the files that have next to no cell in common with any before them."""
    files = np.array([segment.file for segment in sorting.segments], int)
    if len(set(files.tolist())) < 2:
        return None
    lengths, rows = np.bincount(files, [segment.n_samples for segment in sorting.segments]), []
    for unit in sorting.units:
        if unit.label != "noise" and unit.snr >= _LEAST_SNR and unit.isi_violations <= _MOST_VIOLATIONS:
            spikes = sorting.groups[unit.group].spikes
            homes = files[segment_of(spikes.times[spikes.clusters == unit.unit], sorting.segments)]
            rows.append(np.bincount(homes, minlength=len(lengths)))
    counts = np.reshape(rows, (-1, len(lengths)))
    expected = (counts / lengths.clip(1)).max(axis=1, keepdims=True) * lengths
    present, telling = counts >= _PRESENT * expected, expected >= _FEWEST_EXPECTED
    apart, most = [], (0, 0)
    for file in range(1, len(lengths)):
        either = (present[:, [file]] | present[:, :file]) & telling[:, [file]] & telling[:, :file]
        cells, shared = either.sum(axis=0), (either & present[:, [file]] & present[:, :file]).sum(axis=0)
        if (judged := cells >= _FEWEST_CELLS).any() and (shared <= _BY_CHANCE * cells)[judged].all():
            apart.append(file + 1)
            most = max(most, *zip(shared[judged].tolist(), cells[judged].tolist(), strict=True))
    if not apart:
        return None
    much = f"at most {most[0]} of {most[1]} clear cells" if most[0] else "no cell"
    verb = "shares" if len(apart) == 1 else "share"
    return f"Warning: {named('recording', apart)} of {len(lengths)} {verb} {much} with any before. {_EACH}"
