"""From a recipe to a lazy recording and its truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.recording import Recording, Source
from spikekit.io.groups import MAX_UNGROUPED
from spikekit.synth.generator.noise import LocalNoise, SharedNoise
from spikekit.synth.generator.recipe import Recipe, RecipeLike, load_recipe
from spikekit.synth.generator.trains import Trains, draw_trains, spike_sizes
from spikekit.synth.generator.units import place_units
from spikekit.synth.generator.waveforms import Firing, window
from spikekit.synth.generator.yardstick import Yardstick, separation
from spikekit.synth.truth import Truth

GAIN_UV = 0.195
_GROUP_PITCH_UM = 300.0
_CALIBRATION_S = 4.0
_PIECE = 2**16
# Each part has its own random stream, so that changing one key of a recipe leaves the other parts as they were.
_TRAINS, _NOISE, _CELLS, _SIZES, _ARTEFACTS = range(1, 6)


def simulate(recipe: RecipeLike, *, seconds: float | None = None, seed: int | None = None) -> tuple[Recording, Truth]:
    """The recording that `generate` would write, and its truth. Samples are computed when they are read.

    `recipe` is a name from `recipes()`, a TOML file or a dict with the same keys; `seconds` and `seed` replace its own.
    """
    return build(load_recipe(recipe, seconds=seconds, seed=seed))


@dataclass(frozen=True, eq=False)
class _Renderer:
    """A `Reader` that sums noise and spikes, and rounds them as a 16-bit converter does."""

    n_samples: int
    shared: SharedNoise
    groups: list[tuple[LocalNoise, list[Firing]]]

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        out = np.empty((stop - start, len(channels)), np.float32)
        groups, contacts = np.divmod(np.array(channels, int), len(self.groups[0][0].modes))
        for first in range(start, stop, _PIECE):
            last = min(first + _PIECE, stop)
            shared_uv = self.shared.render(first, last)[:, None]
            for group in np.unique(groups):
                noise, firings = self.groups[group]
                traces = noise.render(first, last) + shared_uv
                for firing in firings:
                    firing.add_to(traces, first, self.n_samples)
                counts = np.rint(traces[:, contacts[groups == group]] / GAIN_UV).clip(-32768, 32767)
                out[first - start : last - start, groups == group] = counts.astype(np.float32) * np.float32(GAIN_UV)
        return out


def build(recipe: Recipe) -> tuple[Recording, Truth]:
    """`simulate`, for a recipe that is already checked."""
    trains = draw_trains(recipe, np.random.default_rng([recipe.seed, _TRAINS]))
    shared = SharedNoise.draw(recipe, trains.drive, np.random.default_rng([recipe.seed, _ARTEFACTS]))
    n_groups, contacts_um = recipe.electrode.groups, recipe.contacts_um
    offsets_um = np.outer(np.arange(n_groups), [np.ptp(contacts_um[:, 0]) + _GROUP_PITCH_UM, 0, 0])
    noises, firings, rows = zip(*(_group(recipe, trains, *each) for each in enumerate(offsets_um)), strict=True)
    channels = np.arange(n_groups * len(contacts_um)).reshape(n_groups, -1)
    groups = {str(name): tuple(wires) for name, wires in enumerate(channels.tolist())}

    recording = Recording(
        _Renderer(recipe.n_samples, shared, list(zip(noises, firings, strict=True))),
        recipe.rate_hz,
        (Segment(recipe.n_samples, 0.0, recipe.rate_hz),),
        tuple(map(str, channels.flat)),
        Source("simulation"),
        groups=groups if channels.size > MAX_UNGROUPED or n_groups > 1 else None,
        positions_um=np.concatenate(contacts_um + offsets_um[:, None])[:, : 3 if contacts_um[:, 2].any() else 2],
    )

    units = [firing for group in firings for firing in group]
    samples = np.concatenate([np.zeros(0, np.int64), *(unit.samples for unit in units)])
    amplitudes = np.concatenate([np.zeros(0, np.float32), *(unit.amplitudes for unit in units)])
    order = np.argsort(samples, kind="stable")
    return recording, Truth(
        samples=samples[order],
        units=np.repeat(np.arange(len(units)), [len(unit.samples) for unit in units])[order],
        rate_hz=recipe.rate_hz,
        properties=trains.properties | {name: np.concatenate([row[name] for row in rows]) for name in rows[0]},
        stimulus=trains.stimulus,
        amplitudes=amplitudes[order],
        artefacts=shared.artefacts,
        groups=groups,
    )


def _group(
    recipe: Recipe, trains: Trains, index: int, offset_um: np.ndarray
) -> tuple[LocalNoise, list[Firing], dict[str, np.ndarray]]:
    """The noise and the units of one group, and the units' properties."""
    keys, rate_hz = recipe.units, recipe.rate_hz
    noise = LocalNoise.draw(recipe, (recipe.seed, _NOISE, index))
    yardstick = Yardstick(noise.render(0, round(_CALIBRATION_S * rate_hz)), rate_hz)
    own = slice(index * keys.count, (index + 1) * keys.count)
    kinds = trains.properties["kind"][own].tolist() if "kind" in trains.properties else []
    placed = place_units(recipe, kinds, yardstick, np.random.default_rng([recipe.seed, _CELLS, index]))
    rng, (before, length) = np.random.default_rng([recipe.seed, _SIZES, index]), window(rate_hz)
    firings = []
    for unit, times_s in zip(placed, trains.times_s[own], strict=True):
        # Only whole spikes are added, so that every spike of the truth can be found.
        times_s = times_s[(times_s * rate_hz >= before) & (times_s * rate_hz < recipe.n_samples - length + before)]
        sizes = spike_sizes(times_s, keys.shrink, keys.amplitude_sd, rng)
        firings.append(Firing.at(unit.waveforms_uv, rate_hz, times_s * rate_hz, sizes))
    waveforms = np.reshape([firing.waveform_uv for firing in firings], (keys.count, length, len(noise.modes)))
    whites = [yardstick.whiten(waveform) for waveform in waveforms]
    apart = [separation(white, whites[:i] + whites[i + 1 :], 1 - keys.shrink) for i, white in enumerate(whites)]
    properties = {
        "group": np.full(keys.count, index),
        "snr": yardstick.snr(waveforms),
        "separation": np.array(apart),
        "position_um": np.reshape([unit.position_um for unit in placed], (-1, 3)) + offset_um,
        "cell_type": np.array([unit.cell_type for unit in placed], str),
        "waveform_uv": waveforms.transpose(0, 2, 1),
    }
    return replace(noise, drive=trains.drive), firings, properties
