"""Files, arrays and other libraries' objects in; a `Recording` or `Snippets` out. Vendor quirks end here.

A path goes through `recognise`, is opened by `sources` in one of the `formats`, has one of its `streams` chosen, and
is joined to the others in `combine`. The formats are in `vendors/` and `plain/`, and are built from `parts/`.
"""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.keywords import takes_rate_hz
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io import limits, probes
from spikekit.io.options import FLAGS, Options
from spikekit.io.parts.build import groups_by_label, noted
from spikekit.io.parts.precut import Cut, assemble
from spikekit.io.sources import open_source

__all__ = ["read"]

_TETRODE_WIRE = re.compile(r"((?:TT|tet|tetrode)_?\d+)(?:[_.-]?[a-d]|[_.-]\d)", re.IGNORECASE)


@takes_rate_hz
def read(
    source: Any,
    rate_hz: float | None = None,
    *,
    n_channels: int | None = None,
    dtype: Any = None,
    gain_uv: float | None = None,
    format: str | None = None,
    stream: str | None = None,
    variable: str | None = None,
    times_s: Any = None,
    snippets: bool = False,
    probe: Any = None,
) -> Recording | Snippets:
    """Open a continuous recording, lazily, or load pre-cut spikes.

    Parameters
    ----------
    source : a file or folder; a list of them, which is one recording; an array; a Neo AnalogSignal, SpikeTrain,
        Segment, Block or raw reader; or a SpikeInterface recording. A 1-D or 2-D array is continuous, with time along
        its long axis. A 3-D array is pre-cut spikes, (spikes, channels, samples).
    rate_hz, gain_uv : the sampling rate and the microvolts per count, where the source lacks them or is wrong.
    n_channels, dtype : the layout of raw binary; int16 unless given.
    format : the name of a format or of a Neo reader, where it is not recognised.
    stream : which stream to read; by default the best for sorting. `source.notes` of the result lists them all.
    variable : which array of a .mat or .npz file to read.
    times_s : the time of each pre-cut spike of an array, (spikes,).
    snippets : read a 2-D array as (spikes, samples), or take the pre-cut spikes of a file that also has traces.
    probe : the sites' positions and wiring: a file of probeinterface or Kilosort, a .prb or a geom.csv; a Probe or
        ProbeGroup; or an array of micrometres, (channels, 2). Its shanks become the groups, and channels that it does
        not wire are not sorted.

    Raises
    ------
    SpikekitError : with the cause and the remedy, for anything that cannot be read.
    """
    options = Options(
        rate_hz=rate_hz,
        n_channels=n_channels,
        dtype=dtype,
        gain_uv=gain_uv,
        format=format,
        stream=stream,
        variable=variable,
        snippets=snippets,
    )
    if isinstance(source, Recording | Snippets):
        data = _as_it_is(source, options.given() | ({} if times_s is None else {"times_s": None}))
    else:
        data = _opened(source, options, times_s)
    if probe is None:
        return data
    if isinstance(data, Snippets):
        raise SpikekitError(f"Pre-cut spikes keep the groups that they were cut in: leave out {probes.FLAG}.")
    return probes.with_probe(data, probe)


def _opened(source: Any, options: Options, times_s: Any) -> Recording | Snippets:
    data = open_source(source, options)
    _check(data, options)
    data = noted(data, *_clock_notes(data), **options.given() | dict(data.source.options))
    if times_s is not None:
        return _with_times(data, times_s, options)
    if isinstance(data, Recording) and not data.groups:
        wires = [_TETRODE_WIRE.fullmatch(name) for name in data.channel_names]
        return replace(data, groups=groups_by_label(wire and wire[1] for wire in wires)) if all(wires) else data
    return data


def _as_it_is(data: Recording | Snippets, given: dict[str, Any]) -> Recording | Snippets:
    """What was read before. Keywords that would change it are refused, not ignored."""
    known = {**data.source.options, "rate_hz": data.rate_hz}
    if late := [key for key, value in given.items() if key not in known or known[key] != value]:
        raise SpikekitError(f"This recording is already read, so {late[0]}= comes too late: give it to spikekit.read.")
    return data


def _check(data: Recording | Snippets, options: Options) -> None:
    """Refuse what is empty or too large, and options that do not fit what was found."""
    for key in ("stream", "variable"):
        if getattr(options, key) is not None and key not in data.source.options and len(data.source.paths) < 2:
            raise SpikekitError(
                f"There are no {key}s to choose from in {data.source.format} data: leave out {FLAGS[key]}."
            )
    if isinstance(data, Snippets):
        return
    limits.check_channels(data.n_channels, "the recording")
    if not data.n_samples:
        raise SpikekitError("The recording has a header but no samples: give a file in which something was recorded.")
    if options.snippets:
        raise SpikekitError(f"The recording is continuous, with no pre-cut spikes: leave out {FLAGS['snippets']}.")
    if options.n_channels not in (None, data.n_channels):
        raise SpikekitError(
            f"The recording has {data.n_channels} channels, not {options.n_channels}: leave out {FLAGS['n_channels']}; "
            "--use-channels chooses among them."
        )


def _clock_notes(data: Recording | Snippets) -> list[str]:
    pairs = pairwise(data.segments)
    restarts = sum(a.file == b.file and b.t_start_s < a.t_start_s + (a.n_samples - 2) / a.rate_hz for a, b in pairs)
    note = f"The clock goes back in {restarts} of its gaps: times in seconds may repeat, samples do not."
    return [note] if restarts else []


def _with_times(data: Recording | Snippets, times_s: Any, options: Options) -> Snippets:
    if isinstance(data, Recording) or data.segments:
        raise SpikekitError("times_s is for pre-cut spikes without times: give a 3-D array, or add snippets=True.")
    (group,) = data.groups
    timed = assemble(
        [Cut(group.name, group.waveforms_uv, times_s)], options.rate(data.rate_hz, "the spikes"), data.calibrated
    )
    return noted(replace(timed, source=data.source), *timed.source.notes)
