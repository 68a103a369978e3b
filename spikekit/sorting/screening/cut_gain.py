"""A gain that differs between the files of pre-cut spikes. With no trace, the noise is found within the snippets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikekit.core.clock import Segment, segment_of
from spikekit.core.snippets import SnippetGroup
from spikekit.sorting.screening.gain import gains_from

_FEWEST, _MOST = 50, 3000  # snippets of a file
_SPIKE_SHARE, _NOISE_SHARE = 0.2, 0.45  # of the time courses: spikes fill the first, and rounding errors the last
_QUIET = 0.3  # the quantile of the snippets that measures the noise; large spikes leak into every time course
_RANKS = np.array([0.05, 0.1, 0.2, 0.3, 0.4])  # from the largest spike down, as shares of the lowest rate of any file


def _gains(waveforms_uv: np.ndarray, times: np.ndarray, files: np.ndarray, n_files: int) -> tuple[float, ...]:
    """As `file_gains`, of (n, channels, samples) snippets with the time and the file of each."""
    members = {file: np.flatnonzero(files == file) for file in range(n_files)}
    members = {file: rows for file, rows in members.items() if len(rows) >= _FEWEST}
    if len(members) < 2:
        return ()
    samples = {file: waveforms_uv[rows[:: 1 + len(rows) // _MOST]] for file, rows in members.items()}
    samples = {file: x - np.median(x[:, :, [0, -1]], axis=(0, 2))[:, None] for file, x in samples.items()}
    length = waveforms_uv.shape[2]
    moments = [np.tensordot(x, x, ((0, 1), (0, 1))).astype(float) for x in samples.values()]
    courses = np.linalg.eigh(sum(each / (np.trace(each) + 1e-30) for each in moments))[1][:, ::-1]
    first = round(_SPIKE_SHARE * length)
    courses = courses[:, first : max(round(_NOISE_SHARE * length), first + 3)]
    # A trigger level that was left as it was lets more small spikes through, so sizes are compared at equal rates.
    rates = {file: len(rows) / (np.ptp(times[rows]) + 1) for file, rows in members.items()}
    measured = {}
    for file, x in samples.items():
        noise = np.quantile(np.sqrt(np.mean((x @ courses) ** 2, axis=2)), _QUIET, axis=0)
        sizes = np.quantile(np.abs(x).max(axis=(1, 2)), 1 - _RANKS * min(rates.values()) / rates[file])
        measured[file] = np.log(noise + 1e-30), np.log(sizes + 1e-30)
    return gains_from(measured, n_files)


def levelled_cut(group: SnippetGroup, segments: Sequence[Segment]) -> tuple[SnippetGroup, tuple[float, ...]]:
    """The snippets with each file's divided by its gain, and the gains; none if all are alike."""
    files = np.array([segment.file for segment in segments], int)
    if group.times is None or not files.any():
        return group, ()
    own = files[segment_of(group.times, segments)]
    if not (gains := _gains(group.waveforms_uv, group.times, own, files.max() + 1)):
        return group, ()
    return replace(group, waveforms_uv=group.waveforms_uv / np.array(gains, np.float32)[own, None, None]), gains
