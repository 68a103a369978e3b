"""From a recipe to a lazy recording and its truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from spikekit.core.clock import Segment
from spikekit.core.recording import Recording, Source
from spikekit.io.groups import MAX_UNGROUPED
from spikekit.synth.generator.keys import Recipe
from spikekit.synth.generator.noise import LocalNoise, SharedNoise
from spikekit.synth.generator.recipe import RecipeLike, load_recipe
from spikekit.synth.generator.trains import Trains, draw_trains, fatigue, spike_sizes
from spikekit.synth.generator.troubles.axons import axon
from spikekit.synth.generator.troubles.disturbances import Disturbances
from spikekit.synth.generator.troubles.failures import Failures
from spikekit.synth.generator.troubles.interference import Interference
from spikekit.synth.generator.troubles.movement import Path
from spikekit.synth.generator.troubles.roles import Roles
from spikekit.synth.generator.troubles.scatter import Scatter, draw_scatters
from spikekit.synth.generator.troubles.shapes import Changing, complex_tails, with_twins
from spikekit.synth.generator.units import Placed, place_units
from spikekit.synth.generator.waveforms import Firing, window
from spikekit.synth.generator.yardstick import Yardstick, separation
from spikekit.synth.truth import Truth

GAIN_UV = 0.195
_GROUP_PITCH_UM = 300.0
_CALIBRATION_S = 4.0
_PIECE = 2**16
# Each part has its own random stream, so that changing one key of a recipe leaves the other parts as they were.
_TRAINS, _NOISE, _CELLS, _SIZES, _ARTEFACTS, _PATH, _OUTSIDE, _ROLES, _TWINS, _TAILS = range(1, 11)
_SCATTER, _FAILURES, _INTERFERENCE = range(11, 14)


def simulate(recipe: RecipeLike, *, seconds: float | None = None, seed: int | None = None) -> tuple[Recording, Truth]:
    """The recording that `generate` would write, and its truth. Samples are computed when they are read.

    `recipe` is a name from `recipes()`, a TOML file or a dict with the same keys; `seconds` and `seed` replace its own.
    """
    return build(load_recipe(recipe, seconds=seconds, seed=seed))


@dataclass(frozen=True, eq=False)
class _Group:
    """`units` are in the truth, with a row of `properties` each. `extras` are axons, copies and complex tails."""

    noise: LocalNoise
    sd_uv: float
    units: list[Firing | Changing]
    extras: list[Firing | Changing]
    properties: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Renderer:
    """A `Reader` that sums noise and spikes, applies the day's gain, and rounds and clips as a converter does."""

    day_edges: np.ndarray
    day_gains: np.ndarray
    shared: SharedNoise
    disturbances: Disturbances
    interference: Interference
    failures: Failures
    groups: list[_Group]
    range_counts: tuple[int, int]

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        out = np.empty((stop - start, len(channels)), np.float32)
        indexes, contacts = np.divmod(np.array(channels, int), len(self.groups[0].noise.modes))
        gain = self.day_gains[np.searchsorted(self.day_edges[1:-1], start, "right")]
        for first in range(start, stop, _PIECE):
            last = min(first + _PIECE, stop)
            shared_uv = self.shared.render(first, last)[:, None]
            for index in np.unique(indexes).tolist():
                group = self.groups[index]
                traces = group.noise.render(first, last) + shared_uv
                without = traces.copy() if self.failures.rows else None
                for firing in (*group.units, *group.extras):
                    firing.add_to(traces, first, int(self.day_edges[-1]))
                spikes = None if without is None else traces - without
                self.disturbances.apply(traces, first, index)
                self.interference.apply(traces, first, index)
                if spikes is not None:
                    self.failures.apply(traces, spikes, first, index, group.sd_uv)
                counts = np.rint(gain * traces[:, contacts[indexes == index]] / GAIN_UV).clip(*self.range_counts)
                out[first - start : last - start, indexes == index] = counts.astype(np.float32) * np.float32(GAIN_UV)
        return out


def build(recipe: Recipe) -> tuple[Recording, Truth]:
    """`simulate`, for a recipe that is already checked."""
    rate_hz, edges, n_groups, contacts_um = (
        recipe.rate_hz,
        recipe.day_edges,
        recipe.electrode.groups,
        recipe.contacts_um,
    )
    trains = draw_trains(recipe, _stream(recipe, _TRAINS))
    shared = SharedNoise.draw(recipe, trains.drive, _stream(recipe, _ARTEFACTS))
    path, disturbances = Path.draw(recipe, (recipe.seed, _PATH)), Disturbances.draw(recipe, (recipe.seed, _OUTSIDE))
    offsets_um = np.outer(np.arange(n_groups), [np.ptp(contacts_um[:, 0]) + _GROUP_PITCH_UM, 0, 0])
    made = [_group(recipe, trains, path, disturbances.flashes / rate_hz, *each) for each in enumerate(offsets_um)]
    channels = np.arange(n_groups * len(contacts_um)).reshape(n_groups, -1)
    groups = {str(name): tuple(wires) for name, wires in enumerate(channels.tolist())}
    # The second day has the recipe's gain, the third its inverse, and so on in turn.
    gains = recipe.days.gain ** np.resize([0.0, 1.0, -1.0], recipe.days.count)
    interference = Interference.draw(recipe, (recipe.seed, _INTERFERENCE))
    failures = Failures.draw(recipe, (recipe.seed, _FAILURES))
    troubles = (path.known() if path else {}) | disturbances.known() | interference.known() | failures.known()
    top = max(round(recipe.electrode.range_uv / GAIN_UV), 1) if recipe.electrode.range_uv else 32767
    if recipe.axons.count:
        every = np.arange(n_groups * recipe.units.count).reshape(n_groups, -1)
        troubles["axons"] = every[:, -recipe.axons.count :].ravel()
    if recipe.days.count > 1:
        troubles |= {"day_starts": edges[:-1], "day_gains": gains}
    if recipe.copies.count:
        troubles["copied"] = np.arange(recipe.units.count)[-recipe.copies.count :]
        originals = made[0].units[-recipe.copies.count :]
        made[1].extras.extend(replace(unit, amplitudes=unit.amplitudes * recipe.copies.size) for unit in originals)

    recording = Recording(
        _Renderer(edges, gains, shared, disturbances, interference, failures, made, (-top - 1, top)),
        rate_hz,
        tuple(Segment(b - a, a / rate_hz, rate_hz, day) for day, (a, b) in enumerate(pairwise(edges.tolist()))),
        tuple(map(str, channels.flat)),
        Source("simulation"),
        groups=groups if channels.size > MAX_UNGROUPED or n_groups > 1 else None,
        positions_um=np.concatenate(contacts_um + offsets_um[:, None])[:, : 3 if contacts_um[:, 2].any() else 2],
    )

    units, rows = [unit for group in made for unit in group.units], [group.properties for group in made]
    samples = np.concatenate([np.zeros(0, np.int64), *(unit.samples for unit in units)])
    amplitudes = np.concatenate([np.zeros(0, np.float32), *(unit.amplitudes for unit in units)])
    order = np.argsort(samples, kind="stable")
    return recording, Truth(
        samples=samples[order],
        units=np.repeat(np.arange(len(units)), [len(unit.samples) for unit in units])[order],
        rate_hz=rate_hz,
        properties=trains.properties | {name: np.concatenate([row[name] for row in rows]) for name in rows[0]},
        stimulus=trains.stimulus,
        amplitudes=amplitudes[order],
        artefacts=shared.artefacts,
        groups=groups,
        troubles=troubles,
    )


def _stream(recipe: Recipe, *part: int) -> np.random.Generator:
    return np.random.default_rng([recipe.seed, *part])


def _group(
    recipe: Recipe, trains: Trains, path: Path | None, flashes_s: np.ndarray, index: int, offset_um: np.ndarray
) -> _Group:
    keys, rate_hz = recipe.units, recipe.rate_hz
    noise = LocalNoise.draw(recipe, (recipe.seed, _NOISE, index))
    yardstick = Yardstick(noise.render(0, round(_CALIBRATION_S * rate_hz)), rate_hz)
    own = slice(index * keys.count, (index + 1) * keys.count)
    kinds = trains.properties["kind"][own].tolist() if "kind" in trains.properties else []
    casting = _stream(recipe, _ROLES, index)
    roles = Roles.cast(recipe, casting)
    placed = place_units(recipe, kinds, yardstick, _stream(recipe, _CELLS, index))
    placed = with_twins(placed, roles, recipe, yardstick, _stream(recipe, _TWINS, index))
    rng, tails = _stream(recipe, _SIZES, index), _stream(recipe, _TAILS, index)
    units: list[Firing | Changing] = []
    extras: list[Firing | Changing] = []
    scatters = draw_scatters(recipe, (recipe.seed, _SCATTER, index))
    trains_s = [_whole(times_s, recipe) for times_s in roles.play(trains.times_s[own], flashes_s, casting)]
    for unit, role, times_s, scatter in zip(placed, roles.names, trains_s, scatters, strict=True):
        firing = _firing(unit, times_s, role == "complex", path, scatter, recipe, rng)
        units.append(firing)
        if role == "complex":
            assert isinstance(firing, Changing)
            extras += complex_tails(firing, recipe, tails)
    for i in range(keys.count - recipe.axons.count, keys.count):
        extras.append(axon(units[i].waveform_uv, trains_s[i] * rate_hz, units[i].amplitudes, recipe, yardstick))
    waveforms = np.reshape([unit.waveform_uv for unit in units], (keys.count, window(rate_hz)[1], len(noise.modes)))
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
    if any(scatters):
        properties["scatter"] = np.array([scatter.sds for scatter in scatters if scatter])
    properties |= roles.known(own.start)
    return _Group(replace(noise, drive=trains.drive), yardstick.sd_uv, units, extras, properties)


def _whole(times_s: np.ndarray, recipe: Recipe) -> np.ndarray:
    """The spikes that lie wholly within one file, so that every spike of the truth can be found."""
    (before, length), edges, positions = window(recipe.rate_hz), recipe.day_edges, times_s * recipe.rate_hz
    day = np.searchsorted(edges[1:-1], positions, "right")
    return times_s[(positions >= edges[day] + before) & (positions < edges[day + 1] - length + before)]


def _firing(
    unit: Placed,
    times_s: np.ndarray,
    is_complex: bool,
    path: Path | None,
    scatter: Scatter | None,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Firing | Changing:
    keys, positions = recipe.units, times_s * recipe.rate_hz
    sizes = spike_sizes(times_s, keys.shrink, keys.amplitude_sd, rng)
    if not (path or keys.widen or is_complex or scatter):
        return Firing.at(unit.waveforms_uv, recipe.rate_hz, positions, sizes)
    waveforms_uv, places = unit.waveforms_uv, positions / recipe.n_samples * (len(unit.waveforms_uv) - 1)
    if path:
        waveforms_uv, places = path.follow(unit, times_s)
    widths = 1 + keys.widen * fatigue(times_s)
    if scatter:
        sizes, widths = scatter.vary(sizes, widths)
    return replace(Changing.at(waveforms_uv, recipe.rate_hz, positions, sizes, places, widths), scatter=scatter)
