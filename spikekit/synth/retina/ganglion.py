"""Ganglion cells that copy the hidden events of their inputs, and so fire in step with neighbours of their colour."""

from collections.abc import Mapping, Sequence

import numpy as np

from spikekit.synth import activity
from spikekit.synth.checks import flag, number, refusal, whole
from spikekit.synth.retina.learning import FIELD_RADIUS, Network, learn
from spikekit.synth.retina.stimulus import Frames, quilts

FRAME_S = 0.1
DELAY_S = 0.03
_EVENT_HZ = 15.0
_COPY_GAIN = 3.0
_SPONTANEOUS_HZ = 1.0
_FIELD_RISE_S = 0.008
_NEIGHBOURHOOD = 8
_COLOUR_DETOUR, _MIXED_DETOUR = 2.5, 10.0


def spike_trains(
    n_cells: int,
    seconds: float,
    seed: int = 0,
    *,
    learned: bool = True,
    event_hz: float = _EVENT_HZ,
    jitter_ms: float = 1.0,
) -> activity.Activity:
    """Ganglion cells of both colours under fresh quilts, ten a second. Consecutive cells are neighbours.

    Parameters
    ----------
    learned : false keeps the equal initial weights, whose cells have hardly any colour preference.
    event_hz : the event rate of a fully lit input. The cells' mean rate is about 1.5 times this.
    jitter_ms : the SD of each spike's delay, which sets how tight the synchrony is.

    Returns
    -------
    `cells` has "kind", "colour", "selectivity", "row" and "column". `stimulus` has "frame_onsets_s", "delay_s",
    "frame_colours" (frames, 2: red and green amid the first eight cells), the whole pictures as "frame_levels",
    "frame_shifts" and "frame_square" (see `Frames`), "mosaic_red", "weights" (cells, size, size), and "shared_hz"
    (cells, cells: the rate of events that both copy).
    """
    rng = activity.checked_request(n_cells, seconds, seed)
    size = max(15, int(np.ceil(n_cells**0.5)) + 2 * FIELD_RADIUS)
    network = learn(size=size, seed=rng) if flag("learned", learned) else learn(steps=0, size=size, seed=rng)
    frames = quilts(int(np.ceil(seconds / FRAME_S)), size=size, seed=rng)
    patch = _neighbours(network, max(n_cells, 1))
    neurons = patch[:n_cells]
    trains = ganglion_trains(network, frames, neurons, event_hz=event_hz, jitter_ms=jitter_ms, seed=rng)
    selectivity, copied = network.selectivity[neurons], _copied(network)[neurons]
    rows, columns = np.divmod(neurons, size)
    middle = np.mean(np.divmod(patch[:_NEIGHBOURHOOD], size), axis=1).round().astype(int)
    cells = {
        "kind": np.full(n_cells, "ganglion"),
        "colour": np.where(selectivity > 0, "red", "green"),
        "selectivity": selectivity,
        "row": rows,
        "column": columns,
    }
    stimulus = {
        "frame_onsets_s": FRAME_S * np.arange(len(frames)),
        "delay_s": np.array(DELAY_S),
        "frame_colours": frames.at(*middle).astype(np.float32),
        "frame_levels": frames.levels,
        "frame_shifts": frames.shifts,
        "frame_square": np.array(frames.square),
        "mosaic_red": network.red,
        "weights": network.weights[neurons].reshape(n_cells, size, size).astype(np.float32),
        "shared_hz": (event_hz / 2 * copied @ copied.T).astype(np.float32),
    }
    field = _field(network, frames, patch, seconds)
    return activity.Activity(tuple(train[train < seconds] for train in trains), cells, stimulus, field)


def ganglion_trains(
    network: Network,
    frames: Frames,
    neurons: Sequence[int] | np.ndarray | None = None,
    *,
    event_hz: float = _EVENT_HZ,
    jitter_ms: float = 1.0,
    seed: int | np.random.Generator = 0,
) -> tuple[np.ndarray, ...]:
    """Spike times in seconds of the `neurons` (default: all) of any network, with each frame shown for 0.1 s."""
    event_hz, jitter_s = number("event_hz", event_hz, 0.1, 100), number("jitter_ms", jitter_ms, 0, 10) / 1000
    if frames.size < len(network.red):
        raise refusal("The size of the frames", frames.size, f"frames of size {len(network.red)}, as the mosaic is")
    last = network.red.size - 1
    chosen = range(last + 1) if neurons is None else [whole("A neuron", i, 0, last) for i in neurons]
    rng, seconds, copied = activity.seeded(seed), len(frames) * FRAME_S, _copied(network)[chosen]
    events = {}
    for j in np.flatnonzero(copied.any(axis=0)).tolist():
        frame = np.repeat(np.arange(len(frames)), rng.poisson(event_hz * FRAME_S * frames.seen_by(network.red, j)))
        events[j] = (frame + rng.random(len(frame))) * FRAME_S
    trains = []
    for chances in copied:
        parts = [rng.uniform(0, seconds, rng.poisson(_SPONTANEOUS_HZ * seconds))]
        for j in np.flatnonzero(chances).tolist():
            parts.append(rng.normal(events[j][rng.random(len(events[j])) < chances[j]] + DELAY_S, jitter_s))
        trains.append(activity.refractory_train(np.concatenate(parts), seconds))
    return tuple(trains)


def colour_preference(
    train_s: np.ndarray, stimulus: Mapping[str, np.ndarray], position: tuple[int, int] | None = None
) -> float:
    """From -1 (green) to 1 (red): how a train's count per frame follows the two colours of `Activity.stimulus`.

    The colours are those at the (row, column) `position`. The default serves the cells of the first tetrode.
    """
    frames = Frames(stimulus["frame_levels"], stimulus["frame_shifts"], int(stimulus["frame_square"]))
    colours = stimulus["frame_colours"] if position is None else frames.at(*position)
    counts = np.histogram(train_s, FRAME_S * np.arange(len(frames) + 1) + DELAY_S)[0]
    red, green = np.linalg.lstsq(colours - colours.mean(axis=0), counts - counts.mean(), rcond=None)[0]
    return float((red - green) / (abs(red) + abs(green))) if red or green else 0.0


def _copied(network: Network) -> np.ndarray:
    return np.minimum(1, _COPY_GAIN * network.weights)


def _neighbours(network: Network, n: int) -> np.ndarray:
    """A walk from a colour border to near cells, by preference selective ones, and of each colour in turn."""
    size, selectivity = len(network.red), network.selectivity
    red, mixed = selectivity > 0, _MIXED_DETOUR * (1 - abs(selectivity))
    places = np.column_stack(np.divmod(np.arange(size * size), size))
    inland = ~((network.distances == 1) & (red[:, None] != red)).any(axis=1)
    walk = [int(np.argmin(np.hypot(*(places - size // 2).T) + size * (inland + mixed)))]
    while len(walk) < n:
        cost = np.hypot(*(places - places[walk[-_NEIGHBOURHOOD:]].mean(axis=0)).T)
        cost += mixed + _COLOUR_DETOUR * (red == red[walk[-1]])
        cost[walk] = np.inf
        walk.append(int(cost.argmin()))
    return np.array(walk)


def _field(network: Network, frames: Frames, neurons: np.ndarray, seconds: float) -> np.ndarray:
    """The cells' summed input, negative as at a current sink."""
    weights, drive = network.weights[neurons].sum(axis=0), np.zeros(len(frames))
    for j in np.flatnonzero(weights).tolist():
        drive += weights[j] * frames.seen_by(network.red, j)
    arrived = (
        1 + np.tanh((np.arange(activity.field_samples(FRAME_S)) / activity.FIELD_RATE_HZ - DELAY_S) / _FIELD_RISE_S)
    ) / 2
    old_and_new = -np.column_stack([np.roll(drive, 1), drive]).astype(np.float32)
    field = old_and_new @ np.array([1 - arrived, arrived], np.float32)
    return activity.standardised(field.ravel()[: activity.field_samples(seconds)])
