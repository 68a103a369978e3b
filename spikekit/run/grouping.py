"""The groups of continuous and pre-cut data alike, and whether they can be sorted."""

from itertools import accumulate
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording
from spikekit.core.snippets import Snippets
from spikekit.io.groups import Groups, resolve_groups

MIN_RATE_HZ = 5000.0
MIN_MS = 5.0
MAX_GROUP_CHANNELS = 32


def first_channels(data: Snippets) -> list[int]:
    """The wires of pre-cut groups count on from one to the next: each group's first, then the total."""
    return list(accumulate((len(group.channel_names) for group in data.groups), initial=0))


def grouping(data: Recording | Snippets, groups: Any = None, channels: Any = None) -> tuple[Groups, str]:
    """The channels of each group by its name, and one sentence on how they were grouped."""
    if isinstance(data, Recording):
        return resolve_groups(data, groups, channels)
    firsts = first_channels(data)
    own = {group.name: tuple(range(*firsts[i : i + 2])) for i, group in enumerate(data.groups)}
    names = tuple(name for group in data.groups for name in group.channel_names)
    no_traces: Any = None
    wiring = Recording(no_traces, 0.0, (), names, data.source, own)
    found, how = resolve_groups(wiring, None, channels, own="as the spikes were cut")
    if groups is not None and sorted(resolve_groups(wiring, groups, channels)[0].values()) != sorted(found.values()):
        raise SpikekitError("Pre-cut spikes keep the groups that they were cut in: leave out --groups (groups=).")
    return found, how


def check_sortable(data: Recording | Snippets, groups: Groups, span: tuple[int, int], method: str = "auto") -> None:
    """Refuse what no method can sort. `span` holds the first sample to sort, and the one after the last."""
    if isinstance(data, Snippets):
        return
    if data.rate_hz < MIN_RATE_HZ:
        raise SpikekitError(
            f"The signal is sampled at {data.rate_hz:g} Hz, so it has field potentials but no spike band, which needs "
            f"{MIN_RATE_HZ:g} Hz or more: give the wide-band file or --stream, or correct the rate with --rate."
        )
    if (ms := 1000 * (span[1] - span[0]) / data.rate_hz) < MIN_MS:
        raise SpikekitError(f"There are only {ms:.2g} ms of signal: give {MIN_MS:g} ms or more, and check the rate.")
    for name, wires in groups.items():
        if len(wires) > MAX_GROUP_CHANNELS and method == "patent":
            raise SpikekitError(
                f"Group {name} has {len(wires)} channels, above the patented method's limit of {MAX_GROUP_CHANNELS}: "
                "leave out --method, or divide it with --groups (groups=) into neighbouring contacts."
            )
        if len(wires) > MAX_GROUP_CHANNELS and data.positions_um is None:
            raise SpikekitError(
                f"Group {name} has {len(wires)} channels, above the limit of {MAX_GROUP_CHANNELS} for sites whose "
                "positions are not known: give them as a probe file with --probe (probe=), or divide the "
                "group with --groups (groups=) into neighbouring contacts."
            )
