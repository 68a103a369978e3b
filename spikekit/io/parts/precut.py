"""Pre-cut spikes: from a file's counts and time stamps to `Snippets`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Source
from spikekit.core.snippets import SnippetGroup, Snippets
from spikekit.io import limits
from spikekit.io.parts.build import grouped


@dataclass(frozen=True, eq=False)
class Cut:
    """One electrode's spikes as stored: `counts` is (spikes, channels, samples), `gain_uv` one or one a channel."""

    name: str
    counts: np.ndarray
    times_s: Any
    gain_uv: Any = 1.0
    channel_names: Sequence[str] = ()


def assemble(
    cuts: Sequence[Cut], rate_hz: float | None, calibrated: bool, span_s: tuple[float, float] | None = None
) -> Snippets:
    """Spikes in order of time, on one segment that holds them all and `span_s`, the file's start and end."""
    for cut in cuts:
        _check_shape(cut.counts.shape)
    limits.check_loaded(sum(4 * cut.counts.size for cut in cuts), "the pre-cut spikes")
    if rate_hz is None or any(cut.times_s is None for cut in cuts):
        return Snippets(tuple(_group(cut, slice(None), None) for cut in cuts), rate_hz, (), Source(""), calibrated)
    stamps = [_checked_times(cut) for cut in cuts]
    ends = [end for times in stamps if len(times) for end in (times.min(), times.max())] + list(span_s or ())
    first_s, last_s = float(min(ends, default=0.0)), float(max(ends, default=0.0))
    # A clock that counts from the start of the recording keeps its zero; one that counts from 1970 cannot.
    if span_s is None and 0 <= first_s <= max(last_s - first_s, 60.0):
        first_s = 0.0
    if (last_s - first_s) * rate_hz > 2**53:
        raise SpikekitError(
            f"The spike times span {last_s - first_s:.3g} s, so they are damaged or not seconds: "
            "copy the file again, or give times in seconds."
        )
    groups, notes = [], []
    for cut, times_s in zip(cuts, stamps, strict=True):
        order: np.ndarray | slice = slice(None)
        if np.any(np.diff(times_s) < 0):
            order = np.argsort(times_s, kind="stable")
            notes.append(f"The spikes of group {cut.name} were put in order of time.")
        groups.append(_group(cut, order, np.rint((times_s[order] - first_s) * rate_hz).astype(np.int64)))
    segment = Segment(round((last_s - first_s) * rate_hz) + 1, first_s, rate_hz)
    return Snippets(tuple(groups), rate_hz, (segment,), Source("", notes=tuple(notes)), calibrated)


def pooled(cuts: Sequence[Cut]) -> list[Cut]:
    """One cut for each name, in order of time. Neo lists spikes by unit, and a tetrode's once for each wire."""
    found = []
    for name, parts in grouped(cuts, lambda cut: cut.name).items():
        if len({part.counts.shape[1:] for part in parts}) > 1:
            raise SpikekitError(f"The spikes of {name} differ in shape: give each electrode's spikes on their own.")
        once = list({(part.times_s.tobytes(), part.counts[:1].tobytes()): part for part in parts}.values())
        times_s = np.concatenate([part.times_s for part in once])
        order = np.argsort(times_s, kind="stable")
        counts = np.concatenate([part.counts for part in once])[order]
        found.append(Cut(name, counts, times_s[order], parts[0].gain_uv, parts[0].channel_names))
    return found


def as_trode(wires: list[Cut]) -> list[Cut]:
    """One cut from single wires whose spikes all have the same times, as some systems store a tetrode's."""
    first = wires[0]
    if len(wires) == 1 or any(w.counts.shape[1] > 1 or not np.array_equal(w.times_s, first.times_s) for w in wires):
        return wires
    counts = np.concatenate([wire.counts for wire in wires], axis=1)
    return [Cut(first.name, counts, first.times_s, [wire.gain_uv for wire in wires], [wire.name for wire in wires])]


def _check_shape(shape: tuple[int, ...]) -> None:
    _, n_channels, n_samples = shape
    if not (1 <= n_channels <= limits.MAX_SNIPPET_CHANNELS and 8 <= n_samples <= limits.MAX_SNIPPET_SAMPLES):
        raise SpikekitError(
            f"Pre-cut spikes of shape {shape} cannot be sorted: order the axes as (spikes, channels, samples), "
            f"with 1 to {limits.MAX_SNIPPET_CHANNELS} channels and 8 to {limits.MAX_SNIPPET_SAMPLES} samples."
        )


def _checked_times(cut: Cut) -> np.ndarray:
    given = cut.times_s.rescale("s") if hasattr(cut.times_s, "rescale") else cut.times_s
    try:
        times_s = np.asarray(given, np.float64).ravel()
    except (TypeError, ValueError):
        raise SpikekitError("The spike times (times_s=) are not numbers: give one a spike, in seconds.") from None
    if len(times_s) != len(cut.counts) or not np.isfinite(times_s).all():
        raise SpikekitError(
            f"There are {np.isfinite(times_s).sum()} finite times for {len(cut.counts)} spikes: "
            "give one a spike, in seconds (times_s=)."
        )
    return times_s


def _group(cut: Cut, order: np.ndarray | slice, times: np.ndarray | None) -> SnippetGroup:
    n_channels = cut.counts.shape[1]
    prefix = "" if cut.name == "0" else f"{cut.name}."
    wires = [f"{prefix}{c}" for c in range(n_channels)] if n_channels > 1 else [cut.name]
    waveforms_uv = np.multiply(cut.counts[order], np.reshape(cut.gain_uv, (-1, 1)), dtype=np.float32, order="C")
    return SnippetGroup(cut.name, tuple(cut.channel_names or wires), waveforms_uv, times)
