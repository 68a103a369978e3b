"""A round of validation: add a few units to every group that can take them, sort, and score."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from spikekit.core.errors import SpikekitError
from spikekit.core.recording import Recording, Source
from spikekit.core.result import Sorting
from spikekit.core.snippets import Snippets
from spikekit.run import sort
from spikekit.scoring import Score, score
from spikekit.synth.generator.waveforms import Firing
from spikekit.synth.hybrid.cut import CutHost, study_cut
from spikekit.synth.hybrid.traces import MIN_SPIKES, Host, study_traces, with_spikes
from spikekit.validation.metrics import AddedUnit


def find_hosts(data: Recording | Snippets, plain: Sorting) -> tuple[list[Host], list[str]]:
    """The groups that can take added units, and a note on each that cannot."""
    hosts, notes = [], []
    for index, group in enumerate(plain.groups):
        units = [unit.unit for unit in plain.units if unit.group == index and unit.label != "noise"]
        host = study_traces(data, group, units) if isinstance(data, Recording) else study_cut(data, group, units)
        if host:
            hosts.append(host)
        else:
            why = group.error or f"it has no unit of {MIN_SPIKES} or more spikes to take shapes from."
            notes.append(f"Group {group.name} was not tested: {why}")
    if not hosts:
        raise SpikekitError(
            f"No unit of {MIN_SPIKES} or more spikes was found to take shapes from: check with spikekit sort that the "
            "recording has spikes, or choose another stretch with --start (start_s=)."
        )
    return hosts, notes


def run_round(
    data: Recording | Snippets,
    hosts: list[Host],
    snrs: list[float],
    n_spikes: int,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> list[AddedUnit]:
    """Add a unit of each SNR to every group, and sort once."""
    drawn = [host.draw(snrs, n_spikes, rng) for host in hosts]
    firings = {host: [firing for firing, _ in own] for host, own in zip(hosts, drawn, strict=True)}
    if isinstance(data, Recording):
        scores = _sort_traces(data, firings, options)
    else:
        scores = _sort_cut(data, firings, rng, options)
    return [
        AddedUnit(
            group=host.group.name,
            snr=snr,
            amplitude_uv=snr * host.yardstick.sd_uv,
            separation=apart,
            spikes=unit.spikes,
        )
        for host, own, scored in zip(hosts, drawn, scores, strict=True)
        for snr, (_, apart), unit in zip(snrs, own, scored.units, strict=True)
    ]


def _sort_traces(recording: Recording, firings: dict[Host, list[Firing]], options: dict[str, Any]) -> Iterator[Score]:
    added = [(host.group.channels, firing) for host, own in firings.items() for firing in own]
    found = {group.name: group.spikes for group in sort(with_spikes(recording, added), **options).groups}
    for host, own in firings.items():
        spikes, true = found[host.group.name], {unit: firing.samples for unit, firing in enumerate(own)}
        yield score((spikes.times, spikes.clusters), true, rate_hz=recording.rate_hz, time_unit="samples")


def _sort_cut(
    snippets: Snippets, firings: dict[Host, list[Firing]], rng: np.random.Generator, options: dict[str, Any]
) -> Iterator[Score]:
    groups, labels = zip(*(cast(CutHost, host).mixed(own, rng) for host, own in firings.items()), strict=True)
    # The hosts hold only the chosen wires already, group by group.
    others = {name: value for name, value in options.items() if name not in ("groups", "channels")}
    sorting = sort(replace(snippets, groups=groups, source=Source("hybrid")), **others)
    for group, true in zip(sorting.groups, labels, strict=True):
        found = group.spikes.clusters  # spikes that stayed under the trigger come last, and count as missed
        yield score(np.pad(found, (0, len(true) - len(found)), constant_values=-1), true)
