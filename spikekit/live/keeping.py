"""The result of a live run: saved without spikes at the start, added to as they come, and judged at the end."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spikekit.core import journal, storage
from spikekit.core.lineage import Lineage
from spikekit.core.recording import Recording
from spikekit.core.result import Sorting
from spikekit.core.spikes import Group
from spikekit.live.engine import Engine, Settled
from spikekit.live.sources import up_to
from spikekit.run.using import finished


def _emptied(group: Group, wires: tuple[int, ...], recording: Recording) -> Group:
    """The model's group with no spike, on these channels."""
    spikes = replace(group.spikes.only(np.zeros(len(group.spikes.times), bool)), pairs=(), gains=())
    return Group(
        name=group.name,
        channels=wires,
        channel_names=tuple(recording.channel_names[wire] for wire in wires),
        spikes=replace(spikes, movement=None, model=None, clipped=spikes.clipped[:0]),
        duration_s=0.0,
        left_out=group.left_out,
        positions_um=group.positions_um,
    )


class Keeper:
    """Keeps what an engine finds in the folder `out`."""

    def __init__(
        self,
        earlier: Sorting,
        engine: Engine,
        wires: Sequence[tuple[int, ...]],
        recording: Recording,
        out: Path,
        overwrite: bool,
    ) -> None:
        self._earlier, self._engine, self._out = earlier, engine, out
        groups = tuple(_emptied(group, own, recording) for group, own in zip(earlier.groups, wires, strict=True))
        shared = {"reference": True} if earlier.options.get("reference") else {}
        self._empty = Sorting(
            source=recording.source,
            rate_hz=recording.rate_hz,
            segments=up_to(recording.segments, 0),
            calibrated=recording.calibrated,
            parameters=earlier.parameters,
            options=shared | {"using": list(earlier.source.paths), "live": True, journal.UNFINISHED: True},
            groups=groups,
            units=(),
            lineage=Lineage(next_unit=earlier.next_unit),
            channel_names=recording.channel_names,
        )
        self._empty.save(out, overwrite=overwrite)
        layout = journal.Layout(
            max(group.spikes.features.shape[1] for group in groups),
            max(group.spikes.waveforms_uv.shape[2] for group in groups),
            max(group.spikes.waveforms_uv.shape[1] for group in groups),
            tuple(self._components(index) for index in range(len(groups))),
            earlier.units,
        )
        self._writer = journal.Writer(out, layout, self._state(recording, 0, 0))
        self._spike, self._waveform = layout.spike, layout.waveform

    def _components(self, group: int) -> journal.Components:
        reuse = self._engine.reuses[group]
        if reuse is None:
            return journal.Components(np.zeros(0, np.int16), np.zeros((0, 0), np.int16))
        return journal.Components(*reuse.homes_and_sites())

    def _state(self, recording: Recording, n_samples: int, n_passed: int) -> journal.State:
        lost = [0] * len(self._earlier.groups)
        for part in self._engine.parts:
            lost[part.group] = part.stream.lost
        return journal.State(recording.source, up_to(recording.segments, n_samples), n_passed, tuple(lost))

    def note(self, recording: Recording, n_samples: int, n_passed: int) -> None:
        """So many samples of the recording have come, of which some were passed over."""
        self._writer.note(self._state(recording, n_samples, n_passed))

    def add(self, settled: Sequence[Settled], offset: int) -> None:
        """Spikes whose samples count from `offset` in the recording."""
        records, kept = np.zeros(len(settled), self._spike), []
        for row, (sample, group, component, spike) in enumerate(settled):
            records[row] = sample + offset, group, component, spike.unit, spike.misfit, spike.size_uv, 0
            records["features"][row, : len(spike.features)] = spike.features
            if spike.waveform_uv is not None:
                kept.append(waveform := np.zeros(1, self._waveform))
                waveform["row"] = self._writer.n_spikes + row
                waveform["uv"][0, : spike.waveform_uv.shape[1]] = spike.waveform_uv.T
        self._writer.add(records, np.concatenate(kept) if kept else None)

    def finish(self) -> Sorting:
        """Judge the units, and save an ordinary result in place of the journal."""
        self._writer.close()
        sorting, misfits, _ = journal.read(self._out, self._empty)
        groups = list(sorting.groups)
        for index, (group, reuse, misfit) in enumerate(zip(groups, self._engine.reuses, misfits, strict=True)):
            if reuse is not None:
                streams = [part.stream for part in self._engine.parts if part.group == index]
                models = tuple(stream.followed for stream in streams)
                spikes = reuse.of_traces(group.spikes, group.spikes.clusters, misfit, models, streams[0].gain)
                lost_s = streams[0].lost / self._engine.rate_hz
                notes = [f"Skipped {lost_s:.3g} s in which a wire was railed or had no samples."] * (lost_s > 0.05)
                groups[index] = replace(group, spikes=spikes, notes=tuple(notes))
        sorting = finished(self._earlier, replace(sorting, groups=tuple(groups)))
        storage.save(sorting, self._out, overwrite=True)
        journal.remove(self._out)
        return sorting
