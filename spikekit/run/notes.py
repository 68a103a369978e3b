"""Sentences on what changed during a recording: the gain, the wires, and the place of the electrode."""

from collections.abc import Sequence

import numpy as np

from spikekit.core.spikes import Movement, Outage
from spikekit.core.words import counted

_JUMP = 0.3  # the share of its whole range that the state must cross, and stay across, to have jumped
_SETTLED_S = 3.0
_MOST_OUTAGES = 4
_LOUD, _BRIEF = 1.7, 0.05  # a multiple of the usual noise, and a share of the time that is not worth a note
_MOST_JUMPS = 5  # more are movement to and fro


def gain_notes(gains: tuple[float, ...]) -> list[str]:
    odd = [f"file {file + 1} by {gain:g}" for file, gain in enumerate(gains) if gain != 1]
    return [f"The gain differs between files, so the signal was divided: {', '.join(odd)}."] if odd else []


def noise_notes(noise_factors: np.ndarray) -> list[str]:
    """How much of the time the wires were far noisier than usual."""
    loud = noise_factors[noise_factors > _LOUD]
    if len(loud) <= _BRIEF * len(noise_factors):
        return []
    return [
        f"The noise was about {np.median(loud):.0f} times its usual size for {len(loud) / len(noise_factors):.0%} of "
        "the time. Small spikes are lost then, which the predicted accuracy allows for."
    ]


def outage_notes(outages: Sequence[Outage], channel_names: Sequence[str], rate_hz: float) -> list[str]:
    """When each wire was out, in seconds of recorded time. Wires with the same story share a sentence."""
    stories: dict[str, list[str]] = {}
    for channel in sorted({outage.channel for outage in outages}):
        own = [outage for outage in outages if outage.channel == channel]
        spans = [f"{o.start / rate_hz:.0f}–{o.stop / rate_hz:.0f} s ({o.fault})" for o in own[:_MOST_OUTAGES]]
        if len(own) > _MOST_OUTAGES:
            seconds = sum(outage.stop - outage.start for outage in own[_MOST_OUTAGES:]) / rate_hz
            spans.append(
                f"and {counted(len(own) - _MOST_OUTAGES, 'more stretch', 'more stretches')} of {seconds:.0f} s in all"
            )
        stories.setdefault(", ".join(spans), []).append(channel_names[channel])
    return [
        f"{'Wire' if len(names) == 1 else 'Wires'} {', '.join(names)} {'was' if len(names) == 1 else 'were'} left out "
        f"for {story}. Spikes were sorted on the other wires meanwhile."
        for story, names in stories.items()
    ]


def movement_notes(movement: Movement | None, stop: int, rate_hz: float) -> list[str]:
    """How far and when the electrode moved, in seconds of recorded time up to sample `stop`."""
    if movement is None or len(movement.times) < 2:
        return []
    at = np.arange(movement.times[0], stop, rate_hz / 4)
    path = movement.state[np.searchsorted(movement.times, at, "right") - 1]
    ranges = np.ptp(np.quantile(path, [0.01, 0.99], axis=0), axis=0)
    path, extent, reach = path[:, ranges.argmax()], float(ranges.max()), round(4 * _SETTLED_S)
    if extent == 0:
        return []
    if len(movement.depths_um):
        much = f"The cells moved by up to {extent:.0f} µm along the probe"
    else:
        much = f"The electrode moved, which changed a typical spike by {extent:.0%} of its size"
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(path, reach, mode="edge"), reach)
    means = windows.mean(axis=1)
    steps = np.abs(means[reach:] - means[:-reach])[: len(path)]
    jumps_s: list[float] = []
    while steps.max() > _JUMP * extent and len(jumps_s) <= _MOST_JUMPS:
        jumps_s.append(at[peak := int(steps.argmax())] / rate_hz)
        steps[max(peak - reach, 0) : peak + reach] = 0
    if not jumps_s:
        when = "gradually"
    elif len(jumps_s) > _MOST_JUMPS:
        when = "to and fro"
    else:
        when = f"in {counted(len(jumps_s), 'jump')}, at {', '.join(f'{s:.0f}' for s in sorted(jumps_s))} s"
    return [f"{much}, {when}. The units were followed through it."]
