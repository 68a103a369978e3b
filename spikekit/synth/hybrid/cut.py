"""Known spikes added to pre-cut ones. There is no trace, so each borrows its noise from real spikes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spikekit.core.snippets import SnippetGroup, Snippets
from spikekit.core.spikes import Group
from spikekit.synth.generator.waveforms import Firing, resample
from spikekit.synth.generator.yardstick import Yardstick
from spikekit.synth.hybrid.traces import MIN_SPIKES, Host, clear_spans, donors

_NOISE_SPIKES = 4000
_LOUDEST = 3.0  # what remains of a spike with more than this times the usual energy is a misfit, not noise
_RAMP_MS = 0.5
_TRIGGER_QUANTILE = 0.005


@dataclass(frozen=True, eq=False)
class CutHost(Host):
    """`cut` has the spikes that were sorted, less their baseline, and `noise_uv` some of them less their unit's median.

    `trigger_uv` is the size below which the system recorded next to nothing.
    """

    cut: SnippetGroup
    noise_uv: np.ndarray
    trigger_uv: float

    def mixed(self, firings: Sequence[Firing], rng: np.random.Generator) -> tuple[SnippetGroup, np.ndarray]:
        """The own spikes with those of the added units that reach the trigger, and the added unit of each, or -1.

        The labels go on beyond the spikes, with those that did not reach it.
        """
        assert self.cut.times is not None
        added_uv = np.concatenate([self._cut_out(firing) for firing in firings])
        # A blend of two keeps the noise's covariance and never repeats: repeats would form clusters of their own.
        first, second = rng.choice(self.noise_uv, (2, len(added_uv)))
        angles = rng.uniform(0, 2 * np.pi, (len(added_uv), 1, 1))
        added_uv += np.cos(angles) * first + np.sin(angles) * second
        units = np.repeat(np.arange(len(firings)), [len(firing.samples) for firing in firings])
        seen = np.abs(added_uv).max(axis=(1, 2)) >= self.trigger_uv
        times = np.concatenate([self.cut.times, np.concatenate([firing.samples for firing in firings])[seen]])
        order = np.argsort(times, kind="stable")
        waveforms_uv = np.concatenate([self.cut.waveforms_uv, added_uv[seen]])[order]
        labels = np.concatenate([np.full(len(self.cut.times), -1), units[seen]])[order]
        mixed = SnippetGroup(self.cut.name, self.cut.channel_names, waveforms_uv, times[order])
        return mixed, np.concatenate([labels, units[~seen]])

    def _cut_out(self, firing: Firing) -> np.ndarray:
        """Each spike without noise, as the system would cut it: (spikes, channels, samples)."""
        length = self.noise_uv.shape[2]
        first = length + firing.peak - self.group.spikes.peak_index
        table = np.pad(firing.table[0], ((0, 0), (length, length), (0, 0)))[:, first : first + length]
        return table[firing.phases].swapaxes(1, 2) * firing.amplitudes[:, None, None]


def study_cut(snippets: Snippets, group: Group, units: Sequence[int]) -> CutHost | None:
    """Measure a sorted group. None if none of these `units` has spikes enough to lend a shape."""
    assert snippets.rate_hz
    spikes, rate_hz = group.spikes, snippets.rate_hz
    counts = {unit: n for unit in units if (n := int(np.sum(spikes.clusters == unit))) >= MIN_SPIKES}
    if not counts:
        return None
    rows = np.flatnonzero(spikes.clusters >= 0)
    waveforms_uv = _waveforms(snippets, group.channels, rows)
    waveforms_uv -= np.median(waveforms_uv[:, :, [0, -1]], axis=(0, 2))[:, None]
    members = {unit: waveforms_uv[spikes.clusters[rows] == unit] for unit in counts}
    medians = {unit: np.median(own, axis=0) for unit, own in members.items()}
    noise_uv = np.concatenate([members[unit] - medians[unit] for unit in counts])
    energies = np.mean(noise_uv**2, axis=(1, 2))
    noise_uv = noise_uv[energies <= _LOUDEST * np.median(energies)]
    pieces = noise_uv[np.random.default_rng(0).integers(len(noise_uv), size=_NOISE_SPIKES)]
    yardstick = Yardstick(np.concatenate(pieces.swapaxes(1, 2), dtype=np.float64), rate_hz)
    own = {unit: _in_window(median.T, rate_hz) for unit, median in medians.items()}
    return CutHost(
        group,
        yardstick,
        own,
        donors(own, counts, yardstick),
        clear_spans(snippets.segments, rate_hz, group.skipped),
        SnippetGroup(group.name, group.channel_names, waveforms_uv, spikes.times[rows]),
        noise_uv,
        float(np.quantile(np.abs(waveforms_uv).max(axis=(1, 2)), _TRIGGER_QUANTILE)),
    )


def _waveforms(snippets: Snippets, channels: Sequence[int], rows: np.ndarray) -> np.ndarray:
    """A copy of these rows on these channels, which count through all groups and lie in one."""
    firsts = np.cumsum([0, *(len(group.channel_names) for group in snippets.groups)])
    home = int(np.searchsorted(firsts, channels[0], "right")) - 1
    return snippets.groups[home].waveforms_uv[np.ix_(rows, np.subtract(channels, firsts[home]))]


def _in_window(waveform_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """A cut waveform, (samples, channels), led down to zero at both ends and laid in the common window."""
    ramp = round(_RAMP_MS * rate_hz / 1000)
    whole = np.pad(waveform_uv, ((ramp, ramp), (0, 0)), "linear_ramp")
    return resample(whole, rate_hz, np.abs(whole).max(axis=1).argmax(), rate_hz)
