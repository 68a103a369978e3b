"""Plexon's .plx: its event channels, and the words of the strobed one."""

from spikekit.io.markers.lines import Events, Sitting, codes, merged, runs
from spikekit.io.vendors.plexon import event_blocks

_STROBED = 257


def read(sitting: Sitting) -> list[Events]:
    names, times_s, channels, words = event_blocks(sitting.paths[0])
    found = []
    for run in runs(times_s):
        parts = []
        for channel, name in names.items():
            own = channels[run] == channel
            own_s = times_s[run][own]
            parts.append(codes(name, own_s, words[run][own]) if channel == _STROBED else {name: own_s})
        found.append(merged(parts))
    return found
