"""Recordings and results as lines of text."""

import math
from collections.abc import Iterator
from typing import Any

from spikekit.cli.console import table
from spikekit.core.clipping import notes_with_clipping
from spikekit.core.clock import segment_edges
from spikekit.core.criteria import meets
from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.snippets import Snippets
from spikekit.core.words import counted, named, rounded_down
from spikekit.io.parts.build import grouped, listed

_MOST_SEGMENTS = 10


def describe_source(data: Recording | Snippets, groups: Any, channels: Any) -> Iterator[str]:
    """What is in a recording, and how it would be grouped or why it would be refused."""
    from spikekit.io.checks import doubts
    from spikekit.io.groups import with_positions
    from spikekit.io.markers import describe_events
    from spikekit.run.grouping import check_sortable, grouping

    data = with_positions(data, groups)
    yield _headline(data)
    if isinstance(data, Recording):
        yield f"{counted(data.n_channels, 'channel')}: {listed(data.channel_names, 32)}"
    yield (
        "Amplitudes are in microvolts."
        if data.calibrated
        else "Amplitudes are in counts: --gain makes them microvolts."
    )
    for number, segment in enumerate(data.segments[:_MOST_SEGMENTS]):
        file = f", file {segment.file}" if data.segments[-1].file else ""
        length = f"{segment.n_samples / segment.rate_hz:,.2f} s"
        length += f" ({segment.n_samples:,} samples)" if isinstance(data, Recording) else ""
        yield f"Segment {number}{file}: {length} from {segment.t_start_s:.6f} s"
    if len(data.segments) > _MOST_SEGMENTS:
        yield f"... and {counted(len(data.segments) - _MOST_SEGMENTS, 'more segment')}"
    yield from data.source.notes
    yield from describe_events(data)
    try:
        found, how = grouping(data, groups, channels)
        yield how
        if isinstance(data, Recording):
            yield from (f"  {name}: {listed(data.channel_names[c] for c in wires)}" for name, wires in found.items())
            check_sortable(data, found, (0, data.n_samples))
        else:
            for group in (group for group in data.groups if group.name in found):
                n_spikes, n_channels, n_samples = group.waveforms_uv.shape
                shape = f"{counted(n_channels, 'channel')} by {n_samples} samples"
                yield f"  {group.name}: {counted(n_spikes, 'spike')} of {shape}"
    except SpikekitError as error:
        if groups is not None or channels is not None:
            raise
        yield f"Before it can be sorted: {error}"
        found = {"": tuple(range(data.n_channels))} if isinstance(data, Recording) else {}
    yield from (f"Warning: {doubt}" for doubt in doubts(data, found))


def describe_sorting(sorting: Sorting) -> Iterator[str]:
    """What was read, what was left out and why, and the table of units."""
    yield _headline(sorting)
    yield from sorting.source.notes
    yield from _group_notes(sorting)
    follows, reused = "like" in sorting.options, "using" in sorting.options
    rows = [
        (
            str(unit.unit),
            sorting.groups[unit.group].name,
            unit.channel,
            str(unit.n_spikes),
            _shown(unit.rate_hz, ".2f"),
            _shown(unit.snr, ".1f"),
            _shown(100 * unit.isi_violations, ".1f"),
            rounded_down(unit.predicted_accuracy),
            *[_shown(unit.match, ".2f") if unit.match > 0 else "new"] * follows,
            *[rounded_down(unit.model_fit)] * reused,
            unit.label,
            "" if unit.label == "single" else unit.reason,
        )
        for unit in sorting.units
    ]
    header = (
        "unit",
        "group",
        "channel",
        "spikes",
        "Hz",
        "SNR",
        "ISI %",
        "predicted",
        *["match"] * follows,
        *["fit"] * reused,
        "label",
        "why",
    )
    if rows:
        yield from ("", *table(header, rows, left=("group", "channel", "label", "why")), "")
    yield f"Found {sorting.summary}."
    if criteria := sorting.options.get("criteria"):
        good = [unit.unit for unit in sorting.units if meets(unit, criteria)]
        yield f"The criteria are met by {named('unit', good) if good else 'no unit'}."
    if sorting.source.format == "raw" and all(unit.label == "noise" for unit in sorting.units):
        yield "If you expected cells, check --dtype and --channels: raw binary reads as noise with wrong ones."


def _group_notes(sorting: Sorting) -> Iterator[str]:
    """A note that several groups share is given once."""
    notes = []
    for group in sorting.groups:
        notes += [(group.name, f"Channel {wire} was left out: {why}.") for wire, why in group.left_out.items()]
        notes += [(group.name, note) for note in notes_with_clipping(group)]
    for note, pairs in grouped(notes, lambda pair: pair[1]).items():
        where = f"Group{'s' * (len(pairs) > 1)} {', '.join(name for name, _ in pairs)}: "
        yield where + note if len(sorting.groups) > 1 else note


def _headline(data: Recording | Snippets | Sorting) -> str:
    precut = data.precut if isinstance(data, Sorting) else isinstance(data, Snippets)
    facts = [f"{data.source.format} format", "pre-cut spikes" if precut else "continuous"]
    if data.rate_hz:
        facts.append(f"{data.rate_hz:g} Hz")
    if data.rate_hz and data.segments:
        facts.append(
            f"{segment_edges(data.segments)[-1] / data.rate_hz:,.2f} s in {counted(len(data.segments), 'segment')}"
        )
    return f"{listed(data.source.paths, 3)}: {', '.join(facts)}."


def _shown(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"
