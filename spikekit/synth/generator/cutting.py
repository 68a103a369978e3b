"""Pre-cut spikes from a recording, as an acquisition system would save them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from spikekit.core.clock import segment_edges
from spikekit.core.recording import Recording
from spikekit.synth.generator.keys import CutKeys
from spikekit.synth.generator.waveforms import bandpass
from spikekit.synth.truth import Truth

_CHUNK, _MARGIN_S, _NOISE_S = 120_000, 0.03, 4.0
_SEARCH_MS = 0.3  # the trough is sought this long after the trigger
_SAME_MS = 0.4
_LEAST_SAMPLES = 8


def cut_spikes(recording: Recording, truth: Truth, keys: CutKeys) -> dict[str, Any]:
    """For each spike in order of time: `waveforms_uv` (channels, samples), its sample, its group and its true unit.

    A group triggers when a wire falls below the threshold, which is set anew for each file, and is blind until the
    waveform is over. The true unit is the largest that fired at that time, or -1.
    """
    per_ms = recording.rate_hz / 1000
    before = round(keys.before_ms * per_ms)
    span = np.arange(max(before + round(keys.after_ms * per_ms), _LEAST_SAMPLES)) - before
    rows = []
    for group, wires in enumerate(truth.groups.values()):
        for start, stop in pairwise(segment_edges(recording.segments).tolist()):
            rows += [(*row, group) for row in _triggered(recording, wires, start, stop, span, keys.threshold_sd)]
    rows.sort(key=lambda row: row[0])
    samples, groups = (np.array([row[i] for row in rows], np.int64) for i in (0, 2))
    waveforms_uv = np.array([row[1] for row in rows], np.float32).reshape(-1, len(span), len(truth.groups["0"]))
    if keys.range_uv:
        waveforms_uv = waveforms_uv.clip(-keys.range_uv, keys.range_uv)
    units, reach = np.full(len(rows), -1), _SAME_MS * per_ms
    for unit in np.argsort(truth.properties["snr"], kind="stable").tolist():
        own = truth.samples[truth.units == unit]
        near = np.searchsorted(own, samples + reach, "right") > np.searchsorted(own, samples - reach)
        units[near & (groups == truth.properties["group"][unit])] = unit
    return {"waveforms_uv": waveforms_uv.swapaxes(1, 2), "samples": samples, "groups": groups, "units": units}


def _triggered(
    recording: Recording, wires: Sequence[int], start: int, stop: int, span: np.ndarray, threshold_sd: float
) -> Iterator[tuple[int, np.ndarray]]:
    """The trough's sample and the waveform (samples, wires) of each trigger in one file."""
    rate_hz = recording.rate_hz
    margin, search = round(_MARGIN_S * rate_hz), round(_SEARCH_MS * rate_hz / 1000) + 1
    quiet_uv = bandpass(recording.read(start, min(start + round(_NOISE_S * rate_hz), stop), wires), rate_hz)
    thresholds_uv = threshold_sd * np.median(np.abs(quiet_uv), axis=0) / 0.6745
    ready = start + margin
    for first in range(ready, stop - margin, _CHUNK):
        last, origin = min(first + _CHUNK, stop - margin), first - margin
        filtered_uv = bandpass(recording.read(origin, last + margin, wires), rate_hz)
        below = (filtered_uv < -thresholds_uv).any(axis=1)
        for trigger in (first + np.flatnonzero((below[1:] & ~below[:-1])[margin - 1 : -margin])).tolist():
            if trigger >= ready:
                trough = trigger + int(filtered_uv[trigger - origin :][:search].min(axis=1).argmin())
                ready = trough + int(span[-1]) + 1
                yield trough, filtered_uv[trough - origin + span]
